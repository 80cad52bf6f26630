//! Fills nonces that nothing of ours will use, so that the payments above them can be mined.

use std::time::Duration;

use agentpay_chain::node::{At, Message};
use agentpay_ledger::{Lane, Payment, Stage, Tx};
use agentpay_policy::{Action, Payer, Purpose};
use agentpay_protocol::{Code, Result};

use super::send::BLOCKING;
use super::{BATCH, Follower, Scene, delegation};
use crate::pay::plan::Plan;
use crate::pay::{record, resolve};
use crate::principal::{require_movable, require_unfrozen};

pub const FILL_COMMAND: &str = "fill-nonce";
/// A gap of unknown cause may be no more than a lagging node.
const PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE_ONCE_SEEN_USED: Duration = Duration::from_secs(60);
const FILLS_PER_PASS: usize = 8;
const WIDEST_GAP: usize = 64;

struct Gap {
    nonce: u64,
    given_up: bool,
    under_a_cancellation: bool,
    /// One of our unsent signatures is on it, which somebody may have sent.
    has_unsent: bool,
    was_seen_used: bool,
    by_admin: bool,
}

fn alert(tx: &Tx, kind: &str, lane: &Lane, nonce: u64, message: &str) -> Result<()> {
    tx.alert_about(
        agentpay_ledger::Blame::Wallet(lane.wallet.clone()),
        kind,
        &format!("{} {} {nonce}", lane.wallet, lane.network),
        message,
    )
}

/// The lowest nonces under a waiting payment that nothing holds, and whether the node's count is
/// below what was already final.
fn find(tx: &Tx, lane: &Lane, count: u64) -> Result<(Vec<Gap>, bool)> {
    let (state, config) = (tx.lane(lane)?, tx.config());
    let mut waiting = tx.in_lane(lane, Stage::Sending, Some(count..u64::MAX), BATCH)?;
    waiting.retain(|payment| require_movable(&config.settings, payment).is_ok());
    let (from, owned) = (count.max(state.final_count), tx.owned_nonces(lane, count)?);
    // The admin's remedies do not queue behind an agent's lease.
    let highest_remedy = waiting.iter().filter(|payment| payment.is_remedy()).filter_map(|it| it.nonce).max();
    let held = |nonce: u64| {
        owned.contains(&nonce)
            || (Some(nonce) > highest_remedy && state.leases.iter().any(|lease| lease.nonce == nonce))
            || state.enclosed.iter().any(|(it, _)| *it == nonce)
    };
    let top = waiting.last().and_then(|payment| payment.nonce).unwrap_or(0);
    let open: Vec<u64> = (from..top).filter(|nonce| !held(*nonce)).take(WIDEST_GAP + 1).collect();
    let is_behind = !waiting.is_empty() && count < state.final_count;
    if open.len() > WIDEST_GAP && !waiting.iter().any(|payment| payment.cancel_requested) {
        return Ok((Vec::new(), true));
    }
    let gap = |nonce: u64| {
        let above = || waiting.iter().filter(|payment| payment.nonce > Some(nonce));
        let has = |stage| tx.in_lane(lane, stage, Some(nonce..nonce + 1), 1).map(|found| !found.is_empty());
        Ok(Gap {
            nonce,
            given_up: has(Stage::Yielded)?,
            under_a_cancellation: above().any(|payment| payment.cancel_requested),
            has_unsent: has(Stage::Unsent)?,
            was_seen_used: state.mined_count > Some(nonce),
            by_admin: above().any(Payment::is_remedy),
        })
    };
    let mut gaps: Vec<Gap> = open.into_iter().take(FILLS_PER_PASS).map(gap).collect::<Result<_>>()?;
    for (nonce, holder) in delegation::abandoned(tx, &state)? {
        let may_sign = holder.is_remedy() || require_unfrozen(&config.settings, &lane.wallet, None).is_ok();
        if nonce >= from && !owned.contains(&nonce) && may_sign {
            let below = gap(nonce)?;
            gaps.push(Gap { given_up: true, by_admin: below.by_admin || holder.is_remedy(), ..below });
        }
    }
    Ok((gaps, is_behind))
}

impl Follower {
    pub(super) async fn fill_gaps(&mut self, scene: &Scene) -> Result<()> {
        let (count, now) = (scene.count, self.elapsed());
        let (found, is_behind) = self.job(move |tx, lane| find(tx, lane, count)).await?;
        self.behind_since = is_behind.then(|| self.behind_since.unwrap_or(now));
        if self.behind_since.is_some_and(|since| now >= since + PATIENCE) {
            self.report_chain_behind(scene).await?;
        }
        self.gaps.retain(|nonce, _| found.iter().any(|gap| gap.nonce == *nonce));
        for gap in found {
            let (nonce, age) = (gap.nonce, now.saturating_sub(*self.gaps.entry(gap.nonce).or_insert(now)));
            let patience = match gap {
                Gap { was_seen_used: true, .. } => PATIENCE_ONCE_SEEN_USED,
                Gap { given_up: true, .. } | Gap { under_a_cancellation: true, .. } => Duration::ZERO,
                _ => PATIENCE,
            };
            let is_blocking = nonce == count && age >= BLOCKING;
            // What a node has in its pool is left to be mined, unless it is ours and has had its chance.
            let may_outbid = gap.given_up || (gap.has_unsent && is_blocking);
            if age >= patience && (may_outbid || scene.node.nonce(scene.wallet, At::Pending).await? <= nonce)
            {
                self.fill(scene, gap).await?;
            } else if is_blocking {
                let message = format!(
                    "payments on {} wait behind nonce {nonce}, which a transaction from elsewhere holds",
                    scene.network.key()
                );
                self.job(move |tx, lane| alert(tx, "gap", lane, nonce, &message)).await?;
            }
        }
        Ok(())
    }

    async fn report_chain_behind(&self, scene: &Scene) -> Result<()> {
        let (count, network) = (scene.count, scene.network.key());
        let message = format!(
            "the node of {network} is at nonce {count}, behind the ledger; if the chain was reset and the node \
             does not merely lag, an admin can run `agentpay admin rewind --network {network}`"
        );
        self.job(move |tx, lane| {
            for mut payment in tx
                .in_lane(lane, Stage::Sending, None, BATCH)?
                .into_iter()
                .filter(|it| !it.warnings.contains(&message))
            {
                payment.warn(message.clone());
                tx.save(&mut payment)?;
            }
            alert(tx, "chain_behind", lane, count, &message)
        })
        .await
    }

    async fn fill(&self, scene: &Scene, gap: Gap) -> Result<()> {
        let payer = Payer { wallet: self.lane.wallet.clone(), lineage: Vec::new() };
        let action = Action::new(payer, self.lane.network.clone(), Purpose::Upkeep);
        let description = format!("use up nonce {}, so that later payments can be mined", gap.nonce);
        let summary =
            resolve::summary(&self.engine.ledger.config().settings, &action, FILL_COMMAND, description)?;
        let plan = Plan::Transaction {
            message: Message::empty(scene.wallet),
            flows: Vec::new(),
            simulated: false,
            delegate: None,
        };
        let mut filler =
            Payment::new(self.engine.ledger.clock().now(), None, action, summary, plan.to_value()?);
        (filler.broadcast, filler.options.nonce, filler.by_admin) = (true, Some(gap.nonce), gap.by_admin);
        let (quote, signer) = (self.engine.quote(&filler).await?, self.engine.signer.clone());
        let recording = self
            .engine
            .ledger
            .record(move |tx| Ok(((), record::decide_and_record(tx, &*signer, &mut filler, quote)?)));
        match recording.await {
            Ok(((), Some(recorded))) => self.engine.sign(recorded).await.map(drop),
            Err(error) if matches!(error.code, Code::PolicyDenied | Code::InsufficientFunds) => {
                let message = format!(
                    "payments on {} wait behind nonce {}, which cannot be filled: {error}",
                    scene.network.key(),
                    gap.nonce
                );
                self.job(move |tx, lane| alert(tx, "gap", lane, gap.nonce, &message)).await
            }
            // A payment has taken the nonce meanwhile.
            Err(error) if error.code == Code::InvalidInput => Ok(()),
            other => other.map(drop),
        }
    }
}
