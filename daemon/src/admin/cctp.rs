//! A network's CCTP contracts, where they are not the built-in ones.

use agentpay_ledger::Network;
use agentpay_payments::cctp::deployment;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::cctp::{Deployment, DeploymentChange};
use agentpay_protocol::{Error, Result};

use crate::rails::RAILS;
use crate::receivers::secure_url;

pub(super) fn changed(network: &Network, change: &DeploymentChange) -> Result<Deployment> {
    if network.tempo {
        return Err(Error::invalid("Tempo has no CCTP").hint("leave the --cctp flags out"));
    }
    let rail = RAILS.of(&network.id)?;
    let old = deployment(RAILS, network);
    let old = old.as_ref();
    let missing = |flag: &str| {
        Error::invalid(format!("CCTP is not built in for {}, so it needs --cctp-{flag}", network.key()))
            .hint("give --cctp-domain, --cctp-token, --cctp-messenger, --cctp-transmitter and --cctp-api-url")
    };
    let account = |typed: &Option<String>, old: Option<&AccountId>, flag: &str| match typed {
        Some(typed) => rail.parse_account(typed),
        None => old.cloned().ok_or_else(|| missing(flag)),
    };
    let api_url = match &change.api_url {
        Some(typed) => checked_api_url(typed)?,
        None => old.ok_or_else(|| missing("api-url"))?.api_url.clone(),
    };
    Ok(Deployment {
        domain: change.domain.or(old.map(|old| old.domain)).ok_or_else(|| missing("domain"))?,
        token: account(&change.token, old.map(|old| &old.token), "token")?,
        messenger: account(&change.messenger, old.map(|old| &old.messenger), "messenger")?,
        transmitter: account(&change.transmitter, old.map(|old| &old.transmitter), "transmitter")?,
        api_url,
    })
}

/// Agents can read it, so it must hold no secret.
fn checked_api_url(typed: &str) -> Result<String> {
    let url = secure_url(typed)?;
    let has_login = !url.username().is_empty() || url.password().is_some();
    if has_login || url.query().is_some() || url.fragment().is_some() {
        return Err(Error::invalid("the attestation service's URL takes no login, query or fragment")
            .hint("write it as https://iris-api.circle.com"));
    }
    Ok(url.as_str().trim_end_matches('/').into())
}
