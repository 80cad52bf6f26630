//! Where Uniswap's contracts are. `docs/reference/swaps.md` gives the sources.

use agentpay_protocol::network::Network;
use agentpay_protocol::swap::Exchange;
use alloy_primitives::{Address, address};

use crate::address::chain_id;
use crate::convert;

#[derive(Clone, Copy)]
pub struct Deployment {
    pub router: Address,
    pub quoter: Address,
}

const USUAL: Deployment = Deployment {
    router: address!("0x68b3465833fb72A70ecDF485E0e4C7bD8665Fc45"),
    quoter: address!("0x61fFE014bA17989E743c5F6cB21bF9697530B21e"),
};
const BSC: Deployment = Deployment {
    router: address!("0xB971eF87ede563556b2ED4b1C0b0019111Dd85d2"),
    quoter: address!("0x78D78E420Da98ad378D7799bE8f4AF69033EB077"),
};
const BASE: Deployment = Deployment {
    router: address!("0x2626664c2603336E57B271c5C0b26F421741e481"),
    quoter: address!("0x3d4e44Eb1374240CE5F1B871ab261CD16335B76a"),
};
const BASE_SEPOLIA: Deployment = Deployment {
    router: address!("0x94cC0AaC535CCDB3C01d6787D6413C739ae12bc4"),
    quoter: address!("0xC5290058841028F1614F3A6F0F5816cAd0df5E27"),
};
const SEPOLIA: Deployment = Deployment {
    router: address!("0x3bFA4769FB09eefC5a80d6E87c3B9C650f7Ae48E"),
    quoter: address!("0xEd1f6473345F45b75F8179591dd5bA1888cf2FB3"),
};

impl Deployment {
    /// The one that the admin saved, or else the built-in one.
    pub fn on(network: &Network) -> Option<Self> {
        if network.tempo {
            return None;
        }
        if let Some(Exchange::Uniswap { router, quoter }) = &network.exchange {
            let router = convert::address(router).ok()?;
            return Some(Self { router, quoter: convert::address(quoter).ok()? });
        }
        match chain_id(&network.id).ok()? {
            1 | 10 | 137 | 42_161 => Some(USUAL),
            56 => Some(BSC),
            8_453 => Some(BASE),
            84_532 => Some(BASE_SEPOLIA),
            11_155_111 => Some(SEPOLIA),
            _ => None,
        }
    }
}
