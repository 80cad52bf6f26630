//! `wallet` and `status`. Neither needs a password, nor a running daemon.

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::frame::Auth;
use agentpay_protocol::home::Home;
use agentpay_protocol::shown::extend;
use agentpay_protocol::{Code, Error, Result};
use clap::Args;
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::Output;
use crate::{checks, render, sdk};

#[derive(Args)]
pub struct Status {
    /// Also ask the nodes and look for gas, and exit with 1 if anything needs mending
    #[arg(long)]
    strict: bool,
}

/// What the daemon says of itself, if it answers.
pub fn ask_daemon(home: &Home) -> Option<Value> {
    Client::connect(home, Auth::Connection).ok()?.call(Call::Status).ok()
}

pub fn wallet(context: &Context) -> Result<Output> {
    let identified =
        context.agent().and_then(|mut client| Ok((client.call::<Value>(Call::Identity)?, client)));
    let mut shown = match identified {
        Ok((mut identity, client)) => {
            identity["balances"] = json!(context.global.json.then(|| sdk::wallet::balances(client)));
            identity
        }
        // Another agent's wallet may not be the first one, and only the daemon knows.
        Err(error) if context.names_an_agent() => return Err(error),
        Err(error) if matches!(error.code, Code::DaemonUnavailable | Code::Unauthorized) => {
            json!({ "address": agentpay_daemon::first_address(&context.home)? })
        }
        Err(error) => return Err(error),
    };
    let keys = sdk::wallet::wallet_keys(&shown);
    extend(&mut shown, keys);
    let text =
        render::object(&shown, &["address", "wallet", "agent", "agent_key_id", "scopes", "expires_at"]);
    Ok(Output::new(shown, text))
}

pub fn status(context: &Context, Status { strict }: Status) -> Result<Output> {
    let home = &context.home;
    let daemon = ask_daemon(home);
    let told = |key: &str| daemon.as_ref().map_or(Value::Null, |daemon| daemon[key].clone());
    let address = daemon
        .as_ref()
        .map(|daemon| daemon["address"].clone())
        .or_else(|| agentpay_daemon::first_address(home).ok().map(Value::from));
    let problems =
        checks::problems(context, daemon.as_ref(), address.as_ref().and_then(Value::as_str), strict);
    let mut shown = json!({
        "address": address, "problems": problems,
    "home": home.dir, "mode": told("mode"), "frozen": told("frozen"), "clock_lead_seconds": told("clock_lead_seconds"),
           "daemon": { "running": daemon.is_some(), "pid": told("pid"), "locked": told("locked"), "version": told("version"), "socket": home.socket },
       });
    extend(&mut shown, sdk::wallet::status_keys(context, &problems));
    let mode = match told("mode").as_str() {
        Some("service") => "service: agents are other OS users, and cannot touch the daemon or its files",
        Some(_) => {
            "same-user: an agent with a shell can delete or roll back these files, and use the token saved here"
        }
        None => "",
    };
    let frozen = match told("frozen") == true {
        true if problems.iter().any(|problem| problem["check"] == "ledger") => "yes; see the problem below",
        true => "yes; `agentpay admin unfreeze` ends that",
        false => "",
    };
    let text = render::fields(&[
        ("address", address.as_ref().map_or("none yet; run `agentpay admin setup`".into(), render::cell)),
        (
            "daemon",
            if daemon.is_some() { format!("running, pid {}", told("pid")) } else { "not running".into() },
        ),
        ("mode", mode.into()),
        ("frozen", frozen.into()),
        ("home", home.dir.display().to_string()),
    ]);
    let advice = problems
        .iter()
        .map(|it| format!("\nproblem: {}; {}", render::cell(&it["message"]), render::cell(&it["fix"])));
    let output = Output::new(shown, text + &advice.collect::<String>());
    Ok(if strict && !problems.is_empty() {
        output.failing(&Error::new(Code::CheckFailed, "something needs mending"))
    } else {
        output
    })
}

pub fn repair(context: &Context, args: Status) -> Result<Output> {
    let repaired = json!(checks::repair(&context.home)?);
    let mut output = status(context, args)?;
    output.text.push_str(&render::lines(&repaired, "closed to other users: "));
    output.json["repaired"] = repaired;
    Ok(output)
}
