//! Purchases from the wallet's own small balance, which the treasury refills.

use super::owners::*;
use crate::support::cctp::Bridged;
use crate::support::uniswap::Uniswap;
use crate::support::*;

fn refills(world: &World) -> Vec<String> {
    let history = world.admin("history").ok();
    let mut amounts: Vec<String> =
        rows(&history).iter().filter(|it| it["command"] == "refill").map(|it| text(&it["amount"])).collect();
    amounts.reverse();
    amounts
}

#[test]
fn an_empty_wallet_buys_from_the_official_seller_and_the_money_counts_once() {
    for kind in KINDS {
        let world = World::with_limit("--daily 8");
        keep_only(&world, 0);
        kind.grant(&world, "100", "--float 5");
        let seller = Serving::official_seller(&world, "2");
        let buyer = world.add_agent("buyer --scope http,read");
        let buy = |flags: &str| buyer.run(&format!("fetch {}/v2 {flags}", seller.url));

        buy("--dry-run").ok();
        assert_eq!(refills(&world), Vec::<String>::new());
        for number in 0..4 {
            buyer.settles_as(&buy(&format!("--idempotency-key {number}")).ok(), "confirmed");
        }
        buy("").expect_denial("daily");

        assert_eq!(refills(&world), ["7", "6"]);
        assert_eq!(
            [kind.owner(), &world.address, ALICE].map(|it| world.chain.balance(it)),
            ["987", "5", "8"]
        );
        assert_eq!(world.used(), "8");
        let totals = world.admin("report --by agent").ok()["totals"].take();
        assert_eq!((rows(&totals).len(), text(&totals[0]["amount"])), (1, "8".into()));
        world.admin("reconcile").ok();
    }
}

#[test]
fn nothing_is_refilled_for_a_purchase_until_the_rules_and_a_person_allow_it() {
    let world = World::with_limit("--daily 100 --approve-above 10");
    keep_only(&world, 0);
    Kind::Safe.grant(&world, "30", "");
    let fetch = |seller: &Site| world.run(&format!("fetch {} --approval-timeout 0", seller.url));
    let seller = world.settling_seller("20");
    fetch(&seller).expect_error("InsufficientFunds");

    world.admin(&format!("{ADD} --safe {SAFE} --float 50")).ok();
    fetch(&world.settling_seller("101")).expect_denial("daily");
    let refusal = fetch(&world.settling_seller("31")).expect_error("InsufficientFunds");
    mentions(&refusal["message"], "could not be refilled");
    let waiting = fetch(&seller).exits(2);
    world.admin(&format!("approve {}", text(&waiting["payment_id"]))).ok();
    assert_eq!(world.chain.balance(SAFE), "1000");

    world.settles_as(&fetch(&seller).ok(), "confirmed");
    assert_eq!([SAFE, &world.address, ALICE].map(|it| world.chain.balance(it)), ["970", "10", "20"]);
}

#[test]
fn what_open_authorizations_will_take_is_not_promised_again() {
    let world = World::new();
    keep_only(&world, 10);
    Kind::Safe.grant(&world, "100", "--float 1");
    let seller = Site::selling("6", |_| Page::text(200, "goods, to be charged later"));
    let running: Vec<Running> =
        (0..3).map(|key| world.spawn(&format!("fetch {} --idempotency-key {key}", seller.url))).collect();
    for purchase in running {
        purchase.wait().ok();
    }
    for visit in seller.paid_visits() {
        assert!(visit.settle(&world.chain));
    }
    assert_eq!([SAFE, &world.address, ALICE].map(|it| world.chain.balance(it)), ["991", "1", "18"]);
    assert_eq!(world.used(), "18");
}

#[test]
fn a_refill_is_not_taken_for_a_payment_that_the_agent_waits_for() {
    let world = World::new();
    keep_only(&world, 0);
    Kind::Safe.grant(&world, "100", "--float 5");
    let after_block = text(&world.chain.rpc("eth_blockNumber", json!([])));
    let after_block = u64::from_str_radix(&after_block[2..], 16).unwrap();
    world.run(&format!("fetch {}", world.settling_seller("2").url)).ok();
    world.chain.mint(TOKEN, BOB, "3");
    let payment = Anvil::encode("transfer(address,uint256)", &[&world.address, &units("3")]);
    assert!(world.chain.send_as(BOB, TOKEN, &payment));

    let question = json!({ "network": "local", "token": "usd", "after_block": after_block });
    let arrived = Wire::to(&world).ask(&Wire::request(&world, "arrivals", question))["result"].take();
    assert_eq!((&arrived["received_wei"], &arrived["balance_wei"]), (&json!(units("3")), &Value::Null));
}

#[test]
fn a_refill_is_not_verified_as_somebodys_payment() {
    let world = World::new();
    keep_only(&world, 0);
    Kind::Safe.grant(&world, "100", "--float 5");
    world.run(&format!("fetch {}", world.settling_seller("2").url)).ok();
    let from_safe = format!("0x{:0>64}", &SAFE[2..]);
    let filter = json!({ "address": TOKEN, "fromBlock": "0x0", "topics": [null, from_safe] });
    let hash = text(&world.chain.rpc("eth_getLogs", json!([filter]))[0]["transactionHash"]);

    let verify = format!("verify --network local --hash {hash} --token usd --amount 7");
    mentions(&world.run(&verify).exits(1)["problem"], "own treasury");
    assert_eq!(world.run(&format!("{verify} --from {SAFE}")).ok()["verified"], true);
}

#[test]
fn the_float_is_not_swapped_or_bridged_away_to_be_refilled_again() {
    let pair = Bridged::with_limit("--par --daily 100");
    let other = pair.add_token("Dollar", "other");
    pair.admin("token set-chain other local --par").ok();
    let uniswap = Uniswap::deploy(&pair.chain);
    uniswap.add_pool((TOKEN, "100000"), (&other, "100000"), 500);
    pair.set_network(&uniswap.flags());
    Kind::Safe.grant(&pair, "100", "--float 5");

    pair.run("swap --network local --sell usd --buy other --amount 5").expect_denial("treasury");
    pair.bridge("5", "").expect_denial("treasury");
    assert_eq!(pair.holdings(&pair.address), ["1000", "0"]);

    // A bridge to somebody else counts in full, and a swap into the token takes nothing from the float.
    pair.bridge("5", &format!("--to {ALICE}")).expect_status("confirmed");
    pair.run("swap --network local --sell other --buy usd --amount 5").expect_status("confirmed");
}
