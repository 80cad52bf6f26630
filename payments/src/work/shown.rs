//! A work's steps as people and agents see them.

use agentpay_ledger::{Payment, Progress, Settings, StepRole, WorkStep};
use agentpay_protocol::view::{Status, Step};

fn not_begun(settings: &Settings, draft: &Payment) -> Step {
    let action = &draft.action;
    let fee_asset = match action.fee_token() {
        Some(token) => Some(token.symbol.clone()),
        None => settings.network(&action.network).map(|network| network.native_symbol.clone()),
    };
    Step {
        command: draft.summary.command.clone(),
        description: draft.summary.description.clone(),
        network: draft.summary.network_name.clone(),
        max_fee: action.fee.as_ref().map(|fee| fee.max_cost),
        fee_asset: fee_asset.filter(|_| action.fee.is_some()),
        status: None,
        payment_id: None,
        tx_hash: None,
        waits_for: None,
    }
}

fn of_step(settings: &Settings, step: &WorkStep) -> Step {
    let shown = Step { waits_for: step.waits_for.clone(), ..not_begun(settings, &step.draft) };
    let is_delivered = step.role == StepRole::Completion && step.progress != Progress::Pending;
    if is_delivered && step.status != Some(Status::Confirmed) {
        return Step { status: Some(Status::Confirmed), ..shown };
    }
    Step { status: step.status, payment_id: step.payment, tx_hash: step.tx_hash.clone(), ..shown }
}

fn of_head(settings: &Settings, head: &Payment) -> Step {
    let shown = not_begun(settings, head);
    if head.versions().next().is_none() && head.mined.is_none() {
        return shown;
    }
    let tx_hash = head.mined.as_ref().map(|mined| mined.receipt.tx_hash.clone());
    Step { status: Some(head.status), payment_id: Some(head.id), tx_hash, ..shown }
}

/// In order, with the head among them. Empty for a payment that has no work.
pub fn shown_steps(settings: &Settings, head: &Payment) -> Vec<Step> {
    if head.work.is_none() {
        return Vec::new();
    }
    let mut before = Vec::new();
    let mut after = Vec::new();
    for step in head.steps() {
        if step.role.is_before_head() {
            before.push(of_step(settings, step));
        } else if !step.only_if_unpaid || step.payment.is_some() {
            after.push(of_step(settings, step));
        }
    }
    [before, vec![of_head(settings, head)], after].concat()
}
