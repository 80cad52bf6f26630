//! The daemon: the socket, the admin's calls, reports and notifications. Only `server` schedules
//! work, so that it and the simulation drive the very same parts.

mod accounts;
pub mod admin;
pub mod approvals;
mod attachments;
mod attester;
mod backup;
mod batch;
pub mod bill;
mod credentials;
mod doctor;
mod einvoice;
mod engine;
mod family;
mod fetch;
mod identity;
mod keys;
mod nodes;
mod notify;
mod patience;
mod process;
mod protections;
mod rails;
mod reader;
mod receivers;
mod registries;
pub mod relocate;
pub mod report;
mod sandbox;
pub mod schedule;
mod scheduled_backup;
mod server;
mod services;
mod setup;
mod short_ids;
mod spend;
mod spendable;
mod subagent;
mod verify;
mod watch;

pub use agentpay_hardware::serve_pkcs11;
pub use backup::{addresses, mark_restored, restore, verify_backup};
pub use engine::Engine;
pub use keys::{KeysInFile, keys_in, verify_wallet_backup};
pub use nodes::Connector;
pub use process::{harden, is_running};
pub use protections::{PasswordSource, binary_protection};
pub use rails::compile;
pub use report::{headings, index_entry};
pub use server::{Access, Launch, run, run_unattended};
pub use setup::check_policy_offline;
pub use setup::{
    Created, Setup, check_home_is_free, first_address, first_solana_address, initial_settings, setup,
};
pub use spend::{Paid, spend};
