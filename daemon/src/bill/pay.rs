//! Drafts a bill's payment, which then takes the same six steps as any transfer.

use agentpay_ledger::{Agent, Bill, Mandate, Payment, Settings, Tx};
use agentpay_payments::errors::unauthorized;
use agentpay_payments::mandate::Transfer;
use agentpay_payments::principal::live_agent;
use agentpay_payments::{NetworkContext, Payments, Ticket, bills, names, payees};
use agentpay_protocol::bill::PayBill;
use agentpay_protocol::call::Labels;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use jiff::Timestamp;
use serde_json::json;
use uuid::Uuid;

use super::find::{acting_agent, find};
use crate::rails::RAILS;
use crate::registries::Name;
use crate::report::payment_view_for;
use crate::spend::Paid;

enum Prepared {
    /// The bill has this payment already.
    Earlier(Box<Payment>),
    New {
        bill: Uuid,
        draft: Box<Payment>,
    },
}

pub async fn pay(payments: &Payments, ticket: Ticket, request: PayBill) -> Result<Paid> {
    let principal = ticket.principal.clone();
    let dry_run = request.dry_run;
    let preparing = {
        let ticket = ticket.clone();
        payments.ledger.run(move |tx| prepare(tx, &ticket, request))
    };
    let (payment, is_new) = match preparing.await {
        Err(error) => return Err(payments.refuse(ticket, None, error).await),
        Ok(Prepared::Earlier(payment)) => (*payment, false),
        Ok(Prepared::New { draft, .. }) if dry_run => {
            return Ok(Paid::DryRun(Box::new(Box::pin(payments.dry_run(&ticket, *draft)).await?)));
        }
        Ok(Prepared::New { bill, draft }) => {
            let found = Box::pin(payments.pay_bill(ticket, bill, *draft)).await?;
            (found.payment, found.is_new)
        }
    };
    // Neither of these may read as if the bill was being paid by this request.
    if dry_run || (!payment.broadcast && payment.status != Status::Confirmed) {
        return Err(has_a_payment(&payment));
    }
    let mut shown = payment_view_for(&payments.ledger.config().settings, &principal, &payment)?;
    shown.replayed = !is_new;
    if !is_new && shown.failure.is_some() {
        shown
            .warnings
            .push("the bill is not paid again until it is proven that this payment moved nothing".into());
    }
    Ok(Paid::Payment(Box::new(shown)))
}

fn has_a_payment(payment: &Payment) -> Error {
    let id = payment.id;
    if payment.status == Status::Confirmed {
        return Error::new(Code::AlreadyPaid, format!("the bill was paid by payment {id}")).payment(id);
    }
    let message =
        format!("payment {id} is {} and may still pay the bill, so no other is made", payment.status);
    Error::new(Code::IdempotencyConflict, message)
        .hint(format!(
            "follow it with `agentpay payment show {id}`, or end it with `agentpay payment cancel {id}`"
        ))
        .payment(id)
}

fn prepare(tx: &Tx, ticket: &Ticket, request: PayBill) -> Result<Prepared> {
    let settings = &tx.config().settings;
    let caller = acting_agent(settings, &ticket.principal, tx.now)?;
    let bill = find(tx, caller, &request.bill)?;
    bills::require_not_cancelled(&bill)?;
    require_expected_terms(settings, &bill, &request)?;
    if let Some(earlier) = bills::live_payment(tx, &bill)? {
        ticket.redeem(tx)?;
        return Ok(Prepared::Earlier(Box::new(earlier)));
    }
    let agent = match caller {
        Some(_) if request.agent.is_some() => {
            return Err(unauthorized("only the admin can name the agent that pays").hint("leave --agent out"));
        }
        Some(agent) => {
            require_known_terms(settings, agent, &bill, &request)?;
            agent
        }
        None => agent_for_admin(settings, &bill, request.agent.as_deref(), tx.now)?,
    };
    let labels = Labels {
        memo: request.memo.or(bill.memo),
        category: request.category.or(bill.category),
        metadata: None,
        reference: Some(bill.reference),
        invoice: bill.file,
    };
    let context = NetworkContext::of(RAILS, settings, &bill.asset.network)?;
    let recipient = bills::payee::recipient(&context, bill.claims.as_ref(), &bill.asset.id, &bill.to);
    let transfer = Transfer { asset: &bill.asset, to: &recipient, amount: bill.summary.amount, labels };
    let mut draft = transfer.draft(RAILS, settings, settings.payer(agent), Some(agent.id), tx.now)?;
    if let Some(name) = &bill.payee_name {
        payees::attach(RAILS, &mut draft, name, &bill.to);
    }
    draft.mandate = Some(Mandate::Bill { id: bill.id });
    Ok(Prepared::New { bill: bill.id, draft: Box::new(draft) })
}

fn in_words(bill: &Bill) -> String {
    format!("{} on {}", bill.summary.description, bill.summary.network_name)
}

fn is_payee(context: &NetworkContext, bill: &Bill, typed: &str) -> Result<bool> {
    Ok(match Name::parse(context.settings, typed)? {
        Some(name) => bill.payee_name == Some(name.to_string()),
        None => context.address(typed)?.as_str() == bill.to,
    })
}

fn require_expected_terms(settings: &Settings, bill: &Bill, request: &PayBill) -> Result<()> {
    let context = || NetworkContext::of(RAILS, settings, &bill.asset.network);
    let mut differing = Vec::new();
    if let Some(network) = &request.network
        && names::network(settings, network)?.id != bill.asset.network
    {
        differing.push("--network");
    }
    if let Some(token) = &request.token
        && context()?.token(token)?.asset != bill.asset
    {
        differing.push("--token");
    }
    if let Some(to) = &request.to
        && !is_payee(&context()?, bill, to)?
    {
        differing.push("--to");
    }
    if request.amount.is_some_and(|amount| amount != bill.summary.amount) {
        differing.push("--amount");
    }
    if differing.is_empty() {
        return Ok(());
    }
    let message =
        format!("the bill is to {}, which is not what {} says", in_words(bill), differing.join(" or "));
    Err(Error::new(Code::IdempotencyConflict, message)
        .hint("nothing was paid; check the bill against what you know is owed")
        .details(json!({ "bill_id": bill.id })))
}

/// An agent goes by the id alone only for terms that came from itself, from an agent above it or from the
/// admin. Otherwise one agent could have another spend its budget on anything.
fn require_known_terms(settings: &Settings, agent: &Agent, bill: &Bill, request: &PayBill) -> Result<()> {
    let is_trusted = match bill.owner.lineage.last() {
        Some(adder) => settings.ancestry(agent).any(|above| above.id.to_string() == adder.agent),
        None => true,
    };
    let are_stated = request.to.is_some() && request.amount.is_some() && request.token.is_some();
    if is_trusted || are_stated || bill.also_added_by.contains(&agent.id) {
        return Ok(());
    }
    let adder = bill.added_by.as_deref().unwrap_or_default();
    let message = format!("another agent, {adder}, added this bill, which is to {}", in_words(bill));
    Err(Error::invalid(message)
        .hint("if you know that this is owed, pay it again and confirm it with --to, --amount and --token")
        .details(json!({ "bill_id": bill.id })))
}

/// The admin pays within an agent's limits, and its word counts as no approval.
fn agent_for_admin<'a>(
    settings: &'a Settings,
    bill: &Bill,
    named: Option<&str>,
    now: Timestamp,
) -> Result<&'a Agent> {
    if settings.quorum > 0 {
        return Err(unauthorized("paying a bill with the vault password alone would get round the quorum")
            .hint("have an agent pay it"));
    }
    let mut candidates: Vec<Uuid> = Vec::new();
    match named {
        Some(name) => candidates.push(names::agent(settings, name)?.id),
        None => {
            let adder = bill.owner.lineage.last();
            candidates.extend(adder.and_then(|member| member.agent.parse::<Uuid>().ok()));
            candidates.extend(settings.home_agent);
        }
    }
    for id in candidates {
        if let Ok(agent) = live_agent(settings, id, now)
            && agent.wallet == bill.owner.wallet
        {
            return Ok(agent);
        }
    }
    Err(Error::invalid("the bill must be paid within the limits of an active agent of its wallet")
        .hint("name one with --agent"))
}
