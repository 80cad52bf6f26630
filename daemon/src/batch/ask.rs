//! The one request for approval of a run.

use agentpay_ledger::{Approval, Proposal, Tx};
use agentpay_protocol::view::ApprovalStatus;
use agentpay_protocol::{Error, Result};
use serde_json::{Value, json};
use uuid::Uuid;

use super::check::Asks;
use super::runs::{Run, StoredRow, row};
use crate::admin;

/// More could not be read by whoever approves them.
pub const MAX_ROWS_TO_APPROVE: usize = 2_000;

/// The run's request, if it is for these very rows, still stands, and none of them has used it up.
fn standing(tx: &Tx, run: &Run, asks: &Asks, rows_hash: &str) -> Result<Option<Proposal>> {
    let Some((id, _)) = run.approval.as_ref().filter(|(_, hash)| hash == rows_hash) else { return Ok(None) };
    for (order, _) in &asks.rows {
        if row(tx, run.agent, &run.name, &order.key)?.is_none_or(|row| row.approval != Some(*id)) {
            return Ok(None);
        }
    }
    let stands = |it: &Proposal| {
        tx.now < it.approval.expires_at
            && matches!(it.status, ApprovalStatus::Pending | ApprovalStatus::Approved)
    };
    Ok(tx.proposal(*id)?.filter(stands))
}

/// Returns the request if it is yet to be decided.
pub fn ask(tx: &Tx, run: Run, asks: Asks, description: String, rows_hash: String) -> Result<Option<Uuid>> {
    let mut run = tx.get(&run.id)?.unwrap_or(run);
    if let Some(request) = standing(tx, &run, &asks, &rows_hash)? {
        return Ok((request.status == ApprovalStatus::Pending).then_some(request.id));
    }
    let (id, config) = (Uuid::now_v7(), tx.config());
    admin::require_room_for_request(tx, run.agent)?;
    let expires_at =
        tx.now.checked_add(config.settings.approval_lifetime.duration()).map_err(Error::internal)?;
    let shown: Vec<&String> =
        [&description].into_iter().chain(asks.rows.iter().map(|(_, line)| line)).collect();
    let agent = config.settings.agent(run.agent).map(|agent| &agent.name);
    let intent = json!({ "type": "batch", "id": id, "expires_at": expires_at, "agent": agent, "description": description, "changes": shown });
    let approval = Approval::new(
        intent,
        vec![format!("the {} row(s) shown need a person, and the others wait with them", asks.rows.len())],
        asks.quorums,
        expires_at,
    );
    tx.save_proposal(&Proposal {
        id,
        created_at: tx.now,
        status: ApprovalStatus::Pending,
        change: Value::Null,
        approval,
        agent: Some(run.agent),
    })?;
    for (order, _) in asks.rows {
        // It is stored again, as another call may have put other labels on it since it was checked.
        row(tx, run.agent, &run.name, &order.key)?
            .map(|row| tx.put(&StoredRow { approval: Some(id), order, ..row }))
            .transpose()?;
    }
    run.approval = Some((id, rows_hash));
    tx.put(&run).map(|()| Some(id))
}
