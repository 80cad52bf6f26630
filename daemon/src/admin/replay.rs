//! What a draft of the policy would have made of past requests.

use agentpay_ledger::{Mandate, Payment, Way};
use agentpay_policy::{Action, Decision, MemoryUsage, Purpose, Quorum, decide};
use agentpay_protocol::admin::Trust;
use agentpay_protocol::call::HistoryFilter;
use agentpay_protocol::view::{Outcome, Status};
use agentpay_protocol::{Error, Result};
use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use super::rules::load_policy;
use crate::report::Sieve;
use crate::{Engine, Principal};

const MAX_REPLAYED: u32 = 100_000;
const MAX_DIFFERENCES: usize = 1_000;

/// As much of a payment as a replay needs.
struct Past {
    id: Uuid,
    at: Timestamp,
    agent: Option<Uuid>,
    action: Action,
    description: String,
    mandate: Option<Mandate>,
    was: Outcome,
    came_to_nothing: bool,
}

impl From<Payment> for Past {
    fn from(payment: Payment) -> Self {
        let was = match payment.status {
            _ if payment.approval.is_some() => Outcome::Approve,
            Status::Denied => Outcome::Deny,
            _ => Outcome::Allow,
        };
        let came_to_nothing = !matches!(
            payment.status,
            Status::Denied | Status::Signed | Status::Broadcast | Status::Confirmed
        );
        let Payment { id, created_at: at, agent, action, summary, mandate, .. } = payment;
        Self { id, at, agent, action, description: summary.description, mandate, was, came_to_nothing }
    }
}

/// Whether people agreed to it beforehand, as a run of a schedule or a row of a batch.
fn is_agreed(mandate: Option<&Mandate>, quorums: &[Quorum]) -> bool {
    match mandate {
        Some(Mandate::Schedule { .. } | Mandate::TopUp { .. }) => quorums.is_empty(),
        Some(Mandate::Batch { approval, .. }) => approval.is_some(),
        None => false,
    }
}

impl Engine {
    /// Runs the newest requests through the draft in their order, as if each had settled at once.
    pub(crate) async fn replay(&self, text: &str, limit: u32) -> Result<Value> {
        if !(1..=MAX_REPLAYED).contains(&limit) {
            return Err(Error::invalid(format!("from 1 to {MAX_REPLAYED} payments can be replayed")));
        }
        let mut settings = self.ledger.config().settings.clone();
        let (rules, _) = load_policy(&mut settings, text, self.ledger.clock().now())?;
        let (mut past, everything) = (Vec::new(), Sieve::new(&settings, HistoryFilter::default())?);
        self.scan(&Principal::Admin, &everything, Way::NewestFirst, |payment| {
            if payment.agent.is_some() && payment.action.purpose == Purpose::Spend {
                past.push(Past::from(payment));
            }
            Ok(past.len() < limit as usize)
        })
        .await?;
        let mut usage = MemoryUsage::default();
        settings
            .contacts
            .iter()
            .filter(|contact| contact.trust >= Trust::Known)
            .for_each(|contact| usage.know(&contact.address));
        past.sort_by_key(|it| (it.at, it.id));
        let (replayed, mut differences) = (past.len(), Vec::new());
        for Past { id, at, agent, mut action, description, mandate, was, came_to_nothing } in past {
            let agent = agent.and_then(|id| settings.agent(id));
            action.payer = agent.map_or(action.payer, |agent| settings.payer(agent));
            action
                .legs
                .iter_mut()
                .for_each(|leg| leg.trust = settings.trust(&leg.asset.network, &leg.recipient));
            let (would_be, why): (Outcome, Vec<String>) = match decide(&rules, &action, &usage, at) {
                Decision::Allow => (Outcome::Allow, Vec::new()),
                Decision::Approve { quorums, .. }
                    if was == Outcome::Allow && is_agreed(mandate.as_ref(), &quorums) =>
                {
                    (Outcome::Allow, Vec::new())
                }
                Decision::Approve { reasons, .. } => (Outcome::Approve, reasons),
                Decision::Deny { violations } => (
                    Outcome::Deny,
                    violations.into_iter().map(|it| format!("{}: {}", it.rule, it.message)).collect(),
                ),
            };
            if would_be != Outcome::Deny && !came_to_nothing {
                usage.record(&rules, &action, at, would_be == Outcome::Approve);
            }
            if would_be != was {
                let agent = agent.map(|agent| &agent.name);
                differences.push(json!({ "payment_id": id, "created_at": at, "agent": agent, "description": description, "was": was, "would_be": would_be, "why": why }));
            }
        }
        let changed = differences.len();
        differences.truncate(MAX_DIFFERENCES);
        Ok(json!({ "replayed": replayed, "changed": changed, "differences": differences }))
    }
}
