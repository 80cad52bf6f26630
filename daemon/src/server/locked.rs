//! A daemon that was started without its password. It tells its status, and waits for the admin.

use std::sync::Arc;
use std::time::Duration;

use agentpay_payments::errors::unauthorized;
use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::{self, Auth, MAX_REQUEST_BYTES, Reply, Request, Secret};
use agentpay_protocol::home::Home;
use agentpay_protocol::reply::{DaemonStatus, Unlocked};
use agentpay_protocol::{Code, Error, Result};
use agentpay_vault::Vault;
use interprocess::os::unix::uds_local_socket::tokio::{Listener, Stream};
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{Mutex, Semaphore, mpsc};
use zeroize::Zeroizing;

use super::access::Access;
use super::gate::Gate;
use super::launch::Launch;
use super::socket;
use crate::protections;
use crate::setup::vault_error;

const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// Connections at a time from users that the command line does not name.
const MAX_UNKNOWN_USERS: usize = 32;

/// What the password opens: the keys, and the means to check it again.
pub struct OpenVault {
    pub vault: Vault,
    pub gate: Gate,
}

impl OpenVault {
    pub fn open(home: &Home, password: Secret) -> Result<Self> {
        let (vault, password_key) =
            Vault::open(&home.vault(), password.expose()).map_err(|error| vault_error(home, error))?;
        if !vault.memory_is_locked() {
            tracing::warn!(
                "key memory could not be locked against swapping; raise the limit that `ulimit -l` shows"
            );
        }
        let gate = Gate::new(&password, password_key, &vault.header().kdf)?;
        Ok(Self { vault, gate })
    }
}

struct LockedServer {
    home: Home,
    access: Access,
    launch: Launch,
    /// Held while a password is tried, since each try takes 64 MB.
    opened: Mutex<mpsc::Sender<OpenVault>>,
    unknown_users: Semaphore,
}

#[derive(Serialize)]
#[serde(untagged)]
enum LockedReply {
    Status(Box<DaemonStatus>),
    Unlocked(Unlocked),
}

pub async fn wait_for_admin(listener: &Listener, home: &Home, access: &Access, launch: &Launch) -> OpenVault {
    let (sender, mut opened) = mpsc::channel(1);
    let server = Arc::new(LockedServer {
        home: home.clone(),
        access: access.clone(),
        launch: launch.clone(),
        opened: Mutex::new(sender),
        unknown_users: Semaphore::new(MAX_UNKNOWN_USERS),
    });
    tracing::info!(pid = std::process::id(), "locked; waiting for `agentpay admin unlock`");
    loop {
        tokio::select! {
            biased;
            Some(vault) = opened.recv() => return vault,
            stream = socket::accept(listener) => {
                tokio::spawn(Arc::clone(&server).serve(stream));
            }
        }
    }
}

impl LockedServer {
    /// One request for each connection.
    async fn serve(self: Arc<Self>, stream: Stream) {
        let Some(uid) = socket::peer_uid(&stream) else { return };
        // Enrolled users are listed in the ledger, which is closed. So any user is told of the lock.
        let _visit = if self.access.admits(uid) {
            None
        } else {
            let Ok(visit) = self.unknown_users.try_acquire() else { return };
            Some(visit)
        };
        let mut line = Zeroizing::new(Vec::with_capacity(2_048));
        let mut reader = BufReader::new(&stream).take(MAX_REQUEST_BYTES as u64 + 1);
        let read = tokio::time::timeout(READ_TIMEOUT, reader.read_until(b'\n', &mut line)).await;
        if !matches!(read, Ok(Ok(_))) {
            return;
        }
        let reply = match Request::parse(&line, MAX_REQUEST_BYTES) {
            Ok(request) => Reply::new(Some(request.id), self.answer(uid, request).await),
            Err(error) => Reply::new(None, Err(error)),
        };
        let Ok(mut reply_line) = serde_json::to_vec(&reply) else { return };
        reply_line.push(b'\n');
        let _ = (&stream).write_all(&reply_line).await;
    }

    async fn answer(&self, uid: u32, request: Request) -> Result<LockedReply> {
        match (request.call, request.auth) {
            (Call::Status, _) => {
                let mut status = self.status()?;
                if !self.access.admits(uid) {
                    status.address = None;
                }
                Ok(LockedReply::Status(Box::new(status)))
            }
            (Call::Admin(AdminCall::Unlock), Auth::Password(password)) if self.access.admits_admin(uid) => {
                self.unlock(password).await?;
                Ok(LockedReply::Unlocked(Unlocked { locked: false }))
            }
            (Call::Admin(AdminCall::Unlock), _) => {
                Err(unauthorized("only an admin's user can unlock, with the vault password"))
            }
            _ => Err(Error::new(Code::DaemonUnavailable, "the daemon is locked, and did nothing")
                .hint("an admin can run `agentpay admin unlock`")
                .retryable(true)),
        }
    }

    fn status(&self) -> Result<DaemonStatus> {
        Ok(DaemonStatus {
            address: Some(crate::first_address(&self.home)?),
            solana_address: crate::first_solana_address(&self.home),
            addresses: None,
            external_addresses: Vec::new(),
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            protocol: frame::VERSION,
            frozen: None,
            mode: self.access.mode(),
            locked: true,
            clock_lead_seconds: None,
            problems: None,
            process: Some(self.launch.process(&self.access, Vec::new())),
            protections: Some(protections::while_locked()),
            backups: None,
        })
    }

    async fn unlock(&self, password: Secret) -> Result<()> {
        let opened = self.opened.lock().await;
        if opened.is_closed() {
            // Another connection has unlocked it.
            return Ok(());
        }
        let vault = tokio::task::block_in_place(|| OpenVault::open(&self.home, password))?;
        let _ = opened.try_send(vault);
        Ok(())
    }
}
