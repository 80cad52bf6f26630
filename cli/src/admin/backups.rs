//! Writing and checking backups.

use std::io::Write;
use std::path::{Path, PathBuf};

use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::shown::extend;
use agentpay_protocol::{Code, Error, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::backup_notes::{note_verified, require_no_key_lost};
use crate::context::Context;
use crate::output::Output;
use crate::{input, render};

pub const MAX_KEY_FILE_BYTES: u64 = 256 * 1024;

#[derive(Args)]
pub struct Destination {
    /// Where to write it
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    overwrite: bool,
}

#[derive(Args)]
pub struct BackupPassword {
    /// Read the backup's password from a line of standard input, after the vault password if that is there too
    #[arg(long)]
    backup_password_stdin: bool,
}

#[derive(Subcommand)]
pub enum WalletBackup {
    /// Write one wallet's key to a file, under a password of its own
    Export {
        #[command(flatten)]
        destination: Destination,
        /// [default: the first]
        #[arg(long)]
        wallet: Option<String>,
        #[command(flatten)]
        password: BackupPassword,
    },
    /// Check that a file opens. It needs no daemon
    Verify {
        /// The backup
        path: PathBuf,
        #[command(flatten)]
        password: BackupPassword,
    },
}

#[derive(Subcommand)]
pub enum Backup {
    /// Write all keys, rules and history to a file, under the vault password
    Export(Destination),
    /// Check that a file opens. It needs no daemon
    Verify {
        /// The backup
        path: PathBuf,
    },
}

impl BackupPassword {
    pub fn read(&self, context: &Context, is_new: bool) -> Result<Secret> {
        context.secret("backup password", ("--backup-password-stdin", self.backup_password_stdin), is_new)
    }
}

impl Destination {
    /// The file gets its name only once it is whole, on disk, and has passed `verify`.
    fn write<T: serde::Serialize>(
        &self,
        home: &Home,
        fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
        verify: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<(PathBuf, T)> {
        let failed = |error: std::io::Error| match error.kind() {
            std::io::ErrorKind::AlreadyExists => {
                Error::new(Code::AlreadyExists, format!("{} already exists", self.output.display()))
                    .hint("choose another path, or give --overwrite")
            }
            _ => file_error("write", &self.output, &error),
        };
        let path = std::path::absolute(&self.output).map_err(failed)?;
        let folder = path.parent().unwrap_or(&path);
        if path.exists() && folder.canonicalize().ok() == home.dir.canonicalize().ok() {
            return Err(Error::invalid(format!(
                "{} is in the home, where nothing is ever overwritten",
                path.display()
            ))
            .hint("keep backups on another disk"));
        }
        let mut draft = std::fs::create_dir_all(folder)
            .and_then(|()| tempfile::NamedTempFile::new_in(folder))
            .map_err(failed)?;
        fill(&mut |bytes| draft.write_all(bytes).map_err(failed))?;
        draft.as_file().sync_all().map_err(failed)?;
        let verified = verify(draft.path())?;
        if self.overwrite {
            require_no_key_lost(home, &path, &json!(verified))?;
        }
        let placed = if self.overwrite { draft.persist(&path) } else { draft.persist_noclobber(&path) };
        placed
            .map_err(|failure| failure.error)
            .and_then(|_| std::fs::File::open(folder)?.sync_all())
            .map_err(failed)?;
        Ok((path, verified))
    }
}

fn open_wallet_backup(path: &Path, password: &Secret) -> Result<Value> {
    agentpay_daemon::verify_wallet_backup(&input::read_text(path, MAX_KEY_FILE_BYTES)?, password)
}

/// The first wallet's, with what `admin wallet-backup export` prints.
pub fn export_after_setup(
    context: &Context,
    output: PathBuf,
    overwrite: bool,
    password: Secret,
) -> Result<Value> {
    let (path, mut shown) = export_key(
        &context.home,
        &mut context.admin()?,
        &Destination { output, overwrite },
        None,
        &password,
    )?;
    note_verified(&context.home, &path, &json!([shown["address"]]));
    extend(&mut shown, json!({ "status": "created", "outputPath": path.display().to_string() }));
    Ok(shown)
}

fn export_key(
    home: &Home,
    client: &mut Client,
    destination: &Destination,
    wallet: Option<String>,
    password: &Secret,
) -> Result<(PathBuf, Value)> {
    let file: Value =
        client.call(Call::Admin(AdminCall::ExportKey { wallet, backup_password: Some(password.clone()) }))?;
    destination.write(
        home,
        |put| put(format!("{file:#}\n").as_bytes()),
        |path| open_wallet_backup(path, password),
    )
}

pub fn wallet_backup(context: &Context, command: WalletBackup) -> Result<Output> {
    agentpay_daemon::harden()?;
    let (path, mut shown, headline, (command, path_key)) = match command {
        WalletBackup::Export { destination, wallet, password } => {
            let (mut client, password) = (context.admin()?, password.read(context, true)?);
            let (path, shown) = export_key(&context.home, &mut client, &destination, wallet, &password)?;
            (path, shown, "wallet backup exported", ("wallet-backup-export", "outputPath"))
        }
        WalletBackup::Verify { path, password } => {
            let shown = open_wallet_backup(&path, &password.read(context, false)?)?;
            (
                std::path::absolute(&path).unwrap_or(path),
                shown,
                "wallet backup verified",
                ("wallet-backup-verify", "sourcePath"),
            )
        }
    };
    note_verified(&context.home, &path, &json!([shown["address"]]));
    extend(&mut shown, json!({ "command": command, path_key: path.display().to_string() }));
    let text = format!(
        "{headline}\n{}",
        render::fields(&[("address", render::cell(&shown["address"])), ("file", path.display().to_string())])
    );
    Ok(Output::new(shown, text))
}

pub fn backup(context: &Context, command: Backup) -> Result<Output> {
    agentpay_daemon::harden()?;
    let verify = |path: &Path| agentpay_daemon::verify_backup(&context.home, path, &context.password(false)?);
    let (path, addresses) = match command {
        Backup::Verify { path } => verify(&path).map(|addresses| (path, addresses))?,
        Backup::Export(destination) => {
            let (mut client, mut offset) = (context.admin()?, 0);
            let fill = |put: &mut dyn FnMut(&[u8]) -> Result<()>| loop {
                let piece: Value = client.call(Call::Admin(AdminCall::Backup { offset }))?;
                let bytes =
                    hex::decode(piece["hex"].as_str().unwrap_or_default()).map_err(Error::internal)?;
                if bytes.is_empty() {
                    return Ok(());
                }
                offset += bytes.len() as u64;
                put(&bytes)?;
            };
            destination.write(&context.home, fill, verify)?
        }
    };
    let shown = json!({ "path": path.display().to_string(), "addresses": addresses });
    note_verified(&context.home, &path, &shown["addresses"]);
    let text = format!(
        "The backup is verified. It opens with the vault password as it is now.\n{}",
        render::object(&shown, &["path", "addresses"])
    );
    Ok(Output::new(shown, text))
}
