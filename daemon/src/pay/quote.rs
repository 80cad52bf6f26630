//! Asks the chain what a payment will cost and do. It changes nothing.

use agentpay_chain::abi::Erc20;
use agentpay_chain::address::{chain_id, token_address};
use agentpay_chain::calldata::{Flow, FlowKind};
use agentpay_chain::fees::{self, Market};
use agentpay_chain::node::{At, Message};
use agentpay_chain::simulate::{self, would_revert};
use agentpay_chain::transaction::{DELEGATION_GAS, intrinsic_gas};
use agentpay_chain::{Address, Node, effects};
use agentpay_ledger::{Network, Payment, Price, Settings};
use agentpay_policy::{Action, Asset, Need};
use agentpay_protocol::{Code, Error, Result, U256, Wei};
use futures_util::future::try_join_all;
use futures_util::{join, try_join};

use super::plan::{self, Plan};
use super::price;
use super::recent::Recent;
use crate::principal::require_movable;
use crate::{Engine, names};

/// A call with more distinct effects than this cannot be shown to anybody.
const MAX_EFFECTS: usize = 32;

#[derive(Clone)]
pub struct Quote {
    /// When the first node was asked.
    pub begun_at: jiff::Timestamp,
    pub plan: Plan,
    /// With its fee, and with what a simulation found.
    pub action: Action,
    pub price: Price,
    /// Absent when signing offline.
    pub counts: Option<Counts>,
    /// The chain's height, if a trusted node was asked.
    pub block: Option<u64>,
    /// The wallet's balances, by token; `None` is the network's coin.
    pub balances: Vec<(Option<Address>, U256)>,
    /// Tokens whose decimals a trusted node has now confirmed.
    pub confirmed_tokens: Vec<Asset>,
    /// Where payments under load share it.
    pub recent: Option<Recent>,
    /// Its prices, counts and balances are those of an earlier quote.
    pub is_lent: bool,
    /// It is lent, or its counts were not read after its balances. It is good enough to pay on, but not to refuse on.
    pub is_hasty: bool,
}

/// What else the wallet has under way, which says what reading can be spared.
#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    Unknown,
    Idle,
    Busy,
}

impl Quote {
    /// For keeping: it must not hold on to its own keeper.
    pub fn without_recent(&self) -> Self {
        Self { recent: None, confirmed_tokens: Vec::new(), ..self.clone() }
    }
}

#[derive(Clone, Copy)]
pub struct Counts {
    pub mined: u64,
    /// Mined, or in a node's pool.
    pub pending: u64,
    pub trusted: bool,
}

pub fn insufficient(
    symbol: &str,
    have: impl std::fmt::Display,
    need: impl std::fmt::Display,
    wallet: Address,
) -> Error {
    Error::new(Code::InsufficientFunds, format!("the wallet has {have} {symbol} to spend, and needs {need}"))
        .hint(format!("send {symbol} to {wallet}"))
}

pub(super) struct Inquiry<'a> {
    pub settings: &'a Settings,
    pub network: &'a Network,
    pub payment: &'a Payment,
    pub wallet: Address,
    pub node: Node,
    trusted: bool,
    traffic: Traffic,
}

impl Engine {
    pub(crate) async fn quote(&self, payment: &Payment) -> Result<Quote> {
        self.quote_beside(payment, Traffic::Unknown).await
    }

    /// Also holds the chain against the ledger, where that is due.
    pub(crate) async fn quote_beside(&self, payment: &Payment, traffic: Traffic) -> Result<Quote> {
        let is_message = matches!(plan::of(payment)?, Plan::Signature { authorization: None, .. });
        if is_message || is_offline(payment) {
            self.check_chain_if_reachable(payment).await?;
            return self.ask_for_quote(payment, traffic).await;
        }
        self.check_chain(payment).await?;
        require_movable(&self.ledger.config().settings, payment)?;
        let quote = self.ask_for_quote(payment, traffic).await?;
        self.check_quote(payment, &quote).await?;
        Ok(quote)
    }

    async fn ask_for_quote(&self, payment: &Payment, traffic: Traffic) -> Result<Quote> {
        let config = self.ledger.config();
        let (settings, plan) = (&config.settings, plan::of(payment)?);
        let network = names::stored_network(settings, &payment.action.network)?;
        let mut quote = Quote {
            begun_at: self.ledger.clock().now(),
            plan: plan.clone(),
            action: payment.action.clone(),
            price: Price::default(),
            counts: None,
            block: None,
            balances: Vec::new(),
            confirmed_tokens: Vec::new(),
            recent: Some(self.recent.clone()),
            is_lent: false,
            is_hasty: false,
        };
        if let Plan::Signature { authorization: None, .. } = plan {
            return Ok(quote);
        }
        if let Plan::Transaction { message, .. } = &plan
            && is_offline(payment)
        {
            let surcharge = Wei(U256::from(if network.op_stack { fees::OFFLINE_SURCHARGE } else { 0 }));
            return priced(quote, Price { surcharge, ..price::of_flags(&payment.options) }, message);
        }

        let chain = chain_id(&network.id)?;
        let named = payment.rpc_url.as_ref().map(|url| self.nodes.named(url, Some(chain))).transpose()?;
        let (node, trusted) = match (self.nodes.saved(network)?, named) {
            (Some(saved), named) => {
                // An endpoint that is merely down does no harm, as the saved ones send too.
                if let Some(named) = named.filter(|_| payment.revision == 0)
                    && let Err(wrong @ agentpay_chain::RpcError::WrongChain { .. }) =
                        named.count("eth_blockNumber", serde_json::json!([])).await
                {
                    return Err(wrong.into());
                }
                (saved, true)
            }
            (None, Some(named)) if matches!(plan, Plan::Transaction { .. }) => (named, false),
            (None, _) => (self.trusted_node(network)?, true),
        };
        let inquiry =
            Inquiry { settings, network, payment, wallet: plan::wallet_of(payment)?, node, trusted, traffic };
        quote.confirmed_tokens = inquiry.check_decimals().await?;
        match plan {
            Plan::Transaction { message, flows, simulated, delegate } => {
                // Whatever goes wrong on the short way, the long one says why.
                if let Some(lent) =
                    (traffic == Traffic::Busy).then(|| self.recent.lend(payment, &quote)).flatten()
                    && simulate::check_call(&inquiry.node, &message, Some(lent.price.gas_limit)).await.is_ok()
                {
                    let price = lent.price;
                    return priced(lent, price, &message);
                }
                inquiry.transaction(quote, message, flows, simulated, delegate).await
            }
            Plan::Signature { authorization: Some(authorization), .. } => {
                inquiry.check_authorization(quote, &authorization).await
            }
            Plan::Authorize { .. } | Plan::Signature { .. } => inquiry.authorize(self, quote).await,
        }
    }
}

pub fn is_offline(payment: &Payment) -> bool {
    let options = &payment.options;
    let has_tip = options.max_priority_fee_per_gas_wei.is_some() || options.tx_type == Some(0);
    !payment.will_be_sent()
        && options.nonce.is_some()
        && options.gas_limit.is_some()
        && options.max_fee_per_gas_wei.is_some()
        && has_tip
}

fn priced(mut quote: Quote, price: Price, message: &Message) -> Result<Quote> {
    let least = intrinsic_gas(&message.data);
    if price.gas_limit < least {
        return Err(Error::invalid(format!(
            "the gas limit {} is below the {least} that no node goes under",
            price.gas_limit
        ))
        .hint("raise --gas-limit, or leave it out"));
    }
    quote.action.fee = Some(price::fee(&price, message.data.len()));
    Ok(Quote { price, ..quote })
}

/// Compares the decimals in the settings with the contract's. False if the contract states none.
pub async fn check_decimals(node: &Node, contract: Address, configured: u8) -> Result<bool> {
    match node.read(contract, Erc20::decimalsCall {}, At::Latest).await? {
        Some(actual) if actual != configured => Err(Error::invalid(format!(
            "the token {contract} has {actual} decimals on chain, and {configured} were given"
        ))
        .hint(format!("an admin can set it with `agentpay admin token set-chain … --decimals {actual}`"))),
        None if node.code(contract).await?.is_empty() => {
            Err(Error::invalid(format!("there is no contract at {contract} on this network"))
                .hint("check the token's address and the network"))
        }
        stated => Ok(stated.is_some()),
    }
}

impl Inquiry<'_> {
    async fn check_decimals(&self) -> Result<Vec<Asset>> {
        let mut confirmed = Vec::new();
        let tokens = self.payment.action.legs.iter().filter_map(|leg| self.settings.token(&leg.asset));
        for token in tokens.filter(|token| !token.checked) {
            if let Some(contract) = token_address(&token.asset.id) {
                check_decimals(&self.node, contract, token.decimals).await?;
                confirmed.extend(self.trusted.then(|| token.asset.clone()));
            }
        }
        Ok(confirmed)
    }

    /// The balances of the tokens that these flows take from the wallet. Each must cover its flow.
    pub(super) async fn token_balances(&self, flows: &[Flow]) -> Result<Vec<(Option<Address>, U256)>> {
        let own = flows.iter().filter(|flow| flow.kind == FlowKind::Transfer && flow.owner == self.wallet);
        try_join_all(own.map(|flow| async move {
            let read =
                self.node.read(flow.token, Erc20::balanceOfCall { owner: self.wallet }, At::Latest).await?;
            let balance = read.ok_or_else(|| {
                would_revert(&format!("there is no token at {} on this network", flow.token))
            })?;
            self.require(Some(flow.token), balance, flow.amount).map(|()| (Some(flow.token), balance))
        }))
        .await
    }

    fn require(&self, token: Option<Address>, have: U256, need: U256) -> Result<()> {
        let shown = |amount| plan::leg(self.settings, self.network, token, self.wallet, amount);
        if have >= need {
            Ok(())
        } else {
            Err(insufficient(&shown(have).symbol, shown(have).counted(), shown(need).counted(), self.wallet))
        }
    }

    async fn transaction(
        &self,
        mut quote: Quote,
        message: Message,
        mut flows: Vec<Flow>,
        simulated: bool,
        delegate: Option<Address>,
    ) -> Result<Quote> {
        let (node, options) = (&self.node, &self.payment.options);
        if simulated {
            flows.clear();
        }
        if quote.action.needs.contains(&Need::Delegation)
            && (delegate.is_none() || options.tx_type == Some(0))
        {
            return Err(Error::invalid(
                "--delegation-enabled needs --delegate ADDRESS, and no --tx-type 0x00",
            ));
        }
        let returns_true = async {
            if flows.is_empty() { Ok(()) } else { simulate::check_call(node, &message, None).await }
        };
        let count =
            async || try_join!(node.nonce(self.wallet, At::Latest), node.nonce(self.wallet, At::Pending));
        let (market, coin, tokens, estimate, returns_true, counts) = join!(
            Market::read(node, price::per_gas(self.network.min_tip)),
            node.balance(self.wallet, None),
            self.token_balances(&flows),
            simulate::estimate_gas(node, &message),
            returns_true,
            async { if self.traffic == Traffic::Idle { Some(count().await) } else { None } },
        );
        // A lack of funds also makes a simulation fail, and is the clearer thing to say.
        let (market, coin) = (market?, coin?);
        quote.balances = [tokens?, vec![(None, coin)]].concat();
        self.require(None, coin, message.value)?;
        let estimate = estimate?.saturating_add(delegate.map_or(0, |_| DELEGATION_GAS));
        returns_true?;
        let gas_limit = match options.gas_limit {
            Some(given) if given < estimate => {
                return Err(would_revert(&format!("it needs {estimate} gas, and --gas-limit is {given}")));
            }
            Some(given) => given,
            None if estimate == 21_000 => estimate,
            // A recipient that empties its balance meanwhile makes a token transfer dearer by 17100 gas.
            None => estimate.saturating_add((estimate / 5).max(20_000)),
        };
        let mut price = price::choose(&market, options, gas_limit, self.payment.will_be_sent())?;

        let surcharge = async {
            if self.network.op_stack {
                fees::surcharge(node, message.data.len(), gas_limit).await
            } else {
                Ok(U256::ZERO)
            }
        };
        quote.is_hasty = counts.is_some();
        // Beside other payments they are counted after the balances, so that none is both missing from a balance and still in flight.
        let ((mined, pending), surcharge) = try_join!(
            async {
                match counts {
                    Some(counts) => counts,
                    None => count().await,
                }
            },
            surcharge
        )?;
        price.surcharge = Wei(surcharge);
        quote.counts = Some(Counts { mined, pending: pending.max(mined), trusted: self.trusted });
        quote.block = self.trusted.then_some(market.head.number);
        if simulated {
            flows = self.simulate(&mut quote.action, &message, gas_limit).await?;
        }
        quote.plan = Plan::Transaction { message: message.clone(), flows, simulated, delegate };
        priced(quote, price, &message)
    }

    /// Puts what the call would take from the wallet into the action.
    async fn simulate(&self, action: &mut Action, message: &Message, gas_limit: u64) -> Result<Vec<Flow>> {
        let logs = if self.trusted { simulate::logs_of(&self.node, message, gas_limit).await? } else { None };
        action.legs.retain(|leg| token_address(&leg.asset.id).is_none());
        action.needs.retain(|need| *need != Need::UnlimitedAllowance);
        action.doubt = logs
            .is_none()
            .then(|| "no trusted node can simulate this call, so what it takes is unknown".into());
        let flows = effects::outflows(&self.node, self.wallet, &logs.unwrap_or_default(), At::Latest).await;
        if flows.len() > MAX_EFFECTS {
            return Err(Error::invalid(format!(
                "the call moves or allows more than {MAX_EFFECTS} different amounts"
            ))
            .hint("split it"));
        }
        action
            .legs
            .splice(..0, flows.iter().map(|flow| plan::leg_of_flow(self.settings, self.network, flow)));
        action.needs.extend(flows.iter().any(Flow::is_unlimited).then_some(Need::UnlimitedAllowance));
        Ok(flows)
    }
}
