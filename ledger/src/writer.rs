//! The writer's thread. It commits all waiting jobs together.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use agentpay_protocol::Result;
use tokio::sync::mpsc;

use crate::store::{Store, Task};
use crate::{Database, Tx};

const MAX_TASKS_PER_COMMIT: usize = 256;

/// Where a running writer keeps the store, so that a caller can borrow it between commits.
#[derive(Clone, Default)]
pub(crate) struct Desk(Arc<Mutex<Option<Store>>>);

impl Desk {
    fn wait(&self) -> MutexGuard<'_, Option<Store>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs the job on this thread if the ledger is quiet, and else gives it back.
    pub fn run_if_quiet<T: Send + 'static, W: FnOnce(&mut Tx) -> Result<T> + Send + 'static>(
        &self,
        work: W,
    ) -> Result<Result<T>, W> {
        match self.0.try_lock().as_deref_mut() {
            Ok(Some(store)) if store.is_quiet() => Ok(store.run_now(work)),
            _ => Err(work),
        }
    }
}

pub struct Writer {
    pub(crate) store: Store,
    pub(crate) tasks: mpsc::Receiver<Task>,
    pub(crate) desk: Desk,
}

fn with_waiting(first: Task, tasks: &mut mpsc::Receiver<Task>) -> impl Iterator<Item = Task> {
    [first].into_iter().chain(std::iter::from_fn(|| tasks.try_recv().ok()).take(MAX_TASKS_PER_COMMIT))
}

impl Writer {
    /// Serves jobs until every [`crate::Ledger`] is dropped, and then closes the ledger.
    pub fn run(self) {
        let Self { store, mut tasks, desk } = self;
        *desk.wait() = Some(store);
        while let Some(first) = tasks.blocking_recv() {
            if let Some(store) = desk.wait().as_mut() {
                store.serve(with_waiting(first, &mut tasks));
            }
        }
        desk.wait().take();
    }

    /// One turn of [`Self::run`], for a caller that schedules the writer itself.
    pub fn commit_waiting(&mut self) -> bool {
        self.tasks.try_recv().map(|first| self.store.serve(with_waiting(first, &mut self.tasks))).is_ok()
    }

    /// Runs one job on this thread.
    pub fn run_now<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.store.run_now(work)
    }

    /// Reads between commits.
    pub fn inspect<T>(&self, read: impl FnOnce(&Tx) -> T) -> T {
        read(&self.store.tx())
    }

    /// A snapshot of a ledger that is in memory.
    pub fn copy_to_memory(&mut self) -> Result<Database> {
        self.store.database_mut().copy_to_memory()
    }

    /// Drops the jobs that wait, as a crash would.
    pub fn into_database(self) -> Database {
        self.store.into_database()
    }
}
