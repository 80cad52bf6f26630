//! The one writer. It runs all waiting jobs in one transaction, and answers them after the commit.

use std::cell::RefCell;
use std::sync::{Arc, PoisonError, RwLock};

use agentpay_protocol::{Code, Error, Result};
use jiff::{SignedDuration, Timestamp};
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use crate::meter_cache::MeterCache;
use crate::tx::{from_json, storage};
use crate::{Clock, Compile, Config, Database, Lane, LedgerClock, Tx};

const MAX_WAITING_JOBS: usize = 1024;
const MAX_JOBS_PER_COMMIT: usize = 256;
const TIDY_EVERY: SignedDuration = SignedDuration::from_mins(1);

/// Says whether the job succeeded, and how to answer once the fate of the commit is known.
type Job = Box<dyn FnOnce(&mut Tx) -> (bool, Answer) + Send>;
type Answer = Box<dyn FnOnce(Result<()>) + Send>;

/// What a commit changed, for those who wait on it.
#[derive(Default)]
pub struct Committed {
    pub payments: Vec<Uuid>,
    /// With whether there is something to do there at once.
    pub lanes: Vec<(Lane, bool)>,
    pub settings_changed: bool,
    /// There are new events, or new deliveries.
    pub has_news: bool,
    pub(crate) clock_set_to: Option<Timestamp>,
}

/// Bytes that a job has put in the ledger. They can be signed once the job is committed.
pub struct ToSign {
    pub(crate) payment: Uuid,
    pub(crate) attempt: usize,
    pub(crate) account: String,
    pub(crate) payload: Vec<u8>,
}

/// Proof that a spend and its exact bytes are on disk. It is not `Clone`, and only
/// [`Ledger::record`] makes one, after its commit has returned.
#[must_use = "a recorded spend holds budget and a nonce until it is signed or released"]
pub struct Recorded(ToSign);

impl Recorded {
    pub fn payment(&self) -> Uuid {
        self.0.payment
    }

    pub fn attempt(&self) -> usize {
        self.0.attempt
    }

    pub fn account(&self) -> &str {
        &self.0.account
    }

    pub fn payload(&self) -> &[u8] {
        &self.0.payload
    }
}

#[derive(Clone)]
pub struct Ledger {
    jobs: mpsc::Sender<Job>,
    config: Arc<RwLock<Arc<Config>>>,
    clock: Arc<LedgerClock>,
}

impl Ledger {
    /// Nothing happens until the writer is run. `observer` hears of each commit.
    pub fn start(
        database: Database,
        clock: Arc<dyn Clock>,
        compile: Compile,
        observer: impl Fn(&Committed) + Send + 'static,
    ) -> Result<(Self, Writer)> {
        database.0.set_prepared_statement_cache_capacity(128);
        let stored = "SELECT body, latest FROM settings, clock";
        let (settings, latest): (String, i64) =
            database.0.query_row(stored, [], |row| Ok((row.get(0)?, row.get(1)?))).map_err(storage)?;
        let config = Arc::new(RwLock::new(Arc::new(Config::new(from_json(&settings)?, compile)?)));
        let clock = Arc::new(LedgerClock::new(clock, Timestamp::from_millisecond(latest).map_err(storage)?));
        let (sender, jobs) = mpsc::channel(MAX_WAITING_JOBS);
        let ledger = Self { jobs: sender, config: Arc::clone(&config), clock: Arc::clone(&clock) };
        let observer = Box::new(observer);
        let mut writer = Writer {
            database,
            jobs,
            config,
            clock,
            compile,
            observer,
            tidied_at: Timestamp::UNIX_EPOCH,
            cache: RefCell::default(),
            payments: RefCell::default(),
        };
        writer.run_now(|tx| tx.sync_meters(None))?;
        Ok((ledger, writer))
    }

    /// The settings as last committed.
    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.config.read().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn clock(&self) -> &LedgerClock {
        &self.clock
    }

    /// Returns once all that the job wrote is on disk.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let stopped = || Error::new(Code::StorageFailed, "the ledger has stopped");
        let (job, answer) = job(work);
        self.jobs.send(job).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }

    /// As [`Self::run`], for a job that may leave something to sign.
    pub async fn record<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> Result<(T, Option<ToSign>)> + Send + 'static,
    ) -> Result<(T, Option<Recorded>)> {
        self.run(work).await.map(|(value, to_sign)| (value, to_sign.map(Recorded)))
    }
}

fn job<T: Send + 'static>(
    work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
) -> (Job, oneshot::Receiver<Result<T>>) {
    let (reply, answer) = oneshot::channel();
    let job: Job = Box::new(move |tx| {
        let result = work(tx).and_then(|value| tx.freeze_the_blamed().map(|()| value));
        tx.to_freeze.take();
        (result.is_ok(), Box::new(move |commit: Result<()>| drop(reply.send(commit.and(result)))))
    });
    (job, answer)
}

pub struct Writer {
    database: Database,
    jobs: mpsc::Receiver<Job>,
    config: Arc<RwLock<Arc<Config>>>,
    clock: Arc<LedgerClock>,
    compile: Compile,
    observer: Box<dyn Fn(&Committed) + Send>,
    tidied_at: Timestamp,
    cache: RefCell<MeterCache>,
    payments: RefCell<crate::payment_cache::PaymentCache>,
}

impl Writer {
    /// Serves jobs until every [`Ledger`] is dropped.
    pub fn run(mut self) {
        while let Some(first) = self.jobs.blocking_recv() {
            let batch = self.with_waiting(vec![first]);
            self.commit(batch);
        }
    }

    /// One turn of [`Self::run`], for a caller that schedules the writer itself.
    pub fn commit_waiting(&mut self) -> bool {
        let batch = self.with_waiting(Vec::new());
        let busy = !batch.is_empty();
        if busy {
            self.commit(batch);
        }
        busy
    }

    /// Runs one job on this thread.
    pub fn run_now<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (job, mut answer) = job(work);
        self.commit(vec![job]);
        answer.try_recv().map_err(storage)?
    }

    /// Reads between commits.
    pub fn inspect<T>(&self, read: impl FnOnce(&Tx) -> T) -> T {
        read(&self.tx(self.published()))
    }

    /// Drops the jobs that wait, as a crash would.
    pub fn into_database(self) -> Database {
        self.database
    }

    fn with_waiting(&mut self, mut batch: Vec<Job>) -> Vec<Job> {
        batch.extend(std::iter::from_fn(|| self.jobs.try_recv().ok()).take(MAX_JOBS_PER_COMMIT));
        batch
    }

    fn published(&self) -> Arc<Config> {
        Arc::clone(&self.config.read().unwrap_or_else(PoisonError::into_inner))
    }

    fn tx(&self, config: Arc<Config>) -> Tx<'_> {
        let (connection, compile) = (&self.database.0, self.compile);
        Tx {
            connection,
            compile,
            config,
            cache: &self.cache,
            payments: &self.payments,
            committed: Committed::default(),
            now: self.clock.now(),
            wall: self.clock.wall(),
            has_news: Default::default(),
            to_freeze: Default::default(),
        }
    }

    fn commit(&mut self, batch: Vec<Job>) {
        let mut answers = Vec::new();
        let tidy = self.clock.now().duration_since(self.tidied_at).abs() > TIDY_EVERY;
        let outcome = self.transact(batch, tidy, &mut answers).map(|(config, committed, wrote)| {
            *self.config.write().unwrap_or_else(PoisonError::into_inner) = config;
            if let Some(to) = committed.clock_set_to {
                self.clock.set(to);
            }
            if tidy && wrote {
                self.tidied_at = self.clock.now();
            }
            (self.observer)(&committed);
        });
        if outcome.is_err() {
            self.cache.get_mut().clear();
            self.payments.take();
            // It fails where the transaction has already ended by itself.
            let _ = self.database.0.execute_batch("ROLLBACK");
        }
        answers.into_iter().for_each(|answer| answer(outcome.clone()));
    }

    fn transact(
        &self,
        batch: Vec<Job>,
        tidy: bool,
        answers: &mut Vec<Answer>,
    ) -> Result<(Arc<Config>, Committed, bool)> {
        let changes_before = self.database.0.total_changes();
        let mut tx = self.tx(self.published());
        tx.execute("BEGIN", [])?;
        for job in batch {
            let (config, now, saved) = (tx.config(), tx.now, tx.committed.payments.len());
            tx.execute("SAVEPOINT job", [])?;
            self.cache.borrow_mut().written = false;
            let (succeeded, answer) = job(&mut tx);
            answers.push(answer);
            // A full disk can end the whole transaction, and not only the statement that met it.
            if self.database.0.is_autocommit() {
                return Err(storage("a write failed"));
            }
            if !succeeded {
                tx.execute("ROLLBACK TO job", [])?;
                tx.committed.payments[saved..].iter().for_each(|id| self.payments.borrow_mut().forget(*id));
                if std::mem::take(&mut self.cache.borrow_mut().written) {
                    self.cache.borrow_mut().clear();
                }
                if tx.now != now {
                    tx.committed.clock_set_to = None;
                }
                (tx.config, tx.now) = (config, now);
            }
            tx.execute("RELEASE job", [])?;
        }
        let wrote = self.database.0.total_changes() != changes_before;
        if wrote {
            tx.execute("UPDATE clock SET latest = ?1", [tx.now.as_millisecond()])?;
            if tidy {
                tx.forget_expired_requests()?;
                tx.forget_old_answers()?;
                tx.forget_old_events()?;
            }
        }
        tx.execute("COMMIT", [])?;
        Ok((tx.config, Committed { has_news: tx.has_news.get(), ..tx.committed }, wrote))
    }
}
