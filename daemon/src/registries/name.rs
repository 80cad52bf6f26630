//! The names that registries give, as people type them.

use std::fmt;

use agentpay_evm::address::chain_id;
use agentpay_evm::ens;
use agentpay_ledger::Settings;
use agentpay_payments::names;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};

const AGENT_SCHEME: &str = "erc8004";

pub enum Name {
    Ens(String),
    /// Each chain counts its agents by itself, so an id alone names nobody.
    Agent {
        chain_id: u64,
        id: u64,
    },
}

fn agent(settings: &Settings, typed: &str, rest: &str) -> Result<Name> {
    let malformed = || {
        Error::invalid(format!("{} does not name an ERC-8004 agent", quoted(typed)))
            .hint("write erc8004:NETWORK:ID, such as erc8004:base:42")
    };
    let (network, id) = rest.rsplit_once(':').ok_or_else(malformed)?;
    let id = id.parse().map_err(|_| malformed())?;
    let chain_id = match network.parse() {
        Ok(number) => number,
        Err(_) => chain_id(&names::network(settings, network)?.id).map_err(|_| malformed())?,
    };
    Ok(Name::Agent { chain_id, id })
}

impl Name {
    /// `None` for text that is meant as no such name. A contact's name comes first, also one with a dot.
    pub fn parse(settings: &Settings, typed: &str) -> Result<Option<Self>> {
        if settings.contacts.iter().any(|contact| names::same(&contact.name, typed)) {
            return Ok(None);
        }
        Self::parse_public(settings, typed)
    }

    /// As [`Self::parse`], whatever the contacts are called.
    pub fn parse_public(settings: &Settings, typed: &str) -> Result<Option<Self>> {
        let typed = typed.trim();
        if let Some((scheme, rest)) = typed.split_once(':')
            && scheme.eq_ignore_ascii_case(AGENT_SCHEME)
        {
            return Ok(Some(agent(settings, typed, rest)?));
        }
        if ens::looks_like_name(typed) {
            return Ok(Some(Self::Ens(ens::normalize(typed)?)));
        }
        Ok(None)
    }
}

/// It is stored, so it never changes.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ens(name) => f.write_str(name),
            Self::Agent { chain_id, id } => write!(f, "{AGENT_SCHEME}:{chain_id}:{id}"),
        }
    }
}
