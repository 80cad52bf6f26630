//! The reply types of the operations, and which of their keys each view has.

use agentpay_protocol::admin_reply::ContactView;
use agentpay_protocol::books::Statement;
use agentpay_protocol::limits::Limits;
use agentpay_protocol::reply::Identity;
use agentpay_protocol::shown::{ShownFetch, ShownForecast, ShownPayment};
use agentpay_protocol::standing::Events;
use agentpay_protocol::view::{ApprovalRequest, Balance, Budget};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::field::Surface;
use super::schema;

pub trait Reply: Serialize + JsonSchema + Sized {
    /// In the OpenAPI document.
    const NAME: &str;
    /// The keys of the lite view. Only a type that comes in lists has any.
    const LITE_KEYS: &[&str] = &[];

    fn into_json(self, _: Surface) -> Value {
        json!(self)
    }

    fn schema() -> Value {
        let mut schema = schema::of_reply::<Self>();
        if !Self::LITE_KEYS.is_empty() {
            schema::make_partial(&mut schema);
        }
        schema
    }

    /// What a list's `fields` can name.
    fn selectable_keys() -> Vec<String> {
        let mut keys: Vec<String> = Self::LITE_KEYS.iter().map(|key| key.to_string()).collect();
        for (key, _) in schema::properties(&Self::schema()) {
            if !keys.contains(key) {
                keys.push(key.clone());
            }
        }
        keys
    }
}

/// With the lite keys, these are all that a tool shows of a payment. Most others repeat them in AgentPay
/// SDK's spelling, which only costs a model tokens.
const MAIN_PAYMENT_KEYS: &[&str] = &[
    "final",
    "command",
    "description",
    "payee_name",
    "network",
    "network_name",
    "from",
    "assetId",
    "decimals",
    "amount_wei",
    "agent",
    "holds_budget",
    "replayed",
    "reserved",
    "idempotency_key",
    "category",
    "reference",
    "attachments",
    "tx_hash_hex",
    "nonce",
    "last_valid_block_height",
    "user_operation",
    "explorer_url",
    "receipt",
    "fee_asset",
    "purchase",
    "sold",
    "bought",
    "bought_asset",
    "loss",
    "failure",
    "warnings",
    "approval_request_id",
    "approval_reasons",
    "approval_url",
    "expires_at",
    "poll_after_ms",
    "next_step",
];

impl Reply for ShownPayment {
    const NAME: &str = "Payment";
    const LITE_KEYS: &[&str] =
        &["payment_id", "status", "amount", "asset", "counterparty", "created_at", "memo"];

    fn into_json(self, surface: Surface) -> Value {
        let mut payment = json!(self);
        if surface == Surface::Mcp
            && let Some(keys) = payment.as_object_mut()
        {
            let is_main = |key: &str| Self::LITE_KEYS.contains(&key) || MAIN_PAYMENT_KEYS.contains(&key);
            keys.retain(|key, _| is_main(key));
        }
        payment
    }

    fn selectable_keys() -> Vec<String> {
        Self::LITE_KEYS.iter().chain(MAIN_PAYMENT_KEYS).map(|key| key.to_string()).collect()
    }
}

impl Reply for ShownFetch {
    const NAME: &str = "Fetched";

    fn into_json(self, _: Surface) -> Value {
        ShownFetch::into_json(self)
    }
}

impl Reply for Balance {
    const NAME: &str = "Balance";
    const LITE_KEYS: &[&str] = &["network", "asset", "amount"];
}

impl Reply for Budget {
    const NAME: &str = "Budget";
    const LITE_KEYS: &[&str] = &["rule", "asset", "window", "limit", "remaining", "only_for"];
}

impl Reply for Limits {
    const NAME: &str = "Limits";
}

impl Reply for ContactView {
    const NAME: &str = "Contact";
    const LITE_KEYS: &[&str] = &["name", "address", "network"];
}

impl Reply for ShownForecast {
    const NAME: &str = "Forecast";
}

impl Reply for ApprovalRequest {
    const NAME: &str = "Approval";
}

impl Reply for Statement {
    const NAME: &str = "Statement";
}

impl Reply for Identity {
    const NAME: &str = "Wallet";
}

impl Reply for Events {
    const NAME: &str = "Events";
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_keys_exist<Item: Reply>() {
        let schema = Item::schema();
        for key in Item::selectable_keys() {
            assert!(schema["properties"].get(&key).is_some(), "{} has no key {key}", Item::NAME);
        }
    }

    #[test]
    fn the_keys_of_each_view_are_keys_of_its_type() {
        assert_keys_exist::<ShownPayment>();
        assert_keys_exist::<Balance>();
        assert_keys_exist::<Budget>();
        assert_keys_exist::<ContactView>();
    }

    #[test]
    fn a_payments_schema_has_no_key_that_is_never_printed() {
        let schema = schema::of_reply::<ShownPayment>();
        for key in ["revision", "transaction", "authorization"] {
            assert!(schema["properties"].get(key).is_none(), "{key}");
            assert!(!schema::is_required(&schema, key), "{key}");
        }
        assert!(schema::is_required(&schema, "payment_id"));
        assert!(!schema::is_required(&schema, "tx_hash_hex"));
    }
}
