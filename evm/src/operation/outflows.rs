//! Tells the ledger's own operations from others, and finds what those took.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;

use agentpay_protocol::Result;
use agentpay_rail::Pull;
use agentpay_rpc::RpcError;
use alloy_primitives::{Address, B256};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::encoding::{Envelope, is_operation};
use super::receipt::{Ran, operations_of, parts_of};
use crate::effects;
use crate::node::{Node, Order, Receipt};
use crate::outflows::Outflow;
use crate::permissions::Permissions;

const AT_ONCE: usize = 8;
/// No page of this search is kept, so it must stay short.
const MOST_REQUESTS: usize = 12;
/// The positions of a treasury's transfers begin here, far from those of the wallet's own.
const FIRST_DRAW: usize = 1 << 20;

pub struct Bundles {
    wallet: Address,
    /// Without it and without any of `signed`, no receipt is read, and an operation looks like any pull.
    sends_operations: bool,
    signed: HashSet<B256>,
    /// The hash of each operation of the wallet's that went through, with that of its bundle.
    succeeded: Vec<(B256, B256)>,
    receipts: HashMap<B256, Receipt>,
}

impl Bundles {
    pub fn new(wallet: Address, sends_operations: bool) -> Self {
        Self {
            wallet,
            sends_operations,
            signed: HashSet::new(),
            succeeded: Vec::new(),
            receipts: HashMap::new(),
        }
    }

    /// An operation takes no nonce, and leaves no token's log of the wallet if it draws on a treasury or
    /// sends the coin. So the entry point's logs are read too, newest first.
    pub async fn search(&mut self, node: &Node, mut blocks: Range<u64>) -> Result<()> {
        let filter = operations_of(self.wallet);
        for _ in 0..MOST_REQUESTS {
            if blocks.is_empty() || !self.sends_operations {
                break;
            }
            let page = match node.log_page(&filter, blocks.clone(), Order::NewestFirst).await {
                Err(RpcError::Rejected { .. }) => break,
                other => other?,
            };
            blocks.end = page.blocks.start;
            for log in &page.logs {
                if let (Some(ran), Some(bundle)) = (Ran::read(log), log.transaction_hash)
                    && ran.success
                {
                    self.succeeded.push((ran.hash, bundle));
                }
            }
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.succeeded.len()
    }

    fn with_unknown_operations(&self) -> BTreeSet<B256> {
        let unknown = self.succeeded.iter().filter(|(hash, _)| !self.signed.contains(hash));
        unknown.map(|(_, bundle)| *bundle).collect()
    }

    pub fn note_signed(&mut self, built: &[u8]) -> Result<()> {
        if is_operation(built) {
            self.signed.insert(Envelope::read(built)?.hash());
        }
        Ok(())
    }

    /// Anybody may send an operation through a contract of their own, so any transaction may be a bundle.
    pub async fn read(&mut self, node: &Node, outflows: &[Outflow]) -> Result<()> {
        if !self.sends_operations && self.signed.is_empty() {
            return Ok(());
        }
        let mut hashes = self.with_unknown_operations();
        hashes.extend(outflows.iter().map(|outflow| outflow.hash));
        let lookups: Vec<_> = hashes.iter().map(|hash| node.known_receipt(*hash)).collect();
        let receipts: Vec<_> = stream::iter(lookups).buffered(AT_ONCE).try_collect().await?;
        for (hash, receipt) in hashes.into_iter().zip(receipts) {
            let Some(receipt) = receipt else {
                let cause = format!("it has a log of the transaction {hash}, but not its receipt");
                return Err(RpcError::Unavailable(cause).into());
            };
            if !parts_of(&receipt, self.wallet).is_empty() {
                self.receipts.insert(hash, receipt);
            }
        }
        Ok(())
    }

    /// What unknown operations drew from treasuries, and the bundles in which they moved nothing that
    /// `reported` has.
    pub fn unlogged(&self, reported: &HashSet<B256>) -> Vec<agentpay_rail::Outflow> {
        let mut found = Vec::new();
        for bundle in self.with_unknown_operations() {
            let Some(receipt) = self.receipts.get(&bundle) else { continue };
            let hash = bundle.to_string();
            let count_before = found.len();
            let mut position = FIRST_DRAW;
            for part in parts_of(receipt, self.wallet) {
                for flow in effects::drawn(part.logs, self.wallet) {
                    position += 1;
                    if flow.to != self.wallet && !self.signed.contains(&part.ran.hash) {
                        let block_number = receipt.block_number;
                        let pull = Pull { hash: hash.clone(), block_number, position, flow: (&flow).into() };
                        found.push(agentpay_rail::Outflow::Pull(pull));
                    }
                }
            }
            if found.len() == count_before && !reported.contains(&bundle) {
                found.push(agentpay_rail::Outflow::Transaction { hash });
            }
        }
        found
    }

    /// The positions of the transfers that the ledger has not signed or allowed. Only the wallet's key signs
    /// an operation, so no allowance explains what an unknown one did.
    pub fn unexplained(&self, outflow: &Outflow, permissions: &mut Permissions) -> Vec<usize> {
        let Some(receipt) = self.receipts.get(&outflow.hash) else { return permissions.unexplained(outflow) };
        let mut rest: Vec<usize> = (0..outflow.transfers.len()).collect();
        let mut unexplained = Vec::new();
        for part in parts_of(receipt, self.wallet) {
            let is_own = self.signed.contains(&part.ran.hash);
            // One that was proven dead can still fail, and its paymaster then draws on an earlier allowance.
            if !is_own && !part.ran.success {
                continue;
            }
            for flow in part.logs.iter().filter_map(effects::read) {
                let Some(index) = rest.iter().position(|position| outflow.transfers[*position] == flow)
                else {
                    continue;
                };
                let position = rest.remove(index);
                if !is_own {
                    unexplained.push(position);
                }
            }
        }
        let others = Outflow {
            transfers: rest.iter().map(|position| outflow.transfers[*position].clone()).collect(),
            authorizations: outflow.authorizations.clone(),
            ..*outflow
        };
        unexplained.extend(permissions.unexplained(&others).into_iter().map(|index| rest[index]));
        unexplained.sort_unstable();
        unexplained
    }
}
