//! Chainlink's price feeds, and the prices that are built in. `docs/reference/dollars.md` gives the sources.

use agentpay_protocol::amount::MAX_DECIMALS;
use agentpay_protocol::price::{DEFAULT_MAX_AGE, Feed, PriceSource};
use agentpay_protocol::{Amount, Result};
use agentpay_rail::FeedAnswer;
use alloy_primitives::{Address, address};
use alloy_sol_types::sol;
use futures_util::try_join;

use crate::address::{canonical, network_id};
use crate::node::{At, Node};
use crate::{builtin, tempo};

sol! {
    interface Aggregator {
        function decimals() returns (uint8);
        function description() returns (string);
        function latestRoundData() returns (
            uint80 roundId,
            int256 answer,
            uint256 startedAt,
            uint256 updatedAt,
            uint80 answeredInRound
        );
    }
}

/// The feed of one network's coin.
struct CoinFeed {
    chain_id: u64,
    /// The chain id of the feed's network, and its proxy there.
    feed: (u64, Address),
    /// The token that is worth one coin.
    wrapped: Option<Address>,
}

const ETH_USD_ON_ETHEREUM: (u64, Address) = (1, address!("0x5f4eC3Df9cbd43714FE2740f5E3616155c5b8419"));
const OP_STACK_WETH: Option<Address> = Some(address!("0x4200000000000000000000000000000000000006"));

const COIN_FEEDS: [CoinFeed; 8] = [
    CoinFeed {
        chain_id: 1,
        feed: ETH_USD_ON_ETHEREUM,
        wrapped: Some(address!("0xC02aaA39b223FE8D0A0e5C4F27eAD9083C756Cc2")),
    },
    CoinFeed {
        chain_id: 10,
        feed: (10, address!("0x13e3ee699d1909e989722e753853ae30b17e08c5")),
        wrapped: OP_STACK_WETH,
    },
    CoinFeed {
        chain_id: 56,
        feed: (56, address!("0x0567f2323251f0aab15c8dfb1967e4e8a7d42aee")),
        wrapped: None,
    },
    CoinFeed {
        chain_id: 137,
        feed: (137, address!("0xab594600376ec9fd91f8e885dadf0ce036862de0")),
        wrapped: None,
    },
    CoinFeed { chain_id: 8453, feed: ETH_USD_ON_ETHEREUM, wrapped: OP_STACK_WETH },
    CoinFeed {
        chain_id: 42161,
        feed: (42161, address!("0x639fe6ab55c921f74e7fac1ee960c0b6293ba612")),
        wrapped: Some(address!("0x82aF49447D8a07e3bd95BD0d56f35241523fBab1")),
    },
    CoinFeed {
        chain_id: 84532,
        feed: (84532, address!("0x4aDC67696bA383F43DD60A9e78F2C97Fbbfc7cb1")),
        wrapped: None,
    },
    CoinFeed {
        chain_id: 11_155_111,
        feed: (11_155_111, address!("0x694AA1769357215DE4FAC081bf1f309aDC325306")),
        wrapped: None,
    },
];

/// The sandbox's chain id and its token.
const PLAY_DOLLAR: (u64, Address) = (7_402_402_402, address!("0x000000000000000000000000000000000000d011"));

/// The symbols are those of our own tables, which are searched by address.
fn is_dollar(chain_id: u64, token: Address) -> bool {
    if (chain_id, token) == PLAY_DOLLAR {
        return true;
    }
    if let Some(network) = tempo::builtin::with_chain_id(chain_id) {
        return network.tokens.iter().any(|(_, address)| *address == token);
    }
    let here = builtin::NETWORKS.iter().filter(|network| network.chain_id == chain_id);
    let mut tokens = here.flat_map(|network| network.tokens);
    tokens.any(|(symbol, address, _)| *address == token && ["USDC", "USDT", "USD1"].contains(symbol))
}

/// Without a token, that of the network's coin.
pub fn built_in(chain_id: u64, token: Option<Address>) -> Option<PriceSource> {
    if token.is_some_and(|token| is_dollar(chain_id, token)) {
        return Some(PriceSource::Par);
    }
    let coin = COIN_FEEDS.iter().find(|coin| coin.chain_id == chain_id)?;
    if token.is_some() && token != coin.wrapped {
        return None;
    }
    let (network, proxy) = coin.feed;
    let feed = Feed { network: network_id(network), address: canonical(proxy), max_age: DEFAULT_MAX_AGE };
    Some(PriceSource::Feed(feed))
}

pub async fn read(node: &Node, feed: Address) -> Result<Option<FeedAnswer>> {
    let (decimals, round, head) = try_join!(
        node.read(feed, Aggregator::decimalsCall {}, At::Latest),
        node.read(feed, Aggregator::latestRoundDataCall {}, At::Latest),
        node.head(),
    )?;
    let (Some(decimals @ 0..=MAX_DECIMALS), Some(round)) = (decimals, round) else { return Ok(None) };
    let price = Amount::from_base(round.answer.unsigned_abs(), decimals);
    Ok(Some(FeedAnswer {
        price: (!round.answer.is_negative()).then_some(price),
        updated_at: round.updatedAt.saturating_to(),
        chain_time: head.timestamp,
    }))
}

/// What a feed says that it prices, such as `ETH / USD`. `None` where the address is no feed.
pub async fn pair(node: &Node, feed: Address) -> Result<Option<String>> {
    if read(node, feed).await?.is_none() {
        return Ok(None);
    }
    Ok(Some(node.read(feed, Aggregator::descriptionCall {}, At::Latest).await?.unwrap_or_default()))
}
