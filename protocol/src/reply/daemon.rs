//! The daemon's own state.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::protection::Protection;
use crate::backups::BackupStatus;
use crate::error::variant_name;
use crate::reconcile::Problem;
use crate::schema::Time;

/// The reply to a call that has nothing to return: `{}`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Empty {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Agents are other OS users, who cannot touch the daemon or its files.
    Service,
    SameUser,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&variant_name(self))
    }
}

/// A locked daemon cannot read its ledger, and leaves out what it would take from there.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DaemonStatus {
    /// The first wallet's.
    pub address: Option<String>,
    /// The first wallet's, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub solana_address: Option<String>,
    /// Those of every wallet, in every family of networks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub addresses: Option<Vec<String>>,
    /// Those of `addresses` whose keys are in a token or in KMS, so that no backup can hold them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub external_addresses: Vec<String>,
    pub pid: u32,
    pub version: String,
    pub protocol: u64,
    /// Whether no wallet can sign.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frozen: Option<bool>,
    pub mode: Mode,
    #[serde(default)]
    pub locked: bool,
    /// How far the daemon's clock, which never goes back, is ahead of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clock_lead_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problems: Option<Vec<Problem>>,
    /// This and the next two are absent from a daemon of an earlier release.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub process: Option<DaemonProcess>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protections: Option<Vec<Protection>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backups: Option<BackupStatus>,
}

/// How the daemon runs, and which other OS users it admits.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DaemonProcess {
    pub uid: u32,
    /// Those of `--allow-admin-euid`.
    pub admin_uids: Vec<u32>,
    /// Those of `--allow-agent-euid`.
    pub agent_uids: Vec<u32>,
    /// It was started with `--service`.
    #[serde(default)]
    pub has_own_user: bool,
    /// All the users that agents are taken to run as. A locked daemon does not know those that are enrolled.
    pub uids_of_agents: Vec<u32>,
    /// `daemon start` made it, so no terminal or service manager waits for it.
    pub is_background: bool,
    #[schemars(with = "Time")]
    pub started_at: Timestamp,
}

impl DaemonProcess {
    pub fn admits_admin(&self, uid: u32) -> bool {
        uid == self.uid || self.admin_uids.contains(&uid)
    }
}

/// A locked daemon's reply to the right password.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Unlocked {
    pub locked: bool,
}
