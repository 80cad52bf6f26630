//! Hands each watched thing to the part that can read it.

use agentpay_protocol::{Error, Result};
use agentpay_rail::{Observation, Observer, Watched};
use alloy_primitives::Address;
use async_trait::async_trait;

use super::expiring::ExpiringTransactions;
use super::nonces::NonceSearches;
use super::operations::UserOperations;
use super::readings::Readings;
use super::snapshot::ChainSnapshot;
use super::transactions::observe_transactions;
use crate::caches::Stopwatch;
use crate::node::Node;

pub struct EvmObserver {
    node: Node,
    wallet: Address,
    confirmations: u64,
    snapshot: Option<ChainSnapshot>,
    searches: NonceSearches,
    readings: Readings,
    expiring: ExpiringTransactions,
    operations: UserOperations,
}

impl EvmObserver {
    pub fn new(node: Node, wallet: Address, confirmations: u64, stopwatch: Stopwatch) -> Self {
        Self {
            expiring: ExpiringTransactions::new(node.clone()),
            node,
            wallet,
            confirmations,
            snapshot: None,
            searches: NonceSearches::default(),
            operations: UserOperations::default(),
            readings: Readings::new(stopwatch),
        }
    }
}

fn no_pass() -> Observation {
    Observation { evidence: Vec::new(), failure: Some(Error::internal("no pass has begun")) }
}

#[async_trait]
impl Observer for EvmObserver {
    async fn begin_pass(&mut self, expected: Option<&str>) -> Result<Option<u64>> {
        self.snapshot = None;
        let expected = expected.and_then(|hash| hash.parse().ok());
        let snapshot =
            ChainSnapshot::take(self.node.clone(), self.wallet, self.confirmations, expected).await?;
        self.searches.begin_pass();
        self.readings.begin_pass();
        Ok(Some(self.snapshot.insert(snapshot).count))
    }

    async fn observe(&mut self, watched: Vec<Watched>) -> Observation {
        let Some(snapshot) = &self.snapshot else { return no_pass() };
        let mut transactions = Vec::new();
        let mut permissions = Vec::new();
        for one in watched {
            match one {
                Watched::Transaction(transaction) => transactions.push(*transaction),
                Watched::Nonce(nonce) => self.searches.want_nonce(nonce),
                Watched::Authorization(_) | Watched::Allowance { .. } => permissions.push(one),
            }
        }
        let mut seen = Observation::default();
        if permissions.is_empty() {
            let operations = transactions.extract_if(.., |it| it.plan.is_user_operation()).collect();
            let expiring = transactions.extract_if(.., |it| it.guard.nonce().is_none()).collect();
            transactions.extend(self.operations.locate(snapshot, operations, &mut seen).await);
            transactions.extend(self.expiring.locate(snapshot, expiring, &mut seen).await);
        }
        for transaction in observe_transactions(snapshot, &transactions, &mut seen).await {
            self.searches.want_transaction(transaction);
        }
        if !permissions.is_empty()
            && let Err(error) = self.readings.read(snapshot, permissions, &mut seen.evidence).await
        {
            seen.failure = Some(error);
        }
        seen
    }

    async fn follow_up(&mut self) -> Observation {
        let Some(snapshot) = &self.snapshot else { return no_pass() };
        let mut evidence = Vec::new();
        let searched = self.searches.search(snapshot, &mut evidence).await;
        let concluded = self.readings.conclude(snapshot, &mut evidence).await;
        Observation { evidence, failure: searched.and(concluded).err() }
    }

    fn expects_evidence(&self) -> bool {
        self.readings.have_more() || self.expiring.are_open() || self.operations.are_open()
    }

    fn has_backlog(&self) -> bool {
        self.readings.has_backlog()
    }
}
