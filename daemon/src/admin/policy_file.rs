//! Puts a policy file into the settings, and finds what its author should know.

use std::collections::BTreeSet;

use agentpay_ledger::Settings;
use agentpay_payments::catalog;
use agentpay_policy::file::PolicyFile;
use agentpay_policy::{
    Asset, Entry, Measure, Override, Problem, Rule, Rules, Source, exposure, exposure_in_dollars, overrides,
};
use agentpay_protocol::admin_reply::{AppliedPolicy, NewAgent};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Error, Result};
use jiff::Timestamp;

use super::edit::{Edit, Step};
use super::rule_ids;
use super::team::{self, Seed};
use crate::rails::RAILS;

const MAX_OVERRIDES_SHOWN: usize = 100;

pub struct Loaded {
    pub rules: Rules,
    pub new_agents: Vec<NewAgent>,
    pub warnings: Vec<Problem>,
}

pub fn parse(text: &str) -> Result<PolicyFile> {
    PolicyFile::parse(text).map_err(|problems| unusable_file(&problems))
}

pub fn unusable_file(problems: &[Problem]) -> Error {
    catalog::refusal("the policy file has errors", problems)
}

/// Declares the file's agents and contacts, and puts its rules in place of those from the file before.
pub fn load_policy(
    settings: &mut Settings,
    file: &PolicyFile,
    seed: &Seed,
    now: Timestamp,
) -> Result<Loaded> {
    let declared = team::declare(settings, file, seed);
    if !declared.errors.is_empty() {
        return Err(unusable_file(&declared.errors));
    }
    replace_rules(settings, file);
    let (rules, mut warnings) = catalog::try_compile(RAILS, settings).map_err(|mut problems| {
        file.locate(&mut problems);
        unusable_file(&problems)
    })?;
    warnings.extend(ended_rules(&rules, now));
    for rule in rules.iter() {
        if rule.entry.spec.approvals.is_some() && settings.quorum == 0 {
            let message = "whoever has the vault password can still add approvers or change this rule";
            warnings.push(warning_about(rule, "approvals", message, "run `agentpay admin quorum 2`"));
        }
    }
    warnings.extend(overridden_limits(settings, &rules));
    file.locate(&mut warnings);
    warnings.extend(file.warnings.clone());
    warnings.extend(declared.warnings);
    warnings.extend(uncapped_wallets(settings, &rules));
    Ok(Loaded { rules, new_agents: declared.new_agents, warnings })
}

pub fn replace_rules(settings: &mut Settings, file: &PolicyFile) {
    settings.rules.retain(|entry| entry.source != Source::File);
    for spec in &file.rules {
        let id = rule_ids::from_file(&spec.name);
        settings.rules.push(Entry { id, source: Source::File, spec: spec.clone() });
    }
    settings.lists = file.lists.clone();
}

fn warning_about(rule: &Rule, key: &str, message: &str, fix: &str) -> Problem {
    Problem {
        line: None,
        rule: Some(rule.name().into()),
        key: Some(key.into()),
        message: message.into(),
        fix: fix.into(),
    }
}

pub fn ended_rules(rules: &Rules, now: Timestamp) -> Vec<Problem> {
    let mut problems = Vec::new();
    for rule in rules.iter().filter(|rule| rule.has_ended(now)) {
        let message = "the rule has ended, so it denies all that is in its scope";
        problems.push(warning_about(rule, "ends", message, "move the date, or remove the rule"));
    }
    problems
}

pub fn overridden_limits(settings: &Settings, rules: &Rules) -> Vec<Problem> {
    let decimals = |asset: &Asset| settings.token(asset).map(|token| token.decimals);
    let mut problems = Vec::new();
    for found in overrides(rules, &decimals, MAX_OVERRIDES_SHOWN) {
        let Override { rule, bound, by, stricter } = found;
        let origin = match by.entry.source {
            Source::File if by.entry.id == rule.entry.id => "the same rule".into(),
            Source::File => format!("the rule {}", quoted(by.name())),
            _ => format!("the rule {}, which a command made", quoted(by.name())),
        };
        let message = format!(
            "{} = {} is overridden by {} = {} in {origin}",
            bound.key, bound.most, stricter.key, stricter.most
        );
        problems.push(warning_about(rule, bound.key, &message, &how_to_lift(by, stricter.key)));
    }
    problems
}

fn how_to_lift(rule: &Rule, key: &str) -> String {
    let flag = key.replace('_', "-");
    let command = match (rule.entry.source, rule.name().rsplit_once(" on ")) {
        (Source::File, _) => return "the stricter limit holds; change one of the two".into(),
        (Source::Token, Some((token, network))) => {
            format!(
                "token set-chain {} {} --{flag} none",
                team::as_argument(token),
                team::as_argument(network)
            )
        }
        (Source::Network, _) => format!("chain add NETWORK --{flag} AMOUNT"),
        _ => format!("policy remove {}", rule.entry.id),
    };
    format!("the stricter limit holds; to lift it, run `agentpay admin {command}`")
}

fn uncapped_wallets(settings: &Settings, rules: &Rules) -> Vec<Problem> {
    let mut uncapped = BTreeSet::new();
    for agent in &settings.agents {
        if agent.revoked || agent.parent.is_some() {
            continue;
        }
        let Some(wallet) = settings.wallet(&agent.wallet) else { continue };
        let payer = settings.payer(agent);
        for asset in rules.spendable(&payer) {
            let most = exposure(rules, std::slice::from_ref(&payer), asset, Measure::Amount);
            let in_dollars = exposure_in_dollars(rules, std::slice::from_ref(&payer), &[asset], Amount::ZERO);
            if most.day.is_none()
                && in_dollars.day.is_none()
                && let Some(token) = settings.token(asset)
            {
                uncapped.insert((&wallet.name, &token.symbol));
            }
        }
    }
    let mut problems = Vec::new();
    for (wallet, symbol) in uncapped {
        let message = format!(
            "the wallet {wallet} has no cumulative limit on {symbol}, so many small payments can empty it"
        );
        let fix = "add daily, weekly, monthly or lifetime".into();
        problems.push(Problem { message, fix, ..Problem::default() });
    }
    problems
}

impl Edit<'_> {
    pub fn apply_policy(&mut self, step: &Step, text: &str) -> Result<AppliedPolicy> {
        let file = parse(text)?;
        let seed = Seed { id: step.id, at: step.at, token_hashes: Some(&step.new_token_hashes) };
        let loaded = load_policy(&mut self.settings, &file, &seed, self.tx.now)?;
        self.warnings.extend(loaded.warnings.iter().map(Problem::to_string));
        self.new_agents.extend(loaded.new_agents);
        Ok(AppliedPolicy { ok: true, rules: file.rules.len() })
    }
}
