//! AgentPay beside its baselines, in one run. `scripts/bench` installs the peers and runs it;
//! arguments choose among the parts, which are listed in `PARTS`.
#![allow(clippy::unwrap_used)]

mod aged;
mod holding;
mod sending;
mod signing;
mod solana;
#[allow(dead_code, unused_imports, reason = "the tests use more of it")]
#[path = "../tests/support/mod.rs"]
mod support;
mod tempo;
mod timing;

const PARTS: [(&str, fn()); 14] = [
    ("one-client", signing::one_client),
    ("many-clients", signing::many_clients),
    ("process", signing::whole_process),
    ("load", sending::under_load),
    ("delay", sending::through_delay),
    ("paid-call", sending::paid_call),
    ("solana-call", solana::paid_call),
    ("session-call", tempo::session_call),
    ("idle", holding::idle),
    ("lone-payment", holding::lone_payment),
    ("disk", holding::disk),
    ("demo", holding::demo),
    ("history", aged::long_history),
    ("soak", holding::soak),
];

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    assert!(
        asked.iter().all(|name| PARTS.iter().any(|(known, _)| known == name)),
        "the parts are {:?}",
        PARTS.map(|(name, _)| name)
    );
    // What the build has just written would otherwise reach the disk in the first part's time.
    rustix::fs::sync();
    println!("| work | ours: median, p99 | baseline: median, p99 | ratio | goal |\n|---|---|---|---|---|");
    PARTS
        .iter()
        .filter(|(name, _)| asked.is_empty() || asked.iter().any(|it| it == name))
        .for_each(|(_, run)| run());
    aged::remove();
}
