//! What the rules say of the steps that have yet to begin.

use agentpay_ledger::{Config, Payment, Settings, Tx};
use agentpay_policy::{Action, Decision, decide, require_ratings};
use agentpay_protocol::Result;

/// A step is the act of whoever pays for its head, by the settings of this moment.
fn bring_up_to_date(settings: &Settings, head: &Action, step: &mut Action) {
    step.payer = head.payer.clone();
    step.category.clone_from(&head.category);
    step.has_memo = head.has_memo;
    step.prices.clone_from(&head.prices);
    step.ratings.clone_from(&head.ratings);
    for leg in &mut step.legs {
        leg.trust = settings.trust(&step.network, &leg.recipient);
    }
    if let Some((contract, trust)) = &mut step.contract {
        *trust = settings.trust(&step.network, contract);
    }
}

fn judge(tx: &Tx, config: &Config, action: &Action, network_name: &str) -> Decision {
    let mut decision = decide(&config.rules, action, tx, tx.now);
    if let Decision::Deny { violations } = &mut decision {
        for violation in violations {
            violation.message.push_str(&format!(" (for a step on {network_name})"));
        }
    }
    decision
}

/// Each step holds its budget once it is judged, so that the later ones and the head find it used. The
/// caller gives that back.
pub(crate) fn hold_and_judge_steps(tx: &Tx, config: &Config, head: &mut Payment) -> Result<Vec<Decision>> {
    let mut decisions = Vec::new();
    let Some(work) = &mut head.work else { return Ok(decisions) };
    for step in work.steps.iter_mut().filter(|step| step.is_unstarted()) {
        let network_name = &step.draft.summary.network_name;
        for action in [&mut step.draft.action].into_iter().chain(&mut step.delivers) {
            bring_up_to_date(&config.settings, &head.action, action);
            decisions.push(judge(tx, config, action, network_name));
        }
        // A step's own payment gets a permit later, and what it delivers never does.
        if let Some(delivery) = &step.delivers {
            decisions.push(require_ratings(&config.rules, delivery, Decision::Allow));
        }
        tx.hold_budget(&mut step.draft)?;
        decisions.extend(hold_and_judge_steps(tx, config, &mut step.draft)?);
    }
    Ok(decisions)
}
