//! The rules that limit an agent. This is for showing them: only the daemon decides what applies.

use agentpay_protocol::Amount;
use agentpay_protocol::admin_reply::{AgentView, NetworkView, PolicyView, RuleSource, TokenView};
use agentpay_protocol::family::Family;
use serde::Deserialize;

use crate::spending::is_in_family;
use crate::text::text;

/// An amount that a rule can have.
#[derive(Clone, Copy)]
pub struct Limit {
    /// As in a policy file.
    pub key: &'static str,
    pub label: &'static str,
}

pub const LIMITS: [Limit; 7] = [
    Limit { key: "per_tx", label: "Per payment" },
    Limit { key: "daily", label: "Daily" },
    Limit { key: "weekly", label: "Weekly" },
    Limit { key: "monthly", label: "Monthly" },
    Limit { key: "lifetime", label: "Lifetime" },
    Limit { key: "approve_above", label: "Approve above" },
    Limit { key: "max_deposit", label: "Channel deposit" },
];

/// An absent list means any.
#[derive(Clone, Default, Deserialize)]
struct Scope {
    network: Option<Vec<String>>,
    wallet: Option<Vec<String>>,
    group: Option<Vec<String>>,
    agent: Option<Vec<String>>,
    token: Option<Vec<String>>,
    recipient: Option<Vec<String>>,
    service: Option<Vec<String>>,
    category: Option<Vec<String>>,
}

#[derive(Clone)]
pub struct Rule {
    pub view: PolicyView,
    scope: Scope,
}

fn admits(list: &Option<Vec<String>>, names: &[String]) -> bool {
    let Some(list) = list else { return true };
    list.iter().any(|listed| names.iter().any(|name| name.to_lowercase() == listed.to_lowercase()))
}

impl Rule {
    pub fn new(view: PolicyView) -> Self {
        Self { scope: Scope::deserialize(&view.rule).unwrap_or_default(), view }
    }

    pub fn amount(&self, limit: Limit) -> Option<Amount> {
        Amount::deserialize(self.view.rule.get(limit.key)?).ok()
    }

    pub fn is_in_dollars(&self) -> bool {
        self.view.rule.contains_key("currency")
    }

    /// A sub-agent is in every scope that one of its ancestors, among `all_agents`, is in.
    pub fn covers_agent(&self, agent: &AgentView, all_agents: &[AgentView]) -> bool {
        let mut names = Vec::new();
        let mut groups = Vec::new();
        for ancestor in all_agents {
            if is_in_family(&agent.name, &ancestor.name) {
                names.push(ancestor.name.clone());
                names.push(ancestor.agent_key_id.to_string());
                groups.extend_from_slice(&ancestor.groups);
            }
        }
        let wallet = [agent.wallet.clone().unwrap_or_default(), agent.address.clone()];
        admits(&self.scope.agent, &names)
            && admits(&self.scope.group, &groups)
            && admits(&self.scope.wallet, &wallet)
    }

    fn covers_network(&self, network: &NetworkView) -> bool {
        let has_chain_id = Family::of_chain_id(network.chain_id) == Family::Evm;
        if has_chain_id && !self.view.chain_ids.is_empty() {
            return self.view.chain_ids.contains(&network.chain_id);
        }
        let mut names = network.keys.clone();
        names.extend([network.id.clone(), network.name.clone()]);
        admits(&self.scope.network, &names)
    }

    pub fn covers_token(&self, token: &TokenView, network: Option<&NetworkView>) -> bool {
        let is_on_network = network.is_some_and(|network| self.covers_network(network));
        let is_named = self.view.tokens.iter().any(|named| named.symbol == token.symbol);
        is_on_network && (is_named || self.scope.token.is_none())
    }

    /// Whether it is only for some recipients, services or categories.
    pub fn is_for_some_payments(&self) -> bool {
        self.scope.recipient.is_some() || self.scope.service.is_some() || self.scope.category.is_some()
    }

    /// Where it came from, which is also where it is changed.
    pub fn origin(&self) -> &'static str {
        match self.view.source {
            RuleSource::File => "policy file",
            RuleSource::Token => "Tokens screen",
            RuleSource::Network => "Networks screen",
            RuleSource::ManualApproval => "manual approval",
            RuleSource::Command => "set by the admin",
            RuleSource::Parent => "set by its parent",
        }
    }

    /// Such as `usd on base (Tokens screen): per payment 5, daily 50`. `None` if it has no amounts.
    pub fn in_words(&self) -> Option<String> {
        let unit = if self.is_in_dollars() { " USD" } else { "" };
        let mut parts = Vec::new();
        for limit in LIMITS {
            if let Some(amount) = self.amount(limit) {
                parts.push(format!("{} {amount}{unit}", limit.label.to_lowercase()));
            }
        }
        if parts.is_empty() {
            return None;
        }
        let reach = if self.is_for_some_payments() { ", for some payments only" } else { "" };
        Some(format!("{} ({}): {}{reach}", text(&self.view.name), self.origin(), parts.join(", ")))
    }
}
