//! Going back with a chain that was reset, or a clock that ran ahead.

use agentpay_chain::address::{checksummed, parse_address};
use agentpay_chain::node::At;
use agentpay_protocol::Result;
use serde_json::{Value, json};

use crate::{Engine, Ticket, names};

impl Engine {
    /// What was spent stays counted, and payments that wait on higher nonces are still sent.
    pub(crate) async fn rewind(&self, ticket: Ticket, network: &str) -> Result<Value> {
        let config = self.ledger.config();
        let network = names::network(&config.settings, network)?;
        let (node, mut counts) = (self.trusted_node(network)?, Vec::new());
        for wallet in &config.settings.wallets {
            let lane = agentpay_ledger::Lane { wallet: wallet.account.clone(), network: network.id.clone() };
            counts.push((lane, node.nonce(parse_address(&wallet.account)?, At::Latest).await?));
        }
        self.once(&ticket, move |tx| {
            let mut rewound = Vec::new();
            for (lane, count) in counts {
                let mut state = tx.lane(&lane)?;
                if let Some(was) = state.mined_count.filter(|was| *was > count) {
                    (state.mined_count, state.final_count, state.last_unsent) = (Some(count), state.final_count.min(count), None);
                    tx.save_lane(&lane, &state)?;
                    rewound.push(json!({ "wallet": checksummed(&lane.wallet), "network": lane.network, "was": was, "nonce": count }));
                }
            }
            tx.audit("admin", "rewound", json!(rewound)).map(|()| json!(rewound))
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
