//! The keys of an open vault.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::{ExternalKey, SolanaKey, WalletKey};

#[derive(Clone, Default)]
struct Keys {
    evm: HashMap<String, Arc<WalletKey>>,
    /// Oldest first.
    solana: Vec<SolanaEntry>,
    /// By account.
    external: BTreeMap<String, Arc<ExternalKey>>,
}

#[derive(Clone)]
struct SolanaEntry {
    /// The EVM account of the wallet that it was stored for.
    wallet: String,
    account: String,
    key: Arc<SolanaKey>,
}

/// No key ever leaves it.
#[derive(Default)]
pub struct Keyring(RwLock<Keys>);

impl Keyring {
    fn read(&self) -> RwLockReadGuard<'_, Keys> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Keys> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn insert(&self, key: Arc<WalletKey>) {
        let mut keys = self.write();
        keys.external.remove(&key.account());
        keys.evm.insert(key.account(), key);
    }

    /// `wallet` is the wallet's EVM account.
    pub fn insert_solana(&self, wallet: &str, key: Arc<SolanaKey>) {
        let entry = SolanaEntry { wallet: wallet.into(), account: key.account(), key };
        let mut keys = self.write();
        keys.solana.retain(|known| known.wallet != entry.wallet || known.account != entry.account);
        keys.external.remove(&entry.account);
        keys.solana.push(entry);
    }

    /// A key that it knew keeps its nonces.
    pub(crate) fn insert_external(&self, mut key: ExternalKey) {
        let mut keys = self.write();
        if let Some(known) = keys.external.get(&key.account) {
            key.nonce_seed = known.nonce_seed.clone();
        }
        keys.external.insert(key.account.clone(), Arc::new(key));
    }

    pub fn get_external(&self, account: &str) -> Option<Arc<ExternalKey>> {
        self.read().external.get(account).cloned()
    }

    pub fn external_keys(&self) -> Vec<Arc<ExternalKey>> {
        self.read().external.values().cloned().collect()
    }

    pub fn get(&self, account: &str) -> Option<Arc<WalletKey>> {
        self.read().evm.get(account).cloned()
    }

    pub fn get_solana(&self, account: &str) -> Option<Arc<SolanaKey>> {
        let keys = self.read();
        let entry = keys.solana.iter().find(|entry| entry.account == account)?;
        Some(Arc::clone(&entry.key))
    }

    pub fn has(&self, account: &str) -> bool {
        let is_in_vault = self.get(account).is_some() || self.get_solana(account).is_some();
        is_in_vault || self.get_external(account).is_some()
    }

    /// Oldest first. There are several only if adding the wallet failed and was repeated with another key.
    pub fn solana_keys_of(&self, wallet: &str) -> Vec<Arc<SolanaKey>> {
        let mut found = Vec::new();
        for entry in &self.read().solana {
            if entry.wallet == wallet {
                found.push(Arc::clone(&entry.key));
            }
        }
        found
    }

    pub(crate) fn evm_keys(&self) -> Vec<Arc<WalletKey>> {
        self.read().evm.values().cloned().collect()
    }

    pub(crate) fn is_locked(&self) -> bool {
        let keys = self.read();
        keys.evm.values().all(|key| key.is_locked()) && keys.solana.iter().all(|entry| entry.key.is_locked())
    }

    /// It shares the keys, and copies no secret.
    pub(crate) fn draft(&self) -> Self {
        Self(RwLock::new(self.read().clone()))
    }

    pub(crate) fn replace_with(&self, draft: Self) {
        *self.write() = draft.0.into_inner().unwrap_or_else(PoisonError::into_inner);
    }
}
