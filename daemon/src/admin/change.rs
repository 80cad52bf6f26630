//! The one way by which the admin changes settings: checked, applied whole and audited, or put to a quorum.

use std::collections::BTreeMap;

use agentpay_ledger::{Ledger, Tx};
use agentpay_payments::errors::unauthorized;
use agentpay_payments::freeze::require_not_frozen;
use agentpay_payments::{Principal, Ticket};
use agentpay_protocol::admin::{Change, Role};
use agentpay_protocol::admin_reply::{CanStillSettle, ChangeReply};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::standing::ScheduleAction;
use agentpay_protocol::{Code, Error, Result};
use uuid::Uuid;

use super::apply::{Applied, apply, commit};
use super::chain_checks::check_against_chain;
use super::edit::Step;
use super::proposals::{Proposer, propose};
use super::recipients::Recipients;
use super::{policy_file, team};
use crate::credentials::{new_token, token_hash};
use crate::nodes::Connector;
use crate::receivers::bot_api;
use crate::report;

const MAX_STEPS: usize = 200;
const STOP_TRIES: u32 = 100;
/// Of the payments that can still settle after a freeze.
const MAX_LISTED: usize = 6_000;

/// A change after the checks that need the network, which cannot run inside a commit.
struct Prepared {
    steps: Vec<Step>,
    agent_token: Option<Secret>,
    /// For the agents that a policy file may add, by their ids. Only the hashes go into the steps.
    file_tokens: BTreeMap<Uuid, Secret>,
    warnings: Vec<String>,
}

pub async fn change(
    ledger: &Ledger,
    nodes: &dyn Connector,
    ticket: Ticket,
    change: Change,
) -> Result<ChangeReply> {
    if !may_change(&ticket.principal, &change) {
        return Err(unauthorized("this needs the vault password"));
    }
    let prepared = prepare(ledger, nodes, change).await?;

    let principal = ticket.principal.clone();
    let steps = prepared.steps.clone();
    let stored = ticket.run_once(ledger, move |tx| commit_or_propose(tx, &principal, &steps)).await;
    let mut reply = match stored {
        Ok(reply) => reply,
        Err(error) if error.code == Code::StorageFailed && only_stops(&prepared.steps) => {
            stop_in_memory(ledger, &ticket.principal, &prepared.steps).await?
        }
        Err(error) => return Err(error),
    };
    reply.agent_auth_token = prepared.agent_token;
    for agent in &mut reply.new_agents {
        agent.agent_auth_token = prepared.file_tokens.get(&agent.agent_key_id).cloned();
    }
    reply.warnings.extend(prepared.warnings);
    Ok(reply)
}

/// What a change would do, without doing it.
pub async fn preview(ledger: &Ledger, nodes: &dyn Connector, change: Change) -> Result<ChangeReply> {
    let prepared = prepare(ledger, nodes, change).await?;
    let applied = ledger.run(move |tx| apply(tx, &prepared.steps)).await?;
    Ok(ChangeReply { new_agents: Vec::new(), ..applied.reply })
}

fn may_change(principal: &Principal, change: &Change) -> bool {
    match principal {
        Principal::Admin => true,
        Principal::Approver { role, .. } => *role >= Role::Admin && matches!(change, Change::Freeze { .. }),
        _ => false,
    }
}

fn issues_token(change: &Change) -> bool {
    matches!(change, Change::AddAgent { .. } | Change::RotateAgentToken { .. })
}

/// Stopping things never waits for a quorum, or for the disk.
fn only_stops(steps: &[Step]) -> bool {
    steps.iter().all(|step| {
        matches!(
            step.change,
            Change::Freeze { .. }
                | Change::PauseAgent { paused: true, .. }
                | Change::RevokeAgent { .. }
                | Change::SteerSchedule { action: ScheduleAction::Pause | ScheduleAction::Cancel, .. }
        )
    })
}

async fn prepare(ledger: &Ledger, nodes: &dyn Connector, change: Change) -> Result<Prepared> {
    let changes = match change {
        Change::Several { changes } => changes,
        single => vec![single],
    };
    let tokens_issued = changes.iter().filter(|change| issues_token(change)).count();
    if changes.len() > MAX_STEPS || tokens_issued > 1 {
        return Err(Error::invalid(format!(
            "at most {MAX_STEPS} changes can be made at once, and one of them may issue a token"
        )));
    }
    let agent_token = if tokens_issued == 1 { Some(new_token()?) } else { None };
    let agent_token_hash = agent_token.as_ref().map(token_hash).unwrap_or_default();

    let mut steps = Vec::new();
    let mut file_tokens = BTreeMap::new();
    let mut warnings = Vec::new();
    for mut change in changes {
        let payee_name = Box::pin(Recipients::of_admin(ledger, nodes).fix_change(&mut change)).await?;
        if let Change::SetTelegram { terms: Some(terms) } = &change {
            bot_api::check_token(terms).await?;
        }
        let config = ledger.config();
        let found = check_against_chain(&config.settings, nodes, &change).await?;
        warnings.extend(found.warnings);
        let id = Uuid::new_v4();
        let mut new_token_hashes = BTreeMap::new();
        if let Change::ApplyPolicy { text } = &change {
            for agent in policy_file::parse(text)?.agents {
                let agent_id = team::new_agent_id(id, &agent.spec.name);
                let token = new_token()?;
                new_token_hashes.insert(agent_id, token_hash(&token));
                file_tokens.insert(agent_id, token);
            }
        }
        steps.push(Step {
            change,
            id,
            at: ledger.clock().now(),
            token_hash: agent_token_hash,
            new_token_hashes,
            decimals_on_chain: found.decimals,
            cluster: found.cluster,
            payee_name,
        });
    }
    Ok(Prepared { steps, agent_token, file_tokens, warnings })
}

fn commit_or_propose(tx: &mut Tx, principal: &Principal, steps: &[Step]) -> Result<ChangeReply> {
    let config = tx.config();
    let applied = apply(tx, steps)?;
    let needs_quorum = config.settings.quorum > 0 && !applied.reply.changes.is_empty() && !only_stops(steps);
    if needs_quorum {
        let pending = propose(tx, steps, &applied.reply, Proposer::Admin)?;
        return Ok(ChangeReply { pending: Some(pending), ..applied.reply });
    }
    let mut reply = commit(tx, &principal.actor(&config.settings), steps, applied)?;
    reply.can_still_settle = can_still_settle(tx, principal, steps)?;
    Ok(reply)
}

/// It tries again because it shares its commit with whatever else waits, and fails with any write of theirs.
async fn stop_in_memory(ledger: &Ledger, principal: &Principal, steps: &[Step]) -> Result<ChangeReply> {
    let mut tries_left = STOP_TRIES;
    loop {
        let principal = principal.clone();
        let steps = steps.to_vec();
        let stopped = ledger.run(move |tx| commit_in_memory(tx, &principal, &steps)).await;
        tries_left -= 1;
        if stopped.is_ok() || tries_left == 0 {
            return stopped;
        }
    }
}

/// Stops things while the disk takes nothing, so that they stay stopped once it has room again.
fn commit_in_memory(tx: &mut Tx, principal: &Principal, steps: &[Step]) -> Result<ChangeReply> {
    let Applied { settings, mut reply } = apply(tx, steps)?;
    tx.set_settings_in_memory(settings)?;
    reply.warnings.push("this is in force, but not on disk until the ledger can be written again".into());
    reply.can_still_settle = can_still_settle(tx, principal, steps)?;
    Ok(reply)
}

/// `None` unless the steps hold a freeze.
fn can_still_settle(tx: &Tx, principal: &Principal, steps: &[Step]) -> Result<Option<CanStillSettle>> {
    if !steps.iter().any(|step| matches!(step.change, Change::Freeze { .. })) {
        return Ok(None);
    }
    let settings = &tx.config().settings;
    let mut payments = Vec::new();
    let mut count = 0;
    tx.each_live(|payment| {
        let is_frozen = require_not_frozen(settings, &payment).is_err();
        if is_frozen {
            count += 1;
            if count <= MAX_LISTED {
                payments.push(principal.shown(report::payment_view(settings, &payment)?));
            }
        }
        Ok(())
    })?;
    Ok(Some(CanStillSettle { payments, count }))
}
