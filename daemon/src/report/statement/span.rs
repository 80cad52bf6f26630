//! Where the ledger's index puts a closed payment, for the statements that may need it.

use agentpay_ledger::{Payment, Span};

use super::{evm, solana};
use crate::family::Family;

pub fn span_of(payment: &Payment) -> Option<Span> {
    match Family::of_id(&payment.action.network) {
        Family::Evm => evm::span_of(payment),
        Family::Solana => solana::span_of(payment),
    }
}
