//! `agentpay proxy`: pays 402s for any HTTP client that holds an agent's token.

mod delivery;
mod equals;

use std::net::SocketAddr;
use std::sync::Arc;

use agentpay_protocol::fetch::{Answer, Body, Fetch, Fetched, MAX_BODY_BYTES, Part, body_too_large};
use agentpay_protocol::frame::{Auth, Secret};
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result, shown};
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, Router};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tokio::sync::{mpsc, oneshot};

use self::delivery::{Connection, Delivery, WatchingAcceptor, Witness};
use self::equals::{Equals, UnderWay};
use crate::link::{self, Link, Presence};
use crate::shares::{Share, Shares};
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

#[derive(Clone)]
struct Proxy {
    home: Home,
    shares: Shares,
    equals: Equals,
}

/// `ready` gets the address once it listens.
pub fn run(home: Home, address: SocketAddr, ready: impl FnOnce(SocketAddr)) -> Result<()> {
    if !address.ip().is_loopback() {
        return Err(Error::invalid("the proxy listens on loopback only")
            .hint("agents elsewhere use `agentpay serve`"));
    }
    let (listener, address) = listen::bind(address)?;
    ready(address);
    let proxy = Proxy { home, shares: Shares::default(), equals: Equals::default() };
    let router: Router = Router::new().fallback(relay).with_state(proxy);
    listen::until_stopped(async {
        listen::server(listener)?.acceptor(WatchingAcceptor).serve(router.into_make_service()).await
    })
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
        untyped_body: !body.is_empty() && !parts.headers.contains_key("content-type"),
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

/// One request's work with the daemon, which blocks and so has a thread of its own.
struct Carrier {
    home: Home,
    auth: Auth,
    fetch: Fetch,
    link: Link,
    parts: mpsc::Sender<Result<Part>>,
    delivery: Delivery,
    under_way: Option<UnderWay>,
    share: Arc<Share>,
}

impl Carrier {
    fn run(mut self, head: oneshot::Sender<Fetched>) {
        self.carry(head);
        // In this order, a retry that gives way to this request finds its payment without a caller.
        self.link.close();
        drop(self.under_way);
    }

    /// The payment is acknowledged only once the client has read the whole answer.
    fn carry(&mut self, head: oneshot::Sender<Fetched>) {
        let connected = self.link.connect(&self.home, self.auth.clone());
        let asked = connected.and_then(|mut client| Ok((client.fetch(&self.fetch)?, client)));
        self.fetch.body = Body::default();
        self.share.release_body();
        let (mut fetched, mut client) = match asked {
            Ok(asked) => asked,
            Err(error) => {
                let _ = head.send(Fetched { failure: Some(error), ..Fetched::default() });
                return;
            }
        };
        let is_delivered = fetched.answer.is_some() && fetched.failure.is_none();
        let to_acknowledge = fetched.payment.clone().filter(|_| is_delivered);
        let mut rest = None;
        if let Some(answer) = &mut fetched.answer {
            answer.more &= self.has_body(answer);
            if answer.more {
                let body = std::mem::take(&mut answer.body);
                rest = Some(Answer { body, ..answer.clone() });
            }
        }
        if head.send(fetched).is_err() {
            return;
        }

        if let Some(mut rest) = rest {
            let read = client.read_on(&mut rest, |bytes| self.pass_on(bytes, true));
            if let Err(error) = read.and_then(|()| self.pass_on(Vec::new(), false)) {
                let _ = self.parts.blocking_send(Err(error));
                return;
            }
        }
        if !self.delivery.is_written() {
            return;
        }
        if let Some(payment) = to_acknowledge.filter(|payment| payment.idempotency_key.is_none()) {
            client.release_answer();
            if self.delivery.is_read() {
                client.acknowledge(&payment);
            }
        }
    }

    fn has_body(&self, answer: &Answer) -> bool {
        !matches!(answer.status, 204 | 304) && self.fetch.method.as_deref() != Some("HEAD")
    }

    fn pass_on(&self, bytes: Vec<u8>, more: bool) -> Result<()> {
        self.parts.blocking_send(Ok(Part { body: Body(bytes), more })).map_err(|_| link::caller_left())
    }
}

/// The client's side of a request. If it is dropped unfinished, the daemon sees that the caller has left.
struct Recipient {
    parts: mpsc::Receiver<Result<Part>>,
    presence: Presence,
    connection: Connection,
    witness: Witness,
}

impl Recipient {
    /// From here on the connection tells whether the answer arrived.
    fn finish(self) {
        self.connection.answer_ends(self.witness);
        self.presence.keep_link_open();
    }

    async fn next_part(mut self) -> Option<(Result<Vec<u8>>, Self)> {
        let part = self.parts.recv().await?;
        if matches!(part, Ok(Part { more: false, .. })) {
            self.finish();
            return None;
        }
        Some((part.map(|part| part.body.0), self))
    }

    fn respond(self, fetched: &Fetched) -> Response {
        let body = match &fetched.answer {
            Some(answer) if answer.more => {
                axum::body::Body::from_stream(futures_util::stream::unfold(self, Self::next_part))
            }
            Some(answer) => {
                self.finish();
                answer.body.0.clone().into()
            }
            None => axum::body::Body::empty(),
        };
        response(fetched, body)
    }
}

impl Proxy {
    async fn forward(
        self,
        connection: Connection,
        token: Secret,
        request: &Parts,
        body: axum::body::Body,
    ) -> Result<Response> {
        let auth = Auth::Token(token.clone());
        let share = self.shares.admit(&self.home, auth.clone()).await?;
        let body = share.read_body(body, MAX_BODY_BYTES).await?.ok_or_else(body_too_large)?;
        let fetch = as_fetch(request, body)?;

        let mut under_way = None;
        if fetch.idempotency_key.is_none() {
            let entered = self.equals.enter(&token, &fetch);
            if !fetch.again {
                entered.give_way().await;
            }
            under_way = Some(entered);
        }

        let link = Link::default();
        let (head, answered) = oneshot::channel();
        let (parts, parts_received) = mpsc::channel(1);
        let (witness, delivery) = delivery::watch();
        let recipient = Recipient { parts: parts_received, presence: link.presence(), connection, witness };
        let carrier = Carrier { home: self.home, auth, fetch, link, parts, delivery, under_way, share };
        tokio::task::spawn_blocking(move || carrier.run(head));
        let fetched = answered.await.map_err(Error::internal)?;
        Ok(recipient.respond(&fetched))
    }
}

async fn relay(
    State(proxy): State<Proxy>,
    Extension(connection): Extension<Connection>,
    request: Request,
) -> Response {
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
    match proxy.forward(connection, token, &parts, body).await {
        Ok(response) => response,
        Err(error) => {
            let refused = Fetched { failure: Some(error), ..Fetched::default() };
            response(&refused, axum::body::Body::empty())
        }
    }
}
