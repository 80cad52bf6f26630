//! The owner's commands.

mod agents;
pub mod alerts;
mod approvals;
mod approvers;
mod audit;
mod backup_file;
mod backup_schedule;
mod backups;
mod chains;
mod consent;
mod contacts;
mod destroy;
mod directories;
mod drain;
mod enrol;
mod external_keys;
mod guided_setup;
mod key_source;
mod keys;
mod limit_flags;
mod limits;
mod passkeys;
mod policy;
mod reconcile;
mod rules;
mod sandbox;
mod secrets;
mod setup;
mod telegram;
mod tokens;
mod treasuries;
mod wallet_backups;
mod wallets;
mod watches;
mod webhooks;

use std::io::IsTerminal;
use std::path::Path;

use agentpay_protocol::admin::{AdminCall, Change, ZeroAllowance};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::reply::Unlocked;
use agentpay_protocol::{Amount, Error, Period, Result};
use clap::{Args, Subcommand};
use serde::Serialize;

pub use self::guided_setup::{GuidedSetup, guided_setup};
pub use self::policy::check_offline;
use super::{bill, read, schedule};
use crate::context::Context;
use crate::network::NetworkFlag;
use crate::output::Output;
use crate::payment::wait;
use crate::reply::{show_fields, show_table};
use crate::{daemon_process, settings};

#[derive(Subcommand)]
pub enum Admin {
    /// Make a vault, a wallet and an agent, and start the daemon
    Setup(Box<setup::Setup>),
    /// Open the dashboard: spending, approvals and limits
    Tui {
        /// Ask for the password again after this long without a key press
        #[arg(long, default_value = "5m", value_name = "TIME")]
        lock_after: Period,
    },
    /// Give the password once, and then run admin commands, typed or from standard input
    Shell {
        /// Ask for the password again after this long without a command, 5m at most
        #[arg(long, default_value = "5m", value_name = "TIME")]
        lock_after: Period,
    },
    /// Add, list and remove tokens, and set their limits
    #[command(subcommand)]
    Token(tokens::Token),
    /// List each token's limits, or set them
    Limits {
        #[command(subcommand)]
        command: Option<limits::Limits>,
    },
    /// Set up networks, their RPC endpoints and their fee budgets
    #[command(subcommand)]
    Chain(chains::Chain),
    #[command(flatten)]
    Approvals(approvals::Command),
    #[command(flatten)]
    Rules(rules::Command),
    #[command(flatten)]
    Agents(agents::Command),
    /// Add, import and list wallets
    #[command(subcommand)]
    Wallet(wallets::Wallet),
    /// The same as `wallet list`
    Wallets,
    /// Pay from an account whose key stays with its owner, within a limit on chain
    #[command(subcommand)]
    Treasury(treasuries::Treasury),
    /// Give addresses names and levels of trust
    #[command(subcommand)]
    Contact(contacts::Contact),
    /// Save the directories that `services search` reads
    #[command(subcommand)]
    Directory(directories::Directory),
    #[command(flatten)]
    Approvers(approvers::Command),
    #[command(flatten)]
    Keys(keys::Command),
    /// Unlock a daemon that started without its password
    Unlock,
    /// Stop all signing at once, and list outstanding payments
    Freeze(Target),
    /// End a freeze
    Unfreeze(Target),
    /// Set an allowance to zero, also during a freeze
    ZeroAllowance {
        #[command(flatten)]
        network: NetworkFlag,
        /// An address, key or symbol
        #[arg(long)]
        token: String,
        /// Who has the allowance
        #[arg(long)]
        spender: String,
        /// The wallet's name [default: the first wallet]
        #[arg(long)]
        wallet: Option<String>,
        /// The allowance is kept by Permit2
        #[arg(long)]
        permit2: bool,
    },
    /// Set how long requests last, and how many may be open
    ApprovalLimits {
        /// How long an approval request lasts [initially: 24h]
        #[arg(long, value_name = "TIME")]
        expires_after: Option<Period>,
        /// How many requests an agent may have open [initially: 20]
        #[arg(long, value_name = "COUNT")]
        max_open: Option<u32>,
    },
    #[command(flatten)]
    Read(read::Read),
    /// List alerts, or choose what each kind of alert does
    Alerts {
        #[command(subcommand)]
        command: Option<alerts::Alerts>,
    },
    /// Watch balances, and top them up from another wallet
    #[command(subcommand, visible_alias = "top-up")]
    Watch(watches::Watch),
    /// Schedule one-off and recurring payments
    #[command(subcommand)]
    Schedule(schedule::Schedule),
    /// Add, list, pay and cancel the bills of all wallets
    #[command(subcommand)]
    Bill(bill::Bill),
    /// Raise an agent's budgets for one token, for up to a day
    RaiseBudget {
        /// The agent's name
        #[arg(long)]
        agent: String,
        #[command(flatten)]
        network: NetworkFlag,
        /// An address, key or symbol
        #[arg(long)]
        token: String,
        /// By how much, in token units
        #[arg(long)]
        amount: Amount,
        /// How long the increase lasts [default: 1d]
        #[arg(long, value_name = "TIME")]
        expires: Option<Period>,
    },
    /// Send events to your own URLs
    #[command(subcommand)]
    Webhook(webhooks::Webhook),
    /// Approve from a phone, through your own Telegram bot
    #[command(subcommand)]
    Telegram(telegram::Telegram),
    /// Approve in a browser, with a passkey
    #[command(subcommand)]
    Passkey(passkeys::Passkey),
    /// Read, export or verify the audit trail
    Audit(audit::Audit),
    /// Compare the ledger with the chain, and list the differences
    Reconcile(reconcile::Reconcile),
    /// Reread the nonces after a local chain was reset. Past spending still counts
    Rewind {
        /// A name or a chain id
        #[arg(long)]
        network: String,
    },
    /// Follow the system clock again, after it ran ahead and was corrected
    ResetClock,
}

impl Admin {
    /// That check runs where there is no home at all.
    pub fn file_to_check_offline(&self) -> Option<&Path> {
        match self {
            Self::Rules(rules::Command::Policy(policy::Policy::Check { file, offline: true })) => Some(file),
            _ => None,
        }
    }
}

#[derive(Args)]
pub struct Target {
    /// Only this agent and its sub-agents
    #[arg(long)]
    agent: Option<String>,
    /// Only this wallet
    #[arg(long)]
    wallet: Option<String>,
}

#[derive(Serialize)]
struct Ended {
    command: &'static str,
}

fn tui(context: &Context, mut lock_after: Period) -> Result<Output> {
    if context.global.non_interactive || !std::io::stdout().is_terminal() {
        let error = Error::invalid("the TUI needs a terminal");
        return Err(error.hint("in a script, use the commands that `agentpay admin --help` lists"));
    }
    // It holds the password for as long as it is unlocked.
    agentpay_daemon::harden()?;
    // Its own calls keep a shell in use, so it must keep to the shell's idle time.
    if let Some(session) = &context.session {
        lock_after = lock_after.min(session.lock_after());
    }
    agentpay_tui::run(&context.home, context.admin_access()?, lock_after)?;
    Ok(Output::new(Ended { command: "tui" }, ""))
}

fn zero_allowance(context: &Context, mut client: Client, allowance: ZeroAllowance) -> Result<Output> {
    let payment = client.call(Call::Admin(AdminCall::ZeroAllowance(allowance)))?;
    wait::show_sent(&mut client, payment, false, context.global.json)
}

pub fn run(context: &Context, command: Admin) -> Result<Output> {
    match command {
        Admin::Setup(args) => {
            context.require_no_service()?;
            setup::run(context, *args)
        }
        Admin::Tui { lock_after } => tui(context, lock_after),
        Admin::Shell { .. } => Err(Error::invalid("this is the admin shell already")),
        Admin::Unlock => {
            daemon_process::unlock(context)?;
            Ok(Output::new(Unlocked { locked: false }, "Unlocked."))
        }
        Admin::Token(command) => tokens::run(context, command),
        Admin::Limits { command } => limits::run(context, command),
        Admin::Chain(command) => chains::run(context, command),
        Admin::Approvals(command) => approvals::run(context, command),
        Admin::Rules(command) => rules::run(context, command),
        Admin::Keys(command) => keys::run(context, command),
        Admin::Agents(command) => agents::run(context, command),
        Admin::Wallet(command) => wallets::run(context, command),
        Admin::Treasury(command) => treasuries::run(context, command),
        Admin::Wallets => wallets::run(context, wallets::Wallet::List),
        Admin::Directory(command) => directories::run(context.admin()?, command),
        Admin::Contact(command) => contacts::run(context.admin()?, command),
        Admin::Approvers(command) => approvers::run(context, command),
        Admin::Freeze(Target { agent, wallet }) => {
            let agent = agent.or(context.global.agent_key_id.clone());
            settings::freeze(context.admin()?, agent, wallet)
        }
        Admin::Unfreeze(Target { agent, wallet }) => {
            let agent = agent.or(context.global.agent_key_id.clone());
            settings::show_change(
                context.admin()?,
                Change::Unfreeze { agent, wallet },
                "The freeze is lifted.",
                &[],
            )
        }
        Admin::ZeroAllowance { network, token, spender, wallet, permit2 } => {
            let mut client = context.admin()?;
            let network = network.or_default(&mut client, None)?;
            zero_allowance(context, client, ZeroAllowance { wallet, network, token, spender, permit2 })
        }
        Admin::ApprovalLimits { expires_after, max_open } => {
            let change = Change::SetApprovalLimits { expires_after, max_open };
            settings::show_change(context.admin()?, change, "Saved.", &["expires_after", "max_open"])
        }
        Admin::Read(command) => read::run(context, &|| context.admin(), command),
        Admin::Alerts { command } => alerts::run(context, command),
        Admin::Watch(command) => watches::run(context.admin()?, command),
        Admin::Schedule(command) => schedule::run(context, command, true),
        Admin::Bill(command) => bill::run(context, command, true),
        Admin::RaiseBudget { agent, network, token, amount, expires } => {
            let mut client = context.admin()?;
            let network = network.or_default(&mut client, Some(&agent))?;
            let headline = format!("Raised on {network}.");
            let change = Change::RaiseBudget { agent, network, token, amount, expires_in: expires };
            settings::show_change(client, change, &headline, &["amount", "asset", "until"])
        }
        Admin::Webhook(command) => webhooks::run(context, command),
        Admin::Telegram(command) => telegram::run(context, command),
        Admin::Passkey(command) => passkeys::run(context, command),
        Admin::Audit(args) => audit::run(context, args),
        Admin::Reconcile(args) => reconcile::run(context.admin()?, args),
        Admin::Rewind { network } => {
            let call = Call::Admin(AdminCall::Rewind { network });
            let if_empty = "There is nothing to rewind: the chain has every nonce that the ledger has.";
            show_table(context.admin()?, call, &["wallet", "was", "nonce"], if_empty)
        }
        Admin::ResetClock => {
            let headline = "The daemon follows the system's date again.";
            show_fields(context.admin()?, Call::Admin(AdminCall::ResetClock), headline, &["was", "now"])
        }
    }
}
