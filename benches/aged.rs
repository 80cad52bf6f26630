//! Homes with a long history, and what it costs them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentpay_ledger::{Database, Ledger, Payment, SystemClock, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::call::{Call, Dimension};
use agentpay_protocol::guard::Guard;
use agentpay_vault::Vault;

use crate::signing::{LIMITS, add_offline_network, connect, home_of, offline_wallet, sign};
use crate::support::{ALICE, Anvil, BOB, Cli, PASSWORD, Value, World, json, rows};
use crate::timing::{compare, timed};

pub const MILLION: u64 = 1_000_000;
const AT_ONCE: u64 = 5_000;
/// The payments that each search finds, in both ledgers.
const WANTED: usize = 20;
const SPAN: Duration = Duration::from_secs(60 * 86_400);

static MADE: Mutex<BTreeMap<u64, Arc<World>>> = Mutex::new(BTreeMap::new());

/// The rows that a payment leaves once it is final: itself, its charges, its counterparty and its
/// audit entries.
fn copy(tx: &mut Tx, original: &Payment, number: u64) -> Result<()> {
    let id = uuid::Uuid::now_v7();
    let key = uuid::Uuid::new_v4().to_string();
    let mut payment = Payment {
        id,
        created_at: tx.now,
        guard: Some(Guard::Sequence { nonce: number }),
        fingerprint: key.repeat(2)[..64].into(),
        idempotency_key: Some(key),
        ..original.clone()
    };
    if let Some(mined) = &mut payment.mined {
        mined.receipt.tx_hash = alloy_primitives::keccak256(id).to_string();
    }
    payment.action.legs[0].recipient = format!("0x{:040x}", 0x10_000 + number % 1_000);
    payment
        .action
        .charges()
        .into_iter()
        .try_for_each(|(measure, footprint, amount)| tx.charge(measure, &footprint, amount))?;
    tx.note_counterparty(&payment.action.payer, &payment.action.legs[0], false)?;
    tx.audit("agent main", "allowed", json!({ "payment_id": id, "does": payment.summary.description }))?;
    tx.audit(
        "daemon",
        "settled",
        json!({ "payment_id": id, "receipt": payment.mined.as_ref().map(|mined| &mined.receipt) }),
    )?;
    tx.save(&mut payment)
}

/// One payment is really made, and is then copied straight into the ledger, evenly over 60 days.
/// All copies lie in its block, at the start of those days. The wanted payments are made after them.
fn make(payments: u64) -> World {
    let start = jiff::Timestamp::now() - SPAN;
    let world = World::on(Anvil::start(&format!("--timestamp {}", start.as_second())), LIMITS);
    let id: uuid::Uuid = serde_json::from_value(
        world.settles_as(&world.pay("0.01", ALICE).ok(), "confirmed")["payment_id"].take(),
    )
    .unwrap();
    add_offline_network(&world);
    world.run("daemon stop").ok();
    let home = home_of(&world);
    let (vault, _) = Vault::open(&home.vault(), PASSWORD).unwrap();
    let database = Database::open(&home.ledger(), vault.expose_ledger_key()).unwrap();
    let (_, mut writer) = Ledger::start(
        database.summing(agentpay_daemon::headings),
        Arc::new(SystemClock),
        agentpay_daemon::compile,
        |_| {},
    )
    .unwrap();
    for first in (1..=payments).step_by(AT_ONCE as usize) {
        let fill = move |tx: &mut Tx| {
            let (original, now) = (tx.payment(id)?, tx.now);
            for number in first..first + AT_ONCE {
                tx.now = start + SPAN / payments as u32 * number as u32;
                copy(tx, &original, number)?;
            }
            tx.now = now;
            tx.index_some(u32::MAX, agentpay_daemon::index_entry)
        };
        writer.run_now(fill).unwrap();
    }
    // The real payment is now the newest in time, so the running totals are made anew.
    writer.run_now(|tx| tx.reset_clock()).unwrap();
    drop(writer);
    world.start_daemon();
    world.chain.rpc("evm_setNextBlockTimestamp", json!([jiff::Timestamp::now().as_second()]));
    for _ in 0..WANTED {
        world.settles_as(&world.pay_with("1", BOB, "--memo 'office rent' --category rent").ok(), "confirmed");
    }
    world
}

pub fn with(payments: u64) -> Arc<World> {
    Arc::clone(MADE.lock().unwrap().entry(payments).or_insert_with(|| Arc::new(make(payments))))
}

pub fn remove() {
    MADE.lock().unwrap().clear();
}

fn restart(cli: &Cli) -> Duration {
    cli.run("daemon stop").ok();
    timed(|| cli.start_daemon())
}

fn searches(long: &Cli, short: &Cli) {
    let month_ago = jiff::Timestamp::now() - SPAN / 2;
    let timed_with = |cli: &Cli, command: &str, count: fn(&Value) -> usize| {
        let mut answer = Value::Null;
        let time = timed(|| answer = cli.run(command).ok());
        assert_eq!(count(&answer), WANTED, "{command}");
        time
    };
    let listed: fn(&Value) -> usize = |history| rows(history).len();
    let counted: fn(&Value) -> usize = |report| report["totals"][0]["count"].as_u64().unwrap() as usize;
    let stated: fn(&Value) -> usize = |statement| rows(&statement["rows"]).len();
    let commands = [
        (format!("history --to {BOB}"), listed),
        ("history --search 'office rent'".into(), listed),
        (format!("history --search {BOB}"), listed),
        ("report --category rent".into(), counted),
        (format!("statement --since {month_ago}"), stated),
    ];
    for (command, count) in commands {
        compare(
            &format!("`{command}` after 1,000,000, against 100,000"),
            Some(2.0),
            20,
            || timed_with(long, &command, count),
            || timed_with(short, &command, count),
        );
    }
}

pub fn long_history() {
    let (long, short, empty) = (with(MILLION), with(MILLION / 10), offline_wallet());
    rustix::fs::sync();
    compare(
        "start-up after 1,000,000 payments, against none",
        Some(1.2),
        9,
        || restart(&long),
        || restart(&empty),
    );
    for command in ["history", "budget"] {
        let run = |cli: &Cli| timed(|| cli.run(command).ok());
        compare(
            &format!("`{command}` after 1,000,000, against 100,000"),
            Some(1.2),
            100,
            || run(&long),
            || run(&short),
        );
    }
    searches(&long, &short);
    let (mut old, mut new) = (connect(&long), connect(&empty));
    compare(
        "one signature after 1,000,000, against a new ledger",
        Some(1.2),
        2_000,
        || timed(|| sign(&mut old)),
        || timed(|| sign(&mut new)),
    );
    let report = |cli: &Cli, count: u64| {
        let mut report = Value::Null;
        let time = timed(|| {
            report = connect(cli).call(Call::Report { by: Dimension::Agent, filter: Box::default() }).unwrap()
        });
        assert_eq!(report["totals"][0]["count"], count + 1 + WANTED as u64);
        time
    };
    compare(
        "a full `report` after 1,000,000, against 100,000",
        Some(10.0),
        3,
        || report(&long, MILLION),
        || report(&short, MILLION / 10),
    );
}
