//! What is left of each limit.

use std::collections::{BTreeMap, BTreeSet};

use agentpay_ledger::{Agent, Config, Ledger, Network, Settings, Tx};
use agentpay_payments::principal::live_agent;
use agentpay_payments::{Principal, names};
use agentpay_policy::{Action, Asset, Headroom, Limit, Measure, Names, Payer, Pool, Rule};
use agentpay_protocol::error::variant_name;
use agentpay_protocol::price::USD;
use agentpay_protocol::view::Budget;
use agentpay_protocol::{Amount, Error, Result};
use jiff::Timestamp;

use super::rule_names::RuleNames;

/// The limit for one payment and the approval threshold, of each asset that an agent can spend.
type Thresholds<'a> = BTreeMap<&'a Asset, (Option<Amount>, Option<Amount>)>;

fn symbols(settings: &Settings, rule: &Rule) -> Vec<String> {
    let tokens = rule.assets().filter_map(|asset| settings.token(asset));
    let symbols: BTreeSet<&String> = tokens.map(|token| &token.symbol).collect();
    symbols.into_iter().cloned().collect()
}

fn asset_name(settings: &Settings, rule: &Rule, limit: &Limit, network: Option<&Network>) -> String {
    let symbols = symbols(settings, rule);
    match (limit.measure, network) {
        (Measure::Gas, Some(network)) => format!("gas ({})", network.native_symbol),
        (Measure::Count, _) => "payments".into(),
        _ if limit.in_dollars => USD.into(),
        _ if symbols.is_empty() => "any".into(),
        _ => symbols.join("+"),
    }
}

/// The network of the rule's assets, if they are all on one.
fn only_network<'a>(settings: &'a Settings, rule: &Rule) -> Option<&'a Network> {
    let networks: BTreeSet<&String> = rule.assets().map(|asset| &asset.network).collect();
    if networks.len() != 1 {
        return None;
    }
    settings.network(networks.first()?)
}

fn pool_name(settings: &Settings, rule: &Rule, payer: &Payer) -> Option<String> {
    let share = rule.share(payer);
    match rule.pool {
        Pool::Shared => None,
        Pool::EachWallet => Some(format!("wallet {}", settings.wallet(share)?.name)),
        Pool::EachAgent => Some(format!("agent {}", names::agent(settings, share).ok()?.name)),
    }
}

/// `network` is given for a limit on gas, which each network counts apart.
fn read(tx: &Tx, rule: &Rule, limit: &Limit, payer: &Payer, network: Option<&Network>) -> Result<Budget> {
    let config = tx.config();
    let settings = &config.settings;
    let limit = &config.rules.raised(rule, limit, payer, tx.now, |asset| rule.covers_asset(asset));
    let meter = rule.meter(limit, payer, network.map_or("", |network| &network.id));
    let reading = limit.read(&meter, tx, tx.now).map_err(|cause| Error::internal(cause.0))?;
    Ok(Budget {
        rule: rule.name().into(),
        asset: asset_name(settings, rule, limit, network),
        window: limit.window_name(),
        limit: limit.most,
        used: reading.used,
        remaining: limit.most.left_after(reading.used),
        held: reading.held,
        kind: variant_name(&limit.measure),
        network: network.or(only_network(settings, rule)).map(|network| network.key().into()),
        resets_at: reading.resets_at,
        pool: pool_name(settings, rule, payer),
        only_for: rule.purpose_in_words(&RuleNames(settings)).map(|purpose| format!("payments {purpose}")),
        per_tx: None,
        approve_above: None,
        currency: limit.in_dollars.then(|| USD.into()),
        tokens: if limit.in_dollars { symbols(settings, rule) } else { Vec::new() },
    })
}

/// The amount budgets that an action falls under, as they would stand after it.
pub fn after(tx: &Tx, action: &Action) -> Result<Vec<Budget>> {
    let config = tx.config();
    let mut budgets = Vec::new();
    for rule in config.rules.matching(&action.footprint()) {
        let mut amount = Amount::ZERO;
        for leg in &action.legs {
            let rules_of_leg = config.rules.matching(&action.footprint_of(leg));
            if rules_of_leg.iter().any(|other| other.entry.id == rule.entry.id) {
                amount = amount.plus(config.rules.amount_under(rule, action, leg).unwrap_or_default());
            }
        }
        for limit in rule.limits.iter().filter(|limit| limit.measure == Measure::Amount) {
            let mut budget = read(tx, rule, limit, &action.payer, None)?;
            budget.used = budget.used.plus(amount);
            budget.remaining = budget.remaining.left_after(amount);
            budgets.push(budget);
        }
    }
    Ok(budgets)
}

/// The agents whose budgets and wallets the principal asks about.
pub fn agents_in_view<'a>(
    settings: &'a Settings,
    principal: &Principal,
    named: Option<&str>,
    now: Timestamp,
) -> Result<Vec<&'a Agent>> {
    if let Some(agent) = principal.reader(settings, now)? {
        return Ok(vec![agent]);
    }
    if let Some(name) = named {
        return Ok(vec![names::agent_or_short_id(settings, name)?]);
    }
    Ok(settings.agents.iter().filter(|agent| live_agent(settings, agent.id, now).is_ok()).collect())
}

/// Networks on which nothing can be spent are left out, so that no public endpoint is asked needlessly.
pub fn networks_in_use<'a>(config: &'a Config, payer: &Payer) -> Vec<&'a Network> {
    let spendable = config.rules.spendable(payer);
    let is_in_use = |network: &&Network| spendable.iter().any(|asset| asset.network == network.id);
    config.settings.networks.iter().filter(is_in_use).collect()
}

fn limits_of<'a>(config: &'a Config, payer: &Payer) -> Vec<(&'a Rule, &'a Limit)> {
    let mut limits = Vec::new();
    for rule in config.rules.iter().filter(|rule| rule.covers_payer(payer)) {
        for limit in &rule.limits {
            limits.push((rule, limit));
        }
    }
    limits
}

fn thresholds<'a>(config: &'a Config, payer: &Payer) -> Thresholds<'a> {
    let mut thresholds = Thresholds::new();
    for asset in config.rules.spendable(payer) {
        let decimals = RuleNames(&config.settings).decimals(asset);
        let headroom = Headroom::new(&config.rules, payer, asset, decimals);
        thresholds.insert(asset, (headroom.per_tx(), headroom.approve_above()));
    }
    thresholds
}

/// A budget gets them only if they are the same for all the assets that it counts.
fn add_thresholds(budget: &mut Budget, rule: &Rule, thresholds: &Thresholds) {
    let counted = thresholds.iter().filter(|(asset, _)| rule.covers_asset(asset));
    let different: BTreeSet<_> = counted.map(|(_, pair)| *pair).collect();
    if let [only] = Vec::from_iter(different)[..] {
        (budget.per_tx, budget.approve_above) = only;
    }
}

/// A budget that several of the agents share is listed once.
fn budgets_in_view(tx: &Tx, principal: &Principal, named: Option<&str>) -> Result<Vec<(Measure, Budget)>> {
    let config = tx.config();
    let mut listed = BTreeSet::new();
    let mut budgets = Vec::new();
    let agents = agents_in_view(&config.settings, principal, named, tx.now)?;
    for agent in &agents {
        let payer = config.settings.payer(agent);
        // Agents that share a budget may each have other thresholds.
        let thresholds = if agents.len() == 1 { thresholds(&config, &payer) } else { Thresholds::new() };
        let in_use = networks_in_use(&config, &payer);
        for (rule, limit) in limits_of(&config, &payer) {
            let networks = if limit.measure == Measure::Gas {
                in_use.iter().copied().filter(|network| rule.covers_network(&network.id)).map(Some).collect()
            } else {
                vec![None]
            };
            for network in networks {
                let network_id = network.map(|network| &network.id);
                if listed.insert((&rule.entry.id, limit.kind, rule.share(&payer).to_owned(), network_id)) {
                    let mut budget = read(tx, rule, limit, &payer, network)?;
                    if limit.in_dollars {
                        budget.per_tx = rule.entry.spec.per_tx;
                        budget.approve_above = rule.entry.spec.approve_above;
                    } else if limit.measure == Measure::Amount {
                        add_thresholds(&mut budget, rule, &thresholds);
                    }
                    budgets.push((limit.measure, budget));
                }
            }
        }
    }
    budgets.sort_by(|(_, a), (_, b)| a.kind.cmp(&b.kind));
    Ok(budgets)
}

fn is_rate_held_by_unsettled(tx: &Tx, payer: &Payer) -> Result<bool> {
    let config = tx.config();
    for (rule, limit) in limits_of(&config, payer) {
        if limit.measure == Measure::Count {
            let budget = read(tx, rule, limit, payer, None)?;
            if budget.remaining.is_zero() && !budget.held.is_zero() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

pub async fn budget(ledger: &Ledger, principal: Principal, agent: Option<String>) -> Result<Vec<Budget>> {
    let budgets = ledger.run(move |tx| budgets_in_view(tx, &principal, agent.as_deref())).await?;
    Ok(budgets.into_iter().map(|(_, budget)| budget).collect())
}

/// The budgets of amounts and of gas, without those that count payments.
pub(super) async fn money_budgets(ledger: &Ledger, principal: Principal) -> Result<Vec<Budget>> {
    let mut budgets = ledger.run(move |tx| budgets_in_view(tx, &principal, None)).await?;
    budgets.retain(|(measure, _)| *measure != Measure::Count);
    Ok(budgets.into_iter().map(|(_, budget)| budget).collect())
}

/// Whether a limit on the number of payments is used up, in part by ones that were not yet seen mined.
pub async fn rate_awaits_chain(ledger: &Ledger, principal: &Principal) -> bool {
    let config = ledger.config();
    let Ok(agent) = principal.agent(&config.settings, ledger.clock().now()) else { return false };
    let payer = config.settings.payer(agent);
    if !limits_of(&config, &payer).iter().any(|(_, limit)| limit.measure == Measure::Count) {
        return false;
    }
    ledger.run(move |tx| is_rate_held_by_unsettled(tx, &payer)).await.unwrap_or(false)
}
