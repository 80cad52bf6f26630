//! An agent's own budget in one token. It is a rule of its own, so editing it changes no other rule.

use agentpay_protocol::admin::Change;
use agentpay_protocol::admin_reply::{AgentView, RuleSource, TokenView};
use agentpay_protocol::{Amount, Error, Result};
use serde_json::{Map, Value};

use crate::data::Data;
use crate::rules::{Limit, Rule};
use crate::text::text;

/// The keys that say whom and what the rule is for.
const SCOPE_KEYS: [&str; 4] = ["name", "agent", "network", "token"];

#[derive(Clone)]
pub struct AgentBudget {
    pub agent: String,
    pub token: TokenView,
    /// As it stands, if there is one.
    own_rule: Option<Rule>,
    /// Those that also apply to the agent's payments in this token.
    pub other_rules: Vec<Rule>,
}

/// The value of each limit. `None` is no limit.
pub type Amounts = [(Limit, Option<Amount>)];

fn rule_name(agent: &str, token: &TokenView) -> String {
    format!("{agent}: {} on {}", token.key, token.network)
}

impl AgentBudget {
    fn new(data: &Data, agent: &AgentView, token: &TokenView) -> Self {
        let name = rule_name(&agent.name, token);
        let network = data.network(token.chain_id, &token.network);
        let mut own_rule = None;
        let mut other_rules = Vec::new();
        for rule in &data.rules {
            if rule.view.source == RuleSource::Command && rule.view.name == name {
                own_rule = Some(rule.clone());
            } else if rule.covers_token(token, network) && rule.covers_agent(agent, &data.agents) {
                other_rules.push(rule.clone());
            }
        }
        Self { agent: agent.name.clone(), token: token.clone(), own_rule, other_rules }
    }

    /// One for each token in use. The tokens that the agent already has limits in come first.
    pub fn choices(data: &Data, agent: &AgentView) -> Vec<Self> {
        let mut choices = Vec::new();
        for token in data.tokens.iter().rev() {
            if data.is_token_in_use(token) {
                choices.push(Self::new(data, agent, token));
            }
        }
        choices.sort_by_key(|choice| (choice.own_rule.is_none(), !choice.is_named_by_another_rule()));
        choices
    }

    fn is_named_by_another_rule(&self) -> bool {
        self.other_rules.iter().any(|rule| !rule.view.tokens.is_empty())
    }

    pub fn amount(&self, limit: Limit) -> Option<Amount> {
        self.own_rule.as_ref()?.amount(limit)
    }

    /// It names the network, since a token's key alone would open the token on every network.
    fn new_rule(&self) -> Map<String, Value> {
        let name = rule_name(&self.agent, &self.token);
        let values = [&name, &self.agent, &self.token.network, &self.token.key];
        let mut rule = Map::new();
        for (key, value) in SCOPE_KEYS.into_iter().zip(values) {
            rule.insert(key.into(), value.as_str().into());
        }
        rule
    }

    /// A rule that has nothing left but its scope is removed.
    pub fn change(&self, amounts: &Amounts) -> Result<Change> {
        let mut rule = match &self.own_rule {
            Some(own) => own.view.rule.clone(),
            None => self.new_rule(),
        };
        for (limit, amount) in amounts {
            rule.remove(limit.key);
            if let Some(amount) = amount {
                amount.to_base(self.token.decimals)?;
                rule.insert(limit.key.into(), amount.to_string().into());
            }
        }
        if rule.keys().any(|key| !SCOPE_KEYS.contains(&key.as_str())) {
            return Ok(Change::SetRule { rule: Value::Object(rule) });
        }
        match &self.own_rule {
            Some(own) => Ok(Change::RemovePolicy { policy: own.view.id.clone() }),
            None => Err(Error::invalid("Give at least one amount.")),
        }
    }

    /// Says where an amount will have no effect, because another rule has a lower one.
    pub fn warnings(&self, amounts: &Amounts) -> Vec<String> {
        let mut warnings = Vec::new();
        for rule in
            self.other_rules.iter().filter(|rule| !rule.is_for_some_payments() && !rule.is_in_dollars())
        {
            for &(limit, wanted) in amounts {
                if let (Some(wanted), Some(lower)) = (wanted, rule.amount(limit))
                    && lower < wanted
                {
                    warnings.push(self.lower_limit_warning(rule, limit, lower));
                }
            }
        }
        warnings
    }

    fn lower_limit_warning(&self, rule: &Rule, limit: Limit, lower: Amount) -> String {
        let advice = match rule.view.source {
            RuleSource::File => " Change it in the policy file, and apply the file again.",
            RuleSource::Token => " Change it on the Tokens screen.",
            _ => "",
        };
        format!(
            "{} stays at {lower} {}, because the rule \"{}\" is lower.{advice}",
            limit.label,
            text(&self.token.symbol),
            text(&rule.view.name),
        )
    }
}
