//! Lets rules use the names in the settings.

use std::collections::BTreeSet;

use agentpay_ledger::Settings;
use agentpay_policy::{Asset, Catalog, Problem, Rules};
use agentpay_protocol::admin::Role;
use agentpay_protocol::price::PriceSource;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result};
use agentpay_rail::Rails;
use serde_json::json;

use crate::{names, prices};

/// Problems that an error's message spells out; its details hold them all.
const PROBLEMS_SHOWN: usize = 20;

struct Names<'a> {
    rails: Rails,
    settings: &'a Settings,
}

fn is_among(groups: &[String], name: &str) -> bool {
    groups.iter().any(|group| names::same(group, name))
}

impl Catalog for Names<'_> {
    fn network(&self, name: &str) -> Option<String> {
        Some(names::network(self.settings, name).ok()?.id.clone())
    }

    fn assets(&self, name: &str) -> Vec<Asset> {
        let mut assets = Vec::new();
        for token in &self.settings.tokens {
            if names::token_is_called(self.rails, token, name) {
                assets.push(token.asset.clone());
            }
        }
        assets
    }

    fn wallet(&self, name: &str) -> Option<String> {
        Some(names::wallet(self.settings, Some(name)).ok()?.account.clone())
    }

    fn agent(&self, name: &str) -> Option<String> {
        Some(names::agent(self.settings, name).ok()?.id.to_string())
    }

    fn has_group(&self, name: &str) -> bool {
        self.settings.agents.iter().any(|agent| is_among(&agent.groups, name))
    }

    fn approvers(&self, group: Option<&str>) -> usize {
        let deciding = self.settings.approvers.iter().filter(|approver| approver.role >= Role::Approver);
        deciding.filter(|approver| group.is_none_or(|name| is_among(&approver.groups, name))).count()
    }

    fn address(&self, text: &str) -> Result<String, String> {
        match names::address(self.rails, self.settings, None, text) {
            Ok(account) => Ok(account.into()),
            Err(error) => Err(error.message),
        }
    }

    fn network_of_address(&self, text: &str) -> Option<String> {
        let (network, _) = names::split_prefix(self.rails, self.settings, text).ok()?;
        network
    }

    fn at_par(&self) -> BTreeSet<Asset> {
        let mut assets = BTreeSet::new();
        for token in &self.settings.tokens {
            if prices::source_of(self.rails, self.settings, &token.asset) == Some(PriceSource::Par) {
                assets.insert(token.asset.clone());
            }
        }
        assets
    }

    fn unpriced(&self, asset: &Asset) -> Option<(String, String)> {
        if prices::source_of(self.rails, self.settings, asset).is_some() {
            return None;
        }
        let key = self.settings.token(asset)?.keys.last()?;
        Some((key.clone(), self.settings.network(&asset.network)?.key().into()))
    }

    fn function(&self, text: &str) -> Result<String, String> {
        let found = self.rails.iter().find_map(|rail| rail.parse_function(text));
        found.ok_or_else(|| format!("{} is not a function signature or selector", quoted(text.trim())))
    }
}

pub fn names_in(rails: Rails, settings: &Settings) -> impl Catalog {
    Names { rails, settings }
}

pub fn try_compile(rails: Rails, settings: &Settings) -> Result<(Rules, Vec<Problem>), Vec<Problem>> {
    let (mut rules, warnings) = Rules::compile(&settings.rules, &settings.lists, &Names { rails, settings })?;
    rules.raises = settings.raises.clone();
    Ok((rules, warnings))
}

pub fn compile(rails: Rails, settings: &Settings) -> Result<(Rules, Vec<Problem>)> {
    try_compile(rails, settings).map_err(|problems| refusal("the change would break a rule", &problems))
}

pub fn refusal(what: &str, problems: &[Problem]) -> Error {
    let mut lines: Vec<String> = problems.iter().take(PROBLEMS_SHOWN).map(Problem::to_string).collect();
    if problems.len() > PROBLEMS_SHOWN {
        lines.push(format!("and {} more", problems.len() - PROBLEMS_SHOWN));
    }
    Error::invalid(format!("{what}:\n{}", lines.join("\n")))
        .hint("nothing was changed")
        .details(json!({ "problems": problems }))
}
