//! Rules: from flags and from a file, and what they would do.

use std::path::{Path, PathBuf};

use agentpay_protocol::admin::{AdminCall, Change, Explain, Listing, ManualApproval};
use agentpay_protocol::call::Call;
use agentpay_protocol::home::write_new_private;
use agentpay_protocol::shown::{extend, summary_keys};
use agentpay_protocol::view::{Forecast, Outcome};
use agentpay_protocol::{Amount, Code, Error, Result, Wei};
use clap::Subcommand;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{call, change, changed};
use crate::context::Context;
use crate::output::Output;
use crate::sdk::keys::with_sdk_keys;
use crate::{input, render};

/// A megabyte of text, which takes two in UTF-16.
const MAX_FILE_BYTES: u64 = 2 * 1024 * 1024;

#[derive(Subcommand)]
pub enum Command {
    /// The policy file, and what the rules allow
    #[command(subcommand)]
    Policy(Policy),
    /// Have a person decide on amounts in a range, and deny those above it
    AddManualApprovalPolicy {
        /// In base units, included
        #[arg(long, value_name = "WEI")]
        min_amount_wei: Wei,
        /// In base units, included
        #[arg(long, value_name = "WEI")]
        max_amount_wei: Wei,
        /// Lower is reported first. It never lifts a denial
        #[arg(long, default_value_t = 100)]
        priority: u32,
        /// Repeat it for several [default: every token]
        #[arg(long)]
        token: Vec<String>,
        /// Cover the network's own coin; with no --token, only that
        #[arg(long)]
        allow_native_eth: bool,
        /// Only on this network
        #[arg(long)]
        network: Option<String>,
        /// Only to this recipient
        #[arg(long)]
        recipient: Option<String>,
    },
    /// List every rule, however it was made
    ListPolicies {
        /// Only this rule. Repeat it for several
        #[arg(long, value_name = "ID")]
        policy_id: Vec<String>,
    },
}

#[derive(Subcommand)]
pub enum Policy {
    /// Find a file's errors, and show what applying it would change
    Check {
        /// The policy file
        file: PathBuf,
    },
    /// Replace the rules that came from a file, all or nothing
    Apply {
        /// The policy file
        file: PathBuf,
    },
    /// Print the rules that came from a file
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
        /// A name or a chain id
        #[arg(long)]
        network: String,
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
    /// Show the most that each agent can lose without a person's approval
    Exposure,
    /// Remove one rule, by its id or name
    Remove {
        /// The rule's id or name
        rule: String,
    },
}

fn text_of(file: &Path) -> Result<String> {
    Ok(input::read_text(file, MAX_FILE_BYTES)?.to_string())
}

fn list_policies(context: &Context, ids: &[String]) -> Result<Output> {
    let mut policies = super::rows(&mut context.admin()?, Listing::Policies)?;
    let has_id = |policy: &Value, id: &String| {
        policy["id"].as_str().is_some_and(|own| own.eq_ignore_ascii_case(id.trim()))
    };
    if let Some(unknown) = ids.iter().find(|id| !policies.iter().any(|policy| has_id(policy, id))) {
        return Err(Error::new(
            Code::NotFound,
            format!("there is no rule with the id {}", agentpay_protocol::text::quoted(unknown)),
        ));
    }
    policies.retain(|policy| ids.is_empty() || ids.iter().any(|id| has_id(policy, id)));
    let described = |policy: &Value| {
        let keys = policy["rule"].as_object().into_iter().flatten().filter(|(key, _)| *key != "name");
        let says: Vec<String> = keys.map(|(key, value)| format!("{key} {}", render::cell(value))).collect();
        json!({ "id": policy["id"], "name": policy["name"], "source": policy["source"], "says": says.join("; ") })
    };
    let text = render::table(
        &policies.iter().map(described).collect(),
        &["id", "name", "source", "says"],
        "No rules.",
    );
    Ok(Output::new(policies.into_iter().map(with_sdk_keys).collect(), text))
}

fn explained(forecast: Forecast) -> Output {
    let (verdict, why): (_, Vec<String>) = match forecast.decision {
        Outcome::Allow => ("allow", Vec::new()),
        Outcome::Approve => ("approve (a person decides)", forecast.approval_reasons.clone()),
        Outcome::Deny => {
            ("deny", forecast.violations.iter().map(|it| format!("{}: {}", it.rule, it.message)).collect())
        }
    };
    let text = format!(
        "{verdict}: {}{}\nRules that apply: {}",
        forecast.summary.description,
        render::lines(&json!(why), "  "),
        render::cell(&json!(forecast.rules))
    );
    let mut shown = json!(forecast);
    extend(&mut shown, summary_keys(&forecast.summary));
    Output::new(shown, text)
}

fn exposure(context: &Context) -> Result<Output> {
    let rows = call(context, AdminCall::Exposure)?;
    let all = || rows.as_array().into_iter().flatten();
    let is_in_use = |row: &&Value| {
        all().any(|other| {
            other["kind"] == "amount" && other["agent"] == row["agent"] && other["network"] == row["network"]
        })
    };
    let columns = ["agent", "network", "asset", "kind", "day", "week", "ever", "also_as"];
    let table =
        render::table(&all().filter(is_in_use).cloned().collect(), &columns, "No agent can spend any token.");
    let notes = "Each row is a bound for any 24 hours, any 7 days and all time; a shared budget shows in every row that it covers.\n\
                 \"Also as\" is the agent whose token lies in the home. --json adds the fee budgets of the other networks.";
    Ok(Output::new(rows.clone(), format!("{table}\n{notes}")))
}

fn policy(context: &Context, command: Policy) -> Result<Output> {
    match command {
        Policy::Check { file } => {
            let reply =
                call(context, AdminCall::Preview(Box::new(Change::ApplyPolicy { text: text_of(&file)? })))?;
            let verdict = if reply["changes"] == json!([]) {
                "Applying it would change nothing."
            } else {
                "Applying it would change:"
            };
            let text = format!(
                "The file is valid. {verdict}{}{}",
                render::lines(&reply["changes"], "  "),
                render::lines(&reply["warnings"], "warning: ")
            );
            Ok(Output::new(reply, text))
        }
        Policy::Apply { file } => {
            Ok(changed(change(context, Change::ApplyPolicy { text: text_of(&file)? })?, "Applied.", &[]))
        }
        Policy::Remove { rule } => {
            Ok(changed(change(context, Change::RemovePolicy { policy: rule })?, "Removed.", &[]))
        }
        Policy::Export { output } => {
            let reply = call(context, AdminCall::ExportPolicy)?;
            let text = reply["policy"].as_str().unwrap_or_default().to_owned();
            match output {
                Some(path) => write_new_private(&path, text.as_bytes())
                    .map(|()| Output::new(reply, format!("Written to {}.", path.display()))),
                None => Ok(Output::new(reply, text.trim_end())),
            }
        }
        Policy::Explain { agent, network, token, to, amount, category, memo, at } => {
            let question = Explain {
                agent: agent.or(context.global.agent_key_id.clone()),
                network,
                token,
                to,
                amount,
                category,
                memo,
                at,
            };
            context.admin()?.call(Call::Admin(AdminCall::Explain(Box::new(question)))).map(explained)
        }
        Policy::Replay { file, limit } => {
            let reply = call(context, AdminCall::ReplayPolicy { text: text_of(&file)?, limit })?;
            let table = render::table(
                &reply["differences"],
                &["created_at", "agent", "description", "was", "would_be", "why"],
                "",
            );
            let text = format!(
                "{} of {} payments would have gone otherwise.\n{table}",
                reply["changed"], reply["replayed"]
            );
            Ok(Output::new(reply, text.trim_end()))
        }
        Policy::Exposure => exposure(context),
    }
}

pub fn run(context: &Context, command: Command) -> Result<Output> {
    match command {
        Command::Policy(command) => policy(context, command),
        Command::ListPolicies { policy_id } => list_policies(context, &policy_id),
        Command::AddManualApprovalPolicy {
            min_amount_wei,
            max_amount_wei,
            priority,
            token,
            allow_native_eth,
            network,
            recipient,
        } => {
            let range = ManualApproval {
                min_amount_wei,
                max_amount_wei,
                priority,
                tokens: token,
                allow_native_eth,
                network,
                recipient,
            };
            let keys = [
                "policy_id",
                "min_amount_wei",
                "max_amount_wei",
                "network_scope",
                "asset_scope",
                "recipient_scope",
            ];
            Ok(changed(change(context, Change::AddManualApproval(range))?, "Added.", &keys))
        }
    }
}
