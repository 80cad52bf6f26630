//! A Solana cluster's part of a statement.
//!
//! A node has no old balances, but each transaction shows those before it. So the balance at some time is
//! that before the first transaction since, or else the present one. Only finalized transactions count.

mod facts;
mod gather;
mod network;
mod records;

pub use network::{ClusterFacts, SolanaPart};
