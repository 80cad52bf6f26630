//! Whether a wallet can pay the fee of a transfer.

use agentpay_protocol::gasless::Gasless;
use agentpay_protocol::network::Network;
use agentpay_protocol::reply::Finding;
use agentpay_protocol::{Amount, U256};
use alloy_primitives::Address;

use crate::abi::Erc20;
use crate::convert::account;
use crate::fees::{self, Market};
use crate::gas::GasSchedule;
use crate::node::{At, RpcResult};
use crate::tip20;
use crate::{Node, pricing, tempo};

/// The estimate for a transfer of a usual token.
const TRANSFER_GAS: u64 = 65_000;
const TRANSFER_CALLDATA: [u8; 68] = [0; 68];
const COIN_DECIMALS: u8 = 18;

/// The most that a transfer may cost, which is what the wallet must hold.
async fn transfer_fee(node: &Node, network: &Network) -> RpcResult<Amount> {
    let market = Market::read(node, pricing::per_gas(network.min_tip)).await?;
    let price = U256::from(market.offer(market.is_legacy(), None).max);
    if network.tempo {
        let fee = price.saturating_mul(U256::from(tempo::fee::gas_limit(TRANSFER_GAS, true)));
        return Ok(Amount::from_base(network.fee_as_charged(fee), COIN_DECIMALS));
    }
    let gas_limit = GasSchedule::at(&market.head).limit_for(TRANSFER_GAS, &TRANSFER_CALLDATA);
    let mut fee = price.saturating_mul(U256::from(gas_limit));
    if network.op_stack {
        fee = fee.saturating_add(fees::surcharge(node, TRANSFER_CALLDATA.len(), gas_limit).await?);
    }
    Ok(Amount::from_base(fee, COIN_DECIMALS))
}

/// On Tempo, of the fee token or else of the token that the wallet has most of.
async fn held_for_fees(
    node: &Node,
    network: &Network,
    wallet: Address,
    tokens: &[(String, Address)],
) -> RpcResult<(Amount, String)> {
    if network.has_native_token() {
        let held = Amount::from_base(node.balance(wallet, None).await?, COIN_DECIMALS);
        return Ok((held, network.native_symbol.clone()));
    }
    let mut richest = (Amount::ZERO, "dollar stablecoin".to_owned());
    for (symbol, token) in tokens {
        let is_chosen = network.fee_token == Some(account(*token));
        if !tip20::is_token(*token) || (network.fee_token.is_some() && !is_chosen) {
            continue;
        }
        let held = node.read(*token, Erc20::balanceOfCall { owner: wallet }, At::Latest).await?;
        let held = Amount::from_base(held.unwrap_or_default(), tempo::builtin::DECIMALS);
        if is_chosen || held > richest.0 {
            richest = (held, symbol.clone());
        }
    }
    Ok(richest)
}

async fn with_paymaster(
    node: &Node,
    network: &Network,
    gasless: &Gasless,
    wallet: Address,
    tokens: &[(String, Address)],
) -> RpcResult<Finding> {
    let Some(fee) = &gasless.fee else {
        return Ok(Finding::ok("gas", "a paymaster is set up to sponsor it"));
    };
    let key = network.key();
    let Some((symbol, token)) = tokens.iter().find(|(_, token)| account(*token) == fee.token) else {
        let fix = format!("run `agentpay admin chain add {key} --fee-token TOKEN`");
        return Ok(Finding::problem("gas", "the paymaster's token is no longer set up", fix));
    };
    let decimals = node.must_read(*token, Erc20::decimalsCall {}, At::Latest).await?;
    let held = Amount::from_base(node.balance(wallet, Some(*token)).await?, decimals.min(COIN_DECIMALS));
    let message = format!("it holds {held} {symbol}, and the paymaster takes up to {}", fee.most);
    if held >= fee.most {
        return Ok(Finding::ok("gas", message));
    }
    Ok(Finding::problem("gas", message, format!("send some {symbol} to {wallet} on {key}")))
}

async fn compare(
    node: &Node,
    network: &Network,
    wallet: Address,
    tokens: &[(String, Address)],
    fee_limit: Option<Amount>,
) -> RpcResult<Vec<Finding>> {
    if let Some(gasless) = &network.gasless {
        return Ok(vec![with_paymaster(node, network, gasless, wallet, tokens).await?]);
    }
    let fee = transfer_fee(node, network).await?;
    let (held, coin) = held_for_fees(node, network, wallet, tokens).await?;
    let key = network.key();
    let message = format!("it holds {held} {coin}, and a transfer costs up to {fee}");
    let mut findings = Vec::new();
    if held >= fee {
        findings.push(Finding::ok("gas", message));
    } else {
        findings.push(Finding::problem("gas", message, format!("send some {coin} to {wallet} on {key}")));
    }
    if let Some(limit) = fee_limit
        && fee > limit
    {
        findings.push(Finding::warning(
            "fee_limit",
            format!("a fee of {fee} {coin} is over the limit of {limit}, so transfers may be denied"),
            format!("wait for lower fees, or run `agentpay admin chain add {key} --max-gas-per-tx AMOUNT`"),
        ));
    }
    Ok(findings)
}

/// `fee_limit` is the admin's limit for one transaction. `tokens` are those that are set up, by symbol.
pub async fn check_gas(
    node: &Node,
    network: &Network,
    wallet: Address,
    tokens: &[(String, Address)],
    fee_limit: Option<Amount>,
) -> Vec<Finding> {
    compare(node, network, wallet, tokens, fee_limit).await.unwrap_or_else(|error| {
        let message = format!("its balance or the fees could not be read ({error})");
        vec![Finding::problem("gas", message, "fix the network's RPC endpoints, and check again")]
    })
}
