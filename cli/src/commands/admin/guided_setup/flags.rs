//! The flags of `setup`. Each answers one of its questions.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::commands::admin::enrol::SkillFlags;
use crate::commands::admin::setup::first_limits::LimitFlags;
use crate::commands::admin::wallet_backups::BackupPassword;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Isolation {
    /// The daemon has an OS user of its own. It takes sudo once
    Service,
    /// The daemon runs as you, where an agent with a shell can reach its files
    SameUser,
}

#[derive(Args)]
pub struct GuidedSetup {
    /// Take the suggested answer to each question that no flag answers
    #[arg(long, short)]
    pub yes: bool,
    /// [default: service at a terminal or with --yes, where sudo is installed]
    #[arg(long)]
    pub mode: Option<Isolation>,
    /// The OS user that the agent runs as. It is made if it does not exist [default: you]
    #[arg(long, value_name = "USER")]
    pub agent_user: Option<String>,
    /// Keep the password as a systemd credential, so that the service starts unlocked [default: at first]
    #[arg(long, conflicts_with = "no_store_password")]
    pub store_password: bool,
    /// As --store-password, and only this machine's TPM can open the credential
    #[arg(long, conflicts_with = "no_store_password")]
    pub seal_to_tpm: bool,
    /// Keep no password for the service, which then waits for `admin unlock` after each boot
    #[arg(long)]
    pub no_store_password: bool,
    /// Replace your own copy of this program with a link to root's
    #[arg(long)]
    pub link_program: bool,
    /// Show what would be done as root, and do nothing
    #[arg(long)]
    pub plan: bool,

    /// Restore all keys, rules and history from this file from `admin backup export`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key_file", "restore_wallet_from"])]
    pub restore_from: Option<PathBuf>,
    /// Use the key in this file from `admin wallet-backup export`, or from AgentPay SDK
    #[arg(long, value_name = "FILE", conflicts_with = "key_file")]
    pub restore_wallet_from: Option<PathBuf>,
    #[command(flatten)]
    pub backup_password: BackupPassword,
    /// Use the key in this file: EVM in hex, Solana from Phantom or solana-keygen, or a BIP-39 phrase
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Add the built-in chain `sandbox`, funded with the play token `usd`
    #[arg(long)]
    pub sandbox: bool,
    #[command(flatten)]
    pub limits: LimitFlags,
    /// Ask for the limits again, if there are some already
    #[arg(long)]
    pub full: bool,

    /// Write a verified backup to this file
    #[arg(long, value_name = "FILE")]
    pub backup_output: Option<PathBuf>,
    /// Have the daemon make a backup every day
    #[arg(long)]
    pub daily_backups: bool,
    /// Make no backup
    #[arg(long, conflicts_with_all = ["backup_output", "daily_backups"])]
    pub no_backup: bool,
    #[command(flatten)]
    pub skill: SkillFlags,
    /// Approve from a phone, through the Telegram bot whose token is in this file
    #[arg(long, value_name = "FILE")]
    pub telegram_token_file: Option<PathBuf>,
    /// A Bot API server of your own
    #[arg(long, value_name = "URL")]
    pub telegram_api_url: Option<String>,

    /// AgentPay SDK's name for --mode same-user
    #[arg(long, hide = true, conflicts_with = "mode")]
    pub skip_install: bool,
}
