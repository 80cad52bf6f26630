//! Changes to who is told of what: webhooks, Telegram and alerts.

use agentpay_chain::http::{is_loopback, parse_url, redact_path};
use agentpay_ledger::{Settings, Telegram, Webhook};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::standing::{EVENT_TYPES, Reaction, TelegramTerms};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Error, Result};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use uuid::Uuid;

use super::edit::Edit;
use crate::principal::token_hash;
use crate::{alerts, names, notify};

const MAX_WEBHOOKS: usize = 16;
const PAIRING_LASTS: SignedDuration = SignedDuration::from_mins(10);

pub fn secure_url(text: &str) -> Result<url::Url> {
    let url = parse_url(text)?;
    if url.scheme() == "http" && !is_loopback(&url) {
        return Err(Error::invalid("plain HTTP is for loopback only").hint("use https"));
    }
    Ok(url)
}

fn one_of(what: &str, typed: &str, known: &[&str]) -> Result<String> {
    let found = known.iter().find(|known| names::same(known, typed)).map(|known| known.to_string());
    found.ok_or_else(|| {
        Error::invalid(format!("there is no {what} {}", quoted(typed)))
            .hint(format!("use {}", known.join(", ")))
    })
}

pub fn webhook_view(hook: &Webhook) -> Value {
    json!({ "id": hook.id, "url": redact_path(&hook.url), "events": if hook.events.is_empty() { json!(EVENT_TYPES) } else { json!(hook.events) } })
}

pub fn telegram_view(settings: &Settings) -> Value {
    let Some(bot) = &settings.telegram else { return json!({ "configured": false, "paired": false }) };
    let caps: Vec<String> = bot.caps.iter().map(|(token, most)| format!("{most} {token}")).collect();
    json!({ "configured": true, "paired": bot.user.is_some(), "user_id": bot.user, "api_url": redact_path(&bot.api_url), "caps": caps })
}

impl Edit<'_> {
    pub fn add_webhook(&mut self, id: Uuid, url: &str, events: &[String], secret: Secret) -> Result<Value> {
        notify::webhook::standard_key(&secret)?;
        let events =
            events.iter().map(|typed| one_of("event", typed, &EVENT_TYPES)).collect::<Result<_>>()?;
        if self.settings.webhooks.len() >= MAX_WEBHOOKS {
            return Err(Error::invalid(format!("there are {MAX_WEBHOOKS} webhooks")).hint("remove one"));
        }
        let hook = Webhook { id, url: secure_url(url)?.into(), events, secret };
        if self.settings.watches.is_empty()
            && (hook.events.is_empty() || hook.events.iter().any(|kind| kind.starts_with("balance.")))
        {
            self.warnings.push("no balance is watched, so balance.funded never comes, and balance.low only when a payment lacks funds; see `agentpay admin watch set`".into());
        }
        self.settings.webhooks.push(hook.clone());
        Ok(webhook_view(&hook))
    }

    pub fn remove_webhook(&mut self, id: Uuid) -> Result<Value> {
        let removed = self.settings.webhooks.extract_if(.., |hook| hook.id == id).count();
        (removed > 0)
            .then(|| json!({ "removed": id }))
            .ok_or_else(|| Error::new(Code::NotFound, format!("there is no webhook {id}")))
    }

    pub fn set_telegram(&mut self, terms: Option<TelegramTerms>, now: Timestamp) -> Result<Value> {
        let (old, Some(terms)) = (self.settings.telegram.take(), terms) else {
            return Ok(telegram_view(&self.settings));
        };
        let is_new_token = terms.token.is_some();
        let token = terms.token.or(old.as_ref().map(|bot| bot.token.clone()));
        let token = token.filter(|token| {
            token.expose().contains(':')
                && token.expose().chars().all(|c| c.is_ascii_alphanumeric() || ":_-".contains(c))
        });
        let token = token.ok_or_else(|| {
            Error::invalid("there is no bot token of the form 123456:ABC")
                .hint("get one from @BotFather, and run `agentpay admin telegram pair`")
        })?;
        let fresh = Telegram {
            token: token.clone(),
            api_url: notify::telegram::API_URL.into(),
            pairing: None,
            user: None,
            caps: Vec::new(),
        };
        let mut bot = Telegram { token, ..old.unwrap_or(fresh) };
        if is_new_token {
            bot.api_url = notify::telegram::API_URL.into();
        }
        if let Some(url) = terms.api_url {
            bot.api_url = secure_url(&url)?.as_str().trim_end_matches('/').into();
        }
        if let Some(code) = terms.pairing_code {
            (bot.user, bot.pairing) =
                (None, Some((token_hash(&code), now.checked_add(PAIRING_LASTS).map_err(Error::internal)?)));
        }
        bot.caps = terms.caps.unwrap_or(bot.caps);
        if let Some((unknown, _)) = bot
            .caps
            .iter()
            .find(|(name, _)| !self.settings.tokens.iter().any(|token| names::token_is_called(token, name)))
        {
            return Err(Error::invalid(format!("there is no token {}", quoted(unknown))));
        }
        self.settings.telegram = Some(bot);
        Ok(telegram_view(&self.settings))
    }

    pub fn set_alert(
        &mut self,
        kind: &str,
        reaction: Option<Reaction>,
        above: Option<Amount>,
    ) -> Result<Value> {
        let kind = one_of("kind of alert", &kind.replace('-', "_"), &alerts::KINDS)?;
        if above.is_some() && kind != "large_payment" {
            return Err(Error::invalid("only large_payment takes an amount"));
        }
        if kind == "top_up_failed" && reaction == Some(Reaction::Freeze) {
            return Err(Error::invalid("no agent answers for a top-up")
                .hint("have low_balance freeze the wallet instead"));
        }
        self.settings.large_payment = above.or(self.settings.large_payment);
        self.settings.reactions.extend(reaction.map(|reaction| (kind.clone(), reaction)));
        Ok(json!({ "kind": kind, "reaction": self.settings.reactions.get(&kind).unwrap_or(&Reaction::Tell) }))
    }
}
