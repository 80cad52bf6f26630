//! Turns a request into a draft payment: names into addresses, and calldata into what it does.

mod signatures;
mod transaction;

use agentpay_chain::address::{canonical, chain_id, checksummed, parse_address, parse_data, token_address};
use agentpay_chain::authorization::flow_kind;
use agentpay_chain::calldata::{self, Flow, FlowKind};
use agentpay_chain::{Address, Bytes, http, typed_data};
use agentpay_ledger::{Network, Payment, Settings, Token};
use agentpay_policy::{Action, Leg, Need, Payer, Purpose};
use agentpay_protocol::call::{Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::Summary;
use agentpay_protocol::{Amount, Error, Period, Result, U256, Violation, Wei};
use jiff::Timestamp;
use serde_json::json;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::checks::{check_options, checked_key, checked_labels};
use super::plan::{self, Plan};
use crate::names;

const DEFAULT_VALIDITY: Period = Period::from_seconds(600);

pub fn resolve(
    settings: &Settings,
    payer: Payer,
    agent: Option<Uuid>,
    spend: Spend,
    now: Timestamp,
) -> Result<Payment> {
    let mut spend = Spend { broadcast: spend.broadcast || spend.reserve, ..spend };
    // Only `tx broadcast` may leave the network out.
    let active = settings
        .active_network
        .as_ref()
        .filter(|_| spend.network.is_empty() && matches!(spend.operation, Operation::Call { .. }));
    let network = names::network(settings, active.unwrap_or(&spend.network))?;
    let wallet = parse_address(&payer.wallet)?;
    unfold_link(settings, network, &mut spend.operation)?;
    if let Some(from) = spend
        .from
        .as_deref()
        .filter(|from| !names::wallet(settings, Some(from)).is_ok_and(|w| w.account == payer.wallet))
    {
        return Err(Error::invalid(format!("--from {} is not this agent's wallet, {wallet}", quoted(from)))
            .hint("leave --from out"));
    }
    let labels = checked_labels(spend.labels)?;
    let action = Action {
        category: labels.category.as_deref().map(str::to_lowercase),
        has_memo: labels.memo.is_some(),
        ..Action::new(payer, network.id.clone(), Purpose::Spend)
    };
    let mut resolver = Resolver { settings, network, wallet, action, now, by_admin: agent.is_none() };
    let (command, description, plan) = resolver.operation(spend.operation)?;
    if !matches!(plan, Plan::Transaction { .. })
        && (spend.broadcast || spend.transaction != TransactionOptions::default())
    {
        return Err(Error::invalid(
            "a signature is no transaction, so it takes neither --broadcast nor gas and fee flags",
        ));
    }
    if matches!(plan, Plan::Transaction { simulated: true, .. } | Plan::Transaction { delegate: Some(_), .. })
        && !spend.broadcast
    {
        return Err(Error::invalid(
            "a call that is judged by simulation must be sent at once, not only signed",
        ));
    }
    check_options(&spend.transaction)?;
    let summary = summary(settings, &resolver.action, command, description)?;
    let mut payment = Payment::new(now, agent, resolver.action, summary, plan.to_value()?);
    let delivery = if spend.reserve { json!("reserved") } else { json!(spend.broadcast) };
    let sameness = json!([agent, network.id, payment.plan, delivery, spend.transaction, labels]);
    payment.fingerprint = hex::encode(&Sha256::digest(sorted(sameness).to_string())[..20]);
    payment.idempotency_key = spend.idempotency_key.map(checked_key).transpose()?;
    payment.rpc_url =
        spend.rpc_url.map(|url| http::parse_url(&url).map(|_| url.trim().to_owned())).transpose()?;
    (payment.labels, payment.broadcast, payment.options) =
        (labels, spend.broadcast && !spend.reserve, spend.transaction);
    payment.awaits_execution = spend.reserve;
    Ok(payment)
}

/// Puts a link's recipient in its place. Whatever else the link says must be what the request says.
fn unfold_link(settings: &Settings, network: &Network, operation: &mut Operation) -> Result<()> {
    let (token, to, amount) = match operation {
        Operation::Transfer { token, to, amount } => (Some(token), to, *amount),
        Operation::TransferNative { to, amount } => (None, to, *amount),
        _ => return Ok(()),
    };
    let Some(link) = agentpay_protocol::link::Link::parse(to)? else { return Ok(()) };
    let token = token.map_or_else(
        || Ok(names::token_at(settings, network, None)),
        |typed| names::token(settings, network, typed),
    )?;
    let differences = [
        ("network", link.chain_id.is_some_and(|id| Ok(id) != chain_id(&network.id))),
        (
            "token",
            (link.token.is_some() || link.amount.is_some())
                && link.token.as_deref().map(parse_address).transpose()? != token_address(&token.asset.id),
        ),
        ("amount", link.amount.is_some_and(|asked| Ok(asked.0) != base_units(amount, &token))),
    ];
    if let Some((what, _)) = differences.iter().find(|(_, differs)| *differs) {
        return Err(Error::invalid(format!("the link asks for another {what} than the request"))
            .hint("leave that flag out, or give the address"));
    }
    *to = link.to;
    Ok(())
}

fn sorted(mut value: serde_json::Value) -> serde_json::Value {
    value.sort_all_objects();
    value
}

/// The headline is the first leg, or else nothing of the network's coin to the contract.
pub fn summary(settings: &Settings, action: &Action, command: &str, description: String) -> Result<Summary> {
    let network = names::stored_network(settings, &action.network)?;
    let party = action.contract.as_ref().map_or(&action.payer.wallet, |(contract, _)| contract);
    let nothing = plan::leg(settings, network, None, parse_address(party)?, U256::ZERO);
    let leg = action.legs.first().unwrap_or(&nothing);
    Ok(Summary {
        command: command.into(),
        description,
        chain_id: chain_id(&network.id)?,
        network_name: network.key().into(),
        from: checksummed(&action.payer.wallet),
        asset: leg.symbol.clone(),
        asset_id: leg.asset.id.clone(),
        decimals: leg.decimals,
        amount: Amount::from_base(leg.base_units.0, leg.decimals),
        amount_wei: leg.base_units,
        counterparty: checksummed(&leg.recipient),
    })
}

pub fn describe(leg: &Leg, kind: FlowKind) -> String {
    let (symbol, party) = (&leg.symbol, checksummed(&leg.recipient));
    let amount = if leg.unlimited { "unlimited".into() } else { leg.counted().to_string() };
    match kind {
        FlowKind::Transfer => format!("send {amount} {symbol} to {party}"),
        FlowKind::SetAllowance => format!("let {party} spend {amount} {symbol}"),
        FlowKind::AddAllowance => format!("let {party} spend {amount} {symbol} more"),
        FlowKind::SetPermit2Allowance => format!("let {party} spend {amount} {symbol} through Permit2"),
    }
}

struct Resolver<'a> {
    settings: &'a Settings,
    network: &'a Network,
    wallet: Address,
    action: Action,
    now: Timestamp,
    by_admin: bool,
}

impl Resolver<'_> {
    fn operation(&mut self, operation: Operation) -> Result<(&'static str, String, Plan)> {
        let (command, (description, plan)) = match operation {
            Operation::Transfer { token, to, amount } => {
                ("transfer", self.transfer(&self.token(&token)?, &to, amount)?)
            }
            Operation::TransferNative { to, amount } => (
                "transfer-native",
                self.transfer(&names::token_at(self.settings, self.network, None), &to, amount)?,
            ),
            Operation::Approve { token, spender, amount } => {
                let flow = self.flow(&token, &spender, amount, FlowKind::SetAllowance)?;
                (
                    "approve",
                    self.transaction(
                        Some(flow.token),
                        U256::ZERO,
                        calldata::approve(flow.to, flow.amount),
                        None,
                    )?,
                )
            }
            Operation::Call { to, value_wei, data_hex, delegation_enabled, delegate } => {
                let (to, delegate) = (
                    to.map(|to| self.address(&to)).transpose()?,
                    delegate.map(|it| self.address(&it)).transpose()?,
                );
                if delegate.is_some() && !delegation_enabled {
                    return Err(Error::invalid("--delegate needs --delegation-enabled"));
                }
                self.action.needs.extend(delegation_enabled.then_some(Need::Delegation));
                ("broadcast", self.transaction(to, value_wei.0, parse_data(&data_hex)?, delegate)?)
            }
            Operation::Authorize { scheme, token, to, amount, valid_for, deadline, nonce } => {
                let flow = self.flow(&token, &to, amount, flow_kind(scheme))?;
                ("sign", self.authorize(scheme, flow, valid_for, deadline, nonce)?)
            }
            Operation::Message { text } => {
                self.action.needs.push(Need::MessageSigning);
                let payload = typed_data::message_payload(&text)?.into();
                (
                    "sign",
                    (
                        format!("sign the message {}", quoted(&text)),
                        Plan::Signature { payload, typed_data: None, authorization: None },
                    ),
                )
            }
            Operation::TypedData { data } => ("sign", self.typed_data(data)?),
        };
        Ok((command, description, plan))
    }

    fn address(&self, typed: &str) -> Result<Address> {
        names::address(self.settings, Some(self.network), typed)
    }

    /// Without settings its decimals are unknown, so not even the amount can be read.
    fn token(&self, typed: &str) -> Result<Token> {
        let token = names::token(self.settings, self.network, typed)?;
        if !token.keys.is_empty() || self.by_admin {
            return Ok(token);
        }
        let elsewhere = self.settings.tokens.iter().find(|other| other.asset.id == token.asset.id);
        let elsewhere = elsewhere.and_then(|other| {
            Some(format!(
                "; it is {} on {}",
                other.symbol,
                self.settings.network(&other.asset.network)?.key()
            ))
        });
        let (address, network) = (token.symbol, self.network.key());
        let message = format!(
            "the token {address} is not set up on {network}, so it has no limit{}",
            elsewhere.unwrap_or_default()
        );
        Err(Error::denied(vec![Violation::new("default", "no_limit", message)])
            .hint(format!("an admin can run `agentpay admin token set-chain NAME {network} --address {address} --daily AMOUNT`")))
    }

    fn flow(&self, token: &str, to: &str, amount: Quantity, kind: FlowKind) -> Result<Flow> {
        let token = self.token(token)?;
        let contract = token_address(&token.asset.id).ok_or_else(|| {
            Error::invalid(format!("{} is the network's own coin, which has no allowances", token.symbol))
        })?;
        Ok(Flow {
            token: contract,
            owner: self.wallet,
            to: self.address(to)?,
            amount: base_units(amount, &token)?,
            kind,
        })
    }

    fn transfer(&mut self, token: &Token, to: &str, amount: Quantity) -> Result<(String, Plan)> {
        let (to, amount) = (self.address(to)?, base_units(amount, token)?);
        match token_address(&token.asset.id) {
            _ if amount.is_zero() => Err(zero_amount()),
            None => self.transaction(Some(to), amount, Bytes::new(), None),
            Some(contract) => {
                self.transaction(Some(contract), U256::ZERO, calldata::transfer(to, amount), None)
            }
        }
    }

    fn add_flow(&mut self, flow: &Flow) -> Result<String> {
        if flow.to.is_zero() {
            return Err(zero_address());
        }
        if flow.to == flow.token {
            return Err(Error::invalid(format!(
                "{} is the token's own contract, where tokens are lost",
                flow.to
            ))
            .hint("give the payee's address"));
        }
        if flow.amount.is_zero() && flow.kind == FlowKind::Transfer {
            return Err(zero_amount());
        }
        let leg = plan::leg_of_flow(self.settings, self.network, flow);
        let owner = if flow.owner == self.wallet { String::new() } else { format!(", from {}", flow.owner) };
        let step = describe(&leg, flow.kind) + &owner;
        self.action.needs.extend(leg.unlimited.then_some(Need::UnlimitedAllowance));
        self.action.legs.push(leg);
        Ok(step)
    }

    fn deal_with(&mut self, contract: Address) {
        let contract = canonical(contract);
        let trust = self.settings.trust(&self.network.id, &contract);
        self.action.contract = Some((contract, trust));
    }
}

fn zero_address() -> Error {
    Error::invalid("the recipient is the zero address, where funds are lost").hint("give the payee's address")
}

fn zero_amount() -> Error {
    Error::invalid("the amount is zero").hint("give an amount above zero")
}

fn base_units(amount: Quantity, token: &Token) -> Result<U256> {
    match amount {
        Quantity::Wei(Wei(units)) => Ok(units),
        Quantity::Units(amount) => amount.to_base(token.decimals).map_err(|error| {
            Error::invalid(format!("{} has {} decimals: {error}", token.symbol, token.decimals))
                .hint(error.hint())
        }),
    }
}
