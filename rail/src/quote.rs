//! What a payment would cost and do, as a node sees it now.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::{Plan, Witness};
use agentpay_protocol::{Error, U256};
use jiff::Timestamp;

pub struct QuoteRequest<'a> {
    pub wallet: &'a AccountId,
    pub plan: &'a Plan,
    pub options: &'a TransactionOptions,
    pub will_be_sent: bool,
    /// The admin saved this endpoint, so its simulation is believed.
    pub is_trusted: bool,
    pub traffic: Traffic,
    pub now: Timestamp,
    /// For an authorization that pays a seller.
    pub witness: Option<Witness>,
    /// The seller takes an approval with the authorization, so no allowance need be there yet.
    pub is_approval_sponsored: bool,
    /// For an authorization whose nonce is free to choose: the one that its idempotency key stands for. For a
    /// user operation the same, or without a key the payment's id.
    pub nonce_of_key: Option<U256>,
    /// The wallet's [`Prerequisite`] as it was signed, while its nonce is not known to be used.
    pub prerequisite: Option<&'a [u8]>,
    /// The highest fee that the rules allow one transaction. A rail may bid less to keep within it.
    pub most_fee: Option<U256>,
    /// Those that are set up on the network, for a rail that must choose one to pay the fee.
    pub tokens: &'a [AccountId],
}

/// What else the wallet has under way, which says what reading can be spared.
#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Unknown,
    /// Nothing, so that the order in which things are read does not matter.
    Idle,
    /// So much that fees which are a second old will do.
    Busy,
}

#[derive(Clone)]
pub struct Quote {
    /// With all that only a node could tell.
    pub plan: Plan,
    pub price: Price,
    /// Where a token pays the fee, and not the native one.
    pub fee_token: Option<AccountId>,
    pub guard: GuardSource,
    /// The chain's height.
    pub block: Option<u64>,
    /// Those that the payment draws on.
    pub balances: Vec<Balance>,
    /// It had to be simulated, and could not be.
    pub has_unknown_effects: bool,
    /// Its nonces were not counted after its balances. That is good enough to pay on, but not to refuse on.
    pub is_hasty: bool,
    /// What else the rail needs to build the bytes, in its own encoding. It holds for this guard alone.
    pub recipe: Vec<u8>,
    /// With it, this quote is good to decide on, and not to sign.
    pub prerequisite: Option<Prerequisite>,
    /// What the caller should know, though it stops nothing.
    pub warnings: Vec<String>,
}

/// A signature on one of the wallet's nonces that moves nothing, and that the payment must carry.
#[derive(Clone)]
pub struct Prerequisite {
    pub plan: Plan,
    pub nonce: u64,
    pub description: String,
}

#[derive(Clone, Copy)]
pub enum GuardSource {
    /// The ledger picks a nonce. The counts are absent when signing offline.
    NextNonce(Option<NonceCounts>),
    Given(Guard),
}

#[derive(Clone, Copy)]
pub struct NonceCounts {
    pub mined: u64,
    /// Mined, or in a node's pool.
    pub pending: u64,
}

#[derive(Clone)]
pub struct Balance {
    /// `None` for the native token.
    pub token: Option<AccountId>,
    pub amount: U256,
}

pub enum QuoteError {
    /// The wallet has too little. Only the caller knows the token's symbol and decimals.
    Lacks {
        have: Balance,
        need: U256,
    },
    /// The chain shows that the nonce of the request's idempotency key is used.
    KeyWasUsed,
    Other(Error),
}

impl<E: Into<Error>> From<E> for QuoteError {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

impl Quote {
    pub fn new(plan: Plan, price: Price, guard: GuardSource) -> Self {
        Self {
            plan,
            price,
            fee_token: None,
            guard,
            block: None,
            balances: Vec::new(),
            has_unknown_effects: false,
            is_hasty: false,
            recipe: Vec::new(),
            prerequisite: None,
            warnings: Vec::new(),
        }
    }
}
