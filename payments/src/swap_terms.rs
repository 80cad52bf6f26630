//! A swap's terms: from the tokens' prices and the exchange's offer to what the rules and people see.
//!
//! Anybody can rig a pool, so the prices bound what a swap gives, and never the pool's quote alone.

use agentpay_ledger::{Payment, Settings, Token};
use agentpay_policy::{Action, BUILT_IN, Swapping};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::price::PriceSource;
use agentpay_protocol::swap::{Size, Swap, SwapOrder, SwapView, Trade, Worth};
use agentpay_protocol::view::Summary;
use agentpay_protocol::{Amount, Error, Result, U256, Violation, Wei};
use agentpay_rail::SwapRequest;
use futures_util::try_join;
use jiff::Timestamp;

use crate::context::NetworkContext;
use crate::networks::Networks;
use crate::prices;

/// The usual feeds give a new answer only once the price has moved by this much.
const FEED_MARGIN_BPS: u16 = 50;

pub(crate) struct Offered {
    pub plan: Plan,
    pub swap: Swap,
    pub exchange: AccountId,
    pub gas_after_allowance: Option<u64>,
}

async fn worth(networks: &Networks, settings: &Settings, token: &Token, now: Timestamp) -> Result<Worth> {
    let dollars = prices::usd_price(networks, settings, &token.asset, now).await?;
    let is_at_par = prices::source_of(networks.rails, settings, &token.asset) == Some(PriceSource::Par);
    Ok(Worth { decimals: token.decimals, dollars, margin_bps: if is_at_par { 0 } else { FEED_MARGIN_BPS } })
}

fn tokens(context: &NetworkContext, order: &SwapOrder) -> (Token, Token) {
    (context.token_at(order.sell.as_ref()), context.token_at(order.buy.as_ref()))
}

fn too_dear(context: &NetworkContext, swap: &Swap) -> Error {
    let (sell, buy) = tokens(context, &swap.order);
    let sold = |trade: Trade| format!("{} {}", swap.sold_worth.amount(trade.sold), sell.symbol);
    let bought = |trade: Trade| format!("{} {}", swap.bought_worth.amount(trade.bought), buy.symbol);
    let bound = match swap.order.size {
        Size::Sell(_) => format!("it must give at least {}", bought(swap.worst)),
        Size::Buy(_) => format!("it may take at most {}", sold(swap.worst)),
    };
    let message = format!(
        "the exchange gives {} for {}; by the tokens' prices and a slippage of {}%, {bound}",
        bought(swap.expected),
        sold(swap.expected),
        swap.order.max_slippage_percent(),
    );
    Error::denied(vec![Violation::new(BUILT_IN, "max_slippage", message)])
        .hint("try a smaller amount or a later time; a higher --max-slippage counts as more spending")
}

/// `agreed` is the worst of an earlier offer, which this one may only improve on.
pub(crate) async fn ask_exchange(
    networks: &Networks,
    context: &NetworkContext<'_>,
    wallet: &AccountId,
    order: &SwapOrder,
    agreed: Option<Trade>,
    now: Timestamp,
) -> Result<Offered> {
    let (sell, buy) = tokens(context, order);
    let (sold_worth, bought_worth) = try_join!(
        worth(networks, context.settings, &sell, now),
        worth(networks, context.settings, &buy, now)
    )?;
    let request = SwapRequest { network: context.network, wallet, order, now };
    let offer = networks.trusted(context.network)?.swap_offer(&request).await?;
    let mut swap = Swap::new(order.clone(), sold_worth, bought_worth, offer.expected());
    if let Some(agreed) = agreed {
        swap.worst = swap.worst.tighter(agreed);
    }
    if !swap.expected.is_within(swap.worst) || swap.worst.sold.is_zero() {
        return Err(too_dear(context, &swap));
    }
    let plan = offer.plan(swap.clone())?;
    let Some(exchange) = plan.callee().cloned() else {
        return Err(Error::internal("the swap goes to no exchange"));
    };
    Ok(Offered { plan, swap, exchange, gas_after_allowance: offer.gas_after_allowance() })
}

impl Offered {
    /// Its one leg is what it can lose.
    pub fn fill_in(&self, context: &NetworkContext, action: &mut Action) {
        let Swap { order, worst, .. } = &self.swap;
        let sold = |amount| context.leg(order.sell.as_ref(), &self.exchange, amount);
        action.legs = vec![sold(self.swap.max_loss())];
        action.swap = Some(Box::new(Swapping {
            sold: sold(worst.sold),
            bought: context.leg(order.buy.as_ref(), &self.exchange, worst.bought),
            max_slippage: order.max_slippage_percent(),
        }));
    }

    pub fn in_words(&self, context: &NetworkContext) -> String {
        let swap = &self.swap;
        let (sell, buy) = tokens(context, &swap.order);
        let sold = format!("{} {}", swap.sold_worth.amount(swap.worst.sold), sell.symbol);
        let bought = format!("{} {}", swap.bought_worth.amount(swap.worst.bought), buy.symbol);
        match swap.order.size {
            Size::Sell(_) => format!("swap {sold} for at least {bought}"),
            Size::Buy(_) => format!("swap at most {sold} for {bought}"),
        }
    }
}

/// A swap that has waited for a person or a step gets the prices, the route and the deadline of now.
pub(crate) async fn renewed(
    networks: &Networks,
    settings: &Settings,
    payment: &Payment,
    now: Timestamp,
) -> Result<Option<Box<Payment>>> {
    let (Some(swap), Some(decided)) = (payment.swap(), &payment.action.swap) else { return Ok(None) };
    if payment.revision == 0 || payment.waits_for_steps() {
        return Ok(None);
    }
    let context = NetworkContext::of(networks.rails, settings, &payment.action.network)?;
    let agreed = Trade { sold: decided.sold.base_units.0, bought: decided.bought.base_units.0 };
    let offered =
        ask_exchange(networks, &context, &payment.account(), &swap.order, Some(agreed), now).await?;
    if offered.exchange.as_str() != decided.sold.recipient {
        return Err(Error::invalid("the network's exchange was changed meanwhile").hint("ask again"));
    }
    let mut renewed = payment.clone();
    offered.fill_in(&context, &mut renewed.action);
    renewed.plan = Some(offered.plan);
    Ok(Some(Box::new(renewed)))
}

/// A swap's headline is what it sells.
pub(crate) fn show_sold(summary: &mut Summary, base_units: U256) {
    summary.amount = Amount::from_base(base_units, summary.decimals);
    summary.amount_wei = Wei(base_units);
}

/// For a swap that is final. Its leg shrinks from what it could lose to what it has lost.
pub(crate) fn note_loss(payment: &mut Payment, traded: Trade) {
    let Some(loss) = payment.swap().map(|swap| swap.loss(traded)) else { return };
    for leg in &mut payment.action.legs {
        leg.base_units = Wei(loss);
    }
    if let Some(swapping) = &mut payment.action.swap {
        swapping.sold.base_units = Wei(traded.sold);
        swapping.bought.base_units = Wei(traded.bought);
    }
}

pub fn shown_swap(payment: &Payment) -> Option<SwapView> {
    let swap = payment.swap()?;
    let mut loss = payment.action.legs.first()?.counted();
    let trade = match payment.traded() {
        Some(traded) => traded,
        None if payment.is_final || payment.mined.is_some() => {
            loss = Amount::ZERO;
            Trade { sold: U256::ZERO, bought: U256::ZERO }
        }
        None => swap.expected,
    };
    Some(SwapView {
        sold: swap.sold_worth.amount(trade.sold),
        bought: swap.bought_worth.amount(trade.bought),
        bought_asset: payment.action.swap.as_ref()?.bought.symbol.clone(),
        max_sold: swap.sold_worth.amount(swap.worst.sold),
        min_bought: swap.bought_worth.amount(swap.worst.bought),
        loss,
    })
}
