//! Changes to the rules.

use std::collections::BTreeSet;

use agentpay_chain::address::{NATIVE_ASSET, canonical, chain_id};
use agentpay_ledger::Settings;
use agentpay_policy::file::PolicyFile;
use agentpay_policy::{Entry, List, Measure, Problem, RuleSpec, Rules, Source, Whole, exposure};
use agentpay_protocol::admin::ManualApproval;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use serde_json::{Value, json};
use uuid::Uuid;

use super::edit::Edit;
use crate::{catalog, names};

pub fn rule_id(what: &str) -> String {
    names::fixed_id(what).to_string()
}

/// Puts a file's rules in place of those from the file before. Returns the rules and all warnings.
pub fn load_policy(
    settings: &mut Settings,
    text: &str,
    now: jiff::Timestamp,
) -> Result<(Rules, Vec<Problem>)> {
    let unusable = |problems: &[Problem]| catalog::refusal("the policy file has errors", problems);
    let file = PolicyFile::parse(text).map_err(|problems| unusable(&problems))?;
    settings.rules.retain(|entry| entry.source != Source::File);
    let entry = |spec: &RuleSpec| Entry {
        id: rule_id(&format!("file {}", spec.name)),
        source: Source::File,
        spec: spec.clone(),
    };
    settings.rules.extend(file.rules.iter().map(entry));
    settings.lists = file.lists.clone();
    let (rules, mut warnings) = catalog::try_compile(settings).map_err(|mut problems| {
        file.locate(&mut problems);
        unusable(&problems)
    })?;
    for rule in rules.iter() {
        let about = |key: &str, message: &str, fix: &str| Problem {
            line: None,
            rule: Some(rule.name().into()),
            key: Some(key.into()),
            message: message.into(),
            fix: fix.into(),
        };
        if rule.has_ended(now) {
            warnings.push(about(
                "ends",
                "the rule has ended, so it denies all that is in its scope",
                "move the date, or remove the rule",
            ));
        }
        if rule.entry.spec.approvals.is_some() && settings.quorum == 0 {
            warnings.push(about(
                "approvals",
                "whoever has the vault password can still add approvers or change this rule",
                "run `agentpay admin quorum 2`",
            ));
        }
    }
    file.locate(&mut warnings);
    warnings.extend(uncapped_wallets(settings, &rules));
    Ok((rules, warnings))
}

fn uncapped_wallets(settings: &Settings, rules: &Rules) -> Vec<Problem> {
    let mut uncapped = BTreeSet::new();
    for agent in settings.agents.iter().filter(|agent| !agent.revoked && agent.parent.is_none()) {
        let payer = [settings.payer(agent)];
        for asset in rules
            .spendable(&payer[0])
            .into_iter()
            .filter(|asset| exposure(rules, &payer, asset, Measure::Amount).day.is_none())
        {
            uncapped.extend(
                settings
                    .wallet(&agent.wallet)
                    .zip(settings.token(asset))
                    .map(|(wallet, token)| (&wallet.name, &token.symbol)),
            );
        }
    }
    let problem = |(wallet, symbol)| Problem {
        message: format!(
            "the wallet {wallet} has no cumulative limit on {symbol}, so many small payments can empty it"
        ),
        fix: "add daily, weekly, monthly or lifetime".into(),
        ..Problem::default()
    };
    uncapped.into_iter().map(problem).collect()
}

impl Edit<'_> {
    pub fn apply_policy(&mut self, text: &str) -> Result<Value> {
        let (_, warnings) = load_policy(&mut self.settings, text, self.tx.now)?;
        self.warnings.extend(warnings.iter().map(Problem::to_string));
        Ok(
            json!({ "ok": true, "rules": self.settings.rules.iter().filter(|entry| entry.source == Source::File).count() }),
        )
    }

    pub fn add_manual_approval(&mut self, id: Uuid, range: ManualApproval) -> Result<Value> {
        let settings = &self.settings;
        if range.min_amount_wei > range.max_amount_wei {
            return Err(Error::invalid("--min-amount-wei is above --max-amount-wei").hint("swap them"));
        }
        let network = range.network.as_deref().map(|name| names::network(settings, name)).transpose()?;
        let recipient = range
            .recipient
            .as_deref()
            .map(|to| names::address(settings, network, to).map(canonical))
            .transpose()?;
        let mut named = range.tokens.clone();
        named.extend(range.allow_native_eth.then(|| NATIVE_ASSET.into()));
        let here = || {
            settings
                .tokens
                .iter()
                .filter(|token| network.is_none_or(|network| token.asset.network == network.id))
        };
        if let Some(unknown) =
            range.tokens.iter().find(|typed| !here().any(|token| names::token_is_called(token, typed)))
        {
            return Err(Error::invalid(format!("there is no token {} on that network", quoted(unknown)))
                .hint("add it first with `agentpay admin token set-chain`"));
        }
        let covered: Vec<_> = here()
            .filter(|token| {
                named.is_empty() || named.iter().any(|typed| names::token_is_called(token, typed))
            })
            .collect();
        let decimals: BTreeSet<u8> = covered.iter().map(|token| token.decimals).collect();
        if decimals.len() > 1 {
            self.warnings.push(format!("the range is in base units, and the tokens that it covers differ in decimals {decimals:?}; name one with --token and --network"));
        }
        let ids: BTreeSet<&str> = covered
            .iter()
            .map(|token| token.asset.id.as_str())
            .chain(range.allow_native_eth.then_some(NATIVE_ASSET))
            .collect();
        let ids: Vec<String> = ids.into_iter().filter(|_| !named.is_empty()).map(str::to_owned).collect();
        let reply = json!({
            "policy_id": id, "priority": range.priority, "min_amount_wei": range.min_amount_wei, "max_amount_wei": range.max_amount_wei,
            "network_scope": network.map(|network| chain_id(&network.id)).transpose()?.map_or("all networks".into(), |id| id.to_string()),
            "asset_scope": if ids.is_empty() { "all assets".into() } else { ids.join(",") },
            "recipient_scope": recipient.as_deref().unwrap_or("all recipients"),
        });
        let spec = RuleSpec {
            name: format!("manual approval {:.8}", id.to_string()),
            priority: Some(Whole(range.priority)),
            network: network.map(|network| List::one(&network.id)),
            token: (!ids.is_empty()).then_some(List(ids)),
            recipient: recipient.map(List::one),
            approve_from_wei: Some(range.min_amount_wei),
            per_tx_wei: Some(range.max_amount_wei),
            ..RuleSpec::default()
        };
        self.settings.rules.push(Entry { id: id.to_string(), source: Source::ManualApproval, spec });
        Ok(reply)
    }

    pub fn set_rule(&mut self, rule: Value) -> Result<Value> {
        let spec: RuleSpec = serde_json::from_value(rule)
            .map_err(|error| Error::invalid(format!("the rule cannot be read: {error}")))?;
        let id = rule_id(&format!("command {}", spec.name));
        self.settings.rules.retain(|entry| entry.id != id);
        self.settings.rules.push(Entry { id: id.clone(), source: Source::Command, spec });
        Ok(json!({ "policy_id": id }))
    }

    pub fn remove_policy(&mut self, typed: &str) -> Result<Value> {
        let rules = &mut self.settings.rules;
        let position = rules
            .iter()
            .position(|entry| names::same(&entry.id, typed) || names::same(&entry.spec.name, typed));
        let position = position.ok_or_else(|| {
            Error::new(Code::NotFound, format!("there is no rule {}", quoted(typed)))
                .hint("see `agentpay admin list-policies`")
        })?;
        if rules[position].source == Source::Network {
            return Err(Error::invalid("every network has a fee budget")
                .hint("change it with `agentpay admin chain add KEY --daily-gas AMOUNT`"));
        }
        Ok(json!({ "removed": rules.remove(position).id }))
    }
}
