//! Swaps by Jupiter.
//!
//! What its API answers is a stranger's. Only the instruction of Jupiter's own program is taken from it,
//! with our limit written into it, and the transaction is signed only if its simulation shows just that swap.

mod api;
mod effects;
mod offer;
mod quote;
mod route;
mod transaction;

pub use effects::{cost, other_outflows, traded};
pub use offer::{api_url, best_offer};
pub use quote::quote;
pub use route::PROGRAM;
pub use transaction::build;
