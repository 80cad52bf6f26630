//! The top of the command line. Each group of commands declares its own arguments.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use serde::de::DeserializeOwned;

use crate::{admin, approver, daemon, pay, read, rpc, status};

const ABOUT: &str = "A daemon holds the keys and signs only what the owner's policy allows. \
    The exit status is 0 for done, 2 for waiting for approval, and 1 for anything else.";
const OVERVIEW: &str = "\
A local wallet that lets AI agents pay within their owner's limits.

Usage: agentpay COMMAND [--json] [--non-interactive]

Start    demo, admin setup, wallet, status, repair, faucet
Pay      transfer, transfer-native, approve, batch, schedule, sign, broadcast
Buy      fetch, x402, mpp, proxy
Ask      request, budget request, contact propose, approval wait
Follow   payment, history, report, events, alerts
Look     budget, balance, allowances, contacts, rpc
Share    subagent, session, nonce
Connect  mcp, skill install, serve, admin webhook|telegram|passkey
Decide   admin tui, admin approvals|approve|reject, approver
Govern   admin token|chain|policy|agent|freeze|backup|audit and more
Run      daemon run|start|stop|install, admin unlock, config, completions, man

Example:
  agentpay transfer --network base --token usdc --to 0x… --amount 5 --broadcast

Exit status: 0 done, 2 waiting for approval, 1 failed or refused.
`agentpay help COMMAND` describes a command.
";

#[derive(Parser)]
#[command(name = "agentpay", version, about, long_about = ABOUT, override_help = OVERVIEW, max_term_width = 100)]
pub struct Cli {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Everywhere", next_display_order = 900)]
pub struct Global {
    /// Print exactly one JSON document, also on failure
    #[arg(long, short = 'j', global = true)]
    pub json: bool,
    /// Never prompt
    #[arg(long, global = true)]
    pub non_interactive: bool,
    /// Read the vault password from one line of standard input
    #[arg(long, global = true)]
    pub vault_password_stdin: bool,
    /// The agent, if not the one saved in the home
    #[arg(long, global = true, value_name = "ID")]
    pub agent_key_id: Option<String>,
    /// Read that agent's token from one line of standard input
    #[arg(long, global = true)]
    pub agent_auth_token_stdin: bool,
    /// The daemon's socket [default: daemon.sock in the home]
    #[arg(long, global = true, env = "AGENTPAY_DAEMON_SOCKET", value_name = "PATH", hide_env_values = true)]
    pub daemon_socket: Option<std::ffi::OsString>,
    #[arg(long, global = true, hide = true)]
    pub allow_legacy_agent_auth_source: bool,
}

impl Global {
    pub fn socket(&self) -> Option<PathBuf> {
        self.daemon_socket.clone().filter(|path| !path.is_empty()).map(PathBuf::from)
    }
}

// Only the command that is run has its arguments built, here and in the groups below, so that it starts sooner.
#[derive(Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Send a token
    Transfer(pay::Transfer),
    /// Send a network's own coin
    TransferNative(pay::TransferNative),
    /// Let a spender take tokens. It counts as spending until it is used or set to 0
    Approve(pay::Approve),
    /// Send any transaction. Limits apply to what its calldata really does
    Broadcast(pay::Broadcast),
    /// Raw transactions
    #[command(subcommand)]
    Tx(Tx),
    /// Sign a permit, an authorization, a message or typed data
    #[command(subcommand)]
    Sign(pay::Sign),
    /// Make an HTTP request, and pay its 402 in x402 or MPP if the policy allows
    Fetch(crate::fetch::Buy),
    /// As fetch, and pay in x402 only
    X402(crate::fetch::Buy),
    /// As fetch, and pay in MPP only
    Mpp(crate::fetch::Buy),
    /// Make a token that can pay some services up to a budget, and nothing else
    #[command(subcommand)]
    Session(crate::delegate::Session),
    /// Pay 402s for any HTTP client that has an agent's token
    Proxy {
        /// Where to listen
        #[arg(long, default_value = "127.0.0.1:8402", value_name = "ADDRESS")]
        listen: std::net::SocketAddr,
    },
    /// Serve the HTTP API, MCP and the approval pages, for agents and phones elsewhere
    Serve(crate::serve::Serve),
    /// Serve MCP on standard input and output
    Mcp,
    /// Teach Claude Code, Codex, Cursor or another host to pay
    #[command(subcommand)]
    Skill(crate::skill::Skill),
    /// Pay the rows of a CSV file, each exactly once
    Batch(crate::batch::Run),
    /// Payments that run by themselves
    #[command(subcommand)]
    Schedule(crate::schedule::Schedule),
    /// Ask for money, with a link and a QR code
    Request(crate::receive::Request),
    /// List the contacts, or propose one
    #[command(visible_alias = "contacts")]
    Contact {
        #[command(subcommand)]
        command: Option<crate::asking::Contact>,
    },
    /// Follow a request for a raise, a contact, a schedule or a batch
    #[command(subcommand)]
    Approval(crate::asking::Approval),
    /// List the alerts. They are the owner's, so it takes the vault password
    Alerts,
    #[command(flatten)]
    Look(read::Look),
    /// Keep a nonce for two minutes
    #[command(subcommand)]
    Nonce(read::Nonce),
    /// Hand part of this agent's powers to another
    #[command(subcommand)]
    Subagent(crate::delegate::Subagent),
    /// Ask a node
    Rpc(rpc::Rpc),
    /// Show the wallet's address
    Wallet,
    /// Show whether the daemon runs and in which mode, and what needs mending
    Status(status::Status),
    /// Close the home and its files to other users, and show the status
    Repair(status::Status),
    /// The owner's commands. They take the vault password, except `reset --force` and `uninstall --force`
    #[command(arg_required_else_help = true)]
    Admin {
        #[command(subcommand)]
        command: admin::Admin,
    },
    /// Decide on requests with a personal key
    #[command(subcommand)]
    Approver(approver::Approver),
    /// Start and stop the daemon
    #[command(subcommand)]
    Daemon(daemon::Daemon),
    /// The settings, in the words of AgentPay SDK
    #[command(subcommand)]
    Config(crate::sdk::config::Config),
    /// Print a script that completes commands in a shell
    Completions {
        /// The shell that it is for
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    Man {
        /// Where to write them
        #[arg(long, value_name = "FOLDER")]
        output: PathBuf,
    },
    /// Watch payments being allowed, denied and approved on a built-in chain
    Demo,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Tx {
    /// Send any transaction, with gas and fees estimated unless they are given
    Broadcast(pay::Broadcast),
}

/// Reads one of the protocol's own words, such as a role or a status.
pub fn word<T: DeserializeOwned>(typed: &str) -> Result<T, String> {
    let word = typed.trim().to_lowercase().replace('-', "_");
    serde_json::from_value(word.into()).map_err(|error| {
        error.to_string().split_once(", ").map_or(error.to_string(), |(_, expected)| expected.into())
    })
}

/// An RFC 3339 time, a date (its start in UTC), or a length of time before now.
pub fn time(typed: &str) -> Result<jiff::Timestamp, String> {
    let text = typed.trim();
    let date = || {
        jiff::civil::Date::strptime("%Y-%m-%d", text).ok()?.in_tz("UTC").ok().map(|start| start.timestamp())
    };
    let ago = || {
        jiff::Timestamp::now().checked_sub(text.parse::<agentpay_protocol::Period>().ok()?.duration()).ok()
    };
    text.parse().ok().or_else(date).or_else(ago).ok_or_else(|| {
        "write 2027-01-31T09:00:00Z with its offset, 2027-01-31, or 7d for that long ago".into()
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_arguments_clash() {
        super::Cli::command().debug_assert();
    }
}
