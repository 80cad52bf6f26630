//! Whatever happens after a burn, its mint is made.

use std::sync::Arc;

use super::{assert_nothing_is_held, burn_only, mint_of, waits_for};
use crate::support::cctp::{Bridged, LOCAL_DOMAIN};
use crate::support::*;

fn far_balance(pair: &Bridged) -> Value {
    pair.run("balance --network far --token usd").ok()[0].take()
}

fn completions(pair: &Bridged, payment: &Value) -> usize {
    let events = pair.admin("events").ok();
    let is_its = |event: &&Value| {
        event["type"] == "transaction.completed" && event["data"]["payment_id"] == payment["payment_id"]
    };
    rows(&events).iter().filter(is_its).count()
}

#[test]
fn money_shows_as_in_flight_until_a_late_attestation_comes() {
    let pair = Bridged::with_limit("--daily 100");
    let burnt = burn_only(&pair, "100", "--fast");
    assert_eq!((&burnt["status"], &burnt["final"]), (&json!("broadcast"), &json!(false)));
    mentions(&burnt["next_step"], "in flight");
    let balance = far_balance(&pair);
    assert_eq!([&balance["amount"], &balance["in_flight"]], ["0", "99.987"]);
    assert!(pair.plain("balance").contains("IN FLIGHT"));
    let id = text(&burnt["payment_id"]);
    pair.run(&format!("payment cancel {id}")).expect_error("AlreadyPaid");
    mentions(&pair.admin("chain remove far").expect_error("InvalidInput"), &id);

    pair.service.manner().trap = Some(Arc::new(|_| Some(Page::text(500, ""))));
    waits_for(&pair, &burnt, "answered 500");
    pair.service.manner().changes_recipient = true;
    pair.service.manner().is_late = false;
    pair.service.manner().trap = None;
    pair.restart_daemon();
    waits_for(&pair, &burnt, "not this burn's");
    assert_eq!((pair.far.nonce(&pair.address, "pending"), completions(&pair, &burnt)), (0, 0));

    pair.service.manner().changes_recipient = false;
    pair.run(&format!("payment wait {id} --until final")).expect_status("confirmed");
    let balance = far_balance(&pair);
    assert_eq!((&balance["amount"], &balance["in_flight"]), (&json!("99.987"), &Value::Null));
    assert_eq!(completions(&pair, &burnt), 1);
}

#[test]
fn an_expired_attestation_is_renewed() {
    let pair = Bridged::with_limit("--daily 100");
    pair.service.manner().gives_expired = true;
    pair.bridge("100", "--fast").expect_status("confirmed");
    assert_eq!(pair.holdings(&pair.address), ["900", "99.987"]);
    assert_eq!((pair.service.asked_for("/v2/reattest/"), pair.far.nonce(&pair.address, "latest")), (1, 1));
}

#[test]
fn a_mint_by_somebody_else_completes_the_bridge() {
    let pair = Bridged::with_limit("--daily 100");
    pair.admin("chain add far --confirmations 3").ok();
    let burnt = burn_only(&pair, "100", "");
    assert!(pair.far.mint_as_stranger(&pair.service.attest(LOCAL_DOMAIN, &text(&burnt["tx_hash_hex"]))));
    pair.service.manner().is_late = false;

    let arrived = pair.run(&format!("payment wait {} --until confirmed", text(&burnt["payment_id"]))).ok();
    assert_eq!((&arrived["final"], &mint_of(&arrived)["payment_id"]), (&json!(false), &Value::Null));
    pair.far.mine(2);
    pair.settles_as(&burnt, "confirmed");
    assert_eq!(pair.holdings(&pair.address), ["900", "100"]);
    assert_eq!(pair.far.nonce(&pair.address, "pending"), 0);
    assert_nothing_is_held(&pair);
}

#[test]
fn a_mint_that_loses_the_race_costs_only_its_gas() {
    let pair = Bridged::with_limit("--daily 100");
    let burnt = burn_only(&pair, "100", "");
    let attested = pair.service.attest(LOCAL_DOMAIN, &text(&burnt["tx_hash_hex"]));
    let far = pair.far.handle();
    pair.far_proxy.on("eth_sendRawTransaction", 1, move |_| {
        assert!(far.mint_as_stranger(&attested));
        Answer::Pass
    });
    pair.service.manner().is_late = false;

    let settled = pair.settles_as(&burnt, "confirmed");
    assert_eq!(mint_of(&settled)["status"], "confirmed");
    assert_eq!(pair.holdings(&pair.address), ["900", "100"]);
    until("the lost mint has reverted", || rows(&pair.run("history --status reverted").ok()).len() == 1);
    assert_eq!((pair.far.mints(), pair.far.nonce(&pair.address, "pending")), (1, 1));
}

#[test]
fn a_mint_that_a_reorg_undoes_is_made_after_all() {
    let pair = Bridged::with_limit("--daily 100");
    pair.admin("chain add far --confirmations 3").ok();
    let burnt = burn_only(&pair, "100", "");
    let before = pair.far.rpc("evm_snapshot", json!([]));
    assert!(pair.far.mint_as_stranger(&pair.service.attest(LOCAL_DOMAIN, &text(&burnt["tx_hash_hex"]))));
    pair.service.manner().is_late = false;
    pair.run(&format!("payment wait {} --until confirmed", text(&burnt["payment_id"]))).ok();

    pair.far.rpc("evm_revert", json!([before]));
    until("it is final", || {
        pair.far.mine(1);
        pair.show(&burnt)["final"] == true
    });
    assert_eq!(pair.holdings(&pair.address), ["900", "100"]);
    assert_eq!(pair.far.nonce(&pair.address, "latest"), 1);
}

#[test]
fn a_freeze_a_revocation_and_a_lack_of_gas_only_put_the_mint_off() {
    let pair = Bridged::with_limit("--daily 100");
    let created = pair.admin("agent add mover").ok();
    pair.service.manner().is_late = true;
    let sent = pair.acting_as(&created).run(&Bridged::command("100", "--no-wait")).ok();
    let show = || pair.admin(&format!("payment show {}", text(&sent["payment_id"]))).ok();
    let waits_for = |words: &str| until(words, || text(&mint_of(&show())["waits_for"]).contains(words));
    waits_for("not attested");

    pair.admin(&format!("revoke-agent-key --agent-key-id {}", text(&created["agent_key_id"]))).ok();
    pair.far.set_coin(&pair.address, 0);
    pair.admin("freeze").ok();
    pair.service.manner().is_late = false;
    waits_for("frozen");
    pair.admin("unfreeze").ok();
    until("the owner is told", || pair.alerts().contains(&"stuck".into()));
    assert_eq!(pair.far.mints(), 0);

    pair.far.set_coin(&pair.address, 1);
    until("it has arrived", || show()["status"] == "confirmed");
    assert_eq!(pair.holdings(&pair.address), ["900", "100"]);
}

#[test]
fn a_burn_that_an_older_ledger_lacks_is_minted_once_it_is_adopted() {
    let pair = Bridged::with_limit("--daily 500");
    pair.pay("1", BOB).expect_status("confirmed");
    let older = pair.copy_of_home();
    let flags = format!("--to {ALICE} --idempotency-key order-1");
    burn_only(&pair, "100", &flags);
    pair.kill_daemon();
    pair.service.manner().is_late = false;

    older.start_daemon();
    older.admin("reconcile --adopt");
    until("it is minted", || pair.far.balance(ALICE) == "100");
    let retry = older.run(&Bridged::command("100", &format!("{flags} --approval-timeout 0")));
    mentions(&retry.expect_status("pending_approval")["approval_reasons"], "may be a retry");
    assert_eq!((pair.chain.burns(), pair.far.mints()), (1, 1));
}
