//! What the payment logic works with.

use std::sync::Arc;

use agentpay_chain::Node;
use agentpay_ledger::{Ledger, Network, Tx};
use agentpay_protocol::{Code, Error, Result};
use agentpay_vault::Signer;
use serde_json::json;

use crate::callers::Callers;
use crate::{Connector, Ticket};

pub struct Engine {
    pub(crate) ledger: Ledger,
    pub(crate) signer: Arc<dyn Signer>,
    pub(crate) nodes: Arc<dyn Connector>,
    pub(crate) checks: crate::outside::Checks,
    pub(crate) callers: Arc<Callers>,
    pub(crate) recent: crate::pay::recent::Recent,
    pub(crate) turns: crate::turns::Turns,
    pub(crate) domains: crate::pay::authorize::Domains,
    pub(crate) batch_slots: crate::batch::Slots,
}

impl Engine {
    pub fn new(ledger: Ledger, signer: Arc<dyn Signer>, nodes: Arc<dyn Connector>) -> Self {
        Self {
            ledger,
            signer,
            nodes,
            checks: Default::default(),
            callers: Arc::default(),
            turns: Default::default(),
            recent: Default::default(),
            domains: Default::default(),
            batch_slots: Default::default(),
        }
    }

    /// The admin's own endpoints: the only ones that are believed.
    pub(crate) fn trusted_node(&self, network: &Network) -> Result<Node> {
        self.nodes.saved(network)?.ok_or_else(|| {
            Error::new(
                Code::RpcUnavailable,
                format!("the network {} has no saved RPC endpoint", network.key()),
            )
            .hint(format!("save one with `agentpay admin chain add {} --rpc-url URL`", network.key()))
        })
    }

    /// Runs a job for a request that changes something, and uses up the request's id with it.
    pub(crate) async fn once<T: Send + 'static>(
        &self,
        ticket: &Ticket,
        work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let ticket = ticket.clone();
        self.ledger.run(move |tx| ticket.redeem(tx).and_then(|()| work(tx))).await
    }

    /// Notes that a request was refused, and uses up its id so that it cannot succeed later.
    pub(crate) async fn note_refusal(&self, ticket: &Ticket, method: &'static str, error: &Error) {
        let (ticket, detail) =
            (ticket.clone(), json!({ "method": method, "code": error.code, "message": error.message }));
        let noted = self.ledger.run(move |tx| ticket.refuse(tx, detail)).await;
        if let Err(error) = noted {
            tracing::warn!(code = ?error.code, "a refusal could not be recorded");
        }
    }
}
