//! What a landed transaction brought to an owner's own account, or to its associated token account.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Result, U256};
use agentpay_rail::{Moved, Received};
use agentpay_rpc::RpcError;
use solana_address::Address;

use crate::entry::Entry;
use crate::movements::{Direction, Movements};
use crate::node::{Commitment, Node};
use crate::query::checked_signature;

fn moves(movements: &Movements, direction: Direction, mint: Option<&AccountId>) -> Vec<Moved> {
    let mut moves = Vec::new();
    for movement in movements.going(direction) {
        if movement.mint.as_deref() == mint.map(AccountId::as_str) {
            let counterparty = movement.counterparty.as_ref().map(AccountId::from_canonical);
            moves.push(Moved { counterparty, amount: U256::from(movement.amount) });
        }
    }
    moves
}

/// `None` for a transaction that is in no confirmed block, or that the node has forgotten.
pub async fn received(
    node: &Node,
    typed_id: &str,
    payee: Address,
    mint: Option<&AccountId>,
) -> Result<Option<Received>> {
    let id = checked_signature(typed_id)?;
    let Some(landed) = node.transaction(id).await? else { return Ok(None) };
    if landed.transaction.signatures.first().map(String::as_str) != Some(id) {
        return Err(RpcError::Unavailable("it answered with another transaction".into()).into());
    }
    let status = node.statuses(&[id], true).await?.value.pop().flatten();
    let is_final = status.is_some_and(|status| {
        status.slot == landed.slot && status.confirmation_status == Some(Commitment::Finalized)
    });
    let succeeded = landed.succeeded();
    let block = landed.slot;
    let timestamp = landed.block_time;
    let movements = Entry::of(landed, &payee).movements;
    Ok(Some(Received {
        hash: id.into(),
        succeeded,
        block,
        timestamp,
        is_final,
        incoming: moves(&movements, Direction::In, mint),
        outgoing: moves(&movements, Direction::Out, mint),
        is_partial: false,
    }))
}
