//! Payments that swap or bridge what they lack.

use agentpay_protocol::{Amount, U256};

use crate::support::cctp::Bridged;
use crate::support::uniswap::Uniswap;
use crate::support::*;

const BUDGET: &str = "[[rule]]\nname = 'dollars'\ncurrency = 'USD'\ntoken = ['usd']\ndaily = 100\n";
const OTHER: &str = "0x000000000000000000000000000000000000beef";
const POOL_FEE: u32 = 500;

fn with_routes(more: &str) -> String {
    format!("{BUDGET}allow_routes = true\n{more}")
}

/// The wallet has 1000 `usd` on `local` and none on `far`, and only this policy limits them.
fn bridged(policy: &str) -> Bridged {
    let world = Bridged::with_limit("--par");
    world.apply(policy).ok();
    world
}

/// Adds `other` at par on a network, with a pool against `usd`.
fn add_other(world: &World, network: &str, chain: &Anvil) -> Uniswap {
    chain.place("Dollar", OTHER);
    world.admin(&format!("token set-chain other {network} --address {OTHER} --par")).ok();
    let uniswap = Uniswap::deploy(chain);
    uniswap.add_pool((TOKEN, "100000"), (OTHER, "100000"), POOL_FEE);
    world.admin(&format!("chain add {network} {}", uniswap.flags())).ok();
    uniswap
}

fn transfer(network: &str, token: &str, amount: &str, flags: &str) -> String {
    format!("transfer --network {network} --token {token} --to {ALICE} --amount {amount} {flags}")
}

fn pay_far(world: &Bridged, amount: &str, flags: &str) -> Ran {
    world.run(&transfer("far", "usd", amount, &format!("--broadcast {flags}")))
}

fn amount(text: &str) -> Amount {
    text.parse().unwrap()
}

fn used_once_final(world: &World) -> String {
    until("all is final", || world.run("budget").ok()[0]["held"] == "0");
    world.used()
}

fn commands_of(payment: &Value) -> Vec<String> {
    rows(&payment["steps"]).iter().map(|step| text(&step["command"])).collect()
}

/// Runs the commands between backticks in an error's hint.
fn follow_hint(world: &World, error: &Value) {
    let hint = text(&error["hint"]);
    for command in hint.split('`').filter_map(|part| part.strip_prefix("agentpay ")) {
        world.run(command).expect_status("confirmed");
    }
}

#[test]
fn one_fetch_pays_the_official_seller_on_another_network_and_counts_price_and_fees_once() {
    let world = Bridged::with_limit("--par");
    let ether = world.chain.price_feed("2000");
    for network in ["local", "far"] {
        let price = format!("--price-feed {} --price-feed-network local", ether.address);
        world.admin(&format!("token set-chain eth {network} --native {price}")).ok();
    }
    world.apply(&with_routes("").replace("['usd']", "['usd', 'eth']\nnetwork = ['local', 'far']")).ok();
    let seller = Serving::official_seller_on(&world, &world.far, "50");
    let fetch = |flags: &str| world.run(&format!("fetch {}/v2 {flags}", seller.url));
    let coins = || world.chain.coin(&world.address) + world.far.coin(&world.address);
    let coins_before = coins();

    let forecast = fetch("--dry-run").ok();
    assert_eq!(commands_of(&forecast), ["bridge", "fetch"]);
    let in_usd = rows(&forecast["route_cost"]).iter().find(|cost| cost["asset"] == "USD").unwrap();
    assert_eq!([&in_usd["network"], &in_usd["amount"]], ["local", "0.006501"]);
    assert_eq!((world.chain.burns(), world.used().as_str()), (0, "0"));

    let bought = fetch("--idempotency-key order").ok();
    assert_eq!(bought["status"], 200);
    assert_eq!(fetch("--idempotency-key order").ok()["body"], bought["body"]);
    assert_eq!(world.holdings(ALICE), ["0", "50"]);
    assert_eq!(world.holdings(&world.address), ["949.993499", "0"]);
    assert_eq!((world.chain.burns(), world.far.mints()), (1, 1));

    // The fees of the allowance, the burn and the mint are each rounded up to a millionth of a dollar.
    let used = amount(&used_once_final(&world));
    let gas: U256 = coins_before - coins();
    let left_the_wallet = amount("50.006501").plus(Amount::from_base(gas, 18).times(2_000));
    assert!(used >= left_the_wallet && used <= left_the_wallet.plus(amount("0.000003")), "{used}");
}

#[test]
fn a_purchase_that_is_killed_at_any_step_bridges_once_and_pays_once() {
    let world = bridged(&with_routes(""));
    let seller = Serving::official_seller_on(&world, &world.far, "10");
    let moments: [&dyn Fn(usize) -> bool; 5] = [
        &|_| true,
        &|round| world.nonce() > 2 * round as u64,
        &|round| world.chain.burns() > round,
        &|round| world.far.mints() > round,
        &|round| world.far.balance(ALICE) == (10 * (round + 1)).to_string(),
    ];
    for (round, has_come) in moments.iter().enumerate() {
        let command = format!("fetch {}/v2 --idempotency-key order-{round}", seller.url);
        let running = world.spawn(&command);
        until("the moment has come", || has_come(round));
        world.kill_daemon();
        running.wait();
        world.start_daemon();
        // A seller that was paid before the kill does not answer again.
        let paid = world.run(&command).json;
        world.settles_as(&paid, "confirmed");
        assert_eq!((world.chain.burns(), world.far.mints()), (round + 1, round + 1));
    }
    assert_eq!(world.holdings(ALICE), ["0", "50"]);
    assert_eq!(world.holdings(&world.address), ["949.993495", "0"]);
    assert_eq!(used_once_final(&world), "50.006505");
}

#[test]
fn one_approval_covers_the_route_and_only_what_is_lacking_is_bridged() {
    let world = bridged(&with_routes("approve_above = 20"));
    world.far.mint(TOKEN, &world.address, "30");
    let asked = pay_far(&world, "40", "--approval-timeout 0").expect_status("pending_approval");
    assert_eq!(pay_far(&world, "40", "--approval-timeout 0").exits(2)["payment_id"], asked["payment_id"]);
    let shown = world.plain("admin approvals");
    assert!(shown.contains("bridge 10.001301 USD") && shown.contains("0.001301 USD on local"), "{shown}");
    assert_eq!(world.nonce(), 0);

    world.admin(&format!("approve {}", text(&asked["payment_id"]))).ok();
    world.settles_as(&asked, "confirmed");
    assert_eq!(rows(&world.admin("list-manual-approval-requests").ok()).len(), 1);
    assert_eq!(world.holdings(ALICE), ["0", "40"]);
    assert_eq!(world.holdings(&world.address), ["989.998699", "0"]);
    assert_eq!(used_once_final(&world), "40.001301");
}

#[test]
fn nothing_moves_unless_the_whole_route_is_allowed_and_can_be_paid_for() {
    let world = bridged(&with_routes(""));
    // The price fits the budget, and the bridge's fee does not.
    pay_far(&world, "100", "").expect_denial("daily");
    world.run(&transfer("far", "usd", "5", "")).expect_error("InsufficientFunds");
    world.far.set_coin(&world.address, 0);
    mentions(&pay_far(&world, "5", "").expect_error("InsufficientFunds")["message"], "a route was tried");
    world.far.set_coin(&world.address, 1);

    // The rule that allows routes must cover the token that they take, and be about this agent.
    for scope in ["network = 'far'", "agent = 'somebody'"] {
        world.apply(&format!("{BUDGET}[[rule]]\n{scope}\nallow_routes = true")).ok();
        pay_far(&world, "5", "").expect_error("InsufficientFunds");
    }
    world.assert_nothing_moved();
    assert_eq!(world.used(), "0");
}

#[test]
fn without_the_rule_the_error_says_where_the_money_is_and_its_commands_move_it() {
    let world = bridged(BUDGET);
    add_other(&world, "far", &world.far);
    world.apply(&BUDGET.replace("'usd'", "'usd', 'other'")).ok();
    for (token, commands) in [("usd", 1), ("other", 2)] {
        let pay = || world.run(&transfer("far", token, "5", "--broadcast"));
        let error = pay().expect_error("InsufficientFunds");
        mentions(&error["message"], " USD on local");
        assert_eq!(error["details"]["elsewhere"][0]["amount"], world.chain.balance(&world.address));
        assert_eq!(text(&error["hint"]).matches("`agentpay ").count(), commands, "{error:#}");
        follow_hint(&world, &error);
        pay().expect_status("confirmed");
    }
    assert_eq!([world.far.balance(ALICE), world.far.holds(OTHER, ALICE)], ["5", "5"]);
}

#[test]
fn money_on_its_way_is_neither_taken_by_another_payment_nor_sent_for_again() {
    let world = bridged(&with_routes(""));
    world.far.mint(TOKEN, &world.address, "4");
    world.service.manner().is_late = true;
    let seller = Serving::official_seller_on(&world, &world.far, "10");
    let fetch = |flags: &str| world.run(&format!("fetch {}/v2 --timeout 3 {flags}", seller.url));
    let waiting = eventually("the route has begun", || {
        Some(fetch("--idempotency-key first").json).filter(|ran| ran["payment_id"].is_string())
    });
    assert_eq!(waiting["error"]["details"]["still_coming"], true, "{waiting:#}");
    until("it is burnt", || world.chain.burns() == 1);
    let error = world.run(&transfer("far", "usd", "3", "")).expect_error("InsufficientFunds");
    mentions(&error["message"], "kept for payments");

    world.run(&format!("payment cancel {}", text(&waiting["payment_id"]))).ok();
    mentions(&pay_far(&world, "10", "").expect_error("InsufficientFunds")["hint"], "payment wait");
    world.service.manner().is_late = false;
    until("it has arrived", || world.far.balance(&world.address) == "10");
    pay_far(&world, "10", "").expect_status("confirmed");
    assert_eq!((world.chain.burns(), world.far.balance(ALICE).as_str()), (1, "10"));
}

#[test]
fn payments_at_once_each_bring_their_own_money() {
    let world = bridged(&with_routes(""));
    world.far.mint(TOKEN, &world.address, "3");
    let command = |number| transfer("far", "usd", "5", &format!("--broadcast --idempotency-key {number}"));
    let running: Vec<Running> = [0, 1, 2, 0].iter().map(|number| world.spawn(&command(number))).collect();
    for ran in running {
        world.settles_as(&ran.wait().ok(), "confirmed");
    }
    assert_eq!((world.far.balance(ALICE).as_str(), world.chain.burns()), ("15", 3));
}

#[test]
fn a_transfer_swaps_for_a_token_or_for_the_coin() {
    let world = World::with_limit("--par");
    let uniswap = add_other(&world, "local", &world.chain);
    let ether = world.chain.price_feed("2000");
    world.admin(&format!("token set-chain eth local --native --price-feed {}", ether.address)).ok();
    uniswap.add_pool((TOKEN, "2000000"), (&uniswap.weth, "1000"), POOL_FEE);
    world.apply(&with_routes("").replace("'usd'", "'usd', 'other'")).ok();

    let shown = world.plain(&transfer("local", "other", "20", "--dry-run"));
    assert!(shown.contains("swap at most") && shown.contains("route cost"), "{shown}");
    let sold = amount(&uniswap.quote_purchase(TOKEN, OTHER, POOL_FEE, "20"));
    let paid = world.run(&transfer("local", "other", "20", "--broadcast")).expect_status("confirmed");
    assert_eq!(commands_of(&paid), ["swap", "transfer"]);
    assert_eq!([world.chain.holds(OTHER, ALICE), world.chain.holds(OTHER, &world.address)], ["20", "0"]);
    assert_eq!(amount(&world.chain.balance(&world.address)).plus(sold), Amount::whole(1_000));
    assert_eq!(amount(&used_once_final(&world)), sold);

    uniswap.wait_until_no_allowance(TOKEN, &world.address);
    let policy = with_routes("network = 'local'").replace("'usd'", "'usd', 'eth'");
    world.apply(&policy.replace("100", "1000")).ok();
    world.chain.rpc("anvil_setBalance", json!([world.address, format!("{:#x}", 2 * 10_u64.pow(17))]));
    let to_bob = format!("transfer-native --network local --to {BOB} --amount 0.25 --broadcast");
    world.run(&to_bob).expect_status("confirmed");
    assert_eq!(Amount::from_base(world.chain.coin(BOB), 18), amount("0.25"));
}

#[test]
fn a_route_may_bridge_and_then_swap_or_swap_and_then_bridge() {
    let policy = with_routes("").replace("'usd'", "'usd', 'other'");
    let world = Bridged::with_limit("--par");
    add_other(&world, "far", &world.far);
    world.apply(&policy).ok();
    let paid = world.run(&transfer("far", "other", "20", "--broadcast")).expect_status("confirmed");
    assert_eq!(commands_of(&paid), ["bridge", "swap", "transfer"]);
    assert_eq!(world.far.holds(OTHER, ALICE), "20");

    let all = units(&world.chain.balance(&world.address));
    assert!(world.chain.send_as(
        &world.address,
        TOKEN,
        &Anvil::encode("transfer(address,uint256)", &[BOB, &all])
    ));
    world.far.mint(OTHER, &world.address, "50");
    let paid = world.run(&transfer("local", "usd", "30", "--broadcast")).expect_status("confirmed");
    assert_eq!(commands_of(&paid), ["swap", "bridge", "transfer"]);
    assert_eq!(world.chain.balance(ALICE), "30");
}

#[test]
fn a_top_up_crosses_networks_once_while_it_is_in_flight() {
    let world = bridged(BUDGET);
    let watch = |flags: &str| {
        let terms = "--below 20 --every 1s --from main --amount 15 --daily-cap 25";
        world.admin(&format!("watch set --network far --token usd {terms} {flags}"))
    };
    watch("").expect_error("InvalidInput");
    watch("--from-network base").expect_error("InvalidInput");
    world.service.manner().is_late = true;
    assert_eq!(watch("--from-network local").ok()["top_up_network"], "local");
    until("it is burnt", || world.chain.burns() == 1);
    world.restart_daemon();
    let asked = world.service.asked_for("/v2/messages");
    until("the daemon has waited a while", || world.service.asked_for("/v2/messages") >= asked + 3);
    assert_eq!(world.chain.burns(), 1);

    world.service.manner().is_late = false;
    until("the cap is reached", || world.far.balance(&world.address) == "25");
    assert_eq!((world.chain.burns(), world.chain.balance(&world.address).as_str()), (2, "975"));
}
