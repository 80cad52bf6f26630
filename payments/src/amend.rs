//! `payment cancel` and `payment speed-up`.

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_policy::{Action, Decision, Fee, Payer, Purpose, decide};
use agentpay_protocol::attempt::{Intention, Price};
use agentpay_protocol::guard::Guard;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result, Wei};
use agentpay_rail::{FeeMarket, NonceCounts, Rails, unsupported};
use serde_json::json;
use uuid::Uuid;

use crate::channels::closing;
use crate::context::NetworkContext;
use crate::errors::unauthorized;
use crate::freeze::require_unfrozen;
use crate::nonce::{MAX_AHEAD, NonceAllocator};
use crate::outside::nonces::save_mined_count;
use crate::pay::Payments;
use crate::principal::{Principal, require_scopes_for};
use crate::replace::{add_version, prices_to_outbid};
use crate::sign::Written;
use crate::ticket::Ticket;
use crate::{ending, names};

/// To cancel a signature on a later nonce, each nonce under it is filled with a transaction of its own.
const MAX_GAP: u64 = 32;

/// Whether it worked shows in the payment once one of its versions is mined, or all are dead.
pub async fn cancel(payments: &Payments, ticket: Ticket, id: Uuid) -> Result<Payment> {
    let principal = ticket.principal.clone();
    let payment =
        ticket.run_once(&payments.ledger, move |tx| cancel_without_signing(tx, &principal, id)).await?;
    if payment.awaits_counterparty() && payment.deposit.is_none() && payment.nonce().is_none() {
        return Err(Error::invalid("a signed permit, authorization or purchase cannot be cancelled")
            .hint("its budget comes back when it expires unused"));
    }
    if nonce_to_take(&payment).is_none() {
        return Ok(payment);
    }

    let config = payments.ledger.config();
    let chain =
        payments.networks.trusted(names::stored_network(&config.settings, &payment.action.network)?)?;
    let sequences = chain.sequences().ok_or_else(|| unsupported("nonces"))?;
    if ticket.principal != Principal::Admin {
        payments.chain_check.check(&payment).await?;
    }
    let wallet = payment.account();
    let cancellation = Cancellation {
        rails: payments.networks.rails,
        principal: ticket.principal,
        market: sequences.fee_market().await?,
        empty: sequences.empty_transaction(&wallet).await?,
        mined_count: sequences.mined_count(&wallet).await?,
    };
    payments.signing.record_and_sign(id, move |tx| cancellation.record(tx, id)).await
}

/// The nonce on which an empty transaction would cancel the payment.
fn nonce_to_take(payment: &Payment) -> Option<u64> {
    let is_unmined = matches!(payment.stage(), Stage::Unsent | Stage::Yielded | Stage::Sending);
    payment.nonce().filter(|_| is_unmined)
}

/// A payment that has no attempt is cancelled by saying so. One without a nonce is left to expire.
///
/// An attempt without a signature counts like one with it: this ledger may have lost the commit that
/// stored the signature, after it was released.
fn cancel_without_signing(tx: &mut Tx, principal: &Principal, id: Uuid) -> Result<Payment> {
    let mut payment = principal.own_payment(tx, id)?;
    if closing::on_request(tx, principal, &payment)? {
        return tx.payment(id);
    }
    let actor = principal.actor(&tx.config().settings);
    let can_take_nothing = payment.guard == Some(Guard::Unfollowed);
    let stage = payment.stage();
    if !payment.is_final && (can_take_nothing || matches!(stage, Stage::Waiting | Stage::Cleared)) {
        ending::give_guard_back(tx, &mut payment)?;
        tx.audit(&actor, "cancelled", json!({ "payment_id": id }))?;
        payment.replay_until = None;
        let why = Error::new(Code::Cancelled, "the payment was cancelled before it was signed");
        ending::close_unsigned(tx, &mut payment, Status::Cancelled, why)?;
    } else if stage == Stage::Sending && payment.nonce().is_none() {
        tx.audit(&actor, "cancelling", json!({ "payment_id": id }))?;
        ending::give_up(tx, &mut payment, Error::new(Code::Cancelled, "it is no longer sent"))?;
        tx.save(&mut payment)?;
    }
    Ok(payment)
}

/// What a node has said for an empty transaction on a payment's nonce.
struct Cancellation {
    rails: Rails,
    principal: Principal,
    market: Box<dyn FeeMarket>,
    empty: Price,
    mined_count: u64,
}

impl Cancellation {
    fn record(self, tx: &mut Tx, id: Uuid) -> Result<Written> {
        let mut payment = tx.payment(id)?;
        let Some(nonce) = nonce_to_take(&payment) else { return Ok((payment, None)) };
        let by_admin = self.principal == Principal::Admin;
        require_right_to_sign(tx, &self.principal, &payment)?;
        let lane = payment.lane();
        let rivals = tx.on_nonce(&lane, nonce)?;
        let is_taken = rivals
            .iter()
            .any(|other| other.id != id && matches!(other.stage(), Stage::Sending | Stage::Mined));
        let is_under_way =
            payment.cancel_requested && payment.stage() == Stage::Sending && (payment.by_admin || !by_admin);
        if nonce < self.mined_count || is_taken || is_under_way {
            return Ok((payment, None));
        }

        save_mined_count(tx, self.rails, &lane, self.mined_count)?;
        let counts = NonceCounts { mined: self.mined_count, pending: self.mined_count };
        let gap = nonce.saturating_sub(NonceAllocator::open(tx, &lane, Some(counts))?.first_unleased(0));
        let widest = if by_admin { MAX_AHEAD } else { MAX_GAP };
        if gap > widest {
            let message = format!(
                "nonce {nonce} is more than {widest} ahead of the wallet's, so it cannot be used up yet"
            );
            let hint =
                format!("an admin can cancel up to {MAX_AHEAD} ahead, for a fee on each nonce under it");
            return Err(Error::invalid(message).hint(hint));
        }
        let price = self.market.cancellation(self.empty, &prices_to_outbid(&rivals, false));
        if !by_admin {
            require_budget_to_fill(tx, self.rails, &payment, gap, &price)?;
        }
        // A version that a frozen agent or an absent signer has left unsigned must not stand in the way.
        payment.drop_unsigned_attempt();
        payment.cancel_requested = true;
        payment.yielded = false;
        payment.failure = None;
        payment.by_admin = by_admin;
        let actor = self.principal.actor(&tx.config().settings);
        let written = add_version(tx, self.rails, &mut payment, Intention::Cancel, price, &actor)?;
        Ok((payment, Some(written)))
    }
}

/// Rights belong to whoever asks now, and not to whoever asked for the payment or for its cancellation.
fn require_right_to_sign(tx: &Tx, principal: &Principal, payment: &Payment) -> Result<()> {
    if *principal == Principal::Admin {
        return Ok(());
    }
    let settings = &tx.config().settings;
    let agent = principal.agent(settings, tx.now)?;
    require_unfrozen(settings, &agent.wallet, Some(agent.id))?;
    require_unfrozen(settings, &payment.action.payer.wallet, payment.agent)
}

/// A cancellation on a later nonce does nothing unless the nonces under it can be filled.
fn require_budget_to_fill(tx: &Tx, rails: Rails, payment: &Payment, gap: u64, price: &Price) -> Result<()> {
    let config = tx.config();
    let context = NetworkContext::of(rails, &config.settings, &payment.action.network)?;
    let payer = Payer { wallet: payment.action.payer.wallet.clone(), lineage: Vec::new() };
    let mut fillers = Action::new(payer, payment.action.network.clone(), Purpose::Upkeep);
    let max_cost = context.max_fee(price).times(gap);
    fillers.fee = Some(Fee { max_cost, ..Fee::default() });
    let Decision::Deny { mut violations } = decide(&config.rules, &fillers, tx, tx.now) else {
        return Ok(());
    };
    violations.retain(|violation| violation.used.is_some());
    if violations.is_empty() {
        return Ok(());
    }
    let hint = format!("the {gap} nonce(s) under it must be used first; `agentpay admin payment cancel` can");
    Err(Error::denied(violations).hint(hint))
}

/// Signs the payment again with higher fees: those given, or else what replaces it at today's prices.
pub async fn speed_up(
    payments: &Payments,
    ticket: Ticket,
    id: Uuid,
    max: Option<Wei>,
    tip: Option<Wei>,
) -> Result<Payment> {
    let principal = ticket.principal.clone();
    let payment = ticket.run_once(&payments.ledger, move |tx| principal.own_payment(tx, id)).await?;
    let config = payments.ledger.config();
    let network = names::stored_network(&config.settings, &payment.action.network)?;
    if payment.plan()?.is_user_operation() && payment.mined.is_none() {
        let hint = "one that expires is signed again at the fees of that time, so wait for it";
        return Err(Error::invalid("a user operation cannot be replaced").hint(hint));
    }
    payments.chain_check.check(&payment).await?;
    let chain = payments.networks.trusted(network)?;
    let Some(sequences) = chain.sequences() else {
        let hint = "one that expires is signed again at the fees of that time, so wait for it";
        return Err(unsupported("replacing a transaction").hint(hint));
    };
    let market = sequences.fee_market().await?;
    let speed_up = SpeedUp { rails: payments.networks.rails, principal: ticket.principal, market, max, tip };
    payments.signing.record_and_sign(id, move |tx| speed_up.record(tx, id)).await
}

struct SpeedUp {
    rails: Rails,
    principal: Principal,
    market: Box<dyn FeeMarket>,
    max: Option<Wei>,
    tip: Option<Wei>,
}

impl SpeedUp {
    fn record(self, tx: &mut Tx, id: Uuid) -> Result<Written> {
        let mut payment = tx.payment(id)?;
        if payment.mined.is_some() {
            return Ok((payment, None));
        }
        let (Stage::Sending, Some(newest)) = (payment.stage(), payment.attempts().last()) else {
            let message = format!("the payment is {}, and the daemon is not sending it", payment.status);
            return Err(Error::invalid(message));
        };
        // Only a shared nonce keeps two versions from both being mined.
        if payment.nonce().is_none() {
            let hint = "one that expires is signed again at the fees of that time, so wait for it";
            return Err(Error::invalid("a transaction that takes no nonce cannot be replaced").hint(hint));
        }
        let intention = newest.intention;
        let settings = &tx.config().settings;
        require_right_to_sign(tx, &self.principal, &payment)?;
        if self.principal != Principal::Admin {
            if payment.is_remedy() {
                let message = "the admin is cancelling this payment, and only the admin can speed that up";
                return Err(unauthorized(message));
            }
            require_scopes_for(settings, self.principal.agent(settings, tx.now)?, &payment, payment.plan()?)?;
        }
        let rivals = prices_to_outbid([&payment], true);
        let price = self.market.speed_up(newest.price, &rivals, self.max, self.tip)?;
        payment.options.max_fee_per_gas_wei = self.max;
        payment.options.max_priority_fee_per_gas_wei = self.tip;
        let written =
            add_version(tx, self.rails, &mut payment, intention, price, &self.principal.actor(settings))?;
        Ok((payment, Some(written)))
    }
}
