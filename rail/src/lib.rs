//! What a family of networks must do, so that payments can be made on it.
//!
//! A [`Rail`] is the part that needs no node, and a [`Chain`] the part that asks one. Neither ever sees
//! the ledger, a rule or a key.

mod cctp;
mod chain;
mod channels;
mod draft;
pub mod endpoint;
mod evidence;
mod history;
mod observer;
mod quote;
mod rail;
mod received;
mod registries;
mod sequences;
mod submission;
mod swaps;
mod treasuries;

pub use cctp::{Attester, Burn, CctpRail, CctpReader, MintStep, Minted};
pub use chain::{Chain, Connector, FeedAnswer, FixedFee, Head, PayeeNeeds};
pub use channels::{ChannelMessage, ChannelOrder, ChannelRail, ChannelReader, ChannelReading, ChannelStatus};
pub use draft::{Draft, Order, Step};
pub use evidence::{Evidence, Expiry, Proof, Sighting, Slot, Usage};
pub use history::{
    ChainSpend, History, Lifetime, NativeTransfer, NonceHistory, Outflow, Outflows, Permission, Pull,
    ReadAhead, Recheck,
};
pub use observer::{Observation, Observer, Version, Watched, WatchedAuthorization, WatchedTransaction};
pub use quote::{Balance, GuardSource, NonceCounts, Prerequisite, Quote, QuoteError, QuoteRequest, Traffic};
pub use rail::{Assembled, BuildRequest, Rail, Rails, unsupported};
pub use received::{Moved, Received};
pub use registries::Registries;
pub use sequences::{FeeMarket, RepriceCause, Repricing, Sequences};
pub use submission::{Refusal, Submission};
pub use swaps::{SwapOffer, SwapRequest};
pub use treasuries::{SetupRequest, SetupState, Treasuries, TreasuryReading};
