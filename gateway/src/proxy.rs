//! `agentpay proxy`: pays 402s for any HTTP client that holds an agent's token.

use std::net::SocketAddr;

use agentpay_protocol::client::Client;
use agentpay_protocol::fetch::{Answer, Body, Fetch, Fetched, MAX_BODY_BYTES, body_too_large};
use agentpay_protocol::frame::{Auth, Secret};
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result, shown};
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tokio::sync::{mpsc, oneshot};

use crate::{listen, reply};

const OURS: &str = "x-agentpay-";
const SETTINGS: [&str; 5] = ["token", "max-amount", "idempotency-key", "timeout", "again"];
/// They are about one connection, and end at the proxy.
const HOP_BY_HOP: [&str; 11] = [
    "host",
    "connection",
    "keep-alive",
    "content-length",
    "transfer-encoding",
    "te",
    "trailer",
    "upgrade",
    "expect",
    "proxy-authorization",
    "proxy-connection",
];

/// `ready` gets the address once it listens.
pub fn run(home: Home, address: SocketAddr, ready: impl FnOnce(SocketAddr)) -> Result<()> {
    if !address.ip().is_loopback() {
        return Err(Error::invalid("the proxy listens on loopback only")
            .hint("agents elsewhere use `agentpay serve`"));
    }
    let (listener, address) = listen::bind(address)?;
    ready(address);
    listen::serve(listener, None, Router::new().fallback(relay).with_state(home))
}

fn passes_through(name: &str) -> bool {
    !HOP_BY_HOP.contains(&name) && !name.starts_with(OURS)
}

/// `Authorization` is the seller's, so the token comes in another header.
fn token(headers: &HeaderMap) -> Option<Secret> {
    if let Some(token) = headers.get("x-agentpay-token") {
        return token.to_str().ok().map(Secret::new);
    }
    let (scheme, credential) = headers.get("proxy-authorization")?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return Some(Secret::new(credential.trim()));
    }
    Some(Secret::new(
        String::from_utf8(BASE64_STANDARD.decode(credential.trim()).ok()?).ok()?.split_once(':')?.1,
    ))
}

fn as_fetch(parts: &Parts, body: Vec<u8>) -> Result<Fetch> {
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let setting = |name: &str| parts.headers.get(format!("{OURS}{name}")).map(text);
    let url = parts.uri.to_string().trim_start_matches('/').to_owned();
    if parts.method == Method::CONNECT || !url.starts_with("http") {
        let cause = if parts.method == Method::CONNECT {
            "the proxy cannot see a 402 inside a tunnel"
        } else {
            "the path is not a whole URL"
        };
        return Err(Error::invalid(cause)
            .hint("put the whole URL after its address: http://127.0.0.1:8402/https://host/path"));
    }
    let is_misspelt =
        |name: &&HeaderName| name.as_str().strip_prefix(OURS).is_some_and(|rest| !SETTINGS.contains(&rest));
    if let Some(name) = parts.headers.keys().find(is_misspelt) {
        return Err(Error::invalid(format!("the header {name} is unknown"))
            .hint(format!("X-AgentPay- goes before one of {}", SETTINGS.join(", "))));
    }
    let headers = parts.headers.iter().filter(|(name, _)| passes_through(name.as_str()));
    let seconds = |text: String| {
        text.parse().map_err(|_| Error::invalid("X-AgentPay-Timeout is not a number of seconds"))
    };
    Ok(Fetch {
        url,
        method: Some(parts.method.to_string()),
        headers: headers.map(|(name, value)| (name.to_string(), text(value))).collect(),
        body: Body(body),
        max_amount: setting("max-amount").as_deref().map(str::parse).transpose()?,
        idempotency_key: setting("idempotency-key"),
        timeout_seconds: setting("timeout").map(seconds).transpose()?,
        again: setting("again").is_some_and(|text| text == "true"),
        ..Fetch::default()
    })
}

fn payment_headers(fetched: &Fetched) -> Vec<(&'static str, String)> {
    let Some(payment) = &fetched.payment else { return vec![("cost", "0".into())] };
    let outcome = payment.purchase.as_ref().map(|purchase| purchase.outcome);
    let is_free = payment.replayed || outcome == Some(agentpay_protocol::fetch::Outcome::NotSigned);
    vec![
        ("payment-id", payment.payment_id.to_string()),
        ("cost", if is_free { "0".into() } else { payment.summary.amount.to_string() }),
        ("asset", payment.summary.asset.clone()),
        ("outcome", agentpay_protocol::error::variant_name(&outcome)),
        ("replayed", payment.replayed.to_string()),
    ]
}

/// The seller's own answer if there is one, and else ours. What is not paid stays a 402.
fn response(fetched: &Fetched, body: axum::body::Body) -> Response {
    let mut response = match (&fetched.answer, &fetched.failure) {
        (Some(answer), failure) if failure.is_none() || !answer.is_ok() => {
            let header = |(name, value): &(String, String)| {
                Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
            };
            let headers: HeaderMap =
                answer.headers.iter().filter(|(name, _)| passes_through(name)).filter_map(header).collect();
            (StatusCode::from_u16(answer.status).unwrap_or(StatusCode::BAD_GATEWAY), headers, body)
                .into_response()
        }
        (_, Some(failure)) => reply::failure(failure, shown::fetched(fetched)),
        (_, None) => (StatusCode::PAYMENT_REQUIRED, Json(shown::fetched(fetched))).into_response(),
    };
    let error = fetched
        .failure
        .as_ref()
        .map(|failure| ("error", agentpay_protocol::error::variant_name(&failure.code)));
    for (name, value) in payment_headers(fetched).into_iter().chain(error) {
        response.headers_mut().extend(
            HeaderName::try_from(format!("{OURS}{name}")).ok().zip(HeaderValue::try_from(value).ok()),
        );
    }
    response
}

/// Runs on a thread of its own. The payment is acknowledged only once the client has taken the whole body.
fn carry(home: &Home, token: Secret, fetch: &Fetch, head: oneshot::Sender<Response>) {
    let asked =
        Client::connect(home, Auth::Token(token)).and_then(|mut client| Ok((client.fetch(fetch)?, client)));
    let (mut fetched, mut client) = match asked {
        Ok(asked) => asked,
        Err(error) => {
            return drop(head.send(response(
                &Fetched { failure: Some(error), ..Fetched::default() },
                axum::body::Body::empty(),
            )));
        }
    };
    let (parts, mut receiver) = mpsc::channel::<Result<Vec<u8>>>(1);
    let body = axum::body::Body::from_stream(futures_util::stream::poll_fn(move |context| {
        receiver.poll_recv(context)
    }));
    let (Ok(()), Some(answer)) = (head.send(response(&fetched, body)), fetched.answer.as_mut()) else {
        return;
    };
    let has_body =
        !matches!(answer, Answer { status: 204 | 304, .. }) && fetch.method.as_deref() != Some("HEAD");
    let pass_on = |part: Vec<u8>| {
        parts.blocking_send(Ok(part)).map_err(|_| Error::new(Code::Cancelled, "the client left"))
    };
    // An empty part fits the channel only once the last real one was taken.
    let passed =
        if has_body { client.read_on(answer, pass_on).and_then(|()| pass_on(Vec::new())) } else { Ok(()) };
    match (passed, &fetched.payment) {
        (Err(error), _) => drop(parts.blocking_send(Err(error))),
        (Ok(()), Some(payment)) if fetched.failure.is_none() => client.acknowledge(payment),
        (Ok(()), _) => {}
    }
}

async fn relay(State(home): State<Home>, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    let Some(token) = token(&parts.headers) else {
        let error = Error::new(Code::Unauthorized, "the request has no agent token")
            .hint("send it as X-AgentPay-Token, or as the proxy's password");
        let challenge = [("proxy-authenticate", "Basic realm=\"agentpay\"")];
        return if parts.uri.authority().is_some() {
            (StatusCode::PROXY_AUTHENTICATION_REQUIRED, challenge, reply::refusal(error)).into_response()
        } else {
            reply::refusal(error)
        };
    };
    let body = axum::body::to_bytes(body, MAX_BODY_BYTES).await.map_err(|_| body_too_large());
    let (head, answered) = oneshot::channel();
    match body.and_then(|body| as_fetch(&parts, body.into())) {
        Ok(fetch) => drop(tokio::task::spawn_blocking(move || carry(&home, token, &fetch, head))),
        Err(error) => return reply::refusal(error),
    }
    answered.await.unwrap_or_else(|error| reply::refusal(Error::internal(error)))
}
