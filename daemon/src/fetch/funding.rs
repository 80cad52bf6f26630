//! A purchase whose money a route brings first. It is signed only afterwards, for a new challenge.

use std::time::Duration;

use agentpay_ledger::{Payment, Stage};
use agentpay_payments::Payments;
use agentpay_protocol::{Code, Error, Result};

use super::errand::Errand;
use super::exchange::Sellers;
use super::failures::{STILL_COMING, add_detail};
use super::time_limits::Wait;
use crate::patience::unless_left;

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// The caller then asks again.
const LONGEST_WAIT: Duration = Duration::from_secs(120);
const NODES_CATCH_UP_IN: Duration = Duration::from_secs(1);
const MOST_TRIES_TO_SIGN: usize = 15;

pub fn is_awaited(payment: &Payment) -> bool {
    payment.stage() == Stage::Cleared && payment.waits_for_steps()
}

/// Starts the route if a person has only just approved it, and waits for a while for its end.
pub async fn wait_for_route(
    payments: &Payments,
    sellers: &Sellers,
    errand: &Errand,
    payment: Payment,
    wait: Wait,
) -> Result<Payment> {
    let id = payment.id;
    let mut payment = payments.advance(payment).await?;
    for _ in 0..wait.left().min(LONGEST_WAIT).as_millis() / LOOK_EVERY.as_millis() {
        if !is_awaited(&payment) {
            break;
        }
        unless_left(&*errand.ticket.caller, sellers.nodes.pause(LOOK_EVERY)).await?;
        payment = sellers.ledger.run(move |tx| tx.payment(id)).await?;
    }
    Ok(payment)
}

pub fn still_under_way(errand: &Errand, payment: &Payment) -> Error {
    let message = "the seller is not paid yet, as the money for it is still being swapped or bridged";
    let has_key = errand.asked.key.is_some();
    let hint = if has_key {
        "repeat the request with the same idempotency key, which moves nothing twice"
    } else {
        "repeat the request within the hour, without --again, which moves nothing twice"
    };
    let mut error =
        Error::new(Code::PaidRequestFailed, message).hint(hint).retryable(has_key).payment(payment.id);
    add_detail(&mut error, STILL_COMING, true);
    error
}

/// A node may not show the route's last block yet. Once that cannot be the cause, the purchase is denied.
pub async fn sign_cleared(payments: &Payments, payment: Payment) -> Result<Payment> {
    if payment.work.is_some() {
        for _ in 0..MOST_TRIES_TO_SIGN {
            match payments.sign_cleared(payment.clone()).await {
                Err(error) if matches!(error.code, Code::InsufficientFunds | Code::WouldRevert) => {
                    payments.networks.connector.pause(NODES_CATCH_UP_IN).await;
                }
                outcome => return outcome,
            }
        }
    }
    payments.sign_cleared(payment).await
}
