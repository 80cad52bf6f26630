//! Moving USDC to another network.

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
pub struct BridgeOrder {
    /// The network that has the money: a name or a chain id.
    network: String,
    /// The network on which it is to arrive.
    to_network: String,
    /// The first network's USDC: a symbol, key or address. By default usdc.
    token: Option<String>,
    /// In token units, such as "2.5". The fee comes out of it.
    amount: Amount,
    /// An address, a contact or a name on to_network. By default the wallet's own account.
    to: Option<String>,
    /// Arrive in seconds, for a fee. Otherwise it takes about 20 minutes.
    fast: Option<bool>,
    /// Fail if Circle's fee would be above this, in token units.
    max_fee: Option<Amount>,
    /// What it is for, shown to the owner.
    memo: Option<String>,
    /// For reports. A rule may require one.
    category: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct BridgeRequest {
    #[serde(flatten)]
    order: BridgeOrder,
    idempotency_key: IdempotencyKey,
    wait_seconds: Option<WaitSeconds>,
}

impl BridgeOrder {
    fn into_spend(self) -> Spend {
        let operation = Operation::Bridge {
            token: self.token.unwrap_or_else(|| "usdc".into()),
            to_network: self.to_network,
            to: self.to,
            amount: Quantity::Units(self.amount),
            fast: self.fast.unwrap_or(false),
            max_fee: self.max_fee,
        };
        let labels = Labels { memo: self.memo, category: self.category, ..Labels::default() };
        Spend { broadcast: true, labels, ..Spend::new(self.network, operation) }
    }
}

pub fn bridge(context: &mut Context, request: BridgeRequest) -> Result<Done<ShownPayment>> {
    let spend = Spend { idempotency_key: Some(request.idempotency_key.0), ..request.order.into_spend() };
    pay(context, Call::Spend(Box::new(spend)), request.wait_seconds)
}

pub fn quote(context: &mut Context, order: BridgeOrder) -> Result<Done<ShownForecast>> {
    let spend = Spend { dry_run: true, ..order.into_spend() };
    let forecast: Forecast = context.client.call(Call::Spend(Box::new(spend)))?;
    Ok(Done::new(forecast.into()))
}
