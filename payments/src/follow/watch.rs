//! Tells the rail's observer what is open, and settles what it finds.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Lane, Network, Payment, Stage, Tx};
use agentpay_protocol::purchase::Means;
use agentpay_protocol::{Error, Result};
use agentpay_rail::{
    Chain, Evidence, Observation, Observer, Rails, Version, Watched, WatchedAuthorization, WatchedTransaction,
};
use uuid::Uuid;

use super::lane::{BATCH, FollowedLane};
use crate::outside::nonces::save_mined_count;
use crate::settle::{self, delegation};

/// Receipts are also asked for this many nonces past the node's count, which may be stale if it stands still.
const LOOK_AHEAD: u64 = 4;
/// In between, only the next one is asked for.
const LOOK_AHEAD_EVERY: Duration = Duration::from_secs(15);
const PAYMENTS_PER_JOB: usize = 256;
/// How often authorizations and allowances are read while payments keep the lane busy.
const PERMISSIONS_EVERY: Duration = Duration::from_secs(5);

pub struct Watcher {
    observer: Box<dyn Observer>,
    /// The settings that the observer was made with.
    network: Network,
    /// An authorization never changes once it is signed, so each is loaded once.
    authorizations: HashMap<Uuid, Arc<WatchedAuthorization>>,
    permissions_read_at: Option<Duration>,
    looked_ahead_at: Option<Duration>,
}

impl Watcher {
    pub fn new(chain: &dyn Chain, lane: &FollowedLane, network: &Network) -> Result<Self> {
        Ok(Self {
            observer: chain.observer(&lane.account())?,
            network: network.clone(),
            authorizations: HashMap::new(),
            permissions_read_at: None,
            looked_ahead_at: None,
        })
    }

    pub fn is_for(&self, network: &Network) -> bool {
        self.network == *network
    }

    pub fn expects_evidence(&self) -> bool {
        self.observer.expects_evidence()
    }

    pub async fn begin_pass(&mut self, expected: Option<&str>) -> Result<Option<u64>> {
        self.observer.begin_pass(expected).await
    }

    /// `has_progressed` says that the count has grown since the last pass.
    pub async fn settle_transactions(
        &mut self,
        lane: &FollowedLane,
        mined_count: Option<u64>,
        has_progressed: bool,
        asked: bool,
    ) -> Result<()> {
        let rails = lane.payments.networks.rails;
        let look_ahead = if has_progressed { 0 } else { self.look_ahead(lane.elapsed(), asked) };
        let watched =
            lane.job(move |tx, lane| open_transactions(tx, rails, lane, mined_count, look_ahead)).await?;
        apply(lane, self.observer.observe(watched).await).await
    }

    fn look_ahead(&mut self, now: Duration, asked: bool) -> u64 {
        if !asked && self.looked_ahead_at.is_some_and(|at| now < at + LOOK_AHEAD_EVERY) {
            return 1;
        }
        self.looked_ahead_at = Some(now);
        LOOK_AHEAD
    }

    pub async fn follow_up(&mut self, lane: &FollowedLane) -> Result<()> {
        apply(lane, self.observer.follow_up().await).await
    }

    /// Authorizations, and allowances that are in force.
    pub async fn settle_permissions(&mut self, lane: &FollowedLane, asked: bool) -> Result<()> {
        let now = lane.elapsed();
        let is_recent = self.permissions_read_at.is_some_and(|at| now < at + PERMISSIONS_EVERY);
        if is_recent && !asked && !self.observer.has_backlog() {
            return Ok(());
        }
        self.permissions_read_at = Some(now);
        let rails = lane.payments.networks.rails;
        let mut watched = self.open_authorizations(lane).await?;
        watched.extend(lane.job(move |tx, lane| open_allowances(tx, rails, lane)).await?);
        if watched.is_empty() {
            return Ok(());
        }
        apply(lane, self.observer.observe(watched).await).await
    }

    async fn open_authorizations(&mut self, lane: &FollowedLane) -> Result<Vec<Watched>> {
        let ids = lane.job(|tx, lane| tx.ids_in_lane(lane, Stage::Authorized)).await?;
        let mut known = std::mem::take(&mut self.authorizations);
        let new: Vec<Uuid> = ids.iter().filter(|id| !known.contains_key(id)).copied().collect();
        let mut may_change = HashSet::new();
        for ids in new.chunks(PAYMENTS_PER_JOB) {
            let ids = ids.to_vec();
            for payment in lane.job(move |tx, _| tx.payments(&ids)).await? {
                if awaits_claim(&payment) {
                    may_change.insert(payment.id);
                }
                if let Some(authorization) = watched_authorization(&payment) {
                    known.insert(payment.id, Arc::new(authorization));
                } else {
                    // A message was recorded and not signed. If this fails too, the next pass tries again.
                    let _ = lane.payments.signing.resume_if_idle(payment).await;
                }
            }
        }
        let mut watched = Vec::new();
        for id in ids {
            let Some(authorization) = known.remove(&id) else { continue };
            if authorization.signature.is_some() && !may_change.contains(&id) {
                self.authorizations.insert(id, Arc::clone(&authorization));
            }
            watched.push(Watched::Authorization(authorization));
        }
        Ok(watched)
    }
}

async fn apply(lane: &FollowedLane, observation: Observation) -> Result<()> {
    let rails = lane.payments.networks.rails;
    let Observation { mut evidence, failure } = observation;
    while !evidence.is_empty() {
        let part: Vec<Evidence> = evidence.drain(..evidence.len().min(PAYMENTS_PER_JOB)).collect();
        let job = move |tx: &mut Tx, lane: &Lane| {
            for one in part {
                settle::apply(tx, rails, lane, one)?;
            }
            Ok(())
        };
        lane.job(job).await?;
    }
    failure.map_or(Ok(()), Err)
}

pub fn watched_transaction(payment: &Payment) -> Result<WatchedTransaction> {
    let mut versions = Vec::new();
    for (index, attempt, signed) in payment.versions() {
        versions.push(Version {
            attempt: index,
            hash: signed.hash.clone(),
            intention: attempt.intention,
            price: attempt.price,
        });
    }
    Ok(WatchedTransaction {
        payment: payment.id,
        guard: payment.guard.ok_or_else(|| Error::internal("an open transaction has no guard"))?,
        plan: payment.plan()?.clone(),
        versions,
        attempt: payment.attempts().len().saturating_sub(1),
        payload: payment.attempts().last().map(|attempt| attempt.built().to_vec()).unwrap_or_default(),
        mined: payment.mined.clone(),
        signed_at_block: payment.signed_at_block,
    })
}

/// The seller of an `upto` purchase has not answered, and may yet name its transaction.
fn awaits_claim(payment: &Payment) -> bool {
    let Some(purchase) = &payment.purchase else { return false };
    matches!(purchase.offer.price.means, Means::Upto(_)) && purchase.http_status.is_none()
}

fn claimed_use(payment: &Payment) -> Option<&str> {
    payment.purchase.as_ref()?.seller_receipt.as_ref()?.get("transaction")?.as_str()
}

fn watched_authorization(payment: &Payment) -> Option<WatchedAuthorization> {
    let signed = payment.attempts().first()?.signed.as_ref();
    Some(WatchedAuthorization {
        payment: payment.id,
        guard: payment.guard?,
        authorization: payment.plan.as_ref()?.authorization()?.clone(),
        signature: signed.map(|signed| signed.signature.clone()),
        footprint: payment.action.footprint(),
        claimed_use: claimed_use(payment).map(String::from),
        signed_at_block: payment.signed_at_block,
    })
}

/// The mined ones come first.
fn open_transactions(
    tx: &mut Tx,
    rails: Rails,
    lane: &Lane,
    mined_count: Option<u64>,
    look_ahead: u64,
) -> Result<Vec<Watched>> {
    let mut payments = tx.in_lane(lane, Stage::Mined, None, 4 * BATCH)?;
    let taken: BTreeSet<u64> = payments.iter().filter_map(Payment::nonce).collect();
    let mut delegated = Vec::new();
    if let Some(count) = mined_count {
        let state = save_mined_count(tx, rails, lane, count)?;
        let used = state.mined_count.unwrap_or(count);
        // Sending comes first: it is the one that gets a transaction whose bytes two payments share.
        let mut unmined = tx.in_lane(lane, Stage::Sending, Some(0..used + look_ahead), BATCH)?;
        unmined.extend(tx.in_lane(lane, Stage::Yielded, Some(0..used), BATCH)?);
        unmined.extend(tx.in_lane(lane, Stage::Unsent, Some(0..used), BATCH)?);
        unmined.retain(|payment| payment.nonce().is_some_and(|nonce| !taken.contains(&nonce)));
        payments.extend(unmined);
        for (nonce, _) in delegation::abandoned(tx, &state)? {
            if nonce < count && !taken.contains(&nonce) {
                delegated.push(Watched::Nonce(nonce));
            }
        }
    }
    for stage in [Stage::Sending, Stage::Yielded, Stage::Unsent] {
        payments.extend(tx.without_nonce(lane, stage, BATCH)?);
    }
    let mut watched = Vec::new();
    for payment in &payments {
        watched.push(Watched::Transaction(Box::new(watched_transaction(payment)?)));
    }
    watched.extend(delegated);
    Ok(watched)
}

fn open_allowances(tx: &Tx, rails: Rails, lane: &Lane) -> Result<Vec<Watched>> {
    let rail = rails.of(&lane.network)?;
    let mut watched = Vec::new();
    for payment in tx.in_lane(lane, Stage::Allowing, None, u32::MAX)? {
        // A deposit is read with its channel.
        for grant in payment.grants.iter().filter(|_| payment.deposit.is_none()) {
            let Some(slot) = settle::slot_of(rail, grant) else { continue };
            watched.push(Watched::Allowance {
                slot,
                held: grant.leg.base_units.0,
                since_block: grant.since_block,
                family: payment.action.payer.root().into(),
            });
        }
    }
    Ok(watched)
}
