//! The daemon's part of `doctor`: the networks in use, their tokens, and the wallets' gas.

mod probes;
mod ration;

use std::collections::BTreeSet;
use std::time::Duration;

use agentpay_ledger::{Agent, Config, Ledger, Network};
use agentpay_payments::freeze::require_unfrozen;
use agentpay_payments::{Principal, names};
use agentpay_protocol::reply::{CheckedNetwork, Diagnosis, Finding};
use agentpay_protocol::treasury::Treasury;
use agentpay_protocol::{Amount, Result};
use agentpay_rail::Rail;
use agentpay_rpc::doctor::{TokenToCheck, has_answered};
use futures_util::future::try_join_all;
use ration::Rations;
use tokio::time::{Instant, timeout_at};

use crate::nodes::Connector;
use crate::rails::RAILS;
use crate::{admin, rails, report};

/// With the times that the endpoints and tokens have, it stays under a client's patience.
const TIME_FOR_GAS: Duration = Duration::from_secs(45);

#[derive(Default)]
pub struct Doctor {
    /// By network.
    networks: Rations<(Network, Vec<TokenToCheck>)>,
    /// By network and wallet.
    gas: Rations<(Network, Option<Amount>)>,
}

struct Visit<'a> {
    doctor: &'a Doctor,
    ledger: &'a Ledger,
    nodes: &'a dyn Connector,
    config: &'a Config,
    /// Those whose networks and wallets are checked.
    agents: Vec<&'a Agent>,
    is_admin: bool,
}

/// The ids of the assets that have a limit for any of these agents.
fn spendable(config: &Config, agents: &[&Agent], network: &Network) -> BTreeSet<String> {
    let mut ids = BTreeSet::new();
    for agent in agents {
        for asset in config.rules.spendable(&config.settings.payer(agent)) {
            if asset.network == network.id {
                ids.insert(asset.id.clone());
            }
        }
    }
    ids
}

/// Sub-agents are left out, so that no agent can change the list and so start a new ration.
fn tokens_on(config: &Config, rail: &dyn Rail, network: &Network) -> Vec<TokenToCheck> {
    let top_level: Vec<&Agent> =
        config.settings.agents.iter().filter(|agent| agent.parent.is_none()).collect();
    let with_limits = spendable(config, &top_level, network);
    let mut tokens = Vec::new();
    for token in config.settings.tokens.iter().filter(|token| token.asset.network == network.id) {
        let Some(account) = rail.token_of(&token.asset.id) else { continue };
        tokens.push(TokenToCheck {
            key: token.keys.last().unwrap_or(&token.symbol).clone(),
            account,
            decimals: token.decimals,
            has_limit: with_limits.contains(&token.asset.id),
        });
    }
    tokens
}

impl Visit<'_> {
    async fn gas_of(&self, network: &Network, wallet: &str, limit: Option<Amount>) -> Result<Vec<Finding>> {
        let context = rails::context(&self.config.settings, network)?;
        let pays_fees = |it: &Treasury| !it.is_removed && it.source.access.is_sent_by_owner();
        if self.config.settings.treasuries_of(wallet, &network.id).any(pays_fees) {
            return Ok(vec![Finding::skipped("gas", "its treasury pays the fees of what it draws")]);
        }
        let account = context.account_of(wallet)?;
        let check = probes::check_gas(self.nodes, context, &account, limit);
        let key = format!("{} {wallet}", network.id);
        let what = (key.as_str(), (network.clone(), limit));
        Ok(self.doctor.gas.check(self.ledger.clock(), self.is_admin, what, check).await?.findings)
    }

    async fn gas(&self, network: &Network) -> Result<Vec<Finding>> {
        let catalog = admin::catalog(self.ledger).await?;
        let listed = catalog.networks.iter().find(|listed| listed.key == network.key());
        let limit = listed.and_then(|listed| listed.max_gas_per_tx);
        let deadline = Instant::now() + TIME_FOR_GAS;
        let mut findings = Vec::new();
        for wallet in &self.config.settings.wallets {
            let mut users = self.agents.clone();
            users.retain(|agent| agent.wallet == wallet.account);
            if users.is_empty() {
                continue;
            }
            let mut found = vec![Finding::skipped("gas", "the time for the checks ran out")];
            if spendable(self.config, &users, network).is_empty() {
                let set_limit = format!("agentpay admin token set-chain TOKEN {} --daily N", network.key());
                let message = "no token has a limit here, so it can spend nothing and needs no gas";
                found = vec![Finding::skipped("gas", message).fix(format!("run `{set_limit}`"))];
            } else if Instant::now() < deadline
                && let Ok(checked) = timeout_at(deadline, self.gas_of(network, &wallet.account, limit)).await
            {
                found = checked?;
            }
            let subject = format!("wallet {}", wallet.name);
            findings.extend(found.into_iter().map(|finding| finding.about(&subject)));
        }
        Ok(findings)
    }

    async fn network(&self, network: &Network) -> Result<(CheckedNetwork, Vec<Finding>)> {
        let rail = RAILS.of(&network.id)?;
        let tokens = tokens_on(self.config, rail, network);
        let what = (network.id.as_str(), (network.clone(), tokens.clone()));
        let probe = probes::check_network(self.nodes, network, &tokens);
        let checked = self.doctor.networks.check(self.ledger.clock(), self.is_admin, what, probe).await?;
        let mut findings = checked.findings;
        if has_answered(&findings) {
            findings.extend(self.gas(network).await?);
        } else {
            findings.push(Finding::skipped("token", "tokens and gas cannot be checked without an endpoint"));
        }
        for finding in &mut findings {
            finding.network = Some(network.key().into());
        }
        let summary = CheckedNetwork {
            network: network.key().into(),
            chain_id: rail.chain_id(&network.id)?,
            native_symbol: network.native_symbol.clone(),
            confirmations: network.confirmations,
            is_test_network: rails::is_test_network(network),
            spendable: spendable(self.config, &self.agents, network).into_iter().collect(),
            checked_at: checked.at,
            next_check_at: checked.next_at,
        };
        Ok((summary, findings))
    }

    /// A ledger that is behind is among the problems of the daemon's status, so it is not repeated.
    fn freezes(&self) -> Vec<Finding> {
        let settings = &self.config.settings;
        let mut findings: Vec<Finding> = Vec::new();
        for agent in &self.agents {
            let is_stopped = settings.wallet(&agent.wallet).is_some_and(|wallet| !wallet.stops.is_empty());
            if let Err(frozen) = require_unfrozen(settings, &agent.wallet, Some(agent.id))
                && !(is_stopped || settings.is_behind() || settings.frozen_for_differences)
                && findings.iter().all(|known| known.message != frozen.message)
            {
                findings.push(Finding::problem("frozen", frozen.message, frozen.hint.unwrap_or_default()));
            }
        }
        findings
    }
}

impl Doctor {
    pub async fn diagnose(
        &self,
        ledger: &Ledger,
        nodes: &dyn Connector,
        principal: &Principal,
        network: Option<String>,
    ) -> Result<Diagnosis> {
        let config = ledger.config();
        let agents = report::agents_in_view(&config.settings, principal, None, ledger.clock().now())?;
        let mut networks = match network {
            Some(name) => vec![names::network(&config.settings, &name)?],
            None => report::default_networks(&config, &agents),
        };
        let mut seen = BTreeSet::new();
        networks.retain(|network| seen.insert(&network.id));

        let is_admin = *principal == Principal::Admin;
        let visit = Visit { doctor: self, ledger, nodes, config: &config, agents, is_admin };
        let mut diagnosis = Diagnosis { networks: Vec::new(), checks: visit.freezes() };
        let mut visits = Vec::new();
        for network in networks {
            visits.push(visit.network(network));
        }
        for (summary, findings) in try_join_all(visits).await? {
            diagnosis.networks.push(summary);
            diagnosis.checks.extend(findings);
        }
        if diagnosis.networks.iter().all(|network| network.spendable.is_empty()) {
            let fix = "run `agentpay admin token set-chain TOKEN NETWORK --daily AMOUNT`";
            let message = "no token has a limit on a network that was checked, so nothing can be spent";
            diagnosis.checks.insert(0, Finding::problem("limits", message, fix));
        }
        Ok(diagnosis)
    }
}
