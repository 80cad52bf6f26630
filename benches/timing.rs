//! Takes turns between us and a baseline, and prints a row.

use std::time::{Duration, Instant};

pub fn timed<T>(work: impl FnOnce() -> T) -> Duration {
    let started = Instant::now();
    std::hint::black_box(work());
    started.elapsed()
}

/// With fewer than 100 rounds, p99 is the slowest.
pub fn median_and_p99(mut times: Vec<Duration>) -> (Duration, Duration) {
    times.sort();
    (times[times.len() / 2], times[times.len() * 99 / 100])
}

/// Each closure does one round, and says how long the part that counts took.
pub fn compare(
    work: &str,
    goal: Option<f64>,
    rounds: usize,
    mut ours: impl FnMut() -> Duration,
    mut baseline: impl FnMut() -> Duration,
) {
    let (own, base): (Vec<_>, Vec<_>) = (0..rounds).map(|_| (ours(), baseline())).unzip();
    let [own, base] = [own, base].map(median_and_p99);
    let ratio = own.0.div_duration_f64(base.0);
    let verdict = goal
        .map(|most| format!("{most}: {}", if ratio <= most { "met" } else { "missed" }))
        .unwrap_or_default();
    println!(
        "| {work} | {:.2?}, {:.2?} | {:.2?}, {:.2?} | {ratio:.2} | {verdict} |",
        own.0, own.1, base.0, base.1
    );
}

pub fn figure(what: &str, value: String, goal: &str, is_met: bool) {
    println!("| {what} | {value} | | | {goal}: {} |", if is_met { "met" } else { "missed" });
}
