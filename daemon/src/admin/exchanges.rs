//! Where a network's tokens are swapped, as the admin sets it.

use agentpay_ledger::Network;
use agentpay_protocol::admin::NetworkChange;
use agentpay_protocol::swap::Exchange;
use agentpay_protocol::{Error, Result};
use agentpay_rpc::{is_loopback, parse_url};

use crate::family::Family;
use crate::rails::RAILS;

fn uniswap(network: &Network, router: &str, quoter: &str) -> Result<Exchange> {
    if Family::of(network) != Family::Evm || network.tempo {
        return Err(Error::invalid(format!("{} cannot swap on Uniswap", network.key()))
            .hint("leave --uniswap-router and --uniswap-quoter out"));
    }
    let rail = RAILS.of(&network.id)?;
    Ok(Exchange::Uniswap { router: rail.parse_account(router)?, quoter: rail.parse_account(quoter)? })
}

fn jupiter(network: &Network, typed: &str) -> Result<Exchange> {
    if Family::of(network) != Family::Solana {
        return Err(Error::invalid("only Solana swaps by Jupiter").hint("leave --jupiter-url out"));
    }
    let url = parse_url(typed)?;
    if (url.scheme() != "https" && !is_loopback(&url)) || url.query().is_some() || url.fragment().is_some() {
        return Err(Error::invalid("Jupiter's URL must be https, and have no query")
            .hint("give what comes before /swap, as in https://api.jup.ag"));
    }
    Ok(Exchange::Jupiter { url: url.as_str().trim_end_matches('/').into() })
}

pub(super) fn set_exchange(network: &mut Network, change: &NetworkChange) -> Result<()> {
    match (&change.uniswap_router, &change.uniswap_quoter) {
        (Some(router), Some(quoter)) => network.exchange = Some(uniswap(network, router, quoter)?),
        (None, None) => {}
        _ => {
            return Err(Error::invalid("--uniswap-router and --uniswap-quoter go together").hint("give both"));
        }
    }
    if let Some(url) = &change.jupiter_url {
        network.exchange = Some(jupiter(network, url)?);
    }
    Ok(())
}
