//! What is remembered of the networks from one call to the next, to spare their nodes.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use alloy_primitives::Address;

use crate::authorization::Eip712Domain;
use crate::fees::Market;
use crate::kept_logs::KeptLogs;

/// An upgrade can change a token's domain, but rarely does.
const DOMAIN_LASTS: Duration = Duration::from_secs(300);
const CURRENCY_LASTS: Duration = Duration::from_secs(3600);
const CODE_LASTS: Duration = Duration::from_secs(3600);
const MARKET_LASTS: Duration = Duration::from_secs(1);

/// Tells the time since some start.
pub type Stopwatch = Arc<dyn Fn() -> Duration + Send + Sync>;

pub struct Caches {
    pub(crate) stopwatch: Stopwatch,
    /// By network and wallet.
    kept_logs: Mutex<HashMap<(String, Address), Arc<KeptLogs>>>,
    /// By chain, token and scheme, for contracts that were seen to support the scheme.
    pub(crate) domains: Cache<(u64, Address, String), Eip712Domain>,
    /// By chain and token, whether it is a dollar.
    pub(crate) dollars: Cache<(u64, Address), bool>,
    /// By chain.
    pub(crate) markets: Cache<u64, Market>,
    /// By chain, where the contracts for user operations were found.
    pub(crate) checked_contracts: Cache<u64, ()>,
    /// By chain and token, for those in which a paymaster takes its fee.
    pub(crate) fee_decimals: Cache<(u64, Address), u8>,
}

pub struct Cache<K, V> {
    stopwatch: Stopwatch,
    lasts: Duration,
    entries: Mutex<HashMap<K, (Duration, V)>>,
}

impl Caches {
    pub fn new(stopwatch: Stopwatch) -> Self {
        Self {
            domains: Cache::new(&stopwatch, DOMAIN_LASTS),
            dollars: Cache::new(&stopwatch, CURRENCY_LASTS),
            markets: Cache::new(&stopwatch, MARKET_LASTS),
            checked_contracts: Cache::new(&stopwatch, CODE_LASTS),
            fee_decimals: Cache::new(&stopwatch, CODE_LASTS),
            kept_logs: Mutex::default(),
            stopwatch,
        }
    }

    pub(crate) fn kept_logs(&self, network: &str, wallet: Address) -> Arc<KeptLogs> {
        let mut all = self.kept_logs.lock().unwrap_or_else(PoisonError::into_inner);
        Arc::clone(all.entry((network.into(), wallet)).or_default())
    }
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    fn new(stopwatch: &Stopwatch, lasts: Duration) -> Self {
        Self { stopwatch: Arc::clone(stopwatch), lasts, entries: Mutex::default() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        let entries = self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        let (stored_at, value) = entries.get(key)?;
        let is_fresh = (self.stopwatch)() < *stored_at + self.lasts;
        is_fresh.then(|| value.clone())
    }

    pub fn insert(&self, key: K, value: V) {
        let mut entries = self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        entries.insert(key, ((self.stopwatch)(), value));
    }
}
