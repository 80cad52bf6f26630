//! All durable state. One writer runs every job, so a decision and its record are never apart.

mod answers;
mod audit;
mod charges;
mod clock;
mod database;
mod incoming;
mod lanes;
mod meter_cache;
mod notes;
mod payment;
mod payments;
mod records;
mod settings;
mod tx;
mod writer;

pub use charges::Hold;
pub use clock::{Clock, LedgerClock, SystemClock};
pub use database::Database;
pub use lanes::{Lane, LaneState, Lease};
pub use notes::Proposal;
pub use payment::{Approval, Attempt, Grant, Intention, Mined, Payment, Price, Signed, Stage, Vote};
pub use records::Record;
pub use settings::{Agent, Approver, Compile, Config, Contact, Network, Settings, Token, Wallet};
pub use tx::Tx;
pub use writer::{Committed, Ledger, Recorded, ToSign, Writer};
