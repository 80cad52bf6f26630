//! The bytes of a transfer.

use agentpay_protocol::account::HexBytes;
use agentpay_protocol::plan::{PayeeTerms, Plan};
use agentpay_protocol::{Error, Result, U256};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use solana_address::Address;
use solana_compute_budget_interface::ComputeBudgetInstruction;
use solana_instruction::{AccountMeta, Instruction};
use solana_message::{Hash, MESSAGE_VERSION_PREFIX, Message};
use spl_associated_token_account_interface::instruction::create_associated_token_account_idempotent;
use spl_token_interface::instruction::TokenInstruction;
use uuid::Uuid;

use crate::address::address;
use crate::mint::{TOKEN, TOKEN_2022, associated_account};

pub const SIGNATURE_BYTES: usize = 64;
const MEMO_PROGRAM: Address = Address::from_str_const("MemoSq4gqABAXKb96qnH8TysNcWxMyWCqXgDLGmfcHr");

/// What a plan asks for.
pub struct Transfer {
    /// The wallet, which signs.
    pub from: Address,
    /// Whose tokens move: the wallet's, or those of a treasury whose delegate it is.
    pub owner: Address,
    pub to: Address,
    /// `None` for SOL.
    pub mint: Option<Address>,
    pub amount: u64,
    pub terms: PayeeTerms,
}

/// What only a node could tell.
#[derive(Clone, Serialize, Deserialize)]
pub struct Recipe {
    pub blockhash: String,
    pub compute_limit: u32,
    /// In millionths of a lamport for each unit.
    pub compute_price: u64,
    pub token: Option<TokenRecipe>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TokenRecipe {
    pub is_token_2022: bool,
    pub decimals: u8,
    pub creates_payees_account: bool,
}

/// An address that a payment's transactions name and do not use. It keeps equal payments under one
/// blockhash apart, and finds a transaction whose id is somebody else's signature.
pub fn marker(payment: Uuid) -> Address {
    Address::new_from_array(
        Sha256::new().chain_update("agentpay payment").chain_update(payment).finalize().into(),
    )
}

pub fn amount_of(units: U256) -> Result<u64> {
    units.try_into().map_err(|_| Error::invalid("the amount is larger than any on Solana can be"))
}

/// A plan's data is its terms, and is empty where it has none.
pub fn terms_as_data(terms: &PayeeTerms) -> Result<HexBytes> {
    if *terms == PayeeTerms::default() {
        return Ok(HexBytes::default());
    }
    serde_json::to_vec(terms).map(HexBytes).map_err(Error::internal)
}

/// The wallet's signature is the last one. A fee payer's place is left as zeros.
pub fn with_signature(message: &[u8], signature: &[u8; SIGNATURE_BYTES]) -> Result<Vec<u8>> {
    let header = message.strip_prefix(&[MESSAGE_VERSION_PREFIX]).unwrap_or(message);
    let Some(signers @ 1..=2) = header.first().copied() else {
        return Err(Error::internal("the message is not one of ours"));
    };
    let mut raw = vec![signers];
    raw.resize(1 + usize::from(signers - 1) * SIGNATURE_BYTES, 0);
    raw.extend_from_slice(signature);
    raw.extend_from_slice(message);
    Ok(raw)
}

impl Transfer {
    pub fn of(plan: &Plan) -> Result<Self> {
        let no_transfer = || Error::internal("the payment is no transfer");
        let Plan::Transaction { message, flows, .. } = plan else { return Err(no_transfer()) };
        let (mint, amount) = match &flows[..] {
            [] => (None, message.value),
            [flow] => (Some(address(&flow.token)?), flow.amount),
            _ => return Err(no_transfer()),
        };
        let mut terms = PayeeTerms::default();
        // The data of a swap is its route.
        if !message.data.0.is_empty() && message.swap.is_none() {
            terms = serde_json::from_slice(&message.data.0).map_err(Error::internal)?;
        }
        Ok(Self {
            from: address(&message.from)?,
            owner: address(flows.first().map_or(&message.from, |flow| &flow.owner))?,
            to: address(message.to.as_ref().ok_or_else(no_transfer)?)?,
            mint,
            amount: amount_of(amount)?,
            terms,
        })
    }

    pub fn is_draw(&self) -> bool {
        self.owner != self.from
    }

    pub fn is_sponsored(&self) -> bool {
        self.terms.fee_payer.is_some()
    }

    /// The lamports that go to somebody else, fees aside.
    pub fn lamports_sent(&self) -> u64 {
        if self.mint.is_none() && self.to != self.from { self.amount } else { 0 }
    }

    fn memo(&self, marker: &Address) -> Option<Instruction> {
        let mut text = self.terms.memo.clone();
        if text.is_none() && self.terms.needs_some_memo {
            text = Some(marker.as_array()[..16].iter().map(|byte| format!("{byte:02x}")).collect());
        }
        Some(Instruction { program_id: MEMO_PROGRAM, accounts: Vec::new(), data: text?.into_bytes() })
    }

    /// The instruction that moves the money, after the one that makes an account for it, if there is one.
    fn moving(&self, recipe: &Recipe) -> Result<(Option<Instruction>, Instruction)> {
        let Self { from, owner, to, amount, .. } = self;
        let (mint, token) = match (&self.mint, &recipe.token) {
            (None, None) => {
                return Ok((None, solana_system_interface::instruction::transfer(from, to, *amount)));
            }
            (Some(mint), Some(token)) => (mint, token),
            _ => return Err(Error::internal("the recipe is for another transfer")),
        };
        let program = if token.is_token_2022 { TOKEN_2022 } else { TOKEN };
        // Both programs take the same instruction, but the crate's own builder knows only the first.
        let transfer = Instruction {
            program_id: program,
            accounts: vec![
                AccountMeta::new(associated_account(owner, mint, &program), false),
                AccountMeta::new_readonly(*mint, false),
                AccountMeta::new(associated_account(to, mint, &program), false),
                AccountMeta::new_readonly(*from, true),
            ],
            data: TokenInstruction::TransferChecked { amount: *amount, decimals: token.decimals }.pack(),
        };
        let mut creation = None;
        if token.creates_payees_account {
            creation = Some(create_associated_token_account_idempotent(from, to, mint, &program));
        }
        Ok((creation, transfer))
    }

    /// The bytes to sign.
    pub fn message(&self, recipe: &Recipe, payment: Uuid) -> Result<Vec<u8>> {
        let marker = marker(payment);
        let (creation, mut transfer) = self.moving(recipe)?;
        for reference in &self.terms.references {
            transfer.accounts.push(AccountMeta::new_readonly(address(reference)?, false));
        }
        let mut instructions = vec![
            ComputeBudgetInstruction::set_compute_unit_limit(recipe.compute_limit),
            ComputeBudgetInstruction::set_compute_unit_price(recipe.compute_price),
        ];
        instructions.extend(creation);
        // x402 wants the transfer as the third instruction, and Solana Pay wants it as the last.
        if self.terms.is_sent_by_payee {
            instructions.push(transfer);
            instructions.extend(self.memo(&marker));
        } else {
            instructions.extend(self.memo(&marker));
            instructions.push(transfer);
        }

        let fee_payer = match &self.terms.fee_payer {
            Some(sponsor) => address(sponsor)?,
            None => self.from,
        };
        let blockhash: Hash = recipe.blockhash.parse().map_err(Error::internal)?;
        let mut message = Message::new_with_blockhash(&instructions, Some(&fee_payer), &blockhash);
        // Accounts that are only read come last.
        message.account_keys.push(marker);
        message.header.num_readonly_unsigned_accounts += 1;
        Ok(message.serialize())
    }
}
