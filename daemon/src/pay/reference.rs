//! Invoices: the same one is not paid to the same payee again without a person.

use agentpay_ledger::{Payment, Tx};
use agentpay_protocol::call::MAX_INVOICE_BYTES;
use agentpay_protocol::fetch::Body;
use agentpay_protocol::{Code, Error, Result};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::{Engine, Principal};

/// The payments that named one reference, or one file, for one payee, and may have paid it.
#[derive(Serialize, Deserialize)]
struct Claims {
    id: String,
    payments: Vec<Uuid>,
}

#[derive(Serialize, Deserialize)]
struct Invoice {
    payment: Uuid,
    content: Body,
}

agentpay_ledger::record!(Claims, "reference", id);

agentpay_ledger::record!(Invoice, "invoice", payment);

/// `INV-17` and `inv 17` are one reference.
fn claims(tx: &Tx, payment: &Payment) -> Result<Vec<Claims>> {
    let labels = &payment.labels;
    let reference = labels
        .reference
        .iter()
        .map(|text| text.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect());
    let read = |name: String| {
        let id = format!("{} {name}", payment.summary.counterparty);
        let mut claims = tx.get(&id)?.unwrap_or(Claims { id, payments: Vec::new() });
        claims.payments.retain(|id| {
            *id == payment.id || !matches!(tx.find_payment(*id), Ok(Some(other)) if other.is_void())
        });
        Ok(claims)
    };
    reference.chain(labels.invoice.iter().map(|invoice| invoice.sha256.clone())).map(read).collect()
}

/// Why a person should look at it, if it repeats an earlier one.
pub fn caution(tx: &Tx, payment: &Payment) -> Result<Option<String>> {
    let earlier = claims(tx, payment)?
        .into_iter()
        .filter_map(|claims| claims.payments.first().copied())
        .find(|first| *first != payment.id);
    Ok(earlier.map(|id| format!("payment {id} has the same reference or invoice, and the same payee")))
}

pub fn note(tx: &Tx, payment: &Payment) -> Result<()> {
    claims(tx, payment)?.into_iter().filter(|claims| !claims.payments.contains(&payment.id)).try_for_each(
        |mut claims| {
            claims.payments.truncate(7);
            claims.payments.push(payment.id);
            tx.put(&claims)
        },
    )
}

impl Engine {
    /// Keeps the file whose hash the payment names.
    pub(crate) async fn attach_invoice(
        &self,
        principal: Principal,
        id: Uuid,
        content: Vec<u8>,
    ) -> Result<()> {
        if content.len() > MAX_INVOICE_BYTES {
            return Err(Error::new(Code::PayloadTooLarge, "the invoice is larger than 4 MB"));
        }
        let digest = hex::encode(Sha256::digest(&content));
        let keeping = self.ledger.run(move |tx| {
            let payment = principal.payment(tx, id)?;
            if payment.is_void() || payment.labels.invoice.is_none_or(|invoice| invoice.sha256 != digest) {
                return Err(Error::invalid(
                    "the payment names no invoice with this file's hash, or was not made",
                ));
            }
            if !tx.within_share(&format!("invoices of {}", payment.action.payer.root()), 100)? {
                return Err(Error::new(Code::RateLimited, "this agent has attached 100 invoices today")
                    .until_tomorrow());
            }
            tx.put(&Invoice { payment: id, content: Body(content) })
        });
        keeping.await
    }

    pub(crate) async fn invoice(&self, principal: Principal, id: Uuid) -> Result<Body> {
        let found = self
            .ledger
            .run(move |tx| principal.payment(tx, id).and_then(|_| tx.get::<Invoice>(&id.to_string())));
        found
            .await?
            .map(|invoice| invoice.content)
            .ok_or_else(|| Error::new(Code::NotFound, "no invoice is kept with this payment"))
    }
}
