//! Wakes whoever waits for a payment, and schedules each lane's follower.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use agentpay_ledger::{Committed, Lane};
use tokio::sync::{Notify, watch};
use uuid::Uuid;

use crate::{Engine, Follower, Pace};

/// Passes for those who ask for news are at least this far apart.
const ASKED_EVERY: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Signal {
    wake: Notify,
    /// There is something to do at once.
    urgent: AtomicBool,
    asked: AtomicBool,
    /// Something changed, so the next looks come sooner.
    changed: AtomicBool,
    /// It looks within a second anyway, and a change that is not urgent would not make that sooner.
    is_due_soon: AtomicBool,
    /// The last pass found nothing open.
    idle: AtomicBool,
    changes: AtomicU64,
    started: AtomicU64,
    finished: watch::Sender<u64>,
}

#[derive(Default)]
pub struct Hub {
    watchers: Mutex<HashMap<Uuid, watch::Sender<()>>>,
    lanes: Mutex<HashMap<Lane, Arc<Signal>>>,
    new_lanes: Mutex<Vec<(Lane, Arc<Signal>)>>,
    lane_added: Notify,
    pub news: watch::Sender<()>,
    pub settings_changed: watch::Sender<()>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Hub {
    pub fn tell(&self, committed: &Committed) {
        let mut watchers = locked(&self.watchers);
        // Dropping the sender wakes its receivers.
        committed.payments.iter().for_each(|id| drop(watchers.remove(id)));
        drop(watchers);
        self.news.send_if_modified(|()| committed.has_news);
        self.settings_changed.send_if_modified(|()| committed.settings_changed);
        committed.lanes.iter().for_each(|(lane, _)| _ = self.signal(lane).changes.fetch_add(1, SeqCst));
        let all = if committed.settings_changed {
            locked(&self.lanes).keys().map(|lane| (lane.clone(), true)).collect()
        } else {
            Vec::new()
        };
        for (lane, urgent) in committed.lanes.iter().chain(&all) {
            let signal = self.signal(lane);
            signal.urgent.fetch_or(*urgent, SeqCst);
            signal.changed.store(true, SeqCst);
            if *urgent || !signal.is_due_soon.load(SeqCst) {
                signal.wake.notify_one();
            }
        }
    }

    /// How often anything in the lane has changed.
    pub fn changes(&self, lane: &Lane) -> u64 {
        self.signal(lane).changes.load(SeqCst)
    }

    /// Resolves at the payment's next change. Ask for it before reading the payment.
    pub fn next_change(&self, payment: Uuid) -> impl Future<Output = ()> + use<> {
        let mut watchers = locked(&self.watchers);
        if watchers.len() == watchers.capacity() {
            watchers.retain(|_, sender| sender.receiver_count() > 0);
        }
        let mut receiver = watchers.entry(payment).or_default().subscribe();
        async move { drop(receiver.changed().await) }
    }

    /// Has the lane look at the chain, and waits a little for that. With nothing open there is nothing to see.
    pub async fn refresh(&self, lane: &Lane, patience: Duration) {
        let signal = self.signal(lane);
        if !signal.changed.load(SeqCst) && signal.idle.load(SeqCst) {
            return;
        }
        let wanted = signal.started.load(SeqCst) + 1;
        signal.asked.store(true, SeqCst);
        signal.wake.notify_one();
        let _ = tokio::time::timeout(
            patience,
            signal.finished.subscribe().wait_for(|finished| *finished >= wanted),
        )
        .await;
    }

    pub async fn refresh_all(&self, patience: Duration) {
        let lanes: Vec<Lane> = locked(&self.lanes).keys().cloned().collect();
        futures_util::future::join_all(lanes.iter().map(|lane| self.refresh(lane, patience))).await;
    }

    fn signal(&self, lane: &Lane) -> Arc<Signal> {
        let mut lanes = locked(&self.lanes);
        if let Some(signal) = lanes.get(lane) {
            return Arc::clone(signal);
        }
        let signal = Arc::clone(lanes.entry(lane.clone()).or_default());
        locked(&self.new_lanes).push((lane.clone(), Arc::clone(&signal)));
        self.lane_added.notify_one();
        signal
    }

    /// Gives each lane a task of its own, so that a dead network slows no other.
    pub async fn follow(self: Arc<Self>, engine: Arc<Engine>, known: Vec<Lane>) {
        known.iter().for_each(|lane| self.signal(lane).urgent.store(true, SeqCst));
        loop {
            let added = std::mem::take(&mut *locked(&self.new_lanes));
            for (lane, signal) in added {
                tokio::spawn(tend(Follower::new(Arc::clone(&engine), lane.clone()), lane, signal));
            }
            self.lane_added.notified().await;
        }
    }
}

/// The longer nothing has changed, the rarer the looks. An idle lane has no timer at all.
fn pause(pace: Pace, quiet: Duration) -> Option<Duration> {
    let (least, most) = match pace {
        Pace::Idle => return None,
        Pace::Rare => (5_000, 600_000),
        Pace::Slow => (1_000, 30_000),
        Pace::Steady => (250, 15_000),
        Pace::Eager => (15, 1_000),
    };
    Some((quiet / 4).clamp(Duration::from_millis(least), Duration::from_millis(most)))
}

async fn tend(mut follower: Follower, lane: Lane, signal: Arc<Signal>) {
    let (mut pace, mut failures) = (Pace::Idle, 0u32);
    let (mut passed_at, mut changed_at, mut complained_at) =
        (Instant::now(), Instant::now(), None::<Instant>);
    loop {
        signal.is_due_soon.store(false, SeqCst);
        if signal.changed.load(SeqCst) {
            signal.idle.store(false, SeqCst);
            signal.changed.store(false, SeqCst);
            changed_at = Instant::now();
            if pace < Pace::Slow {
                (pace, passed_at) = (Pace::Slow, changed_at);
            }
        }
        let back_off = Duration::from_millis(100) * (1 << failures.min(6));
        let by_pace = if failures > 0 {
            Some(back_off)
        } else {
            pause(pace, passed_at.saturating_duration_since(changed_at))
        };
        let asked = signal.asked.load(SeqCst).then_some(ASKED_EVERY);
        let urgent =
            signal.urgent.load(SeqCst).then_some(if failures > 0 { ASKED_EVERY } else { Duration::ZERO });
        let due = [by_pace, asked, urgent].into_iter().flatten().min().map(|pause| passed_at + pause);
        match due {
            None => signal.wake.notified().await,
            Some(due) if due > Instant::now() => {
                signal
                    .is_due_soon
                    .store(pace == Pace::Slow && by_pace == pause(pace, Duration::ZERO), SeqCst);
                drop(tokio::time::timeout_at(due.into(), signal.wake.notified()).await)
            }
            Some(_) => {
                signal.urgent.store(false, SeqCst);
                let (asked, number) =
                    (signal.asked.swap(false, SeqCst), signal.started.fetch_add(1, SeqCst) + 1);
                match follower.pass(asked).await {
                    Ok(next) => (pace, failures) = (next, 0),
                    Err(error) => {
                        failures = failures.saturating_add(1);
                        // The message may name a recipient, and the log is not encrypted.
                        if complained_at.is_none_or(|at| at.elapsed() > Duration::from_secs(600)) {
                            tracing::warn!(network = lane.network, code = ?error.code, "payments cannot be followed for now");
                            complained_at = Some(Instant::now());
                        }
                    }
                }
                passed_at = Instant::now();
                signal.idle.store(pace == Pace::Idle && failures == 0, SeqCst);
                signal.finished.send_replace(number);
            }
        }
    }
}
