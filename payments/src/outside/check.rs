//! Holds the chain against the ledger before a signature: the first after a start, and later ones
//! when there is a suspicion or some time has passed.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use agentpay_ledger::{Lane, Ledger, Payment, Stage, Tx};
use agentpay_protocol::plan::FlowKind;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::{Balance, Chain, GuardSource, NonceCounts, Outflow, Pull, Quote, Rails, ReadAhead};
use tokio::sync::{Notify, OwnedMutexGuard};

use super::nonces::{note_counts, report_outside_nonce};
use super::suspicion::{Skipped, Suspicion};
use super::view::ChainView;
use super::{pulls, stop};
use crate::context::NetworkContext;
use crate::keyed_mutex::KeyedMutex;
use crate::names;
use crate::networks::Networks;

/// Signing offline does not wait for a node that failed this recently.
const FAILURE_LASTS: Duration = Duration::from_secs(60);
const MOST_LOG_REQUESTS: usize = 64;
/// A check that nothing has prompted keeps its payment waiting for no more than these.
const ROUTINE_LOG_REQUESTS: usize = 16;
/// The follower looks into the others.
const MOST_OPEN_NONCES: u64 = 32;

pub struct ChainCheck {
    ledger: Ledger,
    networks: Networks,
    lanes: Mutex<HashMap<Lane, Suspicion>>,
    turns: KeyedMutex<Lane>,
    /// Told when there is reading to do in the background, so that [`Self::catch_up`] is called.
    pub left_unread: Notify,
}

fn logs_failed(mut error: Error) -> Error {
    error.message = format!("the wallet's past could not be compared with the ledger: {}", error.message);
    error.hint(
        "try again; if it lasts, an admin can save another endpoint, or turn the check off with \
         `agentpay admin wallet set NAME --outside-spends alert`",
    )
}

fn doubtful_pool() -> Error {
    let message = "a transaction that this ledger may not have signed waits in the node's pool";
    let hint =
        "try again once it is mined; an admin can end the wait with `agentpay admin reconcile --dismiss`";
    Error::new(Code::Frozen, message).hint(hint).retryable(true)
}

impl ChainCheck {
    pub(crate) fn new(ledger: Ledger, networks: Networks) -> Self {
        Self {
            ledger,
            networks,
            lanes: Mutex::default(),
            turns: KeyedMutex::default(),
            left_unread: Notify::new(),
        }
    }

    fn with_lane<T>(&self, lane: &Lane, work: impl FnOnce(&mut Suspicion) -> T) -> T {
        let mut lanes = self.lanes.lock().unwrap_or_else(PoisonError::into_inner);
        work(lanes.entry(lane.clone()).or_default())
    }

    fn is_due(&self, lane: &Lane) -> bool {
        let now = self.ledger.clock().elapsed();
        self.with_lane(lane, |suspicion| suspicion.is_due(now))
    }

    /// Has the next signature wait for a check.
    pub(crate) fn note_suspicion(&self, lane: &Lane) {
        self.with_lane(lane, |suspicion| suspicion.is_raised = true);
    }

    pub(crate) fn note_signed(&self, payment: &Payment) {
        let config = self.ledger.config();
        if let Ok(context) =
            NetworkContext::of(self.networks.rails, &config.settings, &payment.action.network)
        {
            self.with_lane(&payment.lane(), |suspicion| suspicion.note_signed(&context, payment));
        }
    }

    /// A balance that fell by more than was signed has the next signature wait for a check.
    pub fn note_balances(&self, lane: &Lane, balances: &[Balance]) {
        self.with_lane(lane, |suspicion| suspicion.note_balances(balances));
    }

    pub(crate) fn note_unread(&self, lane: &Lane, why: Option<String>) {
        let is_unread = why.is_some();
        self.with_lane(lane, |suspicion| suspicion.unread = why);
        if is_unread {
            self.left_unread.notify_one();
        }
    }

    /// Reads on where a comparison left off, and compares again once all is read.
    pub async fn catch_up(&self, lane: &Lane) -> Result<ReadAhead> {
        let view = self.view(lane).await?;
        let start = view.find_start().await?.unread_block.unwrap_or(0);
        let progress = pulls::read_ahead(&view, self.skipped_from(lane, start).blocks.end).await?;
        // Of any other wallet, the nonces and `admin reconcile` are the judges.
        let settings = &self.ledger.config().settings;
        let is_compared = settings.stops_on_outside_spends(&lane.wallet) || !view.counts_every_transaction();
        if progress == ReadAhead::Done && is_compared && !settings.is_behind() {
            let _turn = self.take_turn(lane).await;
            self.compare(lane, false, MOST_LOG_REQUESTS).await?;
        }
        self.with_lane(lane, |suspicion| suspicion.is_queued &= progress == ReadAhead::MoreToRead);
        Ok(progress)
    }

    pub fn lanes_to_catch_up(&self) -> Vec<Lane> {
        let mut found = Vec::new();
        for (lane, suspicion) in self.lanes.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            if suspicion.is_queued || suspicion.unread.is_some() {
                found.push(lane.clone());
            }
        }
        found
    }

    /// What was skipped is forgotten once `admin reconcile` has moved the lane's first unread block.
    fn skipped_from(&self, lane: &Lane, start: u64) -> Skipped {
        let skipped = self.with_lane(lane, |suspicion| suspicion.skipped.clone());
        let skipped = skipped.filter(|skipped| skipped.blocks.start == start);
        skipped.unwrap_or(Skipped { blocks: start..start, unread: None })
    }

    /// Whether a newer ledger's transaction may be valid still, and in no block. That ledger is taken to have
    /// stopped by the time that this is first asked.
    pub(crate) async fn is_too_early(&self, view: &ChainView) -> Result<bool> {
        if !view.sends_without_nonces() {
            return Ok(false);
        }
        let Some(lifetime) = view.history()?.lifetime(&view.wallet, &view.tokens()?).await? else {
            return Ok(false);
        };
        let end = self.with_lane(&view.lane, |suspicion| *suspicion.awaited_end.get_or_insert(lifetime.end));
        Ok(lifetime.now < end)
    }

    /// The lanes whose token logs could not all be read, each with the cause.
    pub fn unread(&self) -> Vec<(Lane, String)> {
        let mut found = Vec::new();
        for (lane, suspicion) in self.lanes.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            if let Some(why) = &suspicion.unread {
                found.push((lane.clone(), why.clone()));
            }
        }
        found.sort();
        found
    }

    /// One comparison of a lane runs at a time, since each forgets what the logs no longer need.
    pub async fn take_turn(&self, lane: &Lane) -> OwnedMutexGuard<()> {
        self.turns.lock(lane.clone()).await
    }

    pub(crate) async fn view(&self, lane: &Lane) -> Result<ChainView> {
        ChainView::read(&self.ledger, &self.networks, lane).await
    }

    fn applies_to(&self, payment: &Payment) -> bool {
        !payment.is_remedy()
            && self.ledger.config().settings.stops_on_outside_spends(&payment.action.payer.wallet)
    }

    fn chain_with_history(&self, lane: &Lane) -> Result<Option<Arc<dyn Chain>>> {
        let config = self.ledger.config();
        let chain = self.networks.connector.saved(names::stored_network(&config.settings, &lane.network)?)?;
        Ok(chain.filter(|chain| chain.history().is_some()))
    }

    /// For a wallet that only raises alerts. Where it has nonces, they show an outside spend for free.
    fn check_in_background(&self, lane: &Lane) -> Result<()> {
        let now = self.ledger.clock().elapsed();
        if self.with_lane(lane, |suspicion| suspicion.take_due(now))
            && self.chain_with_history(lane)?.is_some_and(|chain| !chain.counts_every_transaction())
        {
            self.with_lane(lane, |suspicion| suspicion.is_queued = true);
            self.left_unread.notify_one();
        }
        Ok(())
    }

    /// What it finds stops the wallet, which the job that records a signature then meets.
    pub(crate) async fn check(&self, payment: &Payment) -> Result<()> {
        let lane = payment.lane();
        if payment.is_remedy() {
            return Ok(());
        }
        if !self.applies_to(payment) {
            return self.check_in_background(&lane);
        }
        if !self.is_due(&lane) || self.chain_with_history(&lane)?.is_none() {
            return Ok(());
        }
        let asked_at = self.ledger.clock().elapsed();
        let _turn = self.take_turn(&lane).await;
        if !self.is_due(&lane) {
            return Ok(());
        }
        // Those that waited for a check do not each wait for the same dead node in turn.
        if self.with_lane(&lane, |suspicion| suspicion.failed_at > Some(asked_at)) {
            let message = "the chain cannot be compared with the ledger, since no node answers";
            return Err(Error::new(Code::RpcUnavailable, message).hint("try again").retryable(true));
        }
        let is_first = self.with_lane(&lane, |suspicion| suspicion.checked_at.is_none());
        let is_prompted = is_first || self.with_lane(&lane, |suspicion| suspicion.is_raised);
        let log_requests = if is_prompted { MOST_LOG_REQUESTS } else { ROUTINE_LOG_REQUESTS };
        let compared = self.compare(&lane, is_first, log_requests).await;
        let now = self.ledger.clock().elapsed();
        match &compared {
            Ok(()) => self.with_lane(&lane, |suspicion| suspicion.note_checked(now)),
            Err(error) if error.code == Code::Frozen => {}
            Err(_) => self.with_lane(&lane, |suspicion| suspicion.failed_at = Some(now)),
        }
        compared
    }

    /// For a signature that needs no node. It is made also where none answers.
    pub(crate) async fn check_if_reachable(&self, payment: &Payment) -> Result<()> {
        let now = self.ledger.clock().elapsed();
        let failed_at = self.with_lane(&payment.lane(), |suspicion| suspicion.failed_at);
        if failed_at.is_some_and(|at| now < at + FAILURE_LASTS) {
            return Ok(());
        }
        match self.check(payment).await {
            Err(error) if matches!(error.code, Code::RpcUnavailable | Code::ChainMismatch) => Ok(()),
            other => other,
        }
    }

    /// Looks for signs of an outside spend in what a quote has read from a trusted node.
    pub(crate) async fn check_readings(&self, payment: &Payment, quote: &Quote) -> Result<()> {
        if payment.is_remedy() {
            return Ok(());
        }
        let lane = payment.lane();
        let mut balances = quote.balances.clone();
        if let GuardSource::NextNonce(counts) = quote.guard {
            if !self.applies_to(payment) {
                return Ok(());
            }
            // The native token leaves only with a nonce, which says more than its balance.
            balances.retain(|balance| balance.token.is_some());
            if let Some(counts) = counts {
                let rails = self.networks.rails;
                self.ledger.run_in_lane(&lane, move |tx, lane| note_counts(tx, rails, lane, counts)).await?;
            }
        }
        self.note_balances(&lane, &balances);
        self.check(payment).await
    }

    async fn compare(&self, lane: &Lane, is_first: bool, log_requests: usize) -> Result<()> {
        let view = self.view(lane).await?;
        let ChainView { rails, counts, .. } = view;
        if view.sends_without_nonces() {
            let now = self.ledger.clock().elapsed();
            self.with_lane(lane, |suspicion| suspicion.begin_early_period(now));
        }
        let state = view.find_start().await?;
        view.job(move |tx, lane| compare_counts(tx, rails, lane, counts)).await?;
        if is_first {
            check_open_nonces(&view).await?;
        }
        if stop::is_stopped(&self.ledger.config().settings, lane) {
            return Ok(());
        }
        if is_first && view.count_doubtful_in_pool().await? > 0 {
            return Err(doubtful_pool());
        }
        self.compare_outflows(&view, state.unread_block.unwrap_or(0), log_requests).await
    }

    async fn compare_outflows(&self, view: &ChainView, start: u64, log_requests: usize) -> Result<()> {
        let ChainView { rails, head, ref lane, .. } = *view;
        let skipped = self.skipped_from(lane, start);
        let mut logged =
            pulls::read_logs(view, skipped.blocks.end, log_requests).await.map_err(logs_failed)?;
        let found = pulls::unknown_outflows(view, &mut logged, &[]).await?.pop();
        let unread = logged.unread.or(skipped.unread);
        let agrees = found.is_none() && unread.is_none() && skipped.blocks.is_empty();
        self.with_lane(lane, |suspicion| suspicion.unread = unread);
        if !logged.is_exhausted {
            self.left_unread.notify_one();
        }
        if let Some(outflow) = found {
            let subject = pulls::id_of(view, &outflow).to_string();
            view.job(move |tx, lane| report_outflow(tx, rails, lane, &outflow, &subject)).await?;
        }
        let settings = &self.ledger.config().settings;
        if agrees {
            view.job(move |tx, lane| pulls::note_logs_read(tx, lane, head.number)).await?;
        } else if logged.is_exhausted && !view.counts_every_transaction() && !stop::is_stopped(settings, lane)
        {
            let blocks = start..pulls::next_to_read(settings, lane, head.number)?.max(skipped.blocks.end);
            self.with_lane(lane, |suspicion| suspicion.skip(blocks));
        }
        Ok(())
    }
}

fn compare_counts(tx: &mut Tx, rails: Rails, lane: &Lane, counts: NonceCounts) -> Result<()> {
    let mut state = tx.lane(lane)?;
    // No node can tell an imported key's past from its present, so the ledger answers from here on.
    if state.first_count.is_none() {
        state.first_count = Some(counts.mined);
        state.mined_count = Some(counts.mined);
        tx.save_lane(lane, &state)?;
    }
    note_counts(tx, rails, lane, counts)
}

fn report_outflow(tx: &mut Tx, rails: Rails, lane: &Lane, outflow: &Outflow, subject: &str) -> Result<()> {
    let what = match outflow {
        Outflow::Pull(pull) => pull_in_words(tx, rails, lane, pull)?,
        Outflow::Transaction { hash } => {
            format!("the transaction {hash}, which this ledger did not sign, has used the wallet")
        }
    };
    stop::report(tx, rails, lane, "outside_transfer", subject, &what)
}

fn pull_in_words(tx: &Tx, rails: Rails, lane: &Lane, pull: &Pull) -> Result<String> {
    let config = tx.config();
    let context = NetworkContext::of(rails, &config.settings, &lane.network)?;
    let leg = context.leg_of_flow(&pull.flow);
    let verb = if pull.flow.kind == FlowKind::Transfer { "went" } else { "was allowed" };
    Ok(format!(
        "{} {} {verb} to {} in {}, by an authorization that this ledger did not sign",
        leg.counted(),
        leg.symbol,
        context.show(&pull.flow.to),
        pull.hash
    ))
}

/// A used nonce that the ledger has an open signature for may have been used by another transaction.
async fn check_open_nonces(view: &ChainView) -> Result<()> {
    let ChainView { rails, counts, head, .. } = *view;
    for (nonce, payments) in view.job(move |tx, lane| used_and_open(tx, lane, counts.mined)).await? {
        if view.has_a_receipt(&payments).await? {
            continue;
        }
        if let Some(sighting) =
            view.nonce_history()?.find_by_nonce(&view.wallet, nonce, head.number, 1).await?
            && !sighting.by_delegation
        {
            view.job(move |tx, lane| report_unless_ours(tx, rails, lane, nonce, &sighting.hash)).await?;
        }
    }
    Ok(())
}

fn used_and_open(tx: &Tx, lane: &Lane, mined_count: u64) -> Result<Vec<(u64, Vec<Payment>)>> {
    let first = mined_count.saturating_sub(MOST_OPEN_NONCES).max(tx.lane(lane)?.dismissed_count);
    let mut open = Vec::new();
    for nonce in first..mined_count {
        let payments = tx.transactions_on(lane, nonce..nonce + 1)?;
        let is_explained = payments.iter().any(|payment| payment.mined.is_some() || payment.adopted);
        if !is_explained && payments.iter().any(|payment| Stage::LIVE.contains(&payment.stage())) {
            open.push((nonce, payments));
        }
    }
    Ok(open)
}

/// The nonce is read anew, since a version may have been signed and mined meanwhile.
fn report_unless_ours(tx: &mut Tx, rails: Rails, lane: &Lane, nonce: u64, hash: &str) -> Result<()> {
    let payments = tx.transactions_on(lane, nonce..nonce + 1)?;
    if payments.iter().any(|payment| payment.version_with(hash).is_some()) {
        return Ok(());
    }
    report_outside_nonce(tx, rails, lane, nonce)
}
