//! Asks a Tempo node what a transfer from a treasury would cost.
//!
//! It is a transaction of the owner's account, which pays its fee too, and the key's limit counts both.

use agentpay_protocol::guard::Guard;
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::treasury::Source;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use agentpay_rail::{GuardSource, Quote};
use alloy_primitives::{Address, U64};
use futures_util::try_join;
use serde_json::json;

use super::builtin::DECIMALS;
use super::fee;
use super::keychain::{AccessKey, Keychain};
use crate::convert::address;
use crate::node::{At, Node};
use crate::pricing;
use crate::quote::Quoter;
use crate::simulate::explain;
use crate::tempo_transaction::{Call, EXPIRING_NONCE_KEY, VALIDITY_SECONDS};

/// The chain would take a fee to refuse it.
fn require_in_scope(
    scopes: &[Keychain::CallScope],
    token: Address,
    call: &Call,
    payee: Address,
) -> Result<()> {
    let selector = call.input.first_chunk().copied().unwrap_or_default();
    if scopes.iter().any(|scope| scope.allows(token, selector, payee)) {
        return Ok(());
    }
    let message = format!("the treasury's owner has not allowed its access key this transfer to {payee}");
    Err(Error::new(Code::WouldRevert, message).hint("the owner can add the payee to the key's allowed calls"))
}

/// The highest fee is taken first, and what is not used comes back afterwards.
fn require_room(room: U256, amount: U256, most_fee: U256) -> Result<()> {
    if amount.saturating_add(most_fee) <= room {
        return Ok(());
    }
    let [room, amount, most_fee] = [room, amount, most_fee].map(|units| Amount::from_base(units, DECIMALS));
    let message =
        format!("the treasury gives {room} now, and this needs {amount} and up to {most_fee} for its fee");
    Err(Error::new(Code::InsufficientFunds, message).hint("send less, or ask the treasury's owner for more"))
}

async fn estimate_gas(
    node: &Node,
    access: AccessKey,
    token: Address,
    call: &Call,
    until: u64,
) -> Result<u64> {
    let request = json!({
        "type": "0x76",
        "from": access.account,
        "keyId": access.key,
        "feeToken": token,
        "calls": [call],
        "nonceKey": EXPIRING_NONCE_KEY,
        "nonce": U64::ZERO,
        "validBefore": U64::from(until),
    });
    node.count("eth_estimateGas", json!([request, At::Latest])).await.map_err(explain)
}

pub async fn quote(quoter: &Quoter<'_>, source: &Source) -> Result<Quote> {
    let Quoter { node, request, .. } = *quoter;
    let no_transfer = || Error::internal("the draw is not one transfer");
    let Plan::Transaction { message, flows, .. } = request.plan else { return Err(no_transfer()) };
    let calls = Call::all_of(message)?;
    let ([call], [flow]) = (&calls[..], &flows[..]) else { return Err(no_transfer()) };
    let access = AccessKey { account: address(&source.owner)?, key: quoter.wallet };
    let token = address(&source.token)?;
    let (market, balance, (left, _), scopes) = try_join!(
        quoter.market(),
        node.balance(access.account, Some(token)),
        access.left(node, token),
        access.scopes(node),
    )?;
    if let Some(scopes) = scopes {
        require_in_scope(&scopes, token, call, address(&flow.to)?)?;
    }

    let until = market.head.timestamp.saturating_add(VALIDITY_SECONDS);
    let estimate = estimate_gas(node, access, token, call, until).await?;
    let gas_limit = quoter.gas_limit_or(estimate, fee::gas_limit(estimate, true))?;
    let price = pricing::choose(&market, request.options, gas_limit, true)?;
    require_room(balance.min(left), flow.amount, price.max_cost().div_ceil(Network::TEMPO_FEE_STEP))?;

    let mut quote = Quote::new(request.plan.clone(), price, GuardSource::Given(Guard::Expiring { until }));
    quote.block = Some(market.head.number);
    quote.fee_token = Some(source.token.clone());
    Ok(quote)
}
