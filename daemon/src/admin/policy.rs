//! Seeing what the rules do: explain, replay, exposure and export.

use agentpay_chain::address::{NATIVE_ASSET, checksummed};
use agentpay_ledger::{Agent, Payment, Settings, Stage};
use agentpay_policy::{
    Asset, Decision, Leg, Measure, MemoryUsage, Payer, Purpose, Source, decide, exposure, file,
};
use agentpay_protocol::admin::{Explain, Trust};
use agentpay_protocol::call::{HistoryFilter, Labels, Operation, Quantity, Scope, Spend};
use agentpay_protocol::view::{Forecast, Outcome, Status};
use agentpay_protocol::{Amount, Error, Result, Violation};
use serde_json::{Value, json};

use super::rules::load_policy;
use crate::pay::resolve::resolve;
use crate::principal::{has_scope, live_agent, require_scope, require_unfrozen};
use crate::report::Sieve;
use crate::{Engine, Principal, names, pay};

const MAX_REPLAYED: u32 = 100_000;
const MAX_DIFFERENCES: usize = 1_000;

fn open_legs(payment: &Payment) -> impl Iterator<Item = &Leg> {
    payment
        .action
        .legs
        .iter()
        .take(payment.leg_holds.len())
        .chain(payment.grants.iter().map(|grant| &grant.leg))
}

fn can_spend(settings: &Settings, agent: &Agent) -> bool {
    Scope::ALL.into_iter().any(|scope| scope != Scope::Read && has_scope(settings, agent, scope))
}

impl Engine {
    /// Fees are left out, since no node is asked.
    pub(crate) async fn explain(&self, question: Explain) -> Result<Forecast> {
        self.ledger
            .run(move |tx| {
                let config = tx.config();
                let (settings, at) = (&config.settings, question.at.unwrap_or(tx.now));
                let home_agent = settings.home_agent.map(|id| id.to_string());
                let agent =
                    names::agent(settings, question.agent.or(home_agent).as_deref().unwrap_or_default())?;
                let operation = Operation::Transfer {
                    token: question.token,
                    to: question.to,
                    amount: Quantity::Units(question.amount),
                };
                let labels = Labels { memo: question.memo, category: question.category, ..Labels::default() };
                // Resolved as the admin's, so that an unknown token is explained and not refused.
                let payment = resolve(
                    settings,
                    settings.payer(agent),
                    None,
                    Spend { labels, ..Spend::new(question.network, operation) },
                    at,
                )?;
                let mut decision = decide(&config.rules, &payment.action, tx, at);
                let standing = live_agent(settings, agent.id, at)
                    .and_then(|agent| require_scope(settings, agent, Scope::Transfer))
                    .and_then(|()| require_unfrozen(settings, &agent.wallet, Some(agent.id)));
                if let Err(error) = standing {
                    let others =
                        if let Decision::Deny { violations } = decision { violations } else { Vec::new() };
                    decision = Decision::Deny {
                        violations: [vec![Violation::new("default", "agent", error.message)], others]
                            .concat(),
                    };
                }
                Ok(pay::forecast(&config.rules, payment, decision))
            })
            .await
    }

    /// Runs the newest requests through the draft in their order, as if each had settled at once.
    pub(crate) async fn replay(&self, text: &str, limit: u32) -> Result<Value> {
        if !(1..=MAX_REPLAYED).contains(&limit) {
            return Err(Error::invalid(format!("from 1 to {MAX_REPLAYED} payments can be replayed")));
        }
        let mut settings = self.ledger.config().settings.clone();
        let (rules, _) = load_policy(&mut settings, text, self.ledger.clock().now())?;
        let mut past = Vec::new();
        self.scan(
            &Principal::Admin,
            &Sieve::new(&settings, HistoryFilter::default())?,
            agentpay_ledger::Way::NewestFirst,
            |payment| {
                let was = match payment.status {
                    _ if payment.approval.is_some() => Outcome::Approve,
                    Status::Denied => Outcome::Deny,
                    _ => Outcome::Allow,
                };
                let came_to_nothing = !matches!(
                    payment.status,
                    Status::Denied | Status::Signed | Status::Broadcast | Status::Confirmed
                );
                if payment.agent.is_some() && payment.action.purpose == Purpose::Spend {
                    past.push((
                        payment.id,
                        payment.created_at,
                        payment.agent,
                        payment.action,
                        payment.summary,
                        was,
                        came_to_nothing,
                    ));
                }
                Ok(past.len() < limit as usize)
            },
        )
        .await?;
        let mut usage = MemoryUsage::default();
        settings
            .contacts
            .iter()
            .filter(|contact| contact.trust >= Trust::Known)
            .for_each(|contact| usage.know(&contact.address));
        past.sort_by_key(|(id, at, ..)| (*at, *id));
        let (replayed, mut differences) = (past.len(), Vec::new());
        for (id, at, agent, mut action, summary, was, came_to_nothing) in past {
            let agent = agent.and_then(|id| settings.agent(id));
            action.payer = agent.map_or(action.payer, |agent| settings.payer(agent));
            action
                .legs
                .iter_mut()
                .for_each(|leg| leg.trust = settings.trust(&leg.asset.network, &leg.recipient));
            let (would_be, why): (Outcome, Vec<String>) = match decide(&rules, &action, &usage, at) {
                Decision::Allow => (Outcome::Allow, Vec::new()),
                Decision::Approve { reasons, .. } => (Outcome::Approve, reasons),
                Decision::Deny { violations } => (
                    Outcome::Deny,
                    violations.into_iter().map(|it| format!("{}: {}", it.rule, it.message)).collect(),
                ),
            };
            if would_be != Outcome::Deny && !came_to_nothing {
                usage.record(&rules, &action, at, would_be == Outcome::Approve);
            }
            if would_be != was {
                let agent = agent.map(|agent| &agent.name);
                differences.push(json!({ "payment_id": id, "created_at": at, "agent": agent, "description": summary.description, "was": was, "would_be": would_be, "why": why }));
            }
        }
        let changed = differences.len();
        differences.truncate(MAX_DIFFERENCES);
        Ok(json!({ "replayed": replayed, "changed": changed, "differences": differences }))
    }

    /// `home_is_readable`: agents run as the daemon's own user, so each can use the token saved in the home.
    pub(crate) async fn exposure(&self, home_is_readable: bool) -> Result<Value> {
        let open = self.ledger.run(|tx| {
            Stage::LIVE.into_iter().map(|stage| tx.in_stage(stage, 10_000)).collect::<Result<Vec<_>>>()
        });
        let open = open.await?.concat();
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let settings = &config.settings;
        let usable = |agent: &&Agent| live_agent(settings, agent.id, now).is_ok();
        let home_agent =
            settings.home_agent.filter(|_| home_is_readable).and_then(|id| settings.agent(id)).filter(usable);
        let mut rows = Vec::new();
        for agent in settings.agents.iter().filter(usable) {
            let borrowed = home_agent.filter(|home| home.id != agent.id);
            let identities = [agent].into_iter().chain(borrowed).filter(|agent| can_spend(settings, agent));
            let payers: Vec<Payer> = identities.map(|agent| settings.payer(agent)).collect();
            let is_theirs = |payment: &&Payment| {
                [agent].into_iter().chain(borrowed).any(|it| Principal::Agent(it.id).sees(payment))
            };
            let held: Vec<&Leg> = open.iter().filter(is_theirs).flat_map(open_legs).collect();
            let spendable = payers.iter().flat_map(|payer| config.rules.spendable(payer));
            let spendable: std::collections::BTreeSet<&Asset> =
                spendable.chain(held.iter().map(|leg| &leg.asset)).collect();
            let amounts = spendable.into_iter().map(|asset| (asset.clone(), Measure::Amount));
            let coins = settings.networks.iter().map(|network| {
                (Asset { network: network.id.clone(), id: NATIVE_ASSET.into() }, Measure::Gas)
            });
            for (asset, measure) in amounts.chain(coins.filter(|_| !payers.is_empty())) {
                let (network, most) = (
                    names::stored_network(settings, &asset.network)?,
                    exposure(&config.rules, &payers, &asset, measure),
                );
                let symbol =
                    names::token_at(settings, network, agentpay_chain::address::token_address(&asset.id))
                        .symbol;
                // What is already signed counts within the limits, unless those were lowered since.
                let held = || held.iter().filter(|leg| measure == Measure::Amount && leg.asset == asset);
                let beyond =
                    held().map(|leg| leg.counted()).sum::<Amount>().left_after(most.day.unwrap_or_default());
                let raises = settings
                    .raises
                    .iter()
                    .filter(|it| measure == Measure::Amount && it.asset == asset && now < it.until);
                let beyond = beyond.plus(
                    raises
                        .filter(|it| payers.iter().any(|payer| payer.root() == it.agent))
                        .map(|it| it.amount)
                        .sum(),
                );
                let shown = |bound: Option<Amount>| match bound.filter(|_| held().all(|leg| !leg.unlimited)) {
                    Some(amount) => amount.plus(beyond).to_string(),
                    None => "unlimited".into(),
                };
                rows.push(json!({
                    "agent": agent.name, "wallet": checksummed(&agent.wallet), "network": network.key(), "asset": symbol, "kind": measure,
                    "day": shown(most.day), "week": shown(most.week), "ever": shown(most.ever), "also_as": borrowed.map(|home| &home.name),
                }));
            }
        }
        Ok(Value::Array(rows))
    }

    /// Rules made by flags are named in comments only, as applying them from a file would double them.
    pub(crate) fn export_policy(&self) -> Result<Value> {
        let settings = &self.ledger.config().settings;
        let (from_file, others): (Vec<_>, Vec<_>) =
            settings.rules.iter().partition(|entry| entry.source == Source::File);
        let mut text =
            file::render(&settings.lists, &from_file.iter().map(|entry| &entry.spec).collect::<Vec<_>>())
                .map_err(Error::internal)?;
        text.push_str(
            "\n# These rules were made by commands. They apply too, and a file does not change them.\n",
        );
        for entry in others {
            text.push_str(&format!("# {}\n", json!(entry.spec)));
        }
        Ok(json!({ "policy": text }))
    }
}
