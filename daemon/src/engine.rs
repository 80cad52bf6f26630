//! The daemon's parts, put together. It has no behaviour of its own, and no part is handed the whole.

use std::sync::Arc;

use agentpay_ledger::Ledger;
use agentpay_payments::Payments;
use agentpay_signer::Signer;

use crate::batch::Batches;
use crate::fetch::Buyer;
use crate::nodes::Connector;
use crate::notify::Notifier;
use crate::rails;
use crate::report::Reports;
use crate::services::Services;

pub struct Engine {
    pub ledger: Ledger,
    pub nodes: Arc<dyn Connector>,
    pub payments: Arc<Payments>,
    pub buyer: Buyer,
    pub services: Services,
    pub batches: Batches,
    pub reports: Reports,
    pub notifier: Notifier,
}

impl Engine {
    pub fn new(ledger: Ledger, signer: Arc<dyn Signer>, nodes: Arc<dyn Connector>) -> Self {
        let networks = rails::networks(&ledger, Arc::clone(&nodes));
        let payments = Arc::new(Payments::new(ledger.clone(), networks.clone(), signer));
        let reports = Reports {
            ledger: ledger.clone(),
            nodes: Arc::clone(&nodes),
            networks,
            treasury_readings: Arc::default(),
        };
        Self {
            buyer: Buyer::new(Arc::clone(&payments), Arc::clone(&nodes)),
            services: Services::new(Arc::clone(&payments), Arc::clone(&nodes)),
            batches: Batches::new(Arc::clone(&payments)),
            notifier: Notifier::new(ledger.clone(), reports.clone()),
            reports,
            payments,
            nodes,
            ledger,
        }
    }
}
