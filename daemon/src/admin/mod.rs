//! What only the admin can do.

mod annotate;
mod change;
mod describe;
mod drain;
mod edit;
mod listing;
pub mod networks;
mod people;
mod policy;
mod reconcile;
mod remedy;
mod rules;
mod standing;
pub mod tokens;
mod wishes;

pub use change::{decide_proposal, proposal_view};
pub use standing::secure_url;
pub use wishes::{require_room_for_request, spendable_asset};
