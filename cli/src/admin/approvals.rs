//! Deciding with the vault password.

use std::path::PathBuf;
use std::time::Duration;

use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::home::write_new_private;
use agentpay_protocol::view::{ApprovalRequest, ApprovalStatus, Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use clap::Subcommand;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::context::Context;
use crate::output::Output;
use crate::wait::Patience;
use crate::{input, payment_output, render};

#[derive(Subcommand)]
pub enum Command {
    /// List the requests that wait
    Approvals {
        /// Also those that were decided or have expired
        #[arg(long)]
        all: bool,
    },
    /// Approve a request
    Approve {
        /// The request's id
        id: Uuid,
    },
    /// Reject a request
    Reject {
        /// The request's id
        id: Uuid,
        /// Why, for the agent and the audit trail
        #[arg(long, visible_alias = "rejection-reason")]
        reason: Option<String>,
    },
    /// Write down exactly what a request asks, for an approver on another machine
    Intent {
        /// The request's id
        id: Uuid,
        /// Where to write it
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
    },
    /// List all requests
    ListManualApprovalRequests,
    /// Approve a request
    ApproveManualApprovalRequest {
        /// The request's id
        #[arg(long, value_name = "ID")]
        approval_request_id: Uuid,
    },
    /// Reject a request
    RejectManualApprovalRequest {
        /// The request's id
        #[arg(long, value_name = "ID")]
        approval_request_id: Uuid,
        /// Why, for the agent and the audit trail
        #[arg(long)]
        rejection_reason: Option<String>,
    },
    /// Get the payment of an approved request. It never pays twice
    ResumeManualApprovalRequest {
        /// The request's id
        #[arg(long, value_name = "ID")]
        approval_request_id: Uuid,
        /// Also send through this endpoint
        #[arg(long, value_name = "URL")]
        rpc_url: Option<String>,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
    },
}

fn as_json(request: &ApprovalRequest) -> Value {
    let mut shown = json!(request);
    if let Some(payment) = &request.payment {
        shown["recipient"] = json!(payment.recipient.to_lowercase());
    }
    shown
}

pub fn shown(request: ApprovalRequest) -> Output {
    Output::new(as_json(&request), render::approval(&request))
}

pub fn find(client: &mut Client, id: Uuid) -> Result<ApprovalRequest> {
    let requests: Vec<ApprovalRequest> = client.call(Call::Approvals { pending_only: false })?;
    requests.into_iter().find(|request| request.id == id).ok_or_else(|| {
        Error::new(Code::NotFound, format!("there is no approval request {id}"))
            .hint("`agentpay admin approvals` lists those that wait")
    })
}

pub fn list(mut client: Client, pending_only: bool) -> Result<Output> {
    let requests: Vec<ApprovalRequest> = client.call(Call::Approvals { pending_only })?;
    let texts = requests.iter().map(render::approval);
    let text = Some(texts.collect::<Vec<_>>().join("\n\n")).filter(|text| !text.is_empty());
    Ok(Output::new(
        requests.iter().map(as_json).collect(),
        text.unwrap_or_else(|| "Nothing waits for approval.".into()),
    ))
}

fn decide(context: &Context, id: Uuid, decision: Verdict, reason: Option<String>) -> Result<Output> {
    let mut client = context.admin()?;
    // The id came from the agent, so a person at a terminal sees what it stands for first.
    if context.is_interactive() && decision == Verdict::Approve {
        let request = find(&mut client, id)?;
        if request.status == ApprovalStatus::Pending {
            eprintln!("{}", render::approval(&request));
            input::confirm("Approve this?")?;
        }
    }
    client.call(Call::Admin(AdminCall::Decide { approval_request_id: id, decision, reason })).map(shown)
}

pub fn run(context: &Context, command: Command) -> Result<Output> {
    match command {
        // It is the short form of the long command, so its JSON is the same.
        Command::Approvals { all } => list(context.admin()?, !all && !context.global.json),
        Command::ListManualApprovalRequests => list(context.admin()?, false),
        Command::Approve { id } | Command::ApproveManualApprovalRequest { approval_request_id: id } => {
            decide(context, id, Verdict::Approve, None)
        }
        Command::Reject { id, reason }
        | Command::RejectManualApprovalRequest { approval_request_id: id, rejection_reason: reason } => {
            decide(context, id, Verdict::Reject, reason)
        }
        Command::Intent { id, output } => {
            let intent = find(&mut context.admin()?, id)?.intent;
            write_new_private(&output, format!("{intent:#}\n").as_bytes())?;
            Ok(Output::new(
                intent,
                format!(
                    "An approver signs it with: agentpay approver sign {} --key FILE --output decision.json",
                    output.display()
                ),
            ))
        }
        Command::ResumeManualApprovalRequest { approval_request_id, rpc_url, no_wait } => {
            let mut client = context.admin()?;
            let payment: Payment =
                client.call(Call::Admin(AdminCall::Resume { approval_request_id, rpc_url }))?;
            if !payment.broadcast || payment.status == Status::PendingApproval {
                return Ok(payment_output::outcome(&payment, &Default::default()));
            }
            Ok(crate::payment::follow(
                context,
                client,
                payment,
                Patience::for_sending(no_wait, Duration::ZERO),
                payment_output::outcome,
            )?
            .0)
        }
    }
}
