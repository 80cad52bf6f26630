//! Another transaction on a payment's nonce: the same at a higher price, or an empty one to cancel it.

use agentpay_chain::fees::{self, Fees, Market};
use agentpay_chain::node::Message;
use agentpay_chain::simulate::estimate_gas;
use agentpay_ledger::{Intention, Payment, Price, Stage, ToSign, Tx};
use agentpay_policy::{Action, Decision, Fee, Purpose, decide};
use agentpay_protocol::view::{self, Status};
use agentpay_protocol::{Amount, Code, Error, Result, U256, Wei};
use serde_json::json;
use uuid::Uuid;

use super::nonce::{self, Book};
use super::quote::Counts;
use super::{plan, price, record, sign};
use crate::pay::ending;
use crate::principal::{require_movable, require_unfrozen};
use crate::{Engine, Principal, Ticket, names, report};

/// Versions of one payment, every one of which must be followed.
const MAX_VERSIONS: usize = 32;
/// To cancel a signature on a later nonce, each nonce under it is filled with a transaction of its own.
const MAX_GAP: u64 = 32;

/// The least that replaces every version on this nonce that a node may hold.
pub fn outbid<'a>(payments: impl IntoIterator<Item = &'a Payment>, also_unoffered: bool) -> Fees {
    let versions = payments.into_iter().flat_map(Payment::versions);
    let held = versions.filter(|(_, attempt, _)| also_unoffered || attempt.offered);
    held.fold(Fees { max: 0, tip: 0 }, |most, (_, attempt, _)| {
        most.at_least(price::fees(&attempt.price).outbid())
    })
}

/// Records one more version, if the fee budget has room for what it may cost beyond the others.
pub fn add_version(
    tx: &mut Tx,
    payment: &mut Payment,
    intention: Intention,
    price: Price,
    actor: &str,
) -> Result<Option<ToSign>> {
    let config = tx.config();
    require_movable(&config.settings, payment)?;
    if payment.attempts.len() >= MAX_VERSIONS + usize::from(intention == Intention::Cancel) * MAX_VERSIONS {
        return Err(Error::invalid(format!("the payment was already signed {MAX_VERSIONS} times"))
            .hint("wait for it, or cancel it"));
    }
    if payment.attempts.last().is_some_and(|attempt| attempt.signed.is_none()) {
        return Err(nonce::busy("another version of the payment is being signed".into()));
    }
    let mut hold =
        payment.gas_hold.take().ok_or_else(|| Error::internal("an open transaction holds no gas"))?;
    let fee = Fee { already_held: hold.amount, ..price::fee(&price, 0) };
    let most = hold.amount.max(fee.max_cost);
    let upkeep = Action { purpose: Purpose::Upkeep, fee: Some(fee), ..payment.action.clone() };
    if let Decision::Deny { violations } = decide(&config.rules, &upkeep, tx, tx.now) {
        return Err(Error::denied(violations)
            .hint("an admin can raise the fee budget with `agentpay admin chain add`"));
    }
    tx.resolve_hold(&mut hold, Amount::ZERO, most)?;
    payment.gas_hold = Some(hold);
    let attempt = record::transaction(tx, payment, intention, price)?;
    let event = if intention == Intention::Cancel { "cancelling" } else { "repriced" };
    tx.audit(
        actor,
        event,
        json!({ "payment_id": payment.id, "max_fee_per_gas_wei": price.max_fee_per_gas }),
    )?;
    tx.save_attempt(payment, attempt)
}

impl Engine {
    /// Whether it worked shows in the payment once one of its versions is mined.
    pub async fn cancel(&self, ticket: Ticket, id: Uuid) -> Result<view::Payment> {
        let principal = ticket.principal.clone();
        let payment = self.once(&ticket, move |tx| cancel_unsigned(tx, &principal, id)).await?;
        let payment = match payment.stage() {
            Stage::Unsent | Stage::Yielded | Stage::Sending => {
                self.cancel_signed(ticket.principal, payment).await?
            }
            Stage::Authorized => {
                return Err(Error::invalid("a signed permit or authorization cannot be called back")
                    .hint("its budget comes back when it expires unused"));
            }
            _ => payment,
        };
        report::payment_view(&self.ledger.config().settings, &payment)
    }

    async fn cancel_signed(&self, principal: Principal, payment: Payment) -> Result<Payment> {
        let config = self.ledger.config();
        let network = names::stored_network(&config.settings, &payment.action.network)?;
        let (node, wallet, id) = (self.trusted_node(network)?, plan::wallet_of(&payment)?, payment.id);
        let market = Market::read(&node, price::per_gas(network.min_tip)).await?;
        let estimate = estimate_gas(&node, &Message::empty(wallet)).await?;
        let gas_limit = if estimate == 21_000 { estimate } else { estimate + estimate / 5 };
        let surcharge =
            Wei(if network.op_stack { fees::surcharge(&node, 0, gas_limit).await? } else { U256::ZERO });
        let mined = node.nonce(wallet, agentpay_chain::node::At::Latest).await?;
        let recording = self.ledger.record(move |tx| {
            let (mut payment, settings) = (tx.payment(id)?, &tx.config().settings);
            let (Stage::Unsent | Stage::Yielded | Stage::Sending, Some(nonce)) =
                (payment.stage(), payment.nonce)
            else {
                return Ok((payment, None));
            };
            let by_admin = principal == Principal::Admin;
            if !by_admin {
                require_unfrozen(settings, &payment.action.payer.wallet, payment.agent)?;
            }
            let (lane, rivals) = (payment.lane(), tx.on_nonce(&payment.lane(), nonce)?);
            let taken = rivals
                .iter()
                .any(|other| other.id != id && matches!(other.stage(), Stage::Sending | Stage::Mined));
            let under_way = payment.cancel_requested
                && payment.stage() == Stage::Sending
                && (payment.by_admin || !by_admin);
            if nonce < mined || taken || under_way {
                return Ok((payment, None));
            }
            let book = Book::open(tx, &lane, Some(Counts { mined, pending: mined, trusted: true }))?;
            let widest = if by_admin { nonce::MAX_AHEAD } else { MAX_GAP };
            if nonce > book.first_unleased(0) + widest {
                return Err(Error::invalid(format!(
                    "nonce {nonce} is more than {widest} ahead of the wallet's, so it cannot be used up yet"
                ))
                .hint(format!(
                    "an admin can cancel up to {} ahead, for a fee on each nonce under it",
                    nonce::MAX_AHEAD
                )));
            }
            let legacy = market.is_legacy();
            let fees = market.offer(legacy, None).at_least(outbid(&rivals, false));
            let price = price::with_fees(Price { gas_limit, legacy, surcharge, ..Price::default() }, fees);
            (payment.cancel_requested, payment.yielded, payment.failure) = (true, false, None);
            payment.by_admin |= by_admin;
            let to_sign =
                add_version(tx, &mut payment, Intention::Cancel, price, &principal.actor(settings))?;
            Ok((payment, to_sign))
        });
        match recording.await? {
            (_, Some(recorded)) => self.sign(recorded).await,
            (payment, None) => Ok(payment),
        }
    }

    /// Signs the payment again with higher fees: those given, or else what replaces it at today's prices.
    pub async fn speed_up(
        &self,
        ticket: Ticket,
        id: Uuid,
        max: Option<Wei>,
        tip: Option<Wei>,
    ) -> Result<view::Payment> {
        let principal = ticket.principal.clone();
        let payment = self.once(&ticket, move |tx| own_payment(tx, &principal, id)).await?;
        let config = self.ledger.config();
        let network = names::stored_network(&config.settings, &payment.action.network)?;
        let market = Market::read(&self.trusted_node(network)?, price::per_gas(network.min_tip)).await?;
        let recording = self.ledger.record(move |tx| {
            let mut payment = tx.payment(id)?;
            let newest = payment.attempts.last().map(|attempt| (attempt.intention, attempt.price));
            let (Stage::Sending, Some((intention, price))) = (payment.stage(), newest) else {
                return match payment.mined {
                    Some(_) => Ok((payment, None)),
                    None => Err(Error::invalid(format!("the payment is {}, and the daemon is not sending it", payment.status))),
                };
            };
            let least = outbid([&payment], true);
            let offer = market.offer(price.legacy, tip.map(price::per_gas)).at_least(least);
            let max_fee = max.map_or(offer.max, price::per_gas);
            let fees = Fees { max: max_fee, tip: if price.legacy { max_fee } else { tip.map_or(offer.tip.min(max_fee), price::per_gas) } };
            if fees.at_least(least) != fees || fees.tip > fees.max {
                return Err(Error::invalid(format!("a replacement needs a maximum fee of at least {} wei and, within it, a priority fee of at least {}", least.max, least.tip)));
            }
            (payment.options.max_fee_per_gas_wei, payment.options.max_priority_fee_per_gas_wei) = (max, tip);
            let actor = ticket.principal.actor(&tx.config().settings);
            let to_sign = add_version(tx, &mut payment, intention, price::with_fees(price, fees), &actor)?;
            Ok((payment, to_sign))
        });
        let payment = match recording.await? {
            (_, Some(recorded)) => self.sign(recorded).await?,
            (payment, None) => payment,
        };
        report::payment_view(&config.settings, &payment)
    }
}

fn own_payment(tx: &Tx, principal: &Principal, id: Uuid) -> Result<Payment> {
    if *principal != Principal::Admin {
        principal.agent(&tx.config().settings, tx.now)?;
    }
    principal.payment(tx, id)
}

/// A payment of which no signature exists is cancelled by saying so.
fn cancel_unsigned(tx: &mut Tx, principal: &Principal, id: Uuid) -> Result<Payment> {
    let mut payment = own_payment(tx, principal, id)?;
    let never_signed = payment.attempts.iter().all(|attempt| attempt.signed.is_none());
    if !payment.is_final && (never_signed || matches!(payment.stage(), Stage::Waiting | Stage::Cleared)) {
        sign::give_nonce_back(tx, &mut payment)?;
        tx.audit(&principal.actor(&tx.config().settings), "cancelled", json!({ "payment_id": id }))?;
        payment.replay_until = None;
        ending::close_unsigned(
            tx,
            &mut payment,
            Status::Cancelled,
            Error::new(Code::Cancelled, "the payment was cancelled before it was signed"),
        )?;
    }
    Ok(payment)
}
