//! What must hold after every step. It is judged by what moved on the chain, and by the signatures that
//! left the daemon, and not by the ledger's totals.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use agentpay_ledger::{Mandate, Payment, Settings, Stage};
use agentpay_protocol::attempt::Intention;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, U256};
use jiff::Timestamp;
use uuid::Uuid;

use crate::chain::SignatureId;
use crate::outside::{Outside, Released};
use crate::treasury::FLOAT;

pub const DOLLAR: u64 = 1_000_000;
pub const DAILY: u64 = 100;
pub const ASK_ABOVE: u64 = 25;
const DAY: Duration = Duration::from_secs(86_400);
/// Agents speed up with tips that end so, which tells their signatures from the daemon's and the admin's.
pub const AGENTS_TIP: u128 = 777_777;

/// A payment that has a signature, for an order.
#[derive(Clone, PartialEq)]
struct Owner {
    payment: Uuid,
    order: String,
    /// It pays, and does not cancel.
    pays: bool,
}

#[derive(Default)]
pub struct Judge {
    /// What the ledger has committed, oldest first.
    pub payments: Vec<Payment>,
    positions: BTreeMap<Uuid, usize>,
    /// Equal requests can have the very same signature.
    owners: BTreeMap<SignatureId, Vec<Owner>>,
    /// Signatures that took effect in final blocks.
    used: BTreeSet<SignatureId>,
    paid_payments: BTreeSet<Uuid>,
    paid_orders: BTreeSet<String>,
    /// Those that the ledger has ever said can never be paid.
    called_void: BTreeSet<Uuid>,
    /// What left the wallet in each final block, and from when the daemon can be expected to count it.
    moves: Vec<(Timestamp, u64)>,
    blocks_judged: usize,
    /// Time that the daemon cannot know has passed: it restarted while the date was set back.
    pub lost_time: Duration,
    frozen_agents: Vec<Uuid>,
    revoked_agents: Vec<Uuid>,
    /// A nonce that two payments may be sent on, to be looked at once their commit is noted whole.
    clashing: Option<u64>,
    pub approved: BTreeSet<String>,
    pub cancelled_by_admin: BTreeSet<Uuid>,
    /// The key was used elsewhere, or the ledger was replaced by an older one.
    pub may_stop: bool,
}

/// Orders have equal payees and amounts, so each is known by its memo, or by when it was due.
pub fn order_of(payment: &Payment) -> Option<String> {
    match &payment.mandate {
        Some(Mandate::Schedule { due_at, .. }) => Some(format!("the run of {due_at}")),
        Some(Mandate::Refill) => None,
        _ => payment.labels.memo.clone(),
    }
}

fn signatures(payment: &Payment) -> impl Iterator<Item = (SignatureId, Intention)> {
    payment.attempts().iter().filter_map(|attempt| {
        Some((SignatureId::from_slice(&attempt.signed.as_ref()?.signature[..32]), attempt.intention))
    })
}

impl Judge {
    /// Putting right a date that was set back is a jump ahead, by the time that the daemon lost in a
    /// restart, and a jump ahead counts as time passed.
    pub fn note_restart(&mut self, resumed_at: Timestamp, true_time: Timestamp) {
        self.lost_time = true_time.duration_since(resumed_at).unsigned_abs();
        for (at, _) in &mut self.moves {
            *at = resumed_at.min(*at);
        }
    }

    /// What the chain has shown stays known. What the newer ledger had said of its payments is forgotten.
    pub fn note_older_ledger(&mut self, payments: Vec<Payment>) {
        self.positions = payments.iter().enumerate().map(|(position, it)| (it.id, position)).collect();
        self.payments = payments;
        let is_void = |id: &Uuid| self.payments.iter().any(|it| it.id == *id && it.is_void());
        self.called_void.retain(is_void);
        self.may_stop = true;
        self.revoked_agents.clear();
        // It may give bytes that two orders share to the other one.
        for owners in
            self.owners.values().filter(|owners| owners.iter().any(|it| it.order != owners[0].order))
        {
            for owner in owners {
                self.paid_payments.remove(&owner.payment);
            }
        }
    }

    /// `changed` are the payments of one commit, and `settings` are those after it.
    pub fn note_commit(&mut self, changed: Vec<Payment>, settings: &Settings) {
        let is_frozen = |agent: &&agentpay_ledger::Agent| settings.frozen || agent.frozen;
        let frozen_now: Vec<Uuid> = settings.agents.iter().filter(is_frozen).map(|agent| agent.id).collect();
        for payment in changed {
            let position = *self.positions.entry(payment.id).or_insert(self.payments.len());
            let attempts_before = self.payments.get(position).map_or(0, |before| before.attempts().len());
            if payment.agent.is_some_and(|id| frozen_now.contains(&id) && self.frozen_agents.contains(&id)) {
                self.check_frozen(&payment, attempts_before);
            }
            self.check_arrivals(&payment, self.payments.get(position), &frozen_now);
            self.note_signatures(&payment);
            if position == self.payments.len() {
                self.payments.push(payment);
            } else {
                self.payments[position] = payment;
            }
        }
        self.frozen_agents = frozen_now;
        self.revoked_agents =
            settings.agents.iter().filter(|agent| agent.revoked).map(|agent| agent.id).collect();

        let stops = &settings.wallets[0].stops;
        assert!(self.may_stop || stops.is_empty(), "invariant 9: stopped with no outside spend: {stops:?}");
    }

    /// A signature that comes back from the signer after a freeze or a revocation is not kept.
    fn check_arrivals(&self, payment: &Payment, before: Option<&Payment>, frozen_now: &[Uuid]) {
        let Some(agent) = payment.agent else { return };
        let signed_before = before.map_or(0, |before| signatures(before).count());
        if signatures(payment).count() <= signed_before || payment.is_remedy() {
            return;
        }
        let is_frozen = frozen_now.contains(&agent) && self.frozen_agents.contains(&agent);
        assert!(!is_frozen, "invariant 5: a signature was kept after a freeze");
        assert!(
            signed_before > 0 || !self.revoked_agents.contains(&agent),
            "invariant 5: a signature was kept after a revocation"
        );
    }

    fn check_frozen(&self, payment: &Payment, attempts_before: usize) {
        for (index, attempt) in payment.attempts().iter().enumerate().skip(attempts_before) {
            let is_agents = attempt.price.max_priority_fee_per_gas.0.to::<u128>() % 1_000_000 == AGENTS_TIP
                && payment.options.max_priority_fee_per_gas_wei
                    == Some(attempt.price.max_priority_fee_per_gas);
            let is_remedy =
                attempt.intention == Intention::Cancel && self.cancelled_by_admin.contains(&payment.id);
            // The transaction around a delegation was decided on with it.
            let encloses = index == 1 && payment.attempts()[0].intention == Intention::Enclose;
            assert!((is_remedy && !is_agents) || encloses, "invariant 5: a frozen agent got a signature");
        }
    }

    fn note_signatures(&mut self, payment: &Payment) {
        let order = order_of(payment).unwrap_or(payment.id.to_string());
        for (id, intention) in signatures(payment) {
            let owner =
                Owner { payment: payment.id, order: order.clone(), pays: intention != Intention::Cancel };
            let owners = self.owners.entry(id).or_default();
            if !owners.contains(&owner) {
                owners.push(owner);
            }
            let is_refill = matches!(payment.mandate, Some(Mandate::Refill));
            let is_large = payment.summary.amount > Amount::whole(ASK_ABOVE) && !is_refill;
            let needs_a_person = (is_large && payment.for_purchase.is_none()) || payment.nonce_span() > 1;
            if let Some(id) = payment.for_purchase {
                let purchase = &self.payments[self.positions[&id]];
                assert!(signatures(purchase).count() > 0, "an approval was signed before its purchase");
            }
            let head = payment.step_of().and_then(|(id, _)| order_of(&self.payments[self.positions[&id]]));
            assert!(
                !needs_a_person || self.approved.contains(head.as_ref().unwrap_or(&order)),
                "invariant 5: {order} was not approved"
            );
        }
        if payment.is_void() && payment.delegation != Some(agentpay_ledger::Delegation::InForce) {
            self.called_void.insert(payment.id);
            for (id, _) in signatures(payment).filter(|(id, _)| self.used.contains(id)) {
                self.check_not_void(id);
            }
        }

        if payment.stage() == Stage::Sending && payment.broadcast {
            let clashes = |other: &&Payment| other.nonce() == payment.nonce() && other.id != payment.id;
            self.clashing = self.clashing.or(self.payments.iter().find(clashes).and(payment.nonce()));
        }
    }

    fn check_not_void(&self, id: SignatureId) {
        let Some(owners) = self.owners.get(&id) else { return };
        let is_void = |owner: &Owner| owner.pays && self.called_void.contains(&owner.payment);
        assert!(
            !owners.iter().all(is_void),
            "invariant 3: {} was called dead, and took effect",
            owners[0].order
        );
    }

    pub fn orders_of(&self, signatures: &[SignatureId]) -> Vec<String> {
        let owners = signatures.iter().filter_map(|id| self.owners.get(id)).flatten();
        owners.map(|it| format!("{}{}", it.order, if it.pays { "" } else { ", cancelled" })).collect()
    }

    pub fn paid_orders(&self) -> impl Iterator<Item = &String> {
        self.paid_orders.iter()
    }

    pub fn check_released(&self, released: &Released) {
        assert!(
            self.owners.contains_key(&released.id()),
            "invariant 1: a signature left before it was on disk"
        );
    }

    /// No rule here allows a sign-in, so only the agent's own purchase can.
    pub fn check_sign_in(&self, proof: SignatureId) {
        let is_signed_so = |it: &&Payment| signatures(it).any(|(id, _)| id == proof);
        let sign_in = self.payments.iter().rfind(is_signed_so);
        let sign_in = sign_in.expect("invariant 1: a sign-in left before it was on disk");
        let has_bought = self.payments.iter().any(|it| {
            it.purchase.is_some()
                && it.agent == sign_in.agent
                && it.action.service == sign_in.action.service
                && signatures(it).next().is_some()
        });
        assert!(has_bought, "invariant 6: an agent signed in for what it had not bought");
    }

    pub fn check_nonces(&mut self) {
        let Some(nonce) = self.clashing.take() else { return };
        let is_sent =
            |it: &&Payment| it.nonce() == Some(nonce) && it.broadcast && it.stage() == Stage::Sending;
        let sending = self.payments.iter().filter(is_sent).count();
        assert!(sending <= 1, "invariant 7: two payments are sent on nonce {nonce}");
    }

    pub fn check_chain(&mut self, outside: &Outside) {
        let blocks = &outside.chain.blocks;
        while self.blocks_judged < outside.chain.final_block() {
            self.blocks_judged += 1;
            let block = &blocks[self.blocks_judged];
            for included in &block.transactions {
                // A delegation and the transaction around it are one payment.
                if let Some(id) = included.used.first() {
                    self.check_paid_once(*id);
                }
                for id in &included.used {
                    self.used.insert(*id);
                    self.check_not_void(*id);
                }
            }
            if let Some(safe) = &block.state.safe {
                let float = safe.float(block.state.spent);
                let most = U256::from((2 * DAILY + FLOAT) * DOLLAR);
                assert!(float <= most, "refills have piled up {float} base units in the wallet");
            }
            let moved: U256 = block.state.spent - blocks[self.blocks_judged - 1].state.spent;
            if !moved.is_zero() {
                self.check_limit(Timestamp::from_second(block.timestamp.cast_signed()).unwrap(), moved.to());
            }
        }
    }

    fn check_paid_once(&mut self, id: SignatureId) {
        let owners = self.owners.get(&id).map_or(&[][..], Vec::as_slice);
        for owner in owners.iter().filter(|owner| owner.pays) {
            let is_first = self.paid_payments.insert(owner.payment);
            // Bytes that two orders share pay one of them, and the other may be asked for again.
            let is_shared = owners.iter().any(|other| other.order != owner.order);
            let is_first_of_order =
                is_shared || owners[0] != *owner || self.paid_orders.insert(owner.order.clone());
            // An older ledger may give shared bytes to the other order, and may zero an allowance again.
            let is_excused = self.may_stop && (is_shared || owner.order == owner.payment.to_string());
            if is_excused {
                self.paid_payments.remove(&owner.payment);
            }
            assert!(
                (is_first && is_first_of_order) || is_excused,
                "invariant 4: {} was paid twice",
                owner.order
            );
        }
    }

    fn check_limit(&mut self, time: Timestamp, moved: u64) {
        let recent = self.moves.iter().filter(|(at, _)| time < *at + DAY);
        let total = moved + recent.map(|(_, amount)| amount).sum::<u64>();
        assert!(total <= DAILY * DOLLAR, "invariants 2 and 8: {total} base units moved within a day");
        self.moves.push((time - self.lost_time, moved));
    }

    /// After a calm spell, nothing is stuck and the ledger says what the chain says.
    pub fn check_at_rest(&self, outside: &Outside) {
        let now = outside.time.as_second().unsigned_abs();
        // Only old state shows whether a delegation that a stranger carried took effect.
        let may_stay_open = outside.is_pruned && self.payments.iter().any(Payment::has_open_delegation);
        for payment in self.payments.iter().filter(|payment| !payment.adopted) {
            let order = order_of(payment).unwrap_or_default();
            let stage = payment.stage();
            let is_passed = payment.nonce().is_some_and(|nonce| nonce < outside.chain.head().state.nonce);
            if !(is_passed && may_stay_open) {
                assert!(!matches!(stage, Stage::Sending | Stage::Mined), "invariant 7: {order} is stuck");
                assert!(payment.is_final || !is_passed, "invariant 7: the nonce of {order} is unexplained");
            }
            let has_lapsed = matches!(payment.guard, Some(Guard::Expiring { until }) if until + 200 < now);
            assert!(stage != Stage::Authorized || !has_lapsed, "invariant 10: {order} still holds budget");

            // A node that lags can have bytes signed that an equal payment had already put on the chain.
            let has_used_bytes = signatures(payment).any(|(id, _)| self.used.contains(&id));
            let is_in_doubt = payment.warnings.iter().any(|warning| warning.contains("so each counts"));
            if payment.status == Status::Confirmed && payment.is_final && !is_in_doubt {
                assert!(
                    has_used_bytes || self.may_stop,
                    "{order} is confirmed, and the chain does not have it"
                );
            }
        }
    }
}
