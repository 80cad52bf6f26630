//! The difference between two states of the settings, in lines that are safe to show and to keep.
//!
//! Approvers sign these lines, and a proposal is committed only if it still comes to the same ones. A
//! change in their wording, or a new field in a type that is shown here, strands pending proposals.

use std::collections::BTreeMap;

use agentpay_ledger::{Network, Schedule, ScheduleState, Settings, Telegram};
use agentpay_payments::names;
use agentpay_policy::Asset;
use agentpay_protocol::swap::Exchange;
use agentpay_protocol::text::quoted;
use agentpay_protocol::words;
use agentpay_rpc::redact_path;
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::views;
use crate::rails::RAILS;
use crate::schedule::terms::in_words;

const FIRST_RUNS_SHOWN: usize = 3;

/// Each setting by its title, as a JSON object, so that all kinds are compared field by field in one way.
type Items = BTreeMap<String, Value>;

/// `+` is new, `-` is gone and `~` has changed.
pub fn difference(before: &Settings, after: &Settings) -> Vec<String> {
    let before = items(before);
    let after = items(after);
    let mut lines = Vec::new();
    for title in before.keys() {
        if !after.contains_key(title) {
            lines.push(format!("- {title}"));
        }
    }
    for (title, new) in &after {
        match before.get(title) {
            None => lines.push(format!("+ {title}: {}", all_fields(new))),
            Some(old) if old != new => lines.push(format!("~ {title}: {}", changed_fields(old, new))),
            Some(_) => {}
        }
    }
    lines
}

fn all_fields(item: &Value) -> String {
    let mut parts = Vec::new();
    for (key, value) in fields(item) {
        parts.push(format!("{key} {}", as_text(&value)));
    }
    parts.join(", ")
}

fn changed_fields(old: &Value, new: &Value) -> String {
    let old = fields(old);
    let new = fields(new);
    let mut parts = Vec::new();
    for (key, value) in &new {
        match old.get(key) {
            None => parts.push(format!("{key} none → {}", as_text(value))),
            Some(was) if was != value => parts.push(format!("{key} {} → {}", as_text(was), as_text(value))),
            Some(_) => {}
        }
    }
    for (key, was) in &old {
        if !new.contains_key(key) {
            parts.push(format!("{key} {} → none", as_text(was)));
        }
    }
    parts.join(", ")
}

fn fields(item: &Value) -> Map<String, Value> {
    let mut fields = item.as_object().cloned().unwrap_or_default();
    fields.retain(|key, value| key != "name" && !value.is_null());
    fields
}

fn as_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(values) => {
            let texts: Vec<String> = values.iter().map(as_text).collect();
            format!("[{}]", texts.join(", "))
        }
        other => other.to_string(),
    }
}

fn items(settings: &Settings) -> Items {
    let mut items = Items::new();
    items.insert("settings".into(), general_item(settings));
    for network in &settings.networks {
        items.insert(format!("network {}", network.id), network_item(network));
    }
    for agent in &settings.agents {
        let mut item = json!(agent);
        item["token_hash"] = json!(fingerprint(agent.token_hash));
        item["uid"] = json!(settings.enrolled_uids.get(&agent.id));
        items.insert(format!("agent {}", agent.name), item);
    }
    for token in &settings.tokens {
        let item = json!({ "keys": token.keys, "symbol": token.symbol, "decimals": token.decimals });
        items.insert(format!("token {} on {}", token.asset.id, token.asset.network), item);
    }
    for saved in &settings.prices {
        let item = saved.source.as_ref().map_or(json!({ "source": "none" }), |source| json!(source));
        items.insert(format!("price of {} on {}", saved.asset.id, saved.asset.network), item);
    }
    for wallet in &settings.wallets {
        items.insert(format!("wallet {}", wallet.name), json!(wallet));
    }
    for contact in &settings.contacts {
        items.insert(format!("contact {}", contact.name), json!(contact));
    }
    for directory in &settings.directories {
        let item = json!({ "url": with_fingerprint(&directory.url) });
        items.insert(format!("directory {}", directory.name), item);
    }
    for approver in &settings.approvers {
        items.insert(format!("approver {}", approver.name), json!(approver));
    }
    for (name, list) in &settings.lists {
        items.insert(format!("list {name}"), json!({ "addresses": list }));
    }
    for entry in &settings.rules {
        items.insert(format!("rule \"{}\"", entry.spec.name), json!(entry.spec));
    }
    add_standing_items(&mut items, settings);
    items
}

/// What goes on without a request.
fn add_standing_items(items: &mut Items, settings: &Settings) {
    for schedule in &settings.schedules {
        items.insert(format!("schedule {}", schedule.name), schedule_item(settings, schedule));
    }
    for raise in &settings.raises {
        let agent = agent_name(settings, &raise.agent);
        let item = json!({
            "adds": format!("{} {}", raise.amount, asset_name(settings, &raise.asset)),
            "for": format!("{:#}", raise.until.duration_since(raise.from)),
        });
        items.insert(raise_title(&agent, &raise.id), item);
    }
    for watch in &settings.watches {
        let title = format!("watch of {} in {}", asset_name(settings, &watch.asset), watch.wallet);
        items.insert(title, json!(views::watch(settings, watch)));
    }
    for treasury in &settings.treasuries {
        let source = &treasury.source;
        let title = format!(
            "treasury {} ({} {}) of {} for {} on {}",
            RAILS.show_account(source.owner.as_str()),
            source.access.kind(),
            fingerprint(json!(source.access).to_string()),
            treasury.wallet,
            source.token.as_str(),
            treasury.network
        );
        items.insert(
            title,
            json!({ "name": treasury.name, "float": treasury.float, "in_use": !treasury.is_removed }),
        );
    }
    for webhook in &settings.webhooks {
        let item = json!({ "url": with_fingerprint(&webhook.url), "events": webhook.events });
        items.insert(format!("webhook {}", webhook.id), item);
    }
    if let Some(schedule) = &settings.backups {
        items.insert("scheduled backups".into(), json!(schedule));
    }
    if let Some(bot) = &settings.telegram {
        items.insert("telegram".into(), telegram_item(settings, bot));
    }
}

fn raise_title(agent: &str, id: &str) -> String {
    format!("temporary budget increase for {agent} (id {id:.8})")
}

/// A line that an earlier version stored in a request, as this version words it.
pub fn in_current_words(line: &str) -> String {
    if let Some((sign, rest)) = line.split_once(" raise ")
        && let Some((id, rest)) = rest.split_once(" of each budget that ")
        && let Some((agent, details)) = rest.split_once(" has for this token")
        && sign.len() == 1
    {
        return format!("{sign} {}{details}", raise_title(agent, id));
    }
    line.into()
}

fn general_item(settings: &Settings) -> Value {
    json!({
        "frozen": settings.frozen,
        "quorum": settings.quorum,
        "active_network": settings.active_network,
        "approvals_expire_after": settings.approval_lifetime,
        "max_open_approvals": settings.max_open_approvals,
        "approval_url": settings.approval_url,
        "alerts": settings.reactions,
        "large_payment": settings.large_payment,
    })
}

fn shown_endpoint(url: &str) -> String {
    let redacted = redact_path(url);
    let hides_nothing = redacted == url.trim_end_matches('/');
    if hides_nothing { redacted } else { with_fingerprint(url) }
}

fn network_item(network: &Network) -> Value {
    let mut item = json!(network);
    item["rpc_urls"] = network.rpc_urls.iter().map(|url| shown_endpoint(url)).collect();
    if let Some(Exchange::Jupiter { url }) = &network.exchange {
        item["exchange"] = json!(Exchange::Jupiter { url: shown_endpoint(url) });
    }
    if let Some(gasless) = &network.gasless {
        item["gasless"] = json!("wallets are delegated to Simple7702Account");
        item["bundler_url"] = json!(with_fingerprint(&gasless.bundler_url));
        item["paymaster_url"] = json!(with_fingerprint(&gasless.paymaster_url));
        item["paymaster_context"] = json!(fingerprint(json!(gasless.context).to_string()));
        item["fee_token"] = json!(gasless.fee.as_ref().map(|fee| &fee.token));
        item["max_token_fee"] = json!(gasless.fee.as_ref().map(|fee| fee.most));
    }
    item
}

fn schedule_item(settings: &Settings, schedule: &Schedule) -> Value {
    let recurrence = &schedule.recurrence;
    let contact = settings.contacts.iter().find(|contact| contact.address == schedule.to);
    let recipient = match schedule.payee_name.as_ref().or(contact.map(|contact| &contact.name)) {
        Some(name) => format!("{} ({name})", RAILS.show_account(&schedule.to)),
        None => RAILS.show_account(&schedule.to),
    };
    let mut first_runs = Vec::new();
    if let Ok(runs) = recurrence.runs(None) {
        for run in runs.take(FIRST_RUNS_SHOWN) {
            first_runs.push(words::time(run.at));
        }
    }
    let total = match recurrence.most_runs() {
        Some(count) => schedule.amount.times(count.into()).to_string(),
        None => "unbounded".into(),
    };
    let state = if schedule.state == ScheduleState::Active { None } else { Some(schedule.state) };
    json!({
        "pays": format!("{} {}", schedule.amount, asset_name(settings, &schedule.asset)),
        "to": recipient,
        "runs": in_words(recurrence),
        "starting": first_runs,
        "total": total,
        "catch-up": schedule.catch_up,
        "agent": agent_name(settings, &schedule.agent.to_string()),
        "state": state,
        "category": schedule.category.as_deref().map(quoted),
        "memo": schedule.memo.as_deref().map(quoted),
    })
}

fn telegram_item(settings: &Settings, bot: &Telegram) -> Value {
    let mut item = json!(views::telegram(settings));
    item["token"] = json!(fingerprint(format!("{}{}", bot.token.expose(), bot.api_url)));
    item["pairing"] = json!(bot.pairing.map(|(code_hash, _)| fingerprint(code_hash)));
    item
}

fn agent_name(settings: &Settings, id: &str) -> String {
    match names::agent(settings, id) {
        Ok(agent) => agent.name.clone(),
        Err(_) => id.into(),
    }
}

fn asset_name(settings: &Settings, asset: &Asset) -> String {
    let network = settings.network(&asset.network).map_or(asset.network.as_str(), Network::key);
    let symbol = settings.token(asset).map_or(&asset.id, |token| &token.symbol);
    format!("{symbol} on {network}")
}

/// Shows that a secret has changed, without showing it.
fn fingerprint(secret: impl AsRef<[u8]>) -> String {
    hex::encode(&Sha256::digest(secret)[..3])
}

fn with_fingerprint(url: &str) -> String {
    format!("{}#{}", redact_path(url), fingerprint(url))
}

#[cfg(test)]
mod tests {
    use super::in_current_words;

    #[test]
    fn a_raise_that_an_earlier_version_proposed_can_still_be_approved() {
        let stored = "+ raise 186f276d of each budget that research has for this token: adds 20 USD on base";
        let current = "+ temporary budget increase for research (id 186f276d): adds 20 USD on base";
        assert_eq!(in_current_words(stored), current);
        assert_eq!(in_current_words(current), current);
    }
}
