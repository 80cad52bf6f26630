//! User operations, through a bundler that sends them late, twice or never, and a greedy paymaster.

pub mod entry_point;
mod run;
mod services;

/// A simulation that never got anywhere would pass too.
const EVENTS: [&str; 10] = [
    "crash",
    "replayed",
    "reorg",
    "paid",
    "sponsored",
    "failed in its bundle",
    "proven_dead",
    "old copy",
    "Frozen",
    "PolicyDenied",
];

#[test]
fn the_invariants_hold_for_user_operations() {
    crate::seeds::run_all(30, &EVENTS.map(String::from), run::simulate);
}
