//! Statements: all that moved in a period, held against the chain's balances.
//!
//! Each network has a `part`, which joins what the ledger knows with what the chain shows, in the way of its
//! family (`evm`, `solana`). `make` runs the parts, and `compose` writes the result.

mod compose;
mod evm;
mod make;
mod movement;
mod part;
mod selection;
mod solana;

pub use make::Statements;
