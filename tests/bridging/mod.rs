//! `bridge` between two anvils, judged by both chains.

mod faults;
mod kills;
mod rules;
mod solana;
mod surfaces;

use crate::support::cctp::{Bridged, MESSENGER};
use crate::support::*;

/// What counts against the amount's budget on a network.
fn used_on(world: &World, network: &str) -> String {
    let budgets = world.run("budget").ok();
    let is_wanted = |line: &&Value| line["kind"] == "amount" && line["network"] == network;
    text(&rows(&budgets).iter().find(is_wanted).unwrap_or_else(|| panic!("{budgets:#}"))["used"])
}

#[track_caller]
fn assert_nothing_is_held(world: &World) {
    until("no budget is held", || rows(&world.run("budget").ok()).iter().all(|line| line["held"] == "0"));
}

fn commands_of(payment: &Value) -> Vec<String> {
    rows(&payment["steps"]).iter().map(|step| text(&step["command"])).collect()
}

fn mint_of(payment: &Value) -> Value {
    rows(&payment["steps"]).iter().find(|step| step["command"] == "mint").unwrap().clone()
}

/// Bridges while the service attests nothing, and returns the payment once it is burnt.
fn burn_only(pair: &Bridged, amount: &str, flags: &str) -> Value {
    pair.service.manner().is_late = true;
    let sent = pair.bridge(amount, &format!("--no-wait {flags}")).ok();
    waits_for(pair, &sent, "not attested")
}

#[track_caller]
fn waits_for(world: &World, payment: &Value, words: &str) -> Value {
    eventually(words, || {
        Some(world.show(payment)).filter(|it| text(&mint_of(it)["waits_for"]).contains(words))
    })
}

fn allowance(pair: &Bridged) -> String {
    pair.chain.read(TOKEN, "allowance(address,address)", &[&pair.address, MESSENGER]).to_string()
}

#[test]
fn a_move_to_the_own_account_costs_only_its_fee() {
    let pair = Bridged::with_limit("--per-tx 1 --daily 1");

    let standard = pair.bridge("200", "").expect_status("confirmed");
    assert_eq!(pair.holdings(&pair.address), ["800", "200"]);
    assert_eq!(commands_of(&standard), ["approve", "bridge", "mint"]);
    for step in rows(&standard["steps"]) {
        assert!(step["status"] == "confirmed" && step["tx_hash"].is_string(), "{standard:#}");
    }
    assert_eq!(used_on(&pair, "local"), "0");

    let fast = pair.bridge("100", "--fast").expect_status("confirmed");
    assert_eq!(
        (text(&fast["bridge"]["fee"]), text(&fast["bridge"]["arrives"])),
        ("0.013".into(), "99.987".into())
    );
    assert_eq!(pair.holdings(&pair.address), ["700", "299.987"]);
    pair.settles_as(&fast, "confirmed");
    assert_eq!([used_on(&pair, "local"), used_on(&pair, "far")], ["0.013", "0"]);
    assert_nothing_is_held(&pair);
    assert_eq!((allowance(&pair), pair.nonce()), ("0".into(), 4));
    let report = pair.run("report").ok();
    let paid = rows(&report["grand_totals"]).iter().find(|total| total["asset"] == "USD");
    assert!(paid.is_some_and(|total| total["amount"] == "0.013"), "{report:#}");

    pair.run("bridge --network far --to-network local --token usd --amount 99.987")
        .expect_status("confirmed");
    assert_eq!(pair.holdings(&pair.address), ["799.987", "200"]);
    assert_eq!(pair.alerts(), [""; 0]);
}

#[test]
fn a_bridge_to_somebody_else_counts_in_full_and_once() {
    let pair = Bridged::with_limit("--daily 150");
    let flags = format!("--to {ALICE} --fast --idempotency-key order-1");
    let paid = pair.bridge("100", &flags).expect_status("confirmed");
    assert_eq!(pair.holdings(ALICE), ["0", "99.987"]);
    assert_eq!([used_on(&pair, "local"), used_on(&pair, "far")], ["100", "0"]);

    let repeat = pair.bridge("100", &flags).expect_status("confirmed");
    assert_eq!((&repeat["payment_id"], &repeat["replayed"]), (&paid["payment_id"], &json!(true)));
    pair.bridge("99", &flags).expect_error("IdempotencyConflict");
    pair.bridge("51", &format!("--to {ALICE}")).expect_denial("daily");
    assert_eq!((pair.chain.burns(), pair.far.mints(), pair.nonce()), (1, 1, 2));

    pair.settles_as(&paid, "confirmed");
    pair.assert_sums_match_payments();
    assert_eq!(pair.admin("reconcile").ok()["differences"], json!([]));
    let statement = pair.run("statement").ok();
    let moved: Vec<_> = rows(&statement["rows"]).iter().filter(|row| row["amount"] == "100").collect();
    assert!(moved.len() == 1 && moved[0]["payment_id"] == paid["payment_id"], "{statement:#}");
}

#[test]
fn the_fee_is_shown_first_and_can_be_capped() {
    let pair = Bridged::with_limit("--daily 100");
    let forecast = pair.bridge("100", "--fast --dry-run").ok();
    assert_eq!(
        (text(&forecast["bridge"]["max_fee"]), text(&forecast["decision"])),
        ("0.013".into(), "allow".into())
    );
    assert_eq!(commands_of(&forecast), ["approve", "bridge", "mint"]);
    assert!(rows(&forecast["steps"]).iter().all(|step| step["max_fee"].is_string()), "{forecast:#}");
    assert!(pair.plain(&Bridged::command("100", "--fast --dry-run")).contains("for up to 0.013 USD"));

    pair.bridge("100", "--fast --max-fee 0.012").expect_denial("max_fee");
    pair.service.manner().trap = Some(std::sync::Arc::new(|_| {
        Some(Page::text(200, r#"[{"finalityThreshold":1000,"minimumFee":"101"}]"#))
    }));
    mentions(&pair.bridge("100", "--fast").expect_error("InvalidInput"), "101 basis points");
    mentions(&pair.bridge("100", "").expect_error("InvalidInput"), "no standard transfer");
    pair.assert_nothing_moved();
    assert_nothing_is_held(&pair);
}

#[test]
fn bridges_at_the_same_time_take_turns_with_the_allowance() {
    let pair = Bridged::with_limit("--daily 100");
    let running: Vec<_> = ["10", "20", "30"].iter().map(|it| pair.spawn(&Bridged::command(it, ""))).collect();
    for one in running {
        one.wait().expect_status("confirmed");
    }
    assert_eq!(pair.holdings(&pair.address), ["940", "60"]);
    assert_eq!((pair.nonce(), allowance(&pair)), (6, "0".into()));
}

#[test]
fn circles_own_networks_are_built_in() {
    let cli = Cli::new();
    cli.admin("setup").ok();
    let cctp = |key: &str| cli.admin(&format!("chain add {key}")).ok()["cctp"].take();
    let [base, arbitrum, sepolia] = ["base", "arbitrum", "sepolia"].map(cctp);
    assert_eq!([&base["domain"], &arbitrum["domain"], &sepolia["domain"]], [6, 3, 0]);
    assert_eq!(base["token"], "0x833589fcd6edb6e08f4c7c32d4f71b54bda02913");
    assert!(base["api_url"] != sepolia["api_url"] && cctp("bsc").is_null());

    // These are refused before any node is asked.
    let refusal =
        |networks: &str| cli.run(&format!("bridge {networks} --amount 1")).expect_error("InvalidInput");
    mentions(&refusal("--network base --to-network sepolia"), "does not join");
    mentions(&refusal("--network base --to-network bsc"), "not known on bsc");
    mentions(&refusal("--network base --to-network base"), "both sides");
    mentions(&refusal("--network base --to-network eth --token usdt"), "only Circle's USDC");
    mentions(&cli.admin("chain add bsc --cctp-domain 17").expect_error("InvalidInput"), "--cctp-");
}
