//! Sweeps a wallet, one asset at a time. It is the owner's own act, so only the fee limits apply.

use agentpay_ledger::{Network, Payment, Settings};
use agentpay_payments::errors::unauthorized;
use agentpay_payments::resolve::resolve;
use agentpay_payments::{Payments, Ticket, names};
use agentpay_policy::{Payer, Purpose};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::admin::Drain;
use agentpay_protocol::call::{Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::{Error, Result, U256, Wei, view};
use agentpay_rail::{FixedFee, Quote};
use jiff::Timestamp;

use crate::rails::{self, RAILS};
use crate::report::payment_view;

/// A [`Drain`] with its names looked up.
struct Sweep<'a> {
    settings: &'a Settings,
    network: &'a Network,
    account: &'a str,
    from: AccountId,
    to: AccountId,
    /// `None` for the native token.
    token: Option<AccountId>,
}

/// `None` where there is nothing to send.
pub async fn drain(payments: &Payments, ticket: Ticket, request: Drain) -> Result<Option<view::Payment>> {
    let config = payments.ledger.config();
    if config.settings.quorum > 0 {
        return Err(unauthorized("draining a wallet would get round the quorum")
            .hint("have the quorum agree to `agentpay admin quorum 0` first"));
    }
    let sweep = Sweep::new(&config.settings, &request)?;
    if sweep.token.is_none() && !sweep.network.has_native_token() {
        return Ok(None);
    }
    let chain = payments.networks.trusted(sweep.network)?;
    let mut amount = chain.balance(&sweep.from, sweep.token.as_ref()).await?;
    let mut options = TransactionOptions::default();

    // The fee comes out of what is swept, so it is fixed first.
    if let Some(fee) = sweep.network.paymaster_fee().filter(|fee| sweep.token.as_ref() == Some(&fee.token)) {
        let decimals = rails::context(sweep.settings, sweep.network)?.token_at(Some(&fee.token)).decimals;
        amount = amount.saturating_sub(fee.most.to_base(decimals)?);
    }
    let may_pay_fee = sweep.token.is_none() || !sweep.network.has_native_token();
    if may_pay_fee && !amount.is_zero() {
        let fee = match chain.exact_fee(&sweep.from, &sweep.to).await? {
            Some(fee) => fee,
            None => highest_fee(payments, &sweep).await?,
        };
        amount = amount.saturating_sub(fee.cost);
        options = fee.options;
    }
    if amount.is_zero() {
        return Ok(None);
    }
    let payment = sweep.payment(amount, options, payments.ledger.clock().now())?;
    let payment = payments.pay_as_admin(ticket, payment).await?;
    Ok(Some(payment_view(&config.settings, &payment)?))
}

/// It is nothing if another token pays it.
async fn highest_fee(payments: &Payments, sweep: &Sweep<'_>) -> Result<FixedFee> {
    let probe = sweep.payment(U256::from(1), TransactionOptions::default(), payments.ledger.clock().now())?;
    let Quote { price, fee_token, .. } = payments.quote(&probe).await?.quote;
    if fee_token != sweep.token {
        return Ok(FixedFee { cost: U256::ZERO, options: TransactionOptions::default() });
    }
    let options = TransactionOptions {
        gas_limit: Some(price.gas_limit),
        max_fee_per_gas_wei: Some(price.max_fee_per_gas),
        max_priority_fee_per_gas_wei: Some(price.max_priority_fee_per_gas),
        ..TransactionOptions::default()
    };
    // Fees outside gas are quoted again, so they get room to have moved.
    let cost = price.max_cost().saturating_add(price.surcharge.0);
    Ok(FixedFee { cost: sweep.network.fee_in_base_units(cost), options })
}

impl<'a> Sweep<'a> {
    fn new(settings: &'a Settings, request: &Drain) -> Result<Self> {
        let network = names::network(settings, &request.network)?;
        let account = &names::wallet(settings, request.wallet.as_deref())?.account;
        let from = rails::context(settings, network)?.account_of(account)?;
        let to = names::address(RAILS, settings, Some(network), &request.to)?;
        if from == to {
            return Err(Error::invalid("--to is the wallet itself"));
        }
        let token = match &request.token {
            Some(typed) => {
                RAILS.of(&network.id)?.token_of(&rails::context(settings, network)?.token(typed)?.asset.id)
            }
            None => None,
        };
        Ok(Self { settings, network, account, from, to, token })
    }

    fn payment(&self, base_units: U256, transaction: TransactionOptions, now: Timestamp) -> Result<Payment> {
        let to = self.to.clone().into();
        let amount = Quantity::Wei(Wei(base_units));
        let operation = match self.token.clone() {
            Some(token) => Operation::Transfer { token: token.into(), to, amount },
            None => Operation::TransferNative { to, amount },
        };
        let payer = Payer { wallet: self.account.into(), lineage: Vec::new() };
        let spend = Spend { broadcast: true, transaction, ..Spend::new(&self.network.id, operation) };
        let mut payment = resolve(RAILS, self.settings, payer, None, spend, now)?;
        payment.action.purpose = Purpose::Upkeep;
        payment.by_admin = true;
        Ok(payment)
    }
}
