//! Each kind of setting as the admin sees it.

use agentpay_evm::address::chain_id;
use agentpay_evm::uniswap::Deployment;
use agentpay_ledger::{Agent, Approver, Contact, Network, Settings, Token, Wallet, Watch, Webhook};
use agentpay_payments::principal::live_agent;
use agentpay_payments::{names, prices};
use agentpay_policy::{Rule, RuleSpec, Source};
use agentpay_protocol::admin_reply::{
    AgentStatus, AgentView, AlertKindView, ApproverView, ContactView, NetworkView, PolicyToken, PolicyView,
    RuleSource, TelegramBot, TelegramView, TokenView, WalletView, WatchView, WebhookView,
};
use agentpay_protocol::standing::{Reaction, event_types};
use agentpay_protocol::{Error, Result};
use agentpay_rpc::redact_path;
use agentpay_solana::jupiter;
use jiff::Timestamp;
use serde_json::Value;

use super::rule_ids;
use crate::accounts::{external_keys, solana_account};
use crate::family::Family;
use crate::rails::{self, RAILS};

/// A rule with no limits, if there is none with this id.
fn rule_spec(settings: &Settings, id: &str) -> RuleSpec {
    match settings.rules.iter().find(|entry| entry.id == id) {
        Some(entry) => entry.spec.clone(),
        None => RuleSpec::default(),
    }
}

pub fn network(settings: &Settings, network: &Network) -> Result<NetworkView> {
    let fees = rule_spec(settings, &rule_ids::of_fees(&network.id));
    let uniswap = Deployment::on(network);
    let paymaster_fee = network.paymaster_fee();
    let fee_token = network.fee_token.as_ref().or(paymaster_fee.map(|fee| &fee.token));
    Ok(NetworkView {
        key: network.key().into(),
        keys: network.keys.clone(),
        chain_id: RAILS.of(&network.id)?.chain_id(&network.id)?,
        family: Family::of(network),
        id: network.id.clone(),
        name: network.name.clone(),
        rpc_urls: network.rpc_urls.iter().map(|url| redact_path(url)).collect(),
        uniswap_router: uniswap.map(|uniswap| uniswap.router.to_string()),
        uniswap_quoter: uniswap.map(|uniswap| uniswap.quoter.to_string()),
        jupiter_url: jupiter::api_url(network).map(redact_path),
        calls_per_second: network.calls_per_second,
        explorer_url: network.explorer_url.clone(),
        native_symbol: network.native_symbol.clone(),
        confirmations: network.confirmations,
        min_tip_wei: network.min_tip,
        op_stack: network.op_stack,
        tempo: network.tempo,
        fee_token: fee_token.map(|token| RAILS.show_account(token.as_str())),
        max_token_fee: paymaster_fee.map(|fee| fee.most),
        bundler_url: network.gasless.as_ref().map(|gasless| redact_path(&gasless.bundler_url)),
        paymaster_url: network.gasless.as_ref().map(|gasless| redact_path(&gasless.paymaster_url)),
        cctp: agentpay_payments::cctp::deployment(RAILS, network),
        max_gas_per_tx: fees.max_gas_per_tx,
        daily_gas: fees.daily_gas,
        active: settings.active_network.as_ref() == Some(&network.id),
        builtin: rails::is_built_in(network),
    })
}

pub fn token(settings: &Settings, token: &Token, key: &str) -> Result<TokenView> {
    let network = names::stored_network(settings, &token.asset.network)?;
    let limits = rule_spec(settings, &rule_ids::of_token(key, &network.id));
    let rail = RAILS.of(&network.id)?;
    let address = rail.token_of(&token.asset.id);
    Ok(TokenView {
        key: key.into(),
        network: network.key().into(),
        chain_id: rail.chain_id(&network.id)?,
        symbol: token.symbol.clone(),
        native: address.is_none(),
        address: address.map(|address| rail.show_account(address.as_str())),
        decimals: token.decimals,
        per_tx: limits.per_tx,
        daily: limits.daily,
        weekly: limits.weekly,
        approve_above: limits.approve_above,
        max_deposit: limits.max_deposit,
        price: prices::source_of(RAILS, settings, &token.asset),
    })
}

pub fn agent(settings: &Settings, agent: &Agent, now: Timestamp) -> AgentView {
    let status = match live_agent(settings, agent.id, now) {
        Err(_) if settings.ancestry(agent).any(|holder| holder.revoked) => AgentStatus::Revoked,
        Err(_) => AgentStatus::Expired,
        Ok(_) if settings.ancestry(agent).any(|holder| holder.frozen) => AgentStatus::Paused,
        Ok(_) => AgentStatus::Active,
    };
    AgentView {
        name: agent.name.clone(),
        agent_key_id: agent.id,
        status,
        wallet: settings.wallet(&agent.wallet).map(|wallet| wallet.name.clone()),
        address: RAILS.show_account(&agent.wallet),
        groups: agent.groups.clone(),
        scopes: agent.scopes.clone(),
        created_at: agent.created_at,
        expires_at: agent.expires_at,
        uid: settings.enrolled_uids.get(&agent.id).copied(),
    }
}

pub fn wallet(wallet: &Wallet) -> WalletView {
    WalletView {
        name: wallet.name.clone(),
        address: RAILS.show_account(&wallet.account),
        solana_address: solana_account(wallet).cloned(),
        frozen: wallet.frozen || !wallet.stops.is_empty(),
        imported: wallet.imported,
        outside_spends: wallet.on_outside_spends(),
        external_keys: external_keys(wallet),
    }
}

pub fn contact(settings: &Settings, contact: &Contact) -> ContactView {
    let mut network = contact.network.clone();
    if let Some(id) = &contact.network
        && let Some(known) = settings.network(id)
    {
        network = Some(known.key().into());
    }
    ContactView {
        name: contact.name.clone(),
        address: RAILS.show_account(&contact.address),
        network,
        trust: contact.trust,
        note: contact.note.clone(),
    }
}

pub fn approver(approver: &Approver) -> ApproverView {
    ApproverView {
        name: approver.name.clone(),
        role: approver.role,
        groups: approver.groups.clone(),
        public_key: approver.public_key.clone(),
        passkeys: approver.passkeys.clone(),
    }
}

pub fn policy(settings: &Settings, rule: &Rule) -> Result<PolicyView> {
    let spec = &rule.entry.spec;
    let mut chain_ids = Vec::new();
    let mut network_ids = Vec::new();
    for name in spec.network.iter().flat_map(|list| &list.0) {
        if let Ok(network) = names::network(settings, name) {
            chain_ids.extend(chain_id(&network.id).ok());
            network_ids.push(network.id.clone());
        }
    }
    let mut tokens = Vec::new();
    for asset in rule.assets() {
        if let Some(token) = settings.token(asset) {
            tokens.push(PolicyToken {
                asset_id: asset.id.clone(),
                symbol: token.symbol.clone(),
                decimals: token.decimals,
            });
        }
    }
    let Value::Object(keys) = serde_json::to_value(spec).map_err(Error::internal)? else {
        return Err(Error::internal("a rule is not a JSON object"));
    };
    Ok(PolicyView {
        id: rule.entry.id.clone(),
        name: rule.name().into(),
        source: rule_source(rule.entry.source),
        priority: rule.priority(),
        rule: keys,
        chain_ids,
        network_ids,
        tokens,
    })
}

fn rule_source(source: Source) -> RuleSource {
    match source {
        Source::File => RuleSource::File,
        Source::Token => RuleSource::Token,
        Source::Network => RuleSource::Network,
        Source::ManualApproval => RuleSource::ManualApproval,
        Source::Command => RuleSource::Command,
        Source::Parent => RuleSource::Parent,
    }
}

pub fn webhook(webhook: &Webhook) -> WebhookView {
    let mut events = webhook.events.clone();
    if events.is_empty() {
        events = event_types().into_iter().map(String::from).collect();
    }
    WebhookView { id: webhook.id, url: redact_path(&webhook.url), events }
}

/// Approvers sign its fields as part of a difference.
pub fn telegram(settings: &Settings) -> TelegramView {
    let Some(bot) = &settings.telegram else {
        return TelegramView { configured: false, paired: false, bot: None };
    };
    let caps = bot.caps.iter().map(|(token, cap)| format!("{cap} {token}")).collect();
    TelegramView {
        configured: true,
        paired: bot.user.is_some(),
        bot: Some(TelegramBot { user_id: bot.user, api_url: redact_path(&bot.api_url), caps }),
    }
}

pub fn alert_kind(settings: &Settings, kind: &str) -> AlertKindView {
    AlertKindView {
        kind: kind.into(),
        reaction: settings.reactions.get(kind).copied().unwrap_or(Reaction::Tell),
        above: if kind == "large_payment" { settings.large_payment } else { None },
    }
}

/// Approvers sign its fields as part of a difference.
pub fn watch(settings: &Settings, watch: &Watch) -> WatchView {
    let network = settings.network(&watch.asset.network);
    let symbol = match settings.token(&watch.asset) {
        Some(token) => Some(token.symbol.clone()),
        None => network.map(|network| network.native_symbol.clone()),
    };
    let top_up = watch.top_up.as_ref();
    WatchView {
        wallet: wallet_name(settings, &watch.wallet),
        network: network.map(|network| network.key().into()),
        asset: symbol,
        below: watch.below,
        every: watch.every,
        top_up_from: top_up.map(|top_up| wallet_name(settings, &top_up.from)),
        top_up_network: top_up
            .and_then(|top_up| top_up.from_network.as_ref())
            .map(|id| settings.network(id).map_or(id.as_str(), Network::key).into()),
        top_up_amount: top_up.map(|top_up| top_up.amount),
        daily_cap: top_up.map(|top_up| top_up.daily_cap),
    }
}

fn wallet_name(settings: &Settings, account: &str) -> String {
    match settings.wallet(account) {
        Some(wallet) => wallet.name.clone(),
        None => RAILS.show_account(account),
    }
}
