//! Mints and token accounts, of the Token program and of Token-2022.

use agentpay_protocol::{Error, Result};
use solana_address::Address;
use solana_program_pack::Pack;
use spl_associated_token_account_interface::address::get_associated_token_address_with_program_id;
use spl_token_interface::state;

use crate::node::{Account, Node};

pub const TOKEN: Address = spl_token_interface::ID;
pub const TOKEN_2022: Address = Address::from_str_const("TokenzQdBNbLqP5VEhdkAS6EPFLC1PHnBqCXEpPxuEb");

/// With extensions, a mint is padded to a token account's size. A byte for its kind follows, and then each
/// extension's number, length and value.
const KIND_AT: usize = state::Account::LEN;
const KIND_MINT: u8 = 1;
const EXTENSION_HEADER_BYTES: usize = 4;

const TRANSFER_FEE: u16 = 1;
const TRANSFER_HOOK: u16 = 14;
const PAUSABLE: u16 = 26;

/// They change neither what a transfer takes nor what its amount means.
const HARMLESS: [u16; 11] = [
    3,  // mint close authority
    4,  // confidential transfers, which a holder must opt into
    6,  // default account state
    12, // permanent delegate, which is the issuer's power, as freezing is
    16, // fees of confidential transfers
    18, // metadata pointer
    19, // metadata
    20, // group pointer
    21, // group
    22, // member pointer
    23, // member
];

#[derive(Clone)]
pub struct Mint {
    pub address: Address,
    pub program: Address,
    pub decimals: u8,
    extensions: Vec<Extension>,
}

#[derive(Clone)]
struct Extension {
    number: u16,
    value: Vec<u8>,
}

pub struct TokenAccount {
    pub mint: Address,
    pub owner: Address,
    pub amount: u64,
    pub is_frozen: bool,
    /// With what it may still take. An account has one at most, and none once that is used up.
    pub delegate: Option<(Address, u64)>,
}

pub fn is_token_program(program: &Address) -> bool {
    *program == TOKEN || *program == TOKEN_2022
}

pub fn associated_account(owner: &Address, mint: &Address, program: &Address) -> Address {
    get_associated_token_address_with_program_id(owner, mint, program)
}

/// Whether an account of a token program is a mint, and not a token account.
pub fn is_mint(data: &[u8]) -> bool {
    data.len() == state::Mint::LEN || data.get(KIND_AT) == Some(&KIND_MINT)
}

fn read_extensions(data: &[u8]) -> Option<Vec<Extension>> {
    let mut extensions = Vec::new();
    let mut rest = data.get(KIND_AT + 1..).unwrap_or_default();
    while let Some((header, after)) = rest.split_first_chunk::<EXTENSION_HEADER_BYTES>() {
        let number = u16::from_le_bytes([header[0], header[1]]);
        // Zero marks room that is not used yet.
        if number == 0 {
            break;
        }
        let (value, after) = after.split_at_checked(u16::from_le_bytes([header[2], header[3]]).into())?;
        extensions.push(Extension { number, value: value.to_vec() });
        rest = after;
    }
    Some(extensions)
}

impl Extension {
    /// What it is, if it keeps us from saying what a transfer does.
    fn obstacle(&self) -> Option<String> {
        let name = match self.number {
            TRANSFER_FEE | PAUSABLE => return None,
            // The hook's program follows its authority. Several stablecoins leave it empty.
            TRANSFER_HOOK if self.value.get(32..64) == Some(&[0; 32]) => return None,
            TRANSFER_HOOK => "a transfer hook (TransferHook), which runs a program of the issuer's",
            9 => "the extension NonTransferable",
            10 => "interest (InterestBearingConfig), so its amounts are not what wallets show",
            24 => "the extension ConfidentialMintBurn",
            25 => "scaled amounts (ScaledUiAmount), so its amounts are not what wallets show",
            number if HARMLESS.contains(&number) => return None,
            number => return Some(format!("the unknown extension number {number}")),
        };
        Some(name.into())
    }

    /// The size of the extension that each of the mint's token accounts then has.
    fn bytes_in_account(&self) -> usize {
        match self.number {
            TRANSFER_FEE => EXTENSION_HEADER_BYTES + 8,
            TRANSFER_HOOK => EXTENSION_HEADER_BYTES + 1,
            PAUSABLE => EXTENSION_HEADER_BYTES,
            _ => 0,
        }
    }
}

/// One of a mint's two fee schedules: an epoch, the highest fee, and basis points.
fn fee_by_schedule(schedule: &[u8], amount: u64) -> Option<u64> {
    let most = u64::from_le_bytes(schedule.get(8..16)?.try_into().ok()?);
    let basis_points = u16::from_le_bytes(schedule.get(16..18)?.try_into().ok()?);
    let fee = (u128::from(amount) * u128::from(basis_points)).div_ceil(10_000);
    Some(u64::try_from(fee).unwrap_or(u64::MAX).min(most))
}

impl Mint {
    pub async fn fetch(node: &Node, address: Address) -> Result<Self> {
        let [account] = node.accounts([address]).await?;
        Self::read(address, account.as_ref())
    }

    pub fn read(address: Address, account: Option<&Account>) -> Result<Self> {
        let no_mint = || {
            Error::invalid(format!("{address} is not a token's mint on this network"))
                .hint("check the token's address and the network")
        };
        let account = account.ok_or_else(no_mint)?;
        if !is_token_program(&account.owner) || !is_mint(&account.data) {
            return Err(no_mint());
        }
        let base = state::Mint::unpack(&account.data[..state::Mint::LEN]).map_err(|_| no_mint())?;
        let Some(extensions) = read_extensions(&account.data) else {
            return Err(Error::invalid(format!("the extensions of the token {address} cannot be read")));
        };
        Ok(Self { address, program: account.owner, decimals: base.decimals, extensions })
    }

    /// Fails for an extension that keeps us from saying what a transfer does.
    pub fn require_plain(&self) -> Result<()> {
        match self.extensions.iter().find_map(Extension::obstacle) {
            Some(what) => Err(Error::invalid(format!("the token {} has {what}", self.address))
                .hint("AgentPay cannot judge what a transfer of it does, so pay with another token")),
            None => Ok(()),
        }
    }

    /// The most that the token keeps back from the payee. The fee can change at the end of an epoch.
    pub fn transfer_fee(&self, amount: u64) -> u64 {
        let Some(config) = self.extensions.iter().find(|extension| extension.number == TRANSFER_FEE) else {
            return 0;
        };
        // Two authorities and the amount that is withheld come first.
        let schedules = config.value.get(72..).unwrap_or_default();
        schedules.chunks(18).filter_map(|schedule| fee_by_schedule(schedule, amount)).max().unwrap_or(0)
    }

    /// The size of a new associated token account.
    pub fn account_bytes(&self) -> usize {
        if self.program == TOKEN {
            return state::Account::LEN;
        }
        // Each has its kind, and the empty extension that fixes its owner.
        let own = KIND_AT + 1 + EXTENSION_HEADER_BYTES;
        own + self.extensions.iter().map(Extension::bytes_in_account).sum::<usize>()
    }
}

impl TokenAccount {
    /// `None` for anything else, such as lamports that were sent to the address of a future token account.
    pub fn read(account: Option<&Account>) -> Option<Self> {
        let account =
            account.filter(|account| is_token_program(&account.owner) && !is_mint(&account.data))?;
        let base = state::Account::unpack(account.data.get(..state::Account::LEN)?).ok()?;
        Some(Self {
            mint: base.mint,
            owner: base.owner,
            amount: base.amount,
            is_frozen: base.is_frozen(),
            delegate: Option::from(base.delegate).map(|delegate| (delegate, base.delegated_amount)),
        })
    }

    pub fn delegated_to(&self, wallet: &Address) -> u64 {
        self.delegate.filter(|(delegate, _)| delegate == wallet).map_or(0, |(_, amount)| amount)
    }
}
