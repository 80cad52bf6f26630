//! Wallet keys, and the one thing that can be done with them.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use k256::ecdsa::SigningKey;
use sha3::{Digest, Keccak256};
use zeroize::Zeroizing;

use crate::VaultError;
use crate::locked::Locked;

/// `r`, `s` and the recovery bit.
pub struct Signature(pub [u8; 65]);

#[derive(Debug, thiserror::Error)]
pub enum SignError {
    #[error("the vault has no key for the wallet {0}")]
    NoKey(String),
    #[error("the signer failed: {0}")]
    Failed(String),
}

pub trait Signer: Send + Sync {
    /// Signs the whole payload. A signer hashes it itself, so there is no way to sign a bare hash.
    fn sign(&self, account: &str, payload: &[u8]) -> Result<Signature, SignError>;

    /// Whether it signs at once and inside this process, so that a signature that is dropped was seen by nobody.
    fn is_in_process(&self) -> bool {
        false
    }
}

/// A secp256k1 key in locked memory, wiped on drop. It has no `Debug`.
pub struct WalletKey(Locked<SigningKey>);

impl WalletKey {
    pub fn generate() -> Result<Self, VaultError> {
        Self::from_bytes(crate::random::<32>()?.as_ref())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, VaultError> {
        let bytes: &[u8; 32] = bytes.try_into().map_err(|_| VaultError::BadKey)?;
        SigningKey::from_slice(bytes).map(|key| Self(Locked::new(key))).map_err(|_| VaultError::BadKey)
    }

    /// Reads a key as people save it: with or without `0x`, quotes and blanks around it.
    pub fn from_hex(text: &str) -> Result<Self, VaultError> {
        let bare = text.trim().trim_matches(['"', '\'']);
        let digits = bare.strip_prefix("0x").or_else(|| bare.strip_prefix("0X")).unwrap_or(bare);
        let mut bytes = Zeroizing::new([0; 32]);
        hex::decode_to_slice(digits, bytes.as_mut()).map_err(|_| VaultError::BadKey)?;
        Self::from_bytes(bytes.as_ref())
    }

    /// The account's address, in lower case.
    pub fn account(&self) -> String {
        let point = self.0.verifying_key().to_encoded_point(false);
        format!("0x{}", hex::encode(&Keccak256::digest(&point.as_bytes()[1..])[12..]))
    }

    /// The uncompressed point.
    pub fn public_key_hex(&self) -> String {
        format!("0x{}", hex::encode(self.0.verifying_key().to_encoded_point(false)))
    }

    pub fn expose_secret(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.0.to_bytes().into())
    }

    pub fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

/// The keys of an open vault, by account.
#[derive(Default)]
pub struct Keyring(RwLock<HashMap<String, Arc<WalletKey>>>);

impl Keyring {
    pub fn insert(&self, key: Arc<WalletKey>) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).insert(key.account(), key);
    }

    pub fn get(&self, account: &str) -> Option<Arc<WalletKey>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).get(account).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<WalletKey>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
    }
}

impl Signer for Keyring {
    fn is_in_process(&self) -> bool {
        true
    }

    fn sign(&self, account: &str, payload: &[u8]) -> Result<Signature, SignError> {
        let key = self.get(account).ok_or_else(|| SignError::NoKey(account.into()))?;
        let signed = key.0.sign_prehash_recoverable(&Keccak256::digest(payload));
        let (signature, recovery) = signed.map_err(|error| SignError::Failed(error.to_string()))?;
        let mut bytes = [0; 65];
        bytes[..64].copy_from_slice(&signature.to_bytes());
        bytes[64] = recovery.is_y_odd().into();
        Ok(Signature(bytes))
    }
}
