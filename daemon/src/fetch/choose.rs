//! From a seller's offers to the one payment.

use std::mem::discriminant;

use agentpay_ledger::{Ledger, Payment, Stage, Tx};
use agentpay_payments::{Payments, ending};
use agentpay_paywall::Offers;
use agentpay_protocol::purchase::{Currency, Means, Price};
use agentpay_protocol::view::{Outcome, Status};
use agentpay_protocol::{Amount, Code, Error, Result, U256, Violation};
use agentpay_solana::SIGNATURE_FEE;
use uuid::Uuid;

use super::challenge::Challenge;
use super::draft::draft_for;
use super::errand::Errand;
use super::funding;
use super::network::network_of;

const MOST_OFFERS_ROUTED: usize = 4;

pub fn require_within_max_amount(errand: &Errand, draft: &Payment) -> Result<()> {
    errand.fetch.conditions.check(&draft.summary, draft.action.service.as_deref().unwrap_or_default())?;
    let price = draft.summary.amount;
    let Some(most) = errand.fetch.max_amount else { return Ok(()) };
    if price <= most {
        return Ok(());
    }
    let message = format!("the price, {price} {}, is over {most}", draft.summary.asset);
    let violation = Violation::new("--max-amount", "max_amount", message).over(most, price);
    let hint = "nothing was paid; raise --max-amount if the price is right";
    Err(Error::stopped_by_caller(vec![violation]).hint(hint))
}

/// The payments that a challenge's offers would be.
pub struct Drafts {
    pub cheapest_first: Vec<Payment>,
    /// Why the first offer that has no draft has none. Those on networks that are set up come first.
    pub refusal: Option<Error>,
}

/// The daemon knows no exchange rates. It takes tokens unit for unit, and tries them all before SOL.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cost {
    InTokens(Amount),
    /// With the least fee, where the wallet pays that.
    InLamports(U256),
}

fn cost(price: &Price, draft: &Payment) -> Cost {
    match (&price.token, &price.means) {
        (Currency::Native, Means::Transaction { .. }) => {
            Cost::InLamports(price.amount.saturating_add(U256::from(SIGNATURE_FEE)))
        }
        (Currency::Native, _) => Cost::InLamports(price.amount),
        _ => Cost::InTokens(draft.summary.amount),
    }
}

pub fn drafts(ledger: &Ledger, errand: &Errand, challenge: &Challenge) -> Drafts {
    let config = ledger.config();
    let mut ranked = Vec::new();
    let mut refusal = None;
    let mut unknown_network = None;
    for offer in &challenge.offers.usable {
        let price = &offer.price;
        match network_of(&config.settings, price) {
            Ok(network) => match draft_for(ledger, errand, challenge, offer, network) {
                Ok(draft) => {
                    ranked.push(((cost(price, &draft), price.means.costs_a_fee(), &price.means), draft))
                }
                Err(error) => refusal = refusal.or(Some(error)),
            },
            Err(error) => unknown_network = unknown_network.or(Some(error)),
        }
    }
    ranked.sort_by(|(one, _), (other, _)| one.cmp(other));
    let cheapest_first = ranked.into_iter().map(|(_, draft)| draft).collect();
    Drafts { cheapest_first, refusal: refusal.or(unknown_network) }
}

pub fn no_usable_offer(offers: &Offers) -> Error {
    let message = format!("no offer can be paid: {}", offers.skipped.join("; "));
    Error::new(Code::UnsupportedOffer, message).hint("nothing was signed")
}

/// A draft that is the only one is not tried first, since paying it gives the same answer.
async fn try_out(payments: &Payments, errand: &Errand, draft: &Payment, is_alone: bool) -> Result<Outcome> {
    require_within_max_amount(errand, draft)?;
    if is_alone && !draft.purchase.as_ref().is_some_and(|purchase| purchase.takes_approval()) {
        return Ok(Outcome::Allow);
    }
    let decision = payments.forecast(draft.clone()).await?.decision;
    Box::pin(payments.plan_approval(draft)).await?;
    Ok(decision)
}

/// The cheapest that is allowed and can be funded; failing that, the cheapest that a person can approve;
/// and failing that, the cheapest that a route can fund.
/// `refused` gets the draft that an error is about.
pub async fn choose(
    payments: &Payments,
    errand: &Errand,
    challenge: &Challenge,
    refused: &mut Option<Payment>,
) -> Result<Payment> {
    let drafts = drafts(&payments.ledger, errand, challenge);
    let is_alone = drafts.cheapest_first.len() == 1 && challenge.offers.sessions.is_empty();
    let mut for_a_person = None;
    let mut first_denied = None;
    let mut unfunded = Vec::new();
    for draft in drafts.cheapest_first {
        match try_out(payments, errand, &draft, is_alone).await {
            Ok(Outcome::Allow) => return Ok(draft),
            Ok(_) if for_a_person.is_none() => for_a_person = Some(draft),
            // Another offer would be a second payment.
            Err(error) if error.code == Code::AlreadyPaid => return Err(error),
            Err(error) if payments.may_route(&draft, &error) => unfunded.push(draft),
            Err(error) if first_denied.is_none() => first_denied = Some((draft, error)),
            Ok(_) | Err(_) => {}
        }
    }
    if let Some(draft) = for_a_person {
        return Ok(draft);
    }
    let mut first_unrouted = None;
    for draft in unfunded.into_iter().take(MOST_OFFERS_ROUTED) {
        match Box::pin(payments.forecast_or_route(draft.clone())).await {
            Ok(_) => return Ok(draft),
            Err(error) => first_unrouted = first_unrouted.or(Some((draft, error))),
        }
    }
    if let Some((draft, error)) = first_unrouted.or(first_denied) {
        if !errand.fetch.dry_run {
            *refused = Some(draft);
        }
        return Err(error);
    }
    Err(drafts.refusal.unwrap_or_else(|| no_usable_offer(&challenge.offers)))
}

fn asks_for_the_same(draft: &Payment, approved: &Payment) -> bool {
    let shares = |payment: &Payment| -> Vec<_> {
        payment.action.legs.iter().map(|leg| (leg.target(), leg.base_units)).collect()
    };
    let collector = |payment: &Payment| payment.action.collector.clone().map(|(address, _)| address);
    draft.summary == approved.summary
        && draft.action.service == approved.action.service
        && collector(draft) == collector(approved)
        && draft.action.contract.is_some() == approved.action.contract.is_some()
        && shares(draft) == shares(approved)
        && draft.means().map(Means::costs_a_fee) == approved.means().map(Means::costs_a_fee)
        && draft.means().map(discriminant) == approved.means().map(discriminant)
}

/// A challenge does not outlast a person's decision, so the approval is used on a new one that asks for
/// the same.
pub async fn sign_approved(
    payments: &Payments,
    errand: &Errand,
    approved: Payment,
    challenge: &Challenge,
) -> Result<Payment> {
    let drafts = drafts(&payments.ledger, errand, challenge).cheapest_first;
    let renewed = drafts.into_iter().find(|draft| asks_for_the_same(draft, &approved));
    let id = approved.id;
    let payment = payments.ledger.run(move |tx| renew(tx, id, renewed)).await?;
    funding::sign_cleared(payments, payment).await
}

fn renew(tx: &mut Tx, id: Uuid, renewed: Option<Payment>) -> Result<Payment> {
    let mut payment = tx.payment(id)?;
    if payment.stage() != Stage::Cleared {
        return Ok(payment);
    }
    let Some(draft) = renewed else {
        let message =
            "the seller now asks for a different price, fee, payee or token from the one that was approved";
        let violation = Violation::new("default", "changed_since_approval", message);
        let error = Error::denied(vec![violation]).hint("ask again");
        ending::close_unsigned(tx, &mut payment, Status::Denied, error)?;
        return Ok(payment);
    };
    payment.plan = draft.plan;
    payment.purchase = draft.purchase;
    payment.action.valid_for = draft.action.valid_for;
    tx.save(&mut payment)?;
    Ok(payment)
}
