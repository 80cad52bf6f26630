//! What a family of networks can say without a node.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::{Intention, Price};
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::{Authorization, Plan};
use agentpay_protocol::price::PriceSource;
use agentpay_protocol::treasury::Source;
use agentpay_protocol::{Error, Result};
use uuid::Uuid;

use crate::cctp::CctpRail;
use crate::channels::ChannelRail;
use crate::draft::{Draft, Order};

pub struct BuildRequest<'a> {
    pub network: &'a Network,
    /// For a rail that must keep equal payments under one guard apart.
    pub payment: Uuid,
    pub plan: &'a Plan,
    pub intention: Intention,
    pub guard: Guard,
    pub price: Price,
    /// Where a token pays the fee.
    pub fee_token: Option<&'a AccountId>,
    /// That of the quote. It is empty for a replacement.
    pub recipe: &'a [u8],
    /// The payload and the signature that the transaction carries inside it.
    pub enclosed: Option<(&'a [u8], &'a [u8])>,
}

pub struct Assembled {
    /// The id under which the chain will know it. Where another's signature will be that, it is the
    /// wallet's own.
    pub hash: String,
    /// What is sent to a node; empty for a signature that is no transaction.
    pub raw: Vec<u8>,
}

/// The error for what a family of networks does not have.
pub fn unsupported(what: &str) -> Error {
    Error::invalid(format!("this network does not support {what}"))
}

/// Every method is a pure function. Networks are named by their CAIP-2 ids.
pub trait Rail: Send + Sync {
    /// The part of its networks' ids before the colon.
    fn namespace(&self) -> &'static str;

    /// As people write it, such as `EVM`. In lower case, it is what output gives as `family`.
    fn family(&self) -> &'static str;

    /// The number that output gives as `chain_id`. It is 0 in a family whose networks have none.
    fn chain_id(&self, network: &str) -> Result<u64>;

    fn native_decimals(&self) -> u8;

    /// Whether the text is meant as an account, even a mistyped one, and so is never a name.
    fn looks_like_account(&self, typed: &str) -> bool;

    fn parse_account(&self, typed: &str) -> Result<AccountId>;

    /// The prefix and the account, if the text names a network before an account.
    fn split_prefix<'a>(&self, _typed: &'a str) -> Option<(&'a str, &'a str)> {
        None
    }

    /// The id of the network that a prefix names by this family's standards.
    fn network_of_prefix(&self, _prefix: &str) -> Option<String> {
        None
    }

    /// How to write an account, for a hint.
    fn account_format(&self) -> &'static str;

    /// A stored account in the spelling that people should see.
    fn show_account(&self, stored: &str) -> String;

    /// Without a token, that of the native one. Ids are stored in charges, so they never change.
    fn asset_id(&self, token: Option<&AccountId>) -> String;

    /// `None` for the native token.
    fn token_of(&self, asset_id: &str) -> Option<AccountId>;

    /// Encodes an order, and says what those bytes would do. It refuses options that it cannot honour.
    fn resolve(
        &self,
        network: &Network,
        wallet: &AccountId,
        order: Order,
        options: &TransactionOptions,
    ) -> Result<Draft>;

    /// As [`Self::resolve`], for a transfer whose tokens come from a treasury. Its flows have that as their
    /// owner.
    fn draw(
        &self,
        _network: &Network,
        _wallet: &AccountId,
        _source: &Source,
        _order: Order,
        _options: &TransactionOptions,
    ) -> Result<Draft> {
        Err(unsupported("treasuries"))
    }

    /// The bytes to sign, unless [`Self::payload_of`] gives others for them.
    fn build(&self, request: &BuildRequest) -> Result<Vec<u8>>;

    /// What the key signs, where that has only a hash of the bytes that were built.
    fn payload_of(&self, _built: &[u8]) -> Option<Vec<u8>> {
        None
    }

    /// Joins the bytes that were built with their signature.
    fn assemble(&self, payload: &[u8], signature: &[u8]) -> Result<Assembled>;

    /// The id of signed bytes that are no transaction.
    fn digest(&self, _payload: &[u8]) -> Result<String> {
        Err(unsupported("signatures other than transactions"))
    }

    /// Equal for authorizations of which only one can be used. It is stored, so it never changes.
    fn nonce_id(&self, _authorization: &Authorization) -> Result<String> {
        Err(unsupported("authorizations"))
    }

    fn channels(&self) -> Result<&dyn ChannelRail> {
        Err(unsupported("payment channels"))
    }

    /// The price that is built in for an asset. It goes by addresses, since anybody can choose a symbol.
    fn built_in_price(&self, _network: &str, _asset_id: &str) -> Option<PriceSource> {
        None
    }

    /// Whether tokens can be swapped on the network.
    fn has_exchange(&self, _network: &Network) -> bool {
        false
    }

    fn cctp(&self) -> Result<&dyn CctpRail> {
        Err(unsupported("bridging"))
    }

    /// The id by which a rule allows calls of a function, if the text names one.
    fn parse_function(&self, _typed: &str) -> Option<String> {
        None
    }

    /// The token that would pay a transaction's fee, as far as can be said without a node. `None` for the
    /// native token.
    fn fee_token(&self, _network: &Network, _plan: &Plan) -> Option<AccountId> {
        None
    }

    /// The least price that the options allow, with what they leave out as zero.
    fn price_of_options(&self, _options: &TransactionOptions) -> Price {
        Price::default()
    }

    /// The price of a transaction whose options leave nothing to ask a node. `None` if they do leave
    /// something.
    fn offline_price(
        &self,
        _network: &Network,
        _plan: &Plan,
        _options: &TransactionOptions,
    ) -> Option<Result<Price>> {
        None
    }
}

/// All families that a daemon knows.
#[derive(Clone, Copy)]
pub struct Rails(pub &'static [&'static dyn Rail]);

impl Rails {
    pub fn of(self, network: &str) -> Result<&'static dyn Rail> {
        let namespace = network.split(':').next().unwrap_or_default();
        let found = self.iter().find(|rail| rail.namespace() == namespace);
        found.ok_or_else(|| Error::internal(format!("no rail serves the network {network}")))
    }

    pub fn iter(self) -> impl Iterator<Item = &'static dyn Rail> {
        self.0.iter().copied()
    }

    /// The family whose accounts look like this text.
    pub fn of_account(self, typed: &str) -> Option<&'static dyn Rail> {
        self.iter().find(|rail| rail.looks_like_account(typed))
    }

    /// A stored account of any family, in the spelling that people should see.
    pub fn show_account(self, stored: &str) -> String {
        match self.of_account(stored) {
            Some(rail) => rail.show_account(stored),
            None => stored.into(),
        }
    }
}
