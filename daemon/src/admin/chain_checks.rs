//! Checks a change of a network or a token against the chain.

use std::time::Duration;

use agentpay_evm::abi::Erc20;
use agentpay_evm::address::{network_id, parse_address};
use agentpay_evm::node::At;
use agentpay_evm::{check_decimals, price_feeds};
use agentpay_ledger::{Network, Settings};
use agentpay_payments::names;
use agentpay_policy::Asset;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::admin::{Change, NetworkChange, TokenChange};
use agentpay_protocol::network::chain_of;
use agentpay_protocol::price::{PriceSource, USD};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rpc::{Dialect, RpcError, is_loopback, parse_url, redact_path};
use agentpay_solana::mint::Mint;
use agentpay_solana::{SolanaDialect, address};
use futures_util::future::try_join_all;
use serde_json::json;
use tokio::time::timeout;

use super::built_in::{built_in_cluster, missing_tempo};
use super::gasless;
use super::networks::MAX_RPC_URLS;
use super::tokens::{asset_of, price_source};
use crate::Connector;
use crate::family::{Family, dialect};
use crate::rails::RAILS;

/// An endpoint that takes longer is saved unchecked.
const CHECK_TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Default)]
pub struct Findings {
    pub warnings: Vec<String>,
    /// For a token, the decimals that its contract states.
    pub decimals: Option<u8>,
    /// For a new key of a Solana cluster, that cluster's id.
    pub cluster: Option<String>,
}

pub async fn check_against_chain(
    settings: &Settings,
    nodes: &dyn Connector,
    change: &Change,
) -> Result<Findings> {
    match change {
        Change::SetNetwork(change) => check_network(settings, nodes, change).await,
        Change::SetToken(change) => {
            let decimals = check_token(settings, nodes, change).await?;
            let warnings = Vec::from_iter(check_feed(settings, nodes, change).await?);
            Ok(Findings { decimals, warnings, ..Findings::default() })
        }
        _ => Ok(Findings::default()),
    }
}

/// The id of the network, where that is known without asking its endpoints.
fn expected_id(settings: &Settings, change: &NetworkChange) -> Option<String> {
    if let Some(chain_id) = change.chain_id.or(missing_tempo(settings, change).map(|known| known.chain_id)) {
        return Some(network_id(chain_id));
    }
    match names::network(settings, &change.key) {
        Ok(known) => Some(known.id.clone()),
        Err(_) => built_in_cluster(settings, change).map(|cluster| cluster.id.into()),
    }
}

async fn check_network(
    settings: &Settings,
    nodes: &dyn Connector,
    change: &NetworkChange,
) -> Result<Findings> {
    let urls = &change.rpc_urls[..change.rpc_urls.len().min(MAX_RPC_URLS)];
    let mut findings = Findings::default();
    let mut id = expected_id(settings, change);
    if id.is_none() && change.solana {
        findings.cluster = common_cluster(nodes, urls).await?;
        id.clone_from(&findings.cluster);
    }
    // Without an id, the change is refused when it is applied.
    let Some(id) = id else { return Ok(findings) };
    let warnings = try_join_all(urls.iter().map(|url| check_endpoint(nodes, url, &id))).await?;
    findings.warnings = warnings.into_iter().flatten().collect();
    findings.warnings.extend(gasless::check(settings, nodes, change, &id).await?);
    Ok(findings)
}

/// The id of the cluster that all these endpoints serve.
async fn common_cluster(nodes: &dyn Connector, urls: &[String]) -> Result<Option<String>> {
    let mut ids = try_join_all(urls.iter().map(|url| cluster_at(nodes, url))).await?;
    if let Some(other) = ids.iter().position(|id| *id != ids[0]) {
        let (first, second) = (redact_path(&urls[0]), redact_path(&urls[other]));
        let message = format!("{first} serves {}, but {second} serves {}", ids[0], ids[other]);
        return Err(Error::new(Code::ChainMismatch, message).hint("give the endpoints of one cluster"));
    }
    Ok(ids.pop())
}

async fn cluster_at(nodes: &dyn Connector, url: &str) -> Result<String> {
    let endpoint = nodes.named_transport(url, &SolanaDialect, None)?;
    let cause = match timeout(CHECK_TIMEOUT, endpoint.request(SolanaDialect.chain_method(), json!([]))).await
    {
        Ok(Ok(result)) => match SolanaDialect.chain_in(&result) {
            Some(cluster) => return Ok(address::network_id(&cluster)),
            None => "its answer is unreadable".into(),
        },
        Ok(Err(error)) => error.to_string(),
        Err(_elapsed) => "it timed out".into(),
    };
    let message = format!("{} gave no genesis hash, so its cluster is unknown ({cause})", redact_path(url));
    Err(Error::new(Code::RpcUnavailable, message)
        .hint("check that it is a Solana endpoint, and that it is up"))
}

/// An endpoint of another chain is an error. One that is down, or not encrypted, gets a warning.
async fn check_endpoint(nodes: &dyn Connector, url: &str, id: &str) -> Result<Option<String>> {
    let parsed = parse_url(url)?;
    let family = Family::of_id(id);
    let (method, named_by, fix) = match family {
        Family::Evm => ("eth_blockNumber", "chain id", "correct --chain-id or --rpc-url"),
        Family::Solana => {
            ("getSlot", "genesis hash", "correct --rpc-url, or give that cluster a key of its own")
        }
    };
    let endpoint = nodes.named_transport(url, dialect(family), Some(chain_of(id)))?;
    let shown = redact_path(url);
    match timeout(CHECK_TIMEOUT, endpoint.request(method, json!([]))).await {
        Ok(Err(wrong @ RpcError::WrongChain { .. })) => Err(Error::from(wrong).hint(fix)),
        Ok(Ok(_)) if parsed.scheme() == "https" || is_loopback(&parsed) => Ok(None),
        Ok(Ok(_)) => Ok(Some(format!(
            "{shown} is plain HTTP: anybody who can tamper with its answers can make \
             spent budget available again"
        ))),
        _ => Ok(Some(format!("{shown} does not answer now; its {named_by} is checked before it is used"))),
    }
}

/// Returns the token's decimals, if the chain could be asked.
async fn check_token(settings: &Settings, nodes: &dyn Connector, change: &TokenChange) -> Result<Option<u8>> {
    // In a list of changes the network may not exist yet; the first payment checks the token then.
    let Ok(asset) = asset_of(settings, change) else { return Ok(None) };
    match timeout(CHECK_TIMEOUT, read_decimals(settings, nodes, &asset, change.decimals)).await {
        Ok(Err(error)) if error.code == Code::RpcUnavailable => Ok(None),
        Ok(decimals) => decimals,
        Err(_elapsed) => Ok(None),
    }
}

/// An address that is no feed of dollars is an error. A feed that cannot be asked gets a warning.
async fn check_feed(
    settings: &Settings,
    nodes: &dyn Connector,
    change: &TokenChange,
) -> Result<Option<String>> {
    let (Ok(asset), Some(price)) = (asset_of(settings, change), &change.price) else { return Ok(None) };
    let Ok(Some(PriceSource::Feed(feed))) = price_source(settings, &asset, price) else { return Ok(None) };
    let network = names::stored_network(settings, &feed.network)?;
    let unchecked = Some("the price feed could not be read now; it is read before each payment".into());
    let Ok(node) = nodes.trusted(network) else { return Ok(unchecked) };
    let address = parse_address(&feed.address)?;
    let Ok(Ok(pair)) = timeout(CHECK_TIMEOUT, price_feeds::pair(&node, address)).await else {
        return Ok(unchecked);
    };
    let hint = "give the proxy address of a Chainlink feed in USD, such as that of ETH / USD";
    let Some(pair) = pair else {
        return Err(Error::invalid(format!("{address} on {} is no price feed", network.key())).hint(hint));
    };
    if pair.split_once(" / ").is_some_and(|(_, currency)| currency.split(' ').next() != Some(USD)) {
        return Err(
            Error::invalid(format!("the feed is for {}, and not in dollars", quoted(&pair))).hint(hint)
        );
    }
    Ok(None)
}

async fn read_decimals(
    settings: &Settings,
    nodes: &dyn Connector,
    asset: &Asset,
    given: Option<u8>,
) -> Result<Option<u8>> {
    let network = names::stored_network(settings, &asset.network)?;
    let Some(account) = RAILS.of(&network.id)?.token_of(&asset.id) else { return Ok(None) };
    if let Some(token) = settings.token(asset)
        && token.checked
        && given.is_none_or(|given| given == token.decimals)
    {
        return Ok(None);
    }
    match Family::of(network) {
        Family::Evm => contracts_decimals(nodes, network, &account, given).await,
        Family::Solana => {
            let mint = Mint::fetch(&nodes.trusted_solana(network)?, address::address(&account)?).await?;
            mint.require_plain()?;
            Ok(Some(mint.decimals))
        }
    }
}

async fn contracts_decimals(
    nodes: &dyn Connector,
    network: &Network,
    contract: &AccountId,
    given: Option<u8>,
) -> Result<Option<u8>> {
    let node = nodes.trusted(network)?;
    let contract = parse_address(contract.as_str())?;
    match given {
        Some(given) => check_decimals(&node, contract, given).await.and(Ok(Some(given))),
        None => Ok(node.read(contract, Erc20::decimalsCall {}, At::Latest).await?),
    }
}
