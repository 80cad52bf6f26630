//! Runs jobs in one commit, and answers them once that is on disk.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Duration;

use agentpay_protocol::{Error, Result};
use jiff::{SignedDuration, Timestamp};
use rusqlite::params;
use serde_json::json;
use tokio::sync::oneshot;
use uuid::Uuid;

use crate::mark::{self, Mark, MarkFile};
use crate::meter_cache::MeterCache;
use crate::payment_cache::PaymentCache;
use crate::tx::{from_json, storage};
use crate::writes::Writes;
use crate::{Clock, Compile, Config, Database, Lane, LedgerClock, Tx};

/// Only beside a commit this short does a change of thread cost anything.
const QUICK: Duration = Duration::from_millis(2);
const TIDY_EVERY: SignedDuration = SignedDuration::from_mins(1);

/// Says whether the job succeeded, and how to answer once the fate of the commit is known.
type Job = Box<dyn FnOnce(&mut Tx) -> (bool, Answer) + Send>;
type Answer = Box<dyn FnOnce(Result<()>) + Send>;
type Observer = Box<dyn Fn(&Committed) + Send>;

pub(crate) enum Task {
    Job(Job),
    /// It is told whether the files could be made whole.
    AtRest(Answer),
}

/// What a commit changed, for those who wait on it.
#[derive(Default)]
pub struct Committed {
    pub payments: Vec<Uuid>,
    /// With whether there is something to do there at once.
    pub lanes: Vec<(Lane, bool)>,
    pub settings_changed: bool,
    /// There are new events, or new deliveries.
    pub has_news: bool,
    /// The settings were changed in memory only.
    pub(crate) settings_unsaved: bool,
    pub(crate) clock_set_to: Option<Timestamp>,
}

pub(crate) fn job<T: Send + 'static>(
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
    /// The last commit had one job, and was quick.
    is_quiet: bool,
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
        let mut store = Self {
            database,
            config: Arc::new(RwLock::new(Arc::new(Config::new(from_json(&settings)?, compile)?))),
            clock: Arc::new(LedgerClock::new(clock, Timestamp::from_millisecond(latest).map_err(storage)?)),
            compile,
            observer,
            tidied_at: Timestamp::UNIX_EPOCH,
            cache: RefCell::default(),
            payments: RefCell::default(),
            write_failure: Arc::default(),
            mark: Mark { commits, settings_commit: 0 },
            settings_unsaved: false,
            is_quiet: false,
        };
        store.compare_with_mark()?;
        store.run_now(|tx| tx.sync_meters(None))?;
        // Paying does not need them. Where this fails, a report says so.
        let _ = store.run_now(|tx| tx.renew_daily_sums());
        Ok(store)
    }

    /// Stops all signing if the ledger has fewer commits than were made.
    fn compare_with_mark(&mut self) -> Result<()> {
        let Some(found) = self.database.mark.as_ref().map(MarkFile::read) else { return Ok(()) };
        let lost = mark::lost_commits(found, self.mark.commits);
        if let Some(found) = found {
            self.mark = Mark { commits: found.commits.max(self.mark.commits), ..found };
        }
        let Some(mut lost) = lost else {
            self.write_mark(self.mark);
            return Ok(());
        };

        let mut settings = self.tx().config().settings.clone();
        lost.with_settings |= settings.lost_commits.is_some_and(|earlier| earlier.with_settings);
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

    /// Comes before any answer, so that the mark has every commit that a caller was told of.
    fn note_commit(&mut self, committed: &Committed, has_written: bool) {
        let next = self.mark.commits + 1;
        if has_written {
            self.mark.commits = next;
            if committed.settings_changed || self.settings_unsaved {
                self.mark.settings_commit = next;
            }
            self.settings_unsaved = false;
            self.write_mark(self.mark);
            *self.write_failure.lock().unwrap_or_else(PoisonError::into_inner) = None;
        } else if committed.settings_unsaved {
            // Should the daemon end before it can save them, its next start finds that commit lost.
            self.settings_unsaved = true;
            self.write_mark(Mark { commits: next, settings_commit: next });
        }
    }

    /// Runs one job on this thread.
    pub fn run_now<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (job, mut answer) = job(work);
        if let Err(error) = self.commit(vec![job]) {
            self.database.make_room();
            return Err(error);
        }
        answer.try_recv().map_err(storage)?
    }

    /// Whether the next job is likely to be alone and quick.
    pub fn is_quiet(&self) -> bool {
        self.is_quiet && !self.database.wants_room()
    }

    pub fn database_mut(&mut self) -> &mut Database {
        &mut self.database
    }

    pub fn into_database(self) -> Database {
        self.database
    }

    pub fn serve(&mut self, tasks: impl Iterator<Item = Task>) {
        let (mut batch, mut copies) = (Vec::new(), Vec::new());
        for task in tasks {
            match task {
                Task::Job(job) => batch.push(job),
                Task::AtRest(copy) => copies.push(copy),
            }
        }
        // After the answers, so that no caller waits for it.
        if self.commit(batch).unwrap_or(true) {
            self.database.make_room();
        }
        copies.into_iter().for_each(|copy| copy(self.database.make_whole()));
    }

    pub fn tx(&self) -> Tx<'_> {
        Tx {
            connection: self.database.connection(),
            writes: RefCell::new(self.database.no_writes()),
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

    /// Says whether it wrote anything.
    fn commit(&mut self, batch: Vec<Job>) -> Result<bool> {
        let (mut answers, is_alone, started) = (Vec::new(), batch.len() == 1, self.clock.elapsed());
        let outcome = self.transact(batch, &mut answers);
        if let Err(error) = &outcome {
            *self.write_failure.lock().unwrap_or_else(PoisonError::into_inner) = Some(error.clone());
            self.cache.get_mut().clear();
            self.payments.take();
            self.database.abandon();
        }
        answers.into_iter().for_each(|answer| answer(outcome.clone().map(drop)));
        self.is_quiet = is_alone && self.clock.elapsed() < started + QUICK;
        outcome
    }

    fn transact(&mut self, batch: Vec<Job>, answers: &mut Vec<Answer>) -> Result<bool> {
        let tidies = self.clock.now().duration_since(self.tidied_at).abs() > TIDY_EVERY;
        self.database.begin()?;
        let (config, committed, writes) = self.run_jobs(batch, tidies, answers)?;
        self.database.commit(&writes)?;
        self.note_commit(&committed, !writes.is_empty());

        *self.config.write().unwrap_or_else(PoisonError::into_inner) = config;
        if let Some(to) = committed.clock_set_to {
            self.clock.set(to);
        }
        if tidies && !writes.is_empty() {
            self.tidied_at = self.clock.now();
        }
        (self.observer)(&committed);
        Ok(!writes.is_empty())
    }

    fn run_jobs(
        &self,
        batch: Vec<Job>,
        tidies: bool,
        answers: &mut Vec<Answer>,
    ) -> Result<(Arc<Config>, Committed, Writes)> {
        let mut tx = self.tx();
        batch.into_iter().try_for_each(|job| self.run_job(&mut tx, job, answers))?;
        if !tx.writes.get_mut().is_empty() {
            let clock = params![tx.now.as_millisecond(), self.mark.commits + 1];
            tx.execute("UPDATE clock SET latest = ?1, commits = ?2", clock)?;
            if self.settings_unsaved || tx.committed.settings_unsaved {
                tx.save_settings()?;
            }
            if tidies {
                tx.forget_expired_requests()?;
                tx.forget_old_answers()?;
                tx.forget_old_equals()?;
                tx.forget_old_events()?;
            }
        }
        Ok((tx.config, Committed { has_news: tx.has_news.get(), ..tx.committed }, tx.writes.into_inner()))
    }

    /// A job that fails is undone, and the others of its commit stand.
    fn run_job(&self, tx: &mut Tx, job: Job, answers: &mut Vec<Answer>) -> Result<()> {
        let (config, now, saved) = (tx.config(), tx.now, tx.committed.payments.len());
        let mark = tx.writes.get_mut().mark();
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
            tx.writes.get_mut().undo_to(mark);
            tx.committed.payments[saved..].iter().for_each(|id| self.payments.borrow_mut().forget(*id));
            if std::mem::take(&mut self.cache.borrow_mut().written) {
                self.cache.borrow_mut().clear();
            }
            if tx.now != now {
                tx.committed.clock_set_to = None;
            }
            (tx.config, tx.now) = (config, now);
        }
        self.database.control("RELEASE job")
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
        let (path, key) = (folder.path().join("ledger.db"), [1; 32]);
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
