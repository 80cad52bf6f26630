//! The one way of a payment: admit, resolve, decide, record, sign. The follower takes it from there.

pub mod amend;
pub mod authorize;
pub mod checks;
pub mod ending;
mod forecast;
mod funds;
pub mod judge;
mod lease;
pub mod mandate;
pub mod nonce;
pub mod plan;
pub mod price;
pub mod quote;
pub mod recent;
pub mod record;
pub mod reference;
mod reserve;
pub mod resolve;
pub mod retry;
mod shares;
mod sign;

use std::ops::ControlFlow;

use agentpay_ledger::{Payment, Recorded, Stage, Tx};
use agentpay_policy::{Decision, decide};
use agentpay_protocol::call::Spend;
use agentpay_protocol::view::{self, Forecast, Status};
use agentpay_protocol::{Code, Error, Result};
pub use forecast::forecast;
use quote::{Quote, Traffic};
use serde::Serialize;
use serde_json::json;
use uuid::Uuid;

use crate::principal::{frozen_by, ledger_problems, require_movable, require_scope};
use crate::{Engine, Ticket};

/// With this many payments of a wallet under way, they share their readings of the chain.
const BUSY_FROM: u32 = 4;

#[derive(Serialize)]
#[serde(untagged)]
pub enum Paid {
    Payment(Box<view::Payment>),
    DryRun(Box<Forecast>),
}

/// The payment that a request stands for.
pub struct Found {
    pub payment: Payment,
    pub is_new: bool,
}

impl Engine {
    pub async fn pay(&self, ticket: Ticket, spend: Spend) -> Result<Paid> {
        let mut draft = None;
        let paid = self.try_pay(&ticket, spend, &mut draft).await;
        match paid {
            Err(error) if error.payment_id.is_none() => Err(self.refuse(ticket, draft, error).await),
            other => other,
        }
    }

    async fn try_pay(&self, ticket: &Ticket, spend: Spend, refused: &mut Option<Payment>) -> Result<Paid> {
        let (dry_run, again) = (spend.dry_run, spend.again);

        // Admit and resolve.
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let (settings, agent) = (&config.settings, ticket.principal.agent(&config.settings, now)?);
        let draft = resolve::resolve(settings, settings.payer(agent), Some(agent.id), spend, now)?;
        plan::of(&draft)?.scopes().into_iter().try_for_each(|scope| require_scope(settings, agent, scope))?;
        if dry_run {
            return Ok(Paid::DryRun(Box::new(self.dry_run(ticket, draft).await?)));
        }
        *refused = Some(draft.clone());
        let found = self.pay_draft(ticket, draft, again).await?;
        *refused = None;
        self.finish(found.payment, !found.is_new).await
    }

    /// What the rules forbid at any price is refused without troubling a node.
    async fn screen_and_quote(&self, payment: &Payment, may_hasten: bool) -> Result<Quote> {
        let early = payment.clone();
        let traffic = self.ledger.run(move |tx| screen(tx, &early)).await?;
        self.quote_beside(payment, if may_hasten { traffic } else { Traffic::Unknown }).await
    }

    pub(crate) async fn forecast(&self, draft: Payment) -> Result<Forecast> {
        let quote = self.screen_and_quote(&draft, false).await?;
        self.ledger.run(move |tx| forecast::dry_run(tx, draft, &quote)).await
    }

    pub(crate) async fn dry_run(&self, ticket: &Ticket, draft: Payment) -> Result<Forecast> {
        let forecast = self.forecast(draft).await;
        self.once(ticket, |_| forecast).await
    }

    /// Takes a resolved request to its signature, or to the queue for a person or a nonce.
    pub(crate) async fn pay_draft(&self, ticket: &Ticket, draft: Payment, again: bool) -> Result<Found> {
        let quote = if quote::is_offline(&draft) {
            self.quote(&draft).await
        } else {
            // A repeated request ends here, with no node asked.
            let (request, callers, early) = (ticket.clone(), self.callers.clone(), draft.clone());
            let looking = self.ledger.run(move |tx| {
                request.check_unused(tx)?;
                let earlier = retry::earlier(tx, &callers, &request, &(&early).into(), again)?;
                Ok(earlier.map_or_else(|| ControlFlow::Continue(screen(tx, &early)), ControlFlow::Break))
            });
            match looking.await? {
                ControlFlow::Break(payment) => return Ok(Found { payment, is_new: false }),
                ControlFlow::Continue(screened) => async { self.quote_beside(&draft, screened?).await }.await,
            }
        };

        let was_hasty = quote.as_ref().is_ok_and(|quote| quote.is_hasty);
        let (Found { payment, is_new }, recorded) =
            match self.record_draft(ticket, draft.clone(), again, quote).await {
                Err(error) if wants_another_look(was_hasty, &error) => {
                    let careful = self.screen_and_quote(&draft, false).await;
                    self.record_draft(ticket, draft, again, careful).await?
                }
                recorded => recorded?,
            };

        // Sign, if the signer could not do so in that commit.
        let id = payment.id;
        let payment = match recorded {
            Some(recorded) => self.sign(recorded).await.map_err(|error| error.payment(id))?,
            None => payment,
        };
        if is_new && !payment.attempts.is_empty() {
            self.checks.note_signed(&payment);
        }
        Ok(Found { payment, is_new })
    }

    /// Decides and records, in one commit. A refusal so far waits for one more look, since an equal
    /// request may have been paid meanwhile, with the very budget or funds that are now short.
    async fn record_draft(
        &self,
        ticket: &Ticket,
        draft: Payment,
        again: bool,
        quote: Result<Quote>,
    ) -> Result<(Found, Option<Recorded>)> {
        let (request, callers, signer) = (ticket.clone(), self.callers.clone(), self.signer.clone());
        let recording = self.ledger.record(move |tx| {
            if let Some(payment) = retry::earlier(tx, &callers, &request, &(&draft).into(), again)? {
                return Ok((Found { payment, is_new: false }, None));
            }
            request.redeem(tx)?;
            let quote = quote.or_else(|error| screen(tx, &draft).and(Err(error)))?;
            let mut payment = retry::as_new(tx, &callers, &request, draft)?;
            let to_sign = record::decide_and_record(tx, &*signer, &mut payment, quote)?;
            Ok((Found { payment, is_new: true }, to_sign))
        });
        recording.await
    }

    /// Completes a payment that a crash or an approval left unsigned, and shows it.
    async fn finish(&self, mut payment: Payment, replayed: bool) -> Result<Paid> {
        let id = payment.id;
        if !payment.broadcast {
            payment = self.advance(payment).await.map_err(|error| error.payment(id))?;
        }
        let view = crate::report::payment_view(&self.ledger.config().settings, &payment)?;
        Ok(Paid::Payment(Box::new(view::Payment { replayed, ..view })))
    }

    /// Takes a stored payment on to its signature, if it is cleared or half-way there.
    pub(crate) async fn advance(&self, payment: Payment) -> Result<Payment> {
        match payment.stage() {
            // A purchase is signed only with its request at hand, for a challenge of that moment.
            Stage::Cleared if payment.purchase.is_some() || payment.reserved_until.is_some() => Ok(payment),
            Stage::Cleared => self.sign_cleared(payment).await,
            _ => self.sign_leftover(payment).await,
        }
    }

    pub(crate) async fn sign_cleared(&self, payment: Payment) -> Result<Payment> {
        let id = payment.id;
        let record = |quoted: Result<Quote>| {
            let signer = self.signer.clone();
            self.ledger.record(move |tx| {
                let mut payment = tx.payment(id)?;
                if payment.stage() != Stage::Cleared || ending::expire_if_due(tx, &mut payment)? {
                    return Ok((payment, None));
                }
                let to_sign = record::decide_and_record(tx, &*signer, &mut payment, quoted?)?;
                Ok((payment, to_sign))
            })
        };
        let quoted = self.screen_and_quote(&payment, true).await;
        let (was_hasty, mut recorded) =
            (quoted.as_ref().is_ok_and(|quote| quote.is_hasty), record(quoted).await);
        if recorded.as_ref().is_err_and(|error| wants_another_look(was_hasty, error)) {
            recorded = record(self.screen_and_quote(&payment, false).await).await;
        }
        if let Ok((payment, _)) = &recorded
            && Stage::LIVE.contains(&payment.stage())
        {
            self.checks.note_signed(payment);
        }
        match recorded {
            Ok((_, Some(recorded))) => self.sign(recorded).await,
            Ok((payment, None)) => Ok(payment),
            Err(error) if is_passing(&error) => Err(error),
            Err(error) => self.ledger.run(move |tx| deny_cleared(tx, id, error)).await,
        }
    }

    /// Records a refusal. A denial by policy also goes into the history.
    pub(crate) async fn refuse(&self, ticket: Ticket, draft: Option<Payment>, error: Error) -> Error {
        if let Some(payment) =
            draft.clone().filter(|_| matches!(error.code, Code::PolicyDenied | Code::InsufficientFunds))
        {
            let why = error.clone();
            let _ = self.ledger.run(move |tx| crate::alerts::about_refusal(tx, &payment, &why)).await;
        }
        let Some(mut payment) = draft.filter(|_| error.code == Code::PolicyDenied) else {
            self.note_refusal(&ticket, "spend", &error).await;
            return error;
        };
        let mut denial = error.clone();
        let noted = self.ledger.run(move |tx| {
            denial.hint = denial.hint.take().map_or_else(|| judge::what_holds_the_budget(tx, &payment, &denial), Ok).map(Some)?;
            let detail = json!({ "payment_id": payment.id, "summary": payment.summary, "violations": denial.violations });
            if ticket.refuse(tx, detail)? {
                // Only what the history shows is kept, so that a refusal stays small.
                (payment.plan, payment.labels.metadata, payment.purchase) = (serde_json::Value::Null, None, None);
                denial.payment_id = Some(payment.id);
                ending::close_unsigned(tx, &mut payment, Status::Denied, denial.clone())?;
            }
            Ok(denial)
        });
        noted.await.unwrap_or(error)
    }
}

/// The checks that need no node. Says whether other payments of its wallet are under way.
fn screen(tx: &Tx, payment: &Payment) -> Result<Traffic> {
    let config = tx.config();
    require_movable(&config.settings, payment)?;
    let mut action = payment.action.clone();
    action.fee = price::from_flags(payment)?;
    // A reservation would be counted twice here.
    if let Decision::Deny { violations } = decide(&config.rules, &action, tx, tx.now)
        && !payment.holds_budget()
    {
        return Err(Error::denied(violations));
    }
    let lane = payment.lane();
    Ok(match tx.count_in_lane(&lane, Stage::Sending)? + tx.count_in_lane(&lane, Stage::Cleared)? {
        0 => Traffic::Idle,
        1..BUSY_FROM => Traffic::Unknown,
        _ => Traffic::Busy,
    })
}

/// Whether the refusal may come from a hasty quote alone.
fn wants_another_look(was_hasty: bool, error: &Error) -> bool {
    was_hasty && matches!(error.code, Code::InsufficientFunds | Code::PolicyDenied)
}

/// Whether trying again later may work, so that a cleared payment should keep waiting.
fn is_passing(error: &Error) -> bool {
    match error.code {
        Code::RpcUnavailable | Code::ChainMismatch | Code::RateLimited | Code::StorageFailed => true,
        Code::Frozen => error.retryable,
        _ => false,
    }
}

fn deny_cleared(tx: &mut Tx, id: Uuid, error: Error) -> Result<Payment> {
    let mut payment = tx.payment(id)?;
    // A denial would free its key, though a newer ledger may have paid it.
    if payment.stage() == Stage::Cleared
        && let Some(problem) = ledger_problems(&tx.config().settings, Some(&payment.lane().wallet)).pop()
    {
        let why = frozen_by(problem);
        ending::close_as_maybe_paid(tx, &mut payment, why)?;
    }
    if payment.stage() == Stage::Cleared {
        tx.audit(
            "daemon",
            "denied",
            json!({ "payment_id": id, "code": error.code, "message": error.message }),
        )?;
        ending::close_unsigned(tx, &mut payment, Status::Denied, error)?;
    }
    Ok(payment)
}
