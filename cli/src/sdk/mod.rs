//! The spellings of AgentPay SDK 0.2, as a layer over our own commands. `docs/switching.md` lists them.

pub mod config;
pub mod keys;
pub mod setup;
pub mod wallet;
