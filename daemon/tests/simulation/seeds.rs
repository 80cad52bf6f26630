//! Runs a simulation for many seeds, or replays one.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// How often each kind of event happened.
pub type Reached = BTreeMap<String, usize>;

/// As much as the daemon's own workers have.
const STACK_BYTES: usize = 16 * 1024 * 1024;

/// A purchase takes more stack than a test's thread has, in a build with little optimisation.
pub fn on_large_stack(work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).unwrap();
    });
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

/// With at least the usual number of seeds, each of `events` must happen. `simulate` takes a seed, and
/// whether to print its steps.
pub fn run_all(usual_seeds: u64, events: &[String], simulate: fn(u64, bool) -> Reached) {
    if let Some(seed) = variable("SIM_SEED") {
        return on_large_stack(|| drop(simulate(seed, true)));
    }
    let first = variable("SIM_FIRST").unwrap_or(0);
    let seeds = variable("SIM_SEEDS").unwrap_or(usual_seeds);
    let next_seed = AtomicU64::new(first);
    let first_failure = AtomicU64::new(u64::MAX);
    let reached = Mutex::new(Reached::new());
    let work = || {
        loop {
            let seed = next_seed.fetch_add(1, SeqCst);
            if seed >= first_failure.load(SeqCst).min(first + seeds) {
                return;
            }
            let Ok(happened) = std::panic::catch_unwind(|| simulate(seed, false)) else {
                first_failure.fetch_min(seed, SeqCst);
                return;
            };
            let mut reached = reached.lock().unwrap();
            for (event, count) in happened {
                *reached.entry(event).or_default() += count;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).unwrap();
        }
    });
    let failure = first_failure.into_inner();
    assert!(failure == u64::MAX, "replay it with SIM_SEED={failure}");

    let reached = reached.into_inner().unwrap();
    println!("{reached:#?}");
    for event in events {
        assert!(seeds < usual_seeds || reached.contains_key(event), "no run reached {event}");
    }
}
