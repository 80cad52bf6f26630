//! Payments that wait for people.

use agentpay_ledger::{Approval, Link, Payment, Proposal, Stage, Tx};
use agentpay_policy::Question;
use agentpay_protocol::admin::Role;
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::intent::PaymentIntent;
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::{ApprovalStatus, Status};
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::Rails;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use uuid::Uuid;

use crate::principal::{actor_of, live_agent};
use crate::retry::REPLAY_WINDOW;
use crate::route_cost;
use crate::votes::{self, Ballot, PASSWORD};
use crate::{ending, work};

const LINK_LASTS: SignedDuration = SignedDuration::from_hours(24);
const LIST_HINT: &str = "`agentpay admin approvals` lists those that wait";

/// Payments and proposals of a top-level agent's family share one daily count.
pub fn count_request(tx: &Tx, root: &str) -> Result<()> {
    tx.take_daily_share(&format!("requests of {root}"), "this agent has asked for approval")
}

fn require_room_to_ask(tx: &Tx, root: &str) -> Result<()> {
    let most = tx.config().settings.max_open_approvals;
    let mut open = tx.of_family_in_stage(root, Stage::Waiting, 2 * most)?;
    open.retain(|other| ending::expiry(other) > tx.now);
    if open.len() >= most as usize {
        let message = format!("{most} requests of this agent already wait for approval");
        return Err(Error::new(Code::RateLimited, message)
            .hint("wait for a decision, or withdraw one with `agentpay payment cancel`")
            .retryable(true));
    }
    count_request(tx, root)
}

fn intent(tx: &Tx, payment: &Payment, reasons: &[String], expires_at: Timestamp) -> PaymentIntent {
    let config = tx.config();
    let action = &payment.action;
    let agent = payment.agent.and_then(|id| config.settings.agent(id));
    let network = config.settings.network(&action.network);
    let rules = config.rules.matching(&action.footprint());
    let fee_token = action.fee_token().map(|token| token.symbol.clone());
    let gas_limit = rules.iter().filter_map(|rule| rule.entry.spec.max_gas_per_tx).min();
    PaymentIntent {
        id: payment.id,
        expires_at,
        agent: agent.map(|agent| agent.name.clone()),
        summary: payment.summary.clone(),
        route_cost: Vec::new(),
        value_usd: action.value_usd(),
        network_id: (payment.summary.chain_id == 0).then(|| action.network.clone()),
        broadcast: payment.will_be_sent(),
        max_fee: action.fee.as_ref().map(|fee| fee.max_cost).unwrap_or_default(),
        fee_limit: action.fee_as_amount().map(|(_, most)| most).or(gas_limit),
        fee_asset: fee_token.or(network.map(|network| network.native_symbol.clone())),
        transaction: payment.options.clone(),
        plan: payment.plan.clone(),
        steps: work::shown_steps(&config.settings, payment),
        reasons: reasons.to_vec(),
        agent_says: payment.labels.clone(),
    }
}

fn new_request(tx: &Tx, rails: Rails, payment: &Payment, question: &Question) -> Result<Approval> {
    let settings = &tx.config().settings;
    let expires_at = tx.now.checked_add(settings.approval_lifetime.duration()).map_err(Error::internal)?;
    let route_cost = route_cost::shown(rails, settings, payment)?;
    let intent = json!(PaymentIntent { route_cost, ..intent(tx, payment, question.reasons(), expires_at) });
    let mut approval =
        Approval::new(intent, question.reasons().to_vec(), question.quorums().to_vec(), expires_at);
    if settings.approval_url.is_some() {
        let link_ends = tx.now.checked_add(LINK_LASTS).map_err(Error::internal)?;
        approval.link = Some(Link { secret: Uuid::new_v4(), until: expires_at.min(link_ends) });
    }
    Ok(approval)
}

/// Makes the payment wait. One that comes back because the rules now ask for more keeps its votes.
pub(crate) fn ask(tx: &mut Tx, rails: Rails, payment: &mut Payment, question: &Question) -> Result<()> {
    if let Some(approval) = &mut payment.approval {
        approval.reasons = question.reasons().to_vec();
        approval.quorums = question.quorums().to_vec();
    } else {
        require_room_to_ask(tx, payment.action.payer.root())?;
        let approval = new_request(tx, rails, payment, question)?;
        // Asking again joins the request, and later fetches its payment, however long the person takes.
        if payment.replay_until.is_some() {
            payment.replay_until = approval.expires_at.checked_add(REPLAY_WINDOW).ok();
        }
        payment.approval = Some(approval);
    }
    payment.status = Status::PendingApproval;
    let does = &payment.summary.description;
    let detail = json!({ "payment_id": payment.id, "does": does, "reasons": question.reasons() });
    tx.audit(&actor_of(tx, payment), "asked_approval", detail)?;
    tx.save(payment)
}

pub fn status_of(payment: &Payment, now: Timestamp) -> ApprovalStatus {
    let is_overdue = payment.approval.as_ref().is_some_and(|approval| approval.expires_at <= now);
    let was_signed = payment.attempts().iter().any(|attempt| attempt.signed.is_some());
    match payment.status {
        Status::PendingApproval | Status::Approved if is_overdue => ApprovalStatus::Expired,
        Status::PendingApproval => ApprovalStatus::Pending,
        Status::Approved => ApprovalStatus::Approved,
        _ if was_signed || !payment.is_final => ApprovalStatus::Completed,
        Status::Expired => ApprovalStatus::Expired,
        _ => ApprovalStatus::Rejected,
    }
}

pub fn not_pending(id: Uuid, status: ApprovalStatus) -> Error {
    let code = match status {
        ApprovalStatus::Expired => Code::ApprovalExpired,
        ApprovalStatus::Rejected => Code::ApprovalRejected,
        _ => Code::InvalidInput,
    };
    Error::new(code, format!("the request {id} is already {}", variant_name(&status))).hint(LIST_HINT)
}

pub fn payment_of_request(tx: &Tx, id: Uuid) -> Result<Payment> {
    match tx.find_payment(id)? {
        Some(payment) if payment.approval.is_some() => Ok(payment),
        _ => Err(Error::new(Code::NotFound, format!("there is no approval request {id}")).hint(LIST_HINT)),
    }
}

/// Why nothing can come of what this agent has asked for, if that is so.
fn why_dead(tx: &Tx, agent: Option<Uuid>) -> Option<Error> {
    live_agent(&tx.config().settings, agent?, tx.now).err()
}

/// Takes out of the inbox what a revoked or expired agent asked for.
pub fn end_requests_of_dead_agents(tx: &mut Tx) -> Result<()> {
    for mut payment in tx.in_stage(Stage::Waiting, u32::MAX)? {
        if let Some(why) = why_dead(tx, payment.agent) {
            tx.audit("daemon", "expired", json!({ "payment_id": payment.id, "why": why.message }))?;
            ending::close_unsigned(tx, &mut payment, Status::Expired, why)?;
        }
    }
    for proposal in tx.open_proposals()? {
        if why_dead(tx, proposal.agent).is_some() {
            tx.save_proposal(&Proposal { status: ApprovalStatus::Expired, ..proposal })?;
        }
    }
    Ok(())
}

pub fn end_if_agent_is_dead(tx: &mut Tx, request: Uuid) -> Result<()> {
    let agent = match (tx.proposal(request)?, tx.find_payment(request)?) {
        (Some(proposal), _) if proposal.status == ApprovalStatus::Pending => proposal.agent,
        (_, Some(payment)) if payment.stage() == Stage::Waiting => payment.agent,
        _ => None,
    };
    if why_dead(tx, agent).is_some() {
        end_requests_of_dead_agents(tx)?;
    }
    Ok(())
}

/// Counts a ballot. With enough votes the payment is cleared, and is decided anew when it is signed.
pub fn cast(tx: &mut Tx, payment: &mut Payment, ballot: Ballot) -> Result<()> {
    let status = status_of(payment, tx.now);
    let (Some(approval), ApprovalStatus::Pending) = (&mut payment.approval, status) else {
        return Err(not_pending(payment.id, status));
    };
    let (verdict, by) = votes::vote(tx, approval, ballot, Role::Approver)?;
    if verdict == Verdict::Reject {
        let who = if by == PASSWORD { "the admin" } else { &by };
        let mut message = format!("{who} rejected the request");
        if let Some(reason) = &approval.rejection_reason {
            message.push_str(&format!(": {}", quoted(reason)));
        }
        let why = Error::new(Code::ApprovalRejected, message).hint("nothing was paid");
        return ending::close_unsigned(tx, payment, Status::Rejected, why);
    }
    if votes::has_enough(&tx.config().settings, approval, &approval.quorums, Role::Approver) {
        payment.status = Status::Approved;
    }
    tx.save(payment)
}
