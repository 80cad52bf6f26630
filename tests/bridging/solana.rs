//! Between an anvil and Solana, where Circle's programs are a stand-in.

use super::{assert_nothing_is_held, commands_of, used_on, waits_for};
use crate::support::cctp::{Attestations, LOCAL_DOMAIN, MESSENGER};
use crate::support::solana::{Cluster, SOL, USDC, new_address, solana_address};
use crate::support::*;

const SOLANA_DOMAIN: u32 = 5;

/// The wallet holds 1000 `usd` on `local`, and only SOL on `sol`.
struct WithSolana {
    world: World,
    cluster: Cluster,
    service: Attestations,
    account: String,
}

impl WithSolana {
    fn new(has_table: bool) -> Self {
        let world = World::on(Anvil::with_cctp(31337, LOCAL_DOMAIN), "--daily 100");
        let cluster = Cluster::start("");
        let link = json!({
            "token": USDC,
            "domain": LOCAL_DOMAIN,
            "remoteMessenger": MESSENGER,
            "remoteToken": TOKEN,
            "hasTable": has_table,
        });
        let words = cluster.rpc("test_cctp", link);
        world.chain.link_cctp(SOLANA_DOMAIN, &text(&words[0]), &text(&words[1]));

        let service = Attestations::start();
        service.watch_anvil(LOCAL_DOMAIN, &world.chain);
        let port = cluster.port;
        service.watch(SOLANA_DOMAIN, move |signature| {
            let params = json!({ "signature": signature });
            let request =
                json!({ "jsonrpc": "2.0", "id": 1, "method": "test_cctpMessage", "params": params });
            alloy_primitives::hex::decode(http::post(port, &request)?["result"].as_str()?).ok()
        });
        world.set_network(&service.flags(LOCAL_DOMAIN));
        // The cluster has devnet's genesis hash, so all else is built in.
        let endpoints = format!("--rpc-url {} --cctp-api-url {}", cluster.url(), service.site.url);
        world.admin(&format!("chain add sol --solana {endpoints} --confirmations 1")).ok();
        world.admin(&format!("token set-chain usd sol --address {USDC} --daily 100")).ok();
        let account = solana_address(&world);
        cluster.fund(&account, SOL);
        Self { world, cluster, service, account }
    }

    fn bridge(&self, from: &str, to: &str, flags: &str) -> Ran {
        self.world.run(&format!("bridge --network {from} --to-network {to} --token usd {flags}"))
    }

    /// The fee budget has counted just what the wallet has lost, and the books agree with the chains.
    #[track_caller]
    fn assert_books_are_right(&self) {
        assert_nothing_is_held(&self.world);
        let budgets = self.world.run("budget").ok();
        let fees =
            rows(&budgets).iter().find(|line| line["kind"] == "gas" && line["network"] == "sol").unwrap();
        let spent = agentpay_protocol::U256::from(SOL - self.cluster.lamports(&self.account));
        assert_eq!(fees["used"], agentpay_protocol::Amount::from_base(spent, 9).to_string());
        assert_eq!(self.world.admin("reconcile").ok()["differences"], json!([]));
        self.world.run("statement").ok();
        assert_eq!(self.world.alerts(), [""; 0]);
    }
}

#[test]
fn usdc_goes_to_solana_and_back() {
    let both = WithSolana::new(true);
    let there = both.bridge("local", "sol", "--amount 200 --fast").expect_status("confirmed");
    assert_eq!(both.cluster.balance(&both.account), "199.974");
    assert_eq!(there["counterparty"], both.account);

    let back = both.bridge("sol", "local", &format!("--amount 50 --to {ALICE}")).expect_status("confirmed");
    assert_eq!(commands_of(&back), ["bridge", "mint"]);
    assert_eq!([both.cluster.balance(&both.account), both.world.chain.balance(ALICE)], ["149.974", "50"]);
    both.bridge("sol", "local", &format!("--amount 51 --to {ALICE}")).expect_denial("daily");

    both.world.settles_as(&there, "confirmed");
    both.world.settles_as(&back, "confirmed");
    assert_eq!([used_on(&both.world, "local"), used_on(&both.world, "sol")], ["0.026", "50"]);
    both.assert_books_are_right();
}

#[test]
fn a_stranger_on_solana_is_paid_through_an_approval_an_expiry_and_a_kill() {
    let both = WithSolana::new(true);
    let payee = new_address();
    both.world.apply("[[rule]]\napprove_above = 10").ok();
    both.service.manner().is_late = true;
    both.service.manner().gives_expired = true;
    let flags = format!("--amount 20 --fast --to {payee} --approval-timeout 0");
    let asked = both.bridge("local", "sol", &flags).expect_status("pending_approval");
    assert_eq!(both.world.admin("approvals").ok()[0]["recipient"], payee);
    both.world.admin(&format!("approve {}", text(&asked["payment_id"]))).ok();
    waits_for(&both.world, &asked, "not attested");

    both.cluster.mint(USDC, &payee, "0");
    both.cluster.rpc("test_holdSends", json!({}));
    both.service.manner().is_late = false;
    until("the mint is sent", || both.cluster.rpc("test_heldSends", json!({})) != json!([]));
    both.world.kill_daemon();
    both.cluster.rpc("test_releaseSends", json!({ "discard": true }));
    both.cluster.expire_blockhashes();
    both.world.start_daemon();

    both.world.settles_as(&asked, "confirmed");
    assert_eq!((both.cluster.balance(&payee), both.world.chain.burns()), ("19.9974".into(), 1));
    both.assert_books_are_right();
}

#[test]
fn a_burn_on_solana_that_lands_while_the_daemon_is_down_is_minted_once() {
    let both = WithSolana::new(true);
    both.cluster.mint(USDC, &both.account, "100");
    both.cluster.rpc("test_holdSends", json!({}));
    let flags = "--amount 30 --idempotency-key move-1";
    both.bridge("sol", "local", &format!("{flags} --no-wait")).ok();
    both.world.kill_daemon();
    both.cluster.rpc("test_releaseSends", json!({}));
    both.cluster.expire_blockhashes();
    both.world.start_daemon();

    let paid = both.bridge("sol", "local", flags).expect_status("confirmed");
    both.world.settles_as(&paid, "confirmed");
    assert_eq!(
        [both.cluster.balance(&both.account), both.world.chain.balance(&both.world.address)],
        ["70", "1030"]
    );
    both.assert_books_are_right();
}

#[test]
fn a_burn_on_solana_that_an_older_ledger_lacks_is_minted_once_it_is_adopted() {
    let both = WithSolana::new(true);
    both.cluster.mint(USDC, &both.account, "100");
    let older = both.world.copy_of_home();
    both.service.manner().is_late = true;
    let sent = both.bridge("sol", "local", &format!("--amount 30 --to {ALICE} --no-wait")).ok();
    waits_for(&both.world, &sent, "not attested");
    both.world.kill_daemon();
    both.cluster.expire_blockhashes();
    both.service.manner().is_late = false;

    older.start_daemon();
    older.admin("reconcile --adopt");
    until("it is minted", || both.world.chain.balance(ALICE) == "30");
}

#[test]
fn nothing_is_burnt_that_solana_would_not_mint() {
    let both = WithSolana::new(false);
    mentions(&both.bridge("local", "sol", "--amount 5").expect_error("InvalidInput"), "does not fit");
    both.world.assert_nothing_moved();

    let both = WithSolana::new(true);
    let refusal =
        |to: &str, code| both.bridge("local", "sol", &format!("--amount 5 --to {to}")).expect_error(code);
    mentions(&refusal(USDC, "InvalidInput"), "not a wallet");
    mentions(&refusal(ALICE, "InvalidInput"), "Solana");
    let frozen = new_address();
    both.cluster.mint(USDC, &frozen, "1");
    both.cluster.rpc("test_freeze", json!({ "mint": USDC, "owner": frozen }));
    mentions(&refusal(&frozen, "WouldRevert"), "is frozen");
    both.world.assert_nothing_moved();
}
