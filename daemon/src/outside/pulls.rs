//! Tokens that left a wallet in somebody else's transaction, by a signature that the ledger lacks.

use std::collections::{BTreeMap, HashSet};

use agentpay_chain::address::{parse_address, token_address};
use agentpay_chain::calldata::Flow;
use agentpay_chain::node::{At, Head};
use agentpay_chain::outflows::{self, Outflow};
use agentpay_chain::search::first_block_since;
use agentpay_chain::{Address, B256, Node, RpcError};
use agentpay_ledger::{Lane, LaneState, Network, Payment, Stage, Tx};
use agentpay_protocol::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use uuid::Uuid;

use super::nonces::needs_dated_start;
use super::permissions::Permissions;
pub use super::permissions::is_unbounded;
use crate::{Engine, names};

/// A chain's clock may be this far behind ours.
const CLOCK_MARGIN_SECONDS: u64 = 300;
/// These many final blocks are read again, in case the node that served their logs lagged.
const OVERLAP: u64 = 32;
/// A node's count may be this far behind the logs that it serves.
const NONCE_MARGIN: u64 = 64;
const PAYMENTS_PER_JOB: usize = 500;
const AT_ONCE: usize = 8;

/// One wallet on one network, as a trusted node has it now.
pub struct ChainView {
    pub lane: Lane,
    pub network: Network,
    pub node: Node,
    pub wallet: Address,
    pub head: Head,
    pub mined: u64,
    pub pending: u64,
}

pub struct Pull {
    /// Its id as a payment, which is the same whenever it is found.
    pub id: Uuid,
    pub hash: B256,
    pub block_number: u64,
    pub flow: Flow,
}

/// What the token logs show, beyond the ledger's own transactions.
pub struct Logged {
    /// The hashes of the wallet's other transactions, by nonce.
    pub sent: BTreeMap<u64, B256>,
    /// Why the oldest blocks were not read, if they were not.
    pub unread: Option<String>,
    taken: Vec<Outflow>,
    /// Those whose sender no node could name.
    of_unknown_sender: HashSet<B256>,
    permissions: Permissions,
}

impl Engine {
    pub(crate) async fn view_chain(&self, lane: &Lane) -> Result<ChainView> {
        let network = names::stored_network(&self.ledger.config().settings, &lane.network)?.clone();
        let node = self.trusted_node(&network)?;
        let wallet = parse_address(&lane.wallet)?;
        let (head, mined, pending) = futures_util::try_join!(
            node.head(),
            node.nonce(wallet, At::Latest),
            node.nonce(wallet, At::Pending)
        )?;
        Ok(ChainView { lane: lane.clone(), network, node, wallet, head, mined, pending: pending.max(mined) })
    }

    /// The lane's state, with the block and the nonce from which the ledger answers for the wallet. The
    /// nonce stays unknown only for an imported key on a node that has forgotten that block's state.
    pub(crate) async fn find_start(&self, chain: &ChainView) -> Result<LaneState> {
        let lane = chain.lane.clone();
        let state = self.ledger.run(move |tx| tx.lane(&lane)).await?;
        if state.unread_block.is_some() && state.first_count.is_some() {
            return Ok(state);
        }
        let config = self.ledger.config();
        let wallet = names::wallet(&config.settings, Some(&chain.lane.wallet))?;
        let since = wallet.known_since.as_second().unsigned_abs().saturating_sub(CLOCK_MARGIN_SECONDS);
        let block = match state.unread_block {
            Some(block) => block,
            None => first_block_since(&chain.node, since, &chain.head).await?,
        };

        let count = if !wallet.imported {
            Some(0)
        } else if chain.mined == 0 || !needs_dated_start(&config.settings, &chain.lane, &state) {
            Some(chain.mined)
        } else if block == 0 {
            Some(0)
        } else {
            match chain.node.nonce(chain.wallet, At::Block(block - 1)).await {
                Err(RpcError::Rejected { .. }) => None,
                count => Some(count?),
            }
        };
        let lane = chain.lane.clone();
        let saving = self.ledger.run(move |tx| {
            let mut state = tx.lane(&lane)?;
            state.unread_block.get_or_insert(block);
            state.first_count = state.first_count.or(count);
            state.mined_count = state.mined_count.or(count);
            tx.save_lane(&lane, &state)?;
            Ok(state)
        });
        saving.await
    }

    /// The ledger is read after the logs, so it has every signature of ours that they can show.
    pub(crate) async fn read_logs(
        &self,
        chain: &ChainView,
        from: u64,
        most_requests: usize,
    ) -> Result<Logged> {
        let config = self.ledger.config();
        let here = config.settings.tokens.iter().filter(|token| token.asset.network == chain.network.id);
        let tokens: Vec<Address> = here.filter_map(|token| token_address(&token.asset.id)).collect();
        let blocks = from..chain.head.number + 1;
        let read = outflows::read(&chain.node, chain.wallet, &tokens, blocks, most_requests).await?;

        let own = self.own_hashes(chain, read.found.len() as u64).await?;
        let mut others = read.found;
        others.retain(|outflow| !own.contains(&outflow.hash.to_string()));
        let mut logged = Logged {
            sent: BTreeMap::new(),
            unread: read.unread,
            taken: Vec::new(),
            of_unknown_sender: HashSet::new(),
            permissions: Permissions::default(),
        };
        if others.is_empty() {
            return Ok(logged);
        }

        logged.permissions = self.permissions(chain, from).await?;
        others.retain(|outflow| !logged.permissions.beyond_authorizations(outflow).is_empty());
        let lookups: Vec<_> = others.iter().map(|outflow| chain.node.transaction(outflow.hash)).collect();
        let transactions: Vec<_> = stream::iter(lookups).buffered(AT_ONCE).try_collect().await?;
        for (outflow, transaction) in others.into_iter().zip(transactions) {
            match transaction {
                Some(sent) if sent.from == chain.wallet => {
                    logged.sent.insert(sent.nonce, outflow.hash);
                }
                Some(_) => logged.taken.push(outflow),
                None => {
                    logged.of_unknown_sender.insert(outflow.hash);
                    logged.taken.push(outflow);
                }
            }
        }
        Ok(logged)
    }

    /// The hashes of the ledger's newest transactions. They spare asking a node who sent each.
    async fn own_hashes(&self, chain: &ChainView, wanted: u64) -> Result<HashSet<String>> {
        let mut hashes = HashSet::new();
        if wanted == 0 {
            return Ok(hashes);
        }
        let nonces = chain.mined.saturating_sub(wanted + NONCE_MARGIN)..chain.pending + NONCE_MARGIN;
        for first in nonces.step_by(PAYMENTS_PER_JOB) {
            let lane = chain.lane.clone();
            let page = first..first + PAYMENTS_PER_JOB as u64;
            for payment in self.ledger.run(move |tx| tx.transactions_on(&lane, page)).await? {
                hashes.extend(payment.versions().map(|(.., signed)| signed.hash.clone()));
            }
        }
        Ok(hashes)
    }

    async fn permissions(&self, chain: &ChainView, from: u64) -> Result<Permissions> {
        let lane = chain.lane.clone();
        let pending = chain.pending;
        // In one job, so that none is missed on its way from open to ended.
        let ids = self.ledger.run(move |tx| permitting_payments(tx, &lane, from, pending)).await?;
        let mut permissions = Permissions::default();
        for ids in ids.chunks(PAYMENTS_PER_JOB) {
            let ids = ids.to_vec();
            let reading = self.ledger.run(move |tx| ids.iter().map(|id| tx.payment(*id)).collect());
            let payments: Vec<Payment> = reading.await?;
            for payment in &payments {
                permissions.add(payment)?;
            }
        }
        Ok(permissions)
    }

    /// `unadopted` are transactions that the ledger lacks too, and whose allowances explain pulls.
    pub(crate) async fn unknown_pulls(
        &self,
        logged: &mut Logged,
        unadopted: &[Payment],
    ) -> Result<Vec<Pull>> {
        for payment in unadopted {
            logged.permissions.add(payment)?;
        }
        let mut pulls = Vec::new();
        for outflow in &logged.taken {
            let Outflow { hash, block_number, .. } = *outflow;
            let unexplained = logged.permissions.unexplained(outflow);
            // It may be an older transaction of our own, which a node that lags does not have.
            if !unexplained.is_empty()
                && logged.of_unknown_sender.contains(&hash)
                && logged.permissions.knows_each_authorization(outflow)
            {
                return Err(
                    RpcError::Unavailable(format!("it logs {hash}, and lacks that transaction")).into()
                );
            }
            for position in unexplained {
                let flow = outflow.transfers[position].clone();
                let id = names::fixed_id(&format!("pull {hash} {position} {}", flow.owner));
                pulls.push(Pull { id, hash, block_number, flow });
            }
        }
        let sifting = self.ledger.run(move |tx| {
            let mut unknown = Vec::new();
            for pull in pulls {
                if tx.position_of(pull.id)?.is_none() {
                    unknown.push(pull);
                }
            }
            Ok(unknown)
        });
        sifting.await
    }
}

fn permitting_payments(tx: &Tx, lane: &Lane, from: u64, pending: u64) -> Result<Vec<Uuid>> {
    let mut ids = tx.permissions_since(lane, from)?;
    ids.extend(tx.ids_in_lane(lane, Stage::Authorized)?);
    ids.extend(tx.ids_in_lane(lane, Stage::Allowing)?);
    let may_be_mined = 0..pending.max(tx.lane(lane)?.mined_count.unwrap_or(0)) + NONCE_MARGIN;
    for stage in [Stage::Sending, Stage::Mined, Stage::Yielded, Stage::Unsent] {
        let open = tx.in_lane(lane, stage, Some(may_be_mined.clone()), u32::MAX)?;
        ids.extend(open.iter().map(|payment| payment.id));
    }
    ids.sort();
    ids.dedup();
    Ok(ids)
}

/// All logs up to the head agreed with the ledger, so the final ones need not be read again.
pub fn note_logs_read(tx: &mut Tx, lane: &Lane, head: u64) -> Result<()> {
    let config = tx.config();
    let confirmations = names::stored_network(&config.settings, &lane.network)?.confirmations;
    let next = (head + 2).saturating_sub(confirmations + OVERLAP);
    let mut state = tx.lane(lane)?;
    if state.unread_block < Some(next) {
        state.unread_block = Some(next);
        tx.forget_permissions_before(lane, next, head)?;
        tx.save_lane(lane, &state)?;
    }
    Ok(())
}
