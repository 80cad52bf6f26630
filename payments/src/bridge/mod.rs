//! Moving USDC between networks by Circle's CCTP: an allowance, a burn, an attestation and a mint.
//!
//! The burn is the head of the work, and the mint is its completion.

mod fee;
mod minter;
mod plan;

pub use fee::BridgeAmount;
pub use minter::Minter;
pub use plan::BridgeTerms;
