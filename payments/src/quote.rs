//! Asks the chain what a payment will cost and do, and puts that into its action.

use std::sync::Arc;

use agentpay_ledger::{Ledger, Payment};
use agentpay_policy::{Action, Asset, Need};
use agentpay_protocol::attempt::Price;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::{Flow, Plan};
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rail::{
    Balance, Chain, GuardSource, NonceCounts, Quote, QuoteError, QuoteRequest, Traffic, TreasuryReading,
};
use agentpay_signer::Signer;
use jiff::Timestamp;
use serde_json::json;

use crate::context::NetworkContext;
use crate::errors::signer_failed;
use crate::freeze::require_not_frozen;
use crate::networks::Networks;
use crate::outside::ChainCheck;
use crate::prices::prices_for;
use crate::{float, payees, prerequisite, swap_terms, treasury, work};

/// A call with more distinct effects than this cannot be shown to anybody.
const MAX_EFFECTS: usize = 32;

#[derive(Clone)]
pub struct Quoted {
    pub quote: Quote,
    /// With its fee, and with what a simulation found.
    pub action: Action,
    /// When the first node was asked.
    pub begun_at: Timestamp,
    /// It comes from an endpoint that the admin saved.
    pub is_trusted: bool,
    /// Tokens whose decimals a trusted node has now confirmed.
    pub confirmed_tokens: Vec<Asset>,
    /// The payment waits for steps, so its fee is an estimate and nothing can be signed on this quote.
    pub is_ahead_of_steps: bool,
    pub funding: Funding,
}

/// Where the tokens come from.
#[derive(Clone)]
pub enum Funding {
    Wallet,
    Treasury(TreasuryReading),
    /// The chain gives no quote until a refill has brought the wallet to this amount. What stands in for one
    /// is good for a decision, and for no signature.
    Refill(U256),
}

impl Quoted {
    pub fn trusted_counts(&self) -> Option<NonceCounts> {
        match self.quote.guard {
            GuardSource::NextNonce(counts) if self.is_trusted => counts,
            _ => None,
        }
    }
}

pub struct Quoter {
    pub ledger: Ledger,
    pub networks: Networks,
    pub chain_check: Arc<ChainCheck>,
    /// Only for the nonce that an idempotency key stands for.
    pub signer: Arc<dyn Signer>,
}

/// The quote of a payment that leaves nothing to ask a node.
pub fn offline_quote(context: &NetworkContext, payment: &Payment) -> Result<Option<Quote>> {
    let plan = payment.plan()?;
    if plan.is_message() {
        return Ok(Some(Quote::new(plan.clone(), Price::default(), GuardSource::Given(Guard::Unfollowed))));
    }
    if payment.will_be_sent() {
        return Ok(None);
    }
    let Some(price) = context.rail.offline_price(context.network, plan, &payment.options) else {
        return Ok(None);
    };
    let fee_token = context.rail.fee_token(context.network, plan);
    Ok(Some(Quote { fee_token, ..Quote::new(plan.clone(), price?, GuardSource::NextNonce(None)) }))
}

impl Quoter {
    pub async fn quote(&self, payment: &Payment, traffic: Traffic) -> Result<Quoted> {
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let renewed = Box::pin(swap_terms::renewed(&self.networks, &config.settings, payment, now)).await?;
        let mut quoted = self.quote_in_tokens(renewed.as_deref().unwrap_or(payment), traffic).await?;
        let is_simulated = matches!(quoted.quote.plan, Plan::Transaction { simulated: true, .. });
        let pricing = prices_for(&self.networks, &config, &quoted.action, payment.steps(), is_simulated, now);
        quoted.action.prices = Box::pin(pricing).await?;
        Box::pin(payees::read_registries(&self.ledger, &self.networks, payment, &mut quoted.action)).await?;
        Ok(quoted)
    }

    /// Also holds the chain against the ledger, where that is due.
    async fn quote_in_tokens(&self, payment: &Payment, traffic: Traffic) -> Result<Quoted> {
        let config = self.ledger.config();
        let context = NetworkContext::of(self.networks.rails, &config.settings, &payment.action.network)?;
        if payment.waits_for_steps() {
            return self.quote_ahead_of_steps(&context, payment).await;
        }
        if let Some(quote) = offline_quote(&context, payment)? {
            self.chain_check.check_if_reachable(payment).await?;
            let action = quoted_action(&context, payment, &quote)?;
            let begun_at = self.ledger.clock().now();
            return Ok(Quoted {
                quote,
                action,
                begun_at,
                is_trusted: false,
                confirmed_tokens: Vec::new(),
                is_ahead_of_steps: false,
                funding: Funding::Wallet,
            });
        }
        self.chain_check.check(payment).await?;
        require_not_frozen(&self.ledger.config().settings, payment)?;
        let quoted = self.ask_chain(&context, payment, traffic).await?;
        if quoted.is_trusted {
            self.chain_check.check_readings(payment, &quoted.quote).await?;
        }
        if payment.work.is_some() {
            work::require_funds(&self.ledger, &self.networks, payment).await?;
        }
        Ok(quoted)
    }

    async fn quote_ahead_of_steps(&self, context: &NetworkContext<'_>, payment: &Payment) -> Result<Quoted> {
        let begun_at = self.ledger.clock().now();
        self.chain_check.check(payment).await?;
        let chain = self.networks.trusted(context.network)?;
        let confirmed_tokens = check_decimals(context, chain.as_ref(), payment).await?;
        work::require_funds(&self.ledger, &self.networks, payment).await?;
        let quote = Quote::new(payment.plan()?.clone(), Price::default(), GuardSource::NextNonce(None));
        let action = payment.action.clone();
        Ok(Quoted {
            quote,
            action,
            begun_at,
            is_trusted: true,
            confirmed_tokens,
            is_ahead_of_steps: true,
            funding: Funding::Wallet,
        })
    }

    /// The chain to ask, and whether it is believed.
    async fn chain_for(
        &self,
        context: &NetworkContext<'_>,
        payment: &Payment,
    ) -> Result<(Arc<dyn Chain>, bool)> {
        let connector = &self.networks.connector;
        let named = match &payment.rpc_url {
            Some(url) => Some(connector.named(context.network, url)?),
            None => None,
        };
        let Some(saved) = connector.saved(context.network)? else {
            return match (named, payment.plan()?) {
                (Some(named), Plan::Transaction { .. }) => Ok((named, false)),
                _ => Err(Networks::no_endpoint(context.network)),
            };
        };
        // An endpoint that is merely down does no harm, as the saved ones send too.
        if let Some(named) = named
            && payment.revision == 0
            && let Err(error) = named.check_network().await
            && error.code == Code::ChainMismatch
        {
            return Err(error);
        }
        Ok((saved, true))
    }

    async fn ask_chain(
        &self,
        context: &NetworkContext<'_>,
        payment: &Payment,
        traffic: Traffic,
    ) -> Result<Quoted> {
        let begun_at = self.ledger.clock().now();
        let (chain, is_trusted) = self.chain_for(context, payment).await?;
        let mut confirmed_tokens = check_decimals(context, chain.as_ref(), payment).await?;
        if !is_trusted {
            confirmed_tokens.clear();
        }
        check_delegation(payment)?;
        let wallet = payment.account();
        let mut funding = Funding::Wallet;
        if let Some(source) = payment.plan()?.treasury() {
            let reading = treasury::read(chain.as_ref(), &wallet, source).await?;
            let need = treasury::drawn(payment.plan()?, source);
            treasury::require_room(context, source, &reading, U256::ZERO, need)?;
            funding = Funding::Treasury(reading);
        }
        let prerequisite = self.signed_prerequisite(context, payment).await?;
        let request = QuoteRequest {
            wallet: &wallet,
            plan: payment.plan()?,
            options: &payment.options,
            will_be_sent: payment.will_be_sent(),
            is_trusted,
            traffic,
            now: begun_at,
            witness: payment.purchase.as_ref().and_then(|purchase| purchase.witness()),
            is_approval_sponsored: payment.purchase.as_ref().is_some_and(|it| it.takes_approval()),
            nonce_of_key: self.nonce_of_key(context, payment).await?,
            prerequisite: prerequisite.as_deref(),
            most_fee: self.most_fee(context, payment),
            tokens: &context.contracts(),
        };
        let mut quote = match chain.quote(&request).await {
            Ok(quote) => quote,
            Err(QuoteError::Other(error)) => return Err(error),
            Err(QuoteError::Lacks { have, need }) => {
                require_refillable(context, chain.as_ref(), payment, &have, need).await?;
                let guard = GuardSource::Given(Guard::Unfollowed);
                let mut quote = Quote::new(payment.plan()?.clone(), Price::default(), guard);
                quote.balances.push(have);
                let (action, funding) = (payment.action.clone(), Funding::Refill(need));
                return Ok(Quoted {
                    quote,
                    action,
                    begun_at,
                    is_trusted,
                    confirmed_tokens,
                    is_ahead_of_steps: false,
                    funding,
                });
            }
            Err(QuoteError::KeyWasUsed) => {
                self.chain_check.note_suspicion(&payment.lane());
                return Err(paid_by_another_ledger());
            }
        };
        if !is_trusted {
            quote.block = None;
        }
        // Only the daemon presents a purchase's signature, and it needs no typed data for that.
        if let Plan::Signature { typed_data, .. } = &mut quote.plan
            && payment.purchase.is_some()
        {
            *typed_data = None;
        }
        let action = quoted_action(context, payment, &quote)?;
        Ok(Quoted {
            quote,
            action,
            begun_at,
            is_trusted,
            confirmed_tokens,
            is_ahead_of_steps: false,
            funding,
        })
    }

    async fn signed_prerequisite(
        &self,
        context: &NetworkContext<'_>,
        payment: &Payment,
    ) -> Result<Option<Vec<u8>>> {
        if !may_be_user_operation(context, payment) {
            return Ok(None);
        }
        self.ledger.run_in_lane(&payment.lane(), |tx, lane| prerequisite::signed(tx, lane)).await
    }

    fn most_fee(&self, context: &NetworkContext, payment: &Payment) -> Option<U256> {
        let config = self.ledger.config();
        let rules = config.rules.matching(&payment.action.footprint());
        let lowest = rules.iter().filter_map(|rule| rule.entry.spec.max_gas_per_tx).min()?;
        lowest.to_base(context.rail.native_decimals()).ok()
    }

    /// The same key always gives the same nonce, so the token refuses a second payment even if the
    /// ledger is lost. A top-level agent is known by its name, which a new home gives it again.
    async fn nonce_of_key(&self, context: &NetworkContext<'_>, payment: &Payment) -> Result<Option<U256>> {
        let is_operation = may_be_user_operation(context, payment);
        if !is_operation && !matches!(payment.plan()?, Plan::Authorize { nonce: None, .. }) {
            return Ok(None);
        }
        let (Some(key), Some(id)) = (&payment.idempotency_key, payment.agent) else {
            return Ok(is_operation.then(|| U256::from(payment.id.as_u128())));
        };
        let agent = match context.settings.agent(id) {
            Some(agent) if agent.parent.is_none() => agent.name.to_lowercase(),
            _ => id.to_string(),
        };
        let label = json!([agent, key]).to_string();
        let nonce = self.signer.derive_nonce(&payment.action.payer.wallet, label.as_bytes()).await;
        Ok(Some(U256::from_be_bytes(nonce.map_err(signer_failed)?)))
    }
}

/// Fails unless a treasury is to make up what the wallet lacks, and can.
async fn require_refillable(
    context: &NetworkContext<'_>,
    chain: &dyn Chain,
    payment: &Payment,
    have: &Balance,
    need: U256,
) -> Result<()> {
    let wallet = payment.account();
    let refilling = float::treasury_for(context.settings, payment).map(|treasury| &treasury.source);
    let Some(source) = refilling.filter(|source| have.token.as_ref() == Some(&source.token)) else {
        return Err(context.insufficient_funds(&wallet, have.token.as_ref(), have.amount, need, ""));
    };
    let reading = treasury::read(chain, &wallet, source).await?;
    treasury::require_room(context, source, &reading, U256::ZERO, need.saturating_sub(have.amount))
        .map_err(float::not_refilled)
}

fn may_be_user_operation(context: &NetworkContext, payment: &Payment) -> bool {
    context.network.gasless.is_some() && payment.will_be_sent()
}

fn paid_by_another_ledger() -> Error {
    let message = "the chain shows that this agent has paid under this idempotency key, in a payment that \
                   this ledger did not sign";
    Error::new(Code::AlreadyPaid, message)
        .hint("if this was a retry, do not pay again; a new payment needs a new key")
}

/// Returns the tokens that were not checked before.
async fn check_decimals(
    context: &NetworkContext<'_>,
    chain: &dyn Chain,
    payment: &Payment,
) -> Result<Vec<Asset>> {
    let mut confirmed = Vec::new();
    let bought = payment.action.swap.iter().map(|swap| &swap.bought);
    for leg in payment.action.legs.iter().chain(bought) {
        if let Some(token) = context.settings.token(&leg.asset)
            && !token.checked
            && let Some(contract) = context.rail.token_of(&token.asset.id)
        {
            chain.check_decimals(&contract, token.decimals).await?;
            confirmed.push(token.asset.clone());
        }
    }
    Ok(confirmed)
}

fn check_delegation(payment: &Payment) -> Result<()> {
    let has_delegate = matches!(payment.plan, Some(Plan::Transaction { delegate: Some(_), .. }));
    let can_delegate = has_delegate && payment.options.tx_type != Some(0);
    if payment.action.needs.contains(&Need::Delegation) && !can_delegate {
        return Err(Error::invalid("--delegation-enabled needs --delegate ADDRESS, and no --tx-type 0x00"));
    }
    Ok(())
}

fn quoted_action(context: &NetworkContext, payment: &Payment, quote: &Quote) -> Result<Action> {
    let mut action = payment.action.clone();
    let Plan::Transaction { message, flows, simulated, .. } = &quote.plan else { return Ok(action) };
    action.fee = Some(context.fee(&quote.price, quote.fee_token.as_ref(), message.calldata_bytes()));
    if !simulated {
        return Ok(action);
    }
    if flows.len() > MAX_EFFECTS {
        let message = format!("the call moves or allows more than {MAX_EFFECTS} different amounts");
        return Err(Error::invalid(message).hint("split it"));
    }
    // What an earlier simulation found gives way to what this one has.
    action.legs.retain(|leg| context.rail.token_of(&leg.asset.id).is_none());
    action.legs.splice(..0, flows.iter().map(|flow| context.leg_of_flow(flow)));
    action.needs.retain(|need| *need != Need::UnlimitedAllowance);
    if flows.iter().any(Flow::is_unlimited) {
        action.needs.push(Need::UnlimitedAllowance);
    }
    action.doubt = None;
    if quote.has_unknown_effects {
        action.doubt = Some("no trusted node can simulate this call, so what it takes is unknown".into());
    }
    Ok(action)
}
