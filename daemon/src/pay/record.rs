//! Decides on a payment and writes it down: budget, nonce and the bytes to sign, in one job.

use agentpay_chain::address::chain_id;
use agentpay_chain::authorization::Authorization;
use agentpay_chain::rivals::NonceId;
use agentpay_chain::transaction::{Draft, delegation_payload};
use agentpay_ledger::{Attempt, FOR_GOOD, Intention, Payment, Price, ToSign, Tx};
use agentpay_policy::{Asset, Decision, Measure};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result};
use agentpay_vault::Signer;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::judge::decide_now;
use super::nonce::{Book, MAX_RIVALS};
use super::plan::{self, Plan};
use super::quote::Quote;
use super::{mandate, price, reference, shares};
use crate::fetch::past;
use crate::outside::pulls::is_unbounded;
use crate::{Principal, approval};

pub fn decide_and_record(
    tx: &mut Tx,
    signer: &dyn Signer,
    payment: &mut Payment,
    quote: Quote,
) -> Result<Option<ToSign>> {
    // A reservation is decided again, with what it holds as its own.
    let was_reserved = payment.holds_budget();
    release(tx, payment)?;
    if let Decision::Approve { reasons, quorums } = decide_now(tx, payment, &quote)?
        && !approval::is_granted(&tx.config().settings, payment, &quorums)
        && !mandate::covers(tx, payment, &quorums)?
    {
        reference::note(tx, payment)?;
        return approval::ask(tx, payment, reasons, quorums).map(|()| None);
    }
    mark_checked(tx, &quote.confirmed_tokens)?;
    reference::note(tx, payment)?;
    if !was_reserved {
        crate::alerts::about_payment(tx, payment)?;
    }
    if payment.awaits_execution {
        return super::reserve::hold_back(tx, payment).map(|()| None);
    }
    shares::require_room_to_sign(tx, payment, &quote.plan)?;
    let attempt = match &quote.plan {
        Plan::Transaction { delegate, .. } => {
            let Some(nonce) = take_nonce(tx, payment, &quote, delegate.is_some())? else {
                return if was_reserved {
                    hold(tx, payment).and_then(|()| tx.save(payment)).map(|()| None)
                } else {
                    Ok(None)
                };
            };
            payment.plan = quote.plan.to_value()?;
            match delegate {
                Some(delegate) => {
                    let payload =
                        delegation_payload(chain_id(&payment.action.network)?, *delegate, nonce + 1);
                    attempt(tx, Intention::Enclose, None, quote.price, payload)
                }
                None => transaction(tx, payment, Intention::Pay, quote.price)?,
            }
        }
        Plan::Signature { payload, authorization, .. } => {
            if let Some(authorization) = authorization.as_ref().filter(|_| payment.purchase.is_none()) {
                tell_of_shared_nonce(tx, payment, authorization)?;
            }
            payment.plan = quote.plan.to_value()?;
            attempt(tx, Intention::Pay, None, Price::default(), payload.to_vec())
        }
        Plan::Authorize { .. } => return Err(Error::internal("an authorization was not quoted")),
    };
    hold(tx, payment)?;
    note_counterparties(tx, payment)?;
    past::remember(tx, payment)?;
    if is_unbounded(payment) {
        tx.note_permission(payment, FOR_GOOD)?;
    }
    payment.status = if payment.broadcast { Status::Broadcast } else { Status::Signed };
    payment.signed_at_block = quote.block;
    let detail = json!({ "payment_id": payment.id, "nonce": payment.nonce, "does": payment.summary.description, "network": payment.action.network });
    tx.audit(&actor(tx, payment), "allowed", detail)?;
    super::sign::record(tx, signer, payment, attempt)
}

pub fn actor(tx: &Tx, payment: &Payment) -> String {
    match payment.agent {
        Some(agent) => Principal::Agent(agent).actor(&tx.config().settings),
        None if payment.by_admin => "admin".into(),
        None => "daemon".into(),
    }
}

fn mark_checked(tx: &mut Tx, assets: &[Asset]) -> Result<()> {
    if assets.is_empty() {
        return Ok(());
    }
    let mut settings = tx.config().settings.clone();
    settings
        .tokens
        .iter_mut()
        .filter(|token| assets.contains(&token.asset))
        .for_each(|token| token.checked = true);
    tx.set_settings(settings, None)
}

/// Gives the payment its nonce, or queues it behind a lease.
fn take_nonce(tx: &mut Tx, payment: &mut Payment, quote: &Quote, encloses: bool) -> Result<Option<u64>> {
    let lane = payment.lane();
    let mut book = Book::open(tx, &lane, quote.counts)?;
    let nonce = book.assign(tx, payment, 1 + u64::from(encloses))?;
    if let Some(nonce) = nonce {
        payment.nonce = Some(nonce);
        book.state.enclosed.extend(encloses.then_some((nonce + 1, payment.id)));
        tell_rivals(tx, payment, nonce)?;
        if payment.broadcast && quote.counts.is_some_and(|counts| !counts.trusted && counts.pending < nonce) {
            payment.warn("the endpoint lacks earlier payments of this wallet, so this one may wait until an admin saves an RPC endpoint");
        }
    } else if payment.revision == 0 {
        shares::require_room_to_queue(tx, payment)?;
        tx.audit(
            &actor(tx, payment),
            "queued",
            json!({ "payment_id": payment.id, "does": payment.summary.description }),
        )?;
        tx.save(payment)?;
    }
    tx.save_lane(&lane, &book.state)?;
    Ok(nonce)
}

fn tell_rivals(tx: &mut Tx, payment: &mut Payment, nonce: u64) -> Result<()> {
    let rivals = tx.on_nonce(&payment.lane(), nonce)?;
    if !payment.broadcast && rivals.len() >= MAX_RIVALS as usize {
        return Err(Error::new(
            Code::RateLimited,
            format!("{MAX_RIVALS} unsent signatures already share nonce {nonce}"),
        )
        .hint("send one of them, or run `agentpay payment cancel` on one"));
    }
    for mut rival in rivals.into_iter().filter(|rival| rival.id != payment.id).collect::<Vec<_>>() {
        if payment.broadcast {
            payment.warn(format!(
                "it takes nonce {nonce}, which kills the unsent signature of payment {}",
                rival.id
            ));
            rival.warn(format!(
                "payment {} takes its nonce {nonce}; once that is final, this signature is dead",
                payment.id
            ));
        } else {
            payment.warn(format!(
                "it shares nonce {nonce} with payment {}, so only one of them can be sent",
                rival.id
            ));
            rival.warn(format!(
                "it shares nonce {nonce} with payment {}, so only one of them can be sent",
                payment.id
            ));
        }
        tx.save(&mut rival)?;
    }
    Ok(())
}

/// The newest payment that was signed for a contract's nonce.
#[derive(Serialize, Deserialize)]
struct NonceHolder {
    id: String,
    payment: uuid::Uuid,
}

agentpay_ledger::record!(NonceHolder, "nonce_holder", id);

fn tell_of_shared_nonce(tx: &mut Tx, payment: &mut Payment, authorization: &Authorization) -> Result<()> {
    let id =
        format!("{} {} {}", payment.action.payer.wallet, payment.action.network, NonceId::of(authorization));
    if let Some(holder) = tx.get::<NonceHolder>(&id)?
        && let Some(mut rival) = tx.find_payment(holder.payment)?.filter(|rival| !rival.is_final)
    {
        let warning =
            |other| format!("it shares its nonce with payment {other}, so only one of them can be used");
        payment.warn(warning(rival.id));
        rival.warn(warning(payment.id));
        tx.save(&mut rival)?;
    }
    tx.put(&NonceHolder { id, payment: payment.id })
}

pub fn hold(tx: &Tx, payment: &mut Payment) -> Result<()> {
    for (measure, footprint, amount) in payment.action.charges() {
        let hold = tx.hold(measure, &footprint, amount)?;
        match measure {
            Measure::Amount => payment.leg_holds.push(hold),
            Measure::Gas => payment.gas_hold = Some(hold),
            Measure::Count => payment.count_hold = Some(hold),
        }
    }
    Ok(())
}

fn note_counterparties(tx: &Tx, payment: &Payment) -> Result<()> {
    let mut paid = payment.action.legs.iter().filter(|leg| !leg.base_units.0.is_zero());
    paid.try_for_each(|leg| tx.note_counterparty(&payment.action.payer, leg, payment.approval.is_some()))
}

/// Gives back all that the payment holds. Only for one that was never signed or is proven dead.
pub fn release(tx: &Tx, payment: &mut Payment) -> Result<()> {
    let holds = payment.leg_holds.drain(..).chain(payment.gas_hold.take()).chain(payment.count_hold.take());
    holds.into_iter().try_for_each(|hold| tx.settle(hold, Amount::ZERO))
}

fn attempt(tx: &Tx, intention: Intention, nonce: Option<u64>, price: Price, payload: Vec<u8>) -> Attempt {
    Attempt {
        intention,
        nonce,
        price,
        payload,
        recorded_at: tx.now,
        signed: None,
        offered: false,
        refused: false,
    }
}

/// A version of the payment's transaction, or of its cancellation, on the payment's nonce.
pub fn transaction(tx: &Tx, payment: &Payment, intention: Intention, price: Price) -> Result<Attempt> {
    let (Plan::Transaction { message, .. }, Some(nonce)) = (plan::of(payment)?, payment.nonce) else {
        return Err(Error::internal("the payment is no transaction"));
    };
    let paying = intention == Intention::Pay;
    let message = if paying { message } else { agentpay_chain::node::Message::empty(message.from) };
    let enclosed = payment.attempts.iter().find(|attempt| paying && attempt.intention == Intention::Enclose);
    let delegation =
        enclosed.and_then(|attempt| Some((&attempt.payload[..], &attempt.signed.as_ref()?.signature[..])));
    let (chain_id, fees) = (chain_id(&payment.action.network)?, price::fees(&price));
    let draft = Draft {
        chain_id,
        nonce,
        message: &message,
        gas_limit: price.gas_limit,
        fees,
        legacy: price.legacy,
        delegation,
    };
    Ok(attempt(tx, intention, Some(nonce), price, draft.payload()?))
}
