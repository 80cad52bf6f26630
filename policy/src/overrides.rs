//! Finds the limits in a policy file that cannot be reached, because another limit is stricter.

use std::collections::BTreeSet;

use agentpay_protocol::Amount;

use crate::scope::{Among, Scope};
use crate::{Asset, Pool, Rule, Rules, Source};

/// What one key of a rule allows.
#[derive(Clone, Copy, Debug)]
pub struct Bound {
    pub key: &'static str,
    pub most: Amount,
}

pub struct Override<'a> {
    /// A rule of the file.
    pub rule: &'a Rule,
    pub bound: Bound,
    /// It may be the same rule.
    pub by: &'a Rule,
    pub stricter: Bound,
}

/// The first `most` of them. `decimals` is needed for the limits that are written in base units.
pub fn overrides<'a>(
    rules: &'a Rules,
    decimals: &dyn Fn(&Asset) -> Option<u8>,
    most: usize,
) -> Vec<Override<'a>> {
    let mut rivals = Vec::new();
    for rival in rules.iter().filter(|rule| may_override(rule)) {
        rivals.push((rival, bounds(rival, None)));
    }
    let mut found = Vec::new();
    for rule in rules.iter().filter(|rule| rule.entry.source == Source::File) {
        let own = bounds(rule, None);
        if own.is_empty() {
            continue;
        }
        for &(rival, ref in_token_units) in &rivals {
            if !applies_too(rival, rule) || !counts_alike(rules, rival, rule) {
                continue;
            }
            let spec = &rival.entry.spec;
            let theirs = if spec.per_tx_wei.is_some() || spec.approve_from_wei.is_some() {
                &bounds(rival, common_decimals(rival, rule, decimals))
            } else {
                in_token_units
            };
            for &bound in &own {
                if let Some(stricter) = strictest(rule, bound, rival, theirs) {
                    found.push(Override { rule, bound, by: rival, stricter });
                }
            }
            if found.len() >= most {
                found.truncate(most);
                return found;
            }
        }
    }
    found
}

fn may_override(rule: &Rule) -> bool {
    match rule.entry.source {
        Source::Parent => false,
        Source::File => rule.scope.is_inescapable(),
        _ => true,
    }
}

/// Dollars can be compared with tokens only where those are at par.
fn counts_alike(rules: &Rules, one: &Rule, other: &Rule) -> bool {
    let in_tokens = if one.is_in_dollars() { other } else { one };
    let is_at_par =
        in_tokens.scope.assets.is_some() && in_tokens.assets().all(|asset| rules.is_at_par(asset));
    one.is_in_dollars() == other.is_in_dollars() || is_at_par
}

/// A narrower rule in the same file is stricter on purpose. A rule from a command cannot be seen in the
/// file, so any overlap with it counts.
fn applies_too(rival: &Rule, rule: &Rule) -> bool {
    if rival.entry.source == Source::File {
        return contains(&rival.scope, &rule.scope);
    }
    overlaps(&rival.scope, &rule.scope) && meet_on_an_asset(rival, rule) && meet_on_an_asset(rule, rival)
}

fn contains(wide: &Scope, narrow: &Scope) -> bool {
    has_all(&wide.agents, &narrow.agents)
        && has_all(&wide.groups, &narrow.groups)
        && has_all(&wide.wallets, &narrow.wallets)
        && has_all(&wide.networks, &narrow.networks)
        && has_all(&wide.assets, &narrow.assets)
}

fn has_all<T: Ord>(wide: &Among<T>, narrow: &Among<T>) -> bool {
    match (wide, narrow) {
        (None, _) => true,
        (Some(_), None) => false,
        (Some(wide), Some(narrow)) => !narrow.is_empty() && narrow.is_subset(wide),
    }
}

fn overlaps(one: &Scope, other: &Scope) -> bool {
    have_any(&one.agents, &other.agents)
        && have_any(&one.groups, &other.groups)
        && have_any(&one.wallets, &other.wallets)
        && have_any(&one.networks, &other.networks)
        && have_any(&one.recipients, &other.recipients)
        && have_any(&one.categories, &other.categories)
}

fn have_any(one: &Among<String>, other: &Among<String>) -> bool {
    match (one, other) {
        (Some(one), Some(other)) => !one.is_disjoint(other),
        _ => true,
    }
}

fn meet_on_an_asset(naming: &Rule, other: &Rule) -> bool {
    naming.scope.assets.is_none() || naming.assets().any(|asset| other.covers_asset(asset))
}

/// Those of the tokens that both rules cover, if all of them have the same.
fn common_decimals(rival: &Rule, rule: &Rule, decimals: &dyn Fn(&Asset) -> Option<u8>) -> Option<u8> {
    let mut found = BTreeSet::new();
    for asset in rule.assets().chain(rival.assets()) {
        if rule.covers_asset(asset) && rival.covers_asset(asset) {
            found.insert(decimals(asset)?);
        }
    }
    if found.len() == 1 { found.pop_first() } else { None }
}

fn bounds(rule: &Rule, decimals: Option<u8>) -> Vec<Bound> {
    let spec = &rule.entry.spec;
    let mut written = vec![
        ("per_tx", spec.per_tx),
        ("daily", spec.daily),
        ("weekly", spec.weekly),
        ("monthly", spec.monthly),
        ("lifetime", spec.lifetime),
        ("approve_above", spec.approve_above),
        ("max_gas_per_tx", spec.max_gas_per_tx),
        ("daily_gas", spec.daily_gas),
    ];
    if let Some(decimals) = decimals {
        written.push(("per_tx", spec.per_tx_wei.map(|wei| Amount::from_base(wei.0, decimals))));
        written.push(("approve_above", spec.approve_from_wei.map(|wei| Amount::from_base(wei.0, decimals))));
    }
    let mut bounds = Vec::new();
    for (key, most) in written {
        if let Some(most) = most {
            bounds.push(Bound { key, most });
        }
    }
    bounds
}

/// The rival's bound that allows least of what `bound` allows, if it allows less.
fn strictest(rule: &Rule, bound: Bound, rival: &Rule, theirs: &[Bound]) -> Option<Bound> {
    let is_budget = !matches!(bound.key, "per_tx" | "approve_above" | "max_gas_per_tx");
    // Several agents together can use up a shared budget, although each has a smaller share.
    if is_budget && rival.pool == Pool::EachAgent && rule.pool != Pool::EachAgent {
        return None;
    }
    let mut least = bound.most;
    let mut found = None;
    for &other in theirs {
        let Some(factor) = times_within(other.key, bound.key) else { continue };
        let allowed = other.most.times(factor);
        // A threshold at the largest payment is never passed. Within one rule, compiling says so.
        let hides_threshold = bound.key == "approve_above" && other.key != "approve_above";
        if hides_threshold && rival.entry.id == rule.entry.id {
            continue;
        }
        if allowed < least || (hides_threshold && allowed == bound.most && found.is_none()) {
            least = allowed;
            found = Some(other);
        }
    }
    found
}

/// How many times a limit of the kind `other` can be used up within one of the kind `key`.
fn times_within(other: &str, key: &str) -> Option<u64> {
    match (key, other) {
        _ if key == other => Some(1),
        ("approve_above", "per_tx") => Some(1),
        ("approve_above" | "per_tx", "daily" | "weekly" | "monthly" | "lifetime") => Some(1),
        ("daily", "weekly" | "monthly" | "lifetime") => Some(1),
        ("weekly", "monthly" | "lifetime") => Some(1),
        ("monthly", "lifetime") => Some(1),
        ("max_gas_per_tx", "daily_gas") => Some(1),
        ("weekly", "daily") => Some(7),
        ("monthly", "daily") => Some(31),
        ("monthly", "weekly") => Some(5),
        _ => None,
    }
}
