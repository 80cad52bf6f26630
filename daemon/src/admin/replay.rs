//! What a draft of the policy would have made of past requests.

use agentpay_ledger::{Ledger, Mandate, Payment, Settings, Way};
use agentpay_payments::Principal;
use agentpay_policy::{Action, Decision, MemoryUsage, Purpose, Quorum, Rules, decide};
use agentpay_protocol::admin::Trust;
use agentpay_protocol::admin_reply::{PolicyReplay, ReplayDifference};
use agentpay_protocol::call::HistoryFilter;
use agentpay_protocol::view::{Outcome, Status};
use agentpay_protocol::{Error, Result};
use jiff::Timestamp;
use uuid::Uuid;

use super::policy_file::{self, load_policy};
use super::team::Seed;
use crate::report::{self, Sieve};

const MAX_REPLAYED: u32 = 100_000;
const MAX_DIFFERENCES: usize = 1_000;

/// As much of a payment as a replay needs.
struct PastRequest {
    id: Uuid,
    at: Timestamp,
    agent: Option<Uuid>,
    action: Action,
    description: String,
    mandate: Option<Mandate>,
    outcome: Outcome,
    /// It was not denied and yet paid nothing, so it would use no budget under the draft either.
    came_to_nothing: bool,
}

impl From<Payment> for PastRequest {
    fn from(payment: Payment) -> Self {
        let outcome = if payment.approval.is_some() {
            Outcome::Approve
        } else if payment.status == Status::Denied {
            Outcome::Deny
        } else {
            Outcome::Allow
        };
        let was_signed = matches!(payment.status, Status::Signed | Status::Broadcast | Status::Confirmed);
        Self {
            id: payment.id,
            at: payment.created_at,
            agent: payment.agent,
            action: payment.action,
            description: payment.summary.description,
            mandate: payment.mandate,
            outcome,
            came_to_nothing: !was_signed && payment.status != Status::Denied,
        }
    }
}

/// Runs the newest requests through the draft.
pub async fn replay(ledger: &Ledger, text: &str, limit: u32) -> Result<PolicyReplay> {
    if !(1..=MAX_REPLAYED).contains(&limit) {
        return Err(Error::invalid(format!("from 1 to {MAX_REPLAYED} payments can be replayed")));
    }
    let mut settings = ledger.config().settings.clone();
    let now = ledger.clock().now();
    let rules = load_policy(&mut settings, &policy_file::parse(text)?, &Seed::trial(now), now)?.rules;

    let everything = Sieve::new(&settings, HistoryFilter::default())?;
    let mut requests = Vec::new();
    report::scan(ledger, &Principal::Admin, &everything, Way::NewestFirst, |payment| {
        if payment.agent.is_some() && payment.action.purpose == Purpose::Spend {
            requests.push(PastRequest::from(payment));
        }
        Ok(requests.len() < limit as usize)
    })
    .await?;
    Ok(compare_decisions(&settings, &rules, requests))
}

/// Decides the requests in their order, as if each had settled at once.
fn compare_decisions(settings: &Settings, rules: &Rules, mut requests: Vec<PastRequest>) -> PolicyReplay {
    let mut usage = MemoryUsage::default();
    for contact in &settings.contacts {
        if contact.trust >= Trust::Known {
            usage.know(&contact.address);
        }
    }
    requests.sort_by_key(|request| (request.at, request.id));
    let replayed = requests.len();

    let mut differences = Vec::new();
    for mut request in requests {
        // Today's groups and contacts count, not those of the time.
        let agent = request.agent.and_then(|id| settings.agent(id));
        if let Some(agent) = agent {
            request.action.payer = settings.payer(agent);
        }
        for leg in &mut request.action.legs {
            leg.trust = settings.trust(&leg.asset.network, &leg.recipient);
        }

        let (would_be, why) = decide_again(rules, &usage, &request);
        if would_be != Outcome::Deny && !request.came_to_nothing {
            usage.record(rules, &request.action, request.at, would_be == Outcome::Approve);
        }
        if would_be != request.outcome {
            differences.push(ReplayDifference {
                payment_id: request.id,
                created_at: request.at,
                agent: agent.map(|agent| agent.name.clone()),
                description: request.description,
                was: request.outcome,
                would_be,
                why,
            });
        }
    }
    let changed = differences.len();
    differences.truncate(MAX_DIFFERENCES);
    PolicyReplay { replayed, changed, differences }
}

/// The outcome under the draft, with its reasons.
fn decide_again(rules: &Rules, usage: &MemoryUsage, request: &PastRequest) -> (Outcome, Vec<String>) {
    match decide(rules, &request.action, usage, request.at) {
        Decision::Allow => (Outcome::Allow, Vec::new()),
        Decision::Approve { quorums, reasons, .. } => {
            if request.outcome == Outcome::Allow && is_agreed(request.mandate.as_ref(), &quorums) {
                return (Outcome::Allow, Vec::new());
            }
            (Outcome::Approve, reasons)
        }
        Decision::Deny { violations } => {
            let mut reasons = Vec::new();
            for violation in violations {
                reasons.push(format!("{}: {}", violation.rule, violation.message));
            }
            (Outcome::Deny, reasons)
        }
    }
}

/// Whether people agreed to it beforehand, as a run of a schedule or a row of a batch.
fn is_agreed(mandate: Option<&Mandate>, quorums: &[Quorum]) -> bool {
    match mandate {
        Some(Mandate::Schedule { .. } | Mandate::TopUp { .. }) => quorums.is_empty(),
        Some(Mandate::Batch { approval, .. }) => approval.is_some(),
        Some(Mandate::Step { .. }) => true,
        Some(Mandate::Bill { .. } | Mandate::Refill) | None => false,
    }
}
