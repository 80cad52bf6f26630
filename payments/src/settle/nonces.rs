//! A final transaction on a nonce proves every other signature on it dead.

use agentpay_ledger::{Delegation, Lane, Payment, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::view::Status;
use agentpay_rail::{Rails, Sighting};

use super::{dead, delegation};
use crate::outside::nonces::{note_mined_count, report_outside_nonce};

/// A transaction was seen on a nonce for which none of ours has a receipt.
pub fn used(tx: &mut Tx, rails: Rails, lane: &Lane, nonce: u64, by: &Sighting, is_final: bool) -> Result<()> {
    let hash = &by.hash;
    if by.by_delegation
        && let Some(mut holder) = delegation::holder_of(tx, lane, nonce)?
    {
        if is_final && holder.version_with(hash).is_none() {
            delegation::note_outcome(tx, &mut holder, Delegation::InForce)?;
            close(tx, rails, lane, nonce, Some(&holder), hash)?;
        }
        return Ok(());
    }
    let payments = tx.transactions_on(lane, nonce..nonce + 1)?;
    if by.by_delegation
        && let Some(own) = payments.iter().find(|payment| delegation::is_bare_and_not_dead(payment))
    {
        if is_final {
            let own = delegation::note_carried(tx, own.clone(), hash)?;
            close(tx, rails, lane, nonce, Some(&own), hash)?;
        }
        return Ok(());
    }
    let settled = payments.iter().find(|payment| payment.is_final && payment.is_mined_as(hash));
    if settled.is_none() {
        // It is an open payment's own, and is settled by its receipt.
        if payments.iter().any(|payment| payment.version_with(hash).is_some()) {
            return Ok(());
        }
        let is_open = payments.iter().any(|payment| !payment.is_final);
        if is_open && nonce >= tx.lane(lane)?.dismissed_count {
            report_outside_nonce(tx, rails, lane, nonce)?;
        }
    }
    if is_final {
        close(tx, rails, lane, nonce, settled.filter(|payment| !payment.adopted), hash)?;
    }
    Ok(())
}

/// `winner` is the payment whose final transaction `hash` has used the nonce, if it is ours.
pub fn close(
    tx: &mut Tx,
    rails: Rails,
    lane: &Lane,
    nonce: u64,
    winner: Option<&Payment>,
    hash: &str,
) -> Result<()> {
    if let Some(mut holder) = delegation::holder_of(tx, lane, nonce)? {
        delegation::note_outcome(tx, &mut holder, Delegation::Dead)?;
    }
    let mut finished = Vec::new();
    if let Some(winner) = winner
        && winner.is_final
    {
        finished.push(winner.id);
    }
    for mut loser in tx.on_nonce(lane, nonce)? {
        if !loser.has_open_delegation() {
            finished.push(loser.id);
            dead::by_nonce(tx, loser, nonce, winner, hash)?;
        } else if !loser.yielded {
            loser.warn(format!("its delegation can be used until nonce {} is used too", nonce + 1));
            loser.yielded = true;
            loser.status = Status::Signed;
            loser.mined = None;
            tx.save(&mut loser)?;
        }
    }

    let mut state = tx.lane(lane)?;
    state.final_count = state.final_count.max(nonce + 1);
    // Noted while an enclosed nonce is still known to be ours, so that it raises no alert.
    let span = match winner {
        Some(winner) if winner.nonce() == Some(nonce) => winner.nonce_span(),
        _ => 1,
    };
    note_mined_count(tx, rails, lane, &mut state, nonce + span)?;
    state.enclosed.retain(|(_, holder)| !finished.contains(holder));
    tx.save_lane(lane, &state)
}
