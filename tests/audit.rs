//! The trail, and the comparison with the chain.

use crate::support::*;

#[test]
fn every_decision_and_change_is_in_a_trail_that_shows_tampering() {
    let world = World::new();
    world.ask_above("50", "100");
    world.settles_as(&world.pay("5", ALICE).ok(), "confirmed");
    world.pay("500", ALICE).expect_denial("daily");
    let request = world.sign("60", ALICE, "").exits(2);
    world.admin(&format!("reject {}", text(&request["payment_id"]))).ok();
    world.admin("freeze").ok();
    let events: Vec<String> =
        rows(&world.admin("audit --limit 7").ok()).iter().map(|entry| text(&entry["event"])).collect();
    assert_eq!(
        events,
        ["alert", "allowed", "settled", "refused", "asked_approval", "decided", "changed_settings"]
    );

    let file = world.path("trail.jsonl");
    let exported = world.admin(&format!("audit export --output {file}")).ok();
    assert_eq!(world.admin("audit verify").ok()["head"], exported["head"]);
    assert_eq!(world.run(&format!("admin audit verify {file}")).ok()["head"], exported["head"]);
    let trail = std::fs::read_to_string(&file).unwrap();
    let without_a_line: String = trail
        .split_inclusive('\n')
        .enumerate()
        .filter(|(index, _)| *index != 3)
        .map(|(_, line)| line)
        .collect();
    for tampered in [trail.replace("send 5 USD", "send 1 USD"), without_a_line] {
        mentions(
            &world
                .run(&format!("admin audit verify {}", world.write("bad", tampered)))
                .expect_error("CheckFailed"),
            "broken at entry",
        );
    }
}

#[test]
fn reconcile_names_each_difference() {
    let world = World::new();
    world.settles_as(&world.pay("5", ALICE).ok(), "confirmed");
    let before = world.chain.rpc("evm_snapshot", json!([]));
    let lost = world.settles_as(&world.pay("6", ALICE).ok(), "confirmed");
    let clean = world.admin("reconcile").ok();
    assert!(clean["differences"] == json!([]) && clean["totals"][0]["chain_wei"] == "11000000");

    world.chain.rpc("evm_revert", json!([before]));
    (0..2).for_each(|_| world.spend_outside(""));
    until("both are mined", || world.nonce() == 3);
    let report = world.admin("reconcile").exits(1);
    let found: Vec<_> =
        rows(&report["differences"]).iter().map(|it| (text(&it["kind"]), it["payment_id"].clone())).collect();
    assert_eq!(
        found,
        [("missing".into(), lost["payment_id"].clone()), ("outside_nonce".into(), Value::Null)]
    );
}
