//! Shows a signed authorization to its seller, and keeps what comes back.

use std::sync::Arc;

use agentpay_ledger::Payment;
use agentpay_paywall::{Request, read_receipt};
use agentpay_protocol::fetch::{Answer, Body, Fetched};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use serde_json::Value;
use tokio::sync::OwnedMutexGuard;
use tokio::time::Instant;
use uuid::Uuid;

use super::download::{Download, KEPT_BYTES, Reader};
use super::purchase::{self, Purchase};
use super::{Delivery, Errand};
use crate::pay::plan::{self, Plan};
use crate::principal::require_movable;
use crate::{Engine, report};

const PAY_ANEW: &str = "to pay anew, use a new key, or --again";

fn failed(errand: &Errand, payment: &Payment, cause: &str) -> Error {
    let cut = payment.warnings.iter().find(|warning| warning.starts_with(purchase::VALIDITY_CUT));
    let message = format!("{cause}{}", cut.map(|cut| format!(" ({cut})")).unwrap_or_default());
    let (rerun, has_key) = (
        "the same command presents the same authorization again, and never a second",
        errand.asked.key.is_some(),
    );
    let hint = match (has_key, errand.fetch.again) {
        (true, _) => format!("{rerun}; a new key pays anew"),
        (false, false) => format!("within the hour, {rerun}; --again pays anew"),
        (false, true) => "with --again, running the command again pays anew".into(),
    };
    Error::new(Code::PaidRequestFailed, message).hint(hint).retryable(has_key).payment(payment.id)
}

/// A paid redirect that is still to be followed.
fn redirect_in(answer: &Answer) -> Option<(u16, String)> {
    answer
        .header("location")
        .filter(|_| answer.more && (301..=308).contains(&answer.status))
        .map(|place| (answer.status, place.into()))
}

/// A worse answer never takes the place of a better one.
fn worth(answer: &Answer) -> u8 {
    match answer.status {
        402 => 0,
        400.. => 1,
        _ if redirect_in(answer).is_some() => 2,
        _ => 3,
    }
}

fn what_is_wrong(answer: &Answer) -> String {
    match worth(answer) {
        0 => "the seller asked for payment again, and was not paid twice".into(),
        1 => format!("the seller answered the paid request with {}", answer.status),
        2 => "the seller sent the paid request on to a place that gave no good answer".into(),
        _ => "the paid answer was not kept whole: it broke off, or was over 1 MB".into(),
    }
}

impl Engine {
    /// `is_whole` is false for an answer that broke off. One that is too long is kept without its body.
    pub(super) async fn note_answer(
        &self,
        id: Uuid,
        answer: &Answer,
        receipt: Option<Value>,
        is_whole: bool,
    ) -> Result<Payment> {
        let is_too_long = answer.body.0.len() > KEPT_BYTES;
        let body = if is_too_long { Body::default() } else { answer.body.clone() };
        let answer = Answer {
            body,
            more: answer.more || is_too_long,
            url: answer.url.clone(),
            headers: answer.headers.clone(),
            ..*answer
        };
        self.amend_purchase(id, move |tx, payment, purchase| {
            (purchase.http_status, purchase.delivered) =
                (Some(answer.status), worth(&answer) == 3 && is_whole);
            purchase.seller_receipt = receipt.or(purchase.seller_receipt.take());
            tx.keep_answer(id, payment.action.payer.root(), &answer)
        })
        .await
    }

    pub(super) async fn note_broken_off(&self, id: Uuid) -> Result<Payment> {
        self.amend_purchase(id, |_, _, purchase| {
            purchase.delivered = false;
            Ok(())
        })
        .await
    }

    async fn amend_purchase(
        &self,
        id: Uuid,
        change: impl FnOnce(&agentpay_ledger::Tx, &Payment, &mut Purchase) -> Result<()> + Send + 'static,
    ) -> Result<Payment> {
        let amending = self.ledger.run(move |tx| {
            let mut payment = tx.payment(id)?;
            let mut purchase =
                purchase::of(&payment)?.ok_or_else(|| Error::internal("the payment is no purchase"))?;
            change(tx, &payment, &mut purchase)?;
            purchase::set(&mut payment, &purchase)?;
            tx.save(&mut payment).map(|()| payment)
        });
        amending.await
    }

    fn failing(&self, payment: &Payment, failure: Error, kept: Option<Answer>) -> Result<Delivery> {
        Ok((
            Fetched {
                failure: Some(failure),
                answer: kept.map(|answer| Answer { more: false, ..answer }),
                ..self.fetched(payment)?
            },
            None,
        ))
    }

    /// Gives the answer that was kept, if it is a good one. Otherwise asks the seller, with the one signature.
    pub(super) async fn present(
        self: &Arc<Self>,
        errand: &Errand,
        mut payment: Payment,
        mut kept: Option<Answer>,
        turn: OwnedMutexGuard<()>,
    ) -> Result<Delivery> {
        let (id, signed) = (payment.id, payment.attempts.first().and_then(|attempt| attempt.signed.clone()));
        let (Some(purchase), Some(signed), Plan::Signature { authorization: Some(authorization), .. }) =
            (purchase::of(&payment)?, signed, plan::of(&payment)?)
        else {
            return Ok((
                Fetched {
                    failure: payment.failure.clone().map(|why| why.payment(id)),
                    ..self.fetched(&payment)?
                },
                None,
            ));
        };
        if let Some(answer) = kept.take_if(|answer| answer.is_ok() && !answer.more) {
            return Ok((Fetched { answer: Some(answer), ..self.fetched(&payment)? }, None));
        }
        let is_valid = payment.status != Status::Expired
            && self.ledger.clock().now().as_second().unsigned_abs() < authorization.deadline;
        if !is_valid && kept.as_ref().and_then(redirect_in).is_none() {
            let cause = kept.as_ref().map_or("no answer is kept".into(), what_is_wrong)
                + "; the authorization has expired";
            return self.failing(
                &payment,
                Error::new(Code::PaidRequestFailed, cause).hint(PAY_ANEW).payment(id),
                kept,
            );
        }
        require_movable(&self.ledger.config().settings, &payment)?;
        let (name, value) = purchase.offer.credential(
            &authorization,
            plan::wallet_of(&payment)?,
            &report::signature_hex(&signed),
        );
        let request = purchase
            .redirects
            .iter()
            .try_fold(errand.request.clone(), |request, redirect| request.redirected(redirect))?;
        let (started, mut receipt) = (Instant::now(), None);
        let asking = async {
            let redirect = match kept.as_ref().and_then(redirect_in) {
                Some(redirect) => redirect,
                None => {
                    let response = self.send(errand, &request.with_header(&name, &value)?, started).await?;
                    receipt = read_receipt(response.headers());
                    let Some((status, place)) = Request::redirect_of(&response) else {
                        return Ok((request, response));
                    };
                    // The place that it points to may be the very thing that was bought.
                    let pointer = Answer {
                        url: request.url.to_string(),
                        status,
                        headers: vec![("location".into(), place.clone())],
                        body: Body::default(),
                        more: true,
                    };
                    payment = self.note_answer(id, kept.insert(pointer), receipt.clone(), false).await?;
                    (status, place)
                }
            };
            let next = request.redirected(&redirect)?;
            let response = self.send(errand, &next, started).await?;
            self.follow(errand, next, response, started, &mut Vec::new()).await
        };
        let (mut answer, reader) = match asking.await {
            Ok((request, response)) => Reader::begin(&request, response, &errand.share).await,
            Err(error) => return self.failing(&payment, failed(errand, &payment, &error.message), kept),
        };
        if let Some(better) = kept.filter(|kept| worth(kept) > worth(&answer)) {
            return self.failing(&payment, failed(errand, &payment, &what_is_wrong(&better)), Some(better));
        }
        // It is on disk before the caller sees it, so no crash loses what was paid for.
        let payment = self.note_answer(id, &answer, receipt, true).await?;
        let failure = (!answer.is_ok()).then(|| failed(errand, &payment, &what_is_wrong(&answer)));
        let rest = match failure {
            None => self.keep_rest(id, &mut answer, reader, turn, errand.max_bytes),
            Some(_) => Download::direct(&mut answer, reader, errand.max_bytes),
        };
        Ok((Fetched { answer: Some(answer), failure, ..self.fetched(&payment)? }, rest))
    }
}
