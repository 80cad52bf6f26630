//! Homes that released versions made still open, whole.

use crate::support::*;

/// A running copy of a home from `tests/fixtures`, and what that version printed for it.
fn opened(name: &str) -> (Cli, Value) {
    let (cli, folder) = (Cli::new(), peers().join("../fixtures").join(name));
    assert!(cli.command("cp").arg("-R").arg(folder.join("home")).arg(cli.home()).status().unwrap().success());
    // A redo log is kept without the zeros at its end.
    if let Ok(log) = std::fs::File::options().write(true).open(cli.home().join("ledger.db-redo")) {
        log.set_len(4 * 1024 * 1024).unwrap();
    }
    cli.start_daemon();
    (cli, serde_json::from_slice(&std::fs::read(folder.join("transcript.json")).unwrap()).unwrap())
}

/// Later versions may add keys, and must keep all that there were.
#[track_caller]
fn assert_keeps(then: &Value, now: &Value, place: &str) {
    match then {
        Value::Object(keys) => {
            keys.iter().for_each(|(key, value)| assert_keeps(value, &now[key], &format!("{place}.{key}")))
        }
        Value::Array(values) => {
            assert_eq!(values.len(), rows(now).len(), "{place}: {now:#}");
            values.iter().zip(rows(now)).for_each(|(then, now)| assert_keeps(then, now, place));
        }
        _ => assert_eq!(then, now, "{place}"),
    }
}

#[test]
fn released_homes_open_print_what_they_printed_and_go_on_paying() {
    for name in std::fs::read_dir(peers().join("../fixtures")).unwrap() {
        let (cli, transcript) = opened(&name.unwrap().file_name().to_string_lossy());
        for (line, then) in transcript.as_object().unwrap() {
            let now = line.strip_prefix("admin ").map_or_else(|| cli.run(line), |line| cli.admin(line));
            assert_keeps(then, &now.json, line);
        }
        let pay = |flags: &str| {
            cli.run(&format!("transfer --network sandbox --token usd --to shop --broadcast {flags}"))
        };
        assert_eq!(pay("--amount 5 --idempotency-key first --memo lunch").ok()["replayed"], true);
        assert_eq!(pay("--amount 95").expect_denial("lifetime")["used"], "12");
        pay("--amount 1").expect_status("confirmed");
        cli.assert_sums_match_payments();
        assert_eq!(cli.admin("audit verify").ok()["ok"], true);
    }
}

#[test]
fn a_batch_and_a_request_of_version_2_are_still_known() {
    let (cli, _) = opened("ledger-2");
    assert_eq!(
        cli.run("batch home/rows.csv --network sandbox --token eth --broadcast").ok()["replayed"],
        true
    );
    // The request was left open, and lasts 30 days.
    let request = cli.admin("approvals --all").ok()[0].take();
    assert!(
        request["status"] == "pending"
            || text(&request["expires_at"]).parse::<jiff::Timestamp>().unwrap() < jiff::Timestamp::now()
    );
}
