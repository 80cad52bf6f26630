//! From a schedule as it is asked for to one that is stored.

use agentpay_chain::address::canonical;
use agentpay_ledger::{Schedule, ScheduleState, Settings};
use agentpay_policy::Recurrence;
use agentpay_protocol::call::Labels;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::standing::{Repeat, ScheduleAction, ScheduleTerms};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::names;
use crate::pay::mandate::Transfer;
use crate::principal::unauthorized;

const MAX_SCHEDULES: usize = 500;

pub fn in_words(Recurrence { repeat, timezone, start, until, count }: &Recurrence) -> String {
    let how = match repeat {
        Repeat::Once => return format!("once, at {start} {timezone}"),
        Repeat::Cron(line) => format!("cron \"{line}\""),
        other => variant_name(other),
    };
    let ends: Vec<String> = until
        .map(|date| format!("until {date}"))
        .into_iter()
        .chain(count.map(|count| format!("at most {count} time(s)")))
        .collect();
    format!(
        "{how} from {start} {timezone}, {}",
        if ends.is_empty() { "with no end".into() } else { ends.join(", ") }
    )
}

fn start(typed: Option<&str>, zone: &TimeZone, now: Timestamp) -> Result<DateTime> {
    let Some(text) = typed.map(str::trim) else {
        return Ok(zone.to_datetime(Timestamp::constant(now.as_second(), 0)));
    };
    if text.contains('[') {
        return Err(Error::invalid("the time names a zone of its own").hint("give the zone with --timezone"));
    }
    let local = text.parse::<Timestamp>().map(|at| zone.to_datetime(at)).or_else(|_| text.parse());
    local.map_err(|_| {
        Error::invalid(format!("{} is not a date and time", quoted(text)))
            .hint("write 2027-01-31T09:00, on the clocks of --timezone")
    })
}

fn recurrence(terms: &ScheduleTerms, now: Timestamp) -> Result<Recurrence> {
    let name = terms.timezone.as_deref().unwrap_or("UTC").trim();
    let zone = TimeZone::get(name).map_err(|_| {
        Error::invalid(format!("there is no time zone {}", quoted(name)))
            .hint("use an IANA name, such as Europe/Berlin")
    })?;
    let date = |text: &str| {
        Date::strptime("%Y-%m-%d", text.trim())
            .map_err(|_| Error::invalid(format!("{} is not a date", quoted(text))).hint("write 2027-01-31"))
    };
    let by_total = terms.total.map(|total| {
        total.how_many(terms.amount).map_or(u32::MAX, |count| count.try_into().unwrap_or(u32::MAX))
    });
    let recurrence = Recurrence {
        repeat: terms.repeat.clone(),
        timezone: zone.iana_name().unwrap_or("UTC").into(),
        start: start(terms.start.as_deref(), &zone, now)?,
        until: terms.until.as_deref().map(date).transpose()?,
        count: terms.count.into_iter().chain(by_total).min(),
    };
    if matches!(&terms.repeat, Repeat::Cron(line) if line.len() > 200) {
        return Err(Error::invalid("the cron line is longer than 200 bytes"));
    }
    let first = recurrence
        .runs(None)
        .map_err(|cause| {
            Error::invalid(cause).hint("write minute, hour, day, month and weekday: \"0 9 * * mon\"")
        })?
        .next();
    match first {
        None => Err(Error::invalid("the schedule would never run")
            .hint("check its start, its end, and that the total is at least the amount")),
        Some(run) if now.duration_since(run.at) > SignedDuration::from_mins(1) => {
            Err(Error::invalid(format!("its first run, at {}, is in the past", run.at))
                .hint("give a later --start"))
        }
        Some(_) => Ok(recurrence),
    }
}

pub fn add(settings: &mut Settings, terms: ScheduleTerms, id: Uuid, now: Timestamp) -> Result<Schedule> {
    let name = names::new_name("a schedule", &terms.name)?;
    if settings.schedules.iter().any(|other| names::same(&other.name, &name)) {
        return Err(Error::new(Code::AlreadyExists, format!("there is already a schedule {name}"))
            .hint("choose another name, or cancel it"));
    }
    if settings.schedules.len() >= MAX_SCHEDULES {
        return Err(Error::invalid(format!("there are {MAX_SCHEDULES} schedules"))
            .hint("cancel one, such as a finished one"));
    }
    let agent = names::agent(
        settings,
        terms.agent.clone().or(settings.home_agent.map(|id| id.to_string())).as_deref().unwrap_or_default(),
    )?;
    let network = names::network(settings, &terms.network)?;
    let (asset, to) = (
        names::token(settings, network, &terms.token)?.asset,
        canonical(names::address(settings, Some(network), &terms.to)?),
    );
    let labels = Labels { memo: terms.memo.clone(), category: terms.category.clone(), ..Labels::default() };
    let Labels { memo, category, .. } = Transfer { asset: &asset, to: &to, amount: terms.amount, labels }
        .draft(settings, settings.payer(agent), Some(agent.id), now)?
        .labels;
    let (recurrence, state) = (recurrence(&terms, now)?, ScheduleState::Active);
    let schedule = Schedule {
        id,
        name,
        agent: agent.id,
        asset,
        to,
        amount: terms.amount,
        recurrence,
        catch_up: terms.catch_up,
        memo,
        category,
        state,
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
) -> Result<Value> {
    let is_meant = |it: &Schedule| {
        (names::same(&it.name, typed) || typed.trim().parse() == Ok(it.id))
            && agent.is_none_or(|agent| it.agent == agent)
    };
    let missing = || {
        Error::new(Code::NotFound, format!("there is no schedule {}", quoted(typed)))
            .hint("see `agentpay schedule list`")
    };
    let position = settings.schedules.iter().position(is_meant).ok_or_else(missing)?;
    let schedule = &mut settings.schedules[position];
    let reply = json!({ "id": schedule.id, "name": schedule.name, "action": action });
    match (action, agent) {
        (ScheduleAction::Cancel, _) => drop(settings.schedules.remove(position)),
        (_, Some(_)) if schedule.state == ScheduleState::PausedByAdmin => {
            return Err(unauthorized("the admin has paused this schedule"));
        }
        (ScheduleAction::Resume, _) => schedule.state = ScheduleState::Active,
        (ScheduleAction::Pause, Some(_)) => schedule.state = ScheduleState::PausedByAgent,
        (ScheduleAction::Pause, None) => schedule.state = ScheduleState::PausedByAdmin,
    }
    Ok(reply)
}
