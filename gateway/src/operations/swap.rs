//! Swapping one token for another.

use agentpay_protocol::call::{Call, Labels, Operation, Quantity, Spend};
use agentpay_protocol::shown::{ShownForecast, ShownPayment};
use agentpay_protocol::view::Forecast;
use agentpay_protocol::{Amount, Result};
use schemars::JsonSchema;
use serde::Deserialize;

use super::operation::{Context, Done};
use super::requests::{IdempotencyKey, WaitSeconds};
use super::run::pay;

#[derive(Deserialize, JsonSchema)]
pub struct SwapOrder {
    /// A name or a chain id.
    network: String,
    /// The token to sell: a symbol, key or address.
    sell: String,
    /// The token to buy.
    buy: String,
    /// Sell exactly this much, in token units, such as "2.5".
    amount: Option<Amount>,
    /// Buy exactly this much, in place of amount.
    buy_amount: Option<Amount>,
    /// In percent, how much worse than the tokens' prices it may come out. That counts as spending. By
    /// default "1".
    max_slippage: Option<Amount>,
    /// What it is for, shown to the owner.
    memo: Option<String>,
    /// For reports. A rule may require one.
    category: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct SwapRequest {
    #[serde(flatten)]
    order: SwapOrder,
    idempotency_key: IdempotencyKey,
    wait_seconds: Option<WaitSeconds>,
}

impl SwapOrder {
    fn into_spend(self) -> Spend {
        let operation = Operation::Swap {
            sell: self.sell,
            buy: self.buy,
            amount: self.amount.map(Quantity::Units),
            buy_amount: self.buy_amount.map(Quantity::Units),
            max_slippage: self.max_slippage,
        };
        let labels = Labels { memo: self.memo, category: self.category, ..Labels::default() };
        Spend { broadcast: true, labels, ..Spend::new(self.network, operation) }
    }
}

pub fn swap(context: &mut Context, request: SwapRequest) -> Result<Done<ShownPayment>> {
    let spend = Spend { idempotency_key: Some(request.idempotency_key.0), ..request.order.into_spend() };
    pay(context, Call::Spend(Box::new(spend)), request.wait_seconds)
}

pub fn quote(context: &mut Context, order: SwapOrder) -> Result<Done<ShownForecast>> {
    let spend = Spend { dry_run: true, ..order.into_spend() };
    let forecast: Forecast = context.client.call(Call::Spend(Box::new(spend)))?;
    Ok(Done::new(forecast.into()))
}
