//! What is decided before anything is burnt.

use super::{allowance, assert_nothing_is_held, used_on};
use crate::support::cctp::{Bridged, FAR_DOMAIN, TRANSMITTER};
use crate::support::*;

#[test]
fn one_approval_covers_all_steps() {
    let pair = Bridged::with_limit("--daily 100");
    pair.apply("[[rule]]\napprove_above = 10").ok();
    let asked = pair.bridge("50", &format!("--to {ALICE} --fast --approval-timeout 0"));
    let asked = asked.expect_status("pending_approval");
    pair.assert_nothing_moved();
    assert_nothing_is_held(&pair);
    let request = &pair.admin("approvals").ok()[0];
    assert_eq!(rows(&request["intent"]["steps"]).len(), 3);
    mentions(&request["description"], "for up to 0.0065 USD");

    pair.admin(&format!("approve {}", text(&asked["payment_id"]))).ok();
    pair.settles_as(&asked, "confirmed");
    assert_eq!(pair.holdings(ALICE), ["0", "49.9935"]);
    assert_eq!(rows(&pair.admin("list-manual-approval-requests").ok()).len(), 1);
    assert_eq!(used_on(&pair, "local"), "50");
}

#[test]
fn the_rules_of_the_destination_apply_too() {
    let pair = Bridged::with_limit("--daily 100");
    pair.apply(&format!("[[rule]]\nnetwork = \"far\"\ndeny_recipients = [\"{BOB}\"]\nper_tx = 20")).ok();
    mentions(&pair.bridge("5", &format!("--to {BOB}")).expect_denial("deny_recipients"), "on far");
    pair.bridge("21", &format!("--to {ALICE}")).expect_denial("per_tx");
    pair.admin("chain add far --daily-gas 0.0000001").ok();
    pair.bridge("5", "").expect_denial("daily_gas");
    pair.add_agent("reader --scope read").run(&Bridged::command("5", "")).expect_error("Unauthorized");
    pair.assert_nothing_moved();
    assert_nothing_is_held(&pair);
}

#[test]
fn a_rule_can_keep_the_money_on_its_network() {
    let pair = Bridged::with_limit("--daily 100");
    pair.apply("[[rule]]\nnetwork = \"local\"\ndeny_bridges = true").ok();
    pair.bridge("500", "").expect_denial("deny_bridges");
    pair.bridge("5", &format!("--to {ALICE}")).expect_denial("deny_bridges");
    pair.assert_nothing_moved();
    pair.pay("5", ALICE).expect_status("confirmed");
}

#[test]
fn nothing_is_burnt_whose_mint_could_not_be_made() {
    let pair = Bridged::with_limit("--daily 100");
    pair.far.set_coin(&pair.address, 0);
    mentions(&pair.bridge("5", "").expect_error("InsufficientFunds"), "on far");
    pair.far.set_coin(&pair.address, 10);
    mentions(&pair.bridge("1001", "").expect_error("InsufficientFunds"), "has 1000 USD");
    mentions(&pair.bridge("5", &format!("--to {TOKEN}")).expect_error("InvalidInput"), "are lost");

    pair.far.poke(TRANSMITTER, "pause()", &[]);
    mentions(&pair.bridge("5", "").expect_error("WouldRevert"), "paused");
    pair.far.poke(TRANSMITTER, "unpause()", &[]);

    pair.admin(&format!("chain add far --cctp-domain {}", FAR_DOMAIN + 1)).ok();
    mentions(&pair.bridge("5", "").expect_error("InvalidInput"), "--cctp");
    pair.admin(&format!("chain add far --cctp-domain {FAR_DOMAIN}")).ok();

    pair.service.manner().trap = Some(std::sync::Arc::new(|_| Some(Page::text(503, ""))));
    mentions(&pair.bridge("5", "").expect_error("RpcUnavailable"), "attestation service");
    pair.assert_nothing_moved();
}

#[test]
fn a_bridge_that_ends_before_its_burn_leaves_no_allowance() {
    let pair = Bridged::with_limit("--daily 100");
    pair.chain.automine(false);
    let running = pair.spawn(&Bridged::command("60", &format!("--to {ALICE}")));
    until("the allowance is sent", || pair.chain.nonce(&pair.address, "pending") == 1);
    let history = pair.run("history").ok();
    let head = rows(&history).iter().find(|it| it["command"] == "bridge").unwrap();
    assert_eq!((text(&head["status"]), used_on(&pair, "local")), ("approved".into(), "60".into()));
    pair.pay("41", BOB).expect_denial("daily");

    pair.run(&format!("payment cancel {}", text(&head["payment_id"]))).ok();
    running.wait().expect_error("Cancelled");
    pair.chain.automine(true);
    until("the allowance is zeroed", || {
        pair.chain.mine(1);
        pair.nonce() == 2
    });
    assert_eq!((allowance(&pair), pair.chain.burns()), ("0".into(), 0));
    assert_nothing_is_held(&pair);
    assert_eq!(used_on(&pair, "local"), "0");
}

#[test]
fn bridging_back_and_forth_loses_no_more_than_the_exposure() {
    let pair = Bridged::with_limit("--daily 0.03");
    let exposure = pair.admin("policy exposure").ok();
    let is_of_usd = |row: &&Value| row["kind"] == "amount" && row["asset"] == "USD";
    let bounds: Vec<_> = rows(&exposure).iter().filter(is_of_usd).map(|row| text(&row["day"])).collect();
    assert_eq!(bounds, ["0.03", "0.03"]);

    pair.far.mint(TOKEN, &pair.address, "1000");
    for (from, to) in [("local", "far"), ("far", "local")] {
        let command = format!("bridge --network {from} --to-network {to} --token usd --amount 100 --fast");
        pair.run(&command).expect_status("confirmed");
        pair.run(&command).expect_status("confirmed");
        pair.run(&command).expect_denial("daily");
    }
    assert_eq!(pair.holdings(&pair.address), ["999.974", "999.974"]);
}
