//! Lets rules use the names in the settings.

use agentpay_chain::address::canonical;
use agentpay_chain::calldata::parse_function;
use agentpay_ledger::Settings;
use agentpay_policy::{Asset, Catalog, Problem, Rules};
use agentpay_protocol::admin::Role;
use agentpay_protocol::{Error, Result};
use serde_json::json;

use crate::names;

/// Problems that an error's message spells out; its details hold them all.
const PROBLEMS_SHOWN: usize = 20;

struct Names<'a>(&'a Settings);

impl Catalog for Names<'_> {
    fn network(&self, name: &str) -> Option<String> {
        names::network(self.0, name).ok().map(|network| network.id.clone())
    }

    fn assets(&self, name: &str) -> Vec<Asset> {
        self.0
            .tokens
            .iter()
            .filter(|token| names::token_is_called(token, name))
            .map(|token| token.asset.clone())
            .collect()
    }

    fn wallet(&self, name: &str) -> Option<String> {
        names::wallet(self.0, Some(name)).ok().map(|wallet| wallet.account.clone())
    }

    fn agent(&self, name: &str) -> Option<String> {
        names::agent(self.0, name).ok().map(|agent| agent.id.to_string())
    }

    fn has_group(&self, name: &str) -> bool {
        self.0.agents.iter().flat_map(|agent| &agent.groups).any(|group| names::same(group, name))
    }

    fn approvers(&self, group: Option<&str>) -> usize {
        let deciding = self.0.approvers.iter().filter(|approver| approver.role >= Role::Approver);
        deciding
            .filter(|approver| {
                group.is_none_or(|name| approver.groups.iter().any(|group| names::same(group, name)))
            })
            .count()
    }

    fn address(&self, text: &str) -> Result<String, String> {
        names::address(self.0, None, text).map(canonical).map_err(|error| error.message)
    }

    fn function(&self, text: &str) -> Result<String, String> {
        parse_function(text).map(|selector| selector.to_string())
    }
}

pub fn try_compile(settings: &Settings) -> Result<(Rules, Vec<Problem>), Vec<Problem>> {
    let (mut rules, warnings) = Rules::compile(&settings.rules, &settings.lists, &Names(settings))?;
    rules.raises = settings.raises.clone();
    Ok((rules, warnings))
}

pub fn compile(settings: &Settings) -> Result<(Rules, Vec<Problem>)> {
    try_compile(settings).map_err(|problems| refusal("the change would break a rule", &problems))
}

pub fn refusal(what: &str, problems: &[Problem]) -> Error {
    let lines: Vec<String> = problems.iter().take(PROBLEMS_SHOWN).map(Problem::to_string).collect();
    let more = if problems.len() > PROBLEMS_SHOWN {
        format!("\nand {} more", problems.len() - PROBLEMS_SHOWN)
    } else {
        String::new()
    };
    Error::invalid(format!("{what}:\n{}{more}", lines.join("\n")))
        .hint("nothing was changed")
        .details(json!({ "problems": problems }))
}
