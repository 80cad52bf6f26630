//! Finds evidence of what became of a wallet's signatures.

mod authorizations;
mod expiring;
mod movements;
mod nonces;
mod observer;
mod operations;
mod readings;
mod snapshot;
mod subjects;
mod transactions;

pub use observer::EvmObserver;
pub use transactions::unverified_receipt;
