//! ENS names, kept in ENS's own resolver behind a stand-in for the Universal Resolver.

use rustix::process::Signal;

use super::{CAROL, OWN_SERVER, approve, send};
use crate::support::cctp::Bridged;
use crate::support::solana::{SolanaWorld, new_address};
use crate::support::*;

const UNIVERSAL_RESOLVER: &str = "0xeeeeeeee14d718c2b47d9923deab1335e144eeee";
const RESOLVER: &str = "ens/node_modules/@ensdomains/resolver/build/contracts/OwnedResolver.json";
const OWNER: &str = "0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266";
const NO_WAIT: &str = "--approval-timeout 0";

struct Ens {
    chain: Anvil,
    resolver: String,
}

impl Ens {
    fn on(chain: &Anvil) -> Self {
        chain.place("UniversalResolver", UNIVERSAL_RESOLVER);
        let artifact: Value =
            serde_json::from_slice(&std::fs::read(peers().join(RESOLVER)).unwrap()).unwrap();
        let hash = chain.rpc("eth_sendTransaction", json!([{ "from": OWNER, "data": artifact["bytecode"] }]));
        assert!(chain.succeeded(&hash));
        let resolver = text(&chain.rpc("eth_getTransactionReceipt", json!([hash]))["contractAddress"]);
        Self { chain: chain.handle(), resolver }
    }

    fn node(&self, name: &str) -> String {
        self.chain.cast(&format!("namehash {name}")).unwrap()
    }

    fn set_coin(&self, name: &str, coin: u64, address: &str) {
        let node = self.node(name);
        self.chain.poke(UNIVERSAL_RESOLVER, "setResolver(bytes32,address)", &[&node, &self.resolver]);
        send(
            &self.chain,
            OWNER,
            &self.resolver,
            &format!("setAddr(bytes32,uint256,bytes) {node} {coin} {address}"),
        );
    }

    fn set(&self, name: &str, address: &str) {
        self.set_coin(name, 60, address);
    }
}

fn world() -> (World, Ens) {
    let world = World::new();
    let ens = Ens::on(&world.chain);
    ens.set("alice.eth", ALICE);
    (world, ens)
}

fn balances(world: &World) -> [String; 2] {
    [world.chain.balance(ALICE), world.chain.balance(BOB)]
}

#[test]
fn a_name_is_normalised_shown_with_its_address_and_held_to_the_rules_of_that_address() {
    let (world, ens) = world();
    let paid = world.pay("5", "Alice.ETH").expect_status("confirmed");
    assert_eq!((&paid["payee_name"], &paid["counterparty"]), (&json!("alice.eth"), &json!(ALICE)));
    mentions(&json!(text(&paid["description"]).to_lowercase()), &format!("to {ALICE} (alice.eth)"));
    assert_eq!(rows(&world.run("history --recipient alice.eth").ok()).len(), 1);
    world
        .run(&format!("verify --hash {} --token usd --amount 5 --to alice.eth", text(&paid["tx_hash_hex"])))
        .ok();
    world.run("approve --token usd --spender alice.eth --amount 2 --broadcast").expect_status("confirmed");
    assert_eq!(
        world.chain.read(TOKEN, "allowance(address,address)", &[&world.address, ALICE]).to_string(),
        units("2")
    );

    // An address's own prefix does not make a name a mistyped address.
    ens.set("0xb0b.pay.eth", BOB);
    world.pay("1", "0xb0b.pay.eth").expect_status("confirmed");
    world.admin(&format!("contact add thief {BOB} --trust blocked")).ok();
    world.pay("1", "0xb0b.pay.eth").expect_denial("blocked");

    ens.set("unset.eth", &format!("0x{}", "00".repeat(20)));
    for (typed, why) in [
        ("\u{430}lice.eth", "other than ASCII"),
        ("ali\u{200b}ce.eth", "other than ASCII"),
        ("xn--lice-43d.eth", "dashes"),
        ("al_ice.eth", "underscore"),
        ("alice..eth", "empty label"),
        ("nobody.eth", "no address"),
        ("unset.eth", "no address"),
    ] {
        mentions(&world.pay("1", typed).expect_error("InvalidInput")["message"], why);
    }
    let in_a_rule = world.apply("[[rule]]\nallow_recipients = 'alice.eth'").expect_error("InvalidInput");
    mentions(&in_a_rule["message"], "alice.eth");
    assert_eq!(balances(&world), ["5", "1"]);
}

#[test]
fn a_contact_keeps_its_meaning_and_one_made_from_a_name_keeps_its_address() {
    let (world, ens) = world();
    world.admin("contact add shop alice.eth").expect_error("InvalidInput");
    let contact = world.admin("contact add shop alice.eth --network local").ok();
    assert_eq!((&contact["note"], &contact["network"]), (&json!("alice.eth"), &json!("local")));
    let proposed = world.run("contact propose other alice.eth --network local");
    proposed.expect_error("AlreadyExists");
    ens.set("alice.eth", CAROL);
    world.pay("1", "shop").expect_status("confirmed");

    world.admin(&format!("contact add alice.eth {BOB}")).ok();
    assert!(world.pay("2", "ALICE.eth").expect_status("confirmed")["payee_name"].is_null());
    assert_eq!(balances(&world), ["1", "2"]);

    ens.set("cold.eth", CAROL);
    let unasked = world.admin("drain --network local --to cold.eth").exits(1);
    mentions(&unasked, "--yes");
    world.admin("drain --network local --to cold.eth --yes").ok();
    assert_eq!(world.chain.balance(CAROL), "997");
}

#[test]
fn a_retry_after_the_name_has_changed_gets_the_first_payment() {
    let (world, ens) = world();
    let keyed = world.pay_with("5", "alice.eth", "--idempotency-key k").expect_status("confirmed");
    world.chain.automine(false);
    let killed = world.spawn(&Cli::transfer("7", "alice.eth", "--broadcast"));
    until("the node has it", || world.chain.nonce(&world.address, "pending") == 2);
    killed.signal(Signal::KILL);
    killed.wait();
    world.kill_daemon();
    world.chain.mine(1);
    world.chain.automine(true);
    ens.set("alice.eth", BOB);
    world.start_daemon();

    assert_eq!(world.pay("7", "Alice.eth").expect_status("confirmed")["replayed"], true);
    world.chain.rpc("anvil_setCode", json!([UNIVERSAL_RESOLVER, "0x"]));
    let respelt = format!(
        "transfer --token {TOKEN} --to ALICE.ETH --amount-wei 5000000 --broadcast --idempotency-key k"
    );
    assert_eq!(world.run(&respelt).ok()["payment_id"], keyed["payment_id"]);
    world.pay_with("5", BOB, "--idempotency-key k").expect_error("IdempotencyConflict");
    assert_eq!((balances(&world), world.nonce()), (["12".into(), "0".into()], 2));
}

#[test]
fn a_changed_address_goes_to_a_person_who_approves_just_that_address() {
    let (world, ens) = world();
    world.pay("5", "alice.eth").expect_status("confirmed");
    ens.set("alice.eth", BOB);
    let shown = world.run("identity show alice.eth").ok();
    assert_eq!(
        [&shown["address"], &shown["previous_address"]].map(|it| text(it).to_lowercase()),
        [BOB, ALICE]
    );
    assert_eq!(world.pay_with("3", "alice.eth", "--dry-run").json["decision"], "approve");
    let explained = world.admin("policy explain --network local --token usd --to alice.eth --amount 3").ok();
    assert_eq!(explained["decision"], "approve");
    mentions(
        &world.admin("drain --network local --to alice.eth --yes").exits(1)["error"]["message"],
        "has changed",
    );

    let other = world.add_agent("other");
    let waiting = other.pay_with("3", "alice.eth", NO_WAIT).expect_status("pending_approval");
    mentions(&waiting["approval_reasons"], "the address of alice.eth has changed");
    ens.set("alice.eth", CAROL);
    assert_eq!(other.pay_with("3", "alice.eth", NO_WAIT).exits(2)["payment_id"], waiting["payment_id"]);
    approve(&world, &waiting);
    other.settles_as(&waiting, "confirmed");
    world.pay_with("1", "alice.eth", NO_WAIT).expect_status("pending_approval");
    ens.set("alice.eth", BOB);
    world.pay("2", "alice.eth").expect_status("confirmed");
    assert_eq!((balances(&world), world.chain.balance(CAROL)), (["5".into(), "5".into()], "0".into()));
}

#[test]
fn a_batch_pays_a_name_once_whatever_becomes_of_it() {
    let (world, ens) = world();
    let run = |rows: &str, flags: &str| {
        let file = world.write("rows.csv", format!("to,amount\n{rows}"));
        world.run(&format!("batch {file} --network local --token usd --broadcast {NO_WAIT} {flags}"))
    };
    mentions(&run("alice.eth,1\nnobody.eth,2\n", "").expect_error("InvalidInput")["message"], "line 3");
    let first = run("alice.eth,1\n", "").ok();
    run(&format!("{ALICE},1\n"), "").expect_error("IdempotencyConflict");
    ens.set("alice.eth", BOB);
    let again = run("Alice.eth,1\n", "").ok();
    assert_eq!(again["rows"][0]["payment_id"], first["rows"][0]["payment_id"]);
    assert_eq!(text(&again["rows"][0]["to"]).to_lowercase(), ALICE);
    let resume = format!("--resume {}", text(&first["run_id"]));
    run("alice.eth,3\n", &resume).expect_error("IdempotencyConflict");

    // An approval is for the address that was shown.
    approve(&world, &run("alice.eth,2\n", "").exits(2));
    ens.set("alice.eth", CAROL);
    run("alice.eth,2\n", "").exits(2);
    ens.set("alice.eth", BOB);
    run("alice.eth,2\n", "").ok();
    assert_eq!((balances(&world), world.chain.balance(CAROL)), (["1".into(), "2".into()], "0".into()));
}

#[test]
fn a_bill_or_a_schedule_whose_name_has_moved_on_waits_for_a_person() {
    let (world, ens) = world();
    let add = |reference: &str| {
        world.run(&format!("bill add --token usd --to alice.eth --amount 4 --reference {reference}")).ok()
    };
    let pay =
        |bill: &Value| world.run(&format!("bill pay {} --to alice.eth {NO_WAIT}", text(&bill["bill_id"])));
    let (early, late) = (add("A-1"), add("A-2"));
    assert_eq!(pay(&early).expect_status("confirmed")["payee_name"], "alice.eth");
    let proposed =
        world.run("schedule add rent --token usd --to alice.eth --amount 9 --every month").exits(2);
    mentions(&proposed, "(alice.eth)");

    ens.set("alice.eth", BOB);
    mentions(&pay(&late).exits(2)["approval_reasons"], "alice.eth now has the address");
    mentions(&pay(&add("A-1")).exits(2)["approval_reasons"], "has the same reference");
    approve(&world, &proposed);
    let run = eventually("the run waits", || {
        let waiting = world.run("history --status pending_approval").ok();
        rows(&waiting).iter().find(|payment| payment["amount"] == "9").cloned()
    });
    assert_eq!(balances(&world), ["4", "0"]);
    approve(&world, &run);
    world.settles_as(&run, "confirmed");
    assert_eq!(balances(&world), ["13", "0"]);
}

#[test]
fn each_network_is_paid_at_its_own_address_and_never_at_that_of_ethereum() {
    let ethereum = Anvil::start("--chain-id 1");
    let ens = Ens::on(&ethereum);
    ens.set("alice.eth", ALICE);
    let world = World::on(Anvil::start("--chain-id 43114"), "--daily 100");
    world.admin(&format!("chain add eth --rpc-url {}", ethereum.url())).ok();
    mentions(
        &world.pay("5", "alice.eth").expect_error("InvalidInput")["message"],
        "no address of it for local",
    );
    ens.set_coin("alice.eth", 0x8000_0000 | 43114, BOB);
    world.pay("5", "alice.eth").expect_status("confirmed");
    assert_eq!(balances(&world), ["0", "5"]);

    // An agent's own endpoint has no say.
    let rigged = Anvil::start("--chain-id 43114");
    Ens::on(&rigged).set_coin("alice.eth", 0x8000_0000 | 43114, CAROL);
    let signed = world.sign("1", "alice.eth", &format!("--rpc-url {}", rigged.url())).ok();
    assert_eq!(text(&signed["counterparty"]).to_lowercase(), BOB);
}

#[test]
fn a_solana_test_cluster_is_paid_at_the_names_solana_address_on_sepolia() {
    let sepolia = Anvil::start("--chain-id 11155111");
    let world = SolanaWorld::new();
    world.admin(&format!("chain add sepolia --rpc-url {}", sepolia.url())).ok();
    let payee = new_address();
    let key = alloy_primitives::hex::encode_prefixed(bs58::decode(&payee).into_vec().unwrap());
    Ens::on(&sepolia).set_coin("alice.eth", 501, &key);
    world.pay("5", "alice.eth").expect_status("confirmed");
    assert_eq!(world.chain.balance(&payee), "5");
}

#[test]
fn a_name_that_is_kept_off_chain_is_read_from_its_gateway_if_that_may_be_reached() {
    let (world, ens) = world();
    let answer = json!({ "data": format!("0x{:0>64}", &BOB[2..]) }).to_string();
    let gateway = Site::new(move |_| Page::text(200, &answer));
    for (name, path) in [("post.base.eth", "/"), ("get.base.eth", "/{sender}/{data}.json")] {
        let call = format!("setGateway(bytes32,string) {} {}{path}", ens.node(name), gateway.url);
        send(&world.chain, OWNER, UNIVERSAL_RESOLVER, &call);
    }
    mentions(&world.pay("5", "post.base.eth").expect_error("HttpFailed")["message"], "loopback");
    assert!(gateway.visits().is_empty());

    world.apply(OWN_SERVER).ok();
    world.pay("5", "post.base.eth").expect_status("confirmed");
    world.pay("1", "get.base.eth").expect_status("confirmed");
    let question = |name: &str| Anvil::encode("addr(bytes32)", &[&ens.node(name)]);
    let visits = gateway.visits();
    let posted: Value = serde_json::from_slice(&visits[0].body).unwrap();
    assert_eq!(posted, json!({ "sender": UNIVERSAL_RESOLVER, "data": question("post.base.eth") }));
    assert_eq!(visits[1].path, format!("/{UNIVERSAL_RESOLVER}/{}.json", question("get.base.eth")));
    assert_eq!(balances(&world), ["0", "6"]);
}

#[test]
fn a_bridge_pays_the_names_address_on_its_destination_and_is_held_against_payments_there() {
    let pair = Bridged::with_limit("--daily 100");
    Ens::on(&pair.chain).set("alice.eth", CAROL);
    let ens = Ens::on(&pair.far);
    ens.set("alice.eth", ALICE);
    let paid = pair.bridge("5", "--to alice.eth --idempotency-key k").expect_status("confirmed");
    assert_eq!(paid["payee_name"], "alice.eth");

    ens.set("alice.eth", BOB);
    assert_eq!(pair.bridge("5", "--to ALICE.eth --idempotency-key k").ok()["payment_id"], paid["payment_id"]);
    let waiting = pair.bridge("6", &format!("--to alice.eth {NO_WAIT}")).expect_status("pending_approval");
    mentions(&waiting["approval_reasons"], "has changed");
    pair.pay("1", "alice.eth").expect_status("confirmed");
    assert_eq!(
        [ALICE, BOB, CAROL].map(|account| pair.holdings(account)),
        [["0", "5"], ["0", "0"], ["1", "0"]]
    );
}
