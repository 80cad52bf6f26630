//! The keys of results, with their JSON types. A `?` marks a key that may be null or absent, and `any` one of no fixed type.

use serde_json::{Map, Value, json};

type Key = (&'static str, &'static str);

pub struct Shape {
    pub name: &'static str,
    pub lite: &'static [Key],
    more: &'static [Key],
}

impl Shape {
    pub fn keys(&self) -> impl Iterator<Item = &'static Key> {
        self.lite.iter().chain(self.more)
    }

    pub fn schema(&self) -> Value {
        let property = |(key, kind): &Key| {
            if *kind == "any" {
                return (key.to_string(), json!({}));
            }
            let kind = kind.strip_suffix('?').map_or(json!(kind), |kind| json!([kind, "null"]));
            (key.to_string(), json!({ "type": kind }))
        };
        json!({ "type": "object", "properties": self.keys().map(property).collect::<Map<_, _>>() })
    }
}

pub const PAYMENT: Shape = Shape {
    name: "Payment",
    lite: &[
        ("payment_id", "string"),
        ("status", "string"),
        ("amount", "string"),
        ("asset", "string"),
        ("counterparty", "string"),
        ("created_at", "string"),
    ],
    more: &[
        ("final", "boolean"),
        ("command", "string"),
        ("description", "string"),
        ("network", "string"),
        ("network_name", "string"),
        ("from", "string"),
        ("assetId", "string"),
        ("decimals", "integer"),
        ("amount_wei", "string"),
        ("agent", "string?"),
        ("holds_budget", "boolean"),
        ("replayed", "boolean"),
        ("reserved", "boolean?"),
        ("idempotency_key", "string?"),
        ("memo", "string?"),
        ("category", "string?"),
        ("reference", "string?"),
        ("tx_hash_hex", "string?"),
        ("nonce", "integer?"),
        ("explorer_url", "string?"),
        ("receipt", "object?"),
        ("purchase", "object?"),
        ("failure", "object?"),
        ("warnings", "array?"),
        ("approval_request_id", "string?"),
        ("approval_url", "string?"),
        ("expires_at", "string?"),
        ("poll_after_ms", "integer?"),
        ("next_step", "string?"),
    ],
};

pub const FORECAST: Shape = Shape {
    name: "Forecast",
    lite: &[("decision", "string"), ("amount", "string"), ("asset", "string"), ("counterparty", "string")],
    more: &[
        ("approval_reasons", "array"),
        ("rules", "array"),
        ("max_fee", "string?"),
        ("dry_run", "boolean"),
    ],
};

pub const FETCHED: Shape = Shape {
    name: "Fetched",
    lite: &[("ok", "boolean"), ("payment_id", "string?"), ("payment", "object?"), ("protocol", "string?")],
    more: &[
        ("url", "string?"),
        ("status", "any"),
        ("headers", "object?"),
        ("body", "any"),
        ("body_base64", "string?"),
        ("replayed", "boolean?"),
        ("next_step", "string?"),
    ],
};

pub const APPROVAL: Shape = Shape {
    name: "Approval",
    lite: &[("id", "string"), ("status", "string"), ("expires_at", "string")],
    more: &[
        ("reasons", "array"),
        ("needs", "array"),
        ("rejection_reason", "string?"),
        ("payment_id", "string?"),
    ],
};

pub const BALANCE: Shape = Shape {
    name: "Balance",
    lite: &[("network", "string"), ("asset", "string"), ("amount", "string?")],
    more: &[
        ("chain_id", "integer"),
        ("wallet", "string"),
        ("asset_id", "string"),
        ("amount_wei", "string?"),
        ("unavailable", "string?"),
    ],
};

pub const BUDGET: Shape = Shape {
    name: "Budget",
    lite: &[
        ("rule", "string"),
        ("asset", "string"),
        ("window", "string"),
        ("limit", "string"),
        ("remaining", "string"),
    ],
    more: &[
        ("used", "string"),
        ("held", "string"),
        ("kind", "string"),
        ("network", "string?"),
        ("resets_at", "string?"),
        ("pool", "string?"),
    ],
};

pub const CONTACT: Shape = Shape {
    name: "Contact",
    lite: &[("name", "string"), ("address", "string"), ("network", "string?")],
    more: &[("trust", "string"), ("note", "string?")],
};

pub const WALLET: Shape = Shape {
    name: "Wallet",
    lite: &[("address", "string"), ("agent", "string"), ("scopes", "array"), ("frozen", "boolean")],
    more: &[("wallet", "string?"), ("agent_key_id", "string"), ("expires_at", "string?")],
};

pub const EVENTS: Shape =
    Shape { name: "Events", lite: &[("events", "array"), ("next", "integer")], more: &[] };
