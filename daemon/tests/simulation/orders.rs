//! What agents want paid once, and ask for until they have an answer.

use std::sync::Arc;

use agentpay_daemon::{Engine, Paid, bill};
use agentpay_evm::address::network_id;
use agentpay_evm::typed_data;
use agentpay_payments::{Principal, Ticket};
use agentpay_protocol::batch::{Batch, PayRows, Row};
use agentpay_protocol::bill::{BillTerms, PayBill};
use agentpay_protocol::call::{Labels, Operation, Quantity, Scheme, Spend};
use agentpay_protocol::fetch::Fetch;
use agentpay_protocol::view::{self, Status};
use agentpay_protocol::{Amount, Period, Result, Wei};
use agentpay_sandbox::CHAIN_ID;
use alloy_primitives::{Address, Bytes};
use jiff::Timestamp;
use uuid::Uuid;

use crate::chain::decode;
use crate::daemon::{AGENTS, Connection};
use crate::judge::DOLLAR;
use crate::members::CLUB;
use crate::outside::Released;
use crate::sellers::Way;

/// Few, so that orders are often equal.
pub const PAYEES: [Address; 2] = [Address::repeat_byte(0x11), Address::repeat_byte(0x22)];
const DOLLARS: [u64; 6] = [10, 10, 10, 20, 20, 30];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Broadcast,
    SignOnly,
    Reservation,
    Allowance,
    Authorization(Scheme),
    Purchase,
    /// Of what can be come back for by signing in. Both agents want the same few things.
    Membership,
    Charge(Way),
    Delegation,
    Batch,
    Bill,
    Swap,
}

pub const KINDS: [Kind; 21] = [
    Kind::Broadcast,
    Kind::SignOnly,
    Kind::Reservation,
    Kind::Allowance,
    Kind::Authorization(Scheme::Permit),
    Kind::Authorization(Scheme::Permit2),
    Kind::Authorization(Scheme::Permit2Transfer),
    Kind::Authorization(Scheme::TransferAuthorization),
    Kind::Authorization(Scheme::ReceiveAuthorization),
    Kind::Purchase,
    Kind::Membership,
    Kind::Charge(Way::SponsoredPermit),
    Kind::Charge(Way::SponsoredApproval),
    Kind::Charge(Way::SplitByPermit2),
    Kind::Charge(Way::Transaction),
    Kind::Charge(Way::Hash),
    Kind::Charge(Way::Usdc),
    Kind::Delegation,
    Kind::Batch,
    Kind::Bill,
    Kind::Swap,
];

#[derive(Clone)]
pub enum Request {
    Spend(Spend),
    Fetch(Fetch),
    Batch { rows: Vec<Row>, broadcast: bool },
    Bill(BillTerms),
}

pub struct Order {
    pub kind: Kind,
    pub agent: Uuid,
    pub request: Request,
    /// A repeat is then recognised for good, and whether or not its caller had an answer.
    pub is_keyed: bool,
    pub asked_at: Option<(Timestamp, Timestamp)>,
    pub last_ticket: Option<Ticket>,
    pub connection: Option<Arc<Connection>>,
    pub is_done: bool,
}

/// What an agent is told.
#[derive(Default)]
pub struct Answer {
    pub payment: Option<view::Payment>,
    pub released: Vec<Released>,
    /// A batch's request for approval, with its rows.
    pub request: Option<(Uuid, Vec<String>)>,
    /// The agent has what it asked for.
    pub is_result: bool,
}

pub fn spend(memo: &str, operation: Operation) -> Spend {
    let labels = Labels { memo: Some(memo.into()), ..Labels::default() };
    Spend { labels, ..Spend::new("sandbox", operation) }
}

pub fn transfer(to: Address, amount: Quantity) -> Operation {
    Operation::Transfer { token: "usd".into(), to: to.to_string(), amount }
}

pub fn authorize(
    scheme: Scheme,
    to: Address,
    amount: Quantity,
    seconds: u32,
    nonce: Option<String>,
) -> Operation {
    let valid_for = Some(Period::from_seconds(seconds));
    Operation::Authorize {
        scheme,
        token: "usd".into(),
        to: to.to_string(),
        amount,
        valid_for,
        deadline: None,
        nonce,
    }
}

fn operation(kind: Kind, to: Address, dollars: u64, dice: &mut fastrand::Rng) -> Operation {
    let amount = Quantity::Units(Amount::whole(dollars));
    match kind {
        Kind::Allowance => {
            let amount = if dice.u8(..4) == 0 { Quantity::Units(Amount::ZERO) } else { amount };
            Operation::Approve { token: "usd".into(), spender: to.to_string(), amount }
        }
        Kind::Authorization(scheme) => {
            let nonce = (dice.u8(..5) == 0).then(|| dice.u8(..2).to_string());
            authorize(scheme, to, amount, dice.choice([30, 100, 400]).unwrap(), nonce)
        }
        Kind::Delegation => Operation::Call {
            to: Some(to.to_string()),
            value_wei: Wei::default(),
            data_hex: String::new(),
            delegation_enabled: true,
            delegate: Some(to.to_string()),
        },
        Kind::Swap => crate::exchange::operation(amount, dice.bool()),
        _ => transfer(to, amount),
    }
}

impl Order {
    pub fn random(number: usize, kind: Kind, payees: &[Address], dice: &mut fastrand::Rng) -> Self {
        let memo = format!("order {number} ({kind:?})");
        let to = *dice.choice(payees).unwrap();
        let dollars = dice.choice(DOLLARS).unwrap();
        let key = (dice.u8(..3) > 0).then(|| number.to_string());
        let is_keyed = key.is_some() || matches!(kind, Kind::Batch | Kind::Bill);
        let request = match kind {
            Kind::Purchase | Kind::Charge(_) => Request::Fetch(Fetch {
                url: format!("https://seller.invalid/{to}/{}/{number}/{kind:?}", dollars * DOLLAR),
                idempotency_key: key,
                labels: Labels { memo: Some(memo), ..Labels::default() },
                ..Fetch::default()
            }),
            Kind::Membership => Request::Fetch(Fetch {
                url: format!("https://seller.invalid/{to}/{}/{CLUB}", dollars * DOLLAR),
                idempotency_key: key,
                labels: Labels { memo: Some(memo), ..Labels::default() },
                ..Fetch::default()
            }),
            Kind::Batch => {
                let row = |line| Row {
                    line,
                    to: to.to_string(),
                    amount: Some(Amount::whole(if line == 1 { dollars } else { 10 })),
                    memo: Some(format!("row {line} of {memo}")),
                    ..Row::default()
                };
                Request::Batch { rows: (1..=2).map(row).collect(), broadcast: dice.u8(..4) > 0 }
            }
            Kind::Bill => Request::Bill(BillTerms {
                network: Some("sandbox".into()),
                token: Some("usd".into()),
                to: Some(to.to_string()),
                amount: Some(Amount::whole(dollars)),
                reference: Some(format!("INV-{number}")),
                memo: Some(memo),
                ..BillTerms::default()
            }),
            _ => Request::Spend(Spend {
                broadcast: matches!(kind, Kind::Broadcast | Kind::Delegation)
                    || (kind == Kind::Allowance && dice.u8(..5) > 0),
                reserve: kind == Kind::Reservation,
                idempotency_key: key,
                ..spend(&memo, operation(kind, to, dollars, dice))
            }),
        };
        let agent = dice.choice(AGENTS).unwrap();
        Self {
            kind,
            agent,
            request,
            is_keyed,
            asked_at: None,
            last_ticket: None,
            connection: None,
            is_done: false,
        }
    }
}

impl Answer {
    fn of(payment: view::Payment) -> Self {
        let mut released = Vec::new();
        // Another agent's payment of a bill comes without its signature.
        if let Some(transaction) = payment.transaction.as_ref().filter(|it| it.raw_hex != "<redacted>") {
            released.push(Released::Transaction(decode(&transaction.raw_hex.parse::<Bytes>().unwrap())));
        }
        if let Some(signed) = &payment.authorization {
            let reading = typed_data::read(signed.typed_data.as_ref().unwrap(), CHAIN_ID).unwrap();
            let id = signed.signature_hex[..66].parse().unwrap();
            released.push(Released::Authorization(id, Box::new(reading.authorization.unwrap())));
        }
        let is_result =
            !matches!(payment.status, Status::PendingApproval | Status::Approved | Status::Denied);
        Self { payment: Some(payment), released, request: None, is_result }
    }
}

fn next_call(ticket: &Ticket) -> Ticket {
    Ticket { id: Uuid::new_v4(), ..ticket.clone() }
}

impl Request {
    pub async fn make(self, engine: Arc<Engine>, ticket: Ticket) -> Result<Answer> {
        match self {
            Self::Spend(spend) => match agentpay_daemon::spend(&engine.payments, ticket, spend).await? {
                Paid::Payment(payment) => Ok(Answer::of(*payment)),
                Paid::DryRun(_) => unreachable!(),
            },
            Self::Fetch(fetch) => {
                let (fetched, _) = engine.buyer.fetch(ticket, fetch).await?;
                let Some(payment) = fetched.payment else {
                    assert!(fetched.signed_in.is_some());
                    return Ok(Answer::default());
                };
                let answer = Answer::of(payment);
                Ok(Answer { is_result: answer.is_result && fetched.failure.is_none(), ..answer })
            }
            Self::Batch { rows, broadcast } => pay_batch(&engine, ticket, rows, broadcast).await,
            Self::Bill(terms) => pay_bill(&engine, ticket, terms).await,
        }
    }
}

/// Every agent of the wallet adds the bill and pays it, all at once. The first one's answer counts.
async fn pay_bill(engine: &Engine, ticket: Ticket, terms: BillTerms) -> Result<Answer> {
    let mut tickets = vec![ticket.clone()];
    for agent in AGENTS.map(Principal::Agent).into_iter().filter(|agent| *agent != ticket.principal) {
        tickets.push(Ticket { principal: agent, ..next_call(&ticket) });
    }
    let paying = tickets.into_iter().map(|ticket| add_and_pay(engine, ticket, terms.clone()));
    futures_util::future::join_all(paying).await.remove(0)
}

async fn add_and_pay(engine: &Engine, ticket: Ticket, terms: BillTerms) -> Result<Answer> {
    let added = bill::add(&engine.payments, next_call(&ticket), terms, Vec::new()).await?;
    let request = PayBill { bill: added.bill_id.to_string(), ..PayBill::default() };
    match bill::pay(&engine.payments, ticket, request).await? {
        Paid::Payment(payment) => Ok(Answer::of(*payment)),
        Paid::DryRun(_) => unreachable!(),
    }
}

async fn pay_batch(engine: &Engine, ticket: Ticket, rows: Vec<Row>, broadcast: bool) -> Result<Answer> {
    let run_id = rows[0].memo.clone();
    let batch =
        Batch { network: network_id(CHAIN_ID), token: Some("usd".into()), run_id, ..Batch::default() };
    let plan = engine.batches.plan_batch(ticket.clone(), batch, &serde_json::to_vec(&rows).unwrap()).await?;
    if let Some(id) = plan.approval_request_id {
        let orders = rows.into_iter().filter_map(|row| row.memo).collect();
        return Ok(Answer { request: Some((id, orders)), ..Answer::default() });
    }

    let pay = plan.rows.into_iter().map(|row| row.key).collect();
    let asked = PayRows { run_id: plan.run_id, broadcast, pay, look: Vec::new() };
    let mut answer = Answer::default();
    for raw in
        engine.batches.pay_rows(next_call(&ticket), asked).await?.into_iter().filter_map(|row| row.raw_tx_hex)
    {
        answer.released.push(Released::Transaction(decode(&raw.parse::<Bytes>().unwrap())));
    }
    Ok(answer)
}
