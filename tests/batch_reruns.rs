//! A batch that is run again, after things have changed around it.

use agentpay_protocol::view::Status;
use uuid::Uuid;

use crate::batch_support::{Socket, batch, column, edit_ledger, payee};
use crate::support::*;

/// The rows that [`Socket::plan`] sends.
fn file_of(count: usize) -> String {
    (0..count).map(|number| format!("{},0.01\n", payee(number))).collect()
}

fn age_by_a_month(world: &World, result: &Value) {
    let ids = column(result, "payment_id");
    edit_ledger(world, move |tx| {
        for id in ids {
            let mut payment = tx.payment(id.parse().unwrap())?;
            payment.created_at -= jiff::SignedDuration::from_hours(31 * 24);
            tx.save(&mut payment)?;
        }
        Ok(())
    });
}

#[test]
fn a_later_run_pays_what_was_denied_however_many_denials_followed() {
    let world = World::new();
    let mut socket = Socket::to(&world);
    let plan = socket.plan("big", 42).unwrap();
    socket.pay(&plan, 0..1, true).unwrap();
    until("the first row is paid", || world.chain.balance(&payee(0)) == "0.01");
    world.admin("token set-chain usd local --daily 0.01").ok();
    assert_eq!(socket.pay(&plan, 1..2, false).unwrap()[0].status, Status::Denied);
    // The ledger keeps 1,000 refusals of an agent.
    for _ in 0..26 {
        let payments = socket.pay(&plan, 2..42, false).unwrap();
        assert!(payments.iter().all(|payment| payment.status == Status::Denied));
    }

    world.admin("token set-chain usd local --daily 100").ok();
    let result = batch(&world, file_of(42), "--broadcast").ok();
    assert_eq!(column(&result, "status"), ["confirmed"; 42]);
    assert_eq!(world.chain.balance(&world.address), "999.58");
}

#[test]
fn a_row_whose_denial_an_earlier_version_pruned_is_unpaid() {
    let world = World::new();
    let mut socket = Socket::to(&world);
    let plan = socket.plan("old", 2).unwrap();
    socket.pay(&plan, 0..1, true).unwrap();
    until("the first row is paid", || world.chain.balance(&payee(0)) == "0.01");
    world.admin("token set-chain usd local --daily 0.01").ok();
    let denied = socket.pay(&plan, 1..2, false).unwrap()[0].payment_id;
    edit_ledger(&world, move |tx| {
        let original = tx.payment(denied)?;
        let later = std::iter::repeat_with(Uuid::now_v7).take(1_000);
        // Saved as if for the first time, each is a refusal that may be pruned.
        for id in [denied].into_iter().chain(later) {
            tx.save(&mut agentpay_ledger::Payment { id, revision: 0, ..original.clone() })?;
        }
        Ok(())
    });
    world.run(&format!("payment show {denied}")).expect_error("NotFound");

    world.admin("token set-chain usd local --daily 100").ok();
    assert_eq!(column(&batch(&world, file_of(2), "--dry-run").ok(), "status")[1], "unpaid");
    assert!(Socket::to(&world).look(&plan, 1).unwrap()[0].is_void);
    batch(&world, file_of(1), "--dry-run --resume old").ok();
    assert_eq!(column(&batch(&world, file_of(2), "--broadcast").ok(), "status"), ["confirmed"; 2]);
    assert_eq!(world.chain.balance(&world.address), "999.98");
}

#[test]
fn a_row_that_was_replaced_in_another_wallet_is_not_paid_again_unasked() {
    let world = World::new();
    world.chain.automine(false);
    let file = format!("{ALICE},5\n");
    world.write("pay.csv", &file);
    let running = world.spawn("batch pay.csv --network local --token usd --broadcast --run-id may");
    until("the row is in the pool", || world.chain.nonce(&world.address, "pending") == 1);
    let speed_up = format!(
        "send {TOKEN} transfer(address,uint256) {ALICE} {} --async --private-key {} --nonce 0 {}",
        units("5"),
        world.key,
        "--gas-limit 100000 --gas-price 90gwei --priority-gas-price 90gwei"
    );
    let outside = world.chain.cast(&speed_up).unwrap();
    world.chain.mine(2);
    world.settles_as(&world.newest(), "cancelled");
    let first = running.wait();
    world.chain.automine(true);

    let again = batch(&world, &file, "--broadcast");
    assert_eq!(world.chain.balance(ALICE), "5");
    assert_ne!(column(&first.json, "status"), ["confirmed"]);
    let result = again.exits(1);
    assert_eq!(column(&result, "replaced_by"), [outside.as_str()]);
    assert_eq!(result["notice"], Value::Null);
    assert_eq!(result["error"]["retryable"], false);
    mentions(&result["error"]["message"], &outside);
    mentions(&result["error"]["hint"], "--resume");
    assert!(std::fs::read_to_string(world.path("pay.results.csv")).unwrap().contains(&outside));
    mentions(&batch(&world, &file, "--dry-run").ok()["warnings"], &outside);

    let asked = batch(&world, file.repeat(2), "--broadcast --resume may").exits(1);
    assert_eq!(column(&asked, "status"), ["cancelled", "confirmed"]);
    assert_eq!(world.chain.balance(ALICE), "10");
}

#[test]
fn next_months_payroll_is_not_taken_for_last_months() {
    let world = World::new();
    let payroll = |memo: &str, reference: &str| {
        format!("to,amount,memo,reference\n{ALICE},10,{memo},\n{BOB},20,,{reference}\n")
    };
    let december = batch(&world, payroll("December", "12"), "--broadcast").ok();
    assert_eq!(batch(&world, payroll("Dec.", "12"), "--broadcast").ok()["replayed"], true);
    age_by_a_month(&world, &december);
    std::fs::remove_file(world.path("pay.results.csv")).unwrap();

    for january in [payroll("January", "12"), payroll("December", "1")] {
        for flags in ["--dry-run", "--broadcast"] {
            mentions(&batch(&world, &january, flags).expect_error("IdempotencyConflict")["hint"], "--run-id");
        }
    }
    assert!(!std::fs::exists(world.path("pay.results.csv")).unwrap());
    let resume = format!("--broadcast --resume {}", text(&december["run_id"]));
    assert_eq!(batch(&world, payroll("Dec.", "12"), &resume).ok()["replayed"], true);
    assert_eq!(world.chain.balance(ALICE), "10");

    batch(&world, payroll("January", "1"), "--broadcast --run-id january").ok();
    assert_eq!([ALICE, BOB].map(|payee| world.chain.balance(payee)), ["20", "40"]);
}

#[test]
fn a_true_repeat_says_first_that_nothing_new_was_paid_and_marks_its_rows() {
    let world = World::new();
    let paid = batch(&world, format!("{ALICE},1,,salary\n{ALICE},1,,bonus\n"), "--broadcast").ok();
    assert_eq!(column(&paid, "replayed"), ["null"; 2]);
    age_by_a_month(&world, &paid);

    let reordered = format!("{ALICE},1,,bonus\n{ALICE},1,,salary\n");
    let repeat = batch(&world, &reordered, "--broadcast").ok();
    assert_eq!(column(&repeat, "replayed"), ["true"; 2]);
    let results = std::fs::read_to_string(world.path("pay.results.csv")).unwrap();
    assert!(results.contains(&column(&repeat, "already_paid_at")[0]), "{results}");
    let printed = world.plain("batch pay.csv --network local --token usd --broadcast");
    assert!(printed.starts_with("Nothing new was paid"), "{printed}");

    let resume = format!("--broadcast --resume {}", text(&paid["run_id"]));
    let longer = batch(&world, format!("{reordered}{BOB},2\n"), &resume).ok();
    assert_eq!(column(&longer, "replayed"), ["true", "true", "null"]);
    assert_eq!(world.chain.balance(ALICE), "2");
}
