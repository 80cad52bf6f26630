//! Statements, and what the books need to know of a payment.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::call::{Dimension, Direction, HistoryFilter};
use crate::schema::Time;
use crate::timespan::{Timespan, time_zone};
use crate::{Amount, Result, SignedAmount};

/// The most payments that one `BookEntries` call can name.
pub const MAX_BOOK_ENTRIES: usize = 500;

/// Without a month or a start, it is for the current month.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StatementRequest {
    pub month: Option<String>,
    pub since: Option<String>,
    pub until: Option<String>,
    pub timezone: Option<String>,
    pub wallet: Option<String>,
    pub network: Option<String>,
    pub agent: Option<String>,
    pub compare: bool,
}

/// All that moved in a period, held against the chain's balances.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Statement {
    /// Such as `January 2027`.
    pub period: String,
    #[schemars(with = "Time")]
    pub since: Timestamp,
    /// It is not included.
    #[schemars(with = "Time")]
    pub until: Timestamp,
    pub timezone: String,
    /// The period is over, and on each network its last block is final.
    #[serde(rename = "final")]
    pub is_final: bool,
    /// Every balance was read, and the movements explain its change to the unit.
    pub reconciled: bool,
    /// The request used up its calls to an endpoint. The same request again goes on from there.
    pub more_to_read: bool,
    /// What could not be found out, and what does not add up.
    pub warnings: Vec<String>,
    pub balances: Vec<StatementBalance>,
    pub totals: Vec<StatementTotal>,
    /// Only with `compare`.
    pub previous: Option<PreviousPeriod>,
    /// Oldest first.
    pub rows: Vec<StatementRow>,
}

impl Statement {
    pub fn timespan(&self) -> Result<Timespan> {
        Timespan::new(self.since, self.until, &time_zone(Some(&self.timezone))?)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PreviousPeriod {
    pub period: String,
    #[schemars(with = "Time")]
    pub since: Timestamp,
    #[schemars(with = "Time")]
    pub until: Timestamp,
    pub reconciled: bool,
    pub totals: Vec<StatementTotal>,
}

/// One asset of one wallet: `opening + money_in - money_out - fees + not_shown + difference = closing`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StatementBalance {
    pub wallet: String,
    pub address: String,
    pub network: String,
    pub asset: String,
    pub asset_id: String,
    /// The chain's figure after the last block before the period. Null if the endpoint did not give it.
    pub opening: Option<Amount>,
    pub opening_block: Option<u64>,
    pub money_in: Amount,
    pub money_out: Amount,
    pub fees: Amount,
    /// The net sum of the movements that the reader may not see, or that `agent` leaves out.
    pub not_shown: SignedAmount,
    /// The chain's figure after the period's last block. Null if the endpoint did not give it.
    pub closing: Option<Amount>,
    pub closing_block: Option<u64>,
    /// What the movements do not explain. Null if either balance is.
    pub difference: Option<SignedAmount>,
    /// The likely cause of a difference, or why it is unknown.
    pub explanation: Option<String>,
}

/// The rows of one symbol, over all wallets and networks.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct StatementTotal {
    pub asset: String,
    /// From others.
    pub received: Amount,
    /// To others, without fees.
    pub spent: Amount,
    pub fees: Amount,
    /// The net sum of the transfers between the owner's wallets. It is 0 where both ends are shown.
    pub internal: SignedAmount,
    /// `received - spent - fees + internal`.
    pub net: SignedAmount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum MovementKind {
    Transfer,
    Purchase,
    Swap,
    Pull,
    Receive,
    Fee,
    Reverted,
    Cancelled,
    Adopted,
    Outside,
}

/// One movement of one wallet. A transfer between two of the owner's wallets has a row in each.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct StatementRow {
    /// The time of its block, unless `time_is_estimate`.
    #[schemars(with = "Time")]
    pub time: Timestamp,
    pub time_is_estimate: bool,
    pub direction: Direction,
    pub kind: MovementKind,
    pub wallet: String,
    pub network: String,
    pub agent: Option<String>,
    /// Null for a native token that a contract sent, since the chain does not show which.
    pub counterparty: Option<String>,
    /// The name of the contact, or of the owner's wallet, that has this address now.
    pub contact: Option<String>,
    /// The counterparty is one of the owner's wallets.
    pub internal: bool,
    pub service: Option<String>,
    pub asset: String,
    pub asset_id: String,
    /// Without a sign. It is 0 where only a fee was paid.
    pub amount: Amount,
    /// Negative for money that left.
    pub signed_amount: SignedAmount,
    /// What the wallet paid for the transaction, L1 fees included. It is on the transaction's first row.
    pub fee: Amount,
    pub fee_asset: String,
    /// `amount` at the price that was recorded with the payment, if a rule in dollars covered its token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_usd: Option<Amount>,
    /// The same for `fee`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_usd: Option<Amount>,
    pub reference: Option<String>,
    pub memo: Option<String>,
    pub category: Option<String>,
    /// The owner's note.
    pub note: Option<String>,
    /// The people who approved it, or its batch.
    pub approved_by: Vec<String>,
    pub tx_hash: Option<String>,
    pub block_number: Option<u64>,
    pub payment_id: Option<Uuid>,
    pub description: String,
}

/// What an export of the history adds to a payment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BookEntry {
    pub payment_id: Uuid,
    /// In the payment's asset: negative if it left, positive if it came in, and 0 if nothing moved.
    pub signed_amount: SignedAmount,
    pub fee: Amount,
    pub fee_asset: Option<String>,
    pub contact: Option<String>,
    pub service: Option<String>,
    pub approved_by: Vec<String>,
    /// The transaction in which the money moved.
    pub tx_hash: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BookEntries {
    pub entries: Vec<BookEntry>,
    /// Confirmed purchases among them whose settling transaction was not found.
    pub missing_hashes: usize,
}

/// A report with the options that `Call::Report` lacks.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReportRequest {
    pub by: Dimension,
    pub then_by: Option<Dimension>,
    /// For days and months. Without it, UTC.
    pub timezone: Option<String>,
    #[serde(default)]
    pub filter: HistoryFilter,
}
