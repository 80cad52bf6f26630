//! Writes down what the chain has shown. Only here does a signed payment give budget back.

mod allowances;
mod apply;
mod authorizations;
mod channels;
mod dead;
pub mod delegation;
mod fees;
mod nonces;
mod spent;
mod transactions;

pub use allowances::slot_of;
pub use apply::apply;
pub use dead::UNKNOWN_OUTCOME;
pub use transactions::show_mined;
