//! Paid HTTP. The daemon meets the 402 itself, pays it the one way of a payment, and presents the
//! one authorization for as often as it is asked to.

mod choose;
mod download;
mod exchange;
mod fingerprint;
pub mod past;
mod present;
pub mod purchase;
mod sandbox_seller;
pub mod shares;

use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_paywall::Request;
use agentpay_protocol::call::Scope;
use agentpay_protocol::fetch::{Answer, Fetch, Fetched};
use agentpay_protocol::{Code, Error, Result};
use uuid::Uuid;

pub use self::download::Download;
use self::download::KEPT_BYTES;
use self::exchange::Met;
use self::shares::Share;
use crate::callers::unless_left;
use crate::pay::checks::{checked_key, checked_labels};
use crate::pay::retry::{self, Asked};
use crate::principal::require_scope;
use crate::{Engine, Ticket, report};

const DEFAULT_TIMEOUT: u64 = 60;
const MAX_TIMEOUT: u64 = 3_600;
const DEFAULT_MAX_BYTES: u64 = 32 * 1024 * 1024;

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
    /// A stored purchase may have the fingerprint of a multipart request with its boundary.
    asked_with_boundary: Option<Asked>,
    share: Arc<Share>,
    patience: Duration,
    max_bytes: u64,
}

impl Errand {
    fn new(ticket: Ticket, agent: Uuid, mut fetch: Fetch, share: Arc<Share>) -> Result<Self> {
        let seconds = fetch.timeout_seconds.unwrap_or(DEFAULT_TIMEOUT);
        if !(1..=MAX_TIMEOUT).contains(&seconds) {
            return Err(Error::invalid(format!("the timeout must be from 1 to {MAX_TIMEOUT} seconds")));
        }
        let mut request = Request::new(
            fetch.method.as_deref(),
            &fetch.url,
            &fetch.headers,
            std::mem::take(&mut fetch.body.0),
        )?;
        fetch.labels = checked_labels(fetch.labels)?;
        let key = fetch.idempotency_key.take().map(checked_key).transpose()?;
        let asked_as = |request: &Request| Asked {
            agent: Some(agent),
            key: key.clone(),
            fingerprint: fingerprint::of(agent, request, &fetch.labels, key.is_some()),
        };
        let mut asked = asked_as(&request);
        let mut asked_with_boundary = None;
        if let Some(stand_in) = fingerprint::without_boundary(&request) {
            asked_with_boundary = Some(asked);
            asked = asked_as(&stand_in);
        }
        // This comes after the fingerprint, which is of what the caller gave.
        if !fetch.untyped_body {
            request.supply_content_type();
        }
        let patience = Duration::from_secs(seconds);
        let max_bytes = fetch.max_bytes.unwrap_or(DEFAULT_MAX_BYTES);
        Ok(Self { ticket, agent, fetch, request, asked, asked_with_boundary, share, patience, max_bytes })
    }
}

impl Engine {
    pub async fn fetch(self: &Arc<Self>, ticket: Ticket, fetch: Fetch) -> Result<Delivery> {
        let unshared = Share::new(&Arc::default(), "");
        self.fetch_within(Arc::new(unshared), ticket, fetch).await
    }

    /// What it reads from the seller counts against `share`.
    pub(crate) async fn fetch_within(
        self: &Arc<Self>,
        share: Arc<Share>,
        ticket: Ticket,
        fetch: Fetch,
    ) -> Result<Delivery> {
        let mut draft = None;
        match self.try_fetch(share, &ticket, fetch, &mut draft).await {
            Err(error) if error.payment_id.is_none() => Err(self.refuse(ticket, draft, error).await),
            other => other,
        }
    }

    async fn try_fetch(
        self: &Arc<Self>,
        share: Arc<Share>,
        ticket: &Ticket,
        fetch: Fetch,
        refused: &mut Option<Payment>,
    ) -> Result<Delivery> {
        let config = self.ledger.config();
        let agent = ticket.principal.agent(&config.settings, self.ledger.clock().now())?;
        require_scope(&config.settings, agent, Scope::Http)?;
        let errand = Errand::new(ticket.clone(), agent.id, fetch, share)?;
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
        let ticket = errand.ticket.clone();
        let callers = self.callers.clone();
        let asked = errand.asked.clone();
        let asked_with_boundary = errand.asked_with_boundary.clone();
        let finding = self.ledger.run(move |tx| {
            ticket.check_unused(tx)?;
            if dry_run {
                return Ok(None);
            }
            let find = |tx: &Tx, asked: &Asked| match payment_id {
                Some(id) => {
                    let payment = ticket.principal.payment(tx, id)?;
                    retry::claim(tx, &callers, &ticket, asked, payment).map(Some)
                }
                None => retry::earlier(tx, &callers, &ticket, asked, again),
            };
            if let Some(exactly) = &asked_with_boundary {
                match find(tx, exactly) {
                    Ok(None) => {}
                    Err(error) if error.code == Code::IdempotencyConflict => {}
                    found => return found,
                }
            }
            find(tx, &asked)
        });
        finding.await
    }

    async fn kept_answer(&self, errand: &Errand, payment: &Payment) -> Result<Option<Answer>> {
        if purchase::of(payment)?.is_none_or(|purchase| purchase.http_status.is_none()) {
            return Ok(None);
        }
        // Its size is not known until it is in memory.
        unless_left(&*errand.ticket.caller, errand.share.wait_for_room(KEPT_BYTES)).await?;
        let id = payment.id;
        let kept = self.ledger.run(move |tx| tx.answer(id)).await?;
        errand.share.shrink_to(kept.as_ref().map_or(0, download::size_of));
        Ok(kept)
    }

    /// Takes a recorded purchase as far as it can go. One caller at a time does so.
    async fn go_on(self: &Arc<Self>, errand: &Errand, id: Uuid, replayed: bool) -> Result<Delivery> {
        let going_on = async {
            let turn = unless_left(&*errand.ticket.caller, self.turns.take(id)).await?;
            let mut payment = self.ledger.run(move |tx| tx.payment(id)).await?;
            let kept = self.kept_answer(errand, &payment).await?;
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
