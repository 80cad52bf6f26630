//! Compares one wallet on one network with the chain.

use std::ops::Range;

use agentpay_ledger::{Lane, LaneState, Payment, Settings, Stage, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::reconcile::DifferenceKind as Kind;
use agentpay_rail::{NonceCounts, Outflow};
use futures_util::future::try_join_all;

use super::tally::Tally;
use crate::outside::nonces::count_unknown;
use crate::outside::pulls::{self, Logged};
use crate::outside::view::ChainView;
use crate::outside::{ChainCheck, adopt, stop};
use crate::settle::delegation::is_bare_and_not_dead;

/// Nonces or payments that are looked at in one step.
const STRIDE: u64 = 16;
/// Of one wallet on one network, so that an answer comes in time. The next run goes on from there.
const MOST_MISSING: usize = 1_000;
/// For a transaction that moved no token, on a node without old state. Each reads 32 blocks.
const BLOCK_SCANS: usize = 8;
const MOST_FAILED_SEARCHES: usize = 4;
const TOO_EARLY: &str = "a transaction that a newer ledger signed can still land for about a minute, so \
                         the comparison is not final yet";

pub struct Survey {
    pub lane: Lane,
    pub tally: Tally,
    /// Spends that the ledger lacks, as the payments that they would be.
    pub missing: Vec<Payment>,
    /// The head's number and the count of nonces, pending ones included, if a node answered.
    pub reached: Option<(u64, u64)>,
}

/// Whether the difference means that the chain has, or may have, a spend that the ledger lacks.
pub fn is_about_outside_spends(kind: Kind) -> bool {
    matches!(kind, Kind::OutsideNonce | Kind::OutsidePending | Kind::OutsideTransfer) || is_inconclusive(kind)
}

/// Whether the difference means only that the comparison is not complete.
pub fn is_inconclusive(kind: Kind) -> bool {
    matches!(kind, Kind::Unchecked | Kind::TooEarly)
}

/// Whether a newer ledger than this one may have signed for the lane.
fn may_be_old(settings: &Settings, lane: &Lane) -> bool {
    settings.is_behind() || settings.frozen_for_differences || stop::is_stopped(settings, lane)
}

impl Survey {
    pub fn is_complete(&self) -> bool {
        !self.tally.differences.iter().any(|difference| is_inconclusive(difference.kind))
    }

    /// Whether all was checked, and the ledger lacks no spend.
    pub fn is_clear(&self) -> bool {
        !self.tally.differences.iter().any(|difference| is_about_outside_spends(difference.kind))
    }
}

/// A used nonce for which the ledger has no mined transaction.
struct Unexplained {
    nonce: u64,
    /// What the ledger has signed for it.
    payments: Vec<Payment>,
}

pub async fn survey(check: &ChainCheck, lane: &Lane) -> Survey {
    let mut survey =
        Survey { lane: lane.clone(), tally: Tally::default(), missing: Vec::new(), reached: None };
    if let Err(error) = fill_in(check, &mut survey).await {
        survey.tally.differ(Kind::Unchecked, None, format!("the comparison could not be finished: {error}"));
    }
    survey
}

async fn fill_in(check: &ChainCheck, survey: &mut Survey) -> Result<()> {
    let mut view = check.view(&survey.lane).await?;
    if view.sends_without_nonces() && may_be_old(&view.ledger.config().settings, &view.lane) {
        if check.is_too_early(&view).await? {
            survey.tally.differ(Kind::TooEarly, None, TOO_EARLY.into());
        }
        // The head must be no older than that answer.
        view = check.view(&survey.lane).await?;
    }
    let NonceCounts { mined, pending } = view.counts;
    survey.reached = Some((view.head.number, pending));
    let state = view.find_start().await?;
    if mined < state.final_count {
        let message =
            format!("the ledger has {} final transactions, and the node {mined}", state.final_count);
        survey.tally.differ(Kind::ChainBehind, None, message);
    }
    if state.first_count.is_none() {
        let message = "the node has no old state, so it cannot say which of the key's transactions came \
                       after its import";
        survey.tally.differ(Kind::Unchecked, None, message.into());
    }
    let unexplained = compare_transactions(&view, &state, &mut survey.tally).await?;
    if !view.counts_every_transaction() {
        compare_without_nonces(&view, &mut survey.tally).await?;
    }
    let mut logged = pulls::read_logs(&view, state.unread_block.unwrap_or(0), usize::MAX).await?;
    check.note_unread(&view.lane, logged.unread.clone());
    find_transactions(&view, unexplained, &logged, survey).await?;
    count_pending(&view, &mut survey.tally).await?;
    let outflows = pulls::unknown_outflows(&view, &mut logged, &survey.missing).await?;
    for outflow in outflows.iter().take(MOST_MISSING) {
        let payment = adopt::outflow_as_payment(&view, outflow).await?;
        let means = match outflow {
            Outflow::Pull(_) => "an authorization",
            Outflow::Transaction { .. } => "a transaction",
        };
        let message =
            format!("{means} that this ledger did not sign was used to {}", payment.summary.description);
        survey.tally.differ(Kind::OutsideTransfer, None, message);
        survey.missing.push(payment);
    }
    if let Some(why) = logged.unread {
        let what = if view.has_nonces() { "the tokens' logs" } else { "the wallet's transactions" };
        survey.tally.differ(Kind::Unchecked, None, format!("{what} could not be read: {why}"));
    }
    stop_if_too_early(check, &view, survey).await
}

/// Adopting what is found would otherwise let an old copy sign at once, while more may be about to land.
async fn stop_if_too_early(check: &ChainCheck, view: &ChainView, survey: &mut Survey) -> Result<()> {
    let settings = &view.ledger.config().settings;
    let Some(spend) = survey.missing.last() else { return Ok(()) };
    if may_be_old(settings, &view.lane)
        || !settings.stops_on_outside_spends(&view.lane.wallet)
        || !check.is_too_early(view).await?
    {
        return Ok(());
    }
    let rails = view.rails;
    let subject = spend.id.to_string();
    let what =
        format!("a transaction that this ledger did not sign was used to {}", spend.summary.description);
    view.job(move |tx, lane| stop::report(tx, rails, lane, "outside_transfer", &subject, &what)).await?;
    survey.tally.differ(Kind::TooEarly, None, TOO_EARLY.into());
    Ok(())
}

/// A transaction that becomes final meanwhile may be passed over, but is not counted twice.
async fn compare_without_nonces(view: &ChainView, tally: &mut Tally) -> Result<()> {
    let oldest_block = view.history()?.oldest_block().await?;
    for stage in [Stage::Closed, Stage::Allowing, Stage::Mined] {
        let mut position = 0;
        loop {
            let page =
                view.job(move |tx, lane| tx.page_without_nonce(lane, stage, position, STRIDE as u32)).await?;
            let Some((last, _)) = page.last() else { break };
            position = *last;
            let mut payments = Vec::new();
            for (_, unread) in page {
                let payment = unread.read()?;
                match payment.mined.as_ref().filter(|_| !payment.adopted) {
                    Some(mined) if mined.receipt.block_number < oldest_block => tally.forgotten += 1,
                    Some(_) => payments.push(payment),
                    None => {}
                }
            }
            for one in try_join_all(payments.iter().map(|payment| Tally::of_payment(view, payment))).await? {
                tally.absorb(one);
            }
        }
    }
    Ok(())
}

/// By its mined transaction, or by the delegation that it is or encloses.
fn explains(payment: &Payment, nonce: u64) -> bool {
    let Some(own) = payment.nonce() else { return false };
    let is_mined = payment.mined.is_some();
    let encloses_it = payment.nonce_span() > 1 && own + 1 == nonce;
    let was_carried = payment.nonce_span() == 1 && payment.delegation.is_some();
    (own == nonce && (is_mined || was_carried)) || (encloses_it && (is_mined || payment.delegation.is_some()))
}

async fn compare_transactions(
    view: &ChainView,
    state: &LaneState,
    tally: &mut Tally,
) -> Result<Vec<Unexplained>> {
    let mined_count = view.counts.mined;
    let mut unexplained = Vec::new();
    let first = state.first_count.unwrap_or(mined_count);
    for start in (first..mined_count.max(state.final_count)).step_by(STRIDE as usize) {
        // A delegation on the nonce before has the first of these too.
        let nonces = start.saturating_sub(1)..start + STRIDE;
        let payments = view.job(move |tx, lane| tx.transactions_on(lane, nonces)).await?;
        let mut checks = Vec::new();
        for payment in &payments {
            if payment.mined.is_some() && !payment.adopted && payment.nonce() >= Some(start) {
                checks.push(Tally::of_payment(view, payment));
            }
        }
        for one in try_join_all(checks).await? {
            tally.absorb(one);
        }
        for nonce in start.max(state.dismissed_count)..mined_count.min(start + STRIDE) {
            if !payments.iter().any(|payment| explains(payment, nonce)) {
                let signed = payments.iter().filter(|payment| payment.nonce() == Some(nonce));
                unexplained.push(Unexplained { nonce, payments: signed.cloned().collect() });
            }
        }
    }
    Ok(unexplained)
}

async fn find_transactions(
    view: &ChainView,
    unexplained: Vec<Unexplained>,
    logged: &Logged,
    survey: &mut Survey,
) -> Result<()> {
    let mut outside: Vec<Range<u64>> = Vec::new();
    let mut failed_searches = 0;
    let mut unfound = 0;
    for Unexplained { nonce, payments } in unexplained {
        let has_room = survey.missing.len() < MOST_MISSING;
        let has_a_receipt = view.has_a_receipt(&payments).await?;
        let mut hash = logged.sent.get(&nonce).cloned();
        if hash.is_none() && !has_a_receipt && has_room && failed_searches < MOST_FAILED_SEARCHES {
            match view
                .nonce_history()?
                .find_by_nonce(&view.wallet, nonce, view.head.number, BLOCK_SCANS)
                .await?
            {
                Some(sighting) => hash = Some(sighting.hash),
                None => failed_searches += 1,
            }
        }
        let found = hash.clone().unwrap_or_default();
        if has_a_receipt || view.job(move |tx, lane| has_signed(tx, lane, nonce, &found)).await? {
            let open = payments.iter().find(|payment| !payment.is_final);
            let message = format!("nonce {nonce} is used on chain, and the ledger does not yet know by what");
            survey.tally.differ(Kind::Unsettled, open, message);
            continue;
        }
        match hash {
            Some(hash) if has_room => {
                survey.missing.push(adopt::transaction_as_payment(view, nonce, &hash).await?)
            }
            _ => unfound += 1,
        }
        match outside.last_mut() {
            Some(nonces) if nonces.end == nonce => nonces.end += 1,
            _ => outside.push(nonce..nonce + 1),
        }
    }
    for nonces in outside {
        let which = match nonces.end - nonces.start {
            1 => format!("nonce {} was", nonces.start),
            _ => format!("nonces {} to {} were", nonces.start, nonces.end - 1),
        };
        let message = format!("{which} used by transactions that this ledger did not sign");
        survey.tally.differ(Kind::OutsideNonce, None, message);
    }
    if unfound > 0 {
        let message = format!(
            "{unfound} of those transactions are not listed: one run lists {MOST_MISSING}, and finding \
             one that moved no token takes a node with old state"
        );
        survey.tally.differ(Kind::OutsideNonce, None, message);
    }
    Ok(())
}

/// Whether the transaction is the ledger's own after all, or carries its delegation.
fn has_signed(tx: &Tx, lane: &Lane, nonce: u64, hash: &str) -> Result<bool> {
    let payments = tx.transactions_on(lane, nonce..nonce + 1)?;
    let is_enclosed = tx.lane(lane)?.enclosed.iter().any(|(enclosed, _)| *enclosed == nonce);
    let is_bare = payments.iter().any(is_bare_and_not_dead);
    Ok(is_enclosed || is_bare || payments.iter().any(|payment| payment.version_with(hash).is_some()))
}

fn count_unknown_in_pool(tx: &Tx, lane: &Lane, counts: NonceCounts) -> Result<u64> {
    let state = tx.lane(lane)?;
    let first = counts.mined.max(state.mined_count.unwrap_or(0));
    count_unknown(tx, lane, &state, first..counts.pending)
}

async fn count_pending(view: &ChainView, tally: &mut Tally) -> Result<()> {
    let counts = view.counts;
    let mut unknown = view.job(move |tx, lane| count_unknown_in_pool(tx, lane, counts)).await?;
    if may_be_old(&view.ledger.config().settings, &view.lane) {
        unknown += view.count_doubtful_in_pool().await?;
    }
    if unknown > 0 {
        let message = format!(
            "{unknown} transaction(s) that this ledger did not sign wait in the node's pool, and can be \
             adopted once they are mined"
        );
        tally.differ(Kind::OutsidePending, None, message);
    }
    Ok(())
}
