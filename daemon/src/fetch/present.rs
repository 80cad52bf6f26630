//! Shows a signed authorization to its seller, and keeps what comes back.

use agentpay_ledger::Payment;
use agentpay_paywall::{Request, read_receipt};
use agentpay_protocol::fetch::{Answer, Fetched};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use serde_json::Value;
use tokio::time::Instant;
use uuid::Uuid;

use super::exchange::{Download, to_keep};
use super::purchase::{self, Purchase};
use super::{Delivery, Errand};
use crate::pay::plan::{self, Plan};
use crate::principal::require_movable;
use crate::{Engine, report};

fn paid_request_failed(errand: &Errand, payment: &Payment, cause: &str) -> Error {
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

impl Engine {
    /// `is_whole` is false for an answer that broke off.
    pub(super) async fn note_answer(
        &self,
        id: Uuid,
        answer: Option<Answer>,
        receipt: Option<Value>,
        is_whole: bool,
    ) -> Result<Payment> {
        let noting = self.ledger.run(move |tx| {
            let mut payment = tx.payment(id)?;
            let Some((mut purchase, answer)) = purchase::of(&payment)?.zip(answer) else {
                return Ok(payment);
            };
            tx.keep_answer(id, payment.action.payer.root(), &answer)?;
            (purchase.http_status, purchase.delivered) = (Some(answer.status), answer.is_ok() && is_whole);
            purchase.seller_receipt = receipt.or(purchase.seller_receipt);
            purchase::set(&mut payment, &purchase)?;
            tx.save(&mut payment).map(|()| payment)
        });
        noting.await
    }

    /// Gives the answer that was kept, if it is a good one. Otherwise asks the seller, with the one signature.
    pub(super) async fn present(
        &self,
        errand: &Errand,
        payment: Payment,
        kept: Option<Answer>,
    ) -> Result<Delivery> {
        let mut fetched = self.fetched(&payment)?;
        let signed = payment.attempts.first().and_then(|attempt| attempt.signed.as_ref());
        let (Some(purchase), Some(signed), Plan::Signature { authorization: Some(authorization), .. }) =
            (purchase::of(&payment)?, signed, plan::of(&payment)?)
        else {
            return Ok((
                Fetched { failure: payment.failure.map(|why| why.payment(payment.id)), ..fetched },
                None,
            ));
        };
        let is_valid = payment.status != Status::Expired
            && self.ledger.clock().now().as_second().unsigned_abs() < authorization.deadline;
        // A seller that has already served it would only refuse, and that must not replace what was kept.
        if purchase.delivered || !is_valid || kept.as_ref().is_some_and(Answer::is_ok) {
            let cause = match &kept {
                Some(answer) if answer.is_ok() && !answer.more => None,
                Some(answer) if answer.is_ok() => {
                    Some("the paid answer was not kept whole: it broke off, or was over 1 MB")
                }
                None if purchase.delivered => Some("the paid answer is no longer kept"),
                _ => Some("the seller gave no good answer, and the authorization has expired"),
            };
            let pay_anew = "to pay anew, use a new key, or --again";
            fetched.failure = cause
                .map(|cause| Error::new(Code::PaidRequestFailed, cause).hint(pay_anew).payment(payment.id));
            return Ok((
                Fetched { answer: kept.map(|answer| Answer { more: false, ..answer }), ..fetched },
                None,
            ));
        }
        require_movable(&self.ledger.config().settings, &payment)?;
        let credential = purchase.offer.credential(
            &authorization,
            plan::wallet_of(&payment)?,
            &report::signature_hex(signed),
        );
        let (answer, mut rest, receipt) = match self.ask_with(errand, &purchase, credential).await {
            Ok(answered) => answered,
            Err(error) => {
                return Ok((
                    Fetched {
                        failure: Some(paid_request_failed(errand, &payment, &error.message)),
                        ..fetched
                    },
                    None,
                ));
            }
        };
        // It is on disk before the caller sees it, so no crash loses what was paid for.
        let payment = self.note_answer(payment.id, Some(to_keep(&answer)), receipt, true).await?;
        rest.iter_mut().for_each(|download| download.keep_for(payment.id, &answer));
        let cause = match answer.status {
            402 => "the seller asked for payment again, and was not paid twice".into(),
            status => format!("the seller answered the paid request with {status}"),
        };
        let failure = (!answer.is_ok()).then(|| paid_request_failed(errand, &payment, &cause));
        Ok((Fetched { answer: Some(answer), failure, ..self.fetched(&payment)? }, rest))
    }

    async fn ask_with(
        &self,
        errand: &Errand,
        purchase: &Purchase,
        (name, value): (String, String),
    ) -> Result<(Answer, Option<Download>, Option<Value>)> {
        let request = purchase
            .redirects
            .iter()
            .try_fold(errand.request.clone(), |request, redirect| request.redirected(redirect))?;
        let started = Instant::now();
        let response = self.send(errand, &request.with_header(&name, &value)?, started).await?;
        let receipt = read_receipt(response.headers());
        let redirect = Request::redirect_of(&response).map(|(status, location)| Answer {
            url: request.url.to_string(),
            status,
            headers: vec![("location".into(), location)],
            body: Default::default(),
            more: false,
        });
        match (self.follow(errand, request, response, started, &mut Vec::new()).await, redirect) {
            (Ok((request, response)), _) => {
                let (answer, rest) = Download::begin(&request, response, errand.max_bytes).await;
                Ok((answer, rest, receipt))
            }
            // The place that it points to may be the very thing that was bought.
            (Err(_), Some(redirect)) => Ok((redirect, None, receipt)),
            (Err(error), None) => Err(error),
        }
    }
}
