//! What logs say left the wallet.

use agentpay_protocol::U256;
use alloy_primitives::{Address, B256, address};
use alloy_sol_types::SolEvent;

use crate::Node;
use crate::abi::{Collectibles, Erc20, PERMIT2, Permit2};
use crate::calldata::{Flow, FlowKind};
use crate::node::{At, Log, Receipt, RpcResult};
use crate::treasury_abi::owner_drawn_on;

/// From the Glamsterdam upgrade on, each move of the coin is logged as a transfer of this token (EIP-7708).
pub(crate) const COIN_LOGGER: Address = address!("0xfffffffffffffffffffffffffffffffffffffffe");

/// A move of the coin is no flow: it is counted as its transaction's value.
pub fn read(log: &Log) -> Option<Flow> {
    if log.address == COIN_LOGGER {
        return None;
    }
    decode(log)
}

/// How much of the coin the logs show leaving the wallet. It is zero on a chain that does not log that.
pub fn coin_sent(logs: &[Log], wallet: Address) -> U256 {
    let mut total = U256::ZERO;
    for flow in logs.iter().filter_map(decode) {
        if flow.token == COIN_LOGGER && flow.owner == wallet {
            total = total.saturating_add(flow.amount);
        }
    }
    total
}

/// A collectible counts as one unit of its contract, which no limit covers.
fn decode(log: &Log) -> Option<Flow> {
    let party = |index: usize| log.topics.get(index).map(|topic| Address::from_word(*topic));
    let word = log.data.first_chunk::<32>().map(|word| U256::from_be_bytes(*word));
    let flow = |token, first: usize, amount, kind| {
        Some(Flow { token, owner: party(first)?, to: party(first + 1)?, amount, kind })
    };
    let event = *log.topics.first()?;
    let collectible = log.topics.len() == 4;
    let amount = if collectible { Some(U256::from(1)) } else { word };
    match event {
        Erc20::Transfer::SIGNATURE_HASH => flow(log.address, 1, amount?, FlowKind::Transfer),
        Erc20::Approval::SIGNATURE_HASH => flow(log.address, 1, amount?, FlowKind::SetAllowance),
        Collectibles::TransferSingle::SIGNATURE_HASH | Collectibles::TransferBatch::SIGNATURE_HASH => {
            flow(log.address, 2, U256::from(1), FlowKind::Transfer)
        }
        Collectibles::ApprovalForAll::SIGNATURE_HASH if !word?.is_zero() => {
            flow(log.address, 1, U256::MAX, FlowKind::SetAllowance)
        }
        Permit2::Approval::SIGNATURE_HASH | Permit2::Permit::SIGNATURE_HASH if log.address == PERMIT2 => {
            Some(Flow {
                token: party(2)?,
                owner: party(1)?,
                to: party(3)?,
                amount: word?,
                kind: FlowKind::SetPermit2Allowance,
            })
        }
        _ => None,
    }
}

/// Whether the logs show this flow. A token may keep a fee, so any amount above nothing will do.
pub fn shows(logs: &[Log], expected: &Flow) -> bool {
    let kind = if expected.kind == FlowKind::AddAllowance { FlowKind::SetAllowance } else { expected.kind };
    logs.iter().filter_map(read).any(|flow| {
        (flow.token, flow.owner, flow.to, flow.kind) == (expected.token, expected.owner, expected.to, kind)
            && (expected.amount.is_zero() || !flow.amount.is_zero())
    })
}

/// The transfers from the treasuries that the logs show the wallet drawing on.
pub fn drawn(logs: &[Log], wallet: Address) -> Vec<Flow> {
    let owners: Vec<Address> = logs.iter().filter_map(|log| owner_drawn_on(log, wallet)).collect();
    let mut flows: Vec<Flow> = logs.iter().filter_map(read).collect();
    flows.retain(|flow| {
        flow.kind == FlowKind::Transfer && flow.owner != wallet && owners.contains(&flow.owner)
    });
    flows
}

/// The wallet's outflows, what it drew from a treasury for others, and the allowances that are higher than
/// they were at `before`.
pub async fn outflows(node: &Node, wallet: Address, logs: &[Log], before: At) -> Vec<Flow> {
    let mut flows: Vec<Flow> = Vec::new();
    for flow in logs.iter().filter_map(read).filter(|flow| flow.owner == wallet && !flow.amount.is_zero()) {
        match flows
            .iter_mut()
            .find(|seen| (seen.token, seen.to, seen.kind) == (flow.token, flow.to, flow.kind))
        {
            Some(seen) if flow.kind == FlowKind::Transfer => {
                seen.amount = seen.amount.saturating_add(flow.amount)
            }
            Some(seen) => seen.amount = seen.amount.max(flow.amount),
            None => flows.push(flow),
        }
    }
    let mut counted = Vec::new();
    for flow in flows {
        // Many tokens log what is left of an allowance when it is used. If the node cannot say, it counts.
        let lowered = flow.kind != FlowKind::Transfer
            && allowance(node, &flow, before).await.is_ok_and(|(was, _)| flow.amount < was);
        if !lowered {
            counted.push(flow);
        }
    }
    counted.extend(drawn(logs, wallet).into_iter().filter(|flow| flow.to != wallet));
    counted
}

async fn allowance(node: &Node, flow: &Flow, at: At) -> RpcResult<(U256, u64)> {
    node.allowance(flow.owner, flow.token, flow.to, flow.kind == FlowKind::SetPermit2Allowance, at).await
}

/// How much of an allowance was still unspent when this transaction overwrote it. Whatever left
/// the wallet earlier in the same block is taken for the spender's doing, unless `ours` sent it.
pub async fn unspent_before(
    node: &Node,
    overwrite: &Flow,
    receipt: &Receipt,
    ours: &[B256],
) -> RpcResult<U256> {
    let block = receipt.block_number;
    let (mut left, _) = allowance(node, overwrite, At::Block(block.saturating_sub(1))).await?;
    let first_log = receipt.in_bundle.as_ref().map(|in_bundle| in_bundle.first_log);
    if (receipt.transaction_index == 0 && first_log.is_none()) || left.is_zero() {
        return Ok(left);
    }
    let topics = [Some(Erc20::Transfer::SIGNATURE_HASH), Some(overwrite.owner.into_word())];
    for log in node.logs(&[overwrite.token], &topics, block, block).await? {
        // A user operation's own transfers, and its fee, are in the same block too.
        let is_later = first_log.zip(log.log_index).is_some_and(|(first, index)| index.to::<u64>() >= first);
        if !is_later && log.transaction_hash.is_none_or(|hash| !ours.contains(&hash)) {
            left = left.saturating_sub(read(&log).map_or(U256::MAX, |flow| flow.amount));
        }
    }
    Ok(left)
}
