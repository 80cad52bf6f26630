//! From a [`Permit`] to a [`Recorded`]: the only way in which a payment gains an attempt.

use agentpay_policy::{Action, Measure, Permit, Purpose};
use agentpay_protocol::guard::Guard;
use agentpay_protocol::{Amount, Error, Result, U256};
use uuid::Uuid;

use crate::{Attempt, Blame, Channel, Ledger, Payment, Signed, Tx};

/// An attempt that a job has written. Nothing can be done with it until that job is committed.
#[must_use = "return it from the job of `Ledger::record`, so that it gets signed"]
pub struct Uncommitted(Recorded);

/// Proof that a spend was allowed, and that it is on disk with its holds and its exact bytes.
///
/// Its fields are private and it is not `Clone`. Only [`Ledger::record`] hands one out, after its commit.
#[must_use = "a recorded spend holds budget until it is signed or released"]
pub struct Recorded {
    payment: Uuid,
    /// `None` for a voucher on the payment's channel.
    attempt: Option<usize>,
    account: String,
    payload: Vec<u8>,
    is_resumed: bool,
    frozen_by_itself: Vec<Blame>,
}

impl Recorded {
    pub fn payment(&self) -> Uuid {
        self.payment
    }

    pub fn account(&self) -> &str {
        &self.account
    }

    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// It is no attempt of the payment, but a message about the channel that the payment opened.
    pub fn is_on_channel(&self) -> bool {
        self.attempt.is_none()
    }

    /// An earlier commit recorded it. If this ledger is an old copy, a newer one may have released it.
    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    /// Whom the alerts of its own commit have frozen.
    pub fn frozen_by_itself(&self) -> &[Blame] {
        &self.frozen_by_itself
    }

    /// Whether the payment still waits for a signature over these very bytes.
    pub fn is_awaited_by(&self, payment: &Payment) -> bool {
        let Some(attempt) = self.attempt else { return false };
        let is_newest = payment.id == self.payment && payment.attempts.0.len() == attempt + 1;
        is_newest && payment.awaits_signature() && payment.attempts.0[attempt].payload == self.payload
    }

    /// Puts its signature into the payment, which the caller then saves.
    pub fn complete(self, payment: &mut Payment, signed: Signed) -> Result<()> {
        let Some(attempt) = self.attempt.filter(|_| self.is_awaited_by(payment)) else {
            return Err(Error::internal("the payment does not wait for this signature"));
        };
        payment.attempts.0[attempt].signed = Some(signed);
        Ok(())
    }
}

impl Ledger {
    /// As [`Self::run`], for a job that may leave something to sign.
    pub async fn record<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> Result<(T, Option<Uncommitted>)> + Send + 'static,
    ) -> Result<(T, Option<Recorded>)> {
        let (value, written) = self.run(work).await?;
        Ok((value, written.map(|Uncommitted(recorded)| recorded)))
    }
}

fn unsigned_payload(payment: &Payment) -> Option<&[u8]> {
    let newest = payment.attempts().last()?;
    payment.awaits_signature().then_some(newest.payload.as_slice())
}

impl Tx<'_> {
    /// Holds all that the permit's action counts, and saves the payment with its attempt. Any earlier
    /// attempt must have been proven dead.
    pub fn record_attempt(
        &mut self,
        permit: Permit,
        payment: &mut Payment,
        guard: Guard,
        attempt: Attempt,
    ) -> Result<Uncommitted> {
        self.check_permit(&permit, payment)?;
        if payment.guard.is_some() || payment.holds_budget() {
            return Err(Error::internal("the payment has an attempt that is not proven dead"));
        }
        if permit.action().purpose == Purpose::Prepaid
            || permit.action().charges() != payment.action.charges()
        {
            return Err(Error::internal("the permit is for another action"));
        }
        self.hold_budget(payment)?;
        payment.guard = Some(guard);
        self.push_attempt(payment, attempt)
    }

    /// Adds an attempt beside the live ones. It must have their nonce, since only that keeps two from
    /// being mined. The fee that is held rises to `max_fee`.
    pub fn record_replacement(
        &mut self,
        permit: Permit,
        payment: &mut Payment,
        attempt: Attempt,
        max_fee: Amount,
    ) -> Result<Uncommitted> {
        self.check_permit(&permit, payment)?;
        if payment.nonce().is_none() || payment.guard != Some(attempt.guard) || payment.awaits_signature() {
            return Err(Error::internal("two live attempts of a payment must share a nonce"));
        }
        let Some(hold) = &mut payment.gas_hold else {
            return Err(Error::internal("an open transaction holds no gas"));
        };
        let most = hold.amount.max(max_fee);
        self.resolve_hold(hold, Amount::ZERO, most)?;
        self.push_attempt(payment, attempt)
    }

    /// Saves the channel with `total` as its highest voucher. That is at most what its deposits hold in
    /// the budgets, and at most the permit's unit price beyond what was delivered.
    pub fn record_voucher(
        &mut self,
        permit: Permit,
        channel: &mut Channel,
        total: U256,
        payload: Vec<u8>,
    ) -> Result<Uncommitted> {
        let opening = self.payment(channel.id)?;
        self.check_permit(&permit, &opening)?;
        let action = permit.action();
        let (Purpose::Prepaid, Some(price), [leg]) = (action.purpose, action.unit_price(), &action.legs[..])
        else {
            return Err(Error::internal("the permit is not for a voucher"));
        };
        let stored = self.channel(channel.id)?;
        let is_its_payee = opening.action.legs.first().is_some_and(|paid| paid.target() == leg.target());
        if !is_its_payee || !stored.is_open() {
            return Err(Error::internal("the permit is not for an open channel"));
        }
        let ahead = Amount::from_base(total.saturating_sub(channel.delivered), leg.decimals);
        let is_too_high = total > stored.signed && (ahead > price || total > self.deposited(&stored)?);
        if is_too_high || total < stored.signed {
            return Err(Error::internal("the voucher is not the channel's next"));
        }
        channel.signed = total;
        self.committed.channels_changed |= channel.idle_at < stored.idle_at;
        self.write_channel(channel)?;
        Ok(self.channel_message(&opening, payload))
    }

    /// For what asks a seller to close a channel, with the highest voucher that is on record already.
    pub fn record_closing(&self, permit: Permit, channel: Uuid, payload: Vec<u8>) -> Result<Uncommitted> {
        let opening = self.payment(channel)?;
        self.check_permit(&permit, &opening)?;
        if self.channel(channel)?.closing.is_none() {
            return Err(Error::internal("the channel is not being closed"));
        }
        Ok(self.channel_message(&opening, payload))
    }

    fn channel_message(&self, opening: &Payment, payload: Vec<u8>) -> Uncommitted {
        Uncommitted(Recorded {
            payment: opening.id,
            attempt: None,
            account: opening.account().into(),
            payload,
            is_resumed: false,
            frozen_by_itself: Vec::new(),
        })
    }

    /// The attempt that an earlier commit recorded and that has no signature yet, as after a crash.
    pub fn resume_attempt(&self, id: Uuid) -> Result<Option<Uncommitted>> {
        let payment = self.payment(id)?;
        if !payment.awaits_signature() {
            return Ok(None);
        }
        Ok(Some(self.newest_attempt(&payment, true)))
    }

    /// Makes all that the payment's action charges count from now on.
    pub fn hold_budget(&self, payment: &mut Payment) -> Result<()> {
        for (measure, footprint, amount) in payment.action.charges() {
            let hold = self.hold(measure, &footprint, amount)?;
            match measure {
                Measure::Amount if payment.leg_holds.len() < payment.action.legs.len() => {
                    payment.leg_holds.push(hold)
                }
                // An amount after those of the legs is a fee in a token.
                Measure::Amount | Measure::Gas => payment.gas_hold = Some(hold),
                Measure::Count => payment.count_hold = Some(hold),
            }
        }
        Ok(())
    }

    /// A payment is plain data, so one that was put together by hand could name bytes to sign.
    pub(crate) fn require_attempt_was_recorded(&self, payment: &Payment) -> Result<()> {
        let Some(unsigned) = unsigned_payload(payment) else { return Ok(()) };
        if let Some(stored) = self.find_payment(payment.id)?
            && unsigned_payload(&stored) == Some(unsigned)
            && stored.action.payer == payment.action.payer
            && stored.account == payment.account
        {
            return Ok(());
        }
        Err(Error::internal("the payment has an attempt that was not recorded with a permit"))
    }

    fn check_permit(&self, permit: &Permit, payment: &Payment) -> Result<()> {
        let Action { payer, network, .. } = permit.action();
        if !permit.is_from(&self.config.rules) {
            return Err(Error::internal("the permit is not from the rules that are in force"));
        }
        let is_its_account = payment.account() == self.config.settings.account_on(&payer.wallet, network);
        if *payer != payment.action.payer || *network != payment.action.network || !is_its_account {
            return Err(Error::internal("the permit is for another payer"));
        }
        Ok(())
    }

    fn push_attempt(&mut self, payment: &mut Payment, attempt: Attempt) -> Result<Uncommitted> {
        payment.attempts.0.push(Attempt { signed: None, ..attempt });
        self.write_payment(payment)?;
        Ok(self.newest_attempt(payment, false))
    }

    fn newest_attempt(&self, payment: &Payment, is_resumed: bool) -> Uncommitted {
        let attempt = payment.attempts.0.len() - 1;
        Uncommitted(Recorded {
            payment: payment.id,
            attempt: Some(attempt),
            account: payment.account().into(),
            payload: payment.attempts.0[attempt].payload.clone(),
            is_resumed,
            frozen_by_itself: self.to_freeze.borrow().clone(),
        })
    }
}
