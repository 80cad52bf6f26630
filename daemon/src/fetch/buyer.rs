//! A fetch from its start to its answer.

use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_payments::callers::Callers;
use agentpay_payments::principal::require_scope;
use agentpay_payments::retry::{self, Asked};
use agentpay_payments::{KeyedMutex, Payments, Ticket};
use agentpay_protocol::call::Scope;
use agentpay_protocol::fetch::{Answer, Fetch, Fetched};
use agentpay_protocol::{Code, Error, Result, view};
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;
use uuid::Uuid;

use super::answers::{self, KEPT_BYTES};
use super::challenge::{Met, meet};
use super::download::Delivery;
use super::errand::Errand;
use super::exchange::Sellers;
use super::failures::{TURNED_DOWN, paid_request_failed};
use super::nonce_turns::{NonceTurn, NonceTurns};
use super::prepaid::{self, Prepared};
use super::present::{failed, out_of_time, present};
use super::session::Sessions;
use super::shares::Share;
use super::sign_in::{self, SignIns};
use super::time_limits::Wait;
use super::tool::Tool;
use super::{aftermath, approval, choose, funding};
use crate::nodes::Connector;
use crate::patience::unless_left;

/// How long a repeat waits on a paid request before that counts as overdue, at most.
const OVERDUE_AFTER: Duration = Duration::from_secs(15);

pub struct Buyer {
    payments: Arc<Payments>,
    sellers: Sellers,
    sessions: Sessions,
    /// By purchase.
    turns: KeyedMutex<Uuid>,
    nonce_turns: NonceTurns,
}

/// What names an earlier purchase, if the errand repeats one.
struct Repeat {
    ticket: Ticket,
    callers: Arc<Callers>,
    payment_id: Option<Uuid>,
    again: bool,
}

impl Repeat {
    fn find(&self, tx: &Tx, asked: &Asked) -> Result<Option<Payment>> {
        let Some(id) = self.payment_id else {
            return retry::earlier(tx, &self.callers, &self.ticket, asked, self.again);
        };
        let payment = self.ticket.principal.payment(tx, id)?;
        Ok(Some(retry::claim(tx, &self.callers, &self.ticket, asked, payment)?))
    }
}

impl Buyer {
    pub fn new(payments: Arc<Payments>, nodes: Arc<dyn Connector>) -> Self {
        let sellers = Sellers::new(payments.ledger.clone(), nodes);
        let sessions = Sessions::new(Arc::clone(&payments), sellers.clone());
        Self { payments, sellers, sessions, turns: KeyedMutex::default(), nonce_turns: NonceTurns::default() }
    }

    /// Says when to come again, unless a channel or the settings change first.
    pub async fn close_due_channels(&self) -> Result<Option<jiff::Timestamp>> {
        self.sessions.close_due().await
    }

    pub async fn fetch(&self, ticket: Ticket, fetch: Fetch) -> Result<Delivery> {
        let unshared = Share::new(&Arc::default(), "");
        self.fetch_within(Arc::new(unshared), ticket, fetch, None).await
    }

    /// What it reads from the seller counts against `share`.
    pub(crate) async fn fetch_within(
        &self,
        share: Arc<Share>,
        ticket: Ticket,
        fetch: Fetch,
        tool: Option<Tool>,
    ) -> Result<Delivery> {
        let mut refused = None;
        match self.try_fetch(share, &ticket, fetch, tool, &mut refused).await {
            Ok(delivery) => Ok(delivery),
            Err(error) => Err(self.payments.refuse(ticket, refused, error).await),
        }
    }

    /// Adds what became of the money to a purchase's failure.
    pub(crate) async fn explain(&self, payment: &mut view::Payment, failure: &mut Error) {
        aftermath::explain(&self.sellers, payment, failure).await;
    }

    /// `refused` gets the draft that an error is about, so that the refusal can be recorded.
    async fn try_fetch(
        &self,
        share: Arc<Share>,
        ticket: &Ticket,
        fetch: Fetch,
        tool: Option<Tool>,
        refused: &mut Option<Payment>,
    ) -> Result<Delivery> {
        let ledger = &self.payments.ledger;
        let config = ledger.config();
        let agent = ticket.principal.agent(&config.settings, ledger.clock().now())?;
        require_scope(&config.settings, agent, Scope::Http)?;
        let errand = Arc::new(Errand::new(ticket.clone(), agent.id, fetch, share)?.calling(tool)?);
        if let Some(delivery) = Box::pin(self.sessions.resume(&errand, refused)).await? {
            return Ok(delivery);
        }
        if let Some(payment) = self.earlier_purchase(&errand).await? {
            let is_replayed = errand.fetch.payment_id.is_none();
            let delivery = self.complete(&errand, payment.id, is_replayed).await?;
            return self.collect_if_turned_down(&errand, payment.id, delivery).await;
        }

        let (met, sign_in_warning) = self.sign_ins(&errand).meet().await?;
        let challenge = match met {
            Met::Answer(delivery) => return Ok(*delivery),
            Met::Challenge(challenge) => challenge,
        };
        let mut draft = match choose::choose(&self.payments, &errand, &challenge, refused).await {
            // A channel ties money up, so it is for sellers that can be paid in no other way.
            Err(error) if error.code != Code::AlreadyPaid && !challenge.offers.sessions.is_empty() => {
                return Box::pin(self.sessions.buy(&errand, &challenge, None, refused)).await;
            }
            chosen => chosen?,
        };
        draft.warnings.extend(sign_in_warning);
        if errand.fetch.dry_run {
            let protocol = draft.purchase.as_ref().map(|purchase| purchase.offer.protocol);
            let forecast = self.payments.dry_run(ticket, draft).await?;
            return Ok((Fetched { forecast: Some(forecast), protocol, ..Fetched::default() }, None));
        }
        *refused = Some(draft.clone());
        let mut nonce_turn = self.nonce_turns.take_to_sign(&errand, &draft).await?;
        let found = Box::pin(self.payments.pay_or_route(ticket, &draft, errand.fetch.again)).await?;
        // Any other may yet have to be signed, in a turn of its own.
        if !found.is_new || found.payment.guard.is_none() {
            nonce_turn = NonceTurn::default();
        }
        nonce_turn.during(Box::pin(self.complete(&errand, found.payment.id, !found.is_new))).await
    }

    fn sign_ins<'a>(&'a self, errand: &'a Errand) -> SignIns<'a> {
        SignIns { payments: &self.payments, sellers: &self.sellers, errand }
    }

    /// A seller that will not take a payment again may still hand over what it bought, for a sign-in.
    async fn collect_if_turned_down(
        &self,
        errand: &Arc<Errand>,
        id: Uuid,
        mut refusal: Delivery,
    ) -> Result<Delivery> {
        if refusal.0.failure.as_ref().is_none_or(|failure| failure.detail::<bool>(TURNED_DOWN).is_none()) {
            return Ok(refusal);
        }
        let payment = self.payments.ledger.run(move |tx| tx.payment(id)).await?;
        if !sign_in::may_be_signed_in_for(errand, &payment) {
            return Ok(refusal);
        }
        let wait = Wait::start(errand.timeout);
        let Some(turn) = unless_left(&*errand.ticket.caller, self.turn_within(id, wait)).await? else {
            return Ok(refusal);
        };
        let payment = self.payments.ledger.run(move |tx| tx.payment(id)).await?;
        if self.kept_answer(errand, &payment).await?.is_some_and(|kept| kept.is_ok() && !kept.more) {
            // Another repeat has collected it meanwhile.
            drop(turn);
            return self.complete(errand, id, true).await;
        }
        match self.sign_ins(errand).collect(id, turn).await {
            Ok(Some(delivery)) => return Ok(marked(delivery, true)),
            Ok(None) => {}
            Err(error) => {
                let cause = format!("signing in to collect the answer failed: {}", error.message);
                refusal.0.failure = Some(paid_request_failed(errand, &payment, &cause));
            }
        }
        Ok(refusal)
    }

    async fn earlier_purchase(&self, errand: &Errand) -> Result<Option<Payment>> {
        let repeat = Repeat {
            ticket: errand.ticket.clone(),
            callers: Arc::clone(&self.payments.callers),
            payment_id: errand.fetch.payment_id,
            again: errand.fetch.again,
        };
        let is_dry_run = errand.fetch.dry_run;
        let asked = errand.asked.clone();
        let asked_with_boundary = errand.asked_with_boundary.clone();
        let finding = self.payments.ledger.run(move |tx| {
            repeat.ticket.check_unused(tx)?;
            if is_dry_run {
                return Ok(None);
            }
            if let Some(exactly) = &asked_with_boundary {
                match repeat.find(tx, exactly) {
                    Ok(None) => {}
                    Err(error) if error.code == Code::IdempotencyConflict => {}
                    found => return found,
                }
            }
            repeat.find(tx, &asked)
        });
        finding.await
    }

    async fn kept_answer(&self, errand: &Errand, payment: &Payment) -> Result<Option<Answer>> {
        if payment.purchase.as_ref().is_none_or(|purchase| purchase.http_status.is_none()) {
            return Ok(None);
        }
        // Its size is not known until it is in memory.
        unless_left(&*errand.ticket.caller, errand.share.wait_for_room(KEPT_BYTES)).await?;
        let id = payment.id;
        let kept = self.payments.ledger.run(move |tx| tx.answer(id)).await?;
        errand.share.shrink_to(kept.as_ref().map_or(0, answers::size_of));
        Ok(kept)
    }

    /// Takes a recorded purchase as far as it can go. One caller at a time does so.
    async fn complete(&self, errand: &Arc<Errand>, id: Uuid, is_replayed: bool) -> Result<Delivery> {
        Box::pin(self.try_to_complete(errand, id, is_replayed)).await.map_err(|error| error.payment(id))
    }

    /// `None` if an earlier call's paid request is still under way when the wait ends.
    async fn turn_within(&self, id: Uuid, wait: Wait) -> Option<OwnedMutexGuard<()>> {
        let mut turn = std::pin::pin!(self.turns.lock(id));
        if let Ok(turn) = timeout((wait.length() / 2).min(OVERDUE_AFTER), &mut turn).await {
            return Some(turn);
        }
        let _ = self.sellers.overdue.send(id);
        timeout(wait.left(), turn).await.ok()
    }

    async fn try_to_complete(&self, errand: &Arc<Errand>, id: Uuid, is_replayed: bool) -> Result<Delivery> {
        let mut wait = Wait::start(errand.timeout);
        let Some(turn) = unless_left(&*errand.ticket.caller, self.turn_within(id, wait)).await? else {
            return Ok(marked(out_of_time(&self.sellers, errand, id).await?, is_replayed));
        };
        let mut payment = self.payments.ledger.run(move |tx| tx.payment(id)).await?;
        if funding::is_awaited(&payment) {
            choose::require_within_max_amount(errand, &payment)?;
            payment = Box::pin(funding::wait_for_route(&self.payments, &self.sellers, errand, payment, wait))
                .await?;
        }
        if funding::is_awaited(&payment) {
            let failure = funding::still_under_way(errand, &payment);
            return Ok(marked(failed(&self.payments.ledger, &payment, None, failure)?, is_replayed));
        }
        let kept = self.kept_answer(errand, &payment).await?;
        let was_cleared = payment.stage() == Stage::Cleared;
        let mut nonce_turn = NonceTurn::default();
        if was_cleared {
            choose::require_within_max_amount(errand, &payment)?;
            let challenge = match meet(&self.sellers, errand).await? {
                Met::Answer(delivery) => return Ok(*delivery),
                Met::Challenge(challenge) => challenge,
            };
            nonce_turn = self.nonce_turns.take_to_sign(errand, &payment).await?;
            payment = choose::sign_approved(&self.payments, errand, payment, &challenge).await?;
            wait = Wait::start(errand.timeout);
        }
        let payment = self.payments.resume_signing(payment).await?;
        sign_in::note_purchase(&self.payments.ledger, errand, &payment).await?;
        let is_replayed = is_replayed && !was_cleared;
        let payment = match Box::pin(prepaid::prepare(&self.sellers, errand, payment, wait)).await? {
            Prepared::Ready(payment) => *payment,
            Prepared::Answered(delivery) => return Ok(marked(*delivery, is_replayed)),
        };
        let approving = approval::sign_if_needed(&self.payments, &self.nonce_turns, errand, &payment);
        let (approval, nonce_turn) = match Box::pin(approving).await? {
            Some((approval, its_turn)) => (Some(approval), its_turn),
            None => (None, nonce_turn),
        };
        let presenting = present(&self.sellers, errand, payment, approval, kept, turn, wait);
        Ok(marked(nonce_turn.during(Box::pin(presenting)).await?, is_replayed))
    }
}

fn marked((mut fetched, download): Delivery, is_replayed: bool) -> Delivery {
    if let Some(shown) = &mut fetched.payment {
        shown.replayed = is_replayed;
    }
    (fetched, download)
}
