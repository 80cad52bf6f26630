//! Finds the tokens that came in. Nodes are asked only when somebody wants to know.

use std::collections::HashMap;

use agentpay_chain::address::{canonical, parse_address, token_address};
use agentpay_chain::node::Log;
use agentpay_chain::{Address, Node, RpcError, effects};
use agentpay_ledger::{Lane, Network, Payment, Settings};
use agentpay_policy::{Action, Payer, Purpose};
use agentpay_protocol::view::{RECEIVE, Status};
use agentpay_protocol::{Error, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Sieve;
use crate::pay::{plan, resolve};
use crate::{Engine, Principal, names};

/// How far back the first look goes.
const FIRST_LOOK: u64 = 10_000;
const MOST_BLOCKS_AT_ONCE: u64 = 2_000;
const PAGE: u32 = 100;

/// The first block that has not been read for one wallet on one network.
#[derive(Serialize, Deserialize)]
struct Cursor {
    lane: String,
    next_block: u64,
    /// With other tokens than these, the first look is taken again.
    tokens: Vec<Address>,
}

agentpay_ledger::record!(Cursor, "incoming_cursor", lane);

/// `None` for a transfer of nothing, which thieves send to plant an address in the history.
fn as_payment(settings: &Settings, network: &Network, log: &Log, at: Timestamp) -> Result<Option<Payment>> {
    let Some((flow, hash)) =
        effects::read(log).filter(|flow| !flow.amount.is_zero()).zip(log.transaction_hash)
    else {
        return Ok(None);
    };
    let mut action = Action::new(
        Payer { wallet: canonical(flow.to), lineage: Vec::new() },
        network.id.clone(),
        Purpose::Upkeep,
    );
    let leg = plan::leg(settings, network, Some(flow.token), flow.owner, flow.amount);
    let description = format!("receive {} {} from {} in {hash}", leg.counted(), leg.symbol, flow.owner);
    action.legs.push(leg);
    let summary = resolve::summary(settings, &action, RECEIVE, description)?;
    let id = names::fixed_id(&format!("{} {hash} {}", network.id, log.log_index.unwrap_or_default()));
    Ok(Some(Payment {
        id,
        status: Status::Confirmed,
        is_final: true,
        ..Payment::new(at, None, action, summary, Value::Null)
    }))
}

async fn dated(node: &Node, settings: &Settings, network: &Network, logs: &[Log]) -> Result<Vec<Payment>> {
    let (mut times, mut transfers) = (HashMap::new(), Vec::new());
    for log in logs {
        let number = log.block_number.unwrap_or_default().to();
        let seconds = match times.get(&number) {
            Some(seconds) => *seconds,
            None => {
                node.block(number)
                    .await?
                    .ok_or_else(|| RpcError::Unavailable("it lacks a block".into()))?
                    .timestamp
            }
        };
        times.insert(number, seconds);
        let at = Timestamp::from_second(seconds.cast_signed()).map_err(Error::internal)?;
        transfers.extend(as_payment(settings, network, log, at)?);
    }
    Ok(transfers)
}

impl Engine {
    /// Reads up to the last final block. Each step is saved, so it can be cut off at any point.
    pub(crate) async fn find_incoming(&self, lane: &Lane) -> Result<()> {
        let config = self.ledger.config();
        let (settings, key) = (&config.settings, format!("{} {}", lane.wallet, lane.network));
        let network = names::stored_network(settings, &lane.network)?;
        let here = settings.tokens.iter().filter(|token| token.asset.network == network.id);
        let mut tokens: Vec<Address> = here.filter_map(|token| token_address(&token.asset.id)).collect();
        tokens.sort();
        if tokens.is_empty() {
            return Ok(());
        }
        let (node, wallet) = (self.trusted_node(network)?, parse_address(&lane.wallet)?);
        let end = (node.head().await?.number + 2).saturating_sub(network.confirmations);
        let id = key.clone();
        let mut from = match self.ledger.run(move |tx| tx.get::<Cursor>(&id)).await? {
            Some(cursor) if cursor.tokens == tokens => cursor.next_block,
            other => other.map_or(end, |cursor| cursor.next_block).min(end.saturating_sub(FIRST_LOOK)),
        };
        let mut stride = MOST_BLOCKS_AT_ONCE;
        while from < end {
            let next_block = end.min(from + stride);
            let logs = match node.transfers_to(wallet, &tokens, from, next_block - 1).await {
                // Endpoints differ in how many blocks they search at once.
                Err(RpcError::Rejected { .. }) if stride > 10 => {
                    stride = (stride / 4).max(10);
                    continue;
                }
                other => other?,
            };
            let transfers = dated(&node, settings, network, &logs).await?;
            let cursor = Cursor { lane: key.clone(), next_block, tokens: tokens.clone() };
            let saving = self.ledger.run(move |tx| {
                transfers.iter().try_for_each(|transfer| tx.add_incoming(transfer).map(drop))?;
                tx.put(&cursor)
            });
            saving.await?;
            from = next_block;
        }
        Ok(())
    }

    /// The newest that the sieve passes. An agent sees those of its own wallet.
    pub(super) async fn incoming(
        &self,
        principal: &Principal,
        sieve: &Sieve,
        mut before: (Timestamp, uuid::Uuid),
        limit: usize,
    ) -> Result<Vec<Payment>> {
        let (config, mut found) = (self.ledger.config(), Vec::new());
        let wallet =
            principal.reader(&config.settings, self.ledger.clock().now())?.map(|agent| agent.wallet.clone());
        while found.len() < limit {
            let wallet = wallet.clone();
            let page = self.ledger.run(move |tx| tx.incoming_before(before, wallet.as_deref(), PAGE)).await?;
            let Some(oldest) = page.last() else { break };
            before = (oldest.created_at, oldest.id);
            found.extend(page.into_iter().filter(|transfer| sieve.passes(&config.settings, transfer)));
        }
        Ok(found)
    }
}
