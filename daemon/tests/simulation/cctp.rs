//! A model of CCTP's contracts. It takes any attestation, and reads a message's expiry as a time.

use agentpay_evm::abi::Erc20;
use agentpay_sandbox::DOLLAR;
use alloy_primitives::{Address, B256, U256};
use alloy_sol_types::{SolCall, SolValue, sol};

use crate::contracts::{Contracts, State};

pub const MESSENGER: Address = Address::repeat_byte(0xc1);
pub const TRANSMITTER: Address = Address::repeat_byte(0xc2);
const MINTER: Address = Address::repeat_byte(0xc3);

sol! {
    function depositForBurn(
        uint256 amount,
        uint32 domain,
        bytes32 recipient,
        address token,
        bytes32 caller,
        uint256 maxFee,
        uint32 finality
    );
    function receiveMessage(bytes message, bytes attestation);
    function usedNonces(bytes32 nonce);
    function localDomain();
    function localMinter();
    function localMessageTransmitter();
    function remoteTokenMessengers(uint32 domain);
    function burnLimitsPerMessage(address token);
    function getLocalToken(uint32 domain, bytes32 token);
}

pub fn is_call(data: &[u8]) -> bool {
    data.starts_with(&depositForBurnCall::SELECTOR) || data.starts_with(&receiveMessageCall::SELECTOR)
}

/// The amount that was burnt for a message.
pub fn amount_in(message: &[u8]) -> U256 {
    U256::from_be_slice(&message[216..248])
}

/// A call that reverts changes nothing, and so leaves no log.
pub fn call(contracts: &mut Contracts, data: &[u8]) {
    if let Ok(burn) = depositForBurnCall::abi_decode(data) {
        let allowed = contracts.state.allowances.entry(MESSENGER).or_default();
        let Some(rest) = allowed.checked_sub(burn.amount) else { return };
        *allowed = rest;
        return contracts.transfer(MINTER, burn.amount);
    }
    let message = receiveMessageCall::abi_decode(data).unwrap().message;
    let expiry = U256::from_be_slice(&message[344..376]);
    let has_expired = !expiry.is_zero() && expiry <= U256::from(contracts.timestamp);
    if has_expired || !contracts.state.minted.insert(B256::from_slice(&message[12..44])) {
        return;
    }
    let to = Address::from_slice(&message[196..216]);
    let amount = amount_in(&message) - U256::from_be_slice(&message[312..344]);
    contracts.log(DOLLAR, Erc20::Transfer { from: Address::ZERO, to, amount });
}

pub fn read(state: &State, domain: u32, data: &[u8]) -> Option<Vec<u8>> {
    Some(match *data.first_chunk::<4>()? {
        usedNoncesCall::SELECTOR => state.minted.contains(&B256::from_slice(&data[4..])).abi_encode(),
        localDomainCall::SELECTOR => domain.abi_encode(),
        localMinterCall::SELECTOR => MINTER.abi_encode(),
        localMessageTransmitterCall::SELECTOR => TRANSMITTER.abi_encode(),
        remoteTokenMessengersCall::SELECTOR => MESSENGER.abi_encode(),
        burnLimitsPerMessageCall::SELECTOR => U256::MAX.abi_encode(),
        getLocalTokenCall::SELECTOR => DOLLAR.abi_encode(),
        _ => return None,
    })
}
