//! Where the ledger's index puts a closed payment, for the statements that may need it.

use agentpay_ledger::{Payment, Span};
use agentpay_protocol::plan::FlowKind;
use jiff::Timestamp;

use crate::family::Family;

/// In seconds. Most payments change for the last time within this, and their spans need no end.
pub const SHORT_LIFE: u64 = 3_600;

pub fn span_of(payment: &Payment) -> Option<Span> {
    match Family::of_id(&payment.action.network) {
        Family::Evm => in_blocks(payment),
        Family::Solana => in_time(payment),
    }
}

/// It begins at a block, and ends at a Unix time. An allowance never ends.
fn in_blocks(payment: &Payment) -> Option<Span> {
    let plan = payment.plan.as_ref()?;
    let mut flows = plan.flows(&payment.account());
    if let Some(mined) = &payment.mined {
        flows.extend(mined.findings.flows.iter().cloned());
    }
    let is_allowance = flows.iter().any(|flow| flow.kind != FlowKind::Transfer);
    if let Some(mined) = &payment.mined {
        // A paymaster's allowance has ended by the time that its payment closes. The day allows for clocks.
        let a_day_later = payment.updated_at.as_second().unsigned_abs() + 86_400;
        let ends = if is_allowance {
            Some(u64::MAX)
        } else {
            mined.findings.paymaster.as_ref().and(Some(a_day_later))
        };
        return Some(Span { begins: mined.receipt.block_number, ends });
    }
    let authorization = plan.authorization()?;
    let span = match payment.signed_at_block {
        Some(begins) if !is_allowance => Span { begins, ends: Some(authorization.deadline) },
        begins => Span { begins: begins.unwrap_or(0), ends: Some(u64::MAX) },
    };
    Some(span)
}

pub fn unix_time(time: Timestamp) -> u64 {
    time.as_second().try_into().unwrap_or(0)
}

/// From its making to its last change, in Unix time.
fn in_time(payment: &Payment) -> Option<Span> {
    let begins = unix_time(payment.created_at);
    let ends = Some(unix_time(payment.updated_at)).filter(|ends| *ends > begins + SHORT_LIFE);
    payment.mined.is_some().then_some(Span { begins, ends })
}
