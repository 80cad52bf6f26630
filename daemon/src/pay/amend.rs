//! Another transaction on a payment's nonce: the same at a higher price, or an empty one to cancel it.

use agentpay_chain::fees::{self, Fees, Market};
use agentpay_chain::node::Message;
use agentpay_chain::simulate::estimate_gas;
use agentpay_ledger::{Attempt, Intention, Payment, Price, Stage, ToSign, Tx};
use agentpay_policy::{Action, Decision, Fee, Payer, Purpose, decide};
use agentpay_protocol::view::{self, Status};
use agentpay_protocol::{Amount, Code, Error, Result, U256, Wei};
use serde_json::json;
use uuid::Uuid;

use super::judge::beyond_the_fee_budget;
use super::nonce::{self, Book};
use super::quote::Counts;
use super::{plan, price, record, sign};
use crate::pay::ending;
use crate::principal::{require_movable, require_scope, require_unfrozen, unauthorized};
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
    // Each kind has its own, so that an agent cannot use up those of the admin's cancellation.
    let kinds = 1 + usize::from(intention == Intention::Cancel) + usize::from(payment.is_remedy());
    if payment.attempts.len() >= kinds * MAX_VERSIONS {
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
    let mut upkeep = Action { purpose: Purpose::Upkeep, fee: Some(fee), ..payment.action.clone() };
    if payment.is_remedy() {
        // It may have to outbid a transaction at the fee limits, so it is judged at half its price.
        let Fees { max, tip } = price::fees(&price);
        upkeep.fee = Some(price::fee(&price::with_fees(price, Fees { max: max / 2, tip: tip / 2 }), 0));
        upkeep = beyond_the_fee_budget(&upkeep);
    }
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
        if principal != Principal::Admin {
            self.check_chain(&payment).await?;
        }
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
            require_right_to_sign(tx, &principal, &payment)?;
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
            let gap = nonce.saturating_sub(book.first_unleased(0));
            if gap > widest {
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
            if !by_admin {
                require_budget_to_fill(tx, &payment, gap, &price)?;
            }
            (payment.cancel_requested, payment.yielded, payment.failure) = (true, false, None);
            payment.by_admin = by_admin;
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
        let payment = self.once(&ticket, move |tx| principal.own_payment(tx, id)).await?;
        let config = self.ledger.config();
        let network = names::stored_network(&config.settings, &payment.action.network)?;
        self.check_chain(&payment).await?;
        let market = Market::read(&self.trusted_node(network)?, price::per_gas(network.min_tip)).await?;
        let recording = self.ledger.record(move |tx| {
            let mut payment = tx.payment(id)?;
            let to_sign = raise_fees(tx, &ticket.principal, &mut payment, &market, max, tip)?;
            Ok((payment, to_sign))
        });
        let payment = match recording.await? {
            (_, Some(recorded)) => self.sign(recorded).await?,
            (payment, None) => payment,
        };
        report::payment_view(&config.settings, &payment)
    }
}

/// Rights belong to whoever asks now, and not to whoever asked for the payment or for its cancellation.
fn require_right_to_sign(tx: &Tx, principal: &Principal, payment: &Payment) -> Result<()> {
    if *principal == Principal::Admin {
        return Ok(());
    }
    let config = tx.config();
    let agent = principal.agent(&config.settings, tx.now)?;
    require_unfrozen(&config.settings, &agent.wallet, Some(agent.id))?;
    require_unfrozen(&config.settings, &payment.action.payer.wallet, payment.agent)
}

/// A cancellation on a later nonce does nothing unless the nonces under it can be filled.
fn require_budget_to_fill(tx: &Tx, payment: &Payment, gap: u64, price: &Price) -> Result<()> {
    let payer = Payer { wallet: payment.action.payer.wallet.clone(), lineage: Vec::new() };
    let mut fillers = Action::new(payer, payment.action.network.clone(), Purpose::Upkeep);
    fillers.fee = Some(Fee { max_cost: price::fee(price, 0).max_cost.times(gap), ..Fee::default() });
    let Decision::Deny { mut violations } = decide(&tx.config().rules, &fillers, tx, tx.now) else {
        return Ok(());
    };
    violations.retain(|violation| violation.used.is_some());
    if violations.is_empty() {
        return Ok(());
    }
    let hint = format!("the {gap} nonce(s) under it must be used first; `agentpay admin payment cancel` can");
    Err(Error::denied(violations).hint(hint))
}

fn raise_fees(
    tx: &mut Tx,
    principal: &Principal,
    payment: &mut Payment,
    market: &Market,
    max: Option<Wei>,
    tip: Option<Wei>,
) -> Result<Option<ToSign>> {
    if payment.mined.is_some() {
        return Ok(None);
    }
    let Some(newest) = payment.attempts.last().filter(|_| payment.stage() == Stage::Sending) else {
        return Err(Error::invalid(format!(
            "the payment is {}, and the daemon is not sending it",
            payment.status
        )));
    };
    let Attempt { intention, price, .. } = *newest;
    let config = tx.config();
    require_right_to_sign(tx, principal, payment)?;
    if *principal != Principal::Admin {
        if payment.is_remedy() {
            return Err(unauthorized(
                "the admin is cancelling this payment, and only the admin can speed that up",
            ));
        }
        let agent = principal.agent(&config.settings, tx.now)?;
        for scope in plan::scopes(payment, &plan::of(payment)?) {
            require_scope(&config.settings, agent, scope)?;
        }
    }

    let least = outbid([&*payment], true);
    let offer = market.offer(price.legacy, tip.map(price::per_gas)).at_least(least);
    let max_fee = max.map_or(offer.max, price::per_gas);
    let priority_fee =
        if price.legacy { max_fee } else { tip.map_or(offer.tip.min(max_fee), price::per_gas) };
    let fees = Fees { max: max_fee, tip: priority_fee };
    if fees.at_least(least) != fees || fees.tip > fees.max {
        return Err(Error::invalid(format!(
            "a replacement needs a maximum fee of at least {} wei and, within it, a priority fee of at least {}",
            least.max, least.tip
        )));
    }
    payment.options.max_fee_per_gas_wei = max;
    payment.options.max_priority_fee_per_gas_wei = tip;
    add_version(tx, payment, intention, price::with_fees(price, fees), &principal.actor(&config.settings))
}

/// A payment of which no signature exists is cancelled by saying so.
fn cancel_unsigned(tx: &mut Tx, principal: &Principal, id: Uuid) -> Result<Payment> {
    let mut payment = principal.own_payment(tx, id)?;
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
