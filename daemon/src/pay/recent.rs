//! Under load, plain transfers of one token share what a node said a moment ago. Each is still run on the node by itself.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use agentpay_chain::Address;
use agentpay_chain::calldata::FlowKind;
use agentpay_ledger::{Lane, Payment};
use agentpay_protocol::U256;
use agentpay_protocol::call::TransactionOptions;

use super::funds::outlay;
use super::plan::Plan;
use super::quote::Quote;

/// After this long one payment asks anew, while the others go on sharing until `LASTS`.
const RENEWED_AFTER: Duration = Duration::from_millis(400);
const LASTS: Duration = Duration::from_secs(1);
/// A costly recipient's gas limit must not become everybody's.
const MOST_GAS: u64 = 150_000;

struct Reading {
    /// The token, or none for the coin.
    token: Option<Address>,
    quote: Quote,
    is_being_renewed: bool,
    /// The balances, less all that was in flight or has been decided on since.
    left: Vec<(Option<Address>, U256)>,
}

#[derive(Clone, Default)]
pub struct Recent(Arc<Mutex<HashMap<Lane, Reading>>>);

/// The token of a payment that is sent now, and that does nothing but move it.
fn plain_token(payment: &Payment, plan: &Plan) -> Option<Option<Address>> {
    let Plan::Transaction { message, flows, simulated: false, delegate: None } = plan else { return None };
    let is_plain =
        payment.broadcast && payment.rpc_url.is_none() && payment.options == TransactionOptions::default();
    match &flows[..] {
        [flow] if is_plain && flow.kind == FlowKind::Transfer && payment.summary.command == "transfer" => {
            Some(Some(flow.token))
        }
        [] if is_plain && message.to.is_some() && message.data.is_empty() => Some(None),
        _ => None,
    }
}

fn after(left: &[(Option<Address>, U256)], quote: &Quote) -> Option<Vec<(Option<Address>, U256)>> {
    left.iter()
        .map(|(token, left)| Some((*token, left.checked_sub(outlay(&quote.plan, &quote.price, *token))?)))
        .collect()
}

impl Recent {
    fn readings(&self) -> MutexGuard<'_, HashMap<Lane, Reading>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `bare` with the lane's reading filled in, if that is fresh and leaves enough.
    pub fn lend(&self, payment: &Payment, bare: &Quote) -> Option<Quote> {
        let (token, mut readings) = (plain_token(payment, &bare.plan)?, self.readings());
        let reading = readings.get_mut(&payment.lane()).filter(|reading| reading.token == token)?;
        let age = bare.begun_at.duration_since(reading.quote.begun_at).unsigned_abs();
        if age > LASTS || (age > RENEWED_AFTER && !std::mem::replace(&mut reading.is_being_renewed, true)) {
            return None;
        }
        let quote = Quote {
            plan: bare.plan.clone(),
            action: bare.action.clone(),
            is_lent: true,
            is_hasty: true,
            ..reading.quote.without_recent()
        };
        after(&reading.left, &quote).map(|_| Quote { recent: Some(self.clone()), ..quote })
    }

    /// Takes a lent quote's outlay from what is left. False where that does not show that it is enough.
    pub fn take(&self, payment: &Payment, quote: &Quote) -> bool {
        let (token, mut readings) = (plain_token(payment, &quote.plan), self.readings());
        let reading =
            readings.get_mut(&payment.lane()).filter(|reading| quote.is_lent && Some(reading.token) == token);
        reading.and_then(|reading| after(&reading.left, quote).map(|left| reading.left = left)).is_some()
    }

    /// `left` is what this payment leaves. Any other kind of payment ends the sharing, as it may take anything.
    pub fn note(&self, payment: &Payment, quote: &Quote, left: Vec<(Option<Address>, U256)>) {
        let is_fit = |token: &Option<Address>| {
            quote.price.gas_limit <= token.map_or(21_000, |_| MOST_GAS)
                && quote.counts.is_some_and(|counts| counts.trusted)
        };
        match plain_token(payment, &quote.plan).filter(is_fit) {
            Some(token) => self.readings().insert(
                payment.lane(),
                Reading { token, quote: quote.without_recent(), is_being_renewed: false, left },
            ),
            None => self.readings().remove(&payment.lane()),
        };
    }
}
