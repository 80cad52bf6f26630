//! An operation's calls, the bytes that are signed, and what a bundler gets.

use agentpay_protocol::gasless::FeeAllowance;
use agentpay_protocol::{Error, Result, U256, plan};
use agentpay_rail::Assembled;
use alloy_primitives::{Address, B256, Bytes, Signature, U64, U128, keccak256};
use alloy_sol_types::{SolCall, SolStruct};
use serde::{Deserialize, Serialize};

use super::contracts::{Account, CREATE2_DEPLOYER, EntryPoint, PackedUserOperation, domain};
use super::delegation::SignedDelegation;
use crate::calldata;
use crate::convert::address;

/// As ERC-7769 has it. It names no factory, so its hash is the same with a delegation and without.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UserOperation {
    pub sender: Address,
    pub nonce: U256,
    pub call_data: Bytes,
    pub call_gas_limit: U64,
    pub verification_gas_limit: U64,
    pub pre_verification_gas: U64,
    pub max_fee_per_gas: U128,
    pub max_priority_fee_per_gas: U128,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paymaster: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paymaster_data: Option<Bytes>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paymaster_verification_gas_limit: Option<U64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paymaster_post_op_gas_limit: Option<U64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub eip7702_auth: Option<SignedDelegation>,
    pub signature: Bytes,
}

/// The ledger keeps it as JSON, before it is signed and after.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Envelope {
    pub chain_id: u64,
    pub user_operation: UserOperation,
}

/// No type of transaction starts as JSON does.
pub fn is_operation(bytes: &[u8]) -> bool {
    bytes.starts_with(b"{")
}

/// The account has no deadline of its own, and a paymaster's proves nothing. So the first call runs this
/// as the code that would create a contract. It leaves none behind, and fails from `until` on.
fn deadline_check(nonce: U256, until: u64) -> Account::Call {
    const PUSH8: [u8; 1] = [0x67];
    // TIMESTAMP LT PUSH1 18 JUMPI
    const JUMP_IF_EARLIER: [u8; 5] = [0x42, 0x10, 0x60, 0x12, 0x57];
    // PUSH1 0 DUP1 REVERT
    const REVERT: [u8; 4] = [0x60, 0x00, 0x80, 0xfd];
    // JUMPDEST CALLER SELFDESTRUCT
    const END: [u8; 3] = [0x5b, 0x33, 0xff];
    let salt = B256::from(nonce);
    let data = [salt.as_slice(), &PUSH8, &until.to_be_bytes(), &JUMP_IF_EARLIER, &REVERT, &END].concat();
    call(CREATE2_DEPLOYER, data.into())
}

/// The time that [`deadline_check`] has put into an operation's calls, after a salt and an opcode.
pub fn deadline_of(call_data: &[u8]) -> Option<u64> {
    let batch = Account::executeBatchCall::abi_decode(call_data).ok()?;
    let check = batch.calls.first()?;
    let until = check.data.get(33..)?.first_chunk::<8>()?;
    Some(u64::from_be_bytes(*until))
}

fn call(target: Address, data: Bytes) -> Account::Call {
    Account::Call { target, value: U256::ZERO, data }
}

/// The paymaster's allowance comes last, so its log tells the wallet's transfers from the paymaster's.
pub fn calls(message: &plan::Message, nonce: U256, until: u64, fee: Option<&FeeAllowance>) -> Result<Bytes> {
    let to = message.to.as_ref().ok_or_else(|| Error::internal("an operation cannot create a contract"))?;
    let mut calls = vec![deadline_check(nonce, until), call(address(to)?, message.data.0.clone().into())];
    for further in &message.further_calls {
        calls.push(call(address(&further.to)?, further.data.0.clone().into()));
    }
    if let Some(fee) = fee {
        // Some tokens change an allowance only from zero.
        for amount in [U256::ZERO, fee.most] {
            calls.push(call(address(&fee.token)?, calldata::approve(address(&fee.paymaster)?, amount)));
        }
    }
    Ok(Account::executeBatchCall { calls }.abi_encode().into())
}

/// The calls of the wallet's operations, if this is the data of a call of the entry point's `handleOps`.
pub fn calls_in_bundle(input: &[u8], wallet: Address) -> Vec<Account::Call> {
    let Ok(bundle) = EntryPoint::handleOpsCall::abi_decode(input) else { return Vec::new() };
    let mut calls = Vec::new();
    for operation in bundle.ops {
        if operation.sender == wallet
            && let Ok(batch) = Account::executeBatchCall::abi_decode(&operation.callData)
        {
            calls.extend(batch.calls);
        }
    }
    calls
}

fn two_halves(high: u128, low: u128) -> B256 {
    B256::from_slice(&[high.to_be_bytes(), low.to_be_bytes()].concat())
}

impl UserOperation {
    fn packed(&self) -> PackedUserOperation {
        let paymaster_gas = two_halves(
            self.paymaster_verification_gas_limit.unwrap_or_default().to(),
            self.paymaster_post_op_gas_limit.unwrap_or_default().to(),
        );
        let mut paymaster_and_data = self.paymaster.unwrap_or_default().to_vec();
        paymaster_and_data.extend_from_slice(paymaster_gas.as_slice());
        paymaster_and_data.extend_from_slice(&self.paymaster_data.clone().unwrap_or_default());
        PackedUserOperation {
            sender: self.sender,
            nonce: self.nonce,
            initCode: Bytes::new(),
            callData: self.call_data.clone(),
            accountGasLimits: two_halves(self.verification_gas_limit.to(), self.call_gas_limit.to()),
            preVerificationGas: U256::from(self.pre_verification_gas),
            gasFees: two_halves(self.max_priority_fee_per_gas.to(), self.max_fee_per_gas.to()),
            paymasterAndData: paymaster_and_data.into(),
        }
    }
}

impl Envelope {
    pub fn read(bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes).map_err(Error::internal)
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        serde_json::to_vec(self).map_err(Error::internal)
    }

    /// The EIP-712 bytes whose hash names the operation.
    pub fn payload(&self) -> Vec<u8> {
        let separator = domain(self.chain_id).separator();
        let contents = self.user_operation.packed().eip712_hash_struct();
        [&[0x19, 0x01], separator.as_slice(), contents.as_slice()].concat()
    }

    pub fn hash(&self) -> B256 {
        keccak256(self.payload())
    }
}

pub fn assemble(built: &[u8], signature: &[u8]) -> Result<Assembled> {
    let mut envelope = Envelope::read(built)?;
    let signature = Signature::from_raw(signature).map_err(Error::internal)?;
    envelope.user_operation.signature = signature.as_bytes().into();
    Ok(Assembled { hash: envelope.hash().to_string(), raw: envelope.to_bytes()? })
}
