//! Paying with keys that stay in KMS.

use super::*;
use crate::support::solana::{SOL, SolanaWorld, USDC, new_address};

const ACCESS_KEY_ID: &str = "TESTACCESSKEY";
const SECRET: &str = "test/secret+access=key";

struct Kms {
    cli: Cli,
    server: Serving,
}

fn has_ministack() -> bool {
    let is_there = peers().join("kms/.venv").exists();
    if !is_there {
        eprintln!("skipped: scripts/peers has not installed ministack");
    }
    is_there
}

impl Kms {
    fn start(cli: &Cli) -> Self {
        let mut python = cli.command(&peers().join("kms/.venv/bin/python").to_string_lossy());
        let server = Serving::start(python.arg(peers().join("kms/kms.py")).args([ACCESS_KEY_ID, SECRET]));
        cli.write(
            "aws",
            format!("[pay]\r\naws_access_key_id = {ACCESS_KEY_ID}\r\naws_secret_access_key = {SECRET}\r\n"),
        );
        Self { cli: cli.clone(), server }
    }

    fn call(&self, action: &str, request: Value) -> Value {
        http::ask(&self.server.url, &format!("POST /test/{action}"), &[], &request.to_string()).is(200)
    }

    /// Returns its ARN.
    fn make_key(&self, spec: &str) -> String {
        let made = self.call("CreateKey", json!({ "KeySpec": spec, "KeyUsage": "SIGN_VERIFY" }));
        text(&made["KeyMetadata"]["Arn"])
    }

    fn control(&self, orders: Value) -> Value {
        http::ask(&self.server.url, "POST /control", &[], &orders.to_string()).is(200)
    }

    fn behave(&self, manner: &str) {
        self.control(json!({ "manner": manner }));
    }

    fn add_with(&self, key: &str, flags: &str) -> Ran {
        self.cli.admin(&format!(
            "wallet add cloud --aws-kms {key} --aws-endpoint-url {} {flags}",
            self.server.url
        ))
    }

    fn add(&self, key: &str) -> Ran {
        self.add_with(key, "--aws-credentials-file aws")
    }
}

#[test]
fn a_key_in_kms_pays_with_a_low_s_and_stays_the_wallets_when_its_alias_moves() {
    if !has_ministack() {
        return;
    }
    let world = World::new();
    let kms = Kms::start(&world);
    let [arn, other] = ["ECC_SECG_P256K1"; 2].map(|spec| kms.make_key(spec));
    kms.call("CreateAlias", json!({ "AliasName": "alias/pay", "TargetKeyId": arn }));
    let added = kms.add_with("alias/pay", "--aws-credentials-file aws --aws-region us-east-1").ok();
    assert_eq!(added["external_keys"][0]["signer"], format!("AWS KMS key {arn}"));
    let agent = funded(&world, &added);
    kms.call("UpdateAlias", json!({ "AliasName": "alias/pay", "TargetKeyId": other }));
    world.restart_daemon();

    let mut paid = 0;
    kms.control(json!({ "high_s": 0 }));
    while kms.control(json!({}))["high_s"] != 2 {
        assert_low_s(&world, &agent.pay("1", ALICE).expect_status("confirmed"));
        paid += 1;
    }
    let seller = world.settling_seller("2");
    agent.run(&format!("fetch {} --idempotency-key order", seller.url)).ok();
    assert_eq!(world.chain.balance(ALICE), (paid + 2).to_string());
}

#[test]
fn an_ed25519_key_in_kms_pays_on_solana_with_credentials_from_the_admins_variables() {
    if !has_ministack() {
        return;
    }
    let world = SolanaWorld::new();
    let kms = Kms::start(&world);
    let [evm, solana] = ["ECC_SECG_P256K1", "ECC_NIST_EDWARDS25519"].map(|spec| kms.make_key(spec));
    let mut admin = Cli::clone(&world);
    admin.variables = vec![
        ("AWS_ACCESS_KEY_ID", ACCESS_KEY_ID.into()),
        ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
        ("AWS_SESSION_TOKEN", "temporary".into()),
        ("AWS_ENDPOINT_URL", kms.server.url.clone()),
    ];
    let added = admin.admin(&format!("wallet add cloud --aws-kms {solana} --aws-kms {evm}")).ok();
    assert_eq!(rows(&added["external_keys"]).len(), 2);
    mentions(&added["warnings"], "session token expire");
    let address = text(&added["solana_address"]);
    world.chain.fund(&address, SOL);
    world.chain.mint(USDC, &address, "50");

    let payee = new_address();
    world.add_agent("payer --wallet cloud").pay("5", &payee).expect_status("confirmed");
    assert_eq!([world.chain.balance(&payee), world.chain.balance(&address)], ["5", "45"]);
}

#[test]
fn a_kms_that_fails_lies_refuses_or_is_slow_pays_nothing_twice_and_nothing_after_a_freeze() {
    if !has_ministack() {
        return;
    }
    let world = World::new();
    let kms = Kms::start(&world);
    let arn = kms.make_key("ECC_SECG_P256K1");
    let agent = funded(&world, &kms.add(&arn).ok());
    for manner in ["throttled", "broken"] {
        kms.behave(manner);
        let waiting = start_waiting(&agent, "5", &format!("--idempotency-key {manner}"));
        kms.behave("fair");
        agent.settles_as(&waiting, "confirmed");
    }

    kms.behave("lying");
    mentions(&agent.pay("7", ALICE).expect_error("SignerRefused"), "does not match");
    kms.behave("fair");
    kms.call("DisableKey", json!({ "KeyId": arn }));
    mentions(&agent.pay("7", ALICE).expect_error("SignerRefused"), "DisabledException");
    kms.call("EnableKey", json!({ "KeyId": arn }));

    kms.behave("slow");
    let signing = agent.spawn(&Cli::transfer("9", ALICE, ""));
    until("KMS is asked", || kms.control(json!({}))["held"] == 1);
    world.admin("freeze").ok();
    kms.behave("fair");
    let withheld = signing.wait();
    assert!(!withheld.stdout.contains("raw_tx_hex"), "{}", withheld.stdout);
    withheld.expect_error("Frozen");
    assert_eq!([world.chain.balance(ALICE), agent.used()], ["10", "10"]);
}

#[test]
fn credentials_come_only_from_the_admin_and_appear_in_no_error() {
    if !has_ministack() {
        return;
    }
    let cli = Cli::new();
    cli.admin("setup").ok();
    let kms = Kms::start(&cli);
    let arn = kms.make_key("ECC_SECG_P256K1");
    std::fs::create_dir_all(cli.path("user/.aws")).unwrap();
    std::fs::copy(cli.path("aws"), cli.path("user/.aws/credentials")).unwrap();
    mentions(&kms.add_with(&arn, "").expect_error("InvalidInput")["hint"], "--aws-credentials-file");
    cli.write("two", std::fs::read_to_string(cli.path("aws")).unwrap().repeat(2));
    mentions(&kms.add_with(&arn, "--aws-credentials-file two").expect_error("InvalidInput"), "one profile");
    mentions(&kms.add("alias/pay").expect_error("InvalidInput")["hint"], "--aws-region");
    let with_path = format!(
        "wallet add cloud --aws-kms {arn} --aws-credentials-file aws --aws-endpoint-url {}/a",
        kms.server.url
    );
    mentions(&cli.admin(&with_path).expect_error("CheckFailed"), "its endpoint must be");
    assert_eq!(kms.control(json!({}))["requests"], 0);

    cli.write(
        "wrong",
        format!("export AWS_ACCESS_KEY_ID={ACCESS_KEY_ID}\nexport AWS_SECRET_ACCESS_KEY='mistyped'\n"),
    );
    let refusal = kms.add_with(&arn, "--aws-credentials-file wrong").expect_error("CheckFailed").to_string();
    assert!(refusal.contains("InvalidSignatureException"), "{refusal}");
    assert!(!refusal.contains("mistyped") && !refusal.contains("not for the wallet"), "{refusal}");
    mentions(&kms.add(&kms.make_key("ECC_NIST_P256")).expect_error("CheckFailed"), "key spec");
    assert_eq!(rows(&cli.admin("wallet list").ok()).len(), 1);
}
