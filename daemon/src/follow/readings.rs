//! Reads what others may take: signed authorizations, and allowances that are in force.
//!
//! Nodes forget old state long before a block is final on some networks. So the state is read at the
//! head, and the reading is acted on once that block is final. Each family has its own turn in every
//! pass, so that none can hold up another's.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use agentpay_chain::abi::{PERMIT2, Permit2};
use agentpay_chain::node::{At, Head, RpcResult};
use agentpay_chain::rivals::NonceId;
use agentpay_chain::{B256, RpcError};
use agentpay_ledger::{Payment, Stage};
use agentpay_protocol::{Result, U256};
use futures_util::{StreamExt, stream};
use uuid::Uuid;

use super::allowances::{self, Expiry, Slot};
use super::authorizations::{self, Fate, Open};
use super::{Follower, Scene};

/// A family's turn. It gets further ones while they bring news and the pass has time.
const READS_PER_TURN: usize = 32;
const TIME_PER_PASS: Duration = Duration::from_secs(4);
const AT_ONCE: usize = 8;
const PAYMENTS_PER_JOB: usize = 256;
/// How often they are read while payments keep the lane busy.
const EVERY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Nonce(NonceId),
    Allowance(Slot),
}

/// What one question to a node is about.
#[derive(Clone)]
enum Subject {
    /// The authorizations that share a nonce, oldest first.
    Nonce(Vec<Open>),
    Allowance {
        slot: Slot,
        held: U256,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Fact {
    Used,
    Unused,
    Left { left: U256, expiry: Option<Expiry> },
}

/// Facts that settle something, if their block becomes final.
struct Reading {
    at: Head,
    facts: Vec<(Key, Subject, Fact)>,
}

#[derive(Default)]
pub struct Readings {
    /// An authorization never changes once it is signed, so each is loaded once.
    open: HashMap<Uuid, Open>,
    last_read: BTreeMap<Key, (u64, B256)>,
    unanswered: BTreeSet<Key>,
    /// Oldest first.
    awaiting_finality: VecDeque<Reading>,
    read_at: Option<Duration>,
    ran_out_of_time: bool,
}

impl Readings {
    /// Whether another pass is likely to settle something soon.
    pub fn have_more(&self) -> bool {
        self.ran_out_of_time || !self.awaiting_finality.is_empty()
    }
}

impl Subject {
    /// Later for a newer authorization, which is likelier to be used soon.
    fn position(&self) -> usize {
        match self {
            Self::Nonce(rivals) => rivals[0].position,
            Self::Allowance { .. } => usize::MAX,
        }
    }

    fn has_lapsed(&self, at: &Head) -> bool {
        matches!(self, Self::Nonce(rivals) if rivals.iter().any(|open| at.timestamp > open.authorization.deadline))
    }

    fn is_news(&self, fact: Fact, at: &Head) -> bool {
        match (self, fact) {
            (Self::Allowance { held, .. }, Fact::Left { left, expiry }) => left < *held || expiry.is_some(),
            (_, Fact::Unused) => self.has_lapsed(at),
            _ => true,
        }
    }
}

impl Fact {
    /// Whether a reading at a later block bears this one out.
    fn agrees_with_later(self, later: Self) -> bool {
        match (self, later) {
            (Self::Left { left, expiry: None }, Self::Left { left: later, .. }) => later <= left,
            (Self::Left { left, expiry: Some(first) }, Self::Left { left: later, expiry: Some(second) }) => {
                left == later && first.permit_nonce == second.permit_nonce
            }
            _ => self == later,
        }
    }
}

impl Scene {
    /// `None` where the contract or the node will not say, which proves nothing.
    async fn read(&self, subject: &Subject, at: &Head) -> RpcResult<Option<Fact>> {
        let fact = match subject {
            Subject::Nonce(rivals) => {
                let used =
                    rivals[0].authorization.is_used(&self.node, self.wallet, At::Block(at.number)).await;
                used.map(|is_used| if is_used { Fact::Used } else { Fact::Unused })
            }
            Subject::Allowance { slot, .. } => self.read_allowance(*slot, at).await,
        };
        match fact {
            Err(RpcError::Rejected { .. }) => Ok(None),
            other => other.map(Some),
        }
    }

    async fn read_allowance(&self, slot: Slot, at: &Head) -> RpcResult<Fact> {
        let Slot { token, spender, by_permit2 } = slot;
        let block = At::Block(at.number);
        if !by_permit2 {
            let (left, _) = self.node.allowance(self.wallet, token, spender, false, block).await?;
            return Ok(Fact::Left { left, expiry: None });
        }
        let question = Permit2::allowanceCall { owner: self.wallet, token, spender };
        let allowed = self.node.must_read(PERMIT2, question, block).await?;
        let mut expiry = None;
        if at.timestamp > allowed.expiration.to() {
            let transaction_count = self.node.nonce(self.wallet, block).await?;
            expiry = Some(Expiry { permit_nonce: U256::from(allowed.nonce), transaction_count });
        }
        Ok(Fact::Left { left: U256::from(allowed.amount), expiry })
    }

    /// Until a block is final, a node may have answered for another block at its height. So it is read
    /// again, or where its state is forgotten, held against the head.
    async fn confirm(&self, subject: &Subject, first: Fact, at: &Head) -> RpcResult<Option<Fact>> {
        if self.network.confirmations == 1 {
            return Ok(Some(first));
        }
        if let Some(again) = self.read(subject, at).await? {
            return Ok(Some(again));
        }
        let later = self.read(subject, &self.head).await?;
        Ok(later.filter(|later| first.agrees_with_later(*later)).map(|_| first))
    }
}

impl Follower {
    pub(super) async fn follow_permissions(&mut self, scene: &Scene, asked: bool) -> Result<()> {
        let started = self.elapsed();
        let has_backlog = std::mem::take(&mut self.readings.ran_out_of_time);
        self.settle_final_readings(scene, started).await?;
        if !asked && !has_backlog && self.readings.read_at.is_some_and(|at| started < at + EVERY) {
            return Ok(());
        }
        self.readings.read_at = Some(started);

        let mut turns: VecDeque<_> = self.subjects_by_family(scene).await?.into_values().collect();
        let mut first_turns = turns.len();
        while let Some(mut subjects) = turns.pop_front() {
            if first_turns == 0 && self.elapsed() > started + TIME_PER_PASS {
                self.readings.ran_out_of_time = true;
                break;
            }
            first_turns = first_turns.saturating_sub(1);
            let rest = subjects.split_off(subjects.len().min(READS_PER_TURN));
            if self.read_turn(scene, subjects).await? && !rest.is_empty() {
                turns.push_back(rest);
            }
            self.settle_final_readings(scene, started).await?;
        }
        Ok(())
    }

    /// What may have changed since it was last read, the most likely first.
    async fn subjects_by_family(&mut self, scene: &Scene) -> Result<BTreeMap<String, Vec<(Key, Subject)>>> {
        let mut subjects: BTreeMap<Key, (String, Subject)> = BTreeMap::new();
        for (position, mut open) in self.open_authorizations().await?.into_iter().enumerate() {
            open.position = position;
            let key = Key::Nonce(NonceId::of(&open.authorization));
            let family = open.footprint.payer.root().to_owned();
            if let (_, Subject::Nonce(rivals)) =
                subjects.entry(key).or_insert((family, Subject::Nonce(Vec::new())))
            {
                rivals.push(open);
            }
        }
        for payment in self.job(|tx, lane| tx.in_lane(lane, Stage::Allowing, None, u32::MAX)).await? {
            for grant in payment.grants.iter().filter(|grant| grant.since_block <= scene.head.number) {
                let slot = Slot::of(grant);
                let new =
                    (payment.action.payer.root().to_owned(), Subject::Allowance { slot, held: U256::ZERO });
                if let (_, Subject::Allowance { held, .. }) =
                    subjects.entry(Key::Allowance(slot)).or_insert(new)
                {
                    *held = held.saturating_add(grant.leg.base_units.0);
                }
            }
        }

        let Readings { last_read, unanswered, awaiting_finality, .. } = &mut self.readings;
        unanswered.retain(|key| subjects.contains_key(key));
        last_read.retain(|key, _| subjects.contains_key(key));
        let mut awaited = BTreeSet::new();
        for reading in awaiting_finality {
            awaited.extend(reading.facts.iter().map(|(key, ..)| *key));
        }
        let mut by_family: BTreeMap<String, Vec<(Key, Subject)>> = BTreeMap::new();
        for (key, (family, subject)) in subjects {
            let is_current = last_read.get(&key).is_some_and(|(_, hash)| *hash == scene.head.hash);
            if !is_current && !awaited.contains(&key) {
                by_family.entry(family).or_default().push((key, subject));
            }
        }
        for subjects in by_family.values_mut() {
            subjects.sort_by_cached_key(|(key, subject)| {
                let last_block = last_read.get(key).map(|(number, _)| *number);
                // Lapsed ones go first, unless their contract would not answer since.
                let can_wait = !subject.has_lapsed(&scene.head) || unanswered.contains(key);
                (can_wait, last_block, Reverse(subject.position()))
            });
        }
        Ok(by_family)
    }

    async fn open_authorizations(&mut self) -> Result<Vec<Open>> {
        let ids = self.job(|tx, lane| tx.ids_in_lane(lane, Stage::Authorized)).await?;
        let mut known = std::mem::take(&mut self.readings.open);
        let new: Vec<Uuid> = ids.iter().filter(|id| !known.contains_key(id)).copied().collect();
        for ids in new.chunks(PAYMENTS_PER_JOB) {
            let ids = ids.to_vec();
            let loading = self.job(move |tx, _| ids.iter().map(|id| tx.payment(*id)).collect());
            let payments: Vec<Payment> = loading.await?;
            for payment in payments {
                match Open::of(&payment)? {
                    Some(open) => {
                        // It may share a nonce with one that was read at this very head.
                        self.readings.last_read.remove(&Key::Nonce(NonceId::of(&open.authorization)));
                        known.insert(payment.id, open);
                    }
                    // A crash came between recording a message and signing it. A freeze only puts that off.
                    None => drop(self.engine.sign_leftover(payment).await),
                }
            }
        }
        let open: Vec<Open> = ids.iter().filter_map(|id| known.remove(id)).collect();
        self.readings.open = open.iter().map(|open| (open.id, open.clone())).collect();
        Ok(open)
    }

    /// Says whether it found news.
    async fn read_turn(&mut self, scene: &Scene, subjects: Vec<(Key, Subject)>) -> Result<bool> {
        let asking: Vec<_> = subjects.iter().map(|(_, subject)| scene.read(subject, &scene.head)).collect();
        let answers: Vec<_> = stream::iter(asking).buffered(AT_ONCE).collect().await;
        let mut facts = Vec::new();
        let mut used = Vec::new();
        let mut outcome = Ok(());
        for ((key, subject), answer) in subjects.into_iter().zip(answers) {
            let fact = match answer {
                Ok(fact) => fact,
                Err(error) => {
                    outcome = Err(error);
                    continue;
                }
            };
            let Some(fact) = fact else {
                self.readings.last_read.insert(key, (scene.head.number, B256::ZERO));
                self.readings.unanswered.insert(key);
                continue;
            };
            self.readings.last_read.insert(key, (scene.head.number, scene.head.hash));
            self.readings.unanswered.remove(&key);
            if let (Subject::Nonce(rivals), Fact::Used) = (&subject, fact) {
                used.extend(rivals.iter().map(|open| open.id));
            }
            if subject.is_news(fact, &scene.head) {
                facts.push((key, subject, fact));
            }
        }

        let has_news = !facts.is_empty();
        if has_news {
            self.readings.awaiting_finality.push_back(Reading { at: scene.head.clone(), facts });
        }
        if !used.is_empty() && !scene.is_deep(scene.head.number) {
            self.job(move |tx, _| used.into_iter().try_for_each(|id| authorizations::seen_used(tx, id)))
                .await?;
        }
        outcome?;
        Ok(has_news)
    }

    async fn settle_final_readings(&mut self, scene: &Scene, started: Duration) -> Result<()> {
        let is_deep = |reading: &Reading| scene.is_deep(reading.at.number);
        while let Some(position) = self.readings.awaiting_finality.iter().position(is_deep) {
            let reading = &self.readings.awaiting_finality[position];
            // Asked anew even for the head: a reorg may have come between it and the reading.
            let Some(block) = scene.node.block(reading.at.number).await? else { return Ok(()) };
            if block.hash == reading.at.hash {
                self.settle_reading(scene, reading).await?;
            }
            if let Some(reading) = self.readings.awaiting_finality.remove(position) {
                for (key, ..) in reading.facts {
                    self.readings.last_read.remove(&key);
                }
            }
            if self.elapsed() > started + TIME_PER_PASS {
                break;
            }
        }
        Ok(())
    }

    async fn settle_reading(&self, scene: &Scene, Reading { at, facts }: &Reading) -> Result<()> {
        let asking: Vec<_> =
            facts.iter().map(|(_, subject, fact)| scene.confirm(subject, *fact, at)).collect();
        let confirmed: Vec<_> = stream::iter(asking).buffered(AT_ONCE).collect().await;
        let mut fates = Vec::new();
        let mut remainders = Vec::new();
        for ((_, subject, _), fact) in facts.iter().zip(confirmed) {
            match (subject, fact?) {
                (Subject::Nonce(rivals), Some(Fact::Used)) => {
                    fates.extend(scene.fates_on_used_nonce(rivals, at.number).await?);
                }
                (Subject::Nonce(rivals), Some(Fact::Unused)) => {
                    let lapsed = rivals.iter().filter(|open| at.timestamp > open.authorization.deadline);
                    fates.extend(lapsed.map(|open| (open.id, Fate::Lapsed)));
                }
                (Subject::Allowance { slot, .. }, Some(Fact::Left { left, expiry })) => {
                    remainders.push((*slot, left, expiry));
                }
                _ => {}
            }
        }

        let block = at.number;
        self.job(move |tx, lane| {
            for (id, fate) in fates {
                authorizations::settle(tx, id, fate, block)?;
            }
            for (slot, left, expiry) in remainders {
                allowances::note_left(tx, lane, slot, block, left, expiry)?;
            }
            Ok(())
        })
        .await
    }
}
