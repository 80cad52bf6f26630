//! A rigged exchange between the token and another at par. It quotes well, and then gives the worst that a
//! swap's terms allow, or reverts. Only what a swap loses counts as spent.

use agentpay_evm::abi::Erc20;
use agentpay_evm::convert::account;
use agentpay_evm::uniswap::abi::{Quoter, Router};
use agentpay_ledger::{SavedPrice, Settings, Token};
use agentpay_policy::{Asset, Entry, List, RuleSpec, Source};
use agentpay_protocol::Amount;
use agentpay_protocol::call::{Operation, Quantity};
use agentpay_protocol::price::PriceSource;
use agentpay_protocol::swap::Exchange;
use agentpay_sandbox::DOLLAR;
use alloy_primitives::{Address, Log, U256};
use alloy_sol_types::{SolCall, SolEvent, SolValue};

use crate::contracts::Contracts;

const ROUTER: Address = Address::repeat_byte(0xa1);
const QUOTER: Address = Address::repeat_byte(0xa2);
const POOL: Address = Address::repeat_byte(0xa3);
const OTHER: Address = Address::repeat_byte(0xa4);

pub fn set_up(settings: &mut Settings) {
    let network = &mut settings.networks[0];
    network.exchange = Some(Exchange::Uniswap { router: account(ROUTER), quoter: account(QUOTER) });
    let asset = Asset { network: network.id.clone(), id: format!("erc20:{OTHER:#x}") };
    settings.prices.push(SavedPrice { asset: asset.clone(), source: Some(PriceSource::Par) });
    let keys = vec!["other".into()];
    settings.tokens.push(Token { asset, keys, symbol: "OTHER".into(), decimals: 6, checked: true });
    let token = Some(List::one("other"));
    let spec =
        RuleSpec { name: "other".into(), token, per_tx: Some(Amount::whole(1)), ..RuleSpec::default() };
    settings.rules.push(Entry { id: spec.name.clone(), source: Source::File, spec });
}

pub fn operation(amount: Quantity, is_exact_input: bool) -> Operation {
    Operation::Swap {
        sell: "usd".into(),
        buy: "other".into(),
        amount: is_exact_input.then_some(amount),
        buy_amount: (!is_exact_input).then_some(amount),
        max_slippage: Some(Amount::whole(50)),
    }
}

/// The answer to an `eth_call`, if that is to one of its contracts.
pub fn read(contract: Address, data: &[u8]) -> Option<Vec<u8>> {
    match contract {
        ROUTER => Some(Vec::new()),
        OTHER => Some(U256::ZERO.abi_encode()),
        QUOTER => {
            let amount = match Quoter::quoteExactInputSingleCall::abi_decode(data) {
                Ok(call) => call.question.amount,
                Err(_) => Quoter::quoteExactOutputSingleCall::abi_decode(data).unwrap().question.amount,
            };
            Some((amount, U256::ZERO, U256::ZERO, U256::from(50_000)).abi_encode())
        }
        _ => None,
    }
}

pub fn is_swap(data: &[u8]) -> bool {
    data.starts_with(&Router::multicallCall::SELECTOR)
}

pub fn has_reverted(data: &[u8], logs: &[Log]) -> bool {
    is_swap(data) && logs.is_empty()
}

pub fn swap(contracts: &mut Contracts, data: &[u8]) {
    let Router::multicallCall { deadline, calls } = SolCall::abi_decode(data).unwrap();
    let (sold, bought, to) = match Router::exactInputSingleCall::abi_decode(&calls[0]) {
        Ok(call) => (call.swap.amountIn, call.swap.amountOutMinimum, call.swap.recipient),
        Err(_) => {
            let swap = Router::exactOutputSingleCall::abi_decode(&calls[0]).unwrap().swap;
            // It leaves a little of the allowance.
            (swap.amountInMaximum - U256::from(1), swap.amountOut, swap.recipient)
        }
    };
    assert_eq!(to, contracts.wallet, "a swap pays somebody else");
    let allowed = contracts.state.allowances.entry(ROUTER).or_default();
    let is_front_run = contracts.timestamp.is_multiple_of(5);
    if U256::from(contracts.timestamp) > deadline || *allowed < sold || is_front_run {
        return;
    }
    *allowed -= sold;
    contracts.state.spent += sold - bought;
    let proceeds = Erc20::Transfer { from: POOL, to, amount: bought };
    let payment = Erc20::Transfer { from: to, to: POOL, amount: sold };
    contracts.logs.push(Log { address: OTHER, data: proceeds.encode_log_data() });
    contracts.logs.push(Log { address: DOLLAR, data: payment.encode_log_data() });
}
