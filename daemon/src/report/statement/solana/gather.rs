//! Finds all movements of one wallet in one period, as far as the endpoints let it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;
use std::sync::Arc;

use agentpay_protocol::U256;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::books::MovementKind;
use agentpay_protocol::call::Direction;
use agentpay_solana::address::account;
use agentpay_solana::entry::{Entry, FinalBalance};
use agentpay_solana::timeline::{Dated, Horizon};
use agentpay_solana::{Address, Node, movements};
use jiff::Timestamp;

use super::facts::{Survey, WalletFacts};
use super::records::{MinedPayment, Records, Signed};
use crate::report::labels::senders_memo;
use crate::report::metered::cause;
use crate::report::statement::movement::{Fee, Movement, Origin, Transfer, kind_of_arrival};
use crate::report::statement::part::{AssetReading, Gathered, Unread};

const NEEDS_HISTORY: &str = "Old balances need an endpoint that keeps the period's transactions.";
const DIFFERS: &str = "The balance changed without a transaction, or the endpoint left one out.";
const WERE_UNREAD: &str = "It probably moved in transactions that were not read.";

/// One wallet in one period, with what the ledger knows of it.
pub struct Subject<'a> {
    pub wallet: Address,
    pub account: AccountId,
    /// Nothing came to a key before the vault made it.
    pub key_made_at: Option<Timestamp>,
    pub times: Range<Timestamp>,
    pub records: &'a Records,
}

fn origin_of(transaction: &Dated) -> Origin {
    let origin = Origin::new(MovementKind::Outside, Some(&transaction.id), Some(transaction.slot));
    Origin { time: Some(transaction.time), ..origin }
}

fn forgotten(horizon: Horizon) -> String {
    format!("the endpoint has forgotten all before slot {}, of {}", horizon.slot, horizon.time)
}

impl Subject<'_> {
    fn payments_in(&self, id: &str) -> &[MinedPayment] {
        self.records.mined.get(id).map_or(&[], Vec::as_slice)
    }

    /// A purchase that cost the wallet no fee did just what the ledger has, and there may be thousands.
    fn is_known_in_full(&self, id: &str) -> bool {
        let [MinedPayment { signed, fee, .. }] = self.payments_in(id) else { return false };
        signed.kind == MovementKind::Purchase && signed.account == self.account && fee.is_zero()
    }

    /// What the ledger has of a transaction that is not read.
    fn ledgers_word(&self, id: &str, seen: &Origin) -> Vec<Movement> {
        let mut movements = Vec::new();
        for arrival in self.records.arrivals.get(id).into_iter().flatten() {
            movements.extend(arrival.movements(&self.account, seen));
        }
        // Less may have arrived than another of the wallets sent.
        let has_arrivals = !movements.is_empty();
        for payment in self.payments_in(id) {
            let mut sides = payment.movements(&self.account, seen);
            sides.retain(|side| side.direction == Direction::Out || !has_arrivals);
            movements.extend(sides);
        }
        movements
    }

    /// What the ledger has in the period, other than the listed transactions. With a horizon, only what lies
    /// before that.
    fn unlisted(&self, listed: &[Dated], horizon: Option<Horizon>) -> Vec<Movement> {
        let listed: HashSet<&String> = listed.iter().map(|transaction| &transaction.id).collect();
        let mut ids = BTreeSet::new();
        for (id, payments) in &self.records.mined {
            for payment in payments {
                let is_beyond = horizon.is_none_or(|horizon| payment.slot < horizon.slot);
                if is_beyond && self.times.contains(&payment.signed.details.created_at) {
                    ids.insert(id);
                }
            }
        }
        for (id, arrivals) in &self.records.arrivals {
            for arrival in arrivals {
                let is_beyond = horizon.is_none_or(|horizon| arrival.time <= horizon.time);
                if is_beyond && self.times.contains(&arrival.time) {
                    ids.insert(id);
                }
            }
        }
        let mut movements = Vec::new();
        for id in ids.into_iter().filter(|id| !listed.contains(id)) {
            movements.extend(self.ledgers_word(id, &Origin::new(MovementKind::Outside, Some(id), None)));
        }
        movements
    }

    /// The payment that made a transaction: this wallet's own, or else that of another that paid it.
    fn payment_of(&self, id: &str, entry: &Entry) -> Option<&Signed> {
        let mined = || self.payments_in(id).iter().map(|payment| &payment.signed);
        let in_flight = || self.records.in_flight.get(entry.signature.as_deref().unwrap_or(id));
        mined().find(|signed| signed.account == self.account).or(mined().next()).or_else(in_flight)
    }

    /// What a treasury paid for the wallet, as if it had come in and gone out again.
    fn passed_through(&self, drawn: &movements::Drawn, origin: &Origin) -> Vec<Movement> {
        let token = Some(AccountId::from_canonical(&drawn.mint));
        let amount = U256::from(drawn.amount);
        let payee = AccountId::from_canonical(drawn.payee.as_ref().unwrap_or(&drawn.mint));
        if payee == self.account || amount.is_zero() {
            return Vec::new();
        }
        let owner = AccountId::from_canonical(&drawn.owner);
        let mut movements = Vec::new();
        for (from, to) in [(owner, self.account.clone()), (self.account.clone(), payee)] {
            movements
                .extend(Transfer { token: token.clone(), from, to, amount }.sides(&self.account, origin));
        }
        movements
    }

    fn chains_word(&self, transaction: &Dated, entry: &Entry) -> Vec<Movement> {
        let payment = self.payment_of(&transaction.id, entry);
        let own = payment.filter(|payment| payment.account == self.account);
        let mut sent = origin_of(transaction);
        if let Some(own) = own {
            sent.kind = own.kind;
            sent.payment = Some(Arc::clone(&own.details));
        }
        let mut received = Origin { kind: kind_of_arrival(sent.kind), ..origin_of(transaction) };
        match payment {
            Some(payment) => received.payment = Some(Arc::clone(&payment.details)),
            None => received.senders_memo = entry.movements.memo.as_deref().and_then(senders_memo),
        }

        let mut movements = Vec::new();
        for moved in &entry.movements.moved {
            let (direction, origin) = match moved.direction {
                movements::Direction::In => (Direction::In, received.clone()),
                movements::Direction::Out => (Direction::Out, sent.clone()),
            };
            movements.push(Movement {
                origin,
                direction,
                token: moved.mint.as_ref().map(AccountId::from_canonical),
                amount: U256::from(moved.amount),
                fee: Fee::default(),
                counterparty: moved.counterparty.as_ref().map(AccountId::from_canonical),
            });
        }
        for drawn in &entry.movements.drawn {
            movements.extend(self.passed_through(drawn, &sent));
        }
        movements.retain(|movement| self.records.assets.contains_key(&movement.token));
        // A transfer to the wallet itself changes no balance.
        for transfer in self.payments_in(&transaction.id).iter().flat_map(|payment| &payment.transfers) {
            if transfer.from == transfer.to {
                movements.extend(transfer.sides(&self.account, &sent));
            }
        }
        let fee = U256::from(entry.movements.fee) + U256::from(entry.movements.rent);
        Movement::charge_fee(
            &mut movements,
            Fee::native(fee),
            own.map(|own| own.counterparty.clone()),
            &sent,
        );
        movements
    }

    /// Every asset gets the same balances.
    fn gathered(&self, movements: Vec<Movement>, balance: &Result<U256, String>) -> Gathered {
        let mut assets = BTreeMap::new();
        for (mint, token) in &self.records.assets {
            let reading = AssetReading {
                token: token.clone(),
                opening: balance.clone(),
                closing: balance.clone(),
                if_unknown: NEEDS_HISTORY,
                if_different: DIFFERS.into(),
            };
            assets.insert(mint.clone(), reading);
        }
        Gathered {
            account: self.account.clone(),
            movements,
            assets,
            opening_block: None,
            closing_block: None,
            unread: None,
            settlements: Vec::new(),
        }
    }

    /// For a wallet whose transactions could not be listed.
    pub fn by_ledger_alone(&self, why: &str) -> Gathered {
        let mut gathered = self.gathered(self.unlisted(&[], None), &Err(why.into()));
        note_unread(&mut gathered, why.into());
        gathered
    }
}

fn note_unread(gathered: &mut Gathered, why: String) {
    let missing = "Money that came in, or that left outside the ledger,";
    gathered.unread = Some(Unread { what: "The transactions", why, missing });
    for reading in gathered.assets.values_mut() {
        reading.if_different = WERE_UNREAD.into();
    }
}

pub struct Gatherer<'a> {
    pub subject: Subject<'a>,
    pub node: &'a Node,
    pub facts: &'a mut WalletFacts,
    pub survey: &'a Survey,
}

impl Gatherer<'_> {
    /// The node's oldest block, if it has forgotten a part of what followed `time`.
    fn horizon_after(&self, time: Timestamp) -> Option<Horizon> {
        let needed_from = time.max(self.subject.key_made_at.unwrap_or(time));
        self.survey.horizon.filter(|horizon| horizon.time > needed_from)
    }

    pub async fn gather(mut self) -> Gathered {
        let listed = self.facts.transactions(self.survey);
        let horizon = self.horizon_after(self.subject.times.start);
        let mut movements = Vec::new();
        if horizon.is_some() {
            movements = self.subject.unlisted(&listed, horizon);
        }
        let holds_nothing = self.survey.balances.iter().all(|balance| balance.amount == 0);
        let shows_no_use = holds_nothing && listed.is_empty() && movements.is_empty();

        // A token without a mint on this cluster has no holding, and nobody has any of it.
        let mut gathered = self.subject.gathered(movements, &Ok(U256::ZERO));
        if !shows_no_use {
            self.read_balances(&mut gathered).await;
        }
        let failure = self.add_listed(&listed, &mut gathered.movements).await;
        if let Some(why) = failure.or(horizon.map(forgotten)) {
            note_unread(&mut gathered, why);
        }
        gathered
    }

    async fn read_balances(&mut self, gathered: &mut Gathered) {
        let Range { start, end } = self.subject.times;
        for present in &self.survey.balances {
            if let Some(reading) = gathered.assets.get_mut(&present.holding.mint.map(account)) {
                reading.opening = self.balance_at(present, start).await;
                reading.closing = self.balance_at(present, end).await;
            }
        }
    }

    async fn balance_at(&mut self, present: &FinalBalance, time: Timestamp) -> Result<U256, String> {
        if let Some(horizon) = self.horizon_after(time) {
            return Err(forgotten(horizon));
        }
        let read = self.facts.balance_at(self.node, &self.subject.wallet, present, time).await;
        read.map_err(|error| cause(&error))
    }

    /// Says why a transaction could not be read, if one could not.
    async fn add_listed(&mut self, listed: &[Dated], movements: &mut Vec<Movement>) -> Option<String> {
        let subject = &self.subject;
        let mut failure = None;
        for transaction in listed.iter().filter(|transaction| subject.times.contains(&transaction.time)) {
            if !subject.is_known_in_full(&transaction.id) {
                match self.facts.entry(self.node, &subject.wallet, &transaction.id).await {
                    Ok(entry) => {
                        movements.extend(subject.chains_word(transaction, entry));
                        continue;
                    }
                    Err(error) => failure = failure.or(Some(cause(&error))),
                }
            }
            movements.extend(subject.ledgers_word(&transaction.id, &origin_of(transaction)));
        }
        failure
    }
}
