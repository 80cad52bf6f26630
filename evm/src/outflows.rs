//! The tokens that left a wallet and the allowances that it gave, as their logs tell it.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use agentpay_protocol::U256;
use alloy_primitives::{Address, B256};
use alloy_sol_types::SolEvent;

use crate::abi::{Eip712, Erc20, PERMIT2, Permit2};
use crate::block_ranges::BlockRanges;
use crate::caches::Stopwatch;
use crate::calldata::Flow;
use crate::kept_logs::KeptLogs;
use crate::node::{Log, LogFilter, Order, RpcResult};
use crate::tempo::keychain::{KEYCHAIN, Keychain, spend_by};
use crate::{Node, RpcError, effects};

/// A search that takes more requests than this keeps what it reads, and the next goes on from there.
const FEW_REQUESTS: u64 = 12;
const LONGEST_SEARCH: Duration = Duration::from_secs(60);

/// What one transaction took from the wallet.
pub struct Outflow {
    pub hash: B256,
    pub block_number: u64,
    /// Transfers and allowances. None is of zero, which anybody can have a token log.
    pub transfers: Vec<Flow>,
    /// The EIP-3009 authorizations that it used, by token and nonce.
    pub authorizations: Vec<(Address, U256)>,
}

#[derive(Default)]
pub struct Outflows {
    pub found: Vec<Outflow>,
    /// On Tempo, the transactions in which the wallet's key spent as another account's access key.
    pub draws: Vec<B256>,
    /// Why the oldest of the blocks were not read, if they were not.
    pub unread: Option<String>,
    /// Another search would get no further.
    pub was_refused: bool,
}

pub struct Search<'a> {
    pub node: &'a Node,
    pub wallet: Address,
    pub tokens: &'a [Address],
    pub confirmations: u64,
    pub kept: &'a KeptLogs,
    pub stopwatch: &'a Stopwatch,
}

/// The nonce of the EIP-3009 authorization whose use the log tells of.
pub fn used_authorization(log: &Log) -> Option<U256> {
    match log.topics[..] {
        [Eip712::AuthorizationUsed::SIGNATURE_HASH, _, nonce] => Some(nonce.into()),
        _ => None,
    }
}

impl Search<'_> {
    /// Reads the newest blocks first, in at most `most_requests`.
    pub async fn read(&self, blocks: Range<u64>, most_requests: usize) -> RpcResult<Outflows> {
        let Self { wallet, tokens, .. } = *self;
        if tokens.is_empty() {
            return Ok(Outflows::default());
        }
        let events = [
            Erc20::Transfer::SIGNATURE_HASH,
            Erc20::Approval::SIGNATURE_HASH,
            Eip712::AuthorizationUsed::SIGNATURE_HASH,
            Permit2::Permit::SIGNATURE_HASH,
        ];
        let filter = LogFilter::of_owner(&[tokens, &[PERMIT2]].concat(), &events, wallet);
        let (logs, outcome) = self.read_logs(&filter, blocks, most_requests).await?;
        Ok(Outflows { found: by_transaction(&logs, wallet, tokens), ..outcome })
    }

    /// As [`Self::read`], for what the keychain has logged.
    pub async fn read_draws(&self, blocks: Range<u64>, most_requests: usize) -> RpcResult<Outflows> {
        let topics = [Some(Keychain::AccessKeySpend::SIGNATURE_HASH), None, Some(self.wallet.into_word())];
        let (mut logs, mut outcome) =
            self.read_logs(&LogFilter::new(&[KEYCHAIN], &topics), blocks, most_requests).await?;
        logs.sort_by_key(|log| log.block_number);
        let mut seen = HashSet::new();
        for log in logs {
            let is_wanted =
                spend_by(&log, self.wallet).is_some_and(|(_, token)| self.tokens.contains(&token));
            outcome.draws.extend(log.transaction_hash.filter(|hash| is_wanted && seen.insert(*hash)));
        }
        Ok(outcome)
    }

    /// The second part says only what is unread.
    async fn read_logs(
        &self,
        filter: &LogFilter,
        blocks: Range<u64>,
        most_requests: usize,
    ) -> RpcResult<(Vec<Log>, Outflows)> {
        let Self { node, tokens, kept, .. } = *self;
        let deadline = (self.stopwatch)() + LONGEST_SEARCH;
        let mut unread = BlockRanges::default();
        unread.add(blocks.clone());
        let mut logs = Vec::new();
        let mut refusal = None;
        let mut is_keeping = false;
        for _ in 0..most_requests {
            let Some(newest) = unread.newest() else { break };
            let page = match node.log_page(filter, newest, Order::NewestFirst).await {
                Err(error @ RpcError::Rejected { .. }) => {
                    refusal = Some(error.to_string());
                    break;
                }
                other => other?,
            };
            unread.remove(&page.blocks);
            if is_keeping {
                kept.keep(tokens, &page);
            } else if unread.count() / (page.blocks.end - page.blocks.start) > FEW_REQUESTS {
                is_keeping = true;
                kept.prepare(node, tokens, &blocks, self.confirmations).await?;
                logs.extend(kept.supply(&mut unread));
            }
            logs.extend(page.logs);
            if is_keeping && (self.stopwatch)() > deadline {
                break;
            }
        }
        let why = refusal
            .as_deref()
            .unwrap_or("the endpoint serves few blocks at a time, and the daemon is still reading");
        let left = unread.count();
        let outcome = Outflows {
            unread: (left > 0)
                .then(|| format!("{left} of {} blocks are unread; {why}", blocks.end - blocks.start)),
            was_refused: refusal.is_some(),
            ..Outflows::default()
        };
        Ok((logs, outcome))
    }
}

fn by_transaction(logs: &[Log], wallet: Address, tokens: &[Address]) -> Vec<Outflow> {
    let mut outflows: Vec<Outflow> = Vec::new();
    let mut positions = HashMap::new();
    for log in logs {
        let Some(hash) = log.transaction_hash else { continue };
        let position = *positions.entry(hash).or_insert(outflows.len());
        if position == outflows.len() {
            let block_number = log.block_number.unwrap_or_default().to();
            outflows.push(Outflow { hash, block_number, transfers: Vec::new(), authorizations: Vec::new() });
        }
        if let Some(nonce) = used_authorization(log) {
            outflows[position].authorizations.push((log.address, nonce));
        } else if let Some(flow) = effects::read(log)
            && flow.owner == wallet
            && tokens.contains(&flow.token)
            && !flow.amount.is_zero()
        {
            outflows[position].transfers.push(flow);
        }
    }
    outflows.retain(|outflow| !outflow.transfers.is_empty());
    outflows.sort_by_key(|outflow| outflow.block_number);
    outflows
}
