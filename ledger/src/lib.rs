//! All durable state. One writer runs every job, so a decision and its record are never apart.

mod alerts;
mod answers;
mod audit;
mod charges;
mod clock;
mod database;
mod events;
mod incoming;
mod lanes;
mod meter_cache;
mod payment;
mod payment_cache;
mod payments;
mod proposals;
mod records;
mod sandbox;
mod settings;
mod standing;
mod tx;
mod writer;

pub use alerts::Blame;
pub use charges::Hold;
pub use clock::{Clock, LedgerClock, SystemClock};
pub use database::Database;
pub use events::{Delivery, TELEGRAM};
pub use lanes::{Lane, LaneState, Lease};
pub use payment::{Approval, Attempt, Grant, Intention, Link, Mined, Payment, Price, Signed, Stage, Vote};
pub use payments::{Unread, Way};
pub use proposals::Proposal;
pub use records::Record;
pub use settings::{Agent, Approver, Compile, Config, Contact, Network, Settings, Token, Wallet};
pub use standing::{Mandate, Schedule, ScheduleState, Telegram, Watch, Webhook};
pub use tx::Tx;
pub use writer::{Committed, Ledger, Recorded, ToSign, Writer};
