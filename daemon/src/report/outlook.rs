//! How long budgets and balances will last, at the present rate.

use std::collections::BTreeMap;

use agentpay_ledger::{Settings, day_of};
use agentpay_protocol::view::Budget;
use agentpay_protocol::{Amount, Result};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::{Engine, Principal};

/// The present rate is that of today and this many days before it, or of all time if that is shorter.
const RATE_OVER_DAYS: i64 = 7;
const SHORTEST_SPAN: SignedDuration = SignedDuration::from_hours(1);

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
    runs_out(budget.remaining, budget.used, age.min(window - to_go).max(SHORTEST_SPAN), now)
        .filter(|at| at.duration_since(now) <= to_go)
}

impl Engine {
    /// For the whole wallet, whatever a report's filter.
    pub(super) async fn outlook(&self, principal: &Principal) -> Result<Value> {
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let settings = &config.settings;
        let root = principal.reader(settings, now)?.map(|agent| settings.payer(agent).root().to_owned());
        let first_at = self.ledger.run(move |tx| tx.first_paid_at(root.as_deref())).await?;
        let age = now.duration_since(first_at.unwrap_or(now)).max(SHORTEST_SPAN);

        let budgets = self.budget(principal.clone(), None).await?;
        let budgets = budgets.iter().filter(|budget| budget.kind != "count").map(|it| {
            json!({
                "rule": it.rule, "asset": it.asset, "window": it.window, "remaining": it.remaining,
                "runs_out_at": budget_runs_out(it, age, now),
            })
        });
        let first_day = day_of(now) - RATE_OVER_DAYS;
        let span = age.min(SignedDuration::from_secs(now.as_second() - first_day * 86_400));
        let lately = self.spent_since(principal, settings, first_day).await?;
        let balances = match lately.is_empty() {
            true => Vec::new(),
            false => self.balances(principal, None, None).await.unwrap_or_default(),
        };
        let balances = balances.into_iter().filter_map(|it| {
            let spent = lately.get(&(it.wallet.clone(), it.chain_id, it.asset_id))?;
            Some(json!({
                "wallet": it.wallet, "network": it.network, "asset": it.asset, "remaining": it.amount,
                "runs_out_at": runs_out(it.amount?, *spent, span, now),
            }))
        });
        Ok(json!({ "budgets": budgets.collect::<Vec<_>>(), "balances": balances.collect::<Vec<_>>() }))
    }

    /// By wallet, chain and asset.
    async fn spent_since(
        &self,
        principal: &Principal,
        settings: &Settings,
        first_day: i64,
    ) -> Result<BTreeMap<(String, u64, String), Amount>> {
        let mut spent = BTreeMap::<_, Amount>::new();
        self.each_daily_sum(principal, first_day, |heading, it| {
            if let Some(wallet) = settings.wallet(&heading.payer.wallet).filter(|_| heading.agent.is_some()) {
                let sum = spent.entry((wallet.name.clone(), heading.chain_id, heading.asset_id)).or_default();
                *sum = sum.plus(it.amount);
            }
            Ok(())
        })
        .await?;
        Ok(spent)
    }
}
