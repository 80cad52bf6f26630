//! Agents retry through a faulty node while the daemon is killed again and again.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::owners::*;
use crate::batch_support::payee;
use crate::support::*;

const AGENTS: usize = 3;
const PAYMENTS: usize = 30;
const KILLS: usize = 6;

fn pays_each_exactly_once(kind: Kind) {
    // Our limit is exactly the sum, and the chain's is not, so a second payment would show.
    let world = World::with_limit(&format!("--daily {PAYMENTS}"));
    world.set_network("--calls-per-second 10000");
    kind.grant(&world, "500", "");
    let dice = Mutex::new(fastrand::Rng::with_seed(7));
    world.proxy.set(move |call| {
        let roll = dice.lock().unwrap().u8(..100);
        match (roll, call.method) {
            (0, _) => Answer::HangUp,
            (1..15, "eth_sendRawTransaction") => {
                call.forward();
                Answer::refusal("upstream timed out")
            }
            (1..25, "eth_getTransactionReceipt") => Answer::Result(Value::Null),
            _ => Answer::Pass,
        }
    });

    let (next, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        for _ in 0..AGENTS {
            scope.spawn(|| {
                for index in
                    std::iter::repeat_with(|| next.fetch_add(1, SeqCst)).take_while(|it| *it < PAYMENTS)
                {
                    until("the payment is confirmed", || {
                        let ran = world.pay_with("1", &payee(index), &format!("--idempotency-key {index}"));
                        ran.code == 0 && ran.json["status"] == "confirmed"
                    });
                    done.fetch_add(1, SeqCst);
                }
            });
        }
        for kill in 1..=KILLS {
            until("more payments are made", || done.load(SeqCst) >= kill * (PAYMENTS - 2 * AGENTS) / KILLS);
            world.restart_daemon();
        }
    });

    world.proxy.heal();
    for index in 0..PAYMENTS {
        assert_eq!(world.chain.balance(&payee(index)), "1", "payment {index}");
    }
    assert_eq!([kind.owner(), &world.address].map(|account| world.chain.balance(account)), ["970", "1000"]);
    assert_eq!((world.used(), world.nonce()), (PAYMENTS.to_string(), PAYMENTS as u64));
    assert_eq!(world.admin("reconcile").ok()["checked"], PAYMENTS);
}

#[test]
fn draws_on_a_safe_are_each_made_exactly_once() {
    pays_each_exactly_once(Kind::Safe);
}

#[test]
fn draws_on_a_delegation_are_each_made_exactly_once() {
    pays_each_exactly_once(Kind::Delegation);
}

#[test]
fn a_purchase_that_is_killed_during_its_refill_is_refilled_and_paid_once() {
    let world = World::with_limit("--daily 8");
    keep_only(&world, 0);
    Kind::Safe.grant(&world, "100", "--float 0");
    let seller = world.settling_seller("2");
    let nonce_before = world.nonce();

    world.chain.automine(false);
    let fetch = format!("fetch {} --idempotency-key first", seller.url);
    let running = world.spawn(&fetch);
    until("the refill is sent", || world.chain.nonce(&world.address, "pending") > nonce_before);
    world.kill_daemon();
    running.wait();
    world.start_daemon();
    let asked_before = seller.visits().len();
    let running = world.spawn(&fetch);
    until("the retry has its challenge", || seller.visits().len() > asked_before);
    world.chain.automine(true);
    world.chain.mine(1);
    world.settles_as(&running.wait().ok(), "confirmed");
    assert_eq!(world.nonce(), nonce_before + 1);

    for number in 1..=3 {
        world.buy_through_a_kill(&seller.url, number);
    }
    assert_eq!([SAFE, &world.address, ALICE].map(|it| world.chain.balance(it)), ["992", "0", "8"]);
    assert_eq!(world.used(), "8");
}
