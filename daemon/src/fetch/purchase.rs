//! The HTTP side of a payment, as it is stored with it.

use agentpay_chain::address::network_id;
use agentpay_chain::witness::Witness;
use agentpay_ledger::Payment;
use agentpay_paywall::{Means, Offer, Request};
use agentpay_protocol::call::{Labels, Operation, Quantity, Scheme, Spend};
use agentpay_protocol::fetch::{self, Outcome};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Error, Result, Wei};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const VALIDITY_CUT: &str = "the seller's validity was cut short";

#[derive(Serialize, Deserialize)]
pub struct Purchase {
    pub offer: Offer,
    pub redirects: Vec<(u16, String)>,
    pub http_status: Option<u16>,
    /// The seller gave a good answer, and it did not break off.
    pub delivered: bool,
    pub seller_receipt: Option<Value>,
}

impl Purchase {
    pub fn new(offer: Offer, redirects: Vec<(u16, String)>) -> Self {
        Self { offer, redirects, http_status: None, delivered: false, seller_receipt: None }
    }

    pub fn witness(&self) -> Option<Witness> {
        match self.offer.means {
            Means::Eip3009 => None,
            Means::Permit2 => Some(Witness::Exact),
            Means::Upto(facilitator) => Some(Witness::Upto { facilitator }),
        }
    }
}

pub fn of(payment: &Payment) -> Result<Option<Purchase>> {
    payment.purchase.as_ref().map(Purchase::deserialize).transpose().map_err(Error::internal)
}

pub fn set(payment: &mut Payment, purchase: &Purchase) -> Result<()> {
    payment.purchase = Some(serde_json::to_value(purchase).map_err(Error::internal)?);
    Ok(())
}

/// Only addresses and base units are taken from the offer. Symbol and decimals are our own.
pub fn spend(offer: &Offer, labels: Labels) -> Spend {
    let operation = Operation::Authorize {
        scheme: if offer.means == Means::Eip3009 {
            Scheme::TransferAuthorization
        } else {
            Scheme::Permit2Transfer
        },
        token: offer.token.to_string(),
        to: offer.pay_to.to_string(),
        amount: Quantity::Wei(Wei(offer.amount)),
        valid_for: None,
        deadline: None,
        nonce: offer.nonce.map(|nonce| nonce.to_string()),
    };
    Spend { labels, ..Spend::new(network_id(offer.chain_id), operation) }
}

pub fn description(
    Payment { summary, .. }: &Payment,
    offer: &Offer,
    request: &Request,
    service: &str,
) -> String {
    let most = if matches!(offer.means, Means::Upto(_)) { "up to " } else { "" };
    format!(
        "pay {most}{} {} to {} for {} {service}",
        summary.amount, summary.asset, summary.counterparty, request.method
    )
}

pub fn view(payment: &Payment) -> Result<Option<fetch::Purchase>> {
    let Some(Purchase { offer, http_status, delivered, seller_receipt, .. }) = of(payment)? else {
        return Ok(None);
    };
    let outcome = match (payment.status, delivered) {
        _ if payment.attempts.is_empty() => Outcome::NotSigned,
        (Status::Confirmed, true) => Outcome::Paid,
        (Status::Confirmed, false) => Outcome::PaidButFailed,
        (Status::Signed, true) => Outcome::Delivered,
        (Status::Signed, false) => Outcome::FailedMayBePaid,
        (_, true) => Outcome::DeliveredUnpaid,
        (_, false) => Outcome::FailedUnpaid,
    };
    let valid_until = payment.plan["authorization"]["deadline"]
        .as_i64()
        .and_then(|time| jiff::Timestamp::from_second(time).ok());
    let service = payment.action.service.clone().unwrap_or_default();
    Ok(Some(fetch::Purchase {
        protocol: offer.protocol,
        service,
        outcome,
        http_status,
        valid_until,
        nonce: payment.plan["authorization"]["nonce"]
            .as_str()
            .map(|hex| format!("0x{:0>64}", hex.trim_start_matches("0x"))),
        seller_description: offer.description,
        seller_receipt,
    }))
}
