//! Allowances that are in force. What is left of one on chain comes back to the budget at most once.

use agentpay_chain::Address;
use agentpay_chain::abi::PERMIT2;
use agentpay_chain::address::{canonical, parse_address, token_address};
use agentpay_chain::calldata::{Flow, FlowKind};
use agentpay_ledger::{Grant, Hold, Lane, Payment, Stage, Tx};
use agentpay_policy::Leg;
use agentpay_protocol::{Amount, Result, U256};

use crate::pay::plan::{self, Plan};

/// One allowance on chain, which several payments may have set or added to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot {
    pub token: Address,
    pub spender: Address,
    pub by_permit2: bool,
}

impl Slot {
    pub fn of(grant: &Grant) -> Self {
        Self {
            token: token_address(&grant.leg.asset.id).unwrap_or_default(),
            spender: parse_address(&grant.leg.recipient).unwrap_or_default(),
            by_permit2: grant.keeper.is_some(),
        }
    }

    pub fn set_by(flow: &Flow) -> Option<Self> {
        let by_permit2 = flow.kind == FlowKind::SetPermit2Allowance;
        (flow.kind != FlowKind::Transfer).then_some(Self { token: flow.token, spender: flow.to, by_permit2 })
    }
}

/// What one block says of an allowance that has run out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Expiry {
    /// Permits on lower nonces than this may have set it.
    pub permit_nonce: U256,
    /// So may the wallet's transactions on lower nonces than this.
    pub transaction_count: u64,
}

/// Keeps an allowance on hold until it is spent or zeroed.
pub fn grant(
    tx: &Tx,
    payment: &mut Payment,
    flow: &Flow,
    leg: Leg,
    hold: Hold,
    since_block: u64,
) -> Result<()> {
    if flow.amount.is_zero() {
        return tx.settle(hold, Amount::ZERO);
    }
    let keeper = (flow.kind == FlowKind::SetPermit2Allowance).then(|| canonical(PERMIT2));
    payment.grants.push(Grant { leg, keeper, since_block, hold });
    Ok(())
}

/// The payments with a grant in the slot, the newest grant first.
fn granting(tx: &Tx, lane: &Lane, slot: Slot) -> Result<Vec<Payment>> {
    let mut found = Vec::new();
    for id in tx.ids_in_lane(lane, Stage::Allowing)? {
        let payment = tx.payment(id)?;
        let in_slot = payment.grants.iter().filter(|grant| Slot::of(grant) == slot);
        if let Some(since_block) = in_slot.map(|grant| grant.since_block).max() {
            found.push(((since_block, payment.created_at), payment));
        }
    }
    found.sort_by_key(|(order, _)| *order);
    Ok(found.into_iter().rev().map(|(_, payment)| payment).collect())
}

/// Brings the grants that were in force in `block` down to `left`, counting the oldest as spent first.
/// With `is_void`, what is left can no longer be taken and is given back.
fn shrink(
    tx: &mut Tx,
    payments: Vec<Payment>,
    slot: Slot,
    block: u64,
    mut left: U256,
    is_void: bool,
) -> Result<()> {
    for mut payment in payments {
        let mut has_changed = false;
        for mut grant in std::mem::take(&mut payment.grants) {
            if Slot::of(&grant) != slot || grant.since_block > block {
                payment.grants.push(grant);
                continue;
            }
            let unspent = grant.leg.base_units.0.min(left);
            left -= unspent;
            has_changed |= is_void || unspent < grant.leg.base_units.0;
            let before = grant.leg.counted();
            grant.leg.base_units.0 = unspent;
            let spent = before.left_after(grant.leg.counted());
            if is_void || unspent.is_zero() {
                tx.settle(grant.hold, spent)?;
                tx.note_permission(&payment, block + 1)?;
            } else {
                tx.resolve_hold(&mut grant.hold, spent, grant.leg.counted())?;
                payment.grants.push(grant);
            }
        }
        if has_changed {
            tx.save(&mut payment)?;
        }
    }
    Ok(())
}

/// Whether a permit that the ledger has as open, on a nonce below `nonce`, would set the slot.
fn has_open_permit(tx: &Tx, lane: &Lane, slot: Slot, nonce: U256) -> Result<bool> {
    let wallet = parse_address(&lane.wallet)?;
    for id in tx.ids_in_lane(lane, Stage::Authorized)? {
        if let Plan::Signature { authorization: Some(permit), .. } = plan::of(&tx.payment(id)?)?
            && Slot::set_by(&permit.flow(wallet)) == Some(slot)
            && permit.nonce < nonce
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether a transaction that the ledger has as open, on a nonce below `count`, may have set the slot.
fn has_open_transaction(tx: &Tx, lane: &Lane, slot: Slot, count: u64) -> Result<bool> {
    for stage in [Stage::Sending, Stage::Mined, Stage::Yielded, Stage::Unsent] {
        for payment in tx.in_lane(lane, stage, Some(0..count), u32::MAX)? {
            if let Plan::Transaction { flows, simulated, .. } = plan::of(&payment)?
                && (simulated || flows.iter().any(|flow| Slot::set_by(flow) == Some(slot)))
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// In a final block, the chain allowed only `left`.
pub fn note_left(
    tx: &mut Tx,
    lane: &Lane,
    slot: Slot,
    block: u64,
    left: U256,
    expiry: Option<Expiry>,
) -> Result<()> {
    let payments = granting(tx, lane, slot)?;
    if let Some(expiry) = expiry {
        // What ran out may be another payment's, which will have it back when its own turn comes.
        let mut grants = payments.iter().flat_map(|payment| &payment.grants);
        let may_be_anothers = grants.any(|grant| Slot::of(grant) == slot && grant.since_block > block)
            || has_open_permit(tx, lane, slot, expiry.permit_nonce)?
            || has_open_transaction(tx, lane, slot, expiry.transaction_count)?;
        if may_be_anothers {
            return Ok(());
        }
    }
    shrink(tx, payments, slot, block, left, expiry.is_some())
}

/// A transaction of ours in `block` has set the allowance anew, when `unspent` of the old was left.
pub fn overwritten(tx: &mut Tx, lane: &Lane, slot: Slot, block: u64, mut unspent: U256) -> Result<()> {
    let payments = granting(tx, lane, slot)?;
    // What was left may be that of a permit whose use the ledger has yet to learn.
    if !payments.is_empty() && has_open_permit(tx, lane, slot, U256::MAX)? {
        unspent = U256::ZERO;
    }
    shrink(tx, payments, slot, block.saturating_sub(1), unspent, true)
}
