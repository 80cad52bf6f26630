//! Tempo's keychain, the precompile that holds each account's access keys and their limits.

use agentpay_protocol::{Error, Result, U256};
use alloy_primitives::{Address, B256, address, keccak256};
use alloy_sol_types::{SolCall, SolEvent, sol};
use futures_util::try_join;
use serde_json::json;

use crate::abi::Erc20;
use crate::node::{At, Log, Node, RpcResult};
use crate::tip20::{self, Tip20};

pub const KEYCHAIN: Address = address!("0xaaaaaaaa00000000000000000000000000000000");
pub const SECP256K1: u8 = 0;
/// The expiry of a key that has none.
pub const NEVER: u64 = u64::MAX;
/// The calls that take from an account only what the key's limit counts, and leave no right behind.
pub const TRANSFERS: [[u8; 4]; 2] = [Erc20::transferCall::SELECTOR, Tip20::transferWithMemoCall::SELECTOR];
/// The slot of the mapping that has the limits.
const LIMITS_SLOT: u8 = 1;

sol! {
    interface Keychain {
        struct TokenLimit { address token; uint256 amount; uint64 period; }
        /// Without recipients, it allows any.
        struct SelectorRule { bytes4 selector; address[] recipients; }
        /// Without rules, it allows every function of its target.
        struct CallScope { address target; SelectorRule[] rules; }
        struct Restrictions {
            uint64 expiry;
            bool enforceLimits;
            TokenLimit[] limits;
            bool allowAnyCalls;
            CallScope[] allowedCalls;
        }
        struct KeyInfo {
            uint8 signatureType;
            address keyId;
            uint64 expiry;
            bool enforceLimits;
            bool isRevoked;
        }

        /// For each amount that a key takes, and for the most that its fee can be.
        event AccessKeySpend(
            address indexed account,
            address indexed key,
            address indexed token,
            uint256 amount,
            uint256 left
        );

        function authorizeKey(address key, uint8 signatureType, Restrictions restrictions);
        function revokeKey(address key);
        function updateSpendingLimit(address key, address token, uint256 limit);
        function setAllowedCalls(address key, CallScope[] scopes);
        function removeAllowedCalls(address key, address target);
        function getKey(address account, address key) returns (KeyInfo);
        function getAllowedCalls(address account, address key) returns (bool isScoped, CallScope[] scopes);
        function getRemainingLimitWithPeriod(address account, address key, address token)
            returns (uint256 left, uint64 periodEnd);
    }
}

/// One access key of one account.
#[derive(Clone, Copy)]
pub struct AccessKey {
    pub account: Address,
    pub key: Address,
}

/// A key's limit for one token, in base units.
pub struct Limit {
    pub left: U256,
    /// What each period starts with.
    pub most: U256,
    /// In seconds. Zero for a limit that is never renewed, like `period_end`.
    pub period: u64,
    pub period_end: u64,
}

impl Keychain::CallScope {
    /// Both transfers of a token, to anybody.
    pub fn transfers_of(token: Address) -> Self {
        let rule =
            |selector: [u8; 4]| Keychain::SelectorRule { selector: selector.into(), recipients: vec![] };
        Self { target: token, rules: TRANSFERS.map(rule).into() }
    }

    /// Any other call can use what the account has allowed to contracts, or its roles, and no limit counts
    /// that.
    pub fn has_only_transfers(&self) -> bool {
        let is_transfer = |rule: &Keychain::SelectorRule| TRANSFERS.contains(&rule.selector.0);
        tip20::is_token(self.target) && !self.rules.is_empty() && self.rules.iter().all(is_transfer)
    }

    pub fn allows(&self, token: Address, selector: [u8; 4], payee: Address) -> bool {
        let fits = |rule: &Keychain::SelectorRule| {
            rule.selector.0 == selector && (rule.recipients.is_empty() || rule.recipients.contains(&payee))
        };
        self.target == token && (self.rules.is_empty() || self.rules.iter().any(fits))
    }
}

/// The account and the token, if the log says that this key has spent.
pub fn spend_by(log: &Log, key: Address) -> Option<(Address, Address)> {
    let [event, account, spender, token] = log.topics[..] else { return None };
    let is_spend = log.address == KEYCHAIN && event == Keychain::AccessKeySpend::SIGNATURE_HASH;
    (is_spend && spender == key.into_word()).then(|| (Address::from_word(account), Address::from_word(token)))
}

impl AccessKey {
    pub async fn info(self, node: &Node) -> RpcResult<Keychain::KeyInfo> {
        let Self { account, key } = self;
        node.must_read(KEYCHAIN, Keychain::getKeyCall { account, key }, At::Latest).await
    }

    /// `None` for a key that may make any call. One that is missing, revoked or expired may make none.
    pub async fn scopes(self, node: &Node) -> RpcResult<Option<Vec<Keychain::CallScope>>> {
        let Self { account, key } = self;
        let answer =
            node.must_read(KEYCHAIN, Keychain::getAllowedCallsCall { account, key }, At::Latest).await?;
        Ok(answer.isScoped.then_some(answer.scopes))
    }

    /// What is left now, and the end of the period.
    pub async fn left(self, node: &Node, token: Address) -> RpcResult<(U256, u64)> {
        let Self { account, key } = self;
        let question = Keychain::getRemainingLimitWithPeriodCall { account, key, token };
        let answer = node.must_read(KEYCHAIN, question, At::Latest).await?;
        Ok((answer.left, answer.periodEnd))
    }

    /// No function gives a limit's size or period. This slot has them, after the end of the period in which
    /// the key last spent.
    pub fn slot_of_limit(self, token: Address) -> B256 {
        let entry = |key: B256, slot: B256| keccak256([key, slot].concat());
        let of_key = entry(keccak256([self.account, self.key].concat()), B256::with_last_byte(LIMITS_SLOT));
        let first = U256::from_be_bytes(entry(token.into_word(), of_key).0);
        first.wrapping_add(U256::from(1)).into()
    }

    pub async fn limit(self, node: &Node, token: Address) -> Result<Limit> {
        let slot = json!([KEYCHAIN, self.slot_of_limit(token), At::Latest]);
        let ((left, period_end), stored) =
            try_join!(self.left(node, token), node.ask::<U256>("eth_getStorageAt", slot))?;
        let [most_low, most_high, period, stored_end] = stored.into_limbs();
        let most = U256::from_limbs([most_low, most_high, 0, 0]);
        if period_end == 0 {
            return Ok(Limit { left, most: most.max(left), period: 0, period_end });
        }
        // The slot rests on the chain's layout of storage, so it counts only if the function agrees.
        if period_end.abs_diff(stored_end).checked_rem(period) != Some(0) {
            return Err(Error::invalid("the keychain stores this key's limit in a form that is not known")
                .hint("a newer version of AgentPay may read it"));
        }
        Ok(Limit { left, most: most.max(left), period, period_end })
    }
}
