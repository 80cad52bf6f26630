//! The owner's own Telegram bot, by long polling. It answers the paired user alone.

use std::time::Duration;

use agentpay_ledger::{Payment, Settings, Telegram};
use agentpay_paywall::Request;
use agentpay_paywall::client::{self, Reach};
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::call::HistoryFilter;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::standing::Event;
use agentpay_protocol::text::printable;
use agentpay_protocol::view::ApprovalStatus;
use agentpay_protocol::{Amount, Code, Error, Result, words};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::approval::Ballot;
use crate::principal::{token_hash, unauthorized};
use crate::{Engine, Principal, names};

pub const API_URL: &str = "https://api.telegram.org";
const POLL_SECONDS: u64 = 50;
/// The Bot API's limit, in UTF-16 units.
const MAX_TEXT: usize = 4_096;
const HELP: &str = "Requests for approval and alerts come here. Commands: /balance, /history, /freeze";

/// The next update to ask a bot for. It is saved before an update is acted on, so that none acts twice.
#[derive(Serialize, Deserialize)]
struct Offset {
    bot: String,
    next: i64,
}

agentpay_ledger::record!(Offset, "telegram", bot);

async fn call(bot: &Telegram, method: &str, params: Value) -> Result<Value> {
    let (url, headers) = (
        format!("{}/bot{}/{method}", bot.api_url, bot.token.expose()),
        [("content-type".into(), "application/json".into())],
    );
    let patience = Duration::from_secs(params["timeout"].as_u64().unwrap_or(0) + 15);
    let response = client::send(
        &Request::new(None, &url, &headers, params.to_string().into())?,
        Reach::Anywhere,
        patience,
    )
    .await?;
    let mut reply: Value =
        serde_json::from_slice(&response.bytes().await.map_err(client::failed)?).unwrap_or_default();
    let refused = || {
        printable(
            &reply["description"].as_str().unwrap_or("no answer").replace(bot.token.expose(), "<redacted>"),
            200,
        )
    };
    if reply["ok"] == true {
        Ok(reply["result"].take())
    } else {
        Err(Error::new(Code::HttpFailed, format!("Telegram said: {}", refused())))
    }
}

/// A new token must be a bot's before it ends the pairing that there is.
pub async fn check_token(terms: &agentpay_protocol::standing::TelegramTerms) -> Result<()> {
    let Some(token) = terms.token.clone() else { return Ok(()) };
    let api_url = crate::admin::secure_url(terms.api_url.as_deref().unwrap_or(API_URL))?
        .as_str()
        .trim_end_matches('/')
        .into();
    let bot = Telegram { token, api_url, pairing: None, user: None, caps: Vec::new() };
    call(&bot, "getMe", json!({}))
        .await
        .map(drop)
        .map_err(|error| error.hint("check the token from @BotFather; nothing was changed"))
}

/// All of it is marked as code, so that Telegram makes no link or command of an agent's words.
async fn say(bot: &Telegram, text: &str, buttons: &[Value]) -> Result<()> {
    let mut units = 0;
    let fits = |c: &char| (units += c.len_utf16(), units <= MAX_TEXT).1;
    let text: String = text.chars().take_while(fits).collect();
    let entities = json!([{ "type": "pre", "offset": 0, "length": text.encode_utf16().count() }]);
    let mut message = json!({ "chat_id": bot.user, "text": text, "entities": entities, "link_preview_options": { "is_disabled": true } });
    if !buttons.is_empty() {
        message["reply_markup"] = json!({ "inline_keyboard": [buttons] });
    }
    call(bot, "sendMessage", message).await.map(drop)
}

/// With caps, only plain amounts of a capped token are within them.
pub fn require_within_caps(settings: &Settings, payment: &Payment) -> Result<()> {
    let (caps, action) = (settings.telegram.as_ref().map_or(&[][..], |bot| &bot.caps), &payment.action);
    let total: Amount = action.legs.iter().map(|leg| leg.counted()).sum();
    let is_capped = |leg: &agentpay_policy::Leg| {
        settings.token(&leg.asset).is_some_and(|token| {
            caps.iter().any(|(name, most)| names::token_is_called(token, name) && total <= *most)
        })
    };
    if caps.is_empty()
        || (action.needs.is_empty() && action.doubt.is_none() && action.legs.iter().all(is_capped))
    {
        return Ok(());
    }
    Err(unauthorized("this is more than can be approved in Telegram")
        .hint("use the TUI or `agentpay admin approve`"))
}

impl Engine {
    pub(super) async fn tell_telegram(&self, event: &Event) -> Result<()> {
        let config = self.ledger.config();
        let bot = config
            .settings
            .telegram
            .as_ref()
            .filter(|bot| bot.user.is_some())
            .ok_or_else(|| Error::invalid("the receiver is gone"))?;
        let Ok(id) = Uuid::deserialize(&event.data["approval_request_id"]) else {
            return say(
                bot,
                &format!("Alert: {}", printable(event.data["message"].as_str().unwrap_or_default(), 2_000)),
                &[],
            )
            .await;
        };
        let (request, payment) = (
            self.request(Principal::Admin, id).await?,
            self.ledger.run(move |tx| tx.find_payment(id)).await?,
        );
        if request.status != ApprovalStatus::Pending {
            return Ok(());
        }
        let lines = words::request(&request).into_iter().filter(|(_, value)| !value.is_empty());
        let text = lines
            .map(|(label, value)| format!("{label}: {}\n", printable(&value, usize::MAX)))
            .collect::<String>();
        let is_whole = text.encode_utf16().count() < MAX_TEXT - 500;
        let can_approve = is_whole
            && request.needs.is_empty()
            && payment.as_ref().is_some_and(|it| require_within_caps(&config.settings, it).is_ok());
        let button =
            |label: &str| json!({ "text": label, "callback_data": format!("{} {id}", label.to_lowercase()) });
        let link = payment
            .as_ref()
            .and_then(|it| it.approval_url(&config.settings))
            .map(|url| format!("with a passkey: {url}\n"))
            .unwrap_or_default();
        let buttons: Vec<Value> = can_approve
            .then(|| button("Approve"))
            .into_iter()
            .chain(payment.map(|_| button("Reject")))
            .collect();
        let headline =
            if can_approve { "Approval needed" } else { "Approval needed; this one cannot be approved here" };
        say(bot, &format!("{headline}\n{link}{text}"), &buttons).await
    }

    /// Waits for updates once, and acts on them.
    pub(crate) async fn poll_telegram(&self, bot: &Telegram) -> Result<()> {
        let name = bot.token.expose().split(':').next().unwrap_or_default().to_owned();
        let id = name.clone();
        let offset = self.ledger.run(move |tx| tx.get::<Offset>(&id)).await?.map(|offset| offset.next);
        let asked = json!({ "offset": offset.unwrap_or(0), "timeout": POLL_SECONDS, "allowed_updates": ["message", "callback_query"] });
        for update in call(bot, "getUpdates", asked).await?.as_array().into_iter().flatten() {
            let offset = Offset {
                bot: name.clone(),
                next: update["update_id"].as_i64().unwrap_or_default().saturating_add(1),
            };
            self.ledger.run(move |tx| tx.put(&offset)).await?;
            // The settings may have changed during the wait.
            let Some(bot) = self
                .ledger
                .config()
                .settings
                .telegram
                .clone()
                .filter(|now| now.token.expose() == bot.token.expose())
            else {
                break;
            };
            let (message, press) = (&update["message"], &update["callback_query"]);
            let is_owner = |from: &Value| bot.user.is_some() && from["from"]["id"].as_i64() == bot.user;
            match message["text"].as_str().filter(|_| message["chat"]["type"] == "private") {
                Some(text) if is_owner(message) => {
                    say(&bot, &self.obey(text).await.unwrap_or_else(|error| error.message), &[]).await?
                }
                Some(text) => {
                    self.pair(message["from"]["id"].as_i64(), text.trim_start_matches("/start").trim())
                        .await?
                }
                None if is_owner(press) => self.press(&bot, press).await?,
                None => {}
            }
        }
        Ok(())
    }

    async fn pair(&self, user: Option<i64>, code: &str) -> Result<()> {
        let hash = token_hash(&Secret::new(code));
        let pairing = self.ledger.run(move |tx| {
            let mut settings = tx.config().settings.clone();
            let is_right = |bot: &&mut Telegram| {
                user.is_some() && bot.pairing.is_some_and(|(right, until)| right == hash && tx.now < until)
            };
            let Some(bot) = settings.telegram.as_mut().filter(is_right) else { return Ok(None) };
            (bot.user, bot.pairing) = (user, None);
            let bot = bot.clone();
            tx.audit("telegram", "paired", json!({ "user_id": user }))?;
            tx.set_settings(settings, None).map(|()| Some(bot))
        });
        match pairing.await? {
            Some(bot) => say(&bot, &format!("Paired. {HELP}"), &[]).await,
            None => Ok(()),
        }
    }

    async fn press(&self, bot: &Telegram, press: &Value) -> Result<()> {
        let (word, id) = press["data"].as_str().and_then(|data| data.split_once(' ')).unwrap_or_default();
        let verdict = if word == "approve" { Verdict::Approve } else { Verdict::Reject };
        let text = match self.cast(id.parse().unwrap_or_default(), Ballot::Telegram(verdict)).await {
            Ok(request) => format!(
                "{}: {}",
                if verdict == Verdict::Approve {
                    "Approved; it is paid if the limits still allow it and nothing is frozen"
                } else {
                    "Rejected"
                },
                request.payment.map(|it| it.summary.description).unwrap_or_default()
            ),
            Err(error) => format!("Nothing was done: {error}"),
        };
        // The decision stands even if its buttons cannot be taken away.
        let _ = call(bot, "answerCallbackQuery", json!({ "callback_query_id": press["id"] })).await;
        let _ = call(
            bot,
            "editMessageReplyMarkup",
            json!({ "chat_id": bot.user, "message_id": press["message"]["message_id"] }),
        )
        .await;
        say(bot, &text, &[]).await
    }

    async fn obey(&self, text: &str) -> Result<String> {
        let lines: Vec<String> = match text.split([' ', '@']).next().unwrap_or_default() {
            "/balance" => {
                let shown = |it: agentpay_protocol::view::Balance| {
                    format!(
                        "{} on {}: {} {}",
                        it.wallet,
                        it.network,
                        it.amount.map_or("?".into(), |it| it.to_string()),
                        it.asset
                    )
                };
                self.balances(&Principal::Admin, None, None).await?.into_iter().map(shown).collect()
            }
            "/history" => {
                let payments = self
                    .history(&Principal::Admin, HistoryFilter { limit: Some(10), ..HistoryFilter::default() })
                    .await?;
                payments
                    .iter()
                    .map(|it| {
                        format!(
                            "{} {}: {}",
                            words::time(it.created_at),
                            it.status,
                            printable(&it.summary.description, 300)
                        )
                    })
                    .collect()
            }
            "/freeze" => {
                let freezing = self.ledger.run(|tx| {
                    let mut settings = tx.config().settings.clone();
                    settings.freeze();
                    tx.audit("telegram", "froze", json!({}))?;
                    tx.set_settings(settings, None)
                });
                freezing.await.map(|()| vec!["Frozen. What is already signed can still settle. It ends with `agentpay admin unfreeze`.".into()])?
            }
            _ => vec![HELP.into()],
        };
        Ok(if lines.is_empty() { "Nothing yet.".into() } else { lines.join("\n") })
    }
}
