//! A batch's requests for approval, when it is run again before they are decided.

use crate::batch_support::{batch, column, edit_ledger};
use crate::support::*;

fn world() -> World {
    let world = World::with_limit("--daily 500");
    world.apply("[[rule]]\napprove_above = 20").ok();
    world
}

fn file() -> String {
    format!("{ALICE},10\n{BOB},30\n")
}

fn ask(world: &World, flags: &str) -> String {
    let waiting = batch(world, file(), &format!("--broadcast --approval-timeout 0 {flags}")).exits(2);
    text(&waiting["approval_request_id"])
}

fn inbox(world: &World) -> Vec<String> {
    let requests = world.admin("list-manual-approval-requests").ok();
    let pending = rows(&requests).iter().filter(|request| request["status"] == "pending");
    pending.map(|request| text(&request["id"])).collect()
}

#[test]
fn an_approved_batch_pays_though_it_was_run_with_other_labels_since() {
    let world = world();
    let first = ask(&world, "--category payroll");
    let second = ask(&world, "");
    world.admin(&format!("approve {first}")).ok();
    assert_eq!(ask(&world, ""), second, "an approval is for the labels that it showed");

    let paid = batch(&world, file(), "--broadcast --approval-timeout 0 --category payroll").ok();
    assert_eq!(column(&paid, "status"), ["confirmed"; 2]);
    assert_eq!(world.show(&paid["rows"][1])["category"], "payroll");
    assert!(inbox(&world).is_empty());
    world.admin(&format!("approve {second}")).expect_error("ApprovalExpired");
    assert_eq!(world.chain.balance(BOB), "30");
}

#[test]
fn a_command_that_waits_pays_once_its_own_request_is_approved() {
    let world = world();
    world.write("first.csv", file());
    let waiting = world.spawn("batch first.csv --network local --token usd --broadcast --category payroll");
    let first = eventually("it asks", || inbox(&world).pop());
    ask(&world, "");
    world.admin(&format!("approve {first}")).ok();

    assert_eq!(column(&waiting.wait().ok(), "status"), ["confirmed"; 2]);
    assert!(inbox(&world).is_empty());
}

#[test]
fn a_request_leaves_the_inbox_once_a_wider_one_replaces_it_or_its_rows_are_paid() {
    let world = world();
    ask(&world, "");
    world.apply("[[rule]]\napprove_above = 5").ok();
    let wider = ask(&world, "");
    assert_eq!(inbox(&world), [wider]);

    world.apply("[[rule]]\napprove_above = 50").ok();
    batch(&world, file(), "--broadcast").ok();
    assert!(inbox(&world).is_empty());
}

#[test]
fn an_unused_approval_does_not_pay_a_row_whose_payment_was_cancelled() {
    let world = world();
    for flags in ["--category payroll", ""] {
        world.admin(&format!("approve {}", ask(&world, flags))).ok();
    }
    let signed = batch(&world, file(), "").ok();
    world.admin(&format!("payment cancel {}", text(&signed["rows"][1]["payment_id"]))).ok();
    world.settles_as(&signed["rows"][1], "cancelled");

    ask(&world, "--category payroll");
    assert_eq!(world.chain.balance(BOB), "0");
}

/// A stored record of a run, with the fields that the test does not name kept as they are.
#[derive(serde::Serialize, serde::Deserialize)]
struct StoredRun {
    id: String,
    #[serde(flatten)]
    fields: serde_json::Map<String, Value>,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct StoredRequests {
    id: String,
    open: Vec<Value>,
}

agentpay_ledger::record!(StoredRun, "batch_run", id);
agentpay_ledger::record!(StoredRequests, "batch_requests", id);

#[test]
fn a_request_that_an_earlier_version_made_still_pays() {
    use sha2::{Digest, Sha256};

    let world = world();
    let request = ask(&world, "--run-id old");
    let asked: uuid::Uuid = request.parse().unwrap();
    // Earlier versions kept the request in the run itself.
    edit_ledger(&world, move |tx| {
        let agent = tx.proposal(asked)?.unwrap().agent;
        let id = hex::encode(&Sha256::digest(json!([agent, ["old"]]).to_string())[..12]);
        let mut run: StoredRun = tx.get(&id)?.unwrap();
        run.fields["approval"] = json!([asked, run.fields["files"][0]]);
        tx.put(&run)?;
        tx.put(&StoredRequests { id, open: Vec::new() })
    });

    assert_eq!(ask(&world, ""), request);
    world.admin(&format!("approve {request}")).ok();
    assert_eq!(column(&batch(&world, file(), "--broadcast").ok(), "status"), ["confirmed"; 2]);
}
