//! One node's view of the chain, as JSON-RPC.

use std::sync::Arc;

use agentpay_evm::RpcError;
use alloy_consensus::Transaction;
use alloy_primitives::{Address, B256, Bytes, Log, U64, U128, U256};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::chain::{Block, Deed, Included, Sent, delegation_in};
use crate::{exchange, feed};

const TIP: u128 = 100_000_000;
const STRANGER: Address = Address::repeat_byte(0x5a);

pub struct Node<'a> {
    pub wallet: Address,
    pub blocks: &'a [Arc<Block>],
    /// How many blocks it has the state of.
    pub states_kept: usize,
}

pub fn refused(message: &str) -> RpcError {
    RpcError::Rejected { code: -32000, message: message.into(), data: None }
}

fn parse<'a, T: Deserialize<'a>>(value: &'a Value) -> T {
    T::deserialize(value).unwrap()
}

impl Node<'_> {
    pub fn answer(&self, method: &str, params: &Value) -> Result<Value, RpcError> {
        let first = &params[0];
        Ok(match method {
            "eth_gasPrice" => json!(U128::from(self.blocks[self.height()].base_fee + TIP)),
            "eth_maxPriorityFeePerGas" => json!(U128::from(TIP)),
            "eth_getBalance" => json!(U256::from(u128::MAX)),
            "eth_getCode" => json!("0x00"),
            "eth_estimateGas" => json!(U64::from(if first["data"] == "0x" { 21_000 } else { 50_000 })),
            "eth_getTransactionCount" => json!(U64::from(self.with_state(&params[1])?.state.nonce)),
            "eth_call" if parse::<Option<Address>>(&first["to"]) == Some(feed::ADDRESS) => {
                let data: Bytes = parse(&first["data"]);
                json!(Bytes::from(feed::read(&data, self.height(), self.blocks[self.height()].timestamp)))
            }
            "eth_call" => {
                let state = &self.with_state(&params[1])?.state;
                let data: Bytes = parse(&first["data"]);
                if let Some(output) =
                    parse::<Option<Address>>(&first["to"]).and_then(|to| exchange::read(to, &data))
                {
                    return Ok(json!(Bytes::from(output)));
                }
                let output =
                    if data.is_empty() { Some(Vec::new()) } else { state.read(parse(&first["to"]), &data) };
                json!(Bytes::from(output.ok_or_else(|| refused("execution reverted"))?))
            }
            "eth_getBlockByNumber" => self.block(self.number(first), params[1] == true),
            "eth_getTransactionByHash" => json!(self.find(first).map(|(.., it)| self.transaction(it))),
            "eth_getTransactionReceipt" => json!(self.find(first).map(|found| self.receipt(found))),
            "eth_getLogs" => self.logs(first),
            _ => panic!("the model has no {method}"),
        })
    }

    fn height(&self) -> usize {
        self.blocks.len() - 1
    }

    fn number(&self, tag: &Value) -> usize {
        if tag == "latest" || tag == "pending" { self.height() } else { parse::<U64>(tag).to() }
    }

    pub fn with_state(&self, tag: &Value) -> Result<&Block, RpcError> {
        let number = self.number(tag);
        let block = self.blocks.get(number).ok_or_else(|| refused("header not found"))?;
        if self.height() - number >= self.states_kept {
            return Err(refused("missing trie node"));
        }
        Ok(block)
    }

    /// A transaction with its block's number, and its place in the block.
    fn find(&self, hash: &Value) -> Option<(usize, usize, &Included)> {
        let hash: B256 = parse(hash);
        for (number, block) in self.blocks.iter().enumerate().rev() {
            if let Some(index) = block.transactions.iter().position(|included| included.hash == hash) {
                return Some((number, index, &block.transactions[index]));
            }
        }
        None
    }

    fn block(&self, number: usize, in_full: bool) -> Value {
        let Some(block) = self.blocks.get(number) else { return Value::Null };
        let mut shown = json!({
            "number": U64::from(number),
            "hash": block.hash,
            "parentHash": number.checked_sub(1).map(|parent| self.blocks[parent].hash),
            "timestamp": U64::from(block.timestamp),
            "baseFeePerGas": U128::from(block.base_fee),
        });
        if in_full {
            shown["transactions"] = block.transactions.iter().map(|it| self.transaction(it)).collect();
        }
        shown
    }

    fn transaction(&self, included: &Included) -> Value {
        let (from, to, nonce, delegation) = match &included.sent {
            Sent::ByWallet(own) => (self.wallet, own.to(), own.nonce(), delegation_in(own)),
            Sent::ByStranger(Deed::Delegate(signed)) => (STRANGER, None, 0, Some(signed)),
            Sent::ByStranger(_) => (STRANGER, None, 0, None),
        };
        json!({
            "hash": included.hash,
            "from": from,
            "to": to,
            "nonce": U64::from(nonce),
            "value": U256::ZERO,
            "input": included.input(),
            "authorizationList": Vec::from_iter(delegation),
        })
    }

    fn receipt(&self, (number, index, included): (usize, usize, &Included)) -> Value {
        json!({
            "transactionHash": included.hash,
            "blockNumber": U64::from(number),
            "blockHash": self.blocks[number].hash,
            "transactionIndex": U64::from(index),
            "status": U64::from(!exchange::has_reverted(&included.input(), &included.logs)),
            "gasUsed": U64::from(21_000),
            "effectiveGasPrice": U128::from(self.blocks[number].base_fee),
            "logs": Vec::from_iter(included.logs.iter().map(|log| self.log(number, included, log))),
        })
    }

    /// Past its own head it finds nothing, and does not say so.
    fn logs(&self, filter: &Value) -> Value {
        let contracts: Vec<Address> = parse(&filter["address"]);
        let mut wanted: Vec<Vec<B256>> = Vec::new();
        for topic in filter["topics"].as_array().unwrap() {
            wanted.push(if topic.is_array() {
                parse(topic)
            } else {
                Vec::from_iter(parse::<Option<B256>>(topic))
            });
        }
        let fits = |log: &&Log| {
            let mut pairs = wanted.iter().zip(log.topics());
            contracts.contains(&log.address)
                && pairs.all(|(any_of, topic)| any_of.is_empty() || any_of.contains(topic))
        };

        let mut found = Vec::new();
        for number in self.number(&filter["fromBlock"])..=self.number(&filter["toBlock"]).min(self.height()) {
            for included in &self.blocks[number].transactions {
                found.extend(included.logs.iter().filter(fits).map(|log| self.log(number, included, log)));
            }
        }
        Value::Array(found)
    }

    fn log(&self, number: usize, included: &Included, log: &Log) -> Value {
        let mut of_block = self.blocks[number].transactions.iter().flat_map(|included| &included.logs);
        json!({
            "logIndex": of_block.position(|other| std::ptr::eq(other, log)).map(U64::from),
            "address": log.address,
            "topics": log.topics(),
            "data": log.data.data,
            "transactionHash": included.hash,
            "blockNumber": U64::from(number),
        })
    }
}
