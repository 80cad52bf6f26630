//! Signing with no node: over the socket, and as a whole process.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use agentpay_protocol::call::{Call, Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::client::Client;
use agentpay_protocol::home::Home;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, U256, Wei};
use k256::ecdsa::SigningKey;
use rusqlite::Connection;

use crate::support::anvil::foundry;
use crate::support::{ALICE, Cli, GWEI, TOKEN, json};
use crate::timing::{compare, timed};

pub const KEY: &str = "0x0707070707070707070707070707070707070707070707070707070707070707";
pub const LIMITS: &str = "--per-tx 100 --daily 1000000000 --weekly 1000000000";

static NEXT_NONCE: AtomicU64 = AtomicU64::new(0);

pub fn home_of(cli: &Cli) -> Home {
    Home { dir: cli.home(), socket: cli.home().join("daemon.sock") }
}

pub fn connect(cli: &Cli) -> Client {
    Client::connect(
        &home_of(cli),
        agentpay_protocol::frame::Auth::Token(agentpay_protocol::frame::Secret::new(&cli.token())),
    )
    .unwrap()
}

pub fn add_offline_network(cli: &Cli) {
    cli.admin("chain add offline --chain-id 900900 --daily-gas 1000000").ok();
    cli.admin(&format!("token set-chain usd offline --address {TOKEN} --decimals 6 {LIMITS}")).ok();
}

pub fn offline_wallet() -> Cli {
    let cli = Cli::new();
    cli.admin(&format!("setup --key-file {}", cli.write("key", KEY))).ok();
    add_offline_network(&cli);
    cli
}

pub fn transfer(network: &str) -> Spend {
    let operation = Operation::Transfer {
        token: "usd".into(),
        to: ALICE.into(),
        amount: Quantity::Units("0.01".parse::<Amount>().unwrap()),
    };
    Spend { idempotency_key: Some(uuid::Uuid::new_v4().to_string()), ..Spend::new(network, operation) }
}

pub fn sign(client: &mut Client) {
    let fee = Some(Wei(U256::from(GWEI)));
    let nonce = Some(NEXT_NONCE.fetch_add(1, Relaxed));
    let transaction = TransactionOptions {
        nonce,
        gas_limit: Some(80_000),
        max_fee_per_gas_wei: fee,
        max_priority_fee_per_gas_wei: fee,
        tx_type: None,
    };
    let signed: serde_json::Value =
        client.call(Call::Spend(Box::new(Spend { transaction, ..transfer("offline") }))).unwrap();
    assert_eq!(signed["status"], json!(Status::Signed));
}

fn bare_signer() -> impl FnMut() {
    let (key, mut hash) = (SigningKey::from_slice(&[7; 32]).unwrap(), [1; 32]);
    move || hash = key.sign_prehash_recoverable(&hash).unwrap().0.r().to_bytes().into()
}

/// With the ledger's settings, and one table.
fn bare_database(path: &str) -> Connection {
    let connection = Connection::open(path).unwrap();
    let settings = format!(
        "PRAGMA key = \"x'{}'\"; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;
         PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA wal_autocheckpoint = 4000;
         CREATE TABLE rows (body BLOB)",
        &KEY[2..]
    );
    connection.execute_batch(&settings).unwrap();
    connection
}

pub fn one_client() {
    let cli = offline_wallet();
    let mut client = connect(&cli);
    let mut bare = bare_signer();
    let database = bare_database(&cli.path("floor"));
    let mut insert = database.prepare("INSERT INTO rows VALUES (zeroblob(256))").unwrap();
    let mut floor = || {
        insert.execute([]).unwrap();
        bare();
    };
    compare(
        "one signature, against a SQLCipher commit of one row and a bare signature",
        Some(3.0),
        3_000,
        || timed(|| sign(&mut client)),
        || timed(&mut floor),
    );
}

/// The time of one signature, while each client makes `each` of them.
fn sign_at_once(clients: &mut [Client], each: u32) -> Duration {
    let count = clients.len() as u32 * each;
    let all = || {
        std::thread::scope(|scope| {
            for client in clients {
                scope.spawn(move || (0..each).for_each(|_| sign(client)));
            }
        })
    };
    timed(all) / count
}

pub fn many_clients() {
    let cli = offline_wallet();
    let mut many: Vec<Client> = (0..64).map(|_| connect(&cli)).collect();
    let mut one = [connect(&cli)];
    compare(
        "a signature among 64 clients', against one client's",
        Some(0.4),
        9,
        || sign_at_once(&mut many, 50),
        || sign_at_once(&mut one, 500),
    );
}

pub fn whole_process() {
    let cli = offline_wallet();
    let run = |program: &str, arguments: String| {
        timed(|| assert!(cli.command(program).args(arguments.split(' ')).output().unwrap().status.success()))
    };
    let flags = format!(
        "--gas-limit 80000 --max-fee-per-gas-wei {GWEI} --max-priority-fee-per-gas-wei {GWEI} --json"
    );
    let ours = || {
        format!(
            "transfer --network offline --token usd --to {ALICE} --amount 0.01 --nonce {} {flags}",
            NEXT_NONCE.fetch_add(1, Relaxed)
        )
    };
    let casts = format!(
        "mktx {TOKEN} transfer(address,uint256) {ALICE} 10000 --private-key {KEY} \
         --chain 900900 --nonce 0 --gas-limit 80000 --gas-price {GWEI} \
         --priority-gas-price {GWEI}"
    );
    let cast = foundry("cast").display().to_string();
    compare(
        "the `transfer` process, against `cast mktx`",
        Some(0.6),
        300,
        || run(env!("CARGO_BIN_EXE_agentpay"), ours()),
        || run(&cast, casts.clone()),
    );
}
