//! What reports know of a payment. Payments that are alike in all of it share a daily sum.

use agentpay_ledger::{DailySum, Ledger, Mandate, Payment, Settings};
use agentpay_payments::{Principal, cctp};
use agentpay_policy::{Leg, Payer};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::fetch::Outcome;
use agentpay_protocol::plan::{Flow, FlowKind, Plan};
use agentpay_protocol::reply::FailedPurchase;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Error, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::purchase::purchase_view;
use crate::rails::RAILS;

/// Its text is a key in the ledger, so a change to it needs a new format of the daily sums.
#[derive(Serialize, Deserialize)]
pub struct Heading {
    pub payer: Payer,
    pub agent: Option<Uuid>,
    pub chain_id: u64,
    pub asset_id: String,
    pub symbol: String,
    pub recipient: String,
    pub host: Option<String>,
    pub category: Option<String>,
    /// For a request that was paid and got no good answer: when it was made, and its line in a report.
    pub failure: Option<(Timestamp, FailedPurchase)>,
    /// For a fee, its network. The symbol is empty for the native token, since only the settings have it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_on: Option<String>,
    /// The network's id, where no chain id tells it from others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<String>,
}

/// For a call that was only simulated before it was signed, they are those that the chain showed.
fn flows(payment: &Payment) -> Result<Vec<Flow>> {
    match (payment.plan()?, &payment.mined) {
        (Plan::Transaction { simulated: true, .. }, Some(mined)) if payment.is_final => {
            Ok(mined.findings.flows.clone())
        }
        (plan, _) => Ok(plan.flows(&payment.account())),
    }
}

/// What a confirmed payment paid, each amount with the treasury that it came from, if not from the wallet.
/// An allowance has taken nothing by itself, and a refill has paid nobody.
pub fn paid_from(payment: &Payment) -> Result<Vec<(&Leg, Option<AccountId>)>> {
    if matches!(payment.mandate, Some(Mandate::Refill)) {
        return Ok(Vec::new());
    }
    let wallet = payment.account();
    let plan = payment.plan()?;
    let is_read_from_chain = payment.adopted || matches!(plan, Plan::Transaction { simulated: true, .. });
    let may_draw = plan.treasury().is_some() || is_read_from_chain;
    let flows = flows(payment)?;
    let mut paid = Vec::new();
    for (index, leg) in payment.action.legs.iter().enumerate() {
        match flows.get(index) {
            None => paid.push((leg, None)),
            Some(flow) if flow.is_transfer_from(&wallet) => paid.push((leg, None)),
            Some(flow) if may_draw && flow.kind == FlowKind::Transfer => {
                paid.push((leg, Some(flow.owner.clone())))
            }
            Some(_) => {}
        }
    }
    Ok(paid)
}

pub fn paid_legs(payment: &Payment) -> Result<Vec<&Leg>> {
    Ok(paid_from(payment)?.into_iter().map(|(leg, _)| leg).collect())
}

/// As [`paid_from`], for the books of its own network. There, a bridge's whole amount is burnt.
pub fn moved_legs(payment: &Payment) -> Result<Vec<(Leg, Option<AccountId>)>> {
    match cctp::burnt_leg(payment) {
        Some(burnt) => Ok(vec![(burnt, None)]),
        None => Ok(paid_from(payment)?.into_iter().map(|(leg, treasury)| (leg.clone(), treasury)).collect()),
    }
}

/// Whom its transaction deals with on its own network.
pub fn local_counterparty(payment: &Payment) -> String {
    cctp::burnt_leg(payment).map_or_else(|| payment.summary.counterparty.clone(), |burnt| burnt.recipient)
}

fn failed_purchase(payment: &Payment) -> Result<Option<FailedPurchase>> {
    let Some(purchase) = purchase_view(payment) else { return Ok(None) };
    if purchase.outcome != Outcome::PaidButFailed {
        return Ok(None);
    }
    Ok(Some(FailedPurchase {
        payment_id: payment.id,
        service: purchase.service,
        amount: payment.summary.amount,
        asset: payment.summary.asset.clone(),
        http_status: purchase.http_status,
        outcome: purchase.outcome,
    }))
}

/// What its mined transaction cost, in the token that paid it.
pub fn fee_paid(payment: &Payment) -> Result<Amount> {
    let Some(mined) = &payment.mined else { return Ok(Amount::ZERO) };
    Ok(Amount::from_base(mined.receipt.fee_wei.0, RAILS.of(&payment.action.network)?.native_decimals()))
}

/// That of the token which pays its fee. `None` where only a network that was removed had it.
pub fn fee_symbol(settings: &Settings, payment: &Payment) -> Option<String> {
    match payment.action.fee_token() {
        Some(token) => Some(token.symbol.clone()),
        None => Some(settings.network(&payment.action.network)?.native_symbol.clone()),
    }
}

/// The heading of an amount for `recipient`, with no asset yet.
fn heading_for(payment: &Payment, recipient: &str) -> Heading {
    let host = payment.action.service.as_ref().and_then(|service| service.split('/').next());
    Heading {
        payer: payment.action.payer.clone(),
        agent: payment.agent,
        chain_id: payment.summary.chain_id,
        asset_id: String::new(),
        symbol: String::new(),
        recipient: recipient.into(),
        host: host.map(String::from),
        category: payment.shown_category().map(|category| category.to_lowercase()),
        failure: None,
        fee_on: None,
        network: (payment.summary.chain_id == 0).then(|| payment.action.network.clone()),
    }
}

/// What it paid if it is confirmed, and its fee if it is mined.
pub fn spent(payment: &Payment) -> Result<Vec<(Heading, Amount)>> {
    let action = &payment.action;
    let mut spent = Vec::new();
    if payment.status == Status::Confirmed {
        let mut failure = failed_purchase(payment)?.map(|purchase| (payment.created_at, purchase));
        for leg in paid_legs(payment)? {
            // The leg of a bridge to the wallet's own account is Circle's fee.
            let burnt = cctp::burnt_leg(payment).filter(|_| leg.recipient == payment.account().as_str());
            let payee = &burnt.as_ref().unwrap_or(leg).recipient;
            let heading = Heading {
                asset_id: leg.asset.id.clone(),
                symbol: leg.symbol.clone(),
                // Only the first leg has it, so that it is listed once.
                failure: failure.take(),
                ..heading_for(payment, payee)
            };
            spent.push((heading, leg.counted()));
        }
    }
    let fee = fee_paid(payment)?;
    if !fee.is_zero() {
        let contract = action.contract.as_ref().map(|(address, _)| address);
        let recipient = action.legs.first().map(|leg| &leg.recipient).or(contract);
        let heading = heading_for(payment, recipient.unwrap_or(&action.payer.wallet));
        let symbol = action.fee_token().map(|token| token.symbol.clone()).unwrap_or_default();
        spent.push((Heading { fee_on: Some(action.network.clone()), symbol, ..heading }, fee));
    }
    Ok(spent)
}

/// What the ledger keeps its daily sums under.
pub fn headings(payment: &Payment) -> Result<Vec<(String, Amount)>> {
    let mut headings = Vec::new();
    for (heading, amount) in spent(payment)? {
        headings.push((serde_json::to_string(&heading).map_err(Error::internal)?, amount));
    }
    Ok(headings)
}

/// Visits the sums that the principal sees, from a day on.
pub(super) async fn each_daily_sum(
    ledger: &Ledger,
    principal: &Principal,
    first_day: i64,
    mut visit: impl FnMut(Heading, &DailySum),
) -> Result<()> {
    principal.reader(&ledger.config().settings, ledger.clock().now())?;
    let mut page = ledger.run(move |tx| tx.daily_sums(first_day, "")).await?;
    while let Some(last) = page.last().cloned() {
        for sum in &page {
            let heading: Heading = serde_json::from_str(&sum.heading).map_err(Error::internal)?;
            if principal.sees_those_of(&heading.payer) {
                visit(heading, sum);
            }
        }
        page = ledger.run(move |tx| tx.daily_sums(last.day, &last.heading)).await?;
    }
    Ok(())
}
