//! Drafts a swap, with the allowance that it draws on.

use agentpay_ledger::{Payment, Settings, Token, Work};
use agentpay_policy::{Action, Asset, Payer, Purpose};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::{Operation, Spend};
use agentpay_protocol::swap::{SWAP, Size, SwapOrder, slippage_bps};
use agentpay_protocol::{Amount, Error, Result, U256};
use agentpay_rail::Rails;
use uuid::Uuid;

use crate::context::NetworkContext;
use crate::pay::{Paid, Payments};
use crate::resolve::{base_units, not_set_up, zero_amount};
use crate::ticket::Ticket;
use crate::{prices, swap_terms};

pub struct SwapTerms {
    pub sell: Asset,
    pub buy: Asset,
    pub size: Size,
    /// In percent.
    pub max_slippage: Option<Amount>,
}

/// Whether the two have an exchange and a price. It asks no node and no rule.
pub fn can_swap(rails: Rails, settings: &Settings, sell: &Asset, buy: &Asset) -> bool {
    let Ok(context) = NetworkContext::of(rails, settings, &sell.network) else { return false };
    sell.network == buy.network
        && sell != buy
        && context.rail.has_exchange(context.network)
        && prices::source_of(rails, settings, sell).is_some()
        && prices::source_of(rails, settings, buy).is_some()
}

fn named_token(context: &NetworkContext, typed: &str) -> Result<Token> {
    let token = context.token_or_native(typed)?;
    if token.keys.is_empty() && context.rail.token_of(&token.asset.id).is_some() {
        return Err(not_set_up(context, &token));
    }
    Ok(token)
}

fn terms_of(context: &NetworkContext, operation: &Operation) -> Result<SwapTerms> {
    let Operation::Swap { sell, buy, amount, buy_amount, max_slippage } = operation else {
        return Err(Error::internal("the request is no swap"));
    };
    let sell = named_token(context, sell)?;
    let buy = named_token(context, buy)?;
    let size = match (amount, buy_amount) {
        (Some(amount), None) => Size::Sell(base_units(*amount, &sell)?),
        (None, Some(amount)) => Size::Buy(base_units(*amount, &buy)?),
        _ => return Err(Error::invalid("a swap takes either the amount to sell or the amount to buy")),
    };
    Ok(SwapTerms { sell: sell.asset, buy: buy.asset, size, max_slippage: *max_slippage })
}

fn order_of(context: &NetworkContext, terms: &SwapTerms) -> Result<SwapOrder> {
    if terms.sell == terms.buy || terms.sell.network != terms.buy.network {
        return Err(Error::invalid("a swap takes two different tokens of one network"));
    }
    if terms.size.amount().is_zero() {
        return Err(zero_amount());
    }
    if !context.rail.has_exchange(context.network) {
        return Err(Error::invalid(format!("{} has no exchange to swap on", context.network.key()))
            .hint("an admin can give it one; see `agentpay admin chain add --help`"));
    }
    Ok(SwapOrder {
        sell: context.rail.token_of(&terms.sell.id),
        buy: context.rail.token_of(&terms.buy.id),
        size: terms.size,
        max_slippage_bps: slippage_bps(terms.max_slippage)?,
    })
}

impl Payments {
    /// An agent's request to swap.
    pub(crate) async fn swap(&self, ticket: Ticket, spend: &Spend) -> Result<Paid> {
        let principal = ticket.principal.clone();
        let plan = async {
            let config = self.ledger.config();
            let settings = &config.settings;
            let agent = principal.agent(settings, self.ledger.clock().now())?;
            let context = NetworkContext::named(self.networks.rails, settings, &spend.network)?;
            let terms = terms_of(&context, &spend.operation)?;
            self.plan_swap(settings.payer(agent), Some(agent.id), &terms).await
        };
        Box::pin(self.pay_planned(ticket, spend, plan)).await
    }

    /// A draft with its steps, which is yet to be decided. What it buys goes to the payer's wallet.
    pub async fn plan_swap(&self, payer: Payer, agent: Option<Uuid>, terms: &SwapTerms) -> Result<Payment> {
        let config = self.ledger.config();
        let now = self.ledger.clock().now();
        let context = NetworkContext::of(self.networks.rails, &config.settings, &terms.sell.network)?;
        let order = order_of(&context, terms)?;
        let wallet = context.account_of(&payer.wallet)?;
        let offered = swap_terms::ask_exchange(&self.networks, &context, &wallet, &order, None, now).await?;

        let mut action = Action::new(payer, context.network.id.clone(), Purpose::Spend);
        offered.fill_in(&context, &mut action);
        let mut summary = context.summary(&action, SWAP, offered.in_words(&context))?;
        let most_sold = offered.swap.worst.sold;
        swap_terms::show_sold(&mut summary, most_sold);
        let mut draft = Payment::new(now, agent, action, summary, Some(offered.plan));
        draft.set_account(wallet);
        draft.broadcast = true;
        draft.fingerprint = draft.id.to_string();
        if let (Some(token), Some(gas)) = (&order.sell, offered.gas_after_allowance) {
            let work = self.allowance_work(&draft, token, &offered.exchange, most_sold, order.size).await?;
            draft.work = Some(Box::new(work));
            self.estimate_fee(&mut draft, gas).await?;
        }
        Ok(draft)
    }

    async fn allowance_work(
        &self,
        swap: &Payment,
        token: &AccountId,
        exchange: &AccountId,
        amount: U256,
        size: Size,
    ) -> Result<Work> {
        let allowance = self.allowance_step(swap, token, exchange, amount).await?;
        let mut steps = Vec::new();
        // It has no fee if the token refuses it, as USDT does until the old allowance is zeroed.
        if allowance.draft.action.fee.is_none() {
            steps.push(self.allowance_step(swap, token, exchange, U256::ZERO).await?);
        }
        steps.push(allowance);
        steps.push(self.cleanup_step(swap, token, exchange, matches!(size, Size::Sell(_)))?);
        Ok(Work::new(steps))
    }
}
