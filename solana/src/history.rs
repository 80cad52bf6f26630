//! What a node can tell of a wallet's past.

use std::ops::Range;
use std::sync::Arc;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::plan::{Flow, FlowKind, Message};
use agentpay_protocol::swap::SwapOrder;
use agentpay_protocol::view::Receipt;
use agentpay_protocol::{Error, Result, U256, Wei};
use agentpay_rail::{ChainSpend, History, Lifetime, NativeTransfer, Outflow, Outflows, ReadAhead, Recheck};
use agentpay_rpc::RpcError;
use async_trait::async_trait;
use jiff::Timestamp;
use solana_address::Address;

use crate::address::{account, address};
use crate::instructions::{Effect, effects};
use crate::landed::Landed;
use crate::listings::Listings;
use crate::movements::{Approval, Direction, Drawn, Movement, Movements};
use crate::node::{Commitment, Node};
use crate::outflows::{Fetched, Search, fetch, is_refusal};
use crate::{activity, jupiter};

/// A transaction can land this many blocks after the one whose hash it was signed under.
const BLOCKHASH_LIFE: u64 = 151;

pub struct SolanaHistory {
    pub node: Node,
    pub network_id: String,
    pub listings: Arc<Listings>,
}

fn lacks(what: &str) -> Error {
    RpcError::Unavailable(format!("it lacks {what}")).into()
}

fn addresses(accounts: &[AccountId]) -> Result<Vec<Address>> {
    accounts.iter().map(address).collect()
}

fn receipt(id: &str, landed: &Landed, movements: &Movements) -> Receipt {
    Receipt {
        tx_hash: id.into(),
        block_number: landed.slot,
        block_hash: String::new(),
        transaction_index: 0,
        success: landed.succeeded(),
        fee_wei: Wei(U256::from(movements.fee) + U256::from(movements.rent)),
    }
}

/// What left a wallet, or a treasury by its key.
#[derive(Default)]
struct Taken {
    native: Vec<NativeTransfer>,
    flows: Vec<Flow>,
}

impl Taken {
    /// Where no one party got it, it is written as going to the mint, or for SOL to the System program.
    fn add(&mut self, wallet: &AccountId, movement: &Movement) {
        let amount = U256::from(movement.amount);
        let party = movement.counterparty.as_ref().or(movement.mint.as_ref());
        let to = party.map_or(account(Address::default()), AccountId::from_canonical);
        match &movement.mint {
            None => self.native.push(NativeTransfer { to, amount }),
            Some(mint) => {
                let token = AccountId::from_canonical(mint);
                self.flows.push(Flow { token, owner: wallet.clone(), to, amount, kind: FlowKind::Transfer });
            }
        }
    }

    fn from(wallet: &AccountId, movements: &Movements) -> Self {
        let mut taken = Self::default();
        for movement in movements.going(Direction::Out) {
            taken.add(wallet, movement);
        }
        for Drawn { mint, owner, payee, amount } in &movements.drawn {
            taken.flows.push(Flow {
                token: AccountId::from_canonical(mint),
                owner: AccountId::from_canonical(owner),
                to: AccountId::from_canonical(payee.as_ref().unwrap_or(mint)),
                amount: U256::from(*amount),
                kind: FlowKind::Transfer,
            });
        }
        taken
    }

    /// A payment to the wallet itself changes no balance, so only its instruction tells the amount.
    fn by_itself(wallet: &AccountId, landed: &Landed, movements: &Movements) -> Self {
        let mut taken = Self::default();
        for effect in effects(landed).into_iter().filter(|_| landed.succeeded()) {
            let (mint, amount) = match effect {
                Effect::Lamports { amount, .. } => (None, amount),
                Effect::Tokens { amount, .. } => (movements.tokens_after.keys().next().cloned(), amount),
                _ => continue,
            };
            let counterparty = Some(wallet.as_str().into());
            taken.add(wallet, &Movement { mint, direction: Direction::Out, amount, counterparty });
        }
        taken
    }

    /// Less what came back, and without the tokens that its route only passed through the wallet.
    fn by_swap(wallet: &AccountId, order: &SwapOrder, movements: &Movements) -> Self {
        let mut taken = Self::default();
        let mint = order.sell.as_ref().map(|mint| mint.as_str().into());
        let amount = jupiter::traded(order, movements).sold.saturating_to();
        taken.add(wallet, &Movement { mint, direction: Direction::Out, amount, counterparty: None });
        taken.flows.extend(jupiter::other_outflows(order, wallet, movements));
        taken
    }

    fn value(&self) -> U256 {
        self.native.iter().map(|transfer| transfer.amount).sum()
    }
}

/// An approval is no spend yet. What the delegate takes is one, when it takes it.
fn in_words(Approval { mint, delegate, amount }: &Approval) -> String {
    format!("allow {delegate} to take {amount} base units of the token {mint}")
}

impl SolanaHistory {
    fn search(
        &self,
        node: Node,
        wallet: &AccountId,
        tokens: &[AccountId],
        slots: Range<u64>,
    ) -> Result<Search> {
        let wallet = address(wallet)?;
        let kept = self.listings.of(&self.network_id, wallet);
        Ok(Search { node, wallet, mints: addresses(tokens)?, slots, kept })
    }

    async fn time_of(&self, landed: &Landed) -> Result<Timestamp> {
        let time = match landed.block_time {
            Some(time) => time,
            None => self.node.block_time(landed.slot).await?.ok_or_else(|| lacks("a block's time"))?,
        };
        Timestamp::from_second(time).map_err(Error::internal)
    }
}

#[async_trait]
impl History for SolanaHistory {
    async fn first_block_since(&self, time: u64, head: u64, head_time: u64) -> Result<u64> {
        match activity::first_slot_since(&self.node, time, head, head_time).await {
            Err(error) if is_refusal(&error) => Ok(activity::slot_before(time, head, head_time)),
            found => Ok(found?),
        }
    }

    async fn outflows(
        &self,
        wallet: &AccountId,
        tokens: &[AccountId],
        blocks: Range<u64>,
        most_requests: usize,
    ) -> Result<Box<dyn Outflows>> {
        Ok(self.search(self.node.clone(), wallet, tokens, blocks)?.outflows(most_requests).await?)
    }

    async fn read_ahead(
        &self,
        wallet: &AccountId,
        tokens: &[AccountId],
        blocks: Range<u64>,
    ) -> Result<ReadAhead> {
        Ok(self.search(self.node.in_background(), wallet, tokens, blocks)?.read_ahead().await?)
    }

    async fn spend_of(&self, wallet: &AccountId, outflow: &Outflow) -> Result<ChainSpend> {
        let Outflow::Transaction { hash } = outflow else {
            return Err(Error::internal("on Solana, a spend is a whole transaction"));
        };
        let Fetched::Landed(landed) = fetch(&self.node, hash).await? else {
            return Err(lacks("a transaction"));
        };
        let movements = Movements::of(&landed, wallet.as_str());
        let taken = Taken::from(wallet, &movements);
        let mut message = Message { value: taken.value(), ..Message::empty(wallet) };
        let first_payee = taken.flows.first().map(|flow| &flow.to).or(taken.native.first().map(|it| &it.to));
        message.to = Some(first_payee.unwrap_or(wallet).clone());
        Ok(ChainSpend {
            fee_token: None,
            message,
            native: taken.native,
            flows: taken.flows,
            delegates: false,
            remarks: movements.approvals.iter().map(in_words).collect(),
            receipt: receipt(hash, &landed, &movements),
            at: self.time_of(&landed).await?,
        })
    }

    async fn recheck(&self, hash: &str, message: &Message, _: &Price) -> Result<Option<Recheck>> {
        let landed = match fetch(&self.node, hash).await? {
            Fetched::Landed(landed) => landed,
            Fetched::Unknown => return Ok(None),
            Fetched::Unreadable => return Err(lacks("a transaction")),
        };
        let wallet = &message.from;
        let movements = Movements::of(&landed, wallet.as_str());
        let taken = if let Some(swap) = &message.swap {
            Taken::by_swap(wallet, &swap.order, &movements)
        } else if message.to.as_ref() == Some(wallet) && message.treasury.is_none() {
            Taken::by_itself(wallet, &landed, &movements)
        } else {
            Taken::from(wallet, &movements)
        };
        Ok(Some(Recheck {
            receipt: receipt(hash, &landed, &movements),
            value: taken.value(),
            flows: taken.flows,
        }))
    }

    async fn oldest_block(&self) -> Result<u64> {
        let mut oldest = self.node.first_available_block().await?;
        for endpoint in self.node.each_endpoint() {
            oldest = oldest.min(endpoint.first_available_block().await.unwrap_or(oldest));
        }
        Ok(oldest)
    }

    /// In block heights. A wallet without any account has nothing that a transaction could take.
    async fn lifetime(&self, wallet: &AccountId, tokens: &[AccountId]) -> Result<Option<Lifetime>> {
        let owned = activity::addresses_of(&self.node, &address(wallet)?, &addresses(tokens)?).await?;
        if activity::are_empty(&self.node, &owned).await? {
            return Ok(None);
        }
        let now = self.node.tip(Commitment::Confirmed).await?.block_height;
        Ok(Some(Lifetime { now, end: now.saturating_add(BLOCKHASH_LIFE) }))
    }
}
