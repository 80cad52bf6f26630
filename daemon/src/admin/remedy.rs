//! What the admin can sign even during a freeze.

use agentpay_chain::abi::PERMIT2;
use agentpay_chain::address::token_address;
use agentpay_chain::calldata;
use agentpay_policy::Payer;
use agentpay_protocol::admin::ZeroAllowance;
use agentpay_protocol::call::{Operation, Spend};
use agentpay_protocol::{Error, Result, U256, Wei, view};

use crate::pay::record::decide_and_record;
use crate::pay::resolve::resolve;
use crate::{Engine, Ticket, names, report};

impl Engine {
    pub async fn zero_allowance(&self, ticket: Ticket, request: ZeroAllowance) -> Result<view::Payment> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let network = names::network(settings, &request.network)?;
        let token = token_address(&names::token(settings, network, &request.token)?.asset.id);
        let token = token.ok_or_else(|| Error::invalid("the network's own coin has no allowances"))?;
        let spender = names::address(settings, Some(network), &request.spender)?;
        let (to, data) = if request.permit2 {
            (PERMIT2, calldata::zero_permit2(token, spender))
        } else {
            (token, calldata::approve(spender, U256::ZERO))
        };
        let operation = Operation::Call {
            to: Some(to.to_string()),
            value_wei: Wei::default(),
            data_hex: data.to_string(),
            delegation_enabled: false,
            delegate: None,
        };
        let payer = Payer {
            wallet: names::wallet(settings, request.wallet.as_deref())?.account.clone(),
            lineage: Vec::new(),
        };
        let spend = Spend { broadcast: true, ..Spend::new(request.network, operation) };
        self.pay_as_admin(ticket, resolve(settings, payer, None, spend, self.ledger.clock().now())?).await
    }

    pub(crate) async fn pay_as_admin(
        &self,
        ticket: Ticket,
        mut payment: agentpay_ledger::Payment,
    ) -> Result<view::Payment> {
        payment.by_admin = true;
        let (quote, signer) = (self.quote(&payment).await?, self.signer.clone());
        let recording = self.ledger.record(move |tx| {
            ticket.redeem(tx)?;
            decide_and_record(tx, &*signer, &mut payment, quote).map(|to_sign| (payment, to_sign))
        });
        let payment = match recording.await? {
            (_, Some(recorded)) => self.sign(recorded).await?,
            (payment, None) => payment,
        };
        report::payment_view(&self.ledger.config().settings, &payment)
    }
}
