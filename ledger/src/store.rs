//! Runs jobs in one commit, and answers them once that is on disk.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use agentpay_protocol::{Error, Result};
use jiff::{SignedDuration, Timestamp};
use rusqlite::params;
use serde_json::json;
use tokio::sync::oneshot;
use uuid::Uuid;

use crate::mark::{self, Mark};
use crate::meter_cache::MeterCache;
use crate::payment_cache::PaymentCache;
use crate::tx::{from_json, storage};
use crate::{Clock, Compile, Config, Database, Lane, LedgerClock, Tx};

const TIDY_EVERY: SignedDuration = SignedDuration::from_mins(1);

/// Says whether the job succeeded, and how to answer once the fate of the commit is known.
type Job = Box<dyn FnOnce(&mut Tx) -> (bool, Answer) + Send>;
type Answer = Box<dyn FnOnce(Result<()>) + Send>;
type Observer = Box<dyn Fn(&Committed) + Send>;

pub(crate) enum Task {
    Job(Job),
    /// Runs between commits, and is told whether the checkpoint before it succeeded.
    AtRest(Answer),
}

/// What a commit changed, for those who wait on it.
#[derive(Default)]
pub struct Committed {
    pub payments: Vec<Uuid>,
    /// With whether there is something to do there at once.
    pub lanes: Vec<(Lane, bool)>,
    pub settings_changed: bool,
    pub bills_changed: bool,
    /// A channel is to be closed, or will be sooner than before.
    pub channels_changed: bool,
    /// The head of an open work, or one of its steps, has changed.
    pub works_changed: bool,
    /// There are new events, or new deliveries.
    pub has_news: bool,
    /// The settings were changed in memory only.
    pub(crate) settings_unsaved: bool,
    pub(crate) clock_set_to: Option<Timestamp>,
}

pub(crate) fn job<T: Send + 'static>(
    work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
) -> (Job, oneshot::Receiver<Result<T>>) {
    let (reply, receiver) = oneshot::channel();
    let job: Job = Box::new(move |tx| {
        let result = run_and_apply_freezes(tx, work);
        let succeeded = result.is_ok();
        let answer: Answer = Box::new(move |commit| {
            // The caller may have gone.
            let _ = reply.send(commit.and(result));
        });
        (succeeded, answer)
    });
    (job, receiver)
}

fn run_and_apply_freezes<T>(tx: &mut Tx, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
    let result = work(tx);
    let blamed = tx.to_freeze.take();
    let value = result?;
    tx.freeze_blamed(&blamed)?;
    Ok(value)
}

/// What the jobs of one transaction leave to be committed.
struct Changes {
    config: Arc<Config>,
    committed: Committed,
    has_written: bool,
}

/// The ledger's files and what is known of them. Whoever holds it is the one writer.
pub(crate) struct Store {
    database: Database,
    pub config: Arc<RwLock<Arc<Config>>>,
    pub clock: Arc<LedgerClock>,
    compile: Compile,
    observer: Observer,
    tidied_at: Timestamp,
    cache: RefCell<MeterCache>,
    payments: RefCell<PaymentCache>,
    /// Why the last commit that had something to write failed, if it did.
    pub write_failure: Arc<Mutex<Option<Error>>>,
    mark: Mark,
    /// The settings in force are newer than those on disk, and go there with the next write.
    settings_unsaved: bool,
}

impl Store {
    pub fn new(
        database: Database,
        clock: Arc<dyn Clock>,
        compile: Compile,
        observer: Observer,
    ) -> Result<Self> {
        let stored = "SELECT body, latest, commits FROM settings, clock";
        let (settings, latest, commits): (String, i64, u64) =
            database.connection().query_row(stored, [], |row| row.try_into()).map_err(storage)?;
        let config = Config::new(from_json(&settings)?, compile)?;
        let last_write = Timestamp::from_millisecond(latest).map_err(storage)?;
        let mut store = Self {
            database,
            config: Arc::new(RwLock::new(Arc::new(config))),
            clock: Arc::new(LedgerClock::new(clock, last_write)),
            compile,
            observer,
            tidied_at: Timestamp::UNIX_EPOCH,
            cache: RefCell::default(),
            payments: RefCell::default(),
            write_failure: Arc::default(),
            mark: Mark { commits, settings_commit: 0 },
            settings_unsaved: false,
        };
        store.compare_with_mark()?;
        store.run_now(|tx| tx.sync_meters(None))?;
        // Paying does not need them. Where this fails, a report says so.
        let _ = store.run_now(|tx| tx.renew_daily_sums());
        Ok(store)
    }

    /// Stops all signing if the ledger has fewer commits than were made.
    fn compare_with_mark(&mut self) -> Result<()> {
        let Some(file) = &self.database.mark else { return Ok(()) };
        let found = file.read();
        let lost = mark::lost_commits(found, self.mark.commits);
        if let Some(found) = found {
            self.mark = Mark { commits: found.commits.max(self.mark.commits), ..found };
        }
        let Some(mut lost) = lost else {
            self.write_mark(self.mark);
            return Ok(());
        };

        let mut settings = self.tx().config().settings.clone();
        if let Some(earlier) = settings.lost_commits {
            lost.with_settings |= earlier.with_settings;
        }
        settings.lost_commits = Some(lost);
        self.run_now(|tx| tx.set_settings_in_memory(settings))?;
        // On a full disk the stop is in force all the same.
        let _ = self.run_now(move |tx| tx.audit("daemon", "lost_commits", json!(lost)));
        Ok(())
    }

    fn write_mark(&mut self, mark: Mark) {
        if let Some(file) = &mut self.database.mark {
            // A mark that lags only notices less.
            let _ = file.write(mark);
        }
    }

    fn set_write_failure(&self, failure: Option<Error>) {
        *self.write_failure.lock().unwrap_or_else(PoisonError::into_inner) = failure;
    }

    /// Comes before any answer, so that the mark has every commit that a caller was told of.
    fn note_commit(&mut self, committed: &Committed) {
        self.mark.commits += 1;
        if committed.settings_changed || self.settings_unsaved {
            self.mark.settings_commit = self.mark.commits;
        }
        self.settings_unsaved = false;
        self.write_mark(self.mark);
        self.set_write_failure(None);
    }

    /// Puts the mark ahead of the ledger, so that a start before the settings are saved finds a commit lost.
    fn note_unsaved_settings(&mut self) {
        self.settings_unsaved = true;
        let mut ahead = self.mark.commits + 1;
        if self.database.may_hold_failed_commit() {
            ahead += 1;
        }
        self.write_mark(Mark { commits: ahead, settings_commit: ahead });
    }

    /// Runs one job on this thread.
    pub fn run_now<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (job, mut answer) = job(work);
        self.commit_and_answer(vec![job])?;
        answer.try_recv().map_err(storage)?
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn into_database(self) -> Database {
        self.database
    }

    pub fn serve(&mut self, tasks: Vec<Task>) {
        let mut jobs = Vec::new();
        let mut copies = Vec::new();
        for task in tasks {
            match task {
                Task::Job(job) => jobs.push(job),
                Task::AtRest(copy) => copies.push(copy),
            }
        }
        // A failure has gone to each job's caller.
        let _ = self.commit_and_answer(jobs);
        for copy in copies {
            copy(self.database.checkpoint());
        }
    }

    pub fn tx(&self) -> Tx<'_> {
        Tx {
            connection: self.database.connection(),
            has_written: Default::default(),
            compile: self.compile,
            headings: self.database.headings,
            config: Arc::clone(&self.config.read().unwrap_or_else(PoisonError::into_inner)),
            cache: &self.cache,
            payments: &self.payments,
            committed: Committed::default(),
            now: self.clock.now(),
            wall: self.clock.wall(),
            has_news: Default::default(),
            to_freeze: Default::default(),
        }
    }

    fn commit_and_answer(&mut self, jobs: Vec<Job>) -> Result<()> {
        let mut answers = Vec::new();
        let outcome = self.transact(jobs, &mut answers);
        if let Err(error) = &outcome {
            self.set_write_failure(Some(error.clone()));
            self.cache.get_mut().clear();
            self.payments.take();
            self.database.rollback();
        }
        for answer in answers {
            answer(outcome.clone());
        }
        outcome
    }

    fn transact(&mut self, jobs: Vec<Job>, answers: &mut Vec<Answer>) -> Result<()> {
        let is_time_to_tidy = self.clock.now().duration_since(self.tidied_at).abs() > TIDY_EVERY;
        self.database.control("BEGIN")?;
        let Changes { config, committed, has_written } = self.run_jobs(jobs, is_time_to_tidy, answers)?;
        if has_written {
            self.database.commit()?;
            self.note_commit(&committed);
        } else {
            // A commit would still write the pages that a failed job touched, and fail on a full disk.
            self.database.rollback();
            if committed.settings_unsaved {
                self.note_unsaved_settings();
            }
        }

        *self.config.write().unwrap_or_else(PoisonError::into_inner) = config;
        if let Some(time) = committed.clock_set_to {
            self.clock.set(time);
        }
        if is_time_to_tidy && has_written {
            self.tidied_at = self.clock.now();
        }
        (self.observer)(&committed);
        Ok(())
    }

    fn run_jobs(&self, jobs: Vec<Job>, is_time_to_tidy: bool, answers: &mut Vec<Answer>) -> Result<Changes> {
        let mut tx = self.tx();
        for job in jobs {
            self.run_job(&mut tx, job, answers)?;
        }
        let has_written = tx.has_written.get();
        if has_written {
            let clock = params![tx.now.as_millisecond(), self.mark.commits + 1];
            tx.execute("UPDATE clock SET latest = ?1, commits = ?2", clock)?;
            if self.settings_unsaved || tx.committed.settings_unsaved {
                tx.save_settings()?;
            }
            if is_time_to_tidy {
                tx.forget_expired_requests()?;
                tx.forget_old_answers()?;
                tx.forget_old_calls()?;
                tx.forget_old_equals()?;
                tx.forget_old_events()?;
            }
        }
        tx.committed.has_news = tx.has_news.get();
        Ok(Changes { config: tx.config, committed: tx.committed, has_written })
    }

    /// A job that fails is undone, and the others of its commit stand.
    fn run_job(&self, tx: &mut Tx, job: Job, answers: &mut Vec<Answer>) -> Result<()> {
        let config_before = tx.config();
        let now_before = tx.now;
        let payments_before = tx.committed.payments.len();
        let had_written = tx.has_written.get();
        self.database.control("SAVEPOINT job")?;
        self.cache.borrow_mut().written = false;

        let (succeeded, answer) = job(tx);
        answers.push(answer);
        // A full disk can end the whole transaction, and not only the statement that met it.
        if tx.connection.is_autocommit() {
            return Err(storage("a write failed"));
        }
        if !succeeded {
            self.database.control("ROLLBACK TO job")?;
            self.forget_undone_writes(&tx.committed.payments[payments_before..]);
            if tx.now != now_before {
                tx.committed.clock_set_to = None;
            }
            tx.config = config_before;
            tx.now = now_before;
            tx.has_written.set(had_written);
        }
        self.database.control("RELEASE job")
    }

    fn forget_undone_writes(&self, saved_payments: &[Uuid]) {
        for id in saved_payments {
            self.payments.borrow_mut().forget(*id);
        }
        let mut meters = self.cache.borrow_mut();
        if meters.written {
            meters.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Settings, SystemClock};

    fn start(database: Database) -> Store {
        Store::new(database, Arc::new(SystemClock), |_| Ok(Default::default()), Box::new(|_| {})).unwrap()
    }

    #[test]
    fn a_job_cannot_write_once_a_failure_has_ended_its_transaction() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ledger.db");
        let key = [1; 32];
        drop(Database::create(&path, &key, &Settings::default()).unwrap());
        let mut store = start(Database::open(&path, &key).unwrap());
        for _ in 0..2 {
            store.run_now(|tx| tx.audit("test", "kept", json!({}))).unwrap();
        }
        let heedless = |tx: &mut Tx| {
            tx.connection.execute_batch("ROLLBACK").unwrap();
            tx.audit("test", "lost", json!({}))
        };
        assert!(store.run_now(heedless).is_err());
        assert_eq!(store.run_now(|tx| tx.audit_entries(0, 9, false)).unwrap().len(), 2);
    }

    #[test]
    fn an_unreadable_old_payment_stops_reports_and_not_the_start() {
        let database = Database::in_memory(&Settings::default()).unwrap().summing(|_| Ok(Vec::new()));
        let damaged =
            "INSERT INTO payments (id, root, wallet, network, stage, fingerprint, asked_approval, body)
                       VALUES (x'01', '', '', '', '', '', 0, '{}')";
        database.connection().execute_batch(damaged).unwrap();
        let error = start(database).run_now(|tx| tx.daily_sums(0, "")).err().unwrap();
        assert!(error.message.contains("could not be added up"), "{error}");
    }
}
