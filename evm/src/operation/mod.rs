//! User operations: calls that a bundler sends and a paymaster pays for (ERC-4337, ERC-7677 and EIP-7702).
//!
//! Bundler and paymaster are believed about nothing. The operation's own calls bound how long it lasts and
//! what the paymaster can take, and only the saved node says what became of it.

pub mod contracts;
pub mod delegation;
pub(crate) mod encoding;
pub(crate) mod outflows;
pub(crate) mod quote;
pub(crate) mod receipt;
mod services;

pub use encoding::is_operation;
pub use receipt::own_part;
pub use services::Services;
