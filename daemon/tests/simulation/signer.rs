//! A signer that may take long or fail, as one outside the process does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;

use agentpay_signer::{LocalSigner, Recorded, SignError, Signature, Signer};
use agentpay_vault::Keyring;
use alloy_primitives::keccak256;
use async_trait::async_trait;
use secp256k1::{Message, Secp256k1, SecretKey};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Temper {
    Prompt,
    /// So much happens while it signs that a freeze or a crash often comes first.
    Slow,
    Failing,
}

pub const REFUSAL: &str = "its owner said no";
pub const TEMPERS: [Temper; 4] = [Temper::Prompt, Temper::Prompt, Temper::Slow, Temper::Failing];

pub struct UnreliableSigner {
    pub keys: Arc<dyn Signer>,
    pub temper: Temper,
    /// Gives a number below 100, or 100 while all is calm.
    pub roll: Box<dyn Fn() -> u8 + Send + Sync>,
}

/// Lets anything happen, a crash included, before the caller goes on.
pub async fn pause() {
    let mut has_paused = false;
    let poll = |context: &mut std::task::Context| {
        if has_paused {
            return Poll::Ready(());
        }
        has_paused = true;
        context.waker().wake_by_ref();
        Poll::Pending
    };
    std::future::poll_fn(poll).await;
}

#[async_trait]
impl Signer for UnreliableSigner {
    async fn sign(&self, spend: &Recorded) -> Result<Signature, SignError> {
        match (self.temper, (self.roll)()) {
            (Temper::Slow, roll @ ..100) => {
                for _ in 0..roll {
                    pause().await;
                }
            }
            (Temper::Failing, ..30) => return Err(SignError::Unavailable("it timed out".into())),
            (Temper::Failing, 30..40) => return Err(SignError::Refused(REFUSAL.into())),
            _ => {}
        }
        self.keys.sign(spend).await
    }

    async fn derive_nonce(&self, account: &str, label: &[u8]) -> Result<[u8; 32], SignError> {
        if self.temper == Temper::Failing && (self.roll)() < 10 {
            return Err(SignError::Unavailable("it timed out".into()));
        }
        self.keys.derive_nonce(account, label).await
    }
}

/// The keys of an EVM wallet. Any signer but the prompt one stands for a token.
pub fn evm_keys(keys: Arc<Keyring>, temper: Temper) -> Arc<dyn Signer> {
    if temper == Temper::Prompt {
        return Arc::new(LocalSigner::new(keys));
    }
    Arc::new(Token { keys, signatures: AtomicU64::new(0) })
}

/// It signs the same bytes differently each time.
struct Token {
    keys: Arc<Keyring>,
    signatures: AtomicU64,
}

#[async_trait]
impl Signer for Token {
    async fn sign(&self, spend: &Recorded) -> Result<Signature, SignError> {
        let secret = self.keys.get(spend.account()).unwrap().expose_secret();
        let key = SecretKey::from_byte_array(*secret).unwrap();
        let digest = Message::from_digest(keccak256(spend.payload()).0);
        let entropy = keccak256(self.signatures.fetch_add(1, Ordering::SeqCst).to_be_bytes());
        let signature =
            Secp256k1::signing_only().sign_ecdsa_recoverable_with_noncedata(digest, &key, &entropy.0);
        let (recovery, r_and_s) = signature.serialize_compact();
        Ok(Signature([&r_and_s[..], &[i32::from(recovery) as u8]].concat()))
    }

    async fn derive_nonce(&self, account: &str, label: &[u8]) -> Result<[u8; 32], SignError> {
        Ok(self.keys.get(account).unwrap().derive_nonce(label).unwrap())
    }
}
