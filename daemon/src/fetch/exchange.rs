//! Requests to sellers: where they may go, their redirects, and the 402.

use std::time::Duration;

use agentpay_paywall::client::Reach;
use agentpay_paywall::{Offers, Request, Response, read_offers};
use agentpay_protocol::fetch::Fetched;
use agentpay_protocol::{Code, Error, Result};
use tokio::time::{Instant, timeout_at};

use super::download::{Download, Reader, header_bytes};
use super::{Delivery, Errand, sandbox_seller};
use crate::Engine;
use crate::callers::unless_left;
use crate::principal::live_agent;

const MAX_REDIRECTS: usize = 5;
const MAX_HEADER_BYTES: usize = 128 * 1024;
const MAX_CHALLENGE_BYTES: usize = 256 * 1024;
/// A client waits five minutes for a reply, and one call may make two rounds of requests.
const UNTIL_HEADERS: Duration = Duration::from_secs(120);
const CHALLENGE_WITHIN: Duration = Duration::from_secs(10);

pub enum Met {
    Answer(Box<Delivery>),
    Challenge(Box<Request>, Challenge),
}

pub struct Challenge {
    pub offers: Offers,
    /// The way from the caller's request to the one that was challenged.
    pub redirects: Vec<(u16, String)>,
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
        let sending = self.nodes.ask_seller(
            request,
            self.reach(errand, request)?,
            errand.patience.saturating_sub(started.elapsed()),
        );
        let receiving = async {
            let response = sending.await?;
            let bytes = header_bytes(&response);
            if bytes > MAX_HEADER_BYTES {
                return Err(Error::new(Code::HttpFailed, "the server sent more than 128 KB of headers"));
            }
            errand.share.wait_for_room(bytes).await;
            Ok(response)
        };
        let late = |_| Error::new(Code::HttpFailed, "the request failed: it timed out");
        timeout_at(started + errand.patience.min(UNTIL_HEADERS), receiving).await.map_err(late)?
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
            let (mut answer, reader) = Reader::begin(&request, response, &errand.share).await;
            let rest = Download::direct(&mut answer, reader, errand.max_bytes);
            let failure = (!answer.is_ok()).then(|| {
                let may_pass = matches!(answer.status, 408 | 429 | 500..);
                unpaid(Error::new(Code::HttpFailed, format!("the server answered {}", answer.status)))
                    .retryable(may_pass)
            });
            return Ok(Met::Answer(Box::new((
                Fetched { answer: Some(answer), failure, ..Fetched::default() },
                rest,
            ))));
        }
        let headers = response.headers().clone();
        let body = Reader::new(response, &errand.share)
            .read(MAX_CHALLENGE_BYTES, CHALLENGE_WITHIN)
            .await
            .map(|part| part.body)
            .unwrap_or_default();
        let read = || read_offers(&headers, &body.0, errand.fetch.protocol, jiff::Timestamp::now());
        // Parsed offers can be far larger than their text, so they are not held while they wait for room.
        let bytes = read().bytes_in_memory();
        unless_left(&*errand.ticket.caller, errand.share.wait_for_room(bytes)).await?;
        let offers = read();
        Ok(Met::Challenge(Box::new(request), Challenge { offers, redirects }))
    }
}
