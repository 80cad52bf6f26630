//! Paid HTTP. The daemon meets the 402 itself, pays it the one way of a payment, and presents the
//! one authorization for as often as it is asked to.

mod aftermath;
mod answers;
mod appraise;
mod approval;
mod buyer;
mod challenge;
mod choose;
mod download;
mod draft;
mod errand;
mod exchange;
mod failures;
mod fingerprint;
mod funding;
mod network;
mod nonce_turns;
mod permit2;
mod prepaid;
mod present;
mod push;
mod reader;
mod sandbox_seller;
mod session;
pub mod shares;
mod sign_in;
mod time_limits;
mod tool;

pub use appraise::Appraiser;
pub use buyer::Buyer;
pub use download::{Delivery, Download};
pub use tool::{ForCaller, Tool};
