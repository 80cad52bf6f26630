//! The built-in chain.

use crate::support::*;

#[test]
fn the_demo_shows_a_payment_allowed_one_denied_and_one_approved() {
    let cli = Cli::new();
    let demo = cli.run("demo").ok();
    let payments: Vec<_> = rows(&demo["payments"])
        .iter()
        .map(|it| (text(&it["amount"]), text(&it["status"]), it["approval_request_id"].is_string()))
        .collect();
    assert_eq!(
        payments,
        [
            ("0.01".into(), "confirmed".into(), false),
            ("75".into(), "confirmed".into(), true),
            ("900".into(), "denied".into(), false),
            ("5".into(), "confirmed".into(), false)
        ]
    );
    assert_eq!(
        (&demo["recipient_balance"], &demo["balances"][0]["amount"]),
        (&json!("80"), &json!("919.99"))
    );
    assert!(!cli.home().exists());
}

#[test]
fn the_sandbox_is_kept_across_a_crash_and_has_a_faucet() {
    let cli = Cli::new();
    cli.admin("setup --sandbox").ok();
    cli.admin("token set-chain usd sandbox --daily 50").ok();
    let pay =
        |flags| cli.run(&format!("transfer --network sandbox --token usd --to {ALICE} --amount 20 {flags}"));
    pay("--broadcast").expect_status("confirmed");
    let signed = pay("").expect_status("signed");
    cli.restart_daemon();
    cli.run(&format!("rpc broadcast-raw --raw-tx-hex {}", text(&signed["raw_tx_hex"]))).ok();
    cli.settles_as(&signed, "confirmed");
    cli.run("faucet").ok();
    assert_eq!(cli.run("balance --token usd").ok()[0]["amount"], "1960");
    cli.run(&format!("sign permit --network sandbox --token usd --spender {BOB} --amount 10"))
        .expect_status("signed");
    pay("--broadcast").expect_denial("daily");
    assert_eq!(cli.admin("reconcile").ok()["checked"], 2);
}

#[test]
fn the_committed_bytecode_is_what_the_source_compiles_to() {
    assert_eq!(include_str!("../sandbox/contracts/Dollar.hex").trim(), Anvil::code_of("Dollar"));
}

#[test]
fn a_paid_request_keeps_to_the_wallet_that_from_names() {
    let cli = Cli::new();
    let own = text(&cli.admin("setup --sandbox").ok()["address"]);
    cli.admin("token set-chain usd sandbox --daily 5").ok();
    let fetch = |from: &str| cli.run(&format!("fetch https://sandbox.invalid/a --from {from}"));
    mentions(&fetch(ALICE).expect_error("InvalidInput"), &own);
    assert_eq!(cli.used(), "0");
    fetch(&own).ok();
    assert_eq!(cli.used(), "0.01");
}
