//! A wallet that is an access key of its owner's account on Tempo. The owner signs with cast.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use agentpay_protocol::{Amount, U256};

use crate::support::tempo::*;
use crate::support::*;

const KEYCHAIN: &str = "0xaaaaaaaa00000000000000000000000000000000";
const AUTHORIZE: &str = "authorizeKey(address,uint8,(uint64,bool,(address,uint256,uint64)[],bool,\
                         (address,(bytes4,address[])[])[]))";
const ADD: &str = "treasury add --network local --token usd";
const REMOVE: &str = "treasury remove --network local --token usd";

/// The wallet holds nothing, and its owner has 1000 pathUSD.
struct Owned {
    world: TempoWorld,
    owner: String,
    owners_key: String,
}

impl std::ops::Deref for Owned {
    type Target = TempoWorld;

    fn deref(&self) -> &TempoWorld {
        &self.world
    }
}

fn amount(typed: &str) -> Amount {
    typed.parse().unwrap()
}

impl Owned {
    fn new(limits: &str) -> Self {
        let world = TempoWorld::without_tokens(TempoChain::start(""), limits);
        let owners_key = alloy_primitives::keccak256(uuid::Uuid::new_v4()).to_string();
        let owner = world.chain.cast(&format!("wallet address {owners_key}"));
        world.chain.fund(PATH_USD, &owner, "1000");
        Self { world, owner, owners_key }
    }

    /// The owner is left with exactly 1000 again.
    fn granted(limits: &str, terms: &str) -> Self {
        let owned = Self::new(limits);
        let asked = owned.add(terms).ok();
        assert_eq!(asked["status"], "needs_owner");
        owned.sign_as_owner(&asked);
        assert_eq!(owned.add(terms).ok()["status"], "active");
        owned.chain.fund(PATH_USD, &owned.owner, &owned.lost().to_string());
        owned
    }

    fn add(&self, terms: &str) -> Ran {
        self.admin(&format!("{ADD} --owner {} {terms}", self.owner))
    }

    #[track_caller]
    fn cast_as_owner(&self, arguments: &str) {
        let receipt = self.chain.cast(&format!("{arguments} --private-key {} --json", self.owners_key));
        assert_eq!(serde_json::from_str::<Value>(&receipt).unwrap()["status"], "0x1");
    }

    /// Runs the commands that were printed, which must make the calls of the document.
    #[track_caller]
    fn sign_as_owner(&self, reply: &Value) {
        let instructions = text(&reply["to_sign"]["instructions"]);
        let commands: Vec<&str> =
            instructions.lines().filter_map(|line| line.strip_prefix("  cast ")).collect();
        let calls = rows(&reply["to_sign"]["document"]["calls"]);
        assert_eq!(commands.len(), calls.len(), "{instructions}");
        for (command, call) in commands.into_iter().zip(calls) {
            self.cast_as_owner(&command.replace('\'', ""));
            let sent = self.chain.rpc("eth_getTransactionByHash", json!([self.chain.landed().last()]));
            assert_eq!([&sent["calls"][0]["to"], &sent["calls"][0]["input"]], [&call["to"], &call["data"]]);
        }
    }

    fn call_keychain(&self, function: &str, arguments: &str) {
        let wallet = &self.address;
        self.cast_as_owner(&format!(
            "send {KEYCHAIN} {function} {wallet} {arguments} --tempo.fee-token {PATH_USD}"
        ));
    }

    /// What the owner lacks of its 1000.
    fn lost(&self) -> Amount {
        amount("1000").left_after(self.chain.amount_of(PATH_USD, &self.owner))
    }

    fn chain_budget(&self) -> Value {
        rows(&self.run("budget").ok()).iter().find(|line| line["kind"] == "chain").unwrap().clone()
    }

    fn thief_row(&self) -> Value {
        let found = self.admin("policy exposure --thief").ok();
        rows(&found)
            .iter()
            .find(|row| row["network"] == "local" && row["asset"] == "pathUSD")
            .unwrap()
            .clone()
    }

    /// All that the owner lost is in the wallet, or counts as an amount or as a fee.
    #[track_caller]
    fn assert_books_agree(&self, paid: &str) {
        until("everything is final", || {
            rows(&self.admin("history --limit 1000").ok()).iter().all(|payment| payment["final"] == true)
        });
        let fees = self.lost().left_after(amount(paid)).left_after(self.held()).to_string();
        assert_eq!([self.used(), self.used_of("gas")], [paid, &fees]);
        assert_eq!(self.admin("reconcile").ok()["differences"], json!([]));
        let statement = self.admin("statement --since 1d --network local").ok();
        let balance = rows(&statement["balances"]).iter().find(|row| row["asset"] == "pathUSD").unwrap();
        let shown = ["money_in", "money_out", "fees", "difference"].map(|key| text(&balance[key]));
        assert_eq!(shown, [&self.lost().to_string(), paid, &fees, "0"], "{statement:#}");
    }

    fn dropped_sends(&self) -> u64 {
        self.chain.rpc("test_stats", json!([{}]))["dropped"].as_u64().unwrap()
    }
}

#[test]
fn an_empty_wallet_pays_from_the_treasury_within_our_limits_and_the_chains() {
    let world = Owned::granted("--daily 60", "--limit 50 --every 1d");
    let paid = world.pay_with("30", ALICE, "--public-memo INV-7").expect_status("confirmed");
    assert_eq!(paid["fee_asset"], "pathUSD");
    assert_eq!([world.chain.balance(ALICE), world.chain.balance(&world.address)], ["30", "0"]);
    let budget = world.chain_budget();
    assert_eq!([&budget["limit"], &budget["used"]], ["50", &world.lost().to_string()], "{budget:#}");
    assert_eq!(budget["window"], "every 1d");
    assert!(world.plain("doctor --network local").contains("its treasury pays the fees"));

    let sent_before = world.chain.landed().len();
    world.pay("31", BOB).expect_denial("daily");
    mentions(&world.pay("20", BOB).expect_error("InsufficientFunds"), "limit on chain");
    mentions(&world.pay(&text(&budget["remaining"]), BOB).expect_error("InsufficientFunds"), "for its fee");
    mentions(&world.pay_with("1", BOB, "--nonce 0").expect_error("InvalidInput"), "--nonce");
    assert_eq!(world.chain.landed().len(), sent_before);

    // Whoever gets a signed draw can send it.
    let signed = world.sign("5", BOB, "").expect_status("signed");
    world.chain.rpc("eth_sendRawTransaction", json!([signed["raw_tx_hex"]]));
    world.settles_as(&signed, "confirmed");
    assert_eq!(world.chain.balance(BOB), "5");
    assert_eq!(world.chain.cast(&format!("nonce {}", world.owner)), "1", "a draw took the owner's nonce");
    world.assert_books_agree("35");
}

#[test]
fn a_key_whose_limit_would_not_bind_it_is_not_saved_until_the_owner_narrows_it() {
    let world = Owned::new("--daily 100");
    mentions(&world.add("").expect_error("InvalidInput"), "--limit");
    let own = world.admin(&format!("{ADD} --owner {} --limit 5", world.address));
    mentions(&own.expect_error("InvalidInput"), "has the key");
    mentions(&world.admin(&format!("{ADD} --safe {BOB}")).expect_error("InvalidInput"), "--owner");

    world.call_keychain(AUTHORIZE, &format!("0 ({},false,[],true,[])", u64::MAX));
    mentions(&world.add("").expect_error("InvalidInput"), "has no limit");
    mentions(&world.add("--limit 20 --every 1d").expect_error("InvalidInput"), "never renewed");
    let asked = world.add("--limit 20").ok();
    assert_eq!(asked["status"], "needs_owner");
    assert_eq!(world.admin("treasury list").ok(), json!([]));
    world.sign_as_owner(&asked);
    let saved = world.add("").ok();
    assert_eq!([&saved["kind"], &saved["limit"]], ["access_key", "20"]);
    assert_eq!(saved["warnings"], json!([]));

    let set_scope = "setAllowedCalls(address,(address,(bytes4,address[])[])[])";
    world.call_keychain(set_scope, &format!("[({PATH_USD},[(0xa9059cbb,[{ALICE}])]),({BOB},[])]"));
    mentions(&world.thief_row()["warnings"], "more than its limit");
    mentions(&world.pay("1", BOB).expect_error("WouldRevert"), "has not allowed");
    world.pay("1", ALICE).expect_status("confirmed");
    world.sign_as_owner(&world.add("").ok());
    assert_eq!(world.thief_row()["warnings"], json!([]));
}

#[test]
fn a_revoked_key_pays_nothing_and_is_never_granted_again() {
    let world = Owned::granted("--daily 100", "--limit 50");
    let removed = world.admin(REMOVE).ok();
    assert_eq!(world.thief_row()["ever"], "50");
    world.add("").ok();
    world.sign_as_owner(&removed);

    mentions(&world.pay("1", ALICE).expect_error("InsufficientFunds"), "revoked");
    assert_eq!(world.thief_row()["ever"], "0");
    mentions(&world.add("--limit 5").expect_error("InvalidInput"), "another wallet");
    assert_eq!(world.admin(REMOVE).ok()["revoked"], true);
    assert_eq!(world.chain.balance(ALICE), "0");
}

#[test]
fn a_draw_that_the_chain_reverts_counts_only_its_fee() {
    let world = Owned::granted("--daily 100", "--limit 50");
    let lowered = world.add("--limit 10").ok();
    let signed = world.sign("20", ALICE, "").expect_status("signed");
    world.sign_as_owner(&lowered);
    let before = world.lost();
    world.chain.rpc("eth_sendRawTransaction", json!([signed["raw_tx_hex"]]));
    world.settles_as(&signed, "reverted");
    let fee = world.lost().left_after(before).to_string();
    assert_eq!([world.used(), world.used_of("gas")], ["0", &fee]);
    assert_eq!(world.admin("reconcile").ok()["differences"], json!([]));
}

#[test]
fn a_draw_cannot_be_sped_up() {
    let world = Owned::granted("--daily 100", "--limit 50");
    world.chain.fail_sends("drop");
    let waiting = world.pay_with("1", ALICE, "--no-wait").ok();
    until("the node has dropped a send", || world.dropped_sends() > 0);
    let speed_up = format!("payment speed-up {} --no-wait", text(&waiting["payment_id"]));
    mentions(&world.run(&speed_up).expect_error("InvalidInput"), "takes no nonce");
}

#[test]
fn a_thief_with_the_key_gets_exactly_what_exposure_said() {
    let world = Owned::granted("--daily 50", "--limit 300 --every 3d");
    world.pay("30", ALICE).expect_status("confirmed");
    let said = world.thief_row();
    assert_eq!(said["now"], amount("300").left_after(world.lost()).to_string());
    world.admin("export-key --output stolen.key --yes").ok();
    world.run("daemon stop").ok();
    let key = std::fs::read_to_string(world.path("stolen.key")).unwrap();
    let key = format!("0x{}", key.trim().trim_start_matches("0x"));

    let Owned { owner, world: TempoWorld { chain, address: wallet, .. }, .. } = &world;
    let succeeds = |contract: &str, call: &str| {
        let data = chain.cast(&format!("calldata {call}"));
        let flags =
            format!("--rpc {} --key {key} --owner {owner} --to {contract} --data {data}", chain.url());
        let mut thief = world.command("node");
        thief.arg(peers().join("tempo/thief.js")).args(flags.split_whitespace());
        Running(thief.spawn().unwrap()).wait().ok()["succeeded"] == true
    };
    assert!(!succeeds(PATH_USD, &format!("approve(address,uint256) {BOB} 1")));
    assert!(!succeeds(
        KEYCHAIN,
        &format!("updateSpendingLimit(address,address,uint256) {wallet} {PATH_USD} 9")
    ));
    for spans in [&["now", "day"][..], &[], &["week"], &["ever"]] {
        let question =
            format!("getRemainingLimitWithPeriod(address,address,address) {owner} {wallet} {PATH_USD}");
        let left: U256 = chain.cast(&format!("call {KEYCHAIN} {question}"))[..66].parse().unwrap();
        let most = left.min(chain.amount_of(PATH_USD, owner).to_base(6).unwrap());
        assert!(succeeds(PATH_USD, &format!("transfer(address,uint256) {BOB} {most}")));
        for span in spans {
            assert_eq!(chain.balance(BOB), said[span], "{span}");
        }
        if !spans.is_empty() {
            assert!(!succeeds(PATH_USD, &format!("transfer(address,uint256) {BOB} 1")));
        }
        chain.advance(3 * 86_400);
    }
}

#[test]
fn purchases_are_paid_from_a_float_that_covers_their_fees_and_the_money_counts_once() {
    let world = Owned::granted("--daily 100", "--limit 5.5 --float 1");
    let seller = world.chain.seller("--price 1000000");
    let buy = |route: &str| world.run(&format!("fetch {}/{route}", seller.url));
    // The second finds its price in the wallet, and nothing for its fee.
    // The last refill gets less than its float.
    for route in ["charge/sponsored", "charge", "charge/push", "charge", "charge/sponsored"] {
        world.settles_as(&buy(route).ok(), "confirmed");
    }
    mentions(&buy("charge").expect_error("InsufficientFunds"), "could not be refilled");
    assert_eq!(world.chain.balance(&text(&seller.ready["payTo"])), "5");
    world.assert_books_agree("5");
}

#[test]
fn a_channels_deposit_is_at_most_half_of_the_float() {
    let world = Owned::granted("--daily 100", "--limit 5 --float 0.5");
    let seller = world.chain.seller("--price 10000 --deposit 1000000");
    world.run(&format!("fetch {}/session", seller.url)).ok();
    assert_eq!(world.used(), "0.25");
    assert!(world.lost() > amount("0.75") && world.lost() < amount("0.8"), "{}", world.lost());
}

#[test]
fn draws_are_each_made_once_through_lost_sends_expiries_and_kills() {
    const PAYMENTS: usize = 18;
    // Our limit is exactly the sum, and the chain's is not, so a second payment would show.
    let world = Owned::granted(&format!("--daily {PAYMENTS}"), "--limit 500");
    let payee = |index: usize| format!("0x{:040x}", 0xfeed_0000 + index);
    let pay = |index: usize, flags: &str| {
        world.pay_with("1", &payee(index), &format!("--idempotency-key {index} {flags}"))
    };

    // The first expires while the daemon is dead, and the second lands then.
    for (index, seconds) in [(0, 60), (1, 0)] {
        world.chain.fail_sends("drop");
        pay(index, "--no-wait").ok();
        until("the node has dropped a send", || world.dropped_sends() > 0);
        world.kill_daemon();
        world.chain.advance(seconds);
        world.chain.fail_sends("none");
        world.chain.rpc("test_landDropped", json!([{}]));
        assert_eq!(world.chain.balance(&payee(index)), index.to_string());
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
            world.chain.rpc("test_failSends", json!([{ "kind": "hang-up", "count": 1 }]));
            world.restart_daemon();
        }
    });
    for index in 0..PAYMENTS {
        assert_eq!(world.chain.balance(&payee(index)), "1", "payment {index}");
    }
    world.assert_books_agree(&PAYMENTS.to_string());
}

#[test]
fn an_old_copy_signs_nothing_until_the_draws_that_it_lacks_are_adopted() {
    let world = Owned::granted("--daily 50", "--limit 500 --float 2");
    let seller = world.chain.seller("--price 1000000");
    let old = world.copy_of_home();
    world.run(&format!("fetch {}/charge/sponsored", seller.url)).ok();
    world.pay_with("30", BOB, "--idempotency-key rent").expect_status("confirmed");
    world.run("daemon stop").ok();

    old.start_daemon();
    mentions(&old.pay_with("30", BOB, "--idempotency-key rent").expect_error("Frozen"), "did not sign");
    let first = old.admin("reconcile --adopt").exits(1);
    assert_eq!(first["differences"][0]["kind"], "too_early", "{first:#}");
    assert_eq!(rows(&first["adopted"]).len(), 3, "{first:#}");
    world.chain.advance(30);
    assert_eq!(old.admin("reconcile --adopt").ok()["frozen"], false);

    assert_eq!(old.pay("20", ALICE).expect_denial("daily")["used"], "31");
    let statement = old.admin("statement --since 1d --network local").ok();
    let balance = rows(&statement["balances"]).iter().find(|row| row["asset"] == "pathUSD").unwrap();
    assert_eq!([&balance["money_out"], &balance["difference"]], ["31", "0"], "{statement:#}");
    old.admin(&format!("token set-chain usd local --address {PATH_USD} --daily 100")).ok();
    mentions(
        &old.pay_with("30", BOB, "--idempotency-key rent --approval-timeout 0").exits(2),
        "may be a retry",
    );
    assert_eq!(world.chain.balance(BOB), "30");
}
