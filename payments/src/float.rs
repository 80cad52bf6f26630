//! The small balance of its own from which a wallet with a treasury pays sellers, who need its own signature.
//!
//! Money counts against the limits when it leaves for a payee. So a refill counts only its fee, and is made
//! only for a payment that the rules have allowed.

use agentpay_ledger::{Lane, Mandate, Payment, Settings, Stage, Tx};
use agentpay_policy::Purpose;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::treasury::Treasury;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result, U256, Violation, Wei};
use agentpay_rail::{Chain, Quote, Rails, TreasuryReading};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::context::NetworkContext;
use crate::resolve::resolve_drawing;
use crate::treasury::{read, require_room};

/// The key in an error's details: how many base units a refill must bring at least.
const FLOAT_LACKS: &str = "float_lacks";
/// The newest open signatures that are set against the balance. Older ones have mostly been used.
const MOST_PROMISES: usize = 256;

/// The newest refill of one token of one wallet.
#[derive(Serialize, Deserialize)]
struct LastRefill {
    id: String,
    payment: Uuid,
}

agentpay_ledger::record!(LastRefill, "last_refill", id);

/// What a payment takes from the wallet of one token.
fn taken(payment: &Payment, token: &AccountId) -> U256 {
    let wallet = payment.account();
    let mut total = U256::ZERO;
    for flow in payment.plan.iter().flat_map(|plan| plan.flows(&wallet)) {
        if flow.token == *token && flow.is_transfer_from(&wallet) {
            total = total.saturating_add(flow.amount);
        }
    }
    total
}

/// With the highest fee, where the token pays that.
fn taken_with_fee(context: &NetworkContext, payment: &Payment, price: &Price, token: &AccountId) -> U256 {
    let mut total = taken(payment, token);
    if context.token_paying_fee(&payment.action).as_ref() == Some(token) {
        total = total.saturating_add(context.network.fee_in_base_units(price.max_cost()));
    }
    total
}

/// The treasury that refills the wallet for this payment: a purchase or an authorization of an agent's.
///
/// The follower must never wait for a refill, which it would have to send itself. It signs neither kind.
pub(crate) fn treasury_for<'a>(settings: &'a Settings, payment: &Payment) -> Option<&'a Treasury> {
    let is_transaction = matches!(payment.plan, Some(Plan::Transaction { .. }));
    if payment.agent.is_none() || payment.will_be_sent() || (is_transaction && payment.purchase.is_none()) {
        return None;
    }
    settings.treasuries_of(&payment.action.payer.wallet, &payment.action.network).find(|treasury| {
        !treasury.is_removed && treasury.float.is_some() && !taken(payment, &treasury.source.token).is_zero()
    })
}

/// As much of the float as a refill for this payment could bring. It is zero where there is no refill.
pub(crate) async fn in_reach(
    context: &NetworkContext<'_>,
    chain: &dyn Chain,
    payment: &Payment,
) -> Result<U256> {
    let Some(Treasury { source, float: Some(float), .. }) = treasury_for(context.settings, payment) else {
        return Ok(U256::ZERO);
    };
    let reading = read(chain, &payment.account(), source).await?;
    Ok(float.to_base(context.token_at(Some(&source.token)).decimals)?.min(reading.available()))
}

/// A swap, or a bridge to the wallet's own account, counts only what it loses. An agent could empty the float
/// with those after each small purchase, and so bring the treasury's whole limit into the wallet.
pub(crate) fn require_not_moved(settings: &Settings, payment: &Payment) -> Result<()> {
    let action = &payment.action;
    let is_to_own_account = || action.legs.iter().any(|leg| leg.recipient == payment.account().as_str());
    let is_a_move = payment.swap().is_some() || (payment.transit().is_some() && is_to_own_account());
    if is_a_move && payment.agent.is_some() {
        for treasury in settings.treasuries_of(&action.payer.wallet, &action.network) {
            let is_refilled = !treasury.is_removed && treasury.float.is_some();
            if is_refilled && !taken(payment, &treasury.source.token).is_zero() {
                let message = "a treasury refills this token, so the wallet's float of it is not swapped, or \
                               bridged to its own account";
                return Err(Error::denied(vec![Violation::new("default", "treasury", message)])
                    .hint("use another token, or a wallet with no float"));
            }
        }
    }
    for step in payment.steps().iter().filter(|step| step.is_unstarted()) {
        require_not_moved(settings, &step.draft)?;
    }
    Ok(())
}

/// Whether a balance that was asked for at `read_at` may still hold what this payment's payee will take.
fn is_promised(payment: &Payment, read_at: Timestamp) -> bool {
    let is_said_to_be_settled = payment.purchase.as_ref().is_some_and(|it| it.seller_receipt.is_some());
    let is_used = payment.count_hold.is_none() || is_said_to_be_settled;
    payment.awaits_counterparty() && (!is_used || payment.updated_at >= read_at)
}

fn promised(
    tx: &Tx,
    context: &NetworkContext,
    payment: &Payment,
    token: &AccountId,
    read_at: Timestamp,
) -> Result<U256> {
    let lane = payment.lane();
    let mut ids = tx.ids_in_lane(&lane, Stage::Authorized)?;
    ids.extend(tx.ids_in_lane(&lane, Stage::Unsent)?);
    // Ids begin with their time.
    ids.sort();
    let mut total = U256::ZERO;
    for other in tx.payments(&ids[ids.len().saturating_sub(MOST_PROMISES)..])? {
        if is_promised(&other, read_at) {
            let price = other.attempts().last().map(|newest| newest.price).unwrap_or_default();
            total = total.saturating_add(taken_with_fee(context, &other, &price, token));
        }
    }
    Ok(total)
}

/// Fails with what the float lacks for a payment that is allowed. `unfunded` is what the chain wanted the
/// wallet to have, if it would give no quote.
pub(crate) fn require_enough(
    tx: &Tx,
    context: &NetworkContext,
    payment: &Payment,
    quote: &Quote,
    unfunded: Option<U256>,
    read_at: Timestamp,
) -> Result<()> {
    let found = treasury_for(context.settings, payment).and_then(|treasury| {
        let token = &treasury.source.token;
        Some((token, quote.balances.iter().find(|balance| balance.token.as_ref() == Some(token))?.amount))
    });
    let Some((token, balance)) = found else {
        if unfunded.is_some() {
            return Err(Error::new(Code::InsufficientFunds, "the wallet's float is no longer refilled"));
        }
        return Ok(());
    };
    let need = unfunded.unwrap_or_default().max(taken_with_fee(context, payment, &quote.price, token));
    let promised = promised(tx, context, payment, token, read_at)?;
    let lacks = need.saturating_add(promised).saturating_sub(balance);
    if lacks.is_zero() && unfunded.is_none() {
        return Ok(());
    }
    let free = balance.saturating_sub(promised);
    let error = context.insufficient_funds(&payment.account(), Some(token), free, need, "");
    Err(error.details(json!({ FLOAT_LACKS: Wei(lacks) })))
}

/// What a refill must bring, if the error asks for one.
pub(crate) fn lacking(error: &Error) -> Option<U256> {
    error.detail::<Wei>(FLOAT_LACKS).map(|lacks| lacks.0)
}

/// The draw that brings `lacks` and the float, or as much of the float as the treasury gives.
pub(crate) fn refill(
    rails: Rails,
    settings: &Settings,
    for_payment: &Payment,
    treasury: &Treasury,
    reading: &TreasuryReading,
    lacks: U256,
    now: Timestamp,
) -> Result<Payment> {
    let context = NetworkContext::of(rails, settings, &treasury.network)?;
    require_room(&context, &treasury.source, reading, U256::ZERO, lacks)?;
    let token = context.token_at(Some(&treasury.source.token));
    let float = treasury.float.unwrap_or_default().to_base(token.decimals)?;
    let room = reading.available().saturating_sub(reading.kept_for_fee);
    let amount = lacks.saturating_add(float).min(room).max(lacks);
    let operation = Operation::Transfer {
        token: treasury.source.token.clone().into(),
        to: for_payment.account().into(),
        amount: Quantity::Wei(Wei(amount)),
    };
    let spend = Spend { broadcast: true, ..Spend::new(&treasury.network, operation) };
    let payer = for_payment.action.payer.clone();
    let mut draft = resolve_drawing(rails, settings, payer, for_payment.agent, spend, now)?;
    draft.mandate = Some(Mandate::Refill);
    // No request is answered with it.
    draft.fingerprint = draft.id.to_string();
    draft.labels.memo = Some("refill of the float".into());
    draft.summary.command = "refill".into();
    draft.summary.description = format!(
        "refill the float with {} {} from the treasury {}",
        Amount::from_base(amount, token.decimals),
        token.symbol,
        context.show(&treasury.source.owner)
    );
    draft.action.purpose = Purpose::Upkeep;
    for leg in &mut draft.action.legs {
        leg.base_units = Wei(U256::ZERO);
    }
    Ok(draft)
}

pub(crate) fn is_under_way(refill: &Payment) -> bool {
    matches!(refill.stage(), Stage::Cleared | Stage::Sending)
}

/// A refill that a balance which was asked for at `read_at` may not have shown.
pub(crate) fn unseen_refill(
    tx: &Tx,
    lane: &Lane,
    token: &AccountId,
    read_at: Timestamp,
) -> Result<Option<Payment>> {
    let Some(last) = tx.get::<LastRefill>(&lane.key_of(token.as_str()))? else { return Ok(None) };
    Ok(tx.find_payment(last.payment)?.filter(|refill| {
        is_under_way(refill) || (refill.status == Status::Confirmed && refill.updated_at >= read_at)
    }))
}

/// Makes the draft the newest refill in the commit that records it, or else returns one that will do.
pub(crate) fn admit(tx: &Tx, draft: &Payment, read_at: Timestamp) -> Result<Option<Payment>> {
    let source = draft.plan()?.treasury().ok_or_else(|| Error::internal("a refill has no treasury"))?;
    let lane = draft.lane();
    let earlier = unseen_refill(tx, &lane, &source.token, read_at)?;
    if earlier.is_none() {
        tx.put(&LastRefill { id: lane.key_of(source.token.as_str()), payment: draft.id })?;
    }
    Ok(earlier)
}

/// An error of a refill, as one of the payment that needed it.
pub(crate) fn not_refilled(mut error: Error) -> Error {
    error.message = format!("the wallet's float could not be refilled: {}", error.message);
    error.payment_id = None;
    error
}
