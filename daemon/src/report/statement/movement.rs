//! One change of one wallet's balance, before it is given names.

use std::sync::Arc;

use agentpay_ledger::Payment;
use agentpay_policy::{Leg, Payer, Prices};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::books::MovementKind;
use agentpay_protocol::call::Direction;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, SignedAmount, U256, Wei};
use jiff::Timestamp;
use uuid::Uuid;

use crate::report::labels::{batch_approval, voters};

pub struct Transfer {
    /// `None` for the native token.
    pub token: Option<AccountId>,
    pub from: AccountId,
    pub to: AccountId,
    pub amount: U256,
}

impl Transfer {
    /// A transfer to the wallet itself has both sides.
    pub fn sides(&self, wallet: &AccountId, origin: &Origin) -> Vec<Movement> {
        let side = |direction, counterparty: &AccountId, origin| Movement {
            origin,
            direction,
            token: self.token.clone(),
            amount: self.amount,
            fee: Fee::default(),
            counterparty: Some(counterparty.clone()),
        };
        let mut sides = Vec::new();
        if self.from == *wallet {
            sides.push(side(Direction::Out, &self.to, origin.clone()));
        }
        if self.to == *wallet {
            let received = Origin { kind: kind_of_arrival(origin.kind), ..origin.clone() };
            sides.push(side(Direction::In, &self.from, received));
        }
        sides
    }
}

/// What a statement shows of a payment. A whole payment is many times as large.
pub struct Details {
    pub id: Uuid,
    pub payer: Payer,
    pub agent: Option<Uuid>,
    pub created_at: Timestamp,
    pub description: String,
    pub service: Option<String>,
    pub reference: Option<String>,
    pub memo: Option<String>,
    pub category: Option<String>,
    pub note: Option<String>,
    pub voters: Vec<String>,
    pub batch_approval: Option<Uuid>,
    pub prices: Prices,
}

pub fn details(payment: &Payment) -> Arc<Details> {
    Arc::new(Details {
        id: payment.id,
        payer: payment.action.payer.clone(),
        agent: payment.agent,
        created_at: payment.created_at,
        description: payment.summary.description.clone(),
        service: payment.action.service.clone(),
        reference: payment.labels.reference.clone(),
        memo: payment.labels.memo.clone(),
        category: payment.shown_category().cloned(),
        note: payment.note.clone(),
        voters: voters(payment),
        batch_approval: batch_approval(payment),
        prices: payment.action.prices.clone(),
    })
}

/// For money that came in by a transaction of this kind. What a swap buys is no income.
pub fn kind_of_arrival(kind: MovementKind) -> MovementKind {
    if kind == MovementKind::Swap { kind } else { MovementKind::Receive }
}

/// What a swap sold and what it bought.
pub fn traded_legs(payment: &Payment) -> Option<(Leg, Leg)> {
    let (traded, swap) = (payment.traded()?, payment.action.swap.as_ref()?);
    let sold = Leg { base_units: Wei(traded.sold), ..swap.sold.clone() };
    Some((sold, Leg { base_units: Wei(traded.bought), ..swap.bought.clone() }))
}

pub fn kind_of(payment: &Payment) -> MovementKind {
    match payment.status {
        _ if payment.adopted => MovementKind::Adopted,
        Status::Cancelled => MovementKind::Cancelled,
        Status::Reverted => MovementKind::Reverted,
        _ if payment.purchase.is_some() => MovementKind::Purchase,
        _ if payment.swap().is_some() => MovementKind::Swap,
        _ => MovementKind::Transfer,
    }
}

/// Where and why something moved.
#[derive(Clone)]
pub struct Origin {
    pub kind: MovementKind,
    pub hash: Option<String>,
    pub block: Option<u64>,
    /// Its block's time, once that is known.
    pub time: Option<Timestamp>,
    pub payment: Option<Arc<Details>>,
    /// What a stranger sent along with money, marked as theirs.
    pub senders_memo: Option<String>,
}

impl Origin {
    pub fn new(kind: MovementKind, hash: Option<impl ToString>, block: Option<u64>) -> Self {
        let hash = hash.map(|hash| hash.to_string());
        Self { kind, hash, block, time: None, payment: None, senders_memo: None }
    }
}

#[derive(Clone, Default)]
pub struct Fee {
    /// `None` for the native token.
    pub token: Option<AccountId>,
    pub amount: U256,
}

impl Fee {
    pub fn native(amount: U256) -> Self {
        Self { token: None, amount }
    }

    pub fn paid_in(&self, token: Option<&AccountId>) -> U256 {
        if self.token.as_ref() == token { self.amount } else { U256::ZERO }
    }
}

pub struct Movement {
    pub origin: Origin,
    pub direction: Direction,
    pub token: Option<AccountId>,
    pub amount: U256,
    pub fee: Fee,
    pub counterparty: Option<AccountId>,
}

impl Movement {
    /// Puts a transaction's fee on its first movement that left the wallet, or else on one of its own.
    pub fn charge_fee(movements: &mut Vec<Self>, fee: Fee, counterparty: Option<AccountId>, origin: &Origin) {
        if let Some(first) = movements.iter_mut().find(|movement| movement.direction == Direction::Out) {
            first.fee = fee;
        } else if !fee.amount.is_zero() {
            let mut origin = origin.clone();
            if origin.kind == MovementKind::Transfer {
                origin.kind = MovementKind::Fee;
            }
            let direction = Direction::Out;
            let token = fee.token.clone();
            movements.push(Self { origin, direction, token, amount: U256::ZERO, fee, counterparty });
        }
    }

    pub fn signed_amount(&self, decimals: u8) -> SignedAmount {
        let amount = Amount::from_base(self.amount, decimals);
        match self.direction {
            Direction::In => SignedAmount::positive(amount),
            _ => SignedAmount::negative(amount),
        }
    }

    /// What it did to the balance of one asset, fee included.
    pub fn effect_on(&self, token: Option<&AccountId>, decimals: u8) -> SignedAmount {
        let moved =
            if self.token.as_ref() == token { self.signed_amount(decimals) } else { SignedAmount::ZERO };
        moved.plus(SignedAmount::negative(Amount::from_base(self.fee.paid_in(token), decimals)))
    }
}
