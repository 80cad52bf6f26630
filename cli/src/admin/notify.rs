//! Where events and requests go: webhooks and the Telegram bot.

use std::path::{Path, PathBuf};

use agentpay_protocol::admin::{AdminCall, Change, Listing};
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::standing::TelegramTerms;
use agentpay_protocol::{Amount, Error, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Subcommand;
use serde_json::json;
use uuid::Uuid;

use super::{change, changed, list};
use crate::context::Context;
use crate::output::Output;
use crate::{input, read};

const MAX_SECRET_FILE_BYTES: u64 = 16 * 1024;
const DELIVERY_KEYS: [&str; 7] =
    ["id", "webhook_id", "type", "status", "attempts", "next_attempt_at", "last_error"];
const BOT_KEYS: [&str; 4] = ["configured", "paired", "user_id", "caps"];

#[derive(Subcommand)]
pub enum Webhook {
    /// Add a receiver. Its secret is shown once
    Add {
        /// https, or http on loopback. @FILE keeps a secret URL out of the command line
        url: String,
        /// Only events of these types [default: all]
        #[arg(long = "event", value_delimiter = ',', value_name = "TYPE")]
        events: Vec<String>,
    },
    /// List the receivers
    List,
    /// Remove one
    Remove {
        /// The receiver's id
        id: Uuid,
    },
    /// List the last 1,000 deliveries
    Deliveries,
    /// Send a delivery's event once more
    Redeliver {
        /// The delivery's id
        id: Uuid,
    },
}

#[derive(Subcommand)]
pub enum Telegram {
    /// Set the bot, and make the one-time code that ties it to your account
    Pair {
        /// The token from @BotFather [default: a hidden prompt]
        #[arg(long, value_name = "FILE")]
        token_file: Option<PathBuf>,
        /// The most that may be approved there, as TOKEN=AMOUNT. With any, other tokens cannot be
        #[arg(long = "cap", value_parser = cap, value_name = "TOKEN=AMOUNT")]
        caps: Vec<(String, Amount)>,
        /// A Bot API server of your own
        #[arg(long, value_name = "URL")]
        api_url: Option<String>,
    },
    /// Replace the caps. With none, any payment that one person can approve may be approved there
    Cap {
        /// The most in one payment. Tokens that are not named cannot be approved there
        #[arg(value_parser = cap, value_name = "TOKEN=AMOUNT")]
        caps: Vec<(String, Amount)>,
    },
    /// Show whether it is paired
    Status,
    /// Forget the bot
    Remove,
}

fn cap(typed: &str) -> Result<(String, Amount), String> {
    let (token, amount) = typed.split_once('=').ok_or("write usdc=50")?;
    Ok((token.trim().into(), amount.parse::<Amount>().map_err(|error| error.to_string())?))
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map(|()| bytes).map_err(Error::internal)
}

fn secret_in(path: &Path) -> Result<Secret> {
    Ok(Secret::new(input::read_text(path, MAX_SECRET_FILE_BYTES)?.trim()))
}

pub fn webhook(context: &Context, command: Webhook) -> Result<Output> {
    match command {
        Webhook::Add { url, events } => {
            let url = url
                .strip_prefix('@')
                .map_or(Ok(url.clone()), |path| secret_in(Path::new(path)).map(|url| url.expose().into()))?;
            let secret = Secret::new(&format!("whsec_{}", BASE64_STANDARD.encode(random::<32>()?)));
            let mut reply = change(context, Change::AddWebhook { url, events, secret: secret.clone() })?;
            reply["secret"] = json!(secret.expose());
            Ok(changed(reply, "Added. The secret is shown only now.", &["id", "url", "events", "secret"]))
        }
        Webhook::List => list(context, Listing::Webhooks, &["id", "url", "events"], "No webhooks."),
        Webhook::Remove { id } => {
            Ok(changed(change(context, Change::RemoveWebhook { id })?, "Removed.", &[]))
        }
        Webhook::Deliveries => list(context, Listing::Deliveries, &DELIVERY_KEYS, "No deliveries."),
        Webhook::Redeliver { id } => read::listed(
            context.admin()?,
            Call::Admin(AdminCall::Redeliver { delivery_id: id }),
            "Queued.",
            &DELIVERY_KEYS,
        ),
    }
}

pub fn telegram(context: &Context, command: Telegram) -> Result<Output> {
    let set = |terms| change(context, Change::SetTelegram { terms });
    match command {
        Telegram::Pair { token_file, caps, api_url } => {
            let token = token_file.map_or_else(
                || context.secret("bot's token", ("--token-file", false), false),
                |path| secret_in(&path),
            )?;
            let code = hex::encode(random::<8>()?);
            let caps = Some(caps).filter(|caps| !caps.is_empty());
            let mut reply = set(Some(TelegramTerms {
                token: Some(token),
                api_url,
                pairing_code: Some(Secret::new(&code)),
                caps,
            }))?;
            reply["pairing_code"] = json!(code);
            Ok(changed(
                reply,
                "Within 10 minutes, send the code to your bot in a private chat.",
                &["pairing_code", "caps"],
            ))
        }
        Telegram::Cap { caps } => Ok(changed(
            set(Some(TelegramTerms { caps: Some(caps), ..TelegramTerms::default() }))?,
            "Saved.",
            &BOT_KEYS,
        )),
        Telegram::Status => read::listed(
            context.admin()?,
            Call::Admin(AdminCall::List(Listing::Telegram)),
            "Telegram",
            &BOT_KEYS,
        ),
        Telegram::Remove => Ok(changed(set(None)?, "Removed.", &[])),
    }
}
