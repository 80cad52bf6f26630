//! Clusters and tokens that every new wallet knows. `docs/reference/networks.md` gives the sources.

use agentpay_protocol::Period;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::price::{Feed, PriceSource};
use agentpay_rpc::public;

pub struct Cluster {
    pub key: &'static str,
    pub name: &'static str,
    pub id: &'static str,
    pub explorer: &'static str,
    pub rpc_urls: &'static [&'static str],
    /// Symbol, mint and decimals.
    pub tokens: &'static [(&'static str, &'static str, u8)],
}

pub const COIN: &str = "SOL";
/// For one transaction and for a day. The rent of a payee's new token account is about 0.002 SOL.
pub const DEFAULT_FEES: (&str, &str) = ("0.005", "0.05");
/// A block is finalized about this many slots after it was made.
pub const FINALITY_SLOTS: u64 = 32;

pub const MAINNET_ID: &str = "solana:5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp";
pub const DEVNET_ID: &str = "solana:EtWTRABZaYq6iMfeYKouRu166VU2xqa1";
pub const TESTNET_ID: &str = "solana:4uhcVJyU9pJkvQyS88uRDiswHXSCkY3z";

pub const CLUSTERS: [Cluster; 2] = [
    Cluster {
        key: "solana",
        name: "Solana",
        id: MAINNET_ID,
        explorer: "https://explorer.solana.com",
        rpc_urls: public::SOLANA,
        tokens: &[
            ("USDC", "EPjFWdd5AufqSSqeM2qN1xzybapC8G4wEGGkZwyTDt1v", 6),
            ("USDT", "Es9vMFrzaCERmJfrF4H2FYD4KCoNkY11McCe8BenwNYB", 6),
            ("USD1", "USD1ttGY1N17NEEHLmELoaybftRBUSErhqYiQzvEmuB", 6),
        ],
    },
    Cluster {
        key: "solana-devnet",
        name: "Solana Devnet",
        id: DEVNET_ID,
        explorer: "https://explorer.solana.com?cluster=devnet",
        rpc_urls: public::SOLANA_DEVNET,
        tokens: &[("USDC", "4zMMC9srt5Ri5X14GAgXhaHii3GnPAEERYPJgZJDncDU", 6)],
    },
];

pub fn is_test_cluster(id: &str) -> bool {
    id == DEVNET_ID || id == TESTNET_ID
}

/// Without a mint, that of SOL, which is read from Chainlink's feed on Ethereum. Its heartbeat is a day.
pub fn price(cluster_id: &str, mint: Option<&AccountId>) -> Option<PriceSource> {
    let cluster = CLUSTERS.iter().find(|cluster| cluster.id == cluster_id)?;
    let Some(mint) = mint else {
        return Some(PriceSource::Feed(Feed {
            network: "eip155:1".into(),
            address: "0x4ffc43a60e009b551865a93d232e33fce9f01507".into(),
            max_age: Period::from_seconds(25 * 3_600),
        }));
    };
    let (symbol, ..) = cluster.tokens.iter().find(|(_, address, _)| *address == mint.as_str())?;
    ["USDC", "USDT", "USD1"].contains(symbol).then_some(PriceSource::Par)
}
