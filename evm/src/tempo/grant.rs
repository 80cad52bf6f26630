//! What the owner of a Tempo account signs to give an access key its limit, or to take the key away.

use agentpay_protocol::U256;
use agentpay_protocol::treasury::ToSign;
use alloy_primitives::{Address, Bytes, hex};
use alloy_sol_types::SolCall;
use serde_json::{Value, json};

use super::keychain::{AccessKey, KEYCHAIN, Keychain, NEVER, SECP256K1, TRANSFERS};

/// One call of the keychain, by the account's own key.
pub struct OwnerCall {
    /// What it does, as it reads after "To".
    purpose: String,
    data: Bytes,
    /// The same call as cast takes it, so that the owner can read what they sign.
    for_cast: String,
}

fn transfers_for_cast(token: Address) -> String {
    let rules = TRANSFERS.map(|selector| format!("({},[])", hex::encode_prefixed(selector)));
    format!("[({token},[{}])]", rules.join(","))
}

impl OwnerCall {
    fn new<C: SolCall>(purpose: String, call: &C, arguments: &str) -> Self {
        Self { purpose, data: call.abi_encode().into(), for_cast: format!("'{}' {arguments}", C::SIGNATURE) }
    }

    /// The key gets one limit, and may only transfer that token.
    pub fn authorize(key: Address, token: Address, amount: U256, period: u64) -> Self {
        let restrictions = Keychain::Restrictions {
            expiry: NEVER,
            enforceLimits: true,
            limits: vec![Keychain::TokenLimit { token, amount, period }],
            allowAnyCalls: false,
            allowedCalls: vec![Keychain::CallScope::transfers_of(token)],
        };
        let renewal = if period == 0 { "in all".into() } else { format!("every {period} seconds") };
        let purpose = format!("let the key {key} transfer {amount} base units of {token} {renewal}");
        let scopes = transfers_for_cast(token);
        let arguments =
            format!("{key} {SECP256K1} '({NEVER},true,[({token},{amount},{period})],false,{scopes})'");
        let call = Keychain::authorizeKeyCall { key, signatureType: SECP256K1, restrictions };
        Self::new(purpose, &call, &arguments)
    }

    pub fn set_limit(key: Address, token: Address, limit: U256) -> Self {
        let purpose = format!("set the limit of the key {key} to {limit} base units of {token}");
        let call = Keychain::updateSpendingLimitCall { key, token, limit };
        Self::new(purpose, &call, &format!("{key} {token} {limit}"))
    }

    pub fn allow_only_transfers(key: Address, token: Address) -> Self {
        let purpose = format!("let the key {key} transfer {token}, and call nothing else of it");
        let scopes = vec![Keychain::CallScope::transfers_of(token)];
        let arguments = format!("{key} '{}'", transfers_for_cast(token));
        Self::new(purpose, &Keychain::setAllowedCallsCall { key, scopes }, &arguments)
    }

    pub fn forbid(key: Address, target: Address) -> Self {
        let purpose = format!("forbid the key {key} to call {target}");
        Self::new(purpose, &Keychain::removeAllowedCallsCall { key, target }, &format!("{key} {target}"))
    }

    pub fn revoke(key: Address) -> Self {
        let purpose = format!("revoke the key {key}, for all tokens and for good");
        Self::new(purpose, &Keychain::revokeKeyCall { key }, &key.to_string())
    }
}

/// `fee_token` is one that the account holds.
pub fn to_sign(access: AccessKey, chain_id: u64, fee_token: Address, calls: &[OwnerCall]) -> ToSign {
    let account = access.account;
    let mut instructions = format!(
        "The owner of {account} sends this to Tempo's keychain. Give cast your own --rpc-url and signer."
    );
    let mut listed = Vec::new();
    for OwnerCall { purpose, data, for_cast } in calls {
        instructions.push_str(&format!(
            "\nTo {purpose}:\n  cast send {KEYCHAIN} {for_cast} --tempo.fee-token {fee_token}"
        ));
        listed.push(json!({ "to": KEYCHAIN, "data": data }));
    }
    let document = json!({ "chain_id": chain_id, "from": account, "calls": Value::from(listed) });
    ToSign { instructions, document }
}
