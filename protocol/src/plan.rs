//! What a payment will sign.
//!
//! A request's fingerprint is a hash of its plan's JSON. So a new field must be left out wherever it has
//! its default, or an old request would no longer match its retry.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::U256;
use crate::account::{AccountId, HexBytes};
use crate::call::{Scheme, Scope};
use crate::gasless::UserOperationTerms;
use crate::swap::Swap;
use crate::treasury::Source;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Plan {
    Transaction {
        message: Message,
        /// One for each of the action's first legs. A last leg without a flow is the native token.
        flows: Vec<Flow>,
        /// The flows come from a simulation, and the receipt corrects them.
        simulated: bool,
        delegate: Option<AccountId>,
    },
    /// Becomes a `Signature` when it is signed, since its deadline and nonce depend on when that is.
    Authorize {
        scheme: Scheme,
        flow: Flow,
        valid_for: u64,
        deadline: Option<u64>,
        nonce: Option<U256>,
    },
    Signature {
        payload: HexBytes,
        typed_data: Option<Value>,
        authorization: Option<Authorization>,
    },
}

/// A transaction without its guard, its fee and its signature.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message {
    pub from: AccountId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<AccountId>,
    /// Of the native token.
    pub value: U256,
    /// In the rail's own encoding.
    pub data: HexBytes,
    /// On Tempo, the calls that follow this one. All take effect, or none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub further_calls: Vec<Call>,
    /// A quote adds it, so no request's fingerprint has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user_operation: Option<Box<UserOperationTerms>>,
    /// How it gets to the chain.
    #[serde(default, skip_serializing_if = "Delivery::is_queued")]
    pub delivery: Delivery,
    /// The tokens come from there, and not from the wallet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub treasury: Option<Box<Source>>,
    /// The terms that `data` holds a swap to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub swap: Option<Box<Swap>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    pub to: AccountId,
    pub data: HexBytes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// On one of the account's nonces.
    #[default]
    Queued,
    /// The payee sends it before it expires.
    ByPayee,
    /// The payee sends it, and it is void unless somebody else pays its fee.
    Sponsored,
    /// It is no call, but a delegation of the wallet to `to`, which a user operation carries.
    Delegation,
}

impl Delivery {
    fn is_queued(&self) -> bool {
        *self == Self::Queued
    }
}

/// A part of a transfer's amount that goes to another account than the payee's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Split {
    pub to: AccountId,
    pub amount: U256,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memo: Option<String>,
}

/// What a payee asks of a transfer, besides its amount. A rail refuses what it cannot honour.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct PayeeTerms {
    /// It goes on the chain, where everybody can read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memo: Option<String>,
    /// Without a memo of the payee's, it carries one that no other payment has.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub needs_some_memo: bool,
    /// Accounts that the transfer names, so that the payee can find it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub references: Vec<AccountId>,
    /// A seller gets the signed transaction, checks its form and sends it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_sent_by_payee: bool,
    /// Somebody else's account, which signs too and pays the fee.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fee_payer: Option<AccountId>,
    /// Somebody else pays the fee, on a network where the transaction does not say who.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_sponsored: bool,
    /// They come out of the amount, and the payee gets the rest.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub splits: Vec<Split>,
}

/// Tokens that move, or that somebody is allowed to move.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub token: AccountId,
    pub owner: AccountId,
    pub to: AccountId,
    pub amount: U256,
    pub kind: FlowKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FlowKind {
    Transfer,
    SetAllowance,
    AddAllowance,
    SetPermit2Allowance,
}

/// A signature that lets somebody else take tokens.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Authorization {
    pub scheme: Scheme,
    pub token: AccountId,
    /// Permit2's messages name no owner: it is whoever signs.
    pub owner: Option<AccountId>,
    pub to: AccountId,
    pub amount: U256,
    pub nonce: U256,
    /// In a block later than this Unix time, the signature is void.
    pub deadline: u64,
    /// The deadline, or the end of the allowance that it sets, if that is later.
    pub lasts_until: u64,
    /// For a transfer that goes to `to` through a proxy, or through a seller's own spender.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub witness: Option<Witness>,
}

/// What a seller's Permit2 transfer is signed with, besides its amount.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Witness {
    Exact,
    Upto { facilitator: AccountId },
    Charge(Permit2Charge),
}

/// MPP's use of Permit2. With no proxy, the spender is held to the amounts and not to the payees.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Permit2Charge {
    pub spender: AccountId,
    /// 32 bytes in hex.
    pub challenge_hash: String,
    pub external_id: String,
    /// They come out of the amount, and the payee gets the rest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub splits: Vec<Split>,
}

impl Message {
    /// A payment of nothing to oneself, which does no more than use a nonce.
    pub fn empty(wallet: &AccountId) -> Self {
        Self {
            from: wallet.clone(),
            to: Some(wallet.clone()),
            value: U256::ZERO,
            data: HexBytes::default(),
            user_operation: None,
            further_calls: Vec::new(),
            delivery: Delivery::Queued,
            treasury: None,
            swap: None,
        }
    }

    pub fn calldata_bytes(&self) -> usize {
        self.data.0.len() + self.further_calls.iter().map(|call| call.data.0.len()).sum::<usize>()
    }
}

impl Flow {
    /// No honest amount comes near 2^128 base units; wallets write "for ever" as 2^160-1 or 2^256-1.
    pub fn is_unlimited(&self) -> bool {
        self.kind != FlowKind::Transfer && self.amount.bit_len() > 128
    }

    pub fn is_transfer_from(&self, wallet: &AccountId) -> bool {
        self.kind == FlowKind::Transfer && self.owner == *wallet
    }
}

impl FlowKind {
    pub fn of_scheme(scheme: Scheme) -> Self {
        match scheme {
            Scheme::Permit => Self::SetAllowance,
            Scheme::Permit2 => Self::SetPermit2Allowance,
            Scheme::Permit2Transfer | Scheme::TransferAuthorization | Scheme::ReceiveAuthorization => {
                Self::Transfer
            }
        }
    }

    /// Whether it replaces the allowance that was there.
    pub fn overwrites(self) -> bool {
        matches!(self, Self::SetAllowance | Self::SetPermit2Allowance)
    }
}

impl Authorization {
    pub fn flow(&self, wallet: &AccountId) -> Flow {
        Flow {
            token: self.token.clone(),
            owner: wallet.clone(),
            to: self.to.clone(),
            amount: self.amount,
            kind: FlowKind::of_scheme(self.scheme),
        }
    }

    /// Otherwise whoever uses the signature chooses the payee.
    pub fn has_fixed_payee(&self) -> bool {
        self.scheme != Scheme::Permit2Transfer
            || matches!(self.witness, Some(Witness::Exact | Witness::Upto { .. }))
    }
}

impl Plan {
    /// A transaction that is known to do just what `flows` and its value say.
    pub fn transaction(message: Message, flows: Vec<Flow>) -> Self {
        Self::Transaction { message, flows, simulated: false, delegate: None }
    }

    /// A transaction that gives the exchange which it calls at most what the swap may sell.
    pub fn of_swap(mut message: Message, swap: Swap) -> Self {
        let mut flows = Vec::new();
        let amount = swap.worst.sold;
        match (swap.order.sell.clone(), message.to.clone()) {
            (Some(token), Some(to)) => {
                flows.push(Flow { token, owner: message.from.clone(), to, amount, kind: FlowKind::Transfer });
            }
            _ => message.value = amount,
        }
        message.swap = Some(Box::new(swap));
        Self::transaction(message, flows)
    }

    pub fn swap(&self) -> Option<&Swap> {
        let Self::Transaction { message, .. } = self else { return None };
        message.swap.as_deref()
    }

    /// Whom a transaction goes to.
    pub fn callee(&self) -> Option<&AccountId> {
        let Self::Transaction { message, .. } = self else { return None };
        message.to.as_ref()
    }

    pub fn flows(&self, wallet: &AccountId) -> Vec<Flow> {
        match self {
            Self::Transaction { flows, .. } => flows.clone(),
            Self::Authorize { flow, .. } => vec![flow.clone()],
            Self::Signature { authorization: Some(authorization), .. } => vec![authorization.flow(wallet)],
            Self::Signature { authorization: None, .. } => Vec::new(),
        }
    }

    pub fn authorization(&self) -> Option<&Authorization> {
        match self {
            Self::Signature { authorization, .. } => authorization.as_ref(),
            Self::Transaction { .. } | Self::Authorize { .. } => None,
        }
    }

    /// The treasury that it draws on.
    pub fn treasury(&self) -> Option<&Source> {
        match self {
            Self::Transaction { message, .. } => message.treasury.as_deref(),
            Self::Authorize { .. } | Self::Signature { .. } => None,
        }
    }

    pub fn is_user_operation(&self) -> bool {
        matches!(self, Self::Transaction { message, .. } if message.user_operation.is_some())
    }

    /// Whether it is a delegation with no transaction around it.
    pub fn is_bare_delegation(&self) -> bool {
        matches!(self, Self::Transaction { message, .. } if message.delivery == Delivery::Delegation)
    }

    /// Whether it is a signature that no chain will show.
    pub fn is_message(&self) -> bool {
        matches!(self, Self::Signature { authorization: None, .. })
    }

    /// Scopes go by what a spend does, not by the command that asked for it.
    pub fn scopes(&self, wallet: &AccountId) -> Vec<Scope> {
        let mut scopes = Vec::new();
        for flow in self.flows(wallet) {
            scopes.push(if flow.kind == FlowKind::Transfer { Scope::Transfer } else { Scope::Approve });
        }
        if let Self::Transaction { message, delegate, simulated, .. } = self {
            if message.data.0.is_empty() || !message.value.is_zero() {
                scopes.push(Scope::Transfer);
            }
            if *simulated || delegate.is_some() {
                scopes.push(Scope::Call);
            }
        }
        if self.is_message() {
            scopes.push(Scope::Call);
        }
        scopes
    }
}
