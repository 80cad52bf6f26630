//! What goes wrong around the daemon, and what the admin does about it.

use std::time::Duration;

use agentpay_daemon::admin;
use agentpay_evm::fees::Fees;
use agentpay_evm::node::Message;
use agentpay_evm::transaction::{Draft, assemble};
use agentpay_payments::reconcile::Resolution;
use agentpay_payments::{Principal, lease};
use agentpay_protocol::admin::{Change, ZeroAllowance};
use agentpay_sandbox::CHAIN_ID;

use super::Run;
use crate::chain::{BASE_FEE, decode};
use crate::daemon::AGENTS;
use crate::orders::PAYEES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    Crash,
    Reorg,
    ForgetPool,
    KeyElsewhere,
    BaseFee,
    Clock,
    Sleep,
    Lease,
    Freeze,
    ZeroAllowance,
    Restore,
}

pub const TROUBLES: [Trouble; 11] = [
    Trouble::Crash,
    Trouble::Reorg,
    Trouble::ForgetPool,
    Trouble::KeyElsewhere,
    Trouble::BaseFee,
    Trouble::Clock,
    Trouble::Sleep,
    Trouble::Lease,
    Trouble::Freeze,
    Trouble::ZeroAllowance,
    Trouble::Restore,
];

impl Run {
    pub(super) fn make_trouble(mut self) -> Self {
        let Some(trouble) = self.dice.choice(&self.troubles).copied() else { return self };
        let is_rare_turn = self.dice.u8(..4) == 0;
        if self.chatty {
            println!("{trouble:?} {is_rare_turn}");
        }
        match trouble {
            Trouble::Crash => {
                self.note("crash");
                return self.restart(None);
            }
            Trouble::Restore => return self.take_or_restore_snapshot(),
            Trouble::Reorg => self.home.outside.get().chain.reorg(&mut self.dice),
            Trouble::ForgetPool => self.home.outside.get().chain.pool.clear(),
            Trouble::KeyElsewhere if is_rare_turn => self.use_key_elsewhere(),
            Trouble::KeyElsewhere => self.adopt_if_stopped(),
            Trouble::BaseFee => {
                self.home.outside.get().chain.base_fee = BASE_FEE * if is_rare_turn { 8 } else { 1 }
            }
            Trouble::Clock => self.move_clock(),
            Trouble::Sleep => {
                let seconds = if is_rare_turn { self.dice.u64(6..30) * 3_600 } else { 100 };
                self.pass_time(seconds);
            }
            Trouble::Lease if is_rare_turn => {
                self.spawn(Principal::Agent(AGENTS[0]), |engine, ticket| async move {
                    lease::reserve_nonce(&engine.ledger, &engine.payments.networks, ticket, "sandbox").await
                })
            }
            Trouble::Freeze if self.dice.bool() => self.unfreeze(),
            Trouble::Freeze if is_rare_turn && self.dice.bool() => {
                self.change(Change::RevokeAgent { agent: "other".into() })
            }
            Trouble::Freeze => {
                let agent = self.dice.bool().then(|| "main".into());
                self.change(Change::Freeze { agent, wallet: None });
            }
            Trouble::ZeroAllowance if is_rare_turn => self.zero_allowance(),
            Trouble::Lease | Trouble::ZeroAllowance => {}
        }
        self
    }

    pub(super) fn change(&mut self, change: Change) {
        self.spawn(Principal::Admin, |engine, ticket| async move {
            admin::change(&engine.ledger, &*engine.nodes, ticket, change).await
        });
    }

    pub(super) fn unfreeze(&mut self) {
        self.change(Change::Unfreeze { agent: None, wallet: None });
        self.change(Change::Unfreeze { agent: Some("main".into()), wallet: None });
    }

    pub(super) fn is_stopped(&self) -> bool {
        !self.daemon.ledger.config().settings.wallets[0].stops.is_empty()
    }

    pub(super) fn adopt_if_stopped(&mut self) {
        if self.is_stopped() {
            self.spawn(Principal::Admin, |engine, _| async move {
                admin::reconcile(&engine.payments, None, Resolution::Adopt).await
            });
        }
    }

    fn zero_allowance(&mut self) {
        let request = ZeroAllowance {
            wallet: None,
            network: "sandbox".into(),
            token: "usd".into(),
            spender: PAYEES[0].to_string(),
            permit2: self.dice.bool(),
        };
        self.spawn(Principal::Admin, |engine, ticket| async move {
            admin::zero_allowance(&engine.payments, ticket, request).await
        });
    }

    fn move_clock(&mut self) {
        let mut outside = self.home.outside.get();
        if self.dice.bool() {
            outside.set_back += Duration::from_secs(self.dice.choice([5, 3_600, 200_000]).unwrap());
        } else {
            outside.set_back = Duration::ZERO;
            self.judge.lost_time = Duration::ZERO;
        }
    }

    #[expect(clippy::disallowed_methods, reason = "this is somebody else who has the key")]
    fn use_key_elsewhere(&mut self) {
        let chain = &mut self.home.outside.get().chain;
        let draft = Draft {
            chain_id: CHAIN_ID,
            nonce: chain.head().state.nonce,
            message: &Message::empty(chain.wallet),
            gas_limit: 21_001,
            fees: Fees { max: 900_000_000_001, tip: 90_000_000_001 },
            legacy: false,
            delegation: None,
        };
        let payload = draft.payload().unwrap();
        let signature = self.home.keys.get(&self.home.lane.wallet).unwrap().sign(&payload).unwrap();
        let (raw, _) = assemble(&payload, &signature.0).unwrap();
        self.judge.may_stop |= chain.submit(decode(&raw)).is_ok();
    }
}
