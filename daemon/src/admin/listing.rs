//! The settings as the admin sees them.

use agentpay_chain::address::{chain_id, checksummed, token_address};
use agentpay_chain::builtin;
use agentpay_chain::http::{redact, redact_path};
use agentpay_ledger::{Agent, Contact, Network, Settings, Token, Wallet};
use agentpay_policy::{Rule, RuleSpec};
use agentpay_protocol::Result;
use agentpay_protocol::admin::Listing;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::networks::fee_rule_id;
use super::tokens::token_rule_id;
use super::{receivers, watches};
use crate::principal::live_agent;
use crate::{Engine, names};

fn spec(settings: &Settings, id: &str) -> RuleSpec {
    settings.rules.iter().find(|entry| entry.id == id).map(|entry| entry.spec.clone()).unwrap_or_default()
}

pub fn network(settings: &Settings, network: &Network) -> Result<Value> {
    let (fees, chain_id) = (spec(settings, &fee_rule_id(&network.id)), chain_id(&network.id)?);
    Ok(json!({
        "key": network.key(), "keys": network.keys, "chain_id": chain_id, "name": network.name,
        "rpc_urls": network.rpc_urls.iter().map(|url| redact_path(url)).collect::<Vec<_>>(), "explorer_url": network.explorer_url,
        "native_symbol": network.native_symbol, "confirmations": network.confirmations, "min_tip_wei": network.min_tip,
        "op_stack": network.op_stack, "max_gas_per_tx": fees.max_gas_per_tx, "daily_gas": fees.daily_gas,
        "active": settings.active_network.as_ref() == Some(&network.id),
        "builtin": builtin::NETWORKS.iter().any(|known| known.chain_id == chain_id),
    }))
}

pub fn token(settings: &Settings, token: &Token, key: &str) -> Result<Value> {
    let (limits, network) = (
        spec(settings, &token_rule_id(key, &token.asset.network)),
        names::stored_network(settings, &token.asset.network)?,
    );
    let address = token_address(&token.asset.id).map(|address| address.to_string());
    Ok(json!({
        "key": key, "network": network.key(), "chain_id": chain_id(&network.id)?, "symbol": token.symbol, "native": address.is_none(),
        "address": address, "decimals": token.decimals, "per_tx": limits.per_tx, "daily": limits.daily, "weekly": limits.weekly,
    }))
}

pub fn agent(settings: &Settings, agent: &Agent, now: Timestamp) -> Value {
    let status = match live_agent(settings, agent.id, now) {
        Err(_) if settings.ancestry(agent).any(|holder| holder.revoked) => "revoked",
        Err(_) => "expired",
        Ok(_) if settings.ancestry(agent).any(|holder| holder.frozen) => "paused",
        Ok(_) => "active",
    };
    json!({
        "name": agent.name, "agent_key_id": agent.id, "status": status, "wallet": settings.wallet(&agent.wallet).map(|wallet| &wallet.name),
        "address": checksummed(&agent.wallet), "groups": agent.groups, "scopes": agent.scopes, "created_at": agent.created_at,
        "expires_at": agent.expires_at,
    })
}

pub fn wallet(wallet: &Wallet) -> Value {
    json!({
        "name": wallet.name,
        "address": checksummed(&wallet.account),
        "frozen": wallet.frozen || !wallet.stops.is_empty(),
        "imported": wallet.imported,
        "outside_spends": wallet.on_outside_spends(),
    })
}

pub fn contact(settings: &Settings, contact: &Contact) -> Value {
    let network = contact.network.as_ref().map(|id| settings.network(id).map_or(id.as_str(), Network::key));
    json!({ "name": contact.name, "address": checksummed(&contact.address), "network": network, "trust": contact.trust, "note": contact.note })
}

fn policy(settings: &Settings, rule: &Rule) -> Value {
    let networks = rule
        .entry
        .spec
        .network
        .iter()
        .flat_map(|list| &list.0)
        .filter_map(|name| names::network(settings, name).ok());
    json!({
        "id": rule.entry.id, "name": rule.name(), "source": rule.entry.source, "priority": rule.priority(), "rule": rule.entry.spec,
        "chain_ids": networks.filter_map(|network| chain_id(&network.id).ok()).collect::<Vec<_>>(),
        "tokens": rule.assets().filter_map(|asset| settings.token(asset)).map(|it| json!({ "asset_id": it.asset.id, "symbol": it.symbol, "decimals": it.decimals })).collect::<Vec<_>>(),
    })
}

impl Engine {
    /// The networks and tokens that can be named, as agents see them.
    pub(crate) async fn catalog(&self) -> Result<Value> {
        let config = self.ledger.config();
        let mut networks = Vec::new();
        for known in &config.settings.networks {
            let mut shown = network(&config.settings, known)?;
            shown["rpc_urls"] = known.rpc_urls.iter().map(|url| redact(url)).collect();
            networks.push(shown);
        }
        Ok(json!({ "networks": networks, "tokens": self.list(Listing::Tokens).await? }))
    }

    pub(crate) async fn list(&self, listing: Listing) -> Result<Value> {
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let settings = &config.settings;
        match listing {
            Listing::Networks => settings.networks.iter().map(|it| network(settings, it)).collect(),
            Listing::Tokens => settings
                .tokens
                .iter()
                .flat_map(|it| it.keys.iter().map(move |key| token(settings, it, key)))
                .collect(),
            Listing::Wallets => Ok(settings.wallets.iter().map(wallet).collect()),
            Listing::Agents => Ok(settings.agents.iter().map(|it| agent(settings, it, now)).collect()),
            Listing::Contacts => Ok(settings.contacts.iter().map(|it| contact(settings, it)).collect()),
            Listing::Approvers => Ok(json!(settings.approvers)),
            Listing::Policies => Ok(config.rules.iter().map(|rule| policy(settings, rule)).collect()),
            Listing::Webhooks => Ok(settings.webhooks.iter().map(receivers::webhook_view).collect()),
            Listing::Deliveries => self.deliveries().await,
            Listing::Watches => {
                Ok(settings.watches.iter().map(|it| watches::watch_view(settings, it)).collect())
            }
            Listing::Telegram => Ok(receivers::telegram_view(settings)),
            Listing::AlertKinds => {
                let reaction = |kind: &str| {
                    settings
                        .reactions
                        .get(kind)
                        .copied()
                        .unwrap_or(agentpay_protocol::standing::Reaction::Tell)
                };
                Ok(crate::alerts::KINDS.iter().map(|kind| json!({ "kind": kind, "reaction": reaction(kind), "above": settings.large_payment.filter(|_| *kind == "large_payment") })).collect())
            }
            Listing::Alerts => self.ledger.run(|tx| Ok(json!(tx.alerts(200)?))).await,
        }
    }
}
