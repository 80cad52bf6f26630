//! What a call of Circle's programs would cost, with the blockhash that it is to be signed under.

use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rail::{Balance, Quote, QuoteError, QuoteRequest};
use agentpay_rpc::RpcError;
use futures_util::try_join;
use uuid::Uuid;

use super::call::{Call, Kind, Recipe};
use crate::address::address;
use crate::expiring_quote::expiring_quote;
use crate::fees::{self, SIGNATURE_FEE};
use crate::node::Node;
use crate::transaction::SIGNATURE_BYTES;
use crate::{failure, parties};

/// Circle has seen a mint take 280,000.
const SIMULATED_UNITS: u32 = 600_000;
/// Deriving an account takes more units for some addresses, and a burn's own is not the simulation's.
const SPARE_UNITS: u64 = 20_000;

async fn going_price(node: &Node, call: &Call) -> Result<u64> {
    let mut written = call.instruction(Uuid::nil())?.accounts;
    written.retain(|account| account.is_writable);
    let written: Vec<_> = written.iter().map(|account| account.pubkey).collect();
    match node.recent_prices(&written).await {
        Ok(recent) => Ok(fees::going_price(recent)),
        Err(RpcError::Rejected { .. }) => Ok(0),
        Err(error) => Err(error.into()),
    }
}

async fn compute_limit(node: &Node, call: &Call, recipe: &Recipe) -> Result<u32> {
    let signatures = vec![0; usize::from(call.signatures()) * SIGNATURE_BYTES];
    // With a fixed id, anybody could open the burn's account first and so fail every simulation.
    let message = call.message(recipe, Uuid::new_v4())?;
    let simulation = node.simulate(&[vec![call.signatures()], signatures, message].concat()).await?;
    if let Some(err) = &simulation.err {
        return Err(failure::of_simulation(err, &simulation.logs.unwrap_or_default()));
    }
    Ok(match simulation.units_consumed {
        Some(units) if units > 0 => fees::compute_limit(units.saturating_add(SPARE_UNITS)),
        _ => SIMULATED_UNITS,
    })
}

fn covering(have: Balance, need: U256) -> Result<Balance, QuoteError> {
    if have.amount < need {
        return Err(QuoteError::Lacks { have, need });
    }
    Ok(have)
}

pub async fn quote(node: &Node, call: &Call, request: &QuoteRequest<'_>) -> Result<Quote, QuoteError> {
    // Whoever says when a blockhash ends decides when its payment may be signed again.
    if !request.is_trusted {
        let message = "a payment on Solana needs an endpoint that the admin has saved";
        return Err(Error::new(Code::RpcUnavailable, message).into());
    }
    let wallet = address(&call.wallet)?;
    let mut balances = Vec::new();
    if let Kind::Burn(terms) = &call.kind {
        let token = &call.deployment.token;
        let amount = U256::from(parties::balance(node, wallet, Some(address(token)?)).await?);
        balances.push(covering(Balance { token: Some(token.clone()), amount }, terms.amount)?);
    }
    let (latest, rent, least) = try_join!(node.blockhash(), node.rent(call.opened_bytes()), node.rent(0))?;
    let (lamports, going_price) = try_join!(parties::balance(node, wallet, None), going_price(node, call))?;
    let fixed_cost = (u64::from(call.signatures()) * SIGNATURE_FEE).saturating_add(rent);
    // The wallet's own account must keep its rent.
    let need = fixed_cost.saturating_add(least);
    balances.push(covering(Balance { token: None, amount: U256::from(lamports) }, U256::from(need))?);

    let mut recipe = Recipe {
        blockhash: latest.value.blockhash.clone(),
        compute_limit: SIMULATED_UNITS,
        compute_price: 0,
    };
    recipe.compute_limit = compute_limit(node, call, &recipe).await?;
    let allowed = request.most_fee.map_or(u64::MAX, |most| most.saturating_to());
    let spare = allowed.saturating_sub(fixed_cost).min(lamports - need);
    recipe.compute_price = going_price.min(fees::price_within(spare, recipe.compute_limit));
    let cost = fixed_cost.saturating_add(fees::priority_fee(recipe.compute_limit, recipe.compute_price));

    let quote = expiring_quote(request.plan, &latest, &recipe, recipe.compute_limit, cost)?;
    Ok(Quote { balances, ..quote })
}
