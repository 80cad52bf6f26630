//! Limits in dollars.

use agentpay_protocol::Amount;

use crate::support::feeds::PriceFeed;
use crate::support::*;

const HOUR: u64 = 3_600;
const BUDGET: &str = "[[rule]]\nname = 'dollars'\ncurrency = 'USD'\ntoken = ['usd', 'gold']\ndaily = 200\n";

/// The wallet has `usd` at par and `gold` at 20 dollars, and only the policy limits them.
fn with_gold(world: World, policy: &str) -> (World, String, PriceFeed) {
    let gold = world.add_token("Dollar", "gold");
    let feed = world.chain.price_feed("20");
    world.admin(&format!("token set-chain gold local --daily none --price-feed {}", feed.address)).ok();
    world.apply(policy).ok();
    (world, gold, feed)
}

fn world_with(policy: &str) -> (World, String, PriceFeed) {
    with_gold(World::with_limit("--par"), policy)
}

fn pay_gold(cli: &Cli, amount: &str, flags: &str) -> Ran {
    cli.run(&format!("transfer --network local --token gold --to {ALICE} --amount {amount} {flags}"))
}

#[test]
fn one_budget_counts_two_networks_and_a_later_price_frees_nothing() {
    let (world, gold, feed) = world_with(BUDGET);
    let far = Anvil::start("--chain-id 1337");
    far.set_coin(&world.address, 1);
    far.mint(TOKEN, &world.address, "1000");
    world.admin(&format!("chain add far --chain-id 1337 --rpc-url {}", far.url())).ok();
    world.admin(&format!("token set-chain usd far --address {TOKEN} --par")).ok();
    let pay_far = |amount| {
        world.run(&format!("transfer --network far --token usd --to {ALICE} --amount {amount} --broadcast"))
    };

    assert_eq!(world.pay("50", ALICE).ok()["value_usd"], "50");
    let paid = pay_gold(&world, "5", "--broadcast").expect_status("confirmed");
    assert_eq!(paid["value_usd"], "100");
    pay_far("30").expect_status("confirmed");
    world.settles_as(&paid, "confirmed");

    world.chain.set_price(&feed, "0.01");
    world.restart_daemon();
    // A new scope has a new meter, which is filled from what was recorded.
    world.apply(&format!("{BUDGET}agent = 'main'")).ok();
    let violation = pay_far("21").expect_denial("daily");
    assert_eq!([&violation["used"], &violation["requested"]], ["180", "21"]);
    let budget = world.run("budget").ok()[0].take();
    assert_eq!([&budget["asset"], &budget["currency"], &budget["remaining"]], ["USD", "USD", "20"]);
    assert_eq!(budget["tokens"], json!(["GOLD", "USD"]));
    assert_eq!(world.show(&paid)["value_usd"], "100");
    let moved = [world.chain.balance(ALICE), world.chain.holds(&gold, ALICE), far.balance(ALICE)];
    assert_eq!(moved, ["50", "5", "30"]);

    let statement = world.run("statement --network local --since 2000-01-01").ok();
    let row = rows(&statement["rows"]).iter().find(|row| row["payment_id"] == paid["payment_id"]).unwrap();
    assert_eq!([&row["amount"], &row["value_usd"]], ["5", "100"]);
}

#[test]
fn a_stale_zero_negative_or_missing_price_denies() {
    let (world, gold, feed) = world_with(BUDGET);
    for (price, age, why) in [("20", 3 * HOUR, "stale"), ("0", 0, "zero"), ("-20", 0, "negative")] {
        world.chain.set_old_price(&feed, price, age);
        mentions(&pay_gold(&world, "1", "--broadcast").expect_denial("no_price")["message"], why);
    }
    // Signing with no node for the transaction still takes the price.
    let offline = "--nonce 0 --gas-limit 90000 --max-fee-per-gas-wei 9 --max-priority-fee-per-gas-wei 1";
    pay_gold(&world, "1", offline).expect_denial("no_price");
    assert_eq!(world.chain.holds(&gold, ALICE), "0");
    world.pay("1", ALICE).expect_status("confirmed");

    world.chain.set_old_price(&feed, "20", 3 * HOUR);
    world.admin(&format!("token set-chain gold local --price-feed {} --price-max-age 1d", feed.address)).ok();
    pay_gold(&world, "1", "--broadcast").expect_status("confirmed");
    mentions(&world.admin("token set-chain gold local --no-price").ok()["warnings"], "has no price");
    pay_gold(&world, "1", "--broadcast").expect_denial("no_price");
    assert_eq!(world.used(), "21");
}

#[test]
fn no_symbol_makes_a_token_a_dollar_and_a_feed_is_checked_when_it_is_saved() {
    let world = World::new();
    let fake = world.add_token("Dollar", "usdc");
    let applied = world.apply("[[rule]]\ncurrency = 'usd'\ntoken = 'usdc'\ndaily = 200").ok();
    mentions(&applied["warnings"], "usdc on local has no price");
    world
        .run(&format!("transfer --network local --token usdc --to {ALICE} --amount 1 --broadcast"))
        .expect_denial("no_price");
    assert_eq!(world.chain.holds(&fake, ALICE), "0");
    let on_base = world.admin(&format!("policy explain --network base --token usdc --to {ALICE} --amount 7"));
    assert_eq!(on_base.ok()["value_usd"], "7");

    let save = |feed: &str| world.admin(&format!("token set-chain usdc local --price-feed {feed}"));
    mentions(&save(TOKEN).expect_error("InvalidInput")["message"], "is no price feed");
    let feed = world.chain.price_feed("1");
    world.chain.poke(&feed.address, "quoteInEther()", &[]);
    mentions(&save(&feed.address).expect_error("InvalidInput")["message"], "not in dollars");
    for (line, why) in [("currency = 'EUR'", "EUR"), ("currency = 'USD'\ndaily_gas = 1", "never in dollars")]
    {
        mentions(&world.apply(&format!("[[rule]]\n{line}")).expect_error("InvalidInput")["message"], why);
    }
}

#[test]
fn people_are_asked_by_value_and_see_it_and_the_price_at_signing_counts() {
    let (world, gold, feed) = world_with(&format!("{BUDGET}per_tx = 150\napprove_above = 50"));
    assert_eq!(pay_gold(&world, "8", "").expect_denial("per_tx")["requested"], "160");
    let explained =
        world.admin(&format!("policy explain --network local --token gold --to {ALICE} --amount 3"));
    let explained = explained.ok();
    assert_eq!([&explained["decision"], &explained["value_usd"]], ["approve", "60"]);
    let limits = world.run("budget --all").ok();
    let spendable = rows(&limits["spendable"]).iter().find(|row| row["asset"] == "GOLD").unwrap();
    assert_eq!([&spendable["largest_payment"], &spendable["approve_above"]], ["7.5", "2.5"]);

    let asked = pay_gold(&world, "3", "--broadcast --approval-timeout 0").expect_status("pending_approval");
    let shown = world.plain("admin approvals");
    assert!(shown.contains("3 GOLD, worth 60 USD") && shown.contains("140 of 200 USD daily"), "{shown}");
    world.chain.set_price(&feed, "30");
    world.admin(&format!("approve {}", text(&asked["payment_id"]))).ok();
    assert_eq!(world.settles_as(&asked, "confirmed")["value_usd"], "90");
    assert_eq!([world.used(), world.chain.holds(&gold, ALICE)], ["90", "3"]);

    let exposure = world.admin("policy exposure").ok();
    let bound = |asset: &str| {
        let row = rows(&exposure).iter().find(|row| row["asset"] == asset).unwrap();
        [row["currency"].clone(), row["day"].clone(), row["week"].clone()]
    };
    assert_eq!(bound("GOLD"), ["USD", "200", "1400"]);
    assert_eq!(bound("GOLD+USD"), ["USD", "200", "1400"]);
}

#[test]
fn a_fee_counts_where_the_rule_names_the_token_that_pays_it() {
    let (world, ..) = world_with(BUDGET);
    let ether = world.chain.price_feed("2000");
    world.admin(&format!("token set-chain eth local --native --price-feed {}", ether.address)).ok();
    world.settles_as(&world.pay("10", ALICE).ok(), "confirmed");
    assert_eq!(world.used(), "10");

    world.apply(&BUDGET.replace("'gold'", "'eth'")).ok();
    let before = world.chain.coin(&world.address);
    world.settles_as(&world.pay("20", ALICE).ok(), "confirmed");
    let fee = Amount::from_base(before - world.chain.coin(&world.address), 18);
    let used = Amount::whole(30).plus(fee.times(2_000).rounded_up(6));
    assert_eq!(world.used(), used.to_string());
    // The rest of the budget leaves nothing for the fee.
    world.pay(&Amount::whole(200).left_after(used).to_string(), ALICE).expect_denial("daily");
    assert_eq!(world.chain.balance(ALICE), "30");
}

#[test]
fn a_batch_and_an_adopted_spend_count_at_their_value() {
    let (world, gold, _feed) = with_gold(World::with_own_key("--par"), BUDGET);
    let old = world.copy_of_home();
    let batch = |amount: &str| {
        let file = world.write("rows.csv", format!("to,amount\n{ALICE},{amount}\n{BOB},{amount}\n"));
        world.run(&format!("batch {file} --network local --token gold --broadcast"))
    };
    batch("6").expect_denial("daily");
    assert_eq!(world.chain.holds(&gold, ALICE), "0");
    batch("4").ok();
    until("both rows are paid", || world.chain.holds(&gold, BOB) == "4");
    world.run("daemon stop").ok();

    old.start_daemon();
    old.admin("reconcile --adopt").ok();
    assert_eq!(old.pay("41", ALICE).expect_denial("daily")["used"], "160");
}

#[test]
fn the_sandboxs_token_is_at_par() {
    let cli = Cli::new();
    cli.admin("setup --sandbox").ok();
    cli.apply("[[rule]]\ncurrency = 'USD'\ntoken = 'usd'\ndaily = 5").ok();
    let pay =
        || cli.run(&format!("transfer --network sandbox --token usd --to {ALICE} --amount 3 --broadcast"));
    assert_eq!(pay().ok()["value_usd"], "3");
    assert_eq!(pay().expect_denial("daily")["used"], "3");
}
