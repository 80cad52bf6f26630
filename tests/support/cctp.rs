//! Two anvils that CCTP joins, with a stand-in for Circle's attestation service.

use std::collections::{HashMap, HashSet};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};

use agentpay_protocol::U256;
use alloy_primitives::{hex, keccak256};

use super::anvil::foundry;
use super::{Anvil, Page, Proxy, Ran, Site, TOKEN, Value, Visit, World, json, rows, text, units};

pub const MESSENGER: &str = "0x00000000000000000000000000000000000cc701";
pub const TRANSMITTER: &str = "0x00000000000000000000000000000000000cc702";
pub const MINTER: &str = "0x00000000000000000000000000000000000cc703";
pub const LOCAL_DOMAIN: u32 = 100;
pub const FAR_DOMAIN: u32 = 101;
/// The fast speed costs 1.3 basis points, so 0.013 of 100.
const FEES: &str =
    r#"[{"finalityThreshold":1000,"minimumFee":1.3},{"finalityThreshold":2000,"minimumFee":0}]"#;
/// Each with its private key, in the order in which they must sign.
const ATTESTERS: [(&str, u8); 2] =
    [("0x2b5ad5c4795c026514f8317c7a215e218dccd6cf", 2), ("0x7e5f4552091a69125d5dfcb7b8c2659029395bdf", 1)];
const MESSAGE_SENT: &str = "MessageSent(bytes)";
const MESSAGE_RECEIVED: &str = "MessageReceived(address,uint32,bytes32,bytes32,uint32,bytes)";

/// Finds the message that a transaction has sent.
type Source = Box<dyn Fn(&str) -> Option<Vec<u8>> + Send>;
type Trap = Arc<dyn Fn(&Visit) -> Option<Page> + Send + Sync>;

#[derive(Default)]
pub struct Manner {
    /// It has seen each burn, and attests none.
    pub is_late: bool,
    /// Until it is renewed, an attestation has expired.
    pub gives_expired: bool,
    /// It attests a message for another recipient.
    pub changes_recipient: bool,
    /// It sees each request first, and may answer it.
    pub trap: Option<Trap>,
    sources: HashMap<u32, Source>,
    renewed: HashSet<String>,
}

#[derive(Clone)]
pub struct Attestations {
    pub site: Site,
    manner: Arc<Mutex<Manner>>,
}

fn signatures(message: &[u8]) -> String {
    let mut all = String::from("0x");
    for (_, key) in ATTESTERS {
        let mut cast = Command::new(foundry("cast"));
        cast.args(["wallet", "sign", "--no-hash", "--private-key", &format!("0x{key:064x}")]);
        let printed = cast.arg(keccak256(message).to_string()).output().unwrap().stdout;
        all.push_str(&String::from_utf8(printed).unwrap().trim()[2..]);
    }
    all
}

impl Manner {
    /// The message as the service completes it.
    fn completed(&self, domain: u32, hash: &str) -> Option<Vec<u8>> {
        let mut message = self.sources.get(&domain)?(hash)?;
        let nonce = keccak256(format!("{domain} {hash}"));
        message[12..44].copy_from_slice(nonce.as_slice());
        message.copy_within(140..144, 144);
        message.copy_within(280..312, 312);
        if self.gives_expired && !self.renewed.contains(&nonce.to_string()) {
            message[375] = 1;
        }
        if self.changes_recipient {
            message[215] ^= 1;
        }
        Some(message)
    }

    fn answer(&mut self, visit: &Visit) -> Page {
        let found = |body: Value| Page::text(200, &body.to_string());
        if visit.path.starts_with("/v2/burn/USDC/fees/") {
            return Page::text(200, FEES);
        }
        if let ("POST", Some(nonce)) = (visit.method.as_str(), visit.path.strip_prefix("/v2/reattest/")) {
            self.renewed.insert(nonce.into());
            return found(json!({ "message": "requested", "nonce": nonce }));
        }
        let asked =
            visit.path.strip_prefix("/v2/messages/").and_then(|it| it.split_once("?transactionHash="));
        let Some(message) = asked.and_then(|(domain, hash)| self.completed(domain.parse().ok()?, hash))
        else {
            return Page::text(404, r#"{"error":"not found"}"#);
        };
        let entry = if self.is_late {
            json!({ "status": "pending_confirmations", "message": "0x", "attestation": "PENDING" })
        } else {
            json!({
                "status": "complete",
                "cctpVersion": 2,
                "eventNonce": hex::encode_prefixed(&message[12..44]),
                "message": hex::encode_prefixed(&message),
                "attestation": signatures(&message),
            })
        };
        found(json!({ "messages": [entry] }))
    }
}

impl Attestations {
    pub fn start() -> Self {
        let manner: Arc<Mutex<Manner>> = Arc::default();
        let serving = Arc::clone(&manner);
        let site = Site::new(move |visit| {
            let trap = serving.lock().unwrap().trap.clone();
            trap.and_then(|trap| trap(visit)).unwrap_or_else(|| serving.lock().unwrap().answer(visit))
        });
        Self { site, manner }
    }

    pub fn manner(&self) -> MutexGuard<'_, Manner> {
        self.manner.lock().unwrap()
    }

    pub fn watch(&self, domain: u32, source: impl Fn(&str) -> Option<Vec<u8>> + Send + 'static) {
        self.manner().sources.insert(domain, Box::new(source));
    }

    pub fn watch_anvil(&self, domain: u32, chain: &Anvil) {
        let chain = chain.handle();
        self.watch(domain, move |hash| {
            let receipt = chain.rpc("eth_getTransactionReceipt", json!([hash]));
            let topic = keccak256(MESSAGE_SENT).to_string();
            let log = receipt["logs"].as_array()?.iter().find(|log| log["topics"][0] == topic)?;
            let data = hex::decode(text(&log["data"])).ok()?;
            Some(data[64..64 + U256::from_be_slice(&data[32..64]).to::<usize>()].to_vec())
        });
    }

    /// The message and its signatures, for somebody else who wants to mint.
    pub fn attest(&self, domain: u32, hash: &str) -> (String, String) {
        let message = self.manner().completed(domain, hash).unwrap();
        (hex::encode_prefixed(&message), signatures(&message))
    }

    pub fn asked_for(&self, path: &str) -> usize {
        self.site.visits().iter().filter(|visit| visit.path.starts_with(path)).count()
    }

    /// The flags of `admin chain add` for an anvil.
    pub fn flags(&self, domain: u32) -> String {
        format!(
            "--cctp-domain {domain} --cctp-token {TOKEN} --cctp-messenger {MESSENGER} \
             --cctp-transmitter {TRANSMITTER} --cctp-api-url {}",
            self.site.url
        )
    }
}

impl Anvil {
    /// `AGENTPAY_CCTP_PROGRAM` names a program that puts other contracts at the same addresses. It gets the
    /// RPC URL, the domain and the attesters.
    pub fn with_cctp(chain_id: u64, domain: u32) -> Self {
        let chain = Self::start(&format!("--chain-id {chain_id}"));
        let domain = domain.to_string();
        let settings = [domain.as_str(), ATTESTERS[0].0, ATTESTERS[1].0];
        if let Ok(program) = std::env::var("AGENTPAY_CCTP_PROGRAM") {
            assert!(Command::new(program).arg(chain.url()).args(settings).status().unwrap().success());
        } else {
            chain.place("CctpMessenger", MESSENGER);
            chain.place("CctpTransmitter", TRANSMITTER);
            chain.place("CctpMinter", MINTER);
            chain.poke(TRANSMITTER, "setUp(uint32,address,address)", &settings);
            chain.poke(MESSENGER, "setUp(address,address)", &[TRANSMITTER, MINTER]);
        }
        chain.poke(MINTER, "setMaxBurnAmountPerMessage(address,uint256)", &[TOKEN, &units("10000")]);
        chain
    }

    /// The other side's messenger and token are given in hex.
    pub fn link_cctp(&self, domain: u32, messenger: &str, token: &str) {
        let domain = domain.to_string();
        self.poke(MESSENGER, "addRemoteTokenMessenger(uint32,bytes32)", &[&domain, messenger]);
        self.poke(MINTER, "linkTokenPair(address,uint32,bytes32)", &[TOKEN, &domain, token]);
    }

    fn count_of(&self, event: &str) -> usize {
        let filter = json!({ "address": TRANSMITTER, "fromBlock": "0x0", "topics": [keccak256(event)] });
        rows(&self.rpc("eth_getLogs", json!([filter]))).len()
    }

    pub fn burns(&self) -> usize {
        self.count_of(MESSAGE_SENT)
    }

    pub fn mints(&self) -> usize {
        self.count_of(MESSAGE_RECEIVED)
    }

    /// Says whether it succeeded.
    pub fn mint_as_stranger(&self, (message, attestation): &(String, String)) -> bool {
        let data = self.cast(&format!("calldata receiveMessage(bytes,bytes) {message} {attestation}"));
        self.send_as(super::BOB, TRANSMITTER, &data.unwrap())
    }
}

/// The wallet holds 1000 `usd` on `local` and none on `far`, and has gas on both.
pub struct Bridged {
    pub world: World,
    pub far: Anvil,
    pub far_proxy: Proxy,
    pub service: Attestations,
}

impl std::ops::Deref for Bridged {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Bridged {
    /// The limits hold on each network.
    pub fn with_limit(limits: &str) -> Self {
        let world = World::on(Anvil::with_cctp(31337, LOCAL_DOMAIN), limits);
        let far = Anvil::with_cctp(1337, FAR_DOMAIN);
        world.chain.link_cctp(FAR_DOMAIN, MESSENGER, TOKEN);
        far.link_cctp(LOCAL_DOMAIN, MESSENGER, TOKEN);
        far.set_coin(&world.address, 10);
        let service = Attestations::start();
        service.watch_anvil(LOCAL_DOMAIN, &world.chain);
        service.watch_anvil(FAR_DOMAIN, &far);

        let far_proxy = Proxy::before(far.port);
        world.set_network(&service.flags(LOCAL_DOMAIN));
        let endpoint = format!("--chain-id 1337 --rpc-url {}", far_proxy.url());
        let flags = service.flags(FAR_DOMAIN);
        world.admin(&format!("chain add far {endpoint} --daily-gas 1 --max-gas-per-tx 0.5 {flags}")).ok();
        world.admin(&format!("token set-chain usd far --address {TOKEN} --decimals 6 {limits}")).ok();
        Self { world, far, far_proxy, service }
    }

    /// From `local` to `far`.
    pub fn command(amount: &str, flags: &str) -> String {
        format!("bridge --network local --to-network far --token usd --amount {amount} {flags}")
    }

    pub fn bridge(&self, amount: &str, flags: &str) -> Ran {
        self.run(&Self::command(amount, flags))
    }

    /// What an account holds on `local` and on `far`.
    pub fn holdings(&self, account: &str) -> [String; 2] {
        [self.chain.balance(account), self.far.balance(account)]
    }
}
