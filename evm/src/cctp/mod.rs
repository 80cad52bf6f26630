//! Circle's CCTP contracts.

mod builtin;
mod contracts;

pub use contracts::{EvmCctp, MINT_CALLDATA_BYTES, MINT_GAS, burn, burn_in, check_mint, mint, minted};
