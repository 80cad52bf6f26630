//! The daemon's signer. It hands each spend to whatever holds its account's key.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use agentpay_signer::{LocalSigner, Recorded, SignError, Signature, Signer};
use agentpay_vault::{ExternalKey, Keyring};
use async_trait::async_trait;

use crate::device::Device;
use crate::public_key::PublicKey;

/// A payment that waits asks more often than this. After that, nobody knows whether the device is back.
const OUTAGE_SHOWN_FOR: Duration = Duration::from_secs(60);

pub struct Signers {
    keys: Arc<Keyring>,
    local: LocalSigner,
    /// By account.
    in_use: Mutex<BTreeMap<String, Arc<KeyInUse>>>,
}

struct KeyInUse {
    stored: Arc<ExternalKey>,
    public: PublicKey,
    device: Device,
    /// Of its latest signature.
    failure: Mutex<Option<(SignError, Instant)>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl KeyInUse {
    fn new(stored: Arc<ExternalKey>) -> Result<Self, SignError> {
        let place = serde_json::from_str(stored.expose_place())
            .map_err(|_| SignError::Refused("a later version of agentpay has added its key".into()))?;
        Ok(Self {
            public: PublicKey::parse(&stored.public_key)?,
            device: Device::new(place)?,
            failure: Mutex::default(),
            stored,
        })
    }

    fn current_failure(&self) -> Option<SignError> {
        match locked(&self.failure).clone()? {
            (SignError::Unavailable(_), at) if at.elapsed() > OUTAGE_SHOWN_FOR => None,
            (error, _) => Some(error),
        }
    }
}

impl Signers {
    pub fn new(keys: Arc<Keyring>) -> Self {
        Self { local: LocalSigner::new(Arc::clone(&keys)), keys, in_use: Mutex::default() }
    }

    /// The accounts whose devices did not sign when they were last asked. No device is asked for this.
    pub fn failures(&self) -> Vec<(String, SignError)> {
        let mut failures = Vec::new();
        for (account, key) in self.still_in_use().iter() {
            if let Some(error) = key.current_failure() {
                failures.push((account.clone(), error));
            }
        }
        failures
    }

    /// A key whose PIN or credentials were replaced starts afresh.
    fn still_in_use(&self) -> MutexGuard<'_, BTreeMap<String, Arc<KeyInUse>>> {
        let mut in_use = locked(&self.in_use);
        in_use.retain(|account, key| {
            self.keys.get_external(account).is_some_and(|stored| Arc::ptr_eq(&stored, &key.stored))
        });
        in_use
    }

    fn use_key(&self, stored: Arc<ExternalKey>) -> Result<Arc<KeyInUse>, SignError> {
        let mut in_use = self.still_in_use();
        if let Some(key) = in_use.get(&stored.account) {
            return Ok(Arc::clone(key));
        }
        let key = Arc::new(KeyInUse::new(stored)?);
        in_use.insert(key.stored.account.clone(), Arc::clone(&key));
        Ok(key)
    }
}

#[async_trait]
impl Signer for Signers {
    async fn sign(&self, spend: &Recorded) -> Result<Signature, SignError> {
        let Some(stored) = self.keys.get_external(spend.account()) else {
            return self.local.sign(spend).await;
        };
        let key = self.use_key(stored)?;
        let signed = key.device.sign(&key.public, spend.payload()).await;
        *locked(&key.failure) = signed.as_ref().err().map(|error| (error.clone(), Instant::now()));
        signed
    }

    async fn derive_nonce(&self, account: &str, label: &[u8]) -> Result<[u8; 32], SignError> {
        match self.keys.get_external(account) {
            Some(key) => key.derive_nonce(label).map_err(|error| SignError::Refused(error.to_string())),
            None => self.local.derive_nonce(account, label).await,
        }
    }
}
