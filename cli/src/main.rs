//! The `agentpay` binary: arguments in, text or JSON out.
#![allow(clippy::large_enum_variant, reason = "a process holds one parsed command")]

mod admin;
mod approver;
mod args;
mod asking;
mod batch;
mod checks;
mod context;
mod daemon;
mod delegate;
mod demo;
mod events;
mod fetch;
mod help;
mod history;
mod input;
mod manual;
mod output;
mod pay;
mod payment;
mod payment_output;
mod read;
mod receipt;
mod receive;
mod render;
mod report;
mod rpc;
mod schedule;
mod sdk;
mod serve;
mod service;
mod skill;
mod spreadsheet;
mod status;
mod wait;
mod whole_file;

use std::process::ExitCode;

use agentpay_protocol::fetch::Protocol;
use agentpay_protocol::{Error, Result};
use args::{Cli, Command};
use clap::Parser;
use context::Context;
use output::Output;

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return usage(&help::with_examples().try_get_matches().err().unwrap_or(error)),
    };
    let json = cli.global.json;
    let result = Context::new(cli.global).and_then(|context| run(&context, cli.command));
    ExitCode::from(result.unwrap_or_else(Output::from).deliver(json))
}

/// Exit status 2 is kept for a payment that waits for approval, so clap's own cannot be used.
fn usage(error: &clap::Error) -> ExitCode {
    let json = std::env::args_os().any(|argument| argument == "--json" || argument == "-j");
    if !error.use_stderr() || !json {
        let _ = error.print();
        return ExitCode::from(u8::from(error.use_stderr()));
    }
    let text = error.render().to_string();
    let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    let message = cause.split_whitespace().collect::<Vec<_>>().join(" ");
    ExitCode::from(Output::from(Error::invalid(message).hint("see `agentpay help`")).deliver(true))
}

fn run(context: &Context, command: Command) -> Result<Output> {
    match command {
        Command::Transfer(args) => pay::transfer(context, args),
        Command::TransferNative(args) => pay::transfer_native(context, args),
        Command::Approve(args) => pay::approve(context, args),
        Command::Broadcast(args) => pay::broadcast(context, args, true),
        Command::Tx(args::Tx::Broadcast(args)) => pay::broadcast(context, args, false),
        Command::Sign(command) => pay::sign(context, command),
        Command::Look(command) => read::run(context, &mut || context.reader(), command),
        Command::Nonce(command) => read::nonce(context, command),
        Command::Subagent(command) => delegate::subagent(context, command),
        Command::Session(command) => delegate::session(context, command),
        Command::Fetch(args) => fetch::run(context, args, None),
        Command::X402(args) => fetch::run(context, args, Some(Protocol::X402)),
        Command::Mpp(args) => fetch::run(context, args, Some(Protocol::Mpp)),
        Command::Proxy { listen } => serve::proxy(context, listen),
        Command::Serve(args) => serve::gateway(context, args),
        Command::Mcp => serve::mcp(context),
        Command::Skill(command) => skill::run(context, command),
        Command::Batch(args) => batch::run(context, args),
        Command::Schedule(command) => schedule::run(context, command, context.global.vault_password_stdin),
        Command::Request(args) => receive::run(context, args),
        Command::Contact { command } => asking::contact(context, command),
        Command::Approval(command) => asking::approval(context, command),
        Command::Alerts => admin::watching::alerts(context, None),
        Command::Rpc(args) => rpc::run(context, args),
        Command::Wallet => status::wallet(context),
        Command::Status(args) => status::status(context, args),
        Command::Repair(args) => status::repair(context, args),
        Command::Admin { command } => admin::run(context, command),
        Command::Approver(command) => approver::run(context, command),
        Command::Daemon(command) => daemon::run(context, command),
        Command::Config(command) => sdk::config::run(context, command),
        Command::Completions { shell } => Ok(manual::completions(shell)),
        Command::Man { output } => manual::man_pages(&output),
        Command::Demo => demo::run(context),
    }
}
