//! `admin policy`: the policy file, and what the rules allow.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use agentpay_protocol::admin::{AdminCall, Change, Explain};
use agentpay_protocol::admin_reply::{ExportedPolicy, ExposureKind, ExposureRow, PolicyReplay};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::home::write_new_private;
use agentpay_protocol::shown::summary_keys;
use agentpay_protocol::treasury::ThiefRow;
use agentpay_protocol::view::{Forecast, Outcome};
use agentpay_protocol::{Amount, Result, Violation};
use clap::Subcommand;
use jiff::Timestamp;

use crate::context::Context;
use crate::network::NetworkFlag;
use crate::output::{Output, render};
use crate::reply::Verbatim;
use crate::settings::{self, Changed};
use crate::{input, protections};

/// A megabyte of text, which takes two in UTF-16.
const MAX_FILE_BYTES: u64 = 2 * 1024 * 1024;
const EXPOSURE_NOTES: &str = "Each row is a bound for any 24 hours, any 7 days and all time; \
    a shared budget shows in every row that it covers.\n\
    \"Also as\" is the agent whose token lies in the home. \
    --json adds the fee budgets of the other networks.\n\
    No limit counts a sign-in. An agent may sign in for what it has bought, \
    and so use any credit that the seller keeps for the wallet.";
const THIEF_HEADING: &str = "A thief with a wallet's key is bound by no rule of ours, and could take:";
const THIEF_NOTES: &str = "The figures count from now, at today's balances, until an owner revokes.\n\
                           `agentpay admin treasury add` keeps money behind a limit that the chain enforces.";

#[derive(Subcommand)]
pub enum Policy {
    /// Find a file's errors, and show what applying it would change
    Check {
        /// The policy file
        file: PathBuf,
        /// Use no daemon, home or password, and list what could not be checked without them
        #[arg(long)]
        offline: bool,
    },
    /// Add or change a file's agents and contacts, and replace the last file's rules, all or nothing
    Apply {
        /// The policy file
        file: PathBuf,
    },
    /// Print the agents, contacts and rules that came from a file
    Export {
        /// Write them to this file
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Say how a transfer would be decided, and by which rules
    Explain {
        /// [default: the one saved in the home]
        #[arg(long)]
        agent: Option<String>,
        #[command(flatten)]
        network: NetworkFlag,
        /// An address, key or symbol
        #[arg(long)]
        token: String,
        /// An address or a contact
        #[arg(long)]
        to: String,
        /// In token units
        #[arg(long)]
        amount: Amount,
        /// The category that it would have
        #[arg(long)]
        category: Option<String>,
        /// The memo that it would have
        #[arg(long)]
        memo: Option<String>,
        /// An RFC 3339 time [default: now]
        #[arg(long, value_name = "TIME")]
        at: Option<Timestamp>,
    },
    /// Show which past payments a draft would have decided otherwise
    Replay {
        /// The draft policy file
        file: PathBuf,
        /// How many of the newest to replay
        #[arg(long, default_value_t = 10_000)]
        limit: u32,
    },
    /// Show the most that each agent can lose without a person's approval, and a thief with the key
    Exposure {
        /// Show only what a thief could take, also with --json
        #[arg(long)]
        thief: bool,
    },
    /// Remove one rule, by its id or name
    Remove {
        /// The rule's id or name
        rule: String,
    },
}

fn read_file(file: &Path) -> Result<String> {
    Ok(input::without_code_fence(&input::read_text(file, MAX_FILE_BYTES)?).into())
}

fn check(mut client: Client, text: String) -> Result<Output> {
    let reply = settings::preview(&mut client, Change::ApplyPolicy { text })?;
    let effect = if reply.changes.is_empty() { "would change nothing." } else { "would change:" };
    let changes = render::lines(&reply.changes, "  ");
    let warnings = render::warnings(&reply.warnings);
    Ok(Output::new(reply, format!("The file is valid. Applying it {effect}{changes}{warnings}")))
}

pub fn check_offline(file: &Path) -> Result<Output> {
    let checked = agentpay_daemon::check_policy_offline(&read_file(file)?)?;
    let text = format!(
        "The file has no error that can be found offline.{}\nNot checked:{}",
        render::warnings(&checked.warnings),
        render::lines(&checked.not_checked, "  ")
    );
    Ok(Output::new(checked, text))
}

fn apply(mut client: Client, text: String) -> Result<Output> {
    let reply: Changed = settings::change(&mut client, Change::ApplyPolicy { text })?;
    let mut output = settings::show(&reply, "Applied.", &[]);
    if reply.new_agents.is_empty() {
        return Ok(output);
    }
    output.text.push_str("\nThe tokens of the new agents are shown only now.");
    if reply.pending.is_some() {
        output.text.push_str(" They work once the quorum has agreed.");
    }
    output.text.push_str(" Give each agent its own, as AGENTPAY_AGENT_AUTH_TOKEN.\n");
    output.text.push_str(&render::table(&reply.new_agents, &["name", "agent_auth_token"], ""));
    Ok(output)
}

fn export(mut client: Client, path: Option<&Path>) -> Result<Output> {
    let exported: ExportedPolicy = client.call(Call::Admin(AdminCall::ExportPolicy))?;
    let Some(path) = path else { return Ok(Output::new(&exported, exported.policy.trim_end())) };
    write_new_private(path, exported.policy.as_bytes())?;
    Ok(Output::new(exported, format!("Written to {}.", path.display())))
}

fn violation_line(violation: &Violation) -> String {
    format!("{}: {}", violation.rule, violation.message)
}

fn explain(mut client: Client, question: Explain) -> Result<Output> {
    let forecast: Forecast = client.call(Call::Admin(AdminCall::Explain(Box::new(question))))?;
    let (verdict, reasons) = match forecast.decision {
        Outcome::Allow => ("allow", Vec::new()),
        Outcome::Approve => ("approve (a person decides)", forecast.approval_reasons.clone()),
        Outcome::Deny => ("deny", forecast.violations.iter().map(violation_line).collect()),
    };
    let worth = forecast.value_usd.map(|value| format!(", worth {value} USD")).unwrap_or_default();
    let text = format!(
        "{verdict}: {}{worth}{}\nRules that apply: {}",
        forecast.summary.description,
        render::lines(&reasons, "  "),
        render::cell(&forecast.rules)
    );
    Ok(Output::new(&forecast, text).with_keys(summary_keys(&forecast.summary)))
}

fn replay(mut client: Client, text: String, limit: u32) -> Result<Output> {
    let replay: Verbatim<PolicyReplay> = client.call(Call::Admin(AdminCall::ReplayPolicy { text, limit }))?;
    let columns = ["created_at", "agent", "description", "was", "would_be", "why"];
    let table = render::table(&replay.differences, &columns, "");
    let text = format!(
        "{} of {} payments would have been decided differently.\n{table}",
        replay.changed, replay.replayed
    );
    Ok(Output::new(replay, text.trim_end()))
}

/// Whether the row's agent can spend any token on the row's network.
fn is_in_use(row: &ExposureRow, all: &[Verbatim<ExposureRow>]) -> bool {
    all.iter().any(|other| {
        other.kind == ExposureKind::Amount && other.agent == row.agent && other.network == row.network
    })
}

#[derive(serde::Serialize)]
struct ShownExposure<'a> {
    #[serde(flatten)]
    row: &'a Verbatim<ExposureRow>,
    missing_protections: &'a [String],
}

/// One line for each agent.
fn sign_ins_by_rule(rows: &[Verbatim<ExposureRow>]) -> String {
    let mut lines = BTreeSet::new();
    for row in rows.iter().filter(|row| !row.sign_in_allowed_by.is_empty()) {
        let rules = row.sign_in_allowed_by.join(", ");
        lines.insert(format!("{} may also sign in for what it has not bought, by: {rules}\n", row.agent));
    }
    lines.into_iter().collect()
}

fn swaps_in_words(rows: &[Verbatim<ExposureRow>]) -> String {
    let mut lines = BTreeSet::new();
    for row in rows.iter().filter(|row| !row.swappable_for.is_empty()) {
        let others = row.swappable_for.join(", ");
        lines.insert(format!("{} can swap {} on {} for {others}\n", row.agent, row.asset, row.network));
    }
    let mut text: String = lines.into_iter().collect();
    if !text.is_empty() {
        text.push_str(
            "What swaps lose is within the figures. How much they sell is not, nor how prices move.\n",
        );
    }
    text
}

fn thief_exposure(client: &mut Client) -> Result<Output> {
    let rows: Verbatim<Vec<ThiefRow>> = client.call(Call::Admin(AdminCall::ThiefExposure))?;
    let at_stake: Vec<_> = rows.iter().filter(|row| row.ever != Some(Amount::ZERO)).collect();
    let columns = ["wallet", "network", "asset", "now", "day", "week", "ever", "in_wallet", "treasuries"];
    let table = render::table(at_stake, &columns, "Nothing: the wallets are empty.");
    let warnings = Vec::from_iter(BTreeSet::from_iter(rows.iter().flat_map(|row| &row.warnings)));
    let text = format!("{THIEF_HEADING}\n{table}\n{THIEF_NOTES}{}", render::warnings(&warnings));
    Ok(Output::new(&rows, text))
}

fn exposure(mut client: Client, as_json: bool) -> Result<Output> {
    let rows: Vec<Verbatim<ExposureRow>> = client.call(Call::Admin(AdminCall::Exposure))?;
    let in_use: Vec<_> = rows.iter().filter(|row| is_in_use(row, &rows)).collect();
    let mut columns = vec!["agent", "network", "asset", "kind", "day", "week", "ever", "also_as"];
    if rows.iter().any(|row| row.currency.is_some()) {
        columns.insert(4, "currency");
    }
    let table = render::table(in_use, &columns, "No agent can spend any token.");
    let protections = protections::of(&client.call(Call::Status)?);
    let sign_ins = sign_ins_by_rule(&rows);
    let swaps = swaps_in_words(&rows);
    let mut thief = String::new();
    if !as_json {
        thief = match thief_exposure(&mut client) {
            Ok(output) => output.text,
            Err(error) => format!("What a thief with a wallet's key could take is unknown: {error}"),
        };
    }
    let text =
        format!("{table}\n{EXPOSURE_NOTES}\n{swaps}{sign_ins}\n{thief}\n{}", protections::text(&protections));
    let missing_protections = protections::missing(&protections);
    let rows: Vec<_> =
        rows.iter().map(|row| ShownExposure { row, missing_protections: &missing_protections }).collect();
    Ok(Output::new(rows, text.trim_end()))
}

pub fn run(context: &Context, command: Policy) -> Result<Output> {
    match command {
        Policy::Check { file, offline: true } => check_offline(&file),
        Policy::Check { file, offline: false } => {
            let text = read_file(&file)?;
            check(context.admin()?, text)
        }
        Policy::Apply { file } => {
            let text = read_file(&file)?;
            apply(context.admin()?, text)
        }
        Policy::Remove { rule } => {
            settings::show_change(context.admin()?, Change::RemovePolicy { policy: rule }, "Removed.", &[])
        }
        Policy::Export { output } => export(context.admin()?, output.as_deref()),
        Policy::Explain { agent, network, token, to, amount, category, memo, at } => {
            let agent = agent.or(context.global.agent_key_id.clone());
            let mut client = context.admin()?;
            let network = network.or_default(&mut client, agent.as_deref())?;
            explain(client, Explain { agent, network, token, to, amount, category, memo, at })
        }
        Policy::Replay { file, limit } => {
            let text = read_file(&file)?;
            replay(context.admin()?, text, limit)
        }
        Policy::Exposure { thief: true } => thief_exposure(&mut context.admin()?),
        Policy::Exposure { thief: false } => exposure(context.admin()?, context.global.json),
    }
}
