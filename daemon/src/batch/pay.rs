//! Pays rows of a stored run. A row's payment is written in the commit that ties it to the row.

use agentpay_ledger::{Mandate, Payment, Stage, Tx};
use agentpay_protocol::batch::{MAX_ROWS_AT_ONCE, PayRows, RowPayment};
use agentpay_protocol::call::Scope;
use agentpay_protocol::view::{ApprovalStatus, Status};
use agentpay_protocol::{Code, Error, Result};

use super::runs::{self, Run, StoredRow};
use super::{Line, ROWS_PER_JOB};
use crate::pay::nonce;
use crate::principal::{require_scope, require_unfrozen};
use crate::{Engine, Principal, Ticket};

/// Cleared payments that may wait for their turn in one lane.
const MAX_WAITING: u32 = 400;

fn row_payment(payment: &Payment) -> RowPayment {
    let newest = payment.versions().next_back().map(|(.., signed)| signed);
    RowPayment {
        payment_id: payment.id,
        status: payment.status,
        created_at: payment.created_at,
        is_void: payment.is_void(),
        tx_hash_hex: payment
            .mined
            .as_ref()
            .map(|mined| &mined.receipt.tx_hash)
            .or(newest.map(|signed| &signed.hash))
            .cloned(),
        raw_tx_hex: newest
            .filter(|_| payment.stage() == Stage::Unsent)
            .map(|signed| format!("0x{}", hex::encode(&signed.raw))),
        failure: payment.failure.clone(),
    }
}

/// Has the daemon send a row that an earlier run only signed, unless another payment has its nonce.
fn send_after_all(tx: &mut Tx, payment: &mut Payment) -> Result<()> {
    let rivals = tx.on_nonce(&payment.lane(), payment.nonce.unwrap_or_default())?;
    match payment.stage() {
        Stage::Unsent
            if rivals.iter().all(|other| !matches!(other.stage(), Stage::Sending | Stage::Mined)) =>
        {
            payment.status = Status::Broadcast
        }
        Stage::Cleared if !payment.broadcast => {}
        _ => return Ok(()),
    }
    payment.broadcast = true;
    tx.save(payment)
}

fn pay_row(tx: &mut Tx, principal: &Principal, asked: &PayRows, row: StoredRow) -> Result<Payment> {
    let config = tx.config();
    let (settings, agent) = (&config.settings, principal.agent(&config.settings, tx.now)?);
    require_scope(settings, agent, Scope::Transfer)?;
    require_unfrozen(settings, &agent.wallet, Some(agent.id))?;
    if let Some(mut payment) =
        row.payment.map(|id| tx.payment(id)).transpose()?.filter(|payment| !payment.is_void())
    {
        return asked.broadcast.then(|| send_after_all(tx, &mut payment)).transpose().map(|_| payment);
    }
    match row.approval.map(|id| tx.proposal(id)).transpose()?.flatten().map(|request| request.status) {
        None | Some(ApprovalStatus::Approved) => {}
        Some(ApprovalStatus::Pending) => {
            return Err(Error::new(Code::ApprovalRejected, "the batch still waits for approval")
                .hint("run it again once a person has decided"));
        }
        Some(_) => {
            return Err(
                Error::new(Code::ApprovalRejected, "the batch is not approved").hint("run it again to ask")
            );
        }
    }
    if row.is_dropped {
        return Err(Error::new(
            Code::IdempotencyConflict,
            "the run has gone on with another file, which lacks this row",
        ));
    }
    // An approval is for one payment, also if that was cancelled.
    let row = StoredRow { approval: row.approval.filter(|_| row.payment.is_none()), ..row };
    let mut payment = row.order.draft(settings, agent, tx.now)?;
    (payment.broadcast, payment.mandate) =
        (asked.broadcast, Some(Mandate::Batch { run_id: asked.run_id.clone(), approval: row.approval }));
    if tx.count_in_lane(&payment.lane(), Stage::Cleared)? >= MAX_WAITING {
        return Err(nonce::busy(format!("{MAX_WAITING} payments of this wallet wait to be signed")));
    }
    tx.save(&mut payment)?;
    tx.put(&StoredRow { payment: Some(payment.id), ..row }).map(|()| payment)
}

impl Engine {
    pub(super) async fn payments_of(&self, run: &Run, lines: &[Line]) -> Result<Vec<Option<RowPayment>>> {
        let mut found = Vec::new();
        for lines in lines.chunks(ROWS_PER_JOB) {
            let (agent, name, keys): (_, _, Vec<String>) =
                (run.agent, run.name.clone(), lines.iter().map(|line| line.order.key.clone()).collect());
            let reading = self.ledger.run(move |tx| {
                let payment_of = |key: &String| {
                    runs::row(tx, agent, &name, key)?
                        .and_then(|row| row.payment)
                        .map(|id| Ok(row_payment(&tx.payment(id)?)))
                        .transpose()
                };
                keys.iter().map(payment_of).collect::<Result<Vec<_>>>()
            });
            found.extend(reading.await?);
        }
        Ok(found)
    }

    pub(crate) async fn pay_rows(&self, ticket: Ticket, asked: PayRows) -> Result<Vec<RowPayment>> {
        if asked.pay.len() + asked.look.len() > MAX_ROWS_AT_ONCE {
            return Err(Error::invalid(format!("one call names at most {MAX_ROWS_AT_ONCE} rows")));
        }
        let paying = self.ledger.run(move |tx| {
            let agent = ticket.principal.agent(&tx.config().settings, tx.now)?.id;
            let missing = || Error::new(Code::NotFound, "the run has no such row, or it has no payment");
            (!asked.pay.is_empty()).then(|| ticket.redeem(tx)).transpose()?;
            let mut payments = Vec::new();
            for (index, key) in asked.pay.iter().chain(&asked.look).enumerate() {
                let row = runs::row(tx, agent, &asked.run_id, key)?.ok_or_else(missing)?;
                payments.push(if index < asked.pay.len() {
                    pay_row(tx, &ticket.principal, &asked, row)?
                } else {
                    tx.payment(row.payment.ok_or_else(missing)?)?
                });
            }
            Ok(payments)
        });
        let mut shown = Vec::new();
        for payment in paying.await? {
            shown.push(row_payment(&if payment.broadcast { payment } else { self.advance(payment).await? }));
        }
        Ok(shown)
    }
}
