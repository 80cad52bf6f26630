//! The true chain: its blocks, its accounts, and what a transaction does to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use agentpay_solana::Address;
use agentpay_solana::mint::{TOKEN, associated_account};
use solana_message::Hash;

use super::wire::{Transaction, Transfer};

pub const WALLET: Address = Address::new_from_array([1; 32]);
pub const MINT: Address = Address::new_from_array([2; 32]);
pub const SELLER: Address = Address::new_from_array([3; 32]);
/// In some runs, the wallet is the delegate of this owner's token account.
pub const TREASURY: Address = Address::new_from_array([4; 32]);
/// A block is confirmed under this many others, and finalized under that many.
pub const CONFIRMED_DEPTH: usize = 1;
pub const FINAL_DEPTH: usize = 8;
/// What nodes add to a block's height, to give its hash's `lastValidBlockHeight`.
pub const VALID_FOR: usize = 150;
pub const TOKEN_ACCOUNT_BYTES: u64 = 165;
pub const PLENTY: u64 = 1_000_000_000_000;

pub fn rent(data_bytes: u64) -> u64 {
    (128 + data_bytes) * 6_960
}

pub fn token_account(owner: Address) -> Address {
    associated_account(&owner, &MINT, &TOKEN)
}

#[derive(Clone, Copy)]
pub struct TokenAccount {
    pub owner: Address,
    pub amount: u64,
    pub is_frozen: bool,
    /// What the wallet may take as its delegate.
    pub delegated: u64,
}

#[derive(Clone, Default)]
pub struct Accounts {
    pub lamports: BTreeMap<Address, u64>,
    pub tokens: BTreeMap<Address, TokenAccount>,
}

/// A transaction in a block.
pub struct Executed {
    pub transaction: Transaction,
    /// The token program's number for why it failed.
    pub error: Option<u32>,
    pub before: Arc<Accounts>,
    pub after: Arc<Accounts>,
}

#[derive(Clone)]
pub struct Block {
    pub slot: u64,
    pub transactions: Vec<Arc<Executed>>,
    pub accounts: Arc<Accounts>,
}

/// What its owner or the token's issuer does to a token account.
#[derive(Clone, Copy, Debug)]
pub enum Deed {
    Open,
    Close,
    Freeze,
    Thaw,
    /// The owner lets the wallet take this much. Zero revokes it.
    Delegate(u64),
}

/// What the finalized blocks say of a signature.
pub enum Fate<'a> {
    Open,
    Landed(&'a Block, &'a Executed),
    Dead,
}

pub struct Cluster {
    /// By height.
    pub blocks: Vec<Block>,
    /// What the next leader has.
    pub pool: Vec<Transaction>,
    pub deeds: Vec<(Deed, Address)>,
    /// The newest slot that had a block, on any fork.
    pub slot: u64,
}

impl Accounts {
    pub fn lamports_of(&self, address: &Address) -> u64 {
        self.lamports.get(address).copied().unwrap_or(0)
    }

    fn move_lamports(&mut self, from: Address, to: Address, amount: u64) {
        *self.lamports.get_mut(&from).unwrap() -= amount;
        *self.lamports.entry(to).or_default() += amount;
    }

    fn open(&mut self, payer: Address, account: Address, owner: Address) {
        if !self.tokens.contains_key(&account) {
            self.move_lamports(payer, account, rent(TOKEN_ACCOUNT_BYTES));
            self.tokens.insert(account, TokenAccount { owner, amount: 0, is_frozen: false, delegated: 0 });
        }
    }

    fn transfer(&mut self, Transfer { is_token, from, to, amount }: Transfer) -> Result<(), u32> {
        const INSUFFICIENT_FUNDS: u32 = 1;
        const UNINITIALIZED: u32 = 9;
        const FROZEN: u32 = 17;
        if !is_token {
            self.move_lamports(from, to, amount);
            return Ok(());
        }
        let destination = self.tokens.get_mut(&to).ok_or(UNINITIALIZED)?;
        if destination.is_frozen {
            return Err(FROZEN);
        }
        destination.amount += amount;
        let source = self.tokens.get_mut(&from).unwrap();
        source.amount -= amount;
        if source.owner != WALLET {
            source.delegated = source.delegated.checked_sub(amount).ok_or(INSUFFICIENT_FUNDS)?;
        }
        Ok(())
    }

    fn apply(&mut self, deed: Deed, owner: Address) {
        let account = token_account(owner);
        match (deed, self.tokens.get_mut(&account)) {
            (Deed::Open, _) => self.open(SELLER, account, owner),
            (Deed::Close, _) => {
                self.tokens.remove(&account);
                self.lamports.remove(&account);
            }
            (Deed::Freeze, Some(held)) => held.is_frozen = true,
            (Deed::Thaw, Some(held)) => held.is_frozen = false,
            (Deed::Delegate(amount), Some(held)) => held.delegated = amount,
            (Deed::Freeze | Deed::Thaw | Deed::Delegate(_), None) => {}
        }
    }
}

/// One that fails still pays its fee.
pub fn execute(transaction: Transaction, before: &Arc<Accounts>) -> Executed {
    let mut charged = Accounts::clone(before);
    *charged.lamports.get_mut(&transaction.fee_payer()).unwrap() -= transaction.fee;
    let mut done = charged.clone();
    if let Some(opening) = transaction.opening {
        done.open(transaction.fee_payer(), opening.account, opening.owner);
    }
    let error = transaction.transfer.and_then(|transfer| done.transfer(transfer).err());
    let after = Arc::new(if error.is_some() { charged } else { done });
    Executed { transaction, error, before: Arc::clone(before), after }
}

/// It spells out its block's height and slot, and no slot has two blocks.
pub fn blockhash(blocks: &[Block], height: usize) -> Hash {
    let mut bytes = [9; 32];
    bytes[..8].copy_from_slice(&(height as u64).to_le_bytes());
    bytes[8..16].copy_from_slice(&blocks[height].slot.to_le_bytes());
    Hash::new_from_array(bytes)
}

/// The height of the block whose hash it was signed under.
pub fn signed_at(transaction: &Transaction) -> usize {
    u64::from_le_bytes(*transaction.message.recent_blockhash.to_bytes().first_chunk().unwrap()) as usize
}

/// A blockhash's age is counted from the parent block, so this is one more than `lastValidBlockHeight`.
pub fn last_chance(transaction: &Transaction) -> usize {
    signed_at(transaction) + VALID_FOR + 1
}

/// How many blocks lie above that of its blockhash, if these blocks have it.
pub fn age_in(blocks: &[Block], transaction: &Transaction) -> Option<usize> {
    let height = signed_at(transaction);
    let age = blocks.len().checked_sub(height + 1)?;
    (blockhash(blocks, height) == transaction.message.recent_blockhash).then_some(age)
}

/// The replay record knows a transaction by its message, whatever its id.
pub fn find<'a>(blocks: &'a [Block], transaction: &Transaction) -> Option<(&'a Block, &'a Executed)> {
    for block in blocks.iter().take(last_chance(transaction) + 1).skip(signed_at(transaction)) {
        for executed in &block.transactions {
            if executed.transaction.message == transaction.message {
                return Some((block, executed));
            }
        }
    }
    None
}

impl Block {
    pub fn empty_child(&self, slot: u64) -> Self {
        Self { slot, transactions: Vec::new(), accounts: Arc::clone(&self.accounts) }
    }
}

impl Cluster {
    pub fn new() -> Self {
        let mut accounts = Accounts::default();
        accounts.lamports.extend([(WALLET, PLENTY), (SELLER, PLENTY)]);
        for owner in [WALLET, TREASURY] {
            accounts.apply(Deed::Open, owner);
            accounts.tokens.get_mut(&token_account(owner)).unwrap().amount = PLENTY;
        }
        let first = Block { slot: 0, transactions: Vec::new(), accounts: Arc::new(accounts) };
        Self { blocks: vec![first], pool: Vec::new(), deeds: Vec::new(), slot: 0 }
    }

    pub fn height(&self) -> usize {
        self.blocks.len() - 1
    }

    pub fn final_blocks(&self) -> &[Block] {
        &self.blocks[..self.blocks.len() - FINAL_DEPTH]
    }

    pub fn fate(&self, transaction: &Transaction) -> Fate<'_> {
        match find(self.final_blocks(), transaction) {
            Some((block, executed)) => Fate::Landed(block, executed),
            None if last_chance(transaction) < self.final_blocks().len() => Fate::Dead,
            None => Fate::Open,
        }
    }

    pub fn mine(&mut self, skipped_slots: u64) {
        self.slot += 1 + skipped_slots;
        let mut block = self.blocks[self.height()].empty_child(self.slot);
        for (deed, owner) in self.deeds.drain(..) {
            Arc::make_mut(&mut block.accounts).apply(deed, owner);
        }
        for transaction in self.pool.drain(..) {
            // A stranger's transaction stands for one with a blockhash and a message of its own.
            if transaction.transfer.is_some() {
                let is_repeat = |earlier: &Arc<Executed>| earlier.transaction.message == transaction.message;
                if age_in(&self.blocks, &transaction).is_none_or(|age| age > VALID_FOR)
                    || find(&self.blocks, &transaction).is_some()
                    || block.transactions.iter().any(is_repeat)
                {
                    continue;
                }
            }
            let executed = execute(transaction, &block.accounts);
            block.accounts = Arc::clone(&executed.after);
            block.transactions.push(Arc::new(executed));
        }
        self.blocks.push(block);
    }

    /// Puts other blocks, in later slots, in the place of the newest.
    pub fn fork(&mut self, depth: usize) {
        self.blocks.truncate(self.blocks.len() - depth);
        for _ in 0..depth {
            self.mine(0);
        }
    }
}
