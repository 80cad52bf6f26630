//! The commands that make a transaction or a signature.

mod bridge;
mod broadcast;
mod flags;
mod register;
mod sign;
mod submit;
mod swap;
mod transfer;

pub use bridge::{Bridge, bridge};
pub use broadcast::{Broadcast, bare_broadcast, tx_broadcast};
pub use flags::SpendFlags;
pub use register::{Register, register};
pub use sign::{Sign, SignTypedData, sign, sign_typed_data};
pub use swap::{Swap, swap};
pub use transfer::{Approve, Transfer, TransferNative, approve, transfer, transfer_native};
