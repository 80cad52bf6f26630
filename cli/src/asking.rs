//! What an agent asks the owner for, and the wait for the answer.

use std::time::{Duration, Instant};

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::shown::approval_command_for;
use agentpay_protocol::standing::Wish;
use agentpay_protocol::view::{ApprovalRequest, ApprovalStatus};
use agentpay_protocol::{Amount, Code, Error, Period, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::context::Context;
use crate::output::{self, Output, WAITING};
use crate::render;

#[derive(Args)]
pub struct Plea {
    /// What the owner reads
    #[arg(long, allow_hyphen_values = true)]
    reason: Option<String>,
    /// How long to wait for the answer
    #[arg(long, default_value_t = 0, value_name = "SECONDS")]
    approval_timeout: u64,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Budget {
    /// Ask the owner for a raise that expires
    Request {
        /// By how much, in token units
        #[arg(long)]
        amount: Amount,
        /// [default: of the one token that has a limit]
        #[arg(long)]
        network: Option<String>,
        /// An address, key or symbol
        #[arg(long)]
        token: Option<String>,
        /// How long it lasts once granted, at most 1d [default: 1d]
        #[arg(long, value_name = "TIME")]
        expires: Option<Period>,
        #[command(flatten)]
        plea: Plea,
    },
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Contact {
    /// List the names that can be paid
    List,
    /// Ask the owner to add one
    Propose {
        /// What --to will call it
        name: String,
        /// Its 0x address
        address: String,
        /// Only for this network
        #[arg(long)]
        network: Option<String>,
        #[command(flatten)]
        plea: Plea,
    },
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Approval {
    /// Wait until a request of this agent's is decided
    Wait {
        /// The request's id
        id: Uuid,
        /// How long to wait
        #[arg(long, default_value_t = 300, value_name = "SECONDS")]
        timeout: u64,
    },
}

fn command(request: &ApprovalRequest) -> String {
    approval_command_for(request.id, !request.needs.is_empty())
}

pub fn await_decision(
    context: &Context,
    client: &mut Client,
    id: Uuid,
    patience: Duration,
) -> Result<ApprovalRequest> {
    let started = Instant::now();
    let mut ask = |wait: Duration| {
        client.call::<ApprovalRequest>(Call::Request {
            approval_request_id: id,
            timeout_ms: wait.as_millis().min(50_000) as u64,
        })
    };
    let mut request = ask(Duration::ZERO)?;
    if request.status == ApprovalStatus::Pending && !patience.is_zero() {
        let event = json!({ "event": "manualApprovalPending", "approvalRequestId": id });
        output::tell(context, event, &format!("Waiting for a person to run: {}", command(&request)));
    }
    let as_it_stands = outcome(&request, &format!("Follow it with `agentpay approval wait {id}`."));
    let watch = output::on_signal(context.global.json, || as_it_stands)?;
    while request.status == ApprovalStatus::Pending && started.elapsed() < patience {
        request = ask(patience.saturating_sub(started.elapsed()))?;
    }
    watch.end();
    Ok(request)
}

pub fn outcome(request: &ApprovalRequest, then: &str) -> Output {
    let status = if request.status == ApprovalStatus::Pending {
        json!("pending_approval")
    } else {
        json!(request.status)
    };
    let keys = json!({ "approval_request_id": request.id, "status": status, "expires_at": request.expires_at, "changes": request.intent["changes"] });
    let mut output = Output::new(keys, render::approval(request));
    match request.status {
        ApprovalStatus::Pending => {
            let next_step = format!("A person must approve this. It has not failed. {then}");
            output.text.push_str(&format!("\n{next_step}\nIt is approved with: {}", command(request)));
            let keys = json!({ "cli_approval_command": command(request), "poll_after_ms": 2_000, "next_step": next_step });
            agentpay_protocol::shown::extend(&mut output.json, keys);
            Output { exit: WAITING, ..output }
        }
        ApprovalStatus::Rejected => {
            let reason =
                request.rejection_reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
            output.failing(&Error::new(Code::ApprovalRejected, format!("the request was rejected{reason}")))
        }
        ApprovalStatus::Expired => output.failing(
            &Error::new(
                Code::ApprovalExpired,
                "nobody decided on the request in time, or another has replaced it",
            )
            .hint("ask again"),
        ),
        ApprovalStatus::Approved | ApprovalStatus::Completed => output,
    }
}

fn follow(context: &Context, client: &mut Client, id: Uuid, seconds: u64) -> Result<Output> {
    let request = await_decision(context, client, id, Duration::from_secs(seconds))?;
    Ok(outcome(&request, &format!("Follow it with `agentpay approval wait {id}`.")))
}

pub fn wish(context: &Context, wish: Wish, plea: Plea) -> Result<Output> {
    let mut client = context.agent()?;
    let mut waiting: Value = client.call(Call::Wish { wish, reason: plea.reason })?;
    let id = serde_json::from_value(waiting["approval_request_id"].take()).map_err(Error::internal)?;
    follow(context, &mut client, id, plea.approval_timeout)
}

pub fn budget(
    context: &Context,
    Budget::Request { amount, network, token, expires, plea }: Budget,
) -> Result<Output> {
    wish(context, Wish::Raise { network, token, amount, expires_in: expires }, plea)
}

pub fn contact(context: &Context, command: Option<Contact>) -> Result<Output> {
    match command {
        Some(Contact::Propose { name, address, network, plea }) => {
            wish(context, Wish::Contact { name, address, network }, plea)
        }
        Some(Contact::List) | None => crate::read::tabled(
            context.reader()?,
            Call::Contacts,
            &crate::admin::people::CONTACT_KEYS,
            "No contacts.",
        ),
    }
}

pub fn approval(context: &Context, Approval::Wait { id, timeout }: Approval) -> Result<Output> {
    follow(context, &mut context.reader()?, id, timeout)
}
