//! Requests as the people who decide on them see them.

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::short_id::{IdKind, ShortId};
use agentpay_protocol::view::{ApprovalRequest, ApprovalStatus};
use agentpay_protocol::{Code, Error, Result, words};
use serde_json::Value;

use crate::output::{Output, render};

pub fn text(request: &ApprovalRequest) -> String {
    let fields = render::fields(&words::request(request));
    format!("Request {}: {}\n{fields}", request.id, variant_name(&request.status))
}

/// AgentPay SDK prints an EVM recipient in lower case.
fn json(request: &ApprovalRequest) -> Value {
    let mut request = request.clone();
    if let Some(payment) = &mut request.payment
        && payment.recipient.starts_with("0x")
    {
        payment.recipient = payment.recipient.to_lowercase();
    }
    render::to_json(request)
}

/// What still has to happen after a decision, for the person who made it.
fn next_step(request: &ApprovalRequest) -> Option<String> {
    let is_sent_by_daemon = request.payment.as_ref().is_some_and(|payment| payment.broadcast);
    match request.status {
        ApprovalStatus::Pending => Some(words::how_to_approve(request.id, !request.needs.is_empty())),
        ApprovalStatus::Approved if is_sent_by_daemon => Some(format!(
            "The daemon now sends it. Follow it with `agentpay admin payment wait {}`.",
            request.id
        )),
        ApprovalStatus::Approved => Some(
            "Nothing is paid yet. If the agent's command has stopped waiting, it must run it again.".into(),
        ),
        ApprovalStatus::Completed | ApprovalStatus::Rejected | ApprovalStatus::Expired => None,
    }
}

pub fn show(request: &ApprovalRequest) -> Output {
    let mut text = text(request);
    if let Some(next_step) = next_step(request) {
        text.push_str(&format!("\n{next_step}"));
    }
    Output::new(json(request), text)
}

pub fn find(client: &mut Client, id: ShortId) -> Result<ApprovalRequest> {
    let id = client.expand(IdKind::Request, id)?;
    let requests: Vec<ApprovalRequest> = client.call(Call::Approvals { pending_only: false })?;
    requests.into_iter().find(|request| request.id == id).ok_or_else(|| {
        Error::new(Code::NotFound, format!("there is no approval request {id}"))
            .hint("`agentpay admin approvals` lists those that wait")
    })
}

pub fn list(mut client: Client, pending_only: bool) -> Result<Output> {
    let requests: Vec<ApprovalRequest> = client.call(Call::Approvals { pending_only })?;
    let rows: Vec<Value> = requests.iter().map(json).collect();
    if requests.is_empty() {
        return Ok(Output::new(rows, "Nothing waits for approval."));
    }
    let mut texts = Vec::new();
    for request in &requests {
        let is_pending = request.status == ApprovalStatus::Pending;
        texts.push(if is_pending { show(request).text } else { text(request) });
    }
    Ok(Output::new(rows, texts.join("\n\n")))
}
