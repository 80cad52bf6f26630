//! Where the money went.

use std::collections::BTreeMap;

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Settings, Way, day_of};
use agentpay_protocol::call::{Dimension, HistoryFilter};
use agentpay_protocol::shown::extend;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Error, Result};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::Sieve;
use super::heading::{self, Heading};
use crate::{Engine, Principal};

const MAX_LISTED: usize = 1_000;
const NONE: &str = "(none)";

/// An agent in two groups shows under both.
fn labels(settings: &Settings, heading: &Heading, by: Dimension) -> Vec<String> {
    let agent = |id| settings.agent(id).map_or(id.to_string(), |agent| agent.name.clone());
    let contact = || settings.contacts.iter().find(|it| it.address == heading.recipient);
    let found: Vec<String> = match by {
        Dimension::Agent => heading.agent.map(agent).into_iter().collect(),
        Dimension::Group => heading.payer.lineage.iter().flat_map(|member| member.groups.clone()).collect(),
        Dimension::Recipient => {
            vec![contact().map_or_else(|| checksummed(&heading.recipient), |it| it.name.clone())]
        }
        Dimension::Service => heading.host.iter().cloned().collect(),
        Dimension::Category => heading.category.iter().cloned().collect(),
    };
    if found.is_empty() { vec![NONE.into()] } else { found }
}

#[derive(Clone, Copy, Default)]
struct Sum {
    amount: Amount,
    count: u64,
}

impl Sum {
    fn add(&mut self, Self { amount, count }: Self) {
        (self.amount, self.count) = (self.amount.plus(amount), self.count + count);
    }

    fn beside(self, mut keys: Value) -> Value {
        extend(&mut keys, json!({ "amount": self.amount, "count": self.count }));
        keys
    }
}

#[derive(Default)]
struct Tally {
    /// By asset and label, and then by day.
    spent: BTreeMap<(String, String), BTreeMap<i64, Sum>>,
    /// Between the owner's wallets: from, to and asset.
    internal: BTreeMap<(Option<String>, String, String), Sum>,
    /// The newest few, by time and id.
    paid_but_failed: BTreeMap<(Timestamp, String), Value>,
}

impl Tally {
    fn count(&mut self, settings: &Settings, by: Dimension, mut heading: Heading, day: i64, sum: Sum) {
        if let Some((at, line)) = heading.failure.take() {
            self.paid_but_failed.insert((at, line["payment_id"].to_string()), line);
            if self.paid_but_failed.len() > MAX_LISTED {
                self.paid_but_failed.pop_first();
            }
        }
        let name = |account: &str| settings.wallet(account).map(|wallet| wallet.name.clone());
        if let Some(to) = name(&heading.recipient) {
            return self
                .internal
                .entry((name(&heading.payer.wallet), to, heading.symbol))
                .or_default()
                .add(sum);
        }
        for label in labels(settings, &heading, by) {
            self.spent.entry((heading.symbol.clone(), label)).or_default().entry(day).or_default().add(sum);
        }
    }

    fn shown(self, by: Dimension) -> Value {
        let (mut totals, mut series) = (Vec::new(), Vec::new());
        for ((asset, key), days) in self.spent {
            let mut total = Sum::default();
            for (day, sum) in days {
                total.add(sum);
                let date =
                    Timestamp::from_second(day * 86_400).unwrap_or_default().strftime("%F").to_string();
                series.push(sum.beside(json!({ "date": date, "key": key, "asset": asset })));
            }
            totals.push(total.beside(json!({ "key": key, "asset": asset })));
        }
        let internal = self.internal.into_iter().map(|((from, to, asset), sum)| {
            sum.beside(json!({ "from_wallet": from, "to_wallet": to, "asset": asset }))
        });
        json!({
            "by": by, "totals": totals, "series": series, "paid_but_failed": self.paid_but_failed.values().rev().collect::<Vec<_>>(),
            "internal": internal.collect::<Vec<_>>(),
        })
    }
}

impl Engine {
    pub(crate) async fn spending(
        &self,
        principal: Principal,
        filter: HistoryFilter,
        by: Dimension,
    ) -> Result<Value> {
        if filter.status.is_some_and(|status| status != Status::Confirmed) {
            return Err(Error::invalid("a report is of confirmed payments only")
                .hint("`agentpay history` filters by status"));
        }
        let (settings, mut tally) = (&self.ledger.config().settings, Tally::default());
        let unfiltered = HistoryFilter {
            status: filter.status,
            limit: filter.limit,
            direction: filter.direction,
            ..Default::default()
        };
        if filter == unfiltered {
            self.each_daily_sum(&principal, i64::MIN, |heading, it| {
                tally.count(settings, by, heading, it.day, Sum { amount: it.amount, count: it.count });
                Ok(())
            })
            .await?;
        } else {
            let confirmed =
                Sieve::new(settings, HistoryFilter { status: Some(Status::Confirmed), ..filter })?;
            self.scan(&principal, &confirmed, Way::OldestFirst, |payment| {
                for (heading, amount) in heading::spent(&payment)? {
                    tally.count(settings, by, heading, day_of(payment.created_at), Sum { amount, count: 1 });
                }
                Ok(true)
            })
            .await?;
        }
        let mut report = tally.shown(by);
        extend(&mut report, self.outlook(&principal).await?);
        Ok(report)
    }
}
