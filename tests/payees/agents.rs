//! ERC-8004 agents, on stand-ins for the two registries.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{CAROL, OWN_SERVER, send};
use crate::support::cctp::Bridged;
use crate::support::*;

const IDENTITIES: &str = "0x8004a818bfb912233c491871b3d84c89a494bd9e";
const REPUTATIONS: &str = "0x8004b663056a597dffe9eccc1965a193b7388713";
const DAVE: &str = "0xda7e000000000000000000000000000000000da7";
const STRANGER: &str = "0x5700000000000000000000000000000000000057";
const FIRST: &str = "erc8004:local:0";

fn world(uri: &str) -> World {
    let world = World::new();
    register_alice(&world, uri);
    world
}

/// As the agent 0.
fn register_alice(world: &World, uri: &str) {
    world.chain.place("IdentityRegistry", IDENTITIES);
    world.chain.place("ReputationRegistry", REPUTATIONS);
    world
        .chain
        .rpc("anvil_setStorageAt", json!([REPUTATIONS, "0x0", format!("0x{:0>64}", &IDENTITIES[2..])]));
    send(&world.chain, ALICE, IDENTITIES, &format!("register(string) {uri}"));
}

/// `score` is its value and its decimals.
fn rate(world: &World, reviewer: &str, score: &str, tag: &str) {
    let function = "giveFeedback(uint256,int128,uint8,string,string,string,string,bytes32)";
    let no_hash = format!("0x{}", "00".repeat(32));
    send(&world.chain, reviewer, REPUTATIONS, &format!("{function} -- 0 {score} {tag} x x x {no_hash}"));
}

fn require_reputation(world: &World, terms: &str) -> Ran {
    world.apply(&format!("[[rule]]\nname = 'rated'\nmin_reputation = {{ {terms} }}"))
}

#[test]
fn an_agent_is_paid_at_its_wallet_on_its_own_network_and_not_once_it_is_sold() {
    let file = json!({
        "name": "Weather\u{1b}[2J",
        "description": "x".repeat(600),
        "services": [{ "name": "web", "endpoint": "https://weather.example" }],
        "x402Support": true,
    });
    let world = world("ipfs://bafy");
    let shown = world.run(&format!("identity show {FIRST}")).ok();
    mentions(&shown["registration"]["file_problem"], "only https and data:");
    assert_eq!(
        (text(&shown["address"]).to_lowercase(), &shown["name"]),
        (ALICE.into(), &json!("erc8004:31337:0"))
    );

    let uri = format!("data:application/json;base64,{}", BASE64_STANDARD.encode(file.to_string()));
    let update = world.chain.cast(&format!("calldata setAgentURI(uint256,string) 0 {uri}")).unwrap();
    let hash =
        world.chain.rpc("eth_sendTransaction", json!([{ "from": ALICE, "to": IDENTITIES, "data": update }]));
    assert!(world.chain.succeeded(&hash));
    let says = world.run(&format!("identity show {FIRST}")).ok()["registration"]["file_says"].take();
    assert_eq!((&says["name"], &says["names_this_agent"]), (&json!("Weather\\u{1b}[2J"), &json!(false)));
    assert_eq!((text(&says["description"]).chars().count(), &says["services"]), (501, &file["services"]));

    let paid = world.pay_with("5", FIRST, "--idempotency-key k").expect_status("confirmed");
    for other in ["erc8004:base:0", "erc8004:0", "erc8004:local:1", "erc8004:local:-1"] {
        world.pay("5", other).expect_error("InvalidInput");
    }
    world.run("identity show erc8004:local:1").expect_error("NotFound");

    send(&world.chain, ALICE, IDENTITIES, &format!("transferFrom(address,address,uint256) {ALICE} {BOB} 0"));
    mentions(&world.pay("5", FIRST).expect_error("InvalidInput")["message"], "has no wallet");
    assert!(world.run(&format!("identity show {FIRST}")).ok()["address"].is_null());
    assert_eq!(
        world.pay_with("5", "ERC8004:31337:0", "--idempotency-key k").ok()["payment_id"],
        paid["payment_id"]
    );
    assert_eq!([world.chain.balance(ALICE), world.chain.balance(BOB)], ["5", "0"]);
}

#[test]
fn a_file_is_fetched_with_the_checks_of_a_request_and_is_never_paid_for() {
    let registrations = json!([{ "agentId": 0, "agentRegistry": format!("eip155:31337:{IDENTITIES}") }]);
    let file = format!("\u{feff}{}", json!({ "name": "Weather", "registrations": registrations }));
    let site = Site::new(move |visit| match visit.path.as_str() {
        "/moved" => Page::redirect(302, "/agent.json"),
        "/agent.json" => Page::text(200, &file),
        "/elsewhere" => Page::redirect(
            302,
            &format!("http://{}/", visit.headers["host"].replace("127.0.0.1", "localhost")),
        ),
        "/circle" => Page::redirect(302, "/circle"),
        "/endless" => Page::Endless("application/json", vec![b' '; 65_536], 1),
        _ => Page::x402(&[offer("1")]),
    });
    let world = world(&format!("{}/moved", site.url));
    let show = |cli: &Cli| cli.run(&format!("identity show {FIRST}")).ok()["registration"].take();
    mentions(&show(&world)["file_problem"], "loopback");
    world.apply(OWN_SERVER).ok();
    mentions(&show(&world.add_agent("offline --scope read"))["file_problem"], "lacks the scope http");
    assert!(site.visits().is_empty());
    assert_eq!(show(&world)["file_says"]["names_this_agent"], true);

    for (path, problem) in
        [("elsewhere", "loopback"), ("circle", "redirects"), ("endless", "256 KB"), ("paid", "402")]
    {
        send(&world.chain, ALICE, IDENTITIES, &format!("setAgentURI(uint256,string) 0 {}/{path}", site.url));
        mentions(&show(&world)["file_problem"], problem);
    }
    assert!(site.paid_visits().is_empty());
}

#[test]
fn a_rule_counts_each_of_its_own_reviewers_once_and_nobody_else() {
    let world = world("ipfs://bafy");
    world.admin(&format!("contact add carol {CAROL}")).ok();
    for bad in
        ["reviewers = []", "reviewers = ['carol', 'Carol'], count = 2", "reviewers = 'carol', tag = ''"]
    {
        require_reputation(&world, &format!("score = 80, {bad}")).expect_error("InvalidInput");
    }
    require_reputation(&world, &format!("score = 80, reviewers = ['carol', '{DAVE}'], count = 2")).ok();
    let exported = world.plain("admin policy export");
    assert_eq!(world.apply(&exported).ok()["changes"], json!([]), "{exported}");
    assert!(world.plain("budget").contains("mean score of 80"));

    rate(&world, STRANGER, "100 0", "starred");
    rate(&world, DAVE, "560 0", "responseTime");
    for _ in 0..3 {
        rate(&world, CAROL, "100 0", "starred");
    }
    mentions(
        &world.pay("5", FIRST).expect_denial("min_reputation")["message"],
        "by 1 of the rule's reviewers",
    );
    rate(&world, DAVE, "-595 1", "starred");
    assert_eq!(world.pay("5", FIRST).expect_denial("min_reputation")["requested"], "20.25");
    let explained =
        world.admin(&format!("policy explain --network local --token usd --to {FIRST} --amount 5"));
    assert_eq!(explained.ok()["decision"], "deny");
    let file = world.write("rows.csv", format!("to,amount\n{FIRST},1\n"));
    world.run(&format!("batch {file} --token usd --broadcast")).expect_denial("min_reputation");
    world.assert_nothing_moved();

    send(&world.chain, DAVE, REPUTATIONS, "revokeFeedback(uint256,uint64) 0 2");
    rate(&world, DAVE, "600 1", "starred");
    let shown = world.run(&format!("identity show {FIRST} --reviewer {STRANGER}")).ok();
    assert_eq!(shown["registration"]["reviewers_in_all"], 3);
    let [of_rule, of_query] = &rows(&shown["reputation"])[..] else { panic!("{shown:#}") };
    assert_eq!(
        (&of_rule["score"], &of_rule["meets_rule"], &of_query["score"]),
        (&json!("80"), &json!(true), &json!("100"))
    );
    world.pay("5", FIRST).expect_status("confirmed");

    // The owner's own trust needs no reviewer.
    world.pay("1", BOB).expect_denial("min_reputation");
    world.admin(&format!("contact add bob {BOB} --trust trusted")).ok();
    world.pay("1", BOB).expect_status("confirmed");
    assert_eq!([world.chain.balance(ALICE), world.chain.balance(BOB)], ["5", "1"]);
}

#[test]
fn a_reputation_covers_a_sellers_address_and_is_read_again_before_each_signature() {
    let world = world("ipfs://bafy");
    rate(&world, CAROL, "90 0", "starred");
    require_reputation(&world, &format!("score = 80, reviewers = '{CAROL}'")).ok();
    let seller = world.settling_seller("2");
    world.run(&format!("fetch {}", seller.url)).expect_denial("min_reputation");
    world.run(&format!("identity show {FIRST}")).ok();
    world.run(&format!("fetch {}", seller.url)).ok();

    world.ask_above("10", "100");
    let waiting = world.pay_with("10", FIRST, "--approval-timeout 0").expect_status("pending_approval");
    rate(&world, CAROL, "0 0", "starred");
    world.admin(&format!("approve {}", text(&waiting["payment_id"])));
    mentions(&world.settles_as(&waiting, "denied")["failure"], "min_reputation");

    send(&world.chain, CAROL, REPUTATIONS, "revokeFeedback(uint256,uint64) 0 2");
    world.pay("1", ALICE).expect_status("confirmed");
    // A transaction that needs no node for its fees still needs one for the rule.
    world.proxy.always("eth_call", |_| Answer::HangUp);
    let offline = "--nonce 9 --gas-limit 90000 --max-fee-per-gas-wei 9 --max-priority-fee-per-gas-wei 1";
    world.sign("1", ALICE, offline).expect_error("RpcUnavailable");
    world.proxy.heal();
    send(&world.chain, ALICE, IDENTITIES, &format!("transferFrom(address,address,uint256) {ALICE} {BOB} 0"));
    world.pay("1", ALICE).expect_denial("min_reputation");
    assert_eq!(world.chain.balance(ALICE), "3");
}

#[test]
fn the_wallet_registers_itself_once_if_a_rule_allows_that_call() {
    let world = world("ipfs://bafy");
    let register = "identity register https://example.com/agent.json --idempotency-key me";
    world.run(register).expect_denial("allow_calls");
    let functions = "['register(string)', 'setAgentURI(uint256,string)']";
    world
        .apply(&format!("[[rule]]\nallow_calls = {{ contract = '{IDENTITIES}', function = {functions} }}"))
        .ok();
    world.run("identity register agent.json").expect_error("InvalidInput");
    let registered = world.run(register).expect_status("confirmed");
    assert_eq!(registered["registered_as"], "erc8004:31337:1");
    world.settles_as(&registered, "confirmed");
    world.kill_daemon();
    world.start_daemon();
    assert_eq!(world.run(register).ok()["registered_as"], "erc8004:31337:1");
    world.run("identity register ipfs://other --agent-id 0").expect_error("WouldRevert");

    let gateway = world.serve(&[]);
    let update = json!({ "uri": "data:,%7B%22name%22:%22Ours%22%7D", "agent_id": 1 });
    assert_eq!(gateway.post("/v1/registrations", "update", &update).is(200)["status"], "confirmed");
    let shown = gateway.ask("GET /v1/identity?name=erc8004:local:1").is(200);
    assert_eq!(text(&shown["address"]).to_lowercase(), world.address);
    assert_eq!((&shown["registration"]["file_says"]["name"], world.nonce()), (&json!("Ours"), 2));
    assert_eq!((world.used(), world.alerts()), ("0".into(), Vec::<String>::new()));
}

#[test]
fn a_rule_for_one_network_also_holds_for_a_bridge_to_it() {
    let pair = Bridged::with_limit("--daily 100");
    register_alice(&pair, "ipfs://bafy");
    pair.far.mint(TOKEN, &pair.address, "50");
    let rule =
        format!("[[rule]]\nnetwork = 'local'\nmin_reputation = {{ score = 80, reviewers = '{CAROL}' }}");
    pair.apply(&rule).ok();
    let bridge = |flags: &str| {
        pair.run(&format!("bridge --network far --to-network local --token usd --amount 5 {flags}"))
    };
    bridge(&format!("--to {BOB}")).expect_denial("min_reputation");
    bridge(&format!("--to {FIRST}")).expect_denial("min_reputation");
    rate(&pair, CAROL, "90 0", "starred");
    bridge(&format!("--to {FIRST}")).expect_status("confirmed");
    bridge("").expect_status("confirmed");
    assert_eq!([pair.holdings(ALICE), pair.holdings(&pair.address)], [["5", "0"], ["1005", "40"]]);
}
