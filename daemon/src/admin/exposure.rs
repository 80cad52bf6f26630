//! The most that each agent can lose.

use agentpay_chain::address::{NATIVE_ASSET, checksummed};
use agentpay_ledger::{Agent, Payment, Settings};
use agentpay_policy::{Asset, Leg, Measure, Payer, exposure_with_raise};
use agentpay_protocol::call::Scope;
use agentpay_protocol::{Amount, Result};
use serde_json::{Value, json};

use crate::principal::{has_scope, live_agent};
use crate::{Engine, Principal, names};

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
    /// `home_is_readable`: agents run as the daemon's own user, so each can use the token saved in the home.
    pub(crate) async fn exposure(&self, home_is_readable: bool) -> Result<Value> {
        let open = self.ledger.run(|tx| {
            let mut open: Vec<(Payer, Vec<Leg>)> = Vec::new();
            tx.each_live(|payment| {
                let legs = open_legs(&payment).cloned();
                match open.iter_mut().find(|(payer, _)| *payer == payment.action.payer) {
                    Some((_, known)) => known.extend(legs),
                    None => open.push((payment.action.payer.clone(), legs.collect())),
                }
                Ok(())
            })?;
            Ok(open)
        });
        let open = open.await?;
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
            let is_theirs = |payer: &Payer| {
                [agent].into_iter().chain(borrowed).any(|it| Principal::Agent(it.id).sees_those_of(payer))
            };
            let held: Vec<&Leg> =
                open.iter().filter(|(payer, _)| is_theirs(payer)).flat_map(|(_, legs)| legs).collect();
            let spendable = payers.iter().flat_map(|payer| config.rules.spendable(payer));
            let spendable: std::collections::BTreeSet<&Asset> =
                spendable.chain(held.iter().map(|leg| &leg.asset)).collect();
            let amounts = spendable.into_iter().map(|asset| (asset.clone(), Measure::Amount));
            let coins = settings.networks.iter().map(|network| {
                (Asset { network: network.id.clone(), id: NATIVE_ASSET.into() }, Measure::Gas)
            });
            for (asset, measure) in amounts.chain(coins.filter(|_| !payers.is_empty())) {
                let raises = settings.raises.iter().filter(|it| {
                    it.asset == asset && now < it.until && payers.iter().any(|payer| payer.root() == it.agent)
                });
                let most = exposure_with_raise(
                    &config.rules,
                    &payers,
                    &asset,
                    measure,
                    raises.map(|it| it.amount).sum(),
                );
                let network = names::stored_network(settings, &asset.network)?;
                let symbol =
                    names::token_at(settings, network, agentpay_chain::address::token_address(&asset.id))
                        .symbol;
                // What is already signed counts within the limits, unless those were lowered since.
                let held = || held.iter().filter(|leg| measure == Measure::Amount && leg.asset == asset);
                let beyond =
                    held().map(|leg| leg.counted()).sum::<Amount>().left_after(most.day.unwrap_or_default());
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
}
