//! Reads the instructions of a landed transaction that say where money went.

use solana_address::Address;
use spl_token_interface::instruction::TokenInstruction;

use crate::cctp::is_circles;
use crate::landed::{Instruction, Landed};
use crate::mint::is_token_program;

const SYSTEM: &str = "11111111111111111111111111111111";
const ASSOCIATED_ACCOUNTS: &str = "ATokenGPvbdGVxr1b2hvZbsiqW5xWH25efTNsLJA8knL";
const MEMO_PROGRAMS: [&str; 2] =
    ["MemoSq4gqABAXKb96qnH8TysNcWxMyWCqXgDLGmfcHr", "Memo1UhkJRfHyvLMcVucJwxXeuD728EqVDDwQDxFMNo"];

const CREATE_ACCOUNT: u32 = 0;
const TRANSFER: u32 = 2;
/// The two bytes that start Token-2022's `TransferCheckedWithFee`.
const TRANSFER_WITH_FEE: [u8; 2] = [26, 1];
/// Decoding base58 takes quadratic time, and nothing that is read here is longer.
const MAX_DATA_CHARS: usize = 2_000;

/// Accounts are given by their places in the transaction.
pub enum Effect {
    Lamports {
        from: usize,
        to: usize,
        amount: u64,
    },
    /// Paid for a new associated token account, or for one that CCTP opens.
    Rent {
        from: usize,
        to: usize,
        amount: u64,
    },
    /// Between token accounts. Tokens that are burnt go to none.
    Tokens {
        from: usize,
        to: Option<usize>,
        /// The owner of `from`, or its delegate.
        authority: Option<usize>,
        amount: u64,
    },
    Approval {
        account: usize,
        delegate: usize,
        amount: u64,
    },
    Memo(String),
}

/// In the order in which they ran. Programs can move money in other ways too, so only balances are complete.
pub fn effects(landed: &Landed) -> Vec<Effect> {
    let accounts = landed.accounts();
    let mut effects = Vec::new();
    for (index, outer) in landed.transaction.message.instructions.iter().enumerate() {
        effects.extend(effect(outer, &accounts));
        let opens_account = accounts
            .get(outer.program_id_index)
            .is_some_and(|program| *program == ASSOCIATED_ACCOUNTS || is_circles(program));
        for inner in landed.inner_instructions(index) {
            match effect(inner, &accounts) {
                Some(Effect::Lamports { from, to, amount }) if opens_account => {
                    effects.push(Effect::Rent { from, to, amount });
                }
                other => effects.extend(other),
            }
        }
    }
    effects
}

fn effect(instruction: &Instruction, accounts: &[&str]) -> Option<Effect> {
    let program = *accounts.get(instruction.program_id_index)?;
    if instruction.data.len() > MAX_DATA_CHARS {
        return None;
    }
    let data = bs58::decode(&instruction.data).into_vec().ok()?;
    if program == SYSTEM {
        return of_system(&data, &instruction.accounts);
    }
    if MEMO_PROGRAMS.contains(&program) {
        return String::from_utf8(data).ok().map(Effect::Memo);
    }
    if is_token_program(&program.parse::<Address>().ok()?) {
        return of_token_program(&data, &instruction.accounts);
    }
    None
}

fn amount_in(data: &[u8]) -> Option<u64> {
    data.first_chunk().copied().map(u64::from_le_bytes)
}

fn of_system(data: &[u8], accounts: &[usize]) -> Option<Effect> {
    let (kind, rest) = data.split_first_chunk()?;
    if !matches!(u32::from_le_bytes(*kind), CREATE_ACCOUNT | TRANSFER) {
        return None;
    }
    Some(Effect::Lamports { from: *accounts.first()?, to: *accounts.get(1)?, amount: amount_in(rest)? })
}

fn of_token_program(data: &[u8], accounts: &[usize]) -> Option<Effect> {
    let from = *accounts.first()?;
    let transfer = |to: usize, amount| {
        let authority = accounts.get(to + 1).copied();
        Some(Effect::Tokens { from, to: Some(*accounts.get(to)?), authority, amount })
    };
    let approval = |delegate: usize, amount| {
        Some(Effect::Approval { account: from, delegate: *accounts.get(delegate)?, amount })
    };
    if let Some(rest) = data.strip_prefix(&TRANSFER_WITH_FEE) {
        return transfer(2, amount_in(rest)?);
    }
    // The checked forms name the mint second.
    match TokenInstruction::unpack(data).ok()? {
        TokenInstruction::Transfer { amount } => transfer(1, amount),
        TokenInstruction::TransferChecked { amount, .. } => transfer(2, amount),
        TokenInstruction::Approve { amount } => approval(1, amount),
        TokenInstruction::ApproveChecked { amount, .. } => approval(2, amount),
        TokenInstruction::Burn { amount } | TokenInstruction::BurnChecked { amount, .. } => {
            Some(Effect::Tokens { from, to: None, authority: accounts.get(2).copied(), amount })
        }
        _ => None,
    }
}
