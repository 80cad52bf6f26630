//! Asks a Tempo node what a transaction would cost and do, and chooses the token that pays its fee.

use agentpay_protocol::attempt::Price;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::{self, Delivery, Plan};
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rail::{Balance, GuardSource, Quote, QuoteError};
use alloy_primitives::{Address, U64};
use futures_util::future::try_join_all;
use futures_util::join;
use serde_json::{Value, json};

use super::channel::ESCROW;
use super::{draw, fee};
use crate::abi::Erc20;
use crate::calldata::{Flow, FlowKind};
use crate::convert::{account, address, evm_flows, stored_flows};
use crate::node::{At, Message, Node, RpcResult};
use crate::quote::Quoter;
use crate::simulate::{explain, would_revert};
use crate::tempo_transaction::{Call, EXPIRING_NONCE_KEY, VALIDITY_SECONDS};
use crate::tip20::{self, Tip20};
use crate::{Caches, pricing};

/// Only a TIP-20 token whose currency is the dollar can pay a fee.
pub async fn pays_fees(node: &Node, caches: &Caches, chain_id: u64, token: Address) -> RpcResult<bool> {
    if !tip20::is_token(token) {
        return Ok(false);
    }
    if let Some(is_dollar) = caches.dollars.get(&(chain_id, token)) {
        return Ok(is_dollar);
    }
    let Some(currency) = node.read(token, Tip20::currencyCall {}, At::Latest).await? else {
        return Ok(false);
    };
    caches.dollars.insert((chain_id, token), currency == "USD");
    Ok(currency == "USD")
}

/// With `until`, for an expiring nonce.
pub async fn estimate_gas(node: &Node, wallet: Address, calls: &[Call], until: Option<u64>) -> Result<u64> {
    let mut request = json!({ "type": "0x76", "from": wallet, "calls": calls });
    if let Some(until) = until {
        request["nonceKey"] = json!(EXPIRING_NONCE_KEY);
        request["nonce"] = Value::from("0x0");
        request["validBefore"] = json!(U64::from(until));
    }
    node.count("eth_estimateGas", json!([request, At::Latest])).await.map_err(explain)
}

struct TempoQuoter<'a>(&'a Quoter<'a>);

impl TempoQuoter<'_> {
    async fn pays_fees(&self, token: Address) -> RpcResult<bool> {
        pays_fees(self.0.node, self.0.caches, self.0.chain_id, token).await
    }

    async fn balance(&self, token: Address) -> Result<U256> {
        let question = Erc20::balanceOfCall { owner: self.0.wallet };
        let balance = self.0.node.read(token, question, At::Latest).await?;
        balance.ok_or_else(|| would_revert(&format!("there is no token at {token} on this network")))
    }

    /// The admin's choice, or else the token that is sent, or else the dollar that the wallet has most of.
    async fn fee_token(&self, sent: Option<Address>) -> Result<Address> {
        let Quoter { network, request, .. } = self.0;
        if let Some(chosen) = &network.fee_token {
            let chosen = address(chosen)?;
            if !self.pays_fees(chosen).await? {
                let message = format!("the fee token {chosen} is no dollar token, so it cannot pay a fee");
                let hint =
                    format!("an admin can run `agentpay admin chain add {} --fee-token sent`", network.key());
                return Err(Error::invalid(message).hint(hint));
            }
            return Ok(chosen);
        }
        if let Some(sent) = sent
            && self.pays_fees(sent).await?
        {
            return Ok(sent);
        }
        let mut richest = None;
        for token in request.tokens {
            let token = address(token)?;
            if self.pays_fees(token).await? {
                richest = richest.max(Some((self.balance(token).await?, token)));
            }
        }
        let (_, token) = richest.ok_or_else(|| {
            let message =
                format!("no dollar token is set up on {}, so nothing can pay the fee", network.key());
            Error::new(Code::InsufficientFunds, message)
                .hint("an admin can run `agentpay admin token set-chain`")
        })?;
        Ok(token)
    }

    /// Of what is sent, which must be covered, and of the token that pays the fee.
    async fn funds(&self, flows: &[Flow], delivery: Delivery) -> Result<Funds, QuoteError> {
        let mut needs: Vec<(Address, U256)> = Vec::new();
        for flow in flows.iter().filter(|flow| flow.kind == FlowKind::Transfer && flow.owner == self.0.wallet)
        {
            match needs.iter_mut().find(|(token, _)| *token == flow.token) {
                Some((_, need)) => *need = need.saturating_add(flow.amount),
                None => needs.push((flow.token, flow.amount)),
            }
        }
        let mut fee_token = None;
        if delivery != Delivery::Sponsored {
            let token = self.fee_token(needs.first().map(|(token, _)| *token)).await?;
            if needs.iter().all(|(sent, _)| *sent != token) {
                needs.push((token, U256::ZERO));
            }
            fee_token = Some(token);
        }
        let amounts = try_join_all(needs.iter().map(|(token, _)| self.balance(*token))).await?;
        let mut balances = Vec::new();
        for ((token, need), amount) in needs.into_iter().zip(amounts) {
            let have = Balance { token: Some(account(token)), amount };
            if amount < need {
                return Err(QuoteError::Lacks { have, need });
            }
            balances.push(have);
        }
        Ok(Funds { balances, fee_token })
    }

    async fn gas_limit(&self, message: &plan::Message, until: Option<u64>) -> Result<u64> {
        let estimate = estimate_gas(self.0.node, self.0.wallet, &Call::all_of(message)?, until).await?;
        // What a payee sends is mined at once, and sponsors limit its gas.
        let may_meet_new_slot = until.is_none() && !message.data.0.is_empty();
        self.0.gas_limit_or(estimate, fee::gas_limit(estimate, may_meet_new_slot))
    }
}

struct Funds {
    balances: Vec<Balance>,
    /// Absent where a sponsor pays.
    fee_token: Option<Address>,
}

pub async fn transaction(quoter: &Quoter<'_>) -> Result<Quote, QuoteError> {
    let request = quoter.request;
    if let Some(source) = request.plan.treasury() {
        return Ok(draw::quote(quoter, source).await?);
    }
    let Plan::Transaction { message, flows, simulated, .. } = request.plan else {
        return Err(Error::internal("the plan is no transaction").into());
    };
    let mut flows = if *simulated { Vec::new() } else { evm_flows(flows)? };
    let first_call = Message::try_from(message)?;
    // The escrow is no token, and opens a channel only inside a transaction. The estimate tries it.
    let token_flows = if first_call.to == Some(ESCROW) { &[] } else { &flows[..] };
    let tempo = TempoQuoter(quoter);
    let (market, funds, token_call) = join!(
        quoter.market(),
        tempo.funds(&flows, message.delivery),
        quoter.check_token_call(&first_call, token_flows)
    );
    // A lack of funds also makes a simulation fail, and is the clearer thing to say.
    let market = market?;
    let Funds { balances, fee_token } = funds?;
    token_call?;

    let is_queued = message.delivery == Delivery::Queued;
    let until = (!is_queued).then(|| market.head.timestamp.saturating_add(VALIDITY_SECONDS));
    let gas_limit = tempo.gas_limit(message, until).await?;
    let mut price = pricing::choose(&market, request.options, gas_limit, request.will_be_sent || !is_queued)?;
    if message.delivery == Delivery::Sponsored {
        price.max_fee_per_gas = price.max_fee_per_gas.min(fee::most_for_sponsor(&market));
    }
    let guard = match until {
        Some(until) => GuardSource::Given(Guard::Expiring { until }),
        None => GuardSource::NextNonce(Some(quoter.counts().await?)),
    };

    let mut quote = Quote::new(request.plan.clone(), price, guard);
    if *simulated {
        match quoter.simulate(&first_call, gas_limit).await? {
            Some(found) => flows = found,
            None => quote.has_unknown_effects = true,
        }
        let flows = stored_flows(&flows);
        quote.plan = Plan::Transaction { message: message.clone(), flows, simulated: true, delegate: None };
    }
    if message.delivery == Delivery::Sponsored {
        quote.recipe = serde_json::to_vec(&price).map_err(Error::internal)?;
        quote.price = Price::default();
    }
    quote.block = Some(market.head.number);
    quote.balances = balances;
    quote.fee_token = fee_token.map(account);
    Ok(quote)
}
