//! Two steps: a reservation holds budget and signs nothing, and is then executed or cancelled.

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_protocol::{Error, Result, view};
use jiff::SignedDuration;
use serde_json::json;
use uuid::Uuid;

use super::record;
use crate::pay::ending;
use crate::{Engine, Ticket, report};

const LASTS: SignedDuration = SignedDuration::from_mins(5);
const MAX_OPEN: u32 = 100;

pub fn hold_back(tx: &mut Tx, payment: &mut Payment) -> Result<()> {
    if tx
        .of_family_in_stage(payment.action.payer.root(), Stage::Cleared, 1_000)?
        .iter()
        .filter(|it| it.awaits_execution)
        .count()
        >= MAX_OPEN as usize
    {
        return Err(super::nonce::busy(format!("this agent has {MAX_OPEN} open reservations")));
    }
    super::shares::require_room_to_queue(tx, payment)?;
    record::hold(tx, payment)?;
    payment.reserved_until = Some(tx.now.checked_add(LASTS).map_err(Error::internal)?);
    tx.audit(
        &record::actor(tx, payment),
        "reserved",
        json!({ "payment_id": payment.id, "does": payment.summary.description }),
    )?;
    tx.save(payment)
}

impl Engine {
    /// The follower then signs it, with the budget that it holds. A repeat gets the same payment.
    pub async fn execute(&self, ticket: Ticket, id: Uuid) -> Result<view::Payment> {
        let principal = ticket.principal.clone();
        self.once(&ticket, move |tx| {
            let (mut payment, config) = (principal.payment(tx, id)?, tx.config());
            if payment.agent != Some(principal.agent(&config.settings, tx.now)?.id)
                || !(payment.awaits_execution || payment.broadcast)
            {
                return Err(Error::invalid("that is no reservation of this agent's"));
            }
            if !ending::expire_if_due(tx, &mut payment)? && payment.awaits_execution && !payment.is_final {
                (payment.awaits_execution, payment.reserved_until, payment.broadcast) = (false, None, true);
                tx.save(&mut payment)?;
            }
            report::payment_view(&config.settings, &payment)
        })
        .await
    }
}
