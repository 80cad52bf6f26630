//! From an operation's arguments to calls on the socket.

use std::time::{Duration, Instant};

use agentpay_protocol::call::{Call, HistoryFilter, Labels, Operation, Quantity, Spend};
use agentpay_protocol::client::Client;
use agentpay_protocol::fetch::{Body, Fetch};
use agentpay_protocol::shown::{self, Style};
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::field::Arguments;
use super::{Done, Surface, page, shape};
use crate::shares::{LARGE_ANSWER_BYTES, wait_for_large_answer};

const RECEIPT: Duration = Duration::from_secs(30);
/// More would fill a model's context.
const MAX_TOOL_BODY_BYTES: usize = 100 * 1024;

fn asked_wait(given: &Arguments) -> Option<Duration> {
    given.value("wait_seconds").as_u64().map(Duration::from_secs)
}

fn asked_wait_ms(given: &Arguments) -> u64 {
    asked_wait(given).unwrap_or_default().as_millis() as u64
}

/// Whether the daemon takes it further with no word from a person or from the agent.
fn is_under_way(payment: &Payment) -> bool {
    payment.broadcast
        && payment.failure.is_none()
        && matches!(payment.status, Status::Approved | Status::Signed | Status::Broadcast)
}

/// A wait that breaks off leaves the payment as it was last seen, which is still true to report.
fn follow(
    client: &mut Client,
    mut payment: Payment,
    asked: Option<Duration>,
    otherwise: Duration,
) -> Payment {
    let deadline = Instant::now() + asked.unwrap_or(otherwise);
    while (is_under_way(&payment) || (asked.is_some() && payment.status == Status::PendingApproval))
        && let Some(left) =
            deadline.checked_duration_since(Instant::now()).filter(|left| left.as_millis() > 0)
    {
        let Ok(newer) = client.next_of(&payment, left) else { break };
        payment = newer;
    }
    payment
}

fn as_it_stands(payment: &Payment, given: &Arguments) -> Done {
    let mut body = shown::payment(payment, &Style::default());
    // The other keys repeat these in AgentPay SDK's spelling, which only costs a model tokens.
    if let (Surface::Mcp, Some(keys)) = (given.surface, body.as_object_mut()) {
        keys.retain(|key, _| shape::PAYMENT.keys().any(|(known, _)| known == key));
    }
    Done::about(payment, body, given.surface)
}

/// Every spend here has a key, or names its payment, so a call that was cut off can be made again.
fn safe_to_repeat(error: Error) -> Error {
    if error.detail::<bool>("outcome_unknown").is_none() {
        return error;
    }
    error.hint("the payment may exist; the same call with the same idempotency key is safe").retryable(true)
}

fn pay(client: &mut Client, call: Call, given: &Arguments) -> Result<Done> {
    let first = client.call(call).map_err(safe_to_repeat)?;
    let payment = follow(client, first, asked_wait(given), RECEIPT);
    let failure = payment.failure.clone().map(|why| why.payment(payment.payment_id));
    Ok(Done { failure, ..as_it_stands(&payment, given) })
}

fn labels(given: &Arguments) -> Labels {
    let metadata = Some(given.value("metadata").clone()).filter(Value::is_object);
    Labels {
        memo: given.text("memo"),
        category: given.text("category"),
        reference: given.text("reference"),
        metadata,
        invoice: None,
    }
}

fn spend(given: &Arguments, operation: Operation) -> Result<Spend> {
    let spend = Spend::new(given.needed::<String>("network")?, operation);
    Ok(Spend {
        broadcast: true,
        idempotency_key: given.text("idempotency_key"),
        labels: labels(given),
        ..spend
    })
}

fn sending(given: &Arguments) -> Result<Spend> {
    let amount = Quantity::Units(given.needed("amount")?);
    spend(given, Operation::Transfer { token: given.needed("token")?, to: given.needed("to")?, amount })
}

pub fn transfer(client: &mut Client, given: &Arguments) -> Result<Done> {
    pay(client, Call::Spend(Box::new(sending(given)?)), given)
}

pub fn reserve(client: &mut Client, given: &Arguments) -> Result<Done> {
    pay(client, Call::Spend(Box::new(Spend { reserve: true, broadcast: false, ..sending(given)? })), given)
}

pub fn allowance(client: &mut Client, given: &Arguments) -> Result<Done> {
    let amount = Quantity::Units(given.needed("amount")?);
    let operation =
        Operation::Approve { token: given.needed("token")?, spender: given.needed("spender")?, amount };
    pay(client, Call::Spend(Box::new(spend(given, operation)?)), given)
}

pub fn execute(client: &mut Client, given: &Arguments) -> Result<Done> {
    pay(client, Call::Execute { payment_id: given.needed("payment_id")? }, given)
}

pub fn release(client: &mut Client, given: &Arguments) -> Result<Done> {
    let payment: Payment = client.call(Call::Cancel { payment_id: given.needed("payment_id")? })?;
    let too_late = || {
        Error::new(Code::AlreadyPaid, "too late to release: the payment went through")
            .payment(payment.payment_id)
    };
    Ok(Done {
        failure: (payment.status == Status::Confirmed).then(too_late),
        ..as_it_stands(&payment, given)
    })
}

pub fn dry_run(client: &mut Client, given: &Arguments) -> Result<Done> {
    Ok(shown::dry_run(&client.call(Call::Spend(Box::new(Spend { dry_run: true, ..sending(given)? })))?)
        .into())
}

pub fn payment(client: &mut Client, given: &Arguments) -> Result<Done> {
    let first = client.call(Call::Payment { payment_id: given.needed("payment_id")? })?;
    Ok(as_it_stands(&follow(client, first, asked_wait(given), Duration::ZERO), given))
}

pub fn approval(client: &mut Client, given: &Arguments) -> Result<Done> {
    client
        .call::<Value>(Call::Request {
            approval_request_id: given.needed("approval_request_id")?,
            timeout_ms: asked_wait_ms(given),
        })
        .map(Done::from)
}

pub fn events(client: &mut Client, given: &Arguments) -> Result<Done> {
    client
        .call::<Value>(Call::Events {
            after: given.value("after").as_u64(),
            timeout_ms: asked_wait_ms(given),
        })
        .map(Done::from)
}

pub fn history(client: &mut Client, given: &Arguments) -> Result<Done> {
    let size = page::size(given);
    let filter = HistoryFilter {
        // One more shows whether there is another page.
        limit: Some(size as u32 + 1),
        before: given.parsed("cursor")?,
        since: given.parsed("since")?,
        status: serde_json::from_value(given.value("status").clone()).map_err(Error::internal)?,
        network: given.text("network"),
        token: given.text("token"),
        category: given.text("category"),
        idempotency_key: given.text("idempotency_key"),
        ..HistoryFilter::default()
    };
    let payments: Vec<Payment> = client.call(Call::History(Box::new(filter)))?;
    let next = payments.get(size).and(payments.get(size - 1)).map(|last| last.payment_id.to_string());
    Ok(page::new(payments.iter().take(size).map(|payment| as_it_stands(payment, given).body).collect(), next))
}

fn request_body(given: &Arguments) -> Result<Vec<u8>> {
    match (given.text("body"), given.text("body_base64")) {
        (Some(_), Some(_)) => Err(Error::invalid("give body or body_base64, not both")),
        (_, Some(encoded)) => {
            BASE64_STANDARD.decode(encoded).map_err(|_| Error::invalid("body_base64 is not base64"))
        }
        (text, None) => Ok(text.unwrap_or_default().into_bytes()),
    }
}

pub fn fetch(client: &mut Client, given: &Arguments) -> Result<Done> {
    let headers = given.value("headers").as_object().into_iter().flatten();
    let mut fetch = Fetch {
        url: given.needed("url")?,
        method: given.text("method"),
        headers: headers
            .map(|(name, value)| (name.to_lowercase(), value.as_str().unwrap_or_default().into()))
            .collect(),
        body: Body(request_body(given)?),
        max_amount: given.parsed("max_amount")?,
        idempotency_key: given.text("idempotency_key"),
        dry_run: given.value("dry_run") == true,
        remote: true,
        labels: labels(given),
        ..Fetch::default()
    };
    let mut fetched = client.fetch(&fetch).map_err(safe_to_repeat)?;
    if let Some(waiting) = fetched.payment.take_if(|payment| payment.status == Status::PendingApproval) {
        let payment = fetched.payment.insert(follow(client, waiting, asked_wait(given), Duration::ZERO));
        if payment.status != Status::PendingApproval {
            fetch.payment_id = Some(payment.payment_id);
            fetched = client.fetch(&fetch).map_err(safe_to_repeat)?;
        }
    }
    if let Some(answer) = &mut fetched.answer {
        let mut whole = Vec::new();
        let read = client.read_on(answer, |part| {
            if whole.len() <= LARGE_ANSWER_BYTES && whole.len() + part.len() > LARGE_ANSWER_BYTES {
                wait_for_large_answer(&given.share)?;
            }
            whole.extend(part);
            Ok(())
        });
        answer.body = Body(whole);
        fetched.failure = fetched.failure.take().or(read.err().map(safe_to_repeat));
    }
    let mut body = shown::fetched(&fetched);
    // Parsing JSON can change it. A program also gets its bytes, and a model gets its text in place of both.
    match (
        fetched.answer.as_ref().map(|answer| (&answer.body, std::str::from_utf8(&answer.body.0))),
        given.surface,
    ) {
        (Some((bytes, Ok(text))), Surface::Http) if body["body"] != text => {
            body["body_base64"] = json!(bytes)
        }
        (Some((_, Ok(text))), Surface::Mcp) => {
            let shown = &text[..text.floor_char_boundary(MAX_TOOL_BODY_BYTES)];
            shown::extend(
                &mut body,
                json!({ "body": shown, "body_base64": null, "truncated": shown.len() < text.len() }),
            )
        }
        (Some((bytes, Err(_))), Surface::Mcp) if bytes.0.len() > MAX_TOOL_BODY_BYTES => {
            shown::extend(&mut body, json!({ "body_base64": null, "truncated": true }))
        }
        _ => {}
    }
    let done = match &fetched.payment {
        Some(payment) => Done::about(payment, body, given.surface),
        None => body.into(),
    };
    Ok(Done { failure: fetched.failure, ..done })
}
