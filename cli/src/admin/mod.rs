//! The owner's commands.

pub mod approvals;
mod audit;
pub mod backup_notes;
mod backups;
mod destroy;
mod drain;
mod first_limits;
mod key_source;
mod keys;
pub mod networks;
mod notify;
mod passkeys;
pub mod people;
mod policy;
mod reconcile;
mod setup;
pub mod watching;

use std::io::IsTerminal;

use agentpay_protocol::admin::{AdminCall, Change, Listing, ZeroAllowance};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::{Error, Period, Result};
use clap::{Args, Subcommand};
use serde_json::Value;

use crate::context::Context;
use crate::output::{Output, WAITING};
use crate::wait::Patience;
use crate::{payment_output, read, render};

#[derive(Subcommand)]
pub enum Admin {
    /// Make the vault, the first wallet and the first agent, and start the daemon
    Setup(Box<setup::Setup>),
    /// Watch the money, decide on requests and change limits, in the terminal
    Tui {
        /// Ask for the password again after this long without a key
        #[arg(long, default_value = "5m", value_name = "TIME")]
        lock_after: Period,
    },
    /// Tokens and their limits
    #[command(subcommand)]
    Token(networks::Token),
    /// Networks, their endpoints and their fee budgets
    #[command(subcommand)]
    Chain(networks::Chain),
    #[command(flatten)]
    Approvals(approvals::Command),
    #[command(flatten)]
    Policy(policy::Command),
    #[command(flatten)]
    People(people::Command),
    #[command(flatten)]
    Keys(keys::Command),
    /// Open the vault of a daemon that started without its password
    Unlock,
    /// Stop signing and resending at once, and list what can still settle
    Freeze(Target),
    /// End a freeze
    Unfreeze(Target),
    /// Set an allowance to zero, also during a freeze
    ZeroAllowance {
        /// A name or a chain id
        #[arg(long)]
        network: String,
        /// An address, key or symbol
        #[arg(long)]
        token: String,
        /// Who has the allowance
        #[arg(long)]
        spender: String,
        /// [default: the first]
        #[arg(long)]
        wallet: Option<String>,
        /// The allowance is kept by Permit2
        #[arg(long)]
        permit2: bool,
    },
    /// How long approval requests last, and how many an agent may have open
    ApprovalLimits {
        /// [at first: 24h]
        #[arg(long, value_name = "TIME")]
        expires_after: Option<Period>,
        /// [at first: 20]
        #[arg(long, value_name = "COUNT")]
        max_open: Option<u32>,
    },
    #[command(flatten)]
    Look(read::Look),
    /// List what the daemon wants you to know
    Alerts {
        #[command(subcommand)]
        command: Option<watching::Alerts>,
    },
    /// Balances that are watched, and topped up from a treasury wallet
    #[command(subcommand, visible_alias = "top-up")]
    Watch(watching::Watch),
    /// Payments that run by themselves
    #[command(subcommand)]
    Schedule(crate::schedule::Schedule),
    /// Raise an agent's budgets for one token, for a day at most
    RaiseBudget {
        /// The agent's name
        #[arg(long)]
        agent: String,
        /// A name or a chain id
        #[arg(long)]
        network: String,
        /// An address, key or symbol
        #[arg(long)]
        token: String,
        /// By how much, in token units
        #[arg(long)]
        amount: agentpay_protocol::Amount,
        /// [default: 1d]
        #[arg(long, value_name = "TIME")]
        expires: Option<Period>,
    },
    /// Receivers of events
    #[command(subcommand)]
    Webhook(notify::Webhook),
    /// Approve from a phone, through a bot of your own
    #[command(subcommand)]
    Telegram(notify::Telegram),
    /// Approve in a browser
    #[command(subcommand)]
    Passkey(passkeys::Passkey),
    /// Read, export or verify the audit trail
    Audit(audit::Audit),
    /// Compare the ledger with the chain, and name each difference
    Reconcile(reconcile::Reconcile),
    /// Take the chain's nonces again, after a local chain was reset. What was spent stays counted
    Rewind {
        /// A name or a chain id
        #[arg(long)]
        network: String,
    },
    /// Take the system's date again, after it had run ahead and was put right
    ResetClock,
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

pub fn call(context: &Context, call: AdminCall) -> Result<Value> {
    context.admin()?.call(Call::Admin(call))
}

pub fn list(context: &Context, listing: Listing, columns: &[&str], if_empty: &str) -> Result<Output> {
    read::tabled(context.admin()?, Call::Admin(AdminCall::List(listing)), columns, if_empty)
}

pub fn rows(client: &mut Client, listing: Listing) -> Result<Vec<Value>> {
    let key = match listing {
        Listing::Networks => "networks",
        Listing::Tokens => "tokens",
        _ => return client.call(Call::Admin(AdminCall::List(listing))),
    };
    serde_json::from_value(client.call::<Value>(Call::Catalog)?[key].take()).map_err(Error::internal)
}

pub fn apply(client: &mut Client, changes: Vec<Change>) -> Result<Value> {
    client.call(Call::Admin(AdminCall::Change(Box::new(Change::Several { changes }))))
}

pub fn change(context: &Context, change: Change) -> Result<Value> {
    call(context, AdminCall::Change(Box::new(change)))
}

/// The answer to a change: these keys of it or, with none, the difference that it made.
pub fn changed(reply: Value, headline: &str, keys: &[&str]) -> Output {
    let waits = reply["approval_request_id"].as_str().map(|id| {
        format!("This change waits for a quorum; each runs `agentpay approver approve {id} --key FILE`.")
    });
    let mut text = match &waits {
        Some(waiting) => waiting.clone(),
        None if reply["changes"] == Value::Array(Vec::new()) => "Nothing changed.".into(),
        None => headline.into(),
    };
    if keys.is_empty() || waits.is_some() {
        text.push_str(&render::lines(&reply["changes"], "  "));
    }
    if !keys.is_empty() {
        text.push_str(&format!("\n{}", render::object(&reply, keys)));
    }
    text.push_str(&render::lines(&reply["warnings"], "warning: "));
    Output { exit: if waits.is_some() { WAITING } else { 0 }, ..Output::new(reply, text) }
}

pub fn frozen(mut reply: Value) -> Output {
    let open: Vec<agentpay_protocol::view::Payment> =
        serde_json::from_value(reply["can_still_settle"].take()).unwrap_or_default();
    reply["can_still_settle"] =
        open.iter().map(|payment| agentpay_protocol::shown::payment(payment, &Default::default())).collect();
    let table = render::table(&reply["can_still_settle"], &["payment_id", "status", "description"], "");
    let more = reply["can_still_settle_count"].as_u64().unwrap_or(0).saturating_sub(open.len() as u64);
    let table = if more > 0 { format!("{table}\nand {more} more") } else { table };
    let advice = "`agentpay admin payment cancel ID` and `agentpay admin zero-allowance` still work.";
    let mut text = if open.is_empty() {
        "Frozen. Nothing can still settle.".into()
    } else {
        format!("Frozen. These can still settle:\n{table}\n{advice}")
    };
    text.push_str(&render::lines(&reply["warnings"], "warning: "));
    Output::new(reply, text)
}

fn tui(context: &Context, lock_after: Period) -> Result<Output> {
    if context.global.non_interactive || !std::io::stdout().is_terminal() {
        return Err(
            Error::invalid("the TUI needs a terminal").hint("scripts have a command for all that it does")
        );
    }
    // It holds the password for as long as it is unlocked.
    agentpay_daemon::harden()?;
    agentpay_tui::run(&context.home, context.fresh_password(false)?, lock_after)?;
    Ok(Output::new(serde_json::json!({ "command": "tui" }), ""))
}

pub fn run(context: &Context, command: Admin) -> Result<Output> {
    match command {
        Admin::Setup(args) => setup::run(context, *args),
        Admin::Tui { lock_after } => tui(context, lock_after),
        Admin::Unlock => crate::daemon::unlock(context)
            .map(|()| Output::new(serde_json::json!({ "locked": false }), "Unlocked.")),
        Admin::Token(command) => networks::token(context, command),
        Admin::Chain(command) => networks::chain(context, command),
        Admin::Approvals(command) => approvals::run(context, command),
        Admin::Policy(command) => policy::run(context, command),
        Admin::Keys(command) => keys::run(context, command),
        Admin::People(command) => people::run(context, command),
        Admin::Freeze(Target { agent, wallet }) => {
            change(context, Change::Freeze { agent: agent.or(context.global.agent_key_id.clone()), wallet })
                .map(frozen)
        }
        Admin::Unfreeze(Target { agent, wallet }) => Ok(changed(
            change(
                context,
                Change::Unfreeze { agent: agent.or(context.global.agent_key_id.clone()), wallet },
            )?,
            "Unfrozen.",
            &[],
        )),
        Admin::ZeroAllowance { network, token, spender, wallet, permit2 } => {
            let mut client = context.admin()?;
            let payment = client.call(Call::Admin(AdminCall::ZeroAllowance(ZeroAllowance {
                wallet,
                network,
                token,
                spender,
                permit2,
            })))?;
            Ok(crate::payment::follow(
                context,
                client,
                payment,
                Patience::for_sending(false, Default::default()),
                payment_output::outcome,
            )?
            .0)
        }
        Admin::ApprovalLimits { expires_after, max_open } => Ok(changed(
            change(context, Change::SetApprovalLimits { expires_after, max_open })?,
            "Saved.",
            &["expires_after", "max_open"],
        )),
        Admin::Look(command) => read::run(context, &mut || context.admin(), command),
        Admin::Alerts { command } => watching::alerts(context, command),
        Admin::Watch(command) => watching::watch(context, command),
        Admin::Schedule(command) => crate::schedule::run(context, command, true),
        Admin::RaiseBudget { agent, network, token, amount, expires } => {
            let raise = Change::RaiseBudget { agent, network, token, amount, expires_in: expires };
            Ok(changed(change(context, raise)?, "Raised.", &["amount", "asset", "until"]))
        }
        Admin::Webhook(command) => notify::webhook(context, command),
        Admin::Telegram(command) => notify::telegram(context, command),
        Admin::Passkey(command) => passkeys::run(context, command),
        Admin::Audit(args) => audit::run(context, args),
        Admin::Reconcile(args) => reconcile::run(context, args),
        Admin::Rewind { network } => read::tabled(
            context.admin()?,
            Call::Admin(AdminCall::Rewind { network }),
            &["wallet", "was", "nonce"],
            "The chain is not behind the ledger.",
        ),
        Admin::ResetClock => read::listed(
            context.admin()?,
            Call::Admin(AdminCall::ResetClock),
            "The daemon follows the system's date again.",
            &["was", "now"],
        ),
    }
}
