//! Finds the pool with the best quote, and encodes the swap in it.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::swap::{Size, Swap, Trade};
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rail::{SwapOffer, SwapRequest, unsupported};
use agentpay_rpc::RpcError;
use alloy_primitives::aliases::{U24, U160};
use alloy_primitives::{Address, Bytes};
use alloy_sol_types::SolCall;
use futures_util::future::try_join_all;

use super::abi::{Quoter, Router};
use super::deployments::Deployment;
use crate::convert::address;
use crate::node::{At, Message, Node, RpcResult};

/// In millionths. Each is a pool of its own.
const FEE_TIERS: [u32; 4] = [100, 500, 3_000, 10_000];
/// Whoever runs the pool can choose any moment until then, at the prices of now.
const DEADLINE_SECONDS: u64 = 300;
/// What the transaction, the router and the transfer to the pool take, which the quoter leaves out.
const GAS_BESIDE_POOL: u64 = 120_000;

#[derive(Clone, Copy)]
struct Pair {
    token_in: Address,
    token_out: Address,
}

struct PoolQuote {
    fee: U24,
    trade: Trade,
    gas: u64,
}

struct Offer {
    wallet: Address,
    router: Address,
    pair: Pair,
    pool: PoolQuote,
    sells_token: bool,
    deadline: u64,
}

/// Pools hold the native token in its wrapped form.
async fn pooled_token(node: &Node, router: Address, token: Option<&AccountId>) -> Result<Address> {
    match token {
        Some(token) => address(token),
        None => Ok(node.must_read(router, Router::WETH9Call {}, At::Latest).await?),
    }
}

async fn ask_quoter(
    node: &Node,
    quoter: Address,
    pair: Pair,
    size: Size,
    fee: U24,
) -> RpcResult<Option<PoolQuote>> {
    let question = Quoter::Question {
        tokenIn: pair.token_in,
        tokenOut: pair.token_out,
        amount: size.amount(),
        fee,
        sqrtPriceLimitX96: U160::ZERO,
    };
    let quoted = match size {
        Size::Sell(sold) => {
            let answer =
                node.read(quoter, Quoter::quoteExactInputSingleCall { question }, At::Latest).await?;
            answer.map(|answer| (Trade { sold, bought: answer.amountOut }, answer.gasEstimate))
        }
        Size::Buy(bought) => {
            let call = Quoter::quoteExactOutputSingleCall { question };
            let answer = node.read(quoter, call, At::Latest).await?;
            answer.map(|answer| (Trade { sold: answer.amountIn, bought }, answer.gasEstimate))
        }
    };
    Ok(quoted.map(|(trade, gas)| PoolQuote { fee, trade, gas: gas.saturating_to() }))
}

/// Anybody can make a pool that runs its quote out of gas, and that must not hide the other pools.
async fn quote_of(
    node: &Node,
    quoter: Address,
    pair: Pair,
    size: Size,
    fee: u32,
) -> Result<Option<PoolQuote>> {
    match ask_quoter(node, quoter, pair, size, U24::from(fee)).await {
        Err(RpcError::Rejected { .. }) => Ok(None),
        answer => Ok(answer?),
    }
}

async fn no_pool(node: &Node, deployment: Deployment) -> Result<Error> {
    let quoter = deployment.quoter;
    if node.code(quoter).await?.is_empty() {
        return Ok(Error::invalid(format!("there is no Uniswap quoter at {quoter} on this network"))
            .hint("an admin can correct --uniswap-quoter with `agentpay admin chain add`"));
    }
    Ok(Error::new(Code::WouldRevert, "no Uniswap v3 pool of these two tokens can trade that amount")
        .hint("try a smaller amount, or two swaps by way of a third token"))
}

pub async fn best_offer(node: &Node, request: &SwapRequest<'_>) -> Result<Box<dyn SwapOffer>> {
    let order = request.order;
    let deployment = Deployment::on(request.network).ok_or_else(|| unsupported("swaps"))?;
    let Deployment { router, quoter } = deployment;
    let pair = Pair {
        token_in: pooled_token(node, router, order.sell.as_ref()).await?,
        token_out: pooled_token(node, router, order.buy.as_ref()).await?,
    };
    if pair.token_in == pair.token_out {
        return Err(Error::invalid("no pool trades the native token for its own wrapped form"));
    }
    let quotes = try_join_all(FEE_TIERS.map(|fee| quote_of(node, quoter, pair, order.size, fee))).await?;
    let mut best: Option<PoolQuote> = None;
    for quote in quotes.into_iter().flatten() {
        if best.as_ref().is_none_or(|best| !best.trade.is_within(quote.trade)) {
            best = Some(quote);
        }
    }
    let Some(pool) = best else { return Err(no_pool(node, deployment).await?) };
    // The last block of an idle chain is old, and the clock of a test chain may be ahead of ours.
    let now = node.head().await?.timestamp.max(request.now.as_second().unsigned_abs());
    Ok(Box::new(Offer {
        wallet: address(request.wallet)?,
        router,
        pair,
        pool,
        sells_token: order.sell.is_some(),
        deadline: now.saturating_add(DEADLINE_SECONDS),
    }))
}

impl Offer {
    fn swap_call(&self, swap: &Swap, recipient: Address) -> Vec<u8> {
        let Pair { token_in, token_out } = self.pair;
        let Trade { sold, bought } = swap.worst;
        match swap.order.size {
            Size::Sell(_) => {
                let swap = Router::ExactInput {
                    tokenIn: token_in,
                    tokenOut: token_out,
                    fee: self.pool.fee,
                    recipient,
                    amountIn: sold,
                    amountOutMinimum: bought,
                    sqrtPriceLimitX96: U160::ZERO,
                };
                Router::exactInputSingleCall { swap }.abi_encode()
            }
            Size::Buy(_) => {
                let swap = Router::ExactOutput {
                    tokenIn: token_in,
                    tokenOut: token_out,
                    fee: self.pool.fee,
                    recipient,
                    amountOut: bought,
                    amountInMaximum: sold,
                    sqrtPriceLimitX96: U160::ZERO,
                };
                Router::exactOutputSingleCall { swap }.abi_encode()
            }
        }
    }
}

impl SwapOffer for Offer {
    fn expected(&self) -> Trade {
        self.pool.trade
    }

    fn gas_after_allowance(&self) -> Option<u64> {
        self.sells_token.then(|| self.pool.gas.saturating_add(GAS_BESIDE_POOL))
    }

    fn plan(&self, swap: Swap) -> Result<Plan> {
        let mut calls: Vec<Bytes> = Vec::new();
        if swap.order.buy.is_some() {
            calls.push(self.swap_call(&swap, self.wallet).into());
        } else {
            calls.push(self.swap_call(&swap, self.router).into());
            let unwrap = Router::unwrapWETH9Call { amountMinimum: swap.worst.bought, recipient: self.wallet };
            calls.push(unwrap.abi_encode().into());
        }
        // What the pool does not take would otherwise stay in the router, for anybody to collect.
        if !self.sells_token {
            calls.push(Router::refundETHCall {}.abi_encode().into());
        }
        let data = Router::multicallCall { deadline: U256::from(self.deadline), calls }.abi_encode().into();
        let message = Message { from: self.wallet, to: Some(self.router), value: U256::ZERO, data };
        Ok(Plan::of_swap((&message).into(), swap))
    }
}
