//! Runs the background work that is not following payments. With nothing to do, none of it has a timer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Lane, Settings, TELEGRAM, Watch};
use agentpay_payments::bridge::Minter;
use agentpay_protocol::{Code, Result};
use agentpay_rail::ReadAhead;
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::sync::watch::Receiver;
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::hub::Hub;
use crate::credentials::token_hash;
use crate::receivers::bot_api;
use crate::{Engine, bill, report, schedule, watch};

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
const PAUSE_BETWEEN_CATCH_UPS: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILED_CATCH_UP: Duration = Duration::from_secs(30);
const PAUSE_BEFORE_INDEXING: Duration = Duration::from_secs(5);
const PAUSE_BETWEEN_POLLS: Duration = Duration::from_millis(50);
/// Timers stand still while the machine sleeps, so the date is looked at again this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// Work that goes on for as long as the settings ask for it.
enum Task {
    /// Takes events to one webhook, or to the Telegram bot.
    Deliver(Uuid),
    WatchBalance(Box<Watch>),
    PollTelegram,
}

/// Keeps one task for each thing in the settings, so that a dead receiver or node slows no other.
pub async fn run(engine: Arc<Engine>, hub: Arc<Hub>) {
    tokio::spawn(run_schedules(Arc::clone(&engine), Arc::clone(&hub)));
    tokio::spawn(alert_about_bills(Arc::clone(&engine), Arc::clone(&hub)));
    tokio::spawn(close_channels(Arc::clone(&engine), Arc::clone(&hub)));
    tokio::spawn(mint_what_is_burnt(Arc::clone(&engine), Arc::clone(&hub)));
    tokio::spawn(catch_up_on_logs(Arc::clone(&engine)));
    tokio::spawn(index_payments(Arc::clone(&engine), Arc::clone(&hub)));
    let mut settings_changed = hub.settings_changed.subscribe();
    let mut running = HashMap::<String, JoinHandle<()>>::new();
    loop {
        let wanted = wanted_tasks(&engine.ledger.config().settings);
        for (_, unwanted) in running.extract_if(|key, _| !wanted.contains_key(key)) {
            unwanted.abort();
        }
        for (key, task) in wanted {
            running.entry(key).or_insert_with(|| spawn(task, Arc::clone(&engine), Arc::clone(&hub)));
        }
        let _ = settings_changed.changed().await;
    }
}

/// Each task under a key that changes when the task has to be restarted.
fn wanted_tasks(settings: &Settings) -> HashMap<String, Task> {
    let mut tasks = HashMap::new();
    for webhook in &settings.webhooks {
        tasks.insert(webhook.id.to_string(), Task::Deliver(webhook.id));
    }
    for watch in &settings.watches {
        tasks.insert(serde_json::json!(watch).to_string(), Task::WatchBalance(Box::new(watch.clone())));
    }
    if let Some(bot) = &settings.telegram {
        tasks.insert(TELEGRAM.to_string(), Task::Deliver(TELEGRAM));
        tasks.insert(format!("{} {:?}", bot.api_url, token_hash(&bot.token)), Task::PollTelegram);
    }
    tasks
}

fn spawn(task: Task, engine: Arc<Engine>, hub: Arc<Hub>) -> JoinHandle<()> {
    match task {
        Task::Deliver(receiver) => tokio::spawn(deliver_events(engine, hub, receiver)),
        Task::WatchBalance(watch) => tokio::spawn(watch_balance(engine, hub, *watch)),
        Task::PollTelegram => tokio::spawn(poll_telegram(engine)),
    }
}

/// Logs the first of a run of failures. Only the code is logged, as a message may name a recipient.
fn log_first_failure<T>(was_failing: &mut bool, outcome: &Result<T>, what: &str) {
    if let Err(error) = outcome
        && !*was_failing
    {
        tracing::warn!(code = ?error.code, "{what} for now");
    }
    *was_failing = outcome.is_err();
}

/// Waits until the time that a round of work named, or until `wake`.
pub async fn sleep_until_due(engine: &Engine, next: Result<Option<Timestamp>>, wake: &mut Receiver<()>) {
    let pause = match next {
        Ok(Some(due)) => {
            let left = due.duration_since(engine.ledger.clock().now());
            Duration::try_from(left).unwrap_or_default().min(LONGEST_SLEEP)
        }
        Ok(None) => {
            let _ = wake.changed().await;
            return;
        }
        Err(_) => PAUSE_AFTER_FAILURE,
    };
    let _ = tokio::time::timeout(pause, wake.changed()).await;
}

/// Reads the logs that a comparison of chain and ledger had no time for.
async fn catch_up_on_logs(engine: Arc<Engine>) {
    let check = &engine.payments.chain_check;
    loop {
        check.left_unread.notified().await;
        let lanes = check.lanes_to_catch_up();
        let outcomes = join_all(lanes.iter().map(|lane| check.catch_up(lane))).await;
        let mut pause = PAUSE_BETWEEN_CATCH_UPS;
        for outcome in outcomes {
            match outcome {
                Ok(ReadAhead::MoreToRead) => check.left_unread.notify_one(),
                Err(error) if error.code == Code::RpcUnavailable => {
                    pause = PAUSE_AFTER_FAILED_CATCH_UP;
                    check.left_unread.notify_one();
                }
                _ => {}
            }
        }
        tokio::time::sleep(pause).await;
    }
}

async fn index_payments(engine: Arc<Engine>, hub: Arc<Hub>) {
    let mut news = hub.news.subscribe();
    let mut is_failing = false;
    loop {
        let indexed = report::index_whole_batch(&engine.ledger).await;
        log_first_failure(&mut is_failing, &indexed, "payments cannot be indexed");
        if !indexed.unwrap_or(false) {
            let _ = news.changed().await;
            tokio::time::sleep(PAUSE_BEFORE_INDEXING).await;
        }
    }
}

async fn run_schedules(engine: Arc<Engine>, hub: Arc<Hub>) {
    let mut settings_changed = hub.settings_changed.subscribe();
    let mut is_failing = false;
    loop {
        let next = schedule::run_schedules(&engine.ledger).await;
        log_first_failure(&mut is_failing, &next, "schedules cannot be run");
        sleep_until_due(&engine, next, &mut settings_changed).await;
    }
}

async fn alert_about_bills(engine: Arc<Engine>, hub: Arc<Hub>) {
    let mut bills_changed = hub.bills_changed.subscribe();
    let mut is_failing = false;
    loop {
        let next = bill::raise_alerts(&engine.ledger).await;
        log_first_failure(&mut is_failing, &next, "alerts about bills cannot be raised");
        sleep_until_due(&engine, next, &mut bills_changed).await;
    }
}

async fn close_channels(engine: Arc<Engine>, hub: Arc<Hub>) {
    let mut channels_changed = hub.channels_changed.subscribe();
    let mut is_failing = false;
    loop {
        let next = engine.buyer.close_due_channels().await;
        log_first_failure(&mut is_failing, &next, "payment channels cannot be closed");
        sleep_until_due(&engine, next, &mut channels_changed).await;
    }
}

async fn mint_what_is_burnt(engine: Arc<Engine>, hub: Arc<Hub>) {
    let mut works_changed = hub.works_changed.subscribe();
    let mut minter = Minter::new(Arc::clone(&engine.payments));
    let mut is_failing = false;
    loop {
        let next = minter.pass().await;
        log_first_failure(&mut is_failing, &next, "bridges cannot be completed");
        sleep_until_due(&engine, next, &mut works_changed).await;
    }
}

async fn deliver_events(engine: Arc<Engine>, hub: Arc<Hub>, receiver: Uuid) {
    let mut news = hub.news.subscribe();
    let mut is_first_round = true;
    loop {
        let next = engine.notifier.deliver(receiver, is_first_round).await;
        is_first_round = false;
        sleep_until_due(&engine, next, &mut news).await;
    }
}

async fn watch_balance(engine: Arc<Engine>, hub: Arc<Hub>, watch: Watch) {
    let lane = Lane { wallet: watch.wallet.clone(), network: watch.asset.network.clone() };
    let mut changes_at_last_look = None;
    let mut is_failing = false;
    loop {
        let changes = hub.changes(&lane);
        let is_quiet = || changes_at_last_look == Some(hub.changes(&lane));
        let looked = watch::look_at(&engine.payments, &*engine.nodes, watch.clone(), is_quiet).await;
        log_first_failure(&mut is_failing, &looked, "a watched balance cannot be read or topped up");
        if looked.is_ok() {
            changes_at_last_look = Some(changes);
        }
        tokio::time::sleep(Duration::from_secs(watch.every.seconds())).await;
    }
}

async fn poll_telegram(engine: Arc<Engine>) {
    let mut is_failing = false;
    while let Some(bot) = engine.ledger.config().settings.telegram.clone() {
        let polled = engine.notifier.poll_telegram(&bot).await;
        if let Err(error) = &polled
            && !is_failing
        {
            tracing::warn!(cause = error.message, "Telegram cannot be polled for now");
        }
        is_failing = polled.is_err();
        let pause = match &polled {
            Ok(()) => PAUSE_BETWEEN_POLLS,
            Err(error) => bot_api::retry_after(error).unwrap_or(PAUSE_AFTER_FAILURE),
        };
        tokio::time::sleep(pause).await;
    }
}
