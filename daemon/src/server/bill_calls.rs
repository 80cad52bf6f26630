//! Hands each call about a bill to its handler.

use std::time::Duration;

use agentpay_payments::Ticket;
use agentpay_protocol::bill::BillCall;
use agentpay_protocol::{Error, Result};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::bodies::Bodies;
use super::state::Server;
use crate::bill;

/// How long a call waits for the followers to look at the chain first.
const FRESHEN_BILLS: Duration = Duration::from_millis(500);

fn encode(reply: impl Serialize) -> Result<Box<RawValue>> {
    to_raw_value(&reply).map_err(Error::internal)
}

impl Server {
    pub(super) async fn handle_bill(
        &self,
        ticket: Ticket,
        call: BillCall,
        bodies: &mut Bodies,
    ) -> Result<Box<RawValue>> {
        let ledger = &self.engine.ledger;
        match call {
            BillCall::Add(terms) => {
                // The upload counts against the agent's share of memory until the bill is stored.
                let mut bodies = std::mem::take(bodies);
                encode(
                    bill::add(&self.engine.payments, ticket, *terms, std::mem::take(&mut bodies.upload))
                        .await?,
                )
            }
            BillCall::List { status, limit } => {
                self.hub.refresh_all(FRESHEN_BILLS).await;
                encode(bill::list(ledger, ticket.principal, status, limit).await?)
            }
            BillCall::Show { bill: id } => {
                self.hub.refresh_all(FRESHEN_BILLS).await;
                encode(bill::show(ledger, ticket.principal, id).await?)
            }
            BillCall::Pay(request) => {
                self.freshen_rate(&ticket.principal).await;
                encode(bill::pay(&self.engine.payments, ticket, *request).await?)
            }
            BillCall::Cancel { bill: id } => encode(bill::cancel(ledger, ticket, id).await?),
            BillCall::File { bill: id } => encode(bill::file(ledger, ticket.principal, id).await?),
        }
    }
}
