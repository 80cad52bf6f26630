//! The way of a payment, on any network. `pay.rs` has its six steps, and only `sign.rs` signs.
//!
//! Nothing here spawns a task or sets a timer, and its clock, chains and signer are given to it. That
//! lets the socket server and the simulation drive the very same code.

mod admit;
pub mod alerts;
pub mod amend;
pub mod approval;
mod approval_link;
pub mod bills;
pub mod callers;
pub mod catalog;
pub mod channels;
pub mod checks;
mod context;
pub mod decide;
pub mod default_network;
mod denial;
mod deposits;
pub mod ending;
pub mod errors;
pub mod files;
mod float;
mod follow;
pub mod freeze;
mod funds;
pub mod invoices;
mod keyed_mutex;
pub mod lease;
pub mod lost_payments;
pub mod mandate;
pub mod names;
mod networks;
mod nonce;
pub mod outside;
mod pay;
mod planned;
pub mod preview;
pub mod prices;
pub mod principal;
mod quote;
pub mod reconcile;
mod record;
pub mod reference;
mod replace;
pub mod reserve;
pub mod resolve;
pub mod retry;
mod seller_history;
mod settle;
mod shares;
mod sign;
pub mod sign_in;
mod sponsored;
mod ticket;
pub mod treasury;
pub mod votes;
pub mod work;

pub use callers::Caller;
pub use context::NetworkContext;
pub use follow::{Follower, Pace};
pub use keyed_mutex::KeyedMutex;
pub use networks::Networks;
pub use pay::{Found, Paid, Payments};
pub use principal::Principal;
pub use quote::Quoted;
pub use ticket::Ticket;
