//! A row with its names resolved, and what it is recognised by.

use agentpay_ledger::{Agent, Payment, Settings};
use agentpay_payments::mandate::Transfer;
use agentpay_payments::payees;
use agentpay_policy::Asset;
use agentpay_protocol::call::Labels;
use agentpay_protocol::{Amount, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::rails::RAILS;

/// Rows in one job of the ledger, so that other payments get their turn.
pub const ROWS_PER_JOB: usize = 500;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Order {
    /// Equal rows are told apart by their count, and by nothing that an edit could change.
    pub key: String,
    pub asset: Asset,
    pub to: String,
    pub amount: Amount,
    pub labels: Labels,
    /// The file's own name for the row.
    pub id: Option<String>,
    /// As the key, with a contact's name in place of its address, which may change.
    pub by_name: Option<String>,
    /// The registry's name by which `to` was given. The key then has that name, and `by_name` the address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payee_name: Option<String>,
}

/// An order, and where it stands in the file.
#[derive(Clone)]
pub struct Line {
    pub number: usize,
    pub symbol: String,
    pub order: Order,
}

pub fn short_hash(text: impl AsRef<[u8]>) -> String {
    hex::encode(&Sha256::digest(text)[..12])
}

impl Order {
    pub fn draft(&self, settings: &Settings, agent: &Agent, now: Timestamp) -> Result<Payment> {
        let labels = self.labels.clone();
        let transfer = Transfer { asset: &self.asset, to: &self.to, amount: self.amount, labels };
        let mut draft = transfer.draft(RAILS, settings, settings.payer(agent), Some(agent.id), now)?;
        if let Some(name) = &self.payee_name {
            payees::attach(RAILS, &mut draft, name, &self.to);
        }
        Ok(draft)
    }

    /// What stays the same when a name gets another address.
    fn payee(&self) -> &str {
        self.payee_name.as_deref().unwrap_or(&self.to)
    }

    /// What it pays and what for. Equal rows may change places, so its key is no part of it.
    pub fn purpose(&self) -> String {
        let Self { asset, amount, labels, .. } = self;
        short_hash(json!([asset.id, self.payee(), amount, labels.memo, labels.reference]).to_string())
    }

    pub fn in_words(&self) -> String {
        format!("{} to {}", self.amount, RAILS.show_account(&self.to))
    }

    /// A row with one of these from an earlier run is that row, or a correction of it.
    pub fn traits_in_any_run(&self) -> Vec<String> {
        let mut traits = vec![self.key.clone()];
        traits.extend(self.by_name.clone());
        if let Some(id) = &self.id {
            traits.push(format!("id {id} to {}", self.to));
            traits.extend(self.payee_name.as_ref().map(|name| format!("id {id} to {name}")));
        }
        traits
    }

    /// What the row has in common with the same row on another network.
    pub fn trait_on_any_network(&self) -> String {
        format!("any network {} {}", self.payee(), self.amount)
    }

    /// Within one run, so is a row with the same id or the same payee.
    pub fn traits_in_its_run(&self) -> Vec<String> {
        let mut traits = Vec::new();
        if let Some(id) = &self.id {
            traits.push(format!("id {id}"));
        }
        traits.extend(self.by_name.clone());
        traits.push(format!("payee {} {}", self.to, self.asset.id));
        traits.extend(self.payee_name.as_ref().map(|name| format!("payee {name} {}", self.asset.id)));
        traits
    }
}
