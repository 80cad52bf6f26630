//! From a schedule as it is asked for to one that is stored.

use agentpay_ledger::{Agent, Schedule, ScheduleState, Settings};
use agentpay_payments::errors::unauthorized;
use agentpay_payments::mandate::Transfer;
use agentpay_payments::names;
use agentpay_policy::Recurrence;
use agentpay_protocol::call::Labels;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::reply::ScheduleChanged;
use agentpay_protocol::short_id::{self, Candidate};
use agentpay_protocol::standing::{Repeat, ScheduleAction, ScheduleTerms};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use crate::rails::{self, RAILS};

const MAX_SCHEDULES: usize = 500;

pub fn in_words(Recurrence { repeat, timezone, start, until, count }: &Recurrence) -> String {
    let how = match repeat {
        Repeat::Once => return format!("once, at {start} {timezone}"),
        Repeat::Cron(line) => format!("cron \"{line}\""),
        other => variant_name(other),
    };
    let mut ends = Vec::new();
    if let Some(date) = until {
        ends.push(format!("until {date}"));
    }
    if let Some(count) = count {
        ends.push(format!("at most {count} time(s)"));
    }
    if ends.is_empty() {
        ends.push("with no end".into());
    }
    format!("{how} from {start} {timezone}, {}", ends.join(", "))
}

fn start(typed: Option<&str>, zone: &TimeZone, now: Timestamp) -> Result<DateTime> {
    let Some(text) = typed.map(str::trim) else {
        return Ok(zone.to_datetime(Timestamp::constant(now.as_second(), 0)));
    };
    if text.contains('[') {
        return Err(Error::invalid("the time names a zone of its own").hint("give the zone with --timezone"));
    }
    if let Ok(instant) = text.parse::<Timestamp>() {
        return Ok(zone.to_datetime(instant));
    }
    text.parse().map_err(|_| {
        Error::invalid(format!("{} is not a date and time", quoted(text)))
            .hint("write 2027-01-31T09:00, in the local time of --timezone")
    })
}

fn time_zone(typed: Option<&str>) -> Result<TimeZone> {
    let name = typed.unwrap_or("UTC").trim();
    TimeZone::get(name).map_err(|_| {
        Error::invalid(format!("there is no time zone {}", quoted(name)))
            .hint("use an IANA name, such as Europe/Berlin")
    })
}

fn last_date(typed: Option<&str>) -> Result<Option<Date>> {
    let Some(text) = typed else { return Ok(None) };
    match Date::strptime("%Y-%m-%d", text.trim()) {
        Ok(date) => Ok(Some(date)),
        Err(_) => Err(Error::invalid(format!("{} is not a date", quoted(text))).hint("write 2027-01-31")),
    }
}

/// The count that was given, or the runs that fit the total if those are fewer.
fn most_runs(terms: &ScheduleTerms) -> Option<u32> {
    let Some(total) = terms.total else { return terms.count };
    let fitting = total.how_many(terms.amount).unwrap_or(u64::MAX);
    let fitting = u32::try_from(fitting).unwrap_or(u32::MAX);
    Some(terms.count.map_or(fitting, |count| count.min(fitting)))
}

fn require_a_run_to_come(recurrence: &Recurrence, now: Timestamp) -> Result<()> {
    let mut runs = recurrence.runs(None).map_err(|cause| {
        Error::invalid(cause).hint("write minute, hour, day, month and weekday: \"0 9 * * mon\"")
    })?;
    let Some(first) = runs.next() else {
        return Err(Error::invalid("the schedule would never run")
            .hint("check its start, its end, and that the total is at least the amount"));
    };
    if now.duration_since(first.at) > SignedDuration::from_mins(1) {
        let message = format!("its first run, at {}, is in the past", first.at);
        return Err(Error::invalid(message).hint("give a later --start"));
    }
    Ok(())
}

fn recurrence(terms: &ScheduleTerms, now: Timestamp) -> Result<Recurrence> {
    let zone = time_zone(terms.timezone.as_deref())?;
    let recurrence = Recurrence {
        repeat: terms.repeat.clone(),
        timezone: zone.iana_name().unwrap_or("UTC").into(),
        start: start(terms.start.as_deref(), &zone, now)?,
        until: last_date(terms.until.as_deref())?,
        count: most_runs(terms),
    };
    if matches!(&terms.repeat, Repeat::Cron(line) if line.len() > 200) {
        return Err(Error::invalid("the cron line is longer than 200 bytes"));
    }
    require_a_run_to_come(&recurrence, now)?;
    Ok(recurrence)
}

/// The one that is named, or else the home's.
fn paying_agent<'a>(settings: &'a Settings, named: Option<&str>) -> Result<&'a Agent> {
    let home_agent = settings.home_agent.map(|id| id.to_string()).unwrap_or_default();
    names::agent_or_short_id(settings, named.unwrap_or(&home_agent))
}

pub fn add(
    settings: &mut Settings,
    terms: ScheduleTerms,
    payee_name: Option<String>,
    id: Uuid,
    now: Timestamp,
) -> Result<Schedule> {
    let name = names::new_name(RAILS, "a schedule", &terms.name)?;
    if settings.schedules.iter().any(|other| names::same(&other.name, &name)) {
        return Err(Error::new(Code::AlreadyExists, format!("there is already a schedule {name}"))
            .hint("choose another name, or cancel it"));
    }
    if settings.schedules.len() >= MAX_SCHEDULES {
        return Err(Error::invalid(format!("there can be at most {MAX_SCHEDULES} schedules"))
            .hint("cancel one, such as a finished one"));
    }
    let agent = paying_agent(settings, terms.agent.as_deref())?;
    let network = names::network(settings, &terms.network)?;
    let asset = rails::context(settings, network)?.token(&terms.token)?.asset;
    let to = String::from(names::address(RAILS, settings, Some(network), &terms.to)?);
    let labels = Labels { memo: terms.memo.clone(), category: terms.category.clone(), ..Labels::default() };
    // Drafting a run checks the amount, and cleans the labels.
    let transfer = Transfer { asset: &asset, to: &to, amount: terms.amount, labels };
    let Labels { memo, category, .. } =
        transfer.draft(RAILS, settings, settings.payer(agent), Some(agent.id), now)?.labels;
    let schedule = Schedule {
        id,
        name,
        agent: agent.id,
        asset,
        to,
        payee_name,
        amount: terms.amount,
        recurrence: recurrence(&terms, now)?,
        catch_up: terms.catch_up,
        memo,
        category,
        state: ScheduleState::Active,
    };
    settings.schedules.push(schedule.clone());
    Ok(schedule)
}

/// `agent` is `None` for the admin.
pub fn steer(
    settings: &mut Settings,
    agent: Option<Uuid>,
    typed: &str,
    action: ScheduleAction,
) -> Result<ScheduleChanged> {
    let mut visible: Vec<&Schedule> = settings.schedules.iter().collect();
    visible.retain(|schedule| agent.is_none_or(|agent| schedule.agent == agent));
    let id = match visible.iter().find(|schedule| names::same(&schedule.name, typed)) {
        Some(named) => Some(named.id),
        None => {
            let candidates = visible.iter().map(|schedule| Candidate::new(schedule.id, &schedule.name));
            short_id::find(typed, "schedule", candidates)?
        }
    };
    let Some(position) = settings.schedules.iter().position(|schedule| Some(schedule.id) == id) else {
        return Err(Error::new(Code::NotFound, format!("there is no schedule {}", quoted(typed)))
            .hint("see `agentpay schedule list`"));
    };
    let schedule = &mut settings.schedules[position];
    let reply = ScheduleChanged { id: schedule.id, name: schedule.name.clone(), action };
    match (action, agent) {
        (ScheduleAction::Cancel, _) => {
            settings.schedules.remove(position);
        }
        (_, Some(_)) if schedule.state == ScheduleState::PausedByAdmin => {
            return Err(unauthorized("the admin has paused this schedule"));
        }
        (ScheduleAction::Resume, _) => schedule.state = ScheduleState::Active,
        (ScheduleAction::Pause, Some(_)) => schedule.state = ScheduleState::PausedByAgent,
        (ScheduleAction::Pause, None) => schedule.state = ScheduleState::PausedByAdmin,
    }
    Ok(reply)
}
