//! Tempo: an EVM network with its own type of transaction, fees in a stablecoin, and no native token.
//!
//! What the daemon sends takes the account's nonce, as on any EVM network. What a payee sends takes an
//! expiring nonce, so that a payee who never sends it holds up nothing. So does a draw on a treasury,
//! which is a transaction of the owner's account and must not get in the way of the owner's own.
//!
//! Its encodings are in `tempo_transaction` and `tip20`, which the reading of any node's answers needs too.

pub(crate) mod access_key;
pub mod builtin;
pub mod channel;
mod draw;
pub(crate) mod expiring;
pub mod fee;
mod grant;
pub mod keychain;
pub(crate) mod order;
pub(crate) mod quote;
