//! What the daemon answers.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::call::Labels;
use crate::error::variant_name;
use crate::family::Family;
use crate::schema::Time;
use crate::swap::SwapView;
use crate::{Amount, Error, Violation, Wei};

/// An `approved` payment is cleared, and not signed yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Denied,
    PendingApproval,
    Approved,
    Rejected,
    Expired,
    Signed,
    Broadcast,
    Confirmed,
    Reverted,
    Cancelled,
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&variant_name(self))
    }
}

/// The `command` of a transfer into a wallet.
pub const RECEIVE: &str = "receive";
/// The command of a sign-in to a seller, which pays nothing.
pub const SIGN_IN: &str = "sign-in";

/// What a spend does, as the daemon decoded it. Nothing in it is the agent's word.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    /// `transfer`, `transfer-native`, `approve`, `broadcast`, `sign`, `fetch`, `receive`, `fill-nonce`,
    /// `delegate-wallet`, `close-channel`, `bridge`, `mint`, `open-account` or `adopted`.
    pub command: String,
    pub description: String,
    pub chain_id: u64,
    pub network_name: String,
    pub from: String,
    pub asset: String,
    pub asset_id: String,
    pub decimals: u8,
    pub amount: Amount,
    pub amount_wei: Wei,
    pub counterparty: String,
}

impl Summary {
    pub fn family(&self) -> Family {
        Family::of_chain_id(self.chain_id)
    }

    /// A fee on its network, in whole units of the native token.
    pub fn fee(&self, base_units: Wei) -> Amount {
        Amount::from_base(base_units.0, self.family().native_decimals())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Payment {
    pub payment_id: Uuid,
    pub status: Status,
    #[serde(rename = "final")]
    pub is_final: bool,
    /// Grows with each change.
    pub revision: u64,
    #[serde(flatten)]
    pub summary: Summary,
    /// Its value when it was recorded, if a rule in dollars covers its token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_usd: Option<Amount>,
    #[serde(default)]
    pub direction: crate::call::Direction,
    /// The ENS or ERC-8004 name by which its recipient was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payee_name: Option<String>,
    pub wallet: String,
    pub agent: Option<String>,
    pub agent_key_id: Option<Uuid>,
    /// Whether the daemon sends it.
    pub broadcast: bool,
    pub holds_budget: bool,
    #[schemars(with = "Time")]
    pub created_at: Timestamp,
    #[schemars(with = "Time")]
    pub updated_at: Timestamp,
    #[serde(flatten)]
    pub labels: Labels,
    /// The owner's note.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency_key: Option<String>,
    #[serde(default)]
    pub replayed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub possible_duplicate_of: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Why it was not paid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Error>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_request_id: Option<Uuid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub expires_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub approval_reasons: Vec<String>,
    /// It takes approvers' own keys, and the vault password will not do.
    #[serde(default)]
    pub needs_quorum: bool,
    #[serde(default)]
    pub cancel_requested: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transaction: Option<Transaction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub authorization: Option<Authorization>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub receipt: Option<Receipt>,
    /// The token that pays the fee, if not the native one. Amounts of the fee in wei are 10^-18 of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_asset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purchase: Option<crate::fetch::Purchase>,
    #[serde(flatten)]
    pub swap: Option<SwapView>,
    /// For a deposit in a payment channel, and for a call that is paid from one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<crate::channel::ChannelView>,
    /// For such a call. The amount is then the call's own, and `payment_id` is the channel's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call_id: Option<Uuid>,
    /// A page at which an approver can decide with a passkey.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_url: Option<String>,
    /// It is a reservation that was not executed yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reserved: bool,
    /// It goes to another of the owner's wallets.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub internal: bool,
    /// The schedule, top-up, batch or bill that made it, or the payment whose step it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mandate: Option<Value>,
    /// Receipts and other files that were attached to it afterwards.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attachments: Vec<crate::bill::Attachment>,
    /// For work of several transactions: all of them in order, with this payment's own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bridge: Option<crate::cctp::BridgeView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub command: String,
    pub description: String,
    pub network: String,
    /// The most that its network fee was expected to be, in `fee_asset`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_fee: Option<Amount>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_asset: Option<String>,
    /// Absent until it has begun.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// Absent also where somebody else has made the step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payment_id: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tx_hash: Option<String>,
    /// Why it does not get on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waits_for: Option<String>,
}

impl Payment {
    /// Whether its own transaction is mined, and a later step has yet to deliver the money.
    pub fn is_in_flight(&self) -> bool {
        self.status == Status::Broadcast && self.receipt.is_some() && !self.steps.is_empty()
    }

    /// It is no longer sent, and nothing can replace it. Within minutes it lands or is proven dead.
    pub fn is_left_to_expire(&self) -> bool {
        let expires = self.transaction.as_ref().is_some_and(Transaction::expires);
        expires && self.status == Status::Signed && self.failure.is_some() && !self.is_final
    }

    /// Whether it is a deposit whose unspent part is on its way back.
    pub fn is_closing_channel(&self) -> bool {
        self.channel.as_ref().is_some_and(|channel| channel.state == crate::channel::ChannelState::Closing)
    }

    /// For a reader who may know of the payment, and must not be able to make it.
    pub fn hide_signatures(&mut self) {
        const HIDDEN: &str = "<redacted>";
        if let Some(transaction) = &mut self.transaction {
            transaction.raw_hex = HIDDEN.into();
            transaction.signature_hex = HIDDEN.into();
            // On Solana the hash is the signature, and the rest of the transaction can be worked out.
            if self.summary.family() == Family::Solana && !self.broadcast && self.receipt.is_none() {
                transaction.hash = HIDDEN.into();
                transaction.hashes.clear();
                transaction.explorer_url = None;
            }
        }
        if let Some(authorization) = &mut self.authorization {
            authorization.signature_hex = HIDDEN.into();
        }
    }
}

/// The version of the transaction that was mined, or else the newest.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Transaction {
    /// It, the type and the fees per gas are 0 with a `last_valid_block_height` or a `user_operation`.
    pub nonce: u64,
    pub tx_type: u8,
    pub gas_limit: u64,
    pub max_fee_per_gas_wei: Wei,
    pub max_priority_fee_per_gas_wei: Wei,
    pub max_cost_wei: Wei,
    pub hash: String,
    /// Every version that was signed, oldest first.
    pub hashes: Vec<String>,
    pub raw_hex: String,
    pub signature_hex: String,
    /// Whether it has been put to a node, whatever came of that.
    pub offered: bool,
    pub rpc_url: Option<String>,
    pub explorer_url: Option<String>,
    /// On Solana, the height of the last block that can hold it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_valid_block_height: Option<u64>,
    /// With it, `hash` is the operation's until it is mined, and then its bundle's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user_operation: Option<UserOperation>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct UserOperation {
    pub hash: String,
    #[schemars(with = "Time")]
    pub valid_until: Timestamp,
}

impl Transaction {
    /// Whether it ends by itself, and takes none of the wallet's nonces.
    fn expires(&self) -> bool {
        self.last_valid_block_height.is_some() || self.user_operation.is_some()
    }

    pub fn used_nonce(&self) -> Option<u64> {
        (!self.expires()).then_some(self.nonce)
    }

    /// As a Solana node takes it. `None` on other networks, and where the bytes are hidden.
    pub fn raw_base64(&self) -> Option<String> {
        self.last_valid_block_height?;
        let raw = hex::decode(self.raw_hex.strip_prefix("0x")?).ok()?;
        Some(STANDARD.encode(raw))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Authorization {
    pub signature_hex: String,
    pub digest: String,
    pub typed_data: Option<Value>,
    #[schemars(with = "Option<Time>")]
    pub valid_until: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Receipt {
    pub tx_hash: String,
    pub block_number: u64,
    pub block_hash: String,
    pub transaction_index: u64,
    pub success: bool,
    pub fee_wei: Wei,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Allow,
    Approve,
    Deny,
}

/// A decision on which nothing was done: the answer to a dry run and to `explain`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Forecast {
    pub decision: Outcome,
    pub violations: Vec<Violation>,
    pub approval_reasons: Vec<String>,
    /// The names of the rules that apply.
    pub rules: Vec<String>,
    #[serde(flatten)]
    pub summary: Summary,
    #[serde(flatten)]
    pub swap: Option<SwapView>,
    pub max_fee: Option<Amount>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    /// The most that its swaps and bridges can cost on top of the payment, with their gas.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub route_cost: Vec<crate::route::Sum>,
    /// Its value now, if a rule in dollars covers its token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_usd: Option<Amount>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bridge: Option<crate::cctp::BridgeView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Budget {
    pub rule: String,
    pub asset: String,
    pub window: String,
    pub limit: Amount,
    pub used: Amount,
    pub remaining: Amount,
    /// The part of `used` that has not settled.
    pub held: Amount,
    /// `amount`, `gas` or `count`, or `chain` for a treasury's limit on the chain.
    pub kind: String,
    pub network: Option<String>,
    #[schemars(with = "Option<Time>")]
    pub resets_at: Option<Timestamp>,
    /// The wallet or agent whose share this is, for a rule that gives each its own.
    pub pool: Option<String>,
    /// The recipients, services or categories that it counts, in words. Absent if it counts all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only_for: Option<String>,
    /// The lowest limit that any rule sets for one payment of the asset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub per_tx: Option<Amount>,
    /// The lowest amount of the asset above which any rule asks a person.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approve_above: Option<Amount>,
    /// `USD` for a budget in dollars.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub currency: Option<String>,
    /// The symbols of the tokens that a budget in dollars names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Balance {
    pub network: String,
    pub chain_id: u64,
    pub wallet: String,
    pub asset: String,
    pub asset_id: String,
    /// Absent where the network did not answer.
    pub amount: Option<Amount>,
    pub amount_wei: Option<Wei>,
    /// Burnt on another network for this wallet, and not minted yet. It is no part of `amount`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub in_flight: Option<Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unavailable: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ApprovalStatus {
    Pending,
    Approved,
    Rejected,
    Completed,
    Expired,
}

/// A payment, or a change of settings, that waits or waited for people.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ApprovalRequest {
    pub id: Uuid,
    pub status: ApprovalStatus,
    #[schemars(with = "Time")]
    pub created_at: Timestamp,
    #[schemars(with = "Time")]
    pub expires_at: Timestamp,
    pub reasons: Vec<String>,
    /// Who must still sign, in words. Empty where any one approver or the vault password will do.
    pub needs: Vec<String>,
    pub approved_by: Vec<String>,
    pub rejection_reason: Option<String>,
    /// Exactly what a decision is about, and what an approver's key signs.
    pub intent: Value,
    #[serde(flatten)]
    pub payment: Option<ApprovalPayment>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ApprovalPayment {
    pub payment_id: Uuid,
    pub agent: String,
    pub agent_key_id: Uuid,
    pub recipient: String,
    /// A contact's name, `paid before` or `new`.
    pub recipient_is: String,
    #[serde(flatten)]
    pub summary: Summary,
    /// Its value when it was asked for, if a rule in dollars covers its token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_usd: Option<Amount>,
    pub broadcast: bool,
    /// The most that its fees came to when it was asked for, in the network's coin.
    pub max_fee: Amount,
    pub fee_asset: String,
    #[serde(flatten)]
    pub labels: Labels,
    /// What each budget that applies would have left.
    pub budget_after: Vec<Budget>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Alert {
    pub kind: String,
    pub message: String,
    #[schemars(with = "Time")]
    pub at: Timestamp,
}
