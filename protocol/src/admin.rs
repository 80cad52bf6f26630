//! What only the admin can ask.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::approver::{PublicKey, Verdict};
use crate::call::Scope;
use crate::frame::Secret;
use crate::standing::{Reaction, ScheduleAction, ScheduleTerms, TelegramTerms, WatchTerms};
use crate::{Amount, Period, Wei};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", rename_all = "snake_case", deny_unknown_fields)]
pub enum AdminCall {
    Login,
    /// As `Login`, and it also opens the vault of a daemon that started locked.
    Unlock,
    Change(Box<Change>),
    /// What a change would do.
    Preview(Box<Change>),
    List(Listing),
    /// With a new key, unless a source is given.
    AddWallet {
        name: String,
        source: Option<KeySource>,
    },
    /// As a wallet backup under that password, or else in the clear.
    ExportKey {
        wallet: Option<String>,
        backup_password: Option<Secret>,
    },
    ChangePassword {
        password: Secret,
    },
    /// A piece of a full backup. Offset 0 takes a new one, and an empty piece is its end.
    Backup {
        offset: u64,
    },
    Drain(Drain),
    Decide {
        approval_request_id: Uuid,
        decision: Verdict,
        reason: Option<String>,
    },
    Resume {
        approval_request_id: Uuid,
        rpc_url: Option<String>,
    },
    ZeroAllowance(ZeroAllowance),
    ExportPolicy,
    ReplayPolicy {
        text: String,
        limit: u32,
    },
    Explain(Box<Explain>),
    Exposure,
    Audit {
        after: u64,
        limit: u32,
        newest: bool,
    },
    VerifyAudit,
    Reconcile {
        network: Option<String>,
    },
    /// As `Reconcile`, and it takes in the spends that the ledger lacks.
    Adopt {
        network: Option<String>,
    },
    /// As `Reconcile`, and it lets signing go on without those spends.
    Dismiss {
        network: Option<String>,
    },
    /// Takes the chain's word for the next nonce, after the chain was reset.
    Rewind {
        network: String,
    },
    ResetClock,
    Redeliver {
        delivery_id: Uuid,
    },
    BeginEnrolment {
        name: String,
    },
    /// The passkey, once a browser has made it.
    Enrolled {
        code: Uuid,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Listing {
    Networks,
    Tokens,
    Wallets,
    Agents,
    Contacts,
    Approvers,
    Policies,
    Alerts,
    AlertKinds,
    Webhooks,
    Deliveries,
    Watches,
    Telegram,
}

/// A change of settings. Each is made whole or not at all, and is in the audit trail.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum Change {
    SetNetwork(NetworkChange),
    RemoveNetwork {
        network: String,
    },
    SwitchNetwork {
        network: String,
    },
    SetToken(TokenChange),
    RemoveToken {
        key: String,
        network: Option<String>,
    },
    AddAgent {
        name: String,
        wallet: Option<String>,
        terms: AgentTerms,
    },
    UpdateAgent {
        agent: String,
        terms: AgentTerms,
    },
    PauseAgent {
        agent: String,
        paused: bool,
    },
    RevokeAgent {
        agent: String,
    },
    RotateAgentToken {
        agent: String,
    },
    Freeze {
        agent: Option<String>,
        wallet: Option<String>,
    },
    Unfreeze {
        agent: Option<String>,
        wallet: Option<String>,
    },
    SetWallet {
        wallet: String,
        outside_spends: OutsideSpends,
    },
    AddManualApproval(ManualApproval),
    /// Adds a rule, with the keys of a policy file, or replaces the one that was added under its name.
    SetRule {
        rule: serde_json::Value,
    },
    RemovePolicy {
        policy: String,
    },
    ApplyPolicy {
        text: String,
    },
    SetContact {
        name: String,
        address: String,
        network: Option<String>,
        trust: Trust,
        note: Option<String>,
    },
    RemoveContact {
        name: String,
    },
    AddApprover {
        name: String,
        role: Role,
        groups: Vec<String>,
        public_key: PublicKey,
    },
    RemoveApprover {
        name: String,
    },
    /// How many admins or owners must sign a change of settings; 0 for none.
    SetQuorum {
        need: u32,
    },
    SetApprovalLimits {
        expires_after: Option<Period>,
        max_open: Option<u32>,
    },
    AddWebhook {
        url: String,
        events: Vec<String>,
        secret: Secret,
    },
    RemoveWebhook {
        id: Uuid,
    },
    /// Without terms, the bot is removed.
    SetTelegram {
        terms: Option<TelegramTerms>,
    },
    SetApprovalUrl {
        url: Option<String>,
    },
    AddPasskey {
        name: String,
        role: Role,
        groups: Vec<String>,
        passkey: crate::passkey::Passkey,
    },
    RemovePasskeys {
        name: String,
    },
    SetWatch(WatchTerms),
    SetAlert {
        alert: String,
        reaction: Option<Reaction>,
        above: Option<Amount>,
    },
    AddSchedule(Box<ScheduleTerms>),
    SteerSchedule {
        name: String,
        action: ScheduleAction,
    },
    RaiseBudget {
        agent: String,
        network: String,
        token: String,
        amount: Amount,
        expires_in: Option<Period>,
    },
    Several {
        changes: Vec<Change>,
    },
}

/// Absent values stay as they are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkChange {
    pub key: String,
    pub chain_id: Option<u64>,
    pub name: Option<String>,
    pub rpc_urls: Vec<String>,
    pub explorer_url: Option<String>,
    pub native_symbol: Option<String>,
    pub confirmations: Option<u64>,
    pub min_tip_wei: Option<Wei>,
    pub op_stack: Option<bool>,
    pub max_gas_per_tx: Option<Amount>,
    pub daily_gas: Option<Amount>,
}

/// Absent values stay as they are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TokenChange {
    pub key: String,
    pub network: String,
    pub symbol: Option<String>,
    pub native: bool,
    pub address: Option<String>,
    pub decimals: Option<u8>,
    pub per_tx: Option<Amount>,
    pub daily: Option<Amount>,
    pub weekly: Option<Amount>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentTerms {
    pub groups: Option<Vec<String>>,
    pub scopes: Option<Vec<Scope>>,
    pub expires_in: Option<Period>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ManualApproval {
    pub min_amount_wei: Wei,
    pub max_amount_wei: Wei,
    pub priority: u32,
    pub tokens: Vec<String>,
    pub allow_native_eth: bool,
    pub network: Option<String>,
    pub recipient: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ZeroAllowance {
    pub wallet: Option<String>,
    pub network: String,
    pub token: String,
    pub spender: String,
    pub permit2: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Explain {
    pub agent: Option<String>,
    pub network: String,
    pub token: String,
    pub to: String,
    pub amount: Amount,
    pub category: Option<String>,
    pub memo: Option<String>,
    pub at: Option<Timestamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum KeySource {
    Hex(Secret),
    Mnemonic { phrase: Secret, passphrase: Secret, path: String },
    Keystore { file: String, password: Secret },
    WalletBackup { file: String, password: Secret },
}

/// All of one token, or with none all of the network's coin that the fee leaves.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drain {
    pub wallet: Option<String>,
    pub network: String,
    pub token: Option<String>,
    pub to: String,
}

/// What a wallet does when the chain shows a spend that the ledger did not sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OutsideSpends {
    Stop,
    Alert,
}

/// How far the owner trusts a counterparty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Trust {
    Blocked,
    #[default]
    Unknown,
    Known,
    Trusted,
}

/// Each role can do all that the ones before it can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Reads requests and payments.
    Viewer,
    /// Decides on payments.
    Approver,
    /// Freezes, and decides on changes of settings.
    Admin,
    /// Decides on changes of approvers and of the quorum.
    Owner,
}
