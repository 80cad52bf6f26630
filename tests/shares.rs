//! No agent can use up what another agent, or the admin, needs.

use crate::support::*;

#[test]
fn an_agent_has_a_share_of_open_authorizations() {
    let world = World::new();
    let other = world.add_agent("other");
    let refusal = world.authorize_many("permit", "0", 2_001).expect("there is no cap");
    assert_eq!(refusal["code"], "RateLimited");
    mentions(&refusal["message"], "2000");

    let bought = other.run(&format!("fetch {}", world.settling_seller("1").url)).ok();
    other.settles_as(&bought, "confirmed");
}

#[test]
fn an_agent_has_a_share_of_reserved_nonces() {
    let world = World::new();
    let other = world.add_agent("other");
    for _ in 0..16 {
        world.run("nonce reserve --network local").ok();
    }
    world.run("nonce reserve --network local").expect_error("RateLimited");
    other.run("nonce reserve --network local").ok();
}

#[test]
fn a_crowd_of_idle_connections_closes_only_its_own() {
    let world = World::new();
    let other = world.admin("agent add other").ok();
    let mut request = Wire::request(&world, "identity", Value::Null);
    request["auth"] =
        json!({ "agent": { "key_id": other["agent_key_id"], "token": other["agent_auth_token"] } });
    let mut bystander = Wire::to(&world);
    assert_eq!(bystander.ask(&request)["result"]["agent"], "other");

    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let room = limit.maximum.unwrap_or(u64::MAX).min(8_192);
    let raised = rustix::process::Rlimit { current: Some(room), ..limit };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();
    let mut crowd = Vec::new();
    for _ in 0..(room / 2).min(2_200) {
        let mut wire = Wire::to(&world);
        wire.ask(&Wire::request(&world, "status", Value::Null));
        crowd.push(wire);
    }

    request["issued_at"] = json!(jiff::Timestamp::now());
    assert_eq!(bystander.ask(&request)["result"]["agent"], "other");
}

#[test]
fn a_fee_budget_that_is_used_up_keeps_the_admin_from_no_remedy() {
    let world = World::new();
    world.run(&format!("approve --network local --token usd --spender {BOB} --amount 5 --broadcast")).ok();
    world.set_network("--daily-gas 2.5001");
    let dearest = "--gas-limit 100000 --max-fee-per-gas-wei 5000000000000 --max-priority-fee-per-gas-wei 1";
    let mut hoard = Vec::new();
    for nonce in 20..25 {
        hoard.push(world.sign("1", ALICE, &format!("--nonce {nonce} {dearest}")).ok());
    }
    world.pay("1", ALICE).expect_denial("daily_gas");

    world
        .admin(&format!("zero-allowance --network local --token usd --spender {BOB}"))
        .expect_status("confirmed");
    world.admin(&format!("payment cancel {} --no-wait", text(&hoard[0]["payment_id"]))).ok();
    world.settles_as(&hoard[0], "cancelled");
    world.set_network("--daily-gas 2");
    world.admin(&format!("drain --network local --to {BOB} --yes")).ok();
    assert_eq!(world.chain.balance(BOB), "1000");
}

#[test]
fn a_cancellation_that_did_nothing_says_so() {
    let world = World::new();
    let far = world.sign("1", ALICE, "--nonce 3").ok();
    world.set_network("--daily-gas 0.00001");
    let cancel = format!("payment cancel {}", text(&far["payment_id"]));
    // The cancellation fits what the signature holds, and the nonces under it do not fit the fee budget.
    mentions(&world.run(&cancel).expect_error("PolicyDenied"), "nonce");
    assert_eq!(world.show(&far)["cancel_requested"], false);

    world.set_network("--daily-gas 1");
    world.chain.automine(false);
    let unsent = world.sign("2", ALICE, "--nonce 0").ok();
    world.pay_with("3", ALICE, "--no-wait").ok();
    let refusal = world.admin(&format!("payment cancel {} --no-wait", text(&unsent["payment_id"]))).exits(1);
    mentions(&refusal["error"]["message"], "not cancelled");
}
