//! The EIP-7702 delegation that makes a wallet an account. It is a payment of its own, on one of the
//! wallet's nonces, and the wallet's first operation carries it to the chain.

use agentpay_protocol::plan::{self, Delivery, Plan};
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{Assembled, Prerequisite};
use alloy_eips::eip7702::Authorization;
use alloy_primitives::{Address, B256, Signature, U64, keccak256};
use alloy_rlp::Decodable;
use serde::{Deserialize, Serialize};

use super::contracts::ACCOUNT;
use crate::convert::account;
use crate::node::{Node, RpcResult};

/// The code of a delegated wallet is this, and the address of its delegate.
const DESIGNATOR_PREFIX: [u8; 3] = [0xef, 0x01, 0x00];

#[derive(Clone, Copy, PartialEq)]
pub enum Delegate {
    Nobody,
    Account,
    Another,
}

/// As bundlers take it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SignedDelegation {
    chain_id: U256,
    address: Address,
    pub nonce: U64,
    y_parity: U64,
    r: B256,
    s: B256,
}

pub async fn delegate_of(node: &Node, wallet: Address) -> RpcResult<Delegate> {
    let code = node.code(wallet).await?;
    Ok(match code.strip_prefix(&DESIGNATOR_PREFIX[..]) {
        Some(delegate) if delegate == ACCOUNT.as_slice() => Delegate::Account,
        None if code.is_empty() => Delegate::Nobody,
        _ => Delegate::Another,
    })
}

pub fn in_words() -> String {
    format!("delegate the wallet to Simple7702Account at {ACCOUNT}, for user operations")
}

pub(crate) fn prerequisite(wallet: Address, nonce: u64) -> Prerequisite {
    let message = plan::Message {
        to: Some(account(ACCOUNT)),
        delivery: Delivery::Delegation,
        ..plan::Message::empty(&account(wallet))
    };
    Prerequisite { plan: Plan::transaction(message, Vec::new()), nonce, description: in_words() }
}

pub(crate) fn assemble(payload: &[u8], signature: &[u8]) -> Assembled {
    Assembled { hash: keccak256(payload).to_string(), raw: [payload, signature].concat() }
}

impl SignedDelegation {
    pub(crate) fn new(chain_id: U256, nonce: u64, signature: &Signature) -> Self {
        Self {
            chain_id,
            address: ACCOUNT,
            nonce: U64::from(nonce),
            y_parity: U64::from(u8::from(signature.v())),
            r: signature.r().into(),
            s: signature.s().into(),
        }
    }

    /// From what [`assemble`] made.
    pub(crate) fn of_raw(raw: &[u8]) -> Result<Self> {
        let mut rest = raw.get(1..).unwrap_or_default();
        let authorization = Authorization::decode(&mut rest).map_err(Error::internal)?;
        let signature = Signature::from_raw(rest).map_err(Error::internal)?;
        Ok(Self::new(authorization.chain_id, authorization.nonce, &signature))
    }
}
