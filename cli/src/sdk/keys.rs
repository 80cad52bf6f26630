//! Networks, tokens and rules under the keys that the SDK prints.

use agentpay_protocol::Amount;
use agentpay_protocol::shown::extend;
use serde_json::{Value, json};

pub fn sdk_chain(network: &Value) -> Value {
    let mut shown = network.clone();
    extend(&mut shown, json!({ "chainId": network["chain_id"], "rpcUrl": network["rpc_urls"][0] }));
    shown
}

/// Null where no network is active.
pub fn active(networks: &[Value]) -> &Value {
    networks.iter().find(|network| network["active"] == true).unwrap_or(&Value::Null)
}

pub fn sdk_active(networks: &[Value]) -> Value {
    let active = active(networks);
    json!({ "chainId": active["chain_id"], "chainName": active["name"], "rpcUrl": active["rpc_urls"][0] })
}

/// One entry for each key, with its networks inside.
pub fn sdk_tokens(rows: &[Value]) -> Vec<Value> {
    let on_chain = |row: &Value| {
        let limits = json!({ "perTxAmountDecimal": row["per_tx"], "dailyAmountDecimal": row["daily"], "weeklyAmountDecimal": row["weekly"] });
        json!({ "key": row["network"], "chainId": row["chain_id"], "isNative": row["native"], "decimals": row["decimals"], "address": row["address"], "defaultPolicy": limits })
    };
    let keys: std::collections::BTreeSet<&str> = rows.iter().filter_map(|row| row["key"].as_str()).collect();
    let entry = |key: &str| {
        let own: Vec<&Value> = rows.iter().filter(|row| row["key"] == key).collect();
        json!({ "key": key, "source": "configured", "symbol": own[0]["symbol"], "chains": own.into_iter().map(on_chain).collect::<Vec<_>>() })
    };
    keys.into_iter().map(entry).collect()
}

/// Adds the keys under which AgentPay SDK lists a policy.
pub fn with_sdk_keys(mut policy: Value) -> Value {
    let rule = policy["rule"].clone();
    let in_wei = |key: &str| {
        let decimals = if key.contains("gas") {
            Some(18)
        } else {
            policy["tokens"][0]["decimals"].as_u64().and_then(|it| it.try_into().ok())
        };
        Some(rule[key].as_str()?.parse::<Amount>().ok()?.to_base(decimals?).ok()?.to_string())
    };
    let kinds = [
        ("daily", "DailyMaxSpending"),
        ("weekly", "WeeklyMaxSpending"),
        ("per_tx", "PerTxMaxSpending"),
        ("max_gas_per_tx", "PerChainMaxGasSpend"),
    ];
    let (kind, most) = match kinds.iter().find(|(key, _)| !rule[key].is_null()) {
        _ if policy["source"] == "manual_approval" => ("ManualApproval", rule["per_tx_wei"].clone()),
        Some((key, kind)) => (*kind, json!(in_wei(key))),
        None => ("Rule", Value::Null),
    };
    let scope = |key: &str, values: Value| {
        if rule[key].is_null() {
            json!({ "mode": "All" })
        } else {
            json!({ "mode": "Set", "values": values })
        }
    };
    let asset = |token: &Value| match token["asset_id"].as_str().and_then(|id| id.split_once(':')) {
        Some((kind, value)) => json!({ "kind": kind, "value": value }),
        None => json!({ "kind": "native_eth" }),
    };
    let keys = json!({
        "policy_type": kind, "min_amount_wei": rule["approve_from_wei"], "max_amount_wei": most, "enabled": true,
        "recipients": scope("recipient", rule["recipient"].clone()), "networks": scope("network", policy["chain_ids"].clone()),
        "assets": scope("token", policy["tokens"].as_array().into_iter().flatten().map(asset).collect()),
    });
    extend(&mut policy, keys);
    policy
}
