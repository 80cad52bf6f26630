//! Paid HTTP. The daemon meets the 402 itself, pays it the one way of a payment, and presents the
//! one authorization for as often as it is asked to.

mod choose;
mod download;
mod exchange;
pub mod past;
mod present;
pub mod purchase;
mod sandbox_seller;

use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Payment, Stage};
use agentpay_paywall::Request;
use agentpay_protocol::call::Scope;
use agentpay_protocol::fetch::{Fetch, Fetched};
use agentpay_protocol::{Error, Result};
use serde_json::json;
use sha2::{Digest, Sha256};
use uuid::Uuid;

pub use self::download::Download;
use self::exchange::Met;
use crate::pay::checks::{checked_key, checked_labels};
use crate::pay::retry::{self, Asked};
use crate::principal::require_scope;
use crate::{Engine, Ticket, report};

const DEFAULT_TIMEOUT: u64 = 60;
const MAX_TIMEOUT: u64 = 3_600;
const DEFAULT_MAX_BYTES: u64 = 32 * 1024 * 1024;

/// Parts of the names of headers that clients change from one attempt to the next.
const VOLATILE: [&str; 9] = [
    "retry",
    "attempt",
    "trace",
    "baggage",
    "request-id",
    "requestid",
    "correlation",
    "timestamp",
    "x-stainless-",
];

/// What the caller gets, and the rest of the body if that is still coming.
pub type Delivery = (Fetched, Option<Download>);

/// One call of `fetch`, checked.
struct Errand {
    ticket: Ticket,
    agent: Uuid,
    /// Without its body, which is in `request`.
    fetch: Fetch,
    request: Request,
    asked: Asked,
    patience: Duration,
    max_bytes: u64,
}

impl Errand {
    fn new(ticket: Ticket, agent: Uuid, mut fetch: Fetch) -> Result<Self> {
        let seconds = fetch.timeout_seconds.unwrap_or(DEFAULT_TIMEOUT);
        if !(1..=MAX_TIMEOUT).contains(&seconds) {
            return Err(Error::invalid(format!("the timeout must be from 1 to {MAX_TIMEOUT} seconds")));
        }
        let request = Request::new(
            fetch.method.as_deref(),
            &fetch.url,
            &fetch.headers,
            std::mem::take(&mut fetch.body.0),
        )?;
        fetch.labels = checked_labels(fetch.labels)?;
        let key = fetch.idempotency_key.take().map(checked_key).transpose()?;
        // With a key the caller has said what is one request, and may have renewed its credentials since.
        let tells_apart = |name: &str| key.is_none() && !VOLATILE.iter().any(|part| name.contains(part));
        let headers = request.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let mut headers: Vec<_> = headers.filter(|(name, _)| tells_apart(name)).collect();
        headers.sort_by_key(|(name, _)| *name);
        let mut sameness =
            json!([agent, request.method.as_str(), request.url.as_str(), headers, fetch.labels]);
        sameness.sort_all_objects();
        let digest = Sha256::new().chain_update(sameness.to_string()).chain_update(&request.body).finalize();
        let asked = Asked { agent: Some(agent), key, fingerprint: hex::encode(&digest[..20]) };
        let (patience, max_bytes) =
            (Duration::from_secs(seconds), fetch.max_bytes.unwrap_or(DEFAULT_MAX_BYTES));
        Ok(Self { ticket, agent, fetch, request, asked, patience, max_bytes })
    }
}

impl Engine {
    pub async fn fetch(self: &Arc<Self>, ticket: Ticket, fetch: Fetch) -> Result<Delivery> {
        let mut draft = None;
        match self.try_fetch(&ticket, fetch, &mut draft).await {
            Err(error) if error.payment_id.is_none() => Err(self.refuse(ticket, draft, error).await),
            other => other,
        }
    }

    async fn try_fetch(
        self: &Arc<Self>,
        ticket: &Ticket,
        fetch: Fetch,
        refused: &mut Option<Payment>,
    ) -> Result<Delivery> {
        let config = self.ledger.config();
        let agent = ticket.principal.agent(&config.settings, self.ledger.clock().now())?;
        require_scope(&config.settings, agent, Scope::Http)?;
        let errand = Errand::new(ticket.clone(), agent.id, fetch)?;
        if let Some(payment) = self.earlier_purchase(&errand).await? {
            return self.go_on(&errand, payment.id, errand.fetch.payment_id.is_none()).await;
        }
        let (request, challenge) = match self.meet(&errand).await? {
            Met::Answer(delivery) => return Ok(*delivery),
            Met::Challenge(request, challenge) => (request, challenge),
        };
        let draft = self.choose(&errand, &request, &challenge, refused).await?;
        if errand.fetch.dry_run {
            let protocol = purchase::of(&draft)?.map(|purchase| purchase.offer.protocol);
            return Ok((
                Fetched {
                    forecast: Some(self.dry_run(ticket, draft).await?),
                    protocol,
                    ..Fetched::default()
                },
                None,
            ));
        }
        *refused = Some(draft.clone());
        let found = self.pay_draft(ticket, draft, errand.fetch.again).await?;
        self.go_on(&errand, found.payment.id, !found.is_new).await
    }

    async fn earlier_purchase(&self, errand: &Errand) -> Result<Option<Payment>> {
        let Fetch { payment_id, again, dry_run, .. } = errand.fetch;
        let (ticket, callers, asked) = (errand.ticket.clone(), self.callers.clone(), errand.asked.clone());
        let finding = self.ledger.run(move |tx| {
            ticket.check_unused(tx)?;
            match payment_id {
                _ if dry_run => Ok(None),
                Some(id) => {
                    retry::claim(tx, &callers, &ticket, &asked, ticket.principal.payment(tx, id)?).map(Some)
                }
                None => retry::earlier(tx, &callers, &ticket, &asked, again),
            }
        });
        finding.await
    }

    /// Takes a recorded purchase as far as it can go. One caller at a time does so.
    async fn go_on(self: &Arc<Self>, errand: &Errand, id: Uuid, replayed: bool) -> Result<Delivery> {
        let turn = self.turns.take(id).await;
        let going_on = async {
            let (mut payment, kept) =
                self.ledger.run(move |tx| Ok((tx.payment(id)?, tx.answer(id)?))).await?;
            let was_cleared = payment.stage() == Stage::Cleared;
            if was_cleared {
                choose::within_max_amount(errand, &payment)?;
                match self.meet(errand).await? {
                    Met::Challenge(request, challenge) => {
                        payment = self.sign_approved(errand, payment, &request, &challenge).await?
                    }
                    Met::Answer(delivery) => return Ok(*delivery),
                }
            }
            let payment = self.sign_leftover(payment).await?;
            let (mut fetched, download) = self.present(errand, payment, kept, turn).await?;
            fetched.payment.iter_mut().for_each(|payment| payment.replayed = replayed && !was_cleared);
            Ok((fetched, download))
        };
        going_on.await.map_err(|error: Error| error.payment(id))
    }

    fn fetched(&self, payment: &Payment) -> Result<Fetched> {
        let view = report::payment_view(&self.ledger.config().settings, payment)?;
        Ok(Fetched {
            protocol: view.purchase.as_ref().map(|purchase| purchase.protocol),
            payment: Some(view),
            ..Fetched::default()
        })
    }
}
