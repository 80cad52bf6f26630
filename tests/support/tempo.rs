//! A local Tempo chain, the official sellers on it, and a funded wallet.

use std::process::Command;

use agentpay_protocol::Amount;

use super::anvil::foundry;
use super::solana::Peer;
use super::{Cli, Value, http, json, rows, text, units};

pub const PATH_USD: &str = "0x20c0000000000000000000000000000000000000";
pub const ALPHA_USD: &str = "0x20c0000000000000000000000000000000000001";

pub struct TempoChain {
    node: Peer,
    pub port: u16,
}

impl TempoChain {
    /// It has the testnet's chain id, unless the flags say otherwise.
    pub fn start(flags: &str) -> Self {
        let node = Peer::start_in("tempo", "node.js", flags);
        let port = node.url.rsplit(':').next().unwrap().parse().unwrap();
        Self { node, port }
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

    /// In whole units. It writes no log.
    pub fn fund(&self, token: &str, address: &str, amount: &str) {
        self.rpc("test_fund", json!([{ "token": token, "address": address, "amount": units(amount) }]));
    }

    pub fn amount_of(&self, token: &str, address: &str) -> Amount {
        let held = self.rpc("test_balance", json!([{ "token": token, "address": address }]));
        Amount::from_base(text(&held).parse().unwrap(), 6)
    }

    /// In whole units of pathUSD.
    pub fn balance(&self, address: &str) -> String {
        self.amount_of(PATH_USD, address).to_string()
    }

    /// After this, whoever signs by the wall clock is refused.
    pub fn advance(&self, seconds: u64) {
        self.rpc("test_advance", json!([{ "seconds": seconds }]));
    }

    /// `kind` is `drop`, `hang-up` or `none`, for all sends from now on.
    pub fn fail_sends(&self, kind: &str) {
        self.rpc("test_failSends", json!([{ "kind": kind }]));
    }

    /// The hashes of all transactions, oldest first.
    pub fn landed(&self) -> Vec<String> {
        rows(&self.rpc("test_stats", json!([{}]))["landed"]).iter().map(text).collect()
    }

    /// What cast printed.
    #[track_caller]
    pub fn cast(&self, arguments: &str) -> String {
        let ended = Command::new(foundry("cast"))
            .args(arguments.split_whitespace())
            .env("ETH_RPC_URL", self.url())
            .env("NO_PROXY", "127.0.0.1")
            .output()
            .unwrap();
        assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
        String::from_utf8_lossy(&ended.stdout).trim().to_owned()
    }

    pub fn seller(&self, flags: &str) -> Peer {
        Peer::start_in("tempo", "seller.js", &format!("--rpc {} {flags}", self.url()))
    }
}

pub struct TempoWorld {
    cli: Cli,
    pub chain: TempoChain,
    pub address: String,
}

impl std::ops::Deref for TempoWorld {
    type Target = Cli;

    fn deref(&self) -> &Cli {
        &self.cli
    }
}

impl TempoWorld {
    pub fn new() -> Self {
        Self::with_limit("--daily 100")
    }

    /// The wallet holds 1000 pathUSD, which is `usd` on the network `local`, under these limits.
    pub fn with_limit(limits: &str) -> Self {
        Self::on(TempoChain::start(""), limits)
    }

    pub fn on(chain: TempoChain, limits: &str) -> Self {
        let world = Self::without_tokens(chain, limits);
        world.chain.fund(PATH_USD, &world.address, "1000");
        world
    }

    pub fn without_tokens(chain: TempoChain, limits: &str) -> Self {
        let cli = Cli::new();
        cli.admin("setup").ok();
        let (id, url) = (&chain.node.ready["chainId"], chain.url());
        cli.admin(&format!("chain add local --tempo --chain-id {id} --rpc-url {url} --confirmations 1")).ok();
        // The test chain lacks it.
        cli.admin("token remove ousd").ok();
        cli.admin(&format!("token set-chain usd local --address {PATH_USD} {limits}")).ok();
        let address = text(&cli.run("wallet").ok()["accounts"][0]["address"]);
        Self { cli, chain, address }
    }

    /// What the wallet has of pathUSD.
    pub fn held(&self) -> Amount {
        self.chain.amount_of(PATH_USD, &self.address)
    }
}
