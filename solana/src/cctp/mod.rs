//! Circle's CCTP programs. Their instructions are built here, and none is taken from elsewhere.

mod call;
mod programs;
mod quote;
mod reader;

pub use call::{Call, with_event_signature};
pub use programs::{SolanaCctp, is_circles};
pub use quote::quote;
pub use reader::Reader;
