//! What `admin treasury add` checks, and what it has the owner sign.

use alloy_primitives::keccak256;

use super::owners::*;
use crate::support::*;

#[track_caller]
fn refuses(world: &World, flags: &str, words: &str) {
    mentions(&world.admin(&format!("{ADD} {flags}")).expect_error("InvalidInput"), words);
}

#[test]
fn a_safe_is_checked_on_chain_before_it_is_saved() {
    let world = World::new();
    let chain = &world.chain;
    let safe = format!("--safe {SAFE}");
    refuses(&world, &safe, "no Safe");
    make_safe(chain, OWNER);
    refuses(&world, &safe, "no Allowance Module");
    refuses(&world, &format!("{safe} --module {TOKEN}"), "no Allowance Module at");
    place(chain, "OldAllowanceModule", OLD_MODULE);
    place(chain, "AllowanceModule", MODULE);
    refuses(&world, &safe, "--limit");
    refuses(&world, &format!("{safe} --limit 0"), "zero");
    refuses(&world, &format!("{safe} --limit 5 --every 46d"), "45d");
    refuses(&world, &format!("{safe} --limit 5 --every 90s"), "whole minutes");
    mentions(
        &world.admin(&format!("treasury add --network local --token eth {safe}")).exits(1),
        "only tokens",
    );

    let asked = world.admin(&format!("{ADD} {safe} --limit 20")).expect_status("needs_owner");
    assert_eq!((&asked["warnings"], world.admin("treasury list").ok()), (&json!([]), json!([])));
    execute_batch(chain, &asked["to_sign"]["document"]);
    let added = world.admin(&format!("{ADD} {safe} --limit 20 --float 2")).expect_status("active");
    assert!(added["to_sign"].is_null() && added["every"].is_null(), "{added}");

    chain.rpc("anvil_setCode", json!([world.address, format!("0xef0100{}", &BOB[2..])]));
    mentions(&world.admin(&format!("{ADD} {safe}")).ok()["warnings"], "delegated to a contract");

    let raised = world.admin(&format!("{ADD} {safe} --limit 30 --every 1w")).expect_status("active");
    assert_eq!([&raised["limit"], &raised["float"]], ["20", "2"]);
    execute_batch(chain, &raised["to_sign"]["document"]);
    let ether = [&world.address, NOBODY, "9", "0", "0"];
    execute_as_safe(
        chain,
        MODULE,
        &Anvil::encode("setAllowance(address,address,uint96,uint16,uint32)", &ether),
    );
    let listed = world.admin("treasury list").ok()[0].take();
    assert_eq!([&listed["limit"], &listed["every"], &listed["balance"]], ["30", "1w", "1000"]);
    mentions(&listed["warnings"], "9 base units of the native token");

    execute_as_safe(
        chain,
        SAFE,
        &Anvil::encode("addOwnerWithThreshold(address,uint256)", &[&world.address, "1"]),
    );
    refuses(&world, &safe, "the daemon has its key");
    mentions(&world.admin("policy exposure --thief").ok(), "does not bound");
}

#[test]
fn a_name_and_a_safe_are_enough_to_add_what_is_granted_and_the_name_removes_it() {
    let world = World::new();
    Kind::Safe.grant(&world, "100", "");
    world.admin(&format!("{REMOVE} --force")).ok();
    world.add_token("Dollar", "other");

    let add = format!("treasury add ops --network local --safe {SAFE}");
    mentions(&world.admin(&format!("{add} --float 5")).expect_error("InvalidInput"), "--token");
    let allowances = world.admin(&add).ok()["allowances"].take();
    assert_eq!(rows(&allowances).len(), 1);
    assert_eq!((&allowances[0]["name"], &allowances[0]["limit"]), (&json!("ops"), &json!("100")));

    world.admin("treasury remove petty").expect_error("NotFound");
    world.admin("treasury remove OPS").ok();
    assert_eq!(world.admin("treasury list").ok()[0]["status"], "removed");
}

#[test]
fn the_transaction_builder_file_has_the_checksum_that_the_safe_app_computes() {
    let world = World::new();
    Kind::Safe.grant(&world, "100", "");
    let file = read_json(&world.path("grant.json"));
    let mut transactions = Vec::new();
    for call in rows(&file["transactions"]) {
        transactions.push(format!(r#"{{["data","to","value"]{},{},"0",}}"#, call["data"], call["to"]));
    }
    let meta = format!(
        r#"{{["createdFromSafeAddress","description","name"]{},{},null,}}"#,
        file["meta"]["createdFromSafeAddress"], file["meta"]["description"]
    );
    let hashed = format!(
        r#"{{["chainId","createdAt","meta","transactions","version"]"31337",{},{meta},[{}],"1.0",}}"#,
        file["createdAt"],
        transactions.join(",")
    );
    assert_eq!((transactions.len(), text(&file["meta"]["checksum"])), (3, keccak256(hashed).to_string()));
}

#[test]
fn a_delegation_is_taken_in_each_form_and_only_if_the_chain_honours_its_limit() {
    let world = World::new();
    let chain = &world.chain;
    let delegator = format!("--delegator {OWNER} --limit 10 --every 1d");
    refuses(&world, &delegator, "lacks MetaMask's delegation contracts");
    Kind::Delegation.grant(&world, "100", "");
    refuses(&world, &format!("--delegator {OWNER} --limit 10"), "--every");
    refuses(&world, &delegator.replace(OWNER, BOB), "not a smart account");
    refuses(&world, &delegator.replace(OWNER, &world.address), "the daemon has the key");
    refuses(&world, "--delegation grant.json", "not signed");
    refuses(&world, &format!("--delegation {}", world.write("junk", "{}")), "has no delegation");

    let typed_data = read_json(&world.path("grant.json"));
    let signature = std::fs::read_to_string(world.path("signature")).unwrap();
    let mut signed = typed_data["message"].clone();
    signed["signature"] = json!(signature);
    let context = context_of(&world);
    let permission = json!([{ "chainId": "0x7a69", "context": context }]);
    for form in [format!("\u{feff}{signed:#}").replace('\n', "\r\n"), permission.to_string(), context + "\n"]
    {
        world.admin(&format!("{ADD} --delegation {}", world.write("form", form))).expect_status("active");
        assert_eq!(rows(&world.admin("treasury list").ok()).len(), 1);
    }

    let signed_with = |edit: &dyn Fn(&mut Value)| {
        let mut edited = typed_data.clone();
        edit(&mut edited["message"]);
        let file = world.write("edited.json", edited.to_string());
        format!("--delegation {file} --signature {}", sign_as_owner(chain, &file))
    };
    refuses(&world, &signed_with(&|it| it["delegate"] = json!(BOB)), "not to this wallet");
    refuses(&world, &signed_with(&|it| it["caveats"] = json!([])), "exactly one limit");
    signed_with(&|it| it["salt"] = json!("1"));
    refuses(&world, &format!("--delegation edited.json --signature {signature}"), "does not honour");

    // As MetaMask grants it: with an end, and with a nonce by which its owner can revoke all at once.
    let end = jiff::Timestamp::now().as_second() + 3 * 86_400 + 43_200;
    let as_metamask = signed_with(&|it| {
        let caveats = it["caveats"].as_array_mut().unwrap();
        caveats.push(json!({ "enforcer": TIMESTAMP_ENFORCER, "terms": format!("0x{end:064x}") }));
        caveats.push(json!({ "enforcer": NONCE_ENFORCER, "terms": format!("0x{:064x}", 0) }));
    });
    mentions(
        &world.admin(&format!("{ADD} {as_metamask}")).expect_status("active")["warnings"],
        "takes the place",
    );
    let replaced = world.admin(&format!("{REMOVE} --replaced")).ok();
    Kind::Delegation.revoke(chain, &replaced["to_sign"]["document"]);
    world.pay("1", ALICE).expect_status("confirmed");
    mentions(&world.admin("policy exposure --thief").ok(), r#""ever":"1399""#);

    assert!(chain.send_as(OWNER, NONCE_ENFORCER, &Anvil::encode("incrementNonce(address)", &[MANAGER])));
    mentions(&world.pay("1", ALICE).expect_error("InsufficientFunds"), "has revoked");
    assert_eq!([OWNER, &world.address].map(|account| chain.balance(account)), ["999", "1000"]);
}
