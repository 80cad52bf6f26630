//! Paying with keys that stay in a token.

use rustix::process::{Pid, Signal, kill_process};

use super::softhsm::{HsmWorld, MODULE, PIN, SoftHsm, has_tools};
use super::*;
use crate::support::solana::{SOL, SolanaWorld, USDC, new_address};
use crate::support::tempo::{PATH_USD, TempoChain, TempoWorld};

/// The one process in which this world's daemon has loaded the module.
fn module_process(world: &World) -> Pid {
    let threads = format!("/proc/{}/task", world.daemon().unwrap().as_raw_nonzero());
    eventually("the daemon has one child", || {
        let mut children = String::new();
        for thread in std::fs::read_dir(&threads).unwrap() {
            children += &std::fs::read_to_string(thread.unwrap().path().join("children")).unwrap_or_default();
        }
        Pid::from_raw(children.trim().parse().ok()?)
    })
}

#[test]
fn a_key_in_a_token_pays_transfers_and_sellers_with_a_low_s() {
    let Some(HsmWorld { world, added, address, agent, .. }) = HsmWorld::new() else { return };
    assert_eq!(
        added["external_keys"][0],
        json!({ "address": address, "signer": "PKCS#11 key evm of token pay" })
    );
    assert_eq!(added["warnings"], json!([]));
    let listed = world.admin("wallet list").ok()[1].take();
    assert_eq!(
        [&listed["external_keys"], &listed["outside_spends"]],
        [&added["external_keys"], &json!("stop")]
    );

    // Half of SoftHSM's signatures have a high s.
    for _ in 0..16 {
        assert_low_s(&world, &agent.pay("1", ALICE).expect_status("confirmed"));
    }
    let seller = Serving::official_seller(&world, "2");
    for route in ["v2", "mpp"] {
        agent.run(&format!("fetch {}/{route}", seller.url)).ok();
    }
    assert_eq!([world.chain.balance(ALICE), world.chain.balance(&address)], ["20", "980"]);
    agent.pay("81", ALICE).expect_denial("daily");

    let told =
        world.plain("admin wallet list") + &world.plain("admin audit export") + &world.plain("daemon logs");
    assert!(told.contains("PKCS#11 key evm") && !told.contains(PIN), "{told}");
}

#[test]
fn an_ed25519_key_in_a_token_pays_on_solana() {
    if !has_tools() {
        return;
    }
    let world = SolanaWorld::new();
    let hsm = SoftHsm::new(&world);
    let added = hsm.add("hsm", &["solana"]).ok();
    let address = text(&added["solana_address"]);
    assert_eq!(added["external_keys"][0]["address"], address);
    mentions(&added["warnings"], "EVM address has a new key in the vault");
    world.chain.fund(&address, SOL);
    world.chain.mint(USDC, &address, "50");
    let agent = world.add_agent("payer --wallet hsm");
    world.restart_daemon();

    let payee = new_address();
    agent.pay("5", &payee).expect_status("confirmed");
    assert_eq!([world.chain.balance(&payee), world.chain.balance(&address)], ["5", "45"]);
}

#[test]
fn a_key_in_a_token_signs_tempos_transactions_and_vouchers() {
    if !has_tools() {
        return;
    }
    let world = TempoWorld::on(TempoChain::start("--grace 2"), "--daily 100");
    let hsm = SoftHsm::new(&world);
    world.chain.fund(PATH_USD, &text(&hsm.add("hsm", &["evm"]).ok()["address"]), "50");
    let agent = world.add_agent("payer --wallet hsm");
    agent.pay("5", ALICE).expect_status("confirmed");
    assert_eq!(world.chain.balance(ALICE), "5");

    let seller = world.chain.seller("--price 10000 --deposit 100000");
    let call = || agent.run(&format!("fetch {}/session", seller.url)).ok();
    let first = call();
    assert_eq!(call()["payment_id"], first["payment_id"]);
    // Closing signs the last voucher again, with other bytes than the seller has.
    agent.run(&format!("payment cancel {}", text(&first["payment_id"]))).ok();
    until("the seller has its price", || world.chain.balance(&text(&seller.ready["payTo"])) == "0.02");
}

#[test]
fn a_payment_waits_for_a_token_that_is_away_and_is_made_once() {
    let Some(HsmWorld { world, hsm, agent, .. }) = HsmWorld::new() else { return };
    agent.pay("1", BOB).expect_status("confirmed");
    hsm.take_away();
    let waiting = start_waiting(&agent, "60", "");
    mentions(&problem(&world, "signer").unwrap()["message"], "the token is not present");
    agent.pay("40", BOB).expect_denial("daily");
    world.pay("3", BOB).expect_status("confirmed");
    world.restart_daemon();

    hsm.give_back();
    let retried = agent.pay("60", ALICE).expect_status("confirmed");
    assert_eq!(retried["payment_id"], waiting["payment_id"]);
    assert!(!retried.to_string().contains("waits for"), "{retried:#}");
    assert_eq!([world.chain.balance(ALICE), agent.used()], ["60", "61"]);
    assert_eq!(problem(&world, "signer"), None);
}

#[test]
fn a_payment_that_is_cancelled_while_the_token_is_away_is_never_made() {
    let Some(HsmWorld { world, hsm, agent, .. }) = HsmWorld::new() else { return };
    hsm.take_away();
    let waiting = start_waiting(&agent, "60", "");
    let cancel = format!("payment cancel {}", text(&waiting["payment_id"]));
    assert_eq!(agent.run(&cancel).expect_error("DaemonUnavailable")["retryable"], true);
    hsm.give_back();
    agent.settles_as(&waiting, "cancelled");
    assert_eq!([world.chain.balance(ALICE), agent.used()], ["0", "0"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_module_that_hangs_or_crashes_stops_neither_the_daemon_nor_a_freeze() {
    let Some(HsmWorld { world, agent, .. }) = HsmWorld::new() else { return };
    agent.pay("1", BOB).expect_status("confirmed");
    kill_process(module_process(&world), Signal::KILL).unwrap();
    agent.pay("2", BOB).expect_status("confirmed");

    kill_process(module_process(&world), Signal::STOP).unwrap();
    let signing = agent.spawn(&Cli::transfer("5", ALICE, ""));
    until("the payment is recorded", || agent.used() == "8");
    world.admin("freeze --wallet hsm").ok();
    world.pay("4", BOB).expect_status("confirmed");
    // The daemon gives the module up by itself.
    mentions(&signing.wait().expect_error("DaemonUnavailable")["message"], "did not answer");
    agent.sign("5", ALICE, "").expect_error("Frozen");

    world.admin("unfreeze --wallet hsm").ok();
    assert!(world.chain.publish(&agent.sign("5", ALICE, "").expect_status("signed")));
    assert_eq!([world.chain.balance(ALICE), agent.used()], ["5", "8"]);
}

#[test]
fn an_unsent_signature_and_an_equal_broadcast_are_still_one_transfer() {
    let Some(HsmWorld { world, hsm, agent, .. }) = HsmWorld::new() else { return };
    let exact =
        "--gas-limit 100000 --max-fee-per-gas-wei 9000000000 --max-priority-fee-per-gas-wei 1000000000";
    let unsent = agent.sign("5", ALICE, exact).expect_status("signed");
    let sent = agent.pay_with("5", ALICE, exact).expect_status("confirmed");
    assert_eq!(sent["networkTxHash"], unsent["tx_hash_hex"]);

    // Here the signature is mined while the broadcast still waits for the token.
    let unsent = agent.sign("7", ALICE, exact).expect_status("signed");
    hsm.take_away();
    let waiting = start_waiting(&agent, "7", exact);
    assert!(world.chain.publish(&unsent));
    mentions(&agent.settles_as(&waiting, "cancelled"), "do not pay again");
    hsm.give_back();
    agent.pay("1", BOB).expect_status("confirmed");
    assert_eq!([world.chain.balance(ALICE), agent.used()], ["12", "13"]);
}

#[test]
fn a_changed_pin_is_tried_once_and_is_replaced_by_adding_the_wallet_again() {
    let Some(HsmWorld { world, hsm, added, agent, .. }) = HsmWorld::new() else { return };
    hsm.as_user("--change-pin --new-pin another-pin");
    mentions(&agent.pay("5", ALICE).expect_error("SignerRefused")["message"], "does not take the PIN");
    mentions(&problem(&world, "signer").unwrap()["fix"], "agentpay admin wallet add hsm");
    // If the token were asked again, the payment would wait for it.
    hsm.take_away();
    agent.pay("5", ALICE).expect_error("SignerRefused");
    hsm.give_back();
    assert_eq!(agent.used(), "0");

    let updated = hsm.add_with_pin("hsm", &["evm", "solana"], "another-pin").ok();
    assert_eq!([&updated["updated"], &updated["address"]], [&json!(true), &added["address"]]);
    assert_eq!(problem(&world, "signer"), None);
    agent.pay("5", ALICE).expect_status("confirmed");
    assert_eq!(world.chain.balance(ALICE), "5");
}

#[test]
fn another_key_under_the_same_label_signs_nothing() {
    let Some(HsmWorld { world, hsm, address, agent, .. }) = HsmWorld::new() else { return };
    hsm.as_user("--delete-object --type privkey --label evm");
    hsm.as_user("--delete-object --type pubkey --label evm");
    hsm.make_key("evm", "EC:secp256k1");
    mentions(&agent.sign("5", ALICE, "").expect_error("SignerRefused")["message"], "another key");
    hsm.add("hsm", &["evm"]).expect_error("AlreadyExists");
    assert_eq!([world.chain.balance(&address), agent.used()], ["1000", "0"]);
}

#[test]
fn only_a_key_that_has_signed_becomes_a_wallet() {
    if !has_tools() {
        return;
    }
    let cli = Cli::new();
    cli.admin("setup").ok();
    let hsm = SoftHsm::new(&cli);
    hsm.make_key("nist", "EC:prime256v1");
    hsm.make_key("loose", "EC:secp256k1 --extractable");
    // The public key that keeps this label is of another pair than the private one.
    hsm.make_key("mixed", "EC:secp256k1 --id 01");
    hsm.make_key("mixed", "EC:secp256k1 --id 02");
    mentions(&hsm.add("hsm", &["mixed"]).expect_error("CheckFailed"), "several keys");
    hsm.as_user("--delete-object --type privkey --id 01");
    hsm.as_user("--delete-object --type pubkey --id 02");
    for (key, cause) in
        [("mixed", "does not match"), ("nist", "neither a secp256k1"), ("none", "no private key")]
    {
        mentions(&hsm.add("hsm", &[key]).expect_error("CheckFailed"), cause);
    }
    mentions(&hsm.add_with_pin("hsm", &["evm"], "wrong-pin").expect_error("CheckFailed"), "the PIN");
    mentions(&hsm.add("hsm", &["evm", "loose"]).expect_error("InvalidInput"), "one of each");
    let with_module = |module: &str| {
        cli.admin(&format!(
            "wallet add hsm --pkcs11-module {module} --pkcs11-token pay --pkcs11-key evm --pin-file pin"
        ))
    };
    mentions(&with_module("missing.so").expect_error("InvalidInput"), "no PKCS#11 module");
    mentions(
        &with_module(&cli.write("text.so", "text")).expect_error("CheckFailed"),
        "module cannot be used",
    );
    assert_eq!(rows(&cli.admin("wallet list").ok()).len(), 1);

    mentions(&hsm.add("loose", &["loose"]).ok()["warnings"], "is extractable");
    hsm.add("again", &["loose"]).expect_error("AlreadyExists");

    // With an agent of another user, a module that anybody can write is refused.
    cli.run("daemon stop").ok();
    cli.spawn_with("daemon start --allow-agent-euid 4242 --vault-password-stdin --json", PASSWORD)
        .wait()
        .ok();
    let copy = cli.path("copy.so");
    std::fs::copy(MODULE, &copy).unwrap();
    assert!(cli.command("chmod").args(["666", &copy]).status().unwrap().success());
    mentions(&with_module(&copy).expect_error("InvalidInput"), "an agent could replace");
    with_module(MODULE).ok();
}
