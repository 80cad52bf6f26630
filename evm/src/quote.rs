//! Asks a node what a transaction would cost and do.

use agentpay_protocol::network::Network;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Error, Result, U256, Wei};
use agentpay_rail::{Balance, GuardSource, NonceCounts, Quote, QuoteError, QuoteRequest, Traffic};
use alloy_primitives::Address;
use futures_util::future::try_join_all;
use futures_util::{join, try_join};

use crate::abi::Erc20;
use crate::caches::Caches;
use crate::calldata::{self, Flow, FlowKind};
use crate::convert::{account, evm_flows, stored_flows};
use crate::fees::{self, Market};
use crate::gas::GasSchedule;
use crate::node::{At, Message, Node, RpcResult};
use crate::simulate::{self, would_revert};
use crate::{effects, pricing};

pub struct Quoter<'a> {
    pub node: &'a Node,
    pub network: &'a Network,
    pub chain_id: u64,
    pub caches: &'a Caches,
    pub wallet: Address,
    pub request: &'a QuoteRequest<'a>,
}

/// Compares the decimals in the settings with the contract's. One that states none passes.
pub async fn check_decimals(node: &Node, contract: Address, configured: u8) -> Result<()> {
    match node.read(contract, Erc20::decimalsCall {}, At::Latest).await? {
        Some(actual) if actual != configured => {
            let message =
                format!("the token {contract} has {actual} decimals on chain, and {configured} were given");
            let hint =
                format!("an admin can set it with `agentpay admin token set-chain … --decimals {actual}`");
            Err(Error::invalid(message).hint(hint))
        }
        None if node.code(contract).await?.is_empty() => {
            let message = format!("there is no contract at {contract} on this network");
            Err(Error::invalid(message).hint("check the token's address and the network"))
        }
        _ => Ok(()),
    }
}

fn covering(token: Option<Address>, amount: U256, need: U256) -> Result<Balance, QuoteError> {
    let have = Balance { token: token.map(account), amount };
    if amount < need {
        return Err(QuoteError::Lacks { have, need });
    }
    Ok(have)
}

impl Quoter<'_> {
    /// The balances of the tokens that these flows take from the wallet. Each must cover its flow.
    pub async fn token_balances(&self, flows: &[Flow]) -> Result<Vec<Balance>, QuoteError> {
        let own = flows.iter().filter(|flow| flow.kind == FlowKind::Transfer && flow.owner == self.wallet);
        try_join_all(own.map(|flow| self.token_balance(flow))).await
    }

    async fn token_balance(&self, flow: &Flow) -> Result<Balance, QuoteError> {
        let question = Erc20::balanceOfCall { owner: self.wallet };
        let Some(balance) = self.node.read(flow.token, question, At::Latest).await? else {
            return Err(would_revert(&format!("there is no token at {} on this network", flow.token)).into());
        };
        covering(Some(flow.token), balance, flow.amount)
    }

    pub async fn market(&self) -> RpcResult<Market> {
        let may_share = self.request.traffic == Traffic::Busy && self.request.is_trusted;
        if may_share && let Some(market) = self.caches.markets.get(&self.chain_id) {
            return Ok(market);
        }
        let market = Market::read(self.node, pricing::per_gas(self.network.min_tip)).await?;
        if may_share {
            self.caches.markets.insert(self.chain_id, market.clone());
        }
        Ok(market)
    }

    pub async fn counts(&self) -> RpcResult<NonceCounts> {
        let mined = self.node.nonce(self.wallet, At::Latest);
        let pending = self.node.nonce(self.wallet, At::Pending);
        let (mined, pending) = try_join!(mined, pending)?;
        Ok(NonceCounts { mined, pending: pending.max(mined) })
    }

    /// Beside other payments, nonces are counted after the balances, so that no payment is both missing
    /// from a balance and no longer in flight.
    async fn counts_if_idle(&self) -> Option<RpcResult<NonceCounts>> {
        if self.request.traffic == Traffic::Idle { Some(self.counts().await) } else { None }
    }

    async fn counts_unless_known(&self, known: Option<RpcResult<NonceCounts>>) -> RpcResult<NonceCounts> {
        match known {
            Some(counts) => counts,
            None => self.counts().await,
        }
    }

    pub async fn check_token_call(&self, message: &Message, flows: &[Flow]) -> Result<()> {
        if flows.is_empty() {
            return Ok(());
        }
        if let (Some(_), [flow]) = (self.request.plan.treasury(), flows) {
            // A module may report success where the token does not, so the token is asked too.
            let data = calldata::transfer(flow.to, flow.amount);
            let inner = Message { from: flow.owner, to: Some(flow.token), value: U256::ZERO, data };
            try_join!(simulate::check_call(self.node, &inner), simulate::check_call(self.node, message))?;
            return Ok(());
        }
        simulate::check_call(self.node, message).await
    }

    async fn surcharge(&self, message: &Message, gas_limit: u64) -> RpcResult<U256> {
        if !self.network.op_stack {
            return Ok(U256::ZERO);
        }
        fees::surcharge(self.node, message.data.len(), gas_limit).await
    }

    /// The one that the request gives, or else `usual`.
    pub fn gas_limit_or(&self, estimate: u64, usual: u64) -> Result<u64> {
        match self.request.options.gas_limit {
            Some(given) if given < estimate => {
                Err(would_revert(&format!("it needs {estimate} gas, and --gas-limit is {given}")))
            }
            Some(given) => Ok(given),
            None => Ok(usual),
        }
    }

    /// What the call would take from the wallet, if a trusted node can say.
    pub async fn simulate(&self, message: &Message, gas_limit: u64) -> Result<Option<Vec<Flow>>> {
        if !self.request.is_trusted {
            return Ok(None);
        }
        let Some(logs) = simulate::logs_of(self.node, message, gas_limit).await? else { return Ok(None) };
        if effects::coin_sent(&logs, self.wallet) > message.value {
            let message = "the wallet's delegate would send more of the coin than the call's value";
            return Err(Error::invalid(message).hint("send the coin with `agentpay transfer-native`"));
        }
        Ok(Some(effects::outflows(self.node, self.wallet, &logs, At::Latest).await))
    }

    pub async fn transaction(&self) -> Result<Quote, QuoteError> {
        let Plan::Transaction { message: stored, flows, simulated, delegate } = self.request.plan else {
            return Err(Error::internal("the plan is no transaction").into());
        };
        let message = Message::try_from(stored)?;
        let mut flows = if *simulated { Vec::new() } else { evm_flows(flows)? };
        let (market, native, tokens, estimate, token_call, early_counts) = join!(
            self.market(),
            self.node.balance(self.wallet, None),
            self.token_balances(&flows),
            simulate::estimate_gas(self.node, &message),
            self.check_token_call(&message, &flows),
            self.counts_if_idle(),
        );

        // A lack of funds also makes a simulation fail, and is the clearer thing to say.
        let market = market?;
        let native = native?;
        let mut balances = tokens?;
        balances.push(covering(None, native, message.value)?);
        let mut estimate = estimate?;
        token_call?;
        let schedule = GasSchedule::at(&market.head);
        if delegate.is_some() {
            estimate = estimate.saturating_add(schedule.delegation);
        }
        let gas_limit = self.gas_limit_or(estimate, schedule.limit_for(estimate, &message.data))?;
        let mut price = pricing::choose(&market, self.request.options, gas_limit, self.request.will_be_sent)?;

        let is_hasty = early_counts.is_some();
        let counts = self.counts_unless_known(early_counts);
        let (counts, surcharge) = try_join!(counts, self.surcharge(&message, gas_limit))?;
        price.surcharge = Wei(surcharge);

        let mut has_unknown_effects = false;
        if *simulated {
            match self.simulate(&message, gas_limit).await? {
                Some(found) => flows = found,
                None => has_unknown_effects = true,
            }
        }
        Ok(Quote {
            plan: Plan::Transaction {
                message: stored.clone(),
                flows: stored_flows(&flows),
                simulated: *simulated,
                delegate: delegate.clone(),
            },
            price: pricing::with_enough_gas(price, &message.data)?,
            fee_token: None,
            guard: GuardSource::NextNonce(Some(counts)),
            block: Some(market.head.number),
            balances,
            has_unknown_effects,
            is_hasty,
            recipe: Vec::new(),
            prerequisite: None,
            warnings: Vec::new(),
        })
    }
}
