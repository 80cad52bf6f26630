//! Allowances that are in force. What is left of one on chain comes back to the budget at most once.

use agentpay_ledger::{Grant, Lane, Payment, Stage, Tx};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Result, U256};
use agentpay_rail::{Expiry, Rail, Slot};

pub fn slot_of(rail: &dyn Rail, grant: &Grant) -> Option<Slot> {
    Some(Slot {
        token: rail.token_of(&grant.leg.asset.id)?,
        spender: AccountId::from_canonical(&grant.leg.recipient),
        by_permit2: grant.by_permit2,
    })
}

/// The grants of one slot.
struct Grants<'a> {
    rail: &'a dyn Rail,
    slot: &'a Slot,
    /// Those that have one, the newest grant first.
    payments: Vec<Payment>,
}

impl<'a> Grants<'a> {
    fn load(tx: &Tx, rail: &'a dyn Rail, lane: &Lane, slot: &'a Slot) -> Result<Self> {
        let mut grants = Self { rail, slot, payments: Vec::new() };
        let mut payments = tx.payments(&tx.ids_in_lane(lane, Stage::Allowing)?)?;
        payments.retain(|payment| payment.deposit.is_none() && grants.newest_block(payment).is_some());
        payments.sort_by_cached_key(|payment| (grants.newest_block(payment), payment.created_at));
        payments.reverse();
        grants.payments = payments;
        Ok(grants)
    }

    fn includes(&self, grant: &Grant) -> bool {
        slot_of(self.rail, grant).as_ref() == Some(self.slot)
    }

    fn newest_block(&self, payment: &Payment) -> Option<u64> {
        payment.grants.iter().filter(|grant| self.includes(grant)).map(|grant| grant.since_block).max()
    }

    /// Brings those that were in force in `block` down to `left`, counting the oldest as spent first.
    /// With `is_void`, what is left can no longer be taken and is given back.
    fn shrink(mut self, tx: &mut Tx, block: u64, mut left: U256, is_void: bool) -> Result<()> {
        for mut payment in std::mem::take(&mut self.payments) {
            let mut has_changed = false;
            for mut grant in std::mem::take(&mut payment.grants) {
                if !self.includes(&grant) || grant.since_block > block {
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
}

/// Whether a permit that the ledger has as open, on a nonce below `nonce`, would set the slot.
fn has_open_permit(tx: &Tx, lane: &Lane, slot: &Slot, nonce: U256) -> Result<bool> {
    let wallet = lane.account(&tx.config().settings);
    for id in tx.ids_in_lane(lane, Stage::Authorized)? {
        if let Some(permit) = tx.payment(id)?.plan()?.authorization()
            && Slot::set_by(&permit.flow(&wallet)).as_ref() == Some(slot)
            && permit.nonce < nonce
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether an open transaction, on a nonce below `count` or on none, may have set the slot.
fn has_open_transaction(tx: &Tx, lane: &Lane, slot: &Slot, count: u64) -> Result<bool> {
    for stage in [Stage::Sending, Stage::Mined, Stage::Yielded, Stage::Unsent] {
        let mut open = tx.in_lane(lane, stage, Some(0..count), u32::MAX)?;
        open.extend(tx.without_nonce(lane, stage, u32::MAX)?);
        for payment in open {
            if let Plan::Transaction { flows, simulated, .. } = payment.plan()?
                && (*simulated || flows.iter().any(|flow| Slot::set_by(flow).as_ref() == Some(slot)))
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// In a final block, the chain allowed only `left`.
pub fn remaining(
    tx: &mut Tx,
    rail: &dyn Rail,
    lane: &Lane,
    slot: &Slot,
    block: u64,
    left: U256,
    expiry: Option<Expiry>,
) -> Result<()> {
    let grants = Grants::load(tx, rail, lane, slot)?;
    if let Some(expiry) = expiry {
        // What ran out may be another payment's, which will have it back when its own turn comes.
        let has_later_grant =
            grants.payments.iter().any(|payment| grants.newest_block(payment) > Some(block));
        let may_be_anothers = has_later_grant
            || has_open_permit(tx, lane, slot, expiry.permit_nonce)?
            || has_open_transaction(tx, lane, slot, expiry.transaction_count)?;
        if may_be_anothers {
            return Ok(());
        }
    }
    grants.shrink(tx, block, left, expiry.is_some())
}

/// A transaction of ours in `block` has set the allowance anew, when `unspent` of the old was left.
pub fn overwritten(
    tx: &mut Tx,
    rail: &dyn Rail,
    lane: &Lane,
    slot: &Slot,
    block: u64,
    mut unspent: U256,
) -> Result<()> {
    let grants = Grants::load(tx, rail, lane, slot)?;
    // What was left may be that of a permit whose use the ledger has yet to learn.
    if !grants.payments.is_empty() && has_open_permit(tx, lane, slot, U256::MAX)? {
        unspent = U256::ZERO;
    }
    grants.shrink(tx, block.saturating_sub(1), unspent, true)
}
