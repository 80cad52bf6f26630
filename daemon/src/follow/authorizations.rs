//! Signed permits and authorizations: which of them was used, and what that settles.

use std::collections::BTreeMap;

use agentpay_chain::authorization::Authorization;
use agentpay_chain::calldata::FlowKind;
use agentpay_chain::rivals::{self, NonceId};
use agentpay_chain::{B256, RpcError, witness};
use agentpay_ledger::{Payment, Tx};
use agentpay_policy::Footprint;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::{Scene, allowances, still_open};
use crate::fetch::purchase;
use crate::pay::ending;
use crate::pay::plan::{self, Plan};

const MOST_TRANSACTIONS_READ: usize = 16;
/// A nonce that comes again later than this may be that of a chain that was reset.
const LONGEST_LAG: SignedDuration = SignedDuration::from_mins(2);

/// What the follower keeps in memory of an open authorization.
#[derive(Clone)]
pub struct Open {
    pub id: Uuid,
    pub authorization: Authorization,
    pub footprint: Footprint,
    /// Its place among the open ones, which are oldest first within a family.
    pub position: usize,
    signed_at_block: Option<u64>,
    /// The first half of the signature, which calldata that carries it has too.
    r: Option<B256>,
}

impl Open {
    /// `None` for a signed message, which no chain shows.
    pub fn of(payment: &Payment) -> Result<Option<Self>> {
        let Plan::Signature { authorization: Some(authorization), .. } = plan::of(payment)? else {
            return Ok(None);
        };
        let signed = payment.attempts.first().and_then(|attempt| attempt.signed.as_ref());
        Ok(Some(Self {
            id: payment.id,
            authorization,
            footprint: payment.action.footprint(),
            position: 0,
            signed_at_block: payment.signed_at_block,
            r: signed.and_then(|signed| signed.signature.first_chunk::<32>()).map(B256::from),
        }))
    }
}

#[derive(Clone, Copy)]
pub enum Fate {
    Lapsed,
    /// With what was taken, where the chain shows less than the most.
    Used(Option<U256>),
    /// It counts as used, though another on its nonce may be the one.
    PerhapsUsed,
    /// Another on its nonce was used.
    Outrun(Uuid),
}

impl Scene {
    /// The fates of the authorizations on a nonce that was used by `block`.
    pub(super) async fn fates_on_used_nonce(&self, rivals: &[Open], block: u64) -> Result<Vec<(Uuid, Fate)>> {
        let signed_at = rivals.iter().map(|open| open.signed_at_block.unwrap_or(0)).min().unwrap_or(0);
        let from = signed_at.min(block).saturating_sub(self.network.confirmations - 1);
        let candidates = match rivals {
            [only] => vec![only],
            _ => self.candidates(rivals, from, block).await?,
        };

        let mut fates = Vec::new();
        for open in rivals {
            let fate = match candidates[..] {
                [winner] if winner.id == open.id => {
                    let authorization = &open.authorization;
                    Fate::Used(witness::taken(&self.node, authorization, self.wallet, (from, block)).await?)
                }
                _ if candidates.iter().any(|candidate| candidate.id == open.id) => Fate::PerhapsUsed,
                _ => Fate::Outrun(candidates[0].id),
            };
            fates.push((open.id, fate));
        }
        Ok(fates)
    }

    /// Those that the logs do not prove unused. Of several that count alike, calldata may show which.
    async fn candidates<'a>(&self, rivals: &'a [Open], from: u64, block: u64) -> Result<Vec<&'a Open>> {
        let nonce = NonceId::of(&rivals[0].authorization);
        let logs = match rivals::logs_of_use(&self.node, self.wallet, nonce, from..=block).await {
            Err(RpcError::Rejected { .. }) => Vec::new(),
            other => other?,
        };
        let mut shown = Vec::new();
        let mut calldata = BTreeMap::new();
        for open in rivals {
            let hashes = rivals::possible_uses(&logs, self.wallet, &open.authorization);
            shown.extend((!hashes.is_empty()).then_some(open));
            for hash in hashes {
                if calldata.len() < MOST_TRANSACTIONS_READ && !calldata.contains_key(&hash) {
                    let sent = self.node.transaction(hash).await?;
                    calldata.insert(hash, sent.map(|sent| sent.input).unwrap_or_default());
                }
            }
        }
        if shown.is_empty() {
            shown = rivals.iter().collect();
        }

        // Calldata can carry a decoy, so it chooses only among those that count alike.
        let is_carried = |open: &Open| {
            let Some(r) = open.r else { return false };
            calldata.values().any(|input| input.windows(32).any(|word| word == r))
        };
        shown.sort_by_cached_key(|open| !is_carried(open));
        let mut candidates: Vec<&Open> = Vec::new();
        for open in shown {
            let counts_alike = |other: &&Open| {
                let is_shown_instead = other.r == open.r || (is_carried(other) && !is_carried(open));
                is_shown_instead
                    && other.footprint == open.footprint
                    && other.authorization.amount == open.authorization.amount
            };
            if !candidates.iter().any(counts_alike) {
                candidates.push(open);
            }
        }
        Ok(candidates)
    }
}

/// A rate of payments is about when they are made, so it does not wait for finality.
pub fn seen_used(tx: &mut Tx, id: Uuid) -> Result<()> {
    if let Some(mut payment) = still_open(tx, id, None)?
        && let Some(count) = payment.count_hold.take()
    {
        tx.settle(count, Amount::whole(1))?;
        tx.save(&mut payment)?;
    }
    Ok(())
}

/// `block` is final, and shows the fate.
pub fn settle(tx: &mut Tx, id: Uuid, fate: Fate, block: u64) -> Result<()> {
    let Some(mut payment) = still_open(tx, id, None)? else { return Ok(()) };
    match heed_earlier_use(tx, &payment, fate)? {
        Fate::Lapsed => {
            tx.audit("daemon", "proven_dead", json!({ "payment_id": id, "lapsed_by_block": block }))?;
            close_unused(tx, payment, Status::Expired, "the signature expired unused".into())
        }
        Fate::Outrun(winner) => {
            tx.audit("daemon", "proven_dead", json!({ "payment_id": id, "by": winner }))?;
            let why = format!("its nonce was used by payment {winner}, so it can never be used");
            close_unused(tx, payment, Status::Cancelled, why)
        }
        Fate::Used(taken) => settle_used(tx, payment, taken, block),
        Fate::PerhapsUsed => {
            payment.warn("the chain does not show which signature on its nonce was used, so each counts");
            settle_used(tx, payment, None, block)
        }
    }
}

/// The payment that was settled as the user of a contract's nonce.
#[derive(Serialize, Deserialize)]
struct UsedNonce {
    id: String,
    payment: Uuid,
    settled_at: Timestamp,
}

agentpay_ledger::record!(UsedNonce, "used_nonce", id);

/// A node that lags can hand out a nonce that is used, and whose user is no longer among the open ones.
fn heed_earlier_use(tx: &Tx, payment: &Payment, fate: Fate) -> Result<Fate> {
    // A purchase's nonce is its own.
    let Some(open) = Open::of(payment)?.filter(|_| payment.purchase.is_none()) else { return Ok(fate) };
    if !matches!(fate, Fate::Used(_)) {
        return Ok(fate);
    }
    let lane = payment.lane();
    let id = format!("{} {} {}", lane.wallet, lane.network, NonceId::of(&open.authorization));
    match tx.get::<UsedNonce>(&id)? {
        Some(used) if payment.created_at < used.settled_at + LONGEST_LAG => Ok(Fate::Outrun(used.payment)),
        _ => tx.put(&UsedNonce { id, payment: payment.id, settled_at: tx.now }).map(|()| fate),
    }
}

fn close_unused(tx: &mut Tx, mut payment: Payment, status: Status, why: String) -> Result<()> {
    // A request that got nothing and paid nothing may be made anew.
    if purchase::of(&payment)?.is_some_and(|purchase| !purchase.delivered) {
        payment.replay_until = None;
    }
    ending::close_unsigned(tx, &mut payment, status, Error::new(Code::Cancelled, why))
}

fn settle_used(tx: &mut Tx, mut payment: Payment, taken: Option<U256>, block: u64) -> Result<()> {
    if let Some(leg) = payment.action.legs.first_mut()
        && let Some(taken) = taken
    {
        leg.base_units.0 = taken;
        payment.summary.amount = leg.counted();
        payment.summary.amount_wei = leg.base_units;
    }
    let flows = plan::of(&payment)?.flows(plan::wallet_of(&payment)?);
    let holds = std::mem::take(&mut payment.leg_holds);
    for ((flow, leg), hold) in flows.iter().zip(payment.action.legs.clone()).zip(holds) {
        match flow.kind {
            FlowKind::Transfer => tx.settle(hold, leg.counted())?,
            _ => allowances::grant(tx, &mut payment, flow, leg, hold, block)?,
        }
    }
    if let Some(count) = payment.count_hold.take() {
        tx.settle(count, Amount::whole(1))?;
    }
    payment.status = Status::Confirmed;
    payment.is_final = true;
    tx.note_permission(&payment, block)?;
    let detail = json!({ "payment_id": payment.id, "status": payment.status, "used_by_block": block });
    tx.audit("daemon", "settled", detail)?;
    tx.save(&mut payment)
}
