//! Schedules. A run's payment is written in the commit that moves the schedule on, so each pays once.

pub mod terms;

use agentpay_ledger::{Blame, Ledger, Mandate, Payment, Schedule, ScheduleState, Settings, Tx};
use agentpay_payments::mandate::Transfer;
use agentpay_payments::payees;
use agentpay_payments::principal::live_agent;
use agentpay_payments::{Principal, Ticket};
use agentpay_policy::{Run, decide};
use agentpay_protocol::call::Labels;
use agentpay_protocol::reply::{self, ScheduleChanged, ScheduleStatus};
use agentpay_protocol::standing::{CatchUp, ScheduleAction};
use agentpay_protocol::{Error, Result, words};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::rails::RAILS;

/// A run that is later than this was missed.
const ON_TIME: SignedDuration = SignedDuration::from_mins(10);
/// In one job, so that a long gap does not hold up payments.
const RUNS_AT_ONCE: usize = 2_000;
const PAYMENTS_AT_ONCE: usize = 20;
const RUNS_SHOWN: usize = 5;

#[derive(Default, Serialize, Deserialize)]
struct Progress {
    schedule: Uuid,
    last: Option<Run>,
    made: u32,
    missed: u32,
    last_payment_id: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    may_be_paid_until: Option<Timestamp>,
}

agentpay_ledger::record!(Progress, "schedule", schedule);

impl Progress {
    fn new(schedule: &Schedule) -> Self {
        Self { schedule: schedule.id, ..Self::default() }
    }

    /// `None` for a schedule that the daemon has not dealt with yet.
    fn stored(tx: &Tx, schedule: &Schedule) -> Result<Option<Self>> {
        tx.get(&schedule.id.to_string())
    }
}

fn draft(settings: &Settings, schedule: &Schedule, now: Timestamp) -> Result<Payment> {
    let labels =
        Labels { memo: schedule.memo.clone(), category: schedule.category.clone(), ..Labels::default() };
    let agent = live_agent(settings, schedule.agent, now)?;
    let transfer = Transfer { asset: &schedule.asset, to: &schedule.to, amount: schedule.amount, labels };
    let mut draft = transfer.draft(RAILS, settings, settings.payer(agent), Some(agent.id), now)?;
    if let Some(name) = &schedule.payee_name {
        payees::attach(RAILS, &mut draft, name, &schedule.to);
    }
    Ok(draft)
}

/// Returns the payment's id. A run that cannot be made raises an alert.
fn pay(tx: &mut Tx, schedule: &Schedule, run: Run) -> Result<Option<Uuid>> {
    let mut payment = match draft(&tx.config().settings, schedule, tx.now) {
        Ok(payment) => payment,
        Err(why) => {
            let subject = format!("{} {}", schedule.id, run.number);
            let message = format!("the schedule {} could not run: {why}", schedule.name);
            tx.alert_about(Blame::Agent(schedule.agent), "schedule_failed", &subject, &message)?;
            return Ok(None);
        }
    };
    payment.mandate =
        Some(Mandate::Schedule { id: schedule.id, name: schedule.name.clone(), due_at: run.at });
    let detail = json!({ "schedule": schedule.name, "due_at": run.at, "payment_id": payment.id });
    tx.audit("daemon", "scheduled", detail)?;
    tx.save(&mut payment)?;
    Ok(Some(payment.id))
}

fn alert_about_missed(tx: &Tx, schedule: &Schedule, missed: &[Timestamp]) -> Result<()> {
    let (Some(first), Some(last)) = (missed.first(), missed.last()) else { return Ok(()) };
    let subject = format!("{} {first}", schedule.id);
    let message = format!(
        "the schedule {} missed {}, from {first} to {last}; they are not paid",
        schedule.name,
        words::count(missed.len(), "run")
    );
    tx.alert_about(Blame::Agent(schedule.agent), "schedule_missed", &subject, &message)
}

/// Deals with the runs that are due. Returns when the next one is.
fn advance(tx: &mut Tx, schedule: &Schedule) -> Result<Option<Timestamp>> {
    let now = tx.now;
    let stored = Progress::stored(tx, schedule)?;
    let is_new = stored.is_none();
    let is_active = schedule.state == ScheduleState::Active;
    let is_ledger_behind = tx.config().settings.is_behind();
    let mut progress = stored.unwrap_or(Progress::new(schedule));
    let last_before = progress.last;
    let mut runs = schedule.recurrence.runs(progress.last).map_err(Error::internal)?.peekable();
    let mut missed = Vec::new();
    let mut made = 0;
    // All runs from before it was in force are passed at once, since only this job knows them as such.
    while (is_new || missed.len() < RUNS_AT_ONCE)
        && made < PAYMENTS_AT_ONCE
        && let Some(run) = runs.next_if(|run| run.at <= now)
    {
        let is_latest = runs.peek().is_none_or(|next| next.at > now);
        let is_owed = match schedule.catch_up {
            // Before it was in force, the daemon has missed nothing.
            CatchUp::All => is_latest || !is_new,
            CatchUp::Latest => is_latest,
            CatchUp::None => is_latest && now.duration_since(run.at) <= ON_TIME,
        };
        progress.last = Some(run);
        // A ledger that is behind does not know which runs were paid since, so it pays none that is due.
        let may_be_paid = is_ledger_behind || Some(run.at) <= progress.may_be_paid_until;
        if is_owed && !may_be_paid && is_active {
            if let Some(payment_id) = pay(tx, schedule, run)? {
                progress.last_payment_id = Some(payment_id);
            }
            made += 1;
            progress.made += 1;
        } else {
            missed.push(run.at);
        }
    }
    if is_active {
        progress.missed += missed.len() as u32;
        alert_about_missed(tx, schedule, &missed)?;
    }
    if is_new || progress.last != last_before {
        tx.put(&progress)?;
    }
    Ok(runs.peek().map(|next| next.at))
}

/// Returns when the next run of any schedule is.
fn advance_all(tx: &mut Tx) -> Result<Option<Timestamp>> {
    let config = tx.config();
    let mut next_runs = Vec::new();
    for schedule in &config.settings.schedules {
        next_runs.extend(advance(tx, schedule)?);
    }
    Ok(next_runs.into_iter().min())
}

/// An old copy of a machine may have an old clock, by which runs that were paid are still to come.
pub fn note_unknown_spend(tx: &mut Tx, wallet: &str, at: Timestamp) -> Result<()> {
    let config = tx.config();
    for schedule in &config.settings.schedules {
        let is_of_wallet = config.settings.agent(schedule.agent).is_some_and(|agent| agent.wallet == wallet);
        if is_of_wallet && let Some(mut progress) = Progress::stored(tx, schedule)? {
            progress.may_be_paid_until = progress.may_be_paid_until.max(Some(at));
            tx.put(&progress)?;
        }
    }
    Ok(())
}

/// A warning if the rules would deny a run now.
pub fn foreseen_denial(tx: &Tx, settings: &Settings, schedule: &Schedule) -> Result<Option<String>> {
    let draft = draft(settings, schedule, tx.now)?;
    let violations = decide(&tx.config().rules, &draft.action, tx, tx.now).violations_at_any_price();
    if violations.is_empty() {
        return Ok(None);
    }
    Ok(Some(format!("a run made now would be {}", Error::denied(violations))))
}

pub fn view(tx: &Tx, settings: &Settings, schedule: &Schedule) -> Result<reply::Schedule> {
    let progress = Progress::stored(tx, schedule)?.unwrap_or(Progress::new(schedule));
    let runs = schedule.recurrence.runs(progress.last).map_err(Error::internal)?;
    let next_runs: Vec<Timestamp> = runs.take(RUNS_SHOWN).map(|run| run.at).collect();
    let status = match schedule.state {
        _ if next_runs.is_empty() => ScheduleStatus::Finished,
        ScheduleState::Active => ScheduleStatus::Active,
        ScheduleState::PausedByAgent | ScheduleState::PausedByAdmin => ScheduleStatus::Paused,
    };
    let last_payment = match progress.last_payment_id {
        Some(id) => tx.find_payment(id)?,
        None => None,
    };
    Ok(reply::Schedule {
        id: schedule.id,
        name: schedule.name.clone(),
        status,
        agent: settings.agent(schedule.agent).map(|agent| agent.name.clone()),
        network: settings.network(&schedule.asset.network).map(|network| network.key().into()),
        asset: settings.token(&schedule.asset).map(|token| token.symbol.clone()),
        to: RAILS.show_account(&schedule.to),
        payee_name: schedule.payee_name.clone(),
        amount: schedule.amount,
        repeats: terms::in_words(&schedule.recurrence),
        catch_up: schedule.catch_up,
        next_run: next_runs.first().copied(),
        next_runs,
        runs_made: progress.made,
        runs_missed: progress.missed,
        last_payment_id: progress.last_payment_id,
        last_status: last_payment.map(|payment| payment.status),
    })
}

/// An agent sees its own.
fn list(tx: &Tx, principal: &Principal) -> Result<Vec<reply::Schedule>> {
    let settings = &tx.config().settings;
    let reader = principal.reader(settings, tx.now)?;
    let mut listed = Vec::new();
    for schedule in &settings.schedules {
        if reader.is_none_or(|agent| schedule.agent == agent.id) {
            listed.push(view(tx, settings, schedule)?);
        }
    }
    Ok(listed)
}

fn steer_own(
    tx: &mut Tx,
    principal: &Principal,
    name: &str,
    action: ScheduleAction,
) -> Result<ScheduleChanged> {
    let mut settings = tx.config().settings.clone();
    let agent = principal.agent(&settings, tx.now)?.id;
    let changed = terms::steer(&mut settings, Some(agent), name, action)?;
    tx.take_daily_share(&format!("schedules of {agent}"), "this agent has changed its schedules")?;
    tx.audit(&principal.actor(&settings), "changed_schedule", json!(changed))?;
    tx.set_settings(settings, None)?;
    Ok(changed)
}

/// Makes the payments that are due, and returns when to call again.
pub async fn run_schedules(ledger: &Ledger) -> Result<Option<Timestamp>> {
    ledger.run(advance_all).await
}

pub async fn schedules(ledger: &Ledger, principal: Principal) -> Result<Vec<reply::Schedule>> {
    ledger.run(move |tx| list(tx, &principal)).await
}

/// An agent's own schedule. The admin's way is a change of settings.
pub async fn steer_schedule(
    ledger: &Ledger,
    ticket: Ticket,
    name: String,
    action: ScheduleAction,
) -> Result<ScheduleChanged> {
    let principal = ticket.principal.clone();
    ticket.run_once(ledger, move |tx| steer_own(tx, &principal, &name, action)).await
}
