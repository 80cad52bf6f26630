//! A rule under the keys with which the SDK lists a policy.

use agentpay_protocol::admin_reply::{PolicyToken, PolicyView, RuleSource};
use agentpay_protocol::{Amount, Wei};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::output::render;

/// The SDK's policies have one limit each, so a rule counts as the first of these that it has.
const LIMITS: [(&str, PolicyType); 4] = [
    ("daily", PolicyType::DailyMaxSpending),
    ("weekly", PolicyType::WeeklyMaxSpending),
    ("per_tx", PolicyType::PerTxMaxSpending),
    ("max_gas_per_tx", PolicyType::PerChainMaxGasSpend),
];

#[derive(Serialize)]
pub struct Policy<'a> {
    #[serde(flatten)]
    own_keys: &'a PolicyView,
    policy_type: PolicyType,
    min_amount_wei: Option<&'a Value>,
    max_amount_wei: Option<Value>,
    enabled: bool,
    recipients: Scope<&'a Value>,
    networks: Scope<&'a [u64]>,
    assets: Scope<Vec<Asset<'a>>>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
enum PolicyType {
    DailyMaxSpending,
    WeeklyMaxSpending,
    PerTxMaxSpending,
    PerChainMaxGasSpend,
    ManualApproval,
    Rule,
}

#[derive(Serialize)]
#[serde(tag = "mode", content = "values")]
enum Scope<T> {
    All,
    Set(T),
}

#[derive(Serialize)]
struct Asset<'a> {
    kind: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a str>,
}

/// One of the keys that a rule has in a policy file.
fn rule_key<'a>(policy: &'a PolicyView, key: &str) -> Option<&'a Value> {
    policy.rule.get(key).filter(|value| !value.is_null())
}

fn asset(token: &PolicyToken) -> Asset<'_> {
    match token.asset_id.split_once(':') {
        Some((kind, value)) => Asset { kind, value: Some(value) },
        None => Asset { kind: "native_eth", value: None },
    }
}

fn limit_in_wei(policy: &PolicyView, policy_type: PolicyType, limit: &Value) -> Option<Wei> {
    let is_gas = policy_type == PolicyType::PerChainMaxGasSpend;
    let decimals = if is_gas { 18 } else { policy.tokens.first()?.decimals };
    let amount = Amount::deserialize(limit).ok()?;
    amount.to_base(decimals).ok().map(Wei)
}

fn type_and_limit(policy: &PolicyView) -> (PolicyType, Option<Value>) {
    if policy.source == RuleSource::ManualApproval {
        return (PolicyType::ManualApproval, rule_key(policy, "per_tx_wei").cloned());
    }
    // A limit in dollars is no number of base units.
    if rule_key(policy, "currency").is_some() {
        return (PolicyType::Rule, None);
    }
    for (key, policy_type) in LIMITS {
        if let Some(limit) = rule_key(policy, key) {
            return (policy_type, limit_in_wei(policy, policy_type, limit).map(render::to_json));
        }
    }
    (PolicyType::Rule, None)
}

pub fn policy(policy: &PolicyView) -> Policy<'_> {
    let (policy_type, max_amount_wei) = type_and_limit(policy);
    let recipients = match rule_key(policy, "recipient") {
        Some(recipients) => Scope::Set(recipients),
        None => Scope::All,
    };
    let networks = match rule_key(policy, "network") {
        Some(_) => Scope::Set(policy.chain_ids.as_slice()),
        None => Scope::All,
    };
    let assets = match rule_key(policy, "token") {
        Some(_) => Scope::Set(policy.tokens.iter().map(asset).collect()),
        None => Scope::All,
    };
    Policy {
        own_keys: policy,
        policy_type,
        min_amount_wei: rule_key(policy, "approve_from_wei"),
        max_amount_wei,
        enabled: true,
        recipients,
        networks,
        assets,
    }
}
