//! A local Solana chain, the official sellers on it, and a funded wallet.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use agentpay_protocol::{Amount, U256};

use super::{Cli, Value, http, json, peers, rows, text, units};

/// Devnet's USDC, since the test chain has devnet's genesis hash.
pub const USDC: &str = "4zMMC9srt5Ri5X14GAgXhaHii3GnPAEERYPJgZJDncDU";
pub const SOL: u64 = 1_000_000_000;

/// A program of `tests/peers` that serves until it is dropped.
pub struct Peer {
    process: Child,
    /// Its first line.
    pub ready: Value,
    pub url: String,
}

impl Peer {
    pub fn start(program: &str, flags: &str) -> Self {
        Self::start_in("solana", program, flags)
    }

    pub fn start_in(folder: &str, program: &str, flags: &str) -> Self {
        let mut process = Command::new("node")
            .arg(peers().join(folder).join(program))
            .args(flags.split_whitespace())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let ready: Value = serde_json::from_str(&line).expect("run scripts/test, which installs the peers");
        Self { process, url: text(&ready["url"]), ready }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The address of a key that nobody has used.
pub fn new_address() -> String {
    let seed = alloy_primitives::keccak256(uuid::Uuid::new_v4()).0;
    bs58::encode(ed25519_dalek::SigningKey::from_bytes(&seed).verifying_key()).into_string()
}

pub struct Cluster {
    node: Peer,
    pub port: u16,
}

impl Cluster {
    /// A blockhash lasts 30 seconds, unless the flags say otherwise.
    pub fn start(flags: &str) -> Self {
        let node = match std::env::var("AGENTPAY_TEST_VALIDATOR") {
            Ok(url) => Peer::start("relay.js", &format!("--rpc {url}")),
            Err(_) => Peer::start("node.js", &format!("--block-ms 200 {flags}")),
        };
        let port = node.url.rsplit(':').next().unwrap().parse().unwrap();
        let cluster = Self { node, port };
        cluster.rpc("test_createMint", json!({ "address": USDC }));
        cluster
    }

    pub fn url(&self) -> &str {
        &self.node.url
    }

    #[track_caller]
    pub fn rpc(&self, method: &str, params: Value) -> Value {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut reply = http::post(self.port, &request).unwrap();
        assert!(reply["error"].is_null(), "{method}: {reply}");
        reply["result"].take()
    }

    pub fn fund(&self, address: &str, lamports: u64) {
        self.rpc("test_fund", json!({ "address": address, "lamports": lamports }));
    }

    /// In whole units of a token with 6 decimals.
    pub fn mint(&self, mint: &str, owner: &str, amount: &str) {
        self.rpc("test_mintTo", json!({ "mint": mint, "owner": owner, "amount": units(amount) }));
    }

    pub fn lamports(&self, owner: &str) -> u64 {
        self.rpc("test_balance", json!({ "owner": owner })).as_u64().unwrap()
    }

    /// In whole units of a token with 6 decimals.
    pub fn balance_of(&self, mint: &str, owner: &str) -> String {
        let held = self.rpc("test_balance", json!({ "owner": owner, "mint": mint }));
        Amount::from_base(U256::from(held.as_u64().unwrap()), 6).to_string()
    }

    pub fn balance(&self, owner: &str) -> String {
        self.balance_of(USDC, owner)
    }

    pub fn advance(&self, blocks: u64) {
        self.rpc("test_advance", json!({ "blocks": blocks }));
    }

    /// Every blockhash so far ends in a finalized block.
    pub fn expire_blockhashes(&self) {
        self.advance(160);
    }

    /// Those that name the address, oldest first.
    pub fn transactions(&self, address: &str) -> Vec<Value> {
        rows(&self.rpc("test_transactions", json!({ "address": address }))).clone()
    }

    pub fn seller(&self, mint: &str, pay_to: &str, flags: &str) -> Peer {
        Peer::start("seller.js", &format!("--rpc {} --mint {mint} --pay-to {pay_to} {flags}", self.url()))
    }
}

pub struct SolanaWorld {
    cli: Cli,
    pub chain: Cluster,
    pub address: String,
}

impl std::ops::Deref for SolanaWorld {
    type Target = Cli;

    fn deref(&self) -> &Cli {
        &self.cli
    }
}

/// The Solana account of the wallet that this agent uses.
pub fn solana_address(cli: &Cli) -> String {
    let wallet = cli.run("wallet").ok();
    let account = rows(&wallet["accounts"]).iter().find(|account| account["family"] == "solana");
    text(&account.unwrap_or_else(|| panic!("no Solana account in {wallet:#}"))["address"])
}

impl SolanaWorld {
    pub fn new() -> Self {
        Self::with_limit("--daily 100")
    }

    /// The wallet holds 10 SOL and 1000 `usd` on the network `local`, under these limits.
    pub fn with_limit(limits: &str) -> Self {
        Self::on(Cluster::start(""), limits)
    }

    pub fn on(chain: Cluster, limits: &str) -> Self {
        let world = Self::without_tokens(chain, limits);
        world.chain.mint(USDC, &world.address, "1000");
        world
    }

    pub fn without_tokens(chain: Cluster, limits: &str) -> Self {
        let cli = Cli::new();
        cli.admin("setup").ok();
        cli.admin(&format!(
            "chain add local --solana --rpc-url {} --confirmations 1 --daily-gas 1",
            chain.url()
        ))
        .ok();
        cli.admin(&format!("token set-chain usd local --address {USDC} {limits}")).ok();
        let address = solana_address(&cli);
        chain.fund(&address, 10 * SOL);
        Self { cli, chain, address }
    }

    /// Makes a Token-2022 mint, with 1000 in the wallet and a daily limit of 100.
    pub fn add_token(&self, key: &str, extensions: Value) -> String {
        let mint = text(&self.chain.rpc("test_createMint", json!({ "extensions": extensions })));
        self.chain.mint(&mint, &self.address, "1000");
        self.admin(&format!("token set-chain {key} local --address {mint} --daily 100")).ok();
        mint
    }
}
