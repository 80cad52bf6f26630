//! A Safe's Allowance Module, which is what the Safe app calls spending limits.

use agentpay_protocol::text::quoted;
use agentpay_protocol::treasury::{Access, Source, ToSign};
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{SetupRequest, SetupState, TreasuryReading};
use alloy_primitives::aliases::{U48, U96};
use alloy_primitives::{Address, Bytes, address};
use alloy_sol_types::SolCall;
use futures_util::try_join;

use super::builder_file::Batch;
use crate::calldata::Flow;
use crate::convert::{self, account};
use crate::node::{At, Node, RpcResult};
use crate::treasury_abi::{AllowanceModule, Safe};

/// Where Safe has published the module, newest first: 1.0.0, 0.1.1, and 0.1.0 twice.
const PUBLISHED_MODULES: [Address; 4] = [
    address!("0x691f59471Bfd2B7d639DCF74671a2d648ED1E331"),
    address!("0xAA46724893dedD72658219405185Fb0Fc91e091C"),
    address!("0xCFbFaC74C26F8647cBDb8c5caf80BB5b32E43134"),
    address!("0x1Fb403834C911eB98d56E74F5182b0d64C3b3b4D"),
];
const MODULE_NAME: &str = "Allowance Module";
const SOUND_VERSION: &str = "1.0.0";
/// Of the other tokens that a Safe allows the wallet, in each module.
const MOST_TOKENS_READ: usize = 32;
const HOW_TO_SIGN: &str = "In the Safe app, open the Transaction Builder, drop this file on it, and have the \
                           owners sign the batch.";

/// One wallet's allowance of one token.
#[derive(Clone, Copy)]
pub struct Allowance<'a> {
    pub node: &'a Node,
    pub safe: Address,
    pub module: Address,
    pub wallet: Address,
    pub token: Address,
}

fn narrow(amount: U256) -> Result<U96> {
    let too_large = || Error::invalid("a Safe's Allowance Module takes no amount of 2^96 base units or more");
    U96::checked_from_limbs_slice(amount.as_limbs()).ok_or_else(too_large)
}

fn minutes(period: u64) -> Result<u16> {
    match u16::try_from(period / 60) {
        Ok(minutes) if period.is_multiple_of(60) => Ok(minutes),
        _ => Err(Error::invalid("a Safe's allowance is renewed after whole minutes, 65,535 at most")
            .hint("give --every from 1m to 45d")),
    }
}

/// With no signature, the module takes its caller for the delegate.
pub fn transfer(wallet: Address, flow: &Flow) -> Result<Bytes> {
    let call = AllowanceModule::executeAllowanceTransferCall {
        safe: flow.owner,
        token: flow.token,
        to: flow.to,
        amount: narrow(flow.amount)?,
        paymentToken: Address::ZERO,
        payment: U96::ZERO,
        delegate: wallet,
        signature: Bytes::new(),
    };
    Ok(call.abi_encode().into())
}

/// From the module's changelog.
fn faults_of(version: &str) -> Option<String> {
    let shared = "it reports success and uses up the allowance when a token returns false, and signed \
                  transfers can be replayed after 65,536 transfers";
    let faults = match version {
        SOUND_VERSION => return None,
        "0.1.1" => shared.to_owned(),
        "0.1.0" => format!("its EIP-712 type hash is wrong, {shared}"),
        other => return Some(format!("the Allowance Module has the unknown version {}", quoted(other))),
    };
    Some(format!(
        "version {version} of the Allowance Module has known faults: {faults}. AgentPay signs no such \
         transfers and goes by the token's own logs, but version {SOUND_VERSION} is safer"
    ))
}

impl Allowance<'_> {
    async fn is_enabled(&self, module: Address) -> RpcResult<bool> {
        self.node.must_read(self.safe, Safe::isModuleEnabledCall { module }, At::Latest).await
    }

    /// The module keeps a delegate under the last six bytes of its address.
    async fn is_delegate(&self) -> RpcResult<bool> {
        let index = U48::from_be_slice(&self.wallet.as_slice()[14..]);
        let question = AllowanceModule::delegatesCall { safe: self.safe, index };
        Ok(self.node.must_read(self.module, question, At::Latest).await?.delegate == self.wallet)
    }

    async fn terms(&self) -> RpcResult<[U256; 5]> {
        let Self { safe, wallet, token, .. } = *self;
        let question = AllowanceModule::getTokenAllowanceCall { safe, delegate: wallet, token };
        self.node.must_read(self.module, question, At::Latest).await
    }

    pub async fn read(&self) -> Result<TreasuryReading> {
        let (head, balance, is_enabled, is_delegate, terms) = try_join!(
            self.node.head(),
            self.node.balance(self.safe, Some(self.token)),
            self.is_enabled(self.module),
            self.is_delegate(),
            self.terms(),
        )?;
        let [limit, spent, period_minutes, last_reset_minute, _nonce] = terms;
        let seconds = |minutes: U256| minutes.saturating_to::<u64>().saturating_mul(60);
        let period = Some(seconds(period_minutes)).filter(|period| *period > 0);
        let revoked = if !is_enabled {
            Some("the Safe has not enabled the Allowance Module")
        } else if !is_delegate || limit.is_zero() {
            Some("the Safe gives this wallet no allowance of the token")
        } else {
            None
        };
        Ok(TreasuryReading {
            balance,
            limit,
            left: limit.saturating_sub(spent),
            period,
            resets_at: period.map(|period| seconds(last_reset_minute).saturating_add(period)),
            ends_at: None,
            now: head.timestamp,
            kept_for_fee: U256::ZERO,
            revoked: revoked.map(String::from),
        })
    }

    /// Why an account can take from the Safe without any allowance, if it can.
    async fn power_of(&self, account: Address, owners: &[Address]) -> Result<Option<String>> {
        let safe = self.safe;
        if owners.contains(&account) {
            return Ok(Some(format!("{account} is an owner of the Safe {safe}")));
        }
        Ok(self.is_enabled(account).await?.then(|| format!("{account} is a module of the Safe {safe}")))
    }

    async fn module_warnings(&self) -> Result<Vec<String>> {
        let version = self.node.must_read(self.module, AllowanceModule::VERSIONCall {}, At::Latest).await?;
        let mut warnings = Vec::from_iter(faults_of(&version));
        if !PUBLISHED_MODULES.contains(&self.module) {
            warnings.push(format!(
                "Safe has published no Allowance Module at {}, so the limit is only as good as that contract",
                self.module
            ));
        }
        Ok(warnings)
    }

    /// The wallet's allowances in one module, but for this very one.
    async fn others_in(&self, module: Address) -> Result<Vec<String>> {
        let mut found = Vec::new();
        if !self.is_enabled(module).await? || !(Self { module, ..*self }).is_delegate().await? {
            return Ok(found);
        }
        let question = AllowanceModule::getTokensCall { safe: self.safe, delegate: self.wallet };
        let tokens = self.node.must_read(module, question, At::Latest).await?;
        if tokens.len() > MOST_TOKENS_READ {
            found.push(format!("the Safe has allowed this wallet more than {MOST_TOKENS_READ} tokens"));
        }
        for token in tokens.into_iter().take(MOST_TOKENS_READ) {
            if (module, token) == (self.module, self.token) {
                continue;
            }
            let [limit, ..] = Self { module, token, ..*self }.terms().await?;
            if !limit.is_zero() {
                let asset = if token.is_zero() { "the native token".into() } else { token.to_string() };
                found.push(format!(
                    "the Safe {} also lets this wallet's key take {limit} base units of {asset}, through \
                     the module {module}",
                    self.safe
                ));
            }
        }
        Ok(found)
    }

    pub async fn warnings(&self) -> Result<Vec<String>> {
        let mut warnings = self.module_warnings().await?;
        let owners = self.node.must_read(self.safe, Safe::getOwnersCall {}, At::Latest).await?;
        if let Some(power) = self.power_of(self.wallet, &owners).await? {
            warnings.push(format!("{power}, so the allowance does not bound what its key can take"));
        }
        let mut modules = PUBLISHED_MODULES.to_vec();
        if !modules.contains(&self.module) {
            modules.push(self.module);
        }
        for module in modules {
            warnings.extend(self.others_in(module).await?);
        }
        Ok(warnings)
    }

    async fn grant(&self, chain_id: u64, limit: U256, period: Option<u64>) -> Result<ToSign> {
        let Self { safe, module, wallet, token, .. } = *self;
        let set_allowance = AllowanceModule::setAllowanceCall {
            delegate: wallet,
            token,
            amount: narrow(limit)?,
            resetTimeMin: minutes(period.unwrap_or(0))?,
            resetBaseMin: 0,
        };
        let mut calls = Vec::new();
        if !self.is_enabled(module).await? {
            calls.push((safe, Safe::enableModuleCall { module }.abi_encode()));
        }
        if !self.is_delegate().await? {
            calls.push((module, AllowanceModule::addDelegateCall { delegate: wallet }.abi_encode()));
        }
        calls.push((module, set_allowance.abi_encode()));
        let how_often = match set_allowance.resetTimeMin {
            0 => "once".into(),
            minutes => format!("every {minutes} minutes"),
        };
        let batch = Batch {
            chain_id,
            safe,
            created_at: self.node.head().await?.timestamp,
            name: "Grant a spending limit",
            description: format!("Lets {wallet} take {limit} base units of {token} {how_often}."),
            calls,
        };
        let instructions = format!("{HOW_TO_SIGN} Once it is executed, run this command again.");
        Ok(ToSign { instructions, document: batch.into_file() })
    }

    pub async fn revocation(&self, chain_id: u64) -> Result<ToSign> {
        let Self { safe, module, wallet, token, .. } = *self;
        let batch = Batch {
            chain_id,
            safe,
            created_at: self.node.head().await?.timestamp,
            name: "Revoke a spending limit",
            description: format!("Ends the allowance of {wallet} for {token}."),
            calls: vec![(
                module,
                AllowanceModule::deleteAllowanceCall { delegate: wallet, token }.abi_encode(),
            )],
        };
        Ok(ToSign { instructions: HOW_TO_SIGN.into(), document: batch.into_file() })
    }

    /// The published module that has the allowance. Failing that, the newest that the Safe has enabled, and
    /// then the newest on the network.
    async fn find_module(&self) -> Result<Address> {
        let mut enabled = None;
        let mut deployed = None;
        for module in PUBLISHED_MODULES {
            if self.node.code(module).await?.is_empty() {
                continue;
            }
            if (Self { module, ..*self }).read().await?.revoked.is_none() {
                return Ok(module);
            }
            if self.is_enabled(module).await? {
                enabled.get_or_insert(module);
            }
            deployed.get_or_insert(module);
        }
        enabled.or(deployed).ok_or_else(|| {
            Error::invalid("this network has no Allowance Module at an address that Safe has published")
                .hint("if it has one elsewhere, give --module ADDRESS")
        })
    }

    async fn require_safe_of_others(&self, own_accounts: &[Address]) -> Result<()> {
        let (node, safe) = (self.node, self.safe);
        let (owners, answer) = try_join!(
            node.read(safe, Safe::getOwnersCall {}, At::Latest),
            node.read(safe, Safe::isModuleEnabledCall { module: self.wallet }, At::Latest),
        )?;
        let (Some(owners), Some(_)) = (owners, answer) else {
            return Err(Error::invalid(format!("there is no Safe of version 1.2.0 or later at {safe}"))
                .hint("check the address and the network; a Safe must be deployed on each network"));
        };
        for own in own_accounts {
            if let Some(power) = self.power_of(*own, &owners).await? {
                return Err(Error::invalid(format!("{power}, and the daemon has its key"))
                    .hint("use a Safe whose owners' keys are not on this machine"));
            }
        }
        Ok(())
    }
}

pub async fn set_up(
    node: &Node,
    chain_id: u64,
    request: &SetupRequest<'_>,
    safe: Address,
    module: Option<Address>,
) -> Result<SetupState> {
    let mut allowance = Allowance {
        node,
        safe,
        module: module.unwrap_or_default(),
        wallet: convert::address(request.wallet)?,
        token: convert::address(request.token)?,
    };
    let own_accounts: Vec<Address> =
        request.own_accounts.iter().map(convert::address).collect::<Result<_>>()?;
    allowance.require_safe_of_others(&own_accounts).await?;
    if module.is_none() {
        allowance.module = allowance.find_module().await?;
    }
    let name = node.read(allowance.module, AllowanceModule::NAMECall {}, At::Latest).await?;
    if name.as_deref() != Some(MODULE_NAME) {
        return Err(Error::invalid(format!("there is no Allowance Module at {}", allowance.module))
            .hint("leave --module out, or check the address"));
    }

    let reading = allowance.read().await?;
    let is_granted = reading.revoked.is_none();
    let mut to_sign = None;
    if let Some(limit) = request.limit
        && !(is_granted && (limit, request.period) == (reading.limit, reading.period))
    {
        to_sign = Some(allowance.grant(chain_id, limit, request.period).await?);
    }
    match reading.revoked {
        None => {
            let access = Access::SafeAllowance { module: account(allowance.module) };
            let source = Source { owner: account(safe), token: request.token.clone(), access };
            Ok(SetupState { source: Some(source), to_sign, warnings: Vec::new() })
        }
        Some(why) if to_sign.is_none() => Err(Error::invalid(why).hint(format!(
            "add --limit AMOUNT --every TIME to get what its owners sign, or give {} a spending limit in \
             the Safe app",
            allowance.wallet
        ))),
        Some(_) => Ok(SetupState { source: None, to_sign, warnings: allowance.module_warnings().await? }),
    }
}
