//! `admin setup`: from nothing to a running daemon.

use std::path::PathBuf;

use agentpay_daemon::Created;
use agentpay_protocol::admin::{AdminCall, Change, KeySource};
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::shown::extend;
use agentpay_protocol::{Error, Result};
use clap::Args;
use serde_json::{Value, json};

use super::{backup_notes, backups, key_source};
use crate::context::Context;
use crate::output::Output;
use crate::{daemon, render, sdk};

#[derive(Args)]
pub struct Setup {
    /// Leave the daemon off
    #[arg(long)]
    no_start: bool,
    /// Use the hex key in this file in place of a new one
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Use the key in this file from `admin wallet-backup export`, or from AgentPay SDK
    #[arg(long, value_name = "FILE", conflicts_with = "key_file")]
    restore_wallet_from: Option<PathBuf>,
    #[command(flatten)]
    backup_password: backups::BackupPassword,
    /// Restore all keys, rules and history from this file from `admin backup export`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key_file", "restore_wallet_from", "sandbox", "backup_output"])]
    restore_from: Option<PathBuf>,
    /// Add the built-in chain `sandbox`, funded with the play token `usd`
    #[arg(long)]
    sandbox: bool,
    /// Show the first agent's token, which is also saved in the home
    #[arg(long)]
    print_agent_auth_token: bool,
    #[command(flatten)]
    sdk: sdk::setup::Flags,
}

fn described(context: &Context, created: &Created, args: &Setup) -> (Value, String) {
    let mut shown = json!({ "command": "setup", "address": created.address, "agent_key_id": created.agent_key_id, "daemon_socket": context.home.socket });
    if args.print_agent_auth_token {
        shown["agent_auth_token"] = json!(created.agent_auth_token);
    }
    let text = format!(
        "The wallet is ready.\n{}",
        render::object(&shown, &["address", "agent_key_id", "agent_auth_token", "daemon_socket"])
    );
    (shown, text)
}

fn restore(context: &Context, path: &std::path::Path, args: &Setup) -> Result<Output> {
    let (home, password) = (&context.home, context.password(false)?);
    let created = agentpay_daemon::restore(home, path, &password)?;
    backup_notes::note_verified(home, path, &json!(agentpay_daemon::addresses(home, &password)?));
    let (mut shown, text) = described(context, &created, args);
    shown["frozen"] = json!(true);
    if !args.no_start {
        daemon::start(home, Some(&password), &daemon::Users::default())?;
        let mut report = super::call(context, AdminCall::Reconcile { network: None })?;
        (shown["frozen"], shown["differences"]) = (report["frozen"].take(), report["differences"].take());
    }
    let state = match shown["frozen"] == true {
        true => {
            "It is frozen. `agentpay admin reconcile` lists what the backup lacks, and --adopt takes that in."
        }
        false => "The ledger matches the chain.",
    };
    let gap = "Agents and limits are as they were in the backup: one that was revoked or lowered since is back. Check \
               `agentpay admin agent list` and `admin policy exposure`. Idempotency keys used since are unknown, and so are signatures that were not yet used.";
    shown["warnings"] = json!([gap]);
    Ok(Output::new(shown, format!("{text}\n{state}\nwarning: {gap}")))
}

/// Returns the password of a wallet backup that was restored, too.
fn create(context: &Context, args: &Setup) -> Result<(Created, Option<Secret>)> {
    let password = context.password(true)?;
    let key = match (&args.key_file, &args.restore_wallet_from) {
        (Some(path), _) => Some(KeySource::Hex(key_source::secret_file(path)?)),
        (None, Some(path)) => Some(key_source::wallet_backup_source(context, path, &args.backup_password)?),
        (None, None) => None,
    };
    let backup_password = match &key {
        Some(KeySource::WalletBackup { password, .. }) => Some(password.clone()),
        _ => args.sdk.backup_output.as_ref().map(|_| args.backup_password.read(context, true)).transpose()?,
    };
    let created = agentpay_daemon::setup(
        &context.home,
        agentpay_daemon::Setup { password: &password, key, sandbox: args.sandbox },
    )?;
    args.restore_wallet_from
        .iter()
        .for_each(|path| backup_notes::note_verified(&context.home, path, &json!([created.address])));
    Ok((created, backup_password))
}

/// Gives the agent that is saved in the home a new token.
fn reuse(context: &Context, args: &Setup) -> Result<(Created, Option<Secret>)> {
    let address = agentpay_daemon::first_address(&context.home)?;
    ensure_running(context)?;
    let backup_password =
        args.sdk.backup_output.as_ref().map(|_| args.backup_password.read(context, true)).transpose()?;
    args.sdk.check_names(&mut context.admin()?)?;
    let agent = context.home.saved_agent().map_or("main".into(), |agent| agent.agent_key_id.to_string());
    let reply = super::change(context, Change::RotateAgentToken { agent })?;
    if let Some(id) = reply["approval_request_id"].as_str() {
        // Its token is dropped here, so approving it would lock the agent out.
        let (approval_request_id, reason) =
            (id.parse().map_err(Error::internal)?, Some("withdrawn by setup".into()));
        super::call(context, AdminCall::Decide { approval_request_id, decision: Verdict::Reject, reason })?;
        return Err(Error::invalid("changes need a quorum, so setup cannot make them")
            .hint("use `agentpay admin agent rotate` and `admin token set-chain`"));
    }
    let agent_key_id = serde_json::from_value(reply["agent_key_id"].clone()).map_err(Error::internal)?;
    let agent_auth_token = Secret::new(reply["agent_auth_token"].as_str().unwrap_or_default());
    context.home.save_agent(agent_key_id, agent_auth_token.clone())?;
    Ok((Created { address, agent_key_id, agent_auth_token }, backup_password))
}

fn ensure_running(context: &Context) -> Result<()> {
    match crate::status::ask_daemon(&context.home) {
        Some(_) => daemon::unlock(context),
        None => {
            daemon::start(&context.home, Some(&context.password(false)?), &daemon::Users::default()).map(drop)
        }
    }
}

/// Sets the first limits and writes the backup. Returns what to do next, if it knows.
fn configure(
    context: &Context,
    args: &Setup,
    talks: bool,
    backup_password: Option<Secret>,
    shown: &mut Value,
) -> Result<Option<String>> {
    ensure_running(context)?;
    if let Some((path, password)) = args.sdk.backup_output.clone().zip(backup_password) {
        shown["walletBackup"] = json!({ "status": "failed" });
        shown["walletBackup"] =
            backups::export_after_setup(context, path, args.sdk.backup_overwrite, password)?;
    }
    if args.sdk.changes_settings() {
        let told = args.sdk.apply(&mut context.admin()?)?;
        let next = told.get("changes").map(|changes| {
            format!(
                "Limits:{}{}",
                render::lines(changes, "  "),
                render::lines(&told["warnings"], "warning: ")
            )
        });
        extend(shown, told);
        return Ok(next);
    }
    talks.then(|| super::first_limits::ask(&mut context.admin()?, args.sandbox)).transpose()
}

pub fn run(context: &Context, args: Setup) -> Result<Output> {
    let (home, reuses) = (&context.home, args.sdk.reuses(context) && args.restore_wallet_from.is_none());
    args.sdk.check()?;
    if args.sdk.plan {
        return Ok(args.sdk.preview(context));
    }
    agentpay_daemon::harden()?;
    if !reuses {
        agentpay_daemon::check_home_is_free(home)?;
    }
    if let Some(path) = &args.restore_from {
        if args.sdk.changes_settings() {
            return Err(Error::invalid("--restore-from brings its own networks and limits")
                .hint("change them after the restore"));
        }
        return restore(context, path, &args);
    }
    let talks = context.is_interactive() && !context.global.json && !reuses;
    if talks {
        eprintln!(
            "This makes a wallet in {}.\nIts password guards the keys and the limits: never give it to an agent.\nNobody can reset it.",
            home.dir.display()
        );
    }
    let (created, backup_password) = if reuses { reuse(context, &args)? } else { create(context, &args)? };
    let (mut shown, mut text) = described(context, &created, &args);
    let needs_daemon =
        talks || !args.no_start || args.sdk.changes_settings() || args.sdk.backup_output.is_some();
    let configured =
        if needs_daemon { configure(context, &args, talks, backup_password, &mut shown) } else { Ok(None) };
    sdk::setup::add_keys(context, &mut shown);
    if args.no_start {
        daemon::stop(home)?;
    }
    let example = if args.sandbox { "usd sandbox" } else { "usdc base" };
    let next = match configured {
        Ok(Some(next)) => next,
        Ok(None) => format!(
            "Nothing can be spent until it has a limit, such as:\n  agentpay admin token set-chain {example} --per-tx 10 --daily 50"
        ),
        Err(error) => {
            let advice = "the wallet exists; go on with `agentpay admin setup --reuse-existing-wallet` and the other flags";
            let hint = error.hint.as_ref().map_or(advice.into(), |hint| format!("{hint}; {advice}"));
            return Ok(Output::new(shown, text).failing(&error.hint(hint)));
        }
    };
    if talks {
        text = format!("\n{}\n{text}", render::qr_code(&created.address));
    }
    let start = if args.no_start { "\nStart the daemon with `agentpay daemon start`." } else { "" };
    let backup = if backup_notes::is_backed_up(home, &created.address) {
        ""
    } else {
        "\nBack it up before you fund it: agentpay admin backup export --output FILE"
    };
    Ok(Output::new(shown, format!("{text}{start}{backup}\n{next}")))
}
