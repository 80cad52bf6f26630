//! The keys that `wallet`, `status`, `config` and `admin setup` print in the SDK.

use std::time::Duration;

use agentpay_protocol::Result;
use agentpay_protocol::call::Call;
use agentpay_protocol::shown::extend;
use agentpay_protocol::view::Balance;
use serde_json::{Map, Value, json};

use super::keys::{sdk_active, sdk_chain, sdk_tokens};
use crate::context::Context;

/// `wallet` does not wait longer for nodes.
const BALANCES_WITHIN: Duration = Duration::from_secs(3);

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
