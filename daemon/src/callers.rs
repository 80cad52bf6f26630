//! Which payments somebody is still waiting for.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use agentpay_protocol::{Code, Error, Result};
use uuid::Uuid;

/// How often a wait checks on its caller.
const CHECK_EVERY: Duration = Duration::from_millis(250);

/// The other end of a request.
pub trait Caller: Send + Sync {
    fn is_connected(&self) -> bool;
}

/// Gives up a wait whose caller has left, so that its retries do not pile up behind it.
pub async fn unless_left<T>(caller: &dyn Caller, wait: impl Future<Output = T>) -> Result<T> {
    let mut wait = std::pin::pin!(wait);
    loop {
        if let Ok(done) = tokio::time::timeout(CHECK_EVERY, &mut wait).await {
            return Ok(done);
        }
        if !caller.is_connected() {
            return Err(Error::new(Code::Cancelled, "the caller left before its answer came"));
        }
    }
}

type Waiting = HashMap<Uuid, Vec<Weak<dyn Caller>>>;

/// Kept in memory only: after a restart nobody is connected.
#[derive(Default)]
pub struct Callers(Mutex<Waiting>);

impl Callers {
    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn attach(&self, payment: Uuid, caller: &Arc<dyn Caller>) {
        let mut waiting = self.waiting();
        // Sweeping only when the table would have to grow keeps the cost of a call constant.
        if waiting.len() == waiting.capacity() {
            waiting.retain(|_, callers| callers.iter().any(|caller| caller.strong_count() > 0));
        }
        let callers = waiting.entry(payment).or_default();
        callers.retain(|known| known.strong_count() > 0 && !Weak::ptr_eq(known, &Arc::downgrade(caller)));
        callers.push(Arc::downgrade(caller));
    }

    pub fn detach(&self, payment: Uuid) {
        self.waiting().remove(&payment);
    }

    pub fn is_awaited(&self, payment: Uuid) -> bool {
        self.waiting()
            .get(&payment)
            .into_iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .any(|caller| caller.is_connected())
    }
}
