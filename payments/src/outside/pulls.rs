//! Spends that no nonce shows: tokens that somebody else's transaction took, and on a network without nonces
//! every transaction that the ledger lacks.

use std::collections::{BTreeMap, HashSet};

use agentpay_ledger::{Attempt, Lane, Payment, Settings, Stage, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::plan::Plan;
use agentpay_rail::{Outflow, Outflows, Permission, ReadAhead};
use uuid::Uuid;

use super::view::ChainView;
use crate::names;

/// These many final blocks are read again, in case the node that served their logs lagged.
const OVERLAP: u64 = 32;
/// A node's count may be this far behind the logs that it serves.
const NONCE_MARGIN: u64 = 64;
const PAYMENTS_PER_JOB: usize = 500;

/// What the tokens' logs show, beyond the ledger's own transactions.
pub struct Logged {
    /// The hashes of the wallet's other transactions, by nonce.
    pub sent: BTreeMap<u64, String>,
    /// Why some blocks were not read, if they were not.
    pub unread: Option<String>,
    /// The endpoints can tell no more of these blocks.
    pub is_exhausted: bool,
    outflows: Box<dyn Outflows>,
}

/// Its id as a payment, which is the same whenever it is found.
pub fn id_of(view: &ChainView, outflow: &Outflow) -> Uuid {
    let owner = view.rails.show_account(view.wallet.as_str());
    match outflow {
        Outflow::Pull(pull) => names::fixed_id(&format!("pull {} {} {owner}", pull.hash, pull.position)),
        Outflow::Transaction { hash } => names::fixed_id(&format!("transaction {hash} {owner}")),
    }
}

fn permit(outflows: &mut dyn Outflows, payment: &Payment) -> Result<()> {
    let found = payment.mined.as_ref().map(|mined| mined.findings.flows.as_slice()).unwrap_or_default();
    let payloads = payment.attempts().iter().map(Attempt::built).collect();
    outflows.permit(&Permission {
        plan: payment.plan()?,
        payloads,
        found,
        is_unbounded: payment.is_unbounded(),
    })
}

pub async fn read_ahead(view: &ChainView, from: u64) -> Result<ReadAhead> {
    view.history()?.read_ahead(&view.wallet, &view.tokens()?, from..view.head.number + 1).await
}

/// The ledger is read after the logs, so it has every signature of ours that they can show.
pub async fn read_logs(view: &ChainView, from: u64, most_requests: usize) -> Result<Logged> {
    let tokens = view.tokens()?;
    let blocks = from..view.head.number + 1;
    let mut outflows = view.history()?.outflows(&view.wallet, &tokens, blocks, most_requests).await?;
    if outflows.count() > 0 && view.has_nonces() {
        outflows.leave_out(&own_hashes(view, outflows.count() as u64).await?);
    }
    let mut sent = BTreeMap::new();
    if outflows.count() > 0 {
        let first = from.max(outflows.first_block());
        add_permissions(view, outflows.as_mut(), first).await?;
        sent = outflows.look_up().await?;
    }
    Ok(Logged { sent, unread: outflows.unread(), is_exhausted: outflows.is_exhausted(), outflows })
}

/// The hashes of the ledger's newest transactions. They spare asking a node who sent each.
async fn own_hashes(view: &ChainView, wanted: u64) -> Result<HashSet<String>> {
    let mut hashes = HashSet::new();
    let nonces = view.counts.mined.saturating_sub(wanted + NONCE_MARGIN)..view.counts.pending + NONCE_MARGIN;
    for first in nonces.step_by(PAYMENTS_PER_JOB) {
        let page = first..first + PAYMENTS_PER_JOB as u64;
        for payment in view.job(move |tx, lane| tx.transactions_on(lane, page)).await? {
            hashes.extend(payment.versions().map(|(.., signed)| signed.hash.clone()));
        }
    }
    Ok(hashes)
}

async fn add_permissions(view: &ChainView, outflows: &mut dyn Outflows, from: u64) -> Result<()> {
    let pending = view.counts.pending;
    // In one job, so that none is missed on its way from open to ended.
    let ids = view.job(move |tx, lane| permitting_payments(tx, lane, from, pending)).await?;
    let mut hashes = HashSet::new();
    for ids in ids.chunks(PAYMENTS_PER_JOB) {
        let ids = ids.to_vec();
        for payment in view.job(move |tx, _| tx.payments(&ids)).await? {
            permit(outflows, &payment)?;
            hashes.extend(hashes_without_nonce(&payment));
        }
    }
    outflows.leave_out(&hashes);
    Ok(())
}

/// Where a sponsor signs too, a transaction is mined under another hash than the wallet's signature gave it.
fn hashes_without_nonce(payment: &Payment) -> Vec<String> {
    // A bundle may also hold what the ledger lacks, so the rail knows a user operation by its bytes.
    let is_operation = payment.plan.as_ref().is_some_and(Plan::is_user_operation);
    if payment.nonce().is_some() || payment.adopted || is_operation {
        return Vec::new();
    }
    let mut hashes: Vec<String> = payment.versions().map(|(.., signed)| signed.hash.clone()).collect();
    hashes.extend(payment.mined.as_ref().map(|mined| mined.receipt.tx_hash.clone()));
    hashes
}

fn permitting_payments(tx: &Tx, lane: &Lane, from: u64, pending: u64) -> Result<Vec<Uuid>> {
    let mut ids = tx.permissions_since(lane, from)?;
    ids.extend(tx.ids_in_lane(lane, Stage::Authorized)?);
    ids.extend(tx.ids_in_lane(lane, Stage::Allowing)?);
    let may_be_mined = 0..pending.max(tx.lane(lane)?.mined_count.unwrap_or(0)) + NONCE_MARGIN;
    for stage in [Stage::Sending, Stage::Mined, Stage::Yielded, Stage::Unsent] {
        let mut open = tx.in_lane(lane, stage, Some(may_be_mined.clone()), u32::MAX)?;
        open.extend(tx.without_nonce(lane, stage, u32::MAX)?);
        ids.extend(open.iter().map(|payment| payment.id));
    }
    ids.sort();
    ids.dedup();
    Ok(ids)
}

/// `unadopted` are transactions that the ledger lacks too, and whose allowances explain pulls.
pub async fn unknown_outflows(
    view: &ChainView,
    logged: &mut Logged,
    unadopted: &[Payment],
) -> Result<Vec<Outflow>> {
    for payment in unadopted {
        permit(logged.outflows.as_mut(), payment)?;
    }
    let mut outflows = Vec::new();
    for outflow in logged.outflows.unexplained()? {
        outflows.push((id_of(view, &outflow), outflow));
    }
    view.job(move |tx, _| without_adopted(tx, outflows)).await
}

fn without_adopted(tx: &Tx, outflows: Vec<(Uuid, Outflow)>) -> Result<Vec<Outflow>> {
    let mut unknown = Vec::new();
    for (id, outflow) in outflows {
        if tx.position_of(id)?.is_none() {
            unknown.push(outflow);
        }
    }
    Ok(unknown)
}

/// Where to go on once all up to the head has been read.
pub fn next_to_read(settings: &Settings, lane: &Lane, head: u64) -> Result<u64> {
    let confirmations = names::stored_network(settings, &lane.network)?.confirmations;
    Ok((head + 2).saturating_sub(confirmations + OVERLAP))
}

/// All logs up to the head agreed with the ledger, so the final ones need not be read again.
pub fn note_logs_read(tx: &mut Tx, lane: &Lane, head: u64) -> Result<()> {
    let next = next_to_read(&tx.config().settings, lane, head)?;
    let mut state = tx.lane(lane)?;
    if state.unread_block < Some(next) {
        state.unread_block = Some(next);
        tx.forget_permissions_before(lane, next, head)?;
        tx.save_lane(lane, &state)?;
    }
    Ok(())
}
