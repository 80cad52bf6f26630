//! Finds what people name. Letter case never matters in a name, and a name with two meanings is an error.

use agentpay_ledger::{Agent, Network, Settings, Token, Wallet};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::short_id::{self, Candidate};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use agentpay_rail::{Rail, Rails};
use sha2::{Digest, Sha256};
use uuid::Uuid;

const MAX_NAME_BYTES: usize = 64;
const NAMES_LISTED: usize = 12;

pub fn same(name: &str, typed: &str) -> bool {
    name.eq_ignore_ascii_case(typed.trim())
}

/// Hex digits have no letter case. Every other spelling of an account has.
fn same_account(stored: &str, typed: &str) -> bool {
    if stored.starts_with("0x") { same(stored, typed) } else { stored == typed.trim() }
}

/// For ids such as `erc20:0x…` and `eip155:1`.
fn same_id(stored: &str, typed: &str) -> bool {
    match (stored.split_once(':'), typed.split_once(':')) {
        (Some((kind, account)), Some((typed_kind, typed_account))) => {
            same(kind, typed_kind) && same_account(account, typed_account)
        }
        _ => same(stored, typed),
    }
}

/// The same thing always gets the same id.
pub fn fixed_id(what: &str) -> Uuid {
    let digest = Sha256::digest(what);
    uuid::Builder::from_custom_bytes(std::array::from_fn(|index| digest[index])).into_uuid()
}

pub(crate) fn unknown<'a>(
    what: &str,
    typed: &str,
    known: impl Iterator<Item = &'a str>,
    command: &str,
) -> Error {
    let known: Vec<&str> = known.take(NAMES_LISTED).collect();
    let mut hint = format!("an admin adds one with `agentpay admin {command}`");
    if !known.is_empty() {
        hint = format!("use one of {}; {hint}", known.join(", "));
    }
    Error::invalid(format!("there is no {what} {}", quoted(typed))).hint(hint)
}

/// Checks the name of something new. It must not pass for an address, an id or a chain id.
pub fn new_name(rails: Rails, what: &str, typed: &str) -> Result<String> {
    let name = typed.trim();
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_. ".contains(c));
    let is_mistakable =
        rails.of_account(name).is_some() || name.parse::<u64>().is_ok() || name.parse::<Uuid>().is_ok();
    if !is_plain || is_mistakable || !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.starts_with('-') {
        let hint = "use up to 64 ASCII letters, digits, spaces, dots, dashes and underscores, and neither a \
                    number nor an address";
        return Err(Error::invalid(format!("{} cannot be the name of {what}", quoted(name))).hint(hint));
    }
    Ok(name.into())
}

fn network_is_called(network: &Network, typed: &str) -> bool {
    let number = network.id.rsplit(':').next().and_then(|reference| reference.parse::<u64>().ok());
    let is_its_number = number.is_some() && number == typed.trim().parse().ok();
    is_its_number || same_id(&network.id, typed) || network.keys.iter().any(|key| same(key, typed))
}

pub fn network<'a>(settings: &'a Settings, typed: &str) -> Result<&'a Network> {
    let networks = &settings.networks;
    if let Some(network) = networks.iter().find(|network| network_is_called(network, typed)) {
        return Ok(network);
    }
    let by_title: Vec<&Network> = networks.iter().filter(|network| same(&network.name, typed)).collect();
    match by_title[..] {
        [network] => Ok(network),
        _ => Err(unknown("network", typed, networks.iter().rev().map(Network::key), "chain add")),
    }
}

pub fn stored_network<'a>(settings: &'a Settings, id: &str) -> Result<&'a Network> {
    settings.network(id).ok_or_else(|| Error::invalid(format!("the network {id} was removed")))
}

pub fn token_is_called(rails: Rails, token: &Token, typed: &str) -> bool {
    if token.keys.iter().any(|key| same(key, typed))
        || same(&token.symbol, typed)
        || same_id(&token.asset.id, typed)
    {
        return true;
    }
    let Ok(rail) = rails.of(&token.asset.network) else { return false };
    let typed = match rail.split_prefix(typed) {
        Some((prefix, account)) if rail.network_of_prefix(prefix).as_ref() == Some(&token.asset.network) => {
            account
        }
        _ => typed,
    };
    rail.looks_like_account(typed)
        && rail.parse_account(typed).is_ok_and(|account| rail.asset_id(Some(&account)) == token.asset.id)
}

/// The id of the network that an account's prefix names, if it has one, and the text without the prefix.
pub fn split_prefix<'a>(
    rails: Rails,
    settings: &Settings,
    typed: &'a str,
) -> Result<(Option<String>, &'a str)> {
    for rail in rails.iter() {
        let Some((prefix, account)) = rail.split_prefix(typed) else { continue };
        // The standard comes first, since whoever wrote the address did not know this home's names.
        if let Some(id) = rail.network_of_prefix(prefix) {
            return Ok((Some(id), account));
        }
        let Ok(named) = network(settings, prefix) else {
            let message =
                format!("the prefix {} of {} is not a known network", quoted(prefix), quoted(account));
            return Err(Error::invalid(message).hint("write the network's name or id before the colon"));
        };
        return Ok((Some(named.id.clone()), account));
    }
    Ok((None, typed))
}

/// Takes the prefix off an account. With a network, the prefix of another one is refused.
pub fn without_prefix<'a>(
    rails: Rails,
    settings: &Settings,
    network: Option<&Network>,
    typed: &'a str,
) -> Result<&'a str> {
    let (named, account) = split_prefix(rails, settings, typed)?;
    if let (Some(named), Some(network)) = (named, network)
        && named != network.id
    {
        let named = settings.network(&named).map_or(named.as_str(), Network::key);
        let message = format!("{} is for the network {named}, and not for {}", quoted(typed), network.key());
        return Err(Error::invalid(message).hint("use that network, or ask for an address on this one"));
    }
    Ok(account)
}

pub(crate) fn of_another_family(
    typed: &str,
    its_rail: &dyn Rail,
    network: &Network,
    rail: &dyn Rail,
) -> Error {
    let message = format!(
        "{} is an address for {} networks, and {} is not one of them",
        quoted(typed.trim()),
        its_rail.family(),
        network.key()
    );
    let hint = format!("name another --network, or ask for an address for {}", rail.family());
    Error::invalid(message).hint(hint)
}

/// An address, or a contact's. With a network, one that is not for that network is refused.
pub fn address(
    rails: Rails,
    settings: &Settings,
    network: Option<&Network>,
    typed: &str,
) -> Result<AccountId> {
    let typed = without_prefix(rails, settings, network, typed)?;
    let families: Vec<&dyn Rail> = match network {
        Some(network) => vec![rails.of(&network.id)?],
        None => rails.iter().collect(),
    };
    if let Some(rail) = families.iter().find(|rail| rail.looks_like_account(typed)) {
        return rail.parse_account(typed);
    }
    if let (Some(network), Some(other)) = (network, rails.of_account(typed)) {
        return Err(of_another_family(typed, other, network, families[0]));
    }
    let Some(contact) = settings.contacts.iter().find(|contact| same(&contact.name, typed)) else {
        let formats: Vec<&str> = families.iter().map(|rail| rail.account_format()).collect();
        let mut hint = format!(
            "write {}; an admin adds a contact with `agentpay admin contact add`",
            formats.join(", or ")
        );
        if typed.contains('.') {
            hint.push_str(", which also takes an ENS name");
        }
        return Err(
            Error::invalid(format!("{} is neither an address nor a contact", quoted(typed))).hint(hint)
        );
    };
    if let Some(network) = network {
        let is_kept_for_another = contact.network.as_ref().is_some_and(|only| *only != network.id);
        if is_kept_for_another || !families[0].looks_like_account(&contact.address) {
            let message = format!("the contact {} is not for the network {}", contact.name, network.key());
            return Err(Error::invalid(message));
        }
    }
    Ok(AccountId::from_canonical(&contact.address))
}

pub fn agent<'a>(settings: &'a Settings, typed: &str) -> Result<&'a Agent> {
    let id = typed.trim().parse().ok();
    let agents = &settings.agents;
    match agents.iter().find(|agent| Some(agent.id) == id || same(&agent.name, typed)) {
        Some(agent) => Ok(agent),
        None => Err(unknown("agent", typed, agents.iter().map(|agent| agent.name.as_str()), "agent add")),
    }
}

/// As [`agent`], and also by a shortened id. That is for commands: a stored rule must not change its meaning
/// when an agent is added.
pub fn agent_or_short_id<'a>(settings: &'a Settings, typed: &str) -> Result<&'a Agent> {
    match agent(settings, typed) {
        Ok(agent) => Ok(agent),
        Err(unknown) => agent_by_short_id(settings, typed, |_| true)?.ok_or(unknown),
    }
}

pub fn agent_by_short_id<'a>(
    settings: &'a Settings,
    typed: &str,
    is_visible: impl Fn(&Agent) -> bool,
) -> Result<Option<&'a Agent>> {
    let visible = settings.agents.iter().filter(|agent| is_visible(agent));
    let id = short_id::find(typed, "agent", visible.map(|agent| Candidate::new(agent.id, &agent.name)))?;
    Ok(id.and_then(|id| settings.agent(id)))
}

/// The first wallet, unless one is named.
pub fn wallet<'a>(settings: &'a Settings, typed: Option<&str>) -> Result<&'a Wallet> {
    let wallets = &settings.wallets;
    let found = match typed {
        Some(typed) => wallets.iter().find(|wallet| {
            same(&wallet.name, typed) || wallet.accounts().any(|account| same_account(account, typed))
        }),
        None => wallets.first(),
    };
    let known = wallets.iter().map(|wallet| wallet.name.as_str());
    found.ok_or_else(|| unknown("wallet", typed.unwrap_or_default(), known, "wallet add"))
}
