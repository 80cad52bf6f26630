//! Writes down what the chain has shown. Only here does a signed payment give budget back.

use agentpay_chain::calldata::{Flow, FlowKind};
use agentpay_chain::search::Sighting;
use agentpay_ledger::{Delegation, Hold, Intention, Lane, Mined, Payment, Stage, Tx};
use agentpay_policy::{Leg, Measure};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use serde_json::json;

use super::allowances::{self, Slot, grant};
use super::delegation;
use super::observe::Findings;
use crate::names;
use crate::outside::nonces::{note_mined_count, report_outside_nonce};
use crate::pay::plan::{self, Plan};
use crate::pay::{ending, nonce, price, record};

/// A payment is signed anew at most this often after losing its nonce to another of ours.
const MAX_NONCES: usize = 4;

/// Sets the status by the receipt. It moves no budget.
pub fn show_mined(payment: &mut Payment, mined: Mined) -> Result<()> {
    let hash = &mined.receipt.tx_hash;
    let failed = |code, message: String| Some(Error::new(code, message));
    (payment.status, payment.failure) = match payment.attempts[mined.attempt].intention {
        Intention::Cancel => (
            Status::Cancelled,
            failed(Code::Cancelled, format!("the payment was cancelled by the transaction {hash}")),
        ),
        _ if !mined.receipt.success => (
            Status::Reverted,
            failed(Code::Reverted, format!("the transaction {hash} reverted; only its fee was paid")),
        ),
        _ if !Findings::of(&mined)?.as_asked => (
            Status::Reverted,
            failed(
                Code::Reverted,
                format!("the transaction {hash} succeeded, but the token did not log what was asked of it"),
            ),
        ),
        _ => (Status::Confirmed, None),
    };
    payment.warnings.retain(|warning| !warning.starts_with("the outcome of sending is unknown"));
    if payment.status == Status::Confirmed && (payment.cancel_requested || payment.yielded) {
        payment.warn("the payment went through before it could be stopped");
    }
    // Whatever a node once said of it, this is the version to send again after a reorg.
    let version = &mut payment.attempts[mined.attempt];
    (version.offered, version.refused) = (true, false);
    payment.cancel_requested |= version.intention == Intention::Cancel;
    payment.mined = Some(mined);
    Ok(())
}

/// Equal requests on one nonce can have the very same bytes. They are then the payment's that the daemon
/// is sending, which would otherwise be signed again, whichever of them a node gave the receipt for.
fn rightful_owner(tx: &Tx, payment: Payment, mined: Mined) -> Result<(Payment, Mined)> {
    if matches!(payment.stage(), Stage::Unsent | Stage::Yielded) {
        let nonce = payment.nonce.unwrap_or_default();
        for sending in
            tx.in_lane(&payment.lane(), Stage::Sending, Some(nonce..nonce + 1), nonce::MAX_RIVALS)?
        {
            if let Some(attempt) = sending.version_with(&mined.receipt.tx_hash) {
                return Ok((sending, Mined { attempt, ..mined }));
            }
        }
    }
    Ok((payment, mined))
}

pub fn mined(tx: &mut Tx, payment: Payment, mined: Mined, is_final: bool) -> Result<()> {
    let (mut payment, mined) = rightful_owner(tx, payment, mined)?;
    let (lane, nonce) = (payment.lane(), payment.nonce.unwrap_or_default());
    // Of those with the same bytes, only one was paid.
    let others = tx.in_lane(&lane, Stage::Mined, Some(nonce..nonce + 1), nonce::MAX_RIVALS)?;
    if others.iter().any(|other| {
        other.id != payment.id
            && other.mined.as_ref().is_some_and(|it| it.receipt.tx_hash == mined.receipt.tx_hash)
    }) {
        return Ok(());
    }
    let cancelled = payment.attempts[mined.attempt].intention == Intention::Cancel;
    let is_final = is_final && !(cancelled && payment.has_open_delegation());
    if !is_final && payment.mined.as_ref() == Some(&mined) {
        return Ok(());
    }
    show_mined(&mut payment, mined.clone())?;
    delegation::show_gone_through(&mut payment);
    // A rate of payments is about when they are made, so it does not wait for finality.
    if let Some(count) = payment.count_hold.take_if(|_| !cancelled) {
        tx.settle(count, Amount::whole(1))?;
    }
    if !is_final {
        return tx.save(&mut payment);
    }
    if let Some(gas) = payment.gas_hold.take() {
        tx.settle(gas, price::in_coin(mined.receipt.fee_wei.0))?;
    }
    if mined.receipt.success && !cancelled {
        settle_legs(tx, &mut payment, &mined)?;
    }
    record::release(tx, &mut payment)?;
    payment.is_final = true;
    tx.audit(
        "daemon",
        "settled",
        json!({ "payment_id": payment.id, "status": payment.status, "receipt": mined.receipt }),
    )?;
    tx.save(&mut payment)?;
    let span = if cancelled { 1 } else { payment.nonce_span() };
    (nonce..nonce + span)
        .try_for_each(|used| close_nonce(tx, &lane, used, Some(&payment), &mined.receipt.tx_hash))
}

/// A token that logs nothing may still have moved, so only a revert gives an amount back.
fn settle_legs(tx: &mut Tx, payment: &mut Payment, mined: &Mined) -> Result<()> {
    let Plan::Transaction { flows, simulated, message, .. } = plan::of(payment)? else { return Ok(()) };
    let (findings, block) = (Findings::of(mined)?, mined.receipt.block_number);
    let holds: Vec<(Leg, Hold)> =
        payment.action.legs.clone().into_iter().zip(payment.leg_holds.drain(..)).collect();
    for (index, (leg, hold)) in holds.into_iter().enumerate() {
        match flows.get(index) {
            Some(_) if simulated => tx.settle(hold, Amount::ZERO)?,
            Some(flow) if flow.kind != FlowKind::Transfer && flow.owner == message.from => {
                if let Some(slot) = Slot::set_by(flow)
                    && flow.kind != FlowKind::AddAllowance
                    && findings.as_asked
                {
                    let unspent = findings.unspent.unwrap_or(U256::ZERO);
                    allowances::overwritten(tx, &payment.lane(), slot, block, unspent)?;
                }
                grant(tx, payment, flow, leg, hold, block)?;
            }
            _ => tx.settle(hold, leg.counted())?,
        }
    }
    if simulated {
        correct_simulation(tx, payment, &flows, &findings.flows, block)?;
    }
    Ok(())
}

/// Charges what a call really took in place of what its simulation did.
fn correct_simulation(
    tx: &mut Tx,
    payment: &mut Payment,
    expected: &[Flow],
    actual: &[Flow],
    block: u64,
) -> Result<()> {
    let config = tx.config();
    let network = names::stored_network(&config.settings, &payment.action.network)?;
    let mut legs = Vec::new();
    for flow in actual {
        let leg = plan::leg_of_flow(&config.settings, network, flow);
        let footprint = payment.action.footprint_of(&leg);
        if flow.kind == FlowKind::Transfer {
            tx.charge(Measure::Amount, &footprint, leg.counted())?;
        } else {
            grant(
                tx,
                payment,
                flow,
                leg.clone(),
                tx.hold(Measure::Amount, &footprint, leg.counted())?,
                block,
            )?;
        }
        let foreseen = expected.iter().any(|it| {
            (it.token, it.to, it.kind) == (flow.token, flow.to, flow.kind) && it.amount >= flow.amount
        });
        if !foreseen {
            let effect = crate::pay::resolve::describe(&leg, flow.kind);
            payment.warn(format!("the call did more than its simulation showed: {effect}"));
            tx.alert_about(
                payment.agent.map_or(agentpay_ledger::Blame::Nobody, agentpay_ledger::Blame::Agent),
                "simulation_missed",
                &payment.id.to_string(),
                &format!("payment {} did more than its simulation showed: {effect}", payment.id),
            )?;
        }
        legs.push(leg);
    }
    payment.action.legs.splice(..expected.len(), legs);
    payment.summary = crate::pay::resolve::summary(
        &config.settings,
        &payment.action,
        &payment.summary.command,
        payment.summary.description.clone(),
    )?;
    Ok(())
}

/// A reorg took its block away.
pub fn unmined(tx: &mut Tx, mut payment: Payment) -> Result<()> {
    let Some(mined) = payment.mined.take() else { return Ok(()) };
    // It was on the chain once, so it is followed like any payment that was sent, unless it never was ours to send.
    payment.yielded &= !payment.broadcast;
    let lane = payment.lane();
    let nonce = payment.nonce.unwrap_or_default();
    payment.yielded |= !tx.in_lane(&lane, Stage::Sending, Some(nonce..nonce + 1), 1)?.is_empty();
    payment.status = if payment.broadcast && !payment.yielded { Status::Broadcast } else { Status::Signed };
    payment.failure = None;
    payment.warn(format!(
        "block {} is no longer on the chain, so the payment is in flight again",
        mined.receipt.block_number
    ));
    tx.audit(
        "daemon",
        "reorged",
        json!({ "payment_id": payment.id, "block_number": mined.receipt.block_number }),
    )?;
    tx.save(&mut payment)
}

/// A transaction was seen on a nonce of ours. Says whether it is that of an open payment.
pub fn sighted(tx: &mut Tx, lane: &Lane, nonce: u64, sighting: &Sighting, is_final: bool) -> Result<bool> {
    let hash = sighting.hash.to_string();
    if sighting.by_authorization
        && let Some(mut holder) = delegation::holder_of(tx, lane, nonce)?
    {
        if is_final && holder.version_with(&hash).is_none() {
            delegation::note_outcome(tx, &mut holder, Delegation::InForce)?;
            close_nonce(tx, lane, nonce, Some(&holder), &hash)?;
        }
        return Ok(false);
    }

    let payments = tx.transactions_on(lane, nonce..nonce + 1)?;
    let is_mined_as =
        |payment: &&Payment| payment.mined.as_ref().is_some_and(|it| it.receipt.tx_hash == hash);
    let settled = payments.iter().filter(is_mined_as).find(|payment| payment.is_final);
    if settled.is_none() && payments.iter().any(|payment| payment.version_with(&hash).is_some()) {
        return Ok(true);
    }
    let is_open = payments.iter().any(|payment| !payment.is_final);
    if settled.is_none() && is_open && nonce >= tx.lane(lane)?.dismissed_count {
        report_outside_nonce(tx, lane, nonce)?;
    }
    if is_final {
        close_nonce(tx, lane, nonce, settled.filter(|payment| !payment.adopted), &hash)?;
    }
    Ok(false)
}

/// A final transaction has used the nonce, which proves every other signature on it dead.
fn close_nonce(tx: &mut Tx, lane: &Lane, nonce: u64, winner: Option<&Payment>, hash: &str) -> Result<()> {
    if let Some(mut holder) = delegation::holder_of(tx, lane, nonce)? {
        delegation::note_outcome(tx, &mut holder, Delegation::Dead)?;
    }
    let mut finished = Vec::from_iter(winner.filter(|it| it.is_final).map(|it| it.id));
    for mut dead in tx.on_nonce(lane, nonce)? {
        if !dead.has_open_delegation() {
            finished.push(dead.id);
            close_dead(tx, dead, nonce, winner, hash)?;
        } else if !dead.yielded {
            dead.warn(format!("its delegation can be used until nonce {} is used too", nonce + 1));
            dead.yielded = true;
            dead.status = Status::Signed;
            dead.mined = None;
            tx.save(&mut dead)?;
        }
    }

    let mut state = tx.lane(lane)?;
    state.final_count = state.final_count.max(nonce + 1);
    // Noted while an enclosed nonce is still known to be ours, so that it raises no alert.
    let on_this_nonce = winner.filter(|winner| winner.nonce == Some(nonce));
    note_mined_count(tx, lane, &mut state, nonce + on_this_nonce.map_or(1, Payment::nonce_span))?;
    state.enclosed.retain(|(_, holder)| !finished.contains(holder));
    tx.save_lane(lane, &state)
}

fn close_dead(
    tx: &mut Tx,
    mut dead: Payment,
    nonce: u64,
    winner: Option<&Payment>,
    hash: &str,
) -> Result<()> {
    record::release(tx, &mut dead)?;
    dead.mined = None;
    tx.audit("daemon", "proven_dead", json!({ "payment_id": dead.id, "nonce": nonce, "by": hash }))?;
    if delegation::has_gone_through(&dead) {
        delegation::show_gone_through(&mut dead);
        dead.is_final = true;
        return tx.save(&mut dead);
    }

    let (by, hint) = match winner {
        Some(winner) => (
            format!("payment {}", winner.id),
            "to pay after all, run the command again, with a new key if it had one",
        ),
        None => {
            dead.replaced_by = Some(hash.into());
            let hint =
                "that transaction may have paid the same; if it did not, run the command with a new key";
            (format!("the outside transaction {hash}"), hint)
        }
    };
    // An outside transaction may be the owner's own replacement of this very payment, so it is never made up for.
    if winner.is_some() && dead.version_with(hash).is_none() && deserves_another_nonce(&dead) {
        dead.warn(format!("{by} took its nonce {nonce}, so it is signed anew"));
        dead.status = Status::Approved;
        dead.nonce = None;
        dead.attempts.pop_if(|attempt| attempt.signed.is_none());
        return tx.save(&mut dead);
    }
    let earlier = dead.failure.take().map(|why| format!("{}; ", why.message)).unwrap_or_default();
    let message = format!("{earlier}its nonce {nonce} was used by {by}, so it can never be paid");
    ending::close_unsigned(tx, &mut dead, Status::Cancelled, Error::new(Code::Cancelled, message).hint(hint))
}

fn deserves_another_nonce(dead: &Payment) -> bool {
    let nonces: std::collections::BTreeSet<_> = dead.attempts.iter().map(|attempt| attempt.nonce).collect();
    dead.broadcast
        && !dead.yielded
        && !dead.cancel_requested
        && !dead.may_be_paid_elsewhere
        && dead.options.nonce.is_none()
        && dead.nonce_span() == 1
        && nonces.len() < MAX_NONCES
}
