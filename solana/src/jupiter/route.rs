//! What is taken from Jupiter's answer, once each instruction in it is known.

use agentpay_protocol::account::{AccountId, HexBytes};
use agentpay_protocol::swap::{Size, Trade};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use solana_address::Address;

use super::api::{ApiInstruction, Instructions};
use crate::address::{account, address};
use crate::mint::{TOKEN, TOKEN_2022, associated_account, is_token_program};
use crate::transaction::amount_of;

pub const PROGRAM: Address = Address::from_str_const("JUP6LkbZbjS1jKKwapdHNy74zcZ3tLUZoi5QNyVTaV4");
pub const WRAPPED_SOL: Address = spl_token_interface::native_mint::ID;
const ASSOCIATED_ACCOUNTS: Address = spl_associated_token_account_interface::program::ID;
const CREATE_IDEMPOTENT: [u8; 1] = [1];
/// The wallet pays rent for each.
const MAX_TOKEN_ACCOUNTS: usize = 5;
const MAX_TABLES: usize = 8;
const MAX_ROUTE_ACCOUNTS: usize = 256;
const MAX_ROUTE_BYTES: usize = 1_024;
/// The exact amount, the quoted amount of the other side, the slippage, and two kinds of fee.
const TERMS_BYTES: usize = 8 + 8 + 2 + 2 + 2;

/// One of the wallet's associated token accounts.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Holding {
    pub mint: AccountId,
    pub is_token_2022: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct RouteAccount {
    pub address: AccountId,
    pub is_writable: bool,
}

/// The data of a swap's plan.
#[derive(Clone, Serialize, Deserialize)]
pub struct Route {
    /// They are opened first, if they are not there yet.
    pub holdings: Vec<Holding>,
    pub source: Holding,
    pub destination: Holding,
    /// Of the instruction of Jupiter's program.
    pub accounts: Vec<RouteAccount>,
    pub data: HexBytes,
    terms_at: usize,
    pub tables: Vec<AccountId>,
}

/// Where an instruction of Jupiter's program has what we check. Accounts are given by their places.
struct Layout {
    name: &'static str,
    authority: usize,
    source: usize,
    destination: usize,
    /// An optional account that gets the proceeds instead. The program's own address stands for none.
    other_destination: Option<usize>,
    terms_at: usize,
}

const fn direct(name: &'static str) -> Layout {
    Layout { name, authority: 0, source: 1, destination: 2, other_destination: Some(7), terms_at: 8 }
}

const fn shared(name: &'static str) -> Layout {
    Layout { name, authority: 1, source: 2, destination: 5, other_destination: None, terms_at: 9 }
}

/// The older instructions have their terms after the route, where only a reader of every route finds them.
const EXACT_INPUT: [Layout; 2] = [direct("route_v2"), shared("shared_accounts_route_v2")];
const EXACT_OUTPUT: [Layout; 2] =
    [direct("exact_out_route_v2"), shared("shared_accounts_exact_out_route_v2")];

pub fn refused(what: &str) -> Error {
    Error::new(Code::TransactionRefused, format!("Jupiter's transaction {what}")).hint("nothing was signed")
}

fn unknown(instruction: &ApiInstruction) -> Error {
    refused(&format!("has an instruction for {} that no swap needs", quoted(&instruction.program_id)))
}

fn parsed(text: &str) -> Result<Address> {
    text.parse().map_err(|_| refused("has an address that cannot be read"))
}

fn addresses(instruction: &ApiInstruction) -> Result<Vec<Address>> {
    instruction.accounts.iter().map(|named| parsed(&named.pubkey)).collect()
}

fn data_of(instruction: &ApiInstruction) -> Result<Vec<u8>> {
    BASE64_STANDARD.decode(&instruction.data).map_err(|_| refused("has data that cannot be read"))
}

impl Holding {
    pub fn new(mint: Address, program: Address) -> Self {
        Self { mint: account(mint), is_token_2022: program == TOKEN_2022 }
    }

    pub fn program(&self) -> Address {
        if self.is_token_2022 { TOKEN_2022 } else { TOKEN }
    }

    pub fn address(&self, wallet: &Address) -> Result<Address> {
        Ok(associated_account(wallet, &address(&self.mint)?, &self.program()))
    }

    fn opened_by(instruction: &ApiInstruction, wallet: Address) -> Result<Self> {
        if parsed(&instruction.program_id)? == ASSOCIATED_ACCOUNTS
            && data_of(instruction)? == CREATE_IDEMPOTENT
            && let [_payer, _account, owner, mint, _system, program] = addresses(instruction)?[..]
            && owner == wallet
            && is_token_program(&program)
        {
            return Ok(Self::new(mint, program));
        }
        Err(unknown(instruction))
    }
}

impl Layout {
    fn of(data: &[u8], size: Size) -> Result<&'static Self> {
        let known: &'static [Self] = match size {
            Size::Sell(_) => &EXACT_INPUT,
            Size::Buy(_) => &EXACT_OUTPUT,
        };
        for layout in known {
            let name = Sha256::digest(format!("global:{}", layout.name));
            if data.starts_with(&name[..8]) && data.len() >= layout.terms_at + TERMS_BYTES {
                return Ok(layout);
            }
        }
        Err(refused("uses an instruction of Jupiter's program that AgentPay cannot read"))
    }

    fn check_accounts(&self, named: &[Address], wallet: Address, from: Address, to: Address) -> Result<()> {
        if named.get(self.authority) != Some(&wallet) || named.get(self.source) != Some(&from) {
            return Err(refused("sells from another account than the one that was asked for"));
        }
        let is_diverted = self
            .other_destination
            .is_some_and(|at| named.get(at) != Some(&PROGRAM) && named.get(at) != Some(&to));
        if named.get(self.destination) != Some(&to) || is_diverted {
            return Err(refused("sends the proceeds to another account than the wallet's"));
        }
        Ok(())
    }
}

impl Route {
    pub fn from_api(
        answer: &Instructions,
        wallet: Address,
        size: Size,
        source: Holding,
        destination: Holding,
    ) -> Result<Self> {
        let mut others = answer
            .other_instructions
            .iter()
            .chain(&answer.cleanup_instruction)
            .chain(&answer.tip_instruction);
        if let Some(other) = others.next() {
            return Err(unknown(other));
        }
        let mut holdings = vec![source.clone(), destination.clone()];
        for instruction in &answer.setup_instructions {
            let holding = Holding::opened_by(instruction, wallet)?;
            if !holdings.contains(&holding) {
                holdings.push(holding);
            }
        }
        let swap = &answer.swap_instruction;
        if parsed(&swap.program_id)? != PROGRAM {
            return Err(unknown(swap));
        }
        let named = addresses(swap)?;
        let data = data_of(swap)?;
        let layout = Layout::of(&data, size)?;
        layout.check_accounts(&named, wallet, source.address(&wallet)?, destination.address(&wallet)?)?;
        let mut accounts = Vec::new();
        for (given, named) in swap.accounts.iter().zip(named) {
            if given.is_signer && named != wallet {
                return Err(refused("needs somebody else's signature"));
            }
            accounts.push(RouteAccount { address: account(named), is_writable: given.is_writable });
        }
        let tables = answer.tables().map(|table| parsed(table).map(account)).collect::<Result<Vec<_>>>()?;
        if holdings.len() > MAX_TOKEN_ACCOUNTS
            || tables.len() > MAX_TABLES
            || accounts.len() > MAX_ROUTE_ACCOUNTS
            || data.len() > MAX_ROUTE_BYTES
        {
            return Err(refused("is too large"));
        }
        let terms_at = layout.terms_at;
        Ok(Self { holdings, source, destination, accounts, data: HexBytes(data), terms_at, tables })
    }

    /// Has the program itself fail beyond `worst`: that stands as the quote, with no slippage and no fees.
    pub fn limit_to(&mut self, size: Size, worst: Trade) -> Result<()> {
        let (exact, limit) = match size {
            Size::Sell(_) => (worst.sold, worst.bought),
            Size::Buy(_) => (worst.bought, worst.sold),
        };
        let mut terms = [amount_of(exact)?.to_le_bytes(), amount_of(limit)?.to_le_bytes()].concat();
        terms.resize(TERMS_BYTES, 0);
        self.data.0.splice(self.terms_at..self.terms_at + TERMS_BYTES, terms);
        Ok(())
    }
}
