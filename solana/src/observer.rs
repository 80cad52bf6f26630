//! Turns one wallet's open transactions into evidence.

use std::collections::{HashMap, HashSet};

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::{Findings, Mined};
use agentpay_protocol::guard::Guard;
use agentpay_protocol::view::Receipt;
use agentpay_protocol::{Error, Result, U256, Wei};
use agentpay_rail::{Evidence, Observation, Observer, Proof, Version, Watched, WatchedTransaction};
use agentpay_rpc::RpcError;
use async_trait::async_trait;
use solana_address::Address;
use uuid::Uuid;

use crate::cctp;
use crate::jupiter;
use crate::landed::Landed;
use crate::movements::Movements;
use crate::node::{Commitment, Listing, Node, STATUSES_PER_CALL, Status, Tip};
use crate::proof::{Finding, Others, Wanted};
use crate::transaction::{Transfer, marker};

/// Each takes calls of its own, so the others wait for the next pass.
const SEARCHES_PER_PASS: usize = 32;
/// What no endpoint could tell is asked again after this many slots, about a minute.
const UNKNOWABLE_FOR_SLOTS: u64 = 150;

pub struct SolanaObserver {
    node: Node,
    wallet: AccountId,
    /// By payment and last valid height.
    notes: HashMap<(Uuid, u64), Note>,
    passes: u64,
    has_open_purchases: bool,
}

#[derive(Default)]
struct Note {
    /// The transaction's id, where that is a fee payer's signature.
    id: Option<String>,
    searched_in_pass: u64,
    unknowable_until_slot: u64,
    others: Others,
}

/// A payment's one live transaction.
struct Open {
    watched: WatchedTransaction,
    /// `None` for a call of Circle's programs.
    transfer: Option<Transfer>,
    marker: Address,
    last_valid_height: u64,
}

/// What the node's cache of statuses said of a transaction that it does not have.
struct Missing {
    open: Open,
    /// The slot at which it said so, if it was asked.
    at_slot: Option<u64>,
}

impl Open {
    fn of(watched: Watched) -> Result<Self> {
        let not_ours = || Error::internal("only expiring transfers are open on Solana");
        let Watched::Transaction(watched) = watched else { return Err(not_ours()) };
        let Guard::Expiring { until } = watched.guard else { return Err(not_ours()) };
        let (transfer, marker) = match cctp::Call::of(&watched.plan)? {
            Some(call) => (None, call.marker(watched.payment)?),
            None => (Some(Transfer::of(&watched.plan)?), marker(watched.payment)),
        };
        Ok(Self { transfer, marker, watched: *watched, last_valid_height: until })
    }

    fn is(&self, holds: impl Fn(&Transfer) -> bool) -> bool {
        self.transfer.as_ref().is_some_and(holds)
    }

    /// `None` while it waits for the signer.
    fn version(&self) -> Option<&Version> {
        self.watched.versions.last()
    }

    fn key(&self) -> (Uuid, u64) {
        (self.watched.payment, self.last_valid_height)
    }

    fn wanted<'a>(&'a self, wallet: &'a AccountId) -> Wanted<'a> {
        Wanted {
            wallet: wallet.as_str(),
            signature: self.version().map(|version| version.hash.as_str()),
            marker: self.marker,
            is_sponsored: self.is(Transfer::is_sponsored),
            signed_at_slot: self.watched.signed_at_block.unwrap_or(0),
            last_valid_height: self.last_valid_height,
        }
    }
}

impl SolanaObserver {
    pub fn new(node: Node, wallet: AccountId) -> Self {
        Self { node, wallet, notes: HashMap::new(), passes: 0, has_open_purchases: false }
    }

    fn note(&mut self, open: &Open) -> &mut Note {
        self.notes.entry(open.key()).or_default()
    }

    fn id_of(&self, open: &Open) -> Option<String> {
        let signature = &open.version()?.hash;
        if let Some(mined) = &open.watched.mined {
            return Some(mined.receipt.tx_hash.clone());
        }
        if open.is(Transfer::is_sponsored) {
            return self.notes.get(&open.key())?.id.clone();
        }
        Some(signature.clone())
    }

    async fn look(&mut self, opens: Vec<Open>, evidence: &mut Vec<Evidence>) -> Result<()> {
        let mut missing = Vec::new();
        let mut known = Vec::new();
        for open in opens {
            match self.id_of(&open) {
                Some(id) => known.push((id, open)),
                None => missing.push(Missing { open, at_slot: None }),
            }
        }
        while !known.is_empty() {
            let part: Vec<(String, Open)> = known.drain(..known.len().min(STATUSES_PER_CALL)).collect();
            let ids: Vec<&str> = part.iter().map(|(id, _)| id.as_str()).collect();
            let answer = self.node.statuses(&ids, false).await?;
            for ((id, open), status) in part.into_iter().zip(answer.value) {
                match status {
                    Some(status) => evidence.extend(self.included(&open, id, &status).await?),
                    None => missing.push(Missing { open, at_slot: Some(answer.context.slot) }),
                }
            }
        }
        if missing.is_empty() {
            return Ok(());
        }
        self.look_for(missing, evidence).await
    }

    /// A failure over one does not keep the others waiting.
    async fn look_for(&mut self, mut missing: Vec<Missing>, evidence: &mut Vec<Evidence>) -> Result<()> {
        let finalized = self.node.tip(Commitment::Finalized).await?;
        missing.sort_by_cached_key(|one| self.note(&one.open).searched_in_pass);
        let mut searches = 0;
        let mut outcome = Ok(());
        for Missing { open, at_slot } in missing {
            let has_ended = finalized.block_height > open.last_valid_height;
            if !has_ended && at_slot.is_some() {
                evidence.extend(self.reorged(&open, at_slot, finalized));
                continue;
            }
            let is_due = finalized.slot >= self.note(&open).unknowable_until_slot;
            if searches == SEARCHES_PER_PASS || !is_due || (!has_ended && open.version().is_none()) {
                continue;
            }
            searches += 1;
            self.note(&open).searched_in_pass = self.passes;
            let found =
                if has_ended { self.conclude(&open, finalized).await } else { self.search(&open).await };
            match found {
                Ok(found) => evidence.extend(found),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// Its block was passed over by the finalized chain, and a node that would remember it does not.
    fn reorged(&mut self, open: &Open, at_slot: Option<u64>, finalized: Tip) -> Option<Evidence> {
        let WatchedTransaction { payment, guard, .. } = open.watched;
        let mined_in = open.watched.mined.as_ref()?.receipt.block_number;
        let at_slot = at_slot?;
        let is_gone = mined_in <= finalized.slot
            && finalized.slot <= at_slot
            && open.wanted(&self.wallet).is_recent_at(at_slot);
        is_gone.then_some(Evidence::Reorged { payment, guard })
    }

    /// For a transaction that a fee payer may have sent under an id that we were not told.
    async fn search(&mut self, open: &Open) -> Result<Vec<Evidence>> {
        let listing = Listing::newest(Commitment::Confirmed);
        let note = self.notes.entry(open.key()).or_default();
        match open.wanted(&self.wallet).search(&self.node, listing, &mut note.others).await? {
            Finding::Landed(id) => self.landed(open, id).await,
            Finding::Absent | Finding::Unfinished | Finding::Unknowable(_) => Ok(Vec::new()),
        }
    }

    async fn conclude(&mut self, open: &Open, finalized: Tip) -> Result<Vec<Evidence>> {
        let WatchedTransaction { payment, guard, .. } = open.watched;
        let note = self.notes.entry(open.key()).or_default();
        match open.wanted(&self.wallet).decide(&self.node, finalized.slot, &mut note.others).await? {
            Finding::Landed(id) if open.version().is_none() => {
                let why = format!("transaction {id} has a signature for it that this ledger lacks");
                Ok(self.unprovable(open, finalized, why))
            }
            Finding::Landed(id) => self.landed(open, id).await,
            Finding::Absent => Ok(vec![
                Evidence::Reorged { payment, guard },
                Evidence::Dead { payment, guard, proof: Proof::Expired { block: finalized.slot } },
            ]),
            Finding::Unfinished => Ok(Vec::new()),
            Finding::Unknowable(why) => Ok(self.unprovable(open, finalized, why.into())),
        }
    }

    fn unprovable(&mut self, open: &Open, finalized: Tip, why: String) -> Vec<Evidence> {
        let WatchedTransaction { payment, guard, .. } = open.watched;
        self.note(open).unknowable_until_slot = finalized.slot.saturating_add(UNKNOWABLE_FOR_SLOTS);
        vec![Evidence::Unprovable { payment, guard, why }]
    }

    /// Only one endpoint may remember it.
    async fn landed(&mut self, open: &Open, id: String) -> Result<Vec<Evidence>> {
        self.note(open).id = Some(id.clone());
        let mut outcome = Ok(Vec::new());
        for endpoint in self.node.each_endpoint() {
            match endpoint.statuses(&[&id], true).await {
                Ok(mut answer) => {
                    if let Some(status) = answer.value.pop().flatten() {
                        return Ok(self.included(open, id, &status).await?.into_iter().collect());
                    }
                }
                Err(error) => outcome = Err(error.into()),
            }
        }
        outcome
    }

    async fn included(&self, open: &Open, id: String, status: &Status) -> Result<Option<Evidence>> {
        let WatchedTransaction { payment, guard, .. } = open.watched;
        let (Some(version), Some(commitment @ (Commitment::Confirmed | Commitment::Finalized))) =
            (open.version(), status.confirmation_status)
        else {
            return Ok(None);
        };
        let is_final = commitment == Commitment::Finalized;
        let seen = open.watched.mined.as_ref().filter(|mined| mined.receipt.block_number == status.slot);
        // Only known programs were called, and they do what is asked or fail.
        let mut findings = Findings { as_asked: true, ..Findings::default() };
        let fee = match (seen, open.watched.plan.swap()) {
            (Some(_), _) if !is_final => return Ok(None),
            (Some(mined), _) => {
                findings = mined.findings.clone();
                mined.receipt.fee_wei.0
            }
            (None, None) => self.fee_paid(open, version, &id, status).await?,
            (None, Some(swap)) => match self.transaction_at(&id, status).await? {
                Some(landed) => {
                    let movements = Movements::of(&landed, self.wallet.as_str());
                    findings.traded = landed.succeeded().then(|| jupiter::traded(&swap.order, &movements));
                    findings.flows = jupiter::other_outflows(&swap.order, &self.wallet, &movements);
                    jupiter::cost(&swap.order, &movements)
                }
                None if !is_final => return Ok(None),
                // Where the node cannot say, the worst counts.
                None => {
                    findings.traded = status.err.is_none().then_some(swap.worst);
                    version.price.max_cost()
                }
            },
        };
        let receipt = Receipt {
            tx_hash: id,
            block_number: status.slot,
            block_hash: String::new(),
            transaction_index: 0,
            success: status.err.is_none(),
            fee_wei: Wei(fee),
        };
        let mined = Box::new(Mined { attempt: version.attempt, receipt, findings });
        Ok(Some(Evidence::Included { payment, guard, mined, is_final }))
    }

    async fn transaction_at(&self, id: &str, status: &Status) -> Result<Option<Landed>> {
        let landed = match self.node.transaction(id).await {
            Err(RpcError::Rejected { .. }) => None,
            other => other?,
        };
        Ok(landed.filter(|landed| landed.slot == status.slot))
    }

    /// With rent, which is not paid if the transfer fails or somebody else made the account first. Where the
    /// node cannot say, all that was held counts.
    async fn fee_paid(&self, open: &Open, version: &Version, id: &str, status: &Status) -> Result<U256> {
        let most = version.price.max_cost();
        if open.is(|transfer| transfer.mint.is_none() || transfer.is_sponsored()) {
            return Ok(most);
        }
        let landed = self.transaction_at(id, status).await?;
        let spent = landed.and_then(|landed| landed.lamports_spent_by(self.wallet.as_str()));
        Ok(spent.map_or(most, U256::from))
    }
}

#[async_trait]
impl Observer for SolanaObserver {
    async fn begin_pass(&mut self, _: Option<&str>) -> Result<Option<u64>> {
        self.passes += 1;
        Ok(None)
    }

    async fn observe(&mut self, watched: Vec<Watched>) -> Observation {
        let mut seen = Observation::default();
        let mut opens = Vec::new();
        for one in watched {
            match Open::of(one) {
                Ok(open) => opens.push(open),
                Err(error) => seen.failure = Some(error),
            }
        }
        let keys: HashSet<(Uuid, u64)> = opens.iter().map(Open::key).collect();
        self.notes.retain(|key, _| keys.contains(key));
        self.has_open_purchases =
            opens.iter().any(|open| open.is(|transfer| transfer.terms.is_sent_by_payee));
        if let Err(error) = self.look(opens, &mut seen.evidence).await {
            seen.failure = Some(error);
        }
        seen
    }

    fn expects_evidence(&self) -> bool {
        self.has_open_purchases
    }
}
