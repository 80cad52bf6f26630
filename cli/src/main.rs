//! The `agentpay` binary: arguments in, text or JSON out.
//!
//! Modules import downward only: `args` uses `commands`, which use the parts that they share, which use
//! `context`, `input` and `output`. `tests/layers.rs` refuses a circle.
#![allow(clippy::large_enum_variant, reason = "a process holds one parsed command")]

mod admin_help;
mod admin_session;
mod approval;
mod args;
mod backup_notes;
mod commands;
mod compat;
mod context;
mod daemon_process;
mod global;
mod help;
mod input;
mod interrupt;
mod manual;
mod network;
mod os_user;
mod output;
mod payment;
mod protections;
mod proxy_process;
mod reply;
mod sdk;
mod service;
mod settings;
mod shell;
mod suggest;
mod supervisor;

use std::process::ExitCode;

use agentpay_protocol::fetch::Protocol;
use agentpay_protocol::{Error, Result};
use args::{Bare, Cli, Command, Tx};
use clap::Parser;
use commands::{
    admin, approver, batch, bill, config, daemon, delegate, demo, doctor, fetch, fund, mcp, nonce, pay,
    proposals, proxy, read, receive, resume, rpc, schedule, serve, skill, status, telemetry, wallet,
};
use context::Context;
use output::{Ending, Output};

fn main() -> ExitCode {
    let mut cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            if let Some(screen) = home_screen() {
                return ExitCode::from(screen.deliver(false));
            }
            return usage(error);
        }
    };
    output::compact::set(cli.global.compact);
    cli.global.json |= cli.global.compact;
    let as_json = cli.global.json;
    let output = run(cli).unwrap_or_else(Output::from);
    ExitCode::from(output.deliver(as_json))
}

/// For `agentpay` with no arguments, where there is a wallet.
fn home_screen() -> Option<Output> {
    if std::env::args_os().len() > 1 {
        return None;
    }
    let context = Context::new(Bare::try_parse().ok()?.global).ok()?;
    commands::home_screen::show(&context)
}

/// Exit status 2 is kept for a payment that waits for approval, so clap's own cannot be used.
fn usage(error: clap::Error) -> ExitCode {
    let arguments: Vec<String> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()).collect();
    output::compact::set(arguments.iter().any(|argument| argument == "--compact"));
    let as_json = arguments.iter().any(|argument| ["--json", "-j", "--compact"].contains(&argument.as_str()));
    let root = help::with_examples();
    let error = root.clone().try_get_matches().err().unwrap_or(error);
    let hint = suggest::hint(&root, &arguments, &error);
    if !error.use_stderr() || (!as_json && hint.is_none()) {
        let _ = error.print();
        let ending = if error.use_stderr() { Ending::WrongUsage } else { Ending::Done };
        return ExitCode::from(ending.exit_status());
    }
    let text = error.render().to_string();
    let first_paragraph = text.split("\n\n").next().unwrap_or_default();
    let words: Vec<&str> = first_paragraph.trim_start_matches("error: ").split_whitespace().collect();
    let hint = hint.unwrap_or_else(|| "see `agentpay help`".into());
    ExitCode::from(Output::from(Error::invalid(words.join(" ")).hint(hint)).deliver(as_json))
}

fn run(cli: Cli) -> Result<Output> {
    // Root must not look into a user's home, as making a context does.
    if let Command::Internal(command) = cli.command {
        return commands::root::run(command);
    }
    compat::check()?;
    if let Command::Admin { command } = &cli.command
        && let Some(file) = command.file_to_check_offline()
    {
        return admin::check_offline(file);
    }
    let context = Context::new(cli.global)?;
    match dispatch(&context, cli.command) {
        Err(error) if context.is_not_set_up(&error) => Ok(Output::from(error).not_set_up()),
        result => result,
    }
}

fn dispatch(context: &Context, command: Command) -> Result<Output> {
    // Ours answer without a daemon. Scripts for the SDK run them to learn whether it is set up.
    let is_probe =
        matches!(command, Command::Status(_) | Command::Wallet | Command::Config(config::Config::Show));
    if is_probe && compat::is_sdk1() {
        context.agent()?;
    }
    match command {
        Command::Transfer(args) => pay::transfer(context, args),
        Command::Bridge(args) => pay::bridge(context, args),
        Command::TransferNative(args) => pay::transfer_native(context, args),
        Command::Swap(args) => pay::swap(context, args),
        Command::Approve(args) => pay::approve(context, args),
        Command::Broadcast(args) => pay::bare_broadcast(context, args),
        Command::Tx(Tx::Broadcast(args)) => pay::tx_broadcast(context, args),
        Command::Sign(command) => pay::sign(context, command),
        Command::SignTypedData(args) => pay::sign_typed_data(context, args),
        Command::Resume(args) => resume::run(context, args),
        Command::Read(balance @ read::Read::Balance { .. }) => {
            read::run(context, &|| context.health_reader(), balance)
        }
        Command::Read(command) => read::run(context, &|| context.reader(), command),
        Command::Nonce(command) => nonce::run(context.agent()?, command),
        Command::Subagent(command) => delegate::subagent(context.agent()?, command),
        Command::Session(command) => delegate::session(context.agent()?, command),
        Command::Fetch(args) => fetch::run(context, args, None),
        Command::X402(args) => fetch::run(context, args, Some(Protocol::X402)),
        Command::Mpp(args) => fetch::run(context, args, Some(Protocol::Mpp)),
        Command::Proxy(args) => proxy::run(context, args),
        Command::Serve(args) => serve::gateway(context, args),
        Command::Mcp(args) => mcp::run(context, args),
        Command::Skill(command) => skill::run(context, command),
        Command::Batch(args) => batch::run(context, args),
        Command::Schedule(command) => schedule::run(context, command, context.global.vault_password_stdin),
        Command::Bill(command) => bill::run(context, command, context.global.vault_password_stdin),
        Command::Request(args) => receive::run(context, args),
        Command::Verify(args) => commands::verify::run(context, args),
        Command::Identity(command) => commands::identity::run(context, command),
        Command::Fund(args) => fund::run(context, args),
        Command::Services(command) => commands::services::run(context, command),
        Command::Contact { command } => proposals::contact(context, command),
        Command::Approval(command) => proposals::approval(context, command),
        Command::Alerts => admin::alerts::run(context, None),
        Command::Rpc(args) => rpc::run(context.reader()?, args),
        Command::Wallet => wallet::run(context),
        Command::Status(args) => status::status(context, args),
        Command::Doctor(args) => doctor::run(context, args),
        Command::Repair(args) => status::repair(context, args),
        Command::Setup(args) => admin::guided_setup(context, *args),
        Command::Admin { command: admin::Admin::Shell { lock_after } } => Ok(shell::run(context, lock_after)),
        Command::Admin { command } => admin::run(context, command),
        Command::Approver(command) => approver::run(context, command),
        Command::Daemon(command) => daemon::run(context, command),
        Command::Config(command) => config::run(context, command),
        Command::Telemetry(command) => telemetry::run(command),
        Command::Completions { shell } => Ok(manual::completions(shell)),
        Command::Man { output } => manual::man_pages(&output),
        Command::Internal(command) => commands::root::run(command),
        Command::Demo => demo::run(context.global.json),
    }
}
