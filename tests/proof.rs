//! What it takes for a signature to be called dead, used or free.

use crate::support::*;

#[test]
fn a_broadcast_with_the_bytes_of_an_unsent_signature_is_one_transfer() {
    let world = World::new();
    world.chain.automine(false);
    // Which of the two is asked about first is a race, so there are several rounds.
    for round in 1..=4 {
        let signed = world.sign("10", ALICE, "").ok();
        let sent = world.pay_with("10", ALICE, "--no-wait").ok();
        assert_eq!(sent["networkTxHash"], signed["tx_hash_hex"]);
        world.kill_daemon();
        world.chain.mine(1);
        world.proxy.on("eth_getTransactionReceipt", 2, |_| Answer::Result(Value::Null));
        world.start_daemon();

        until("one of them is final", || [&sent, &signed].iter().any(|it| world.show(it)["final"] == true));
        assert_eq!(world.show(&sent)["tx_hashes"], json!([signed["tx_hash_hex"]]));
        world.settles_as(&sent, "confirmed");
        world.settles_as(&signed, "cancelled");
        assert_eq!(world.chain.balance(ALICE), (10 * round).to_string());
    }
    assert_eq!(world.used(), "40");
}

#[test]
fn the_remainder_of_a_permit2_allowance_comes_back_once() {
    let world = World::with_limit("--daily 400");
    world.open_permit2();
    let first = world.authorize("permit2", "45", BOB, "").ok();
    assert!(world.chain.send_as(BOB, PERMIT2, &world.permit2_calldata(&first)));
    world.settles_as(&first, "confirmed");
    // Among so many, the second permit is not read in the same turn as its allowance.
    assert_eq!(world.authorize_many("transfer_authorization", "1", 120), None);
    let second = world.authorize("permit2", "45", BOB, "--valid-for 5m").ok();
    assert_eq!(world.authorize_many("transfer_authorization", "1", 180), None);
    let take = [world.address.as_str(), BOB, &units("45"), TOKEN];
    let take = Anvil::encode("transferFrom(address,address,uint160,address)", &take);
    let submit = world.permit2_calldata(&second);
    let last_second: u64 = text(&second["typed_data"]["message"]["sigDeadline"]).parse().unwrap();

    world.kill_daemon();
    let asked = world.proxy.calls("eth_call").len();
    world.start_daemon();
    until("the first turn has begun", || world.proxy.calls("eth_call").len() > asked);
    world.chain.automine(false);
    world.chain.queue_as(BOB, PERMIT2, &take, 2);
    world.chain.queue_as(BOB, PERMIT2, &submit, 1);
    world.chain.rpc("evm_mine", json!([last_second]));
    world.chain.rpc("evm_mine", json!([last_second + 1]));

    until("both have ended", || !world.run("allowances").ok().to_string().contains("\"45\""));
    assert_eq!(world.chain.balance(BOB), "45");
    assert_eq!(world.used(), "45.0003");
}

#[test]
fn of_two_permits_on_one_nonce_only_the_used_one_is_charged() {
    for (amount, spender) in [("50", BOB), ("30", BOB), ("50", ALICE)] {
        let world = World::new();
        let other = world.authorize("permit", amount, spender, "").ok();
        let used = world.authorize("permit", "50", BOB, "--again --valid-for 20m").ok();
        mentions(&used["warnings"], "only one of them");
        world.submit_permit(&used);

        world.settles_as(&used, "confirmed");
        world.settles_as(&other, "cancelled");
        assert_eq!(world.used(), "50");
    }
}

#[test]
fn lapsed_authorizations_all_settle_within_two_depths() {
    let world = World::new();
    world.set_network("--confirmations 3");
    assert_eq!(world.authorize_many("transfer_authorization", "1", 520), None);
    world.chain.rpc("evm_increaseTime", json!([3 * 3_600]));
    world.proxy.heal();
    let asked_before = world.proxy.calls("eth_call").len();
    world.chain.mine(1);
    until("all were read", || {
        world.used();
        world.proxy.calls("eth_call").len() >= asked_before + 520
    });
    world.chain.mine(5);
    until("none is held", || world.used() == "0");
}

#[test]
fn a_purchase_leaves_the_rate_limit_once_it_is_mined() {
    let world = World::new();
    world.set_network("--confirmations 50");
    world.apply("[[rule]]\nmax_payments = { count = 1, per = '1h' }").ok();
    let seller = world.settling_seller("1");
    world.run(&format!("fetch {}", seller.url)).ok();

    let violation = eventually("the purchase is seen", || {
        let violation = world.run(&format!("fetch {}", seller.url)).expect_denial("max_payments");
        violation["retry_at"].is_string().then_some(violation)
    });
    assert_eq!(violation["used"], "1");
    assert_eq!(world.chain.balance(ALICE), "1");
}

/// A delegation that a person approved, and that waits in the pool.
fn pending_delegation(world: &World) -> Value {
    world.chain.place("Till", ALICE);
    world.apply("[[rule]]\nallow_delegation = true").ok();
    world.chain.automine(false);
    let line = format!("tx broadcast --network local --to {BOB} --delegation-enabled --delegate {ALICE}");
    let request = world.run(&format!("{line} --approval-timeout 0")).exits(2);
    world.admin(&format!("approve {}", text(&request["payment_id"]))).ok();
    until("it is sent", || !world.proxy.sent().is_empty());
    request
}

#[test]
fn a_cancelled_delegation_is_open_until_its_own_nonce_is_used_too() {
    let world = World::with_own_key("--daily 100");
    let request = pending_delegation(&world);
    world.run(&format!("payment cancel {} --no-wait", text(&request["payment_id"]))).ok();
    until("the cancellation is final", || {
        world.chain.mine(1);
        world.show(&request)["final"] == true
    });

    assert_eq!(world.show(&request)["status"], "cancelled");
    assert_eq!(world.nonce(), 2);
    assert_eq!(world.chain.rpc("eth_getCode", json!([world.address, "latest"])), "0x");
    world.chain.automine(true);
    assert_eq!(world.pay("1", BOB).expect_status("confirmed")["nonce"], 2);
    world.admin("reconcile").ok();
}
