//! What the tasks of a running daemon share.

use std::sync::{Arc, Mutex};

use agentpay_hardware::Signers;
use agentpay_protocol::home::Home;
use agentpay_vault::Vault;
use tokio::sync::watch;

use super::access::Access;
use super::enrolments::Enrolments;
use super::gate::Gate;
use super::hub::Hub;
use super::launch::Launch;
use super::limits::Limits;
use super::shells::Shells;
use crate::Engine;
use crate::doctor::Doctor;
use crate::fetch::shares::Shares;
use crate::nodes::Nodes;
use crate::report::{Searches, Statements};
use crate::scheduled_backup::shared::Backups;

pub struct Server {
    pub home: Home,
    pub access: Access,
    pub launch: Launch,
    pub engine: Arc<Engine>,
    pub nodes: Arc<Nodes>,
    pub hub: Arc<Hub>,
    pub doctor: Doctor,
    pub gate: Gate,
    pub shells: Shells,
    pub limits: Limits,
    pub shares: Arc<Shares>,
    pub vault: Mutex<Vault>,
    pub signers: Arc<Signers>,
    /// A full backup that an admin is reading. The file has no name.
    pub backup: Mutex<Option<std::fs::File>>,
    pub backups: Backups,
    pub enrolments: Enrolments,
    pub searches: Searches,
    pub statements: Statements,
    pub stopping: watch::Sender<bool>,
}
