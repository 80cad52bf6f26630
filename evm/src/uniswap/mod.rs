//! Swaps in one pool of Uniswap v3, through SwapRouter02.

pub mod abi;
mod deployments;
mod offer;
mod receipt;

pub use deployments::Deployment;
pub use offer::best_offer;
pub use receipt::findings;
