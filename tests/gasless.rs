//! A wallet without ether pays by user operations, through the real bundler.

use std::sync::Mutex;

use agentpay_protocol::{Amount, U256};

use crate::support::cctp::Bridged;
use crate::support::gasless::{ACCOUNT, ENTRY_POINT, Services};
use crate::support::*;
use crate::swaps::{Market, amount_in, used};
use crate::treasury::owners::{Kind, SAFE};

const ISSUER: &str = "0x1550000000000000000000000000000000000001";
const SEND: &str = "eth_sendUserOperation";

/// A new wallet with 100 of Circle's USDC, under the key `usd`, and no ether. It may spend 50 a day.
struct NoEther {
    cli: Cli,
    chain: Anvil,
    services: Services,
    address: String,
}

fn amount(text: &str) -> Amount {
    text.parse().unwrap()
}

impl NoEther {
    fn new() -> Self {
        let cli = Cli::new();
        let address = text(&cli.admin("setup").ok()["address"]).to_lowercase();
        let chain = Anvil::start("");
        let services = Services::start(&cli, &chain);
        let wallet = Self { cli, chain, services, address };
        let token = &wallet.services.token;
        wallet.node("usdc.js", &[ISSUER, token]);
        wallet.as_issuer("mint(address,uint256)", &[&wallet.address, &units("100")]);
        wallet.set_network(&format!("--chain-id 31337 --rpc-url {}", wallet.chain.url()));
        wallet
            .cli
            .admin(&format!("token set-chain usd local --symbol USDC --address {token} --daily 50"))
            .ok();
        wallet
    }

    fn with(flags: &str) -> Self {
        let wallet = Self::new();
        wallet.set_network(&format!("{} {flags}", wallet.services.flags()));
        wallet
    }

    fn node(&self, program: &str, arguments: &[&str]) -> Value {
        let mut command = self.cli.command("node");
        command.arg(peers().join(program)).arg(self.chain.url()).args(arguments);
        Running(command.spawn().unwrap()).wait().ok()
    }

    fn set_network(&self, flags: &str) -> Value {
        self.cli.admin(&format!("chain add local {flags}")).ok()
    }

    fn as_issuer(&self, function: &str, arguments: &[&str]) {
        assert!(self.chain.send_as(ISSUER, &self.services.token, &Anvil::encode(function, arguments)));
    }

    fn balance(&self, account: &str) -> String {
        self.chain.holds(&self.services.token, account)
    }

    fn spent(&self) -> Amount {
        amount("100").left_after(amount(&self.balance(&self.address)))
    }

    #[track_caller]
    fn pay(&self, amount: &str, to: &str, flags: &str) -> Value {
        self.cli.settles_as(&self.cli.pay_with(amount, to, flags).ok(), "confirmed")
    }

    /// What the paymaster of the newest operation may still take.
    fn allowance(&self) -> Amount {
        let paymaster = text(&self.services.bundler.calls(SEND).last().unwrap()["paymaster"]);
        let parties = [self.address.as_str(), &paymaster];
        Amount::from_base(self.chain.read(&self.services.token, "allowance(address,address)", &parties), 6)
    }

    /// The bundler says that it takes each operation, and sends none.
    fn make_bundler_lie(&self) {
        self.services.bundler.always(SEND, |_| Answer::Result(json!(format!("0x{}", "11".repeat(32)))));
    }

    /// Returns the payment, and its operation as the bundler got it.
    fn hand_over(&self, amount: &str, to: &str, flags: &str) -> (Value, Value) {
        let payment = self.cli.pay_with(amount, to, &format!("--no-wait {flags}")).ok();
        let payee = &to[2..];
        let operation = eventually("the bundler has it", || {
            self.services
                .bundler
                .calls(SEND)
                .into_iter()
                .rfind(|sent| text(&sent["callData"]).contains(payee))
        });
        (payment, operation)
    }

    fn bundle(&self, operations: &[&Value]) -> Value {
        let sent = self.node("gasless/bundle.js", &[&json!(operations).to_string()]);
        assert_eq!(sent["status"], "success");
        sent["hash"].clone()
    }

    fn let_operations_expire(&self) {
        self.chain.rpc("evm_increaseTime", json!([200]));
        self.chain.mine(1);
    }

    /// A new start makes the daemon compare the chain with its ledger.
    #[track_caller]
    fn assert_books_agree(&self) {
        until("everything is final", || {
            rows(&self.cli.admin("history --limit 1000").ok()).iter().all(|payment| payment["final"] == true)
        });
        self.cli.restart_daemon();
        self.cli.pay_with("1", ALICE, "--dry-run").ok();
        self.cli.admin("reconcile").ok();
        let statement = self.cli.admin("statement --network local --since 1d").ok();
        assert_eq!(statement["reconciled"], true, "{statement:#}");
        assert!(rows(&statement["rows"]).iter().all(|row| row["kind"] != "outside"), "{statement:#}");
        self.cli.assert_sums_match_payments();
        assert_eq!(self.chain.coin(&self.address), U256::ZERO);
    }
}

fn payee(index: usize) -> String {
    format!("0x{}", alloy_primitives::hex::encode(&alloy_primitives::keccak256(index.to_string())[..20]))
}

fn fee_of(payment: &Value) -> Amount {
    Amount::from_base(text(&payment["receipt"]["fee_wei"]).parse().unwrap(), 18)
}

#[test]
fn a_new_wallet_with_only_usdc_pays_a_transfer_and_then_an_x402_seller() {
    let wallet = NoEther::new();
    let cli = &wallet.cli;
    cli.pay("5", BOB).expect_error("InsufficientFunds");
    let saved = wallet.set_network(&format!("{} --fee-token usd", wallet.services.flags()));
    assert_eq!(saved["max_token_fee"], "0.1");
    assert_eq!(cli.pay_with("5", BOB, "--dry-run").ok()["max_fee"], "0.1");
    assert_eq!(wallet.chain.rpc("eth_getCode", json!([wallet.address, "latest"])), "0x");

    let first = wallet.pay("5", BOB, "");
    let code = wallet.chain.rpc("eth_getCode", json!([wallet.address, "latest"]));
    assert_eq!(code, format!("0xef0100{}", &ACCOUNT[2..]));
    assert_eq!((wallet.balance(BOB), wallet.spent()), ("5".into(), amount("5").plus(fee_of(&first))));
    assert!(!fee_of(&first).is_zero());
    assert_eq!((&first["fee_asset"], &first["tx_hash_hex"]), (&json!("USDC"), &first["receipt"]["tx_hash"]));

    let terms = json!({
        "rpc": wallet.chain.url(),
        "chainId": 31337,
        "token": wallet.services.token,
        "name": "USD Coin",
        "version": "2",
        "payTo": ALICE,
        "price": units("2"),
    });
    let seller = Serving::start(cli.command("node").arg(peers().join("seller.js")).arg(terms.to_string()));
    for route in ["v2", "mpp"] {
        let bought = cli.run(&format!("fetch {}/{route}", seller.url)).ok();
        assert_eq!(cli.settles_as(&bought, "confirmed")["purchase"]["outcome"], "paid");
    }
    assert_eq!(wallet.balance(ALICE), "4");

    // Its rows share bundles.
    let lines: Vec<String> = (0..6).map(|index| format!("{},0.5\n", payee(index))).collect();
    let file = cli.write("rows.csv", format!("to,amount\n{}", lines.concat()));
    cli.run(&format!("batch {file} --network local --token usd --broadcast")).ok();
    assert_eq!(wallet.balance(&payee(5)), "0.5");

    // The budget has all that left the wallet, and what the paymaster may still take.
    wallet.pay("1", BOB, "");
    until("the budget has just that", || amount(&cli.used()) == wallet.spent().plus(wallet.allowance()));
    assert_eq!(cli.used_of("gas"), "0");
    wallet.assert_books_agree();

    let left = amount("50").left_after(amount(&cli.used()));
    cli.pay(&left.to_string(), BOB).expect_denial("daily");
    wallet.pay(&left.left_after(amount("0.1")).to_string(), BOB, "");
    assert!(wallet.spent().plus(wallet.allowance()) <= amount("50"));
    let zeroing = format!("approve --network local --token usd --spender {BOB} --amount 0 --broadcast");
    cli.run(&zeroing).expect_denial("daily");

    cli.admin(&format!("drain --network local --to {ALICE} --yes")).ok();
    assert!(amount(&wallet.balance(&wallet.address)) < amount("0.1"));
}

#[test]
fn only_the_chain_says_what_became_of_an_operation() {
    let wallet = NoEther::with("--fee-token usd");
    let cli = &wallet.cli;
    wallet.pay("1", ALICE, "");
    wallet.make_bundler_lie();

    // One that fails in a good bundle is a failure, whatever else of ours that bundle pays.
    let (failing, its_operation) = wallet.hand_over("10", &payee(0), "");
    let (paying, other_operation) = wallet.hand_over("2", &payee(1), "");
    assert_eq!(cli.show(&failing)["status"], "broadcast");
    wallet.as_issuer("blacklist(address)", &[&payee(0)]);
    let bundle = wallet.bundle(&[&its_operation, &other_operation]);
    let failed = cli.settles_as(&failing, "reverted");
    assert_eq!(failed["receipt"]["tx_hash"], bundle);
    cli.settles_as(&paying, "confirmed");
    assert_eq!([wallet.balance(&payee(0)), wallet.balance(&payee(1))], ["0", "2"]);
    assert!(amount(&cli.used()) < amount("3.5"));

    // One that is given up holds its budget until its time is over, and can do nothing after that.
    let (cancelled, too_late) = wallet.hand_over("20", &payee(2), "");
    cli.run(&format!("payment speed-up {}", text(&cancelled["payment_id"]))).expect_error("InvalidInput");
    let cancelling = cli.spawn(&format!("payment cancel {}", text(&cancelled["payment_id"])));
    until("it is no longer sent", || cli.show(&cancelled)["status"] == "signed");
    assert!(amount(&cli.used()) > amount("23"));
    // One that the bundler has kept back is signed anew.
    let (kept_back, first_operation) = wallet.hand_over("3", &payee(3), "--idempotency-key kept");
    wallet.let_operations_expire();
    cli.settles_as(&cancelled, "expired");
    cancelling.wait();
    until("it is signed anew", || {
        let hash = cli.show(&kept_back)["user_operation"]["hash"].take();
        hash.is_string() && hash != kept_back["user_operation"]["hash"]
    });
    wallet.services.bundler.heal();
    cli.settles_as(&kept_back, "confirmed");
    wallet.bundle(&[&too_late]);
    assert_eq!(
        wallet.node("gasless/bundle.js", &[&json!([first_operation]).to_string()])["status"],
        "reverted"
    );
    assert_eq!([wallet.balance(&payee(2)), wallet.balance(&payee(3))], ["0", "3"]);
    assert!(amount(&cli.used()) < amount("7"));
    assert!(amount(&cli.used()) >= wallet.spent().plus(wallet.allowance()));
    wallet.assert_books_agree();

    // The paymaster gets no more than the admin allows, and a refusal signs nothing.
    let spent = wallet.spent();
    wallet.set_network("--max-token-fee 0.000001");
    mentions(&cli.pay("1", BOB).expect_error("TransactionRefused")["hint"], "--max-token-fee");
    wallet.services.paymaster.always("pm_getPaymasterStubData", |_| Answer::refusal("not in our policy"));
    mentions(&cli.pay("1", BOB).expect_error("TransactionRefused")["message"], "not in our policy");
    assert_eq!(wallet.spent(), spent);
}

#[test]
fn an_operation_whose_time_is_over_is_not_sent_again() {
    let wallet = NoEther::with("");
    let cli = &wallet.cli;
    wallet.pay("1", ALICE, "");
    wallet.set_network("--confirmations 5");
    wallet.make_bundler_lie();
    let (_, late) = wallet.hand_over("2", &payee(0), "");
    cli.run("daemon stop").ok();
    wallet.let_operations_expire();
    let times_sent = || wallet.services.bundler.calls(SEND).iter().filter(|sent| **sent == late).count();
    let before = times_sent();

    // Its end is not final yet, and a new start offers all that is open.
    cli.start_daemon();
    wallet.hand_over("3", &payee(1), "");
    assert_eq!(times_sent(), before);
}

#[test]
fn an_unsent_signature_does_not_keep_a_wallet_from_its_first_operation() {
    let wallet = NoEther::with("");
    let offline = "--nonce 0 --gas-limit 90000 --max-fee-per-gas-wei 9 --max-priority-fee-per-gas-wei 1";
    let unsent = wallet.cli.sign("1", ALICE, offline).expect_status("signed");
    wallet.pay("2", BOB, "");
    wallet.cli.settles_as(&unsent, "cancelled");
    assert_eq!([wallet.balance(ALICE), wallet.balance(BOB)], ["0", "2"]);
}

#[test]
fn a_sponsor_pays_the_gas_and_an_old_ledger_notices_what_it_lacks() {
    let wallet = NoEther::with(r#"--paymaster-context '{"sponsorshipPolicyId": "ours"}'"#);
    let old = wallet.cli.copy_of_home();
    let told = std::sync::Arc::new(Mutex::new(Value::Null));
    let noted = std::sync::Arc::clone(&told);
    wallet.services.paymaster.always("pm_getPaymasterData", move |call| {
        *noted.lock().unwrap() = call.params[3].clone();
        Answer::Pass
    });
    let first = wallet.pay("10", ALICE, "--idempotency-key first");
    assert_eq!(*told.lock().unwrap(), json!({ "sponsorshipPolicyId": "ours" }));
    assert_eq!(
        (fee_of(&first), wallet.spent(), wallet.cli.used()),
        (Amount::ZERO, amount("10"), "10".into())
    );
    wallet.assert_books_agree();

    // This copy knows of the delegation, so no nonce of the wallet's shows what it lacks.
    let newer = wallet.cli.copy_of_home();
    wallet.pay("20", BOB, "--idempotency-key second");
    wallet.cli.run("daemon stop").ok();
    for copy in [old, newer] {
        copy.start_daemon();
        copy.pay("1", ALICE).expect_error("Frozen");
        copy.admin("reconcile --adopt").ok();
        assert_eq!(copy.used(), "30");
        copy.pay_with("20", BOB, "--idempotency-key second").expect_error("AlreadyPaid");
        copy.pay_with("1", ALICE, "--dry-run").ok();
    }
    assert_eq!(wallet.spent(), amount("30"));
}

#[test]
fn a_treasury_is_drawn_on_by_operations_that_an_old_ledger_notices() {
    let world = World::with_own_key("--daily 100");
    Kind::Safe.grant(&world, "100", "");
    let services = Services::start(&world, &world.chain);
    world.admin(&format!("chain add local {}", services.flags())).ok();
    let coin = world.chain.coin(&world.address);
    let first = world.settles_as(&world.pay("1", ALICE).ok(), "confirmed");
    assert!(first["user_operation"].is_object());
    until("the delegation is final", || {
        rows(&world.admin("history").ok()).iter().all(|payment| payment["final"] == true)
    });

    // No token of the wallet's own moves, and none of its nonces.
    let old = world.copy_of_home();
    world.settles_as(&world.pay("20", BOB).ok(), "confirmed");
    assert_eq!((world.chain.holds(TOKEN, SAFE), world.chain.coin(&world.address)), ("979".into(), coin));
    world.restart_daemon();
    world.pay_with("1", ALICE, "--dry-run").ok();
    world.run("daemon stop").ok();

    old.start_daemon();
    old.pay("1", ALICE).expect_error("Frozen");
    old.admin("reconcile --adopt").ok();
    assert_eq!(old.used(), "21");
    old.pay_with("1", ALICE, "--dry-run").ok();
}

#[test]
fn a_swap_and_its_allowance_go_as_operations_that_the_sold_token_pays_for() {
    let market = Market::with_limit("--daily 100");
    let services = Services::start(&market, &market.chain);
    let token = &services.token;
    market.chain.place("Dollar", token);
    market.chain.mint(token, &market.address, "100");
    market.uniswap.add_pool((token, "100000"), (&market.other, "100000"), 500);
    market
        .admin(&format!("token set-chain usdf local --address {token} --symbol USDF --par --daily 50"))
        .ok();
    // The pools were made with high tips, and the bundler's price follows those.
    market.set_network(&format!("{} --fee-token usdf --max-token-fee 10", services.flags()));
    let ether = market.chain.coin(&market.address);

    let swapped = market.run("swap --network local --sell usdf --buy other --amount 50").ok();
    let swapped = market.settles_as(&swapped, "confirmed");
    assert_eq!(swapped["sold"], "50");
    let held = amount(&market.chain.holds(&market.other, &market.address));
    assert_eq!(held, amount("1000").plus(amount_in(&swapped["bought"])));

    // The budget has the loss, both fees, and the rest of the last allowance for a fee.
    let fees = amount("50").left_after(amount(&market.chain.holds(token, &market.address)));
    assert!(fees > fee_of(&swapped));
    let rest = amount("10").left_after(fee_of(&swapped));
    let counted = amount_in(&swapped["loss"]).plus(fees).plus(rest);
    until("the budget has just that", || used(&market, "USDF") == counted);
    assert_eq!(market.chain.coin(&market.address), ether);
    market.assert_books_are_right();
}

#[test]
fn a_route_to_the_fee_token_brings_its_own_fees_too() {
    let market = Market::with_limit("--daily 100");
    let services = Services::start(&market, &market.chain);
    let token = &services.token;
    market.chain.place("Dollar", token);
    market.chain.mint(token, &market.address, "40");
    market.uniswap.add_pool((token, "100000"), (&market.other, "100000"), 500);
    market
        .admin(&format!("token set-chain usdf local --address {token} --symbol USDF --par --daily 200"))
        .ok();
    market.set_network(&format!("{} --fee-token usdf --max-token-fee 10", services.flags()));
    market.chain.set_coin(&market.address, 0);
    market
        .apply("[[rule]]\ncurrency = 'USD'\ntoken = ['usdf', 'other']\ndaily = 500\nallow_routes = true")
        .ok();

    let transfer = format!("transfer --network local --token usdf --to {ALICE} --amount 60 --broadcast");
    market.run(&transfer).expect_status("confirmed");
    assert_eq!(market.chain.holds(token, ALICE), "60");
}

#[test]
fn a_bridge_needs_no_gas_on_either_side() {
    let pair = Bridged::with_limit("--daily 100");
    let _services = [("local", &pair.chain), ("far", &pair.far)].map(|(network, chain)| {
        let services = Services::start(&pair, chain);
        pair.admin(&format!("chain add {network} {}", services.flags())).ok();
        chain.set_coin(&pair.address, 0);
        services
    });
    pair.bridge("200", "").expect_status("confirmed");
    assert_eq!(pair.holdings(&pair.address), ["800", "200"]);
    assert_eq!(pair.alerts(), [""; 0]);
}

#[test]
fn a_burn_by_an_operation_that_an_older_ledger_lacks_is_minted_once_it_is_adopted() {
    let pair = Bridged::with_limit("--daily 500");
    let services = Services::start(&pair, &pair.chain);
    pair.admin(&format!("chain add local {}", services.flags())).ok();
    pair.settles_as(&pair.pay("1", BOB).ok(), "confirmed");
    until("the delegation is final", || {
        rows(&pair.admin("history").ok()).iter().all(|payment| payment["final"] == true)
    });
    pair.admin("wallet set main --outside-spends stop").ok();
    let older = pair.copy_of_home();
    pair.service.manner().is_late = true;
    pair.bridge("100", &format!("--to {ALICE} --no-wait")).ok();
    until("it is burnt", || pair.chain.burns() == 1);
    pair.kill_daemon();
    pair.service.manner().is_late = false;

    older.start_daemon();
    older.pay("1", BOB).expect_error("Frozen");
    older.admin("reconcile --adopt").ok();
    until("it is minted", || pair.far.balance(ALICE) == "100");
    assert_eq!((pair.chain.burns(), pair.far.mints()), (1, 1));
}

#[test]
fn keyed_operations_are_each_paid_once_through_kills_and_lost_answers() {
    let count = std::env::var("GASLESS_PAYMENTS").map_or(8, |count| count.parse().unwrap());
    let wallet = NoEther::with("--fee-token usd");
    let cli = &wallet.cli;
    let dice = Mutex::new(fastrand::Rng::with_seed(7));
    wallet.services.bundler.always(SEND, move |call| match dice.lock().unwrap().u8(..4) {
        0 => Answer::HangUp,
        1 => {
            call.forward();
            Answer::refusal("upstream timed out")
        }
        _ => Answer::Pass,
    });
    for index in 0..count {
        let command = Cli::transfer("0.25", &payee(index), &format!("--broadcast --idempotency-key {index}"));
        let running = cli.spawn(&command);
        // The kill comes while it is quoted, signed, or sent.
        let (service, method) = match index % 3 {
            0 => (&wallet.services.paymaster, "pm_getPaymasterData"),
            1 => (&wallet.services.bundler, SEND),
            _ => (&wallet.services.paymaster, "pm_getPaymasterStubData"),
        };
        until("it is under way", || json!(service.calls(method)).to_string().contains(&payee(index)[2..]));
        std::thread::sleep(std::time::Duration::from_millis(index as u64 * 37 % 200));
        cli.kill_daemon();
        running.wait();
        cli.start_daemon();
        until("the payment is confirmed", || cli.run(&command).json["status"] == "confirmed");
    }
    wallet.assert_books_agree();
    for index in 0..count {
        assert_eq!(wallet.balance(&payee(index)), "0.25", "payment {index}");
    }
    assert_eq!(amount(&cli.used()), wallet.spent().plus(wallet.allowance()));
    assert_eq!(wallet.chain.nonce(&wallet.address, "latest"), 1);

    // Fees ask nobody, so they are what an agent can lose where each payment needs a person.
    cli.apply("[[rule]]\napprove_above = 0").ok();
    let exposure = |cli: &Cli| {
        let rows_of_exposure = cli.admin("policy exposure").ok();
        rows(&rows_of_exposure).iter().find(|row| row["asset"] == "USDC").unwrap()["day"].clone()
    };
    assert_eq!(exposure(cli), "50");
    wallet.set_network("--fee-token none");
    assert_eq!(exposure(cli), wallet.allowance().to_string());
}

#[test]
fn only_the_admin_turns_it_on_and_only_for_the_known_code() {
    let world = World::new();
    let nowhere = world.proxy.url();
    let flags = format!("--bundler-url {nowhere} --paymaster-url {nowhere}");
    mentions(
        &world.admin(&format!("chain add local {flags}")).expect_error("InvalidInput"),
        "EntryPoint 0.8",
    );
    mentions(&world.admin("chain add local --fee-token usd").expect_error("InvalidInput"), "--paymaster-url");

    let services = Services::start(&world, &world.chain);
    let turn_on = format!("chain add local {}", services.flags());
    let real_code = world.chain.rpc("eth_getCode", json!([ACCOUNT, "latest"]));
    world.chain.place("Dollar", ACCOUNT);
    mentions(&world.admin(&turn_on).expect_error("InvalidInput"), "Simple7702Account");
    world.chain.rpc("anvil_setCode", json!([ACCOUNT, real_code]));
    assert_ne!(world.run(&format!("admin {turn_on} --non-interactive")).code, 0);

    // The URLs may hold keys.
    let secret_url = format!("{}/SECRETKEY", services.paymaster.url());
    let saved = world
        .admin(&format!(
            "chain add local --bundler-url {} --paymaster-url {secret_url}",
            services.bundler.url()
        ))
        .ok();
    for shown in [saved, world.run("admin chain list").ok(), world.admin("audit").ok()] {
        assert!(!shown.to_string().contains("SECRETKEY"), "{shown:#}");
    }

    // No rule and no approval gets an agent the signature of an operation, or a call of the wallet itself.
    let rule = format!(
        "[[rule]]\nallow_typed_data = true\nallow_calls = [{{ contract = '{}', function = ['0x12345678'] }}]",
        world.address
    );
    world.apply(&rule).ok();
    let operation = json!({
        "domain": { "name": "ERC4337", "version": "1", "chainId": 31337, "verifyingContract": ENTRY_POINT },
        "types": { "PackedUserOperation": [{ "name": "sender", "type": "address" }] },
        "primaryType": "PackedUserOperation",
        "message": { "sender": world.address },
    });
    let refusal =
        world.run(&format!("sign-typed-data --typed-data '{operation}'")).expect_error("InvalidInput");
    mentions(&refusal["message"], "user operation");
    let call = format!("tx broadcast --network local --to {} --data-hex 0x12345678", world.address);
    mentions(&world.run(&call).expect_error("InvalidInput")["message"], "cannot call itself");
    world.assert_nothing_moved();

    // A token that pays fees needs a budget. Gas flags ask for a transaction, and so does taking it all back.
    world
        .admin(&format!("token set-chain usdf local --address {} --symbol USDF --per-tx 5", services.token))
        .ok();
    world.set_network("--fee-token usdf");
    world.chain.poke(&services.token, "sudoMint(address,uint256)", &[&world.address, "1000000000000000000"]);
    mentions(&world.pay("1", ALICE).expect_denial("no_limit")["message"], "USDF");
    assert_eq!(world.pay_with("1", ALICE, "--tx-type 0x02").expect_status("confirmed")["nonce"], 0);
    world.set_network("--no-paymaster");
    assert_eq!(world.pay("1", ALICE).expect_status("confirmed")["nonce"], 1);
}
