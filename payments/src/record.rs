//! Step 4: writes down an allowed payment with its holds, its guard and the bytes to sign.

use agentpay_ledger::{Attempt, Payment, Tx, Uncommitted};
use agentpay_policy::Permit;
use agentpay_protocol::attempt::Intention;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::{Authorization, Plan};
use agentpay_protocol::purchase::Means;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::{BuildRequest, GuardSource, NonceCounts, Rail, Rails};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::context::NetworkContext;
use crate::errors::busy;
use crate::nonce::{MAX_RIVALS, NonceAllocator};
use crate::outside::nonces::save_mined_count;
use crate::principal::actor_of;
use crate::quote::{Funding, Quoted};
use crate::{
    alerts, deposits, float, names, payees, prerequisite, replace, reserve, seller_history, shares, work,
};

/// Keeps what a trusted node has said. It may change the settings, so it comes before the decision.
pub fn note_readings(tx: &mut Tx, rails: Rails, payment: &Payment, quoted: &Quoted) -> Result<()> {
    if !quoted.confirmed_tokens.is_empty() {
        let mut settings = tx.config().settings.clone();
        for token in &mut settings.tokens {
            token.checked |= quoted.confirmed_tokens.contains(&token.asset);
        }
        tx.set_settings(settings, None)?;
    }
    if let Some(counts) = quoted.trusted_counts() {
        save_mined_count(tx, rails, &payment.lane(), counts.mined)?;
    }
    Ok(())
}

/// Leaves nothing to sign for a reservation, or for a payment that must wait for a nonce or a step.
pub fn record(
    tx: &mut Tx,
    rails: Rails,
    permit: Permit,
    payment: &mut Payment,
    quoted: &Quoted,
    was_reserved: bool,
) -> Result<Option<Uncommitted>> {
    let rail = rails.of(&payment.action.network)?;
    let quote = &quoted.quote;
    let unfunded = if let Funding::Refill(need) = quoted.funding { Some(need) } else { None };
    let config = tx.config();
    let context = NetworkContext::of(rails, &config.settings, &payment.action.network)?;
    float::require_enough(tx, &context, payment, quote, unfunded, quoted.begun_at)?;
    if !was_reserved {
        alerts::about_payment(tx, rail, payment)?;
    }
    work::open(tx, payment)?;
    if quoted.is_ahead_of_steps != payment.waits_for_steps() {
        return Err(busy("a step of the payment was made while it was priced".into()));
    }
    if payment.waits_for_steps() {
        shares::require_room_to_queue(tx, payment)?;
        let detail = json!({ "payment_id": payment.id, "does": payment.summary.description });
        tx.audit(&actor_of(tx, payment), "queued", detail)?;
        work::start_steps(tx, payment)?;
        return Ok(None);
    }
    if payment.awaits_execution {
        reserve::hold_until_executed(tx, payment)?;
        return Ok(None);
    }
    if quote.prerequisite.is_some() {
        return Err(prerequisite::missing());
    }
    // Until now it was signed only with its request at hand, like any purchase.
    payment.broadcast |= payment.means() == Some(&Means::EvmHash);
    shares::require_room_to_sign(tx, payment, &quote.plan)?;
    let guard = match quote.guard {
        GuardSource::Given(guard) => Some(guard),
        GuardSource::NextNonce(counts) => take_nonce(tx, payment, counts, quoted.is_trusted)?,
    };
    let Some(guard) = guard else {
        wait_for_nonce(tx, payment, was_reserved)?;
        return Ok(None);
    };

    payment.plan = Some(quote.plan.clone());
    payment.status = if payment.broadcast { Status::Broadcast } else { Status::Signed };
    payment.signed_at_block = quote.block;
    note_for_later_decisions(tx, rail, payment)?;
    let detail = json!({
        "payment_id": payment.id,
        "nonce": guard.nonce(),
        "does": payment.summary.description,
        "network": payment.action.network,
    });
    tx.audit(&actor_of(tx, payment), "allowed", detail)?;
    let attempt = first_attempt(tx, rail, payment, guard, quoted)?;
    let written = tx.record_attempt(permit, payment, guard, attempt)?;
    deposits::note_recorded(tx, rail, payment)?;
    prerequisite::note_recorded(tx, payment)?;
    Ok(Some(written))
}

/// A delegation is signed before the transaction that carries it, and for the nonce after that one's.
fn first_attempt(
    tx: &Tx,
    rail: &dyn Rail,
    payment: &Payment,
    guard: Guard,
    quoted: &Quoted,
) -> Result<Attempt> {
    let plan = &quoted.quote.plan;
    let price = quoted.quote.price;
    let (intention, guard) = match (plan, guard) {
        (Plan::Transaction { delegate: Some(_), .. }, Guard::Sequence { nonce }) => {
            (Intention::Enclose, Guard::Sequence { nonce: nonce + 1 })
        }
        _ => (Intention::Pay, guard),
    };
    let payload = match plan {
        Plan::Transaction { .. } => {
            let config = tx.config();
            let network = names::stored_network(&config.settings, &payment.action.network)?;
            let request = BuildRequest {
                network,
                payment: payment.id,
                plan,
                intention,
                guard,
                price,
                fee_token: quoted.quote.fee_token.as_ref(),
                recipe: &quoted.quote.recipe,
                enclosed: None,
            };
            return replace::build_attempt(rail, &request, tx.now);
        }
        Plan::Signature { payload, .. } => payload.0.clone(),
        Plan::Authorize { .. } => return Err(Error::internal("an authorization was not quoted")),
    };
    Ok(Attempt::new(intention, guard, price, payload, tx.now))
}

fn note_for_later_decisions(tx: &mut Tx, rail: &dyn Rail, payment: &mut Payment) -> Result<()> {
    if let Some(authorization) = payment.plan()?.authorization().cloned()
        && payment.purchase.is_none()
    {
        warn_of_shared_nonce(tx, rail, payment, &authorization)?;
    }
    let collected = payment.action.as_collected();
    for leg in payment.action.legs.iter().chain(collected.iter().flat_map(|action| &action.legs)) {
        if !leg.base_units.0.is_zero() {
            tx.note_counterparty(&payment.action.payer, leg, payment.approval.is_some())?;
        }
    }
    payees::note_allowed(tx, payment)?;
    seller_history::remember(tx, payment)
}

fn take_nonce(
    tx: &mut Tx,
    payment: &mut Payment,
    counts: Option<NonceCounts>,
    is_trusted: bool,
) -> Result<Option<Guard>> {
    let lane = payment.lane();
    let encloses = matches!(payment.plan()?, Plan::Transaction { delegate: Some(_), .. });
    let mut nonces = NonceAllocator::open(tx, &lane, counts)?;
    let Some(nonce) = nonces.assign(tx, payment, encloses)? else { return Ok(None) };
    tx.save_lane(&lane, &nonces.state)?;
    warn_rivals(tx, payment, nonce)?;
    if payment.broadcast && !is_trusted && counts.is_some_and(|counts| counts.pending < nonce) {
        payment.warn(
            "the endpoint lacks earlier payments of this wallet, so this one may wait until an admin saves \
             an RPC endpoint",
        );
    }
    Ok(Some(Guard::Sequence { nonce }))
}

/// A reservation keeps its budget meanwhile, and so does the head of a work.
fn wait_for_nonce(tx: &mut Tx, payment: &mut Payment, was_reserved: bool) -> Result<()> {
    if payment.is_for_seller() {
        return Err(busy("an agent has reserved the wallet's next nonce, for up to two minutes".into()));
    }
    if was_reserved || payment.work.is_some() {
        tx.hold_budget(payment)?;
        return tx.save(payment);
    }
    if payment.revision > 0 {
        return Ok(());
    }
    shares::require_room_to_queue(tx, payment)?;
    let detail = json!({ "payment_id": payment.id, "does": payment.summary.description });
    tx.audit(&actor_of(tx, payment), "queued", detail)?;
    tx.save(payment)
}

fn warn_rivals(tx: &mut Tx, payment: &mut Payment, nonce: u64) -> Result<()> {
    let rivals = tx.on_nonce(&payment.lane(), nonce)?;
    if !payment.broadcast && rivals.len() >= MAX_RIVALS as usize {
        let message = format!("{MAX_RIVALS} unsent signatures already share nonce {nonce}");
        return Err(Error::new(Code::RateLimited, message)
            .hint("send one of them, or run `agentpay payment cancel` on one"));
    }
    let shares_with = |other: Uuid| {
        format!("it shares nonce {nonce} with payment {other}, so only one of them can be sent")
    };
    let own_id = payment.id;
    for mut rival in rivals {
        let rival_id = rival.id;
        if payment.broadcast {
            payment.warn(format!(
                "it takes nonce {nonce}, which invalidates the unsent signature of payment {rival_id}"
            ));
            rival.warn(format!(
                "payment {own_id} takes its nonce {nonce}; once that is final, this signature can no \
                 longer be used"
            ));
        } else {
            payment.warn(shares_with(rival_id));
            rival.warn(shares_with(own_id));
        }
        tx.save(&mut rival)?;
    }
    Ok(())
}

/// The newest payment that was signed for a contract's nonce.
#[derive(Serialize, Deserialize)]
struct NonceHolder {
    id: String,
    payment: Uuid,
}

agentpay_ledger::record!(NonceHolder, "nonce_holder", id);

fn warn_of_shared_nonce(
    tx: &mut Tx,
    rail: &dyn Rail,
    payment: &mut Payment,
    authorization: &Authorization,
) -> Result<()> {
    let id = payment.lane().key_of(&rail.nonce_id(authorization)?);
    if let Some(holder) = tx.get::<NonceHolder>(&id)?
        && let Some(mut rival) = tx.find_payment(holder.payment)?
        && !rival.is_final
    {
        let warning =
            |other| format!("it shares its nonce with payment {other}, so only one of them can be used");
        payment.warn(warning(rival.id));
        rival.warn(warning(payment.id));
        tx.save(&mut rival)?;
    }
    tx.put(&NonceHolder { id, payment: payment.id })
}
