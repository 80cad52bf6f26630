//! Going back with a chain that was reset, or a clock that ran ahead.

use agentpay_chain::address::{checksummed, parse_address};
use agentpay_chain::node::At;
use agentpay_ledger::{Lane, Tx};
use agentpay_protocol::Result;
use serde_json::{Value, json};

use crate::{Engine, Ticket, names};

fn rewind_lane(tx: &mut Tx, lane: &Lane, count: u64, head: u64) -> Result<Option<Value>> {
    let before = tx.lane(lane)?;
    let mut state = before.clone();
    state.unread_block = state.unread_block.map(|block| block.min(head + 1));
    let was = state.mined_count.filter(|was| *was > count);
    if was.is_some() {
        state.mined_count = Some(count);
        state.final_count = state.final_count.min(count);
        state.dismissed_count = state.dismissed_count.min(count);
        state.last_unsent = None;
    }
    if state != before {
        tx.save_lane(lane, &state)?;
    }
    let wallet = checksummed(&lane.wallet);
    Ok(was.map(|was| json!({ "wallet": wallet, "network": lane.network, "was": was, "nonce": count })))
}

impl Engine {
    /// What was spent stays counted, and payments that wait on higher nonces are still sent.
    pub(crate) async fn rewind(&self, ticket: Ticket, network: &str) -> Result<Value> {
        let config = self.ledger.config();
        let network = names::network(&config.settings, network)?;
        let (node, mut counts) = (self.trusted_node(network)?, Vec::new());
        for wallet in &config.settings.wallets {
            let lane = Lane { wallet: wallet.account.clone(), network: network.id.clone() };
            counts.push((lane, node.nonce(parse_address(&wallet.account)?, At::Latest).await?));
        }
        let head = node.head().await?.number;
        self.once(&ticket, move |tx| {
            let mut rewound = Vec::new();
            for (lane, count) in counts {
                rewound.extend(rewind_lane(tx, &lane, count, head)?);
            }
            tx.audit("admin", "rewound", json!(rewound))?;
            Ok(json!(rewound))
        })
        .await
    }

    pub(crate) async fn reset_clock(&self, ticket: Ticket) -> Result<Value> {
        self.once(&ticket, |tx| {
            let was = tx.now;
            tx.reset_clock()?;
            let reply = json!({ "was": was, "now": tx.now });
            tx.audit("admin", "reset_clock", reply.clone()).map(|()| reply)
        })
        .await
    }
}
