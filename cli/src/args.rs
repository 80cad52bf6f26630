//! The top of the command line. Each group of commands declares its own arguments.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::commands::{
    admin, approver, batch, bill, config, daemon, delegate, doctor, fetch, fund, mcp, nonce, pay, proposals,
    proxy, read, receive, resume, rpc, schedule, serve, services, skill, status, telemetry,
};
use crate::global::Global;

const ABOUT: &str = "A daemon holds the keys and signs only what the owner's policy allows. \
    The exit status is 0 for done, 2 for waiting for approval, and 1 for anything else.";
const OVERVIEW: &str = include_str!("overview.txt");

#[derive(Parser)]
#[command(name = "agentpay", version, about, long_about = ABOUT)]
#[command(override_help = OVERVIEW, max_term_width = 100)]
pub struct Cli {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

// The command line when it names no command.
#[derive(Parser)]
pub struct Bare {
    #[command(flatten)]
    pub global: Global,
}

// Only the command that is run has its arguments built, here and in the groups below, so that it starts
// sooner.
#[derive(Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Send a token
    Transfer(pay::Transfer),
    /// Send a network's native token, such as ETH
    TransferNative(pay::TransferNative),
    /// Swap one token for another. What it can lose counts as spending
    Swap(pay::Swap),
    /// Let a spender take tokens. It counts as spending until it is used or set to 0
    Approve(pay::Approve),
    /// Move USDC to another network. --dry-run shows the fee first
    Bridge(pay::Bridge),
    /// Send any transaction. Limits apply to what its calldata really does
    Broadcast(pay::Broadcast),
    /// Send a raw transaction
    #[command(subcommand)]
    Tx(Tx),
    /// Sign a permit, an authorization, a message or typed data
    #[command(subcommand)]
    Sign(pay::Sign),
    /// As `sign typed-data`, on the network that the data's domain names
    SignTypedData(pay::SignTypedData),
    /// Continue a payment that waited for approval. It never pays twice
    Resume(resume::Resume),
    /// Make an HTTP request, and pay its 402 in x402 or MPP if the policy allows
    Fetch(fetch::FetchArgs),
    /// As fetch, and pay in x402 only
    X402(fetch::FetchArgs),
    /// As fetch, and pay in MPP only
    Mpp(fetch::FetchArgs),
    /// Find paid APIs in the directories that the owner has saved
    #[command(subcommand)]
    Services(services::Services),
    /// Make an auth token that can pay only some services, up to a budget
    #[command(subcommand)]
    Session(delegate::Session),
    /// Pay 402s for any HTTP client that has an agent's token
    Proxy(proxy::Proxy),
    /// Serve the HTTP API, MCP and the approval pages, for agents and phones elsewhere
    Serve(serve::Serve),
    /// Serve MCP on standard input and output, or pay for another MCP server's tools
    Mcp(mcp::Mcp),
    /// Teach Claude, Codex, Cursor, Gemini CLI, VS Code or another host to pay
    #[command(subcommand)]
    Skill(skill::Skill),
    /// Pay the rows of a CSV file, each exactly once
    Batch(batch::BatchArgs),
    /// Schedule one-off and recurring payments
    #[command(subcommand)]
    Schedule(schedule::Schedule),
    /// Keep a queue of what is owed, and pay each bill once
    #[command(subcommand)]
    Bill(bill::Bill),
    /// Ask for money, with a link and a QR code
    Request(receive::Request),
    /// Check that somebody's transaction really made a payment, and whether it is final
    Verify(crate::commands::verify::Verify),
    /// Look up an ENS name or an ERC-8004 agent, or register this wallet as one
    #[command(subcommand)]
    Identity(crate::commands::identity::Identity),
    /// Show how to put money into the wallet
    Fund(fund::Fund),
    /// List the contacts, or propose one
    #[command(visible_alias = "contacts")]
    Contact {
        #[command(subcommand)]
        command: Option<proposals::Contact>,
    },
    /// Wait for the decision on a budget increase, a contact, a schedule or a batch
    #[command(subcommand)]
    Approval(proposals::Approval),
    /// The same as `admin alerts`. It takes the vault password
    Alerts,
    #[command(flatten)]
    Read(read::Read),
    /// Reserve a nonce for two minutes
    #[command(subcommand)]
    Nonce(nonce::Nonce),
    /// Make a sub-agent with part of this agent's budget and scopes
    #[command(subcommand)]
    Subagent(delegate::Subagent),
    /// Query a network's RPC endpoint
    Rpc(rpc::Rpc),
    /// Show the wallet's address
    Wallet,
    /// Show whether the daemon runs and in which mode, and any problems
    Status(status::Status),
    /// Try the endpoints, tokens, gas, clock, backups and agent hosts, and say what will not work
    Doctor(doctor::Doctor),
    /// Restrict the home's file permissions to its owner, and show the status
    Repair(status::Status),
    /// Make, restore or move a wallet, with its keys out of the agents' reach. It is safe to run again
    Setup(Box<admin::GuidedSetup>),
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
    /// Show or change settings, under the names that AgentPay SDK uses
    #[command(subcommand)]
    Config(config::Config),
    /// Confirm that no usage data is sent
    #[command(subcommand)]
    Telemetry(telemetry::Telemetry),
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
    /// The parts of `setup` that run as other users
    #[command(subcommand, hide = true)]
    Internal(crate::commands::root::Internal),
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Tx {
    /// Send any transaction, with gas and fees estimated unless they are given
    Broadcast(pay::Broadcast),
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_arguments_clash() {
        super::Cli::command().debug_assert();
    }
}
