//! Changes to networks, with the rules that their flags stand for.

use agentpay_chain::address::{chain_id, network_id};
use agentpay_chain::{builtin, http};
use agentpay_ledger::{Network, Settings, Stage};
use agentpay_policy::{Entry, List, RuleSpec, Source};
use agentpay_protocol::admin::NetworkChange;
use agentpay_protocol::text::{is_hidden, quoted};
use agentpay_protocol::{Error, Result};
use serde_json::{Value, json};

use super::edit::Edit;
use super::listing;
use super::rules::rule_id;
use crate::names;

pub(super) const MAX_RPC_URLS: usize = 8;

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
    if !(1..1 << 53).contains(&chain) {
        return Err(Error::invalid("the chain id must be from 1 to 2^53"));
    }
    if change.confirmations.is_some_and(|depth| !(1..=1_000_000).contains(&depth)) {
        return Err(Error::invalid("--confirmations must be from 1 (in a block) to 1000000"));
    }
    if change.rpc_urls.len() > MAX_RPC_URLS {
        return Err(Error::invalid(format!("a network has at most {MAX_RPC_URLS} endpoints")));
    }
    if chain == agentpay_sandbox::CHAIN_ID && !change.rpc_urls.is_empty() {
        return Err(Error::invalid("this is the sandbox's chain id, and it has no endpoint")
            .hint("leave --rpc-url out"));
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
        settings.watches.retain(|watch| watch.asset.network != network.id);
        settings.schedules.retain(|schedule| schedule.asset.network != network.id);
        settings.active_network.take_if(|active| *active == network.id);
        Ok(json!({ "removed": network.key() }))
    }
}
