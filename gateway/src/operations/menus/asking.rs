//! What an agent asks the owner for: a raise, a contact or a schedule.

use agentpay_protocol::admin_reply::PendingChange;
use agentpay_protocol::call::Call;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::reply::{NetworksInUse, ScheduleChanged};
use agentpay_protocol::shown::{Caller, request_next_step};
use agentpay_protocol::standing::{CatchUp, Repeat, ScheduleAction, ScheduleTerms, Wish};
use agentpay_protocol::view::{ApprovalRequest, ApprovalStatus};
use agentpay_protocol::{Amount, Error, Period, Result};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::operations::operation::{Context, Done};
use crate::operations::requests::DecisionRequest;
use crate::operations::run;

#[derive(Serialize)]
pub struct ShownRequest {
    approval_request_id: Uuid,
    status: String,
    expires_at: Timestamp,
    changes: Option<Value>,
    rejection_reason: Option<String>,
    next_step: Option<String>,
}

impl From<ApprovalRequest> for ShownRequest {
    fn from(request: ApprovalRequest) -> Self {
        Self {
            approval_request_id: request.id,
            status: match request.status {
                ApprovalStatus::Pending => "pending_approval".into(),
                decided => variant_name(&decided),
            },
            expires_at: request.expires_at,
            changes: request.intent.get("changes").cloned(),
            next_step: request_next_step(&request, Caller::Mcp),
            rejection_reason: request.rejection_reason,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RaiseRequest {
    /// By how much, in token units.
    amount: Amount,
    /// What the owner reads.
    reason: String,
    /// By default that of the one token that has a limit.
    network: Option<String>,
    /// By default the one that has a limit.
    token: Option<String>,
    /// How long it lasts once granted, such as 2h. At most, and by default, 1d.
    expires: Option<Period>,
}

#[derive(Deserialize, JsonSchema)]
pub struct ContactRequest {
    /// What `to` will call it.
    name: String,
    /// Its address.
    address: String,
    /// Only for this network.
    network: Option<String>,
    /// What the owner reads.
    reason: Option<String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Every {
    Day,
    Week,
    Month,
}

#[derive(Deserialize, JsonSchema)]
pub struct ScheduleRequest {
    /// A name for the schedule.
    name: String,
    /// By default the active network, or the only one in use.
    network: Option<String>,
    /// A symbol, key or address.
    token: String,
    /// An address, a contact, or an ENS or ERC-8004 name.
    to: String,
    /// Of each run, in token units.
    amount: Amount,
    /// Give one of every, cron and at.
    every: Option<Every>,
    /// Minute, hour, day, month and weekday.
    cron: Option<String>,
    /// Once, at a time such as 2027-01-31T09:00.
    at: Option<String>,
    /// The first run's time, for every or cron. By default now.
    start: Option<String>,
    /// Such as Europe/Berlin. By default UTC.
    timezone: Option<String>,
    /// The last date on which it may run.
    until: Option<String>,
    /// At most this many runs.
    count: Option<u32>,
    /// At most this much in all.
    total: Option<Amount>,
    /// Which of the runs that a downtime missed are paid. By default the latest.
    catch_up: Option<CatchUp>,
    /// What each payment is for.
    memo: Option<String>,
    /// For reports. A rule may require one.
    category: Option<String>,
    /// What the owner reads.
    reason: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct ScheduleChange {
    /// The schedule's name.
    name: String,
    /// What to do with it.
    change: ScheduleAction,
}

pub fn approval(context: &mut Context, request: DecisionRequest) -> Result<Done<ShownRequest>> {
    Ok(Done::new(run::approval(context, request)?.body.into()))
}

fn propose(context: &mut Context, wish: Wish, reason: Option<String>) -> Result<Done<ShownRequest>> {
    let PendingChange { approval_request_id, .. } = context.client.call(Call::Wish { wish, reason })?;
    let request: ApprovalRequest =
        context.client.call(Call::Request { approval_request_id, timeout_ms: 0 })?;
    Ok(Done::new(request.into()))
}

pub fn request_raise(context: &mut Context, request: RaiseRequest) -> Result<Done<ShownRequest>> {
    let RaiseRequest { amount, reason, network, token, expires } = request;
    propose(context, Wish::Raise { network, token, amount, expires_in: expires }, Some(reason))
}

pub fn propose_contact(context: &mut Context, request: ContactRequest) -> Result<Done<ShownRequest>> {
    let ContactRequest { name, address, network, reason } = request;
    propose(context, Wish::Contact { name, address, network }, reason)
}

fn repeat_of(request: &ScheduleRequest) -> Result<Repeat> {
    match (request.every, &request.cron, &request.at) {
        (Some(Every::Day), None, None) => Ok(Repeat::Daily),
        (Some(Every::Week), None, None) => Ok(Repeat::Weekly),
        (Some(Every::Month), None, None) => Ok(Repeat::Monthly),
        (None, Some(line), None) => Ok(Repeat::Cron(line.clone())),
        (None, None, Some(_)) if request.start.is_none() => Ok(Repeat::Once),
        _ => Err(Error::invalid("give exactly one of every, cron and at, and no start with at")),
    }
}

pub fn propose_schedule(context: &mut Context, request: ScheduleRequest) -> Result<Done<ShownRequest>> {
    let repeat = repeat_of(&request)?;
    let network = match request.network {
        Some(named) => named,
        None => {
            let networks: NetworksInUse = context.client.call(Call::NetworksInUse { agent: None })?;
            networks.default_network()?.into()
        }
    };
    let terms = ScheduleTerms {
        name: request.name,
        agent: None,
        network,
        token: request.token,
        to: request.to,
        amount: request.amount,
        repeat,
        timezone: request.timezone,
        start: request.at.or(request.start),
        until: request.until,
        count: request.count,
        total: request.total,
        catch_up: request.catch_up.unwrap_or_default(),
        memo: request.memo,
        category: request.category,
    };
    propose(context, Wish::Schedule { terms: Box::new(terms) }, request.reason)
}

pub fn change_schedule(context: &mut Context, request: ScheduleChange) -> Result<Done<ScheduleChanged>> {
    Ok(Done::new(context.client.call(Call::SteerSchedule { name: request.name, action: request.change })?))
}
