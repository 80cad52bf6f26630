//! The nodes of each network: HTTP endpoints, or the sandbox inside the daemon.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use agentpay_chain::address::{chain_id, network_id};
use agentpay_chain::http::Endpoints;
use agentpay_chain::{Address, Node, RpcError, Transport};
use agentpay_ledger::{Ledger, Network};
use agentpay_protocol::{Error, Result};
use agentpay_sandbox::{CHAIN_ID, Chain, Entry, Refusal, Step};
use futures_util::future::BoxFuture;
use serde_json::{Value, json};

/// The sandbox adds an empty block when asked after this many quiet seconds, so that deadlines pass.
const QUIET_SECONDS: u64 = 30;

/// The sandbox's own method, for its seller.
pub const CALL_DOLLAR: &str = "sandbox_callDollar";

pub trait Connector: Send + Sync {
    /// The endpoints that the admin saved, if any.
    fn saved(&self, network: &Network) -> Result<Option<Node>>;
    /// An endpoint that a request names.
    fn named(&self, url: &str, chain_id: Option<u64>) -> Result<Node>;
    /// Hands a transaction to a named endpoint, and does not wait for its answer.
    fn send_and_forget(&self, url: &str, chain_id: u64, raw: Vec<u8>);
}

pub struct Nodes {
    /// Kept from call to call, with what was learnt of their health.
    pools: Mutex<HashMap<String, (Vec<String>, Node)>>,
    pub sandbox: Arc<Sandbox>,
}

impl Nodes {
    pub fn new(ledger: Ledger) -> Self {
        Self {
            pools: Mutex::default(),
            sandbox: Arc::new(Sandbox { ledger, chain: tokio::sync::Mutex::default() }),
        }
    }
}

impl Connector for Nodes {
    fn saved(&self, network: &Network) -> Result<Option<Node>> {
        if network.id == network_id(CHAIN_ID) {
            return Ok(Some(Node(self.sandbox.clone())));
        }
        if network.rpc_urls.is_empty() {
            return Ok(None);
        }
        let mut pools = self.pools.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, node)) = pools.get(&network.id).filter(|(urls, _)| *urls == network.rpc_urls) {
            return Ok(Some(node.clone()));
        }
        let node = Node(Arc::new(Endpoints::new(&network.rpc_urls, Some(chain_id(&network.id)?))?));
        pools.insert(network.id.clone(), (network.rpc_urls.clone(), node.clone()));
        Ok(Some(node))
    }

    fn named(&self, url: &str, chain_id: Option<u64>) -> Result<Node> {
        Ok(Node(Arc::new(Endpoints::new(&[url.into()], chain_id)?)))
    }

    fn send_and_forget(&self, url: &str, chain_id: u64, raw: Vec<u8>) {
        if let Ok(node) = self.named(url, Some(chain_id)) {
            tokio::spawn(async move { node.send(&raw).await });
        }
    }
}

/// Its blocks name recipients, so they are kept in the encrypted ledger. It is loaded on first use.
pub struct Sandbox {
    ledger: Ledger,
    chain: tokio::sync::Mutex<Option<Chain>>,
}

fn rejected(refusal: Refusal) -> RpcError {
    RpcError::Rejected {
        code: refusal.code,
        message: refusal.message,
        data: refusal.data.map(|data| data.to_string()),
    }
}

fn unavailable(cause: impl std::fmt::Display) -> RpcError {
    RpcError::Unavailable(format!("the sandbox: {cause}"))
}

impl Sandbox {
    pub async fn fund(&self, account: Address) -> Result<()> {
        self.serve(Some(Step::Faucet(account)), "eth_chainId", &Value::Null)
            .await
            .map(drop)
            .map_err(Error::from)
    }

    async fn serve(&self, step: Option<Step>, method: &str, params: &Value) -> Result<Value, RpcError> {
        let mut slot = self.chain.lock().await;
        // While it is out of its slot, a failed or abandoned write makes the next call load it anew.
        let mut chain = match slot.take() {
            Some(chain) => chain,
            None => self.load().await?,
        };
        let timestamp = self.ledger.clock().now().as_second().unsigned_abs();
        let quiet = timestamp > chain.timestamp() + QUIET_SECONDS;
        let mut mined = Ok(());
        if let Some(step) = step.or(quiet.then_some(Step::Empty)) {
            let entry = Entry { timestamp, step };
            mined = chain.mine(&entry);
            if mined.is_ok() {
                self.ledger
                    .run(move |tx| tx.append_sandbox_block(&json!(entry)))
                    .await
                    .map_err(unavailable)?;
            }
        }
        let answer = mined.and_then(|()| chain.query(method, params));
        *slot = Some(chain);
        answer.map_err(rejected)
    }

    async fn load(&self) -> Result<Chain, RpcError> {
        let mut chain = Chain::default();
        for block in self.ledger.run(|tx| tx.sandbox_blocks()).await.map_err(unavailable)? {
            chain
                .mine(&serde_json::from_value(block).map_err(unavailable)?)
                .map_err(|refusal| unavailable(refusal.message))?;
        }
        Ok(chain)
    }
}

impl Transport for Sandbox {
    fn request<'a>(&'a self, method: &'a str, params: Value) -> BoxFuture<'a, Result<Value, RpcError>> {
        Box::pin(async move {
            if method != "eth_sendRawTransaction" && method != CALL_DOLLAR {
                return self.serve(None, method, &params).await;
            }
            let raw: agentpay_chain::Bytes =
                serde_json::from_value(params[0].clone()).map_err(unavailable)?;
            let hash = alloy_primitives::keccak256(&raw);
            let step = if method == CALL_DOLLAR { Step::CallDollar(raw) } else { Step::Transaction(raw) };
            self.serve(Some(step), "eth_chainId", &Value::Null).await.map(|_| json!(hash))
        })
    }
}
