//! Admin shells. A shell's right lasts while the connection that opened it is open, and while it is in use.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant, SystemTime};

use agentpay_payments::errors::unauthorized;
use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::admin_access::MAX_SHELL_IDLE;
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::{Error, Period, Result};
use subtle::ConstantTimeEq;

use crate::credentials::{new_token, token_hash};

/// How often the connection of a shell is checked, so that it is closed soon after the shell has ended.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// The other end of a connection, as the kernel names it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process {
    pub uid: u32,
    pub pid: Option<i32>,
}

struct Activity {
    calls_under_way: usize,
    last_used: Instant,
    /// An `Instant` stands still while the machine sleeps.
    last_used_by_date: SystemTime,
    has_ended: bool,
}

pub struct Shell {
    process: Process,
    key_hash: [u8; 32],
    lock_after: Duration,
    activity: Mutex<Activity>,
}

/// Held by the connection that opened the shell. The shell ends with it.
pub struct OpenShell(Arc<Shell>);

/// A call under way. The idle time counts from its end.
pub struct InUse(Arc<Shell>);

#[derive(Default)]
pub struct Shells(Mutex<Vec<Weak<Shell>>>);

fn shell_has_ended() -> Error {
    unauthorized("the admin shell has ended: it was idle, the daemon restarted, or the password was changed")
        .hint("give the vault password again")
}

pub fn needs_password_itself() -> Error {
    unauthorized("this needs the vault password itself, and an admin shell does not stand in for it")
        .hint("send the call on a connection that has shown the password")
}

/// These would let whoever finds an open shell keep the wallet after the shell has ended.
fn is_closed_to_shells(call: &Call) -> bool {
    let Call::Admin(call) = call else { return false };
    matches!(
        call,
        AdminCall::ExportKey { .. }
            | AdminCall::AddExternalWallet { .. }
            | AdminCall::ChangePassword { .. }
            | AdminCall::OpenShell { .. }
    )
}

impl Shells {
    fn all(&self) -> MutexGuard<'_, Vec<Weak<Shell>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Also returns the key with which further connections of the same process join the shell.
    pub fn open(&self, process: Process, lock_after: Period) -> Result<(OpenShell, Secret)> {
        if lock_after > MAX_SHELL_IDLE {
            let message =
                format!("a shell may be idle for {MAX_SHELL_IDLE} at most, and not for {lock_after}");
            return Err(Error::invalid(message).hint("give a shorter --lock-after"));
        }
        let key = new_token()?;
        let activity = Activity {
            calls_under_way: 0,
            last_used: Instant::now(),
            last_used_by_date: SystemTime::now(),
            has_ended: false,
        };
        let shell = Arc::new(Shell {
            process,
            key_hash: token_hash(&key),
            lock_after: Duration::from_secs(lock_after.seconds()),
            activity: Mutex::new(activity),
        });
        let mut all = self.all();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&shell));
        Ok((OpenShell(shell), key))
    }

    pub fn find(&self, process: Process, key: &Secret) -> Result<Arc<Shell>> {
        let key_hash = token_hash(key);
        for shell in self.all().iter().filter_map(Weak::upgrade) {
            if shell.process == process && bool::from(shell.key_hash.ct_eq(&key_hash)) {
                return Ok(shell);
            }
        }
        Err(shell_has_ended())
    }

    pub fn end_all(&self) {
        for shell in self.all().iter().filter_map(Weak::upgrade) {
            shell.activity().has_ended = true;
        }
    }
}

impl Shell {
    /// Ends the shell first if it has been idle for too long.
    fn activity(&self) -> MutexGuard<'_, Activity> {
        let mut activity = self.activity.lock().unwrap_or_else(PoisonError::into_inner);
        let idle_by_date = activity.last_used_by_date.elapsed().unwrap_or_default();
        let idle = activity.last_used.elapsed().max(idle_by_date);
        if activity.calls_under_way == 0 && idle >= self.lock_after {
            activity.has_ended = true;
        }
        activity
    }

    pub fn admit(self: &Arc<Self>, call: &Call) -> Result<InUse> {
        let mut activity = self.activity();
        if activity.has_ended {
            return Err(shell_has_ended());
        }
        if is_closed_to_shells(call) {
            return Err(needs_password_itself());
        }
        activity.calls_under_way += 1;
        Ok(InUse(Arc::clone(self)))
    }
}

impl OpenShell {
    pub async fn ended(&self) {
        while !self.has_ended() {
            tokio::time::sleep(CHECK_EVERY).await;
        }
    }

    fn has_ended(&self) -> bool {
        self.0.activity().has_ended
    }
}

impl Drop for OpenShell {
    fn drop(&mut self) {
        self.0.activity().has_ended = true;
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let mut activity = self.0.activity();
        activity.calls_under_way -= 1;
        activity.last_used = Instant::now();
        activity.last_used_by_date = SystemTime::now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPENER: Process = Process { uid: 1_000, pid: Some(7) };

    #[test]
    fn a_key_counts_only_from_the_process_that_opened_the_shell() {
        let shells = Shells::default();
        let (_open, key) = shells.open(OPENER, MAX_SHELL_IDLE).unwrap();
        assert!(shells.find(OPENER, &key).is_ok());
        assert!(shells.find(OPENER, &Secret::new("another key")).is_err());
        assert!(shells.find(Process { pid: Some(8), ..OPENER }, &key).is_err());
        assert!(shells.find(Process { uid: 1_001, ..OPENER }, &key).is_err());
    }

    #[test]
    fn time_asleep_counts_as_idle_and_a_call_under_way_does_not() {
        let shells = Shells::default();
        let (open, _) = shells.open(OPENER, MAX_SHELL_IDLE).unwrap();
        let sleep = || open.0.activity().last_used_by_date -= Duration::from_secs(300);

        let call = open.0.admit(&Call::Status).unwrap();
        sleep();
        drop(call);
        assert!(!open.has_ended());

        sleep();
        assert!(open.0.admit(&Call::Status).is_err());
    }
}
