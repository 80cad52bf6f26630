//! A network's bundler and paymaster.

use agentpay_evm::address::{chain_id, network_id};
use agentpay_evm::operation::{Services, contracts};
use agentpay_ledger::{Network, Settings};
use agentpay_payments::names;
use agentpay_protocol::admin::NetworkChange;
use agentpay_protocol::gasless::{Gasless, TokenFee};
use agentpay_protocol::network::chain_of;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rpc::parse_url;
use serde_json::json;

use crate::family::Family;
use crate::nodes::Connector;
use crate::rails;

/// As `--fee-token`, it makes the paymaster a sponsor again.
const NO_TOKEN: &str = "none";
/// For a token whose symbol says that it is a dollar.
const DEFAULT_MOST_FEE: &str = "0.1";
const MOST_CONTEXT_BYTES: usize = 2_048;
const BOTH_URLS: &str = "give both --bundler-url and --paymaster-url";

fn names_a_service(change: &NetworkChange) -> bool {
    change.bundler_url.is_some() || change.paymaster_url.is_some()
}

fn url(typed: Option<&String>, saved: Option<&String>) -> Result<String> {
    let Some(url) = typed.or(saved) else {
        let message = "only Tempo, or a network with a bundler and a paymaster, takes its fees in a token or \
                       has them sponsored";
        return Err(Error::invalid(message).hint(BOTH_URLS));
    };
    parse_url(url)?;
    Ok(url.trim().into())
}

/// What the network has after the change.
pub fn changed(settings: &Settings, network: &Network, change: &NetworkChange) -> Result<Option<Gasless>> {
    let is_about_paymaster = names_a_service(change)
        || change.paymaster_context.is_some()
        || change.max_token_fee.is_some()
        || (change.fee_token.is_some() && !network.tempo);
    if change.no_paymaster && is_about_paymaster {
        return Err(Error::invalid("--no-paymaster goes with no other flag about the paymaster"));
    }
    if !is_about_paymaster {
        return Ok(network.gasless.clone().filter(|_| !change.no_paymaster && !network.tempo));
    }
    if Family::of(network) != Family::Evm
        || network.tempo
        || network.id == network_id(agentpay_sandbox::CHAIN_ID)
    {
        let message = format!("{} takes no user operations, so it can have no paymaster", network.key());
        return Err(Error::invalid(message).hint("leave those flags out"));
    }

    let saved = network.gasless.as_ref();
    let context = change.paymaster_context.as_ref().or(saved.map(|saved| &saved.context));
    if json!(context).to_string().len() > MOST_CONTEXT_BYTES {
        return Err(Error::invalid(format!("--paymaster-context is longer than {MOST_CONTEXT_BYTES} bytes")));
    }
    Ok(Some(Gasless {
        bundler_url: url(change.bundler_url.as_ref(), saved.map(|saved| &saved.bundler_url))?,
        paymaster_url: url(change.paymaster_url.as_ref(), saved.map(|saved| &saved.paymaster_url))?,
        context: context.cloned().unwrap_or_default(),
        fee: token_fee(settings, network, change)?,
    }))
}

fn token_fee(settings: &Settings, network: &Network, change: &NetworkChange) -> Result<Option<TokenFee>> {
    let saved = network.paymaster_fee();
    let typed = change.fee_token.as_deref().or(saved.map(|saved| saved.token.as_str()));
    let Some(typed) = typed.filter(|typed| !names::same(typed, NO_TOKEN)) else {
        return match change.max_token_fee {
            Some(_) => Err(Error::invalid("--max-token-fee needs a --fee-token")),
            None => Ok(None),
        };
    };
    let context = rails::context(settings, network)?;
    let token = context.token(typed)?;
    let (Some(contract), false) = (context.rail.token_of(&token.asset.id), token.keys.is_empty()) else {
        let message = format!("{} is no token that is set up on {}", quoted(typed), network.key());
        return Err(Error::invalid(message).hint("add it with `agentpay admin token set-chain`"));
    };
    let saved_most = saved.filter(|saved| saved.token == contract).map(|saved| saved.most);
    let most = match change.max_token_fee.or(saved_most) {
        Some(most) => most,
        None if token.symbol.to_uppercase().contains("USD") => DEFAULT_MOST_FEE.parse()?,
        None => {
            let message = format!("there is no default for the highest fee in {}", token.symbol);
            return Err(Error::invalid(message).hint("give --max-token-fee AMOUNT"));
        }
    };
    if most.to_base(token.decimals)?.is_zero() {
        return Err(Error::invalid("--max-token-fee is zero").hint("for a sponsor, give --fee-token none"));
    }
    Ok(Some(TokenFee { token: contract, most }))
}

/// Checks the contracts and the bundler of the network `id`. What does not answer gets a warning, since the
/// contracts are checked again before anything is signed.
pub async fn check(
    settings: &Settings,
    nodes: &dyn Connector,
    change: &NetworkChange,
    id: &str,
) -> Result<Option<String>> {
    let stored = settings.network(id);
    let is_tempo = change.tempo || stored.is_some_and(|network| network.tempo);
    if !names_a_service(change) || Family::of_id(id) != Family::Evm || is_tempo {
        return Ok(None);
    }
    let chain_id = chain_id(id)?;
    let node = match (change.rpc_urls.first(), stored) {
        (Some(url), _) => Some(nodes.named(url, Some(chain_id))?),
        (None, Some(network)) => nodes.saved(network)?,
        (None, None) => None,
    };
    let Some(node) = node else {
        return Err(Error::invalid("a paymaster needs a saved RPC endpoint, since only that is believed")
            .hint("give --rpc-url"));
    };
    let mut checked = contracts::check(&node, chain_id, nodes.account_code()).await;
    if let (Ok(()), Some(url)) = (&checked, &change.bundler_url) {
        checked = Services::check_bundler(&nodes.service(url, Some(chain_of(id)))?).await;
    }
    match checked {
        Err(error) if error.code == Code::RpcUnavailable => {
            Ok(Some(format!("the set-up for user operations is not checked yet: {}", error.message)))
        }
        other => other.map(|()| None),
    }
}
