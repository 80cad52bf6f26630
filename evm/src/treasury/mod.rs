//! Accounts on which a wallet draws: a Safe with its Allowance Module, and an ERC-7710 delegator.

mod builder_file;
mod delegation;
mod delegation_file;
mod draw;
mod reader;
mod safe;

pub use draw::draw;
pub use reader::EvmTreasuries;
