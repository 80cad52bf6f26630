//! All that runs as root.
//!
//! An unprivileged command opens a `Session`, which runs this program once under sudo and sends it typed
//! `Request`s on a pipe. `helper` is that program. It touches only folders that root alone controls. For
//! anything in a user's home it starts a child with that user's uid (`as_user`), which does one `Task`.

mod accounts;
pub mod agent_home;
mod as_user;
mod helper;
mod install;
mod messages;
mod moving;
pub mod ownership;
pub mod program;
mod session;
mod supervisor;
mod tasks;
mod tools;
pub mod uninstall;

use agentpay_protocol::{Error, Result};
use clap::Subcommand;
pub use messages::{Equipment, Equipped, InstallPlan, Installed, Skill, WalletPlan};
pub use session::{Session, obstacle, require_no_sudo};
pub use supervisor::{can_store_password, has_service_manager};

use crate::output::Output;

/// The parts of `setup` that run as other users, and the daemon's child for a token. They speak JSON.
#[derive(Subcommand)]
pub enum Internal {
    /// Serve the requests of one command, as root
    Root,
    /// Leave the terminal, become a user, and do one task
    Become { uid: u32, gid: u32 },
    /// Do one task
    Task,
    /// Load a token's module, and sign for the daemon that started this
    Pkcs11,
}

pub fn run(command: Internal) -> Result<Output> {
    agentpay_daemon::harden()?;
    match command {
        Internal::Root => helper::serve()?,
        Internal::Become { uid, gid } => return Err(as_user::become_user(uid, gid)),
        Internal::Task => tasks::serve()?,
        Internal::Pkcs11 => agentpay_daemon::serve_pkcs11().map_err(Error::internal)?,
    }
    Ok(Output::nothing())
}
