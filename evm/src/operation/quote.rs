//! Makes a user operation of a transaction's calls, with the bundler's estimate and the paymaster's data.

use agentpay_protocol::attempt::Price;
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::gasless::{FeeAllowance, Gasless, TokenFee, UserOperationTerms};
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::{self, Plan};
use agentpay_protocol::{Code, Error, Result, U256, Wei};
use agentpay_rail::{Balance, GuardSource, Prerequisite, Quote, QuoteError, QuoteRequest};
use alloy_primitives::{Signature, U64, U128, uint};
use futures_util::join;
use serde_json::json;

use super::contracts::{self, COUNT_BITS};
use super::delegation::{self, Delegate, SignedDelegation, delegate_of};
use super::encoding::{Envelope, UserOperation, calls};
use super::receipt::{FEE_DECIMALS, in_fee_units};
use super::services::Services;
use crate::abi::Erc20;
use crate::calldata::{Flow, FlowKind};
use crate::convert::{account, address, evm_flows, stored_flows};
use crate::fees::Market;
use crate::gas::GasSchedule;
use crate::node::{At, Message};
use crate::quote::Quoter;
use crate::simulate::estimate_gas;

/// An operation that is in no block by then does nothing, and is signed anew.
const VALIDITY_SECONDS: u64 = 180;
/// The x coordinate of the curve's generator.
const SOME_POINT: U256 = uint!(0x79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798_U256);

/// For estimates. It is well formed, and nobody has its key.
fn placeholder() -> Signature {
    Signature::new(SOME_POINT, SOME_POINT, true)
}

/// A wallet that sends the native token has it for gas too, and gas flags ask for a transaction.
fn can_be_operation(request: &QuoteRequest, message: &plan::Message) -> bool {
    let is_call = message.to.is_some() && message.value.is_zero() && !message.data.0.is_empty();
    is_call && request.will_be_sent && *request.options == TransactionOptions::default()
}

struct OperationQuoter<'a> {
    quoter: &'a Quoter<'a>,
    services: &'a Services,
    settings: &'a Gasless,
    message: &'a plan::Message,
}

/// Also quotes the delegation, and whatever cannot be an operation.
pub async fn transaction(quoter: &Quoter<'_>, services: Option<&Services>) -> Result<Quote, QuoteError> {
    let request = quoter.request;
    if request.plan.is_bare_delegation() {
        let guard = GuardSource::NextNonce(Some(quoter.counts().await?));
        let block = Some(quoter.node.head().await?.number);
        return Ok(Quote { block, ..Quote::new(request.plan.clone(), Price::default(), guard) });
    }
    let mut warning = None;
    if let (Some(services), Some(settings)) = (services, &quoter.network.gasless)
        && let Plan::Transaction { message, delegate: None, .. } = request.plan
        && can_be_operation(request, message)
    {
        match (OperationQuoter { quoter, services, settings, message }).quote().await? {
            Route::Operation(quote) => return Ok(*quote),
            Route::Transaction { why } => warning = Some(format!("the wallet pays the gas itself, as {why}")),
        }
    }
    let mut quote = quoter.transaction().await?;
    // It may have been an operation once, which has expired.
    if let Plan::Transaction { message, .. } = &mut quote.plan {
        message.user_operation = None;
    }
    quote.warnings.extend(warning);
    Ok(quote)
}

enum Route {
    Operation(Box<Quote>),
    Transaction { why: &'static str },
}

impl OperationQuoter<'_> {
    async fn quote(&self) -> Result<Route, QuoteError> {
        let Quoter { node, wallet, request, chain_id, .. } = *self.quoter;
        let delegate = delegate_of(node, wallet).await?;
        if delegate == Delegate::Another {
            return Ok(Route::Transaction { why: "it is delegated to other code than Simple7702Account" });
        }
        let (market, nonce, contracts, effects) =
            join!(self.quoter.market(), self.unused_nonce(), self.check_contracts(), self.effects());
        contracts?;
        let nonce = nonce?;
        let mut quote = effects?;
        let market = market?;
        let until = request.now.as_second().unsigned_abs().max(market.head.timestamp) + VALIDITY_SECONDS;

        let fees = market.offer(market.is_legacy(), None).at_least(self.services.least_fees().await?);
        let mut operation = UserOperation {
            sender: wallet,
            nonce,
            call_data: calls(self.message, nonce, until, None)?,
            max_fee_per_gas: U128::from(fees.max),
            max_priority_fee_per_gas: U128::from(fees.tip),
            signature: placeholder().as_bytes().into(),
            ..UserOperation::default()
        };
        if delegate == Delegate::Nobody {
            quote.prerequisite = self.add_delegation(&mut operation).await?;
        }
        let fee = self.add_paymaster(&mut operation, until, &market).await?;
        if let Some(fee) = &fee {
            let is_its_allowance = |flow: &plan::Flow| {
                flow.kind != FlowKind::Transfer && flow.token == fee.token && flow.to == fee.paymaster
            };
            if quote.plan.flows(request.wallet).iter().any(is_its_allowance) {
                return Ok(Route::Transaction { why: "the call sets the paymaster's own allowance" });
            }
            quote.fee_token = Some(fee.token.clone());
            quote.price.surcharge = Wei(in_fee_units(fee.most, fee.decimals));
        }

        if let Plan::Transaction { message, .. } = &mut quote.plan {
            message.user_operation = Some(Box::new(UserOperationTerms { nonce, fee }));
        }
        quote.guard = GuardSource::Given(Guard::Expiring { until });
        quote.block = Some(market.head.number);
        quote.recipe = Envelope { chain_id, user_operation: operation }.to_bytes()?;
        Ok(Route::Operation(Box::new(quote)))
    }

    async fn check_contracts(&self) -> Result<()> {
        let Quoter { node, caches, chain_id, .. } = *self.quoter;
        if caches.checked_contracts.get(&chain_id).is_none() {
            contracts::check(node, chain_id, self.services.code).await?;
            caches.checked_contracts.insert(chain_id, ());
        }
        Ok(())
    }

    /// The first under a key of the payment's own, so no payment waits behind another, and the entry point
    /// refuses a second operation for the same payment.
    async fn unused_nonce(&self) -> Result<U256, QuoteError> {
        let Quoter { node, wallet, request, .. } = *self.quoter;
        let key = request.nonce_of_key.ok_or_else(|| Error::internal("the operation has no nonce"))?;
        let nonce = key.wrapping_shl(COUNT_BITS);
        if contracts::is_nonce_used(node, wallet, nonce, At::Latest).await? {
            return Err(QuoteError::KeyWasUsed);
        }
        Ok(nonce)
    }

    /// What the saved node says of the calls, as if the wallet sent them itself. It has no guard yet.
    async fn effects(&self) -> Result<Quote, QuoteError> {
        let Quoter { node, request, .. } = *self.quoter;
        let mut quote = Quote::new(request.plan.clone(), Price::default(), GuardSource::NextNonce(None));
        let Plan::Transaction { flows, simulated, .. } = &mut quote.plan else {
            return Err(Error::internal("the plan is no transaction").into());
        };
        let call = Message::try_from(self.message)?;
        if *simulated {
            // The call may bring in the tokens for its own fee, so the bundler's estimate judges that.
            let estimate = estimate_gas(node, &call).await?;
            let found = self.quoter.simulate(&call, estimate.saturating_mul(2)).await?;
            quote.has_unknown_effects = found.is_none();
            *flows = stored_flows(&found.unwrap_or_default());
            return Ok(quote);
        }
        let flows = evm_flows(flows)?;
        quote.balances = self.quoter.token_balances(&flows).await?;
        if let Some(fee) = &self.settings.fee {
            let balance = self.balance_for_fee(fee, &flows).await?;
            quote.balances.retain(|other| other.token != balance.token);
            quote.balances.push(balance);
        }
        self.quoter.check_token_call(&call, &flows).await?;
        Ok(quote)
    }

    async fn balance_for_fee(&self, fee: &TokenFee, flows: &[Flow]) -> Result<Balance, QuoteError> {
        let Quoter { node, wallet, .. } = *self.quoter;
        let token = address(&fee.token)?;
        let (_, mut need) = self.most_fee(fee).await?;
        for flow in flows {
            if flow.kind == FlowKind::Transfer && flow.token == token && flow.owner == wallet {
                need = need.saturating_add(flow.amount);
            }
        }
        let have =
            Balance { token: Some(fee.token.clone()), amount: node.balance(wallet, Some(token)).await? };
        if have.amount < need {
            return Err(QuoteError::Lacks { have, need });
        }
        Ok(have)
    }

    /// The token's decimals, and the most in base units.
    async fn most_fee(&self, fee: &TokenFee) -> Result<(u8, U256)> {
        let Quoter { node, caches, chain_id, .. } = *self.quoter;
        let token = address(&fee.token)?;
        let mut decimals = caches.fee_decimals.get(&(chain_id, token));
        if decimals.is_none() {
            decimals = node.read(token, Erc20::decimalsCall {}, At::Latest).await?;
        }
        let Some(decimals) = decimals.filter(|decimals| *decimals <= FEE_DECIMALS) else {
            let message = format!("the fee token {token} states no decimals, or more than {FEE_DECIMALS}");
            return Err(Error::invalid(message).hint("an admin can choose another --fee-token"));
        };
        caches.fee_decimals.insert((chain_id, token), decimals);
        Ok((decimals, fee.most.to_base(decimals)?))
    }

    /// Returns what must be signed first, unless the request has brought it.
    async fn add_delegation(&self, operation: &mut UserOperation) -> Result<Option<Prerequisite>> {
        let Quoter { wallet, request, chain_id, .. } = *self.quoter;
        let counts = self.quoter.counts().await?;
        if counts.pending > counts.mined {
            let message = "the wallet's first user operation must wait for its pending transactions";
            return Err(Error::new(Code::RateLimited, message).hint("try again shortly").retryable(true));
        }
        let signed = request.prerequisite.map(SignedDelegation::of_raw).transpose()?;
        operation.eip7702_auth = signed.filter(|signed| signed.nonce == U64::from(counts.mined));
        if operation.eip7702_auth.is_some() {
            return Ok(None);
        }
        operation.eip7702_auth =
            Some(SignedDelegation::new(U256::from(chain_id), counts.mined, &placeholder()));
        Ok(Some(delegation::prerequisite(wallet, counts.mined)))
    }

    /// Fills in the paymaster's fields and the gas limits, in the three steps of ERC-7677.
    async fn add_paymaster(
        &self,
        operation: &mut UserOperation,
        until: u64,
        market: &Market,
    ) -> Result<Option<FeeAllowance>> {
        let services = self.services;
        let chain_id = self.quoter.chain_id;
        let mut context = self.settings.context.clone();
        if let Some(fee) = &self.settings.fee {
            context.entry("token").or_insert(json!(address(&fee.token)?.to_string()));
        }
        let stub = services.ask_paymaster("pm_getPaymasterStubData", operation, chain_id, &context).await?;
        let mut allowance = None;
        if let Some(fee) = &self.settings.fee {
            let (decimals, most) = self.most_fee(fee).await?;
            let paymaster = account(stub.paymaster);
            allowance = Some(FeeAllowance { paymaster, token: fee.token.clone(), decimals, most });
            operation.call_data = calls(self.message, operation.nonce, until, allowance.as_ref())?;
        }
        operation.paymaster = Some(stub.paymaster);
        operation.paymaster_data = Some(stub.paymaster_data);
        operation.paymaster_verification_gas_limit = stub.paymaster_verification_gas_limit;
        operation.paymaster_post_op_gas_limit = stub.paymaster_post_op_gas_limit;

        let estimate = services.estimate(operation).await?;
        let call_gas =
            GasSchedule::at(&market.head).limit_for(estimate.call_gas_limit.to(), &operation.call_data);
        operation.call_gas_limit = U64::from(call_gas);
        operation.verification_gas_limit = estimate.verification_gas_limit;
        operation.pre_verification_gas = estimate.pre_verification_gas;
        let verification =
            stub.paymaster_verification_gas_limit.max(estimate.paymaster_verification_gas_limit);
        operation.paymaster_verification_gas_limit = Some(verification.unwrap_or_default());
        let post_op = stub.paymaster_post_op_gas_limit.max(estimate.paymaster_post_op_gas_limit);
        operation.paymaster_post_op_gas_limit = Some(post_op.unwrap_or_default());
        // Stub data is final only where it does not depend on the calls, which may have changed since.
        if stub.is_final && allowance.is_none() {
            return Ok(None);
        }

        let signed = services.ask_paymaster("pm_getPaymasterData", operation, chain_id, &context).await?;
        if signed.paymaster != stub.paymaster {
            let message = "the paymaster named one contract for the estimate, and another for the operation";
            return Err(Error::new(Code::TransactionRefused, message));
        }
        operation.paymaster_data = Some(signed.paymaster_data);
        Ok(allowance)
    }
}
