//! Writes down what the chain has shown. Only here does a signed payment give budget back.

use agentpay_chain::address::canonical;
use agentpay_chain::calldata::{Flow, FlowKind};
use agentpay_ledger::{Grant, Hold, Intention, Lane, Mined, Payment, Stage, Tx};
use agentpay_policy::{Leg, Measure};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use serde::Deserialize;
use serde_json::json;

use super::allowance;
use super::observe::Findings;
use crate::names;
use crate::pay::plan::{self, Plan};
use crate::pay::{ending, nonce, price, record};

/// A payment is signed anew at most this often after losing its nonce to another of ours.
const MAX_NONCES: usize = 4;

fn findings(mined: &Mined) -> Result<Findings> {
    Findings::deserialize(&mined.findings).map_err(Error::internal)
}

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
        _ if !findings(&mined)?.as_asked => (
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

pub fn mined(tx: &mut Tx, mut payment: Payment, mined: Mined, is_final: bool) -> Result<()> {
    let (lane, nonce) = (payment.lane(), payment.nonce.unwrap_or_default());
    // Equal requests on one nonce can have the very same bytes, and only one of them was paid.
    let others = tx.in_lane(&lane, Stage::Mined, Some(nonce..nonce + 1), nonce::MAX_RIVALS)?;
    if others.iter().any(|other| {
        other.id != payment.id
            && other.mined.as_ref().is_some_and(|it| it.receipt.tx_hash == mined.receipt.tx_hash)
    }) {
        return Ok(());
    }
    let cancelled = payment.attempts[mined.attempt].intention == Intention::Cancel;
    show_mined(&mut payment, mined.clone())?;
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
    let (findings, block) = (findings(mined)?, mined.receipt.block_number);
    let holds: Vec<(Leg, Hold)> =
        payment.action.legs.clone().into_iter().zip(payment.leg_holds.drain(..)).collect();
    for (index, (leg, hold)) in holds.into_iter().enumerate() {
        match flows.get(index) {
            Some(_) if simulated => tx.settle(hold, Amount::ZERO)?,
            Some(flow) if flow.kind != FlowKind::Transfer && flow.owner == message.from => {
                if flow.kind != FlowKind::AddAllowance && findings.as_asked {
                    allowance::overwritten(
                        tx,
                        &payment.lane(),
                        &leg,
                        flow.kind,
                        block,
                        findings.unspent.unwrap_or(U256::ZERO),
                    )?;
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

/// Keeps an allowance on hold until it is spent or zeroed.
pub fn grant(
    tx: &Tx,
    payment: &mut Payment,
    flow: &Flow,
    leg: Leg,
    hold: Hold,
    since_block: u64,
) -> Result<()> {
    if flow.amount.is_zero() {
        return tx.settle(hold, Amount::ZERO);
    }
    let keeper =
        (flow.kind == FlowKind::SetPermit2Allowance).then(|| canonical(agentpay_chain::abi::PERMIT2));
    payment.grants.push(Grant { leg, keeper, since_block, hold });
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

/// A transaction was seen on a nonce of ours. Says whether it is one that we signed.
pub fn sighted(tx: &mut Tx, lane: &Lane, nonce: u64, hash: &str, is_final: bool) -> Result<bool> {
    let rivals = tx.on_nonce(lane, nonce)?;
    if rivals.iter().flat_map(Payment::versions).any(|(.., signed)| signed.hash == hash) {
        return Ok(true);
    }
    if !rivals.is_empty() {
        nonce::alert_outside_use(tx, lane, nonce)?;
    }
    if is_final {
        close_nonce(tx, lane, nonce, None, hash)?;
    }
    Ok(false)
}

/// A final transaction has used the nonce, which proves every other signature on it dead.
fn close_nonce(tx: &mut Tx, lane: &Lane, nonce: u64, winner: Option<&Payment>, hash: &str) -> Result<()> {
    let mut state = tx.lane(lane)?;
    state.final_count = state.final_count.max(nonce + 1);
    let mut finished: Vec<_> = winner.map(|winner| winner.id).into_iter().collect();
    for mut dead in tx.on_nonce(lane, nonce)? {
        finished.push(dead.id);
        record::release(tx, &mut dead)?;
        let by = winner.map_or_else(
            || format!("the outside transaction {hash}"),
            |winner| format!("payment {}", winner.id),
        );
        tx.audit("daemon", "proven_dead", json!({ "payment_id": dead.id, "nonce": nonce, "by": hash }))?;
        // An outside transaction may be the owner's own replacement of this very payment, so it is never made up for.
        if winner.is_some() && deserves_another_nonce(&dead) {
            dead.warn(format!("{by} took its nonce {nonce}, so it is signed anew"));
            (dead.status, dead.nonce, dead.mined) = (Status::Approved, None, None);
            dead.attempts.pop_if(|attempt| attempt.signed.is_none());
            tx.save(&mut dead)?;
            continue;
        }
        let earlier = dead.failure.take().map(|why| format!("{}; ", why.message)).unwrap_or_default();
        let why = Error::new(
            Code::Cancelled,
            format!("{earlier}its nonce {nonce} was used by {by}, so it can never be paid"),
        );
        dead.mined = None;
        if winner.is_none() {
            dead.replaced_by = Some(hash.into());
        }
        ending::close_unsigned(
            tx,
            &mut dead,
            Status::Cancelled,
            why.hint("to pay after all, run the command again, with a new key if it had one"),
        )?;
    }
    // Noted while the enclosed nonce is still known to be ours, so that it raises no alert.
    nonce::note_mined_count(
        tx,
        lane,
        &mut state,
        nonce
            + winner
                .filter(|it| it.status != Status::Cancelled && it.nonce == Some(nonce))
                .map_or(1, Payment::nonce_span),
    )?;
    state.enclosed.retain(|(_, holder)| !finished.contains(holder));
    tx.save_lane(lane, &state)
}

fn deserves_another_nonce(dead: &Payment) -> bool {
    let nonces: std::collections::BTreeSet<_> = dead.attempts.iter().map(|attempt| attempt.nonce).collect();
    dead.broadcast
        && !dead.yielded
        && !dead.cancel_requested
        && dead.options.nonce.is_none()
        && dead.nonce_span() == 1
        && nonces.len() < MAX_NONCES
}
