//! Applies one change to a copy of the settings.

use agentpay_ledger::{Settings, Tx};
use agentpay_protocol::admin::Change;
use agentpay_protocol::{Error, Result};
use serde_json::{Value, json};

use super::change::Step;
use crate::{names, schedule};

pub struct Edit<'a> {
    pub tx: &'a Tx<'a>,
    pub settings: Settings,
    pub warnings: Vec<String>,
}

impl Edit<'_> {
    /// Returns what the command prints.
    pub fn apply(&mut self, step: &Step) -> Result<Value> {
        match step.change.clone() {
            Change::SetNetwork(change) => self.set_network(change),
            Change::RemoveNetwork { network } => self.remove_network(&network),
            Change::SwitchNetwork { network } => {
                let network = names::network(&self.settings, &network)?.clone();
                self.settings.active_network = Some(network.id.clone());
                super::listing::network(&self.settings, &network)
            }
            Change::SetToken(change) => super::tokens::set_token(
                &mut self.settings,
                change,
                step.decimals_on_chain,
                &mut self.warnings,
            ),
            Change::RemoveToken { key, network } => self.remove_token(&key, network.as_deref()),
            Change::AddAgent { name, wallet, terms } => self.add_agent(step, &name, wallet.as_deref(), terms),
            Change::UpdateAgent { agent, terms } => self.update_agent(step, &agent, terms),
            Change::PauseAgent { agent, paused } => self.set_frozen(Some(&agent), None, paused),
            Change::RevokeAgent { agent } => self.revoke_agent(&agent),
            Change::RotateAgentToken { agent } => self.rotate_token(step, &agent),
            Change::Freeze { agent, wallet } => self.set_frozen(agent.as_deref(), wallet.as_deref(), true),
            Change::Unfreeze { agent, wallet } => self.set_frozen(agent.as_deref(), wallet.as_deref(), false),
            Change::SetWallet { wallet, outside_spends } => self.set_wallet(&wallet, outside_spends),
            Change::AddManualApproval(range) => self.add_manual_approval(step.id, range),
            Change::SetRule { rule } => self.set_rule(rule),
            Change::RemovePolicy { policy } => self.remove_policy(&policy),
            Change::ApplyPolicy { text } => self.apply_policy(&text),
            Change::SetContact { name, address, network, trust, note } => {
                self.set_contact(&name, &address, network.as_deref(), trust, note)
            }
            Change::RemoveContact { name } => self.remove_contact(&name),
            Change::AddApprover { name, role, groups, public_key } => {
                self.add_approver(&name, role, &groups, public_key)
            }
            Change::RemoveApprover { name } => self.remove_approver(&name),
            Change::SetQuorum { need } => self.set_quorum(need),
            Change::SetApprovalLimits { expires_after, max_open } => {
                let settings = &mut self.settings;
                if max_open.is_some_and(|most| !(1..=200).contains(&most)) {
                    return Err(Error::invalid("an agent may have from 1 to 200 open requests"));
                }
                if expires_after.is_some_and(|it| it.seconds() > 30 * 86_400) {
                    return Err(Error::invalid("a request lasts at most 30 days"));
                }
                settings.approval_lifetime = expires_after.unwrap_or(settings.approval_lifetime);
                settings.max_open_approvals = max_open.unwrap_or(settings.max_open_approvals);
                Ok(
                    json!({ "expires_after": settings.approval_lifetime, "max_open": settings.max_open_approvals }),
                )
            }
            Change::AddWebhook { url, events, secret } => self.add_webhook(step.id, &url, &events, secret),
            Change::RemoveWebhook { id } => self.remove_webhook(id),
            Change::SetTelegram { terms } => self.set_telegram(terms, step.at),
            Change::SetApprovalUrl { url } => self.set_approval_url(url),
            Change::AddPasskey { name, role, groups, passkey } => {
                self.add_passkey(&name, role, &groups, passkey)
            }
            Change::RemovePasskeys { name } => self.remove_passkeys(&name),
            Change::SetWatch(terms) => self.set_watch(terms),
            Change::SetAlert { alert, reaction, above } => self.set_alert(&alert, reaction, above),
            Change::AddSchedule(terms) => {
                let added = schedule::terms::add(&mut self.settings, *terms, step.id, step.at)?;
                self.warnings.extend(schedule::foreseen_denial(self.tx, &self.settings, &added)?);
                schedule::view(self.tx, &self.settings, &added)
            }
            Change::SteerSchedule { name, action } => {
                schedule::terms::steer(&mut self.settings, None, &name, action)
            }
            Change::RaiseBudget { agent, network, token, amount, expires_in } => {
                self.raise_budget(&agent, (&network, &token), amount, expires_in, step)
            }
            Change::Several { .. } => Err(Error::invalid("a list of changes cannot hold another")),
        }
    }
}
