//! What a seller asks for, whichever protocol it speaks.

use agentpay_chain::authorization::Authorization;
use agentpay_chain::{Address, address};
use agentpay_protocol::fetch::Protocol;
use agentpay_protocol::text::printable;
use agentpay_protocol::{U256, Wei};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jiff::Timestamp;
use reqwest::header::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{mpp, x402};

/// More are not looked at.
const MAX_OFFERS: usize = 32;
/// What must be echoed is stored with the payment.
const MAX_ECHO_BYTES: usize = 48 * 1024;
const MAX_RECEIPT_BYTES: usize = 2_048;

/// In the order of preference among offers of one price.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Means {
    Eip3009,
    Permit2,
    /// By Permit2, and this account may take any part of the amount.
    Upto(Address),
}

/// Every part of it is the seller's word.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub protocol: Protocol,
    pub chain_id: u64,
    pub token: Address,
    pub pay_to: Address,
    pub amount: U256,
    pub means: Means,
    /// Seconds for which the seller wants the authorization to hold.
    pub valid_for: u64,
    /// Where the protocol fixes it.
    pub nonce: Option<U256>,
    pub description: Option<String>,
    /// The header that carries the credential.
    pub(crate) header: String,
    /// The parts of the credential that repeat the challenge.
    pub(crate) echo: Value,
}

#[derive(Default)]
pub struct Offers {
    pub usable: Vec<Offer>,
    /// Why each of the others cannot be paid.
    pub skipped: Vec<String>,
}

/// Roughly. Many small values take far more than their text.
pub(crate) fn bytes_in_memory(value: &Value) -> usize {
    let inside = match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(bytes_in_memory).sum(),
        Value::Object(fields) => {
            fields.iter().map(|(name, field)| size_of::<Value>() + name.len() + bytes_in_memory(field)).sum()
        }
        _ => 0,
    };
    size_of::<Value>() + inside
}

impl Offers {
    pub fn bytes_in_memory(&self) -> usize {
        self.usable.iter().map(|offer| bytes_in_memory(&offer.echo)).sum()
    }
}

impl Offer {
    pub fn takes_authorization(&self) -> bool {
        self.header == "authorization"
    }

    /// The header that pays. It is the same each time for the same signature.
    pub fn credential(
        &self,
        authorization: &Authorization,
        payer: Address,
        signature: &str,
    ) -> (String, String) {
        let value = match self.protocol {
            Protocol::X402 => x402::credential(self, authorization, payer, signature),
            Protocol::Mpp => mpp::credential(self, authorization, payer, signature),
        };
        (self.header.clone(), value)
    }
}

/// Reads a 402. With `only`, offers in the other protocol are skipped.
pub fn read_offers(headers: &HeaderMap, body: &[u8], only: Option<Protocol>, now: Timestamp) -> Offers {
    let mut offers = Offers::default();
    let mut found = mpp::offers(headers, now);
    // mppx advertises x402 too, and then refuses a credential that lacks its own additions.
    let prefers_mpp = only.is_none() && found.iter().any(Result::is_ok);
    found.extend(x402::offers(headers, body).into_iter().filter(|offer| {
        !prefers_mpp || !offer.as_ref().is_ok_and(|offer| offer.echo["extensions"].get("mppx").is_some())
    }));
    for offer in found.into_iter().take(MAX_OFFERS) {
        match offer {
            Ok(offer) if only.is_some_and(|only| only != offer.protocol) => {
                offers.skipped.push(format!("it is in {}, which `agentpay fetch` would pay", offer.protocol));
            }
            Ok(offer) if offer.echo.to_string().len() > MAX_ECHO_BYTES => {
                offers.skipped.push("it is larger than 48 KB".into())
            }
            Ok(offer) if offer.amount.is_zero() || offer.pay_to.is_zero() || offer.pay_to == offer.token => {
                offers
                    .skipped
                    .push("its amount is zero, or its payee is the zero address or the token itself".into());
            }
            Ok(offer) => offers.usable.push(offer),
            Err(why) => offers.skipped.push(printable(&why, 200)),
        }
    }
    offers.skipped.dedup();
    offers
}

/// What the seller says became of the payment. It proves nothing.
pub fn read_receipt(headers: &HeaderMap) -> Option<Value> {
    let header = ["payment-response", "x-payment-response", "payment-receipt"]
        .iter()
        .find_map(|name| headers.get(*name))?;
    decode(header.as_bytes()).filter(|_| header.len() <= MAX_RECEIPT_BYTES)
}

/// A JSON object in either base64 alphabet, padded or not.
pub(crate) fn decode(text: &[u8]) -> Option<Value> {
    let url_safe =
        std::str::from_utf8(text).ok()?.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(url_safe).ok()?).ok().filter(Value::is_object)
}

pub(crate) fn address_in(terms: &Value, key: &str) -> Result<Address, String> {
    let text = terms[key].as_str().ok_or_else(|| format!("it has no {key}"))?;
    address::parse_address(text).map_err(|error| format!("its {key}: {error}"))
}

pub(crate) fn amount_in(terms: &Value, key: &str) -> Result<U256, String> {
    let text = terms[key].as_str().ok_or_else(|| format!("it has no {key} as text"))?;
    text.parse::<Wei>().map(|wei| wei.0).map_err(|error| format!("its {key}: {error}"))
}

pub(crate) fn description(text: &Value) -> Option<String> {
    text.as_str().filter(|text| !text.is_empty()).map(|text| printable(text, 200))
}

/// The fields of an EIP-3009 authorization, as both protocols write them.
pub(crate) fn eip3009_fields(authorization: &Authorization, payer: Address) -> Value {
    serde_json::json!({
        "from": payer.to_string(), "to": authorization.to.to_string(), "value": authorization.amount.to_string(),
        "validAfter": "0", "validBefore": authorization.deadline.to_string(), "nonce": agentpay_chain::B256::from(authorization.nonce),
    })
}
