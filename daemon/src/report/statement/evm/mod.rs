//! An EVM network's part of a statement.
//!
//! A period becomes a range of blocks (`blocks`). The ledger says what the wallet did in them (`records`),
//! and the chain says what moved (`facts`). `matching` joins the two, `unlogged` finds what no log shows, and
//! `gather` takes one wallet through those steps.

mod blocks;
mod facts;
mod gather;
mod matching;
mod network;
mod records;
mod transfer;
mod unlogged;

pub use network::{ChainFacts, EvmPart};
