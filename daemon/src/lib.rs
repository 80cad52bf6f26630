//! The daemon. [`Engine`] holds the payment logic and does no scheduling of its own, so that the
//! socket server and the simulation drive the very same code.

mod admin;
mod alerts;
mod approval;
mod backup;
mod batch;
mod callers;
mod catalog;
mod engine;
mod fetch;
mod follow;
mod keys;
mod names;
mod nodes;
mod notify;
mod outside;
mod pay;
mod principal;
mod report;
mod sandbox;
mod schedule;
mod server;
mod setup;
mod subagent;
mod turns;
mod watch;

pub use admin::Resolution;
pub use backup::{addresses, mark_restored, restore, verify_backup};
pub use callers::Caller;
pub use catalog::compile;
pub use engine::Engine;
pub use follow::{Follower, Pace};
pub use keys::verify_wallet_backup;
pub use nodes::Connector;
pub use pay::Paid;
pub use principal::{Principal, Ticket};
pub use report::headings;
pub use server::{Access, harden, is_running, run, run_unattended};
pub use setup::{Created, Setup, check_home_is_free, first_address, initial_settings, setup};
