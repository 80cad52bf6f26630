//! No clash and no gap, whoever else uses the wallet.

use crate::support::*;

const OFFLINE: &str =
    "--gas-limit 90000 --max-fee-per-gas-wei 90000000000 --max-priority-fee-per-gas-wei 90000000000";

#[test]
fn signatures_get_consecutive_nonces_and_a_broadcast_kills_the_lowest() {
    let world = World::new();
    let signed: Vec<Value> =
        ["30", "31", "32"].iter().map(|amount| world.sign(amount, ALICE, "").ok()).collect();
    assert_eq!(signed.iter().map(|payment| payment["nonce"].clone()).collect::<Vec<_>>(), [0, 1, 2]);
    let refusal = world.pay("8", BOB).expect_error("PolicyDenied");
    mentions(&refusal["hint"], &text(&signed[0]["payment_id"]));
    mentions(&refusal["hint"], "payment cancel");

    let paid = world.pay("7", BOB).expect_status("confirmed");
    mentions(&paid["warnings"], &text(&signed[0]["payment_id"]));
    mentions(&world.settles_as(&signed[0], "cancelled")["warnings"], &text(&paid["payment_id"]));
    assert_eq!(
        signed.iter().map(|payment| world.chain.publish(payment)).collect::<Vec<_>>(),
        [false, true, true]
    );
    assert_eq!((world.used().as_str(), world.chain.balance(ALICE).as_str()), ("70", "63"));
}

#[test]
fn a_broadcast_with_the_very_bytes_of_an_unsent_signature_is_one_payment() {
    let world = World::new();
    let signed = world.sign("5", ALICE, "").ok();
    assert_eq!(world.pay("5", ALICE).expect_status("confirmed")["signedTxHash"], signed["tx_hash_hex"]);
    world.settles_as(&signed, "cancelled");
    assert_eq!(world.used(), "5");
}

#[test]
fn broadcasts_wait_unsigned_for_a_lease_and_no_new_lease_goes_ahead() {
    let world = World::new();
    let other = world.add_agent("other");
    let lease = world.run("nonce reserve --network local").ok();
    let waiting = other.spawn(&Cli::transfer("5", ALICE, "--broadcast"));
    assert_eq!((world.newest()["status"].clone(), world.used()), (json!("approved"), "0".into()));
    world.run("nonce reserve --network local").expect_error("RateLimited");
    other.run(&format!("nonce release {}", text(&lease["reservation_id"]))).expect_error("NotFound");
    mentions(&other.sign("1", BOB, "--nonce 0").expect_error("InvalidInput"), "reserved");
    world.run(&format!("nonce release {}", text(&lease["reservation_id"]))).ok();
    assert_eq!(waiting.wait().expect_status("confirmed")["nonce"], 0);

    assert_eq!(world.run("nonce reserve --network local").ok()["nonce"], 1);
    let waiting = other.spawn(&Cli::transfer("6", ALICE, "--broadcast"));
    assert!(world.chain.publish(&world.sign("1", BOB, "--nonce 1").ok()));
    assert_eq!(waiting.wait().expect_status("confirmed")["nonce"], 2);
}

#[test]
fn a_chosen_nonce_touches_no_other_payment_and_opens_no_gap() {
    let world = World::new();
    let other = world.add_agent("other");
    world.chain.automine(false);
    let victim = world.pay_with("5", ALICE, "--no-wait").ok();
    world.sign("6", ALICE, "").ok();
    for flags in [
        "--nonce 0 --broadcast",
        "--nonce 0",
        &format!("--nonce 0 {OFFLINE}"),
        "--nonce 1",
        "--nonce 5 --broadcast",
    ] {
        other.sign("1", BOB, flags).expect_error("InvalidInput");
    }
    other.run(&format!("payment cancel {}", text(&victim["payment_id"]))).expect_error("NotFound");
    other.sign("1", BOB, "--nonce 9").expect_status("signed");
    world.chain.mine(1);
    world.chain.automine(true);
    assert_eq!(world.pay("1", ALICE).expect_status("confirmed")["nonce"], 1);
}

#[test]
fn a_payment_that_loses_its_nonce_to_a_hoarded_signature_is_made_on_the_next() {
    let world = World::new();
    let hoarded = world.add_agent("other").sign("1", BOB, &format!("--nonce 0 {OFFLINE}")).ok();
    world.chain.automine(false);
    let victim = world.pay_with("5", ALICE, "--no-wait").ok();
    world.chain.rpc("eth_sendRawTransaction", json!([hoarded["raw_tx_hex"]]));
    world.chain.mine(1);
    world.chain.automine(true);
    assert_eq!(world.settles_as(&victim, "confirmed")["nonce"], 1);
    assert_eq!((world.chain.balance(ALICE).as_str(), world.used().as_str()), ("5", "6"));
}

#[test]
fn a_nonce_used_from_outside_raises_an_alert_and_jams_nothing() {
    let world = World::new();
    world.pay("1", ALICE).ok();
    assert!(world.alerts().is_empty());
    world.spend_outside("");
    assert_eq!(world.pay("2", ALICE).expect_status("confirmed")["nonce"], 2);
    assert_eq!(world.alerts(), ["outside_nonce"]);

    world.chain.automine(false);
    let replaced = world.pay_with("50", ALICE, "--no-wait").ok();
    let behind = world.pay_with("4", ALICE, "--no-wait").ok();
    world.spend_outside("--nonce 3 --gas-price 90gwei --priority-gas-price 90gwei");
    world.chain.mine(2);
    mentions(&world.settles_as(&replaced, "cancelled")["failure"], "outside transaction");
    world.settles_as(&behind, "confirmed");
    assert_eq!((world.used().as_str(), world.chain.balance(ALICE).as_str()), ("7", "7"));
}

#[test]
fn an_outside_transaction_is_found_on_a_node_that_keeps_no_old_state() {
    let world = World::new();
    let signed = world.sign("50", ALICE, "").ok();
    world.proxy.always("eth_getTransactionCount", |call| {
        if text(&call.params[1]).starts_with("0x") {
            Answer::refusal("missing trie node")
        } else {
            Answer::Pass
        }
    });
    world.chain.mine(3);
    world.spend_outside("");
    world.settles_as(&signed, "cancelled");
    assert_eq!(world.used(), "0");
}

#[test]
fn an_old_ledger_that_is_put_back_signs_nothing() {
    let world = World::new();
    world.pay("1", ALICE).ok();
    world.run("daemon stop").ok();
    let old = std::fs::read(world.home().join("ledger.db")).unwrap();
    world.start_daemon();
    world.pay("2", ALICE).ok();
    world.run("daemon stop").ok();
    std::fs::write(world.home().join("ledger.db"), old).unwrap();
    world.start_daemon();
    world.pay("3", ALICE).expect_error("Frozen");
    assert_eq!(world.admin("reconcile --adopt").ok()["adopted"][0]["amount"], "2");
    world.pay("3", ALICE).ok();
    assert_eq!(world.used(), "6");
}

#[test]
fn cancelling_a_later_signature_uses_up_the_nonces_under_it() {
    let world = World::new();
    let signed = world.sign("90", ALICE, "--nonce 3").ok();
    world.run(&format!("payment cancel {}", text(&signed["payment_id"]))).expect_status("cancelled");
    world.settles_as(&signed, "cancelled");
    assert_eq!((world.used().as_str(), world.nonce(), world.chain.publish(&signed)), ("0", 4, false));
}

#[test]
fn a_signature_too_far_ahead_to_be_cancelled_is_refused() {
    let world = World::new();
    mentions(&world.sign("1", ALICE, "--nonce 1000000").expect_error("InvalidInput"), "ahead");
    let far = text(&world.sign("90", ALICE, "--nonce 40").ok()["payment_id"]);
    world.run(&format!("payment cancel {far}")).expect_error("InvalidInput");
    world.admin(&format!("payment cancel {far}")).ok();
    until("it is given back", || world.used() == "0");
}

/// Each transaction wants more gas than a block has, so the node keeps it and never mines it.
#[test]
fn what_sits_in_the_pool_for_ever_is_outbid_for_the_payments_behind_it() {
    let jam_by = |how: &str| {
        let world = World::new();
        let hog = world.add_agent("hog");
        world.chain.automine(false);
        let stuck = hog
            .sign(
                "1",
                BOB,
                &format!(
                    "--gas-limit 2000000 --no-wait {}",
                    if how == "publishing" { "" } else { "--broadcast" }
                ),
            )
            .ok();
        if how == "publishing" {
            world.chain.rpc("eth_sendRawTransaction", json!([stuck["raw_tx_hex"]]));
        } else if how == "being frozen" {
            world.admin("freeze --agent hog").ok();
        }
        world.chain.rpc("evm_setBlockGasLimit", json!(["0xf4240"]));
        let behind = world.pay_with("5", ALICE, "--no-wait").ok();
        until(how, || {
            world.chain.mine(1);
            world.chain.balance(ALICE) == "5"
        });
        world.settles_as(&behind, "confirmed");
        hog.settles_as(&stuck, "cancelled");
    };
    std::thread::scope(|scope| {
        ["publishing", "broadcasting", "being frozen"]
            .map(|how| scope.spawn(move || jam_by(how)))
            .into_iter()
            .for_each(|it| it.join().unwrap())
    });
}

#[test]
fn a_chain_that_was_reset_raises_an_alert_and_can_be_taken_up_again() {
    let world = World::new();
    let before = world.chain.rpc("evm_snapshot", json!([]));
    ["1", "2"].iter().for_each(|amount| drop(world.settles_as(&world.pay(amount, BOB).ok(), "confirmed")));
    world.chain.rpc("evm_revert", json!([before]));
    let waiting = world.pay_with("5", ALICE, "--no-wait").ok();
    until("the payment says why it waits", || {
        world.show(&waiting)["warnings"].to_string().contains("admin rewind")
    });
    assert!(world.alerts().contains(&"chain_behind".into()));
    assert_eq!(world.admin("rewind --network local").ok()[0]["nonce"], 0);
    world.settles_as(&waiting, "confirmed");
    assert_eq!((world.chain.balance(ALICE).as_str(), world.used().as_str()), ("5", "8"));
}
