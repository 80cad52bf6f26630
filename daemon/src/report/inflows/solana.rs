//! Money that came in on Solana, found among the transactions that name the wallet's accounts.

use std::collections::HashSet;
use std::ops::Range;

use agentpay_ledger::{Lane, Ledger, Payment, Way};
use agentpay_payments::Principal;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::HistoryFilter;
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_solana::activity::{self, Gap, GapCause};
use agentpay_solana::address::{account, address, parse_address};
use agentpay_solana::entry::{Entry, holdings};
use agentpay_solana::movements::{Direction, Movement};
use agentpay_solana::node::{Commitment, Listed, Listing};
use agentpay_solana::timeline::{Dated, block_time, horizon};
use agentpay_solana::{Address, Node};
use async_trait::async_trait;
use jiff::{SignedDuration, Timestamp};

use super::source::{Arrived, FinalEnd, Inflow, Inflows, Page, Reach, Wait};
use crate::report::history::scan;
use crate::report::sieve::Sieve;

/// For each address, at 1,000 transactions a page.
const MOST_PAGES: usize = 100;
/// Each transaction takes a call of its own.
const SLOTS_IN_A_STEP: usize = 50;
const SLOTS_IN_A_LOOK: usize = 20;
/// Of a wallet's own address, which has a long past. A reference key has none.
const LISTED_IN_A_LOOK: usize = 100;
/// A payment that took longer only costs a call.
const MOSTLY_MINED_WITHIN: SignedDuration = SignedDuration::from_mins(10);

pub struct SolanaInflows {
    pub node: Node,
    pub wallet: Address,
    pub ledger: Ledger,
    pub lane: Lane,
}

fn unreadable(gap: Gap) -> Error {
    let advice = match gap.cause {
        GapCause::Forgotten => " (an endpoint that keeps the whole history can still show them)",
        GapCause::TooManyPages => "",
    };
    Error::new(Code::RpcUnavailable, format!("{gap}{advice}"))
}

fn is_of(movement: &Movement, token: Option<&AccountId>) -> bool {
    movement.mint.as_deref() == token.map(AccountId::as_str)
}

/// By how much the transaction left the wallet richer in a token. What it drew itself is nobody's payment.
fn gain(entry: &Entry, token: Option<&AccountId>) -> U256 {
    if !entry.movements.drawn.is_empty() {
        return U256::ZERO;
    }
    let sum = |direction| {
        let movements = entry.movements.going(direction).filter(|movement| is_of(movement, token));
        movements.map(|movement| U256::from(movement.amount)).sum::<U256>()
    };
    sum(Direction::In).saturating_sub(sum(Direction::Out))
}

impl SolanaInflows {
    /// The transactions of payments that were made since then. They bring nothing in, so they are not read.
    async fn own_transactions(&self, since: Timestamp) -> Result<HashSet<String>> {
        let filter = HistoryFilter { since: Some(since), ..HistoryFilter::default() };
        let sieve = Sieve::new(&self.ledger.config().settings, filter)?;
        let mut ids = HashSet::new();
        let collect = |payment: Payment| {
            if payment.lane() == self.lane && !payment.adopted {
                ids.extend(payment.mined.map(|mined| mined.receipt.tx_hash));
            }
            Ok(true)
        };
        scan(&self.ledger, &Principal::Admin, &sieve, Way::NewestFirst, collect).await?;
        Ok(ids)
    }

    /// Those that may have brought something in.
    async fn candidates(&self, listed: Vec<Listed>) -> Result<Vec<Dated>> {
        let mut candidates = Vec::new();
        for succeeded in listed.into_iter().filter(|listed| listed.err.is_none()) {
            candidates.push(Dated::of(succeeded)?);
        }
        if let Some(oldest) = candidates.last() {
            let since = oldest.time.checked_sub(MOSTLY_MINED_WITHIN).unwrap_or(oldest.time);
            let own = self.own_transactions(since).await?;
            candidates.retain(|candidate| !own.contains(&candidate.id));
        }
        Ok(candidates)
    }

    async fn inflows_in(&self, transactions: &[Dated], tokens: &[AccountId]) -> Result<Vec<Inflow>> {
        let mut inflows = Vec::new();
        for transaction in transactions {
            let movements = Entry::read(&self.node, &transaction.id, &self.wallet).await?.movements;
            for (position, movement) in movements.going(Direction::In).enumerate() {
                let token = movement.mint.as_ref().map(AccountId::from_canonical);
                if token.as_ref().is_some_and(|token| !tokens.contains(token)) {
                    continue;
                }
                let sender = movement.counterparty.as_ref().map(AccountId::from_canonical);
                inflows.push(Inflow {
                    hash: transaction.id.clone(),
                    // One transaction may pay several of the owner's wallets.
                    position: format!("{} {position}", self.wallet),
                    time: transaction.time,
                    token,
                    sender: sender.unwrap_or_else(|| account(Address::default())),
                    amount: U256::from(movement.amount),
                    memo: movements.memo.clone(),
                });
            }
        }
        Ok(inflows)
    }

    async fn gain_in(&self, transactions: &[Listed], token: Option<&AccountId>) -> Result<U256> {
        let mut sum = U256::ZERO;
        for transaction in transactions.iter().filter(|listed| listed.err.is_none()) {
            let entry = Entry::read(&self.node, &transaction.signature, &self.wallet).await?;
            sum = sum.saturating_add(gain(&entry, token));
        }
        Ok(sum)
    }

    /// The address that every transfer which counts must name, and how much of its past to ask for.
    async fn watched(&self, wait: &Wait<'_>) -> Result<(Address, Listing)> {
        let listing = Listing::newest(Commitment::Confirmed);
        if let Some(reference) = wait.reference {
            return Ok((parse_address(reference)?, listing));
        }
        let mint = wait.token.map(address).transpose()?;
        let holdings = holdings(&self.node, &self.wallet, mint.as_slice()).await?;
        let Some(holding) = holdings.iter().find(|holding| holding.mint == mint) else {
            return Err(Error::invalid("the token has no mint on this network"));
        };
        Ok((holding.address, Listing { limit: LISTED_IN_A_LOOK, ..listing }))
    }
}

#[async_trait]
impl Inflows for SolanaInflows {
    /// A replica that lags refuses a listing, so nothing is read twice.
    async fn final_end(&self) -> Result<FinalEnd> {
        let end = self.node.tip(Commitment::Finalized).await?.slot.saturating_add(1);
        Ok(FinalEnd { end, settled_end: end, recent_start: end })
    }

    async fn first_block(&self, reach: Reach) -> Result<u64> {
        let head = self.node.tip(Commitment::Finalized).await?.slot;
        let head_time = block_time(&self.node, head).await?.as_second().unsigned_abs();
        let first = activity::first_slot_since(&self.node, reach.since(head_time), head, head_time).await?;
        // What a node forgot before the key was made is no gap.
        match (horizon(&self.node).await?, reach.key_made_at) {
            (Some(horizon), Some(made_at)) if horizon.time <= made_at => Ok(first.max(horizon.slot)),
            _ => Ok(first),
        }
    }

    async fn newest_in(&self, slots: Range<u64>, tokens: &[AccountId]) -> Result<Page> {
        // This spares listing all that is newer, each time that an old gap is tried again.
        let oldest = self.node.first_available_block().await?;
        if oldest >= slots.end {
            return Err(unreadable(Gap { end: oldest, cause: GapCause::Forgotten }));
        }
        let mints: Vec<Address> = tokens.iter().map(address).collect::<Result<_>>()?;
        let addresses = activity::addresses_of(&self.node, &self.wallet, &mints).await?;
        let activity =
            activity::list(&self.node, &addresses, slots.clone(), Commitment::Finalized, MOST_PAGES).await?;
        let mut page = Page { blocks: slots, inflows: Vec::new() };
        match activity.gap {
            Some(gap) if gap.end >= page.blocks.end => return Err(unreadable(gap)),
            Some(gap) => page.blocks.start = gap.end,
            None => {}
        }
        let candidates = self.candidates(activity.transactions).await?;
        for (count, in_slot) in candidates.chunk_by(|newer, older| newer.slot == older.slot).enumerate() {
            if count < SLOTS_IN_A_STEP {
                match self.inflows_in(in_slot, tokens).await {
                    Ok(inflows) => {
                        page.inflows.extend(inflows);
                        continue;
                    }
                    Err(error) if count == 0 => return Err(error),
                    // What was read is kept, and the next step meets the failure again.
                    Err(_) => {}
                }
            }
            page.blocks.start = in_slot[0].slot + 1;
            break;
        }
        Ok(page)
    }

    /// It moves on only to a slot in which it saw a transaction, so a node that lags hides nothing.
    async fn arrived(&self, wait: Wait<'_>) -> Result<Arrived> {
        let (watched, listing) = self.watched(&wait).await?;
        let head = self.node.tip(Commitment::Confirmed).await?.slot;
        let mut arrived =
            Arrived { last_read: head, received: U256::ZERO, head, balance: None, unread: None };
        if wait.after_block == u64::MAX {
            return Ok(arrived);
        }
        arrived.last_read = wait.after_block;
        let mut listed = self.node.signatures_for(&watched, &listing).await?;
        listed.retain(|transaction| transaction.slot > wait.after_block);
        if listed.len() >= listing.limit {
            arrived.unread = Some(format!("more than {} transactions came at once", listing.limit));
        }
        listed.sort_by_key(|transaction| transaction.slot);
        for in_slot in listed.chunk_by(|older, newer| older.slot == newer.slot).take(SLOTS_IN_A_LOOK) {
            match self.gain_in(in_slot, wait.token).await {
                Ok(gain) => arrived.received = arrived.received.saturating_add(gain),
                Err(error) => return Ok(Arrived { unread: Some(error.message), ..arrived }),
            }
            arrived.last_read = in_slot[0].slot;
        }
        Ok(arrived)
    }
}
