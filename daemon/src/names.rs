//! Finds what people name. Letter case never matters, and a name with two meanings is an error.

use agentpay_chain::Address;
use agentpay_chain::address::{NATIVE_ASSET, asset_id, looks_like_address, network_id, parse_address};
use agentpay_ledger::{Agent, Network, Settings, Token, Wallet};
use agentpay_policy::Asset;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use sha2::{Digest, Sha256};

pub fn same(name: &str, typed: &str) -> bool {
    name.eq_ignore_ascii_case(typed.trim())
}

/// The same thing always gets the same id.
pub fn fixed_id(what: &str) -> uuid::Uuid {
    let digest = Sha256::digest(what);
    uuid::Builder::from_custom_bytes(std::array::from_fn(|index| digest[index])).into_uuid()
}

fn unknown(what: &str, typed: &str, known: impl Iterator<Item = impl AsRef<str>>, add: &str) -> Error {
    let known: Vec<String> = known.take(12).map(|name| name.as_ref().to_owned()).collect();
    let listed = if known.is_empty() { String::new() } else { format!("use one of {}; ", known.join(", ")) };
    Error::invalid(format!("there is no {what} {}", quoted(typed)))
        .hint(format!("{listed}an admin adds one with `agentpay admin {add}`"))
}

/// Checks the name of something new. It must not pass for an address, an id or a chain id.
pub fn new_name(what: &str, typed: &str) -> Result<String> {
    let name = typed.trim();
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_. ".contains(c));
    let mistakable =
        looks_like_address(name) || name.parse::<u64>().is_ok() || name.parse::<uuid::Uuid>().is_ok();
    if !plain || mistakable || !(1..=64).contains(&name.len()) || name.starts_with('-') {
        return Err(Error::invalid(format!("{} cannot be the name of {what}", quoted(name))).hint(
            "use up to 64 ASCII letters, digits, spaces, dots, dashes and underscores, and neither a number nor an address",
        ));
    }
    Ok(name.into())
}

pub fn network<'a>(settings: &'a Settings, typed: &str) -> Result<&'a Network> {
    let id = typed.trim().parse().map_or_else(|_| typed.trim().to_lowercase(), network_id);
    let networks = || settings.networks.iter();
    let by_title: Vec<&Network> = networks().filter(|network| same(&network.name, typed)).collect();
    networks()
        .find(|network| network.id == id || network.keys.iter().any(|key| same(key, typed)))
        .or(by_title.first().copied().filter(|_| by_title.len() == 1))
        .ok_or_else(|| unknown("network", typed, networks().rev().map(Network::key), "chain add"))
}

pub fn stored_network<'a>(settings: &'a Settings, id: &str) -> Result<&'a Network> {
    settings.network(id).ok_or_else(|| Error::invalid(format!("the network {id} was removed")))
}

pub fn token_is_called(token: &Token, typed: &str) -> bool {
    let by_address = || parse_address(typed).is_ok_and(|address| token.asset.id == asset_id(Some(address)));
    token.keys.iter().any(|key| same(key, typed))
        || same(&token.symbol, typed)
        || same(&token.asset.id, typed)
        || by_address()
}

/// The token as configured or, for an unknown one, a stand-in that counts in base units.
pub fn token_at(settings: &Settings, network: &Network, address: Option<Address>) -> Token {
    let asset = Asset { network: network.id.clone(), id: asset_id(address) };
    settings.token(&asset).cloned().unwrap_or_else(|| Token {
        symbol: address.map_or_else(|| network.native_symbol.clone(), |address| address.to_string()),
        decimals: if asset.id == NATIVE_ASSET { 18 } else { 0 },
        asset,
        keys: Vec::new(),
        checked: true,
    })
}

pub fn token(settings: &Settings, network: &Network, typed: &str) -> Result<Token> {
    if looks_like_address(typed) {
        return Ok(token_at(settings, network, Some(parse_address(typed)?)));
    }
    let here = || settings.tokens.iter().filter(|token| token.asset.network == network.id);
    if let Some(token) = here().find(|token| token.keys.iter().any(|key| same(key, typed))) {
        return Ok(token.clone());
    }
    match here().filter(|token| token_is_called(token, typed)).collect::<Vec<_>>()[..] {
        [token] => Ok(token.clone()),
        [] => Err(unknown(
            &format!("token on {} called", network.key()),
            typed,
            here().filter_map(|t| t.keys.last()),
            "token set-chain",
        )),
        _ => Err(Error::invalid(format!(
            "several tokens on {} have the symbol {}",
            network.key(),
            quoted(typed)
        ))
        .hint("name the token by its key or its address")),
    }
}

/// An address, or a contact's. With a network, a contact that is kept for another one is refused.
pub fn address(settings: &Settings, network: Option<&Network>, typed: &str) -> Result<Address> {
    if looks_like_address(typed) {
        return parse_address(typed);
    }
    let contact = settings.contacts.iter().find(|contact| same(&contact.name, typed)).ok_or_else(|| {
        Error::invalid(format!("{} is neither an address nor a contact", quoted(typed)))
            .hint("write 0x and 40 hex digits; an admin adds a contact with `agentpay admin contact add`")
    })?;
    if let Some(network) =
        network.filter(|network| contact.network.as_ref().is_some_and(|only| *only != network.id))
    {
        return Err(Error::invalid(format!(
            "the contact {} is not for the network {}",
            contact.name,
            network.key()
        )));
    }
    parse_address(&contact.address)
}

pub fn agent<'a>(settings: &'a Settings, typed: &str) -> Result<&'a Agent> {
    let id = typed.trim().parse().ok();
    let found = settings.agents.iter().find(|agent| Some(agent.id) == id || same(&agent.name, typed));
    found.ok_or_else(|| unknown("agent", typed, settings.agents.iter().map(|agent| &agent.name), "agent add"))
}

/// The first wallet, unless one is named.
pub fn wallet<'a>(settings: &'a Settings, typed: Option<&str>) -> Result<&'a Wallet> {
    let found = settings
        .wallets
        .iter()
        .find(|wallet| typed.is_none_or(|typed| same(&wallet.name, typed) || same(&wallet.account, typed)));
    found.ok_or_else(|| {
        unknown(
            "wallet",
            typed.unwrap_or_default(),
            settings.wallets.iter().map(|wallet| &wallet.name),
            "wallet add",
        )
    })
}

/// For a balance, the network's coin needs no token entry: `gas` or its symbol names it.
pub fn token_or_coin(settings: &Settings, network: &Network, typed: &str) -> Result<Token> {
    let is_coin = same(&network.native_symbol, typed) || same("gas", typed);
    token(settings, network, typed)
        .or_else(|error| if is_coin { Ok(token_at(settings, network, None)) } else { Err(error) })
}
