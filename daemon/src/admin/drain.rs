//! Sweeps a wallet, one asset at a time. It is the owner's own act, so only the fee limits apply.

use agentpay_chain::address::{parse_address, token_address};
use agentpay_policy::{Payer, Purpose};
use agentpay_protocol::admin::Drain;
use agentpay_protocol::call::{Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::{Error, Result, U256, Wei, view};

use crate::pay::price::max_cost;
use crate::pay::resolve::resolve;
use crate::principal::unauthorized;
use crate::{Engine, Ticket, names};

impl Engine {
    /// `None` where there is nothing to send.
    pub(crate) async fn drain(&self, ticket: Ticket, request: Drain) -> Result<Option<view::Payment>> {
        let config = self.ledger.config();
        let settings = &config.settings;
        if settings.quorum > 0 {
            return Err(unauthorized("draining a wallet would get round the quorum")
                .hint("have the quorum agree to `agentpay admin quorum 0` first"));
        }
        let (network, wallet) = (
            names::network(settings, &request.network)?,
            names::wallet(settings, request.wallet.as_deref())?,
        );
        let (owner, to) =
            (parse_address(&wallet.account)?, names::address(settings, Some(network), &request.to)?);
        if owner == to {
            return Err(Error::invalid("--to is the wallet itself"));
        }
        let token = request.token.map(|typed| names::token(settings, network, &typed)).transpose()?;
        let contract = token.and_then(|token| token_address(&token.asset.id));
        let draft = |units: U256, transaction| {
            let (to, amount) = (to.to_string(), Quantity::Wei(Wei(units)));
            let operation = match contract {
                Some(token) => Operation::Transfer { token: token.to_string(), to, amount },
                None => Operation::TransferNative { to, amount },
            };
            let payer = Payer { wallet: wallet.account.clone(), lineage: Vec::new() };
            let spend = Spend { broadcast: true, transaction, ..Spend::new(network.id.clone(), operation) };
            let mut payment = resolve(settings, payer, None, spend, self.ledger.clock().now())?;
            payment.action.purpose = Purpose::Upkeep;
            payment.by_admin = true;
            Ok::<_, Error>(payment)
        };
        let (mut units, mut options) =
            (self.trusted_node(network)?.balance(owner, contract).await?, TransactionOptions::default());
        if contract.is_none() && !units.is_zero() {
            let price = self.quote(&draft(U256::from(1), options)?).await?.price;
            // Fees outside gas are quoted again, so they get room to have moved.
            units = units.saturating_sub(max_cost(&price)).saturating_sub(price.surcharge.0);
            let (max_fee_per_gas_wei, max_priority_fee_per_gas_wei) =
                (Some(price.max_fee_per_gas), Some(price.max_priority_fee_per_gas));
            options = TransactionOptions {
                gas_limit: Some(price.gas_limit),
                max_fee_per_gas_wei,
                max_priority_fee_per_gas_wei,
                ..Default::default()
            };
        }
        if units.is_zero() {
            Ok(None)
        } else {
            self.pay_as_admin(ticket, draft(units, options)?).await.map(Some)
        }
    }
}
