//! The one way by which settings change: checked, applied whole, audited, and put to a quorum if one is set.

use agentpay_ledger::{Agent, Approval, Proposal, Settings, Tx};
use agentpay_policy::Quorum;
use agentpay_protocol::admin::{Change, Role};
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::standing::ScheduleAction;
use agentpay_protocol::view::{ApprovalRequest, ApprovalStatus};
use agentpay_protocol::{Code, Error, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::describe::difference;
use super::edit::Edit;
use crate::approval::{self, Ballot, OWNERS};
use crate::principal::{new_token, require_movable, token_hash, unauthorized};
use crate::{Engine, Principal, Ticket, catalog, report};

const MAX_STEPS: usize = 200;
const STOP_TRIES: u32 = 100;
/// Of the payments that can still settle after a freeze.
const MAX_LISTED: usize = 6_000;

/// A change with all that is random or read from a chain fixed, so that it comes out the same
/// when a quorum has it applied later.
#[derive(Clone, Serialize, Deserialize)]
pub struct Step {
    pub change: Change,
    /// For whatever it creates.
    pub id: Uuid,
    pub at: Timestamp,
    pub token_hash: [u8; 32],
    /// A token's decimals, as its chain confirmed or stated them.
    pub decimals_on_chain: Option<u8>,
}

/// What a change came to, on a copy of the settings.
struct Applied {
    settings: Settings,
    changes: Vec<String>,
    reply: Value,
}

fn apply(tx: &Tx, steps: &[Step]) -> Result<Applied> {
    let before = tx.config();
    let mut edit = Edit { tx, settings: before.settings.clone(), warnings: Vec::new() };
    let mut reply = json!({});
    for step in steps {
        reply = edit.apply(step)?;
    }
    let Edit { settings, mut warnings, .. } = edit;
    let (_, found) = catalog::compile(&settings)?;
    let is_news = |problem: &&agentpay_policy::Problem| {
        !before.warnings.contains(problem) && !warnings.iter().any(|it| it.contains(&problem.message))
    };
    warnings.extend(found.iter().filter(is_news).map(ToString::to_string).collect::<Vec<_>>());
    let changes = difference(&before.settings, &settings);
    (reply["changes"], reply["warnings"]) = (json!(changes), json!(warnings));
    Ok(Applied { settings, changes, reply })
}

/// Stopping things never waits for anybody.
fn only_stops(change: &Change) -> bool {
    matches!(
        change,
        Change::Freeze { .. }
            | Change::PauseAgent { paused: true, .. }
            | Change::RevokeAgent { .. }
            | Change::SteerSchedule { action: ScheduleAction::Pause | ScheduleAction::Cancel, .. }
    )
}

fn commit(tx: &mut Tx, actor: &str, steps: &[Step], mut applied: Applied) -> Result<Value> {
    let kinds: Vec<Value> = steps.iter().map(|step| json!(step.change)["kind"].take()).collect();
    tx.audit(actor, "changed_settings", json!({ "by": kinds, "changes": applied.changes }))?;
    // Outside the difference, which people approve and which must come out the same later.
    applied.settings.raises.retain(|raise| raise.until > tx.now);
    tx.set_settings(applied.settings, None)?;
    if steps.iter().any(|step| matches!(step.change, Change::RevokeAgent { .. })) {
        approval::end_requests_of_dead_agents(tx)?;
    }
    Ok(applied.reply)
}

/// Stops things while the disk takes nothing, so that they stay stopped once it has room again.
fn commit_in_memory(tx: &mut Tx, principal: &Principal, steps: &[Step]) -> Result<Value> {
    let mut applied = apply(tx, steps)?;
    tx.set_settings_in_memory(applied.settings)?;
    if let Some(warnings) = applied.reply["warnings"].as_array_mut() {
        warnings.push(json!("this is in force, but not on disk until the ledger can be written again"));
    }
    with_what_can_still_settle(tx, principal, steps, applied.reply)
}

fn with_what_can_still_settle(
    tx: &Tx,
    principal: &Principal,
    steps: &[Step],
    mut reply: Value,
) -> Result<Value> {
    if steps.iter().any(|step| matches!(step.change, Change::Freeze { .. })) {
        let (settings, mut listed, mut count) = (&tx.config().settings, Vec::new(), 0);
        tx.each_live(|payment| {
            if require_movable(settings, &payment).is_err() {
                count += 1;
                if count <= MAX_LISTED {
                    listed.push(principal.shown(report::payment_view(settings, &payment)?));
                }
            }
            Ok(())
        })?;
        (reply["can_still_settle"], reply["can_still_settle_count"]) = (json!(listed), json!(count));
    }
    Ok(reply)
}

pub(super) fn propose_for(tx: &mut Tx, agent: &Agent, step: Step, reason: Option<String>) -> Result<Value> {
    let steps = [step];
    propose(tx, &steps, apply(tx, &steps)?, Some((agent, reason)))
}

pub(super) fn waiting(Proposal { id, approval, .. }: &Proposal) -> Value {
    json!({ "status": "pending_approval", "approval_request_id": id, "expires_at": approval.expires_at, "changes": approval.intent["changes"] })
}

/// `asker` is an agent with its reason, where it is not the admin who asks.
fn propose(
    tx: &mut Tx,
    steps: &[Step],
    applied: Applied,
    asker: Option<(&Agent, Option<String>)>,
) -> Result<Value> {
    let settings = &tx.config().settings;
    let about_people = steps.iter().any(|step| {
        matches!(
            step.change,
            Change::AddApprover { .. }
                | Change::AddPasskey { .. }
                | Change::RemovePasskeys { .. }
                | Change::RemoveApprover { .. }
                | Change::SetQuorum { .. }
        )
    });
    let owner = about_people.then(|| Quorum { group: Some(OWNERS.into()), need: 1 });
    let quorums = (settings.quorum > 0)
        .then_some(Quorum { group: None, need: settings.quorum })
        .into_iter()
        .chain(owner)
        .collect();
    let is_schedule = steps.iter().all(|step| matches!(step.change, Change::AddSchedule(_)));
    let (id, change) = (Uuid::now_v7(), json!(steps));
    let expires_at = tx.now.checked_add(settings.approval_lifetime.duration()).map_err(Error::internal)?;
    let digest = hex::encode(Sha256::digest(change.to_string()));
    let mut intent = json!({ "type": "change", "id": id, "expires_at": expires_at, "description": applied.changes.last(), "changes": applied.changes, "digest": digest });
    let (mut actor, mut why) =
        ("admin".to_owned(), "changing the settings needs a quorum of admins and owners");
    if let Some((agent, reason)) = &asker {
        (intent["agent"], intent["agent_says"]) = (json!(agent.name), json!({ "memo": reason }));
        (actor, why) =
            (format!("agent {}", agent.name), "an agent asks for a change of settings, which needs an admin");
    }
    tx.audit(
        &actor,
        "proposed_change",
        json!({ "request_id": id, "changes": applied.changes, "reason": intent["agent_says"]["memo"] }),
    )?;
    let warnings = applied.reply["warnings"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .filter(|_| is_schedule);
    let reasons = [why].into_iter().chain(warnings).map(String::from).collect();
    let (approval, agent) =
        (Approval::new(intent, reasons, quorums, expires_at), asker.map(|(agent, _)| agent.id));
    let proposal =
        Proposal { id, created_at: tx.now, status: ApprovalStatus::Pending, change, approval, agent };
    tx.save_proposal(&proposal)?;
    // The rest of the reply is the admin's to see.
    let mut reply = if agent.is_some() { json!({}) } else { applied.reply };
    agentpay_protocol::shown::extend(&mut reply, waiting(&proposal));
    Ok(reply)
}

pub fn proposal_view(proposal: &Proposal, now: Timestamp) -> ApprovalRequest {
    let approval = &proposal.approval;
    let overdue = proposal.status == ApprovalStatus::Pending && approval.expires_at <= now;
    ApprovalRequest {
        id: proposal.id,
        status: if overdue { ApprovalStatus::Expired } else { proposal.status },
        created_at: proposal.created_at,
        expires_at: approval.expires_at,
        reasons: approval.reasons.clone(),
        needs: approval.quorums.iter().map(Quorum::to_string).collect(),
        approved_by: approval.votes.iter().map(|vote| vote.by.clone()).collect(),
        rejection_reason: approval.rejection_reason.clone(),
        intent: approval.intent.clone(),
        payment: None,
    }
}

pub fn decide_proposal(tx: &mut Tx, mut proposal: Proposal, ballot: Ballot) -> Result<ApprovalRequest> {
    let status = proposal_view(&proposal, tx.now).status;
    if status != ApprovalStatus::Pending {
        return Err(approval::not_pending(proposal.id, status));
    }
    let is_batch = proposal.change.is_null();
    let (verdict, _) = approval::vote(
        tx,
        &mut proposal.approval,
        ballot,
        if is_batch { Role::Approver } else { Role::Admin },
    )?;
    let settings = &tx.config().settings;
    // The quorum may have been raised since the change was proposed.
    let quorums = [&proposal.approval.quorums[..], &[Quorum { group: None, need: settings.quorum }]].concat();
    if verdict == Verdict::Reject {
        proposal.status = ApprovalStatus::Rejected;
    } else if is_batch {
        if approval::has_enough(settings, &proposal.approval, &proposal.approval.quorums, Role::Approver) {
            proposal.status = ApprovalStatus::Approved;
        }
    } else if approval::has_enough(settings, &proposal.approval, &quorums, Role::Admin) {
        let steps: Vec<Step> = Vec::deserialize(&proposal.change).map_err(Error::internal)?;
        let applied = apply(tx, &steps)?;
        if json!(applied.changes) != proposal.approval.intent["changes"] {
            return Err(Error::new(
                Code::CheckFailed,
                "the settings have changed since this was proposed, so it would do something else",
            )
            .hint("reject it, and propose it again"));
        }
        commit(tx, if settings.quorum > 0 { "quorum" } else { "admin" }, &steps, applied)?;
        proposal.status = ApprovalStatus::Completed;
    }
    tx.save_proposal(&proposal)?;
    Ok(proposal_view(&proposal, tx.now))
}

impl Engine {
    pub async fn change(&self, ticket: Ticket, change: Change) -> Result<Value> {
        let may = match &ticket.principal {
            Principal::Approver { role, .. } => {
                *role >= Role::Admin && matches!(change, Change::Freeze { .. })
            }
            principal => *principal == Principal::Admin,
        };
        if !may {
            return Err(unauthorized("this needs the vault password"));
        }
        let (steps, token, warnings) = self.prepare(change).await?;
        let stops = steps.iter().all(|step| only_stops(&step.change)).then(|| steps.clone());
        let principal = ticket.principal.clone();
        let changing = self.once(&ticket, move |tx| {
            let (applied, settings) = (apply(tx, &steps)?, &tx.config().settings);
            if settings.quorum > 0
                && !applied.changes.is_empty()
                && !steps.iter().all(|step| only_stops(&step.change))
            {
                return propose(tx, &steps, applied, None);
            }
            let reply = commit(tx, &principal.actor(settings), &steps, applied)?;
            with_what_can_still_settle(tx, &principal, &steps, reply)
        });
        let mut reply = match (changing.await, stops) {
            (Err(error), Some(steps)) if error.code == Code::StorageFailed => {
                self.stop_in_memory(&ticket.principal, &steps).await?
            }
            (reply, _) => reply?,
        };
        if let Some(token) = token {
            reply["agent_auth_token"] = json!(token);
        }
        reply["warnings"]
            .as_array_mut()
            .into_iter()
            .for_each(|all| all.extend(warnings.iter().map(|it| json!(it))));
        Ok(reply)
    }

    /// It shares its commit with whatever else waits, and fails with any write among those.
    async fn stop_in_memory(&self, principal: &Principal, steps: &[Step]) -> Result<Value> {
        let mut tries_left = STOP_TRIES;
        loop {
            let (principal, steps) = (principal.clone(), steps.to_vec());
            let stopped = self.ledger.run(move |tx| commit_in_memory(tx, &principal, &steps)).await;
            tries_left -= 1;
            if stopped.is_ok() || tries_left == 0 {
                return stopped;
            }
        }
    }

    /// What a change would do, without doing it.
    pub(crate) async fn preview(&self, change: Change) -> Result<Value> {
        let (steps, ..) = self.prepare(change).await?;
        self.ledger.run(move |tx| Ok(apply(tx, &steps)?.reply)).await
    }

    async fn prepare(&self, change: Change) -> Result<(Vec<Step>, Option<Secret>, Vec<String>)> {
        let changes = match change {
            Change::Several { changes } => changes,
            one => vec![one],
        };
        let issues_token =
            |change: &Change| matches!(change, Change::AddAgent { .. } | Change::RotateAgentToken { .. });
        if changes.len() > MAX_STEPS || changes.iter().filter(|change| issues_token(change)).count() > 1 {
            return Err(Error::invalid(format!(
                "at most {MAX_STEPS} changes can be made at once, and one of them may issue a token"
            )));
        }
        let token = changes.iter().any(issues_token).then(new_token).transpose()?;
        let (mut steps, mut warnings) = (Vec::new(), Vec::new());
        for change in changes {
            if let Change::SetTelegram { terms: Some(terms) } = &change {
                crate::notify::telegram::check_token(terms).await?;
            }
            let decimals_on_chain = self.consult_chain(&change, &mut warnings).await?;
            let (at, token_hash) =
                (self.ledger.clock().now(), token.as_ref().map(token_hash).unwrap_or_default());
            steps.push(Step { change, id: Uuid::new_v4(), at, token_hash, decimals_on_chain });
        }
        Ok((steps, token, warnings))
    }
}
