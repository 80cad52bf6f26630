//! The real payment logic and ledger, with Solana's real rail and nothing that runs by itself.

use std::sync::{Arc, Mutex};

use agentpay_ledger::{Committed, Database, Lane, Ledger, Network, Settings, Token, Wallet, Writer};
use agentpay_payments::{Follower, Networks, Payments, Principal, Ticket, catalog};
use agentpay_policy::{Entry, List, Problem, RuleSpec, Rules, Source};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::treasury::{self, Access, Treasury};
use agentpay_protocol::{Amount, Result, U256, Wei};
use agentpay_rail::Rails;
use agentpay_signer::{Recorded, SignError, Signature, Signer};
use agentpay_solana::Solana;
use agentpay_solana::address::account;
use async_trait::async_trait;
use uuid::Uuid;

use super::cluster::{MINT, TREASURY, WALLET};
use super::orders::{ASK_ABOVE, ASSETS, Asset, DAILY, DENIED};
use super::outside::{Chains, Shared};
use super::wire::signature_of;
use crate::daemon::{AGENTS, Connection, ticket};
use crate::outside::START;
use crate::signer::{TEMPERS, UnreliableSigner};

const RAILS: Rails = Rails(&[&agentpay_evm::Evm, &Solana]);
const NETWORK: &str = "solana:SimuLatedSimuLatedSimuLatedSimuL";
pub const NETWORK_KEY: &str = "simulated";
/// A wallet is known by its EVM account.
const WALLET_ID: &str = "0x7777777777777777777777777777777777777777";

pub struct Daemon {
    pub payments: Arc<Payments>,
    pub writer: Writer,
    pub idle_follower: Option<Box<Follower>>,
    /// The payments that commits have changed, since they were last taken from here.
    pub changed: Arc<Mutex<Vec<Uuid>>>,
}

struct Key;

#[async_trait]
impl Signer for Key {
    async fn sign(&self, spend: &Recorded) -> Result<Signature, SignError> {
        assert_eq!(spend.account(), WALLET.to_string());
        Ok(Signature(signature_of(spend.payload())))
    }

    async fn derive_nonce(&self, _: &str, _: &[u8]) -> Result<[u8; 32], SignError> {
        unreachable!("Solana has no authorizations")
    }
}

fn compile(settings: &Settings) -> Result<(Rules, Vec<Problem>)> {
    catalog::compile(RAILS, settings)
}

fn token(asset: Asset) -> Token {
    let id = if asset == Asset::Sol { "native".into() } else { format!("spl:{MINT}") };
    Token {
        asset: agentpay_policy::Asset { network: NETWORK.into(), id },
        keys: vec![asset.key().into()],
        symbol: asset.key().to_uppercase(),
        decimals: asset.decimals(),
        checked: false,
    }
}

fn rules(daily_fees: u64) -> Vec<Entry> {
    let mut specs = vec![RuleSpec {
        name: "fees".into(),
        network: Some(List::one(NETWORK_KEY)),
        daily_gas: Some(Amount::from_base(U256::from(daily_fees), Asset::Sol.decimals())),
        ..RuleSpec::default()
    }];
    for asset in ASSETS {
        specs.push(RuleSpec {
            name: asset.key().into(),
            token: Some(List::one(asset.key())),
            daily: Some(Amount::whole(DAILY)),
            approve_above: Some(Amount::whole(ASK_ABOVE)),
            deny_recipients: Some(List::one(DENIED.to_string())),
            ..RuleSpec::default()
        });
    }
    specs.into_iter().map(|spec| Entry { id: spec.name.clone(), source: Source::File, spec }).collect()
}

/// `daily_fees` is in lamports.
pub fn settings(daily_fees: u64) -> Settings {
    let mut wallet = Wallet::new("main".into(), WALLET_ID.into(), false, START);
    wallet.other_accounts.insert("solana".into(), WALLET.to_string());
    let network = Network {
        id: NETWORK.into(),
        keys: vec![NETWORK_KEY.into()],
        name: "Simulated".into(),
        rpc_urls: vec!["https://node.invalid".into()],
        exchange: None,
        calls_per_second: None,
        explorer_url: None,
        native_symbol: "SOL".into(),
        confirmations: 1,
        min_tip: Wei::default(),
        op_stack: false,
        tempo: false,
        fee_token: None,
        cctp: None,
        gasless: None,
    };
    let initial = agentpay_daemon::initial_settings(wallet, AGENTS[0], &Secret::new("token"), true, START);
    let tokens = ASSETS.map(token).into();
    Settings { networks: vec![network], tokens, rules: rules(daily_fees), ..initial.unwrap() }
}

pub fn treasury() -> Treasury {
    let source =
        treasury::Source { owner: account(TREASURY), token: account(MINT), access: Access::TokenDelegate };
    Treasury {
        name: None,
        wallet: WALLET_ID.into(),
        network: NETWORK.into(),
        source,
        float: None,
        is_removed: false,
    }
}

impl Daemon {
    pub fn boot(outside: &Shared, database: Database) -> Self {
        let changed: Arc<Mutex<Vec<Uuid>>> = Arc::default();
        let noted = Arc::clone(&changed);
        let observer = move |committed: &Committed| noted.lock().unwrap().extend(&committed.payments);
        let (ledger, writer) = Ledger::start(database, Arc::new(outside.clone()), compile, observer).unwrap();
        let temper = outside.get().dice.choice(TEMPERS).unwrap();
        let dice = outside.clone();
        let roll = Box::new(move || dice.get().roll());
        let signer = Arc::new(UnreliableSigner { keys: Arc::new(Key), temper, roll });
        let connector = Arc::new(Chains { outside: outside.clone(), listings: Arc::default() });
        let networks = Networks { rails: RAILS, connector };
        let payments = Arc::new(Payments::new(ledger, networks, signer));
        let lane = Lane { wallet: WALLET_ID.into(), network: NETWORK.into() };
        let idle_follower = Some(Box::new(Follower::new(Arc::clone(&payments), lane)));
        Self { payments, writer, idle_follower, changed }
    }

    pub fn ticket(&self, principal: Principal, caller: Arc<Connection>) -> Ticket {
        ticket(&self.payments.ledger, principal, caller)
    }
}
