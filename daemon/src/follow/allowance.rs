//! Follows what others may take: signed authorizations, and allowances that are in force.
//!
//! Nodes forget old state long before a block is final on some networks. So the state is read at
//! the head, and the reading is acted on once that block is final.

use std::collections::BTreeMap;
use std::time::Duration;

use agentpay_chain::RpcError;
use agentpay_chain::address::{parse_address, token_address};
use agentpay_chain::calldata::FlowKind;
use agentpay_chain::node::{At, Head};
use agentpay_ledger::{Grant, Lane, Payment, Stage, Tx};
use agentpay_policy::Leg;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use serde_json::json;
use uuid::Uuid;

use super::{Follower, Scene, settle, still_open};
use crate::pay::ending;
use crate::pay::plan::{self, Plan};

const MAX_OPEN: u32 = 10_000;
const READS_PER_PASS: usize = 128;
/// How often they are read while payments keep the lane busy.
const EVERY: Duration = Duration::from_secs(5);

/// One allowance on chain, which several payments may have added to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    asset_id: String,
    spender: String,
    by_permit2: bool,
}

impl Slot {
    fn of(grant: &Grant) -> Self {
        Self {
            asset_id: grant.leg.asset.id.clone(),
            spender: grant.leg.recipient.clone(),
            by_permit2: grant.keeper.is_some(),
        }
    }
}

enum Reading {
    /// With what was taken, where the chain shows less than the most.
    Used(Uuid, Option<U256>),
    Lapsed(Uuid),
    /// The ledger had `expected` on hold, and the chain allows only `left`.
    Shrunk {
        slot: Slot,
        expected: U256,
        left: U256,
        expired: bool,
    },
}

pub struct Readings {
    at: Head,
    found: Vec<Reading>,
}

fn on_hold(payments: &[Payment], slot: &Slot, up_to_block: u64) -> U256 {
    let grants = payments
        .iter()
        .flat_map(|payment| &payment.grants)
        .filter(|it| Slot::of(it) == *slot && it.since_block <= up_to_block);
    grants.fold(U256::ZERO, |sum, grant| sum.saturating_add(grant.leg.base_units.0))
}

/// Brings the grants of a slot down to `left`, counting the oldest as spent first. With `void`,
/// what is left can no longer be taken and is given back.
fn shrink(tx: &mut Tx, lane: &Lane, slot: &Slot, up_to_block: u64, mut left: U256, void: bool) -> Result<()> {
    for mut payment in tx.in_lane(lane, Stage::Allowing, None, MAX_OPEN)?.into_iter().rev() {
        let (mine, others): (Vec<Grant>, _) =
            payment.grants.drain(..).partition(|it| Slot::of(it) == *slot && it.since_block <= up_to_block);
        payment.grants = others;
        let touched = !mine.is_empty();
        for mut grant in mine {
            let (before, unspent) = (grant.leg.counted(), grant.leg.base_units.0.min(left));
            left -= unspent;
            grant.leg.base_units.0 = unspent;
            let spent = before.left_after(grant.leg.counted());
            if void || unspent.is_zero() {
                tx.settle(grant.hold, spent)?;
            } else {
                tx.resolve_hold(&mut grant.hold, spent, grant.leg.counted())?;
                payment.grants.push(grant);
            }
        }
        if touched {
            tx.save(&mut payment)?;
        }
    }
    Ok(())
}

/// A transaction of ours in `block` has set the allowance anew, when `unspent` of the old was left.
pub fn overwritten(
    tx: &mut Tx,
    lane: &Lane,
    leg: &Leg,
    kind: FlowKind,
    block: u64,
    unspent: U256,
) -> Result<()> {
    let slot = Slot {
        asset_id: leg.asset.id.clone(),
        spender: leg.recipient.clone(),
        by_permit2: kind == FlowKind::SetPermit2Allowance,
    };
    shrink(tx, lane, &slot, block.saturating_sub(1), unspent, true)
}

impl Follower {
    pub(super) async fn follow_allowances(&mut self, scene: &Scene, asked: bool) -> Result<()> {
        self.apply_if_final(scene).await?;
        let now = self.elapsed();
        if self.readings.is_some() || (!asked && self.read_allowances_at.is_some_and(|at| now < at + EVERY)) {
            return Ok(());
        }
        self.read_allowances_at = Some(now);
        let open = self.job(|tx, lane| {
            Ok([
                tx.in_lane(lane, Stage::Authorized, None, MAX_OPEN)?,
                tx.in_lane(lane, Stage::Allowing, None, MAX_OPEN)?,
            ])
        });
        let [authorized, allowing] = open.await?;
        let grants = allowing
            .iter()
            .flat_map(|payment| &payment.grants)
            .filter(|grant| grant.since_block <= scene.head.number);
        let slots: BTreeMap<Slot, U256> = grants
            .map(Slot::of)
            .map(|slot| (slot.clone(), on_hold(&allowing, &slot, scene.head.number)))
            .collect();
        let total = authorized.len() + slots.len();
        let first = if total > READS_PER_PASS { self.allowance_turn % total } else { 0 };
        self.allowance_turn = first + READS_PER_PASS;
        let has_turn = |index: usize| (index + total - first) % total < READS_PER_PASS;
        let mut found = Vec::new();
        for (_, payment) in authorized.iter().enumerate().filter(|(index, _)| has_turn(*index)) {
            found.extend(unless_unanswerable(self.read_authorization(scene, payment).await?)?);
        }
        for (_, (slot, expected)) in
            slots.into_iter().enumerate().filter(|(index, _)| has_turn(authorized.len() + index))
        {
            let (token, spender) =
                (token_address(&slot.asset_id).unwrap_or_default(), parse_address(&slot.spender)?);
            let read = scene
                .node
                .allowance(scene.wallet, token, spender, slot.by_permit2, At::Block(scene.head.number))
                .await;
            found.extend(unless_unanswerable(read.map(|(left, until)| {
                let expired = scene.head.timestamp > until;
                (left < expected || expired).then_some(Reading::Shrunk { slot, expected, left, expired })
            }))?);
        }
        self.readings = (!found.is_empty()).then(|| Readings { at: scene.head.clone(), found });
        self.apply_if_final(scene).await
    }

    async fn read_authorization(
        &self,
        scene: &Scene,
        payment: &Payment,
    ) -> Result<Result<Option<Reading>, RpcError>> {
        let Plan::Signature { authorization: Some(authorization), .. } = plan::of(payment)? else {
            // A crash came between recording a message and signing it. A freeze only puts that off.
            let _ = self.engine.sign_leftover(payment.clone()).await;
            return Ok(Ok(None));
        };
        let used = authorization.is_used(&scene.node, scene.wallet, At::Block(scene.head.number)).await;
        let lapsed = (scene.head.timestamp > authorization.deadline).then_some(Reading::Lapsed(payment.id));
        if !matches!(used, Ok(true)) {
            return Ok(used.map(|_| lapsed));
        }
        let blocks =
            (payment.signed_at_block.unwrap_or(scene.head.number).min(scene.head.number), scene.head.number);
        let taken = agentpay_chain::witness::taken(&scene.node, &authorization, scene.wallet, blocks).await;
        Ok(taken.map(|taken| Some(Reading::Used(payment.id, taken))))
    }

    async fn apply_if_final(&mut self, scene: &Scene) -> Result<()> {
        let Some(Readings { at, .. }) =
            self.readings.as_ref().filter(|readings| scene.is_deep(readings.at.number))
        else {
            return Ok(());
        };
        // Asked anew even for the head: a reorg may have come between it and the readings.
        let stands = scene.node.block(at.number).await?.map(|block| block.hash == at.hash);
        match self.readings.take_if(|_| stands.is_some()) {
            Some(Readings { at, found }) if stands == Some(true) => {
                self.job(move |tx, lane| {
                    found.into_iter().try_for_each(|reading| apply(tx, lane, reading, at.number))
                })
                .await
            }
            _ => Ok(()),
        }
    }
}

/// A contract that will not answer proves nothing, and must not keep the others from being read.
fn unless_unanswerable(read: Result<Option<Reading>, RpcError>) -> Result<Option<Reading>> {
    match read {
        Err(RpcError::Rejected { .. }) => Ok(None),
        other => Ok(other?),
    }
}

fn apply(tx: &mut Tx, lane: &Lane, reading: Reading, block: u64) -> Result<()> {
    match reading {
        Reading::Shrunk { slot, expected, left, expired } => {
            if on_hold(&tx.in_lane(lane, Stage::Allowing, None, MAX_OPEN)?, &slot, block) == expected {
                shrink(tx, lane, &slot, block, left, expired)?;
            }
            Ok(())
        }
        Reading::Lapsed(id) => {
            let Some(mut payment) = still_open(tx, id, None)? else { return Ok(()) };
            // A request that got nothing and paid nothing may be made anew.
            payment.replay_until = payment
                .replay_until
                .filter(|_| payment.purchase.as_ref().is_none_or(|it| it["delivered"] == true));
            tx.audit("daemon", "proven_dead", json!({ "payment_id": id, "lapsed_by_block": block }))?;
            ending::close_unsigned(
                tx,
                &mut payment,
                Status::Expired,
                Error::new(Code::Cancelled, "the signature expired unused"),
            )
        }
        Reading::Used(id, taken) => {
            let Some(mut payment) = still_open(tx, id, None)? else { return Ok(()) };
            if let Some((leg, taken)) = payment.action.legs.first_mut().zip(taken) {
                leg.base_units.0 = taken;
                (payment.summary.amount, payment.summary.amount_wei) = (leg.counted(), leg.base_units);
            }
            let flows = plan::of(&payment)?.flows(plan::wallet_of(&payment)?);
            let holds: Vec<_> = payment.leg_holds.drain(..).collect();
            for ((flow, leg), hold) in flows.iter().zip(payment.action.legs.clone()).zip(holds) {
                match flow.kind {
                    FlowKind::Transfer => tx.settle(hold, leg.counted())?,
                    _ => settle::grant(tx, &mut payment, flow, leg, hold, block)?,
                }
            }
            payment.count_hold.take().map(|count| tx.settle(count, Amount::whole(1))).transpose()?;
            (payment.status, payment.is_final) = (Status::Confirmed, true);
            tx.audit(
                "daemon",
                "settled",
                json!({ "payment_id": id, "status": payment.status, "used_by_block": block }),
            )?;
            tx.save(&mut payment)
        }
    }
}
