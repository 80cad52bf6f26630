//! Everything besides a budget that can stop one agent's payment, or make it wait for a person.

use std::collections::BTreeSet;

use agentpay_ledger::{Agent, Settings, Tx};
use agentpay_payments::freeze::require_unfrozen;
use agentpay_payments::prices::read_prices;
use agentpay_payments::principal::has_scope;
use agentpay_payments::{Payments, Principal};
use agentpay_policy::{BUILT_IN, Headroom, Names, Payer, Prices, listed};
use agentpay_protocol::admin::Trust;
use agentpay_protocol::call::Scope;
use agentpay_protocol::limits::{Limits, Restriction, Spendable};
use agentpay_protocol::view::Outcome;
use agentpay_protocol::{Amount, Error, Result};

use super::budget::agents_in_view;
use super::rule_names::RuleNames;

fn spendable(tx: &Tx, payer: &Payer, prices: &Prices, is_frozen: bool) -> Result<Vec<Spendable>> {
    let config = tx.config();
    let names = RuleNames(&config.settings);
    let mut rows = Vec::new();
    for asset in config.rules.spendable(payer) {
        let headroom = Headroom::new(&config.rules, payer, asset, names.decimals(asset)).at(prices);
        let largest = headroom.largest_payment(tx, tx.now).map_err(|cause| Error::internal(cause.0))?;
        let purposes: Vec<String> =
            headroom.opened_only_by().iter().filter_map(|rule| rule.purpose_in_words(&names)).collect();
        rows.push(Spendable {
            network: names.network(&asset.network),
            asset: names.symbol(asset),
            largest_payment: if is_frozen { Amount::ZERO } else { largest },
            approve_above: headroom.approve_above(),
            only_for: (!purposes.is_empty()).then(|| format!("payments {}", purposes.join(", or "))),
        });
    }
    Ok(rows)
}

/// Those that come from the settings and not from a rule.
fn other_restrictions(settings: &Settings) -> Vec<Restriction> {
    let mut restrictions = Vec::new();
    let blocked = settings.contacts.iter().filter(|contact| contact.trust == Trust::Blocked);
    let blocked: Vec<&String> = blocked.map(|contact| &contact.name).collect();
    if !blocked.is_empty() {
        let when = format!("its recipient is one of the blocked contacts {}", listed(blocked.iter()));
        restrictions.push(Restriction::new(BUILT_IN, "blocked", Outcome::Deny, when));
    }
    let when = format!("it needs approval while {} requests already wait", settings.max_open_approvals);
    restrictions.push(Restriction::new(BUILT_IN, "max_open_approvals", Outcome::Deny, when));
    let when = "its reference was already paid to the same recipient";
    restrictions.push(Restriction::new(BUILT_IN, "duplicate_reference", Outcome::Approve, when));
    restrictions
}

fn limits_of(tx: &Tx, agent: &Agent, prices: &Prices) -> Result<Limits> {
    let config = tx.config();
    let settings = &config.settings;
    let payer = settings.payer(agent);
    let frozen = require_unfrozen(settings, &agent.wallet, Some(agent.id)).err().map(|why| why.message);
    let mut restrictions = config.rules.restrictions(&payer, &RuleNames(settings), tx.now);
    restrictions.extend(other_restrictions(settings));
    Ok(Limits {
        agent: agent.name.clone(),
        scopes: Scope::ALL.into_iter().filter(|scope| has_scope(settings, agent, *scope)).collect(),
        expires_at: settings.ancestry(agent).filter_map(|holder| holder.expires_at).min(),
        spendable: spendable(tx, &payer, prices, frozen.is_some())?,
        frozen,
        restrictions,
    })
}

/// The admin names an agent, unless there is only one.
pub async fn limits(payments: &Payments, principal: Principal, agent: Option<String>) -> Result<Limits> {
    let config = payments.ledger.config();
    let now = payments.ledger.clock().now();
    let agents = agents_in_view(&config.settings, &principal, agent.as_deref(), now)?;
    let [agent] = agents[..] else {
        return Err(Error::invalid("limits differ from agent to agent, and none is named")
            .hint("give --agent NAME; `agentpay admin agent list` shows the names")
            .details(serde_json::json!({ "agents": agents.len() })));
    };
    let assets = config.rules.spendable(&config.settings.payer(agent)).into_iter().cloned().collect();
    let prices = read_prices(&payments.networks, &config, assets, &BTreeSet::new(), now).await?;
    let agent = agent.clone();
    payments.ledger.run(move |tx| limits_of(tx, &agent, &prices)).await
}
