//! Schedules. A run's payment is written in the commit that moves the schedule on, so each pays once.

pub mod terms;

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Blame, Mandate, Payment, Schedule, ScheduleState, Settings, Tx};
use agentpay_policy::Run;
use agentpay_protocol::call::Labels;
use agentpay_protocol::standing::{CatchUp, ScheduleAction};
use agentpay_protocol::{Error, Result};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::pay::mandate::Transfer;
use crate::principal::live_agent;
use crate::{Engine, Principal, Ticket};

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

fn progress(tx: &Tx, schedule: &Schedule) -> Result<Progress> {
    Ok(tx.get(&schedule.id.to_string())?.unwrap_or(Progress { schedule: schedule.id, ..Progress::default() }))
}

fn draft(settings: &Settings, schedule: &Schedule, now: Timestamp) -> Result<Payment> {
    let labels =
        Labels { memo: schedule.memo.clone(), category: schedule.category.clone(), ..Labels::default() };
    let agent = live_agent(settings, schedule.agent, now)?;
    Transfer { asset: &schedule.asset, to: &schedule.to, amount: schedule.amount, labels }.draft(
        settings,
        settings.payer(agent),
        Some(agent.id),
        now,
    )
}

fn pay(tx: &mut Tx, schedule: &Schedule, run: Run) -> Result<Option<Uuid>> {
    match draft(&tx.config().settings, schedule, tx.now) {
        Ok(mut payment) => {
            payment.mandate =
                Some(Mandate::Schedule { id: schedule.id, name: schedule.name.clone(), due_at: run.at });
            tx.audit(
                "daemon",
                "scheduled",
                json!({ "schedule": schedule.name, "due_at": run.at, "payment_id": payment.id }),
            )?;
            tx.save(&mut payment).map(|()| Some(payment.id))
        }
        Err(why) => {
            let (subject, message) = (
                format!("{} {}", schedule.id, run.number),
                format!("the schedule {} could not run: {why}", schedule.name),
            );
            tx.alert_about(Blame::Agent(schedule.agent), "schedule_failed", &subject, &message).map(|()| None)
        }
    }
}

/// Deals with the runs that are due. Returns when the next one is.
fn advance(tx: &mut Tx, schedule: &Schedule) -> Result<Option<Timestamp>> {
    let (mut progress, now) = (progress(tx, schedule)?, tx.now);
    let (is_new, is_behind) =
        (tx.get::<Progress>(&schedule.id.to_string())?.is_none(), tx.config().settings.is_behind());
    let mut runs = schedule.recurrence.runs(progress.last).map_err(Error::internal)?.peekable();
    let (before, mut missed, mut made) = (progress.last, Vec::new(), 0);
    // All runs from before it was in force are passed at once, since only this job knows them as such.
    while (is_new || missed.len() < RUNS_AT_ONCE)
        && made < PAYMENTS_AT_ONCE
        && let Some(run) = runs.next_if(|run| run.at <= now)
    {
        let is_latest = runs.peek().is_none_or(|next| next.at > now);
        let is_paid = match schedule.catch_up {
            // Before it was in force, the daemon has missed nothing.
            CatchUp::All => is_latest || !is_new,
            CatchUp::Latest => is_latest,
            CatchUp::None => is_latest && now.duration_since(run.at) <= ON_TIME,
        };
        progress.last = Some(run);
        // A ledger that is behind does not know which runs were paid since, so it pays none that is due.
        let may_be_paid = is_behind || Some(run.at) <= progress.may_be_paid_until;
        if is_paid && !may_be_paid && schedule.state == ScheduleState::Active {
            progress.last_payment_id = pay(tx, schedule, run)?.or(progress.last_payment_id);
            (made, progress.made) = (made + 1, progress.made + 1);
        } else {
            missed.push(run.at);
        }
    }
    if let (Some(first), Some(last), ScheduleState::Active) = (missed.first(), missed.last(), schedule.state)
    {
        progress.missed += missed.len() as u32;
        let message = format!(
            "the schedule {} missed {} run(s), from {first} to {last}; they are not paid",
            schedule.name,
            missed.len()
        );
        tx.alert_about(
            Blame::Agent(schedule.agent),
            "schedule_missed",
            &format!("{} {first}", schedule.id),
            &message,
        )?;
    }
    if is_new || progress.last != before {
        tx.put(&progress)?;
    }
    Ok(runs.peek().map(|next| next.at))
}

/// An old copy of a machine may have an old clock, by which runs that were paid are still to come.
pub fn note_unknown_spend(tx: &mut Tx, wallet: &str, at: Timestamp) -> Result<()> {
    let config = tx.config();
    for schedule in &config.settings.schedules {
        let is_of_wallet = config.settings.agent(schedule.agent).is_some_and(|agent| agent.wallet == wallet);
        if is_of_wallet && let Some(mut progress) = tx.get::<Progress>(&schedule.id.to_string())? {
            progress.may_be_paid_until = progress.may_be_paid_until.max(Some(at));
            tx.put(&progress)?;
        }
    }
    Ok(())
}

/// A warning if the rules would deny a run now.
pub fn foreseen_denial(tx: &Tx, settings: &Settings, schedule: &Schedule) -> Result<Option<String>> {
    let draft = draft(settings, schedule, tx.now)?;
    Ok(match agentpay_policy::decide(&tx.config().rules, &draft.action, tx, tx.now) {
        agentpay_policy::Decision::Deny { violations } => {
            Some(format!("a run made now would be {}", Error::denied(violations)))
        }
        _ => None,
    })
}

pub fn view(tx: &Tx, settings: &Settings, schedule: &Schedule) -> Result<Value> {
    let (progress, recurrence) = (progress(tx, schedule)?, &schedule.recurrence);
    let next: Vec<Timestamp> =
        recurrence.runs(progress.last).map_err(Error::internal)?.take(RUNS_SHOWN).map(|run| run.at).collect();
    let status = match schedule.state {
        _ if next.is_empty() => "finished",
        ScheduleState::Active => "active",
        ScheduleState::PausedByAgent | ScheduleState::PausedByAdmin => "paused",
    };
    let last = progress.last_payment_id.map(|id| tx.find_payment(id)).transpose()?.flatten();
    Ok(json!({
        "id": schedule.id, "name": schedule.name, "status": status, "agent": settings.agent(schedule.agent).map(|agent| &agent.name),
        "network": settings.network(&schedule.asset.network).map(|network| network.key()), "asset": settings.token(&schedule.asset).map(|token| &token.symbol),
        "to": checksummed(&schedule.to), "amount": schedule.amount, "repeats": terms::in_words(recurrence), "catch_up": schedule.catch_up,
        "next_run": next.first(), "next_runs": next, "runs_made": progress.made, "runs_missed": progress.missed,
        "last_payment_id": progress.last_payment_id, "last_status": last.map(|payment| payment.status),
    }))
}

impl Engine {
    /// Makes the payments that are due, and returns when to call again.
    pub async fn run_schedules(&self) -> Result<Option<Timestamp>> {
        let running = self.ledger.run(|tx| {
            let config = tx.config();
            let next = config
                .settings
                .schedules
                .iter()
                .map(|schedule| advance(tx, schedule))
                .collect::<Result<Vec<_>>>()?;
            Ok(next.into_iter().flatten().min())
        });
        running.await
    }

    pub(crate) async fn schedules(&self, principal: Principal) -> Result<Value> {
        let listing = self.ledger.run(move |tx| {
            let settings = &tx.config().settings;
            let own = principal.reader(settings, tx.now)?.map(|agent| agent.id);
            settings
                .schedules
                .iter()
                .filter(|it| own.is_none_or(|own| it.agent == own))
                .map(|it| view(tx, settings, it))
                .collect()
        });
        listing.await
    }

    /// An agent's own schedule. The admin's way is a change of settings.
    pub(crate) async fn steer_schedule(
        &self,
        ticket: Ticket,
        name: String,
        action: ScheduleAction,
    ) -> Result<Value> {
        let principal = ticket.principal.clone();
        self.once(&ticket, move |tx| {
            let mut settings = tx.config().settings.clone();
            let agent = principal.agent(&settings, tx.now)?.id;
            let reply = terms::steer(&mut settings, Some(agent), &name, action)?;
            tx.take_daily_share(&format!("schedules of {agent}"), "this agent has changed its schedules")?;
            tx.audit(&principal.actor(&settings), "changed_schedule", reply.clone())?;
            tx.set_settings(settings, None).map(|()| reply)
        })
        .await
    }
}
