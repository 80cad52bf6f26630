//! Price feeds on a local chain.

use agentpay_protocol::{Amount, U256};

use super::Anvil;

const FEED_DECIMALS: u8 = 8;

pub struct PriceFeed {
    pub address: String,
}

impl Anvil {
    /// A new feed, whose answer is this many dollars.
    pub fn price_feed(&self, dollars: &str) -> PriceFeed {
        let feed = PriceFeed { address: format!("0xfeed0000{}", uuid::Uuid::new_v4().simple()) };
        self.place("PriceFeed", &feed.address);
        self.set_price(&feed, dollars);
        feed
    }

    pub fn set_price(&self, feed: &PriceFeed, dollars: &str) {
        self.set_old_price(feed, dollars, 0);
    }

    /// The price may have a minus sign.
    pub fn set_old_price(&self, feed: &PriceFeed, dollars: &str, age_in_seconds: u64) {
        let size: Amount = dollars.trim_start_matches('-').parse().unwrap();
        let mut answer: U256 = size.to_base(FEED_DECIMALS).unwrap();
        if dollars.starts_with('-') {
            answer = answer.wrapping_neg();
        }
        self.poke(&feed.address, "set(int256,uint256)", &[&answer.to_string(), &age_in_seconds.to_string()]);
    }
}
