//! What a swap does to the wallet: in its simulation, and in its block.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::plan::{Flow, FlowKind};
use agentpay_protocol::swap::{Swap, SwapOrder, Trade};
use agentpay_protocol::{Result, U256};
use solana_address::Address;
use solana_program_pack::Pack;
use spl_token_interface::state;

use super::route::{PROGRAM, WRAPPED_SOL, refused};
use crate::address::account;
use crate::mint::{TOKEN, TokenAccount, associated_account};
use crate::movements::{Direction, Movements};
use crate::node::Account;

/// An account of the wallet's that the transaction may write to.
pub struct Change {
    pub address: Address,
    pub before: Option<Account>,
    pub after: Option<Account>,
}

impl Change {
    fn lamports(&self) -> i128 {
        let lamports = |account: &Option<Account>| account.as_ref().map_or(0, |account| account.lamports);
        i128::from(lamports(&self.after)) - i128::from(lamports(&self.before))
    }

    /// Who may take from a token account must stay as it was, and a new one must be the wallet's alone.
    fn token_state(&self, wallet: &Address) -> Result<(Address, i128)> {
        let gives_away = || refused(&format!("would close or give away the token account {}", self.address));
        let after = token_state(self.after.as_ref()).ok_or_else(gives_away)?;
        let empty = state::Account { mint: after.mint, state: after.state, ..state::Account::default() };
        let before = token_state(self.before.as_ref()).unwrap_or(empty);
        let is_unchanged = after.owner == *wallet
            && after.delegate == before.delegate
            && after.delegated_amount <= before.delegated_amount
            && after.close_authority == before.close_authority;
        if !is_unchanged {
            return Err(gives_away());
        }
        Ok((after.mint, i128::from(after.amount) - i128::from(before.amount)))
    }
}

fn token_state(account: Option<&Account>) -> Option<state::Account> {
    TokenAccount::read(account)?;
    state::Account::unpack(account?.data.get(..state::Account::LEN)?).ok()
}

/// Whether it is a token account from which the wallet's signature can take, as its owner or its delegate.
pub fn is_in_reach(account: Option<&Account>, wallet: Address) -> bool {
    token_state(account).is_some_and(|held| held.owner == wallet || held.delegate == Some(wallet).into())
}

fn above_zero(amount: i128) -> U256 {
    U256::from(amount.max(0).unsigned_abs())
}

/// Fails unless the changes are just the swap's, within its limit, and `fee`. Returns the rent of the token
/// accounts that it opens and leaves open.
pub fn check_simulation(swap: &Swap, wallet: &Address, changes: &[Change], fee: u64) -> Result<u64> {
    let SwapOrder { sell, buy, .. } = &swap.order;
    let wraps = sell.is_none() || buy.is_none();
    let wrapping = associated_account(wallet, &WRAPPED_SOL, &TOKEN);
    let mut lamports = i128::from(fee);
    let mut rent = 0;
    let mut trade = Trade { sold: U256::ZERO, bought: U256::ZERO };
    for change in changes {
        if change.address == *wallet {
            let is_as_before = |after: &Account| after.owner == Address::default() && after.data.is_empty();
            if !change.after.as_ref().is_some_and(is_as_before) {
                return Err(refused("would empty the wallet's own account, or give it to a program"));
            }
            lamports += change.lamports();
            continue;
        }
        if wraps && change.address == wrapping {
            lamports += change.lamports();
            continue;
        }
        let (mint, tokens) = change.token_state(wallet)?;
        if token_state(change.before.as_ref()).is_none() {
            rent += change.lamports().max(0);
        }
        let mint = Some(account(mint));
        if mint == *sell && tokens < 0 {
            trade.sold = trade.sold.saturating_add(above_zero(-tokens));
        } else if mint == *buy && tokens > 0 {
            trade.bought = trade.bought.saturating_add(above_zero(tokens));
        } else if tokens < 0 {
            return Err(refused(&format!("would also take from the token account {}", change.address)));
        }
    }
    lamports += rent;
    if sell.is_none() {
        trade.sold = above_zero(-lamports);
    } else if buy.is_none() {
        trade.bought = above_zero(lamports);
    } else if lamports < 0 {
        return Err(refused("would also take SOL"));
    }
    if !trade.is_within(swap.worst) {
        return Err(refused("would sell more or buy less than it was quoted for"));
    }
    Ok(u64::try_from(rent).unwrap_or(u64::MAX))
}

/// By how much the wallet's balance of a token rose, fee and rent aside.
fn rise(movements: &Movements, token: Option<&AccountId>) -> i128 {
    let mut rise = 0;
    for movement in &movements.moved {
        if movement.mint.as_deref() == token.map(AccountId::as_str) {
            match movement.direction {
                Direction::In => rise += i128::from(movement.amount),
                Direction::Out => rise -= i128::from(movement.amount),
            }
        }
    }
    rise
}

pub fn traded(order: &SwapOrder, movements: &Movements) -> Trade {
    Trade {
        sold: above_zero(-rise(movements, order.sell.as_ref())),
        bought: above_zero(rise(movements, order.buy.as_ref())),
    }
}

/// The other tokens that it took. Its simulation showed none, but a program can act otherwise in a block.
pub fn other_outflows(order: &SwapOrder, wallet: &AccountId, movements: &Movements) -> Vec<Flow> {
    let mut flows = Vec::new();
    for mint in movements.tokens_after.keys() {
        let token = AccountId::from_canonical(mint);
        let amount = above_zero(-rise(movements, Some(&token)));
        if !amount.is_zero() && order.sell.as_ref() != Some(&token) && token != account(WRAPPED_SOL) {
            let (owner, to) = (wallet.clone(), account(PROGRAM));
            flows.push(Flow { token, owner, to, amount, kind: FlowKind::Transfer });
        }
    }
    flows
}

/// In lamports: the fee, rent, and any SOL that it took without selling it.
pub fn cost(order: &SwapOrder, movements: &Movements) -> U256 {
    let taken = if order.sell.is_some() { above_zero(-rise(movements, None)) } else { U256::ZERO };
    U256::from(movements.fee) + U256::from(movements.rent) + taken
}
