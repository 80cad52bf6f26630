//! The bytes of a swap: Jupiter's one instruction, between our own.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::swap::Swap;
use agentpay_protocol::{Error, Result};
use agentpay_rail::BuildRequest;
use serde::{Deserialize, Serialize};
use solana_address::Address;
use solana_compute_budget_interface::ComputeBudgetInstruction;
use solana_instruction::{AccountMeta, Instruction};
use solana_message::{AddressLookupTableAccount, Hash, v0};
use spl_associated_token_account_interface::instruction::create_associated_token_account_idempotent;
use spl_token_interface::instruction::{close_account, sync_native};
use uuid::Uuid;

use super::route::{Holding, PROGRAM, Route, WRAPPED_SOL, refused};
use crate::address::address;
use crate::mint::TOKEN;
use crate::transaction::{SIGNATURE_BYTES, amount_of, marker};

const MAX_TRANSACTION_BYTES: usize = 1_232;

/// What only a node could tell.
#[derive(Serialize, Deserialize)]
pub struct Recipe {
    pub blockhash: String,
    pub compute_limit: u32,
    pub compute_price: u64,
    /// What each of the route's lookup tables holds.
    pub tables: Vec<Vec<AccountId>>,
}

pub struct SwapTransaction<'a> {
    pub wallet: Address,
    pub swap: &'a Swap,
    pub route: Route,
}

pub fn build(request: &BuildRequest) -> Result<Vec<u8>> {
    let recipe = serde_json::from_slice(request.recipe).map_err(Error::internal)?;
    SwapTransaction::of(request.plan)?.message(&recipe, request.payment)
}

impl<'a> SwapTransaction<'a> {
    pub fn of(plan: &'a Plan) -> Result<Self> {
        let (Plan::Transaction { message, .. }, Some(swap)) = (plan, plan.swap()) else {
            return Err(Error::internal("the payment is no swap"));
        };
        let route = serde_json::from_slice(&message.data.0).map_err(Error::internal)?;
        Ok(Self { wallet: address(&message.from)?, swap, route })
    }

    /// The account that holds SOL during the transaction, if that is sold or bought.
    pub fn wrapping_account(&self) -> Result<Option<Address>> {
        if self.swap.order.sell.is_some() && self.swap.order.buy.is_some() {
            return Ok(None);
        }
        Holding::new(WRAPPED_SOL, TOKEN).address(&self.wallet).map(Some)
    }

    fn instructions(&self, recipe: &Recipe, payment: Uuid) -> Result<Vec<Instruction>> {
        let wallet = &self.wallet;
        let mut limit = ComputeBudgetInstruction::set_compute_unit_limit(recipe.compute_limit);
        // That program reads no accounts.
        limit.accounts.push(AccountMeta::new_readonly(marker(payment), false));
        let mut instructions =
            vec![limit, ComputeBudgetInstruction::set_compute_unit_price(recipe.compute_price)];
        for holding in &self.route.holdings {
            // A token that is sold has its account already.
            if *holding != self.route.source || self.swap.order.sell.is_none() {
                let mint = address(&holding.mint)?;
                let program = holding.program();
                instructions
                    .push(create_associated_token_account_idempotent(wallet, wallet, &mint, &program));
            }
        }
        if self.swap.order.sell.is_none() {
            let source = self.route.source.address(wallet)?;
            let most = amount_of(self.swap.worst.sold)?;
            instructions.push(solana_system_interface::instruction::transfer(wallet, &source, most));
            instructions.push(sync_native(&TOKEN, &source).map_err(Error::internal)?);
        }
        let mut accounts = Vec::new();
        for named in &self.route.accounts {
            let pubkey = address(&named.address)?;
            accounts.push(AccountMeta {
                pubkey,
                is_signer: pubkey == *wallet,
                is_writable: named.is_writable,
            });
        }
        instructions.push(Instruction { program_id: PROGRAM, accounts, data: self.route.data.0.clone() });
        if let Some(wrapping) = self.wrapping_account()? {
            instructions
                .push(close_account(&TOKEN, &wrapping, wallet, wallet, &[]).map_err(Error::internal)?);
        }
        Ok(instructions)
    }

    /// The bytes to sign.
    pub fn message(&self, recipe: &Recipe, payment: Uuid) -> Result<Vec<u8>> {
        let mut tables = Vec::new();
        for (table, entries) in self.route.tables.iter().zip(&recipe.tables) {
            let addresses = entries.iter().map(address).collect::<Result<_>>()?;
            tables.push(AddressLookupTableAccount { key: address(table)?, addresses });
        }
        let blockhash: Hash = recipe.blockhash.parse().map_err(Error::internal)?;
        let instructions = self.instructions(recipe, payment)?;
        let message = v0::Message::try_compile(&self.wallet, &instructions, &tables, blockhash)
            .map_err(|_| refused("is too large"))?
            .serialize();
        if 1 + SIGNATURE_BYTES + message.len() > MAX_TRANSACTION_BYTES {
            return Err(refused("is too large"));
        }
        Ok(message)
    }
}
