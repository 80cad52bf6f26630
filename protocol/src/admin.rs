//! What only the admin can ask. Each variant names the type of its reply.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::approver::{PublicKey, Verdict};
use crate::backups::BackupSchedule;
use crate::call::Scope;
use crate::external::KeyPlace;
use crate::frame::Secret;
use crate::standing::{Reaction, ScheduleAction, ScheduleTerms, TelegramTerms, WatchTerms};
use crate::treasury::{Treasury, TreasuryOf, TreasuryTerms};
use crate::{Amount, Period, Wei};
#[cfg(doc)]
use crate::{admin_reply, view};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", rename_all = "snake_case", deny_unknown_fields)]
pub enum AdminCall {
    /// Reply: [`admin_reply::LoggedIn`].
    Login,
    /// As `Login`, and it also opens the vault of a daemon that started locked.
    ///
    /// Reply: [`admin_reply::LoggedIn`].
    Unlock,
    /// Makes this connection hold the admin's right, until it is closed or the shell has been idle for
    /// `lock_after`. It then takes no more requests: those go over further connections.
    ///
    /// Reply: [`crate::admin_access::OpenedShell`].
    OpenShell { lock_after: Period },
    /// Reply: [`admin_reply::ChangeReply`].
    Change(Box<Change>),
    /// What a change would do.
    ///
    /// Reply: [`admin_reply::ChangeReply`].
    Preview(Box<Change>),
    /// Reply: see [`Listing`].
    List(Listing),
    /// With a new key, unless a source is given.
    ///
    /// Reply: [`admin_reply::AddedWallet`].
    AddWallet { name: String, source: Option<KeySource> },
    /// With keys that stay in a token or in KMS. For a wallet that has them, it replaces the PIN or the
    /// credentials.
    ///
    /// Reply: [`admin_reply::AddedWallet`].
    AddExternalWallet { name: String, keys: Vec<KeyPlace> },
    /// As a wallet backup under that password, or else in the clear.
    ///
    /// Reply: [`admin_reply::ExportedKey`].
    ExportKey {
        wallet: Option<String>,
        backup_password: Option<Secret>,
        /// In the clear, the Solana key in this form, in place of the EVM key. A backup has both keys.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        solana: Option<SolanaKeyForm>,
    },
    /// Reply: [`admin_reply::PasswordChanged`].
    ChangePassword { password: Secret },
    /// A piece of a full backup. Offset 0 takes a new one, and an empty piece is its end.
    ///
    /// Reply: [`admin_reply::BackupPiece`].
    Backup { offset: u64 },
    /// Makes a folder for scheduled backups, the default one if none is named, and tries writing to it.
    ///
    /// Reply: [`crate::backups::BackupFolder`].
    PrepareBackupFolder { folder: Option<String> },
    /// Waits for the scheduled backup if one is due. With `now`, it makes one in any case.
    ///
    /// Reply: [`crate::backups::BackupStatus`].
    ScheduledBackup { now: bool },
    /// Reply: [`view::Payment`], or null if there is nothing to send.
    Drain(Drain),
    /// Reply: [`view::ApprovalRequest`].
    Decide { approval_request_id: Uuid, decision: Verdict, reason: Option<String> },
    /// Reply: [`view::Payment`].
    Resume { approval_request_id: Uuid, rpc_url: Option<String> },
    /// Reply: [`view::Payment`].
    ZeroAllowance(ZeroAllowance),
    /// Reply: [`admin_reply::ExportedPolicy`].
    ExportPolicy,
    /// Reply: [`admin_reply::PolicyReplay`].
    ReplayPolicy { text: String, limit: u32 },
    /// Reply: [`view::Forecast`].
    Explain(Box<Explain>),
    /// Reply: a list of [`admin_reply::ExposureRow`].
    Exposure,
    /// Reply: a list of [`crate::treasury::ThiefRow`].
    ThiefExposure,
    /// Asks the chain about a treasury, which [`Change::SetTreasury`] then saves.
    ///
    /// Reply: [`crate::treasury::CheckedTreasury`].
    CheckTreasury(Box<TreasuryTerms>),
    /// Reply: the addresses of a network's tokens, for any of which there may be a treasury.
    TreasuryTokens { network: String },
    /// Reply: a list of [`crate::treasury::TreasuryView`].
    Treasuries,
    /// It changes nothing. With `replaced`, it passes over the treasury that is in use.
    ///
    /// Reply: [`crate::treasury::TreasuryRemoval`].
    TreasuryRemoval { of: TreasuryOf, replaced: bool },
    /// Reply: a list of [`crate::audit::AuditEntry`].
    Audit { after: u64, limit: u32, newest: bool },
    /// Reply: [`crate::audit::AuditChain`].
    VerifyAudit,
    /// Reply: [`crate::reconcile::Report`].
    Reconcile { network: Option<String> },
    /// As `Reconcile`, and it takes in the spends that the ledger lacks.
    ///
    /// Reply: [`crate::reconcile::Report`].
    Adopt { network: Option<String> },
    /// As `Reconcile`, and it lets signing go on without those spends.
    ///
    /// Reply: [`crate::reconcile::Report`].
    Dismiss { network: Option<String> },
    /// Takes the chain's word for the next nonce, after the chain was reset.
    ///
    /// Reply: a list of [`admin_reply::RewoundNonce`].
    Rewind { network: String },
    /// Reply: [`admin_reply::ClockReset`].
    ResetClock,
    /// Reply: [`admin_reply::DeliveryView`].
    Redeliver { delivery_id: Uuid },
    /// Reply: [`admin_reply::EnrolmentLink`].
    BeginEnrolment { name: String },
    /// The passkey, once a browser has made it.
    ///
    /// Reply: [`crate::passkey::Passkey`], or null until then.
    Enrolled { code: Uuid },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Listing {
    /// Reply: a list of [`admin_reply::NetworkView`].
    Networks,
    /// Reply: a list of [`admin_reply::TokenView`].
    Tokens,
    /// Reply: a list of [`admin_reply::WalletView`].
    Wallets,
    /// Reply: a list of [`admin_reply::AgentView`].
    Agents,
    /// Reply: a list of [`admin_reply::ContactView`].
    Contacts,
    /// Reply: a list of [`admin_reply::ApproverView`].
    Approvers,
    /// Reply: a list of [`admin_reply::PolicyView`].
    Policies,
    /// Reply: a list of [`view::Alert`].
    Alerts,
    /// Reply: a list of [`admin_reply::AlertKindView`].
    AlertKinds,
    /// Reply: a list of [`admin_reply::WebhookView`].
    Webhooks,
    /// Reply: a list of [`admin_reply::DeliveryView`].
    Deliveries,
    /// Reply: a list of [`admin_reply::WatchView`].
    Watches,
    /// Reply: [`admin_reply::TelegramView`].
    Telegram,
    /// Reply: a list of [`crate::services::Directory`], with only the origin of each URL.
    Directories,
}

/// A change of settings. Each is made whole or not at all, and is in the audit trail.
///
/// The reply is an [`admin_reply::ChangeReply`] with the outcome that the variant names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum Change {
    /// Outcome: [`admin_reply::NetworkView`].
    SetNetwork(NetworkChange),
    /// Outcome: [`admin_reply::Removed`].
    RemoveNetwork { network: String },
    /// Outcome: [`admin_reply::NetworkView`].
    SwitchNetwork { network: String },
    /// Outcome: [`admin_reply::TokenView`].
    SetToken(TokenChange),
    /// Outcome: [`admin_reply::Removed`].
    RemoveToken { key: String, network: Option<String> },
    /// Outcome: [`admin_reply::AgentView`].
    AddAgent { name: String, wallet: Option<String>, terms: AgentTerms },
    /// Outcome: [`admin_reply::AgentView`].
    UpdateAgent { agent: String, terms: AgentTerms },
    /// Outcome: [`admin_reply::FreezeState`].
    PauseAgent { agent: String, paused: bool },
    /// Outcome: [`admin_reply::RevokedAgent`].
    RevokeAgent { agent: String },
    /// Outcome: [`admin_reply::RotatedToken`].
    RotateAgentToken { agent: String },
    /// Has the socket admit an OS user for as long as the agent is neither revoked nor expired.
    ///
    /// Outcome: [`admin_reply::AgentView`].
    EnrolAgent { agent: String, uid: u32 },
    /// Outcome: [`admin_reply::FreezeState`].
    Freeze { agent: Option<String>, wallet: Option<String> },
    /// Outcome: [`admin_reply::FreezeState`].
    Unfreeze { agent: Option<String>, wallet: Option<String> },
    /// Outcome: [`admin_reply::WalletView`].
    SetWallet { wallet: String, outside_spends: OutsideSpends },
    /// Outcome: [`admin_reply::AddedManualApproval`].
    AddManualApproval(ManualApproval),
    /// Adds a rule, with the keys of a policy file, or replaces the one that was added under its name.
    ///
    /// Outcome: [`admin_reply::SavedRule`].
    SetRule { rule: serde_json::Value },
    /// Outcome: [`admin_reply::Removed`].
    RemovePolicy { policy: String },
    /// Outcome: [`admin_reply::AppliedPolicy`].
    ApplyPolicy { text: String },
    /// Outcome: [`admin_reply::ContactView`].
    SetContact { name: String, address: String, network: Option<String>, trust: Trust, note: Option<String> },
    /// Outcome: [`admin_reply::Removed`].
    RemoveContact { name: String },
    /// Outcome: [`admin_reply::NoOutcome`].
    SetDirectory { name: String, url: Secret },
    /// Outcome: [`admin_reply::Removed`].
    RemoveDirectory { name: String },
    /// Outcome: [`admin_reply::ApproverView`].
    AddApprover { name: String, role: Role, groups: Vec<String>, public_key: PublicKey },
    /// Outcome: [`admin_reply::Removed`].
    RemoveApprover { name: String },
    /// How many admins or owners must sign a change of settings; 0 for none.
    ///
    /// Outcome: [`admin_reply::QuorumSize`].
    SetQuorum { need: u32 },
    /// Outcome: [`admin_reply::ApprovalLimits`].
    SetApprovalLimits { expires_after: Option<Period>, max_open: Option<u32> },
    /// Outcome: [`admin_reply::WebhookView`].
    AddWebhook { url: String, events: Vec<String>, secret: Secret },
    /// Outcome: [`admin_reply::Removed`].
    RemoveWebhook { id: Uuid },
    /// Without terms, the bot is removed.
    ///
    /// Outcome: [`admin_reply::TelegramView`].
    SetTelegram { terms: Option<TelegramTerms> },
    /// Outcome: [`admin_reply::ApprovalUrl`].
    SetApprovalUrl { url: Option<String> },
    /// Outcome: [`admin_reply::AddedPasskey`].
    AddPasskey { name: String, role: Role, groups: Vec<String>, passkey: crate::passkey::Passkey },
    /// Outcome: [`admin_reply::RemovedPasskeys`].
    RemovePasskeys { name: String },
    /// Outcome: [`admin_reply::WatchView`].
    SetWatch(WatchTerms),
    /// Outcome: [`admin_reply::NoOutcome`].
    SetTreasury { treasury: Treasury },
    /// Outcome: [`admin_reply::NoOutcome`].
    ForgetTreasury { treasury: Treasury },
    /// Without a schedule, no more backups are made.
    ///
    /// Outcome: [`admin_reply::NoOutcome`].
    SetBackupSchedule { schedule: Option<BackupSchedule> },
    /// Outcome: [`admin_reply::AlertReaction`].
    SetAlert { alert: String, reaction: Option<Reaction>, above: Option<Amount> },
    /// Outcome: [`crate::reply::Schedule`].
    AddSchedule(Box<ScheduleTerms>),
    /// Outcome: [`crate::reply::ScheduleChanged`].
    SteerSchedule { name: String, action: ScheduleAction },
    /// Outcome: [`admin_reply::RaisedBudget`].
    RaiseBudget { agent: String, network: String, token: String, amount: Amount, expires_in: Option<Period> },
    /// Outcome: that of the last change, or [`admin_reply::NoOutcome`] if there is none.
    Several { changes: Vec<Change> },
}

/// Absent values stay as they are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkChange {
    pub key: String,
    pub chain_id: Option<u64>,
    /// It is the Solana cluster that its endpoints serve.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub solana: bool,
    /// It takes Tempo's transactions and fees. That cannot be undone.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub tempo: bool,
    /// On Tempo, the token that pays every fee, or `sent` for the one that a payment sends. With a
    /// paymaster, the token that it takes, or `none` for a sponsor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fee_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_token_fee: Option<Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bundler_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paymaster_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paymaster_context: Option<serde_json::Map<String, serde_json::Value>>,
    /// Removes the bundler and the paymaster.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub no_paymaster: bool,
    pub name: Option<String>,
    pub rpc_urls: Vec<String>,
    /// Uniswap v3's SwapRouter02. It goes together with the quoter, a QuoterV2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uniswap_router: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uniswap_quoter: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jupiter_url: Option<String>,
    /// For each endpoint. Zero has the daemon learn it again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calls_per_second: Option<u32>,
    pub explorer_url: Option<String>,
    pub native_symbol: Option<String>,
    pub confirmations: Option<u64>,
    pub min_tip_wei: Option<Wei>,
    pub op_stack: Option<bool>,
    pub max_gas_per_tx: Option<Amount>,
    pub daily_gas: Option<Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cctp: Option<Box<crate::cctp::DeploymentChange>>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approve_above: Option<Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_deposit: Option<Amount>,
    /// The limits that it no longer has.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub remove_limits: Vec<TokenLimit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<crate::price::PriceChange>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenLimit {
    PerTx,
    Daily,
    Weekly,
    ApproveAbove,
    MaxDeposit,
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
    /// The text of a key file: an EVM key in hex, a Solana key in either [`SolanaKeyForm`], or a phrase.
    Hex(Secret),
    Mnemonic {
        phrase: Secret,
        passphrase: Secret,
        path: String,
    },
    Keystore {
        file: String,
        password: Secret,
    },
    WalletBackup {
        file: String,
        password: Secret,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SolanaKeyForm {
    /// As Phantom has it.
    Base58,
    /// As `solana-keygen` has it.
    Json,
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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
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
