//! Joins the ledger's payments with the chain's logs. Each log explains at most one payment, and where
//! there is a log, its amount counts.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use agentpay_evm::convert::account;
use agentpay_evm::tip20;
use agentpay_evm::tip20::FEE_MANAGER;
use agentpay_evm::{Address, B256};
use agentpay_protocol::books::MovementKind;
use uuid::Uuid;

use super::blocks::timestamp;
use super::facts::{LogPosition, LoggedTransfer, WalletFacts};
use super::records::{MinedPayment, Records, SignedPayment};
use super::transfer::Transfer;
use crate::report::statement::movement::{Details, Fee, Movement, Origin};

type Log<'a> = (LogPosition, &'a LoggedTransfer);

#[derive(Default)]
pub struct Matched<'a> {
    pub movements: Vec<Movement>,
    /// Transactions that took tokens in the period, for a reason that only their calldata can show.
    pub unknown_carriers: Vec<B256>,
    /// Signatures of the period that the ledger has as used, and that no log was found for.
    pub unlocated: Vec<&'a SignedPayment>,
    /// Purchases whose settling transaction is now proven.
    pub settlements: Vec<(Uuid, String)>,
}

struct Matcher<'a, 'f> {
    records: &'a Records,
    facts: &'f WalletFacts,
    logs_by_hash: HashMap<B256, Vec<Log<'f>>>,
    explained: HashSet<LogPosition>,
    matched: Matched<'a>,
}

pub fn match_up<'a>(records: &'a Records, facts: &WalletFacts) -> Matched<'a> {
    let mut logs_by_hash = HashMap::<B256, Vec<Log>>::new();
    for (position, log) in &facts.transfers {
        logs_by_hash.entry(log.hash).or_default().push((*position, log));
    }
    let mut matcher =
        Matcher { records, facts, logs_by_hash, explained: HashSet::new(), matched: Matched::default() };
    let mut mined: Vec<&MinedPayment> = records.mined.iter().collect();
    mined.sort_by_key(|payment| (payment.block, payment.index));
    for payment in mined {
        matcher.add_mined(payment);
    }
    let unproven = matcher.add_proven_signatures();
    matcher.list_unknown_carriers();
    matcher.add_likely_signatures(unproven);
    for log in matcher.unexplained_in_period() {
        matcher.add_other(log);
    }
    matcher.matched
}

pub fn kind_of_signature(payment: &SignedPayment) -> MovementKind {
    if payment.is_purchase { MovementKind::Purchase } else { MovementKind::Pull }
}

fn is_log_of(payment: &MinedPayment, transfer: &Transfer, logged: &Transfer) -> bool {
    if !payment.has_unknown_party {
        return transfer == logged;
    }
    logged.token == transfer.token && (logged.from == payment.wallet) == (transfer.from == payment.wallet)
}

fn could_be_use_of(payment: &SignedPayment, logged: &Transfer) -> bool {
    let signed = &payment.transfer;
    (logged.token, logged.from) == (signed.token, signed.from)
        && logged.amount <= payment.most
        && (logged.to == signed.to || !payment.has_fixed_payee)
}

impl<'a, 'f> Matcher<'a, 'f> {
    fn unexplained_in(&self, hash: B256) -> Vec<Log<'f>> {
        let mut logs = self.logs_by_hash.get(&hash).cloned().unwrap_or_default();
        logs.retain(|(position, _)| !self.explained.contains(position));
        logs
    }

    fn unexplained_in_period(&self) -> Vec<Log<'f>> {
        let mut logs = Vec::new();
        for (position, log) in &self.facts.transfers {
            if self.records.window.has_block(position.0) && !self.explained.contains(position) {
                logs.push((*position, log));
            }
        }
        logs
    }

    /// The log's movements, unless its block is outside the period.
    fn explain(&mut self, log: Log, kind: MovementKind, payment: Option<&Arc<Details>>) -> Vec<Movement> {
        let (position, logged) = log;
        let (block, _) = position;
        self.explained.insert(position);
        let window = &self.records.window;
        if !window.has_block(block) || !self.records.assets.contains_key(&logged.transfer.token) {
            return Vec::new();
        }
        // Some nodes give a time of 0.
        let time = logged.time.and_then(timestamp).filter(|time| window.period.contains(*time));
        let origin =
            Origin { time, payment: payment.cloned(), ..Origin::new(kind, Some(logged.hash), Some(block)) };
        logged.transfer.sides(self.facts.wallet, &origin)
    }

    /// On Tempo, a transaction's last log is the transfer of its fee.
    fn is_fee(&self, (position, log): Log) -> bool {
        let Transfer { token, from, to, .. } = log.transfer;
        let last = self.logs_by_hash.get(&log.hash).and_then(|logs| logs.last());
        (from, to) == (self.facts.wallet, FEE_MANAGER)
            && token.is_some_and(tip20::is_token)
            && last.is_some_and(|(last, _)| *last == position)
    }

    fn add_mined(&mut self, payment: &MinedPayment) {
        let wallet = self.facts.wallet;
        let mut logs = self.unexplained_in(payment.hash);
        // Without the period's blocks, a log cannot be placed.
        logs.retain(|((block, _), _)| self.records.window.has_block(*block));
        if let Some((position, _)) = logs.pop_if(|log| payment.fee.token.is_some() && self.is_fee(*log)) {
            self.explained.insert(position);
        }
        for taken in &payment.fee_transfers {
            if let Some(index) = logs.iter().position(|(_, log)| log.transfer == *taken) {
                self.explained.insert(logs.remove(index).0);
            }
        }
        if !payment.is_whole_transaction {
            let mut unmatched = payment.transfers.clone();
            logs.retain(|(_, log)| {
                let index = unmatched.iter().position(|transfer| is_log_of(payment, transfer, &log.transfer));
                index.map(|index| unmatched.remove(index)).is_some()
            });
        }
        let origin = Origin {
            payment: Some(Arc::clone(&payment.details)),
            ..Origin::new(payment.kind, Some(payment.hash), Some(payment.block))
        };
        let mut movements = Vec::new();
        for log in &logs {
            movements.extend(self.explain(*log, payment.kind, Some(&payment.details)));
        }
        for transfer in &payment.transfers {
            // What a swap buys comes from a pool, which the ledger does not know.
            let is_bought = payment.kind == MovementKind::Swap && transfer.to == wallet;
            let is_alike = |logged: &Transfer| {
                logged.token == transfer.token && (logged.from == transfer.from || is_bought)
            };
            if !logs.iter().any(|(_, log)| is_alike(&log.transfer)) {
                movements.extend(transfer.sides(wallet, &origin));
            }
        }
        if payment.wallet == wallet {
            for transfer in &payment.passed_through {
                movements.extend(transfer.sides(wallet, &origin));
            }
            Movement::charge_fee(
                &mut movements,
                payment.fee.clone(),
                Some(account(payment.counterparty)),
                &origin,
            );
        }
        self.matched.movements.extend(movements);
    }

    fn add_signature(&mut self, payment: &SignedPayment, log: Log) {
        let movements = self.explain(log, kind_of_signature(payment), Some(&payment.details));
        self.matched.movements.extend(movements);
    }

    /// Those that a token's event or a transaction's calldata ties to a log. Returns the other used ones.
    fn add_proven_signatures(&mut self) -> Vec<&'a SignedPayment> {
        let mut carried_by = HashMap::<B256, B256>::new();
        for (hash, carrier) in &self.facts.carriers {
            for r in carrier.iter().flat_map(|carrier| &carrier.signatures) {
                carried_by.insert(*r, *hash);
            }
        }
        let mut signed: Vec<&'a SignedPayment> = self.records.signed.iter().collect();
        signed.retain(|payment| payment.transfer.from == self.facts.wallet);
        // Several may share a nonce, and the ledger knows best which of them was used.
        signed.sort_by_key(|payment| !payment.is_confirmed);

        let mut unproven = Vec::new();
        for payment in signed {
            let nonce = payment.transfer.token.zip(payment.eip3009_nonce);
            let by_event = nonce.and_then(|nonce| self.facts.used_nonces.get(&nonce)).map(|(_, hash)| *hash);
            let hash = by_event.or(carried_by.get(&payment.r).copied()).or(payment.proven_hash);
            let mut logs = hash.map(|hash| self.unexplained_in(hash)).unwrap_or_default();
            logs.retain(|(_, log)| could_be_use_of(payment, &log.transfer));
            logs.sort_by_key(|(_, log)| log.transfer != payment.transfer);
            if let Some(log) = logs.first() {
                self.add_signature(payment, *log);
                if payment.is_purchase && payment.is_confirmed && payment.proven_hash.is_none() {
                    self.matched.settlements.push((payment.details.id, log.1.hash.to_string()));
                }
            } else if payment.is_confirmed && !payment.transfer.amount.is_zero() {
                unproven.push(payment);
            }
        }
        unproven
    }

    fn list_unknown_carriers(&mut self) {
        for (_, log) in self.unexplained_in_period() {
            if log.transfer.from == self.facts.wallet && !self.facts.carriers.contains_key(&log.hash) {
                self.matched.unknown_carriers.push(log.hash);
            }
        }
    }

    /// Where the node gives no calldata, a used signature goes with the first equal transfer after it.
    fn add_likely_signatures(&mut self, unproven: Vec<&'a SignedPayment>) {
        let mut equal_logs = HashMap::<Transfer, Vec<Log>>::new();
        for (position, log) in self.unexplained_in_period() {
            if !matches!(self.facts.carriers.get(&log.hash), Some(Some(_))) {
                equal_logs.entry(log.transfer).or_default().push((position, log));
            }
        }
        for payment in unproven {
            let logs = equal_logs.entry(payment.transfer).or_default();
            let first = logs.partition_point(|((block, _), _)| Some(*block) < payment.signed_at_block);
            if first < logs.len() {
                let log = logs.remove(first);
                self.add_signature(payment, log);
                continue;
            }
            let earliest_block = payment.signed_at_block.map(|block| block + 1);
            if self.records.window.contains(earliest_block, payment.details.created_at) {
                self.matched.unlocated.push(payment);
            }
        }
    }

    /// The allowance whose spender got the tokens, sent the transaction or was called by it.
    fn allowance_behind(&self, ((block, _), log): Log) -> Option<&'a Arc<Details>> {
        let mut parties: Vec<Address> = vec![log.transfer.to];
        if let Some(Some(carrier)) = self.facts.carriers.get(&log.hash) {
            let is_direct_transfer = carrier.from == self.facts.wallet && carrier.to == log.transfer.token;
            if is_direct_transfer {
                return None;
            }
            parties.push(carrier.from);
            parties.extend(carrier.to);
        }
        let records = self.records;
        parties.into_iter().find_map(|party| records.allowance_for(&log.transfer, party, block))
    }

    fn add_other(&mut self, log: Log) {
        let records = self.records;
        let (kind, payment) = if let Some(payment) = records.in_flight.get(&log.1.hash) {
            (MovementKind::Transfer, Some(payment))
        } else if log.1.transfer.from != self.facts.wallet {
            (MovementKind::Receive, None)
        } else if let Some(allowance) = self.allowance_behind(log) {
            (MovementKind::Pull, Some(allowance))
        } else {
            (MovementKind::Outside, None)
        };
        let mut movements = self.explain(log, kind, payment);
        if self.is_fee(log)
            && let Some(logged) = movements.pop()
        {
            let fee = Fee { token: logged.token, amount: logged.amount };
            Movement::charge_fee(&mut movements, fee, None, &logged.origin);
        }
        self.matched.movements.extend(movements);
    }
}
