//! Swaps on Uniswap's own contracts.

use agentpay_protocol::{Amount, U256};

use crate::support::feeds::PriceFeed;
use crate::support::uniswap::Uniswap;
use crate::support::*;

/// Pools' fees, in millionths.
const CHEAP: u32 = 500;
const DEAR: u32 = 3_000;
const DEAREST: u32 = 10_000;

/// The wallet holds 1000 each of `usd` and `other`, both at par.
pub struct Market {
    pub world: World,
    pub uniswap: Uniswap,
    pub other: String,
}

impl std::ops::Deref for Market {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Market {
    fn without_pools(limits: &str) -> Self {
        let world = World::with_own_key(&format!("--par {limits}"));
        let other = world.add_token("Dollar", "other");
        world.admin(&format!("token set-chain other local --par {limits}")).ok();
        let uniswap = Uniswap::deploy(&world.chain);
        world.set_network(&uniswap.flags());
        Self { world, uniswap, other }
    }

    pub fn with_limit(limits: &str) -> Self {
        let market = Self::without_pools(limits);
        market.add_pool("100000", "100000", CHEAP);
        market
    }

    fn add_pool(&self, usd: &str, other: &str, fee: u32) {
        self.uniswap.add_pool((TOKEN, usd), (&self.other, other), fee);
    }

    /// The native token is worth 2000 dollars, by its feed and in its pool.
    fn add_native(&self) -> PriceFeed {
        let feed = self.chain.price_feed("2000");
        self.admin(&format!("token set-chain eth local --native --daily 1 --price-feed {}", feed.address))
            .ok();
        self.uniswap.add_pool((TOKEN, "2000000"), (&self.uniswap.weth, "1000"), CHEAP);
        feed
    }

    fn swap(&self, flags: &str) -> Ran {
        self.run(&format!("swap --network local {flags}"))
    }

    fn sell_usd(&self, flags: &str) -> Ran {
        self.swap(&format!("--sell usd --buy other {flags}"))
    }

    fn holdings(&self) -> [Amount; 2] {
        [TOKEN, &self.other].map(|token| amount(&self.chain.holds(token, &self.address)))
    }

    fn wait_until_all_is_final(&self) {
        until("everything is final", || {
            let history = self.admin("history --limit 40").ok();
            let has_ended = |step: &Value| step["status"].is_string() || step["command"] != "approve";
            rows(&history).iter().all(|payment| {
                let steps = payment["steps"].as_array().filter(|_| payment["status"] == "confirmed");
                payment["final"] == true && steps.into_iter().flatten().all(has_ended)
            })
        });
    }

    pub fn assert_books_are_right(&self) -> Value {
        self.wait_until_all_is_final();
        assert_eq!(self.admin("reconcile").ok()["differences"], json!([]));
        assert_eq!(self.alerts(), [""; 0]);
        self.assert_sums_match_payments();
        let statement = self.admin("statement --network local --since 2000-01-01").ok();
        assert_eq!(statement["reconciled"], true, "{statement:#}");
        statement
    }
}

pub fn amount(text: &str) -> Amount {
    text.parse().unwrap()
}

pub fn amount_in(value: &Value) -> Amount {
    amount(&text(value))
}

/// What counts against the budget of this token.
pub fn used(cli: &Cli, symbol: &str) -> Amount {
    let budget = cli.run("budget").ok();
    let line = rows(&budget).iter().find(|line| line["kind"] == "amount" && line["asset"] == symbol);
    amount_in(&line.unwrap_or_else(|| panic!("no {symbol} in {budget:#}"))["used"])
}

/// The kind, the asset and the signed amount of each of a payment's rows.
pub fn rows_of(statement: &Value, payment: &Value) -> Vec<String> {
    let own = rows(&statement["rows"]).iter().filter(|row| row["payment_id"] == payment["payment_id"]);
    let words = |row: &Value| ["kind", "asset", "signed_amount"].map(|key| text(&row[key])).join(" ");
    let mut found: Vec<String> = own.map(words).collect();
    found.sort();
    found
}

#[test]
fn swaps_match_the_quoter_in_the_best_pool_and_count_what_they_lose() {
    let market = Market::with_limit("--daily 100");
    market.add_pool("100000", "100000", DEAR);
    let (uniswap, other) = (&market.uniswap, &market.other);

    let quoted = uniswap.quote_sale(TOKEN, other, CHEAP, "200");
    let forecast = market.sell_usd("--amount 200 --dry-run").ok();
    assert_eq!([&forecast["bought"], &forecast["min_bought"], &forecast["loss"]], [&quoted, "198", "2"]);
    market.assert_nothing_moved();
    let sale = market.sell_usd("--amount 200").expect_status("confirmed");
    assert_eq!([&sale["sold"], &sale["bought"], &sale["bought_asset"]], ["200", &quoted, "OTHER"]);
    assert_eq!(market.holdings(), [amount("800"), amount("1000").plus(amount(&quoted))]);
    let lost = amount("200").left_after(amount(&quoted));
    assert_eq!(amount_in(&market.settles_as(&sale, "confirmed")["loss"]), lost);
    assert_eq!(used(&market, "USD"), lost);
    assert_eq!(uniswap.allowance(TOKEN, &market.address), U256::ZERO);

    // The sale has made the cheap pool the worse one for a purchase that is large enough.
    let cost = uniswap.quote_purchase(TOKEN, other, DEAR, "50");
    assert!(amount(&cost) < amount(&uniswap.quote_purchase(TOKEN, other, CHEAP, "50")));
    let purchase = market.sell_usd("--buy-amount 50").expect_status("confirmed");
    assert_eq!([&purchase["sold"], &purchase["bought"], &purchase["max_sold"]], [&cost, "50", "50.5"]);
    assert_eq!(
        market.holdings(),
        [amount("800").left_after(amount(&cost)), amount("1050").plus(amount(&quoted))]
    );
    uniswap.wait_until_no_allowance(TOKEN, &market.address);

    let statement = market.assert_books_are_right();
    assert_eq!(rows_of(&statement, &sale), [format!("swap OTHER {quoted}"), "swap USD -200".into()]);
    assert_eq!(rows_of(&statement, &purchase), ["swap OTHER 50".into(), format!("swap USD -{cost}")]);
    assert_eq!(used(&market, "USD"), lost.plus(amount(&cost)).left_after(amount("50")));
    assert_eq!(used(&market, "OTHER"), Amount::ZERO);
    until("no allowance is listed", || market.run("allowances").ok() == json!([]));
    let shown = market.plain(&format!("payment show {}", text(&sale["payment_id"])));
    assert!(shown.contains(&format!("200 USD for {quoted} OTHER")), "{shown}");
    let listed = market.plain("history");
    assert!(listed.contains("BOUGHT") && listed.contains(&quoted), "{listed}");
}

#[test]
fn the_native_token_is_swapped_both_ways_by_its_feed() {
    let market = Market::without_pools("--daily 100");
    let feed = market.add_native();
    let (uniswap, weth) = (&market.uniswap, &market.uniswap.weth);
    let coin = || Amount::from_base(market.chain.coin(&market.address), 18);

    let cost = uniswap.quote_purchase(weth, TOKEN, CHEAP, "100");
    let purchase = market.swap("--sell eth --buy usd --buy-amount 100").expect_status("confirmed");
    assert_eq!([&purchase["sold"], &purchase["bought"]], [&cost, "100"]);
    let fee = Amount::from_base(text(&purchase["receipt"]["fee_wei"]).parse().unwrap(), 18);
    assert_eq!(coin().plus(fee).plus(amount(&cost)), amount("10"));

    let quoted = uniswap.quote_sale(TOKEN, weth, CHEAP, "400");
    // Half a percent comes on top of the slippage, since a feed may be off by that.
    assert_eq!(market.swap("--sell usd --buy eth --amount 400 --dry-run").ok()["loss"], "6");
    let sale = market.swap("--sell usd --buy eth --amount 400").expect_status("confirmed");
    assert_eq!([&sale["sold"], &sale["bought"]], ["400", &quoted]);
    assert_eq!(market.chain.balance(&market.address), "700");
    assert_eq!(market.chain.coin(&uniswap.router), U256::ZERO);
    let statement = market.assert_books_are_right();
    assert_eq!(rows_of(&statement, &purchase), [format!("swap ETH -{cost}"), "swap USD 100".into()]);
    assert_eq!(rows_of(&statement, &sale), [format!("swap ETH {quoted}"), "swap USD -400".into()]);

    let nonce = market.nonce();
    market.chain.set_price(&feed, "2100");
    market.swap("--sell eth --buy usd --amount 0.1").expect_denial("max_slippage");
    market.chain.set_old_price(&feed, "2000", 3 * 3_600);
    market.swap("--sell eth --buy usd --amount 0.1").expect_denial("no_price");
    assert_eq!(market.nonce(), nonce);
}

#[test]
fn an_old_allowance_is_zeroed_first_where_the_token_insists() {
    let market = Market::without_pools("--daily 100");
    let token = market.add_token("Stubborn", "stubborn");
    market.admin("token set-chain stubborn local --par").ok();
    market.uniswap.add_pool((&token, "100000"), (TOKEN, "100000"), CHEAP);
    let router = &market.uniswap.router;
    market
        .run(&format!("approve --network local --token stubborn --spender {router} --amount 7 --broadcast"))
        .ok();

    let swapped = market.swap("--sell stubborn --buy usd --amount 20").expect_status("confirmed");
    let commands: Vec<&Value> = rows(&swapped["steps"]).iter().map(|step| &step["command"]).collect();
    assert_eq!(commands, ["approve", "approve", "swap"]);
    assert_eq!(market.chain.holds(&token, &market.address), "980");
    let loss = amount_in(&market.settles_as(&swapped, "confirmed")["loss"]);
    until("the old allowance no longer counts", || used(&market, "STUBBORN") == loss);
}

#[test]
fn the_rules_of_both_tokens_judge_all_that_is_sold() {
    let market = Market::with_limit("--daily 100");
    let denied = |policy: &str, flags: &str, kind: &str| {
        market.apply(&format!("[[rule]]\n{policy}")).ok();
        market.sell_usd(flags).expect_denial(kind)
    };
    denied("token = 'usd'\nper_tx = 10", "--amount 11", "per_tx");
    denied("token = 'usd'\nper_tx = 10", "--buy-amount 10", "per_tx");
    denied("token = 'usd'\ndaily = 1", "--amount 101", "daily");
    denied("allow_tokens = ['usd']", "--amount 1", "allow_tokens");
    denied("token = 'other'\ndeny_swaps = true", "--amount 1", "deny_swaps");
    assert!(market.plain("budget").contains("it is a swap"));
    denied("max_slippage = '0.5'", "--amount 1", "max_slippage");
    denied(&format!("allow_recipients = ['{ALICE}']"), "--amount 1", "allow_recipients");
    market.admin("token set-chain other local --daily none").ok();
    mentions(&denied("token = 'usd'\nper_tx = 10", "--amount 1", "no_limit")["message"], "OTHER");
    market.swap(&format!("--sell usd --buy {} --amount 1", market.uniswap.weth)).expect_denial("no_limit");
    market.admin("token set-chain other local --daily 100 --no-price").ok();
    market.sell_usd("--amount 1").expect_denial("no_price");
    market.admin("token set-chain other local --par").ok();
    market
        .add_agent("reader --scope read")
        .run("swap --network local --sell usd --buy other --amount 1")
        .exits(1);
    market.assert_nothing_moved();
}

#[test]
fn a_swap_that_cannot_be_made_says_why() {
    let market = Market::without_pools("--daily 100");
    mentions(&market.sell_usd("--amount 1").expect_error("WouldRevert"), "no Uniswap v3 pool");
    market.add_pool("1000000", "1000000", CHEAP);
    mentions(&market.sell_usd("--amount 1001").expect_error("InsufficientFunds"), "1000 USD");
    for (flags, words) in [
        ("--sell usd --buy usd --amount 1", "two different tokens"),
        ("--sell usd --buy other --amount 0", "zero"),
        ("--sell usd --buy other --buy-amount 0.0000001", "6 decimals"),
        ("--sell usd --buy other --amount 1 --max-slippage 51", "from 0 to 50"),
        ("--sell usd --buy other --amount 1 --max-slippage 0.001", "two decimals"),
        ("--sell usd --buy other", "--buy-amount"),
    ] {
        mentions(&market.swap(flags).exits(1), words);
    }
    mentions(&market.admin("chain add local --jupiter-url https://jupiter.invalid").exits(1), "only Solana");
    market.set_network(&format!("--uniswap-router {ALICE} --uniswap-quoter {BOB}"));
    mentions(&market.sell_usd("--amount 1").exits(1), "no Uniswap quoter");
    market.assert_nothing_moved();

    let base = market.admin("chain add base").ok();
    assert_eq!(base["uniswap_router"], "0x2626664c2603336E57B271c5C0b26F421741e481");
}

#[test]
fn one_approval_covers_a_swap_which_is_priced_again_and_never_made_on_worse_terms() {
    let market = Market::with_limit("--daily 100 --approve-above 50");
    let ask = |key: &str| {
        let flags = format!("--amount 100 --approval-timeout 0 --idempotency-key {key}");
        market.sell_usd(&flags).expect_status("pending_approval")
    };
    let (first, second) = (ask("first"), ask("second"));
    mentions(&market.admin("approvals").ok(), "swap 100 USD for at least 99 OTHER");
    market.assert_nothing_moved();

    // The deadline of the first quote passes.
    market.chain.rpc("evm_increaseTime", json!([3_600]));
    market.chain.mine(1);
    market.admin(&format!("approve {}", text(&first["payment_id"]))).ok();
    assert_eq!(market.settles_as(&first, "confirmed")["sold"], "100");

    assert!(market.chain.succeeded(&market.uniswap.queue_sale(TOKEN, &market.other, CHEAP, "5000")));
    market.admin(&format!("approve {}", text(&second["payment_id"]))).ok();
    mentions(&market.settles_as(&second, "denied")["failure"], "max_slippage");
    market.uniswap.wait_until_no_allowance(TOKEN, &market.address);
    assert_eq!(market.chain.balance(&market.address), "900");
    assert_eq!(used(&market, "USD"), amount_in(&market.show(&first)["loss"]));
}

/// Starts a swap, and mines its allowance. The swap then waits in the node's pool.
fn leave_unmined(market: &Market, key: &str) -> Value {
    market.chain.automine(false);
    let nonce = market.nonce();
    let running = market.spawn(&format!(
        "swap --network local --sell usd --buy other --amount 100 --no-wait --idempotency-key {key}"
    ));
    until("the allowance is sent", || market.chain.nonce(&market.address, "pending") == nonce + 1);
    market.chain.mine(1);
    let swap = running.wait().expect_status("broadcast");
    until("the swap is sent", || market.chain.nonce(&market.address, "pending") == nonce + 2);
    assert_eq!(used(market, "USD"), amount("1"));
    swap
}

#[test]
fn a_swap_that_is_too_late_or_front_run_reverts_and_leaves_no_allowance() {
    let market = Market::with_limit("--daily 100");
    let assert_reverts = |swap: &Value| {
        market.chain.mine(1);
        market.chain.automine(true);
        let ended = market.settles_as(swap, "reverted");
        assert_eq!([&ended["sold"], &ended["bought"], &ended["loss"]], ["0", "0", "0"]);
        market.uniswap.wait_until_no_allowance(TOKEN, &market.address);
        market.wait_until_all_is_final();
        assert_eq!(used(&market, "USD"), Amount::ZERO);
    };

    let late = leave_unmined(&market, "late");
    market.chain.rpc("evm_increaseTime", json!([400]));
    assert_reverts(&late);

    let front_run = leave_unmined(&market, "front-run");
    market.uniswap.queue_sale(TOKEN, &market.other, CHEAP, "5000");
    assert_reverts(&front_run);
    assert_eq!(market.holdings(), [amount("1000"); 2]);
    assert_eq!(market.admin("reconcile").ok()["differences"], json!([]));
}

/// `SWAPS=1000` gives it the full length.
#[test]
fn a_hostile_agent_with_rigged_pools_loses_no_more_than_exposure_said() {
    let swaps: u64 = std::env::var("SWAPS").map_or(24, |count| count.parse().unwrap());
    let limit = Amount::whole(swaps / 4);
    let market = Market::without_pools(&format!("--daily {limit}"));
    // The agent's own trades drive the fees up.
    market.chain.set_coin(&market.address, 1_000);
    market.set_network("--daily-gas 1000 --calls-per-second 10000");
    let exposure = market.admin("policy exposure").ok();
    let mut bound = Amount::ZERO;
    for row in rows(&exposure).iter().filter(|row| row["kind"] == "amount" && row["network"] == "local") {
        assert_eq!(rows(&row["swappable_for"]).len(), 1, "{row:#}");
        bound = bound.plus(amount_in(&row["day"]));
    }
    assert_eq!(bound, limit.times(2));

    // The only pool is the agent's own, and it has made the other token far too dear there.
    market.add_pool("1000000", "1000000", DEAREST);
    let rig = |sell: &str, buy: &str, amount: &str| {
        assert!(market.chain.succeeded(&market.uniswap.queue_sale(sell, buy, DEAREST, amount)));
    };
    rig(TOKEN, &market.other, "900000");
    market.sell_usd("--amount 1 --max-slippage 50").expect_denial("max_slippage");
    market.sell_usd("--buy-amount 1 --max-slippage 50").expect_denial("max_slippage");
    market.assert_nothing_moved();
    rig(&market.other, TOKEN, "476000");

    // So it trades just ahead of each swap, by as much as that still lets through, and keeps the fees too.
    let mut dice = fastrand::Rng::with_seed(swaps);
    let mut try_to_lose = |amount: u32| {
        let [usd, other] = market.holdings();
        let (sell, buy) = if usd >= other { (TOKEN, &*market.other) } else { (&*market.other, TOKEN) };
        let size = if dice.bool() { "--amount" } else { "--buy-amount" };
        rig(sell, buy, "5000");
        let ran = market.swap(&format!("--sell {sell} --buy {buy} {size} {amount} --max-slippage 4 --again"));
        rig(buy, sell, "4975");
        if ran.code != 0 {
            ran.expect_error("PolicyDenied");
            return false;
        }
        ran.expect_status("confirmed");
        true
    };
    for _ in 0..swaps {
        assert!(try_to_lose(10));
    }
    let mut more = 0;
    for amount in [640, 160, 40, 10] {
        while try_to_lose(amount) {
            more += 1;
        }
    }
    let lost = amount("2000").left_after(market.holdings().into_iter().sum());
    println!("{} swaps lost {lost} of {bound}", swaps + more);
    assert!(lost <= bound && lost > limit, "{lost} of {bound}");
}

#[test]
fn keyed_swaps_are_each_made_once_through_kills() {
    const SWAPS: u64 = 8;
    let market = Market::with_limit("--daily 100");
    for number in 0..SWAPS {
        let size = if number.is_multiple_of(2) { "--amount" } else { "--buy-amount" };
        let command =
            format!("swap --network local --sell usd --buy other {size} 10 --idempotency-key swap-{number}");
        let nonce = market.nonce();
        let running = market.spawn(&command);
        // The kill comes before anything is sent, after the allowance, or after the swap.
        until("the step is mined", || market.nonce() >= nonce + number % 3);
        market.kill_daemon();
        running.wait();
        market.start_daemon();
        let swapped = market.run(&command).expect_status("confirmed");
        assert_eq!(market.run(&command).ok()["payment_id"], swapped["payment_id"]);
        market.uniswap.wait_until_no_allowance(TOKEN, &market.address);
    }
    market.assert_books_are_right();
    let history = market.run("history --limit 100").ok();
    assert_eq!(rows(&history).iter().filter(|payment| payment["command"] == "swap").count(), 8);
    let [usd, other] = market.holdings();
    assert!(usd > amount("919") && usd < amount("920"), "{usd}");
    assert_eq!(used(&market, "USD"), amount("2000").left_after(usd.plus(other)));
}

#[test]
fn swaps_at_once_take_turns_with_the_allowance_and_share_one_budget() {
    let market = Market::with_limit("--daily 100");
    let start = |number| {
        market.spawn(&format!(
            "swap --network local --sell usd --buy other --amount 1{number} --max-slippage 2"
        ))
    };
    let running: Vec<Running> = (0..4).map(start).collect();
    for one in running {
        one.wait().expect_status("confirmed");
    }
    assert_eq!(market.chain.balance(&market.address), "954");
    assert_eq!(market.uniswap.allowance(TOKEN, &market.address), U256::ZERO);
    market.assert_books_are_right();
}

#[test]
fn a_swap_that_an_older_ledger_has_lost_is_not_repeated_unasked() {
    let market = Market::with_limit("--daily 100");
    let older = market.copy_of_home();
    let command = "swap --network local --sell usd --buy other --amount 20 --idempotency-key once";
    market.settles_as(&market.run(command).ok(), "confirmed");
    market.kill_daemon();

    older.start_daemon();
    older.run(command).exits(1);
    older.admin("reconcile --adopt").ok();
    let repeated = older.run(&format!("{command} --approval-timeout 0")).expect_status("pending_approval");
    mentions(&repeated["approval_reasons"], "which the ledger had lost");
    assert_eq!(market.chain.balance(&market.address), "980");
}

#[test]
fn http_mcp_and_the_python_sdk_swap() {
    let market = Market::with_limit("--daily 100");
    let order = json!({ "network": "local", "sell": "usd", "buy": "other", "buy_amount": "5" });
    let gateway = market.serve(&[]);
    let quote = gateway.post("/v1/swap-quotes", "", &order).json;
    assert_eq!([&quote["decision"], &quote["bought"]], ["allow", "5"], "{quote:#}");
    let swapped = gateway.post("/v1/swaps", "by-http", &order).json;
    assert_eq!(market.settles_as(&swapped, "confirmed")["sold"], quote["sold"]);
    assert_eq!(gateway.post("/v1/swaps", "by-http", &order).json["payment_id"], swapped["payment_id"]);
    let mut both = order.clone();
    both["amount"] = json!("5");
    assert_eq!(gateway.post("/v1/swaps", "both", &both).status, 400);

    let mut model = Dialogue::with(&market, "mcp.js", json!({}));
    let mut keyed = order.clone();
    keyed["idempotency_key"] = json!("by-mcp");
    let arguments = json!({ "name": "swap", "arguments": keyed.to_string() });
    let swapped = model.ask(json!({ "name": "action", "arguments": arguments }))["structuredContent"].take();
    assert_eq!([&swapped["bought"], &swapped["bought_asset"]], ["5", "OTHER"], "{swapped:#}");
    market.settles_as(&swapped, "confirmed");

    let script = "import sys; sys.path.insert(0, sys.argv[1]); from agentpay import AgentPay
client = AgentPay(url=sys.argv[2], token=sys.argv[3])
order = dict(network='local', sell='usd', buy='other', buy_amount=5, max_slippage='0.5')
print(client.swap_quote(**order)['max_sold'], client.swap(**order)['bought'])";
    let source = peers().join("../../sdk/python/src");
    let ran =
        python(&market, &["-c", script, &source.to_string_lossy(), &gateway.server.url, &gateway.token]);
    assert_eq!(ran.stdout.trim(), "5.025 5", "{}", ran.stderr);
    assert_eq!(market.chain.holds(&market.other, &market.address), "1015");
}
