//! A model of the entry point, the account and the paymaster. The black-box tests run the real ones.

use agentpay_evm::abi::Erc20;
use agentpay_evm::operation::contracts::{ACCOUNT, Account, CREATE2_DEPLOYER, ENTRY_POINT, EntryPoint};
use agentpay_sandbox::DOLLAR;
use alloy_primitives::{Address, B256, U256};

use crate::chain::SignatureId;
use crate::contracts::Contracts;

pub const PAYMASTER: Address = Address::repeat_byte(0x9a);
const STRANGER: Address = Address::repeat_byte(0x5b);
/// Where the deadline is in the data of the call that checks it: after a salt and an opcode.
const DEADLINE_AT: usize = 33;

#[derive(Clone)]
pub struct Operation {
    pub hash: B256,
    pub nonce: U256,
    pub calls: Vec<Account::Call>,
}

pub struct Bundle {
    pub operations: Vec<Operation>,
    /// What the paymaster tries to take for each.
    pub fee: U256,
    /// The calls of all fail, as when they run out of gas.
    pub is_doomed: bool,
}

fn deadline_of(call: &Account::Call) -> u64 {
    u64::from_be_bytes(*call.data[DEADLINE_AT..].first_chunk().unwrap())
}

impl Bundle {
    /// Returns the hashes of the operations whose calls went through, or `None` if none was valid.
    pub fn run(&self, contracts: &mut Contracts) -> Option<Vec<SignatureId>> {
        if contracts.state.delegate != Some(ACCOUNT) {
            return None;
        }
        let nonces = &mut contracts.state.operation_nonces;
        let valid: Vec<_> =
            self.operations.iter().filter(|operation| nonces.insert(operation.nonce)).collect();
        let first = valid.first()?;

        contracts.log(ENTRY_POINT, EntryPoint::BeforeExecution {});
        // Somebody else's operation has the same nonce, and goes through.
        contracts.log(DOLLAR, Erc20::Transfer { from: STRANGER, to: PAYMASTER, amount: self.fee });
        log_outcome(contracts, STRANGER, B256::ZERO, first.nonce, true);
        let mut succeeded = Vec::new();
        for operation in valid {
            let success = self.execute(contracts, operation);
            log_outcome(contracts, contracts.wallet, operation.hash, operation.nonce, success);
            if success {
                succeeded.push(operation.hash);
            }
        }
        Some(succeeded)
    }

    fn execute(&self, contracts: &mut Contracts, operation: &Operation) -> bool {
        let (state_before, logs_before) = (contracts.state.clone(), contracts.logs.len());
        let mut success = !self.is_doomed;
        for call in &operation.calls {
            if call.target == CREATE2_DEPLOYER {
                success &= contracts.timestamp < deadline_of(call);
            } else {
                contracts.call(&call.data);
            }
        }
        if !success {
            *contracts.state = state_before;
            contracts.logs.truncate(logs_before);
        }
        contracts.pull(PAYMASTER, false, self.fee);
        success
    }
}

fn log_outcome(contracts: &mut Contracts, sender: Address, hash: B256, nonce: U256, success: bool) {
    let event = EntryPoint::UserOperationEvent {
        userOpHash: hash,
        sender,
        paymaster: PAYMASTER,
        nonce,
        success,
        actualGasCost: U256::ZERO,
        actualGasUsed: U256::ZERO,
    };
    contracts.log(ENTRY_POINT, event);
}
