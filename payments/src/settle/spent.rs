//! Turns the holds of a signature that took effect into what was spent, or into allowances in force.

use agentpay_ledger::{Blame, Payment, Tx};
use agentpay_policy::{Leg, Measure};
use agentpay_protocol::attempt::Findings;
use agentpay_protocol::plan::{Flow, FlowKind, Plan};
use agentpay_protocol::{Amount, Result};
use agentpay_rail::Slot;

use super::{allowances, channels};
use crate::context::NetworkContext;
use crate::swap_terms;

/// A rate of payments is about when they are made, so it does not wait for finality.
pub fn count_payment(tx: &Tx, payment: &mut Payment) -> Result<()> {
    if let Some(count) = payment.count_hold.take() {
        tx.settle(count, Amount::whole(1))?;
    }
    Ok(())
}

/// A token that logs nothing may still have moved, so the findings give no amount back.
pub fn settle_legs(
    tx: &mut Tx,
    context: &NetworkContext,
    payment: &mut Payment,
    findings: &Findings,
    block: u64,
) -> Result<()> {
    if let Some(traded) = findings.traded {
        swap_terms::note_loss(payment, traded);
    }
    let wallet = payment.account();
    let flows = payment.plan()?.flows(&wallet);
    let is_simulated = matches!(payment.plan()?, Plan::Transaction { simulated: true, .. });
    let legs = payment.action.legs.clone();
    let holds = std::mem::take(&mut payment.leg_holds);
    for (index, (leg, hold)) in legs.into_iter().zip(holds).enumerate() {
        match flows.get(index) {
            _ if payment.deposit.is_some() => channels::keep_deposit(payment, leg, hold, block),
            Some(_) if is_simulated => tx.settle(hold, Amount::ZERO)?,
            Some(flow) if flow.kind != FlowKind::Transfer && flow.owner == wallet => {
                if let Some(slot) = Slot::set_by(flow)
                    && flow.kind.overwrites()
                    && findings.as_asked
                {
                    let unspent = findings.unspent.unwrap_or_default();
                    allowances::overwritten(tx, context.rail, &payment.lane(), &slot, block, unspent)?;
                }
                tx.grant(payment, flow, leg, hold, block)?;
            }
            _ => tx.settle(hold, leg.counted())?,
        }
    }
    if is_simulated {
        correct_simulation(tx, context, payment, &flows, &findings.flows, block)?;
    } else if findings.traded.is_some() {
        charge_found(tx, context, payment, &[], &findings.flows, block)?;
    }
    Ok(())
}

fn covers(expected: &Flow, actual: &Flow) -> bool {
    let is_alike = expected.token == actual.token && expected.to == actual.to && expected.kind == actual.kind;
    is_alike && expected.amount >= actual.amount
}

/// Charges what a call really took in place of what its simulation did.
fn correct_simulation(
    tx: &Tx,
    context: &NetworkContext,
    payment: &mut Payment,
    expected: &[Flow],
    actual: &[Flow],
    block: u64,
) -> Result<()> {
    let legs = charge_found(tx, context, payment, expected, actual, block)?;
    payment.action.legs.splice(..expected.len(), legs);
    let description = payment.summary.description.clone();
    payment.summary = context.summary(&payment.action, &payment.summary.command, description)?;
    Ok(())
}

/// Raises an alert for each flow that was not expected.
fn charge_found(
    tx: &Tx,
    context: &NetworkContext,
    payment: &mut Payment,
    expected: &[Flow],
    actual: &[Flow],
    block: u64,
) -> Result<Vec<Leg>> {
    let mut legs = Vec::new();
    for flow in actual {
        let leg = context.leg_of_flow(flow);
        let footprint = payment.action.footprint_of(&leg);
        if flow.kind == FlowKind::Transfer {
            tx.charge(Measure::Amount, &footprint, leg.counted())?;
        } else {
            let hold = tx.hold(Measure::Amount, &footprint, leg.counted())?;
            tx.grant(payment, flow, leg.clone(), hold, block)?;
        }
        if !expected.iter().any(|foreseen| covers(foreseen, flow)) {
            let surprise =
                format!("did more than its simulation showed: {}", context.describe(&leg, flow.kind));
            payment.warn(format!("the call {surprise}"));
            let blame = payment.agent.map_or(Blame::Nobody, Blame::Agent);
            let id = payment.id.to_string();
            tx.alert_about(blame, "simulation_missed", &id, &format!("payment {id} {surprise}"))?;
        }
        legs.push(leg);
    }
    Ok(legs)
}
