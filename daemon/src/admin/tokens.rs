//! Changes to tokens and their limits.

use agentpay_ledger::{Network, SavedPrice, Settings, Token};
use agentpay_payments::{names, prices};
use agentpay_policy::{Asset, List, RuleSpec, Source};
use agentpay_protocol::admin::{TokenChange, TokenLimit};
use agentpay_protocol::admin_reply::{Removed, TokenView};
use agentpay_protocol::amount::MAX_DECIMALS;
use agentpay_protocol::price::{DEFAULT_MAX_AGE, Feed, PriceChange, PriceSource};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Error, Result};
use agentpay_rail::Rail;

use super::edit::Edit;
use super::networks::checked_symbol;
use super::rules::rule_for_flags;
use super::{rule_ids, views};
use crate::family::Family;
use crate::rails::{self, RAILS};

/// The asset that a change of a token is about.
pub(super) fn asset_of(settings: &Settings, change: &TokenChange) -> Result<Asset> {
    let network = names::network(settings, &change.network)?;
    let context = rails::context(settings, network)?;
    let id = match (&change.address, change.native) {
        (Some(_), true) => return Err(Error::invalid("a token is either --native or has an --address")),
        (Some(address), false) => {
            let address = context.without_prefix(address)?;
            if RAILS.of_account(address).is_some() {
                context.token(address)?.asset.id
            } else {
                context.rail.asset_id(Some(&context.rail.parse_account(address)?))
            }
        }
        (None, true) if !network.has_native_token() => return Err(network.no_native_token()),
        (None, true) => context.rail.asset_id(None),
        (None, false) => {
            let Ok(known) = context.token(&change.key) else {
                return Err(Error::invalid(format!(
                    "the token {} is new on {}, so it needs --address or --native",
                    quoted(&change.key),
                    network.key()
                )));
            };
            known.asset.id
        }
    };
    Ok(Asset { network: network.id.clone(), id })
}

/// Adds a token, or changes the one with this address and gives it one more key.
pub fn set_token(
    settings: &mut Settings,
    change: TokenChange,
    decimals_on_chain: Option<u8>,
    warnings: &mut Vec<String>,
) -> Result<TokenView> {
    let key = names::new_name(RAILS, "a token", &change.key)?.to_lowercase();
    let asset = asset_of(settings, &change)?;
    let network = names::stored_network(settings, &asset.network)?.clone();
    let known = settings.token(&asset);

    let proven = proven_decimals(RAILS.of(&network.id)?, &asset, known, decimals_on_chain);
    let decimals = checked_decimals(change.decimals, proven, known)?;
    if proven.is_none() {
        let warning =
            "the decimals could not be compared with the chain's now; that is done before the first payment";
        warnings.push(warning.into());
    }
    for limit in given_limits(&change) {
        limit.to_base(decimals)?;
    }
    let symbol = match (&change.symbol, known) {
        (Some(given), _) => checked_symbol(given)?,
        (None, Some(known)) => checked_symbol(&known.symbol)?,
        (None, None) => checked_symbol(&key.to_uppercase())?,
    };
    let mut keys = known.map(|token| token.keys.clone()).unwrap_or_default();
    keys.retain(|other| *other != key);
    keys.push(key.clone());

    drop_token_key(settings, &key, Some(&network.id));
    settings.tokens.retain(|token| token.asset != asset);
    let token = Token { asset, keys, symbol, decimals, checked: proven.is_some() };
    settings.tokens.push(token.clone());
    set_limits(settings, &network, &token, &key, &change, warnings);
    if let Some(price) = &change.price {
        let had_feed = matches!(prices::source_of(RAILS, settings, &token.asset), Some(PriceSource::Feed(_)));
        if had_feed && matches!(price, PriceChange::Par) {
            warnings.push(format!("{} had a price feed, and now counts as one dollar", token.symbol));
        }
        set_price(settings, &token.asset, price)?;
    }
    views::token(settings, &token, &key)
}

/// `None` where the token is to have no price.
pub(super) fn price_source(
    settings: &Settings,
    asset: &Asset,
    change: &PriceChange,
) -> Result<Option<PriceSource>> {
    let (address, network, max_age) = match change {
        PriceChange::None => return Ok(None),
        PriceChange::Par => return Ok(Some(PriceSource::Par)),
        PriceChange::Feed { address, network, max_age } => (address, network, max_age),
    };
    let network = names::network(settings, network.as_deref().unwrap_or(&asset.network))?;
    if Family::of(network) != Family::Evm {
        return Err(Error::invalid(format!("price feeds cannot be read on {}", network.key()))
            .hint("give a feed on an EVM network, and name that with --price-feed-network"));
    }
    let context = rails::context(settings, network)?;
    let address = context.rail.parse_account(context.without_prefix(address)?)?.into();
    let max_age = max_age.unwrap_or(DEFAULT_MAX_AGE);
    Ok(Some(PriceSource::Feed(Feed { network: network.id.clone(), address, max_age })))
}

fn set_price(settings: &mut Settings, asset: &Asset, change: &PriceChange) -> Result<()> {
    let source = price_source(settings, asset, change)?;
    settings.prices.retain(|saved| saved.asset != *asset);
    settings.prices.push(SavedPrice { asset: asset.clone(), source });
    Ok(())
}

/// The decimals that the token is known to have, whatever the admin typed.
fn proven_decimals(
    rail: &dyn Rail,
    asset: &Asset,
    known: Option<&Token>,
    on_chain: Option<u8>,
) -> Option<u8> {
    if asset.id == rail.asset_id(None) {
        return Some(rail.native_decimals());
    }
    match known {
        Some(token) if on_chain.is_none() && token.checked => Some(token.decimals),
        _ => on_chain,
    }
}

fn checked_decimals(given: Option<u8>, proven: Option<u8>, known: Option<&Token>) -> Result<u8> {
    let stored = known.map(|token| token.decimals);
    let Some(decimals) = given.or(proven).or(stored) else {
        return Err(
            Error::invalid("the token's decimals could not be read from the chain").hint("give --decimals")
        );
    };
    if decimals > MAX_DECIMALS || proven.is_some_and(|proven| proven != decimals) {
        let actual = match proven {
            Some(proven) => proven.to_string(),
            None => format!("at most {MAX_DECIMALS}"),
        };
        return Err(Error::invalid(format!("the token has {actual} decimals, and {decimals} were given"))
            .hint("correct --decimals"));
    }
    Ok(decimals)
}

fn set_limits(
    settings: &mut Settings,
    network: &Network,
    token: &Token,
    key: &str,
    change: &TokenChange,
    warnings: &mut Vec<String>,
) {
    let id = rule_ids::of_token(key, &network.id);
    let has_limits = settings.rules.iter().any(|entry| entry.id == id);
    if given_limits(change).is_empty() && !has_limits {
        return;
    }
    let rule = rule_for_flags(settings, id.clone(), Source::Token, &network.id);
    rule.name = format!("{key} on {}", network.key());
    rule.token = Some(List::one(&token.asset.id));
    let limits = [
        (TokenLimit::PerTx, &mut rule.per_tx, change.per_tx),
        (TokenLimit::Daily, &mut rule.daily, change.daily),
        (TokenLimit::Weekly, &mut rule.weekly, change.weekly),
        (TokenLimit::ApproveAbove, &mut rule.approve_above, change.approve_above),
        (TokenLimit::MaxDeposit, &mut rule.max_deposit, change.max_deposit),
    ];
    let mut has_any = false;
    for (kind, stored, given) in limits {
        if given.is_some() || change.remove_limits.contains(&kind) {
            *stored = given;
        }
        has_any |= stored.is_some();
    }
    warnings.extend(doubt_about_limits(rule));
    if !has_any {
        settings.rules.retain(|entry| entry.id != id);
    }
}

fn given_limits(change: &TokenChange) -> Vec<Amount> {
    let limits = [change.per_tx, change.daily, change.weekly, change.approve_above, change.max_deposit];
    limits.into_iter().flatten().collect()
}

fn doubt_about_limits(rule: &RuleSpec) -> Option<String> {
    let budget = [rule.daily, rule.weekly].into_iter().flatten().min();
    match (rule.per_tx, budget) {
        (None, None) => Some(format!(
            "{} has no limit of its own, so it can be spent only under a rule of the policy file",
            rule.name
        )),
        (Some(_), None) => {
            Some("with --per-tx alone, many payments can empty the wallet; add --daily or --weekly".into())
        }
        (Some(per_tx), Some(budget)) if per_tx > budget => {
            Some(format!("no payment can reach --per-tx {per_tx}, because the budget is {budget}"))
        }
        _ => None,
    }
}

/// On one network, or on all. A token that has no key left is removed.
fn drop_token_key(settings: &mut Settings, key: &str, network_id: Option<&str>) {
    for token in &mut settings.tokens {
        if network_id.is_none_or(|id| token.asset.network == id) {
            token.keys.retain(|other| !names::same(other, key));
        }
    }
    settings.tokens.retain(|token| !token.keys.is_empty());
}

impl Edit<'_> {
    pub fn set_token(&mut self, change: TokenChange, decimals_on_chain: Option<u8>) -> Result<TokenView> {
        set_token(&mut self.settings, change, decimals_on_chain, &mut self.warnings)
    }

    pub fn remove_token(&mut self, key: &str, network: Option<&str>) -> Result<Removed> {
        let settings = &mut self.settings;
        let only_on = match network {
            Some(name) => Some(names::network(settings, name)?.id.clone()),
            None => None,
        };
        let mut known_keys = settings.tokens.iter().flat_map(|token| &token.keys);
        if !known_keys.any(|known| names::same(known, key)) {
            self.warnings.push(format!("there is no token with the key {}", quoted(key)));
        }
        for network in &settings.networks {
            if only_on.as_ref().is_none_or(|id| *id == network.id) {
                let rule_id = rule_ids::of_token(key.trim(), &network.id);
                settings.rules.retain(|entry| entry.id != rule_id);
            }
        }
        drop_token_key(settings, key, only_on.as_deref());
        Ok(Removed { removed: key.into() })
    }
}
