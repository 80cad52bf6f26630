//! The `rpc` commands that have a meaning on Solana.

use agentpay_protocol::call::RpcQuery;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use serde_json::{Value, json};

use crate::address::{NATIVE_DECIMALS, parse_address};
use crate::mint::{Mint, TokenAccount, associated_account};
use crate::node::{Commitment, Node};
use crate::parties;
use crate::transaction::SIGNATURE_BYTES;

/// `rpc_url` is how the endpoint is shown. A block's number is its slot.
pub async fn answer(node: &Node, rpc_url: &str, query: RpcQuery) -> Result<Value> {
    match query {
        RpcQuery::Chain => {
            let genesis_hash = node.genesis_hash().await?;
            let slot = node.tip(Commitment::Confirmed).await?.slot;
            Ok(json!({
                "rpcUrl": rpc_url,
                "chainId": 0,
                "genesisHash": genesis_hash,
                "latestBlockNumber": slot.to_string(),
            }))
        }
        RpcQuery::BlockNumber => {
            let slot = node.tip(Commitment::Confirmed).await?.slot;
            Ok(json!({ "rpcUrl": rpc_url, "blockNumber": slot.to_string() }))
        }
        RpcQuery::Balance { address, token: None, .. } => lamports(node, &address).await,
        RpcQuery::Balance { address, token: Some(mint), decimals } => {
            tokens(node, &address, &mint, decimals).await
        }
        RpcQuery::Tx { hash } | RpcQuery::Receipt { hash } => {
            transaction(node, checked_signature(&hash)?).await
        }
        _ => Err(Error::invalid("this `rpc` command is only for EVM networks")
            .hint("on Solana, use `chain`, `block-number`, `balance`, `tx` or `receipt`")),
    }
}

async fn lamports(node: &Node, owner: &str) -> Result<Value> {
    let held = parties::balance(node, parse_address(owner)?, None).await?;
    Ok(json!({
        "kind": "native",
        "owner": owner,
        "balanceWei": held.to_string(),
        "formatted": Amount::from_base(U256::from(held), NATIVE_DECIMALS),
    }))
}

async fn tokens(node: &Node, owner: &str, token: &str, decimals: Option<u8>) -> Result<Value> {
    let holder = parse_address(owner)?;
    let mint = Mint::fetch(node, parse_address(token)?).await?;
    let decimals = decimals.unwrap_or(mint.decimals);
    if decimals > agentpay_protocol::amount::MAX_DECIMALS {
        return Err(Error::invalid("the token states no usable decimals").hint("give --decimals, at most 36"));
    }
    let address = associated_account(&holder, &mint.address, &mint.program);
    let [account] = node.accounts([address]).await?;
    let held = TokenAccount::read(account.as_ref()).map_or(0, |account| account.amount);
    Ok(json!({
        "kind": "spl",
        "token": token,
        "owner": owner,
        "tokenAccount": address.to_string(),
        "rentLamports": account.map_or(0, |account| account.lamports).to_string(),
        "balanceWei": held.to_string(),
        "decimals": decimals,
        "formatted": Amount::from_base(U256::from(held), decimals),
    }))
}

pub(crate) fn checked_signature(typed: &str) -> Result<&str> {
    let signature = typed.trim();
    if !bs58::decode(signature).into_vec().is_ok_and(|bytes| bytes.len() == SIGNATURE_BYTES) {
        return Err(Error::invalid(format!("{} is not a Solana signature", quoted(signature)))
            .hint("write its base58 characters in their exact letter case"));
    }
    Ok(signature)
}

/// As the node gives it, with its outcome under `meta`.
async fn transaction(node: &Node, signature: &str) -> Result<Value> {
    let options = json!({
        "commitment": Commitment::Confirmed,
        "encoding": "json",
        "maxSupportedTransactionVersion": 1,
    });
    let found: Value = node.call("getTransaction", json!([signature, options])).await?;
    if !found.is_object() {
        return Err(Error::new(Code::NotFound, format!("the node has no transaction {signature}"))
            .hint("it may not be confirmed yet, or be on another --network")
            .retryable(true));
    }
    Ok(found)
}
