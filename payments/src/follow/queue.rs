//! Moves open work on, ends what has waited too long, and signs the broadcasts that no longer have to wait.

use std::collections::{BTreeMap, VecDeque};

use agentpay_ledger::{Lane, Payment, Stage, Tx};
use agentpay_protocol::Result;
use futures_util::future::join_all;

use super::lane::FollowedLane;
use crate::{ending, work};

/// So that the first are sent while the rest wait their turn.
const SIGNED_PER_PASS: usize = 16;

pub async fn sign_cleared(lane: &FollowedLane) -> Result<()> {
    let ready = lane.job(ready_to_sign).await?;
    for signed in join_all(ready.into_iter().map(|payment| lane.payments.advance(payment))).await {
        signed?;
    }
    Ok(())
}

/// The families take turns, so that one's long queue holds up no other.
fn ready_to_sign(tx: &mut Tx, lane: &Lane) -> Result<Vec<Payment>> {
    work::advance_lane(tx, lane)?;
    let has_leases = !tx.lane(lane)?.leases.is_empty();
    let mut ids = tx.ids_in_lane(lane, Stage::Waiting)?;
    ids.extend(tx.ids_in_lane(lane, Stage::Cleared)?);
    let mut by_family: BTreeMap<String, VecDeque<Payment>> = BTreeMap::new();
    for id in ids {
        let mut payment = tx.payment(id)?;
        ending::expire_if_due(tx, &mut payment)?;
        let has_turn = !has_leases || payment.options.nonce.is_some() || payment.by_admin;
        if has_turn && payment.stage() == Stage::Cleared && payment.goes_on_unasked() {
            by_family.entry(payment.action.payer.root().into()).or_default().push_back(payment);
        }
    }
    let mut ready = Vec::new();
    while ready.len() < SIGNED_PER_PASS && !by_family.is_empty() {
        ready.extend(by_family.values_mut().filter_map(VecDeque::pop_front));
        by_family.retain(|_, queue| !queue.is_empty());
    }
    Ok(ready)
}
