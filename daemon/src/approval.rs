//! Payments that wait for people, and the people's decisions.

use agentpay_ledger::{Approval, Approver, Payment, Proposal, Settings, Stage, Tx, Vote};
use agentpay_policy::{Quorum, quorums_met};
use agentpay_protocol::admin::Role;
use agentpay_protocol::approver::{SignedDecision, Verdict, decision_statement};
use agentpay_protocol::error::variant_name;
use agentpay_protocol::passkey::Assertion;
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::{self, ApprovalRequest, Status};
use agentpay_protocol::{Code, Error, Result};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::pay::{checks, ending, record};
use crate::principal::{live_agent, unauthorized};
use crate::{Engine, Principal, Ticket, admin, report};

const LINK_LASTS: jiff::SignedDuration = jiff::SignedDuration::from_hours(24);
const PASSWORD: &str = "the vault password";
const TELEGRAM: &str = "the Telegram user";
/// The group that every owner is in, for quorums on changes.
pub const OWNERS: &str = "the owners";

/// One decision on its way to a request.
pub enum Ballot {
    Password {
        verdict: Verdict,
        reason: Option<String>,
    },
    Signed(SignedDecision),
    Passkey(Verdict, Assertion),
    /// It stands for the password, for payments within its caps.
    Telegram(Verdict),
}

/// The approvers who have signed for it and still hold at least this role and the same key.
fn signers<'a>(settings: &'a Settings, approval: &Approval, least: Role) -> Vec<&'a Approver> {
    let statement = decision_statement(&approval.intent, Verdict::Approve, None);
    let entitled = settings.approvers.iter().filter(|approver| approver.role >= least);
    entitled.filter(|approver| approval.votes.iter().any(|vote| is_by(approver, &statement, vote))).collect()
}

fn is_by(approver: &Approver, statement: &Value, vote: &Vote) -> bool {
    match (&vote.assertion, &vote.signature) {
        (Some(assertion), _) => approver.passkeys.iter().any(|passkey| passkey.signed(statement, assertion)),
        (None, signature) => {
            signature.as_ref().is_some_and(|signature| approver.public_key.signed(statement, signature))
        }
    }
}

/// The password fills no seat of a quorum, as its holder may also be one of the approvers.
pub fn has_enough(settings: &Settings, approval: &Approval, quorums: &[Quorum], least: Role) -> bool {
    let signers = signers(settings, approval, least);
    if quorums.is_empty() {
        return !signers.is_empty() || approval.votes.iter().any(|vote| vote.signature.is_none());
    }
    let with_role = |approver: &&Approver| {
        approver.groups.iter().cloned().chain((approver.role == Role::Owner).then(|| OWNERS.into())).collect()
    };
    let groups: Vec<Vec<String>> = signers.iter().map(with_role).collect();
    quorums_met(quorums, &groups.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

pub fn is_granted(settings: &Settings, payment: &Payment, quorums: &[Quorum]) -> bool {
    payment.approval.as_ref().is_some_and(|approval| has_enough(settings, approval, quorums, Role::Approver))
}

/// Payments and proposals of a top-level agent's family share one daily count.
pub fn count_request(tx: &Tx, root: &str) -> Result<()> {
    tx.take_daily_share(&format!("requests of {root}"), "this agent has asked for approval")
}

/// Makes the payment wait. One that comes back because the rules now ask for more keeps its votes.
pub fn ask(tx: &mut Tx, payment: &mut Payment, reasons: Vec<String>, quorums: Vec<Quorum>) -> Result<()> {
    let config = tx.config();
    let settings = &config.settings;
    if let Some(approval) = &mut payment.approval {
        (approval.reasons, approval.quorums) = (reasons, quorums);
    } else {
        let most = settings.max_open_approvals;
        let open = tx.of_family_in_stage(payment.action.payer.root(), Stage::Waiting, 2 * most)?;
        if open.iter().filter(|other| ending::expiry(other) > tx.now).count() >= most as usize {
            return Err(Error::new(
                Code::RateLimited,
                format!("{most} requests of this agent already wait for approval"),
            )
            .hint("wait for a decision, or withdraw one with `agentpay payment cancel`")
            .retryable(true));
        }
        count_request(tx, payment.action.payer.root())?;
        let expires_at =
            tx.now.checked_add(settings.approval_lifetime.duration()).map_err(Error::internal)?;
        let max_fee = payment.action.fee.as_ref().map(|fee| fee.max_cost).unwrap_or_default();
        let rules = config.rules.matching(&payment.action.footprint());
        let fee_limit = rules.iter().filter_map(|rule| rule.entry.spec.max_gas_per_tx).min();
        let intent = json!({
            "type": "payment", "id": payment.id, "expires_at": expires_at,
            "agent": payment.agent.and_then(|id| settings.agent(id)).map(|agent| &agent.name),
            "summary": payment.summary, "broadcast": payment.will_be_sent(), "max_fee": max_fee, "fee_limit": fee_limit,
            "fee_asset": settings.network(&payment.action.network).map(|network| &network.native_symbol), "transaction": payment.options,
            "plan": payment.plan, "reasons": reasons, "agent_says": payment.labels,
        });
        let until = expires_at.min(tx.now.checked_add(LINK_LASTS).map_err(Error::internal)?);
        let link =
            settings.approval_url.as_ref().map(|_| agentpay_ledger::Link { secret: Uuid::new_v4(), until });
        payment.approval = Some(Approval { link, ..Approval::new(intent, reasons, quorums, expires_at) });
        // Asking again joins the request, and later fetches its payment, however long the person takes.
        payment.replay_until = payment
            .replay_until
            .and_then(|_| expires_at.checked_add(jiff::SignedDuration::from_hours(1)).ok());
    }
    payment.status = Status::PendingApproval;
    let detail = json!({ "payment_id": payment.id, "does": payment.summary.description, "reasons": payment.approval.as_ref().map(|it| &it.reasons) });
    tx.audit(&record::actor(tx, payment), "asked_approval", detail)?;
    tx.save(payment)
}

/// The verdict, its reason, and the vote as it is stored if it is for the request.
fn identify(
    settings: &Settings,
    approval: &Approval,
    ballot: Ballot,
    least: Role,
) -> Result<(Verdict, Option<String>, Vote)> {
    let vote = |by: &str, signature, assertion| Vote { by: by.into(), signature, assertion };
    let (verdict, reason, mut vote) = match ballot {
        Ballot::Password { verdict, reason } => (verdict, reason, vote(PASSWORD, None, None)),
        Ballot::Telegram(verdict) => (verdict, None, vote(TELEGRAM, None, None)),
        Ballot::Signed(SignedDecision { decision, reason, signature, .. }) => {
            (decision, reason, vote("", Some(signature), None))
        }
        Ballot::Passkey(verdict, assertion) => {
            (verdict, None, vote("", Some(assertion.signature.clone()), Some(assertion)))
        }
    };
    if vote.signature.is_none() {
        if verdict == Verdict::Approve && !approval.quorums.is_empty() {
            let needs: Vec<String> = approval.quorums.iter().map(Quorum::to_string).collect();
            return Err(unauthorized(format!(
                "this request needs the keys of {}; {} does not count",
                needs.join(" and "),
                vote.by
            ))
            .hint("each runs `agentpay approver approve ID --key FILE`"));
        }
        return Ok((verdict, reason, vote));
    }
    let statement = decision_statement(
        &approval.intent,
        verdict,
        reason.as_deref().filter(|_| verdict == Verdict::Reject),
    );
    let approver = settings.approvers.iter().find(|approver| is_by(approver, &statement, &vote));
    let approver = approver.ok_or_else(|| {
        unauthorized("the signature is not an approver's, or is not over this exact request")
    })?;
    if approver.role < least {
        return Err(unauthorized(format!(
            "{} has the role {}, and this needs the role {}",
            approver.name,
            variant_name(&approver.role),
            variant_name(&least)
        )));
    }
    vote.by = approver.name.clone();
    Ok((verdict, reason, vote))
}

/// Checks a ballot and counts it. Returns the verdict and who gave it.
pub fn vote(tx: &Tx, approval: &mut Approval, ballot: Ballot, least: Role) -> Result<(Verdict, String)> {
    let config = tx.config();
    let (verdict, reason, vote) = identify(&config.settings, approval, ballot, least)?;
    let detail = json!({ "request_id": approval.intent["id"], "decision": verdict, "reason": reason, "signature": vote.signature, "assertion": vote.assertion });
    let (by, actor) = match (&vote.signature, vote.by.as_str()) {
        (None, PASSWORD) => (vote.by.clone(), "admin".into()),
        (None, _) => (vote.by.clone(), "telegram".into()),
        (Some(_), name) => (name.into(), format!("approver {name}")),
    };
    match verdict {
        Verdict::Reject => approval.rejection_reason = checks::checked_memo(reason)?,
        Verdict::Approve
            if vote.signature.is_some()
                && signers(&config.settings, approval, least).iter().any(|signer| signer.name == by) =>
        {
            return Err(Error::new(
                Code::AlreadyExists,
                format!("{by} has already approved this request, and counts once"),
            ));
        }
        Verdict::Approve => {
            approval.votes.retain(|earlier| earlier.by != by);
            approval.votes.push(vote);
        }
    }
    tx.audit(&actor, "decided", detail).map(|()| (verdict, by))
}

pub fn not_pending(id: Uuid, status: view::ApprovalStatus) -> Error {
    let code = match status {
        view::ApprovalStatus::Expired => Code::ApprovalExpired,
        view::ApprovalStatus::Rejected => Code::ApprovalRejected,
        _ => Code::InvalidInput,
    };
    Error::new(code, format!("the request {id} is already {}", variant_name(&status)))
        .hint("`agentpay admin approvals` lists those that wait")
}

fn payment_of_request(tx: &Tx, id: Uuid) -> Result<Payment> {
    tx.find_payment(id)?.filter(|payment| payment.approval.is_some()).ok_or_else(|| {
        Error::new(Code::NotFound, format!("there is no approval request {id}"))
            .hint("`agentpay admin approvals` lists those that wait")
    })
}

/// Takes out of the inbox what a revoked or expired agent asked for, since nothing can come of it.
pub fn end_requests_of_dead_agents(tx: &mut Tx) -> Result<()> {
    let config = tx.config();
    let now = tx.now;
    let why_dead = |agent: Option<Uuid>| live_agent(&config.settings, agent?, now).err();
    for mut payment in tx.in_stage(Stage::Waiting, u32::MAX)? {
        if let Some(why) = why_dead(payment.agent) {
            tx.audit("daemon", "expired", json!({ "payment_id": payment.id, "why": why.message }))?;
            ending::close_unsigned(tx, &mut payment, Status::Expired, why)?;
        }
    }
    for proposal in tx.open_proposals()? {
        if why_dead(proposal.agent).is_some() {
            tx.save_proposal(&Proposal { status: view::ApprovalStatus::Expired, ..proposal })?;
        }
    }
    Ok(())
}

fn end_if_agent_is_dead(tx: &mut Tx, request: Uuid) -> Result<()> {
    let agent = match tx.proposal(request)? {
        Some(proposal) if proposal.status == view::ApprovalStatus::Pending => proposal.agent,
        _ => tx.find_payment(request)?.filter(|it| it.stage() == Stage::Waiting).and_then(|it| it.agent),
    };
    if agent.is_some_and(|agent| live_agent(&tx.config().settings, agent, tx.now).is_err()) {
        end_requests_of_dead_agents(tx)?;
    }
    Ok(())
}

fn decide_payment(tx: &mut Tx, id: Uuid, ballot: Ballot) -> Result<ApprovalRequest> {
    let mut payment = payment_of_request(tx, id)?;
    let status = report::approval_status(&payment, tx.now);
    if matches!(ballot, Ballot::Telegram(Verdict::Approve)) {
        crate::notify::telegram::require_within_caps(&tx.config().settings, &payment)?;
    }
    let Some(approval) = payment.approval.as_mut().filter(|_| status == view::ApprovalStatus::Pending) else {
        return Err(not_pending(id, status));
    };
    let (verdict, by) = vote(tx, approval, ballot, Role::Approver)?;
    if verdict == Verdict::Reject {
        let reason = approval
            .rejection_reason
            .as_deref()
            .map(|reason| format!(": {}", quoted(reason)))
            .unwrap_or_default();
        let who = if by == PASSWORD { "the admin" } else { &by };
        let why = Error::new(Code::ApprovalRejected, format!("{who} rejected the request{reason}"))
            .hint("nothing was paid");
        ending::close_unsigned(tx, &mut payment, Status::Rejected, why)?;
    } else {
        if has_enough(&tx.config().settings, approval, &approval.quorums, Role::Approver) {
            payment.status = Status::Approved;
        }
        tx.save(&mut payment)?;
    }
    report::approval_view(tx, &payment)
}

impl Engine {
    pub async fn decide_request(
        &self,
        id: Uuid,
        verdict: Verdict,
        reason: Option<String>,
    ) -> Result<ApprovalRequest> {
        self.cast(id, Ballot::Password { verdict, reason }).await
    }

    pub(crate) async fn cast(&self, id: Uuid, ballot: Ballot) -> Result<ApprovalRequest> {
        self.ledger.run(move |tx| end_if_agent_is_dead(tx, id)).await?;
        self.ledger
            .run(move |tx| match tx.proposal(id)? {
                Some(_) if matches!(ballot, Ballot::Telegram(_)) => {
                    Err(unauthorized("only payments are decided in Telegram"))
                }
                Some(proposal) => admin::decide_proposal(tx, proposal, ballot),
                None => decide_payment(tx, id, ballot),
            })
            .await
    }

    /// Gives the payment of an approved request, signing it if that is still to do. It never pays twice.
    pub async fn resume(
        &self,
        principal: Principal,
        id: Uuid,
        rpc_url: Option<String>,
    ) -> Result<view::Payment> {
        let found = self.ledger.run(move |tx| {
            if principal != Principal::Admin {
                principal.own_payment(tx, id)?;
            }
            let mut payment = payment_of_request(tx, id)?;
            ending::expire_if_due(tx, &mut payment)?;
            if let Some(url) = rpc_url
                .filter(|_| matches!(payment.stage(), Stage::Cleared | Stage::Sending) && payment.broadcast)
            {
                payment.rpc_url = Some(agentpay_chain::http::parse_url(&url).map(|_| url)?);
                tx.save(&mut payment)?;
            }
            Ok(payment)
        });
        let mut payment = found.await?;
        if !payment.broadcast {
            payment = self.advance(payment).await?;
        }
        report::payment_view(&self.ledger.config().settings, &payment)
    }

    /// Newest first.
    pub(crate) async fn approval_requests(&self, ticket: Ticket, pending_only: bool) -> Result<Value> {
        if !matches!(ticket.principal, Principal::Admin | Principal::Approver { .. }) {
            return Err(unauthorized("only the admin and approvers can list requests"));
        }
        let listed = self.ledger.run(move |tx| {
            end_requests_of_dead_agents(tx)?;
            let mut payments = tx.in_stage(Stage::Waiting, u32::MAX)?;
            if !pending_only {
                payments.extend(
                    tx.that_asked_approval(1_000)?
                        .into_iter()
                        .filter(|payment| payment.stage() != Stage::Waiting),
                );
            }
            let mut requests = payments
                .iter()
                .map(|payment| report::approval_view(tx, payment))
                .collect::<Result<Vec<_>>>()?;
            let views =
                |proposals: Vec<Proposal>| proposals.into_iter().map(|it| admin::proposal_view(&it, tx.now));
            requests.extend(views(tx.open_proposals()?));
            if !pending_only {
                requests.extend(
                    views(tx.proposals(200)?).filter(|it| it.status != view::ApprovalStatus::Pending),
                );
            }
            requests.retain(|request| !pending_only || request.status == view::ApprovalStatus::Pending);
            requests.sort_by_key(|request| std::cmp::Reverse((request.created_at, request.id)));
            Ok(requests)
        });
        Ok(json!(listed.await?))
    }
}
