//! The commands about the vault and its keys.

use std::path::PathBuf;

use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::call::Call;
use agentpay_protocol::home::write_new_private;
use agentpay_protocol::{Error, Result};
use clap::{Args, Subcommand};
use serde_json::json;

use super::backups::{self};
use super::call;
use super::destroy::{self, Destroy};
use crate::context::Context;
use crate::input;
use crate::output::Output;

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
        /// Where to write it
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
        #[command(flatten)]
        consent: Consent,
    },
    /// Send all of a wallet's tokens and coin on one network to an address
    Drain {
        /// A name or a chain id
        #[arg(long)]
        network: String,
        /// Who gets it all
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

impl Consent {
    pub fn require(&self, context: &Context, question: &str) -> Result<()> {
        match (self.yes, context.is_interactive()) {
            (true, _) => Ok(()),
            (false, true) => input::confirm(question),
            (false, false) => {
                Err(Error::invalid("this cannot be undone, and there is no terminal to ask on: give --yes"))
            }
        }
    }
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
            let warnings = crate::render::lines(&key["warnings"], "warning: ");
            Ok(Output::new(
                json!({ "address": key["address"], "path": path, "warnings": key["warnings"] }),
                format!("Written to {path}. Keep it where no agent can read it.{warnings}"),
            ))
        }
        Command::Drain { network, to, wallet, consent } => {
            consent.require(context, &format!("Send everything on {network} to {to}?"))?;
            super::drain::run(context, network, to, wallet)
        }
        Command::Reset(args) => destroy::run(context, args, false),
        Command::Uninstall(args) => destroy::run(context, args, true),
    }
}
