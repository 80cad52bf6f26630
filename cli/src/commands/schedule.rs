//! Schedules, for an agent that proposes them and for the admin who adds them.

use agentpay_protocol::admin::Change;
use agentpay_protocol::call::Call;
use agentpay_protocol::standing::{CatchUp, Repeat, ScheduleAction, ScheduleTerms, Wish};
use agentpay_protocol::{Amount, Result};
use clap::{ArgGroup, Args, Subcommand};

use super::proposals::{self, ProposalFlags};
use crate::context::Context;
use crate::input::word;
use crate::network::NetworkFlag;
use crate::output::Output;
use crate::reply::{show_fields, show_table};
use crate::settings;

const COLUMNS: [&str; 8] = ["name", "status", "amount", "asset", "network", "to", "last_status", "next_run"];

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Schedule {
    /// Add a schedule. An agent's schedule starts once a person has approved it
    #[command(visible_alias = "propose")]
    Add(Box<Add>),
    /// List schedules with their next run; --json has the next five
    List,
    /// Pause a schedule. Its runs are skipped until it is resumed
    Pause {
        /// The schedule's name or id
        name: String,
    },
    /// Resume a paused schedule at its next run
    Resume {
        /// The schedule's name or id
        name: String,
    },
    /// Cancel a schedule
    Cancel {
        /// The schedule's name or id
        name: String,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("when").required(true))]
pub struct Add {
    /// A name for the schedule
    name: String,
    #[command(flatten)]
    network: NetworkFlag,
    /// An address, key or symbol
    #[arg(long)]
    token: String,
    /// An address, a contact, or an ENS or ERC-8004 name. Its address is fixed now
    #[arg(long)]
    to: String,
    /// The amount of each run, in token units
    #[arg(long)]
    amount: Amount,
    /// day, week or month, counted from --start. A short month has its run on its last day
    #[arg(long, group = "when", value_parser = every)]
    every: Option<Repeat>,
    /// Minute, hour, day, month and weekday
    #[arg(long, group = "when", value_name = "LINE")]
    cron: Option<String>,
    /// Once, at this date and time
    #[arg(long, group = "when", conflicts_with = "start", value_name = "TIME")]
    at: Option<String>,
    /// Such as 2027-01-31T09:00 [default: now]
    #[arg(long, value_name = "TIME")]
    start: Option<String>,
    /// Such as Europe/Berlin [default: UTC]
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
    /// The last date on which it may run
    #[arg(long, value_name = "DATE")]
    until: Option<String>,
    /// At most this many runs, missed ones included
    #[arg(long)]
    count: Option<u32>,
    /// At most this much in all
    #[arg(long, value_name = "AMOUNT")]
    total: Option<Amount>,
    /// Which of the runs missed in a downtime are paid: latest, all or none
    #[arg(long, default_value = "latest", value_parser = word::<CatchUp>)]
    catch_up: CatchUp,
    /// What it is for
    #[arg(long, allow_hyphen_values = true)]
    memo: Option<String>,
    /// A category, used in reports and rules
    #[arg(long)]
    category: Option<String>,
    /// For the admin: whose limits it spends from [default: the agent saved in the home]
    #[arg(long)]
    agent: Option<String>,
    #[command(flatten)]
    proposal: ProposalFlags,
}

fn every(typed: &str) -> Result<Repeat, &'static str> {
    match typed.trim().to_lowercase().as_str() {
        "day" | "daily" => Ok(Repeat::Daily),
        "week" | "weekly" => Ok(Repeat::Weekly),
        "month" | "monthly" => Ok(Repeat::Monthly),
        _ => Err("write day, week or month, or use --cron"),
    }
}

fn add(context: &Context, args: Add, as_admin: bool) -> Result<Output> {
    let repeat = match (args.every, args.cron) {
        (Some(repeat), _) => repeat,
        (None, Some(line)) => Repeat::Cron(line),
        (None, None) => Repeat::Once,
    };
    let mut client = if as_admin { context.admin()? } else { context.agent()? };
    let network = args.network.or_default(&mut client, args.agent.as_deref())?;
    let terms = Box::new(ScheduleTerms {
        name: args.name,
        agent: args.agent,
        network,
        token: args.token,
        to: args.to,
        amount: args.amount,
        repeat,
        timezone: args.timezone,
        start: args.at.or(args.start),
        until: args.until,
        count: args.count,
        total: args.total,
        catch_up: args.catch_up,
        memo: args.memo,
        category: args.category,
    });
    if as_admin {
        return settings::show_change(client, Change::AddSchedule(terms), "Added.", &[]);
    }
    proposals::propose(context, Wish::Schedule { terms }, args.proposal)
}

fn steer(context: &Context, name: String, action: ScheduleAction, as_admin: bool) -> Result<Output> {
    let headline = match action {
        ScheduleAction::Pause => "Paused.",
        ScheduleAction::Resume => "Resumed.",
        ScheduleAction::Cancel => "Cancelled.",
    };
    if as_admin {
        let change = Change::SteerSchedule { name, action };
        return settings::show_change(context.admin()?, change, headline, &["name"]);
    }
    show_fields(context.agent()?, Call::SteerSchedule { name, action }, headline, &["name"])
}

pub fn run(context: &Context, command: Schedule, as_admin: bool) -> Result<Output> {
    match command {
        Schedule::Add(args) => add(context, *args, as_admin),
        Schedule::List => {
            let client = if as_admin { context.admin()? } else { context.agent()? };
            show_table(client, Call::Schedules, &COLUMNS, "No schedules.")
        }
        Schedule::Pause { name } => steer(context, name, ScheduleAction::Pause, as_admin),
        Schedule::Resume { name } => steer(context, name, ScheduleAction::Resume, as_admin),
        Schedule::Cancel { name } => steer(context, name, ScheduleAction::Cancel, as_admin),
    }
}
