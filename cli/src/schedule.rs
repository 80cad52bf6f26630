//! Schedules, for an agent that proposes them and for the admin who adds them.

use agentpay_protocol::admin::Change;
use agentpay_protocol::call::Call;
use agentpay_protocol::standing::{CatchUp, Repeat, ScheduleAction, ScheduleTerms, Wish};
use agentpay_protocol::{Amount, Result};
use clap::{ArgGroup, Args, Subcommand};

use crate::args::word;
use crate::asking::{self, Plea};
use crate::context::Context;
use crate::output::Output;
use crate::{admin, read};

const COLUMNS: [&str; 7] = ["name", "status", "amount", "asset", "to", "last_status", "next_run"];

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Schedule {
    /// Add one. An agent's waits until a person has approved all of it
    #[command(visible_alias = "propose")]
    Add(Box<Add>),
    /// List them with their next run; --json has the next five
    List,
    /// Skip its runs from now on
    Pause {
        /// The schedule's name
        name: String,
    },
    /// Go on with its next run
    Resume {
        /// The schedule's name
        name: String,
    },
    /// End it
    Cancel {
        /// The schedule's name
        name: String,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("when").required(true))]
pub struct Add {
    /// A name for the schedule
    name: String,
    /// A name or a chain id
    #[arg(long)]
    network: String,
    /// An address, key or symbol
    #[arg(long)]
    token: String,
    /// An address or a contact. Its address is fixed now
    #[arg(long)]
    to: String,
    /// Of each run, in token units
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
    /// A word to add payments up by
    #[arg(long)]
    category: Option<String>,
    /// For the admin: whose limits it spends from [default: the agent saved in the home]
    #[arg(long)]
    agent: Option<String>,
    #[command(flatten)]
    plea: Plea,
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
    let Add {
        name,
        network,
        token,
        to,
        amount,
        every,
        cron,
        at,
        start,
        timezone,
        until,
        count,
        total,
        catch_up,
        memo,
        category,
        agent,
        plea,
    } = args;
    let (repeat, start) = (every.or(cron.map(Repeat::Cron)).unwrap_or(Repeat::Once), at.or(start));
    let terms = Box::new(ScheduleTerms {
        name,
        agent,
        network,
        token,
        to,
        amount,
        repeat,
        timezone,
        start,
        until,
        count,
        total,
        catch_up,
        memo,
        category,
    });
    if !as_admin {
        return asking::wish(context, Wish::Schedule { terms }, plea);
    }
    Ok(admin::changed(admin::change(context, Change::AddSchedule(terms))?, "Added.", &[]))
}

pub fn run(context: &Context, command: Schedule, as_admin: bool) -> Result<Output> {
    let (name, action, done) = match command {
        Schedule::Add(args) => return add(context, *args, as_admin),
        Schedule::List => {
            return read::tabled(
                if as_admin { context.admin()? } else { context.agent()? },
                Call::Schedules,
                &COLUMNS,
                "No schedules.",
            );
        }
        Schedule::Pause { name } => (name, ScheduleAction::Pause, "Paused."),
        Schedule::Resume { name } => (name, ScheduleAction::Resume, "Resumed."),
        Schedule::Cancel { name } => (name, ScheduleAction::Cancel, "Cancelled."),
    };
    if as_admin {
        return Ok(admin::changed(
            admin::change(context, Change::SteerSchedule { name, action })?,
            done,
            &["name"],
        ));
    }
    read::listed(context.agent()?, Call::SteerSchedule { name, action }, done, &["name"])
}
