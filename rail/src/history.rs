//! Reading what has left a wallet, so that a ledger which lacks a spend is noticed.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::plan::{Flow, Message, Plan};
use agentpay_protocol::view::Receipt;
use agentpay_protocol::{Result, U256};
use async_trait::async_trait;
use jiff::Timestamp;

use crate::evidence::Sighting;

#[async_trait]
pub trait History: Send + Sync {
    /// The first block that is not older than a Unix time, given the head's number and time.
    async fn first_block_since(&self, time: u64, head: u64, head_time: u64) -> Result<u64>;

    /// Reads the newest blocks first, in at most `most_requests`.
    async fn outflows(
        &self,
        wallet: &AccountId,
        tokens: &[AccountId],
        blocks: Range<u64>,
        most_requests: usize,
    ) -> Result<Box<dyn Outflows>>;

    /// Reads for a while what `outflows` would, giving way to payments, so that it has less left to read.
    async fn read_ahead(
        &self,
        wallet: &AccountId,
        tokens: &[AccountId],
        blocks: Range<u64>,
    ) -> Result<ReadAhead>;

    async fn spend_of(&self, wallet: &AccountId, outflow: &Outflow) -> Result<ChainSpend>;

    /// What one of the ledger's own transactions did. `None` where the node has no receipt.
    async fn recheck(&self, hash: &str, message: &Message, price: &Price) -> Result<Option<Recheck>>;

    /// No endpoint can recheck a transaction of an earlier block.
    async fn oldest_block(&self) -> Result<u64> {
        Ok(0)
    }

    /// Where no nonce keeps two ledgers from both paying, only time does. `None` where there is nothing to
    /// wait for.
    async fn lifetime(&self, _wallet: &AccountId, _tokens: &[AccountId]) -> Result<Option<Lifetime>> {
        Ok(None)
    }

    /// Present on a network whose transactions are guarded by nonces.
    fn nonces(&self) -> Option<&dyn NonceHistory> {
        None
    }
}

#[async_trait]
pub trait NonceHistory: Send + Sync {
    /// The wallet's count of transactions after a block. `None` where the node has forgotten that state.
    async fn count_at(&self, wallet: &AccountId, block: u64) -> Result<Option<u64>>;

    async fn is_mined(&self, hash: &str) -> Result<bool>;

    /// Mined, or in the node's pool.
    async fn is_known(&self, hash: &str) -> Result<bool>;

    /// Looks at or below `head`. On a node without old state, each of `rounds` reads some more blocks.
    async fn find_by_nonce(
        &self,
        wallet: &AccountId,
        nonce: u64,
        head: u64,
        rounds: usize,
    ) -> Result<Option<Sighting>>;

    /// `hash` is the transaction that used the nonce: the wallet's own, or one that carried its delegation.
    async fn spend_on_nonce(&self, wallet: &AccountId, nonce: u64, hash: &str) -> Result<ChainSpend>;
}

/// In the measure by which the network's signatures expire.
pub struct Lifetime {
    pub now: u64,
    /// By then, all that was signed until now is in a block or can never be.
    pub end: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ReadAhead {
    Done,
    MoreToRead,
    /// No endpoint serves the rest.
    Refused,
}

/// The transactions that may have taken something from a wallet, to be explained one way or another.
#[async_trait]
pub trait Outflows: Send + Sync {
    fn count(&self) -> usize;

    /// None of them is in an earlier block.
    fn first_block(&self) -> u64 {
        0
    }

    /// Why some blocks were not read, if they were not.
    fn unread(&self) -> Option<String>;

    /// Whether all was read that the endpoints can tell, so that reading these blocks again is of no use.
    fn is_exhausted(&self) -> bool {
        self.unread().is_none()
    }

    /// Leaves out the ledger's own transactions, given the hashes that it has for them.
    fn leave_out(&mut self, hashes: &HashSet<String>);

    fn permit(&mut self, permission: &Permission) -> Result<()>;

    /// Asks about the transactions that are left. Those on the wallet's nonces are set apart, and their
    /// hashes returned by nonce.
    async fn look_up(&mut self) -> Result<BTreeMap<u64, String>>;

    /// What no signature of the ledger's allows, oldest first.
    fn unexplained(&mut self) -> Result<Vec<Outflow>>;
}

/// Something that the ledger has signed, as an explanation for tokens that others took.
pub struct Permission<'a> {
    pub plan: &'a Plan,
    /// The bytes of each of its attempts, as they were built.
    pub payloads: Vec<&'a [u8]>,
    /// What its receipt showed beyond the plan.
    pub found: &'a [Flow],
    /// A delegation, or typed data that the daemon does not know, may move anything.
    pub is_unbounded: bool,
}

/// A spend that no nonce of the wallet's shows.
pub enum Outflow {
    Pull(Pull),
    /// All that a transaction did to the wallet, whoever signed it.
    Transaction {
        hash: String,
    },
}

/// Tokens that left a wallet in somebody else's transaction.
pub struct Pull {
    pub hash: String,
    pub block_number: u64,
    /// Its place among that transaction's flows.
    pub position: usize,
    pub flow: Flow,
}

/// What the chain says of a spend that the ledger lacks.
pub struct ChainSpend {
    pub message: Message,
    /// Where the message's value went, also if it names nobody.
    pub native: Vec<NativeTransfer>,
    pub flows: Vec<Flow>,
    pub delegates: bool,
    /// What else it did, in words. It counts against no limit.
    pub remarks: Vec<String>,
    pub receipt: Receipt,
    /// Where a token paid the fee.
    pub fee_token: Option<AccountId>,
    pub at: Timestamp,
}

pub struct NativeTransfer {
    pub to: AccountId,
    pub amount: U256,
}

pub struct Recheck {
    pub receipt: Receipt,
    /// Of the native token.
    pub value: U256,
    pub flows: Vec<Flow>,
}
