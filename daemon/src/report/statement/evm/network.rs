//! One network's part of a statement: its endpoints, the periods' blocks, and what was read of it before.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use agentpay_evm::address::parse_address;
use agentpay_evm::node::{Head, REPLICA_LAG, RpcResult};
use agentpay_evm::{Address, B256, Node};
use agentpay_ledger::{Payment, Reach};
use agentpay_payments::NetworkContext;
use agentpay_protocol::Result;
use agentpay_protocol::timespan::Timespan;
use async_trait::async_trait;
use jiff::Timestamp;

use super::blocks::{BlockTimes, Window, timestamp};
use super::facts::WalletFacts;
use super::gather::{Gatherer, from_ledger_alone};
use super::records::Records;
use crate::nodes::Connector;
use crate::report::metered::{Meter, cause};
use crate::report::statement::part::{Gathered, MOST_FACTS_KEPT, Part, assets_of};
use crate::report::statement::selection::Selection;

#[derive(Default)]
pub struct ChainFacts {
    /// What is known of older blocks holds for as long as this block has this hash.
    anchor: Option<(u64, B256)>,
    times: BlockTimes,
    wallets: HashMap<Address, WalletFacts>,
}

impl ChainFacts {
    /// Forgets the newest blocks, which a replica may have lacked or a reorg replaced. Returns the head.
    async fn catch_up(&mut self, node: &Node) -> RpcResult<Head> {
        let head = node.head().await?;
        let count = self.times.count() + self.wallets.values().map(WalletFacts::count).sum::<usize>();
        let mut valid_below = 0;
        if let Some((number, hash)) = self.anchor
            && count <= MOST_FACTS_KEPT
            && node.block(number).await?.is_some_and(|block| block.hash == hash)
        {
            valid_below = number;
        }
        if valid_below == 0 {
            *self = Self::default();
        }
        self.times.forget_from(valid_below);
        for facts in self.wallets.values_mut() {
            facts.forget_from(valid_below);
        }
        let anchor = node.known_block(head.number.saturating_sub(REPLICA_LAG)).await?;
        self.anchor = Some((anchor.number, anchor.hash));
        Ok(head)
    }
}

/// A network that answers.
struct Connection {
    node: Node,
    head: Head,
}

pub struct EvmPart<'a> {
    context: NetworkContext<'a>,
    nodes: &'a dyn Connector,
    selection: &'a Selection<'a>,
    wallets: Vec<Address>,
    facts: &'a mut ChainFacts,
    meter: Option<Arc<Meter>>,
    /// An error says why the network cannot be read.
    connection: Result<Connection, String>,
    /// For the period, and then for the one before if that is asked for.
    records: Vec<Records>,
}

impl<'a> EvmPart<'a> {
    pub fn new(
        context: NetworkContext<'a>,
        nodes: &'a dyn Connector,
        selection: &'a Selection<'a>,
        facts: &'a mut ChainFacts,
    ) -> Result<Self> {
        let wallets = selection.wallets.iter().map(|wallet| parse_address(wallet)).collect::<Result<_>>()?;
        let connection = Err(String::new());
        Ok(Self { context, nodes, selection, wallets, facts, meter: None, connection, records: Vec::new() })
    }

    async fn find_head(&mut self) -> Result<Connection, String> {
        let saved = self.nodes.trusted(self.context.network).map_err(|error| error.message)?;
        let meter = Meter::for_statement(saved.0);
        self.meter = Some(Arc::clone(&meter));
        let node = Node(meter);
        let head = self.facts.catch_up(&node).await.map_err(|error| cause(&error))?;
        Ok(Connection { node, head })
    }

    async fn blocks_of(&mut self, period: &Timespan, is_open_ended: bool) -> Result<Range<u64>, String> {
        let Connection { node, head } = self.connection.as_ref().map_err(String::clone)?;
        let times = &mut self.facts.times;
        let mut end = head.number + 1;
        if !is_open_ended {
            end = times.first_block_since(node, head, period.until).await.map_err(|error| cause(&error))?;
        }
        let start = times.first_block_since(node, head, period.since).await.map_err(|error| cause(&error))?;
        Ok(start.min(end)..end)
    }
}

#[async_trait]
impl Part for EvmPart<'_> {
    async fn connect(&mut self) {
        self.connection = self.find_head().await;
        let selection = self.selection;
        for period in selection.periods() {
            let is_open_ended = selection.is_open_ended && self.records.is_empty();
            let window =
                Window { period: period.clone(), blocks: self.blocks_of(period, is_open_ended).await };
            self.records.push(Records::new(window, &self.wallets, assets_of(self.context)));
        }
    }

    fn reaches(&self) -> Option<Vec<Reach>> {
        self.records.iter().map(|records| records.reach(&self.context.network.id)).collect()
    }

    fn add_payment(&mut self, payment: &Payment) -> Result<()> {
        self.records.iter_mut().try_for_each(|records| records.add(payment))
    }

    fn add_arrival(&mut self, arrival: &Payment) -> Result<()> {
        self.records.iter_mut().try_for_each(|records| records.add_arrival(arrival))
    }

    async fn gather(&mut self) -> Vec<Vec<Gathered>> {
        let mut periods = Vec::new();
        for records in &self.records {
            let mut gathered = Vec::new();
            for wallet in &self.wallets {
                match (&self.connection, &records.window.blocks) {
                    (Ok(Connection { node, head }), Ok(blocks)) => {
                        let gatherer = Gatherer {
                            node,
                            records,
                            blocks: blocks.clone(),
                            head: head.number,
                            facts: self.facts.wallets.entry(*wallet).or_insert(WalletFacts::new(*wallet)),
                            times: &mut self.facts.times,
                        };
                        gathered.push(Box::pin(gatherer.gather()).await);
                    }
                    (Err(why), _) | (_, Err(why)) => gathered.push(from_ledger_alone(records, *wallet, why)),
                }
            }
            periods.push(gathered);
        }
        periods
    }

    fn has_more_to_read(&self) -> bool {
        self.meter.as_ref().is_some_and(|meter| meter.is_used_up())
    }

    fn head_time(&self) -> Option<Timestamp> {
        timestamp(self.connection.as_ref().ok()?.head.timestamp)
    }

    fn is_final(&self) -> bool {
        let closing_block = self.records.first().and_then(|records| records.window.closing_block());
        let (Ok(Connection { head, .. }), Some(closing)) = (&self.connection, closing_block) else {
            return false;
        };
        closing < head.number && closing + self.context.network.confirmations <= head.number + 1
    }
}
