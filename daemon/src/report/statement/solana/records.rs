//! What the ledger knows of the statement's periods on one cluster.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use agentpay_ledger::{Payment, Reach, Token};
use agentpay_policy::Leg;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::books::MovementKind;
use agentpay_protocol::call::Direction;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Result, U256};
use agentpay_solana::address::mint_of;
use jiff::{SignedDuration, Timestamp};

use crate::report::heading::{local_counterparty, moved_legs};
use crate::report::labels::incoming_hash;
use crate::report::spans::{SHORT_LIFE, unix_time};
use crate::report::statement::movement::{
    Details, Fee, Movement, Origin, Transfer, details, kind_of, traded_legs,
};
use crate::report::statement::part::{MOST_PAYMENTS, require_room, token_of_leg};

/// Our clock and the chain's are taken to agree within this.
const CLOCK_MARGIN: SignedDuration = SignedDuration::from_hours(24);

/// A payment whose transaction is signed.
pub struct Signed {
    pub details: Arc<Details>,
    pub kind: MovementKind,
    pub account: AccountId,
    pub counterparty: AccountId,
}

pub struct MinedPayment {
    pub signed: Signed,
    pub slot: u64,
    /// With rent.
    pub fee: U256,
    pub transfers: Vec<Transfer>,
}

/// Money that an earlier search for the history found to have come in.
pub struct Arrival {
    pub time: Timestamp,
    transfer: Transfer,
    memo: Option<String>,
}

pub struct Records {
    times: Range<Timestamp>,
    accounts: Vec<AccountId>,
    /// The network's assets, and those of the payments. `None` is SOL.
    pub assets: BTreeMap<Option<AccountId>, Token>,
    /// By the transaction's id. One that was adopted may have several.
    pub mined: BTreeMap<String, Vec<MinedPayment>>,
    /// Those that the ledger has not yet seen mined, by the wallet's signature.
    pub in_flight: HashMap<String, Signed>,
    /// By the transaction's id.
    pub arrivals: BTreeMap<String, Vec<Arrival>>,
}

fn signed(payment: &Payment) -> Signed {
    Signed {
        details: details(payment),
        kind: kind_of(payment),
        account: payment.account(),
        counterparty: AccountId::from_canonical(local_counterparty(payment)),
    }
}

impl MinedPayment {
    /// On the ledger's word. `seen` says where its transaction is.
    pub fn movements(&self, account: &AccountId, seen: &Origin) -> Vec<Movement> {
        let Signed { details, kind, counterparty, .. } = &self.signed;
        let mut origin = Origin { kind: *kind, payment: Some(Arc::clone(details)), ..seen.clone() };
        origin.block = Some(self.slot);
        let mut movements = Vec::new();
        for transfer in &self.transfers {
            movements.extend(transfer.sides(account, &origin));
        }
        if self.signed.account == *account {
            Movement::charge_fee(&mut movements, Fee::native(self.fee), Some(counterparty.clone()), &origin);
        }
        movements
    }
}

impl Arrival {
    pub fn movements(&self, account: &AccountId, seen: &Origin) -> Vec<Movement> {
        let origin = Origin { time: Some(self.time), senders_memo: self.memo.clone(), ..seen.clone() };
        let mut sides = self.transfer.sides(account, &origin);
        sides.retain(|side| side.direction == Direction::In);
        sides
    }
}

impl Records {
    pub fn new(times: Range<Timestamp>, accounts: Vec<AccountId>, assets: Vec<Token>) -> Self {
        Self {
            times,
            accounts,
            assets: assets.into_iter().map(|token| (mint_of(&token.asset.id), token)).collect(),
            mined: BTreeMap::new(),
            in_flight: HashMap::new(),
            arrivals: BTreeMap::new(),
        }
    }

    /// Its transaction landed between its making and its last change.
    fn may_be_in_time(&self, payment: &Payment) -> bool {
        payment.created_at.duration_since(self.times.end) < CLOCK_MARGIN
            && self.times.start.duration_since(payment.updated_at) < CLOCK_MARGIN
    }

    /// It takes in the span of every payment that may be in time.
    pub fn reach(&self, network: &str) -> Reach {
        let margin = CLOCK_MARGIN.as_secs().unsigned_abs() + 1;
        let since = unix_time(self.times.start).saturating_sub(margin);
        let begins = since.saturating_sub(SHORT_LIFE)..unix_time(self.times.end) + margin;
        Reach { network: network.into(), begins, ends_since: since }
    }

    fn transfer_of(&mut self, leg: &Leg, from: AccountId, to: AccountId) -> Transfer {
        let token = mint_of(&leg.asset.id);
        self.assets.entry(token.clone()).or_insert_with(|| token_of_leg(leg));
        Transfer { token, from, to, amount: leg.base_units.0 }
    }

    pub fn add(&mut self, payment: &Payment) -> Result<()> {
        let account = payment.account();
        let is_selected = |party: &str| self.accounts.iter().any(|account| account.as_str() == party);
        let pays_one = payment.action.legs.iter().any(|leg| is_selected(&leg.recipient));
        if !is_selected(account.as_str()) && !pays_one {
            return Ok(());
        }
        let Some(mined) = &payment.mined else {
            for (.., version) in payment.versions().filter(|_| !payment.is_final) {
                self.in_flight.insert(version.hash.clone(), signed(payment));
            }
            return Ok(());
        };
        if !self.may_be_in_time(payment) {
            return Ok(());
        }
        let mut transfers = Vec::new();
        if let Some((sold, bought)) = traded_legs(payment) {
            let exchange = AccountId::from_canonical(&sold.recipient);
            transfers.push(self.transfer_of(&sold, account.clone(), exchange.clone()));
            transfers.push(self.transfer_of(&bought, exchange, account.clone()));
        } else if payment.status == Status::Confirmed {
            for (leg, treasury) in moved_legs(payment)?.iter().filter(|(leg, _)| !leg.base_units.0.is_zero())
            {
                let to = AccountId::from_canonical(&leg.recipient);
                // What a treasury paid for the wallet is shown as if it had come in and gone out again.
                if let Some(owner) = treasury {
                    transfers.push(self.transfer_of(leg, owner.clone(), account.clone()));
                    if to == account {
                        continue;
                    }
                }
                transfers.push(self.transfer_of(leg, account.clone(), to));
            }
        }
        let receipt = &mined.receipt;
        self.mined.entry(receipt.tx_hash.clone()).or_default().push(MinedPayment {
            signed: signed(payment),
            slot: receipt.block_number,
            fee: receipt.fee_wei.0,
            transfers,
        });
        require_room(self.mined.len())
    }

    pub fn add_arrival(&mut self, arrival: &Payment) {
        let account = arrival.account();
        let (Some(leg), Some(id)) = (arrival.action.legs.first(), incoming_hash(arrival)) else { return };
        let is_wanted = self.accounts.contains(&account) && self.times.contains(&arrival.created_at);
        if is_wanted && self.arrivals.len() < MOST_PAYMENTS {
            let transfer = self.transfer_of(leg, AccountId::from_canonical(&leg.recipient), account);
            let found = Arrival { time: arrival.created_at, transfer, memo: arrival.labels.memo.clone() };
            self.arrivals.entry(id.into()).or_default().push(found);
        }
    }
}
