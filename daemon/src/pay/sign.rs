//! The daemon's only call of the signer.

use agentpay_chain::transaction::assemble;
use agentpay_ledger::{Attempt, Intention, Payment, Recorded, Signed, ToSign, Tx};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Error, Result};
use agentpay_vault::{SignError, Signature, Signer};
use alloy_primitives::keccak256;
use uuid::Uuid;

use super::plan::{self, Plan};
use super::record;
use crate::Engine;
use crate::pay::ending;
use crate::principal::require_movable;

fn signature(signer: &dyn Signer, account: &str, payload: &[u8]) -> Result<Signature, SignError> {
    signer.sign(account, payload)
}

/// Saves a new attempt. A signer in this process signs it in the same job, whose result nobody gets
/// before its commit; any other is given the bytes only after that commit.
pub fn record(
    tx: &mut Tx,
    signer: &dyn Signer,
    payment: &mut Payment,
    attempt: Attempt,
) -> Result<Option<ToSign>> {
    if !signer.is_in_process() {
        return tx.save_attempt(payment, attempt);
    }
    let signature =
        signature(signer, &payment.action.payer.wallet, &attempt.payload).map_err(Error::internal)?;
    payment.attempts.push(attempt);
    save_signed(tx, payment, payment.attempts.len() - 1, signature)
}

impl Engine {
    /// Signs the recorded bytes, so nothing can differ from them. The signature is stored before
    /// anybody sees it: an attempt without one has released nothing.
    pub(crate) async fn sign(&self, mut recorded: Recorded) -> Result<Payment> {
        loop {
            let signature = signature(&*self.signer, recorded.account(), recorded.payload());
            let (id, attempt) = (recorded.payment(), recorded.attempt());
            match self.ledger.record(move |tx| store(tx, id, attempt, signature)).await? {
                (_, Some(enclosing)) => recorded = enclosing,
                (payment, None) => return Ok(payment),
            }
        }
    }

    /// Signs an attempt that was recorded just before a crash.
    pub(crate) async fn sign_leftover(&self, payment: Payment) -> Result<Payment> {
        if payment.is_final || payment.attempts.last().is_none_or(|attempt| attempt.signed.is_some()) {
            return Ok(payment);
        }
        let id = payment.id;
        let leftover = self.ledger.record(move |tx| {
            let payment = tx.payment(id)?;
            require_movable(&tx.config().settings, &payment)?;
            Ok((payment, tx.unsigned_attempt(id)?))
        });
        match leftover.await? {
            (_, Some(recorded)) => self.sign(recorded).await,
            (payment, None) => Ok(payment),
        }
    }
}

fn store(
    tx: &mut Tx,
    id: Uuid,
    index: usize,
    signature: Result<Signature, SignError>,
) -> Result<(Payment, Option<ToSign>)> {
    let mut payment = tx.payment(id)?;
    let is_first = payment.versions().next().is_none();
    if payment.is_final || payment.attempts.get(index).is_none_or(|attempt| attempt.signed.is_some()) {
        return Ok((payment, None));
    }
    let to_sign = match signature {
        Ok(signature) => save_signed(tx, &mut payment, index, signature)?,
        Err(error) if is_first => {
            give_nonce_back(tx, &mut payment)?;
            ending::close_unsigned(tx, &mut payment, Status::Denied, Error::internal(error))?;
            None
        }
        Err(error) => return Err(Error::internal(error)),
    };
    Ok((payment, to_sign))
}

fn save_signed(
    tx: &mut Tx,
    payment: &mut Payment,
    index: usize,
    Signature(signature): Signature,
) -> Result<Option<ToSign>> {
    let attempt = &mut payment.attempts[index];
    let (raw, hash) = match attempt.nonce {
        Some(_) => assemble(&attempt.payload, &signature)?,
        None => (Vec::new(), keccak256(&attempt.payload)),
    };
    attempt.signed = Some(Signed { signature: signature.to_vec(), hash: hash.to_string(), raw });
    if attempt.intention == Intention::Enclose {
        let price = attempt.price;
        let enclosing = record::transaction(tx, payment, Intention::Pay, price)?;
        return tx.save_attempt(payment, enclosing);
    }
    // No chain shows what becomes of a signed message, so there is nothing to follow.
    if payment.nonce.is_none() && matches!(plan::of(payment)?, Plan::Signature { authorization: None, .. }) {
        payment.count_hold.take().map(|hold| tx.settle(hold, Amount::whole(1))).transpose()?;
        super::shares::note_unpaid(tx, payment)?;
        payment.is_final = true;
    }
    tx.save(payment).map(|()| None)
}

/// For a payment of which no signature has left the daemon.
pub fn give_nonce_back(tx: &mut Tx, payment: &mut Payment) -> Result<()> {
    let lane = payment.lane();
    let mut state = tx.lane(&lane)?;
    state.enclosed.retain(|(_, holder)| *holder != payment.id);
    state.last_unsent = state.last_unsent.filter(|(nonce, _)| Some(*nonce) != payment.nonce);
    payment.nonce = None;
    tx.save_lane(&lane, &state)
}
