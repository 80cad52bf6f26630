//! Where the money went, and how long the rest will last.

use std::collections::BTreeMap;
use std::collections::VecDeque;

use agentpay_chain::address::checksummed;
use agentpay_chain::calldata::FlowKind;
use agentpay_ledger::Way;
use agentpay_ledger::{Payment, Settings};
use agentpay_policy::Leg;
use agentpay_protocol::call::{Dimension, HistoryFilter};
use agentpay_protocol::fetch::Outcome;
use agentpay_protocol::view::{Budget, Status};
use agentpay_protocol::{Amount, Result};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::Sieve;
use crate::fetch::purchase;
use crate::pay::plan;
use crate::{Engine, Principal};

const MAX_LISTED: usize = 1_000;
const NONE: &str = "(none)";
/// The present rate is that of the last week, or of all time if that is shorter, but of an hour at least.
const RATE_OVER: (SignedDuration, SignedDuration) =
    (SignedDuration::from_hours(1), SignedDuration::from_hours(7 * 24));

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

/// An agent in two groups shows under both.
fn labels(settings: &Settings, payment: &Payment, leg: &Leg, by: Dimension) -> Vec<String> {
    let found: Vec<String> = match by {
        Dimension::Agent => payment
            .agent
            .iter()
            .map(|id| settings.agent(*id).map_or(id.to_string(), |agent| agent.name.clone()))
            .collect(),
        Dimension::Group => {
            payment.action.payer.lineage.iter().flat_map(|member| member.groups.clone()).collect()
        }
        Dimension::Recipient => vec![
            settings
                .contacts
                .iter()
                .find(|it| it.address == leg.recipient)
                .map_or_else(|| checksummed(&leg.recipient), |it| it.name.clone()),
        ],
        Dimension::Service => payment
            .action
            .service
            .iter()
            .filter_map(|service| service.split('/').next())
            .map(String::from)
            .collect(),
        Dimension::Category => payment
            .filed_under
            .iter()
            .chain(&payment.labels.category)
            .take(1)
            .map(|it| it.to_lowercase())
            .collect(),
    };
    if found.is_empty() { vec![NONE.into()] } else { found }
}

fn runs_out(left: Amount, spent: Amount, over: SignedDuration, now: Timestamp) -> Option<Timestamp> {
    let seconds = left.times(over.as_secs().unsigned_abs()).how_many(spent)?;
    now.checked_add(SignedDuration::from_secs(seconds.try_into().ok()?)).ok()
}

/// `None` where the window moves on before the budget is used up.
fn budget_runs_out(budget: &Budget, age: SignedDuration, now: Timestamp) -> Option<Timestamp> {
    let days =
        [("daily", 1), ("weekly", 7), ("monthly", 30)].into_iter().find(|(name, _)| *name == budget.window);
    let Some(window) = days.map(|(_, days)| SignedDuration::from_hours(24 * days)) else {
        return runs_out(budget.remaining, budget.used, age, now);
    };
    let to_go = budget.resets_at.map_or(window - age.min(window), |at| at.duration_since(now));
    runs_out(budget.remaining, budget.used, age.min(window - to_go).max(RATE_OVER.0), now)
        .filter(|at| at.duration_since(now) <= to_go)
}

impl Engine {
    pub(crate) async fn spending(
        &self,
        principal: Principal,
        filter: HistoryFilter,
        by: Dimension,
    ) -> Result<Value> {
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let settings = &config.settings;
        if filter.status.is_some_and(|status| status != Status::Confirmed) {
            return Err(agentpay_protocol::Error::invalid("a report is of confirmed payments only")
                .hint("`agentpay history` filters by status"));
        }
        let confirmed =
            |filter| Sieve::new(settings, HistoryFilter { status: Some(Status::Confirmed), ..filter });
        let mut sums: BTreeMap<(String, String), BTreeMap<String, (Amount, u64)>> = BTreeMap::new();
        let (mut paid_but_failed, mut internal) = (VecDeque::new(), BTreeMap::new());
        self.scan(&principal, &confirmed(filter)?, Way::OldestFirst, |payment| {
            if let Some(it) = purchase::view(&payment)?.filter(|it| it.outcome == Outcome::PaidButFailed) {
                let (amount, asset) = (payment.summary.amount, &payment.summary.asset);
                paid_but_failed.truncate(MAX_LISTED - 1);
paid_but_failed.push_front(json!({ "payment_id": payment.id, "service": it.service, "amount": amount, "asset": asset, "http_status": it.http_status, "outcome": it.outcome }));
            }
            for leg in paid(&payment)? {
                if let Some(to) = settings.wallet(&leg.recipient) {
                    let from = settings.wallet(&payment.action.payer.wallet).map(|wallet| &wallet.name);
                    let sum = internal.entry((from, &to.name, leg.symbol.clone())).or_insert((Amount::ZERO, 0));
                    *sum = (sum.0.plus(leg.counted()), sum.1 + 1);
                    continue;
                }
                for label in labels(settings, &payment, leg, by) {
                    let day = sums
                        .entry((leg.symbol.clone(), label))
                        .or_default()
                        .entry(payment.created_at.strftime("%F").to_string())
                        .or_default();
                    *day = (day.0.plus(leg.counted()), day.1 + 1);
                }
            }
            Ok(true)
        })
        .await?;
        let moved = |((from, to, asset), (amount, count))| json!({ "from_wallet": from, "to_wallet": to, "asset": asset, "amount": amount, "count": count });
        let internal: Vec<Value> = internal.into_iter().map(moved).collect();
        let (mut totals, mut series) = (Vec::new(), Vec::new());
        for ((asset, label), days) in sums {
            let (amount, count) =
                days.values().fold((Amount::ZERO, 0), |sum, day| (sum.0.plus(day.0), sum.1 + day.1));
            totals.push(json!({ "key": label, "asset": asset, "amount": amount, "count": count }));
            series.extend(days.into_iter().map(|(date, (amount, count))| json!({ "date": date, "key": label, "asset": asset, "amount": amount, "count": count })));
        }

        // The outlook is for the whole wallet, whatever the filter.
        let (mut lately, since) =
            (BTreeMap::<(String, u64, String), Amount>::new(), now.checked_sub(RATE_OVER.1).ok());
        self.scan(
            &principal,
            &confirmed(HistoryFilter { since, ..HistoryFilter::default() })?,
            Way::OldestFirst,
            |payment| {
                let wallet = settings
                    .wallet(&payment.action.payer.wallet)
                    .map(|wallet| wallet.name.clone())
                    .unwrap_or_default();
                if payment.agent.is_some() {
                    for leg in paid(&payment)? {
                        let sum = lately
                            .entry((wallet.clone(), payment.summary.chain_id, leg.asset.id.clone()))
                            .or_default();
                        *sum = sum.plus(leg.counted());
                    }
                }
                Ok(true)
            },
        )
        .await?;
        let root = principal.reader(settings, now)?.map(|agent| settings.payer(agent).root().to_owned());
        let first_at = self.ledger.run(move |tx| tx.first_paid_at(root.as_deref())).await?;
        let age = now.duration_since(first_at.unwrap_or(now)).max(RATE_OVER.0);
        let budgets =
            self.budget(principal.clone(), None).await?.into_iter().filter(|budget| budget.kind != "count");
        let budgets = budgets.map(|it| json!({ "rule": it.rule, "asset": it.asset, "window": it.window, "remaining": it.remaining, "runs_out_at": budget_runs_out(&it, age, now) }));
        let balances = if lately.is_empty() {
            Vec::new()
        } else {
            self.balances(&principal, None, None).await.unwrap_or_default()
        };
        let balances = balances.into_iter().filter_map(|it| {
            let spent = lately.get(&(it.wallet.clone(), it.chain_id, it.asset_id))?;
            let runs_out_at = runs_out(it.amount?, *spent, age.min(RATE_OVER.1), now);
            Some(json!({ "wallet": it.wallet, "network": it.network, "asset": it.asset, "remaining": it.amount, "runs_out_at": runs_out_at }))
        });
        Ok(
            json!({ "by": by, "totals": totals, "series": series, "paid_but_failed": paid_but_failed, "internal": internal, "budgets": budgets.collect::<Vec<_>>(), "balances": balances.collect::<Vec<_>>() }),
        )
    }
}
