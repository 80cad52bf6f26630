//! Reads a URL that a stranger chose, with the checks that `fetch` makes for a caller on another machine.

use std::time::Duration;

use agentpay_ledger::Config;
use agentpay_paywall::Request;
use agentpay_paywall::client::{self, Reach};
use agentpay_policy::Payer;
use agentpay_protocol::{Code, Error, Result};
use tokio::time::{Instant, timeout_at};

use crate::nodes::Connector;

pub(super) const MAX_BYTES: usize = 256 * 1024;
const MAX_REDIRECTS: usize = 5;
const READ_WITHIN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct Web<'a> {
    pub config: &'a Config,
    pub nodes: &'a dyn Connector,
    /// A private host is reached only if a rule of this payer names it.
    pub asker: &'a Payer,
}

fn failed(message: String) -> Error {
    Error::new(Code::HttpFailed, message)
}

impl Web<'_> {
    fn reach(self, request: &Request) -> Result<Reach> {
        let service = request.service()?;
        let is_named = self.config.rules.iter().any(|rule| rule.names_service(self.asker, &service));
        Ok(if is_named { Reach::Anywhere } else { Reach::PublicOnly })
    }

    async fn follow(self, mut request: Request) -> Result<Vec<u8>> {
        for _ in 0..=MAX_REDIRECTS {
            let mut response = self.nodes.ask_seller(&request, self.reach(&request)?, READ_WITHIN).await?;
            if let Some(redirect) = Request::redirect_of(&response) {
                request = request.redirected(&redirect)?;
                continue;
            }
            if !response.status().is_success() {
                return Err(failed(format!("it answered {}", response.status().as_u16())));
            }
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(client::failed)? {
                if body.len() + chunk.len() > MAX_BYTES {
                    return Err(failed("its answer is larger than 256 KB".into()));
                }
                body.extend_from_slice(&chunk);
            }
            return Ok(body);
        }
        Err(failed(format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    /// With a body it is a POST. It never pays.
    pub(super) async fn read(self, url: &str, json_body: Vec<u8>) -> Result<Vec<u8>> {
        let accept = [("accept".to_owned(), "application/json".to_owned())];
        let mut request = Request::new(None, url, &accept, json_body)?;
        request.supply_content_type();
        match timeout_at(Instant::now() + READ_WITHIN, Box::pin(self.follow(request))).await {
            Ok(body) => body,
            Err(_elapsed) => Err(failed(format!("it took more than {} s", READ_WITHIN.as_secs()))),
        }
    }
}
