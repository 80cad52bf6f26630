//! Each command of the skill, run by a shell in the order in which a model reads them.

use std::collections::BTreeMap;

use crate::support::*;

const SKILL: &str = include_str!("../cli/src/commands/skill/SKILL.md");
/// These ask a person, and so exit with 2.
const ASKING: [&str; 4] = ["schedule add", "budget request", "contact propose", "approval wait"];
/// A placeholder, and the key of an earlier result that gives its value.
const FROM_RESULTS: [(&str, &str); 4] = [
    ("PAYMENT_ID", "payment_id"),
    ("BILL_ID", "bill_id"),
    ("REQUEST_ID", "approval_request_id"),
    ("SUBAGENT_TOKEN", "agent_auth_token"),
];
/// For people, for other programs, or other names of commands that the skill has.
const NOT_FOR_MODELS: &str = "admin alerts approver broadcast completions config daemon demo doctor \
    events faucet fund internal man mcp mpp nonce proxy repair resume serve setup sign-typed-data \
    skill status telemetry x402";
const INVOICE: &str = r#"<Invoice xmlns="urn:oasis:names:specification:ubl:schema:xsd:Invoice-2"
  xmlns:cac="urn:oasis:names:specification:ubl:schema:xsd:CommonAggregateComponents-2"
  xmlns:cbc="urn:oasis:names:specification:ubl:schema:xsd:CommonBasicComponents-2">
  <cbc:ID>INV-19</cbc:ID>
  <cbc:DueDate>2031-02-28</cbc:DueDate>
  <cbc:InvoiceTypeCode>380</cbc:InvoiceTypeCode>
  <cbc:DocumentCurrencyCode>USD</cbc:DocumentCurrencyCode>
  <cac:AccountingSupplierParty><cac:Party>
    <cac:PartyName><cbc:Name>shop</cbc:Name></cac:PartyName>
  </cac:Party></cac:AccountingSupplierParty>
  <cac:LegalMonetaryTotal>
    <cbc:PayableAmount currencyID="USD">6.00</cbc:PayableAmount>
  </cac:LegalMonetaryTotal>
</Invoice>"#;

fn commands() -> Vec<&'static str> {
    let blocks = SKILL.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    blocks.flat_map(str::lines).collect()
}

fn wallet() -> Cli {
    let cli = Cli::new();
    cli.admin("setup --sandbox").ok();
    cli.admin("token set-chain usd sandbox --daily 50").ok();
    cli.admin("token set-chain eth sandbox --daily 1").ok();
    cli.admin(&format!("contact add shop {ALICE}")).ok();
    let directory = Site::new(|_| Page::text(200, r#"{"items": []}"#));
    cli.admin(&format!("directory add bazaar {}", directory.url)).ok();
    cli.write("payroll.csv", "to,amount,memo\nshop,1,January\n");
    cli.write("invoice.xml", INVOICE);
    cli.write("receipt.pdf", "%PDF-1.4 a receipt");
    cli
}

#[test]
fn every_command_in_the_skill_works() {
    let owner = wallet();
    // Both variables are set, as they are for an agent that is not the home's.
    let cli = owner.add_agent("model");
    let mut values = BTreeMap::from([
        ("TOKEN", "usd".to_owned()),
        ("RECIPIENT", "shop".into()),
        ("ADDRESS", BOB.into()),
        ("URL", "https://sandbox.invalid/weather".into()),
        ("MONTH", jiff::Timestamp::now().strftime("%Y-%m").to_string()),
    ]);
    for line in commands() {
        let mut command = format!("{line} ");
        for (name, value) in &values {
            command = command.replace(&format!(" {name} "), &format!(" {value} "));
            command = command.replace(&format!("={name} "), &format!("={value} "));
        }
        let ran = Running(cli.command("sh").args(["-c", &command]).spawn().unwrap()).wait();
        let expected = if ASKING.iter().any(|asking| line.contains(asking)) { 2 } else { 0 };
        assert_eq!(ran.code, expected, "{command}\n{}{}", ran.stdout, ran.stderr);
        assert!(!ran.stdout.contains("agentpay admin"), "{command}\n{}", ran.stdout);
        if line.contains("=SUBAGENT_TOKEN") {
            assert_eq!(ran.json["agent"], "model/helper");
        }
        if line.contains("--idempotency-key order-17") {
            values.insert("HASH", text(&ran.json["tx_hash"]));
        }
        for (name, key) in FROM_RESULTS {
            if let Some(value) = ran.json[key].as_str() {
                values.insert(name, value.into());
            }
        }
    }
    // The transfer, the purchase, the batch, the invoice, the allowance and the permit.
    let budgets = cli.run("budget").ok();
    assert_eq!(rows(&budgets).iter().find(|row| row["asset"] == "USD").unwrap()["used"], "16.01");
    assert!(std::fs::read_to_string(cli.path("statement.csv")).unwrap().contains("INV-17"));
}

/// A new command has to go into the skill, or into the list above.
#[test]
fn the_skill_names_every_command_that_is_for_a_model() {
    let cli = Cli::new();
    let script = cli.plain("completions fish");
    let top_level = script.lines().filter(|line| line.contains("__fish_agentpay_needs_command"));
    let names: Vec<&str> =
        top_level.filter_map(|line| line.split(" -a \"").nth(1)?.split('"').next()).collect();
    assert!(names.contains(&"transfer"), "{script}");
    for name in names {
        let is_named = SKILL.contains(&format!("agentpay {name} ")) || SKILL.contains(&format!("(`{name}"));
        assert!(is_named || NOT_FOR_MODELS.split_whitespace().any(|other| other == name), "{name}");
    }
}
