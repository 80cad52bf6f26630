//! What a transaction's bytes would do.

use agentpay_chain::address::canonical;
use agentpay_chain::calldata::{self, Flow, FlowKind, Meaning};
use agentpay_chain::node::Message;
use agentpay_chain::{Address, Bytes};
use agentpay_policy::{Need, Purpose};
use agentpay_protocol::{Error, Result, U256};

use super::{Resolver, describe, zero_address};
use crate::pay::plan::{self, Plan};

impl Resolver<'_> {
    /// Every transaction is judged by its bytes, whichever command built them.
    pub(super) fn transaction(
        &mut self,
        to: Option<Address>,
        value: U256,
        data: Bytes,
        delegate: Option<Address>,
    ) -> Result<(String, Plan)> {
        let meaning = to.map(|to| calldata::decode(self.wallet, to, &data)).transpose()?;
        let (mut flows, mut steps) = (Vec::new(), Vec::new());
        match (&meaning, to) {
            (Some(Meaning::Known { function, flow }), _) => {
                let step = self.add_flow(flow)?;
                steps.push(if matches!(*function, "transfer" | "approve") {
                    step
                } else {
                    format!("{function}: {step}")
                });
                flows.push(flow.clone());
            }
            (Some(Meaning::Unknown(selector)), Some(contract)) => {
                self.action
                    .needs
                    .push(Need::Call { contract: canonical(contract), function: selector.to_string() });
                self.deal_with(contract);
                steps.push(format!("call {selector} on {contract}"));
            }
            (None, _) if data.is_empty() => {
                return Err(
                    Error::invalid("there is neither a recipient nor code to deploy").hint("give --to")
                );
            }
            (None, _) => {
                self.action.needs.push(Need::ContractCreation);
                steps.push(format!("create a contract from {} bytes", data.len()));
            }
            (Some(_), _) => {}
        }
        if !value.is_zero() || (data.is_empty() && delegate.is_none()) {
            if to == Some(Address::ZERO) {
                return Err(zero_address());
            }
            let leg = plan::leg(self.settings, self.network, None, to.unwrap_or_default(), value);
            steps.push(describe(&leg, FlowKind::Transfer));
            self.action.legs.push(leg);
        }
        if let Some(delegate) = delegate {
            self.deal_with(delegate);
            steps.push(format!("delegate the whole wallet to the code at {delegate}"));
        }
        if self.only_zeroes_an_allowance(&flows) {
            self.action.purpose = Purpose::Upkeep;
        }
        let simulated = !matches!(meaning, Some(Meaning::Plain | Meaning::Known { .. }));
        Ok((
            steps.join("; "),
            Plan::Transaction {
                message: Message { from: self.wallet, to, value, data },
                flows,
                simulated,
                delegate,
            },
        ))
    }

    /// On a contract that is not known to be a token, the same bytes could give away collectible number 0.
    fn only_zeroes_an_allowance(&self, flows: &[Flow]) -> bool {
        let ([flow], [leg]) = (flows, &self.action.legs[..]) else { return false };
        flow.amount.is_zero()
            && flow.owner == self.wallet
            && matches!(flow.kind, FlowKind::SetAllowance | FlowKind::SetPermit2Allowance)
            && self.action.needs.is_empty()
            && (self.by_admin || self.settings.token(&leg.asset).is_some())
    }
}
