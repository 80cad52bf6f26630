//! Owns each payment of one wallet on one network until it is final.
//!
//! A pass reads the ledger, acts, and writes down what it learnt. What the follower keeps in memory
//! only spaces out its work, so a crash at any point loses nothing.

mod allowances;
mod authorizations;
mod delegation;
mod gaps;
mod hearsay;
mod observe;
mod readings;
mod reprice;
mod send;
mod settle;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use agentpay_chain::address::parse_address;
use agentpay_chain::node::{At, Head, Receipt};
use agentpay_chain::{Address, B256, Node};
use agentpay_ledger::{Lane, LaneState, Network, Payment, Stage, Tx};
use agentpay_protocol::Result;
pub use allowances::{Slot, grant};
use futures_util::try_join;
pub use observe::Findings;
use uuid::Uuid;

use crate::Engine;
use crate::pay::ending;

/// Payments of one stage that a pass deals with.
const BATCH: u32 = 256;
/// Cleared payments that a pass signs, so that the first are sent while the rest wait their turn.
const SIGNED_PER_PASS: usize = 16;
/// With more than this many sent, new ones go out at once, but the chain is looked at only so often.
const CROWD: usize = 8;
const CROWD_SEEN_EVERY: Duration = Duration::from_millis(250);

/// How soon the next pass is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    /// Nothing is open.
    Idle,
    /// Only allowances are open.
    Rare,
    /// Something waits for a person, or for somebody else to use a signature.
    Slow,
    /// Something waits for its block to become final.
    Steady,
    /// Something waits to be mined.
    Eager,
}

pub struct Follower {
    engine: Arc<Engine>,
    lane: Lane,
    /// By transaction hash.
    offers: HashMap<String, send::Offer>,
    searches: HashMap<u64, observe::Search>,
    /// Since when each nonce has looked like a gap.
    gaps: HashMap<u64, Duration>,
    /// The lowest unmined nonce, with the time and block at which it was first found waiting.
    next_in_line: Option<(u64, Duration, u64)>,
    /// Since when the node has been behind what was final.
    behind_since: Option<Duration>,
    readings: readings::Readings,
    rotated_at: Duration,
    /// The count of mined transactions that the last pass saw.
    last_count: Option<u64>,
    observed_at: Duration,
}

/// What a trusted node said at the start of a pass.
struct Scene {
    node: Node,
    network: Network,
    wallet: Address,
    head: Head,
    /// The wallet's count of mined transactions.
    count: u64,
    /// A receipt that was asked for along with these.
    receipt: Option<Receipt>,
    /// The hashes of the blocks that were looked up, by number.
    blocks: Mutex<HashMap<u64, B256>>,
}

impl Scene {
    fn is_deep(&self, block: u64) -> bool {
        block.saturating_add(self.network.confirmations) <= self.head.number.saturating_add(1)
    }

    /// Whether the chain has this very block; `None` where the node cannot serve that height.
    async fn has_block(&self, number: u64, hash: B256) -> Result<Option<bool>> {
        if number == self.head.number {
            return Ok(Some(self.head.hash == hash));
        }
        let blocks = || self.blocks.lock().unwrap_or_else(PoisonError::into_inner);
        // A block also names its parent, so asking for the next one answers for two.
        for asked in
            [number + 1, number].into_iter().filter(|asked| *asked == number || *asked < self.head.number)
        {
            if blocks().contains_key(&number) {
                break;
            }
            if let Some(block) = self.node.block(asked).await? {
                let parent = asked.checked_sub(1).zip(block.parent_hash).filter(|(_, hash)| !hash.is_zero());
                blocks().extend(parent.into_iter().chain([(asked, block.hash)]));
            }
        }
        Ok(blocks().get(&number).map(|found| *found == hash))
    }
}

impl Follower {
    pub fn new(engine: Arc<Engine>, lane: Lane) -> Self {
        Self {
            engine,
            lane,
            offers: HashMap::new(),
            searches: HashMap::new(),
            gaps: HashMap::new(),
            next_in_line: None,
            behind_since: None,
            readings: Default::default(),
            rotated_at: Duration::ZERO,
            last_count: None,
            observed_at: Duration::ZERO,
        }
    }

    /// `asked` says that somebody waits for fresh news, so that nothing is put off.
    pub async fn pass(&mut self, asked: bool) -> Result<Pace> {
        // Sending must go on where signing fails, and watching where sending does.
        let cleared = self.sign_cleared().await;
        let pace = self.pace().await?;
        if pace.on_chain == Pace::Idle {
            self.offers.clear();
            return cleared.map(|()| pace.overall);
        }
        let config = self.engine.ledger.config();
        let network = crate::names::stored_network(&config.settings, &self.lane.network)?.clone();
        let Some(node) = self.engine.nodes.saved(&network)? else {
            let sent = self.follow_without_trusted_node(&network).await;
            return cleared.and(sent).map(|waiting| if waiting { Pace::Eager } else { pace.off_chain });
        };
        let sent = self.send(&node, &network).await;
        if !asked && self.offers.len() > CROWD && self.elapsed() < self.observed_at + CROWD_SEEN_EVERY {
            return cleared.and(sent).map(|()| pace.overall);
        }
        self.observed_at = self.elapsed();
        let wallet = parse_address(&self.lane.wallet)?;
        // For a lone payment, asking for its receipt at once saves a round trip.
        let lone =
            self.offers.keys().next().filter(|_| self.offers.len() == 1).and_then(|hash| hash.parse().ok());
        let early = async {
            Ok(match lone {
                Some(hash) => node.receipt(hash).await.ok().flatten(),
                None => None,
            })
        };
        let (head, count, receipt) = try_join!(node.head(), node.nonce(wallet, At::Latest), early)?;
        let mut scene = Scene { node, network, wallet, head, count, receipt, blocks: Mutex::default() };
        self.observe(&mut scene).await?;
        let filled = self.fill_gaps(&scene).await;
        let read = self.follow_permissions(&scene, asked).await;
        cleared.and(sent).and(filled).and(read)?;
        let pace = self.pace().await?.overall;
        Ok(if self.readings.have_more() && pace > Pace::Idle { pace.max(Pace::Steady) } else { pace })
    }

    fn elapsed(&self) -> Duration {
        self.engine.ledger.clock().elapsed()
    }

    async fn job<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx, &Lane) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let lane = self.lane.clone();
        self.engine.ledger.run(move |tx| work(tx, &lane)).await
    }

    /// Changes a payment, if it is still on the same nonce and being sent.
    async fn amend(
        &self,
        seen: &Payment,
        change: impl FnOnce(&mut Tx, &mut Payment) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (id, nonce) = (seen.id, seen.nonce);
        self.job(move |tx, _| {
            let mut payment = tx.payment(id)?;
            if payment.stage() != Stage::Sending || payment.nonce != nonce {
                return Ok(());
            }
            change(tx, &mut payment)?;
            tx.save(&mut payment)
        })
        .await
    }

    /// Ends what has waited too long, and signs the broadcasts that no longer have to wait.
    async fn sign_cleared(&self) -> Result<()> {
        let ready = self.job(ready_to_sign).await?;
        let signing = ready.into_iter().map(|payment| self.engine.advance(payment));
        futures_util::future::join_all(signing).await.into_iter().try_for_each(|signed| signed.map(drop))
    }

    async fn pace(&self) -> Result<Paces> {
        self.job(|tx, lane| {
            let mut paces = Paces { on_chain: Pace::Idle, off_chain: Pace::Idle, overall: Pace::Idle };
            for stage in Stage::LIVE {
                let pace = match stage {
                    Stage::Sending => Pace::Eager,
                    Stage::Mined => Pace::Steady,
                    Stage::Allowing => Pace::Rare,
                    _ => Pace::Slow,
                };
                if pace > paces.on_chain && tx.lane_has(lane, stage)? {
                    paces.on_chain = pace;
                }
            }
            let cleared = tx.in_lane(lane, Stage::Cleared, None, u32::MAX)?;
            if cleared.iter().any(Payment::goes_on_unasked) {
                // The chain shows when a leased nonce is used.
                (paces.on_chain, paces.off_chain) = (Pace::Eager, Pace::Eager);
            } else if !cleared.is_empty() || tx.lane_has(lane, Stage::Waiting)? {
                paces.off_chain = Pace::Slow;
            }
            Ok(Paces { overall: paces.on_chain.max(paces.off_chain), ..paces })
        })
        .await
    }
}

/// The families take turns, so that one's long queue holds up no other.
fn ready_to_sign(tx: &mut Tx, lane: &Lane) -> Result<Vec<Payment>> {
    let LaneState { leases, .. } = tx.lane(lane)?;
    let mut by_family: BTreeMap<String, VecDeque<Payment>> = BTreeMap::new();
    for id in [tx.ids_in_lane(lane, Stage::Waiting)?, tx.ids_in_lane(lane, Stage::Cleared)?].concat() {
        let mut payment = tx.payment(id)?;
        let has_expired = ending::expire_if_due(tx, &mut payment)?;
        let has_turn = leases.is_empty() || payment.options.nonce.is_some() || payment.by_admin;
        if !has_expired && has_turn && payment.stage() == Stage::Cleared && payment.goes_on_unasked() {
            by_family.entry(payment.action.payer.root().into()).or_default().push_back(payment);
        }
    }

    let mut ready = Vec::new();
    while ready.len() < SIGNED_PER_PASS && !by_family.is_empty() {
        ready.extend(by_family.values_mut().filter_map(VecDeque::pop_front));
        by_family.retain(|_, queue| !queue.is_empty());
    }
    Ok(ready)
}

struct Paces {
    on_chain: Pace,
    off_chain: Pace,
    overall: Pace,
}

/// Reloads a payment that a pass looked at, unless it has moved on since.
fn still_open(tx: &Tx, id: Uuid, nonce: Option<u64>) -> Result<Option<Payment>> {
    Ok(Some(tx.payment(id)?).filter(|payment| !payment.is_final && payment.nonce == nonce))
}
