//! Step 5: the only place that asks for a signature.
//!
//! A signature is stored before anybody sees it, so an attempt without one has released nothing.

use std::sync::Arc;

use agentpay_ledger::{Blame, FOR_GOOD, Ledger, Payment, Recorded, Signed, Stage, Tx, Uncommitted};
use agentpay_protocol::attempt::Intention;
use agentpay_protocol::external::WAITS_FOR_SIGNER;
use agentpay_protocol::guard::{Guard, Sender};
use agentpay_protocol::{Amount, Code, Error, Result};
use agentpay_rail::{Assembled, Rails};
use agentpay_signer::{SignError, Signature, Signer};
use tokio::sync::OwnedMutexGuard;
use uuid::Uuid;

use crate::errors::signer_failed;
use crate::freeze::require_not_frozen;
use crate::keyed_mutex::KeyedMutex;
use crate::principal::live_agent;
use crate::{ending, replace, shares, treasury};

/// A payment as a job has left it, and what that job has left to sign.
pub type Written = (Payment, Option<Uncommitted>);

pub struct Signing {
    ledger: Ledger,
    rails: Rails,
    signer: Arc<dyn Signer>,
    /// By payment, so that a slow signer is not asked twice for the same bytes.
    turns: KeyedMutex<Uuid>,
}

impl Signing {
    pub fn new(ledger: Ledger, rails: Rails, signer: Arc<dyn Signer>) -> Self {
        Self { ledger, rails, signer, turns: KeyedMutex::default() }
    }

    /// Held from before an attempt is recorded until its signature is stored.
    pub async fn turn(&self, payment: Uuid) -> OwnedMutexGuard<()> {
        self.turns.lock(payment).await
    }

    /// Signs the recorded bytes, so nothing can differ from them.
    pub async fn sign(&self, mut recorded: Recorded) -> Result<Payment> {
        let rails = self.rails;
        let is_resumed = recorded.is_resumed();
        let frozen_by_itself = recorded.frozen_by_itself().to_vec();
        loop {
            let answer = self.signer.sign(&recorded).await;
            let outage = match &answer {
                Err(error @ SignError::Unavailable(_)) => Some(error.clone()),
                _ => None,
            };
            let arrival =
                Arrival { recorded, answer, is_resumed, frozen_by_itself: frozen_by_itself.clone() };
            match self.ledger.record(move |tx| store(tx, rails, arrival)).await? {
                // A delegation is followed by the transaction around it.
                (_, Some(enclosing)) => recorded = enclosing,
                (payment, None) => {
                    return match outage {
                        Some(error) if payment.awaits_signature() => Err(signer_failed(error)),
                        _ => Ok(payment),
                    };
                }
            }
        }
    }

    /// Signs a voucher, or a request to close a channel. Its total is on disk, and any signature for that
    /// total is worth the same, so none is stored. The caller checks once more that it may be released.
    pub async fn sign_on_channel(&self, recorded: Option<Recorded>) -> Result<Vec<u8>> {
        let recorded = recorded.filter(Recorded::is_on_channel);
        let recorded = recorded.ok_or_else(|| Error::internal("nothing was recorded on the channel"))?;
        Ok(self.signer.sign(&recorded).await.map_err(signer_failed)?.0)
    }

    /// Runs a job on one payment, and signs what it records.
    pub async fn record_and_sign(
        &self,
        payment: Uuid,
        job: impl FnOnce(&mut Tx) -> Result<Written> + Send + 'static,
    ) -> Result<Payment> {
        let _turn = self.turn(payment).await;
        self.sign_what_is_recorded_by(job).await
    }

    async fn sign_what_is_recorded_by(
        &self,
        job: impl FnOnce(&mut Tx) -> Result<Written> + Send + 'static,
    ) -> Result<Payment> {
        match self.ledger.record(job).await? {
            (_, Some(recorded)) => self.sign(recorded).await,
            (payment, None) => Ok(payment),
        }
    }

    /// Signs an attempt that a crash, a freeze or an unavailable signer has left unsigned.
    pub async fn resume(&self, payment: Payment) -> Result<Payment> {
        if !payment.awaits_signature() {
            return Ok(payment);
        }
        let id = payment.id;
        self.record_and_sign(id, move |tx| resume_attempt(tx, id)).await
    }

    /// As [`Self::resume`], but it does not wait for a signature that is under way.
    pub async fn resume_if_idle(&self, payment: Payment) -> Result<Payment> {
        let id = payment.id;
        if payment.awaits_signature()
            && let Some(_turn) = self.turns.try_lock(id)
        {
            return self.sign_what_is_recorded_by(move |tx| resume_attempt(tx, id)).await;
        }
        Ok(payment)
    }
}

fn resume_attempt(tx: &mut Tx, id: Uuid) -> Result<Written> {
    let payment = tx.payment(id)?;
    if !payment.awaits_signature() || payment.stage() == Stage::Yielded {
        return Ok((payment, None));
    }
    require_not_frozen(&tx.config().settings, &payment)?;
    Ok((payment, tx.resume_attempt(id)?))
}

/// What a signer has answered.
struct Arrival {
    recorded: Recorded,
    answer: Result<Signature, SignError>,
    is_resumed: bool,
    frozen_by_itself: Vec<Blame>,
}

fn store(tx: &mut Tx, rails: Rails, arrival: Arrival) -> Result<Written> {
    let Arrival { recorded, answer, is_resumed, frozen_by_itself } = arrival;
    let mut payment = tx.payment(recorded.payment())?;
    if !recorded.is_awaited_by(&payment) {
        return Ok((payment, None));
    }
    if matches!(answer, Err(SignError::Unavailable(_))) {
        return note_outage(tx, payment);
    }
    ending::forget_outage(&mut payment);
    let signature = match answer {
        Ok(signature) => signature_of_twin(tx, &payment, recorded.payload())?.unwrap_or(signature),
        Err(error) => return withhold(tx, payment, is_resumed, signer_failed(error)),
    };
    if let Err(why) = require_still_allowed(tx, &payment, &frozen_by_itself) {
        return withhold(tx, payment, is_resumed, why);
    }

    let rail = rails.of(&payment.action.network)?;
    let newest = payment.attempts().last().ok_or_else(|| Error::internal("the payment has no attempt"))?;
    let (intention, price) = (newest.intention, newest.price);
    let is_transaction = payment.sender() != Sender::Counterparty && intention != Intention::Enclose;
    let Assembled { hash, raw } = if is_transaction {
        rail.assemble(newest.built(), &signature.0)?
    } else {
        Assembled { hash: rail.digest(recorded.payload())?, raw: Vec::new() }
    };
    let unsigned = payment.clone();
    recorded.complete(&mut payment, Signed { signature: signature.0, hash, raw })?;
    if intention == Intention::Enclose {
        return match replace::record_version(tx, rails, &mut payment, Intention::Pay, price) {
            Ok(enclosing) => Ok((payment, Some(enclosing))),
            Err(why) if why.code == Code::PolicyDenied => withhold(tx, unsigned, is_resumed, why),
            Err(error) => Err(error),
        };
    }
    // It explains any later pull from the wallet, so it is noted only for a signature that is released.
    if intention == Intention::Pay && payment.is_unbounded() {
        tx.note_permission(&payment, FOR_GOOD)?;
    }
    if payment.guard == Some(Guard::Unfollowed) {
        finish_message(tx, &mut payment)?;
    }
    tx.save(&mut payment)?;
    Ok((payment, None))
}

/// Tells whoever looks at the payment why it does not go on.
fn note_outage(tx: &mut Tx, mut payment: Payment) -> Result<Written> {
    let is_noted = payment.warnings.iter().any(|warning| warning == WAITS_FOR_SIGNER);
    if !is_noted && !has_live_version(&payment) {
        payment.warn(WAITS_FOR_SIGNER);
        tx.save(&mut payment)?;
    }
    Ok((payment, None))
}

/// Equal requests on one nonce are one transaction, and are known for it by their hash. A token signs the
/// same bytes differently each time, so the first signature over them is kept.
fn signature_of_twin(tx: &Tx, payment: &Payment, payload: &[u8]) -> Result<Option<Signature>> {
    let Some(nonce) = payment.nonce() else { return Ok(None) };
    for rival in tx.on_nonce(&payment.lane(), nonce)? {
        for attempt in rival.attempts() {
            if attempt.payload == payload
                && let Some(signed) = &attempt.signed
            {
                return Ok(Some(Signature(signed.signature.clone())));
            }
        }
    }
    Ok(None)
}

fn has_live_version(payment: &Payment) -> bool {
    payment.versions().next().is_some()
}

/// A signer may take long, and the admin may have stepped in meanwhile.
fn require_still_allowed(tx: &Tx, payment: &Payment, frozen_by_itself: &[Blame]) -> Result<()> {
    let settings = &tx.config().settings;
    if frozen_by_itself.is_empty() {
        require_not_frozen(settings, payment)?;
    } else {
        // The freeze that its own alert brought holds from the next payment on. Any other holds now.
        let mut others = settings.clone();
        others.set_frozen(frozen_by_itself, false);
        require_not_frozen(&others, payment)?;
    }
    // A replacement adds nothing to what was released while the agent could still pay.
    if has_live_version(payment) || payment.is_remedy() {
        return Ok(());
    }
    if let Some(agent) = payment.agent {
        live_agent(settings, agent, tx.now)?;
    }
    // A cancellation draws nothing.
    if !payment.cancel_requested {
        treasury::require_still_saved(settings, payment)?;
    }
    if payment.approval.as_ref().is_some_and(|approval| approval.expires_at <= tx.now) {
        return Err(ending::expired(payment));
    }
    Ok(())
}

/// Drops a signature that may not be released, or does without one that the signer has refused.
fn withhold(tx: &mut Tx, mut payment: Payment, is_resumed: bool, why: Error) -> Result<Written> {
    let is_first = !has_live_version(&payment);
    if is_first && (!is_resumed || payment.guard == Some(Guard::Unfollowed)) {
        ending::give_guard_back(tx, &mut payment)?;
        ending::deny(tx, &mut payment, why)?;
        return Ok((payment, None));
    }
    // A freeze only puts it off.
    if why.code == Code::Frozen {
        return Err(why);
    }
    if !is_first {
        payment.drop_unsigned_attempt();
        payment.warn(format!("a replacement was not signed: {}", why.message));
    } else if payment.stage() == Stage::Sending {
        // If this ledger is an old copy, a newer one may have released it. So only the chain frees its
        // budget.
        ending::give_up(tx, &mut payment, why)?;
    } else {
        return Err(why);
    }
    tx.save(&mut payment)?;
    Ok((payment, None))
}

/// No chain shows what becomes of a signed message, so there is nothing to follow.
fn finish_message(tx: &Tx, payment: &mut Payment) -> Result<()> {
    if let Some(count) = payment.count_hold.take() {
        tx.settle(count, Amount::whole(1))?;
    }
    shares::note_unpaid(tx, payment)?;
    payment.is_final = true;
    Ok(())
}
