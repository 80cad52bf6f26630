//! What the ledger has let others take, as an explanation for the tokens that they took.
//!
//! It errs towards explaining, since a stranger must never be able to stop a wallet.

use std::collections::HashMap;

use agentpay_protocol::call::Scheme;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Result, U256};
use agentpay_rail::{Permission, Slot};
use alloy_primitives::Address;

use crate::abi::PERMIT2;
use crate::authorization::Authorization;
use crate::calldata::{Flow, FlowKind};
use crate::convert::{account, address};
use crate::outflows::Outflow;
use crate::rivals::NonceId;

#[derive(Default)]
pub struct Permissions {
    /// A delegation, or typed data that the daemon does not know, may move anything.
    is_unbounded: bool,
    by_nonce: HashMap<NonceId, Vec<Flow>>,
    /// By token and payee. Without a payee, the taker chooses one.
    amounts: HashMap<(Address, Option<Address>), U256>,
    /// By token and payee, for a token that does not log which EIP-3009 authorization was used.
    authorized: HashMap<(Address, Address), U256>,
    /// All that a spender was allowed. Some tokens log what is left of that whenever it takes some.
    allowances: HashMap<Slot, U256>,
}

impl Permissions {
    pub fn add(&mut self, wallet: Address, permission: &Permission) -> Result<()> {
        self.is_unbounded |= permission.is_unbounded;
        for flow in permission.plan.flows(&account(wallet)).iter().chain(permission.found) {
            let flow = Flow::try_from(flow)?;
            if flow.owner == wallet {
                self.add_allowance(&flow);
            }
        }
        // The paymaster may draw on its allowance before the ledger has learnt that the operation ran.
        if let Plan::Transaction { message, .. } = permission.plan
            && let Some(fee) = message.user_operation.as_ref().and_then(|terms| terms.fee.as_ref())
        {
            let (token, to) = (address(&fee.token)?, address(&fee.paymaster)?);
            self.add_allowance(&Flow {
                token,
                owner: wallet,
                to,
                amount: fee.most,
                kind: FlowKind::SetAllowance,
            });
        }
        if let Some(stored) = permission.plan.authorization() {
            let authorization = Authorization::try_from(stored)?;
            let flow = authorization.flow(wallet);
            if flow.kind == FlowKind::Transfer {
                if authorization.scheme == Scheme::Permit2Transfer {
                    self.allow(flow.token, stored.has_fixed_payee().then_some(flow.to), flow.amount);
                } else {
                    let authorized = self.authorized.entry((flow.token, flow.to)).or_default();
                    *authorized = authorized.saturating_add(flow.amount);
                }
                self.by_nonce.entry(NonceId::of(&authorization)).or_default().push(flow);
            }
        }
        Ok(())
    }

    fn allow(&mut self, token: Address, payee: Option<Address>, amount: U256) {
        let allowed = self.amounts.entry((token, payee)).or_default();
        *allowed = allowed.saturating_add(amount);
    }

    fn add_allowance(&mut self, flow: &Flow) {
        let Some(slot) = Slot::set_by(&flow.into()) else { return };
        let allowed = self.allowances.entry(slot).or_default();
        *allowed = allowed.saturating_add(flow.amount);
        // Permit2 takes nothing by itself. What it is told to take is a permission of its own.
        if flow.to != PERMIT2 {
            self.allow(flow.token, None, flow.amount);
        }
    }

    /// An unknown allowance is reported once, and then explains what is taken from it.
    fn knows_allowance(&mut self, slot: Slot, flow: &Flow) -> bool {
        // What a sponsored approval leaves may be logged long after the ledger has forgotten it. It lets
        // nobody take anything without another signature, whose use is not excused.
        if flow.to == PERMIT2 && !slot.by_permit2 {
            return true;
        }
        if self.is_unbounded || self.allowances.get(&slot).is_some_and(|allowed| flow.amount <= *allowed) {
            return true;
        }
        self.add_allowance(flow);
        false
    }

    fn take(&mut self, transfer: &Flow, logs_authorizations: bool) -> bool {
        if !logs_authorizations
            && let Some(authorized) = self.authorized.get_mut(&(transfer.token, transfer.to))
            && let Some(left) = authorized.checked_sub(transfer.amount)
        {
            *authorized = left;
            return true;
        }
        // An earlier pull from an allowance may have been set against what is bound to this payee. So
        // what is missing there comes from the allowances.
        let bound = self.amounts.entry((transfer.token, Some(transfer.to))).or_default();
        let missing = transfer.amount.saturating_sub(*bound);
        let bound_left = bound.saturating_sub(transfer.amount);
        let unbound = self.amounts.entry((transfer.token, None)).or_default();
        let Some(unbound_left) = unbound.checked_sub(missing) else { return self.is_unbounded };
        *unbound = unbound_left;
        self.amounts.insert((transfer.token, Some(transfer.to)), bound_left);
        true
    }

    pub fn knows_each_authorization(&self, outflow: &Outflow) -> bool {
        let is_known = |&(token, nonce)| self.by_nonce.contains_key(&NonceId::Eip3009 { token, nonce });
        outflow.authorizations.iter().all(is_known)
    }

    /// The positions of the transfers that its EIP-3009 authorizations do not account for.
    pub fn beyond_authorizations(&self, outflow: &Outflow) -> Vec<usize> {
        let mut left: Vec<usize> = (0..outflow.transfers.len()).collect();
        let mut unmatched: HashMap<Address, U256> = HashMap::new();
        for &(token, nonce) in &outflow.authorizations {
            let Some(signed) = self.by_nonce.get(&NonceId::Eip3009 { token, nonce }) else { continue };
            match left.iter().position(|index| signed.contains(&outflow.transfers[*index])) {
                Some(position) => drop(left.remove(position)),
                None => {
                    let most = signed.iter().map(|flow| flow.amount).max().unwrap_or_default();
                    let sum = unmatched.entry(token).or_default();
                    *sum = sum.saturating_add(most);
                }
            }
        }
        // A token that keeps a fee logs one authorization as several transfers.
        left.retain(|index| {
            let transfer = &outflow.transfers[*index];
            if transfer.kind != FlowKind::Transfer {
                return true;
            }
            let sum = unmatched.entry(transfer.token).or_default();
            let rest = sum.checked_sub(transfer.amount);
            *sum = rest.unwrap_or(*sum);
            rest.is_none()
        });
        left
    }

    /// The positions of the transfers that nothing allows. Each of the others uses up what allows it.
    pub fn unexplained(&mut self, outflow: &Outflow) -> Vec<usize> {
        let mut left = self.beyond_authorizations(outflow);
        let knows_each = self.knows_each_authorization(outflow);
        left.retain(|index| {
            let flow = &outflow.transfers[*index];
            let logs_authorizations = outflow.authorizations.iter().any(|(token, _)| *token == flow.token);
            match Slot::set_by(&flow.into()) {
                Some(slot) => !self.knows_allowance(slot, flow),
                None => !(knows_each && self.take(flow, logs_authorizations)),
            }
        });
        left
    }
}
