//! `verify` goes by what moved on the chain, and not by what a transaction seems to do.

use crate::support::solana::{Cluster, SolanaWorld, USDC, new_address};
use crate::support::tempo::TempoWorld;
use crate::support::*;

const COURIER: &str = "0x00000000000000000000000000000000c0071e70";
const ETHER: &str = "0xde0b6b3a7640000";

fn verify(cli: &Cli, hash: &Value, claim: &str) -> Ran {
    cli.run(&format!("verify --network local --hash {} {claim}", text(hash)))
}

#[track_caller]
fn refuted(ran: Ran, words: &str) -> Value {
    let found = ran.exits(1);
    assert_eq!((&found["verified"], &found["error"]["code"]), (&json!(false), &json!("CheckFailed")));
    mentions(&found["problem"], words);
    found
}

fn mined(world: &World, contract: &str, function: &str, arguments: &[&str]) -> Value {
    let hash = world.chain.queue_as(BOB, contract, &Anvil::encode(function, arguments), 1);
    world.chain.succeeded(&hash);
    hash
}

fn bob_pays(world: &World, token: &str, amount: &str) -> Value {
    mined(world, token, "transfer(address,uint256)", &[&world.address, &units(amount)])
}

#[test]
fn a_token_payment_must_match_in_token_payee_amount_and_sender() {
    let world = World::new();
    world.set_network("--confirmations 3");
    world.chain.mint(TOKEN, BOB, "10");
    let hash = bob_pays(&world, TOKEN, "5");

    let found = verify(&world, &hash, &format!("--token usd --amount 5 --from {BOB}")).ok();
    assert_eq!((&found["verified"], &found["final"]), (&json!(true), &json!(false)));
    assert_eq!(text(&found["senders"][0]).to_lowercase(), BOB);
    assert_eq!(
        verify(&world, &hash, "--token usd --amount 5 --final").expect_error("CheckFailed")["retryable"],
        true
    );
    world.chain.mine(1);
    assert_eq!(verify(&world, &hash, "--token usd --amount 5").ok()["final"], false);
    world.chain.mine(1);
    let shouted = json!(text(&hash).to_uppercase());
    assert_eq!(verify(&world, &shouted, "--token usd --amount 5 --final").ok()["hash"], hash);

    refuted(verify(&world, &hash, "--token usd --amount 5.000001 --at-least"), "received 5 USD");
    refuted(verify(&world, &hash, "--token usd --amount 4"), "and not 4");
    verify(&world, &hash, "--token usd --amount 4 --at-least").ok();
    refuted(verify(&world, &hash, &format!("--token usd --amount 5 --to {ALICE}")), "received 0");
    refuted(verify(&world, &hash, &format!("--token usd --amount 5 --from {ALICE}")), "from that sender");
    refuted(verify(&world, &hash, "--token eth --amount 5"), "received 0 ETH");
    verify(&world, &hash, "--token usd --amount 0").expect_error("InvalidInput");
    verify(&world, &json!("0x12"), "--token usd --amount 5").expect_error("InvalidInput");
}

#[test]
fn what_only_looks_like_a_payment_is_not_verified() {
    let world = World::new();
    let claim = "--token usd --amount 5";
    refuted(verify(&world, &bob_pays(&world, TOKEN, "5"), claim), "failed");

    let copy = "0x000000000000000000000000000000000000c0b1";
    world.chain.place("Dollar", copy);
    world.chain.mint(copy, BOB, "5");
    let in_the_copy = bob_pays(&world, copy, "5");
    refuted(verify(&world, &in_the_copy, claim), "received 0");
    verify(&world, &in_the_copy, &format!("--token {copy} --amount 5")).expect_error("InvalidInput");

    let allowance = mined(&world, TOKEN, "approve(address,uint256)", &[COURIER, &units("5")]);
    refuted(verify(&world, &allowance, &format!("{claim} --to {COURIER}")), "received 0");
    world.chain.place("Courier", COURIER);
    world.chain.mint(TOKEN, BOB, "10");
    let bounced =
        mined(&world, COURIER, "bounce(address,uint256,uint256)", &[TOKEN, &units("5"), &units("4")]);
    refuted(verify(&world, &bounced, &format!("{claim} --to {COURIER}")), "received 1 USD");
    let to_himself = mined(&world, TOKEN, "transfer(address,uint256)", &[BOB, &units("5")]);
    refuted(verify(&world, &to_himself, &format!("{claim} --to {BOB}")), "received 0");

    // A node may still serve the receipt of a block that the chain has dropped.
    let paid = bob_pays(&world, TOKEN, "5");
    world.proxy.always("eth_getTransactionReceipt", |call| {
        let mut receipt = call.forward();
        receipt["blockHash"] = format!("0x{}", "11".repeat(32)).into();
        Answer::Result(receipt)
    });
    verify(&world, &paid, claim).expect_error("NotFound");
    world.proxy.heal();
    verify(&world, &paid, claim).ok();

    world.chain.automine(false);
    let data = Anvil::encode("transfer(address,uint256)", &[&world.address, &units("1")]);
    let pending =
        verify(&world, &world.chain.queue_as(BOB, TOKEN, &data, 1), "--token usd --amount 1").exits(1);
    assert_eq!((&pending["verified"], &pending["error"]["retryable"]), (&json!(false), &json!(true)));
}

#[test]
fn the_native_token_is_followed_through_contracts_where_the_endpoint_can_trace() {
    let world = World::new();
    world.chain.place("Courier", COURIER);
    world.chain.set_coin(BOB, 100);
    world.chain.rpc("anvil_impersonateAccount", json!([BOB]));
    let send = |to: &str, data: String| {
        let order = json!({ "from": BOB, "to": to, "value": ETHER, "data": data });
        let hash = world.chain.rpc("eth_sendTransaction", json!([order]));
        assert!(world.chain.succeeded(&hash));
        hash
    };
    let direct = send(ALICE, "0x".into());
    let forwarded = send(COURIER, Anvil::encode("forward(address)", &[ALICE]));
    let undone = send(COURIER, Anvil::encode("forwardAndUndo(address)", &[ALICE]));
    let claim = format!("--token eth --amount 1 --to {ALICE}");
    let to_courier = format!("--token eth --amount 1 --to {COURIER}");
    verify(&world, &direct, &claim).ok();
    verify(&world, &forwarded, &claim).ok();
    refuted(verify(&world, &undone, &claim), "received 0");
    refuted(verify(&world, &forwarded, &to_courier), "received 0");

    world.proxy.always("debug_traceTransaction", |_| Answer::Error(-32601, "method not found".into()));
    verify(&world, &direct, &claim).ok();
    refuted(verify(&world, &forwarded, &claim), "cannot trace");
    refuted(verify(&world, &forwarded, &to_courier), "cannot trace");
}

#[test]
fn on_tempo_the_fee_is_no_part_of_a_payment() {
    let world = TempoWorld::new();
    let hash =
        world.pay_with("5", ALICE, "--public-memo order-17").expect_status("confirmed")["tx_hash_hex"].take();
    let found = verify(&world, &hash, &format!("--token usd --amount 5 --to {ALICE} --final")).ok();
    assert_eq!(
        (text(&found["received"]), &found["senders"]),
        (world.chain.balance(ALICE), &json!([world.address]))
    );
    refuted(verify(&world, &hash, &format!("--token usd --amount 10 --to {ALICE}")), "received 5");
    verify(&world, &hash, "--token gas --amount 5").expect_error("InvalidInput");
}

#[test]
fn on_solana_balances_decide_and_the_cluster_says_what_is_final() {
    let world = SolanaWorld::on(Cluster::start("--block-ms 0"), "--daily 100");
    let paid =
        world.chain.rpc("test_pay", json!({ "to": world.address, "mint": USDC, "amount": units("5") }));
    let hash = &paid["signature"];
    world.chain.advance(1);
    let found = verify(&world, hash, &format!("--token usd --amount 5 --from {}", text(&paid["from"]))).ok();
    assert_eq!((&found["final"], &found["senders"]), (&json!(false), &json!([paid["from"]])));
    world.chain.advance(5);
    verify(&world, hash, "--token usd --amount 5 --final").ok();
    refuted(verify(&world, hash, "--token usd --amount 6"), "received 5");
    refuted(verify(&world, hash, "--token sol --amount 5"), "received 0");
    let stranger = new_address();
    refuted(verify(&world, hash, &format!("--token usd --amount 5 --to {stranger}")), "received 0");

    let in_sol = world.chain.rpc("test_pay", json!({ "to": stranger, "amount": "2000000" }));
    world.chain.advance(1);
    verify(&world, &in_sol["signature"], &format!("--token sol --amount 0.002 --to {stranger}")).ok();
    verify(&world, &json!("1".repeat(64)), "--token usd --amount 5").expect_error("NotFound");
    verify(&world, &json!(stranger), "--token usd --amount 5").expect_error("InvalidInput");
}

#[test]
fn a_claim_can_be_verified_over_http_and_mcp() {
    let world = World::new();
    world.chain.mint(TOKEN, BOB, "5");
    let hash = bob_pays(&world, TOKEN, "5");
    let gateway = world.serve(&[]);
    let ask =
        |terms: &str| gateway.ask(&format!("GET /v1/verification?hash={}&token=usd&{terms}", text(&hash)));
    assert_eq!(ask("amount=4&at_least=true").is(200)["verified"], true);
    assert_eq!(ask("amount=6").is(200)["verified"], false);

    let claim = json!({ "hash": hash, "token": "usd", "amount": "5" }).to_string();
    let call = json!({ "name": "lookup", "arguments": { "name": "verify", "arguments": claim } });
    let found = Dialogue::with(&world, "mcp.js", json!({})).ask(call)["structuredContent"].take();
    assert_eq!((&found["verified"], &found["final"]), (&json!(true), &json!(true)), "{found}");
    verify(&world.add_agent("blind --scope transfer"), &hash, "--token usd --amount 5")
        .expect_error("Unauthorized");
}
