//! `nonce reserve` and `nonce release`.

use agentpay_chain::address::{chain_id, parse_address};
use agentpay_chain::node::At;
use agentpay_ledger::{Lane, Lease, Stage, Tx};
use agentpay_protocol::call::Scope;
use agentpay_protocol::{Code, Error, Result};
use futures_util::try_join;
use serde_json::{Value, json};
use uuid::Uuid;

use super::nonce::{Book, LEASE, busy};
use super::quote::Counts;
use crate::principal::{has_scope, require_scope, require_unfrozen};
use crate::{Engine, Ticket, names};

/// For each family, on one network.
const MAX_LEASES: usize = 16;

fn reserve(tx: &mut Tx, lane: &Lane, agent: Uuid, counts: Counts) -> Result<Value> {
    let config = tx.config();
    let settings = &config.settings;
    require_unfrozen(settings, &lane.wallet, Some(agent))?;
    let mut book = Book::open(tx, lane, Some(counts))?;
    if tx.in_lane(lane, Stage::Cleared, None, u32::MAX)?.iter().any(|payment| payment.broadcast) {
        return Err(busy("a broadcast is waiting for a nonce, and no lease goes ahead of it".into()));
    }
    let family = settings.root_of(agent);
    let is_own = |lease: &&Lease| lease.family.or(settings.root_of(lease.agent)) == family;
    if book.state.leases.iter().filter(is_own).count() >= MAX_LEASES {
        return Err(busy(format!("this agent has reserved {MAX_LEASES} nonces on this network")));
    }

    let expires_at = tx.now.checked_add(LEASE).map_err(Error::internal)?;
    let lease = Lease { id: Uuid::new_v4(), agent, family, nonce: book.first_unleased(0), expires_at };
    let reply = json!({
        "reservation_id": lease.id,
        "nonce": lease.nonce,
        "expires_at": expires_at,
        "network": chain_id(&lane.network)?.to_string(),
    });
    book.state.leases.push(lease);
    tx.save_lane(lane, &book.state)?;
    Ok(reply)
}

impl Engine {
    pub async fn reserve_nonce(&self, ticket: Ticket, network: &str) -> Result<Value> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let (agent, network) = (
            ticket.principal.agent(settings, self.ledger.clock().now())?,
            names::network(settings, network)?,
        );
        if !has_scope(settings, agent, Scope::Approve) && !has_scope(settings, agent, Scope::Call) {
            require_scope(settings, agent, Scope::Transfer)?;
        }
        let (node, wallet) = (self.trusted_node(network)?, parse_address(&agent.wallet)?);
        let (mined, pending) = try_join!(node.nonce(wallet, At::Latest), node.nonce(wallet, At::Pending))?;
        let (lane, agent) = (Lane { wallet: agent.wallet.clone(), network: network.id.clone() }, agent.id);
        let counts = Counts { mined, pending, trusted: true };
        self.once(&ticket, move |tx| reserve(tx, &lane, agent, counts)).await
    }

    pub async fn release_nonce(&self, ticket: Ticket, id: Uuid) -> Result<Value> {
        let principal = ticket.principal.clone();
        self.once(&ticket, move |tx| {
            let agent = principal.agent(&tx.config().settings, tx.now)?.id;
            for lane in tx.lanes()? {
                let mut state = tx.lane(&lane)?;
                if let Some(position) = state.leases.iter().position(|lease| lease.id == id && lease.agent == agent) {
                    let Lease { nonce, expires_at, .. } = state.leases.remove(position);
                    tx.save_lane(&lane, &state)?;
                    return Ok(json!({ "reservation_id": id, "nonce": nonce, "expires_at": expires_at, "released": true }));
                }
            }
            Err(Error::new(Code::NotFound, format!("this agent has no reservation {id}")).hint("it has expired, or was used or released"))
        })
        .await
    }
}
