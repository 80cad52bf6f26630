//! Transfers from a treasury, under our rules and the chain's limit.

use super::owners::*;
use crate::batch_support::batch;
use crate::support::*;

fn chain_budget(cli: &Cli) -> Value {
    rows(&cli.run("budget").ok()).iter().find(|line| line["kind"] == "chain").unwrap().clone()
}

#[test]
fn a_transfer_goes_from_the_treasury_to_the_payee_within_both_limits() {
    for kind in KINDS {
        let world = World::with_limit("--daily 150 --per-tx 70");
        kind.grant(&world, "100", "");
        let holdings = || [kind.owner(), &world.address, ALICE].map(|account| world.chain.balance(account));

        let paid = world.pay("60", ALICE).expect_status("confirmed");
        mentions(&paid["description"], "from the treasury");
        assert_eq!((holdings(), world.used()), (["940", "1000", "60"].map(String::from), "60".into()));
        let budget = chain_budget(&world);
        assert_eq!(
            ["limit", "used", "remaining", "window"].map(|key| text(&budget[key])),
            ["100", "60", "40", "every 1d"]
        );

        world.pay("71", ALICE).expect_denial("per_tx");
        let refusal = world.pay("41", ALICE).expect_error("InsufficientFunds");
        mentions(&refusal["message"], "has 40 USD left");
        mentions(&refusal["hint"], "renewed at");
        world.pay("1", kind.owner()).expect_error("InvalidInput");
        assert_eq!(world.nonce(), 1);

        world.pay_with("41", ALICE, &format!("--from {}", world.address)).expect_status("confirmed");
        world.pay("40", ALICE).expect_status("confirmed");
        assert_eq!(holdings(), ["900", "959", "141"]);
        world.pay("10", ALICE).expect_denial("daily");
        mentions(&world.admin("report --by recipient").ok()["totals"], "\"141\"");
        world.assert_sums_match_payments();
        assert_eq!(world.admin("reconcile").ok()["checked"], 3);
        assert_eq!(world.alerts(), Vec::<String>::new());
    }
}

#[test]
fn a_dollar_budget_counts_a_draw_and_a_purchase_but_no_refill() {
    let world = World::with_limit("--daily 100 --par");
    keep_only(&world, 0);
    Kind::Safe.grant(&world, "100", "--float 20");
    world.apply("[[rule]]\nname = 'dollars'\ncurrency = 'USD'\ntoken = 'usd'\ndaily = 10").ok();
    world.pay("6", BOB).expect_status("confirmed");
    world.run(&format!("fetch {}", world.settling_seller("4").url)).ok();
    assert_eq!(world.pay("1", BOB).expect_error("PolicyDenied")["violations"][0]["rule"], "dollars");
    assert_eq!([SAFE, &world.address].map(|account| world.chain.balance(account)), ["970", "20"]);
}

#[test]
fn batches_schedules_bills_and_approved_payments_draw_too() {
    let world = World::with_limit("--daily 500 --approve-above 50");
    keep_only(&world, 0);
    Kind::Safe.grant(&world, "100", "");

    let too_much = batch(&world, format!("{ALICE},50\n{BOB},50\n{ALICE},1\n"), "--broadcast");
    assert!(too_much.code == 1 && too_much.stdout.contains("the treasury gives 100"), "{}", too_much.stdout);
    batch(&world, format!("{ALICE},2\n{BOB},3\n"), "--broadcast --run-id small").ok();
    let terms = format!("--network local --token usd --to {ALICE}");
    let bill = world.run(&format!("bill add {terms} --amount 4 --reference INV-1")).ok();
    world.run(&format!("bill pay {}", text(&bill["bill_id"]))).expect_status("confirmed");
    world.admin(&format!("schedule add rent {terms} --amount 8 --every month --count 1")).ok();
    let large = world.pay_with("60", ALICE, "--approval-timeout 0").exits(2);
    world.admin(&format!("approve {}", text(&large["payment_id"]))).ok();
    until("all is paid", || world.chain.balance(ALICE) == "74");
    assert!(world.chain.publish(&world.sign("1", BOB, "").ok()));

    assert_eq!([SAFE, BOB].map(|account| world.chain.balance(account)), ["922", "4"]);
    assert_eq!(world.used(), "78");
}

#[test]
fn draws_in_flight_count_against_the_limit_and_a_retry_is_known_after_the_treasury_came_or_went() {
    let world = World::with_limit("--daily 500 --approve-above 60");
    let before = world.pay_with("5", ALICE, "--idempotency-key before").ok();
    Kind::Safe.grant(&world, "100", "");
    assert_eq!(
        world.pay_with("5", ALICE, "--idempotency-key before").ok()["payment_id"],
        before["payment_id"]
    );
    let waiting = world.pay_with("61", BOB, "--approval-timeout 0").exits(2);

    world.chain.automine(false);
    let first = world.pay_with("60", ALICE, "--idempotency-key during --no-wait").ok();
    mentions(&world.pay("41", ALICE).expect_error("InsufficientFunds")["message"], "has 40 USD left");
    world.admin(REMOVE).ok();
    world.chain.automine(true);
    until("it is mined", || {
        world.chain.mine(1);
        world.chain.balance(ALICE) == "65"
    });
    let retry = world.pay_with("60", ALICE, "--idempotency-key during --no-wait").ok();
    assert_eq!(retry["payment_id"], first["payment_id"]);

    world.admin(&format!("approve {}", text(&waiting["payment_id"])));
    world.settles_as(&waiting, "denied");
    assert_eq!([SAFE, &world.address, BOB].map(|account| world.chain.balance(account)), ["940", "995", "0"]);
}

#[test]
fn a_module_that_reports_success_for_a_token_that_moved_nothing_is_not_believed() {
    let world = World::new();
    let token = world.add_token("Falsy", "falsy");
    make_safe(&world.chain, OWNER);
    place(&world.chain, "OldAllowanceModule", OLD_MODULE);
    world.chain.mint(&token, SAFE, "1000");
    let add = format!("treasury add --network local --token falsy --safe {SAFE} --limit 50 --every 1d");
    let asked = world.admin(&add).expect_status("needs_owner");
    mentions(&asked["warnings"], "0.1.1 of the Allowance Module has known faults");
    execute_batch(&world.chain, &asked["to_sign"]["document"]);
    mentions(&world.admin(&add).expect_status("active")["warnings"], "known faults");

    let transfer = format!("transfer --network local --token falsy --to {ALICE} --amount 10");
    let signed = world.run(&transfer).ok();
    world.chain.poke(&token, "pause()", &[]);
    assert!(world.chain.publish(&signed));
    mentions(&world.settles_as(&signed, "reverted"), "did not log");
    world.run(&format!("{transfer} --broadcast")).expect_error("WouldRevert");
    assert_eq!((world.chain.holds(&token, ALICE), world.nonce()), ("0".into(), 1));
}

#[test]
fn an_old_copy_of_the_home_adopts_the_draws_that_it_lacks() {
    for kind in KINDS {
        let world = World::with_own_key("--daily 50");
        kind.grant(&world, "100", "");
        let old = world.copy_of_home();
        world.pay_with("30", ALICE, "--idempotency-key one").ok();
        world.run("daemon stop").ok();

        old.start_daemon();
        old.pay_with("30", ALICE, "--idempotency-key one").expect_error("Frozen");
        assert_eq!(old.admin("reconcile --adopt").ok()["adopted"][0]["amount"], "30");
        assert_eq!(old.pay("21", BOB).expect_denial("daily")["used"], "30");
        mentions(&old.admin("report --by recipient").ok()["totals"], "\"30\"");
        assert_eq!(world.chain.balance(kind.owner()), "970");
    }
}

#[test]
fn a_statement_shows_a_draw_coming_in_and_going_out_and_still_adds_up() {
    let now = jiff::Timestamp::now().as_second();
    let world = World::on(Anvil::start(&format!("--timestamp {}", now - 3_600)), "--daily 100");
    Kind::Safe.grant(&world, "100", "");
    world.chain.rpc("evm_setNextBlockTimestamp", json!([now]));
    world.chain.mine(1);
    world.settles_as(&world.pay("12", ALICE).ok(), "confirmed");

    let since = jiff::Timestamp::from_second(now - 60).unwrap();
    let statement = world.admin(&format!("statement --since {since}")).ok();
    assert_eq!(statement["reconciled"], true, "{statement:#}");
    let csv = world.plain(&format!("admin statement --since {since} --csv")).to_lowercase();
    let has_row =
        |amount: &str, party: &str| csv.lines().any(|row| row.contains(amount) && row.contains(party));
    assert!(has_row(",12,", SAFE) && has_row(",-12,", ALICE), "{csv}");
}
