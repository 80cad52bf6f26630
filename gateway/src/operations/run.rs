//! From an operation's request to calls on the socket.

use std::time::{Duration, Instant};

use agentpay_protocol::admin_reply::ContactView;
use agentpay_protocol::books::{self, Statement};
use agentpay_protocol::call::{Call, HistoryFilter, Labels, Operation, Quantity, Spend};
use agentpay_protocol::client::Client;
use agentpay_protocol::fetch::{Answer, Body, Fetch, Fetched};
use agentpay_protocol::limits::Limits;
use agentpay_protocol::reply::Identity;
use agentpay_protocol::short_id::IdKind;
use agentpay_protocol::shown::{ShownAnswer, ShownFetch, ShownForecast, ShownPayment, Style};
use agentpay_protocol::standing::Events;
use agentpay_protocol::view::{ApprovalRequest, Balance, Budget, Forecast, Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::field::Surface;
use super::operation::{Context, Done, Piece};
use super::page::{Page, Paging};
use super::requests::{
    AllowanceRequest, BalanceRequest, DecisionRequest, DryRunRequest, EventsRequest, FetchRequest,
    HistoryRequest, NoArguments, PaymentRequest, PaymentStatusRequest, ReleaseRequest, StatementRequest,
    TransferRequest, WaitSeconds,
};
use crate::shares::{LARGE_ANSWER_BYTES, wait_for_large_answer};

pub const WAIT_FOR_RECEIPT: Duration = Duration::from_secs(30);
/// More would fill a model's context.
const MAX_TOOL_BODY_BYTES: usize = 100 * 1024;
/// MCP clients give up on a call after a minute, and the model would not learn how to collect its answer.
const TOOL_TIMEOUT_SECONDS: u64 = 50;

/// Whether the daemon takes it further with no word from a person or from the agent.
fn is_under_way(payment: &Payment) -> bool {
    payment.broadcast
        && payment.failure.is_none()
        && matches!(payment.status, Status::Approved | Status::Signed | Status::Broadcast)
}

/// Only a wait that was asked for also waits for a person. One that breaks off leaves the payment as it was
/// last seen, which is still true to report.
fn follow(
    client: &mut Client,
    mut payment: Payment,
    asked: Option<WaitSeconds>,
    default: Duration,
) -> Payment {
    let deadline = Instant::now() + asked.map_or(default, WaitSeconds::duration);
    let takes_long =
        |payment: &Payment| payment.status == Status::PendingApproval || payment.is_left_to_expire();
    while is_under_way(&payment) || (asked.is_some() && takes_long(&payment)) {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.as_millis() == 0 {
            break;
        }
        let Ok(newer) = client.next_of(&payment, left) else { break };
        payment = newer;
    }
    payment
}

pub fn as_it_stands(mut payment: Payment, surface: Surface) -> Done<ShownPayment> {
    surface.wording().failure(&mut payment.failure);
    let mut shown = ShownPayment::new(payment, &Style::default());
    shown.advise(surface.caller());
    Done { is_waiting: shown.waiting.is_some(), ..Done::new(shown) }
}

/// Every spend here has a key, or names its payment, so a call that was cut off can be made again.
fn safe_to_repeat(error: Error) -> Error {
    if error.detail::<bool>("outcome_unknown").is_none() {
        return error;
    }
    error.hint("the payment may exist; the same call with the same idempotency key is safe").retryable(true)
}

pub fn pay(context: &mut Context, call: Call, wait: Option<WaitSeconds>) -> Result<Done<ShownPayment>> {
    let first = context.client.call(call).map_err(safe_to_repeat)?;
    let payment = follow(context.client, first, wait, WAIT_FOR_RECEIPT);
    let done = as_it_stands(payment, context.surface);
    let payment = &done.body.payment;
    let failure = payment.failure.clone().map(|why| why.payment(payment.payment_id));
    Ok(Done { failure, ..done })
}

/// A transfer that the daemon sends.
fn transfer_spend(request: TransferRequest) -> Spend {
    let amount = Quantity::Units(request.amount);
    let labels = Labels {
        memo: request.memo,
        category: request.category,
        metadata: request.metadata.map(Value::Object),
        reference: request.reference,
        invoice: None,
    };
    Spend {
        broadcast: true,
        idempotency_key: Some(request.idempotency_key.0),
        labels,
        public_memo: request.public_memo,
        ..Spend::new(request.network, Operation::Transfer { token: request.token, to: request.to, amount })
    }
}

pub fn transfer(context: &mut Context, request: TransferRequest) -> Result<Done<ShownPayment>> {
    let wait = request.wait_seconds;
    pay(context, Call::Spend(Box::new(transfer_spend(request))), wait)
}

pub fn reserve(context: &mut Context, request: TransferRequest) -> Result<Done<ShownPayment>> {
    let wait = request.wait_seconds;
    let spend = Spend { reserve: true, broadcast: false, ..transfer_spend(request) };
    pay(context, Call::Spend(Box::new(spend)), wait)
}

pub fn allowance(context: &mut Context, request: AllowanceRequest) -> Result<Done<ShownPayment>> {
    let amount = Quantity::Units(request.amount);
    let operation = Operation::Approve { token: request.token, spender: request.spender, amount };
    let labels = Labels {
        memo: request.memo,
        category: request.category,
        metadata: request.metadata.map(Value::Object),
        reference: request.reference,
        invoice: None,
    };
    let spend = Spend {
        broadcast: true,
        idempotency_key: Some(request.idempotency_key.0),
        labels,
        ..Spend::new(request.network, operation)
    };
    pay(context, Call::Spend(Box::new(spend)), request.wait_seconds)
}

pub fn execute(context: &mut Context, request: PaymentRequest) -> Result<Done<ShownPayment>> {
    let payment_id = context.client.expand(IdKind::Payment, request.payment_id)?;
    pay(context, Call::Execute { payment_id }, request.wait_seconds)
}

pub fn release(context: &mut Context, request: ReleaseRequest) -> Result<Done<ShownPayment>> {
    let payment_id = context.client.expand(IdKind::Payment, request.payment_id)?;
    let payment: Payment = context.client.call(Call::Cancel { payment_id })?;
    let mut failure = None;
    if (payment.status == Status::Confirmed && !payment.is_closing_channel()) || payment.is_in_flight() {
        let too_late = Error::new(Code::AlreadyPaid, "too late to release: the payment went through");
        failure = Some(too_late.payment(payment.payment_id));
    }
    Ok(Done { failure, ..as_it_stands(payment, context.surface) })
}

pub fn dry_run(context: &mut Context, request: DryRunRequest) -> Result<Done<ShownForecast>> {
    let amount = Quantity::Units(request.amount);
    let operation = Operation::Transfer { token: request.token, to: request.to, amount };
    let labels = Labels {
        memo: request.memo,
        category: request.category,
        metadata: request.metadata.map(Value::Object),
        reference: request.reference,
        invoice: None,
    };
    let spend = Spend {
        broadcast: true,
        dry_run: true,
        labels,
        public_memo: request.public_memo,
        ..Spend::new(request.network, operation)
    };
    let forecast: Forecast = context.client.call(Call::Spend(Box::new(spend)))?;
    Ok(Done::new(forecast.into()))
}

pub fn payment(context: &mut Context, request: PaymentStatusRequest) -> Result<Done<ShownPayment>> {
    let payment_id = context.client.expand(IdKind::Payment, request.payment_id)?;
    let first = context.client.call(Call::Payment { payment_id })?;
    let Some(milestone) = request.until else {
        let payment = follow(context.client, first, request.wait_seconds, Duration::ZERO);
        return Ok(as_it_stands(payment, context.surface));
    };
    let timeout = request.wait_seconds.unwrap_or(WaitSeconds::LONGEST).duration();
    let payment = context.client.wait_until(first, milestone, timeout)?;
    let failure = milestone.failure(&payment).map(|why| context.surface.wording().error(why));
    Ok(Done { failure, ..as_it_stands(payment, context.surface) })
}

pub fn approval(context: &mut Context, request: DecisionRequest) -> Result<Done<ApprovalRequest>> {
    let timeout_ms = request.wait_seconds.map_or(0, WaitSeconds::milliseconds);
    let approval_request_id = context.client.expand(IdKind::Request, request.approval_request_id)?;
    let call = Call::Request { approval_request_id, timeout_ms };
    Ok(Done::new(context.client.call(call)?))
}

pub fn events(context: &mut Context, request: EventsRequest) -> Result<Done<Events>> {
    let timeout_ms = request.wait_seconds.map_or(0, WaitSeconds::milliseconds);
    Ok(Done::new(context.client.call(Call::Events { after: request.after, timeout_ms })?))
}

pub fn wallet(context: &mut Context, _: NoArguments) -> Result<Done<Identity>> {
    Ok(Done::new(context.client.call(Call::Identity)?))
}

pub fn balance(context: &mut Context, request: BalanceRequest, paging: &Paging) -> Result<Page<Balance>> {
    paging.page_of(context.client.call(Call::Balance { network: request.network, token: request.token })?)
}

pub fn budget(context: &mut Context, _: NoArguments, paging: &Paging) -> Result<Page<Budget>> {
    paging.page_of(context.client.call(Call::Budget { agent: None })?)
}

pub fn limits(context: &mut Context, _: NoArguments) -> Result<Done<Limits>> {
    Ok(Done::new(context.client.call(Call::Limits { agent: None })?))
}

pub fn contacts(context: &mut Context, _: NoArguments, paging: &Paging) -> Result<Page<ContactView>> {
    paging.page_of(context.client.call(Call::Contacts)?)
}

pub fn history(
    context: &mut Context,
    request: HistoryRequest,
    paging: &Paging,
) -> Result<Page<ShownPayment>> {
    let filter = HistoryFilter {
        // One more shows whether there is another page.
        limit: Some(paging.size() as u32 + 1),
        before: paging.cursor()?,
        since: request.since,
        status: request.status,
        text: request.search,
        network: request.network,
        token: request.token,
        category: request.category,
        idempotency_key: request.idempotency_key,
        ..HistoryFilter::default()
    };
    let mut payments: Vec<Payment> = context.client.call(Call::History(Box::new(filter)))?;
    let mut next_cursor = None;
    if payments.len() > paging.size() {
        payments.truncate(paging.size());
        next_cursor = payments.last().map(|last| last.payment_id.to_string());
    }
    let items = payments.into_iter().map(|payment| as_it_stands(payment, context.surface).body).collect();
    Ok(Page { items, next_cursor })
}

pub fn statement(context: &mut Context, request: StatementRequest) -> Result<Done<Statement>> {
    let StatementRequest { month, since, until, timezone, network, agent, compare } = request;
    let compare = compare.unwrap_or(false);
    let request =
        books::StatementRequest { month, since, until, timezone, wallet: None, network, agent, compare };
    Ok(Done::new(context.client.call(Call::Statement(Box::new(request)))?))
}

fn as_fetch(request: FetchRequest) -> Result<Fetch> {
    let body = match (request.body, request.body_base64) {
        (Some(_), Some(_)) => return Err(Error::invalid("give body or body_base64, not both")),
        (None, Some(encoded)) => {
            BASE64_STANDARD.decode(encoded).map_err(|_| Error::invalid("body_base64 is not base64"))?
        }
        (text, None) => text.unwrap_or_default().into_bytes(),
    };
    let mut headers = Vec::new();
    for (name, value) in request.headers.unwrap_or_default() {
        headers.push((name.to_lowercase(), value.as_str().unwrap_or_default().into()));
    }
    let labels = Labels {
        memo: request.memo,
        category: request.category,
        metadata: request.metadata.map(Value::Object),
        reference: request.reference,
        invoice: None,
    };
    Ok(Fetch {
        url: request.url,
        method: request.method,
        headers,
        body: Body(body),
        max_amount: request.max_amount,
        idempotency_key: Some(request.idempotency_key.0),
        dry_run: request.dry_run.unwrap_or(false),
        remote: true,
        timeout_seconds: request.timeout_seconds,
        labels,
        ..Fetch::default()
    })
}

/// Asks again if the price waited for a person, and was decided within the wait.
fn fetch_and_wait(client: &mut Client, mut fetch: Fetch, wait: Option<WaitSeconds>) -> Result<Fetched> {
    let mut fetched = client.fetch(&fetch).map_err(safe_to_repeat)?;
    let Some(waiting) = fetched.payment.take_if(|payment| payment.status == Status::PendingApproval) else {
        return Ok(fetched);
    };
    let payment = follow(client, waiting, wait, Duration::ZERO);
    if payment.status == Status::PendingApproval {
        fetched.payment = Some(payment);
        return Ok(fetched);
    }
    fetch.payment_id = Some(payment.payment_id);
    client.fetch(&fetch).map_err(safe_to_repeat)
}

/// On a failure the answer has as much of its body as came.
fn read_whole_body(context: &mut Context, answer: &mut Answer) -> Result<()> {
    let mut whole = Vec::new();
    let read = context.client.read_on(answer, |part| {
        if whole.len() <= LARGE_ANSWER_BYTES && whole.len() + part.len() > LARGE_ANSWER_BYTES {
            wait_for_large_answer(&context.share)?;
        }
        whole.extend(part);
        Ok(())
    });
    answer.body = Body(whole);
    read
}

/// Parsing JSON can change it. A program also gets its bytes, and a model gets its text in place of both.
fn fit_body_to_surface(shown: &mut ShownAnswer, bytes: Body, surface: Surface) {
    match (std::str::from_utf8(&bytes.0), surface) {
        (Ok(text), Surface::Http) if shown.body != text => shown.body_base64 = Some(Some(bytes)),
        (Ok(text), Surface::Mcp) => {
            let start = &text[..text.floor_char_boundary(MAX_TOOL_BODY_BYTES)];
            shown.body = start.into();
            shown.body_base64 = Some(None);
            shown.truncated = Some(start.len() < text.len());
        }
        (Err(_), Surface::Mcp) if bytes.0.len() > MAX_TOOL_BODY_BYTES => {
            shown.body_base64 = Some(None);
            shown.truncated = Some(true);
        }
        _ => {}
    }
}

/// Hands a good answer to the sink as it comes, and says whether there was one for it.
fn stream_answer(context: &mut Context, fetched: &mut Fetched) -> Result<bool> {
    let (Some(sink), None, Some(answer)) = (context.sink, &fetched.failure, &mut fetched.answer) else {
        return Ok(false);
    };
    let mut rest = Answer { body: std::mem::take(&mut answer.body), ..answer.clone() };
    sink(Piece::Head(ShownFetch::from(&*fetched).into_json()))?;
    context.client.read_on(&mut rest, |bytes| sink(Piece::Bytes(bytes))).map_err(safe_to_repeat)?;
    Ok(true)
}

pub fn fetch(context: &mut Context, request: FetchRequest) -> Result<Done<ShownFetch>> {
    let wait = request.wait_seconds;
    let mut fetch = as_fetch(request)?;
    if context.surface == Surface::Mcp {
        fetch.timeout_seconds.get_or_insert(TOOL_TIMEOUT_SECONDS);
    }
    let mut fetched = fetch_and_wait(context.client, fetch, wait)?;
    let has_more = fetched.answer.as_ref().is_some_and(|answer| answer.more);
    if !stream_answer(context, &mut fetched)?
        && let Some(answer) = &mut fetched.answer
        && let Err(error) = read_whole_body(context, answer)
    {
        fetched.failure.get_or_insert(safe_to_repeat(error));
    }
    // What a stream has cost is known only at its end.
    if has_more
        && let Some(payment) = &mut fetched.payment
        && let Some(payment_id) = payment.call_id
        && let Ok(now) = context.client.call::<Payment>(Call::Payment { payment_id })
    {
        payment.summary = now.summary;
        payment.purchase = now.purchase;
    }
    let fetched = context.surface.wording().fetched(fetched);
    let mut shown = ShownFetch::from(&fetched);
    if let (Some(shown_answer), Some(answer)) = (&mut shown.answer, fetched.answer) {
        fit_body_to_surface(shown_answer, answer.body, context.surface);
    }
    shown.advise(context.surface.caller());
    Ok(Done { failure: fetched.failure, is_waiting: shown.waiting.is_some(), ..Done::new(shown) })
}
