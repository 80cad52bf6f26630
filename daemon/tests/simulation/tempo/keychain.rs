//! The treasury's account, which has the wallet's key as an access key with one limit that is never renewed.

use agentpay_evm::tempo::keychain::{Keychain, NEVER, SECP256K1};
use alloy_primitives::{Address, Bytes, Signature, U256, keccak256};
use alloy_sol_types::SolCall;

pub const TREASURY: Address = Address::repeat_byte(0x77);
/// In base units. It is less than the daily limit, so that either can be what stops a draw.
pub const LIMIT: u64 = 45_000_000;
/// A string of 86 bytes, and the first of those.
const SIGNATURE_START: [u8; 3] = [0xb8, 86, 0x04];
const SIGNATURE_ITEM_BYTES: usize = 88;
const LONG_LIST: u8 = 0xf7;

/// The payload followed by the account, if an access key has signed these bytes. That key must be `wallet`.
pub fn verify(raw: &[u8], wallet: Address) -> Option<Vec<u8>> {
    let (unsigned, item) = raw.split_at(raw.len() - SIGNATURE_ITEM_BYTES);
    let (account, signature) = item.strip_prefix(&SIGNATURE_START)?.split_at(20);
    assert_eq!(account, TREASURY.as_slice());
    let items = &unsigned[2 + usize::from(raw[1] - LONG_LIST)..];
    let payload = [&[raw[0], LONG_LIST + 1, u8::try_from(items.len()).unwrap()], items].concat();
    let signed = keccak256([&[0x04], keccak256(&payload).as_slice(), account].concat());
    let signer = Signature::from_raw(signature).unwrap().recover_address_from_prehash(&signed);
    assert_eq!(signer.unwrap(), wallet, "the access key's signature does not verify");
    Some([&payload[..], account].concat())
}

pub fn read(data: &[u8], wallet: Address, token: Address, left: u64) -> Bytes {
    let output = match *data.first_chunk().unwrap() {
        Keychain::getKeyCall::SELECTOR => Keychain::getKeyCall::abi_encode_returns(&Keychain::KeyInfo {
            signatureType: SECP256K1,
            keyId: wallet,
            expiry: NEVER,
            enforceLimits: true,
            isRevoked: false,
        }),
        Keychain::getAllowedCallsCall::SELECTOR => {
            let scopes = vec![Keychain::CallScope::transfers_of(token)];
            let answer = Keychain::getAllowedCallsReturn { isScoped: true, scopes };
            Keychain::getAllowedCallsCall::abi_encode_returns(&answer)
        }
        Keychain::getRemainingLimitWithPeriodCall::SELECTOR => {
            let answer = Keychain::getRemainingLimitWithPeriodReturn { left: U256::from(left), periodEnd: 0 };
            Keychain::getRemainingLimitWithPeriodCall::abi_encode_returns(&answer)
        }
        selector => panic!("the keychain was asked {selector:?}"),
    };
    output.into()
}
