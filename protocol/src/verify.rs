//! Whether somebody's transaction made the payment that they claim.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Amount;
use crate::schema::Time;

/// A payment that is said to have been made.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Claim {
    /// A name or a chain id. By default the active network, or the only one in use.
    pub network: Option<String>,
    /// The transaction's hash, or on Solana its signature.
    pub hash: String,
    /// A symbol, key or address.
    pub token: String,
    /// In token units, such as "2.5".
    pub amount: Amount,
    /// Who was to be paid: an address, a contact or a name. By default this agent's wallet.
    pub to: Option<String>,
    /// Count only what came from this address, contact or name.
    pub from: Option<String>,
    /// Accept more than the amount, too.
    pub at_least: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Verification {
    /// The transaction is in a block, and it paid what was claimed.
    pub verified: bool,
    /// The transaction can no longer be undone, whatever it paid.
    #[serde(rename = "final")]
    pub is_final: bool,
    /// Why it is not verified.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    pub network: String,
    /// In its one spelling, by which a transaction that is shown twice can be recognised.
    pub hash: String,
    pub to: String,
    pub asset: String,
    /// What `to` got in the transaction, less what it gave.
    pub received: Amount,
    /// Those who sent it this token in the transaction.
    pub senders: Vec<String>,
    /// On Solana, the slot. Null if the transaction is in no block.
    pub block_number: Option<u64>,
    #[schemars(with = "Option<Time>")]
    pub time: Option<Timestamp>,
}
