//! Paying without the native token: a paymaster pays the gas, for nothing or for a token.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::account::AccountId;
use crate::plan::Flow;
use crate::{Amount, U256};

/// What the admin has saved for a network. It has no `Debug`, since URLs may hold keys.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Gasless {
    pub bundler_url: String,
    pub paymaster_url: String,
    /// Passed to the paymaster as it is, such as the id of a sponsorship policy.
    pub context: Map<String, Value>,
    /// Without it, the paymaster is a sponsor and may take nothing.
    pub fee: Option<TokenFee>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TokenFee {
    pub token: AccountId,
    /// For one operation.
    pub most: Amount,
}

/// What makes a transaction's calls a user operation, which a bundler puts into a transaction of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UserOperationTerms {
    /// The entry point keeps it. All operations of one payment have the same, and no other payment has it.
    pub nonce: U256,
    pub fee: Option<FeeAllowance>,
}

/// The allowance out of which a paymaster takes its fee.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeeAllowance {
    pub paymaster: AccountId,
    pub token: AccountId,
    pub decimals: u8,
    /// In base units.
    pub most: U256,
}

/// What a paymaster took for a mined operation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PaymasterCharge {
    pub transfers: Vec<Flow>,
    /// What it could still take afterwards. Absent if the operation failed, and so set none.
    pub left: Option<Flow>,
    /// How much of the allowance before that one was still unspent, if the node could say.
    pub unspent: Option<U256>,
    /// An earlier operation of its bundle had already replaced that allowance.
    pub follows_another: bool,
}
