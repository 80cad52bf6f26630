//! All that is particular to EVM chains.

pub mod abi;
pub mod address;
pub mod authorization;
pub mod builtin;
pub mod calldata;
pub mod effects;
pub mod fees;
pub mod http;
pub mod node;
pub mod outflows;
pub mod query;
pub mod refusal;
pub mod rivals;
pub mod rpc;
pub mod search;
pub mod simulate;
pub mod transaction;
pub mod typed_data;
pub mod witness;

pub use alloy_primitives::{Address, B256, Bytes};
pub use node::Node;
pub use rpc::{RpcError, Transport};
