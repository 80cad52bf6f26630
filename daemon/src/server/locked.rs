//! A daemon that was started without its password. It tells its status, and waits for the admin.

use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::{self, Auth, MAX_REQUEST_BYTES, Reply, Request};
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result};
use interprocess::local_socket::traits::StreamCommon;
use interprocess::local_socket::traits::tokio::Listener as _;
use interprocess::os::unix::uds_local_socket::tokio::{Listener, Stream};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{Mutex, mpsc};
use zeroize::Zeroizing;

use super::{Access, Unlocked};
use crate::principal::unauthorized;

const PATIENCE: Duration = Duration::from_secs(10);

struct Door {
    home: Home,
    access: Access,
    /// Held while a password is tried, since each try takes 64 MB.
    opened: Mutex<mpsc::Sender<Unlocked>>,
}

pub async fn wait_for_admin(listener: &Listener, home: &Home, access: &Access) -> Unlocked {
    let (opened, mut unlocked) = mpsc::channel(1);
    let door = Arc::new(Door { home: home.clone(), access: access.clone(), opened: Mutex::new(opened) });
    tracing::info!(pid = std::process::id(), "locked; waiting for `agentpay admin unlock`");
    loop {
        tokio::select! {
            biased;
            Some(unlocked) = unlocked.recv() => return unlocked,
            accepted = listener.accept() => match accepted {
                Ok(stream) => drop(tokio::spawn(Arc::clone(&door).serve(stream))),
                Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            },
        }
    }
}

impl Door {
    /// One request for each connection.
    async fn serve(self: Arc<Self>, stream: Stream) -> Option<()> {
        let uid = stream.peer_creds().ok()?.euid().filter(|uid| self.access.admits(*uid))?;
        let mut line = Zeroizing::new(Vec::with_capacity(2_048));
        let mut reader = BufReader::new(&stream).take(MAX_REQUEST_BYTES as u64 + 1);
        tokio::time::timeout(PATIENCE, reader.read_until(b'\n', &mut line)).await.ok()?.ok()?;
        let request = Request::parse(&line, MAX_REQUEST_BYTES);
        let id = request.as_ref().ok().map(|request| request.id);
        let reply = Reply::new(id, async { self.answer(uid, request?).await }.await);
        (&stream).write_all(format!("{}\n", json!(reply)).as_bytes()).await.ok()
    }

    async fn answer(&self, uid: u32, request: Request) -> Result<Value> {
        match (request.call, request.auth) {
            (Call::Status, _) => Ok(json!({
                "address": crate::first_address(&self.home)?, "pid": std::process::id(), "version": env!("CARGO_PKG_VERSION"),
                "protocol": frame::VERSION, "mode": self.access.mode(), "locked": true,
            })),
            (Call::Admin(AdminCall::Unlock), Auth::Password(password)) if self.access.admits_admin(uid) => {
                let opened = self.opened.lock().await;
                if !opened.is_closed() {
                    let _ = opened
                        .try_send(tokio::task::block_in_place(|| Unlocked::open(&self.home, password))?);
                }
                Ok(json!({ "locked": false }))
            }
            (Call::Admin(AdminCall::Unlock), _) => {
                Err(unauthorized("only an admin's user can unlock, with the vault password"))
            }
            _ => Err(Error::new(Code::DaemonUnavailable, "the daemon is locked, and did nothing")
                .hint("an admin can run `agentpay admin unlock`")
                .retryable(true)),
        }
    }
}
