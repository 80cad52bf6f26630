//! What can be taken round the rules: by a thief with the raw key, and by an agent through the daemon.

use super::owners::*;
use crate::support::*;

/// An amount that is easy to find in calldata.
const MARKER: u64 = 0x0123_4567_89ab;

fn thief_row(world: &World) -> Value {
    let found = world.admin("policy exposure --thief").ok();
    rows(&found).iter().find(|row| row["network"] == "local" && row["asset"] == "USD").unwrap().clone()
}

/// Finds the highest amount for which a call succeeds, and sends it with cast.
fn take_most(world: &World, contract: &str, marked_call: &str) {
    let with = |amount: u64| marked_call.replace(&format!("{MARKER:012x}"), &format!("{amount:012x}"));
    let mut most = 0;
    for bit in (0..32).rev() {
        let call = json!({ "from": world.address, "to": contract, "data": with(most | 1 << bit) });
        if world.chain.try_rpc("eth_call", json!([call, "latest"]))["error"].is_null() {
            most |= 1 << bit;
        }
    }
    if most > 0 {
        let sent =
            world.chain.cast(&format!("send {contract} {} --async --private-key {}", with(most), world.key));
        assert!(world.chain.succeeded(&json!(sent.unwrap())));
    }
}

fn empty_the_wallet(world: &World) {
    take_most(world, TOKEN, &Anvil::encode("transfer(address,uint256)", &[BOB, &MARKER.to_string()]));
}

#[test]
fn a_thief_with_the_key_and_cast_gets_exactly_what_exposure_said() {
    for kind in KINDS {
        let world = World::with_limit("--daily 50");
        keep_only(&world, 7);
        kind.grant(&world, "100", "");
        world.pay("30", ALICE).expect_status("confirmed");
        let said = thief_row(&world);
        assert_eq!(["now", "day", "week", "ever"].map(|key| text(&said[key])), ["77", "177", "777", "977"]);
        world.run("daemon stop").ok();

        let draw = kind.draw_by_hand(&world, &MARKER.to_string());
        empty_the_wallet(&world);
        for day in 0..=11 {
            take_most(&world, kind.contract(), &draw);
            let span =
                [(0, "now"), (1, "day"), (7, "week"), (11, "ever")].into_iter().find(|(at, _)| *at == day);
            if let Some((_, key)) = span {
                assert_eq!(world.chain.balance(BOB), said[key], "{kind:?} {key}");
            }
            world.chain.rpc("evm_increaseTime", json!([86_400]));
            world.chain.mine(1);
        }
    }
}

#[test]
fn without_a_treasury_a_thief_gets_the_whole_wallet_whatever_the_rules_say() {
    let world = World::with_limit("--daily 5");
    let said = thief_row(&world);
    let shown = world.plain("admin policy exposure");
    let line =
        shown.lines().skip_while(|line| !line.starts_with("A thief")).find(|line| line.contains("USD"));
    assert!(line.unwrap().contains("1000  1000  1000  1000"), "{shown}");
    empty_the_wallet(&world);
    assert_eq!([&said["now"], &said["ever"]], [&world.chain.balance(BOB); 2]);

    world.proxy.set(|_| Answer::refusal("out of order"));
    let unknown = thief_row(&world);
    assert!(unknown["now"].is_null(), "{unknown}");
    mentions(&unknown["warnings"], "cannot be read");
}

#[test]
fn a_removed_treasury_is_at_stake_until_its_owner_revokes_it() {
    for kind in KINDS {
        let world = World::new();
        kind.grant(&world, "100", "");
        world.admin(&format!("{REMOVE} --dry-run --output revoke.json")).ok();
        assert_eq!(world.admin("treasury list").ok()[0]["status"], "active");
        let removed = world.admin(REMOVE).ok();
        assert_eq!(removed["revoked"], false);
        world.pay("10", ALICE).expect_status("confirmed");
        assert_eq!(world.chain.balance(kind.owner()), "1000");
        assert_eq!(world.admin("treasury list").ok()[0]["status"], "removed");
        assert_eq!(thief_row(&world)["now"], "1090");
        mentions(&world.admin("chain remove local").expect_error("InvalidInput"), "treasury");

        kind.revoke(&world.chain, &read_json(&world.path("revoke.json")));
        assert_eq!(thief_row(&world)["ever"], "990");
        take_most(&world, kind.contract(), &kind.draw_by_hand(&world, &MARKER.to_string()));
        assert_eq!(world.chain.balance(BOB), "0");
        assert_eq!(world.admin(REMOVE).ok()["revoked"], true);
        assert_eq!(world.admin("treasury list").ok(), json!([]));
    }
}

#[test]
fn an_agent_cannot_reach_the_treasury_round_the_rules_whatever_they_allow() {
    for kind in KINDS {
        let world = World::with_limit("--daily 10");
        kind.grant(&world, "100", "");
        let contract = kind.contract();
        let draw = kind.draw_by_hand(&world, &units("50"));
        let selector = &draw[..10];
        let rule = format!(
            "[[rule]]\nallow_delegation = true\nallow_typed_data = true\nallow_message_signing = true\n\
             allow_calls = [{{ contract = '{contract}', function = '{selector}' }}, \
             {{ contract = '{}', function = '{selector}' }}]",
            world.address
        );
        world.apply(&rule).ok();
        // For a delegation, this is also the form in which one is passed on.
        let typed_data = json!({
            "types": { "Delegation": [{ "name": "delegate", "type": "address" }] },
            "primaryType": "Delegation",
            "domain": { "chainId": 31337, "verifyingContract": contract },
            "message": { "delegate": BOB },
        });
        let ways = [
            format!("tx broadcast --network local --to {contract} --data-hex {draw}"),
            format!("tx broadcast --network local --to {} --data-hex {draw}", world.address),
            format!("tx broadcast --network local --to {BOB} --delegation-enabled --delegate {BOB}"),
            format!(
                "sign typed-data --network local --file {}",
                world.write("typed.json", typed_data.to_string())
            ),
        ];
        for way in &ways {
            world.run(way).expect_denial("treasury");
        }
        // The module also takes a hash that is signed as a message.
        world
            .run(&format!("sign message --network local --text {}", "h".repeat(32)))
            .expect_error("InvalidInput");
        world.admin(REMOVE).ok();
        world.run(&ways[0]).expect_denial("treasury");

        // Even where the daemon knows of no treasury, the simulation shows what the call draws.
        world.admin(&format!("{REMOVE} --force")).ok();
        world.run(&ways[0]).expect_denial("daily");
        assert_eq!((world.chain.balance(kind.owner()), world.nonce()), ("1000".into(), 0));
    }
}
