//! A payer's rules in words: each condition under which `decide` denies a payment or asks a person.
//! Limits that add up over time are budgets, and are not among them.

use std::collections::BTreeSet;
use std::fmt::Display;

use agentpay_protocol::Amount;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::limits::Restriction;
use agentpay_protocol::price::NO_PRICE;
use agentpay_protocol::view::Outcome::{self, Approve, Deny};
use jiff::Timestamp;

use crate::decide::{BUILT_IN, MAX_PERMIT_LIFETIME};
use crate::{Asset, List, Need, Payer, Rule, Rules};

/// A list of sanctioned addresses has thousands.
const MOST_LISTED: usize = 20;
/// What is denied unless a rule allows it: the key, the act, and whether a person must then still approve.
const PERMISSIONS: [(Need, &str, &str, bool); 5] = [
    (Need::UnlimitedAllowance, "allow_unlimited_allowance", "gives an unlimited allowance", true),
    (Need::Delegation, "allow_delegation", "delegates the wallet", true),
    (Need::TypedData, "allow_typed_data", "signs unknown typed data", true),
    (Need::ContractCreation, "allow_contract_creation", "creates a contract", false),
    (Need::MessageSigning, "allow_message_signing", "signs a message", false),
];

/// What people call the things that rules store by id.
pub trait Names {
    fn network(&self, id: &str) -> String;
    fn symbol(&self, asset: &Asset) -> String;
    fn decimals(&self, asset: &Asset) -> u8;
    /// Without one, its fees are in dollars.
    fn has_native_token(&self, network: &str) -> bool;
    /// A contact's name, or else the address.
    fn account(&self, account: &str) -> String;
}

/// Joins names with commas, and counts those past the first twenty.
pub fn listed(names: impl ExactSizeIterator<Item = impl Display>) -> String {
    let count = names.len();
    let shown: Vec<String> = names.take(MOST_LISTED).map(|name| name.to_string()).collect();
    match count {
        0 => "(none)".into(),
        1..=MOST_LISTED => shown.join(", "),
        _ => format!("{} and {} more", shown.join(", "), count - MOST_LISTED),
    }
}

fn symbols(assets: &BTreeSet<Asset>, names: &dyn Names) -> String {
    let symbols: BTreeSet<String> = assets.iter().map(|asset| names.symbol(asset)).collect();
    listed(symbols.iter())
}

fn accounts(accounts: &BTreeSet<String>, names: &dyn Names) -> String {
    listed(accounts.iter().map(|account| names.account(account)))
}

impl Rule {
    /// The recipients, services and categories that it is about, in words. `None` if it is about any.
    pub fn purpose_in_words(&self, names: &dyn Names) -> Option<String> {
        let mut parts = Vec::new();
        if let Some(recipients) = &self.scope.recipients {
            parts.push(format!("to {}", accounts(recipients, names)));
        }
        if let Some(services) = &self.scope.services {
            parts.push(format!("for the service {}", listed(services.iter())));
        }
        if let Some(categories) = &self.scope.categories {
            parts.push(format!("in the category {}", listed(categories.iter())));
        }
        (!parts.is_empty()).then(|| parts.join(" "))
    }

    /// It leaves out whose payments those are, so that an agent learns nothing of the others.
    fn scope_in_words(&self, names: &dyn Names) -> Option<String> {
        let mut parts = Vec::new();
        if let Some(assets) = &self.scope.assets {
            parts.push(format!("of {}", symbols(assets, names)));
        }
        if let Some(networks) = &self.scope.networks {
            parts.push(format!("on {}", listed(networks.iter().map(|id| names.network(id)))));
        }
        parts.extend(self.purpose_in_words(names));
        (!parts.is_empty()).then(|| format!("payments {}", parts.join(" ")))
    }
}

/// Collects the restrictions of one rule.
struct Describer<'a> {
    rules: &'a Rules,
    rule: &'a Rule,
    names: &'a dyn Names,
    applies_to: Option<String>,
    found: Vec<Restriction>,
}

impl Describer<'_> {
    fn add(&mut self, effect: Outcome, kind: &str, when: impl Into<String>) {
        let restriction = Restriction::new(self.rule.name(), kind, effect, when);
        self.found.push(Restriction { applies_to: self.applies_to.clone(), ..restriction });
    }

    /// The condition is `words` followed by the limit.
    fn add_limit(&mut self, effect: Outcome, kind: &str, words: &str, limit: Option<impl Display>) {
        let Some(limit) = limit else { return };
        let restriction = Restriction::new(self.rule.name(), kind, effect, format!("{words} {limit}"));
        let limit = Some(limit.to_string());
        self.found.push(Restriction { limit, applies_to: self.applies_to.clone(), ..restriction });
    }

    fn add_switch(&mut self, effect: Outcome, kind: &str, when: &str, is_on: Option<bool>) {
        if is_on == Some(true) {
            self.add(effect, kind, when);
        }
    }

    fn amounts(&mut self, spendable: &[&Asset]) {
        let spec = &self.rule.entry.spec;
        let in_dollars = self.rule.is_in_dollars();
        let is_above = if in_dollars { "its value in dollars is above" } else { "its amount is above" };
        if in_dollars && spendable.iter().any(|asset| !self.rules.is_at_par(asset)) {
            self.add(Deny, NO_PRICE, "its token has no price, or one that is stale or not above zero");
        }
        self.add_limit(Deny, "per_tx", is_above, spec.per_tx);
        self.add_limit(Approve, "approve_above", is_above, spec.approve_above);
        for tier in spec.approvals.iter().flatten() {
            let when = format!("{is_above} {}, and then it takes {}", tier.above, tier.quorum());
            self.add(Approve, "approvals", when);
        }
        // An approval range is in base units, so it is another amount for each number of decimals.
        let tokens: BTreeSet<(String, u8)> =
            spendable.iter().map(|asset| (self.names.symbol(asset), self.names.decimals(asset))).collect();
        for (symbol, decimals) in tokens {
            let start = spec.approve_from_wei.map(|from| Amount::from_base(from.0, decimals));
            let end = spec.per_tx_wei.map(|most| Amount::from_base(most.0, decimals));
            self.add_limit(
                Approve,
                "approve_from_wei",
                &format!("its amount in {symbol} is at least"),
                start,
            );
            self.add_limit(Deny, "per_tx_wei", &format!("its amount in {symbol} is above"), end);
        }
    }

    fn times(&mut self, now: Timestamp) {
        let (rule, spec) = (self.rule, &self.rule.entry.spec);
        let written = |list: &Option<List>| list.as_ref().map(|list| listed(list.0.iter()));
        let today = rule.calendar.zone.to_datetime(now).date();
        let coming: Vec<_> = rule.calendar.blackout.range(today..).collect();
        let conditions = [
            ("hours", "the time is outside", written(&spec.hours)),
            ("days", "the day is not one of", written(&spec.days)),
            ("blackout", "the date is one of", (!coming.is_empty()).then(|| listed(coming.iter()))),
            ("starts", "the date is before", spec.starts.clone()),
            ("ends", "the date is after", spec.ends.clone()),
        ];
        let zone = rule.calendar.zone.iana_name().unwrap_or("UTC");
        let violations = rule.calendar.violations(rule.name(), now);
        for (kind, words, values) in conditions {
            let Some(values) = values else { continue };
            let violation = violations.iter().find(|violation| violation.kind == kind);
            self.found.push(Restriction {
                applies_to: self.applies_to.clone(),
                blocks_now: violation.is_some(),
                retry_at: violation.and_then(|violation| violation.retry_at),
                ..Restriction::new(rule.name(), kind, Deny, format!("{words} {values} ({zone})"))
            });
        }
    }

    fn recipients(&mut self) {
        let (rule, spec, names) = (self.rule, &self.rule.entry.spec, self.names);
        if let Some(allowed) = &rule.allow_tokens {
            self.add(Deny, "allow_tokens", format!("its token is not one of {}", symbols(allowed, names)));
        }
        if let Some(allowed) = &rule.allow_recipients {
            let with_networks = |account: &String| match rule.allowed_only_on.get(account) {
                Some(networks) => {
                    let networks = listed(networks.iter().map(|id| names.network(id)));
                    format!("{} (only on {networks})", names.account(account))
                }
                None => names.account(account),
            };
            let allowed = listed(allowed.iter().map(with_networks));
            self.add(Deny, "allow_recipients", format!("its recipient is not one of {allowed}"));
        }
        if !rule.deny_recipients.is_empty() {
            let denied = accounts(&rule.deny_recipients, names);
            self.add(Deny, "deny_recipients", format!("its recipient is one of {denied}"));
        }
        let words = "its recipient's trust level is below";
        self.add_limit(Deny, "min_trust", words, spec.min_trust.as_ref().map(variant_name));
        if let Some(required) = &rule.reputation {
            let when = format!(
                "its recipient is neither trusted nor an ERC-8004 agent with a mean score of {} from at \
                 least {} of {}",
                required.score,
                required.count,
                accounts(&required.panel.reviewers, names)
            );
            self.add(Deny, "min_reputation", when);
        }
        let least = spec.approve_below_trust.as_ref().map(variant_name);
        self.add_limit(Approve, "approve_below_trust", words, least);
        let when = "its recipient is no known contact and has not been paid before";
        self.add_switch(Approve, "approve_new_recipients", when, spec.approve_new_recipients);
    }

    fn services(&mut self) {
        let (rule, spec) = (self.rule, &self.rule.entry.spec);
        if let Some(allowed) = &rule.allow_services {
            let when = format!("it pays a service that is not one of {}", listed(allowed.iter()));
            self.add(Deny, "allow_services", when);
        }
        if !rule.deny_services.is_empty() {
            let when = format!("it pays one of the services {}", listed(rule.deny_services.iter()));
            self.add(Deny, "deny_services", when);
        }
        let when = "it pays a service without a session's token";
        self.add_switch(Deny, "require_session", when, spec.require_session);
        self.add_switch(Deny, "deny_sign_in", "it is a sign-in to a service", spec.deny_sign_in);
        self.add_limit(Deny, "max_deposit", "it is a deposit in a payment channel above", spec.max_deposit);
        let when = "it pays a service for the first time";
        self.add_switch(Approve, "approve_new_services", when, spec.approve_new_services);
        let when = "a service names another payee than before";
        self.add_switch(Approve, "approve_changed_payee", when, spec.approve_changed_payee);
        let words = "a service's price has risen, in percent, by more than";
        let percent = spec.approve_price_rise_percent.map(|percent| percent.0);
        self.add_limit(Approve, "approve_price_rise_percent", words, percent);
    }

    fn labels(&mut self) {
        let rule = self.rule;
        if let Some(allowed) = &rule.allow_categories {
            let when = format!("it lacks one of the categories {}", listed(allowed.iter()));
            self.add(Deny, "allow_categories", when);
        }
        if !rule.deny_categories.is_empty() {
            let when = format!("its category is one of {}", listed(rule.deny_categories.iter()));
            self.add(Deny, "deny_categories", when);
        }
        self.add_switch(Deny, "require_memo", "it has no memo", rule.entry.spec.require_memo);
    }

    fn transactions(&mut self, spendable: &[&Asset]) {
        let spec = &self.rule.entry.spec;
        let is_native = spendable.iter().any(|asset| self.names.has_native_token(&asset.network));
        let unit = if is_native { "the native token" } else { "dollars" };
        let words = format!("its highest possible fee, in {unit}, is above");
        self.add_limit(Deny, "max_gas_per_tx", &words, spec.max_gas_per_tx);
        let gas_limit = spec.max_gas_limit.map(|most| most.0);
        self.add_limit(Deny, "max_gas_limit", "its gas limit is above", gas_limit);
        let words = "its fee per gas, in wei, is above";
        self.add_limit(Deny, "max_fee_per_gas_wei", words, spec.max_fee_per_gas_wei);
        let words = "its priority fee per gas, in wei, is above";
        self.add_limit(Deny, "max_priority_fee_per_gas_wei", words, spec.max_priority_fee_per_gas_wei);
        let bytes = spec.max_calldata_bytes.map(|most| most.0);
        self.add_limit(Deny, "max_calldata_bytes", "its calldata, in bytes, is longer than", bytes);
        self.add_switch(Deny, "deny_bridges", "it is a bridge", spec.deny_bridges);
        self.add_switch(Deny, "deny_swaps", "it is a swap", spec.deny_swaps);
        let words = "it is a swap whose slippage, in percent, may be above";
        self.add_limit(Deny, "max_slippage", words, spec.max_slippage);
        let words = "it is a permit or authorization that is valid for longer than";
        self.add_limit(Deny, "max_permit_lifetime", words, spec.max_permit_lifetime);
    }
}

fn allowed_calls(granting: &[&Rule], names: &dyn Names) -> BTreeSet<String> {
    let mut calls = BTreeSet::new();
    for need in granting.iter().flat_map(|rule| &rule.permits) {
        if let Need::Call { contract, function } = need {
            calls.insert(format!("{function} on {}", names.account(contract)));
        }
    }
    calls
}

/// What holds without any rule, less what these rules allow.
fn defaults(granting: &[&Rule], names: &dyn Names) -> Vec<Restriction> {
    let default = |effect, kind, when: String| Restriction::new(BUILT_IN, kind, effect, when);
    let calls = allowed_calls(granting, names);
    let mut when = String::from("it calls a contract for anything but a transfer or an allowance");
    if !calls.is_empty() {
        when.push_str(&format!(", except {}", listed(calls.iter())));
    }
    let mut found = vec![default(Deny, "allow_calls", when)];
    for (need, kind, act, needs_a_person) in PERMISSIONS {
        let allowing: Vec<&&Rule> = granting.iter().filter(|rule| rule.permits.contains(&need)).collect();
        let scopes: Option<Vec<String>> = allowing.iter().map(|rule| rule.scope_in_words(names)).collect();
        match scopes {
            Some(scopes) if scopes.is_empty() => found.push(default(Deny, kind, format!("it {act}"))),
            Some(scopes) => {
                found.push(default(Deny, kind, format!("it {act}, except in {}", scopes.join(" or "))));
            }
            None => {}
        }
        if needs_a_person && !allowing.is_empty() {
            found.push(default(Approve, kind, format!("it {act}")));
        }
    }
    let when = format!("it is a permit or authorization that is valid for longer than {MAX_PERMIT_LIFETIME}");
    found.push(default(Deny, "max_permit_lifetime", when));
    let when = "its recipient looks like a known address and is another one";
    found.push(default(Approve, "lookalike", when.into()));
    found
}

impl Rules {
    /// Rules about tokens and networks that the payer cannot spend on are left out.
    pub fn restrictions(&self, payer: &Payer, names: &dyn Names, now: Timestamp) -> Vec<Restriction> {
        let spendable = self.spendable(payer);
        let mut restrictions = Vec::new();
        for rule in self.iter().filter(|rule| rule.covers_payer(payer)) {
            let assets: Vec<&Asset> =
                spendable.iter().copied().filter(|asset| rule.covers_asset(asset)).collect();
            if assets.is_empty() {
                continue;
            }
            let applies_to = rule.scope_in_words(names);
            let mut describer = Describer { rules: self, rule, names, applies_to, found: Vec::new() };
            describer.amounts(&assets);
            describer.times(now);
            describer.recipients();
            describer.services();
            describer.labels();
            describer.transactions(&assets);
            restrictions.extend(describer.found);
        }
        let granting: Vec<&Rule> = self.iter().filter(|rule| rule.can_grant_to(payer)).collect();
        restrictions.extend(defaults(&granting, names));
        restrictions
    }
}
