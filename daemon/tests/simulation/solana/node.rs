//! What one node answers, from the blocks that it has. It follows agave's `rpc.rs`.

use std::ops::Range;

use agentpay_rpc::RpcError;
use agentpay_solana::Address;
use agentpay_solana::mint::TOKEN;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use solana_message::Message;
use solana_program_pack::Pack;
use spl_token_interface::state;

use super::cluster::{self, Accounts, Block, Executed, MINT, TOKEN_ACCOUNT_BYTES, VALID_FOR, WALLET, rent};
use super::wire::{SYSTEM, Transaction};
use crate::outside::START;

pub const SLOT_MILLISECONDS: u64 = 400;
pub const STATUS_CACHE_BLOCKS: usize = 300;
/// A node refuses to forward what has fewer blocks left than this.
const FORWARDING_DELAY: usize = 6;
const HISTORY_METHODS: [&str; 3] = ["getSignaturesForAddress", "getTransaction", "getBlock"];

type Answer = Result<Value, RpcError>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Serves {
    Everything,
    /// As some providers do.
    NoBlocks,
    NoHistory,
}

/// What a node has on its disk, by height. Its cache of statuses does not depend on that.
pub struct Archive {
    pub serves: Serves,
    pub first: usize,
    pub gaps: Vec<Range<usize>>,
}

pub struct Node<'a> {
    /// Up to the newest that it has processed.
    pub blocks: &'a [Block],
    pub confirmed: usize,
    pub finalized: usize,
    pub archive: &'a Archive,
    /// Where its long-term storage fails, agave says that it has no status.
    pub misses_old_statuses: bool,
    pub compute_price: u64,
}

pub fn rejected(code: i64, message: &str) -> RpcError {
    RpcError::Rejected { code, message: message.into(), data: None }
}

pub fn transaction_in(params: &Value) -> Vec<u8> {
    BASE64_STANDARD.decode(params[0].as_str().unwrap()).unwrap()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn address(value: &Value) -> Address {
    value.as_str().unwrap().parse().unwrap()
}

fn time_of(block: &Block) -> u64 {
    START.as_second().unsigned_abs() + block.slot * SLOT_MILLISECONDS / 1_000
}

fn error_of(executed: &Executed) -> Value {
    json!(executed.error.map(|code| json!({ "InstructionError": [2, { "Custom": code }] })))
}

fn packed<T: Pack>(value: T) -> Vec<u8> {
    let mut data = vec![0; T::LEN];
    value.pack_into_slice(&mut data);
    data
}

fn account(accounts: &Accounts, address: Address) -> Value {
    let lamports = accounts.lamports_of(&address);
    let (owner, data) = match accounts.tokens.get(&address) {
        Some(held) => {
            let state =
                if held.is_frozen { state::AccountState::Frozen } else { state::AccountState::Initialized };
            let account = state::Account {
                mint: MINT,
                owner: held.owner,
                amount: held.amount,
                state,
                delegate: (held.delegated > 0).then_some(WALLET).into(),
                delegated_amount: held.delegated,
                ..Default::default()
            };
            (TOKEN, packed(account))
        }
        None if address == MINT => {
            (TOKEN, packed(state::Mint { decimals: 6, is_initialized: true, ..Default::default() }))
        }
        None if lamports == 0 => return Value::Null,
        None => (SYSTEM, Vec::new()),
    };
    let data = [BASE64_STANDARD.encode(data), "base64".into()];
    json!({ "lamports": lamports, "owner": owner.to_string(), "executable": false, "data": data })
}

fn token_balances(accounts: &Accounts, message: &Message) -> Vec<Value> {
    let mut balances = Vec::new();
    for (index, key) in message.account_keys.iter().enumerate() {
        let Some(held) = accounts.tokens.get(key) else { continue };
        balances.push(json!({
            "accountIndex": index,
            "mint": MINT.to_string(),
            "owner": held.owner.to_string(),
            "uiTokenAmount": { "amount": held.amount.to_string() },
        }));
    }
    balances
}

fn instruction(program: usize, accounts: &[u8], data: &[u8]) -> Value {
    json!({ "programIdIndex": program, "accounts": accounts, "data": bs58::encode(data).into_string() })
}

/// The call by which the rent of a new token account was paid, if it was.
fn inner_instructions(executed: &Executed) -> Value {
    let Transaction { opening, message, .. } = &executed.transaction;
    let is_opened = |account| !executed.before.tokens.contains_key(&account) && executed.error.is_none();
    let Some(opening) = opening.filter(|opening| is_opened(opening.account)) else { return json!([]) };
    let system = message.account_keys.iter().position(|key| *key == SYSTEM).unwrap();
    let mut data = vec![0; 4];
    data.extend(rent(TOKEN_ACCOUNT_BYTES).to_le_bytes());
    data.extend(TOKEN_ACCOUNT_BYTES.to_le_bytes());
    data.extend(TOKEN.to_bytes());
    let creation = instruction(system, &message.instructions[opening.index].accounts[..2], &data);
    json!([{ "index": opening.index, "instructions": [creation] }])
}

fn whole_transaction(block: &Block, executed: &Executed) -> Value {
    let Transaction { signatures, message, fee, .. } = &executed.transaction;
    let keys = &message.account_keys;
    let lamports = |accounts: &Accounts| keys.iter().map(|key| accounts.lamports_of(key)).collect::<Vec<_>>();
    let mut instructions = Vec::new();
    for one in &message.instructions {
        instructions.push(instruction(one.program_id_index.into(), &one.accounts, &one.data));
    }
    let keys: Vec<String> = keys.iter().map(Address::to_string).collect();
    json!({
        "slot": block.slot,
        "blockTime": time_of(block),
        "meta": {
            "err": error_of(executed),
            "fee": fee,
            "preBalances": lamports(&executed.before),
            "postBalances": lamports(&executed.after),
            "preTokenBalances": token_balances(&executed.before, message),
            "postTokenBalances": token_balances(&executed.after, message),
            "innerInstructions": inner_instructions(executed),
        },
        "transaction": {
            "signatures": signatures,
            "message": { "accountKeys": keys, "instructions": instructions },
        },
    })
}

impl Archive {
    fn has(&self, height: usize) -> bool {
        height >= self.first && !self.gaps.iter().any(|gap| gap.contains(&height))
    }

    fn require_method(&self, method: &str, params: &Value) -> Result<(), RpcError> {
        let needs_history =
            HISTORY_METHODS.contains(&method) || params[1]["searchTransactionHistory"] == true;
        match self.serves {
            Serves::NoHistory if needs_history => {
                Err(rejected(-32011, "Transaction history is not available"))
            }
            Serves::NoBlocks if method == "getBlock" => Err(rejected(-32601, "Method not found")),
            _ => Ok(()),
        }
    }
}

impl Node<'_> {
    /// The height of the block at which it answers.
    fn height_for(&self, options: &Value) -> Result<usize, RpcError> {
        let height = match options["commitment"].as_str() {
            Some("processed") => self.blocks.len() - 1,
            Some("confirmed") => self.confirmed,
            _ => self.finalized,
        };
        if options["minContextSlot"].as_u64() > Some(self.blocks[height].slot) {
            return Err(rejected(-32016, "Minimum context slot has not been reached"));
        }
        Ok(height)
    }

    fn at(&self, height: usize, value: Value) -> Value {
        json!({ "context": { "slot": self.blocks[height].slot }, "value": value })
    }

    /// Each with its block's height, newest first.
    fn transactions_up_to(&self, height: usize) -> impl Iterator<Item = (usize, &Executed)> {
        let blocks = self.blocks[..=height].iter().enumerate().rev();
        blocks.flat_map(|(height, block)| block.transactions.iter().rev().map(move |it| (height, &**it)))
    }

    fn locate(&self, id: &Value) -> Option<(usize, &Executed)> {
        let id = id.as_str().unwrap();
        self.transactions_up_to(self.blocks.len() - 1).find(|(_, executed)| executed.transaction.id() == id)
    }

    fn status(&self, id: &Value, in_history: bool) -> Value {
        let Some((height, executed)) = self.locate(id) else { return Value::Null };
        let is_cached = height + STATUS_CACHE_BLOCKS > self.finalized;
        let is_stored = in_history && self.archive.has(height) && !self.misses_old_statuses;
        if !is_cached && !is_stored {
            return Value::Null;
        }
        let commitment = match height {
            _ if height <= self.finalized => "finalized",
            _ if height <= self.confirmed => "confirmed",
            _ => "processed",
        };
        let slot = self.blocks[height].slot;
        json!({ "slot": slot, "err": error_of(executed), "confirmationStatus": commitment })
    }

    fn signatures_for(&self, address: Address, options: &Value) -> Answer {
        let mut found: Vec<(usize, &Executed)> = self.transactions_up_to(self.height_for(options)?).collect();
        found.retain(|(height, _)| self.archive.has(*height));
        if let Some(cursor) = options["before"].as_str() {
            let position = found.iter().position(|(_, executed)| executed.transaction.id() == cursor);
            found.drain(..=position.ok_or(rejected(-32020, "Transaction not found"))?);
        }
        found.retain(|(_, executed)| executed.transaction.message.account_keys.contains(&address));
        found.truncate(number(&options["limit"]) as usize);
        let mut listed = Vec::new();
        for (height, executed) in found {
            listed.push(json!({
                "signature": executed.transaction.id(),
                "slot": self.blocks[height].slot,
                "err": error_of(executed),
                "blockTime": time_of(&self.blocks[height]),
            }));
        }
        Ok(listed.into())
    }

    fn transaction(&self, id: &Value, options: &Value) -> Answer {
        let newest = self.height_for(options)?;
        let found = self.locate(id).filter(|(height, _)| *height <= newest && self.archive.has(*height));
        Ok(found.map_or(Value::Null, |(height, executed)| whole_transaction(&self.blocks[height], executed)))
    }

    fn height_of(&self, slot: u64, newest: usize) -> Result<usize, RpcError> {
        match self.blocks[..=newest].binary_search_by_key(&slot, |block| block.slot) {
            Ok(height) if self.archive.has(height) => Ok(height),
            Err(height) if height > newest => Err(rejected(-32004, "Block not available for slot")),
            Ok(height) | Err(height) if height < self.archive.first => {
                Err(rejected(-32001, "Block cleaned up"))
            }
            _ => Err(rejected(-32007, "Slot was skipped, or missing due to ledger jump to recent snapshot")),
        }
    }

    fn block(&self, slot: u64, options: &Value) -> Answer {
        let height = self.height_of(slot, self.height_for(options)?)?;
        let parent = self.blocks[height.saturating_sub(1)].slot;
        Ok(json!({ "parentSlot": parent, "blockHeight": height, "blockTime": time_of(&self.blocks[height]) }))
    }

    fn slots_from(&self, first_slot: u64, limit: u64, options: &Value) -> Answer {
        let first = self.blocks.partition_point(|block| block.slot < first_slot);
        let heights = (first..=self.height_for(options)?).filter(|height| self.archive.has(*height));
        Ok(heights.take(limit as usize).map(|height| self.blocks[height].slot).collect())
    }

    /// Runs it on the confirmed block. `Err` has the name and the words of what keeps it from running.
    fn try_out(&self, transaction: Transaction) -> Result<Executed, (&'static str, &'static str)> {
        let blocks = &self.blocks[..=self.confirmed];
        if cluster::age_in(blocks, &transaction).is_none_or(|age| age > VALID_FOR - FORWARDING_DELAY) {
            return Err(("BlockhashNotFound", "Blockhash not found"));
        }
        if cluster::find(blocks, &transaction).is_some() {
            return Err(("AlreadyProcessed", "This transaction has already been processed"));
        }
        Ok(cluster::execute(transaction, &blocks[self.confirmed].accounts))
    }

    pub fn preflight(&self, transaction: &Transaction) -> Result<(), RpcError> {
        let cause = match self.try_out(transaction.clone()).map(|executed| executed.error) {
            Ok(None) => return Ok(()),
            Ok(Some(code)) => format!("Error processing Instruction 2: custom program error: {code:#x}"),
            Err((_, words)) => words.into(),
        };
        Err(rejected(-32002, &format!("Transaction simulation failed: {cause}")))
    }

    fn simulate(&self, raw: &[u8]) -> Value {
        let err = match self.try_out(Transaction::decode(raw)) {
            Ok(executed) => error_of(&executed),
            Err((name, _)) => name.into(),
        };
        self.at(self.confirmed, json!({ "err": err, "logs": [], "unitsConsumed": 20_000 }))
    }

    pub fn answer(&self, method: &str, params: &Value) -> Answer {
        self.archive.require_method(method, params)?;
        let head = self.blocks.len() - 1;
        let each = || params[0].as_array().unwrap().iter();
        match method {
            "getEpochInfo" => {
                let height = self.height_for(&params[0])?;
                Ok(json!({ "absoluteSlot": self.blocks[height].slot, "blockHeight": height }))
            }
            "getLatestBlockhash" => {
                let height = self.height_for(&params[0])?;
                let hash = cluster::blockhash(self.blocks, height).to_string();
                Ok(self.at(height, json!({ "blockhash": hash, "lastValidBlockHeight": height + VALID_FOR })))
            }
            "getMultipleAccounts" => {
                let height = self.height_for(&params[1])?;
                let accounts = &self.blocks[height].accounts;
                Ok(self.at(height, each().map(|key| account(accounts, address(key))).collect()))
            }
            "getSignatureStatuses" => {
                let in_history = params[1]["searchTransactionHistory"] == true;
                Ok(self.at(head, each().map(|id| self.status(id, in_history)).collect()))
            }
            "getMinimumBalanceForRentExemption" => Ok(rent(number(&params[0])).into()),
            "getRecentPrioritizationFees" => Ok(json!([{ "prioritizationFee": self.compute_price }])),
            "simulateTransaction" => Ok(self.simulate(&transaction_in(params))),
            "getSignaturesForAddress" => self.signatures_for(address(&params[0]), &params[1]),
            "getTransaction" => self.transaction(&params[0], &params[1]),
            "getFirstAvailableBlock" => Ok(self.blocks[self.archive.first.min(head)].slot.into()),
            "getBlock" => self.block(number(&params[0]), &params[1]),
            "getBlocksWithLimit" => self.slots_from(number(&params[0]), number(&params[1]), &params[2]),
            "getBlockTime" => Ok(time_of(&self.blocks[self.height_of(number(&params[0]), head)?]).into()),
            _ => Err(rejected(-32601, "Method not found")),
        }
    }
}
