//! Changes to tokens and their limits.

use agentpay_chain::address::{NATIVE_ASSET, asset_id, parse_address};
use agentpay_ledger::{Settings, Token};
use agentpay_policy::{Asset, List, Source};
use agentpay_protocol::admin::TokenChange;
use agentpay_protocol::amount::MAX_DECIMALS;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use serde_json::{Value, json};

use super::edit::Edit;
use super::listing;
use super::networks::{flag_rule, label};
use super::rules::rule_id;
use crate::names;

pub fn token_rule_id(key: &str, network: &str) -> String {
    rule_id(&format!("token {} {network}", key.to_lowercase()))
}

/// The asset that a change of a token is about.
pub(super) fn asset_of(settings: &Settings, change: &TokenChange) -> Result<Asset> {
    let network = names::network(settings, &change.network)?;
    let id = match (&change.address, change.native) {
        (Some(_), true) => return Err(Error::invalid("a token is either --native or has an --address")),
        (Some(address), false) => asset_id(Some(parse_address(address)?)),
        (None, true) => NATIVE_ASSET.into(),
        (None, false) => {
            let new = |_| {
                Error::invalid(format!(
                    "the token {} is new on {}, so it needs --address or --native",
                    quoted(&change.key),
                    network.key()
                ))
            };
            names::token(settings, network, &change.key).map_err(new)?.asset.id
        }
    };
    Ok(Asset { network: network.id.clone(), id })
}

pub fn set_token(
    settings: &mut Settings,
    change: TokenChange,
    on_chain: Option<u8>,
    warnings: &mut Vec<String>,
) -> Result<Value> {
    let (key, asset) =
        (names::new_name("a token", &change.key)?.to_lowercase(), asset_of(settings, &change)?);
    let (network, known) =
        (names::stored_network(settings, &asset.network)?.clone(), settings.token(&asset).cloned());
    let is_coin = asset.id == NATIVE_ASSET;
    let decimals =
        change.decimals.or(on_chain).or(known.as_ref().map(|token| token.decimals)).or(is_coin.then_some(18));
    let decimals = decimals.ok_or_else(|| {
        Error::invalid("the token's decimals could not be read from the chain").hint("give --decimals")
    })?;
    let certain = if is_coin {
        Some(18)
    } else {
        on_chain.or(known.as_ref().filter(|token| token.checked).map(|token| token.decimals))
    };
    if decimals > MAX_DECIMALS || certain.is_some_and(|actual| actual != decimals) {
        let actual = certain.map_or(format!("at most {MAX_DECIMALS}"), |actual| actual.to_string());
        return Err(Error::invalid(format!("the token has {actual} decimals, and {decimals} were given"))
            .hint("correct --decimals"));
    }
    if certain.is_none() {
        warnings.push(
            "the decimals could not be compared with the chain's now; that is done before the first payment"
                .into(),
        );
    }
    for limit in [change.per_tx, change.daily, change.weekly].into_iter().flatten() {
        limit.to_base(decimals)?;
    }
    let symbol = change
        .symbol
        .or(known.as_ref().map(|token| token.symbol.clone()))
        .unwrap_or_else(|| key.to_uppercase());
    let mut keys = known.map(|token| token.keys).unwrap_or_default();
    keys.retain(|other| *other != key);
    keys.push(key.clone());
    drop_token_key(settings, &key, Some(&network.id));
    settings.tokens.retain(|token| token.asset != asset);
    let token =
        Token { asset, keys, symbol: label("a symbol", symbol, 16)?, decimals, checked: certain.is_some() };
    settings.tokens.push(token.clone());

    let id = token_rule_id(&key, &network.id);
    if change.per_tx.or(change.daily).or(change.weekly).is_some()
        || settings.rules.iter().any(|entry| entry.id == id)
    {
        let rule = flag_rule(settings, id, Source::Token, &network.id);
        (rule.name, rule.token) = (format!("{key} on {}", network.key()), Some(List::one(&token.asset.id)));
        (rule.per_tx, rule.daily, rule.weekly) =
            (change.per_tx.or(rule.per_tx), change.daily.or(rule.daily), change.weekly.or(rule.weekly));
        if rule.daily.or(rule.weekly).is_none() {
            warnings.push(
                "with --per-tx alone, many payments can empty the wallet; add --daily or --weekly".into(),
            );
        }
    }
    listing::token(settings, &token, &key)
}

fn drop_token_key(settings: &mut Settings, key: &str, network: Option<&str>) {
    for token in settings
        .tokens
        .iter_mut()
        .filter(|token| network.is_none_or(|network| token.asset.network == network))
    {
        token.keys.retain(|other| !names::same(other, key));
    }
    settings.tokens.retain(|token| !token.keys.is_empty());
}

impl Edit<'_> {
    pub fn remove_token(&mut self, key: &str, network: Option<&str>) -> Result<Value> {
        let settings = &mut self.settings;
        let only = network
            .map(|name| names::network(settings, name).map(|network| network.id.clone()))
            .transpose()?;
        let networks = settings
            .networks
            .iter()
            .map(|network| &network.id)
            .filter(|id| only.as_ref().is_none_or(|only| only == *id));
        let rule_ids: Vec<String> = networks.map(|network| token_rule_id(key.trim(), network)).collect();
        if !settings.tokens.iter().flat_map(|token| &token.keys).any(|other| names::same(other, key)) {
            self.warnings.push(format!("there is no token with the key {}", quoted(key)));
        }
        settings.rules.retain(|entry| !rule_ids.contains(&entry.id));
        drop_token_key(settings, key, only.as_deref());
        Ok(json!({ "removed": key }))
    }
}
