//! Tokens that left a wallet in somebody else's transaction, by a signature that the ledger lacks.

use std::collections::{BTreeMap, HashSet};

use agentpay_protocol::Result;
use agentpay_rail::{Outflow, Permission, Pull};
use alloy_primitives::{Address, B256};
use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::node::Node;
use crate::operation::outflows::Bundles;
use crate::outflows::Outflows;
use crate::permissions::Permissions;
use crate::tempo_transaction;
use agentpay_rpc::RpcError;

const AT_ONCE: usize = 8;

pub struct LoggedOutflows {
    node: Node,
    wallet: Address,
    /// What is not explained so far.
    outflows: Outflows,
    /// Those whose sender no node could name.
    of_unknown_sender: HashSet<B256>,
    permissions: Permissions,
    /// Whoever sends a transaction on Tempo may give it another hash than the ledger has, but no other id.
    own_ids: HashSet<B256>,
    /// The other transactions that the wallet's key has signed, and that are on none of its nonces.
    uncounted: Vec<B256>,
    bundles: Bundles,
}

fn lacks_transaction(hash: B256) -> RpcError {
    RpcError::Unavailable(format!("it has a log of the transaction {hash}, but not the transaction itself"))
}

impl LoggedOutflows {
    pub fn new(node: Node, wallet: Address, outflows: Outflows, bundles: Bundles) -> Self {
        Self {
            node,
            wallet,
            outflows,
            of_unknown_sender: HashSet::new(),
            permissions: Permissions::default(),
            own_ids: HashSet::new(),
            uncounted: Vec::new(),
            bundles,
        }
    }

    async fn look_up_draws(&mut self) -> Result<()> {
        let draws = std::mem::take(&mut self.outflows.draws);
        let lookups: Vec<_> = draws.iter().map(|hash| self.node.known_transaction(*hash)).collect();
        let transactions: Vec<_> = stream::iter(lookups).buffered(AT_ONCE).try_collect().await?;
        for (hash, transaction) in draws.into_iter().zip(transactions) {
            let sent = transaction.ok_or_else(|| lacks_transaction(hash))?;
            if sent.tempo_id.is_none_or(|id| !self.own_ids.contains(&id)) {
                self.uncounted.push(hash);
            }
        }
        Ok(())
    }
}

#[async_trait]
impl agentpay_rail::Outflows for LoggedOutflows {
    fn count(&self) -> usize {
        self.outflows.found.len() + self.outflows.draws.len() + self.bundles.count()
    }

    fn unread(&self) -> Option<String> {
        self.outflows.unread.clone()
    }

    fn leave_out(&mut self, hashes: &HashSet<String>) {
        self.outflows.found.retain(|outflow| !hashes.contains(&outflow.hash.to_string()));
        self.outflows.draws.retain(|hash| !hashes.contains(&hash.to_string()));
    }

    fn permit(&mut self, permission: &Permission) -> Result<()> {
        for payload in &permission.payloads {
            self.own_ids.insert(tempo_transaction::id(payload, self.wallet));
            self.bundles.note_signed(payload)?;
        }
        self.permissions.add(self.wallet, permission)
    }

    async fn look_up(&mut self) -> Result<BTreeMap<u64, String>> {
        self.look_up_draws().await?;
        let mut doubtful = std::mem::take(&mut self.outflows.found);
        doubtful.retain(|outflow| !self.permissions.beyond_authorizations(outflow).is_empty());
        let lookups: Vec<_> =
            doubtful.iter().map(|outflow| self.node.known_transaction(outflow.hash)).collect();
        let transactions: Vec<_> = stream::iter(lookups).buffered(AT_ONCE).try_collect().await?;
        let mut own = BTreeMap::new();
        for (outflow, transaction) in doubtful.into_iter().zip(transactions) {
            match transaction {
                Some(sent) if sent.from == self.wallet => {
                    if let Some(nonce) = sent.nonce {
                        own.insert(nonce, outflow.hash.to_string());
                    } else if sent.tempo_id.is_none_or(|id| !self.own_ids.contains(&id)) {
                        self.uncounted.push(outflow.hash);
                    }
                }
                Some(_) => self.outflows.found.push(outflow),
                None => {
                    self.of_unknown_sender.insert(outflow.hash);
                    self.outflows.found.push(outflow);
                }
            }
        }
        self.bundles.read(&self.node, &self.outflows.found).await?;
        Ok(own)
    }

    fn unexplained(&mut self) -> Result<Vec<Outflow>> {
        let mut pulls = Vec::new();
        let mut reported = HashSet::new();
        for hash in &self.uncounted {
            pulls.push(Outflow::Transaction { hash: hash.to_string() });
        }
        for outflow in &self.outflows.found {
            let hash = outflow.hash;
            let positions = self.bundles.unexplained(outflow, &mut self.permissions);
            // It may be an older transaction of our own, which a node that lags does not have.
            let may_be_ours =
                self.of_unknown_sender.contains(&hash) && self.permissions.knows_each_authorization(outflow);
            if may_be_ours && !positions.is_empty() {
                return Err(lacks_transaction(hash).into());
            }
            for position in positions {
                reported.insert(hash);
                let flow = (&outflow.transfers[position]).into();
                pulls.push(Outflow::Pull(Pull {
                    hash: hash.to_string(),
                    block_number: outflow.block_number,
                    position,
                    flow,
                }));
            }
        }
        pulls.extend(self.bundles.unlogged(&reported));
        Ok(pulls)
    }
}
