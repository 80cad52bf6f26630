//! Uniswap v3's own contracts on a local chain, with pools that anybody could have set up.

use agentpay_protocol::{Amount, U256};

use super::{Anvil, Value, eventually, json, peers, text};

/// It deploys the contracts, owns all liquidity, and trades against the wallet.
pub const TRADER: &str = "0x7ade000000000000000000000000000000000001";
/// A multiple of every pool's spacing.
const MAX_TICK: u32 = 886_800;
const FAR_FUTURE: &str = "99999999999";

pub struct Uniswap {
    chain: Anvil,
    pub weth: String,
    pub router: String,
    pub quoter: String,
    positions: String,
}

fn queue(chain: &Anvil, to: Option<&str>, data: &str, value: U256) -> Value {
    let call = json!({
        "from": TRADER,
        "to": to,
        "data": data,
        "value": format!("{value:#x}"),
        "gas": "0x800000",
        // It goes ahead of the wallet's transactions in a block.
        "maxPriorityFeePerGas": "0x174876e800",
        "maxFeePerGas": "0x2e90edd000",
    });
    chain.rpc("eth_sendTransaction", json!([call]))
}

fn deploy(chain: &Anvil, artifact: &str, arguments: &[&str]) -> String {
    let path = peers().join("uniswap/node_modules/@uniswap").join(artifact);
    let built: Value =
        serde_json::from_slice(&std::fs::read(path).expect("run scripts/test, which installs the peers"))
            .unwrap();
    let code = text(&built["bytecode"]);
    let data = format!("0x{}{}", code.trim_start_matches("0x"), &Anvil::encode("", arguments)[10..]);
    let hash = queue(chain, None, &data, U256::ZERO);
    assert!(chain.succeeded(&hash), "{artifact}");
    text(&chain.rpc("eth_getTransactionReceipt", json!([hash]))["contractAddress"])
}

impl Uniswap {
    pub fn deploy(chain: &Anvil) -> Self {
        chain.rpc("anvil_impersonateAccount", json!([TRADER]));
        chain.set_coin(TRADER, 1_000_000);
        let factory =
            deploy(chain, "v3-core/artifacts/contracts/UniswapV3Factory.sol/UniswapV3Factory.json", &[]);
        let weth = deploy(chain, "v2-periphery/build/WETH9.json", &[]);
        let positions = deploy(
            chain,
            "v3-periphery/artifacts/contracts/NonfungiblePositionManager.sol/NonfungiblePositionManager.json",
            &[&factory, &weth, "0"],
        );
        let router = deploy(
            chain,
            "swap-router-contracts/artifacts/contracts/SwapRouter02.sol/SwapRouter02.json",
            &["0", &factory, &positions, &weth],
        );
        let quoter = deploy(
            chain,
            "swap-router-contracts/artifacts/contracts/lens/QuoterV2.sol/QuoterV2.json",
            &[&factory, &weth],
        );
        Self { chain: chain.handle(), weth, router, quoter, positions }
    }

    /// For `admin chain add`.
    pub fn flags(&self) -> String {
        format!("--uniswap-router {} --uniswap-quoter {}", self.router, self.quoter)
    }

    #[track_caller]
    fn call(&self, contract: &str, function: &str, arguments: &[&str], value: U256) {
        let hash = queue(&self.chain, Some(contract), &Anvil::encode(function, arguments), value);
        assert!(self.chain.succeeded(&hash), "{function}");
    }

    fn decimals(&self, token: &str) -> u8 {
        self.chain.read(token, "decimals()", &[]).to()
    }

    fn base_units(&self, token: &str, amount: &str) -> U256 {
        amount.parse::<Amount>().unwrap().to_base(self.decimals(token)).unwrap()
    }

    /// Gives the trader twice the amount, to put into a pool and to trade with.
    fn supply(&self, token: &str, amount: U256) {
        let twice = amount * U256::from(2);
        if token == self.weth {
            self.call(token, "deposit()", &[], twice);
        } else {
            self.call(token, "mint(address,uint256)", &[TRADER, &twice.to_string()], U256::ZERO);
        }
        for spender in [&self.positions, &self.router] {
            self.call(token, "approve(address,uint256)", &[spender, "0"], U256::ZERO);
            self.call(token, "approve(address,uint256)", &[spender, &U256::MAX.to_string()], U256::ZERO);
        }
    }

    /// Each side is a token and how much of it the pool gets, which sets the price. The fee is in millionths.
    pub fn add_pool(&self, one: (&str, &str), other: (&str, &str), fee: u32) {
        let mut sides =
            [one, other].map(|(token, amount)| (token.to_lowercase(), self.base_units(token, amount)));
        sides.sort();
        let [(token0, amount0), (token1, amount1)] = sides;
        self.supply(&token0, amount0);
        self.supply(&token1, amount1);
        let ratio: U256 = (amount1 << 128) / amount0;
        let root_of_price: U256 = ratio.root(2) << 32;
        let fee = fee.to_string();
        self.call(
            &self.positions,
            "createAndInitializePoolIfNecessary(address,address,uint24,uint160)",
            &[&token0, &token1, &fee, &root_of_price.to_string()],
            U256::ZERO,
        );
        let highest = U256::from(MAX_TICK);
        let [lower, upper, amount0, amount1] =
            [highest.wrapping_neg(), highest, amount0, amount1].map(|number| number.to_string());
        self.call(
            &self.positions,
            "mint((address,address,uint24,int24,int24,uint256,uint256,uint256,uint256,address,uint256))",
            &[&token0, &token1, &fee, &lower, &upper, &amount0, &amount1, "0", "0", TRADER, FAR_FUTURE],
            U256::ZERO,
        );
    }

    fn ask_quoter(&self, function: &str, sell: &str, buy: &str, fee: u32, amount: U256) -> U256 {
        let function = format!("{function}((address,address,uint256,uint24,uint160))");
        let data = Anvil::encode(&function, &[sell, buy, &amount.to_string(), &fee.to_string(), "0"]);
        let answer = self.chain.rpc("eth_call", json!([{ "to": self.quoter, "data": data }, "latest"]));
        text(&answer)[..66].parse().unwrap()
    }

    /// What QuoterV2 says that selling this amount buys.
    pub fn quote_sale(&self, sell: &str, buy: &str, fee: u32, amount: &str) -> String {
        let bought = self.ask_quoter("quoteExactInputSingle", sell, buy, fee, self.base_units(sell, amount));
        Amount::from_base(bought, self.decimals(buy)).to_string()
    }

    /// What QuoterV2 says that buying this amount costs.
    pub fn quote_purchase(&self, sell: &str, buy: &str, fee: u32, amount: &str) -> String {
        let sold = self.ask_quoter("quoteExactOutputSingle", sell, buy, fee, self.base_units(buy, amount));
        Amount::from_base(sold, self.decimals(sell)).to_string()
    }

    /// The trader sells at any price. It does not wait for the block.
    pub fn queue_sale(&self, sell: &str, buy: &str, fee: u32, amount: &str) -> Value {
        let amount = self.base_units(sell, amount).to_string();
        let data = Anvil::encode(
            "exactInputSingle((address,address,uint24,address,uint256,uint256,uint160))",
            &[sell, buy, &fee.to_string(), TRADER, &amount, "0", "0"],
        );
        queue(&self.chain, Some(&self.router), &data, U256::ZERO)
    }

    pub fn allowance(&self, token: &str, owner: &str) -> U256 {
        self.chain.read(token, "allowance(address,address)", &[owner, &self.router])
    }

    #[track_caller]
    pub fn wait_until_no_allowance(&self, token: &str, owner: &str) {
        eventually("the router has no allowance", || self.allowance(token, owner).is_zero().then_some(()));
    }
}
