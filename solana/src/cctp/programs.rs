//! The programs' addresses, as Circle's own packages list them, and the accounts that derive from those.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::cctp::{Deployment, MAINNET_API, TESTNET_API};
use agentpay_protocol::{Result, U256};
use agentpay_rail::CctpRail;
use solana_address::Address;

use crate::address::address;
use crate::builtin::{CLUSTERS, MAINNET_ID};
use crate::mint::{TOKEN, associated_account};

const DOMAIN: u32 = 5;
const MESSENGER: &str = "CCTPV2vPZJS2u2BBsUoscuikbYjnpFmbFsvVuJdgUMQe";
const TRANSMITTER: &str = "CCTPV2Sm4AdWt5296sk4P66VBZ7bEhcARwFaaS9YPbeC";
const MAINNET_TABLE: &str = "qj4EYgsGpnRdt9rvQW3wWZR8JVaKPg9rG9EB8DNgfz8";
const DEVNET_TABLE: &str = "29VCJ73d5aR5dE6oxaUkipntw1tFzDDKNLqrXE2ujWHW";

pub fn is_circles(program: &str) -> bool {
    program == MESSENGER || program == TRANSMITTER
}

/// Without this lookup table of Circle's, a mint does not fit into a transaction.
pub fn table_on(network_id: &str) -> AccountId {
    AccountId::from_canonical(if network_id == MAINNET_ID { MAINNET_TABLE } else { DEVNET_TABLE })
}

pub fn address_of(word: U256) -> Address {
    Address::new_from_array(word.to_be_bytes())
}

fn word_of(address: Address) -> U256 {
    U256::from_be_bytes(address.to_bytes())
}

pub struct SolanaCctp;

impl CctpRail for SolanaCctp {
    fn built_in(&self, network: &str) -> Option<Deployment> {
        let cluster = CLUSTERS.iter().find(|cluster| cluster.id == network)?;
        let (_, usdc, _) = cluster.tokens.iter().find(|(symbol, ..)| *symbol == "USDC")?;
        Some(Deployment {
            domain: DOMAIN,
            token: AccountId::from_canonical(*usdc),
            messenger: AccountId::from_canonical(MESSENGER),
            transmitter: AccountId::from_canonical(TRANSMITTER),
            api_url: (if network == MAINNET_ID { MAINNET_API } else { TESTNET_API }).into(),
        })
    }

    fn word_of(&self, account: &AccountId) -> Result<U256> {
        address(account).map(word_of)
    }

    fn recipient_word(&self, owner: &AccountId, token: &AccountId) -> Result<U256> {
        Ok(word_of(associated_account(&address(owner)?, &address(token)?, &TOKEN)))
    }

    fn recipient_of(&self, _: U256) -> Option<AccountId> {
        None
    }
}

pub struct Programs {
    pub messenger: Address,
    pub transmitter: Address,
    pub token: Address,
}

fn derived(program: &Address, seeds: &[&[u8]]) -> Address {
    Address::find_program_address(seeds, program).0
}

impl Programs {
    pub fn of(deployment: &Deployment) -> Result<Self> {
        Ok(Self {
            messenger: address(&deployment.messenger)?,
            transmitter: address(&deployment.transmitter)?,
            token: address(&deployment.token)?,
        })
    }

    pub fn transmitter_state(&self) -> Address {
        derived(&self.transmitter, &[b"message_transmitter"])
    }

    pub fn transmitter_authority(&self) -> Address {
        derived(&self.transmitter, &[b"message_transmitter_authority", self.messenger.as_array()])
    }

    pub fn used_nonce(&self, nonce: U256) -> Address {
        derived(&self.transmitter, &[b"used_nonce", &nonce.to_be_bytes::<32>()])
    }

    pub fn messenger_state(&self) -> Address {
        derived(&self.messenger, &[b"token_messenger"])
    }

    pub fn sender_authority(&self) -> Address {
        derived(&self.messenger, &[b"sender_authority"])
    }

    pub fn denylisting(&self, owner: &Address) -> Address {
        derived(&self.messenger, &[b"denylist_account", owner.as_array()])
    }

    pub fn remote_messenger(&self, domain: u32) -> Address {
        derived(&self.messenger, &[b"remote_token_messenger", domain.to_string().as_bytes()])
    }

    pub fn minter_state(&self) -> Address {
        derived(&self.messenger, &[b"token_minter"])
    }

    pub fn local_token(&self) -> Address {
        derived(&self.messenger, &[b"local_token", self.token.as_array()])
    }

    pub fn token_pair(&self, domain: u32, remote_token: U256) -> Address {
        let domain = domain.to_string();
        derived(&self.messenger, &[b"token_pair", domain.as_bytes(), &remote_token.to_be_bytes::<32>()])
    }

    pub fn custody(&self) -> Address {
        derived(&self.messenger, &[b"custody", self.token.as_array()])
    }

    pub fn event_authority(program: &Address) -> Address {
        derived(program, &[b"__event_authority"])
    }
}
