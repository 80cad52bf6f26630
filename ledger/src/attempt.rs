//! One thing that was signed for a payment, or is about to be.

use agentpay_protocol::attempt::{Intention, Price};
use agentpay_protocol::guard::Guard;
use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize};

/// Oldest first. Only the ledger adds one, and only for a permit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Attempts(pub(crate) Vec<Attempt>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signed {
    #[serde(with = "const_hex::serde::no_prefix")]
    pub signature: Vec<u8>,
    pub hash: String,
    /// What is sent to a node; empty for a signature that is no transaction.
    #[serde(with = "const_hex::serde::no_prefix")]
    pub raw: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub intention: Intention,
    #[serde(alias = "nonce", deserialize_with = "guard_of_attempt")]
    pub guard: Guard,
    pub price: Price,
    #[serde(with = "const_hex::serde::no_prefix")]
    pub payload: Vec<u8>,
    /// The whole transaction, where the payload has only its hash.
    #[serde(default, with = "const_hex::serde::no_prefix", skip_serializing_if = "Vec::is_empty")]
    pub envelope: Vec<u8>,
    pub recorded_at: Timestamp,
    pub signed: Option<Signed>,
    pub offered: bool,
    /// A node turned it down in a way that sending again will not mend.
    pub refused: bool,
}

impl Attempt {
    pub fn new(intention: Intention, guard: Guard, price: Price, payload: Vec<u8>, now: Timestamp) -> Self {
        Self {
            intention,
            guard,
            price,
            payload,
            envelope: Vec::new(),
            recorded_at: now,
            signed: None,
            offered: false,
            refused: false,
        }
    }

    /// The bytes as the rail built them.
    pub fn built(&self) -> &[u8] {
        if self.envelope.is_empty() { &self.payload } else { &self.envelope }
    }
}

/// Ledgers up to version 4 have a nonce, or null, where later ones have a guard.
pub fn guard_or_nonce<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Guard>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored {
        Nonce(u64),
        Guard(Option<Guard>),
    }
    Ok(match Stored::deserialize(deserializer)? {
        Stored::Nonce(nonce) => Some(Guard::Sequence { nonce }),
        Stored::Guard(guard) => guard,
    })
}

/// The payment corrects a missing one from its plan.
fn guard_of_attempt<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Guard, D::Error> {
    Ok(guard_or_nonce(deserializer)?.unwrap_or(Guard::Unfollowed))
}
