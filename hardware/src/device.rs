//! Whatever holds one key.

use std::time::Duration;

use agentpay_protocol::external::KeyPlace;
use agentpay_signer::{SignError, Signature};

use crate::kms::Kms;
use crate::pkcs11::Token;
use crate::public_key::PublicKey;

/// For one answer of a device, with connecting and logging in.
const TIMEOUT: Duration = Duration::from_secs(15);

pub enum Device {
    Token(Token),
    Kms(Kms),
}

impl Device {
    /// The device is not asked yet.
    pub fn new(place: KeyPlace) -> Result<Self, SignError> {
        Ok(match place {
            KeyPlace::Pkcs11(key) => Self::Token(Token::new(key, TIMEOUT)),
            KeyPlace::AwsKms(key) => Self::Kms(Kms::new(key, TIMEOUT)?),
        })
    }

    pub async fn sign(&self, key: &PublicKey, payload: &[u8]) -> Result<Signature, SignError> {
        let message = key.message_for(payload);
        let answer = match self {
            Self::Token(token) => token.sign(&message).await?,
            Self::Kms(kms) => kms.sign(key.curve(), &message).await?,
        };
        key.verified(payload, &answer)
    }
}
