//! Works out a change on a copy of the settings, and commits that copy.

use agentpay_ledger::{Settings, Tx};
use agentpay_payments::approval;
use agentpay_protocol::admin::Change;
use agentpay_protocol::admin_reply::{ChangeOutcome, ChangeReply, NoOutcome};
use agentpay_protocol::reply::Schedule;
use agentpay_protocol::standing::ScheduleTerms;
use agentpay_protocol::{Error, Result};
use serde_json::json;

use super::difference::difference;
use super::edit::{Edit, Step};
use crate::{rails, schedule};

/// What a change came to, on a copy of the settings.
pub struct Applied {
    pub settings: Settings,
    pub reply: ChangeReply,
}

pub fn apply(tx: &Tx, steps: &[Step]) -> Result<Applied> {
    let before = tx.config();
    let mut edit =
        Edit { tx, settings: before.settings.clone(), warnings: Vec::new(), new_agents: Vec::new() };
    let mut outcome = ChangeOutcome::Nothing(NoOutcome {});
    for step in steps {
        outcome = apply_step(&mut edit, step)?;
    }

    // A token that is added again must not come back with a price that nobody saw.
    let Settings { prices, tokens, .. } = &mut edit.settings;
    prices.retain(|saved| tokens.iter().any(|token| token.asset == saved.asset));

    let (_, problems) = rails::compile(&edit.settings)?;
    let mut warnings = edit.warnings.clone();
    for problem in problems {
        let is_old = before.warnings.contains(&problem);
        let is_reported = edit.warnings.iter().any(|warning| warning.contains(&problem.message));
        if !is_old && !is_reported {
            warnings.push(problem.to_string());
        }
    }

    let reply = ChangeReply {
        outcome,
        changes: difference(&before.settings, &edit.settings),
        warnings,
        pending: None,
        can_still_settle: None,
        agent_auth_token: None,
        new_agents: edit.new_agents,
    };
    Ok(Applied { settings: edit.settings, reply })
}

pub fn commit(tx: &mut Tx, actor: &str, steps: &[Step], applied: Applied) -> Result<ChangeReply> {
    let Applied { mut settings, reply } = applied;
    let mut kinds = Vec::new();
    for step in steps {
        kinds.push(json!(step.change)["kind"].take());
    }
    tx.audit(actor, "changed_settings", json!({ "by": kinds, "changes": reply.changes }))?;

    // Outside the difference, which people approve and which must come out the same later.
    settings.raises.retain(|raise| raise.until > tx.now);
    tx.set_settings(settings, None)?;
    if steps.iter().any(|step| matches!(step.change, Change::RevokeAgent { .. })) {
        approval::end_requests_of_dead_agents(tx)?;
    }
    Ok(reply)
}

fn apply_step(edit: &mut Edit, step: &Step) -> Result<ChangeOutcome> {
    use ChangeOutcome as Outcome;

    let outcome = match step.change.clone() {
        Change::SetNetwork(change) => {
            Outcome::Network(edit.set_network_or_add_built_in(change, step.cluster.as_deref())?)
        }
        Change::RemoveNetwork { network } => Outcome::Removed(edit.remove_network(&network)?),
        Change::SwitchNetwork { network } => Outcome::Network(edit.switch_network(&network)?),
        Change::SetToken(change) => Outcome::Token(edit.set_token(change, step.decimals_on_chain)?),
        Change::RemoveToken { key, network } => {
            Outcome::Removed(edit.remove_token(&key, network.as_deref())?)
        }
        Change::AddAgent { name, wallet, terms } => {
            Outcome::Agent(edit.add_agent(step, &name, wallet.as_deref(), terms)?)
        }
        Change::UpdateAgent { agent, terms } => Outcome::Agent(edit.update_agent(step, &agent, terms)?),
        Change::PauseAgent { agent, paused } => {
            Outcome::Freeze(edit.set_frozen(Some(agent), None, paused)?)
        }
        Change::RevokeAgent { agent } => Outcome::RevokedAgent(edit.revoke_agent(&agent)?),
        Change::RotateAgentToken { agent } => Outcome::RotatedToken(edit.rotate_token(step, &agent)?),
        Change::EnrolAgent { agent, uid } => Outcome::Agent(edit.enrol_agent(step, &agent, uid)?),
        Change::Freeze { agent, wallet } => Outcome::Freeze(edit.set_frozen(agent, wallet, true)?),
        Change::Unfreeze { agent, wallet } => Outcome::Freeze(edit.set_frozen(agent, wallet, false)?),
        Change::SetWallet { wallet, outside_spends } => {
            Outcome::Wallet(edit.set_outside_spends(&wallet, outside_spends)?)
        }
        Change::AddManualApproval(range) => {
            Outcome::ManualApproval(edit.add_manual_approval(step.id, range)?)
        }
        Change::SetRule { rule } => Outcome::Rule(edit.set_rule(rule)?),
        Change::RemovePolicy { policy } => Outcome::Removed(edit.remove_policy(&policy)?),
        Change::ApplyPolicy { text } => Outcome::Policy(edit.apply_policy(step, &text)?),
        Change::SetContact { name, address, network, trust, note } => {
            let note = note.or_else(|| step.payee_name.clone());
            Outcome::Contact(edit.set_contact(&name, &address, network.as_deref(), trust, note)?)
        }
        Change::RemoveContact { name } => Outcome::Removed(edit.remove_contact(&name)?),
        Change::SetDirectory { name, url } => Outcome::Nothing(edit.set_directory(&name, &url)?),
        Change::RemoveDirectory { name } => Outcome::Removed(edit.remove_directory(&name)?),
        Change::AddApprover { name, role, groups, public_key } => {
            Outcome::Approver(edit.add_approver(&name, role, &groups, public_key)?)
        }
        Change::RemoveApprover { name } => Outcome::Removed(edit.remove_approver(&name)?),
        Change::SetQuorum { need } => Outcome::Quorum(edit.set_quorum(need)?),
        Change::SetApprovalLimits { expires_after, max_open } => {
            Outcome::ApprovalLimits(edit.set_approval_limits(expires_after, max_open)?)
        }
        Change::AddWebhook { url, events, secret } => {
            Outcome::Webhook(edit.add_webhook(step.id, &url, &events, secret)?)
        }
        Change::RemoveWebhook { id } => Outcome::Removed(edit.remove_webhook(id)?),
        Change::SetTelegram { terms } => Outcome::Telegram(edit.set_telegram(terms, step.at)?),
        Change::SetApprovalUrl { url } => Outcome::ApprovalUrl(edit.set_approval_url(url.as_deref())?),
        Change::AddPasskey { name, role, groups, passkey } => {
            Outcome::Passkey(edit.add_passkey(&name, role, &groups, passkey)?)
        }
        Change::RemovePasskeys { name } => Outcome::RemovedPasskeys(edit.remove_passkeys(&name)?),
        Change::SetWatch(terms) => Outcome::Watch(edit.set_watch(terms)?),
        Change::SetTreasury { treasury } => Outcome::Nothing(edit.set_treasury(treasury)?),
        Change::ForgetTreasury { treasury } => Outcome::Nothing(edit.forget_treasury(&treasury)),
        Change::SetBackupSchedule { schedule } => Outcome::Nothing(edit.set_backup_schedule(schedule)?),
        Change::SetAlert { alert, reaction, above } => {
            Outcome::Alert(edit.set_alert(&alert, reaction, above)?)
        }
        Change::AddSchedule(terms) => Outcome::Schedule(Box::new(add_schedule(edit, step, *terms)?)),
        Change::SteerSchedule { name, action } => {
            let changed = schedule::terms::steer(&mut edit.settings, None, &name, action)?;
            Outcome::ScheduleChanged(changed)
        }
        Change::RaiseBudget { agent, network, token, amount, expires_in } => {
            Outcome::Raise(edit.raise_budget(step.id, &agent, &network, &token, amount, expires_in)?)
        }
        Change::Several { .. } => return Err(Error::invalid("a list of changes cannot hold another")),
    };
    Ok(outcome)
}

fn add_schedule(edit: &mut Edit, step: &Step, terms: ScheduleTerms) -> Result<Schedule> {
    let added = schedule::terms::add(&mut edit.settings, terms, step.payee_name.clone(), step.id, step.at)?;
    if let Some(warning) = schedule::foreseen_denial(edit.tx, &edit.settings, &added)? {
        edit.warnings.push(warning);
    }
    schedule::view(edit.tx, &edit.settings, &added)
}
