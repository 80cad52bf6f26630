//! What goes wrong around the daemon.

use agentpay_payments::Principal;

use super::{DELEGATED, Run};
use crate::solana::cluster::{CONFIRMED_DEPTH, Deed, FINAL_DEPTH, TREASURY};
use crate::solana::endpoint::{Health, Sends};
use crate::solana::node::{STATUS_CACHE_BLOCKS, Serves};
use crate::solana::orders::PAYEES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    Crash,
    /// The machine sleeps, or is off, while blocks are made.
    Outage,
    Fork,
    Freeze,
    TokenAccount,
    Health,
    Sends,
    Prune,
    NodeRestart,
    Restore,
}

pub const TROUBLES: [Trouble; 10] = [
    Trouble::Crash,
    Trouble::Outage,
    Trouble::Fork,
    Trouble::Freeze,
    Trouble::TokenAccount,
    Trouble::Health,
    Trouble::Sends,
    Trouble::Prune,
    Trouble::NodeRestart,
    Trouble::Restore,
];

impl Run {
    pub(super) fn make_trouble(mut self) -> Self {
        let Some(trouble) = self.dice.choice(&self.troubles).copied() else { return self };
        let is_rare_turn = self.dice.u8(..3) == 0;
        let endpoint = self.dice.usize(..self.outside.get().endpoints.len());
        self.say(format_args!("{trouble:?}, {is_rare_turn}, endpoint {endpoint}"));
        match trouble {
            Trouble::Crash => {
                self.note("crash");
                return self.restart(None);
            }
            Trouble::Outage if is_rare_turn => {
                let blocks = self.dice.usize(100..700);
                self.mine(blocks);
            }
            Trouble::Fork => {
                let depth = if is_rare_turn { self.dice.usize(2..=FINAL_DEPTH) } else { CONFIRMED_DEPTH };
                self.outside.get().cluster.fork(depth);
            }
            Trouble::Freeze => self.set_frozen(is_rare_turn),
            Trouble::TokenAccount if self.has_treasury && self.dice.bool() => {
                let amount = if is_rare_turn { 0 } else { DELEGATED };
                self.outside.get().cluster.deeds.push((Deed::Delegate(amount), TREASURY));
            }
            Trouble::TokenAccount => {
                let deed = self.dice.choice([Deed::Open, Deed::Close, Deed::Freeze, Deed::Thaw]).unwrap();
                self.outside.get().cluster.deeds.push((deed, self.dice.choice(PAYEES).unwrap()));
            }
            Trouble::Health => self.change_health(endpoint),
            Trouble::Sends => {
                let sends = self.dice.choice([Sends::Forwarded, Sends::Dropped, Sends::Held]).unwrap();
                self.outside.get().endpoints[endpoint].sends = sends;
            }
            Trouble::Prune => self.outside.get().prune(endpoint, self.dice.usize(1..200)),
            Trouble::NodeRestart if is_rare_turn => self.restart_node(endpoint),
            Trouble::Restore if is_rare_turn => return self.take_or_restore_snapshot(),
            Trouble::Outage | Trouble::NodeRestart | Trouble::Restore => {}
        }
        self
    }

    pub(super) fn set_frozen(&mut self, frozen: bool) {
        self.spawn(Principal::Admin, |payments, _| async move {
            let change = payments.ledger.run(move |tx| {
                let mut settings = tx.config().settings.clone();
                settings.frozen = frozen;
                tx.set_settings(settings, None)
            });
            change.await.unwrap();
        });
    }

    fn change_health(&mut self, endpoint: usize) {
        let lag = self.dice.choice([3, 20, 200, 600]).unwrap();
        let health = match self.dice.u8(..8) {
            0 => Health::Down,
            1 => Health::Behind(lag),
            2 | 3 => Health::Balanced(lag),
            4 => Health::Stalled,
            5 => Health::Strayed,
            _ => Health::Well,
        };
        self.say(format_args!("endpoint {endpoint} is {health:?}"));
        let outside = &mut *self.outside.get();
        outside.endpoints[endpoint].set_health(health, &outside.cluster);
    }

    /// It starts again from a later snapshot, and never gets the blocks in between.
    fn restart_node(&mut self, index: usize) {
        self.note("node restarted");
        let outside = &mut *self.outside.get();
        let stopped_at = outside.cluster.height() + 1;
        outside.mine(self.dice.usize(1..250));
        let snapshot = outside.cluster.height();
        // A provider sends no request to a node before that has caught up.
        let is_providers = outside.endpoints[index].archive.serves == Serves::NoBlocks;
        let catching_up =
            if is_providers { STATUS_CACHE_BLOCKS } else { self.dice.usize(..STATUS_CACHE_BLOCKS) };
        outside.mine(catching_up + FINAL_DEPTH + 1);

        let endpoint = &mut outside.endpoints[index];
        endpoint.archive.gaps.push(stopped_at..snapshot + 1);
        endpoint.floor = outside.cluster.height();
        endpoint.set_health(Health::Well, &outside.cluster);
    }
}
