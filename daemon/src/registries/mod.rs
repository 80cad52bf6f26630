//! ENS and ERC-8004, which give names to recipients.

pub mod agent_file;
mod ens;
mod lookups;
mod name;
mod web;

pub use lookups::{Lookups, account_of, agent_registries};
pub use name::Name;
pub use web::Web;
