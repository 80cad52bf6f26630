//! What reports know of a payment. Payments that are alike in all of it share a daily sum.

use agentpay_chain::calldata::FlowKind;
use agentpay_ledger::{DailySum, Payment};
use agentpay_policy::{Leg, Payer};
use agentpay_protocol::fetch::Outcome;
use agentpay_protocol::{Amount, Error, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::fetch::purchase;
use crate::pay::plan;
use crate::{Engine, Principal};

/// Its text is a key in the ledger, so a change to it needs a migration that has the sums made anew.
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
    pub failure: Option<(Timestamp, Value)>,
}

/// What a confirmed payment took from the wallet. An allowance has taken nothing by itself.
fn paid(payment: &Payment) -> Result<Vec<&Leg>> {
    let (plan, wallet) = (plan::of(payment)?, plan::wallet_of(payment)?);
    let found = payment
        .mined
        .as_ref()
        .filter(|_| payment.is_final && matches!(plan, plan::Plan::Transaction { simulated: true, .. }));
    let flows = found
        .and_then(|mined| serde_json::from_value(mined.findings["flows"].clone()).ok())
        .unwrap_or_else(|| plan.flows(wallet));
    let is_paid = |index: &usize| {
        flows.get(*index).is_none_or(|flow| flow.kind == FlowKind::Transfer && flow.owner == wallet)
    };
    Ok((0..payment.action.legs.len()).filter(is_paid).map(|index| &payment.action.legs[index]).collect())
}

pub fn spent(payment: &Payment) -> Result<Vec<(Heading, Amount)>> {
    let mut failure = purchase::view(payment)?.filter(|it| it.outcome == Outcome::PaidButFailed).map(|it| {
        let line = json!({
            "payment_id": payment.id, "service": it.service, "amount": payment.summary.amount,
            "asset": payment.summary.asset, "http_status": it.http_status, "outcome": it.outcome,
        });
        (payment.created_at, line)
    });
    let mut heading = |leg: &Leg| Heading {
        payer: payment.action.payer.clone(),
        agent: payment.agent,
        chain_id: payment.summary.chain_id,
        asset_id: leg.asset.id.clone(),
        symbol: leg.symbol.clone(),
        recipient: leg.recipient.clone(),
        host: payment.action.service.as_ref().and_then(|service| service.split('/').next()).map(String::from),
        category: payment.shown_category().map(|category| category.to_lowercase()),
        failure: failure.take(),
    };
    Ok(paid(payment)?.into_iter().map(|leg| (heading(leg), leg.counted())).collect())
}

/// What the ledger keeps its daily sums under.
pub fn headings(payment: &Payment) -> Result<Vec<(String, Amount)>> {
    let as_text = |(heading, amount)| {
        Ok((serde_json::to_string::<Heading>(&heading).map_err(Error::internal)?, amount))
    };
    spent(payment)?.into_iter().map(as_text).collect()
}

impl Engine {
    /// Visits the sums that the principal sees, from a day on.
    pub(super) async fn each_daily_sum(
        &self,
        principal: &Principal,
        first_day: i64,
        mut visit: impl FnMut(Heading, &DailySum) -> Result<()>,
    ) -> Result<()> {
        principal.reader(&self.ledger.config().settings, self.ledger.clock().now())?;
        let mut page = self.ledger.run(move |tx| tx.daily_sums(first_day, "")).await?;
        while let Some(last) = page.last().cloned() {
            for sum in &page {
                let heading: Heading = serde_json::from_str(&sum.heading).map_err(Error::internal)?;
                if principal.sees_those_of(&heading.payer) {
                    visit(heading, sum)?;
                }
            }
            page = self.ledger.run(move |tx| tx.daily_sums(last.day, &last.heading)).await?;
        }
        Ok(())
    }
}
