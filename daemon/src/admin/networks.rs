//! Changes to networks, with the rules that their flags stand for.

use std::time::Duration;

use agentpay_chain::abi::Erc20;
use agentpay_chain::address::{chain_id, network_id, token_address};
use agentpay_chain::node::At;
use agentpay_chain::{RpcError, builtin, http};
use agentpay_ledger::{Network, Settings, Stage};
use agentpay_policy::{Asset, Entry, List, RuleSpec, Source};
use agentpay_protocol::admin::{Change, NetworkChange};
use agentpay_protocol::text::{is_hidden, quoted};
use agentpay_protocol::{Code, Error, Result};
use serde_json::{Value, json};

use super::edit::Edit;
use super::listing;
use super::rules::rule_id;
use super::tokens::asset_of;
use crate::pay::quote::check_decimals;
use crate::{Engine, names};

const MAX_RPC_URLS: usize = 8;
/// An endpoint that takes longer is saved unchecked.
const CHECK_TIMEOUT: Duration = Duration::from_secs(6);

pub fn fee_rule_id(network: &str) -> String {
    rule_id(&format!("network {network}"))
}

pub(super) fn flag_rule<'a>(
    settings: &'a mut Settings,
    id: String,
    source: Source,
    network: &str,
) -> &'a mut RuleSpec {
    let position = settings.rules.iter().position(|entry| entry.id == id).unwrap_or_else(|| {
        let spec = RuleSpec {
            network: Some(List::one(network)),
            pool: Some("each_wallet".into()),
            ..RuleSpec::default()
        };
        settings.rules.push(Entry { id, source, spec });
        settings.rules.len() - 1
    });
    &mut settings.rules[position].spec
}

pub(super) fn label(what: &str, text: String, most: usize) -> Result<String> {
    let text = text.trim();
    if text.is_empty() || text.chars().count() > most || text.chars().any(is_hidden) {
        return Err(Error::invalid(format!("{} cannot be {what}", quoted(text)))
            .hint(format!("use from 1 to {most} visible characters")));
    }
    Ok(text.into())
}

/// Adds a network, or changes the one with this chain id and gives it one more key.
pub fn set_network(settings: &mut Settings, change: NetworkChange) -> Result<Network> {
    let key = names::new_name("a network", &change.key)?.to_lowercase();
    let known = names::network(settings, &key).ok().map(|network| network.id.clone());
    let id = change
        .chain_id
        .map(network_id)
        .or(known)
        .ok_or_else(|| Error::invalid(format!("the network {key} is new, so it needs --chain-id")))?;
    let chain = chain_id(&id)?;
    if !(1..1 << 53).contains(&chain)
        || change.confirmations.is_some_and(|depth| !(1..=1_000_000).contains(&depth))
    {
        return Err(Error::invalid(
            "the chain id must be from 1 to 2^53, and --confirmations from 1 (in a block) to 1000000",
        ));
    }
    if change.rpc_urls.len() > MAX_RPC_URLS
        || (chain == agentpay_sandbox::CHAIN_ID && !change.rpc_urls.is_empty())
    {
        return Err(Error::invalid(format!(
            "a network has at most {MAX_RPC_URLS} endpoints, and the sandbox has none"
        )));
    }
    let mut network = settings.network(&id).cloned().unwrap_or_else(|| Network {
        id: id.clone(),
        keys: Vec::new(),
        name: key.clone(),
        rpc_urls: Vec::new(),
        explorer_url: None,
        native_symbol: "ETH".into(),
        confirmations: builtin::default_confirmations(chain),
        min_tip: Default::default(),
        op_stack: false,
    });
    if !network.keys.contains(&key) {
        network.keys.push(key);
    }
    let url = |text: &String| http::parse_url(text).map(|_| text.trim().to_owned());
    if !change.rpc_urls.is_empty() {
        network.rpc_urls = change.rpc_urls.iter().map(url).collect::<Result<_>>()?;
    }
    network.name = change.name.map_or(Ok(network.name), |name| label("a network's name", name, 64))?;
    network.native_symbol =
        change.native_symbol.map_or(Ok(network.native_symbol), |symbol| label("a symbol", symbol, 16))?;
    network.explorer_url = change
        .explorer_url
        .as_ref()
        .map(url)
        .transpose()?
        .map(|url| url.trim_end_matches('/').into())
        .or(network.explorer_url);
    network.confirmations = change.confirmations.unwrap_or(network.confirmations);
    network.min_tip = change.min_tip_wei.unwrap_or(network.min_tip);
    network.op_stack = change.op_stack.unwrap_or(network.op_stack);

    let rule = flag_rule(settings, fee_rule_id(&id), Source::Network, &id);
    rule.name = format!("fees on {}", network.key());
    rule.max_gas_per_tx =
        change.max_gas_per_tx.or(rule.max_gas_per_tx).or(builtin::DEFAULT_FEES.0.parse().ok());
    rule.daily_gas = change.daily_gas.or(rule.daily_gas).or(builtin::DEFAULT_FEES.1.parse().ok());
    match settings.networks.iter_mut().find(|stored| stored.id == id) {
        Some(stored) => *stored = network.clone(),
        None => settings.networks.push(network.clone()),
    }
    Ok(network)
}

impl Edit<'_> {
    pub fn set_network(&mut self, change: NetworkChange) -> Result<Value> {
        let holder = self
            .settings
            .networks
            .iter()
            .find(|network| network.keys.iter().any(|key| names::same(key, &change.key)));
        if holder.zip(change.chain_id).is_some_and(|(holder, chain)| holder.id != network_id(chain)) {
            self.warnings
                .push(format!("{} now names another chain; tokens and limits do not carry over", change.key));
            self.remove_network(&change.key)?;
        }
        let network = set_network(&mut self.settings, change)?;
        self.settings.active_network.get_or_insert(network.id.clone());
        listing::network(&self.settings, &network)
    }

    /// Removes one key of a network, or the network itself with its last key.
    pub fn remove_network(&mut self, typed: &str) -> Result<Value> {
        let network = names::network(&self.settings, typed)?.clone();
        if network.keys.len() > 1 && network.keys.iter().any(|key| names::same(key, typed)) {
            self.settings
                .networks
                .iter_mut()
                .for_each(|network| network.keys.retain(|key| !names::same(key, typed)));
            return Ok(json!({ "removed": typed }));
        }
        for lane in self.tx.lanes()?.iter().filter(|lane| lane.network == network.id) {
            for stage in Stage::LIVE.into_iter().chain([Stage::Waiting, Stage::Cleared]) {
                if self.tx.lane_has(lane, stage)? {
                    return Err(Error::invalid(format!(
                        "payments or allowances are still open on {}",
                        network.key()
                    ))
                    .hint("let them settle, or cancel them"));
                }
            }
        }
        let settings = &mut self.settings;
        settings.networks.retain(|other| other.id != network.id);
        settings.tokens.retain(|token| token.asset.network != network.id);
        settings.rules.retain(|entry| {
            entry.source == Source::File || entry.spec.network != Some(List::one(&network.id))
        });
        settings.active_network.take_if(|active| *active == network.id);
        Ok(json!({ "removed": network.key() }))
    }
}

impl Engine {
    /// Checks a change against the chain. For a token, returns the decimals that its contract states.
    pub(super) async fn consult_chain(
        &self,
        change: &Change,
        warnings: &mut Vec<String>,
    ) -> Result<Option<u8>> {
        let config = self.ledger.config();
        match change {
            Change::SetNetwork(change) => {
                let known = || chain_id(&names::network(&config.settings, &change.key).ok()?.id).ok();
                let chain = change.chain_id.or_else(known);
                let checks =
                    change.rpc_urls.iter().take(MAX_RPC_URLS).map(|url| self.check_endpoint(url, chain));
                warnings.extend(futures_util::future::try_join_all(checks).await?.into_iter().flatten());
                Ok(None)
            }
            // In a list of changes the network may not exist yet; the first payment checks the token then.
            Change::SetToken(change) => match asset_of(&config.settings, change) {
                Ok(asset) => tokio::time::timeout(
                    CHECK_TIMEOUT,
                    self.read_decimals(&config.settings, &asset, change.decimals),
                )
                .await
                .unwrap_or(Ok(None)),
                Err(_) => Ok(None),
            },
            _ => Ok(None),
        }
    }

    async fn check_endpoint(&self, url: &str, chain: Option<u64>) -> Result<Option<String>> {
        let (parsed, node) = (http::parse_url(url)?, self.nodes.named(url, chain)?);
        match tokio::time::timeout(CHECK_TIMEOUT, node.count("eth_blockNumber", json!([]))).await {
            Ok(Err(wrong @ RpcError::WrongChain { .. })) => {
                Err(Error::from(wrong).hint("correct --chain-id or --rpc-url"))
            }
            Ok(Ok(_)) if parsed.scheme() == "https" || http::is_loopback(&parsed) => Ok(None),
            Ok(Ok(_)) => Ok(Some(format!(
                "{} is plain HTTP: whoever can alter its answers can free budget",
                http::redact(url)
            ))),
            _ => Ok(Some(format!(
                "{} does not answer now; its chain id is checked before it is used",
                http::redact(url)
            ))),
        }
    }

    async fn read_decimals(
        &self,
        settings: &Settings,
        asset: &Asset,
        given: Option<u8>,
    ) -> Result<Option<u8>> {
        let settled = settings
            .token(asset)
            .is_some_and(|token| token.checked && given.is_none_or(|given| given == token.decimals));
        let node = self.nodes.saved(names::stored_network(settings, &asset.network)?)?;
        let (Some(contract), Some(node), false) = (token_address(&asset.id), node, settled) else {
            return Ok(None);
        };
        let read = match given {
            Some(given) => check_decimals(&node, contract, given).await.map(|_| Some(given)),
            None => node.read(contract, Erc20::decimalsCall {}, At::Latest).await.map_err(Error::from),
        };
        read.or_else(|error| if error.code == Code::RpcUnavailable { Ok(None) } else { Err(error) })
    }
}
