//! What only the admin can do.
//!
//! A change of settings enters at `change`, or for an agent at `change_requests`. `apply` works it out on
//! a copy of the settings, and it is then committed, or kept in `proposals` until a quorum agrees.

mod agents;
mod annotate;
mod apply;
mod approvers;
mod audit;
mod backups;
pub mod built_in;
mod cctp;
mod chain_checks;
mod change;
mod change_requests;
mod contacts;
mod deliveries;
mod difference;
mod directories;
mod drain;
mod edit;
mod exchanges;
mod exposure;
mod freeze;
mod gasless;
mod listing;
pub mod networks;
mod offline_check;
mod passkeys;
mod policy;
mod policy_file;
mod proposals;
mod raises;
mod receivers;
mod recipients;
mod reconcile;
mod remedy;
mod replay;
mod rewind;
mod rule_ids;
mod rules;
mod team;
pub mod tokens;
mod treasuries;
mod views;
mod watches;

pub use annotate::annotate;
pub use audit::{audit_entries, verify_audit};
pub use change::{change, preview};
pub use change_requests::require_room_for_request;
pub use change_requests::{request, wish};
pub use deliveries::redeliver;
pub use drain::drain;
pub use exposure::exposure;
pub use listing::{catalog, list};
pub use offline_check::{OfflineCheck, check_offline};
pub use policy::{explain, export_policy};
pub use proposals::{decide_proposal, proposal_view};
pub use recipients::Recipients;
pub use reconcile::{lanes_in_use, reconcile};
pub use remedy::zero_allowance;
pub use replay::replay;
pub use rewind::{reset_clock, rewind};
pub use treasuries::{check_treasury, treasuries, treasury_removal, treasury_tokens};
