//! Searching the history, exporting it, and adding it up.

use crate::statements::{csv_rows, printed, sum};
use crate::support::*;

#[test]
fn a_payment_is_found_by_any_words_that_somebody_has_in_hand() {
    let world = World::new();
    world.admin(&format!("contact add Northwind {BOB}")).ok();
    let rent = world.pay_with("5", BOB, "--memo 'March rent, Café Straße' --reference INV-17").ok();
    let food = world.pay_with("6", ALICE, "--memo 'lunch in march'").ok();
    let seller = world.settling_seller("1");
    let bought = world.run(&format!("fetch {}/forecast", seller.url)).ok();
    let ids = |payments: &Value| rows(payments).iter().map(|it| text(&it["payment_id"])).collect::<Vec<_>>();
    let found = |words: &str| ids(&world.run(&format!("history --search '{words}'")).ok());

    let hash = text(&rent["tx_hash_hex"]);
    for words in ["RENT march", "inv-17", "northwind 17", "strasse \"cafe\"", &hash, &hash[..12], &hash[56..]]
    {
        assert_eq!(found(words), [text(&rent["payment_id"])], "{words}");
    }
    assert_eq!(found("march"), ids(&json!([food, rent])));
    assert_eq!(found("FORECAST"), [text(&bought["payment_id"])]);
    assert!(found("rent lunch").is_empty());
    assert!(found("lunch 0a11").is_empty(), "a short word is not looked for inside an address");

    let by_http = world.serve(&[]).ask("GET /v1/payments?search=rent%20Northwind").is(200);
    assert_eq!(ids(&by_http["items"]), [text(&rent["payment_id"])]);
    assert_eq!(world.add_agent("other").run("history --search rent").ok(), json!([]));
}

#[test]
fn a_search_follows_notes_and_names_that_came_after_an_earlier_search() {
    let world = World::new();
    let paid = world.settles_as(&world.pay("5", BOB).ok(), "confirmed");
    let found = |words: &str| rows(&world.run(&format!("history --search {words}")).ok()).len();
    assert_eq!([found("stationery"), found("northwind"), found("main")], [0, 0, 1]);

    world.admin(&format!("payment edit {} --note stationery", text(&paid["payment_id"]))).ok();
    world.admin(&format!("contact add Northwind {BOB}")).ok();
    assert_eq!([found("stationery"), found("northwind"), found("main")], [1, 1, 1]);
}

#[test]
fn a_filter_finds_payments_on_every_page_of_a_long_history() {
    let cli = Cli::new();
    cli.admin("setup --sandbox").ok();
    cli.admin("token set-chain usd sandbox --daily 100").ok();
    let lines = format!("{ALICE},0.01\n{BOB},0.02\n").repeat(120);
    let file = cli.write("rows.csv", format!("to,amount\n{lines}"));
    cli.run(&format!("batch {file} --network sandbox --token usd --broadcast")).ok();

    let all = cli.run("history --limit 1000").ok();
    let to_bob: Vec<String> =
        rows(&all).iter().filter(|it| it["amount"] == "0.02").map(|it| text(&it["payment_id"])).collect();
    assert_eq!(to_bob.len(), 120);
    // Each search indexes some more.
    for _ in 0..4 {
        let found = cli.run(&format!("history --to {BOB} --token USD --limit 1000")).ok();
        assert_eq!(rows(&found).iter().map(|it| text(&it["payment_id"])).collect::<Vec<_>>(), to_bob);
    }
    let older = cli.run(&format!("history --to {BOB} --before {}", to_bob[109])).ok();
    assert_eq!(rows(&older).len(), 10);
    assert_eq!(cli.run(&format!("report --to {BOB}")).ok()["totals"][0]["amount"], "2.4");
}

#[test]
fn an_adopted_payment_of_an_earlier_day_hides_none_from_a_period() {
    let now = jiff::Timestamp::now().as_second();
    let world = World::on(Anvil::start(&format!("--timestamp {}", now - 3 * 86_400)), "--daily 100");
    let paid = world.settles_as(&world.pay("5", BOB).ok(), "confirmed");
    world.spend_outside("");
    until("it is mined", || world.nonce() == 2);
    assert_eq!(rows(&world.admin("reconcile --adopt").ok()["adopted"]).len(), 1);

    let yesterday = jiff::Timestamp::from_second(now - 86_400).unwrap();
    let recent = world.admin(&format!("history --since {yesterday}")).ok();
    assert_eq!(rows(&recent).len(), 1, "{recent:#}");
    assert_eq!(recent[0]["payment_id"], paid["payment_id"]);
    let earlier = world.admin(&format!("report --until {yesterday}")).ok();
    assert_eq!(earlier["totals"][0]["asset"], "ETH");
}

#[test]
fn the_historys_csv_keeps_its_columns_and_gains_one_that_can_be_summed() {
    let world = World::new();
    world.admin(&format!("contact add landlord {BOB}")).ok();
    world.ask_above("20", "100");
    let rent = world.pay_with("25", BOB, "--reference INV-17 --approval-timeout 0").exits(2);
    world.admin(&format!("approve {}", text(&rent["payment_id"]))).ok();
    let rent = world.settles_as(&rent, "confirmed");
    world.pay("500", ALICE).expect_error("PolicyDenied");
    world.run(&format!("approve --network local --token usd --spender {BOB} --amount 9 --broadcast")).ok();
    world.sign("4", ALICE, "").ok();
    let seller = world.settling_seller("1");
    world.settles_as(&world.run(&format!("fetch {}/report", seller.url)).ok(), "confirmed");

    let csv = eventually("the funding is found", || {
        Some(printed(&world, "history --csv")).filter(|csv| csv.contains("receive"))
    });
    let released = "created_at,payment_id,status,command,agent,wallet,network_name,asset,amount,counterparty,\
                    tx_hash_hex,category,memo,note,direction,";
    assert!(csv.starts_with(released), "{csv}");
    let lines = csv_rows(&csv);
    let net = sum(lines.iter().map(|line| &line["signed_amount"]));
    assert_eq!(net.to_string(), world.chain.balance(&world.address));

    let line = |command: &str| lines.iter().rfind(|line| line["command"] == command).unwrap();
    let paid = line("transfer");
    let cells = ["amount", "signed_amount", "reference", "contact", "approved_by", "fee_asset"];
    assert_eq!(
        cells.map(|cell| &paid[cell]),
        ["25", "-25", "INV-17", "landlord", "the vault password", "ETH"]
    );
    let fee = paid["fee"].parse::<agentpay_protocol::Amount>().unwrap().to_base(18).unwrap();
    assert_eq!(fee.to_string(), text(&rent["receipt"]["fee_wei"]));
    assert!(line("fetch")["service"].ends_with("/report"));
    for command in ["fetch", "receive"] {
        assert!(world.chain.succeeded(&json!(line(command)["tx_hash_hex"])), "{command}");
    }
}

#[test]
fn a_report_has_fees_totals_months_two_way_splits_and_the_period_before() {
    let world = World::new();
    world.pay_with("10", ALICE, "--category food").ok();
    world.pay_with("20", BOB, "--category rent").ok();
    let last =
        world.add_agent("other --group ops --group sales").pay_with("3", ALICE, "--category food").ok();
    let month = text(&last["created_at"])[..7].to_owned();

    let by_group = world.admin("report --by group").ok();
    let [eth, usd] = &rows(&by_group["grand_totals"])[..] else { panic!("{by_group:#}") };
    assert_eq!((&usd["amount"], &usd["count"]), (&json!("33"), &json!(3)));
    let spent_on_gas = agentpay_protocol::U256::from(10u128.pow(19)) - world.chain.coin(&world.address);
    assert_eq!(text(&eth["fees"]), agentpay_protocol::Amount::from_base(spent_on_gas, 18).to_string());

    let csv = csv_rows(&printed(&world, "admin report --by agent,category --csv"));
    let in_dollars = csv.iter().filter(|line| line["asset"] == "USD");
    let split: Vec<String> =
        in_dollars.map(|line| format!("{} {} {}", line["agent"], line["category"], line["amount"])).collect();
    assert_eq!(split, ["main food 10", "main rent 20", "other food 3"]);
    assert_eq!(sum(csv.iter().map(|line| &line["fees"])).to_string(), text(&eth["fees"]));

    let by_month = world.admin(&format!("report --by month --since {month}")).ok();
    assert_eq!(by_month["totals"][0]["key"], month);
    let zoned = world.admin("report --timezone Pacific/Kiritimati").ok();
    let local = jiff::tz::TimeZone::get("Pacific/Kiritimati").unwrap();
    let day = local.to_datetime(text(&last["created_at"]).parse().unwrap()).date();
    assert_eq!(rows(&zoned["series"]).last().unwrap()["date"], day.to_string());

    let compared =
        world.admin(&format!("report --since {} --until 2200-01 --compare", text(&last["created_at"])));
    let compared = compared.ok();
    assert_eq!([&compared["totals"][0]["amount"], &compared["previous"]["totals"][0]["amount"]], ["3", "30"]);
    assert!(world.plain("report").contains("Budgets now"));
    assert_eq!(world.plain("report --month 2020-11").trim(), "Nothing was paid.");
    for flags in ["--compare", "--by agent,agent", "--by agent,month,service", "--month 11"] {
        world.run(&format!("report {flags}")).expect_error("InvalidInput");
    }
}
