//! A treasury on Tempo: an account that has made the wallet's key one of its access keys.
//!
//! A key's limit counts transfers and fees, and nothing else that the key can do in the account's name.
//! So only a key that has a limit, and may make no call but transfers, is taken.

use std::sync::Arc;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::treasury::{Access, Setup, Source, ToSign};
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{SetupRequest, SetupState, Treasuries, TreasuryReading, unsupported};
use alloy_primitives::Address;
use async_trait::async_trait;
use futures_util::try_join;

use super::grant::{OwnerCall, to_sign};
use super::keychain::{AccessKey, Keychain, Limit, NEVER, SECP256K1};
use super::quote::pays_fees;
use crate::address::{chain_id, parse_address};
use crate::caches::Caches;
use crate::convert::{account, address};
use crate::node::Node;

/// In base units: about twice the highest fee of a transfer at the usual price of gas.
const KEPT_FOR_FEE: u64 = 50_000;
const ONLY_TRANSFERS: &str = "the access key must be allowed transfers of the token and no call but \
                              transfers, since its limit counts nothing else";

pub struct AccessKeys {
    pub node: Node,
    pub network_id: String,
    pub caches: Arc<Caches>,
}

fn key_of(wallet: &AccountId, owner: &AccountId) -> Result<AccessKey> {
    Ok(AccessKey { account: address(owner)?, key: address(wallet)? })
}

fn is_missing(info: &Keychain::KeyInfo) -> bool {
    info.expiry == 0 && !info.isRevoked
}

/// Why the key can never be used again, if it cannot.
fn end_of(info: &Keychain::KeyInfo, now: u64) -> Option<&'static str> {
    if info.isRevoked {
        Some("the owner has revoked the access key")
    } else if is_missing(info) {
        None
    } else if info.expiry <= now {
        Some("the access key has expired")
    } else if info.signatureType != SECP256K1 {
        Some("the owner has authorized the access key as another type than secp256k1")
    } else {
        None
    }
}

fn needs_limit(why: &str) -> Error {
    Error::invalid(why).hint("add --limit AMOUNT, and the command prints what the owner must sign")
}

/// What leaves the key with transfers only, and with those of this token.
fn narrowing(key: Address, token: Address, scopes: &[Keychain::CallScope]) -> Vec<OwnerCall> {
    let mut calls = Vec::new();
    for scope in scopes {
        if scope.target != token && !scope.has_only_transfers() {
            calls.push(OwnerCall::forbid(key, scope.target));
        }
    }
    if !scopes.iter().any(|scope| scope.target == token && scope.has_only_transfers()) {
        calls.push(OwnerCall::allow_only_transfers(key, token));
    }
    calls
}

fn require_period(asked: Option<u64>, limit: &Limit) -> Result<()> {
    if asked.is_none_or(|period| period == limit.period) {
        return Ok(());
    }
    let renewal = match limit.period {
        0 => "never renewed".into(),
        seconds => format!("renewed every {seconds} seconds"),
    };
    let message = format!(
        "Tempo fixes a key's periods when it is authorized, and this key's limit for the token is {renewal}"
    );
    Err(Error::invalid(message).hint("leave --every out, or use another wallet"))
}

impl AccessKeys {
    async fn require_dollar(&self, token: Address) -> Result<()> {
        if pays_fees(&self.node, &self.caches, chain_id(&self.network_id)?, token).await? {
            return Ok(());
        }
        let message =
            format!("a treasury on Tempo pays each fee in the token that it sends, and {token} pays no fees");
        Err(Error::invalid(message).hint("use a TIP-20 token whose currency is the dollar"))
    }

    fn grant(&self, access: AccessKey, token: Address, calls: &[OwnerCall]) -> Result<ToSign> {
        let mut grant = to_sign(access, chain_id(&self.network_id)?, token, calls);
        grant.instructions.push_str("\nOnce that is mined, run this command again.");
        Ok(grant)
    }
}

#[async_trait]
impl Treasuries for AccessKeys {
    async fn set_up(&self, request: &SetupRequest<'_>) -> Result<SetupState> {
        let Setup::Owner { owner } = request.setup else {
            return Err(unsupported("this kind of treasury").hint("on Tempo, give --owner ADDRESS"));
        };
        let owner = &account(parse_address(owner)?);
        request.require_key_elsewhere(owner)?;
        let access = key_of(request.wallet, owner)?;
        let token = address(request.token)?;
        self.require_dollar(token).await?;
        let node = &self.node;
        let (head, info, scopes) = try_join!(node.head(), access.info(node), access.scopes(node))?;
        if let Some(why) = end_of(&info, head.timestamp) {
            return Err(Error::invalid(format!("{why}, and no account on Tempo takes the same key twice"))
                .hint(
                    "make another wallet with `agentpay admin wallet add NAME`, and give that the treasury",
                ));
        }
        if is_missing(&info) {
            let amount =
                request.limit.ok_or_else(|| needs_limit("the wallet is no access key of that account"))?;
            let grant = OwnerCall::authorize(access.key, token, amount, request.period.unwrap_or(0));
            let to_sign = Some(self.grant(access, token, &[grant])?);
            return Ok(SetupState { source: None, to_sign, warnings: Vec::new() });
        }

        let limit = access.limit(node, token).await?;
        require_period(request.period, &limit)?;
        let mut calls = narrowing(access.key, token, &scopes.unwrap_or_default());
        let mut warnings = Vec::new();
        if !calls.is_empty() {
            warnings.push(ONLY_TRANSFERS.into());
        }
        let has_limit = info.enforceLimits && !limit.most.is_zero();
        let is_granted = has_limit && calls.is_empty();
        let in_force = if limit.period == 0 { limit.left } else { limit.most };
        match request.limit {
            Some(amount) if !has_limit || amount != in_force => {
                calls.push(OwnerCall::set_limit(access.key, token, amount));
            }
            None if !info.enforceLimits => {
                return Err(needs_limit(
                    "the access key has no limit, so it can take all that the account has",
                ));
            }
            None if !has_limit => return Err(needs_limit("the access key may take none of this token")),
            _ => {}
        }
        let source = Source { owner: owner.clone(), token: request.token.clone(), access: Access::AccessKey };
        let to_sign = if calls.is_empty() { None } else { Some(self.grant(access, token, &calls)?) };
        Ok(SetupState { source: is_granted.then_some(source), to_sign, warnings })
    }

    async fn read(&self, wallet: &AccountId, source: &Source) -> Result<TreasuryReading> {
        let access = key_of(wallet, &source.owner)?;
        let token = address(&source.token)?;
        let node = &self.node;
        let others = async {
            Ok(try_join!(node.head(), node.balance(access.account, Some(token)), access.info(node))?)
        };
        let ((head, balance, info), limit) = try_join!(others, access.limit(node, token))?;
        let mut revoked = end_of(&info, head.timestamp);
        if is_missing(&info) {
            revoked = Some("the wallet is no access key of the account");
        }
        Ok(TreasuryReading {
            balance,
            limit: if revoked.is_some() { U256::ZERO } else { limit.most },
            left: limit.left,
            period: (limit.period > 0).then_some(limit.period),
            resets_at: (limit.period > 0).then_some(limit.period_end),
            ends_at: (revoked.is_none() && info.expiry != NEVER).then_some(info.expiry),
            now: head.timestamp,
            kept_for_fee: U256::from(KEPT_FOR_FEE),
            revoked: revoked.map(String::from),
        })
    }

    async fn warnings(&self, wallet: &AccountId, source: &Source) -> Result<Vec<String>> {
        const BEYOND: &str = "so a thief with the key may be able to take more than its limit";
        let access = key_of(wallet, &source.owner)?;
        let token = address(&source.token)?;
        let Some(scopes) = access.scopes(&self.node).await? else {
            return Ok(vec![format!("the access key may make any call in the owner's name, {BEYOND}")]);
        };
        let mut warnings = Vec::new();
        for scope in scopes {
            let target = scope.target;
            if !scope.has_only_transfers() {
                warnings.push(format!("the access key may call {target} for more than transfers, {BEYOND}"));
            } else if target != token {
                warnings
                    .push(format!("the access key may also transfer {target}, within a limit of its own"));
            }
        }
        Ok(warnings)
    }

    async fn revocation(&self, wallet: &AccountId, source: &Source) -> Result<ToSign> {
        let access = key_of(wallet, &source.owner)?;
        let calls = [OwnerCall::revoke(access.key)];
        Ok(to_sign(access, chain_id(&self.network_id)?, address(&source.token)?, &calls))
    }
}
