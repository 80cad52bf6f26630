//! What a crash leaves on disk opens with every commit that was answered, and with no other.
#![allow(clippy::unwrap_used)]

#[allow(dead_code, reason = "the other tests use more of it")]
mod common;

use std::path::Path;

use agentpay_ledger::{Database, Tx, Writer};
use agentpay_policy::Measure;
use agentpay_protocol::home::Home;
use agentpay_protocol::{Amount, Code, Error, Result};
use serde_json::json;
use tempfile::TempDir;

const KEY: [u8; 32] = [7; 32];

fn open(folder: &Path) -> Result<Writer> {
    Database::open(&folder.join("ledger.db"), &KEY).map(|database| common::start(database).0)
}

fn fresh() -> (TempDir, Writer) {
    let folder = tempfile::tempdir().unwrap();
    let settings = common::settings("[[rule]]\ntoken = 'usd'\nlifetime = 1000000");
    drop(Database::create(&folder.path().join("ledger.db"), &KEY, &settings).unwrap());
    let writer = open(folder.path()).unwrap();
    (folder, writer)
}

/// The files as a crash at this moment would leave them.
fn crashed(folder: &TempDir) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    let names = Home::LEDGER_FILES.into_iter().chain([Home::LEDGER_MARK]);
    for name in names.filter(|name| folder.path().join(name).exists()) {
        std::fs::copy(folder.path().join(name), copy.path().join(name)).unwrap();
    }
    copy
}

fn pay(tx: &mut Tx, amount: u64, padding: usize) -> Result<()> {
    let hold = tx.hold(Measure::Amount, &common::payment(0, 0, amount).footprint(), Amount::whole(amount))?;
    tx.settle(hold, Amount::whole(amount))?;
    tx.append_sandbox_block(&json!("\0é".repeat(padding / 8)))?;
    tx.audit("test", "paid", json!(amount))
}

/// The amounts in the audit trail, once they are seen to add up to what the budget counts.
fn paid(writer: &mut Writer) -> Vec<u64> {
    let read = |tx: &mut Tx| {
        let entries = tx.audit_entries(0, u32::MAX, false)?;
        let amounts: Vec<u64> = entries.iter().map(|it| json!(it)["detail"].as_u64().unwrap()).collect();
        let (config, payer) = (tx.config(), common::payment(0, 0, 0).payer);
        let rule = config.rules.iter().next().unwrap();
        let used = rule.limits[0].read(&rule.meter(&rule.limits[0], &payer, "net"), tx, tx.now).unwrap().used;
        assert_eq!(used, Amount::whole(amounts.iter().sum()));
        Ok(amounts)
    };
    writer.run_now(read).unwrap()
}

#[test]
fn a_crash_at_any_commit_loses_nothing_and_keeps_no_failed_job() {
    for seed in 0..4 {
        let (mut dice, (mut folder, mut writer), mut expected) =
            (fastrand::Rng::with_seed(seed), fresh(), Vec::new());
        for _ in 0..150 {
            // The larger ones fill the log, and the largest do not fit in it.
            let padding = match dice.u8(..100) {
                0 => 5_000_000,
                1..20 => 300_000,
                _ => dice.usize(..9_000),
            };
            let (amount, fails) = (dice.u64(1..100), dice.u8(..5) == 0);
            let outcome = writer.run_now(move |tx| {
                pay(tx, amount, padding)?;
                if fails { Err(Error::invalid("it fails")) } else { Ok(()) }
            });
            assert_eq!(outcome.is_err(), fails);
            expected.extend((!fails).then_some(amount));
            if dice.u8(..25) == 0 {
                let copy = crashed(&folder);
                (writer, folder) = (open(copy.path()).unwrap(), copy);
                assert_eq!(paid(&mut writer), expected, "seed {seed}");
            }
        }
        assert_eq!(paid(&mut open(crashed(&folder).path()).unwrap()), expected, "seed {seed}");
    }
}

#[test]
fn a_torn_write_loses_only_its_own_commit() {
    let (folder, mut writer) = fresh();
    let log = |folder: &TempDir| folder.path().join("ledger.db-redo");
    (1..=3).for_each(|amount| writer.run_now(move |tx| pay(tx, amount, 0)).unwrap());
    let before = std::fs::read(log(&folder)).unwrap();
    let mark = std::fs::read(folder.path().join(Home::LEDGER_MARK)).unwrap();
    writer.run_now(|tx| pay(tx, 4, 5_000)).unwrap();
    let after = std::fs::read(log(&folder)).unwrap();
    assert!(!after.windows(6).any(|bytes| bytes == b"INSERT"), "the log is in the clear");

    let sectors = |bytes: &[u8]| bytes.chunks(512).map(Vec::from).collect::<Vec<_>>();
    let (before, after) = (sectors(&before), sectors(&after));
    let written: Vec<usize> = (0..after.len()).filter(|sector| before[*sector] != after[*sector]).collect();
    assert!(written.len() > 8);
    for lost in written {
        let (copy, mut torn) = (crashed(&folder), after.clone());
        torn[lost] = before[lost].clone();
        std::fs::write(log(&copy), torn.concat()).unwrap();
        // The mark is written only after a whole commit.
        std::fs::write(copy.path().join(Home::LEDGER_MARK), &mark).unwrap();
        let mut reopened = open(copy.path()).unwrap();
        reopened.run_now(|tx| pay(tx, 5, 0)).unwrap();
        assert_eq!(paid(&mut open(crashed(&copy).path()).unwrap()), [1, 2, 3, 5], "sector {lost}");
    }
}

#[test]
fn only_a_ledger_that_was_closed_opens_without_its_log() {
    let (folder, mut writer) = fresh();
    (1..=2).for_each(|amount| writer.run_now(move |tx| pay(tx, amount, 0)).unwrap());
    let copy = crashed(&folder);
    std::fs::remove_file(copy.path().join("ledger.db-redo")).unwrap();
    for _ in 0..2 {
        let error = open(copy.path()).err().unwrap();
        assert!(error.code == Code::StorageFailed && error.message.contains("ledger.db-redo"), "{error}");
    }

    drop(writer);
    std::fs::remove_file(folder.path().join("ledger.db-redo")).unwrap();
    assert_eq!(paid(&mut open(folder.path()).unwrap()), [1, 2]);
}
