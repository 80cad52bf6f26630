//! What every signer does.

use agentpay_ledger::Recorded;
use async_trait::async_trait;

/// In the form that the account's rail takes. It has no `Debug`, since it can make a payment.
pub struct Signature(pub Vec<u8>);

#[derive(Clone, Debug, thiserror::Error)]
pub enum SignError {
    /// It may sign later, so the payment keeps its holds and it is asked again.
    #[error("the signer is unavailable: {0}")]
    Unavailable(String),
    /// Asking again will not help.
    #[error("the signer refused: {0}")]
    Refused(String),
}

/// A signer may take its time, and must not block its thread. It ends a wait that is too long by itself,
/// with [`SignError::Unavailable`]. Its ECDSA signatures over the same bytes may differ each time.
#[async_trait]
pub trait Signer: Send + Sync {
    /// Signs the recorded bytes with the key of the recorded account.
    async fn sign(&self, spend: &Recorded) -> Result<Signature, SignError>;

    /// A number that only the account's key can make of a label, and that tells nothing of the key.
    async fn derive_nonce(&self, account: &str, label: &[u8]) -> Result<[u8; 32], SignError>;
}
