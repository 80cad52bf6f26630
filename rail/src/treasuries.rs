//! What a network says of an account on which a wallet draws.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::treasury::{Setup, Source, ToSign};
use agentpay_protocol::{Error, Result, U256};
use async_trait::async_trait;

#[async_trait]
pub trait Treasuries: Send + Sync {
    /// Checks a set-up on the chain. It fails for one that could never work, or would bound nothing.
    async fn set_up(&self, request: &SetupRequest<'_>) -> Result<SetupState>;

    async fn read(&self, wallet: &AccountId, source: &Source) -> Result<TreasuryReading>;

    /// Known faults, and whatever lets the wallet's key take more than a reading shows.
    async fn warnings(&self, wallet: &AccountId, source: &Source) -> Result<Vec<String>>;

    async fn revocation(&self, wallet: &AccountId, source: &Source) -> Result<ToSign>;
}

pub struct SetupRequest<'a> {
    pub wallet: &'a AccountId,
    pub token: &'a AccountId,
    pub setup: &'a Setup,
    /// In base units.
    pub limit: Option<U256>,
    /// In seconds.
    pub period: Option<u64>,
    /// All whose keys the daemon has. None may control a treasury.
    pub own_accounts: &'a [AccountId],
}

impl SetupRequest<'_> {
    pub fn require_key_elsewhere(&self, owner: &AccountId) -> Result<()> {
        if self.own_accounts.contains(owner) {
            return Err(Error::invalid(
                "the daemon has the key of that account, so no limit would bound a thief",
            )
            .hint("use an account whose key is not on this machine"));
        }
        Ok(())
    }
}

pub struct SetupState {
    /// Present if the chain grants it.
    pub source: Option<Source>,
    /// To grant it, or to change its limit.
    pub to_sign: Option<ToSign>,
    /// Those that hold for as long as a source is used come from [`Treasuries::warnings`].
    pub warnings: Vec<String>,
}

/// Amounts are in base units, and times are the chain's own, in Unix seconds.
#[derive(Clone, Debug, Default)]
pub struct TreasuryReading {
    /// What the owner holds.
    pub balance: U256,
    pub limit: U256,
    /// Of the limit, until it is renewed.
    pub left: U256,
    /// Absent for a limit that is never renewed.
    pub period: Option<u64>,
    pub resets_at: Option<u64>,
    /// From then on, nothing can be drawn.
    pub ends_at: Option<u64>,
    pub now: u64,
    /// Where a draw's fee comes out of the limit, a refill leaves this much for that.
    pub kept_for_fee: U256,
    /// Why the chain grants nothing, if it does not.
    pub revoked: Option<String>,
}

impl TreasuryReading {
    /// What can be drawn now.
    pub fn available(&self) -> U256 {
        self.allowed_within(0).min(self.balance)
    }

    /// What the limit lets through from now on in this many seconds, whatever the owner holds.
    pub fn allowed_within(&self, seconds: u64) -> U256 {
        if self.revoked.is_some() {
            return U256::ZERO;
        }
        let mut until = self.now.saturating_add(seconds);
        if let Some(end) = self.ends_at {
            until = until.min(end.saturating_sub(1));
        }
        let renewals = match (self.resets_at, self.period) {
            (Some(first), Some(period)) if first <= until && period > 0 => (until - first) / period + 1,
            _ => 0,
        };
        self.left.saturating_add(self.limit.saturating_mul(U256::from(renewals)))
    }
}
