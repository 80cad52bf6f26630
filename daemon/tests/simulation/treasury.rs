//! A model of a Safe and its Allowance Module, on which the wallet draws in some runs.

use agentpay_evm::abi::Erc20;
use agentpay_evm::convert::account;
use agentpay_ledger::Lane;
use agentpay_protocol::Amount;
use agentpay_protocol::treasury::{Access, Source, Treasury};
use agentpay_sandbox::DOLLAR;
use alloy_primitives::{Address, Log, U256};
use alloy_sol_types::{SolCall, SolEvent, SolValue, sol};

const SAFE: Address = Address::repeat_byte(0x5f);
const MODULE: Address = Address::repeat_byte(0x5e);
/// In dollars. The wallet begins with as much.
pub const FLOAT: u64 = 5;

sol! {
    function isModuleEnabled(address module);
    function delegates(address safe, uint48 index);
    function getTokenAllowance(address safe, address delegate, address token);
    function executeAllowanceTransfer(
        address safe,
        address token,
        address to,
        uint96 amount,
        address paymentToken,
        uint96 payment,
        address delegate,
        bytes signature
    );
    event ExecuteAllowanceTransfer(
        address indexed safe,
        address delegate,
        address token,
        address to,
        uint96 value,
        uint16 nonce
    );
}

pub fn saved_for(lane: &Lane) -> Treasury {
    let access = Access::SafeAllowance { module: account(MODULE) };
    Treasury {
        name: None,
        wallet: lane.wallet.clone(),
        network: lane.network.clone(),
        source: Source { owner: account(SAFE), token: account(DOLLAR), access },
        float: Some(Amount::whole(FLOAT)),
        is_removed: false,
    }
}

/// Its limit is never reached, so only the daemon's own rules hold an agent back.
#[derive(Clone)]
pub struct Safe {
    wallet: Address,
    /// All that the wallet has ever had.
    refilled: U256,
    /// What went straight to payees.
    paid: U256,
}

impl Safe {
    pub fn new(wallet: Address) -> Self {
        Self { wallet, refilled: U256::from(FLOAT * crate::judge::DOLLAR), paid: U256::ZERO }
    }

    /// `spent` is all that payees got, from the wallet and from the Safe.
    pub fn float(&self, spent: U256) -> U256 {
        (self.refilled + self.paid).saturating_sub(spent)
    }

    /// Returns what a payee got, and the logs. `None` if the call is no draw.
    pub fn draw(&mut self, data: &[u8]) -> Option<(U256, [Log; 2])> {
        let executeAllowanceTransferCall { safe, token, to, amount: value, delegate, .. } =
            SolCall::abi_decode(data).ok()?;
        assert_eq!((safe, token, delegate), (SAFE, DOLLAR, self.wallet));
        let amount = U256::from(value);
        let paid = if to == self.wallet { U256::ZERO } else { amount };
        self.paid += paid;
        self.refilled += amount - paid;
        let moved = Erc20::Transfer { from: SAFE, to, amount };
        let executed = ExecuteAllowanceTransfer { safe, delegate, token, to, value, nonce: 1 };
        let logs = [
            Log { address: DOLLAR, data: moved.encode_log_data() },
            Log { address: MODULE, data: executed.encode_log_data() },
        ];
        Some((paid, logs))
    }

    /// The answer to an `eth_call`, if the Safe changes it.
    pub fn read(&self, data: &[u8], spent: U256) -> Option<Vec<u8>> {
        let none = U256::ZERO;
        Some(match *data.first_chunk::<4>()? {
            isModuleEnabledCall::SELECTOR => true.abi_encode(),
            delegatesCall::SELECTOR => (self.wallet, none, none).abi_encode(),
            getTokenAllowanceCall::SELECTOR => [U256::from(u64::MAX), none, none, none, none].abi_encode(),
            executeAllowanceTransferCall::SELECTOR => Vec::new(),
            Erc20::balanceOfCall::SELECTOR if data.ends_with(self.wallet.as_slice()) => {
                self.float(spent).abi_encode()
            }
            _ => return None,
        })
    }
}
