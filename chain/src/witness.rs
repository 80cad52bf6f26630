//! x402's use of Permit2: the spender is a fixed proxy, which pays only the recipient in the witness.

use agentpay_protocol::U256;
use alloy_primitives::{Address, address};
use alloy_sol_types::{SolCall, SolEvent, sol};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::abi::Erc20;
use crate::authorization::Authorization;
use crate::node::RpcResult;
use crate::{Node, RpcError};

const EXACT_PROXY: Address = address!("0x402085c248EeA27D92E8b30b2C58ed07f9E20001");
const UPTO_PROXY: Address = address!("0x4020A4f3b7b90ccA423B9fabCc0CE57C6C240002");
const MOST_TRANSACTIONS_READ: usize = 512;

sol! {
    struct Permitted { address token; uint256 amount; }
    struct Permit { Permitted permitted; uint256 nonce; uint256 deadline; }
    struct Payee { address to; address facilitator; uint256 validAfter; }
    function settle(Permit permit, uint256 amount, address owner, Payee witness, bytes signature);
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Witness {
    Exact,
    Upto { facilitator: Address },
}

impl Witness {
    pub(crate) fn type_string(self) -> String {
        let facilitator = if self == Self::Exact { "" } else { "address facilitator," };
        format!(
            "PermitWitnessTransferFrom(TokenPermissions permitted,address spender,uint256 nonce,uint256 deadline,Witness witness)\
             TokenPermissions(address token,uint256 amount)Witness(address to,{facilitator}uint256 validAfter)"
        )
    }

    pub fn message(self, Authorization { token, to, amount, nonce, deadline, .. }: &Authorization) -> Value {
        let (spender, witness) = match self {
            Self::Exact => (EXACT_PROXY, json!({ "to": to.to_string(), "validAfter": "0" })),
            Self::Upto { facilitator } => (
                UPTO_PROXY,
                json!({ "to": to.to_string(), "facilitator": facilitator.to_string(), "validAfter": "0" }),
            ),
        };
        json!({
            "permitted": { "token": token.to_string(), "amount": amount.to_string() }, "spender": spender.to_string(),
            "nonce": nonce.to_string(), "deadline": deadline.to_string(), "witness": witness,
        })
    }
}

/// How much of a used `upto` permit was taken. No event names its nonce, so only a direct call of the
/// proxy proves that. `None` where none is found.
pub async fn taken(
    node: &Node,
    permit: &Authorization,
    owner: Address,
    (from, to): (u64, u64),
) -> RpcResult<Option<U256>> {
    if !matches!(permit.witness, Some(Witness::Upto { .. })) {
        return Ok(None);
    }
    let topics =
        [Some(Erc20::Transfer::SIGNATURE_HASH), Some(owner.into_word()), Some(permit.to.into_word())];
    let logs = match node.logs(&[permit.token], &topics, from, to).await {
        Err(RpcError::Rejected { .. }) => return Ok(None),
        other => other?,
    };
    for hash in logs.iter().filter_map(|log| log.transaction_hash).take(MOST_TRANSACTIONS_READ) {
        let sent = node.transaction(hash).await?;
        let call = sent
            .filter(|sent| sent.to == Some(UPTO_PROXY))
            .and_then(|sent| settleCall::abi_decode(&sent.input).ok());
        if let Some(call) = call.filter(|call| call.owner == owner && call.permit.nonce == permit.nonce) {
            return Ok(Some(call.amount.min(permit.amount)));
        }
    }
    Ok(None)
}
