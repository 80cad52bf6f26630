//! The commands about the vault and its keys.

use std::path::{Path, PathBuf};

use agentpay_protocol::Result;
use agentpay_protocol::admin::{AdminCall, Drain, SolanaKeyForm};
use agentpay_protocol::admin_reply::PasswordChanged;
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::write_new_private;
use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::consent::Consent;
use super::destroy::{self, Destroy};
use super::{backups, drain, wallet_backups};
use crate::context::{Context, SecretInput};
use crate::output::{Output, render};

#[derive(Subcommand)]
pub enum Command {
    /// Back up all keys, rules and history
    #[command(subcommand)]
    Backup(backups::Backup),
    /// Back up one wallet's keys, in AgentPay SDK's format
    #[command(subcommand)]
    WalletBackup(wallet_backups::WalletBackup),
    /// Change the vault password
    ChangePassword {
        /// Read it from the line of standard input after the old one
        #[arg(long)]
        new_password_stdin: bool,
    },
    /// Write a wallet's private key to a file, unencrypted
    ExportKey(ExportKey),
    /// Send all of a wallet's funds on one network to an address
    Drain {
        /// A name or a chain id
        #[arg(long)]
        network: String,
        /// The address that receives the funds
        #[arg(long)]
        to: String,
        /// The wallet's name [default: the first wallet]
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
pub struct ExportKey {
    /// The wallet's name [default: the first wallet]
    #[arg(long)]
    wallet: Option<String>,
    /// Its Solana key: as solana-keygen writes it if FILE ends in .json, and else in base58 for Phantom
    #[arg(long)]
    solana: bool,
    /// Where to write it
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    consent: Consent,
}

/// As the protocol's `ClearKey`, but also as a daemon of an earlier release sends it, without warnings.
#[derive(Deserialize)]
struct ClearKey {
    address: String,
    private_key: Secret,
    warnings: Option<Vec<String>>,
}

#[derive(Serialize)]
struct KeyFile {
    address: String,
    path: String,
    warnings: Option<Vec<String>>,
}

fn change_password(context: &Context, on_stdin: bool) -> Result<Output> {
    let mut client = context.admin_with_password()?;
    let input =
        SecretInput { name: "new vault password", flag: "--new-password-stdin", on_stdin, is_new: true };
    let password = context.secret(input)?;
    let changed: PasswordChanged =
        client.call(Call::Admin(AdminCall::ChangePassword { password: password.clone() }))?;
    // The change has ended every shell. If this one cannot be opened again, its next command says so.
    if let Some(session) = &context.session
        && let Ok(client) = Client::admin(&context.home, &password)
    {
        let _ = session.unlock(client);
    }
    Ok(Output::new(changed, "The password is changed. Earlier backups still open with the old password."))
}

fn solana_form_for(path: &Path) -> SolanaKeyForm {
    if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json")) {
        return SolanaKeyForm::Json;
    }
    SolanaKeyForm::Base58
}

fn export_key(context: &Context, args: ExportKey) -> Result<Output> {
    let ExportKey { wallet, solana, output: path, consent } = args;
    agentpay_daemon::harden()?;
    context.admin_with_password()?;
    consent.require(
        context,
        "Anybody who reads this file can empty the wallet, whatever its limits are. Write it?",
    )?;
    let solana = solana.then(|| solana_form_for(&path));
    let call = Call::Admin(AdminCall::ExportKey { wallet, backup_password: None, solana });
    let ClearKey { address, private_key, warnings } = context.admin_with_password()?.call(call)?;
    let line = Zeroizing::new(format!("{}\n", private_key.expose()));
    write_new_private(&path, line.as_bytes())?;
    let path = path.display().to_string();
    let mut text = format!("The key of {address} is written to {path}. Keep it where no agent can read it.");
    if let Some(warnings) = &warnings {
        text.push_str(&render::warnings(warnings));
    }
    Ok(Output::new(KeyFile { address, path, warnings }, text))
}

pub fn run(context: &Context, command: Command) -> Result<Output> {
    match command {
        Command::Backup(command) => backups::run(context, command),
        Command::WalletBackup(command) => wallet_backups::run(context, command),
        Command::ChangePassword { new_password_stdin } => change_password(context, new_password_stdin),
        Command::ExportKey(args) => export_key(context, args),
        Command::Drain { network, to, wallet, consent } => {
            drain::run_if_agreed(context, &consent, Drain { wallet, network, token: None, to })
        }
        Command::Reset(args) => destroy::reset(context, args),
        Command::Uninstall(args) => destroy::uninstall(context, args),
    }
}
