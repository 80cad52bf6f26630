//! Asks Jupiter for a route, and makes a plan of it.

use agentpay_protocol::account::{AccountId, HexBytes};
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::{Message, Plan};
use agentpay_protocol::swap::{Exchange, Swap, Trade};
use agentpay_protocol::{Error, Result};
use agentpay_rail::{SwapOffer, SwapRequest, unsupported};
use futures_util::try_join;

use super::api::{self, Question};
use super::route::{Holding, PROGRAM, Route, WRAPPED_SOL};
use crate::address::{account, address};
use crate::builtin::MAINNET_ID;
use crate::mint::{Mint, TOKEN};
use crate::node::Node;
use crate::transaction::amount_of;

const PUBLIC_API: &str = "https://api.jup.ag";

struct Offer {
    wallet: AccountId,
    expected: Trade,
    route: Route,
}

/// The one that the admin saved. Jupiter's own serves only the main cluster.
pub fn api_url(network: &Network) -> Option<&str> {
    match &network.exchange {
        Some(Exchange::Jupiter { url }) => Some(url),
        _ => (network.id == MAINNET_ID).then_some(PUBLIC_API),
    }
}

/// SOL is wrapped for the length of the transaction.
async fn holding_of(node: &Node, token: Option<&AccountId>) -> Result<Holding> {
    let Some(token) = token else { return Ok(Holding::new(WRAPPED_SOL, TOKEN)) };
    let mint = Mint::fetch(node, address(token)?).await?;
    mint.require_plain()?;
    if mint.address == WRAPPED_SOL {
        return Err(Error::invalid("wrapped SOL cannot be swapped").hint("name SOL itself"));
    }
    // Jupiter's limit would then be on other amounts than those that the wallet sees.
    if mint.transfer_fee(u64::MAX) > 0 {
        let message = format!("the token {} takes a transfer fee, so it cannot be swapped", mint.address);
        return Err(Error::invalid(message));
    }
    Ok(Holding::new(mint.address, mint.program))
}

pub async fn best_offer(node: &Node, request: &SwapRequest<'_>) -> Result<Box<dyn SwapOffer>> {
    let order = request.order;
    let api = api_url(request.network).ok_or_else(|| unsupported("swaps"))?;
    amount_of(order.size.amount())?;
    let (source, destination) =
        try_join!(holding_of(node, order.sell.as_ref()), holding_of(node, order.buy.as_ref()))?;
    let wallet = address(request.wallet)?;
    let question = Question {
        wallet,
        input_mint: address(&source.mint)?,
        output_mint: address(&destination.mint)?,
        size: order.size,
        slippage_bps: order.max_slippage_bps,
    };
    let (expected, answer) = api::route(api, &question).await?;
    let route = Route::from_api(&answer, wallet, order.size, source, destination)?;
    Ok(Box::new(Offer { wallet: request.wallet.clone(), expected, route }))
}

impl SwapOffer for Offer {
    fn expected(&self) -> Trade {
        self.expected
    }

    fn plan(&self, swap: Swap) -> Result<Plan> {
        let mut route = self.route.clone();
        route.limit_to(swap.order.size, swap.worst)?;
        let data = HexBytes(serde_json::to_vec(&route).map_err(Error::internal)?);
        let message = Message { to: Some(account(PROGRAM)), data, ..Message::empty(&self.wallet) };
        Ok(Plan::of_swap(message, swap))
    }
}
