//! One operation's part of a bundle's receipt.

use agentpay_protocol::gasless::PaymasterCharge;
use agentpay_protocol::{Result, U256, plan};
use alloy_primitives::{Address, B256};
use alloy_sol_types::SolEvent;

use super::contracts::{ENTRY_POINT, EntryPoint};
use crate::calldata::{Flow, FlowKind};
use crate::convert::address;
use crate::effects;
use crate::node::{InBundle, Log, LogFilter, Receipt};

/// Fees are kept in 10^-18 of the token that pays them.
pub(super) const FEE_DECIMALS: u8 = 18;

pub(super) fn in_fee_units(base_units: U256, decimals: u8) -> U256 {
    base_units.saturating_mul(U256::from(10).pow(U256::from(FEE_DECIMALS.saturating_sub(decimals))))
}

/// What the entry point logs when it has run an operation.
pub struct Ran {
    pub hash: B256,
    pub sender: Address,
    pub nonce: U256,
    pub success: bool,
}

pub struct Part<'a> {
    pub ran: Ran,
    /// Those of its calls and of its paymaster, and last the entry point's own.
    pub logs: &'a [Log],
    /// The position of the first among the bundle's logs.
    start: usize,
}

impl Ran {
    pub fn read(log: &Log) -> Option<Self> {
        if log.address != ENTRY_POINT {
            return None;
        }
        let event =
            EntryPoint::UserOperationEvent::decode_raw_log(log.topics.iter().copied(), &log.data).ok()?;
        Some(Self {
            hash: event.userOpHash,
            sender: event.sender,
            nonce: event.nonce,
            success: event.success,
        })
    }
}

impl Part<'_> {
    fn replaces(&self, allowance: &Flow) -> bool {
        let zeroing = Flow { amount: U256::ZERO, ..allowance.clone() };
        self.logs.iter().filter_map(effects::read).any(|flow| flow == zeroing)
    }
}

/// Finds the logs that [`Ran::read`] reads.
pub fn operations_of(wallet: Address) -> LogFilter {
    let topics = [Some(EntryPoint::UserOperationEvent::SIGNATURE_HASH), None, Some(wallet.into_word())];
    LogFilter::new(&[ENTRY_POINT], &topics)
}

/// The entry point runs one operation after another, and cannot be entered again meanwhile. So its logs
/// divide those of a bundle.
pub fn parts_of(receipt: &Receipt, wallet: Address) -> Vec<Part<'_>> {
    let mut parts = Vec::new();
    let mut start = 0;
    for (position, log) in receipt.logs.iter().enumerate() {
        if log.address == ENTRY_POINT && log.topics == [EntryPoint::BeforeExecution::SIGNATURE_HASH] {
            start = position + 1;
        } else if let Some(ran) = Ran::read(log) {
            if ran.sender == wallet {
                parts.push(Part { ran, logs: &receipt.logs[start..=position], start });
            }
            start = position + 1;
        }
    }
    parts
}

/// The receipt as if the message had been a transaction of its own: with its outcome, its fee and the logs
/// of its calls. `None` for a bundle that did not run it.
pub fn own_part(receipt: Receipt, message: &plan::Message) -> Result<Option<Receipt>> {
    let Some(terms) = &message.user_operation else { return Ok(Some(receipt)) };
    let wallet = address(&message.from)?;
    let parts = parts_of(&receipt, wallet);
    let Some(position) = parts.iter().position(|part| part.ran.nonce == terms.nonce) else { return Ok(None) };
    let part = &parts[position];
    let status = u64::from(part.ran.success);
    let mut logs = part.logs.to_vec();
    let first_log = logs.first().and_then(|log| log.log_index).map_or(u64::MAX, |index| index.to());
    let mut in_bundle = InBundle { first_log, fee_wei: U256::ZERO, charge: None };
    if let Some(fee) = &terms.fee {
        let (token, to) = (address(&fee.token)?, address(&fee.paymaster)?);
        let allowance = Flow { token, owner: wallet, to, amount: fee.most, kind: FlowKind::SetAllowance };
        let (taken, mut charge) = take_out_charge(&mut logs, allowance.clone(), part.ran.success);
        charge.follows_another = parts[..position].iter().any(|earlier| earlier.replaces(&allowance));
        if let Some(left) = &mut charge.left
            && is_replaced_unused(&receipt, part, &parts[position + 1..], &allowance)
        {
            left.amount = U256::ZERO;
        }
        in_bundle.fee_wei = in_fee_units(taken, fee.decimals);
        in_bundle.charge = Some(charge);
    }
    Ok(Some(Receipt { status, logs, in_bundle: Some(in_bundle), ..receipt }))
}

fn may_draw_on(flow: &Flow, allowance: &Flow) -> bool {
    flow.kind == FlowKind::Transfer && flow.token == allowance.token && flow.owner == allowance.owner
}

/// Whether a later operation of the bundle replaced the allowance before any more of it was taken. No block's
/// state shows that, so it would otherwise count as spent.
fn is_replaced_unused(receipt: &Receipt, part: &Part, later: &[Part], allowance: &Flow) -> bool {
    let Some(next) = later.iter().find(|other| other.replaces(allowance)) else { return false };
    let between = &receipt.logs[part.start + part.logs.len()..next.start];
    !between.iter().filter_map(effects::read).any(|flow| may_draw_on(&flow, allowance))
}

/// Leaves the logs of the wallet's own calls, and returns what the paymaster took after them.
fn take_out_charge(logs: &mut Vec<Log>, allowance: Flow, has_succeeded: bool) -> (U256, PaymasterCharge) {
    let end_of_calls = logs.iter().rposition(|log| effects::read(log).as_ref() == Some(&allowance));
    let mut charge = PaymasterCharge::default();
    let paymasters_logs = match end_of_calls {
        Some(position) => logs.split_off(position),
        // Calls that failed left no logs. The paymaster may have drawn on an earlier allowance.
        None if !has_succeeded => std::mem::take(logs),
        // The token does not log its allowances, so nothing tells the fee from the rest.
        None => return (allowance.amount, charge),
    };
    let mut taken = U256::ZERO;
    for flow in paymasters_logs.iter().filter_map(effects::read) {
        if may_draw_on(&flow, &allowance) {
            taken = taken.saturating_add(flow.amount);
            charge.transfers.push(plan::Flow::from(&flow));
        }
    }
    if has_succeeded {
        charge.left =
            Some(plan::Flow::from(&Flow { amount: allowance.amount.saturating_sub(taken), ..allowance }));
    }
    (taken, charge)
}
