//! All that is particular to Solana.

pub mod activity;
pub mod address;
pub mod builtin;
mod chain;
mod dialect;
pub mod doctor;
pub mod entry;
mod failure;
mod fees;
mod history;
mod instructions;
pub mod jupiter;
pub mod landed;
mod listings;
pub mod mint;
pub mod movements;
pub mod node;
mod observer;
mod outflows;
mod parties;
mod payees;
mod proof;
pub mod query;
mod quote;
mod rail;
mod received;
mod sweep;
pub mod timeline;
pub mod transaction;

pub use chain::SolanaChain;
pub use dialect::SolanaDialect;
pub use fees::SIGNATURE_FEE;
pub use listings::Listings;
pub use node::Node;
pub use rail::Solana;
pub use solana_address::Address;
