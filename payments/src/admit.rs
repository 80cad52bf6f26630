//! Step 1: whether a payment is new work, or has its answer already.

use std::sync::Arc;

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_protocol::Result;
use agentpay_rail::{Rails, Traffic};
use jiff::Timestamp;
use uuid::Uuid;

use crate::callers::Callers;
use crate::decide::screen;
use crate::ticket::Ticket;
use crate::{approval_link, bills, ending, float, retry, shares, work};

/// Where a payment comes from.
#[derive(Clone)]
pub enum Origin {
    /// An agent asks now. With `again`, an equal request before it does not answer it.
    Request { ticket: Ticket, again: bool, callers: Arc<Callers> },
    /// Somebody asks to pay a bill. A payment of it that may still settle answers the request.
    Bill { ticket: Ticket, bill: Uuid },
    /// An agent's fetch signs in to a seller. Each challenge is new, so nothing earlier answers it.
    SignIn(Ticket),
    /// It is stored, and no longer waits for a person, a nonce or its turn.
    Cleared,
    /// The allowance for a purchase that is signed. One that the purchase already has answers it.
    Approval,
    /// The float was too low at this time. A refill that came later answers it.
    Refill { read_at: Timestamp },
    /// What completes a payment that cannot be undone, after this earlier try.
    Completion { previous: Option<Uuid> },
    /// The admin's own act.
    Admin(Ticket),
    /// The daemon's own upkeep.
    Daemon,
}

pub enum Admitted<T> {
    Answered(Box<Payment>),
    New(T),
}

impl Origin {
    /// The admin and the daemon answer to the fee limits only, which take a quote.
    pub fn is_screened(&self) -> bool {
        matches!(
            self,
            Self::Request { .. } | Self::Bill { .. } | Self::SignIn(_) | Self::Cleared | Self::Approval
        )
    }

    /// A first look, so that a repeat or a sure denial troubles no node.
    pub fn look_ahead(&self, tx: &Tx, rails: Rails, draft: &Payment) -> Result<Admitted<Result<Traffic>>> {
        if let Self::Request { ticket, again, callers } = self {
            ticket.check_unused(tx)?;
            if let Some(earlier) = retry::earlier(tx, callers, ticket, &draft.into(), *again)? {
                return Ok(Admitted::Answered(Box::new(earlier)));
            }
        }
        Ok(Admitted::New(screen(tx, rails, draft)))
    }

    /// The look that counts, in the job that decides.
    pub fn admit(&self, tx: &mut Tx, draft: Payment) -> Result<Admitted<Box<Payment>>> {
        let payment = match self {
            Self::Request { ticket, again, callers } => {
                if let Some(earlier) = retry::earlier(tx, callers, ticket, &(&draft).into(), *again)? {
                    return Ok(Admitted::Answered(Box::new(earlier)));
                }
                ticket.redeem(tx)?;
                retry::as_new(tx, callers, ticket, draft)?
            }
            Self::Bill { ticket, bill } => {
                if let Some(earlier) = bills::admit(tx, ticket, *bill, &draft)? {
                    return Ok(Admitted::Answered(Box::new(earlier)));
                }
                draft
            }
            Self::Cleared => {
                let mut payment = tx.payment(draft.id)?;
                if payment.stage() != Stage::Cleared || ending::expire_if_due(tx, &mut payment)? {
                    return Ok(Admitted::Answered(Box::new(payment)));
                }
                if payment.has_open_work() && payment.waits_for_steps() {
                    return Ok(Admitted::Answered(Box::new(payment)));
                }
                payment
            }
            Self::SignIn(ticket) => {
                ticket.redeem(tx)?;
                shares::require_room_today(tx, &draft)?;
                draft
            }
            Self::Approval => {
                if let Some(earlier) = approval_link::admit(tx, &draft)? {
                    return Ok(Admitted::Answered(Box::new(earlier)));
                }
                draft
            }
            Self::Refill { read_at } => {
                if let Some(earlier) = float::admit(tx, &draft, *read_at)? {
                    return Ok(Admitted::Answered(Box::new(earlier)));
                }
                draft
            }
            Self::Completion { previous } => {
                work::admit_completion(tx, &draft, *previous)?;
                draft
            }
            Self::Admin(ticket) => {
                ticket.redeem(tx)?;
                draft
            }
            Self::Daemon => draft,
        };
        Ok(Admitted::New(Box::new(payment)))
    }
}
