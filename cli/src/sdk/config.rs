//! `config`, and the keys that `wallet`, `status` and `admin setup` have in the SDK.

use std::time::Duration;

use agentpay_protocol::admin::{Change, NetworkChange};
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::file_error;
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::Balance;
use agentpay_protocol::{Error, Result};
use clap::Subcommand;
use serde_json::{Map, Value, json};

use super::keys::{sdk_active, sdk_chain, sdk_tokens};
use crate::context::Context;
use crate::output::Output;
use crate::{admin, input};
use agentpay_protocol::shown::extend;

/// `wallet` does not wait longer for nodes.
const BALANCES_WITHIN: Duration = Duration::from_secs(3);

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Config {
    /// Show the networks, the tokens and the saved agent
    Show,
    /// Show where the saved agent is kept
    Path,
    /// Set chainId, chainName or rpcUrl. It takes the vault password
    Set { key: String, value: String },
    /// Forget agentKeyId
    Unset { key: String },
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

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn by_key(entries: impl IntoIterator<Item = Value>) -> Map<String, Value> {
    entries.into_iter().map(|entry| (entry["key"].as_str().unwrap_or_default().into(), entry)).collect()
}

pub fn wallet_keys(identity: &Value) -> Value {
    let public_key = identity["public_key"].as_str().map(|key| key.trim_start_matches("0x"));
    json!({ "address": identity["address"], "vaultPublicKey": public_key, "agentKeyId": identity["agent_key_id"], "policyAttachment": "all_policies" })
}

fn ask(context: &Context, call: Call) -> Value {
    let client = context
        .home
        .saved_agent()
        .and_then(|agent| agentpay_protocol::client::Client::connect(&context.home, agent.into()));
    client.and_then(|mut client| client.call(call)).unwrap_or_default()
}

/// What the SDK keeps in its config file. With no daemon, only what the home itself tells.
pub fn values(context: &Context) -> Value {
    let (home, catalog) = (&context.home, ask(context, Call::Catalog));
    let agent = home.saved_agent().ok().map(|agent| agent.agent_key_id);
    let mut identity = ask(context, Call::Identity);
    if identity.is_null() {
        identity = json!({ "address": agentpay_daemon::first_address(home).ok(), "agent_key_id": agent });
    }
    let with_chains_by_key = |mut token: Value| {
        token["chains"] = by_key(list(&token["chains"]).to_vec()).into();
        token
    };
    let mut shown = sdk_active(list(&catalog["networks"]));
    let keys = json!({
        "daemonSocket": home.socket, "stateFile": home.vault(), "agentKeyId": agent, "wallet": wallet_keys(&identity),
        "chains": by_key(list(&catalog["networks"]).iter().map(sdk_chain)),
        "tokens": by_key(sdk_tokens(list(&catalog["tokens"])).into_iter().map(with_chains_by_key)),
        "paths": { "agentpayHome": home.dir, "configPath": home.agent_file(), "daemonSocket": home.socket, "stateFile": home.vault() },
    });
    extend(&mut shown, keys);
    shown
}

pub fn balances(mut client: agentpay_protocol::client::Client) -> Vec<Value> {
    let (sender, answer) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let asked = client.call::<Value>(Call::Catalog).and_then(|catalog| {
            Ok((catalog, client.call::<Vec<Balance>>(Call::Balance { network: None, token: None })?))
        });
        sender.send(asked).is_ok()
    });
    let (catalog, balances) =
        answer.recv_timeout(BALANCES_WITHIN).ok().and_then(Result::ok).unwrap_or_default();
    let entry = |balance: Balance| {
        let on_chain = |row: &&Value| row["chain_id"] == balance.chain_id;
        let network = list(&catalog["networks"]).iter().find(on_chain).unwrap_or(&Value::Null);
        let token = list(&catalog["tokens"])
            .iter()
            .filter(on_chain)
            .find(|row| row["symbol"] == balance.asset.as_str());
        let token =
            token.cloned().unwrap_or_else(|| json!({ "key": balance.asset.to_lowercase(), "decimals": 18 }));
        let address = token["address"].as_str();
        let mut entry = json!({
            "tokenKey": token["key"], "symbol": balance.asset, "chainKey": balance.network, "chainName": network["name"],
            "chainId": balance.chain_id, "rpcUrl": network["rpc_urls"][0], "kind": address.map_or("native", |_| "erc20"),
            "tokenAddress": address.unwrap_or("native"), "decimals": token["decimals"],
        });
        match balance.unavailable {
            Some(cause) => entry["error"] = cause.into(),
            None => entry["balance"] = json!({ "raw": balance.amount_wei, "formatted": balance.amount }),
        }
        entry
    };
    balances.into_iter().map(entry).collect()
}

pub fn status_keys(context: &Context, problems: &[Value]) -> Value {
    let agent = context.home.saved_agent().ok().map(|agent| agent.agent_key_id);
    let warnings: Vec<&Value> = problems.iter().map(|problem| &problem["message"]).collect();
    json!({
        "platform": if cfg!(target_os = "macos") { "darwin" } else { "linux" },
        "agent": { "agentKeyId": agent, "agentKeyIdValid": agent.is_some(), "keychain": { "tokenStored": agent.is_some() } },
        "daemonSocket": { "path": context.home.socket },
        "security": { "ready": warnings.is_empty(), "warnings": warnings },
    })
}

fn set(context: &Context, key: &str, value: String) -> Result<()> {
    let change = match key {
        "chainId" | "chainName" => Change::SwitchNetwork { network: value },
        "rpcUrl" => {
            let networks =
                admin::networks::rows(&mut context.admin()?, agentpay_protocol::admin::Listing::Networks)?;
            let active = networks
                .iter()
                .find(|network| network["active"] == true)
                .and_then(|network| network["key"].as_str());
            let key = active.ok_or_else(|| {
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
    match admin::change(context, change)?["approval_request_id"].as_str() {
        Some(id) => Err(Error::invalid(format!("the change waits for a quorum, as request {id}"))),
        None => Ok(()),
    }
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
        Config::Set { key, value } => set(context, &key, value)?,
        Config::Unset { key } if key == "agentKeyId" => drop(forget_agent(context, None)?),
        Config::Unset { key } => return Err(no_such_setting(&key)),
    }
    let mut shown = values(context);
    shown["keychain"] = json!({ "agentAuthTokenStored": !shown["agentKeyId"].is_null() });
    Ok(Output::as_json(shown))
}
