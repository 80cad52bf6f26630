//! Changes to what goes on without a request.

use agentpay_chain::address::checksummed;
use agentpay_chain::http::{is_loopback, parse_url, redact};
use agentpay_ledger::{Approver, Settings, Telegram, Watch, Webhook};
use agentpay_policy::Raise;
use agentpay_protocol::admin::Role;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::passkey::Passkey;
use agentpay_protocol::standing::{EVENT_TYPES, Reaction, TelegramTerms, TopUp, WatchTerms};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Error, Period, Result};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use uuid::Uuid;

use super::edit::Edit;
use crate::principal::token_hash;
use crate::{alerts, names, notify};

const MAX_WEBHOOKS: usize = 16;
const PAIRING_LASTS: SignedDuration = SignedDuration::from_mins(10);
const WATCH_EVERY: Period = Period::from_seconds(60);
/// Within a day, no rolling window lets the extra amount be spent twice.
const LONGEST_RAISE: Period = Period::from_seconds(86_400);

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
    json!({ "id": hook.id, "url": redact(&hook.url), "events": if hook.events.is_empty() { json!(EVENT_TYPES) } else { json!(hook.events) } })
}

pub fn telegram_view(settings: &Settings) -> Value {
    let Some(bot) = &settings.telegram else { return json!({ "configured": false, "paired": false }) };
    let caps: Vec<String> = bot.caps.iter().map(|(token, most)| format!("{most} {token}")).collect();
    json!({ "configured": true, "paired": bot.user.is_some(), "user_id": bot.user, "api_url": redact(&bot.api_url), "caps": caps })
}

pub fn watch_view(settings: &Settings, watch: &Watch) -> Value {
    let name =
        |account: &str| settings.wallet(account).map_or(checksummed(account), |wallet| wallet.name.clone());
    let (network, top_up) = (settings.network(&watch.asset.network), watch.top_up.as_ref());
    json!({
        "wallet": name(&watch.wallet), "network": network.map(|network| network.key()),
        "asset": settings.token(&watch.asset).map(|token| &token.symbol).or(network.map(|network| &network.native_symbol)),
        "below": watch.below, "every": watch.every, "top_up_from": top_up.map(|it| name(&it.from)),
        "top_up_amount": top_up.map(|it| it.amount), "daily_cap": top_up.map(|it| it.daily_cap),
    })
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

    pub fn set_approval_url(&mut self, url: Option<String>) -> Result<Value> {
        let url = url.as_deref().map(secure_url).transpose()?;
        if url.as_ref().is_some_and(|url| url.domain().is_none() || url.path() != "/") {
            return Err(Error::invalid("passkeys need a host name with no path")
                .hint("write https://pay.example.com, or http://localhost:8403"));
        }
        let host = url.as_ref().and_then(url::Url::domain).filter(|host| *host != "localhost");
        self.warnings.extend(
            host.map(|host| format!("`agentpay serve` answers to that name only with --allow-host {host}")),
        );
        self.settings.approval_url = url.map(|url| url.origin().ascii_serialization());
        let mut passkeys = self.settings.approvers.iter().flat_map(|approver| &approver.passkeys);
        if passkeys.any(|passkey| Some(&passkey.origin) != self.settings.approval_url.as_ref()) {
            self.warnings.push(
                "passkeys that were made at another URL do not work at this one; add them again".into(),
            );
        }
        Ok(json!({ "url": self.settings.approval_url }))
    }

    /// A person who is not yet an approver becomes one.
    pub fn add_passkey(
        &mut self,
        name: &str,
        role: Role,
        groups: &[String],
        passkey: Passkey,
    ) -> Result<Value> {
        let has_it = |approver: &&Approver| {
            approver.public_key == passkey.public_key
                || approver.passkeys.iter().any(|it| it.public_key == passkey.public_key)
        };
        if let Some(holder) = self.settings.approvers.iter().find(has_it) {
            return Err(Error::new(
                Code::AlreadyExists,
                format!("this key is {}'s, and one person counts once", holder.name),
            ));
        }
        match self.settings.approvers.iter().find(|approver| names::same(&approver.name, name)) {
            None => drop(self.add_approver(name, role, groups, passkey.public_key.clone())?),
            Some(known) if known.role != role || known.groups != groups => self.warnings.push(format!(
                "{} is already an approver, and keeps the role {} and the groups [{}]",
                known.name,
                agentpay_protocol::error::variant_name(&known.role),
                known.groups.join(", ")
            )),
            Some(_) => {}
        }
        let reply = json!({ "name": name, "fingerprint": passkey.fingerprint() });
        self.settings
            .approvers
            .iter_mut()
            .filter(|approver| names::same(&approver.name, name))
            .for_each(|it| it.passkeys.push(passkey.clone()));
        Ok(reply)
    }

    pub fn remove_passkeys(&mut self, name: &str) -> Result<Value> {
        let holder = self.settings.approvers.iter_mut().find(|approver| names::same(&approver.name, name));
        let holder = holder
            .ok_or_else(|| Error::new(Code::NotFound, format!("there is no approver {}", quoted(name))))?;
        Ok(json!({ "name": holder.name, "removed": std::mem::take(&mut holder.passkeys).len() }))
    }

    pub fn set_watch(&mut self, terms: WatchTerms) -> Result<Value> {
        let settings = &self.settings;
        let (network, wallet) = (
            names::network(settings, &terms.network)?,
            names::wallet(settings, terms.wallet.as_deref())?.account.clone(),
        );
        let token = names::token_or_coin(settings, network, &terms.token)?;
        let checked = |top_up: TopUp| {
            [top_up.amount, top_up.daily_cap]
                .into_iter()
                .try_for_each(|amount| amount.to_base(token.decimals).map(drop))?;
            let from = names::wallet(settings, Some(&top_up.from))?.account.clone();
            if from == wallet || top_up.amount.is_zero() || top_up.amount > top_up.daily_cap {
                return Err(Error::invalid(
                    "a top-up comes from another wallet, and is above zero and within its daily cap",
                ));
            }
            Ok(TopUp { from, ..top_up })
        };
        let top_up = terms.top_up.map(checked).transpose()?;
        let watch = Watch {
            wallet,
            asset: token.asset,
            below: terms.below.unwrap_or_default(),
            every: terms.every.unwrap_or(WATCH_EVERY),
            top_up,
        };
        self.settings.watches.retain(|other| other.id() != watch.id());
        self.settings.watches.extend(terms.below.map(|_| watch.clone()));
        Ok(watch_view(&self.settings, &watch))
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

    pub fn raise_budget(
        &mut self,
        agent: &str,
        (network, token): (&str, &str),
        amount: Amount,
        lasts: Option<Period>,
        step: &super::change::Step,
    ) -> Result<Value> {
        let at = self.tx.now;
        let (settings, lasts) = (&self.settings, lasts.unwrap_or(LONGEST_RAISE));
        let (agent, token) = (
            names::agent(settings, agent)?,
            names::token(settings, names::network(settings, network)?, token)?,
        );
        if lasts > LONGEST_RAISE || amount.to_base(token.decimals)?.is_zero() || agent.parent.is_some() {
            return Err(Error::invalid(
                "a raise is above zero, lasts a day at most, and is for a top-level agent",
            ));
        }
        let raise = Raise {
            id: step.id.to_string(),
            agent: agent.id.to_string(),
            asset: token.asset,
            amount,
            from: at,
            until: at.checked_add(lasts.duration()).map_err(Error::internal)?,
        };
        let reply = json!({ "amount": amount, "asset": token.symbol, "until": raise.until });
        self.settings.raises.retain(|old| old.until > step.at);
        self.settings.raises.push(raise);
        Ok(reply)
    }
}
