//! Keys coming in, going out, and being destroyed.

use std::path::{Path, PathBuf};
use std::time::Duration;

use agentpay_protocol::admin::{AdminCall, Drain, KeySource, Listing};
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::{file_error, write_new_private};
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::backups::{self, BackupPassword, MAX_KEY_FILE_BYTES};
use super::{call, networks};
use crate::context::Context;
use crate::output::Output;
use crate::wait::{Patience, Waiter};
use crate::{daemon, input, payment_json};

#[derive(Subcommand)]
pub enum Command {
    /// Back up everything
    #[command(subcommand)]
    Backup(backups::Backup),
    /// Back up one key, in AgentPay SDK's format
    #[command(subcommand)]
    WalletBackup(backups::WalletBackup),
    /// Change the vault password
    ChangePassword {
        /// Read it from the line of standard input after the old one
        #[arg(long)]
        new_password_stdin: bool,
    },
    /// Write a wallet's private key to a file, in the clear
    ExportKey {
        /// [default: the first]
        #[arg(long)]
        wallet: Option<String>,
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
        #[command(flatten)]
        consent: Consent,
    },
    /// Send all of a wallet's tokens and coin on one network to an address
    Drain {
        #[arg(long)]
        network: String,
        #[arg(long)]
        to: String,
        /// [default: the first]
        #[arg(long)]
        wallet: Option<String>,
        #[command(flatten)]
        consent: Consent,
    },
    /// Destroy the keys and the ledger
    Reset(Destroy),
    /// Destroy the keys and the ledger, and remove the home
    Uninstall(Destroy),
}

#[derive(Args)]
pub struct Consent {
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

#[derive(Args)]
pub struct Destroy {
    #[command(flatten)]
    consent: Consent,
    /// Even keys that have no verified backup. It needs no password
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
#[group(id = "source", required = true, multiple = false)]
pub struct Source {
    /// A private key in hex
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// An English BIP-39 phrase
    #[arg(long, value_name = "FILE")]
    mnemonic_file: Option<PathBuf>,
    /// A Web3 Secret Storage file
    #[arg(long, value_name = "FILE")]
    keystore: Option<PathBuf>,
    /// A file from `admin wallet-backup export`
    #[arg(long, value_name = "FILE")]
    wallet_backup: Option<PathBuf>,
}

#[derive(Args)]
pub struct Import {
    pub name: String,
    #[command(flatten)]
    source: Source,
    /// The phrase's derivation path
    #[arg(long, visible_alias = "derivation-path", default_value = "m/44'/60'/0'/0/0")]
    path: String,
    /// The phrase's passphrase, if it has one
    #[arg(long, value_name = "FILE", requires = "mnemonic_file")]
    passphrase_file: Option<PathBuf>,
    #[arg(long, value_name = "FILE", requires = "keystore")]
    keystore_password_file: Option<PathBuf>,
    #[command(flatten)]
    backup_password: BackupPassword,
}

impl Consent {
    fn require(&self, context: &Context, question: &str) -> Result<()> {
        match (self.yes, context.is_interactive()) {
            (true, _) => Ok(()),
            (false, true) => input::confirm(question),
            (false, false) => {
                Err(Error::invalid("this cannot be undone, and there is no terminal to ask on: give --yes"))
            }
        }
    }
}

pub fn secret_file(path: &Path) -> Result<Secret> {
    Ok(Secret::new(&input::read_text(path, MAX_KEY_FILE_BYTES)?))
}

pub fn wallet_backup_source(context: &Context, path: &Path, password: &BackupPassword) -> Result<KeySource> {
    Ok(KeySource::WalletBackup {
        file: secret_file(path)?.expose().into(),
        password: password.read(context, false)?,
    })
}

impl Import {
    pub fn source(&self, context: &Context) -> Result<KeySource> {
        let line_of = |path: &Option<PathBuf>| {
            path.as_deref()
                .map(|path| secret_file(path).map(|text| Secret::new(input::first_line(text.expose()))))
                .transpose()
        };
        match &self.source {
            Source { key_file: Some(path), .. } => secret_file(path).map(KeySource::Hex),
            Source { mnemonic_file: Some(path), .. } => {
                let passphrase = line_of(&self.passphrase_file)?.unwrap_or_else(|| Secret::new(""));
                Ok(KeySource::Mnemonic { phrase: secret_file(path)?, passphrase, path: self.path.clone() })
            }
            Source { keystore: Some(path), .. } => {
                let ask =
                    || context.secret("keystore's password", ("--keystore-password-file", false), false);
                Ok(KeySource::Keystore {
                    file: secret_file(path)?.expose().into(),
                    password: line_of(&self.keystore_password_file)?.map_or_else(ask, Ok)?,
                })
            }
            Source { wallet_backup, .. } => wallet_backup_source(
                context,
                &wallet_backup.clone().unwrap_or_default(),
                &self.backup_password,
            ),
        }
    }
}

/// The coin goes last, as it pays for the rest, and only once the rest has gone.
fn drain(context: &Context, network: String, to: String, wallet: Option<String>) -> Result<Output> {
    let mut client = context.admin()?;
    let chain: Value = client.call(Call::Rpc {
        network: Some(network.clone()),
        rpc_url: None,
        query: agentpay_protocol::call::RpcQuery::Chain,
    })?;
    let mut tokens = networks::rows(&mut client, Listing::Tokens)?;
    tokens.retain(|token| token["chain_id"] == chain["chainId"]);
    let contracts: std::collections::BTreeSet<&str> =
        tokens.iter().filter_map(|token| token["address"].as_str()).collect();
    let stopped = |_: Option<&Payment>| {
        Error::new(Code::Cancelled, "the command was stopped")
            .hint("see `agentpay admin history`, and run it again")
            .into()
    };
    let (waiter, mut payments, mut trouble) =
        (Waiter::new(context.global.json, std::sync::Arc::new(stopped))?, Vec::new(), None);
    for token in contracts.into_iter().map(|address| Some(address.to_owned())).chain([None]) {
        if token.is_none() && trouble.is_some() {
            break;
        }
        let request = Drain { wallet: wallet.clone(), network: network.clone(), token, to: to.clone() };
        let sent = client.call::<Option<Payment>>(Call::Admin(AdminCall::Drain(request)));
        match sent.and_then(|sent| {
            sent.map(|payment| {
                waiter.follow(&mut client, payment, Patience::for_sending(false, Duration::ZERO))
            })
            .transpose()
        }) {
            Ok(swept) => {
                let late = || {
                    Error::new(Code::CheckFailed, "a transfer is not mined yet")
                        .hint("run the command again once it is")
                };
                let unfinished = swept.as_ref().filter(|payment| payment.status != Status::Confirmed);
                trouble = trouble.or(unfinished.map(|payment| payment.failure.clone().unwrap_or_else(late)));
                payments.extend(swept);
            }
            Err(error) => trouble = trouble.or(Some(error)),
        }
    }
    let texts: Vec<String> =
        payments.iter().map(|payment| payment_json::text(payment, &Default::default())).collect();
    let shown = json!({ "payments": payments.iter().map(|payment| agentpay_protocol::shown::payment(payment, &Default::default())).collect::<Vec<_>>() });
    let output =
        Output::new(shown, if texts.is_empty() { "Nothing was sent.".into() } else { texts.join("\n") });
    Ok(match trouble {
        Some(error) => output.failing(&error),
        None => output,
    })
}

fn destroy(context: &Context, Destroy { consent, force }: Destroy, whole_home: bool) -> Result<Output> {
    let home = &context.home;
    agentpay_daemon::harden()?;
    if !home.vault().exists() && (!home.dir.exists() || crate::status::ask_daemon(home).is_some()) {
        return Err(Error::new(Code::NotFound, format!("there is no vault in {}", home.dir.display()))
            .hint("for a service, stop it and run this as its user, with AGENTPAY_HOME set to its home"));
    }
    if home.vault().exists() && !force {
        let mut at_risk = agentpay_daemon::addresses(home, &context.password(false)?)?;
        at_risk.retain(|address| !backups::is_backed_up(home, address));
        if !at_risk.is_empty() {
            return Err(Error::new(Code::CheckFailed, format!("there is no verified backup outside the home of {}", at_risk.join(", ")))
                .hint("run `agentpay admin backup export --output FILE`, or give --force to lose those keys for good"));
        }
    }
    consent.require(context, &format!("Destroy the keys and the ledger in {}?", home.dir.display()))?;
    if agentpay_daemon::is_running(home).is_some() {
        daemon::stop(home)?;
    }
    crate::service::stored_password::forget(home);
    let service = whole_home.then(|| crate::service::remove(home)).flatten();
    // Only what agentpay made is removed: the home may be a folder that holds other things too.
    let is_ours = |name: &str| {
        let named = [
            "vault.bin",
            "vault.restoring",
            "agent.json",
            "daemon.lock",
            "daemon.log",
            "daemon.log.old",
            "daemon.sock",
            backups::NOTE_FILE,
        ];
        named.contains(&name) || name.starts_with(".vault-") || ["ledger.db", "ledger.db-wal"].contains(&name)
    };
    for entry in std::fs::read_dir(&home.dir)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.file_name().to_str().is_some_and(is_ours))
    {
        std::fs::remove_file(entry.path()).map_err(|error| file_error("remove", &entry.path(), &error))?;
    }
    let home_removed = whole_home && std::fs::remove_dir(&home.dir).is_ok();
    let (command, next) = if whole_home {
        ("uninstall", "Remove the program with `cargo uninstall agentpay`.")
    } else {
        ("reset", "Start again with `agentpay admin setup`.")
    };
    let next = service.map_or(next.into(), |command| format!("Run `{command}`. {next}"));
    Ok(Output::new(
        json!({ "command": command, "home_removed": home_removed, "nextStep": next }),
        format!("{command} complete. {next}"),
    ))
}

pub fn run(context: &Context, command: Command) -> Result<Output> {
    match command {
        Command::Backup(command) => backups::backup(context, command),
        Command::WalletBackup(command) => backups::wallet_backup(context, command),
        Command::ChangePassword { new_password_stdin } => {
            let mut client = context.admin()?;
            let password =
                context.secret("new vault password", ("--new-password-stdin", new_password_stdin), true)?;
            Ok(Output::new(
                client.call(Call::Admin(AdminCall::ChangePassword { password }))?,
                "Changed. Earlier backups still open with the old password.",
            ))
        }
        Command::ExportKey { wallet, output, consent } => {
            agentpay_daemon::harden()?;
            context.password(false)?;
            consent.require(
                context,
                "Whoever reads this file can empty the wallet, past every limit. Write it?",
            )?;
            let key = call(context, AdminCall::ExportKey { wallet, backup_password: None })?;
            write_new_private(
                &output,
                zeroize::Zeroizing::new(format!("{}\n", key["private_key"].as_str().unwrap_or_default()))
                    .as_bytes(),
            )?;
            let path = output.display().to_string();
            Ok(Output::new(
                json!({ "address": key["address"], "path": path }),
                format!("Written to {path}. Keep it where no agent can read it."),
            ))
        }
        Command::Drain { network, to, wallet, consent } => {
            consent.require(context, &format!("Send everything on {network} to {to}?"))?;
            drain(context, network, to, wallet)
        }
        Command::Reset(args) => destroy(context, args, false),
        Command::Uninstall(args) => destroy(context, args, true),
    }
}
