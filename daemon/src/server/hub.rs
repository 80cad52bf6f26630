//! Wakes whoever waits for a payment, and schedules each lane's follower.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use agentpay_ledger::{Committed, Lane, Ledger};
use agentpay_payments::{Follower, Pace, Payments};
use agentpay_protocol::Code;
use tokio::sync::{Notify, watch};
use uuid::Uuid;

use super::pauses::ChainSpeed;

/// Passes for those who ask for news are at least this far apart.
const ASKED_EVERY: Duration = Duration::from_millis(100);
const LOG_FAILURES_EVERY: Duration = Duration::from_secs(600);

/// What the hub and one lane's follower tell each other.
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

impl Signal {
    fn note_change(&self, is_urgent: bool) {
        self.urgent.fetch_or(is_urgent, SeqCst);
        self.changed.store(true, SeqCst);
        if is_urgent || !self.is_due_soon.load(SeqCst) {
            self.wake.notify_one();
        }
    }
}

#[derive(Default)]
pub struct Hub {
    watchers: Mutex<HashMap<Uuid, watch::Sender<()>>>,
    lanes: Mutex<HashMap<Lane, Arc<Signal>>>,
    new_lanes: Mutex<Vec<(Lane, Arc<Signal>)>>,
    lane_added: Notify,
    pub news: watch::Sender<()>,
    pub settings_changed: watch::Sender<()>,
    pub bills_changed: watch::Sender<()>,
    /// Also told of the settings, where a revocation or a thaw makes channels due.
    pub channels_changed: watch::Sender<()>,
    /// Also told of the settings, where a thaw lets a mint go on.
    pub works_changed: watch::Sender<()>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Hub {
    pub fn tell(&self, committed: &Committed) {
        let mut watchers = locked(&self.watchers);
        for id in &committed.payments {
            // Dropping the sender wakes its receivers.
            watchers.remove(id);
        }
        drop(watchers);
        if committed.bills_changed {
            self.bills_changed.send_replace(());
        }
        if committed.channels_changed || committed.settings_changed {
            self.channels_changed.send_replace(());
        }
        if committed.works_changed || committed.settings_changed {
            self.works_changed.send_replace(());
        }
        if committed.has_news {
            self.news.send_replace(());
        }
        if committed.settings_changed {
            self.settings_changed.send_replace(());
        }
        for (lane, _) in &committed.lanes {
            self.signal(lane).changes.fetch_add(1, SeqCst);
        }
        for (lane, is_urgent) in &committed.lanes {
            self.signal(lane).note_change(*is_urgent);
        }
        if committed.settings_changed {
            for signal in locked(&self.lanes).values() {
                signal.note_change(true);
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
        async move {
            let _ = receiver.changed().await;
        }
    }

    /// Has the lane look at the chain, and waits a little for that. A lane with nothing open does not look.
    pub async fn refresh(&self, lane: &Lane, patience: Duration) {
        let signal = self.signal(lane);
        if !signal.changed.load(SeqCst) && signal.idle.load(SeqCst) {
            return;
        }
        let wanted = signal.started.load(SeqCst) + 1;
        signal.asked.store(true, SeqCst);
        signal.wake.notify_one();
        let mut finished = signal.finished.subscribe();
        let _ = tokio::time::timeout(patience, finished.wait_for(|pass| *pass >= wanted)).await;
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
    pub async fn follow(self: Arc<Self>, payments: Arc<Payments>, known: Vec<Lane>) {
        for lane in &known {
            self.signal(lane).urgent.store(true, SeqCst);
        }
        loop {
            let added = std::mem::take(&mut *locked(&self.new_lanes));
            for (lane, signal) in added {
                tokio::spawn(LaneTask::new(Arc::clone(&payments), lane, signal).run());
            }
            self.lane_added.notified().await;
        }
    }
}

/// Decides when one lane's follower looks at the chain.
struct LaneTask {
    ledger: Ledger,
    speed: ChainSpeed,
    follower: Follower,
    lane: Lane,
    signal: Arc<Signal>,
    pace: Pace,
    /// Passes that failed in a row.
    failures: u32,
    passed_at: Instant,
    changed_at: Instant,
    failure_logged_at: Option<Instant>,
}

impl LaneTask {
    fn new(payments: Arc<Payments>, lane: Lane, signal: Arc<Signal>) -> Self {
        let now = Instant::now();
        Self {
            ledger: payments.ledger.clone(),
            speed: ChainSpeed::default(),
            follower: Follower::new(payments, lane.clone()),
            lane,
            signal,
            pace: Pace::Idle,
            failures: 0,
            passed_at: now,
            changed_at: now,
            failure_logged_at: None,
        }
    }

    async fn run(mut self) {
        loop {
            self.signal.is_due_soon.store(false, SeqCst);
            self.take_in_change();
            match self.next_pass() {
                None => self.signal.wake.notified().await,
                Some(due) if due > Instant::now() => {
                    let shortest = self.speed.pause(self.pace, Duration::ZERO);
                    let is_due_soon = self.pace == Pace::Slow && self.regular_pause() == shortest;
                    self.signal.is_due_soon.store(is_due_soon, SeqCst);
                    let _ = tokio::time::timeout_at(due.into(), self.signal.wake.notified()).await;
                }
                Some(_) => self.pass().await,
            }
        }
    }

    fn take_in_change(&mut self) {
        if !self.signal.changed.load(SeqCst) {
            return;
        }
        self.signal.idle.store(false, SeqCst);
        self.signal.changed.store(false, SeqCst);
        self.changed_at = Instant::now();
        if self.pace < Pace::Slow {
            self.pace = Pace::Slow;
            self.passed_at = self.changed_at;
        }
    }

    /// The pause between passes while nobody asks and nothing is urgent.
    fn regular_pause(&self) -> Option<Duration> {
        if self.failures > 0 {
            return Some(Duration::from_millis(100) * (1 << self.failures.min(6)));
        }
        self.speed.pause(self.pace, self.passed_at.saturating_duration_since(self.changed_at))
    }

    fn next_pass(&self) -> Option<Instant> {
        let urgent_pause = if self.failures > 0 { ASKED_EVERY } else { Duration::ZERO };
        let pauses = [
            self.regular_pause(),
            self.signal.asked.load(SeqCst).then_some(ASKED_EVERY),
            self.signal.urgent.load(SeqCst).then_some(urgent_pause),
        ];
        let shortest = pauses.into_iter().flatten().min()?;
        Some(self.passed_at + shortest)
    }

    async fn pass(&mut self) {
        self.signal.urgent.store(false, SeqCst);
        let was_asked = self.signal.asked.swap(false, SeqCst);
        let number = self.signal.started.fetch_add(1, SeqCst) + 1;
        let quiet = self.changed_at.elapsed();
        match self.follower.pass(was_asked).await {
            Ok(pace) => {
                self.note_speed(pace, quiet);
                self.pace = pace;
                self.failures = 0;
            }
            Err(error) => {
                self.failures = self.failures.saturating_add(1);
                self.log_failure(error.code);
            }
        }
        self.passed_at = Instant::now();
        self.signal.idle.store(self.pace == Pace::Idle && self.failures == 0, SeqCst);
        self.signal.finished.send_replace(number);
    }

    /// `quiet` is how long nothing had changed when the pass began.
    fn note_speed(&mut self, next_pace: Pace, quiet: Duration) {
        if self.pace == Pace::Eager && next_pace < Pace::Eager {
            self.speed.mining_took = quiet;
        }
        if let Some(network) = self.ledger.config().settings.network(&self.lane.network) {
            self.speed.confirmations = network.confirmations;
        }
    }

    /// Only the code: the message may name a recipient, and the log is not encrypted.
    fn log_failure(&mut self, code: Code) {
        if self.failure_logged_at.is_none_or(|at| at.elapsed() > LOG_FAILURES_EVERY) {
            tracing::warn!(network = self.lane.network, ?code, "payments cannot be followed for now");
            self.failure_logged_at = Some(Instant::now());
        }
    }
}
