//! Drives the daemon's real payment logic through crashes, bad nodes, reorgs and clock jumps, and
//! checks the invariants after every step. A seed fixes the whole run.
//!
//! `SIM_SEEDS=5000` runs more seeds, and `SIM_SEED=17` replays one and prints its steps.
#![allow(clippy::unwrap_used)]

mod invariants;
mod network;
mod run;
mod year;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[test]
fn the_invariants_hold_for_every_seed() {
    if let Some(seed) = variable("SIM_SEED") {
        return drop(run::simulate(seed, true));
    }
    let seeds = variable("SIM_SEEDS").unwrap_or(1_000);
    let workers = std::thread::available_parallelism().map_or(1, usize::from);
    let share = |worker: usize| {
        let mut reached = run::Reached::new();
        for seed in (worker as u64..seeds).step_by(workers) {
            let outcome = std::panic::catch_unwind(|| run::simulate(seed, false));
            let (events, _) = outcome.unwrap_or_else(|_| panic!("replay it with SIM_SEED={seed}"));
            events.into_iter().for_each(|(event, count)| *reached.entry(event).or_default() += count);
        }
        reached
    };
    let mut reached = run::Reached::new();
    std::thread::scope(|scope| {
        let running: Vec<_> = (0..workers).map(|worker| scope.spawn(move || share(worker))).collect();
        running
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .for_each(|(event, count)| *reached.entry(event).or_default() += count);
    });
    println!("{reached:#?}");
    // A simulation that never got anywhere would pass too.
    for event in [
        "crash",
        "replayed",
        "settled",
        "reorged",
        "repriced",
        "gave_up",
        "proven_dead",
        "cancelling",
        "decided",
        "queued",
        "alert",
        "PolicyDenied",
    ] {
        assert!(seeds < 200 || reached.contains_key(event), "no run reached {event}");
    }
}

#[test]
fn a_seed_replays_to_the_same_chain() {
    (0..10).for_each(|seed| assert_eq!(run::simulate(seed, false), run::simulate(seed, false)));
}
