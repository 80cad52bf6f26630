//! Tries a network's endpoints and tokens for what payments need. It only reads.

mod endpoint;
mod gas;
mod needs;
mod network;
mod token;

pub use gas::check_gas;
pub use network::{NamedEndpoint, check_network, is_development_chain, is_test_chain};
