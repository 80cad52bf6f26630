//! The network of a request that names none. A change of that default never makes a retry pay twice.

use std::collections::BTreeSet;

use agentpay_ledger::{Agent, Config, Network, Payment, Settings, Tx};
use agentpay_protocol::call::Operation;
use agentpay_protocol::payment_link::{LinkedNetwork, PaymentLink};
use agentpay_protocol::reply::NetworksInUse;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::Rails;
use serde_json::json;
use uuid::Uuid;

use crate::callers::Callers;
use crate::context::NetworkContext;
use crate::{names, retry};

/// For these agents together.
pub fn networks_in_use(config: &Config, agents: &[&Agent]) -> NetworksInUse {
    let settings = &config.settings;
    let mut spendable = Vec::new();
    for agent in agents {
        spendable.extend(config.rules.spendable(&settings.payer(agent)));
    }
    let mut in_use = Vec::new();
    for network in &settings.networks {
        if spendable.iter().any(|asset| asset.network == network.id) {
            in_use.push(network.key().into());
        }
    }
    let active = settings.active_network.as_deref().and_then(|id| settings.network(id));
    NetworksInUse { active: active.map(|network| network.key().into()), in_use }
}

/// The active network, or else the only one on which the agent can spend.
pub fn default_for<'a>(config: &'a Config, agent: &Agent) -> Result<&'a Network> {
    names::network(&config.settings, networks_in_use(config, &[agent]).default_network()?)
}

/// The network's key, or its id if it was removed.
pub fn name_of<'a>(settings: &'a Settings, id: &'a str) -> &'a str {
    settings.network(id).map_or(id, Network::key)
}

/// For a link that cannot name its network. The active one may be a test network, so it decides nothing.
fn only_network_for(rails: Rails, config: &Config, agent: &Agent, link: &PaymentLink) -> Result<String> {
    let settings = &config.settings;
    let mut fitting = BTreeSet::new();
    for asset in config.rules.spendable(&settings.payer(agent)) {
        let context = NetworkContext::of(rails, settings, &asset.network)?;
        if context.is_network_of(link) && context.is_token_of(link, &asset.id)? {
            fitting.insert(context.network.key());
        }
    }
    let fitting = Vec::from_iter(fitting);
    let error = match fitting[..] {
        [only] => return Ok(only.into()),
        [] => Error::invalid("the link names no network, and its token has a limit on none that it can mean")
            .hint("give --network; an admin gives a token a limit with `agentpay admin token set-chain`"),
        _ => Error::invalid(format!("the link names no network, and it fits {}", fitting.join(" and ")))
            .hint("ask the payee which one it is for, and give --network"),
    };
    Err(error.details(json!({ "networks": fitting })))
}

/// The network for a spend. A key that was used before keeps the network of its payment.
pub(crate) fn for_spend(
    tx: &Tx,
    rails: Rails,
    agent: &Agent,
    operation: &Operation,
    idempotency_key: Option<&str>,
) -> Result<String> {
    let config = tx.config();
    if let Some(key) = idempotency_key
        && let Some(earlier) = tx.payment_with_key(agent.id, key)?
        && config.settings.network(&earlier.action.network).is_some()
    {
        return Ok(earlier.action.network);
    }
    if let Operation::Transfer { to, .. } | Operation::TransferNative { to, .. } = operation
        && let Some(link) = PaymentLink::parse(to)?
        && let LinkedNetwork::Within(_) = link.network
    {
        return only_network_for(rails, &config, agent, &link);
    }
    Ok(default_for(&config, agent)?.id.clone())
}

/// Whether one request could have made both, each on the default network of its time.
fn is_same_request(earlier: &Payment, draft: &Payment) -> bool {
    let (then, now) = (&earlier.summary, &draft.summary);
    // Decimals differ between networks, and the amount may have been given in either unit.
    let is_same_amount = then.amount == now.amount || then.amount_wei == now.amount_wei;
    // A name may have another address on each network.
    let is_same_payee = match (&earlier.named_payee, &draft.named_payee) {
        (Some(first), Some(second)) if first.name == second.name => true,
        _ => then.counterparty == now.counterparty,
    };
    is_same_amount && then.command == now.command && is_same_payee && earlier.labels == draft.labels
}

/// Refuses a request without a key that may be the retry of a payment on another network.
pub(crate) fn require_no_retry_from_elsewhere(
    tx: &Tx,
    callers: &Callers,
    agent: Uuid,
    draft: &Payment,
) -> Result<()> {
    for id in tx.undelivered_elsewhere(agent, &draft.action.network)? {
        let earlier = tx.payment(id)?;
        if !is_same_request(&earlier, draft) || !retry::is_unclaimed(callers, &earlier) {
            continue;
        }
        let settings = &tx.config().settings;
        let then = name_of(settings, &earlier.action.network);
        let now = name_of(settings, &draft.action.network);
        let message = format!(
            "this may be a retry of payment {id} ({}) on {then}, but the default network is now {now}",
            earlier.shown_status()
        );
        let hint = format!("give --network {then} to get that payment, or --network {now} to make a new one");
        return Err(Error::new(Code::IdempotencyConflict, message)
            .hint(hint)
            .details(json!({ "payment_id": id })));
    }
    Ok(())
}
