//! The daemon's start and end.

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use agentpay_hardware::Signers;
use agentpay_ledger::{Database, Ledger, SystemClock};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result};
use interprocess::os::unix::uds_local_socket::tokio::Listener;
use serde_json::json;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use super::access::Access;
use super::enrolments::Enrolments;
use super::hub::Hub;
use super::launch::Launch;
use super::limits::Limits;
use super::locked::{self, OpenVault};
use super::state::Server;
use super::{background_tasks, backups, connection, socket};
use crate::Engine;
use crate::nodes::Nodes;
use crate::process::{self, HomeLock};
use crate::scheduled_backup::shared::Backups;
use crate::scheduled_backup::state::History;

/// The default of 2 MB leaves a build with little optimisation no margin. Only what is used takes memory.
const WORKER_STACK_BYTES: usize = 16 * 1024 * 1024;

/// How long a stop waits for calls under way, and then for what they signed to be sent.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
const LAST_SEND_TIMEOUT: Duration = Duration::from_secs(3);

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    /// Past a limit on file size, a write must fail and not end the process.
    _file_size: Signal,
}

impl Signals {
    fn install() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            _file_size: signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?,
        })
    }

    async fn stop_requested(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// Serves until SIGTERM or SIGINT. `ready` is called once the socket answers.
pub fn run(
    home: &Home,
    password: Secret,
    access: Access,
    launch: Launch,
    ready: impl FnOnce(),
) -> Result<()> {
    let _lock = claim_home(home)?;
    let vault = OpenVault::open(home, password)?;
    start(home, access, launch, Some(vault), |_| ready())
}

/// As [`run`], but without the right password it starts locked. `ready` is told whether it did.
pub fn run_unattended(
    home: &Home,
    password: Option<Secret>,
    access: Access,
    launch: Launch,
    ready: impl FnOnce(bool),
) -> Result<()> {
    let _lock = claim_home(home)?;
    let vault = match password {
        Some(password) => open_with_stored_password(home, password)?,
        None => None,
    };
    start(home, access, launch, vault, ready)
}

fn claim_home(home: &Home) -> Result<HomeLock> {
    process::harden()?;
    home.check_socket_path()?;
    crate::first_address(home)?;
    let lock = HomeLock::take(home)?;
    process::prepare(home)?;
    Ok(lock)
}

/// `None` if the password is wrong.
fn open_with_stored_password(home: &Home, password: Secret) -> Result<Option<OpenVault>> {
    match OpenVault::open(home, password) {
        Ok(vault) => Ok(Some(vault)),
        Err(error) if error.code == Code::Unauthorized => {
            tracing::warn!(
                "the stored password is wrong; store it again with `agentpay daemon install --store-password`"
            );
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

fn start(
    home: &Home,
    access: Access,
    launch: Launch,
    vault: Option<OpenVault>,
    ready: impl FnOnce(bool),
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_stack_size(WORKER_STACK_BYTES)
        .enable_all()
        .build()
        .map_err(Error::internal)?;
    let in_runtime = runtime.enter();
    let mut signals = Signals::install().map_err(Error::internal)?;
    let listener = socket::listen(home, &access)?;
    drop(in_runtime);

    // A daemon that starts locked has told its parent so, and does not report again.
    let (vault, ready) = match vault {
        Some(vault) => (vault, Some(ready)),
        None => {
            ready(true);
            match runtime.block_on(unlock_or_stop(&listener, home, &access, &launch, &mut signals)) {
                Some(vault) => (vault, None),
                None => return Ok(()),
            }
        }
    };

    let (server, writer) = open_server(home, access, launch, vault)?;
    let served = runtime.block_on(serve(Arc::new(server), listener, signals, ready));
    // The writer ends, and closes the ledger cleanly, once the tasks that hold it are gone.
    runtime.shutdown_timeout(Duration::from_secs(1));
    writer.join().map_err(|_| Error::internal("the ledger's writer failed"))?;
    served
}

async fn unlock_or_stop(
    listener: &Listener,
    home: &Home,
    access: &Access,
    launch: &Launch,
    signals: &mut Signals,
) -> Option<OpenVault> {
    tokio::select! {
        vault = locked::wait_for_admin(listener, home, access, launch) => Some(vault),
        () = signals.stop_requested() => None,
    }
}

/// Opens the ledger, and returns the server with the thread that writes to it.
fn open_server(
    home: &Home,
    access: Access,
    launch: Launch,
    opened: OpenVault,
) -> Result<(Server, JoinHandle<()>)> {
    let OpenVault { vault, gate } = opened;
    let hub = Arc::new(Hub::default());
    let observer = Arc::clone(&hub);
    let database = Database::open(&home.ledger(), vault.expose_ledger_key())?;
    let (ledger, writer) = Ledger::start(
        database.summing(crate::headings),
        Arc::new(SystemClock),
        crate::compile,
        move |committed| observer.tell(committed),
    )?;
    // Without its history the daemon makes a new backup, and deletes none of the earlier ones.
    let backups_made = writer.inspect(|tx| tx.get::<History>(History::ID)).unwrap_or_default();
    let writer =
        std::thread::Builder::new().name("ledger".into()).spawn(|| writer.run()).map_err(Error::internal)?;
    let nodes = Arc::new(Nodes::new(ledger.clone(), access.is_service()));
    let signers = Arc::new(Signers::new(vault.keys()));
    let server = Server {
        home: home.clone(),
        access,
        launch,
        engine: Arc::new(Engine::new(ledger, signers.clone(), nodes.clone())),
        nodes,
        hub,
        doctor: Default::default(),
        gate,
        shells: Default::default(),
        limits: Limits::new(process::raise_file_limit()),
        shares: Arc::default(),
        vault: Mutex::new(vault),
        signers,
        backup: Mutex::default(),
        backups: Backups::new(backups_made.unwrap_or_default()),
        enrolments: Enrolments::default(),
        searches: Default::default(),
        statements: Default::default(),
        stopping: watch::Sender::new(false),
    };
    Ok((server, writer))
}

async fn serve(
    server: Arc<Server>,
    listener: Listener,
    mut signals: Signals,
    ready: Option<impl FnOnce(bool)>,
) -> Result<()> {
    server.add_missing_solana_accounts().await;
    let lanes = server.engine.ledger.run(|tx| tx.lanes()).await?;
    tokio::spawn(Arc::clone(&server.hub).follow(Arc::clone(&server.engine.payments), lanes));
    tokio::spawn(background_tasks::run(Arc::clone(&server.engine), Arc::clone(&server.hub)));
    tokio::spawn(backups::run_schedule(Arc::clone(&server)));
    audit(&server.engine.ledger, "started").await;
    if let Some(ready) = ready {
        ready(false);
    }
    loop {
        tokio::select! {
            stream = socket::accept(&listener) => {
                tokio::spawn(connection::serve(Arc::clone(&server), stream));
            }
            () = signals.stop_requested() => break,
        }
    }
    drop(listener);
    server.stopping.send_replace(true);
    let _ = tokio::time::timeout(DRAIN_TIMEOUT, server.limits.drained()).await;
    server.hub.refresh_all(LAST_SEND_TIMEOUT).await;
    audit(&server.engine.ledger, "stopped").await;
    Ok(())
}

async fn audit(ledger: &Ledger, event: &'static str) {
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(pid = std::process::id(), version, "{event}");
    let detail = json!({ "version": version });
    if let Err(error) = ledger.run(move |tx| tx.audit("daemon", event, detail)).await {
        tracing::error!(code = ?error.code, "the ledger cannot be written");
    }
}
