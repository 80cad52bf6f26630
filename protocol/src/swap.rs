//! A swap of one token for another: what was asked, the worst that it may come to, and what that loses.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::account::AccountId;
use crate::{Amount, Error, Result, U256};

/// The `command` of a swap.
pub const SWAP: &str = "swap";
const WHOLE_BPS: u16 = 10_000;
const DEFAULT_SLIPPAGE_BPS: u16 = 100;
const MAX_SLIPPAGE_BPS: u16 = 5_000;

/// Where a network's tokens are swapped, if the admin has saved that. It has no `Debug`, since a URL may
/// hold a key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exchange {
    /// Uniswap v3's SwapRouter02 and QuoterV2.
    Uniswap {
        router: AccountId,
        quoter: AccountId,
    },
    Jupiter {
        url: String,
    },
}

/// The side that is exact, in base units.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Size {
    Sell(U256),
    Buy(U256),
}

/// In base units.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trade {
    pub sold: U256,
    pub bought: U256,
}

/// A token that is `None` is the native one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SwapOrder {
    pub sell: Option<AccountId>,
    pub buy: Option<AccountId>,
    pub size: Size,
    pub max_slippage_bps: u16,
}

/// What a token is worth, by its feed or at par.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Worth {
    pub decimals: u8,
    /// For one whole token. It is never zero.
    pub dollars: Amount,
    /// How far the true price may be from that.
    pub margin_bps: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Swap {
    pub order: SwapOrder,
    pub sold_worth: Worth,
    pub bought_worth: Worth,
    /// As the exchange quoted it.
    pub expected: Trade,
    /// The transaction fails if it would sell more or buy less.
    pub worst: Trade,
}

/// A swap's keys in a payment and in a dry run. The token that it sells is the payment's `asset`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SwapView {
    /// What left the wallet once the swap is confirmed, 0 if it has failed, and until then the quote.
    pub sold: Amount,
    /// What came into the wallet, in the same way.
    pub bought: Amount,
    pub bought_asset: String,
    pub max_sold: Amount,
    pub min_bought: Amount,
    /// What counts against the budgets, in the token that is sold. Until it is final, the most it can lose.
    pub loss: Amount,
}

/// In basis points, of a percentage.
pub fn slippage_bps(percent: Option<Amount>) -> Result<u16> {
    let Some(percent) = percent else { return Ok(DEFAULT_SLIPPAGE_BPS) };
    match percent.to_base(2).ok().and_then(|bps| u16::try_from(bps).ok()) {
        Some(bps) if bps <= MAX_SLIPPAGE_BPS => Ok(bps),
        _ => Err(Error::invalid(format!("the slippage cannot be {percent} percent"))
            .hint("give from 0 to 50, with at most two decimals")),
    }
}

fn fraction(bps: u16) -> Amount {
    Amount::from_base(U256::from(bps), 4)
}

impl Size {
    pub fn amount(self) -> U256 {
        match self {
            Self::Sell(amount) | Self::Buy(amount) => amount,
        }
    }
}

impl Trade {
    pub fn is_within(self, worst: Self) -> bool {
        self.sold <= worst.sold && self.bought >= worst.bought
    }

    #[must_use]
    pub fn tighter(self, other: Self) -> Self {
        Self { sold: self.sold.min(other.sold), bought: self.bought.max(other.bought) }
    }
}

impl Worth {
    pub fn amount(self, base_units: U256) -> Amount {
        Amount::from_base(base_units, self.decimals)
    }

    /// How much of the other token these base units are worth.
    fn converted(self, base_units: U256, other: Self) -> Amount {
        self.amount(base_units).worth_at(self.dollars).buys_at(other.dollars).unwrap_or_default()
    }

    fn rounded_up(self, amount: Amount) -> U256 {
        amount.rounded_up(self.decimals).to_base(self.decimals).unwrap_or(U256::MAX)
    }

    fn rounded_down(self, amount: Amount) -> U256 {
        amount.rounded_down(self.decimals).to_base(self.decimals).unwrap_or(U256::MAX)
    }
}

impl SwapOrder {
    pub fn max_slippage_percent(&self) -> Amount {
        Amount::from_base(U256::from(self.max_slippage_bps), 2)
    }
}

impl Swap {
    /// Its worst is within the slippage of the prices, and of the exchange's own quote.
    pub fn new(order: SwapOrder, sold_worth: Worth, bought_worth: Worth, expected: Trade) -> Self {
        let slippage = order.max_slippage_bps.min(MAX_SLIPPAGE_BPS);
        let worst = match order.size {
            Size::Sell(sold) => {
                let best = sold_worth.converted(sold, bought_worth).max(bought_worth.amount(expected.bought));
                let least = bought_worth.rounded_up(best.worth_at(fraction(WHOLE_BPS - slippage)));
                Trade { sold, bought: least.max(U256::from(1)) }
            }
            Size::Buy(bought) => {
                let best = bought_worth.converted(bought, sold_worth).min(sold_worth.amount(expected.sold));
                Trade { sold: sold_worth.rounded_down(best.worth_at(fraction(WHOLE_BPS + slippage))), bought }
            }
        };
        Self { order, sold_worth, bought_worth, expected, worst }
    }

    fn part_of(&self, sold: U256, bps: u16) -> U256 {
        self.sold_worth.rounded_up(self.sold_worth.amount(sold).worth_at(fraction(bps)))
    }

    fn margin(&self, sold: U256) -> U256 {
        self.part_of(sold, self.sold_worth.margin_bps.saturating_add(self.bought_worth.margin_bps))
    }

    /// In base units of the token that is sold. It is never zero, so a budget that is used up stops swaps.
    pub fn max_loss(&self) -> U256 {
        let slipped = self.part_of(self.worst.sold, self.order.max_slippage_bps);
        slipped.saturating_add(self.margin(self.worst.sold)).max(U256::from(1))
    }

    /// What a trade has lost, in base units of the token that was sold. A gain gives no budget back.
    pub fn loss(&self, trade: Trade) -> U256 {
        let got = self.sold_worth.rounded_down(self.bought_worth.converted(trade.bought, self.sold_worth));
        let loss = trade.sold.saturating_sub(got).saturating_add(self.margin(trade.sold));
        // Within its terms, only rounding could make it more. A token that keeps a fee can break them.
        if trade.is_within(self.worst) { loss.min(self.max_loss()) } else { loss.min(trade.sold) }
    }
}
