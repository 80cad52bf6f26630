//! Drives the daemon's real payment logic through crashes, bad nodes, reorgs, restores and clock jumps,
//! and checks the invariants after every step. A seed fixes the whole run.
//!
//! `SIM_SEEDS=5000` runs more seeds, from `SIM_FIRST` on. `SIM_SEED=17` replays one and prints its steps.

#![allow(clippy::unwrap_used)]

mod bridge;
mod cctp;
mod chain;
mod contracts;
mod daemon;
mod exchange;
mod feed;
mod judge;
mod made_up;
mod members;
mod node;
mod operations;
mod orders;
mod outside;
mod run;
mod seeds;
mod sellers;
mod signer;
mod solana;
mod tempo;
mod treasury;
mod year;

/// A simulation that never got anywhere would pass too.
const EVENTS: [&str; 22] = [
    "crash",
    "replayed",
    "signed in",
    "settled",
    "reorged",
    "repriced",
    "gave_up",
    "proven_dead",
    "cancelling",
    "decided",
    "queued",
    "scheduled",
    "crowd",
    "old copy",
    "restore",
    "stopped_wallet",
    "adopted",
    "DaemonUnavailable",
    "signature withheld",
    "signer refused",
    "Frozen",
    "PolicyDenied",
];

#[test]
fn the_invariants_hold_for_every_seed() {
    let mut events: Vec<String> = EVENTS.map(String::from).into();
    events.extend(orders::KINDS.map(|kind| format!("paid ({kind:?})")));
    seeds::run_all(400, &events, |seed, chatty| run::simulate(seed, chatty).0);
}

#[test]
fn the_invariants_hold_with_a_treasury() {
    let events =
        ["drawn (transfer)", "drawn (refill)", "paid (Purchase)", "paid (Batch)", "crash", "adopted"];
    seeds::run_all(80, &events.map(String::from), run::simulate_with_treasury);
}

#[test]
fn a_seed_replays_to_the_same_chain() {
    for seed in 0..20 {
        seeds::on_large_stack(|| {
            assert_eq!(run::simulate(seed, false), run::simulate(seed, false), "seed {seed}")
        });
    }
}
