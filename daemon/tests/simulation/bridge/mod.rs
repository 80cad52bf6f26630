//! Bridges in both directions between two chains, through the real rail, the followers and the minter.

mod judge;
mod routes;
mod run;
mod world;

/// A simulation that never got anywhere would pass too.
const EVENTS: [&str; 12] = [
    "crash",
    "replayed",
    "reorged",
    "decided",
    "cancelling",
    "renewed",
    "allowance zeroed",
    "minted by the wallet",
    "minted by a stranger",
    "mint reverted",
    "Frozen",
    "PolicyDenied",
];

#[test]
fn the_invariants_hold_for_bridges() {
    crate::seeds::run_all(60, &EVENTS.map(String::from), run::simulate);
}

#[test]
fn the_invariants_hold_for_routes() {
    let events =
        ["crash", "replayed", "reorged", "decided", "paid by a route", "route given up", "PolicyDenied"];
    crate::seeds::run_all(40, &events.map(String::from), run::simulate_routes);
}
