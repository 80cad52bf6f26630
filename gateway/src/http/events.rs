//! Events as a server-sent stream.

use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Auth;
use agentpay_protocol::standing::Events;
use agentpay_protocol::{Error, Result};
use axum::http::{HeaderMap, header};
use axum::response::sse::{Event, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::Value;

use super::Gateway;

/// Also how often a quiet stream gets a comment, which keeps it open through proxies.
const POLL_MS: u64 = 15_000;

pub fn is_wanted(headers: &HeaderMap) -> bool {
    headers
        .get(header::ACCEPT)
        .and_then(|accept| accept.to_str().ok())
        .is_some_and(|accept| accept.contains("text/event-stream"))
}

async fn page(gateway: &Gateway, auth: &Auth, after: Option<u64>, timeout_ms: u64) -> Result<Events> {
    serde_json::from_value(gateway.ask(auth.clone(), Call::Events { after, timeout_ms }).await?)
        .map_err(Error::internal)
}

/// Each page ends with its cursor as an id, so a client that reconnects misses nothing even if it has seen no event.
fn messages(Events { events, next }: Events) -> impl Iterator<Item = Result<Event, axum::Error>> {
    let message = |event: agentpay_protocol::standing::Event| {
        Event::default().id(event.seq.to_string()).event(&event.kind).json_data(&event)
    };
    events.into_iter().map(message).chain([Ok(Event::default().comment("").id(next.to_string()))])
}

/// It ends when the daemon stops or the token is revoked.
pub async fn stream(
    gateway: Gateway,
    auth: Auth,
    headers: &HeaderMap,
    after: Option<&Value>,
) -> Result<Response> {
    let last_seen = headers.get("last-event-id").map(|id| id.to_str().ok().and_then(|id| id.parse().ok()));
    let cursor = last_seen
        .or(after.map(Value::as_u64))
        .map(|it| it.ok_or_else(|| Error::invalid("the cursor is not a whole number")));
    let first = page(&gateway, &auth, cursor.transpose()?, 0).await?;
    let later = stream::unfold((gateway, auth, first.next), async |(gateway, auth, after)| {
        let events = page(&gateway, &auth, Some(after), POLL_MS).await.ok()?;
        let next = events.next;
        Some((events, (gateway, auth, next)))
    });
    Ok(Sse::new(stream::iter([first]).chain(later).flat_map(|events| stream::iter(messages(events))))
        .into_response())
}
