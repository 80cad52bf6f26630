//! What the reports that read a chain work with. The others take only the ledger.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentpay_ledger::Ledger;
use agentpay_payments::Networks;
use agentpay_rail::TreasuryReading;

use crate::nodes::Connector;

#[derive(Clone)]
pub struct Reports {
    pub(crate) ledger: Ledger,
    pub(crate) nodes: Arc<dyn Connector>,
    pub(crate) networks: Networks,
    /// By the JSON of the treasury.
    pub(crate) treasury_readings: Arc<Mutex<HashMap<String, KeptReading>>>,
}

pub struct KeptReading {
    pub at: Duration,
    /// How often the wallet's lane had changed by then.
    pub changes: u64,
    /// Absent if the chain gave none.
    pub reading: Option<TreasuryReading>,
}
