//! What a mined transaction brought to an account.

use agentpay_protocol::{Result, U256};
use agentpay_rail::{Moved, Received};
use alloy_primitives::{Address, B256};
use alloy_sol_types::SolEvent;
use serde::Deserialize;
use serde_json::json;

use crate::abi::Erc20;
use crate::convert::account;
use crate::effects::COIN_LOGGER;
use crate::node::{Log, Node, RpcResult};
use agentpay_rpc::RpcError;

/// Other frames run in their caller's account, so their value goes nowhere.
const FRAMES_THAT_PAY: [&str; 4] = ["CALL", "CREATE", "CREATE2", "SELFDESTRUCT"];

struct Transfer {
    from: Address,
    to: Address,
    amount: U256,
}

/// A call, as `callTracer` tells of it.
#[derive(Deserialize)]
struct Frame {
    #[serde(rename = "type")]
    kind: String,
    from: Address,
    to: Option<Address>,
    value: Option<U256>,
    error: Option<String>,
    #[serde(default)]
    calls: Vec<Frame>,
}

impl Frame {
    fn add_transfers(&self, transfers: &mut Vec<Transfer>) {
        // A failure undoes all beneath it.
        if self.error.is_some() {
            return;
        }
        if let (Some(to), Some(amount)) = (self.to, self.value)
            && FRAMES_THAT_PAY.contains(&self.kind.as_str())
        {
            transfers.push(Transfer { from: self.from, to, amount });
        }
        for call in &self.calls {
            call.add_transfers(transfers);
        }
    }
}

/// Any contract can log a transfer, so only the token's own logs count.
fn logged_transfers(logs: &[Log], token: Address) -> Vec<Transfer> {
    let mut transfers = Vec::new();
    for log in logs.iter().filter(|log| log.address == token) {
        if let [Erc20::Transfer::SIGNATURE_HASH, from, to] = log.topics[..]
            && let Some(word) = log.data.first_chunk::<32>()
        {
            let amount = U256::from_be_bytes(*word);
            transfers.push(Transfer { from: Address::from_word(from), to: Address::from_word(to), amount });
        }
    }
    transfers
}

/// With whether there may be more. Before EIP-7708, only a trace shows what contracts passed on.
async fn coin_transfers(node: &Node, hash: B256, logs: &[Log]) -> RpcResult<(Vec<Transfer>, bool)> {
    let mut transfers = logged_transfers(logs, COIN_LOGGER);
    if !transfers.is_empty() {
        return Ok((transfers, false));
    }
    let Some(sent) = node.known_transaction(hash).await? else {
        return Err(RpcError::Unavailable("it has the receipt, and lacks the transaction".into()));
    };
    let tracing = node.ask::<Frame>("debug_traceTransaction", json!([hash, { "tracer": "callTracer" }]));
    if let Ok(root) = tracing.await {
        root.add_transfers(&mut transfers);
        return Ok((transfers, false));
    }
    let Some(to) = sent.to else { return Ok((transfers, true)) };
    let has_code = !node.code(to).await?.is_empty();
    // A function may hand the value on, or back.
    if sent.input.is_empty() || !has_code {
        transfers.push(Transfer { from: sent.from, to, amount: sent.value });
    }
    Ok((transfers, has_code))
}

/// `None` for a transaction that is in no block of the chain.
pub async fn received(
    node: &Node,
    confirmations: u64,
    hash: B256,
    payee: Address,
    token: Option<Address>,
) -> Result<Option<Received>> {
    // The head comes first, so that a reorganisation in between cannot make a block look deeper than it is.
    let head = node.head().await?;
    let Some(receipt) = node.known_receipt(hash).await? else { return Ok(None) };
    let block = node.known_block(receipt.block_number).await?;
    if block.hash != receipt.block_hash {
        return Ok(None);
    }
    let succeeded = receipt.status == 1;
    let (transfers, is_partial) = match token {
        _ if !succeeded => (Vec::new(), false),
        Some(token) => (logged_transfers(&receipt.logs, token), false),
        None => coin_transfers(node, hash, &receipt.logs).await?,
    };

    let mut incoming = Vec::new();
    let mut outgoing = Vec::new();
    for Transfer { from, to, amount } in transfers {
        if amount.is_zero() || from == to {
            continue;
        }
        if to == payee {
            incoming.push(Moved { counterparty: Some(account(from)), amount });
        } else if from == payee {
            outgoing.push(Moved { counterparty: Some(account(to)), amount });
        }
    }
    let depth = head.number.saturating_sub(block.number) + 1;
    Ok(Some(Received {
        hash: hash.to_string(),
        succeeded,
        block: block.number,
        timestamp: i64::try_from(block.timestamp).ok(),
        is_final: depth >= confirmations,
        incoming,
        outgoing,
        is_partial,
    }))
}
