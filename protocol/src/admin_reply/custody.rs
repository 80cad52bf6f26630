//! Logging in, keys, backups and passkeys. What holds a secret or a backup has no `Debug`.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::external::ExternalKeyView;
use crate::frame::Secret;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoggedIn {}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddedWallet {
    pub name: String,
    pub address: String,
    pub solana_address: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub external_keys: Vec<ExternalKeyView>,
    /// The wallet was there, and got a new PIN or new credentials.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub updated: bool,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// It has no tag: the caller knows which form it asked for, and can read that type directly.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ExportedKey {
    Clear(ClearKey),
    Encrypted(WalletBackupFile),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ClearKey {
    pub address: String,
    /// `0x` and 64 hex digits, or a Solana key in the form that was asked for.
    pub private_key: Secret,
    pub warnings: Vec<String>,
}

/// The content of a file in AgentPay SDK's wallet backup format. Clients save it as it is.
#[derive(Clone, Serialize, Deserialize)]
pub struct WalletBackupFile(pub Map<String, Value>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PasswordChanged {
    pub changed: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct BackupPiece {
    /// Empty at the end of the backup.
    pub hex: String,
}

/// Whoever opens this link can offer a passkey.
#[derive(Clone, Serialize, Deserialize)]
pub struct EnrolmentLink {
    pub code: Uuid,
    pub url: String,
}
