//! One cluster's part of a statement: its endpoints, the wallets on it, and what was read of it before.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use agentpay_ledger::{Payment, Reach};
use agentpay_payments::NetworkContext;
use agentpay_protocol::Result;
use agentpay_solana::address::{account, address};
use agentpay_solana::node::Commitment;
use agentpay_solana::timeline::block_time;
use agentpay_solana::{Address, Node};
use async_trait::async_trait;
use jiff::Timestamp;

use super::facts::{Survey, WalletFacts};
use super::gather::{Gatherer, Subject};
use super::records::Records;
use crate::nodes::Connector;
use crate::report::labels::key_made_at;
use crate::report::metered::{Meter, cause};
use crate::report::statement::part::{Gathered, MOST_FACTS_KEPT, Part, assets_of};
use crate::report::statement::selection::Selection;

#[derive(Default)]
pub struct ClusterFacts(HashMap<Address, WalletFacts>);

/// A cluster that answers.
struct Connection {
    node: Node,
    /// Of its newest finalized block.
    head_time: Timestamp,
}

pub struct SolanaPart<'a> {
    context: NetworkContext<'a>,
    nodes: &'a dyn Connector,
    wallets: Vec<Address>,
    /// The period, and then the one before if that is asked for.
    periods: Vec<Range<Timestamp>>,
    /// The start of the earlier one.
    since: Timestamp,
    records: Records,
    facts: &'a mut ClusterFacts,
    meter: Option<Arc<Meter>>,
    /// An error says why the cluster cannot be read.
    connection: Result<Connection, String>,
}

impl<'a> SolanaPart<'a> {
    pub fn new(
        context: NetworkContext<'a>,
        nodes: &'a dyn Connector,
        selection: &Selection,
        facts: &'a mut ClusterFacts,
    ) -> Self {
        // A wallet without an account here has nothing to show.
        let accounts = selection.wallets.iter().filter_map(|wallet| context.account_of(wallet).ok());
        let wallets: Vec<Address> = accounts.filter_map(|account| address(&account).ok()).collect();
        let until = if selection.is_open_ended { Timestamp::MAX } else { selection.period.until };
        let mut periods = Vec::new();
        periods.push(selection.period.since..until);
        periods.extend(selection.previous.iter().map(|previous| previous.since..previous.until));
        let since = selection.previous.as_ref().unwrap_or(&selection.period).since;
        let accounts = wallets.iter().copied().map(account).collect();
        Self {
            context,
            nodes,
            wallets,
            periods,
            since,
            records: Records::new(since..until, accounts, assets_of(context)),
            facts,
            meter: None,
            connection: Err(String::new()),
        }
    }

    async fn find_head(&mut self) -> Result<Connection, String> {
        let saved = self.nodes.trusted_solana(self.context.network).map_err(|error| error.message)?;
        let meter = Meter::for_statement(saved.0);
        self.meter = Some(Arc::clone(&meter));
        let node = Node(meter);
        let head = node.tip(Commitment::Finalized).await.map_err(|error| cause(&error))?;
        let head_time = block_time(&node, head.slot).await.map_err(|error| cause(&error))?;
        Ok(Connection { node, head_time })
    }

    async fn survey(&mut self, wallet: &Address) -> Result<(Node, Survey), String> {
        let node = &self.connection.as_ref().map_err(String::clone)?.node;
        let mints = self.records.assets.keys().flatten();
        let mints: Vec<Address> = mints.filter_map(|mint| address(mint).ok()).collect();
        let facts = self.facts.0.entry(*wallet).or_default();
        let survey = facts.survey(node, wallet, &mints, self.since).await.map_err(|error| cause(&error))?;
        Ok((node.clone(), survey))
    }
}

#[async_trait]
impl Part for SolanaPart<'_> {
    async fn connect(&mut self) {
        if self.facts.0.values().map(WalletFacts::count).sum::<usize>() > MOST_FACTS_KEPT {
            self.facts.0.clear();
        }
        self.connection = self.find_head().await;
    }

    fn reaches(&self) -> Option<Vec<Reach>> {
        Some(vec![self.records.reach(&self.context.network.id)])
    }

    fn add_payment(&mut self, payment: &Payment) -> Result<()> {
        self.records.add(payment)
    }

    fn add_arrival(&mut self, arrival: &Payment) -> Result<()> {
        self.records.add_arrival(arrival);
        Ok(())
    }

    async fn gather(&mut self) -> Vec<Vec<Gathered>> {
        let mut by_period: Vec<Vec<Gathered>> = self.periods.iter().map(|_| Vec::new()).collect();
        for wallet in self.wallets.clone() {
            let surveyed = self.survey(&wallet).await;
            for (times, by_wallet) in self.periods.iter().zip(&mut by_period) {
                let subject = Subject {
                    wallet,
                    account: account(wallet),
                    key_made_at: key_made_at(self.context.settings, account(wallet).as_str()),
                    times: times.clone(),
                    records: &self.records,
                };
                by_wallet.push(match &surveyed {
                    Ok((node, survey)) => {
                        let facts = self.facts.0.entry(wallet).or_default();
                        Gatherer { subject, node, facts, survey }.gather().await
                    }
                    Err(why) => subject.by_ledger_alone(why),
                });
            }
        }
        by_period
    }

    fn has_more_to_read(&self) -> bool {
        self.meter.as_ref().is_some_and(|meter| meter.is_used_up())
    }

    fn head_time(&self) -> Option<Timestamp> {
        Some(self.connection.as_ref().ok()?.head_time)
    }

    fn is_final(&self) -> bool {
        let until = self.periods.first().map(|period| period.end);
        self.head_time().zip(until).is_some_and(|(head_time, until)| head_time >= until)
    }
}
