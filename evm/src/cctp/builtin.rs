//! Circle's deployments, as its own package lists them. `docs/reference/bridging.md` gives the source.

use agentpay_protocol::cctp::{Deployment, MAINNET_API, TESTNET_API};
use alloy_primitives::{Address, address};

use crate::convert::account;

/// Networks that share their contracts' addresses and their attestation service.
struct Group {
    messenger: Address,
    transmitter: Address,
    api_url: &'static str,
    /// Chain id, domain and USDC.
    networks: &'static [(u64, u32, Address)],
}

const MAINNETS: Group = Group {
    messenger: address!("0x28b5a0e9C621a5BadaA536219b3a228C8168cf5d"),
    transmitter: address!("0x81D40F21F12A8F0E3252Bccb954D722d4c464B64"),
    api_url: MAINNET_API,
    networks: &[
        (1, 0, address!("0xa0b86991c6218b36c1d19d4a2e9eb0ce3606eb48")), // Ethereum
        (43114, 1, address!("0xb97ef9ef8734c71904d8002f8b6bc66dd9c48a6e")), // Avalanche
        (10, 2, address!("0x0b2c639c533813f4aa9d7837caf62653d097ff85")), // Optimism
        (42161, 3, address!("0xaf88d065e77c8cc2239327c5edb3a432268e5831")), // Arbitrum
        (8453, 6, address!("0x833589fcd6edb6e08f4c7c32d4f71b54bda02913")), // Base
        (137, 7, address!("0x3c499c542cef5e3811e1192ce70d8cc03d5c3359")), // Polygon
        (130, 10, address!("0x078d782b760474a361dda0af3839290b0ef57ad6")), // Unichain
        (59144, 11, address!("0x176211869ca2b568f2a7d4ee941e073a821ee1ff")), // Linea
        (81224, 12, address!("0xd996633a415985dbd7d6d12f4a4343e31f5037cf")), // Codex
        (146, 13, address!("0x29219dd400f2bf60e5a23d13be72b486d4038894")), // Sonic
        (480, 14, address!("0x79a02482a880bce3f13e09da970dc34db4cd24d1")), // WorldChain
        (143, 15, address!("0x754704bc059f8c67012fed69bc8a327a5aafb603")), // Monad
        (1329, 16, address!("0xe15fc38f6d8c56af07bbcbe3baf5708a2bf42392")), // Sei
        (50, 18, address!("0xfa2958cb79b0491cc627c1557f441ef849ca8eb1")), // XDC
        (999, 19, address!("0xb88339cb7199b77e23db6e890353e22632ba630f")), // HyperEVM
        (57073, 21, address!("0x2d270e6886d130d724215a266106e6832161eaed")), // Ink
        (98866, 22, address!("0x222365ef19f7947e5484218551b56bb3965aa7af")), // Plume
        (1776, 29, address!("0xa00c59ff5a080d2b954d0c75e46e22a0c371235a")), // Injective
        (2818, 30, address!("0xcfb1186f4e93d60e60a8bdd997427d1f33bc372b")), // Morph
        (1672, 31, address!("0xc879c018db60520f4355c26ed1a6d572cdac1815")), // Pharos
        (25, 32, address!("0x3d7f2c478aafdb65542bcb44bceec05849999d2d")), // Cronos
        (9745, 33, address!("0x2d661c89d812261039af9764eceaaee884f5f67f")), // Plasma
        (196, 37, address!("0xb6ceceab302e2e4948951ee7843fc24e92933061")), // XLayer
    ],
};

const TESTNETS: Group = Group {
    messenger: address!("0x8FE6B999Dc680CcFDD5Bf7EB0974218be2542DAA"),
    transmitter: address!("0xE737e5cEBEEBa77EFE34D4aa090756590b1CE275"),
    api_url: TESTNET_API,
    networks: &[
        (11_155_111, 0, address!("0x1c7d4b196cb0c7b01d743fbc6116a902379c7238")), // EthereumSepolia
        (43113, 1, address!("0x5425890298aed601595a70ab815c96711a31bc65")),      // AvalancheFuji
        (11_155_420, 2, address!("0x5fd84259d66cd46123540766be93dfe6d43130d7")), // OptimismSepolia
        (421_614, 3, address!("0x75faf114eafb1bdbe2f0316df893fd58ce46aa4d")),    // ArbitrumSepolia
        (84532, 6, address!("0x036cbd53842c5426634e7929541ec2318f3dcf7e")),      // BaseSepolia
        (80002, 7, address!("0x41e94eb019c0762f9bfcf9fb1e58725bfb0e7582")),      // PolygonAmoy
        (1301, 10, address!("0x31d0220469e10c4e71834a79b1f276d740d3768f")),      // UnichainSepolia
        (59141, 11, address!("0xfece4462d57bd51a6a552365a011b95f0e16d9b7")),     // LineaSepolia
        (812_242, 12, address!("0x6d7f141b6819c2c9cc2f818e6ad549e7ca090f8f")),   // CodexTestnet
        (14601, 13, address!("0x0ba304580ee7c9a980cf72e55f5ed2e9fd30bc51")),     // SonicTestnet
        (4801, 14, address!("0x66145f38cbac35ca6f1dfb4914df98f1614aea88")),      // WorldChainSepolia
        (10143, 15, address!("0x534b2f3a21130d7a60830c2df862319e593943a3")),     // MonadTestnet
        (1328, 16, address!("0x4fcf1784b31630811181f670aea7a7bef803eaed")),      // SeiTestnet
        (51, 18, address!("0xb5ab69f7bbada22b28e79c8ffaece55ef1c771d4")),        // XDCApothem
        (998, 19, address!("0x2b3370ee501b4a559b57d449569354196457d8ab")),       // HyperEVMTestnet
        (763_373, 21, address!("0xfabab97dce620294d2b0b0e46c68964e326300ac")),   // InkTestnet
        (98867, 22, address!("0xcb5f30e335672893c7eb944b374c196392c19d18")),     // PlumeTestnet
        (1439, 29, address!("0x0c382e685bbeefe5d3d9c29e29e341fee8e84c5d")),      // InjectiveTestnet
        (2910, 30, address!("0x7433b41c6c5e1d58d4da99483609520255ab661b")),      // MorphTestnet
        (688_689, 31, address!("0xcfc8330f4bcab529c625d12781b1c19466a9fc8b")),   // PharosTestnet
        (338, 32, address!("0xeb33dc5fac03833e132593659e1de7256ab59794")),       // CronosTestnet
        (9746, 33, address!("0xe67fb267022cba8064dd388cc2fed724f3120d9d")),      // PlasmaTestnet
        (1952, 37, address!("0xdec90b78111ba2fc6fc6d84d8b9ec159a2d4b9b3")),      // XLayerTestnet
    ],
};

pub fn deployment(chain_id: u64) -> Option<Deployment> {
    for group in [MAINNETS, TESTNETS] {
        if let Some((_, domain, token)) = group.networks.iter().find(|(id, ..)| *id == chain_id) {
            return Some(Deployment {
                domain: *domain,
                token: account(*token),
                messenger: account(group.messenger),
                transmitter: account(group.transmitter),
                api_url: group.api_url.into(),
            });
        }
    }
    None
}
