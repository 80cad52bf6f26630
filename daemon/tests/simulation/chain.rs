//! The simulation's chain: blocks of several transactions, a pool, and reorgs.

use std::collections::BTreeMap;
use std::sync::Arc;

use agentpay_evm::authorization::Authorization;
use alloy_consensus::{Transaction, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_eips::eip7702::SignedAuthorization;
use alloy_primitives::{Address, B256, Bytes, Log, U256};

use crate::contracts::{Contracts, State};
use crate::exchange;
use crate::operations::entry_point::Bundle;

/// Reorgs are shallower than this, and no node is this far behind.
pub const CONFIRMATIONS: usize = 3;
pub const BASE_FEE: u128 = 1_000_000_000;

/// A signature is known by its `r`, wherever it is.
pub type SignatureId = B256;

/// What somebody without the key can send.
#[derive(Clone)]
pub enum Deed {
    Authorize(SignatureId, Box<Authorization>),
    Pull {
        spender: Address,
        by_permit2: bool,
        most: U256,
    },
    Delegate(SignedAuthorization),
    Bundle(Arc<Bundle>),
    /// A `transferFrom` of zero, as address poisoners send.
    Poison,
    /// A call of CCTP's transmitter.
    Mint(Bytes),
}

#[derive(Clone)]
pub enum Sent {
    ByWallet(Arc<TxEnvelope>),
    ByStranger(Deed),
}

pub struct Included {
    pub hash: B256,
    pub sent: Sent,
    pub logs: Vec<Log>,
    /// The wallet's signatures that took effect in it.
    pub used: Vec<SignatureId>,
}

pub struct Block {
    pub hash: B256,
    pub timestamp: u64,
    pub base_fee: u128,
    pub transactions: Vec<Included>,
    pub state: State,
}

pub struct Chain {
    pub wallet: Address,
    pub blocks: Vec<Arc<Block>>,
    /// What a reorg replaced, with the number of its first own block. Some nodes still serve it.
    pub orphaned: Option<(usize, Vec<Arc<Block>>)>,
    pub pool: BTreeMap<u64, Arc<TxEnvelope>>,
    pub deeds: Vec<Deed>,
    pub base_fee: u128,
    highest: usize,
    hashes_made: u64,
}

pub fn decode(raw: &[u8]) -> Arc<TxEnvelope> {
    Arc::new(TxEnvelope::decode_2718_exact(raw).unwrap())
}

pub fn delegation_in(transaction: &TxEnvelope) -> Option<&SignedAuthorization> {
    transaction.authorization_list()?.first()
}

impl Chain {
    pub fn new(wallet: Address, timestamp: u64) -> Self {
        let state = State::default();
        let genesis = Block {
            hash: B256::repeat_byte(1),
            timestamp,
            base_fee: BASE_FEE,
            transactions: Vec::new(),
            state,
        };
        Self {
            wallet,
            blocks: vec![Arc::new(genesis)],
            orphaned: None,
            pool: BTreeMap::new(),
            deeds: Vec::new(),
            base_fee: BASE_FEE,
            highest: 0,
            hashes_made: 0,
        }
    }

    pub fn head(&self) -> &Block {
        self.blocks.last().unwrap()
    }

    /// The newest block that no reorg will take away.
    pub fn final_block(&self) -> usize {
        (self.highest + 1).saturating_sub(CONFIRMATIONS)
    }

    pub fn pending_nonce(&self) -> u64 {
        (self.head().state.nonce..).find(|nonce| !self.pool.contains_key(nonce)).unwrap()
    }

    fn new_hash(&mut self) -> B256 {
        self.hashes_made += 1;
        U256::from(self.hashes_made).into()
    }

    /// Takes all that strangers have sent, and up to `most` of the wallet's, in a random order.
    pub fn mine(&mut self, time: u64, most: usize, dice: &mut fastrand::Rng) {
        let timestamp = time.max(self.head().timestamp);
        let mut state = self.head().state.clone();
        let mut transactions = Vec::new();
        let mut deeds = std::mem::take(&mut self.deeds).into_iter().peekable();
        let mut room = most;
        loop {
            let is_mineable = |it: &&Arc<TxEnvelope>| room > 0 && it.max_fee_per_gas() >= self.base_fee;
            let sent = match self.pool.get(&state.nonce).filter(is_mineable) {
                Some(own) if deeds.peek().is_none() || dice.bool() => {
                    room -= 1;
                    Sent::ByWallet(own.clone())
                }
                _ => match deeds.next() {
                    Some(deed) => Sent::ByStranger(deed),
                    None => break,
                },
            };
            let contracts = Contracts { state: &mut state, wallet: self.wallet, timestamp, logs: Vec::new() };
            transactions.extend(self.execute(contracts, sent));
        }

        self.pool.retain(|nonce, _| *nonce >= state.nonce);
        let block = Block { hash: self.new_hash(), timestamp, base_fee: self.base_fee, transactions, state };
        self.blocks.push(Arc::new(block));
        self.highest = self.highest.max(self.blocks.len() - 1);
        let final_block = self.final_block();
        self.orphaned.take_if(|(first, _)| *first <= final_block);
    }

    fn execute(&mut self, mut contracts: Contracts, sent: Sent) -> Option<Included> {
        let mut used = Vec::new();
        let mut delegation = None;
        let hash = match &sent {
            Sent::ByWallet(transaction) => {
                contracts.state.nonce += 1;
                if exchange::is_swap(transaction.input()) {
                    exchange::swap(&mut contracts, transaction.input());
                } else {
                    contracts.call(transaction.input());
                }
                if !exchange::has_reverted(transaction.input(), &contracts.logs) {
                    used.push(transaction.signature().r().into());
                }
                delegation = delegation_in(transaction);
                *transaction.tx_hash()
            }
            Sent::ByStranger(deed) => {
                match deed {
                    Deed::Authorize(id, authorization) => {
                        used.push(contracts.authorize(authorization).then_some(*id)?)
                    }
                    Deed::Pull { spender, by_permit2, most } => {
                        contracts.pull(*spender, *by_permit2, *most).then_some(())?
                    }
                    Deed::Delegate(signed) => delegation = Some(signed),
                    Deed::Bundle(bundle) => used = bundle.run(&mut contracts)?,
                    Deed::Poison => contracts.transfer(Address::repeat_byte(0xee), U256::ZERO),
                    Deed::Mint(data) => {
                        contracts.call(data);
                        contracts.logs.first()?;
                    }
                }
                self.new_hash()
            }
        };
        if let Some(delegation) = delegation.filter(|it| it.nonce == contracts.state.nonce) {
            contracts.state.nonce += 1;
            contracts.state.delegate = Some(delegation.address);
            used.push(delegation.r().into());
        }
        Some(Included { hash, logs: contracts.logs, used, sent })
    }

    pub fn reorg(&mut self, dice: &mut fastrand::Rng) {
        let first = dice.usize(self.final_block() + 1..=self.highest.max(self.final_block() + 1));
        if first >= self.blocks.len() {
            return;
        }
        self.orphaned = Some((first, self.blocks.clone()));
        for block in self.blocks.split_off(first) {
            for included in block.transactions.iter().filter(|_| dice.bool()) {
                match included.sent.clone() {
                    Sent::ByWallet(transaction) => drop(self.pool.insert(transaction.nonce(), transaction)),
                    Sent::ByStranger(deed) => self.deeds.push(deed),
                }
            }
        }
    }

    /// Fails with a node's words.
    pub fn submit(&mut self, transaction: Arc<TxEnvelope>) -> Result<(), &'static str> {
        let outbids = |old: &TxEnvelope| {
            transaction.max_fee_per_gas() * 10 >= old.max_fee_per_gas() * 11
                && transaction.priority_fee_or_price() * 10 >= old.priority_fee_or_price() * 11
        };
        match self.pool.get(&transaction.nonce()) {
            _ if transaction.nonce() < self.head().state.nonce => Err("nonce too low"),
            Some(known) if known.tx_hash() == transaction.tx_hash() => Err("already known"),
            Some(old) if !outbids(old) => Err("replacement transaction underpriced"),
            _ => {
                self.pool.insert(transaction.nonce(), transaction);
                Ok(())
            }
        }
    }
}

impl Included {
    pub fn input(&self) -> Bytes {
        match &self.sent {
            Sent::ByWallet(transaction) => transaction.input().clone(),
            Sent::ByStranger(Deed::Authorize(id, _)) => Bytes::copy_from_slice(id.as_slice()),
            Sent::ByStranger(Deed::Mint(data)) => data.clone(),
            Sent::ByStranger(_) => Bytes::new(),
        }
    }
}
