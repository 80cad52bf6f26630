//! Money that came in on an EVM network, found by its logs.

use std::collections::HashMap;
use std::ops::Range;

use agentpay_evm::convert::{account, address};
use agentpay_evm::node::{At, Log, LogFilter, Order, REPLICA_LAG, TRIES_AMONG_REPLICAS};
use agentpay_evm::search::first_block_since;
use agentpay_evm::tempo::channel::ESCROW;
use agentpay_evm::{Address, Node, effects};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Error, Result, U256};
use async_trait::async_trait;
use jiff::Timestamp;

use super::source::{Arrived, FinalEnd, Inflow, Inflows, Page, Reach, Wait};

const MOST_BLOCKS_IN_A_STEP: u64 = 10_000;
const MOST_BLOCKS_IN_A_LOOK: u64 = 2_000;
const MOST_REQUESTS_IN_A_LOOK: usize = 8;

pub struct EvmInflows {
    pub node: Node,
    pub wallet: Address,
    pub confirmations: u64,
}

impl EvmInflows {
    async fn block_time(&self, number: u64) -> Result<Timestamp> {
        let block = self.node.known_block(number).await?;
        Timestamp::from_second(block.timestamp.cast_signed()).map_err(Error::internal)
    }

    /// Each is dated by its block.
    async fn inflows_of(&self, logs: &[Log]) -> Result<Vec<Inflow>> {
        let mut block_times = HashMap::new();
        let mut inflows = Vec::new();
        for log in logs {
            let (Some(flow), Some(hash)) = (effects::read(log), log.transaction_hash) else { continue };
            // A channel's refund is no income: its deposit counts only as far as it was spent.
            if flow.amount.is_zero() || flow.to != self.wallet || flow.owner == ESCROW {
                continue;
            }
            let number = log.block_number.unwrap_or_default().to();
            let time = match block_times.get(&number) {
                Some(time) => *time,
                None => self.block_time(number).await?,
            };
            block_times.insert(number, time);
            inflows.push(Inflow {
                hash: hash.to_string(),
                position: log.log_index.unwrap_or_default().to_string(),
                time,
                token: Some(account(flow.token)),
                sender: account(flow.owner),
                amount: flow.amount,
                memo: None,
            });
        }
        Ok(inflows)
    }

    fn received_from_others(&self, transfers: &[Log]) -> U256 {
        let mut received = U256::ZERO;
        for flow in transfers.iter().filter_map(effects::read) {
            if flow.owner != self.wallet && flow.owner != ESCROW {
                received = received.saturating_add(flow.amount);
            }
        }
        received
    }

    /// Goes on from `arrived.last_read` towards the head.
    async fn add_logs(&self, token: Address, refilled_by: Option<Address>, arrived: &mut Arrived) {
        let filter = LogFilter::transfers_to(self.wallet, &[token]);
        for _ in 0..MOST_REQUESTS_IN_A_LOOK {
            if arrived.last_read == arrived.head {
                return;
            }
            let last = arrived.head.min(arrived.last_read + MOST_BLOCKS_IN_A_LOOK);
            match self.node.log_page(&filter, arrived.last_read + 1..last + 1, Order::OldestFirst).await {
                Ok(mut page) => {
                    page.logs
                        .retain(|log| effects::read(log).is_none_or(|flow| Some(flow.owner) != refilled_by));
                    arrived.last_read = page.blocks.end - 1;
                    arrived.received = arrived.received.saturating_add(self.received_from_others(&page.logs));
                }
                Err(error) => {
                    arrived.unread = Some(error.to_string());
                    return;
                }
            }
        }
        if arrived.last_read < arrived.head {
            arrived.unread = Some("the endpoint gives too few blocks at once".into());
        }
    }

    async fn head_after(&self, after: u64) -> Result<u64> {
        let mut head = self.node.head().await?.number;
        // A wait that began at the head of a replica that lags would count money that came before it.
        if after == u64::MAX {
            for _ in 1..TRIES_AMONG_REPLICAS {
                head = head.max(self.node.head().await?.number);
            }
        }
        Ok(head)
    }
}

#[async_trait]
impl Inflows for EvmInflows {
    async fn final_end(&self) -> Result<FinalEnd> {
        let head = self.node.head().await?.number;
        let end = (head + 2).saturating_sub(self.confirmations);
        Ok(FinalEnd {
            end,
            settled_end: end.min((head + 1).saturating_sub(REPLICA_LAG)),
            recent_start: end.saturating_sub(REPLICA_LAG),
        })
    }

    async fn first_block(&self, reach: Reach) -> Result<u64> {
        let head = self.node.head().await?;
        Ok(first_block_since(&self.node, reach.since(head.timestamp), head.number, head.timestamp).await?)
    }

    async fn newest_in(&self, blocks: Range<u64>, tokens: &[AccountId]) -> Result<Page> {
        let tokens: Vec<Address> = tokens.iter().map(address).collect::<Result<_>>()?;
        let filter = LogFilter::transfers_to(self.wallet, &tokens);
        let wanted = blocks.start.max(blocks.end.saturating_sub(MOST_BLOCKS_IN_A_STEP))..blocks.end;
        let page = self.node.log_page(&filter, wanted, Order::NewestFirst).await?;
        Ok(Page { inflows: self.inflows_of(&page.logs).await?, blocks: page.blocks })
    }

    async fn arrived(&self, wait: Wait<'_>) -> Result<Arrived> {
        if wait.reference.is_some() {
            return Err(agentpay_rail::unsupported("reference keys"));
        }
        let token = wait.token.map(address).transpose()?;
        let head = self.head_after(wait.after_block).await?;
        // By its number, since the latest balance of a replica that lags would seem to fall and rise.
        let balance = self.node.balance_at(self.wallet, token, At::Block(head)).await?;
        // A rise of the balance does not say whether it was a refill.
        let refilled_by = wait.refilled_by.map(address).transpose()?;
        let balance = refilled_by.is_none().then_some(balance);
        let mut arrived = Arrived { last_read: head, received: U256::ZERO, head, balance, unread: None };
        if let Some(token) = token {
            arrived.last_read = wait.after_block.min(head);
            self.add_logs(token, refilled_by, &mut arrived).await;
        }
        Ok(arrived)
    }
}
