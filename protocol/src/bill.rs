//! Bills, which are what a wallet owes, and the files that are kept with bills and payments.

use jiff::Timestamp;
use jiff::civil::Date;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Amount;
use crate::call::Invoice;
use crate::error::variant_name;
use crate::fetch::Body;
use crate::schema::Time;
use crate::view::Status;

/// The events about bills. The data of each is a [`BillEvent`].
pub const EVENT_TYPES: [&str; 5] = ["bill.added", "bill.due", "bill.overdue", "bill.paid", "bill.cancelled"];

/// An agent's calls reach the bills of its wallet, and the admin's reach all. `bill` is a bill's id, or as
/// much of its start as is unique.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum BillCall {
    /// Its file, if it has one, is uploaded first.
    /// Reply: [`Bill`].
    Add(Box<BillTerms>),
    /// All pending bills, due soonest first, and then the newest `limit` of the others (20 by default).
    /// Reply: a list of [`Bill`].
    List { status: Option<BillStatus>, limit: Option<u32> },
    /// Reply: [`Bill`].
    Show { bill: String },
    /// Reply: [`view::Payment`](crate::view::Payment), or for a dry run
    /// [`view::Forecast`](crate::view::Forecast).
    Pay(Box<PayBill>),
    /// Reply: [`Bill`].
    Cancel { bill: String },
    /// Reply: [`File`].
    File { bill: String },
}

/// An e-invoice gives what is left out here. An amount or a reference must not differ from the invoice's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BillTerms {
    /// For the admin: the wallet that owes it. Absent: the first.
    pub wallet: Option<String>,
    pub network: Option<String>,
    pub token: Option<String>,
    pub to: Option<String>,
    pub amount: Option<Amount>,
    pub reference: Option<String>,
    /// A date such as `2027-01-31`.
    pub due: Option<String>,
    pub memo: Option<String>,
    pub category: Option<String>,
    /// The name and hash of what was uploaded.
    pub file: Option<Invoice>,
    /// The file is kept, and is not read as an e-invoice.
    pub keep_only: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PayBill {
    pub bill: String,
    /// For the admin: whose limits it spends from. Absent: the agent that added it, or else the home's.
    pub agent: Option<String>,
    /// What the caller expects to pay. Each that is given must be the bill's. To pay a bill that another
    /// agent added, an agent must give `to`, `amount` and `token`.
    pub to: Option<String>,
    pub amount: Option<Amount>,
    pub token: Option<String>,
    pub network: Option<String>,
    /// These two replace the bill's own.
    pub memo: Option<String>,
    pub category: Option<String>,
    pub dry_run: bool,
}

// A bill is pending until a payment of it is confirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum BillStatus {
    Pending,
    Paid,
    Cancelled,
}

impl std::fmt::Display for BillStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&variant_name(self))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Bill {
    pub bill_id: Uuid,
    pub status: BillStatus,
    pub wallet: String,
    pub network: String,
    pub asset: String,
    pub asset_id: String,
    pub amount: Amount,
    /// The payee's address. It never changes.
    pub to: String,
    /// The ENS or ERC-8004 name that had this address when the bill was added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payee_name: Option<String>,
    /// The name of the contact that has this address now.
    pub contact: Option<String>,
    /// The payee's name for it, such as an invoice number.
    pub reference: String,
    #[schemars(with = "Option<String>")]
    pub due: Option<Date>,
    /// It is pending, and its due date has passed in UTC.
    pub overdue: bool,
    pub memo: Option<String>,
    pub category: Option<String>,
    pub file: Option<Invoice>,
    /// What its e-invoice says. Nobody has checked that.
    pub file_says: Option<InvoiceClaims>,
    /// Why a person must approve its payment, whatever the rules say.
    pub approval_reasons: Vec<String>,
    /// The name of the agent that added it. It is null for the admin.
    pub added_by: Option<String>,
    #[schemars(with = "Time")]
    pub created_at: Timestamp,
    /// Its newest payment, which may have failed.
    pub payment_id: Option<Uuid>,
    pub payment_status: Option<Status>,
    /// It is pending, and has no payment that may still settle.
    pub payable: bool,
    /// It had been added before, so nothing new was added.
    #[serde(default)]
    pub replayed: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// What an e-invoice says of its payee and its currency.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct InvoiceClaims {
    /// The seller's legal and trading names.
    pub seller: Vec<String>,
    /// Whom it asks to be paid in the seller's place.
    pub payee: Option<String>,
    /// Addresses, IBANs and other accounts to pay into.
    pub accounts: Vec<String>,
    pub currency: String,
    /// By direct debit or from a card.
    pub collected_by_seller: bool,
    /// It corrects an earlier invoice.
    pub is_correction: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BillEvent {
    pub bill_id: Uuid,
    pub status: BillStatus,
    pub network: String,
    pub asset: String,
    pub amount: Amount,
    pub to: String,
    pub reference: String,
    pub due: Option<Date>,
    pub payment_id: Option<Uuid>,
}

/// A receipt, or another file that was attached to a payment afterwards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Attachment {
    pub name: String,
    pub sha256: String,
    /// In bytes.
    pub size: u64,
    #[schemars(with = "Time")]
    pub attached_at: Timestamp,
}

/// A bill's file or an attachment, with its content.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct File {
    pub name: String,
    pub sha256: String,
    #[schemars(with = "String")]
    pub content_base64: Body,
}
