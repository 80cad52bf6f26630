//! Swaps on Solana, with stand-ins for Jupiter's API and its program.

use agentpay_protocol::{Amount, U256};

use crate::support::solana::{Peer, SOL, SolanaWorld};
use crate::support::*;
use crate::swaps::{amount, amount_in, rows_of, used};

/// The wallet holds 1000 `usd` and no `other`. Both are at par, and the exchange keeps half a percent.
struct Market {
    world: SolanaWorld,
    jupiter: Peer,
    other: String,
}

impl std::ops::Deref for Market {
    type Target = SolanaWorld;

    fn deref(&self) -> &SolanaWorld {
        &self.world
    }
}

impl Market {
    fn new() -> Self {
        let world = SolanaWorld::with_limit("--daily 100 --par");
        let jupiter = Peer::start("jupiter.js", &format!("--rpc {}", world.chain.url()));
        world.admin(&format!("chain add local --jupiter-url {}", jupiter.url)).ok();
        let other = text(&world.chain.rpc("test_createMint", json!({})));
        world.admin(&format!("token set-chain other local --address {other} --daily 100 --par")).ok();
        let market = Self { world, jupiter, other };
        market.set_rate(995, 1_000, None);
        market
    }

    /// It gives `out` base units for each `given`.
    fn set_rate(&self, out: u64, given: u64, fault: Option<&str>) {
        self.chain.rpc("test_jupiterRate", json!({ "out": out, "in": given, "fault": fault }));
    }

    fn have_api_answer(&self, test: Value) {
        assert_eq!(http::ask(&self.jupiter.url, "POST /test", &[], &test.to_string()).status, 200);
    }

    fn swap(&self, flags: &str) -> Ran {
        self.run(&format!("swap --network local {flags}"))
    }

    fn sell_usd(&self, flags: &str) -> Ran {
        self.swap(&format!("--sell usd --buy other {flags}"))
    }

    fn holdings(&self) -> [String; 2] {
        [self.chain.balance(&self.address), self.chain.balance_of(&self.other, &self.address)]
    }

    fn assert_books_are_right(&self) -> Value {
        assert_eq!(self.admin("reconcile").ok()["differences"], json!([]));
        let statement = self.admin("statement --network local --since 1d").ok();
        assert_eq!(statement["reconciled"], true, "{statement:#}");
        statement
    }
}

#[test]
fn an_exact_input_and_an_exact_output_count_what_they_lose() {
    let market = Market::new();
    let sale = market.sell_usd("--amount 200").expect_status("confirmed");
    assert_eq!([&sale["sold"], &sale["bought"]], ["200", "199"]);
    let purchase = market.sell_usd("--buy-amount 99.5").expect_status("confirmed");
    assert_eq!([&purchase["sold"], &purchase["bought"]], ["100", "99.5"]);
    assert_eq!(market.holdings(), ["700", "298.5"]);

    assert_eq!(market.settles_as(&sale, "confirmed")["loss"], "1");
    market.settles_as(&purchase, "confirmed");
    assert_eq!(used(&market, "USDC"), amount("1.5"));
    // The first has paid rent for the account of the token that it bought.
    let fees = U256::from(10 * SOL - market.chain.lamports(&market.address));
    assert_eq!(market.used_of("gas"), Amount::from_base(fees, 9).to_string());
    let statement = market.assert_books_are_right();
    assert_eq!(rows_of(&statement, &sale), ["swap OTHER 199", "swap USDC -200"]);
}

#[test]
fn sol_is_wrapped_and_unwrapped_within_the_swap() {
    let market = Market::new();
    market.admin("token set-chain sol local --native --daily 1 --par").ok();
    let sol = || Amount::from_base(U256::from(market.chain.lamports(&market.address)), 9);

    market.set_rate(995, 1_000_000, None);
    let purchase = market.swap("--sell sol --buy usd --buy-amount 1.99").expect_status("confirmed");
    assert_eq!([&purchase["sold"], &purchase["bought"]], ["2", "1.99"]);
    market.set_rate(995, 1, None);
    let sale = market.swap("--sell usd --buy sol --amount 1").expect_status("confirmed");
    assert_eq!([&sale["sold"], &sale["bought"]], ["1", "0.995"]);

    market.settles_as(&purchase, "confirmed");
    market.settles_as(&sale, "confirmed");
    assert_eq!(sol().plus(amount(&market.used_of("gas"))), amount("8.995"));
    assert_eq!(used(&market, "SOL"), amount("0.01"));
    market.assert_books_are_right();
}

#[test]
fn nothing_is_signed_unless_the_programs_are_known_and_the_simulation_shows_just_the_swap() {
    let market = Market::new();
    let third = text(&market.chain.rpc("test_createMint", json!({})));
    market.chain.mint(&third, &market.address, "1000");
    let refusal = || text(&market.sell_usd("--amount 100").exits(1)["error"]["message"]);

    for (trick, words) in [
        ("other program", "no swap needs"),
        ("tip", "no swap needs"),
        ("old instruction", "instruction"),
        ("divert", "another account"),
        ("no route", "No routes found"),
        ("busy", "429"),
    ] {
        market.have_api_answer(json!({ "trick": trick }));
        let message = refusal();
        assert!(message.contains(words), "{trick}: {message}");
    }
    market.have_api_answer(json!({ "mint": third }));
    for (fault, words) in [("take", "also take"), ("approve", "give away"), ("shortchange", "buy less")] {
        market.set_rate(995, 1_000, Some(fault));
        let message = refusal();
        assert!(message.contains(words), "{fault}: {message}");
    }
    market.set_rate(900, 1_000, None);
    market.sell_usd("--amount 100").expect_denial("max_slippage");
    assert_eq!(market.chain.transactions(&market.address), Vec::<Value>::new());
    assert_eq!(used(&market, "USDC"), Amount::ZERO);
}

#[test]
fn the_limit_on_the_chain_is_ours_whatever_the_api_wrote() {
    let market = Market::new();
    market.have_api_answer(json!({ "trick": "no limit" }));
    market.chain.rpc("test_holdSends", json!({}));
    let running = market.spawn("swap --network local --sell usd --buy other --amount 100");
    until("a send is held", || !rows(&market.chain.rpc("test_heldSends", json!({}))).is_empty());
    market.set_rate(989, 1_000, None);
    market.chain.rpc("test_releaseSends", json!({}));
    market.chain.expire_blockhashes();
    let failed = running.wait().exits(1);
    until("its budget is free", || used(&market, "USDC").is_zero());
    assert_eq!(market.holdings(), ["1000", "0"], "{failed:#}");
}

#[test]
fn what_a_swap_takes_beyond_its_simulation_is_charged_and_raises_an_alert() {
    let market = Market::new();
    let third = text(&market.chain.rpc("test_createMint", json!({})));
    market.chain.mint(&third, &market.address, "1000");
    market.admin(&format!("token set-chain third local --address {third} --daily 100")).ok();
    market.have_api_answer(json!({ "mint": third }));
    market.chain.rpc("test_holdSends", json!({}));
    let running = market.spawn("swap --network local --sell usd --buy other --amount 100");
    until("a send is held", || !rows(&market.chain.rpc("test_heldSends", json!({}))).is_empty());
    market.set_rate(995, 1_000, Some("take"));
    market.chain.rpc("test_releaseSends", json!({}));

    let swapped = market.settles_as(&running.wait().ok(), "confirmed");
    mentions(&swapped["warnings"], "more than its simulation showed");
    mentions(&market.admin("alerts").ok(), "simulation_missed");
    assert_eq!(used(&market, "THIRD"), amount("0.000001"));
    market.assert_books_are_right();
}

#[test]
fn keyed_swaps_are_each_made_once_through_kills_and_expired_blockhashes() {
    let market = Market::new();
    for number in 0..4 {
        let command = format!(
            "swap --network local --sell usd --buy other --amount 10 --idempotency-key swap-{number}"
        );
        market.chain.rpc("test_holdSends", json!({}));
        let running = market.spawn(&command);
        until("a send is held", || !rows(&market.chain.rpc("test_heldSends", json!({}))).is_empty());
        market.kill_daemon();
        running.wait();
        // Every other one is lost for good, and the rest land while the daemon is dead.
        if number % 2 == 0 {
            market.chain.expire_blockhashes();
        }
        market.chain.rpc("test_releaseSends", json!({}));
        market.start_daemon();
        let swapped = market.run(&command).expect_status("confirmed");
        assert_eq!(amount_in(&market.settles_as(&swapped, "confirmed")["loss"]), amount("0.05"));
    }
    assert_eq!(market.holdings(), ["960", "39.8"]);
    assert_eq!(used(&market, "USDC"), amount("0.2"));
    market.assert_books_are_right();
}
