//! A wallet that is the delegate of its owner's token account on Solana.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::support::solana::*;
use crate::support::*;

const ADD: &str = "treasury add --network local";
const REMOVE: &str = "treasury remove --network local --token usd";

/// The wallet holds only SOL, and its owner has 1000 USDC.
struct Owned {
    world: SolanaWorld,
    owner: String,
}

impl std::ops::Deref for Owned {
    type Target = SolanaWorld;

    fn deref(&self) -> &SolanaWorld {
        &self.world
    }
}

impl Owned {
    /// Only a transaction or the test makes a block, so no blockhash expires unasked.
    fn new(limits: &str) -> Self {
        let world = SolanaWorld::without_tokens(Cluster::start("--block-ms 0 --instant"), limits);
        let owner = new_address();
        world.chain.mint(USDC, &owner, "1000");
        Self { world, owner }
    }

    fn granted(limits: &str, terms: &str) -> Self {
        let owned = Self::new(limits);
        owned.grant("usd", terms);
        owned
    }

    fn grant(&self, token: &str, terms: &str) {
        let asked = self.add(token, terms).ok();
        assert_eq!(asked["status"], "needs_owner");
        self.sign_as_owner(&asked);
        assert_eq!(self.add(token, terms).ok()["status"], "active");
    }

    fn add(&self, token: &str, terms: &str) -> Ran {
        self.admin(&format!("{ADD} --token {token} --owner {} {terms}", self.owner))
    }

    fn sign_as_owner(&self, reply: &Value) {
        self.chain.rpc("test_signAsOwner", reply["to_sign"]["document"].clone());
    }

    fn thief_row(&self) -> Value {
        let found = self.admin("policy exposure --thief").ok();
        rows(&found).iter().find(|row| row["network"] == "local" && row["asset"] == "USDC").unwrap().clone()
    }

    fn held_sends(&self) -> usize {
        rows(&self.chain.rpc("test_heldSends", json!({}))).len()
    }

    /// `drawn` is all that the owner has lost.
    #[track_caller]
    fn assert_books_agree(&self, cli: &Cli, drawn: u64, paid: u64) {
        self.chain.advance(40);
        until("everything is final", || {
            rows(&cli.admin("history --limit 1000").ok()).iter().all(|payment| payment["final"] == true)
        });
        assert_eq!(self.chain.balance(&self.owner), (1_000 - drawn).to_string());
        assert_eq!(self.chain.balance(&self.address), (drawn - paid).to_string());
        assert_eq!(cli.used(), paid.to_string());
        assert_eq!(cli.admin("reconcile").ok()["differences"], json!([]));
        let statement = cli.admin("statement --since 1d --network local").ok();
        let balance = rows(&statement["balances"]).iter().find(|row| row["asset"] == "USDC").unwrap();
        let shown = ["money_in", "money_out", "difference"].map(|key| text(&balance[key]));
        assert_eq!(shown, [drawn, paid, 0].map(|units| units.to_string()), "{statement:#}");
    }
}

#[test]
fn a_wallet_without_tokens_pays_from_the_treasury_within_our_limits_and_the_chains() {
    let world = Owned::granted("--daily 60", "--limit 50");
    let (alice, bob) = (new_address(), new_address());
    world.pay_with("30", &alice, "--public-memo INV-7").expect_status("confirmed");
    assert_eq!(world.chain.balance(&alice), "30");
    mentions(&world.chain.transactions(&world.address)[0]["memo"], "INV-7");
    let budgets = world.run("budget").ok();
    assert_eq!(rows(&budgets).iter().find(|line| line["kind"] == "chain").unwrap()["remaining"], "20");

    world.pay("31", &bob).expect_denial("daily");
    mentions(&world.pay("21", &bob).expect_error("InsufficientFunds"), "limit on chain");
    world.pay("20", &bob).expect_status("confirmed");
    mentions(&world.pay("1", &bob).expect_error("InsufficientFunds"), "used up or revoked");
    assert_eq!(world.chain.transactions(&world.address).len(), 2);

    world.grant("usd", "--limit 5");
    world.pay("1", &bob).expect_status("confirmed");
    world.assert_books_agree(&world, 51, 51);
}

#[test]
fn the_set_up_is_checked_and_the_owner_is_told_what_to_sign() {
    let world = Owned::new("--daily 100");
    let refuses = |flags: &str, words: &str| {
        mentions(&world.admin(&format!("{ADD} --token usd {flags}")).expect_error("InvalidInput"), words);
    };
    let account = text(&world.chain.rpc("test_tokenAccount", json!({ "mint": USDC, "owner": world.owner })));
    refuses(&format!("--owner {}", world.owner), "--limit");
    refuses(&format!("--owner {} --limit 5 --every 1d", world.owner), "no period");
    refuses(&format!("--owner {account} --limit 5"), "not of a token account");
    refuses(&format!("--owner {} --limit 5", world.address), "has the key");
    refuses(&format!("--safe {}", world.owner), "--owner");
    let asked = world.add("usd", "--limit 2.5").ok();
    mentions(&asked["to_sign"], &format!("spl-token approve {account} 2.5 {}", world.address));
    world.sign_as_owner(&asked);
    assert_eq!(world.add("usd", "").ok()["kind"], "token_delegate");

    // Token-2022 has delegates too, and what one grant leaves out is named.
    let mint = world.add_token("newer", json!({}));
    world.chain.mint(&mint, &world.owner, "10");
    world.grant("newer", "--limit 7");
    mentions(&world.thief_row()["warnings"], &format!("7000000 base units of {mint}"));
    let payee = new_address();
    world.run(&format!("transfer --network local --token newer --to {payee} --amount 4 --broadcast")).ok();
    assert_eq!([&world.owner, &payee].map(|it| world.chain.balance_of(&mint, it)), ["6", "4"]);

    let removed = world.admin(REMOVE).ok();
    mentions(&removed["to_sign"], &format!("spl-token revoke {account}"));
    assert_eq!(world.thief_row()["ever"], "2.5");
    world.sign_as_owner(&removed);
    assert_eq!(world.thief_row()["ever"], "0");
    assert_eq!(world.admin(REMOVE).ok()["revoked"], true);
}

#[test]
fn a_draw_that_lands_after_a_revocation_counts_only_its_fee() {
    let world = Owned::granted("--daily 100", "--limit 50");
    let payee = new_address();
    world.chain.rpc("test_holdSends", json!({}));
    let payment = world.pay_with("20", &payee, "--no-wait").ok();
    until("it is sent", || world.held_sends() > 0);
    world.sign_as_owner(&world.admin(REMOVE).ok());
    world.chain.rpc("test_releaseSends", json!({}));
    world.chain.advance(40);
    world.settles_as(&payment, "reverted");
    assert_eq!([world.used(), world.chain.balance(&world.owner)], ["0", "1000"]);
    assert_eq!(world.admin("reconcile").ok()["differences"], json!([]));
}

#[test]
fn a_thief_with_the_key_gets_exactly_what_exposure_said() {
    let world = Owned::granted("--daily 50", "--limit 100");
    world.chain.mint(USDC, &world.address, "7");
    world.pay("30", &new_address()).expect_status("confirmed");
    let said = world.thief_row();
    world.admin("export-key --solana --output stolen.key --yes").ok();
    world.run("daemon stop").ok();
    let key = std::fs::read_to_string(world.path("stolen.key")).unwrap();

    let thief = new_address();
    for owner in [&world.address, &world.owner] {
        // Each amount that goes through is kept, from more than anybody has down to one base unit.
        for bit in (0..31).rev() {
            let mut terms = json!({ "secretKey": key.trim(), "mint": USDC, "owner": owner, "to": thief });
            terms["amount"] = json!(1_u64 << bit);
            world.chain.rpc("test_spend", terms);
        }
    }
    assert_eq!(world.chain.balance(&thief), "77");
    assert_eq!(["now", "day", "week", "ever"].map(|span| text(&said[span])), ["77"; 4]);
}

#[test]
fn purchases_are_paid_from_a_float_and_the_money_counts_once() {
    let world = Owned::granted("--daily 4", "--limit 100 --float 2");
    let payee = new_address();
    let seller = world.chain.seller(USDC, &payee, "--price 1000000");
    let buy = || world.run(&format!("fetch {}/v2", seller.url));
    for _ in 0..4 {
        let bought = buy().ok();
        world.chain.advance(40);
        world.settles_as(&bought, "confirmed");
    }
    buy().expect_denial("daily");
    assert_eq!(world.chain.balance(&payee), "4");
    // `receive --wait` does not take a refill for a customer's payment.
    let question = json!({ "network": "local", "token": "usd", "after_block": 0 });
    let arrived = Wire::to(&world).ask(&Wire::request(&world, "arrivals", question))["result"].take();
    assert_eq!(arrived["received_wei"], "0", "{arrived:#}");
    world.assert_books_agree(&world, 6, 4);
}

#[test]
fn draws_are_each_made_once_through_lost_sends_expiries_and_kills() {
    const PAYMENTS: usize = 18;
    // Our limit is exactly the sum, and the chain's is not, so a second payment would show.
    let world = Owned::granted(&format!("--daily {PAYMENTS}"), "--limit 500");
    let payees: Vec<String> = (0..PAYMENTS).map(|_| new_address()).collect();
    let pay = |index: usize, flags: &str| {
        world.pay_with("1", &payees[index], &format!("--idempotency-key {index} {flags}"))
    };

    // The first expires while the daemon is dead, and the second lands then.
    for (index, blocks) in [(0, 200), (1, 0)] {
        world.chain.rpc("test_holdSends", json!({}));
        pay(index, "--no-wait").ok();
        until("a send is held", || world.held_sends() > 0);
        world.kill_daemon();
        world.chain.advance(blocks);
        world.chain.rpc("test_releaseSends", json!({}));
        assert_eq!(world.chain.balance(&payees[index]), index.to_string());
        world.start_daemon();
        until("it is confirmed", || pay(index, "").json["status"] == "confirmed");
    }

    let (next, done) = (AtomicUsize::new(2), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while let index @ ..PAYMENTS = next.fetch_add(1, SeqCst) {
                    until("it is confirmed", || pay(index, "").json["status"] == "confirmed");
                    done.fetch_add(1, SeqCst);
                }
            });
        }
        for kill in 1..=4 {
            until("more payments are made", || done.load(SeqCst) >= 3 * kill);
            world.chain.rpc("test_loseAnswers", json!({ "count": 1 }));
            world.restart_daemon();
        }
    });
    for payee in &payees {
        assert_eq!(world.chain.balance(payee), "1", "{payee}");
    }
    world.assert_books_agree(&world, PAYMENTS as u64, PAYMENTS as u64);
}

#[test]
fn an_old_copy_signs_nothing_until_the_draws_that_it_lacks_are_adopted() {
    let world = Owned::granted("--daily 100", "--limit 500 --float 2");
    let payee = new_address();
    let seller = world.chain.seller(USDC, &new_address(), "--price 1000000");
    let old = world.copy_of_home();
    world.run(&format!("fetch {}/v2", seller.url)).ok();
    world.pay_with("30", &payee, "--idempotency-key rent").expect_status("confirmed");
    world.run("daemon stop").ok();

    old.start_daemon();
    mentions(&old.pay_with("30", &payee, "--idempotency-key rent").expect_error("Frozen"), "did not sign");
    assert_eq!(rows(&old.admin("reconcile --adopt").exits(1)["adopted"]).len(), 3);
    world.chain.expire_blockhashes();
    assert_eq!(old.admin("reconcile --adopt").ok()["frozen"], false);
    world.assert_books_agree(&old, 33, 31);
    mentions(
        &old.pay_with("30", &payee, "--idempotency-key rent --approval-timeout 0").exits(2),
        "may be a retry",
    );
    assert_eq!(world.chain.balance(&payee), "30");
}
