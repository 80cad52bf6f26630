//! The nodes of each network: HTTP endpoints, or the sandbox inside the daemon.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use agentpay_evm::address::network_id;
use agentpay_evm::operation::contracts::{CodeHashes, KNOWN_CODE};
use agentpay_evm::{EvmDialect, Node};
use agentpay_ledger::{Ledger, Network};
use agentpay_payments::Networks;
use agentpay_paywall::client::{self, Reach};
use agentpay_paywall::{Request, Response};
use agentpay_protocol::{Error, Result};
use agentpay_rpc::{Dialect, Endpoints, Pace, Transport, parse_url};
use agentpay_sandbox::CHAIN_ID;
use agentpay_solana::Node as SolanaNode;
use futures_util::future::BoxFuture;
use url::Url;

use crate::family::{Family, dialect, require_evm};
use crate::sandbox::Sandbox;

/// Beyond these, the paces that nobody is using are forgotten.
const MOST_PACES: usize = 256;

pub trait Connector: Send + Sync {
    /// Through the endpoints that the admin saved, if any.
    fn saved_transport(&self, network: &Network) -> Result<Option<Arc<dyn Transport>>>;
    /// Through one endpoint, which must serve `chain` if that is given.
    fn named_transport(
        &self,
        url: &str,
        dialect: &'static dyn Dialect,
        chain: Option<&str>,
    ) -> Result<Arc<dyn Transport>>;
    /// Hands a transaction to a named endpoint, and does not wait for its answer.
    fn send_and_forget(&self, url: &str, network: &Network, raw: Vec<u8>);

    /// The saved endpoints of an EVM network, if any.
    fn saved(&self, network: &Network) -> Result<Option<Node>> {
        require_evm(network)?;
        Ok(self.saved_transport(network)?.map(Node))
    }
    /// As [`Self::saved`], for work that needs them: no other endpoint is believed.
    fn trusted(&self, network: &Network) -> Result<Node> {
        self.saved(network)?.ok_or_else(|| Networks::no_endpoint(network))
    }
    /// An EVM endpoint that a request names.
    fn named(&self, url: &str, chain_id: Option<u64>) -> Result<Node> {
        let chain = chain_id.map(|id| id.to_string());
        Ok(Node(self.named_transport(url, &EvmDialect, chain.as_deref())?))
    }
    /// The saved endpoints of a Solana cluster.
    fn trusted_solana(&self, network: &Network) -> Result<SolanaNode> {
        if Family::of(network) != Family::Solana {
            return Err(Error::invalid(format!("{} is not a Solana network", network.key())));
        }
        self.saved_transport(network)?.map(SolanaNode).ok_or_else(|| Networks::no_endpoint(network))
    }
    /// Through one endpoint, which must serve this network.
    fn transport_to(&self, url: &str, network: &Network) -> Result<Arc<dyn Transport>> {
        self.named_transport(url, dialect(Family::of(network)), Some(network.chain()))
    }

    /// A bundler or a paymaster that the admin saved, which must serve `chain` if that is given.
    fn service(&self, url: &str, chain: Option<&str>) -> Result<Node> {
        Ok(Node(self.named_transport(url, &EvmDialect, chain)?))
    }

    /// The code that user operations need. The simulation's chain has made-up code instead.
    fn account_code(&self) -> CodeHashes {
        KNOWN_CODE
    }

    /// Waits between two looks at a payment. The simulation has no timers, and takes a step instead.
    fn pause(&self, length: Duration) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(length))
    }

    /// Sends one request to a seller.
    fn ask_seller<'a>(
        &'a self,
        request: &'a Request,
        reach: Reach,
        patience: Duration,
    ) -> BoxFuture<'a, Result<Response>> {
        Box::pin(client::send(request, reach, patience))
    }
}

/// A network's saved endpoints, with the settings that they were made from.
struct Pool {
    urls: Vec<String>,
    calls_per_second: Option<u32>,
    transport: Arc<dyn Transport>,
}

pub struct Nodes {
    /// Kept from call to call, with what was learnt of their health.
    pools: Mutex<HashMap<String, Pool>>,
    /// An endpoint counts all our calls together, whether it is saved or a request names it.
    paces: Mutex<HashMap<Url, Arc<Pace>>>,
    /// By URL and chain. Only the admin adds to them.
    services: Mutex<HashMap<(String, Option<String>), Node>>,
    pub sandbox: Arc<Sandbox>,
    ledger: Ledger,
    is_service: bool,
}

impl Nodes {
    pub fn new(ledger: Ledger, is_service: bool) -> Self {
        let sandbox = Arc::new(Sandbox::new(ledger.clone()));
        Self {
            pools: Mutex::default(),
            paces: Mutex::default(),
            services: Mutex::default(),
            sandbox,
            ledger,
            is_service,
        }
    }

    fn pace_of(&self, url: &Url) -> Arc<Pace> {
        let mut paces = self.paces.lock().unwrap_or_else(PoisonError::into_inner);
        if paces.len() >= MOST_PACES {
            paces.retain(|_, pace| Arc::strong_count(pace) > 1);
        }
        let pace = paces.entry(url.clone()).or_insert_with(|| Arc::new(Pace::new(url)));
        for network in &self.ledger.config().settings.networks {
            if network.rpc_urls.iter().any(|saved| parse_url(saved).is_ok_and(|saved| saved == *url)) {
                pace.set_rate(network.calls_per_second);
            }
        }
        Arc::clone(pace)
    }

    /// Whether an endpoint that a request names may be dialled only at public addresses.
    pub fn must_be_public(&self, url: &str) -> bool {
        let config = self.ledger.config();
        let mut saved = config.settings.networks.iter().flat_map(|network| &network.rpc_urls);
        self.is_service && !saved.any(|saved| parse_url(saved).ok() == parse_url(url).ok())
    }
}

impl Connector for Nodes {
    fn saved_transport(&self, network: &Network) -> Result<Option<Arc<dyn Transport>>> {
        if network.id == network_id(CHAIN_ID) {
            return Ok(Some(self.sandbox.clone()));
        }
        if network.rpc_urls.is_empty() {
            return Ok(None);
        }
        let mut pools = self.pools.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(pool) = pools.get(&network.id)
            && pool.urls == network.rpc_urls
            && pool.calls_per_second == network.calls_per_second
        {
            return Ok(Some(Arc::clone(&pool.transport)));
        }
        let dialect = dialect(Family::of(network));
        let endpoints = Endpoints::new(&network.rpc_urls, dialect, Some(network.chain()))?;
        let transport: Arc<dyn Transport> = Arc::new(endpoints.paced_by(|url| self.pace_of(url)));
        let urls = network.rpc_urls.clone();
        let pool =
            Pool { urls, calls_per_second: network.calls_per_second, transport: Arc::clone(&transport) };
        pools.insert(network.id.clone(), pool);
        Ok(Some(transport))
    }

    fn named_transport(
        &self,
        url: &str,
        dialect: &'static dyn Dialect,
        chain: Option<&str>,
    ) -> Result<Arc<dyn Transport>> {
        let mut endpoint = Endpoints::new(&[url.into()], dialect, chain)?.paced_by(|url| self.pace_of(url));
        if self.must_be_public(url) {
            endpoint = endpoint.through(&client::public_only()?);
        }
        Ok(Arc::new(endpoint))
    }

    fn service(&self, url: &str, chain: Option<&str>) -> Result<Node> {
        let key = (url.to_owned(), chain.map(String::from));
        let mut services = self.services.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = services.get(&key) {
            return Ok(known.clone());
        }
        let endpoint = Endpoints::new(&[url.into()], &EvmDialect, chain)?.paced_by(|url| self.pace_of(url));
        Ok(services.entry(key).or_insert(Node(Arc::new(endpoint))).clone())
    }

    fn send_and_forget(&self, url: &str, network: &Network, raw: Vec<u8>) {
        let Ok(transport) = self.transport_to(url, network) else { return };
        match Family::of(network) {
            Family::Evm => tokio::spawn(async move { Node(transport).send(&raw).await.is_ok() }),
            Family::Solana => tokio::spawn(async move { SolanaNode(transport).send(&raw).await.is_ok() }),
        };
    }
}
