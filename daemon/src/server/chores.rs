//! Schedules the background work that is not following payments. With nothing to do, none of it has a timer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use agentpay_ledger::{Lane, TELEGRAM, Watch};
use agentpay_protocol::Result;
use jiff::Timestamp;
use tokio::sync::watch::Receiver;
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::Server;

const AFTER_A_FAILURE: Duration = Duration::from_secs(5);
/// Timers stand still while the machine sleeps, so the date is looked at again this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// Logs the first of a run of failures. Only the code is logged, as a message may name a recipient.
fn complain_once<T>(has_complained: &mut bool, outcome: &Result<T>, what: &str) {
    if let Some(error) = outcome.as_ref().err().filter(|_| !*has_complained) {
        tracing::warn!(code = ?error.code, "{what} for now");
    }
    *has_complained = outcome.is_err();
}

impl Server {
    /// Waits until the time that a round of work named, or until `wake`.
    async fn rest(&self, next: Result<Option<Timestamp>>, wake: &mut Receiver<()>) {
        let until = |at: Timestamp| {
            Duration::try_from(at.duration_since(self.engine.ledger.clock().now()))
                .unwrap_or_default()
                .min(LONGEST_SLEEP)
        };
        match next.map(|next| next.map(until)).unwrap_or(Some(AFTER_A_FAILURE)) {
            Some(pause) => drop(tokio::time::timeout(pause, wake.changed()).await),
            None => drop(wake.changed().await),
        }
    }

    async fn keep_schedules(self: Arc<Self>) {
        let (mut changed, mut has_complained) = (self.hub.settings_changed.subscribe(), false);
        loop {
            let next = self.engine.run_schedules().await;
            complain_once(&mut has_complained, &next, "schedules cannot be run");
            self.rest(next, &mut changed).await;
        }
    }

    async fn keep_delivering(self: Arc<Self>, receiver: Uuid) {
        let (mut news, mut early) = (self.hub.news.subscribe(), true);
        loop {
            self.rest(self.engine.deliver(receiver, std::mem::take(&mut early)).await, &mut news).await;
        }
    }

    async fn keep_watching(self: Arc<Self>, watch: Watch) {
        let (lane, mut seen) =
            (Lane { wallet: watch.wallet.clone(), network: watch.asset.network.clone() }, None);
        let mut has_complained = false;
        loop {
            let changes = self.hub.changes(&lane);
            let looked = self.engine.look_at(watch.clone(), || seen == Some(self.hub.changes(&lane))).await;
            complain_once(&mut has_complained, &looked, "a watched balance cannot be read or topped up");
            seen = looked.is_ok().then_some(changes).or(seen);
            tokio::time::sleep(Duration::from_secs(watch.every.seconds())).await;
        }
    }

    async fn keep_polling(self: Arc<Self>) {
        let mut has_complained = false;
        while let Some(bot) = self.engine.ledger.config().settings.telegram.clone() {
            let polled = self.engine.poll_telegram(&bot).await;
            if let Some(error) = polled.as_ref().err().filter(|_| !has_complained) {
                tracing::warn!(cause = error.message, "Telegram cannot be polled for now");
            }
            has_complained = polled.is_err();
            tokio::time::sleep(if has_complained { AFTER_A_FAILURE } else { Duration::from_millis(50) })
                .await;
        }
    }

    /// Keeps one task for each thing in the settings, so that a dead receiver or node slows no other.
    pub(super) async fn do_chores(self: Arc<Self>) {
        tokio::spawn(Arc::clone(&self).keep_schedules());
        let (mut changed, mut tasks) =
            (self.hub.settings_changed.subscribe(), HashMap::<String, JoinHandle<()>>::new());
        loop {
            let (config, mut old) = (self.engine.ledger.config(), std::mem::take(&mut tasks));
            let (settings, server) = (&config.settings, || Arc::clone(&self));
            let mut keep = |name: String, start: &dyn Fn() -> JoinHandle<()>| {
                drop(tasks.insert(name.clone(), old.remove(&name).unwrap_or_else(start)))
            };
            for receiver in
                settings.webhooks.iter().map(|hook| hook.id).chain(settings.telegram.iter().map(|_| TELEGRAM))
            {
                keep(receiver.to_string(), &|| tokio::spawn(server().keep_delivering(receiver)));
            }
            for watch in &settings.watches {
                keep(serde_json::json!(watch).to_string(), &|| {
                    tokio::spawn(server().keep_watching(watch.clone()))
                });
            }
            if let Some(bot) = &settings.telegram {
                keep(format!("{} {:?}", bot.api_url, crate::principal::token_hash(&bot.token)), &|| {
                    tokio::spawn(server().keep_polling())
                });
            }
            old.values().for_each(JoinHandle::abort);
            drop(changed.changed().await);
        }
    }
}
