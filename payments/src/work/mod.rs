//! Work of several steps. Its head is decided once for all of them, and then waits with its budget held.
//!
//! Each step's payment is written in the commit that advances the work, so no step is made twice. It then
//! goes the six steps as any cleared payment does.

mod advance;
mod funds;
mod judge;
mod shown;

pub(crate) use advance::{admit_completion, advance_lane, may_lag, open, require_wanted, start_steps};
pub(crate) use funds::require_funds;
pub(crate) use judge::hold_and_judge_steps;
pub use shown::shown_steps;
