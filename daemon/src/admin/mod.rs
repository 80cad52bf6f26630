//! What only the admin can do.

mod annotate;
mod change;
mod consult;
mod describe;
mod drain;
mod edit;
mod exposure;
mod listing;
pub mod networks;
mod passkeys;
mod people;
mod policy;
mod raises;
mod receivers;
mod reconcile;
mod remedy;
mod replay;
mod rewind;
mod rules;
pub mod tokens;
mod trail;
mod watches;
mod wishes;

pub use change::{decide_proposal, proposal_view};
pub use receivers::secure_url;
pub use reconcile::Resolution;
pub use wishes::{require_room_for_request, spendable_asset};
