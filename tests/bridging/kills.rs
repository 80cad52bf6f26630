//! The daemon is killed at each step of a bridge in turn, and the agent asks again.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::{allowance, assert_nothing_is_held, used_on};
use crate::support::cctp::Bridged;
use crate::support::*;

const APPROVE: &str = "095ea7b3";
const BURN: &str = "8e0250ee";
const MINT: &str = "57ecfd28";

/// Where the daemon is killed: at its first call that has all these words, after `skips` of them.
#[derive(Clone, Debug)]
struct Point {
    words: Vec<&'static str>,
    skips: usize,
    /// The node gets the call, and the daemon no answer.
    is_served: bool,
}

fn at(words: &[&'static str], skips: usize, is_served: bool) -> Point {
    Point { words: words.to_vec(), skips, is_served }
}

struct Trap {
    point: Point,
    matches: AtomicUsize,
    is_sprung: AtomicBool,
    /// The test holds it until the daemon is dead.
    gate: Mutex<()>,
}

impl Trap {
    /// Says whether this call is the one, which is then never answered.
    fn catches(&self, call: &str, serve: impl FnOnce()) -> bool {
        let is_match = self.point.words.iter().all(|word| call.contains(word));
        if !is_match || self.matches.fetch_add(1, SeqCst) != self.point.skips {
            return false;
        }
        if self.point.is_served {
            serve();
        }
        self.is_sprung.store(true, SeqCst);
        drop(self.gate.lock());
        true
    }
}

fn lay(pair: &Bridged, trap: &Arc<Trap>) {
    for (network, proxy) in [("local", &pair.proxy), ("far", &pair.far_proxy)] {
        let trap = Arc::clone(trap);
        proxy.set(move |call| {
            let words = format!("{network} {} {}", call.method, call.params);
            if trap.catches(&words, || drop(call.forward())) { Answer::HangUp } else { Answer::Pass }
        });
    }
    let trap = Arc::clone(trap);
    pair.service.manner().trap =
        Some(Arc::new(move |visit| trap.catches(&visit.path, || {}).then_some(Page::HangUp)));
}

/// Pays Alice 10 through a kill, as the `number`th bridge. Says whether the daemon came to that point.
fn bridge_through_a_kill(pair: &Bridged, point: Point, number: usize) -> bool {
    let trap = Trap {
        point,
        matches: AtomicUsize::new(0),
        is_sprung: AtomicBool::new(false),
        gate: Mutex::default(),
    };
    let trap = Arc::new(trap);
    let gate = trap.gate.lock().unwrap();
    lay(pair, &trap);
    let command = Bridged::command("10", &format!("--to {ALICE} --idempotency-key order-{number}"));
    let mut running = pair.spawn(&command);
    until("the daemon is there, or done", || {
        trap.is_sprung.load(SeqCst) || running.0.try_wait().unwrap().is_some()
    });
    let was_sprung = trap.is_sprung.load(SeqCst);
    pair.kill_daemon();
    drop(gate);
    running.wait();
    pair.start_daemon();

    let point = &trap.point;
    let paid = eventually("the retry is answered", || Some(pair.run(&command)).filter(|ran| ran.code == 0));
    pair.settles_as(&paid.json, "confirmed");
    assert_eq!((pair.chain.burns(), pair.far.mints()), (number, number), "{point:?}");
    assert_eq!((pair.nonce(), pair.far.nonce(&pair.address, "latest")), (2 * number as u64, number as u64));
    let total = (10 * number).to_string();
    assert_eq!((pair.far.balance(ALICE), used_on(pair, "local")), (total.clone(), total), "{point:?}");
    was_sprung
}

fn kill_at_each(points: Vec<Point>) {
    let pair = Bridged::with_limit("--daily 1000");
    for (index, point) in points.into_iter().enumerate() {
        assert!(bridge_through_a_kill(&pair, point.clone(), index + 1), "it never came to {point:?}");
    }
    assert_eq!(allowance(&pair), "0");
    assert_nothing_is_held(&pair);
    assert_eq!(pair.admin("reconcile").ok()["differences"], json!([]));
}

#[test]
fn killed_at_each_step_up_to_the_burn_it_burns_once_and_mints_once() {
    kill_at_each(vec![
        at(&["/v2/burn/"], 0, false),
        // The first is for the decision, and the second for the step itself.
        at(&["eth_estimateGas", APPROVE], 1, false),
        at(&["eth_sendRawTransaction", APPROVE], 0, false),
        at(&["eth_sendRawTransaction", APPROVE], 0, true),
        at(&["eth_estimateGas", BURN], 0, false),
        at(&["eth_sendRawTransaction", BURN], 0, false),
    ]);
}

#[test]
fn killed_at_each_step_from_the_burn_on_it_burns_once_and_mints_once() {
    kill_at_each(vec![
        at(&["eth_sendRawTransaction", BURN], 0, true),
        at(&["/v2/messages/"], 0, false),
        at(&["eth_estimateGas", MINT], 0, false),
        at(&["eth_sendRawTransaction", MINT], 0, false),
        at(&["eth_sendRawTransaction", MINT], 0, true),
        at(&["far eth_getTransactionReceipt"], 0, true),
    ]);
}

/// `BRIDGE_KILLS` says at how many of a bridge's calls, from the first on.
#[test]
fn killed_at_any_call_it_burns_once_and_mints_once() {
    let kills = std::env::var("BRIDGE_KILLS").map_or(1, |count| count.parse().unwrap());
    let pair = Bridged::with_limit("--daily 1000");
    pair.chain.mint(TOKEN, &pair.address, "9000");
    pair.admin("token set-chain usd local --daily 10000").ok();
    for skips in 0..kills {
        if !bridge_through_a_kill(&pair, at(&[], skips, true), skips + 1) {
            println!("a bridge makes {skips} calls");
            break;
        }
    }
}
