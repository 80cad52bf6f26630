//! Holds the chain against the ledger before a signature: the first after a start, and later ones
//! when there is a sign or some time has passed.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use agentpay_chain::Address;
use agentpay_chain::address::{checksummed, parse_hash, token_address};
use agentpay_chain::calldata::FlowKind;
use agentpay_chain::search::{Scan, find_by_nonce};
use agentpay_ledger::{Lane, Payment, Stage};
use agentpay_protocol::{Code, Error, Result, U256};

use super::nonces::{note_counts, report_outside_nonce};
use super::pulls::{ChainView, note_logs_read};
use crate::pay::plan;
use crate::pay::quote::{Counts, Quote};
use crate::{Engine, names};

/// Checking now and then while signing keeps each check, and the one after a start, short.
const CHECK_LASTS: Duration = Duration::from_secs(300);
const SIGNATURES_PER_CHECK: u32 = 2_000;
/// Signing offline does not wait for a node that failed this recently.
const FAILURE_LASTS: Duration = Duration::from_secs(60);
const MOST_LOG_REQUESTS: usize = 64;
/// The follower looks into the others.
const MOST_OPEN_NONCES: usize = 32;

const WAIT_FOR_THE_POOL: &str =
    "try again once it is mined; an admin can end the wait with `agentpay admin reconcile --dismiss`";

fn logs_failed(mut error: Error) -> Error {
    error.message = format!("the tokens' logs could not be compared with the ledger: {}", error.message);
    error.hint(
        "try again; if it lasts, an admin can save another endpoint, or turn the check off with \
         `agentpay admin wallet set NAME --outside-spends alert`",
    )
}

#[derive(Default)]
struct LaneCheck {
    checked_at: Option<Duration>,
    failed_at: Option<Duration>,
    signatures: u32,
    saw_a_sign: bool,
    unread: Option<String>,
    balances: HashMap<Address, Balance>,
}

#[derive(Default)]
struct Balance {
    last_seen: U256,
    /// What was signed, and has not been seen to leave.
    signed: U256,
}

/// Kept in memory, so that every start checks anew.
#[derive(Default)]
pub struct Checks(Mutex<HashMap<Lane, LaneCheck>>);

impl Checks {
    fn lanes(&self) -> MutexGuard<'_, HashMap<Lane, LaneCheck>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with<T>(&self, lane: &Lane, work: impl FnOnce(&mut LaneCheck) -> T) -> T {
        work(self.lanes().entry(lane.clone()).or_default())
    }

    fn is_due(&self, lane: &Lane, now: Duration) -> bool {
        self.with(lane, |check| {
            let is_old = check.checked_at.is_none_or(|at| now >= at + CHECK_LASTS);
            is_old || check.saw_a_sign || check.signatures >= SIGNATURES_PER_CHECK
        })
    }

    /// Has the next signature wait for a check.
    pub fn note_sign(&self, lane: &Lane) {
        self.with(lane, |check| check.saw_a_sign = true);
    }

    pub fn note_signed(&self, payment: &Payment) {
        self.with(&payment.lane(), |check| {
            check.signatures += 1;
            for leg in &payment.action.legs {
                if let Some(token) = token_address(&leg.asset.id).filter(|_| !leg.unlimited) {
                    let balance = check.balances.entry(token).or_default();
                    balance.signed = balance.signed.saturating_add(leg.base_units.0);
                }
            }
        });
    }

    /// A balance that fell by more than was signed is a sign.
    pub fn note_balances(&self, lane: &Lane, balances: &[(Option<Address>, U256)]) {
        self.with(lane, |check| {
            for &(token, now) in balances {
                let Some(token) = token else { continue };
                let balance = check.balances.entry(token).or_default();
                let fall = balance.last_seen.saturating_sub(now);
                check.saw_a_sign |= fall > balance.signed;
                *balance = Balance { last_seen: now, signed: balance.signed.saturating_sub(fall) };
            }
        });
    }

    pub fn note_unread(&self, lane: &Lane, why: Option<String>) {
        self.with(lane, |check| check.unread = why);
    }

    /// The lanes whose token logs could not all be read, each with the cause.
    pub fn unread(&self) -> Vec<(Lane, String)> {
        let mut found = Vec::new();
        for (lane, check) in self.lanes().iter() {
            found.extend(check.unread.clone().map(|why| (lane.clone(), why)));
        }
        found.sort();
        found
    }
}

impl Engine {
    fn is_checked_before_signing(&self, payment: &Payment) -> bool {
        let settings = &self.ledger.config().settings;
        !payment.is_remedy() && settings.stops_on_outside_spends(&payment.action.payer.wallet)
    }

    /// What it finds stops the wallet, which the job that records a signature then meets.
    pub(crate) async fn check_chain(&self, payment: &Payment) -> Result<()> {
        let lane = payment.lane();
        let clock = self.ledger.clock();
        if !self.is_checked_before_signing(payment) || !self.checks.is_due(&lane, clock.elapsed()) {
            return Ok(());
        }
        let config = self.ledger.config();
        if self.nodes.saved(names::stored_network(&config.settings, &lane.network)?)?.is_none() {
            return Ok(());
        }

        let asked_at = clock.elapsed();
        let _turn = self.take_turn_to_compare(&lane).await;
        if !self.checks.is_due(&lane, clock.elapsed()) {
            return Ok(());
        }
        // Those that waited for a check do not each wait for the same dead node in turn.
        if self.checks.with(&lane, |check| check.failed_at > Some(asked_at)) {
            let message = "the chain cannot be compared with the ledger, since no node answers";
            return Err(Error::new(Code::RpcUnavailable, message).hint("try again").retryable(true));
        }
        let is_first = self.checks.with(&lane, |check| check.checked_at.is_none());
        let compared = self.compare(&lane, is_first).await;
        self.checks.with(&lane, |check| match &compared {
            Ok(()) => {
                check.checked_at = Some(clock.elapsed());
                check.signatures = 0;
                check.saw_a_sign = false;
            }
            Err(error) if error.code == Code::Frozen => {}
            Err(_) => check.failed_at = Some(clock.elapsed()),
        });
        compared
    }

    /// For a signature that needs no node. It is made also where none answers.
    pub(crate) async fn check_chain_if_reachable(&self, payment: &Payment) -> Result<()> {
        let now = self.ledger.clock().elapsed();
        let failed_at = self.checks.with(&payment.lane(), |check| check.failed_at);
        if failed_at.is_some_and(|at| now < at + FAILURE_LASTS) {
            return Ok(());
        }
        match self.check_chain(payment).await {
            Err(error) if matches!(error.code, Code::RpcUnavailable | Code::ChainMismatch) => Ok(()),
            other => other,
        }
    }

    /// Looks for a sign in what a quote has read.
    pub(crate) async fn check_quote(&self, payment: &Payment, quote: &Quote) -> Result<()> {
        let is_trusted = quote.block.is_some();
        if !self.is_checked_before_signing(payment) || !is_trusted || quote.is_lent {
            return Ok(());
        }
        let lane = payment.lane();
        self.checks.note_balances(&lane, &quote.balances);
        if let Some(counts) = quote.counts {
            self.ledger.run(move |tx| note_counts(tx, &lane, counts)).await?;
        }
        self.check_chain(payment).await
    }

    /// One comparison of a lane runs at a time, since each forgets what the logs no longer need.
    pub(crate) async fn take_turn_to_compare(&self, lane: &Lane) -> tokio::sync::OwnedMutexGuard<()> {
        self.turns.take(names::fixed_id(&format!("compare {} {}", lane.wallet, lane.network))).await
    }

    async fn compare(&self, lane: &Lane, is_first: bool) -> Result<()> {
        let chain = self.view_chain(lane).await?;
        let state = self.find_start(&chain).await?;
        let counts = Counts { mined: chain.mined, pending: chain.pending, trusted: true };
        let key = lane.clone();
        let noting = self.ledger.run(move |tx| {
            let mut state = tx.lane(&key)?;
            // No node can tell an imported key's past from its present, so the ledger answers from here on.
            if state.first_count.is_none() {
                state.first_count = Some(counts.mined);
                state.mined_count = Some(counts.mined);
                tx.save_lane(&key, &state)?;
            }
            note_counts(tx, &key, counts)
        });
        noting.await?;
        if is_first {
            self.check_open_nonces(&chain).await?;
        }
        if self.is_stopped(lane) {
            return Ok(());
        }

        if is_first && self.count_doubtful_in_pool(&chain).await? > 0 {
            let message = "a transaction that this ledger may not have signed waits in the node's pool";
            return Err(Error::new(Code::Frozen, message).hint(WAIT_FOR_THE_POOL).retryable(true));
        }

        let reading = self.read_logs(&chain, state.unread_block.unwrap_or(0), MOST_LOG_REQUESTS);
        let mut logged = reading.await.map_err(logs_failed)?;
        let pulls = self.unknown_pulls(&mut logged, &[]).await?;
        self.checks.note_unread(lane, logged.unread.clone());
        let lane = lane.clone();
        let concluding = self.ledger.run(move |tx| {
            if let Some(pull) = pulls.last() {
                let config = tx.config();
                let leg = plan::leg_of_flow(&config.settings, &chain.network, &pull.flow);
                let verb = if pull.flow.kind == FlowKind::Transfer { "went" } else { "was allowed" };
                let what = format!(
                    "{} {} {verb} to {} in {}, by an authorization that this ledger did not sign",
                    leg.counted(),
                    leg.symbol,
                    checksummed(&leg.recipient),
                    pull.hash
                );
                return super::react(tx, &lane, "outside_transfer", &pull.id.to_string(), &what);
            }
            if logged.unread.is_none() {
                note_logs_read(tx, &lane, chain.head.number)?;
            }
            Ok(())
        });
        concluding.await
    }

    pub(crate) fn is_stopped(&self, lane: &Lane) -> bool {
        let config = self.ledger.config();
        config.settings.wallet(&lane.wallet).is_some_and(|wallet| wallet.stops.contains_key(&lane.network))
    }

    /// A used nonce that the ledger has an open signature for may have been used by another transaction.
    async fn check_open_nonces(&self, chain: &ChainView) -> Result<()> {
        let lane = chain.lane.clone();
        let mined = chain.mined;
        let listing = self.ledger.run(move |tx| {
            let first = mined.saturating_sub(MOST_OPEN_NONCES as u64).max(tx.lane(&lane)?.dismissed_count);
            let mut open = Vec::new();
            for nonce in first..mined {
                let payments = tx.transactions_on(&lane, nonce..nonce + 1)?;
                let is_explained = payments.iter().any(|it| it.mined.is_some() || it.adopted);
                if !is_explained && payments.iter().any(|it| Stage::LIVE.contains(&it.stage())) {
                    open.push((nonce, payments));
                }
            }
            Ok(open)
        });
        for (nonce, payments) in listing.await? {
            if chain.has_a_receipt(&payments).await? {
                continue;
            }
            let mut scan = Scan::around(chain.head.number);
            let found = find_by_nonce(&chain.node, chain.wallet, nonce, chain.head.number, &mut scan).await?;
            let Some(sighting) = found else { continue };
            let lane = chain.lane.clone();
            let reporting = self.ledger.run(move |tx| {
                // Read anew, since a version may have been signed and mined meanwhile.
                let payments = tx.transactions_on(&lane, nonce..nonce + 1)?;
                let hash = sighting.hash.to_string();
                if sighting.by_authorization || payments.iter().any(|it| it.version_with(&hash).is_some()) {
                    return Ok(());
                }
                report_outside_nonce(tx, &lane, nonce)
            });
            reporting.await?;
        }
        Ok(())
    }
}

impl ChainView {
    pub async fn has_a_receipt(&self, payments: &[Payment]) -> Result<bool> {
        for payment in payments {
            for (.., signed) in payment.versions().rev() {
                if self.node.receipt(parse_hash(&signed.hash)?).await?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
