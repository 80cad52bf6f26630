//! `admin backup`: all keys, rules and history in one file.

use std::path::{Path, PathBuf};

use agentpay_daemon::KeysInFile;
use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::admin_reply::BackupPiece;
use agentpay_protocol::call::Call;
use agentpay_protocol::external::ExternalKeyView;
use agentpay_protocol::{Error, Result};
use clap::Subcommand;
use serde::Serialize;

use super::backup_file::Destination;
use super::backup_schedule::{self, ScheduleFlags};
use crate::backup_notes::note_verified;
use crate::context::Context;
use crate::output::{Output, render};

#[derive(Subcommand)]
pub enum Backup {
    /// Write all keys, rules and history to a file, under the vault password
    Export(Destination),
    /// Have the daemon make backups by itself. With no flags, show the schedule
    Schedule(ScheduleFlags),
    /// Check that a file opens. It needs no daemon
    Verify {
        /// The backup
        path: PathBuf,
    },
}

#[derive(Serialize)]
pub struct Verified {
    pub path: String,
    pub addresses: Vec<String>,
    /// The keys that it does not hold.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub external_keys: Vec<ExternalKeyView>,
    pub warnings: Vec<String>,
}

pub fn export(context: &Context, destination: &Destination) -> Result<Verified> {
    let home = &context.home;
    // The backup is verified with the password, so a shell asks for it too.
    let mut client = context.admin_with_password()?;
    let mut draft = destination.draft(home)?;
    let mut offset = 0;
    loop {
        let piece: BackupPiece = client.call(Call::Admin(AdminCall::Backup { offset }))?;
        let bytes = hex::decode(piece.hex).map_err(Error::internal)?;
        if bytes.is_empty() {
            break;
        }
        offset += bytes.len() as u64;
        draft.write(&bytes)?;
    }
    let KeysInFile { addresses, external_keys, .. } =
        agentpay_daemon::verify_backup(home, draft.sync()?, &context.password()?)?;
    let warnings = external_keys.iter().map(ExternalKeyView::not_in_backup).collect();
    let path = draft.keep(home, &addresses)?;
    Ok(Verified { path: path.display().to_string(), addresses, external_keys, warnings })
}

pub fn verify(context: &Context, path: &Path) -> Result<Verified> {
    let KeysInFile { addresses, external_keys, warnings } =
        context.with_password(|password| agentpay_daemon::verify_backup(&context.home, path, password))?;
    note_verified(&context.home, path, &addresses);
    Ok(Verified { path: path.display().to_string(), addresses, external_keys, warnings })
}

pub fn run(context: &Context, command: Backup) -> Result<Output> {
    agentpay_daemon::harden()?;
    let verified = match command {
        Backup::Export(destination) => export(context, &destination)?,
        Backup::Schedule(flags) => return backup_schedule::run(context.admin()?, flags),
        Backup::Verify { path } => verify(context, &path)?,
    };
    let text = format!(
        "The backup is verified. It opens with today's vault password, even after you change it.\n{}{}",
        render::object(&verified, &["path", "addresses"]),
        render::warnings(&verified.warnings)
    );
    Ok(Output::new(verified, text))
}
