//! A model of what the wallet deals with on chain: a token with EIP-2612 and EIP-3009, and Permit2,
//! which takes what is signed whatever its allowance. The black-box tests run the real contracts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use agentpay_evm::abi::{Eip712, Erc20, PERMIT2, Permit2};
use agentpay_evm::authorization::{Authorization, Eip712Domain};
use agentpay_evm::operation::contracts::{COUNT_BITS, EntryPoint, domain};
use agentpay_protocol::call::Scheme;
use agentpay_sandbox::{CHAIN_ID, DOLLAR};
use alloy_primitives::aliases::{U48, U160};
use alloy_primitives::{Address, B256, Log, U256};
use alloy_sol_types::{SolCall, SolEvent, SolValue};

use crate::treasury::Safe;

const TOKEN_NAME: &str = "Dollar";
/// Permit2's allowance never shows as less. It covers the cheapest orders, and the others need an approval.
const LEAST_FOR_PERMIT2: u64 = 15_000_000;

static DOMAINS: LazyLock<[B256; 2]> = LazyLock::new(|| {
    let chain = Some(U256::from(CHAIN_ID));
    let token = Eip712Domain::new(Some(TOKEN_NAME.into()), Some("1".into()), chain, Some(DOLLAR), None);
    let permit2 = Eip712Domain::new(Some("Permit2".into()), None, chain, Some(PERMIT2), None);
    [token.separator(), permit2.separator()]
});

#[derive(Clone, Copy, Default)]
pub struct Permit2Allowance {
    pub amount: U256,
    pub expiration: u64,
    nonce: u64,
}

/// All of it is the wallet's.
#[derive(Clone, Default)]
pub struct State {
    pub nonce: u64,
    pub spent: U256,
    pub safe: Option<Safe>,
    pub delegate: Option<Address>,
    pub operation_nonces: BTreeSet<U256>,
    /// The nonces of the messages that CCTP has taken, from anybody.
    pub minted: BTreeSet<B256>,
    pub allowances: BTreeMap<Address, U256>,
    pub permit2_allowances: BTreeMap<Address, Permit2Allowance>,
    permit_nonce: u64,
    used_authorizations: BTreeSet<U256>,
    permit2_bitmap: BTreeMap<U256, U256>,
}

/// Runs calls against the state, in one block. Each that fails has changed nothing.
pub struct Contracts<'a> {
    pub state: &'a mut State,
    pub wallet: Address,
    pub timestamp: u64,
    pub logs: Vec<Log>,
}

impl Contracts<'_> {
    pub fn log(&mut self, address: Address, event: impl SolEvent) {
        self.logs.push(Log { address, data: event.encode_log_data() });
    }

    pub fn transfer(&mut self, to: Address, amount: U256) {
        self.state.spent += amount;
        self.log(DOLLAR, Erc20::Transfer { from: self.wallet, to, amount });
    }

    fn approve(&mut self, spender: Address, amount: U256) {
        self.state.allowances.insert(spender, amount);
        self.log(DOLLAR, Erc20::Approval { owner: self.wallet, spender, amount });
    }

    /// What the wallet itself sends.
    pub fn call(&mut self, data: &[u8]) {
        if let Some((paid, logs)) = self.state.safe.as_mut().and_then(|safe| safe.draw(data)) {
            self.state.spent += paid;
            self.logs.extend(logs);
        } else if let Ok(call) = Erc20::transferCall::abi_decode(data) {
            self.transfer(call.to, call.amount);
        } else if let Ok(call) = Erc20::approveCall::abi_decode(data) {
            self.approve(call.spender, call.amount);
        } else if let Ok(Permit2::approveCall { token, spender, amount, .. }) = SolCall::abi_decode(data) {
            let allowance = self.state.permit2_allowances.entry(spender).or_default();
            allowance.amount = U256::from(amount);
            allowance.expiration = self.timestamp;
            let expiration = U48::from(self.timestamp);
            self.log(PERMIT2, Permit2::Approval { owner: self.wallet, token, spender, amount, expiration });
        } else if crate::cctp::is_call(data) {
            crate::cctp::call(self, data);
        } else {
            assert!(data.is_empty(), "the model has no such function");
        }
    }

    /// The spender takes up to `most` of an allowance.
    pub fn pull(&mut self, spender: Address, by_permit2: bool, most: U256) -> bool {
        let allowed = if by_permit2 {
            let allowance = self.state.permit2_allowances.get_mut(&spender);
            allowance.filter(|it| self.timestamp <= it.expiration).map(|it| &mut it.amount)
        } else {
            self.state.allowances.get_mut(&spender)
        };
        let Some(allowed) = allowed.filter(|allowed| !allowed.is_zero()) else { return false };
        let amount = most.min(*allowed);
        *allowed -= amount;
        self.transfer(spender, amount);
        true
    }

    pub fn authorize(&mut self, authorization: &Authorization) -> bool {
        let Authorization { scheme, to, amount, nonce, deadline, .. } = *authorization;
        if self.timestamp > deadline {
            return false;
        }
        match scheme {
            Scheme::Permit => {
                if nonce != U256::from(self.state.permit_nonce) {
                    return false;
                }
                self.state.permit_nonce += 1;
                self.approve(to, amount);
            }
            Scheme::Permit2 => return self.permit2(authorization),
            Scheme::Permit2Transfer => {
                let bits = self.state.permit2_bitmap.entry(nonce >> 8).or_default();
                if bits.bit(nonce.byte(0).into()) {
                    return false;
                }
                bits.set_bit(nonce.byte(0).into(), true);
                let allowed = self.state.allowances.entry(PERMIT2).or_default();
                *allowed = allowed.saturating_sub(amount);
                self.transfer(to, amount);
            }
            Scheme::TransferAuthorization | Scheme::ReceiveAuthorization => {
                if self.timestamp == deadline || !self.state.used_authorizations.insert(nonce) {
                    return false;
                }
                self.log(DOLLAR, Eip712::AuthorizationUsed { owner: self.wallet, nonce: nonce.into() });
                self.transfer(to, amount);
            }
        }
        true
    }

    fn permit2(&mut self, &Authorization { token, to, amount, nonce, deadline, .. }: &Authorization) -> bool {
        let allowance = self.state.permit2_allowances.entry(to).or_default();
        if nonce != U256::from(allowance.nonce) {
            return false;
        }
        *allowance = Permit2Allowance { amount, expiration: deadline, nonce: allowance.nonce + 1 };
        let event = Permit2::Permit {
            owner: self.wallet,
            token,
            spender: to,
            amount: U160::from(amount),
            expiration: U48::from(deadline),
            nonce: U48::from(nonce),
        };
        self.log(PERMIT2, event);
        true
    }
}

impl State {
    /// The answer to an `eth_call`, or `None` for a revert.
    pub fn read(&self, contract: Address, data: &[u8]) -> Option<Vec<u8>> {
        if let Some(answer) = self.safe.as_ref().and_then(|safe| safe.read(data, self.spent)) {
            return Some(answer);
        }
        let word = |index: usize| U256::from_be_slice(&data[4 + 32 * index..][..32]);
        let address = |index: usize| Address::from_word(word(index).into());
        Some(match *data.first_chunk::<4>()? {
            Erc20::transferCall::SELECTOR | Erc20::approveCall::SELECTOR => true.abi_encode(),
            Permit2::approveCall::SELECTOR => Vec::new(),
            Erc20::balanceOfCall::SELECTOR => (U256::from(u64::MAX) - self.spent).abi_encode(),
            Erc20::decimalsCall::SELECTOR => 6u16.abi_encode(),
            Erc20::nameCall::SELECTOR => TOKEN_NAME.abi_encode(),
            Erc20::allowanceCall::SELECTOR if address(1) == PERMIT2 => {
                let allowed = self.allowances.get(&PERMIT2).copied().unwrap_or_default();
                allowed.max(U256::from(LEAST_FOR_PERMIT2)).abi_encode()
            }
            Erc20::allowanceCall::SELECTOR => {
                self.allowances.get(&address(1)).copied().unwrap_or_default().abi_encode()
            }
            Eip712::DOMAIN_SEPARATORCall::SELECTOR => DOMAINS[usize::from(contract == PERMIT2)].abi_encode(),
            Eip712::noncesCall::SELECTOR => self.permit_nonce.abi_encode(),
            Eip712::authorizationStateCall::SELECTOR => {
                self.used_authorizations.contains(&word(1)).abi_encode()
            }
            Permit2::nonceBitmapCall::SELECTOR => {
                self.permit2_bitmap.get(&word(1)).copied().unwrap_or_default().abi_encode()
            }
            Permit2::allowanceCall::SELECTOR => {
                let allowance = self.permit2_allowances.get(&address(2)).copied().unwrap_or_default();
                (allowance.amount, allowance.expiration, allowance.nonce).abi_encode()
            }
            EntryPoint::getDomainSeparatorV4Call::SELECTOR => domain(CHAIN_ID).separator().abi_encode(),
            EntryPoint::getNonceCall::SELECTOR => {
                let first = word(1) << COUNT_BITS;
                (first + U256::from(u8::from(self.operation_nonces.contains(&first)))).abi_encode()
            }
            _ => return None,
        })
    }
}
