//! An older ledger comes back: a copy of the home, which knows nothing of that, or a restored backup.

use std::sync::Arc;

use agentpay_daemon::{admin, schedule};
use agentpay_ledger::{Database, Payment};
use agentpay_payments::reconcile::Resolution;
use jiff::Timestamp;

use super::Run;
use crate::chain::CONFIRMATIONS;
use crate::orders::Kind;

pub struct Snapshot {
    ledger: Database,
    payments: Vec<Payment>,
    taken_at: Timestamp,
    /// How many of the hoard's signatures it has.
    pub signatures_known: usize,
}

impl Run {
    pub(super) fn take_or_restore_snapshot(mut self) -> Self {
        self.home.outside.get().has_snapshot = self.snapshot.is_none();
        match self.snapshot.take() {
            Some(snapshot) => self.restore(snapshot),
            None => {
                self.note("snapshot");
                self.snapshot = Some(Snapshot {
                    ledger: self.daemon.writer.copy_to_memory().unwrap(),
                    payments: self.judge.payments.clone(),
                    taken_at: self.home.outside.get().time,
                    signatures_known: self.hoard.len(),
                });
                // A request that is under way goes on after the snapshot.
                for order in self.orders.iter_mut().filter(|order| order.connection.is_some()) {
                    order.asked_at = order.asked_at.map(|(first, _)| (first, self.home.outside.get().time));
                }
                self
            }
        }
    }

    fn restore(mut self, snapshot: Snapshot) -> Self {
        // No chain shows a signature that was never sent, so the promise is about those that were.
        self.hoard.truncate(snapshot.signatures_known);
        self.send_what_can_be_mined();
        self.judge.note_older_ledger(snapshot.payments);
        self.home.changed.lock().unwrap().clear();
        self.batch_requests.clear();
        self = self.restart(Some(snapshot.ledger));
        if self.dice.bool() {
            self.note("old copy");
        } else {
            self.note("restore");
            self.daemon.writer.run_now(agentpay_daemon::mark_restored).unwrap();
        }
        let engine = Arc::clone(&self.daemon.engine);
        self.daemon.drive(schedule::run_schedules(&engine.ledger)).unwrap();
        self.check_commit();

        // Agents ask again for what the older ledger does not know was paid.
        for _ in 0..self.dice.usize(..6) {
            self.ask(false);
            self.follow();
            self.finish_tasks();
        }
        self.mine(usize::MAX);
        while let Err(error) = self.daemon.drive(admin::reconcile(&engine.payments, None, Resolution::Adopt))
        {
            // The feed answers again within a few blocks.
            assert!(error.message.contains("has no price in dollars"), "{error}");
            self.mine(usize::MAX);
        }
        self.check_commit();
        if self.is_stopped() || self.daemon.ledger.config().settings.is_behind() {
            self.note("left stopped");
        }

        // Only a keyed purchase is still known for what it is after its record is lost.
        for order in &mut self.orders {
            let is_recognised = order.kind == Kind::Purchase && order.is_keyed;
            let is_in_ledger = order.asked_at.is_none_or(|(_, last)| last < snapshot.taken_at);
            order.is_done |= !is_recognised && !is_in_ledger;
        }
        self.home.outside.get().is_calm = false;
        self
    }

    /// Leaves nothing of the lost time that could still vanish from the chain, or come to it unseen.
    fn send_what_can_be_mined(&mut self) {
        self.home.outside.get().is_calm = true;
        self.mine(usize::MAX);
        self.home.outside.get().chain.pool.clear();
        for _ in 0..2 * CONFIRMATIONS {
            self.mine(0);
        }
    }
}
