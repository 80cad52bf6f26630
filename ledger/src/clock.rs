//! Time that never runs backwards.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use rustix::time::{ClockId, clock_gettime};

pub trait Clock: Send + Sync {
    /// The system's date, which may jump either way.
    fn wall(&self) -> Timestamp;
    /// Time since some start, sleep included. Setting the date does not move it.
    fn elapsed(&self) -> Duration;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn wall(&self) -> Timestamp {
        Timestamp::now()
    }

    fn elapsed(&self) -> Duration {
        #[cfg(target_os = "linux")]
        let clock = ClockId::Boottime;
        #[cfg(not(target_os = "linux"))]
        let clock = ClockId::Monotonic;
        clock_gettime(clock).try_into().unwrap_or_default()
    }
}

/// Days since 1970, in UTC.
pub fn day_of(time: Timestamp) -> i64 {
    time.as_second().div_euclid(86_400)
}

/// Follows the system's date forwards. When that is set back, it runs on from where it was.
pub struct LedgerClock {
    source: Arc<dyn Clock>,
    anchor: Mutex<(Timestamp, Duration)>,
}

impl LedgerClock {
    pub(crate) fn new(source: Arc<dyn Clock>, not_before: Timestamp) -> Self {
        Self { anchor: Mutex::new((not_before, source.elapsed())), source }
    }

    /// In whole milliseconds, as the ledger stores it.
    pub fn now(&self) -> Timestamp {
        let mut anchor = self.anchor.lock().unwrap_or_else(PoisonError::into_inner);
        let (wall, elapsed) = (self.source.wall(), self.source.elapsed());
        let passed = elapsed.saturating_sub(anchor.1);
        let own = anchor.0.saturating_add(passed).unwrap_or(anchor.0);
        if wall >= own {
            *anchor = (wall, elapsed);
        }
        let now = wall.max(own);
        Timestamp::from_millisecond(now.as_millisecond()).unwrap_or(now)
    }

    pub fn elapsed(&self) -> Duration {
        self.source.elapsed()
    }

    /// How far it is ahead of the system's date.
    pub fn lead(&self) -> Duration {
        self.now().duration_since(self.source.wall()).try_into().unwrap_or_default()
    }

    pub(crate) fn wall(&self) -> Timestamp {
        self.source.wall()
    }

    pub(crate) fn set(&self, to: Timestamp) {
        *self.anchor.lock().unwrap_or_else(PoisonError::into_inner) = (to, self.source.elapsed());
    }
}
