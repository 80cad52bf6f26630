//! `config`, in the SDK's words.

use agentpay_protocol::admin::{Change, Listing, NetworkChange};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::file_error;
use agentpay_protocol::shown::extend;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use clap::Subcommand;
use serde_json::{Value, json};

use super::keys::active;
use super::wallet::values;
use crate::context::Context;
use crate::output::Output;
use crate::{admin, input};

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Config {
    /// Show the networks, the tokens and the saved agent
    Show,
    /// Show where the saved agent is kept
    Path,
    /// Set chainId, chainName or rpcUrl. It takes the vault password
    Set {
        /// chainId, chainName or rpcUrl
        key: String,
        /// Its new value
        value: String,
    },
    /// Forget agentKeyId
    Unset {
        /// agentKeyId
        key: String,
    },
    /// The agent that is saved in the home
    #[command(subcommand)]
    AgentAuth(AgentAuth),
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum AgentAuth {
    /// Save the agent of --agent-key-id and --agent-auth-token-stdin
    Set,
    /// Say whether an agent is saved
    Status,
    /// Forget its token. The token stays valid
    Clear,
    /// Give it a new token. It takes the vault password
    Rotate,
    /// End it for good. It takes the vault password
    Revoke,
}

fn set(context: &Context, key: &str, value: String) -> Result<Value> {
    let change = match key {
        "chainId" | "chainName" => Change::SwitchNetwork { network: value },
        "rpcUrl" => {
            let networks = admin::rows(&mut context.admin()?, Listing::Networks)?;
            let key = active(&networks)["key"].as_str().ok_or_else(|| {
                Error::invalid("no network is active").hint("run `agentpay admin chain switch KEY`")
            })?;
            Change::SetNetwork(NetworkChange {
                key: key.into(),
                rpc_urls: vec![value],
                ..NetworkChange::default()
            })
        }
        _ => return Err(no_such_setting(key)),
    };
    admin::change(context, change)
}

fn no_such_setting(key: &str) -> Error {
    Error::invalid(format!("{} cannot be changed in this way", quoted(key)))
        .hint("use AGENTPAY_DAEMON_SOCKET, AGENTPAY_HOME, `agentpay config agent-auth set` or `agentpay admin chain`")
}

/// Says whether there was an agent to forget.
fn forget_agent(context: &Context, only: Option<&str>) -> Result<bool> {
    let (path, saved) = (context.home.agent_file(), context.home.saved_agent().ok());
    let is_meant =
        saved.is_some_and(|saved| only.is_none_or(|id| id.trim().parse() == Ok(saved.agent_key_id)));
    is_meant
        .then(|| std::fs::remove_file(&path).map_err(|error| file_error("remove", &path, &error)))
        .transpose()?;
    Ok(is_meant)
}

fn agent_auth(context: &Context, command: AgentAuth) -> Result<Output> {
    let saved = context.home.saved_agent().ok().map(|agent| agent.agent_key_id.to_string());
    let id = context.global.agent_key_id.clone().or(saved.clone());
    let needed = || id.clone().ok_or_else(|| Error::invalid("no agent is saved").hint("give --agent-key-id"));
    let save = |token: Secret| {
        let id = needed()?.trim().parse().map_err(|_| Error::invalid("--agent-key-id is not a UUID"))?;
        context.home.save_agent(id, token).map(|()| json!({ "keychain": { "stored": true } }))
    };
    let mut shown = match command {
        AgentAuth::Status => {
            json!({ "keychain": { "supported": true, "stored": saved.is_some() && saved == id } })
        }
        AgentAuth::Set if !context.global.agent_auth_token_stdin => {
            return Err(Error::invalid("the token is needed: give --agent-auth-token-stdin"));
        }
        AgentAuth::Set => save(Secret::new(input::secret_line("agent's token")?.expose().trim()))?,
        AgentAuth::Clear => json!({ "keychain": { "removed": forget_agent(context, id.as_deref())? } }),
        AgentAuth::Revoke => {
            admin::change(context, Change::RevokeAgent { agent: needed()? })?;
            json!({ "revoked": true, "keychain": { "removed": forget_agent(context, id.as_deref())? } })
        }
        AgentAuth::Rotate => {
            let rotated = admin::people::rotate(context, needed()?)?;
            match rotated.json["agent_auth_token"].as_str().filter(|_| rotated.exit == 0) {
                Some(token) => save(Secret::new(token))?,
                None => return Ok(rotated),
            }
        }
    };
    extend(&mut shown, json!({ "agentKeyId": id, "config": values(context) }));
    Ok(Output::as_json(shown))
}

pub fn run(context: &Context, command: Config) -> Result<Output> {
    match command {
        Config::Path => {
            return Ok(Output::new(
                json!({ "path": context.home.agent_file() }),
                context.home.agent_file().display().to_string(),
            ));
        }
        Config::AgentAuth(command) => return agent_auth(context, command),
        Config::Show => {}
        Config::Set { key, value } => {
            let reply = set(context, &key, value)?;
            if reply["approval_request_id"].is_string() {
                return Ok(admin::changed(reply, "", &[]));
            }
        }
        Config::Unset { key } if key == "agentKeyId" => drop(forget_agent(context, None)?),
        Config::Unset { key } => return Err(no_such_setting(&key)),
    }
    let mut shown = values(context);
    shown["keychain"] = json!({ "agentAuthTokenStored": !shown["agentKeyId"].is_null() });
    Ok(Output::as_json(shown))
}
