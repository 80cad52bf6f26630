//! The rail of EVM networks.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::{Intention, Price};
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::{self, Plan};
use agentpay_protocol::price::PriceSource;
use agentpay_protocol::treasury::Source;
use agentpay_protocol::{Error, Result, U256, Wei};
use agentpay_rail::{Assembled, BuildRequest, ChannelRail, Draft, Order, Rail};
use alloy_primitives::keccak256;

use crate::authorization::Authorization;
use crate::fees::OFFLINE_SURCHARGE;
use crate::node::Message;
use crate::operation::contracts::ACCOUNT;
use crate::operation::encoding::{self, Envelope};
use crate::operation::{delegation, is_operation};
use crate::rivals::NonceId;
use crate::uniswap::Deployment;
use crate::{
    address, calldata, chain_prefix, convert, pricing, resolve, tempo, tempo_transaction, transaction,
    treasury,
};

pub struct Evm;

impl Rail for Evm {
    fn namespace(&self) -> &'static str {
        "eip155"
    }

    fn family(&self) -> &'static str {
        "EVM"
    }

    fn chain_id(&self, network: &str) -> Result<u64> {
        address::chain_id(network)
    }

    /// Every EVM network's native token has 18 decimals as far as gas goes.
    fn native_decimals(&self) -> u8 {
        18
    }

    fn looks_like_account(&self, typed: &str) -> bool {
        address::looks_like_address(typed)
    }

    fn parse_account(&self, typed: &str) -> Result<AccountId> {
        address::parse_address(typed).map(convert::account)
    }

    fn split_prefix<'a>(&self, typed: &'a str) -> Option<(&'a str, &'a str)> {
        chain_prefix::split(typed)
    }

    fn network_of_prefix(&self, prefix: &str) -> Option<String> {
        chain_prefix::network(prefix)
    }

    fn built_in_price(&self, network: &str, asset_id: &str) -> Option<PriceSource> {
        crate::price_feeds::built_in(address::chain_id(network).ok()?, address::token_address(asset_id))
    }

    fn has_exchange(&self, network: &Network) -> bool {
        Deployment::on(network).is_some()
    }

    fn account_format(&self) -> &'static str {
        "0x and 40 hex digits"
    }

    fn show_account(&self, stored: &str) -> String {
        address::checksummed(stored)
    }

    fn asset_id(&self, token: Option<&AccountId>) -> String {
        match token {
            Some(token) => format!("{}{}", address::TOKEN_PREFIX, token.as_str()),
            None => address::NATIVE_ASSET.into(),
        }
    }

    fn token_of(&self, asset_id: &str) -> Option<AccountId> {
        address::token_address(asset_id).map(convert::account)
    }

    fn resolve(
        &self,
        network: &Network,
        wallet: &AccountId,
        order: Order,
        options: &TransactionOptions,
    ) -> Result<Draft> {
        let wallet = convert::address(wallet)?;
        if network.tempo {
            return tempo::order::resolve(network, wallet, order, options);
        }
        let draft = resolve::resolve(address::chain_id(&network.id)?, wallet, order)?;
        if matches!(draft.plan, Plan::Transaction { .. }) {
            pricing::check_options(options)?;
        }
        if network.gasless.is_some() {
            resolve::refuse_call_of_itself(&draft.plan)?;
        }
        Ok(draft)
    }

    fn draw(
        &self,
        network: &Network,
        wallet: &AccountId,
        source: &Source,
        order: Order,
        options: &TransactionOptions,
    ) -> Result<Draft> {
        if network.tempo {
            return tempo::order::draw(network, wallet, source, order, options);
        }
        treasury::draw(convert::address(wallet)?, source, order)
    }

    fn build(&self, request: &BuildRequest) -> Result<Vec<u8>> {
        if request.network.tempo {
            return tempo::order::build(request);
        }
        if request.plan.is_user_operation() {
            return Envelope::read(request.recipe)?.to_bytes();
        }
        let (Plan::Transaction { message, delegate, .. }, Guard::Sequence { nonce }) =
            (request.plan, request.guard)
        else {
            return Err(Error::internal("the payment is no transaction with a nonce"));
        };
        let chain_id = address::chain_id(&request.network.id)?;
        let message = Message::try_from(message)?;
        let message = match (request.intention, delegate) {
            (Intention::Pay, _) if request.plan.is_bare_delegation() => {
                return Ok(transaction::delegation_payload(chain_id, ACCOUNT, nonce));
            }
            (Intention::Pay, _) => message,
            (Intention::Cancel, _) => Message::empty(message.from),
            (Intention::Enclose, Some(delegate)) => {
                return Ok(transaction::delegation_payload(chain_id, convert::address(delegate)?, nonce));
            }
            (Intention::Enclose, None) => return Err(Error::internal("the payment has no delegate")),
        };
        let draft = transaction::Draft {
            chain_id,
            nonce,
            message: &message,
            gas_limit: request.price.gas_limit,
            fees: pricing::fees(&request.price),
            legacy: request.price.legacy,
            delegation: request.enclosed,
        };
        draft.payload()
    }

    fn payload_of(&self, built: &[u8]) -> Option<Vec<u8>> {
        if is_operation(built) {
            return Envelope::read(built).ok().map(|envelope| envelope.payload());
        }
        tempo_transaction::payload_for_access_key(built)
    }

    fn assemble(&self, payload: &[u8], signature: &[u8]) -> Result<Assembled> {
        let (raw, hash) = match payload {
            _ if is_operation(payload) => return encoding::assemble(payload, signature),
            [transaction::DELEGATION_PREFIX, ..] => return Ok(delegation::assemble(payload, signature)),
            [tempo_transaction::TYPE, ..] => tempo_transaction::assemble(payload, signature)?,
            _ => transaction::assemble(payload, signature)?,
        };
        Ok(Assembled { hash: hash.to_string(), raw })
    }

    fn digest(&self, payload: &[u8]) -> Result<String> {
        Ok(keccak256(payload).to_string())
    }

    fn nonce_id(&self, authorization: &plan::Authorization) -> Result<String> {
        Ok(NonceId::of(&Authorization::try_from(authorization)?).to_string())
    }

    fn channels(&self) -> Result<&dyn ChannelRail> {
        Ok(&tempo::channel::TempoChannels)
    }

    fn cctp(&self) -> Result<&dyn agentpay_rail::CctpRail> {
        Ok(&crate::cctp::EvmCctp)
    }

    fn parse_function(&self, typed: &str) -> Option<String> {
        calldata::parse_function(typed).ok().map(|selector| selector.to_string())
    }

    fn fee_token(&self, network: &Network, plan: &Plan) -> Option<AccountId> {
        tempo::fee::token_of(network, plan)
    }

    fn price_of_options(&self, options: &TransactionOptions) -> Price {
        pricing::of_options(options)
    }

    fn offline_price(
        &self,
        network: &Network,
        plan: &Plan,
        options: &TransactionOptions,
    ) -> Option<Result<Price>> {
        let Plan::Transaction { message, .. } = plan else { return None };
        let mut price = pricing::of_options(options);
        let has_tip = options.max_priority_fee_per_gas_wei.is_some() || price.legacy;
        let has_gas = options.gas_limit.is_some() && options.max_fee_per_gas_wei.is_some() && has_tip;
        if options.nonce.is_none() || !has_gas {
            return None;
        }
        if network.op_stack {
            price.surcharge = Wei(U256::from(OFFLINE_SURCHARGE));
        }
        Some(pricing::with_enough_gas(price, &message.data.0))
    }
}
