//! The bytes of a burn, of a mint, and of the token account that a mint may need first.

use agentpay_protocol::account::{AccountId, HexBytes};
use agentpay_protocol::cctp::{Attested, BurnTerms, Deployment, MESSAGE_BYTES};
use agentpay_protocol::plan::{Flow, Message, Plan};
use agentpay_protocol::{Error, Result, U256};
use ed25519_dalek::{Signer, SigningKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use solana_address::Address;
use solana_compute_budget_interface::ComputeBudgetInstruction;
use solana_instruction::{AccountMeta, Instruction};
use solana_message::{AddressLookupTableAccount, Hash, MESSAGE_VERSION_PREFIX, v0};
use spl_associated_token_account_interface::instruction::create_associated_token_account_idempotent;
use uuid::Uuid;

use super::programs::{Programs, address_of};
use crate::address::address;
use crate::mint::{TOKEN, associated_account};
use crate::transaction::{SIGNATURE_BYTES, amount_of, marker};

/// It starts a plan's data. No transfer's terms do, as those are JSON.
const TAG: &[u8] = b"cctp";
const MAX_TRANSACTION_BYTES: usize = 1_232;
const SYSTEM: Address = solana_system_interface::program::ID;
/// The sizes of the accounts that the calls open. The first keeps a burn's message for Circle to read.
const EVENT_BYTES: usize = 52 + MESSAGE_BYTES;
pub const USED_NONCE_BYTES: usize = 9;
pub const TOKEN_ACCOUNT_BYTES: usize = 165;

#[derive(Serialize, Deserialize)]
pub struct Call {
    pub wallet: AccountId,
    pub deployment: Deployment,
    pub kind: Kind,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Burn(BurnTerms),
    OpenAccount { owner: AccountId },
    Mint(Mint),
}

#[derive(Serialize, Deserialize)]
pub struct Mint {
    pub source_domain: u32,
    pub source_token: U256,
    pub recipient_account: U256,
    /// The owner of the token account that gets Circle's fee.
    pub fee_recipient: AccountId,
    pub attested: Attested,
    pub table: AccountId,
    /// Entries are only ever added to a table, so these keep their places.
    pub table_entries: Vec<AccountId>,
}

/// What only a node could tell.
#[derive(Serialize, Deserialize)]
pub struct Recipe {
    pub blockhash: String,
    pub compute_limit: u32,
    pub compute_price: u64,
}

/// The eight bytes by which an Anchor program knows an instruction.
fn tag_of(name: &str) -> Vec<u8> {
    Sha256::digest(format!("global:{name}"))[..8].to_vec()
}

fn reads(address: Address) -> AccountMeta {
    AccountMeta::new_readonly(address, false)
}

fn writes(address: Address) -> AccountMeta {
    AccountMeta::new(address, false)
}

/// A burn opens an account for its message, which must sign for that. The account then belongs to Circle's
/// program, so this key guards nothing and need not be secret.
fn event_key(marker: &[u8]) -> SigningKey {
    SigningKey::from_bytes(
        &Sha256::new().chain_update("agentpay burn").chain_update(marker).finalize().into(),
    )
}

/// The whole transaction, if the message is a burn's.
pub fn with_event_signature(message: &[u8], signature: &[u8; SIGNATURE_BYTES]) -> Option<Vec<u8>> {
    let [MESSAGE_VERSION_PREFIX, 2, _, _, count, rest @ ..] = message else { return None };
    let keys: Vec<&[u8]> = rest.chunks_exact(32).take(usize::from(*count)).collect();
    let second_signer = *keys.get(1)?;
    let key =
        keys.iter().map(|key| event_key(key)).find(|key| key.verifying_key().as_bytes() == second_signer)?;
    Some([&[2][..], signature, &key.sign(message).to_bytes(), message].concat())
}

/// The terms in an instruction's data, if that is a burn which anybody may mint.
pub fn burn_terms(data: &[u8]) -> Option<BurnTerms> {
    let rest = data.strip_prefix(&tag_of("deposit_for_burn")[..])?;
    let (amount, rest) = rest.split_first_chunk::<8>()?;
    let (domain, rest) = rest.split_first_chunk::<4>()?;
    let (recipient, rest) = rest.split_first_chunk::<32>()?;
    let (max_fee, rest) = rest.strip_prefix(&[0; 32])?.split_first_chunk::<8>()?;
    Some(BurnTerms {
        to_domain: u32::from_le_bytes(*domain),
        recipient_word: U256::from_be_bytes(*recipient),
        amount: U256::from(u64::from_le_bytes(*amount)),
        max_fee: U256::from(u64::from_le_bytes(*max_fee)),
        is_fast: BurnTerms::is_fast_finality(u32::from_le_bytes(*rest.first_chunk::<4>()?)),
    })
}

fn burn(programs: &Programs, wallet: Address, terms: &BurnTerms, marker: &Address) -> Result<Instruction> {
    let event = Address::new_from_array(event_key(marker.as_array()).verifying_key().to_bytes());
    let mut data = tag_of("deposit_for_burn");
    data.extend(amount_of(terms.amount)?.to_le_bytes());
    data.extend(terms.to_domain.to_le_bytes());
    data.extend(terms.recipient_word.to_be_bytes::<32>());
    // No caller is named, so anybody may mint it.
    data.extend([0; 32]);
    data.extend(amount_of(terms.max_fee)?.to_le_bytes());
    data.extend(BurnTerms::finality_of(terms.is_fast).to_le_bytes());
    let accounts = vec![
        AccountMeta::new_readonly(wallet, true),
        AccountMeta::new(wallet, true),
        reads(programs.sender_authority()),
        writes(associated_account(&wallet, &programs.token, &TOKEN)),
        reads(programs.denylisting(&wallet)),
        writes(programs.transmitter_state()),
        reads(programs.messenger_state()),
        reads(programs.remote_messenger(terms.to_domain)),
        reads(programs.minter_state()),
        writes(programs.local_token()),
        writes(programs.token),
        AccountMeta::new(event, true),
        reads(programs.transmitter),
        reads(programs.messenger),
        reads(TOKEN),
        reads(SYSTEM),
        reads(Programs::event_authority(&programs.messenger)),
        reads(programs.messenger),
    ];
    Ok(Instruction { program_id: programs.messenger, accounts, data })
}

fn mint(programs: &Programs, wallet: Address, mint: &Mint) -> Result<Instruction> {
    let mut data = tag_of("receive_message");
    for bytes in [&mint.attested.message.0, &mint.attested.attestation.0] {
        data.extend(u32::try_from(bytes.len()).map_err(Error::internal)?.to_le_bytes());
        data.extend(bytes);
    }
    let accounts = vec![
        AccountMeta::new(wallet, true),
        AccountMeta::new_readonly(wallet, true),
        reads(programs.transmitter_authority()),
        reads(programs.transmitter_state()),
        writes(programs.used_nonce(mint.attested.nonce())),
        reads(programs.messenger),
        reads(SYSTEM),
        reads(Programs::event_authority(&programs.transmitter)),
        reads(programs.transmitter),
        // The transmitter hands the rest on to the messenger.
        reads(programs.messenger_state()),
        reads(programs.remote_messenger(mint.source_domain)),
        writes(programs.minter_state()),
        writes(programs.local_token()),
        reads(programs.token_pair(mint.source_domain, mint.source_token)),
        writes(associated_account(&address(&mint.fee_recipient)?, &programs.token, &TOKEN)),
        writes(address_of(mint.recipient_account)),
        writes(programs.custody()),
        reads(TOKEN),
        reads(Programs::event_authority(&programs.messenger)),
        reads(programs.messenger),
    ];
    Ok(Instruction { program_id: programs.transmitter, accounts, data })
}

impl Call {
    /// `None` for a plan that is not CCTP's.
    pub fn of(plan: &Plan) -> Result<Option<Self>> {
        let Plan::Transaction { message, .. } = plan else { return Ok(None) };
        let Some(json) = message.data.0.strip_prefix(TAG) else { return Ok(None) };
        serde_json::from_slice(json).map(Some).map_err(Error::internal)
    }

    pub(super) fn into_plan(self, flows: Vec<Flow>) -> Result<Plan> {
        let data = HexBytes([TAG, &serde_json::to_vec(&self).map_err(Error::internal)?].concat());
        let message = Message { to: Some(self.deployment.messenger), data, ..Message::empty(&self.wallet) };
        Ok(Plan::transaction(message, flows))
    }

    /// An address by which its transactions can be found. A mint has no room for one of its own.
    pub fn marker(&self, payment: Uuid) -> Result<Address> {
        match &self.kind {
            Kind::Mint(mint) => Ok(Programs::of(&self.deployment)?.used_nonce(mint.attested.nonce())),
            Kind::Burn(_) | Kind::OpenAccount { .. } => Ok(marker(payment)),
        }
    }

    pub(super) fn signatures(&self) -> u8 {
        if matches!(self.kind, Kind::Burn(_)) { 2 } else { 1 }
    }

    /// The size of the account whose rent it pays.
    pub(super) fn opened_bytes(&self) -> usize {
        match self.kind {
            Kind::Burn(_) => EVENT_BYTES,
            Kind::OpenAccount { .. } => TOKEN_ACCOUNT_BYTES,
            Kind::Mint(_) => USED_NONCE_BYTES,
        }
    }

    pub(super) fn instruction(&self, payment: Uuid) -> Result<Instruction> {
        let programs = Programs::of(&self.deployment)?;
        let wallet = address(&self.wallet)?;
        match &self.kind {
            Kind::Burn(terms) => burn(&programs, wallet, terms, &marker(payment)),
            Kind::OpenAccount { owner } => Ok(create_associated_token_account_idempotent(
                &wallet,
                &address(owner)?,
                &programs.token,
                &TOKEN,
            )),
            Kind::Mint(terms) => mint(&programs, wallet, terms),
        }
    }

    pub(super) fn message(&self, recipe: &Recipe, payment: Uuid) -> Result<Vec<u8>> {
        let mut limit = ComputeBudgetInstruction::set_compute_unit_limit(recipe.compute_limit);
        let price = ComputeBudgetInstruction::set_compute_unit_price(recipe.compute_price);
        let mut tables = Vec::new();
        if let Kind::Mint(mint) = &self.kind {
            let addresses = mint.table_entries.iter().map(address).collect::<Result<_>>()?;
            tables.push(AddressLookupTableAccount { key: address(&mint.table)?, addresses });
        } else {
            // That program looks at no accounts.
            limit.accounts.push(reads(marker(payment)));
        }
        let instructions = [limit, price, self.instruction(payment)?];
        let blockhash: Hash = recipe.blockhash.parse().map_err(Error::internal)?;
        let message = v0::Message::try_compile(&address(&self.wallet)?, &instructions, &tables, blockhash);
        let message = message.map_err(Error::internal)?.serialize();
        if 1 + usize::from(self.signatures()) * SIGNATURE_BYTES + message.len() > MAX_TRANSACTION_BYTES {
            return Err(Error::invalid(
                "a mint does not fit into a Solana transaction with Circle's lookup table",
            ));
        }
        Ok(message)
    }

    /// The bytes to sign.
    pub fn build(&self, recipe: &[u8], payment: Uuid) -> Result<Vec<u8>> {
        self.message(&serde_json::from_slice(recipe).map_err(Error::internal)?, payment)
    }
}
