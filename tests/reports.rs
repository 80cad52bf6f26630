//! Where the money went, and what `status` finds.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn a_report_adds_up_what_was_paid_and_says_when_the_rest_runs_out() {
    let world = World::new();
    let other = world.add_agent("other --group ops");
    let first = world.pay_with("10", ALICE, "--category food").ok();
    other.pay_with("15", ALICE, "--category Food").ok();
    other.pay("25", BOB).ok();
    world.pay("500", BOB).expect_denial("daily");
    world.run(&format!("approve --network local --token usd --spender {BOB} --amount 30 --broadcast")).ok();
    let totals = |report: Value| {
        rows(&report["totals"])
            .iter()
            .map(|row| format!("{} {}", text(&row["key"]), text(&row["amount"])))
            .collect::<Vec<_>>()
    };
    assert_eq!(totals(world.admin("report").ok()), ["main 10", "other 40"]);
    assert_eq!(totals(world.admin("report --by group").ok()), ["(none) 10", "ops 40"]);
    assert_eq!(totals(world.run("report --by category").ok()), ["food 10"]);

    let edit = format!("payment edit {} --category travel --note 'for the trip'", text(&first["payment_id"]));
    world.run(&edit).expect_error("Unauthorized");
    world.admin(&edit).ok();
    let report = world.admin("report --by category").ok();
    let minutes_left = |row: &Value| {
        text(&row["runs_out_at"])
            .parse::<jiff::Timestamp>()
            .unwrap()
            .duration_since(text(&first["created_at"]).parse().unwrap())
            .as_mins()
    };
    // 50 were paid and 80 count, in what is taken for an hour.
    assert_eq!(
        (minutes_left(&report["budgets"][0]) / 15, minutes_left(&report["balances"][0]) / 60),
        (1, 19)
    );
    assert_eq!(totals(report), ["(none) 25", "food 15", "travel 10"]);
    assert_eq!(world.admin("history --text TRIP").ok()[0]["payment_id"], first["payment_id"]);
    assert!(world.plain("admin report").contains('█'));
}

#[test]
fn history_is_paged_and_its_csv_runs_no_formula() {
    let world = World::new();
    let memos = ["=1+1", " @cmd", "a;-2,\"b\"\n+3"];
    memos.iter().for_each(|memo| drop(world.pay_with("1", ALICE, &format!("--memo '{memo}'")).ok()));
    let page = world.run("history --limit 2").ok();
    assert_eq!(
        world.run(&format!("history --before {}", text(&page[1]["payment_id"]))).ok()[0]["memo"],
        memos[0]
    );
    let csv = world.plain("history --csv --direction out");
    let cells: Vec<String> = csv::Reader::from_reader(csv.as_bytes())
        .records()
        .map(|record| record.unwrap()[12].to_owned())
        .collect();
    assert_eq!(cells, ["a;'-2,\"b\"\\n+3", "' @cmd", "'=1+1"]);
}

#[test]
fn status_names_each_problem_and_repair_mends_permissions() {
    let world = World::new();
    let checks = |status: &Value| {
        rows(&status["problems"]).iter().map(|problem| text(&problem["check"])).collect::<Vec<_>>()
    };
    std::fs::set_permissions(world.home().join("agent.json"), PermissionsExt::from_mode(0o644)).unwrap();
    world.chain.set_coin(&world.address, 0);
    assert_eq!(checks(&world.run("status").ok()), ["permissions", "backup"]);
    assert_eq!(checks(&world.run("status --strict").exits(1)), ["permissions", "backup", "gas"]);

    assert_eq!(rows(&world.run("repair").ok()["repaired"]).len(), 1);
    world.admin("backup export --output all.backup").ok();
    world.chain.set_coin(&world.address, 1);
    world.run("status --strict").ok();
    world.proxy.set(|_| Answer::HangUp);
    assert_eq!(checks(&world.run("status --strict").exits(1)), ["rpc"]);
}

#[test]
fn tokens_that_came_in_show_in_the_history_in_their_place() {
    let world = World::new();
    world.pay("1", ALICE).ok();
    world.chain.rpc("evm_increaseTime", json!([60]));
    world.chain.mint(TOKEN, BOB, "50");
    for amount in ["7", "0"] {
        assert!(world.chain.send_as(
            BOB,
            TOKEN,
            &Anvil::encode("transfer(address,uint256)", &[&world.address, &units(amount)])
        ));
    }
    let lines = |flags: &str| {
        let history = world.run(&format!("history {flags}")).ok();
        rows(&history)
            .iter()
            .map(|row| format!("{} {}", text(&row["direction"]), text(&row["amount"])))
            .collect::<Vec<_>>()
    };
    until("they are found", || lines("--direction all") == ["in 7", "out 1", "in 1000"]);
    assert_eq!(lines(""), ["out 1"]);
    assert_eq!(lines(&format!("--direction in --recipient {BOB}")), ["in 7"]);
    let all = world.run("history --direction all").ok();
    assert_eq!(
        lines(&format!("--direction all --before {}", text(&all[0]["payment_id"]))),
        ["out 1", "in 1000"]
    );
    assert_eq!(lines(&format!("--direction all --before {}", text(&all[1]["payment_id"]))), ["in 1000"]);
    assert!(world.plain("history").contains("1000"));
    assert_eq!(world.used(), "1");

    world.admin("wallet add other").ok();
    assert_eq!(world.add_agent("stranger --wallet other").run("history --direction all").ok(), json!([]));
}

#[test]
fn daily_sums_follow_a_reorg_a_new_category_and_a_crash() {
    let world = World::new();
    world.set_network("--confirmations 3");
    let kept = world.pay_with("5", ALICE, "--category food").expect_status("confirmed");
    let total = || world.run("report --by category").ok()["totals"].take();
    let before = world.chain.rpc("evm_snapshot", json!([]));
    let undone = world.pay_with("7", ALICE, "--category food").expect_status("confirmed");
    assert_eq!(total(), json!([{ "key": "food", "asset": "USD", "amount": "12", "count": 2 }]));

    world.chain.automine(false);
    world.chain.rpc("evm_revert", json!([before]));
    until("it is in flight again", || world.show(&undone)["status"] == "broadcast");
    world.admin(&format!("payment edit {} --category Rent", text(&kept["payment_id"]))).ok();
    world.restart_daemon();
    assert_eq!(total(), json!([{ "key": "rent", "asset": "USD", "amount": "5", "count": 1 }]));
    world.assert_sums_match_payments();
    assert_eq!(world.add_agent("other").run("report").ok()["totals"], json!([]));
}
