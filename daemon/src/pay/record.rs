//! Decides on a payment and writes it down: budget, nonce and the bytes to sign, in one job.

use agentpay_chain::address::chain_id;
use agentpay_chain::transaction::{Draft, delegation_payload};
use agentpay_ledger::{Attempt, Intention, Payment, Price, Stage, ToSign, Tx};
use agentpay_policy::{Action, Asset, Decision, Measure, decide};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use agentpay_vault::Signer;
use serde_json::json;

use super::funds::require_funds;
use super::nonce::{self, Book, MAX_RIVALS};
use super::plan::{self, Plan};
use super::quote::Quote;
use super::retry::REPLAY_WINDOW;
use super::{mandate, reference};
use super::{price, resolve};
use crate::fetch::past;
use crate::principal::{live_agent, require_movable, require_scope};
use crate::{Principal, approval};

/// Payments that may wait for a nonce in one lane.
const MAX_QUEUED: u32 = 500;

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
        Plan::Signature { payload, .. } => {
            payment.plan = quote.plan.to_value()?;
            attempt(tx, Intention::Pay, None, Price::default(), payload.to_vec())
        }
        Plan::Authorize { .. } => return Err(Error::internal("an authorization was not quoted")),
    };
    hold(tx, payment)?;
    note_counterparties(tx, payment)?;
    past::remember(tx, payment)?;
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

/// Decides by the settings of this very moment, and checks the funds. A denial is an error.
pub fn decide_now(tx: &Tx, payment: &mut Payment, quote: &Quote) -> Result<Decision> {
    let config = tx.config();
    let settings = &config.settings;
    let mut action = quote.action.clone();
    if let Some(id) = payment.agent {
        let agent = live_agent(settings, id, tx.now)?;
        plan::scopes(payment, &quote.plan)
            .into_iter()
            .try_for_each(|scope| require_scope(settings, agent, scope))?;
        action.payer = settings.payer(agent);
    }
    require_movable(settings, payment)?;
    mandate::require_standing(settings, payment)?;
    action.caution = reference::caution(tx, payment)?;
    for leg in &mut action.legs {
        leg.trust = settings.trust(&action.network, &leg.recipient);
        if settings.token(&leg.asset).is_some_and(|token| token.decimals != leg.decimals) {
            return Err(Error::invalid(format!("the decimals of {} were changed meanwhile", leg.symbol))
                .hint("ask again"));
        }
    }
    if let Some((contract, trust)) = &mut action.contract {
        *trust = settings.trust(&action.network, contract);
    }
    if payment.approval.is_some() {
        require_no_more_than_shown(&payment.action, &action)?;
    } else if let Plan::Transaction { simulated: true, flows, .. } = &quote.plan {
        let call = payment.summary.description.split(", which would ").next().unwrap_or_default();
        let effects: Vec<String> =
            action.legs.iter().zip(flows).map(|(leg, flow)| resolve::describe(leg, flow.kind)).collect();
        let description = if effects.is_empty() {
            call.into()
        } else {
            format!("{call}, which would {}", effects.join("; "))
        };
        payment.summary = resolve::summary(settings, &action, &payment.summary.command, description)?;
    }
    past::recall(tx, &mut action)?;
    payment.action = action;
    let decision = decide(&config.rules, &payment.action, tx, tx.now);
    if let Decision::Deny { violations } = decision {
        return Err(Error::denied(violations));
    }
    require_funds(tx, payment, quote)?;
    Ok(decision)
}

/// A simulation can come out otherwise when it is repeated after the approval.
fn require_no_more_than_shown(shown: &Action, now: &Action) -> Result<()> {
    let covered = now.legs.iter().all(|leg| {
        let total = |action: &Action| {
            let alike = action.legs.iter().filter(|other| other.target() == leg.target());
            alike.fold(U256::ZERO, |sum, other| sum.saturating_add(other.base_units.0))
        };
        total(now) <= total(shown)
    });
    if covered && (now.doubt.is_none() || shown.doubt.is_some()) {
        return Ok(());
    }
    let message = "the call would now do more than, or other than, what was approved";
    Err(Error::denied(vec![agentpay_protocol::Violation::new("default", "changed_since_approval", message)])
        .hint("ask again"))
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
        if tx.count_in_lane(&lane, Stage::Cleared)? >= MAX_QUEUED {
            return Err(nonce::busy(format!("{MAX_QUEUED} payments already wait for a reserved nonce")));
        }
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
    let rivals = nonce::rivals(tx, &payment.lane(), nonce)?;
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

/// Ends a payment that has no live signature.
pub fn close_unsigned(tx: &mut Tx, payment: &mut Payment, status: Status, why: Error) -> Result<()> {
    release(tx, payment)?;
    (payment.status, payment.is_final, payment.failure) = (status, true, Some(why));
    // A refusal uses up no key, and the same request may be put again.
    if status == Status::Denied {
        (payment.idempotency_key, payment.replay_until) = (None, None);
    }
    tx.save(payment)
}

/// Ends a payment that has waited too long for a person or for a nonce. Says whether it did.
pub fn expire_if_due(tx: &mut Tx, payment: &mut Payment) -> Result<bool> {
    let due = matches!(payment.stage(), Stage::Waiting | Stage::Cleared) && expiry(payment) <= tx.now;
    if due {
        tx.audit("daemon", "expired", json!({ "payment_id": payment.id }))?;
        let cause = if payment.reserved_until.is_some() {
            "the reservation was not executed within 5 minutes"
        } else {
            "the request expired before it was approved and signed"
        };
        let why = Error::new(Code::ApprovalExpired, cause).hint("ask again, with a new key if it had one");
        payment.replay_until = None;
        close_unsigned(tx, payment, Status::Expired, why)?;
    }
    Ok(due)
}

pub fn expiry(payment: &Payment) -> jiff::Timestamp {
    let queued = || payment.updated_at.checked_add(REPLAY_WINDOW).unwrap_or(payment.updated_at);
    payment
        .reserved_until
        .or(payment.approval.as_ref().map(|approval| approval.expires_at))
        .unwrap_or_else(queued)
}

/// The hint for a denial. It names the agent's own open signatures, since it can free what they hold.
pub fn what_holds_the_budget(tx: &Tx, denied: &Payment, denial: &Error) -> Result<String> {
    if denial.violations.iter().any(|violation| violation.kind == "no_limit") {
        return Ok(
            "an admin can set a limit with `agentpay admin token set-chain TOKEN NETWORK --daily AMOUNT`"
                .into(),
        );
    }
    let mut hints = Vec::new();
    if denial.violations.iter().any(|violation| violation.used.is_some()) {
        let viewer = denied.agent.map_or(Principal::Admin, Principal::Agent);
        let kinds = [
            (
                &[Stage::Unsent, Stage::Yielded][..],
                "unsent signatures hold budget until `agentpay payment cancel ID`",
            ),
            (&[Stage::Authorized], "permits and paid requests hold budget until they are used or expire"),
            (&[Stage::Allowing], "allowances hold budget until `agentpay approve --amount 0 --broadcast`"),
        ];
        for (stages, advice) in kinds {
            let open = stages
                .iter()
                .map(|stage| tx.in_lane(&denied.lane(), *stage, None, 50))
                .collect::<Result<Vec<_>>>()?
                .concat();
            let mut ids: Vec<String> =
                open.iter().filter(|open| viewer.sees(open)).map(|open| open.id.to_string()).collect();
            let others = open.len() - ids.len();
            ids.truncate(10);
            ids.extend((others > 0).then(|| format!("{others} of other agents")));
            hints.extend((!ids.is_empty()).then(|| format!("{advice}: {}", ids.join(", "))));
        }
    }
    let retry_at = denial.violations.iter().map(|violation| violation.retry_at).collect::<Option<Vec<_>>>();
    hints.extend(retry_at.and_then(|times| times.into_iter().max()).map(|at| format!("try again at {at}")));
    Ok(if hints.is_empty() {
        "`agentpay budget` shows the limits; only an admin can change them".into()
    } else {
        hints.join("; ")
    })
}
