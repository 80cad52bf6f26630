//! Requests to sellers: redirects, and bodies within their limits.

use std::time::Duration;

use agentpay_paywall::client::{self, Reach};
use agentpay_paywall::{Offers, Request, Response, read_offers};
use agentpay_protocol::fetch::{Answer, Body, Fetched, Part};
use agentpay_protocol::{Code, Error, Result};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;

use super::{Delivery, Errand, sandbox_seller};
use crate::Engine;
use crate::principal::live_agent;

const MAX_REDIRECTS: usize = 5;
const MAX_CHALLENGE_BYTES: u64 = 256 * 1024;
/// How much of a paid answer is kept.
const KEPT_BYTES: usize = 1024 * 1024;
/// A client waits five minutes for a reply, and one call may make two rounds of requests.
const UNTIL_HEADERS: Duration = Duration::from_secs(120);
/// A body that takes longer is passed on as it comes.
const FIRST_PART: Duration = Duration::from_secs(2);
const NEXT_PART: Duration = Duration::from_secs(30);

pub enum Met {
    Answer(Box<Delivery>),
    Challenge(Box<Request>, Challenge),
}

pub struct Challenge {
    pub offers: Offers,
    /// The way from the caller's request to the one that was challenged.
    pub redirects: Vec<(u16, String)>,
}

/// A body that is being read.
pub struct Download {
    response: Response,
    bytes_left: u64,
    max_bytes: u64,
    /// What was met while reading the part before.
    failure: Option<Error>,
    /// For a paid answer: all of it so far, while that is small enough to keep.
    pub(super) kept: Option<(Uuid, Answer)>,
}

impl Download {
    fn new(response: Response, max_bytes: u64) -> Self {
        Self { response, bytes_left: max_bytes, max_bytes, failure: None, kept: None }
    }

    /// Reads until there are `enough` bytes, the time is up, or the body ends. A failure comes with the next part.
    async fn read(&mut self, enough: usize, patience: Duration) -> Part {
        let (deadline, mut body, mut more) = (Instant::now() + patience, Vec::new(), true);
        while more && body.len() < enough && self.failure.is_none() {
            match timeout_at(deadline, self.response.chunk()).await {
                Ok(Ok(Some(chunk))) => match self.bytes_left.checked_sub(chunk.len() as u64) {
                    Some(left) => {
                        self.bytes_left = left;
                        body.extend_from_slice(&chunk);
                    }
                    None => {
                        let message = format!("the answer is larger than {} bytes", self.max_bytes);
                        self.failure = Some(
                            Error::new(Code::PayloadTooLarge, message).hint("--max-bytes raises the limit"),
                        );
                    }
                },
                Ok(Ok(None)) => more = false,
                Ok(Err(error)) => self.failure = Some(client::failed(error)),
                Err(_) => break,
            }
        }
        Part { body: Body(body), more }
    }

    /// Reads the start of an answer. The rest is left to be read, if there is any.
    pub(super) async fn begin(
        request: &Request,
        response: Response,
        max_bytes: u64,
    ) -> (Answer, Option<Self>) {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let headers = response
            .headers()
            .iter()
            .map(|(name, value)| (name.to_string(), text(value.as_bytes())))
            .collect();
        let mut answer = Answer {
            url: request.url.to_string(),
            status: response.status().as_u16(),
            headers,
            body: Body::default(),
            more: true,
        };
        let is_stream =
            answer.header("content-type").is_some_and(|kind| kind.starts_with("text/event-stream"));
        let mut download = Self::new(response, max_bytes);
        Part { body: answer.body, more: answer.more } =
            download.read(if is_stream { 1 } else { KEPT_BYTES + 1 }, FIRST_PART).await;
        let rest = answer.more.then_some(download);
        (answer, rest)
    }

    pub(super) fn keep_for(&mut self, payment: Uuid, start: &Answer) {
        self.kept = Some((payment, start.clone()));
    }
}

/// The answer as it is stored: one that is too long is kept without its body.
pub fn to_keep(answer: &Answer) -> Answer {
    let is_too_long = answer.body.0.len() > KEPT_BYTES;
    let body = if is_too_long { Body::default() } else { answer.body.clone() };
    Answer {
        body,
        more: answer.more || is_too_long,
        url: answer.url.clone(),
        headers: answer.headers.clone(),
        ..*answer
    }
}

impl Engine {
    fn reach(&self, errand: &Errand, request: &Request) -> Result<Reach> {
        let (config, service) = (self.ledger.config(), request.service()?);
        let payer =
            config.settings.payer(live_agent(&config.settings, errand.agent, self.ledger.clock().now())?);
        let is_named = || config.rules.iter().any(|rule| rule.names_service(&payer, &service));
        Ok(if !errand.fetch.remote || is_named() { Reach::Anywhere } else { Reach::PublicOnly })
    }

    pub(super) async fn send(
        &self,
        errand: &Errand,
        request: &Request,
        started: Instant,
    ) -> Result<Response> {
        if request.host() == sandbox_seller::HOST {
            return self.sell_on_sandbox(request).await;
        }
        let sending = client::send(
            request,
            self.reach(errand, request)?,
            errand.patience.saturating_sub(started.elapsed()),
        );
        let late = |_| Error::new(Code::HttpFailed, "the request failed: it timed out");
        timeout_at(started + errand.patience.min(UNTIL_HEADERS), sending).await.map_err(late)?
    }

    /// Follows redirects from a response on, and notes each. `request` carries no payment.
    pub(super) async fn follow(
        &self,
        errand: &Errand,
        mut request: Request,
        mut response: Response,
        started: Instant,
        redirects: &mut Vec<(u16, String)>,
    ) -> Result<(Request, Response)> {
        while let Some(redirect) = Request::redirect_of(&response) {
            if redirects.len() == MAX_REDIRECTS {
                return Err(Error::new(
                    Code::HttpFailed,
                    format!("the request was redirected more than {MAX_REDIRECTS} times"),
                ));
            }
            request = request.redirected(&redirect).map_err(|error| {
                Error::new(Code::HttpFailed, format!("a redirect was not followed: {error}"))
            })?;
            response = self.send(errand, &request, started).await?;
            redirects.push(redirect);
        }
        Ok((request, response))
    }

    /// Makes the request without paying.
    pub(super) async fn meet(&self, errand: &Errand) -> Result<Met> {
        let (started, mut redirects) = (Instant::now(), Vec::new());
        let asking = async {
            let response = self.send(errand, &errand.request, started).await?;
            self.follow(errand, errand.request.clone(), response, started, &mut redirects).await
        };
        let unpaid = |error: Error| {
            if error.code == Code::HttpFailed {
                error.hint("nothing was signed").retryable(true)
            } else {
                error
            }
        };
        let (request, response) = asking.await.map_err(unpaid)?;
        if response.status() != 402 {
            let (answer, rest) = Download::begin(&request, response, errand.max_bytes).await;
            let failure = (!answer.is_ok()).then(|| {
                unpaid(Error::new(Code::HttpFailed, format!("the server answered {}", answer.status)))
            });
            return Ok(Met::Answer(Box::new((
                Fetched { answer: Some(answer), failure, ..Fetched::default() },
                rest,
            ))));
        }
        let headers = response.headers().clone();
        let body = Download::new(response, MAX_CHALLENGE_BYTES).read(usize::MAX, 5 * FIRST_PART).await.body;
        let offers = read_offers(&headers, &body.0, errand.fetch.protocol, jiff::Timestamp::now());
        Ok(Met::Challenge(Box::new(request), Challenge { offers, redirects }))
    }

    /// The next part of a body. A paid answer is stored again before its end is handed over.
    pub(crate) async fn download(&self, download: &mut Download) -> Result<Part> {
        let part = download.read(1, NEXT_PART).await;
        let failure = download.failure.clone().filter(|_| part.body.0.is_empty());
        let Some((id, kept)) = &mut download.kept else { return failure.map_or(Ok(part), Err) };
        if kept.body.0.len() <= KEPT_BYTES {
            kept.body.0.extend_from_slice(&part.body.0);
        }
        kept.more = part.more;
        if !part.more || failure.is_some() {
            self.note_answer(*id, Some(to_keep(kept)), None, failure.is_none()).await?;
        }
        failure.map_or(Ok(part), |why| Err(Error { code: Code::PaidRequestFailed, ..why }.payment(*id)))
    }
}
