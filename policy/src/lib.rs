//! Rules + action + usage + time → a decision with its reasons. No I/O and no clock.

mod action;
mod calendar;
mod compile;
mod decide;
mod deposit;
mod dollars;
mod exposure;
pub mod file;
mod headroom;
mod limit;
mod overrides;
mod permit;
mod prices;
mod quorum;
mod recurrence;
mod reputation;
mod restrictions;
mod rules;
mod scope;
mod spec;
mod team;
mod usage;

pub use action::{
    Action, Asset, Fee, FeeToken, Footprint, Leg, Member, Need, Payer, Purchasing, Purpose, SignIn, Swapping,
    Target,
};
pub use compile::{Catalog, Problem};
pub use decide::{BUILT_IN, Decision, decide};
pub use deposit::most_prepaid_calls;
pub use exposure::{Exposure, exposure, exposure_in_dollars, exposure_of_fees, exposure_with_raise};
pub use headroom::Headroom;
pub use limit::{Limit, Reading};
pub use overrides::{Bound, Override, overrides};
pub use permit::{Consent, Permit, Question, Ruling, authorize};
pub use prices::{Prices, UnitPrice};
pub use quorum::{Quorum, merge as merge_quorums, quorums_met};
pub use recurrence::{Recurrence, Run};
pub use reputation::{
    Panel, Rating, RequiredReputation, Score, WantedRating, require_ratings, wanted_ratings,
};
pub use restrictions::{Names, listed};
pub use rules::{Meters, Raise, Rule, Rules};
pub use scope::Pool;
pub use spec::{Entry, List, Lists, RuleSpec, Source, Whole};
pub use team::{AgentSpec, ContactSpec, Located};
pub use usage::{Measure, MemoryUsage, Meter, MeterId, Standing, Unreadable, Usage, resemblance_key};
