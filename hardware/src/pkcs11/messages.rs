//! What the daemon and its child say to each other, as lines of JSON.
//!
//! The child says that it is ready, and is sent a `Pkcs11Key`. It answers with a [`FoundKey`], and then
//! answers [`Bytes`] with their signature until its socket closes. Each answer is an [`Answer`].

use serde::{Deserialize, Serialize};

pub type Answer<T> = Result<T, Failure>;

#[derive(Clone, Serialize, Deserialize)]
pub enum Failure {
    Unavailable(String),
    Refused(String),
    /// Trying it again could lock the token.
    WrongPin,
}

#[derive(Serialize, Deserialize)]
pub struct FoundKey {
    #[serde(with = "hex")]
    pub point: Vec<u8>,
    pub can_be_copied: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Bytes(#[serde(with = "hex")] pub Vec<u8>);
