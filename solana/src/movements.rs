//! What one landed transaction did to one wallet.
//!
//! Instructions say who the other parties were, and balances have the last word on amounts: for each asset,
//! what came in less what went out (and for SOL, less the fee and rent) is the change of its balance.

use std::collections::BTreeMap;

use crate::instructions::{Effect, effects};
use crate::landed::{Landed, TokenBalance};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Movement {
    /// `None` for SOL.
    pub mint: Option<String>,
    pub direction: Direction,
    /// Never zero. A token's transfer fee is part of what goes out, and no part of what comes in.
    pub amount: u64,
    /// An owner, not a token account. `None` for minting and burning, and where no one party can be named.
    pub counterparty: Option<String>,
}

/// A delegate may take this much from one of the wallet's token accounts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Approval {
    pub mint: String,
    pub delegate: String,
    pub amount: u64,
}

/// Tokens that the wallet took from somebody else's account, as its delegate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Drawn {
    pub mint: String,
    pub owner: String,
    /// `None` for tokens that were burnt.
    pub payee: Option<String>,
    pub amount: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Movements {
    /// Empty if the transaction failed.
    pub moved: Vec<Movement>,
    /// What was drawn to the wallet itself is also in `moved`.
    pub drawn: Vec<Drawn>,
    pub approvals: Vec<Approval>,
    /// Anybody's text. Several memos are joined by semicolons.
    pub memo: Option<String>,
    /// Zero unless the wallet was the fee payer.
    pub fee: u64,
    /// What the wallet paid for new associated token accounts.
    pub rent: u64,
    /// `None` if the transaction does not name the wallet's own address.
    pub lamports_after: Option<u64>,
    /// By mint, in those of the wallet's token accounts that the transaction names.
    pub tokens_after: BTreeMap<String, u64>,
}

/// By how much each owner's balance of one asset rose.
type Changes<'a> = BTreeMap<&'a str, i128>;

struct Reader<'a> {
    landed: &'a Landed,
    wallet: &'a str,
    accounts: Vec<&'a str>,
    tokens_before: &'a [TokenBalance],
    tokens_after: &'a [TokenBalance],
    found: Movements,
}

impl Movements {
    pub fn of(landed: &Landed, wallet: &str) -> Self {
        let mut reader = Reader {
            landed,
            wallet,
            accounts: landed.accounts(),
            tokens_before: landed.meta.pre_token_balances.as_deref().unwrap_or_default(),
            tokens_after: landed.meta.post_token_balances.as_deref().unwrap_or_default(),
            found: Self::default(),
        };
        reader.read_balances();
        for effect in effects(landed) {
            if landed.succeeded() || matches!(effect, Effect::Memo(_)) {
                reader.read(effect);
            }
        }
        if landed.succeeded() {
            reader.square_with_balances();
        }
        reader.found
    }

    /// Whether more of an asset went out than came in. A stranger can pass tokens through an account that it
    /// has given to the wallet, but cannot do this.
    pub fn lowers(&self, mint: Option<&str>) -> bool {
        let total = |direction| -> u128 {
            let of_asset = self.going(direction).filter(|movement| movement.mint.as_deref() == mint);
            of_asset.map(|movement| u128::from(movement.amount)).sum()
        };
        total(Direction::Out) > total(Direction::In)
    }

    pub fn going(&self, direction: Direction) -> impl Iterator<Item = &Movement> {
        self.moved.iter().filter(move |movement| movement.direction == direction)
    }
}

fn held_in(balances: &[TokenBalance], account: usize) -> Option<&TokenBalance> {
    balances.iter().find(|balance| balance.account_index == account)
}

fn clamped(amount: i128) -> u64 {
    u64::try_from(amount.unsigned_abs()).unwrap_or(u64::MAX)
}

impl<'a> Reader<'a> {
    fn account(&self, index: usize) -> Option<&'a str> {
        self.accounts.get(index).copied()
    }

    /// As it was before the transaction, unless that opened it.
    fn token_account(&self, index: usize) -> Option<&'a TokenBalance> {
        held_in(self.tokens_before, index).or(held_in(self.tokens_after, index))
    }

    fn is_wallets(&self, balance: &TokenBalance) -> bool {
        balance.owner.as_deref() == Some(self.wallet)
    }

    fn read_balances(&mut self) {
        let position = self.accounts.iter().position(|account| *account == self.wallet);
        if position == Some(0) {
            self.found.fee = self.landed.meta.fee;
        }
        self.found.lamports_after = position.and_then(|at| self.landed.meta.post_balances.get(at).copied());
        for balance in self.tokens_before {
            if self.is_wallets(balance) {
                self.found.tokens_after.insert(balance.mint.clone(), 0);
            }
        }
        for balance in self.tokens_after {
            if self.is_wallets(balance) {
                let total = self.found.tokens_after.entry(balance.mint.clone()).or_default();
                *total = total.saturating_add(balance.amount);
            }
        }
    }

    fn read(&mut self, effect: Effect) {
        match effect {
            Effect::Lamports { from, to, amount } => {
                self.transfer(None, self.account(from), self.account(to), amount);
            }
            Effect::Rent { from, to, amount } => {
                // An account that is closed again gives its rent back.
                let stays_open = self.landed.meta.post_balances.get(to) != Some(&0);
                if self.account(from) == Some(self.wallet) && stays_open {
                    self.found.rent = self.found.rent.saturating_add(amount);
                }
            }
            Effect::Tokens { from, to, authority, amount } => {
                // An account that was opened in this transaction may have changed hands since it paid.
                let source = held_in(self.tokens_before, from);
                let destination = to.and_then(|to| self.token_account(to));
                let Some(either) = source.or(destination) else { return };
                let owner = |balance: Option<&'a TokenBalance>| balance?.owner.as_deref();
                self.transfer(Some(&either.mint), owner(source), owner(destination), amount);
                let is_by_wallet = authority.and_then(|at| self.account(at)) == Some(self.wallet);
                if let Some(treasury) = owner(source).filter(|owner| is_by_wallet && *owner != self.wallet) {
                    self.found.drawn.push(Drawn {
                        mint: either.mint.clone(),
                        owner: treasury.into(),
                        payee: owner(destination).map(String::from),
                        amount,
                    });
                }
            }
            Effect::Approval { account, delegate, amount } => {
                let held = self.token_account(account).filter(|held| self.is_wallets(held));
                let (Some(held), Some(delegate)) = (held, self.account(delegate)) else { return };
                self.found.approvals.push(Approval {
                    mint: held.mint.clone(),
                    delegate: delegate.into(),
                    amount,
                });
            }
            Effect::Memo(text) => match &mut self.found.memo {
                Some(memo) => memo.extend(["; ", &text]),
                None => self.found.memo = Some(text),
            },
        }
    }

    fn transfer(&mut self, mint: Option<&str>, from: Option<&str>, to: Option<&str>, amount: u64) {
        let (direction, counterparty) = match (from == Some(self.wallet), to == Some(self.wallet)) {
            (true, false) => (Direction::Out, to),
            (false, true) => (Direction::In, from),
            _ => return,
        };
        if amount > 0 {
            let (mint, counterparty) = (mint.map(String::from), counterparty.map(String::from));
            self.found.moved.push(Movement { mint, direction, amount, counterparty });
        }
    }

    fn square_with_balances(&mut self) {
        let meta = &self.landed.meta;
        let mut changes = Changes::new();
        for ((account, before), after) in
            self.accounts.iter().zip(&meta.pre_balances).zip(&meta.post_balances)
        {
            changes.insert(account, i128::from(*after) - i128::from(*before));
        }
        if let Some(fee_payer) = self.account(0) {
            *changes.entry(fee_payer).or_default() += i128::from(meta.fee);
        }
        *changes.entry(self.wallet).or_default() += i128::from(self.found.rent);
        self.square(None, &changes);

        let mints: Vec<String> = self.found.tokens_after.keys().cloned().collect();
        for mint in mints {
            self.square(Some(&mint), &self.token_changes(&mint));
        }
        self.found.moved.retain(|movement| movement.amount > 0);
    }

    fn token_changes(&self, mint: &str) -> Changes<'a> {
        let mut changes = Changes::new();
        for (balances, sign) in [(self.tokens_before, -1), (self.tokens_after, 1)] {
            for balance in balances.iter().filter(|balance| balance.mint == mint) {
                if let Some(owner) = &balance.owner {
                    *changes.entry(owner).or_default() += sign * i128::from(balance.amount);
                }
            }
        }
        changes
    }

    /// Accounts for the part of the wallet's change that no instruction explained.
    fn square(&mut self, mint: Option<&str>, changes: &Changes) {
        let mut rest = changes.get(self.wallet).copied().unwrap_or(0);
        for movement in self.found.moved.iter().filter(|movement| movement.mint.as_deref() == mint) {
            match movement.direction {
                Direction::In => rest -= i128::from(movement.amount),
                Direction::Out => rest += i128::from(movement.amount),
            }
        }
        // Less arrives than was sent where a token keeps a fee.
        for movement in &mut self.found.moved {
            if rest < 0 && movement.direction == Direction::In && movement.mint.as_deref() == mint {
                let missing = clamped(rest).min(movement.amount);
                movement.amount -= missing;
                rest += i128::from(missing);
            }
        }
        let mut opposite =
            changes.iter().filter(|(owner, change)| **owner != self.wallet && **change == -rest);
        let counterparty = opposite.next().filter(|_| opposite.next().is_none()).map(|(owner, _)| *owner);
        if rest < 0 {
            self.transfer(mint, Some(self.wallet), counterparty, clamped(rest));
        } else {
            self.transfer(mint, counterparty, Some(self.wallet), clamped(rest));
        }
    }
}
