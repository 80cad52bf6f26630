//! The process: its socket, its background work, and its start and end.

mod access;
mod admin_calls;
mod background_tasks;
mod backups;
mod bill_calls;
mod bodies;
mod browser;
mod connection;
mod custody;
mod dispatch;
mod enrolments;
mod external_wallets;
mod gate;
mod hub;
mod launch;
mod limits;
mod locked;
mod pauses;
mod questions;
mod shells;
mod socket;
mod solana_accounts;
mod start;
mod state;
mod tool_calls;
mod tool_purchase;
mod waiting;

pub use access::Access;
pub use launch::Launch;
pub use start::{run, run_unattended};
