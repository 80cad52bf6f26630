//! Checks a policy file with no home. Names that only a home can know are taken on trust, and listed.

use std::cell::RefCell;
use std::collections::BTreeSet;

use agentpay_ledger::Settings;
use agentpay_payments::{catalog, names};
use agentpay_policy::file::PolicyFile;
use agentpay_policy::{Asset, Catalog, Problem, Rules};
use agentpay_protocol::Result;
use agentpay_protocol::text::quoted;
use jiff::Timestamp;
use serde::Serialize;

use super::policy_file::{ended_rules, overridden_limits, parse, replace_rules, unusable_file};
use super::team::{self, Seed};
use crate::rails::RAILS;

const NEVER_CHECKED: [&str; 2] =
    ["whether a rule made by a command overrides one of the file's", "what applying the file would change"];

#[derive(Serialize)]
pub struct OfflineCheck {
    pub ok: bool,
    pub rules: usize,
    pub agents: usize,
    pub contacts: usize,
    pub warnings: Vec<String>,
    pub not_checked: Vec<String>,
}

/// What was taken on trust, in words.
#[derive(Default)]
struct Assumptions(RefCell<BTreeSet<String>>);

impl Assumptions {
    fn exists(&self, kind: &str, name: &str) -> String {
        self.0.borrow_mut().insert(format!("whether the {kind} {} exists", quoted(name.trim())));
        format!("assumed {}", name.trim().to_lowercase())
    }

    /// Takes off a chain prefix that names no built-in network.
    fn without_unknown_prefix<'a>(&self, settings: &Settings, typed: &'a str) -> &'a str {
        if let Ok((None, _)) = names::split_prefix(RAILS, settings, typed) {
            return typed;
        }
        let Some((prefix, account)) = typed.rsplit_once(':') else { return typed };
        if let Ok((Some(id), _)) = names::split_prefix(RAILS, settings, typed)
            && settings.network(&id).is_some()
        {
            return typed;
        }
        self.exists("network", prefix);
        account
    }
}

struct Trusting<'a> {
    settings: &'a Settings,
    known: &'a dyn Catalog,
    assumed: &'a Assumptions,
}

/// Text that is meant as an address, and is not one, is an error in any home.
fn may_be_a_name(typed: &str) -> bool {
    names::new_name(RAILS, "anything", typed).is_ok()
}

impl Catalog for Trusting<'_> {
    fn network(&self, name: &str) -> Option<String> {
        self.known.network(name).or_else(|| Some(self.assumed.exists("network", name)))
    }

    fn assets(&self, name: &str) -> Vec<Asset> {
        let known = self.known.assets(name);
        let is_bad_address = RAILS.of_account(name).is_some() && self.known.address(name).is_err();
        if !known.is_empty() || is_bad_address {
            return known;
        }
        vec![Asset { network: "assumed".into(), id: self.assumed.exists("token", name) }]
    }

    fn wallet(&self, name: &str) -> Option<String> {
        self.known.wallet(name).or_else(|| Some(self.assumed.exists("wallet", name)))
    }

    fn agent(&self, name: &str) -> Option<String> {
        self.known.agent(name).or_else(|| Some(self.assumed.exists("agent", name)))
    }

    fn has_group(&self, name: &str) -> bool {
        if !self.known.has_group(name) {
            self.assumed.exists("group", name);
        }
        true
    }

    fn approvers(&self, _group: Option<&str>) -> usize {
        self.assumed.0.borrow_mut().insert("whether there are enough approvers".into());
        usize::MAX
    }

    fn address(&self, text: &str) -> Result<String, String> {
        let text = self.assumed.without_unknown_prefix(self.settings, text);
        match self.known.address(text) {
            Err(_) if may_be_a_name(text) => Ok(self.assumed.exists("contact", text)),
            found => found,
        }
    }

    fn network_of_address(&self, text: &str) -> Option<String> {
        let id = self.known.network_of_address(text)?;
        self.settings.network(&id).map(|_| id)
    }

    fn at_par(&self) -> BTreeSet<Asset> {
        self.known.at_par()
    }

    fn function(&self, text: &str) -> Result<String, String> {
        self.known.function(text)
    }
}

/// Takes out of the agents and contacts what a new home does not have.
fn assume_wallets_and_networks(settings: &Settings, file: &mut PolicyFile, assumed: &Assumptions) {
    for agent in &mut file.agents {
        if let Some(wallet) = agent.spec.wallet.take_if(|name| names::wallet(settings, Some(name)).is_err()) {
            assumed.exists("wallet", &wallet);
        }
    }
    for contact in &mut file.contacts {
        let spec = &mut contact.spec;
        if let Some(network) = spec.network.take_if(|name| names::network(settings, name).is_err()) {
            assumed.exists("network", &network);
        }
        spec.address = assumed.without_unknown_prefix(settings, &spec.address).to_owned();
    }
}

/// `settings` are those of a new home.
pub fn check_offline(mut settings: Settings, text: &str, now: Timestamp) -> Result<OfflineCheck> {
    let mut file = parse(text)?;
    let assumed = Assumptions::default();
    assume_wallets_and_networks(&settings, &mut file, &assumed);
    let declared = team::declare(&mut settings, &file, &Seed::trial(now));
    if !declared.errors.is_empty() {
        return Err(unusable_file(&declared.errors));
    }
    // The fee budgets of a new home say nothing about those of the home that the file is for.
    settings.rules.clear();
    replace_rules(&mut settings, &file);

    let known = catalog::names_in(RAILS, &settings);
    let trusting = Trusting { settings: &settings, known: &known, assumed: &assumed };
    let (rules, mut warnings) =
        Rules::compile(&settings.rules, &settings.lists, &trusting).map_err(|mut problems| {
            file.locate(&mut problems);
            unusable_file(&problems)
        })?;

    let mut not_checked = Vec::from_iter(assumed.0.take());
    // The only warning about `token` is that it is on none of the rule's networks, where a home may have it.
    for warning in warnings.extract_if(.., |warning| warning.key.as_deref() == Some("token")) {
        let rule = quoted(&warning.rule.unwrap_or_default());
        not_checked.push(format!("whether the tokens of the rule {rule} are on its networks"));
    }
    not_checked.extend(NEVER_CHECKED.map(String::from));

    warnings.extend(ended_rules(&rules, now));
    warnings.extend(overridden_limits(&settings, &rules));
    file.locate(&mut warnings);
    warnings.extend(file.warnings.clone());
    warnings.extend(declared.warnings);
    Ok(OfflineCheck {
        ok: true,
        rules: file.rules.len(),
        agents: file.agents.len(),
        contacts: file.contacts.len(),
        warnings: warnings.iter().map(Problem::to_string).collect(),
        not_checked,
    })
}
