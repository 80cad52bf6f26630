//! Keys that stay outside the vault: in a PKCS#11 token, or in AWS KMS.

use serde::{Deserialize, Serialize};

use crate::frame::Secret;
use crate::text::printable;

/// The warning of a payment that holds its budget until its signer answers.
pub const WAITS_FOR_SIGNER: &str =
    "it waits for the wallet's signer, which is unavailable; `agentpay status` gives the cause";

/// Where a key is, and what it takes to use it. The vault stores it in this form.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum KeyPlace {
    Pkcs11(Pkcs11Key),
    AwsKms(KmsKey),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pkcs11Key {
    /// An absolute path, as the daemon sees it.
    pub module: String,
    /// The token's label.
    pub token: String,
    pub label: String,
    pub pin: Secret,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KmsKey {
    /// An id, an ARN or an alias.
    pub key_id: String,
    pub region: String,
    /// In place of the region's public one.
    pub endpoint: Option<String>,
    pub credentials: AwsCredentials,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AwsCredentials {
    pub access_key_id: String,
    pub secret_access_key: Secret,
    pub session_token: Option<Secret>,
}

impl KeyPlace {
    /// It has no secret.
    pub fn name(&self) -> String {
        let name = match self {
            Self::Pkcs11(key) => format!("PKCS#11 key {} of token {}", key.label, key.token),
            Self::AwsKms(key) => format!("AWS KMS key {}", key.key_id),
        };
        printable(&name, 200)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExternalKeyView {
    pub address: String,
    /// See [`KeyPlace::name`].
    pub signer: String,
}

impl ExternalKeyView {
    /// What a backup, and a restore of it, must say.
    pub fn not_in_backup(&self) -> String {
        format!(
            "no backup holds the key of {}, which is {}; a full backup has only its PIN or credentials, and \
             if that key is lost, so is the money",
            self.address, self.signer
        )
    }
}
