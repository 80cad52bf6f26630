//! What an agent wants paid once, and asks for until it has an answer.

use std::sync::Arc;

use agentpay_ledger::Payment;
use agentpay_payments::resolve::resolve_on_terms;
use agentpay_payments::{Found, Paid, Payments, Ticket};
use agentpay_protocol::call::{Labels, Operation, Quantity, Spend};
use agentpay_protocol::plan::PayeeTerms;
use agentpay_protocol::{Amount, Result};
use agentpay_solana::Address;
use agentpay_solana::address::account;
use jiff::Timestamp;

use super::cluster::{SELLER, TREASURY, WALLET, token_account};
use super::daemon::NETWORK_KEY;
use super::wire::Transfer;
use crate::daemon::Connection;

/// For each asset, in whole units.
pub const DAILY: u64 = 100;
pub const ASK_ABOVE: u64 = 25;
/// Few, so that orders are often equal.
pub const PAYEES: [Address; 2] = [
    Address::from_str_const("ALiceALiceALiceALiceALiceALiceALiceALiceALic"),
    Address::from_str_const("BobBobBobBobBobBobBobBobBobBobBobBobBobBobBo"),
];
/// The rules deny it, and not the payee from whom it differs only in letter case.
pub const DENIED: Address = Address::from_str_const("BobBobBobBobBobBobBobBobBobBobBobBobBobBobbo");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asset {
    Usd,
    Sol,
}

pub const ASSETS: [Asset; 2] = [Asset::Usd, Asset::Sol];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Broadcast,
    SignOnly,
    /// The seller sends it.
    Purchase,
    /// The seller also pays its fee, so its id is the seller's signature.
    Sponsored,
}

pub const KINDS: [Kind; 4] = [Kind::Broadcast, Kind::SignOnly, Kind::Purchase, Kind::Sponsored];

pub struct Order {
    pub kind: Kind,
    pub asset: Asset,
    pub to: Address,
    pub whole_units: u64,
    /// The wallet has a treasury of `Usd`.
    pub has_treasury: bool,
    pub is_keyed: bool,
    /// An agent that is told that nothing was paid asks anew, under another key.
    pub round: usize,
    pub first_asked_at: Option<Timestamp>,
    pub connection: Option<Arc<Connection>>,
    pub is_approved: bool,
    pub is_done: bool,
}

impl Asset {
    pub fn key(self) -> &'static str {
        match self {
            Self::Usd => "usd",
            Self::Sol => "sol",
        }
    }

    pub fn decimals(self) -> u8 {
        match self {
            Self::Usd => 6,
            Self::Sol => 9,
        }
    }

    /// The base units of one whole unit.
    pub fn unit(self) -> u64 {
        10_u64.pow(self.decimals().into())
    }
}

/// Its position among the orders. The memo that says so is a label, and no part of the transaction.
pub fn order_of(payment: &Payment) -> usize {
    payment.labels.memo.as_ref().unwrap().split_once('/').unwrap().0.parse().unwrap()
}

impl Order {
    pub fn new(kind: Kind, asset: Asset, to: Address, whole_units: u64) -> Self {
        Self {
            kind,
            asset,
            to,
            whole_units,
            has_treasury: false,
            is_keyed: true,
            round: 0,
            first_asked_at: None,
            connection: None,
            is_approved: false,
            is_done: false,
        }
    }

    pub fn random(kinds: &[Kind], dice: &mut fastrand::Rng) -> Self {
        let kind = *dice.choice(kinds).unwrap();
        let asset = dice.choice([Asset::Usd, Asset::Usd, Asset::Sol]).unwrap();
        let to = if dice.u8(..20) == 0 { DENIED } else { dice.choice(PAYEES).unwrap() };
        let whole_units = dice.choice([10, 10, 10, 10, 20, 30]).unwrap();
        Self { is_keyed: dice.u8(..3) > 0, ..Self::new(kind, asset, to, whole_units) }
    }

    /// A purchase is paid from the wallet's own balance all the same.
    pub fn is_drawn(&self) -> bool {
        self.has_treasury && self.asset == Asset::Usd && matches!(self.kind, Kind::Broadcast | Kind::SignOnly)
    }

    /// What its transaction must do.
    pub fn transfer(&self) -> Transfer {
        let amount = self.whole_units * self.asset.unit();
        match self.asset {
            Asset::Sol => Transfer { is_token: false, from: WALLET, to: self.to, amount },
            Asset::Usd => {
                let owner = if self.is_drawn() { TREASURY } else { WALLET };
                Transfer { is_token: true, from: token_account(owner), to: token_account(self.to), amount }
            }
        }
    }

    pub fn spend(&self, number: usize) -> Spend {
        let name = format!("{number}/{}", self.round);
        let amount = Quantity::Units(Amount::whole(self.whole_units));
        let operation =
            Operation::Transfer { token: self.asset.key().into(), to: self.to.to_string(), amount };
        Spend {
            broadcast: self.kind == Kind::Broadcast,
            idempotency_key: self.is_keyed.then(|| name.clone()),
            labels: Labels { memo: Some(name), ..Labels::default() },
            ..Spend::new(NETWORK_KEY, operation)
        }
    }
}

pub async fn request(payments: &Payments, ticket: Ticket, kind: Kind, spend: Spend) -> Result<Found> {
    if matches!(kind, Kind::Purchase | Kind::Sponsored) {
        return buy(payments, ticket, kind, spend).await;
    }
    match payments.pay(ticket, spend).await? {
        Paid::Payment(found) => Ok(*found),
        Paid::DryRun(_) => unreachable!(),
    }
}

/// As `fetch` pays an offer.
async fn buy(payments: &Payments, ticket: Ticket, kind: Kind, spend: Spend) -> Result<Found> {
    let fee_payer = (kind == Kind::Sponsored).then(|| account(SELLER));
    let terms = PayeeTerms { is_sent_by_payee: true, fee_payer, ..PayeeTerms::default() };
    let settings = &payments.ledger.config().settings;
    let now = payments.ledger.clock().now();
    let agent = ticket.principal.agent(settings, now)?;
    let rails = payments.networks.rails;
    let draft = resolve_on_terms(rails, settings, settings.payer(agent), Some(agent.id), spend, terms, now)?;
    let Found { payment, is_new } = payments.pay_draft(&ticket, draft, false).await?;
    Ok(Found { payment: payments.advance(payment).await?, is_new })
}
