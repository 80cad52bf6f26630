//! Solana's real rail, through the same payments as EVM, against a model of a cluster.

mod cluster;
mod daemon;
mod endpoint;
mod judge;
mod node;
mod orders;
mod outside;
mod run;
mod wire;

const SEEDS: u64 = 300;
/// A simulation that never got anywhere would pass too.
const EVENTS: [&str; 29] = [
    "crash",
    "old copy",
    "restore",
    "stopped_wallet",
    "adopted",
    "node restarted",
    "keyed retry",
    "keyless retry",
    "asked anew",
    "settled",
    "reorged",
    "reverted",
    "gave_up",
    "proven_dead",
    "unprovable",
    "signed anew",
    "out of blockhashes",
    "cancelling",
    "decided",
    "rent paid",
    "drawn",
    "draw reverted",
    "draw signed anew",
    "marker named",
    "settled in a flood",
    "landed at the last moment",
    "equal payments under one blockhash",
    "Frozen",
    "PolicyDenied",
];

#[test]
fn the_invariants_hold_on_solana() {
    let mut events: Vec<String> = EVENTS.map(String::from).into();
    for asset in orders::ASSETS {
        events.extend(orders::KINDS.map(|kind| format!("paid {} ({kind:?})", asset.key())));
    }
    crate::seeds::run_all(SEEDS, &events, run::simulate);
}

#[test]
fn a_seed_replays_to_the_same_events() {
    for seed in 0..5 {
        assert_eq!(run::simulate(seed, false), run::simulate(seed, false), "seed {seed}");
    }
}
