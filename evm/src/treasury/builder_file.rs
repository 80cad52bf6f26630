//! The file that the Safe app's Transaction Builder imports.

use alloy_primitives::{Address, Bytes, keccak256};
use serde_json::{Value, json};

pub struct Batch {
    pub chain_id: u64,
    pub safe: Address,
    /// Unix time.
    pub created_at: u64,
    pub name: &'static str,
    pub description: String,
    pub calls: Vec<(Address, Vec<u8>)>,
}

/// The text that the app hashes. An object is its sorted keys as an array, and then each value and a comma.
fn checksummed_text(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            let texts: Vec<String> = items.iter().map(checksummed_text).collect();
            format!("[{}]", texts.join(","))
        }
        Value::Object(fields) => {
            let mut keys: Vec<&String> = fields.keys().collect();
            keys.sort();
            let mut text = format!("{{{}", json!(keys));
            for key in keys {
                text.push_str(&checksummed_text(&fields[key]));
                text.push(',');
            }
            text + "}"
        }
        other => other.to_string(),
    }
}

impl Batch {
    pub fn into_file(self) -> Value {
        let mut transactions = Vec::new();
        for (to, data) in self.calls {
            transactions.push(json!({ "to": to.to_string(), "value": "0", "data": Bytes::from(data) }));
        }
        // The checksum leaves the name out, so that a batch can be renamed.
        let mut file = json!({
            "version": "1.0",
            "chainId": self.chain_id.to_string(),
            "createdAt": self.created_at.saturating_mul(1_000),
            "meta": {
                "name": null,
                "description": self.description,
                "createdFromSafeAddress": self.safe.to_string(),
            },
            "transactions": transactions,
        });
        file["meta"]["checksum"] = json!(keccak256(checksummed_text(&file)));
        file["meta"]["name"] = json!(self.name);
        file
    }
}
