//! Compares one wallet on one network with the chain.

use std::ops::Range;

use agentpay_chain::B256;
use agentpay_chain::search::{Scan, find_by_nonce};
use agentpay_ledger::{Lane, LaneState, Payment};
use agentpay_protocol::Result;
use agentpay_protocol::reconcile::DifferenceKind as Kind;
use futures_util::future::try_join_all;

use super::tally::Tally;
use crate::Engine;
use crate::outside::nonces::count_unknown;
use crate::outside::pulls::{ChainView, Logged};

/// Nonces looked at in one step.
const STRIDE: u64 = 16;
/// Of one wallet on one network, so that an answer comes in time. The next run goes on from there.
const MOST_MISSING: usize = 1_000;
/// For a transaction that moved no token, on a node without old state. Each reads 32 blocks.
const BLOCK_SCANS: usize = 8;
const MOST_FAILED_SEARCHES: usize = 4;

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
    matches!(kind, Kind::OutsideNonce | Kind::OutsidePending | Kind::OutsideTransfer | Kind::Unchecked)
}

impl Survey {
    pub fn has(&self, kind: Kind) -> bool {
        self.tally.differences.iter().any(|difference| difference.kind == kind)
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

impl Engine {
    pub(super) async fn survey(&self, lane: &Lane) -> Survey {
        let mut survey =
            Survey { lane: lane.clone(), tally: Tally::default(), missing: Vec::new(), reached: None };
        if let Err(error) = self.try_survey(&mut survey).await {
            survey.tally.differ(
                Kind::Unchecked,
                None,
                format!("the comparison could not be finished: {error}"),
            );
        }
        survey
    }

    async fn try_survey(&self, survey: &mut Survey) -> Result<()> {
        let chain = self.view_chain(&survey.lane).await?;
        survey.reached = Some((chain.head.number, chain.pending));
        let state = self.find_start(&chain).await?;
        if chain.mined < state.final_count {
            let message = format!(
                "the ledger has {} final transactions, and the node {}",
                state.final_count, chain.mined
            );
            survey.tally.differ(Kind::ChainBehind, None, message);
        }
        if state.first_count.is_none() {
            let message = "the node has no old state, so it cannot say which of the key's transactions came \
                           after its import";
            survey.tally.differ(Kind::Unchecked, None, message.into());
        }

        let unexplained = self.compare_transactions(&chain, &state, &mut survey.tally).await?;
        let mut logged = self.read_logs(&chain, state.unread_block.unwrap_or(0), usize::MAX).await?;
        self.checks.note_unread(&chain.lane, logged.unread.clone());
        self.find_transactions(&chain, unexplained, &logged, survey).await?;
        self.count_pending(&chain, &mut survey.tally).await?;

        let config = self.ledger.config();
        for pull in self.unknown_pulls(&mut logged, &survey.missing).await?.into_iter().take(MOST_MISSING) {
            let payment = chain.pull_as_payment(&config.settings, pull).await?;
            let does = &payment.summary.description;
            let message = format!("an authorization that this ledger did not sign was used to {does}");
            survey.tally.differ(Kind::OutsideTransfer, None, message);
            survey.missing.push(payment);
        }
        if let Some(why) = logged.unread {
            survey.tally.differ(Kind::Unchecked, None, format!("the tokens' logs could not be read: {why}"));
        }
        Ok(())
    }

    async fn compare_transactions(
        &self,
        chain: &ChainView,
        state: &LaneState,
        tally: &mut Tally,
    ) -> Result<Vec<Unexplained>> {
        let mut unexplained = Vec::new();
        let first = state.first_count.unwrap_or(chain.mined);
        for start in (first..chain.mined.max(state.final_count)).step_by(STRIDE as usize) {
            let lane = chain.lane.clone();
            // A delegation on the nonce before has the first of these too.
            let nonces = start.saturating_sub(1)..start + STRIDE;
            let payments = self.ledger.run(move |tx| tx.transactions_on(&lane, nonces)).await?;
            let own =
                payments.iter().filter(|it| it.mined.is_some() && !it.adopted && it.nonce >= Some(start));
            for one in
                try_join_all(own.map(|payment| Tally::check(&chain.node, chain.wallet, payment))).await?
            {
                tally.absorb(one);
            }

            for nonce in start.max(state.dismissed_count)..chain.mined.min(start + STRIDE) {
                let is_mined = |it: &Payment| it.nonce == Some(nonce) && it.mined.is_some();
                let is_delegated = |it: &Payment| {
                    let is_settled = it.mined.is_some() || it.delegation.is_some();
                    it.nonce_span() > 1 && it.nonce.map(|own| own + 1) == Some(nonce) && is_settled
                };
                if !payments.iter().any(|payment| is_mined(payment) || is_delegated(payment)) {
                    let signed = payments.iter().filter(|payment| payment.nonce == Some(nonce));
                    unexplained.push(Unexplained { nonce, payments: signed.cloned().collect() });
                }
            }
        }
        Ok(unexplained)
    }

    async fn find_transactions(
        &self,
        chain: &ChainView,
        unexplained: Vec<Unexplained>,
        logged: &Logged,
        survey: &mut Survey,
    ) -> Result<()> {
        let config = self.ledger.config();
        let mut outside: Vec<Range<u64>> = Vec::new();
        let mut failed_searches = 0;
        let mut unfound = 0;
        for Unexplained { nonce, payments } in unexplained {
            let has_room = survey.missing.len() < MOST_MISSING;
            let is_ours = chain.has_a_receipt(&payments).await?;
            let mut hash = logged.sent.get(&nonce).copied();
            if hash.is_none() && !is_ours && has_room && failed_searches < MOST_FAILED_SEARCHES {
                hash = search(chain, nonce).await?;
                failed_searches += usize::from(hash.is_none());
            }
            if is_ours || self.has_signed(&chain.lane, nonce, hash).await? {
                let open = payments.iter().find(|payment| !payment.is_final);
                let message =
                    format!("nonce {nonce} is used on chain, and the ledger does not yet know by what");
                survey.tally.differ(Kind::Unsettled, open, message);
                continue;
            }

            match hash.filter(|_| has_room) {
                Some(hash) => {
                    survey.missing.push(chain.transaction_as_payment(&config.settings, nonce, hash).await?);
                }
                None => unfound += 1,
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
    async fn has_signed(&self, lane: &Lane, nonce: u64, hash: Option<B256>) -> Result<bool> {
        let lane = lane.clone();
        let asking = self.ledger.run(move |tx| {
            let hash = hash.unwrap_or_default().to_string();
            let payments = tx.transactions_on(&lane, nonce..nonce + 1)?;
            let is_enclosed = tx.lane(&lane)?.enclosed.iter().any(|(enclosed, _)| *enclosed == nonce);
            Ok(is_enclosed || payments.iter().any(|payment| payment.version_with(&hash).is_some()))
        });
        asking.await
    }

    async fn count_pending(&self, chain: &ChainView, tally: &mut Tally) -> Result<()> {
        let lane = chain.lane.clone();
        let nonces = chain.mined..chain.pending;
        let unknown = self.ledger.run(move |tx| {
            let state = tx.lane(&lane)?;
            let first = nonces.start.max(state.mined_count.unwrap_or(0));
            count_unknown(tx, &lane, &state, first..nonces.end)
        });
        let mut unknown = unknown.await?;
        let settings = &self.ledger.config().settings;
        if settings.is_behind() || settings.frozen_for_differences || self.is_stopped(&chain.lane) {
            unknown += self.count_doubtful_in_pool(chain).await?;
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
}

async fn search(chain: &ChainView, nonce: u64) -> Result<Option<B256>> {
    let mut scan = Scan::around(chain.head.number);
    for _ in 0..BLOCK_SCANS {
        if let Some(found) =
            find_by_nonce(&chain.node, chain.wallet, nonce, chain.head.number, &mut scan).await?
        {
            return Ok(Some(found.hash));
        }
    }
    Ok(None)
}
