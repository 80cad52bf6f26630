//! What anybody's transaction did to one account's holding of one token.

use agentpay_protocol::U256;
use agentpay_protocol::account::AccountId;

pub struct Moved {
    /// Who sent it or got it, where one party can be named.
    pub counterparty: Option<AccountId>,
    pub amount: U256,
}

/// Of a transaction that is in a block of the chain. Fees are left out.
pub struct Received {
    /// In its one spelling.
    pub hash: String,
    pub succeeded: bool,
    pub block: u64,
    /// Unix time.
    pub timestamp: Option<i64>,
    pub is_final: bool,
    pub incoming: Vec<Moved>,
    pub outgoing: Vec<Moved>,
    /// More may have moved inside the transaction than the endpoint can show.
    pub is_partial: bool,
}

fn total(moves: &[Moved], party: Option<&AccountId>) -> U256 {
    let mut total = U256::ZERO;
    for moved in moves {
        if party.is_none() || moved.counterparty.as_ref() == party {
            total = total.saturating_add(moved.amount);
        }
    }
    total
}

impl Received {
    /// What came in, from one sender or from all, less all that went out. Money that only passes through the
    /// account is no payment to it.
    pub fn net(&self, sender: Option<&AccountId>) -> U256 {
        total(&self.incoming, sender).saturating_sub(total(&self.outgoing, None))
    }
}
