//! A price feed for the token, whose answer moves with the blocks and is sometimes of no use.

use agentpay_ledger::{SavedPrice, Settings};
use agentpay_protocol::Amount;
use agentpay_protocol::price::{DEFAULT_MAX_AGE, Feed, PriceSource, USD};
use alloy_primitives::{Address, I256, U256};
use alloy_sol_types::SolValue;

pub const ADDRESS: Address = Address::repeat_byte(0xfe);
/// No usable answer is lower, so the limits in dollars allow no more tokens than the judge does.
pub const LOWEST_PRICE: u64 = 2;
const DECIMALS_SELECTOR: [u8; 4] = [0x31, 0x3c, 0xe5, 0x67];

/// Turns the first rule's limits into dollars.
pub fn count_in_dollars(settings: &mut Settings) {
    let rule = &mut settings.rules[0].spec;
    rule.currency = Some(USD.into());
    for limit in [&mut rule.daily, &mut rule.approve_above] {
        *limit = limit.map(|tokens| tokens.times(LOWEST_PRICE));
    }
    let asset = settings.tokens.iter().find(|token| token.symbol == "USD").unwrap().asset.clone();
    let feed =
        Feed { network: asset.network.clone(), address: format!("{ADDRESS:#x}"), max_age: DEFAULT_MAX_AGE };
    settings.prices.push(SavedPrice { asset, source: Some(PriceSource::Feed(feed)) });
}

/// The most tokens that this many dollars can be.
pub fn most_tokens(dollars: Amount) -> Amount {
    dollars.buys_at(Amount::whole(LOWEST_PRICE)).unwrap().rounded_down(6)
}

/// It has no decimals. The answers that must deny are all below the lowest price.
pub fn read(data: &[u8], block: usize, timestamp: u64) -> Vec<u8> {
    if data == DECIMALS_SELECTOR {
        return U256::ZERO.abi_encode();
    }
    let (answer, updated_at) = match block % 23 {
        8..12 => (3, timestamp),
        17 => (0, timestamp),
        18 => (-1, timestamp),
        19 => (1, timestamp - 86_400),
        _ => (LOWEST_PRICE.cast_signed(), timestamp),
    };
    let time = U256::from(updated_at);
    (U256::ONE, I256::try_from(answer).unwrap(), time, time, U256::ONE).abi_encode()
}
