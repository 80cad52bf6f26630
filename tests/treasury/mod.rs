//! Wallets that draw on a Safe or on a MetaMask account, judged by the balances on chain.

mod float;
mod kills;
pub mod owners;
mod paying;
mod setting_up;
mod thieves;
