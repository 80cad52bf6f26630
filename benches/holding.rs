//! What the daemon uses: memory, disk, RPC calls and the processor. It reads Linux's /proc.

use std::time::{Duration, Instant};

use agentpay_protocol::call::Call;

use crate::aged::{self, MILLION};
use crate::signing::{LIMITS, connect, home_of, sign};
use crate::support::{ALICE, Anvil, Cli, Value, World, text};
use crate::timing::{figure, median_and_p99, timed};

fn process_file(cli: &Cli, name: &str) -> String {
    std::fs::read_to_string(format!("/proc/{}/{name}", cli.daemon().unwrap().as_raw_nonzero())).unwrap()
}

fn resident_mb(cli: &Cli) -> f64 {
    let status = process_file(cli, "status");
    status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse::<f64>().unwrap()
        * 1_024.0
        / 1e6
}

fn ticks(cli: &Cli) -> u64 {
    process_file(cli, "stat").split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

pub fn idle() {
    let world = World::new();
    world.settles_as(&world.pay("1", ALICE).ok(), "confirmed");
    std::thread::sleep(Duration::from_secs(2));
    let used = || (ticks(&world), world.proxy.calls("").len());
    let before = used();
    std::thread::sleep(Duration::from_secs(30));
    let after = used();
    figure(
        "30 s idle",
        format!("{} CPU ticks, {} RPC calls", after.0 - before.0, after.1 - before.1),
        "none",
        after == before,
    );
}

pub fn lone_payment() {
    let world = World::on(Anvil::start("--block-time 0.2"), "--daily 100");
    let pay_to_finality = || {
        let before = world.proxy.calls("").len();
        let paid = world.pay("1", ALICE).ok();
        world.run(&format!("payment wait {} --until final", text(&paid["payment_id"]))).ok();
        std::thread::sleep(Duration::from_secs(3));
        world.proxy.calls("").len() - before
    };
    let mut counts: Vec<usize> = (0..9).map(|_| pay_to_finality()).collect();
    counts.sort_unstable();
    figure("RPC calls for a lone payment, with 200 ms blocks", counts[4].to_string(), "10", counts[4] <= 10);
}

pub fn disk() {
    const PAYMENTS: u64 = 1_000;
    let world = World::with_limit(LIMITS);
    let size_after = |payments: u64| {
        for _ in 0..payments {
            let key = format!("--idempotency-key {}", uuid::Uuid::new_v4());
            world.settles_as(&world.pay_with("0.01", ALICE, &key).ok(), "confirmed");
        }
        // A search indexes the last of them.
        world.run("history --search none").ok();
        world.run("daemon stop").ok();
        let size = std::fs::metadata(home_of(&world).ledger()).unwrap().len();
        world.start_daemon();
        size
    };
    let before = size_after(100);
    let each = (size_after(PAYMENTS) - before) / PAYMENTS;
    figure("on disk for a settled payment", format!("{each} bytes"), "2 KB", each <= 2_000);
}

pub fn demo() {
    let (median, _) = median_and_p99((0..5).map(|_| timed(|| Cli::new().run("demo").ok())).collect());
    figure("`demo`", format!("{median:.2?}"), "3 s", median.as_secs() < 3);
}

/// Signatures, each on a new connection, with a page of history and a pause after every 20.
pub fn soak() {
    let world = aged::with(MILLION);
    world.restart_daemon();
    let at_start = resident_mb(&world);
    figure(
        "resident after unlock, with 1,000,000 payments",
        format!("{at_start:.1} MB"),
        "50 MB",
        at_start <= 50.0,
    );
    let mut signed = 0;
    let one_minute = |_| {
        let started = Instant::now();
        while started.elapsed() < Duration::from_secs(60) {
            (0..20).for_each(|_| sign(&mut connect(&world)));
            connect(&world).call::<Value>(Call::History(Box::default())).unwrap();
            signed += 20;
            std::thread::sleep(Duration::from_millis(150));
        }
        resident_mb(&world)
    };
    let minutes: Vec<f64> = (0..10).map(one_minute).collect();
    let is_flat = minutes.iter().all(|mb| *mb <= 50.0 && *mb <= minutes[1] * 1.05);
    figure(
        &format!("resident in each minute of a soak of {signed} signatures"),
        format!("{minutes:.1?} MB"),
        "50 MB, within 5% of the second",
        is_flat,
    );
}
