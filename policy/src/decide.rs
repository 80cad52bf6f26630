//! The one function that says yes or no. It serves paying, dry runs, `explain` and `replay`.

use std::fmt::Display;

use agentpay_protocol::admin::Trust;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::price::NO_PRICE;
use agentpay_protocol::{Amount, Period, Violation};
use jiff::Timestamp;

use crate::dollars::Cost;
use crate::scope::{admits, service_among};
use crate::spec::Tier;
use crate::{
    Action, Leg, Measure, Need, Purpose, Quorum, Rule, Rules, SignIn, Standing, Unreadable, Usage, quorum,
};

/// The name under which what holds without any rule is reported.
pub const BUILT_IN: &str = "default";
pub const MAX_PERMIT_LIFETIME: Period = Period::from_seconds(86_400);

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    Allow,
    /// With no quorum, any one approver or the vault password will do.
    Approve {
        reasons: Vec<String>,
        quorums: Vec<Quorum>,
    },
    Deny {
        violations: Vec<Violation>,
    },
}

impl Decision {
    /// Adds reasons to ask a person. A denial stays one.
    #[must_use]
    pub fn also_asking(self, more: Vec<String>) -> Self {
        match self {
            Self::Allow if !more.is_empty() => Self::Approve { reasons: more, quorums: Vec::new() },
            Self::Approve { mut reasons, quorums } => {
                reasons.extend(more);
                Self::Approve { reasons, quorums }
            }
            other => other,
        }
    }

    /// The violations that hold whatever the tokens are worth. It is for an action that has no prices yet.
    pub fn violations_at_any_price(self) -> Vec<Violation> {
        let Self::Deny { mut violations } = self else { return Vec::new() };
        violations.retain(|violation| violation.kind != NO_PRICE);
        violations
    }

    /// What it takes to satisfy both. Each reason comes once.
    pub(crate) fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Deny { violations }, Self::Deny { violations: more }) => {
                Self::Deny { violations: united(violations, more) }
            }
            (denial @ Self::Deny { .. }, _) | (_, denial @ Self::Deny { .. }) => denial,
            (Self::Approve { reasons, quorums }, Self::Approve { reasons: more, quorums: others }) => {
                Self::Approve {
                    reasons: united(reasons, more),
                    quorums: quorum::merge([quorums, others].concat()),
                }
            }
            (Self::Allow, decision) | (decision, Self::Allow) => decision,
        }
    }
}

fn united<T: PartialEq>(mut items: Vec<T>, more: Vec<T>) -> Vec<T> {
    for item in more {
        if !items.contains(&item) {
            items.push(item);
        }
    }
    items
}

/// It only answers. To sign takes the [`crate::Permit`] that [`crate::authorize`] makes of this answer.
pub fn decide(rules: &Rules, action: &Action, usage: &dyn Usage, now: Timestamp) -> Decision {
    let mut decision = decide_as_named(rules, action, usage, now);
    for other_form in [action.as_collected(), action.as_traded()].into_iter().flatten() {
        decision = decision.and(decide_as_named(rules, &other_form, usage, now));
    }
    decision
}

fn decide_as_named(rules: &Rules, action: &Action, usage: &dyn Usage, now: Timestamp) -> Decision {
    let matching = match action.sign_in {
        Some(SignIn::NotBought) => rules.matching_any_token(&action.footprint()),
        _ => rules.matching(&action.footprint()),
    };
    let cases: Vec<Case> = matching.into_iter().map(|rule| Case::new(rules, rule, action)).collect();
    let mut violations = Vec::new();
    let has_fee_token = action.fee_token().is_some();
    if has_fee_token {
        for rule in rules.matching(&action.footprint_of_fee()) {
            let case = Case::new(rules, rule, action);
            if !cases.iter().any(|other| std::ptr::eq(other.rule, rule)) {
                violations.extend(case.fee_violations());
                let is_judged_below = rule.is_in_dollars() && action.purpose == Purpose::Spend;
                let is_judged = |measure| measure == Measure::Amount && !is_judged_below;
                violations.extend(case.over_budget(rules, usage, now, is_judged));
            }
            violations.extend(case.over_budget(rules, usage, now, |measure| measure == Measure::Gas));
        }
        violations.extend(fee_without_budget(rules, action));
    }
    // A rule in dollars that covers only the fee's token has no say but by its budgets.
    for rule in rules.counting_fee(action) {
        if action.purpose == Purpose::Spend && !cases.iter().any(|other| std::ptr::eq(other.rule, rule)) {
            let case = Case::new(rules, rule, action);
            violations.extend(case.over_budget(rules, usage, now, |measure| measure == Measure::Amount));
            violations.extend(case.cost.unpriced);
        }
    }
    for case in &cases {
        violations.extend(case.fee_violations());
        violations
            .extend(case.over_budget(rules, usage, now, |measure| measure != Measure::Gas || !has_fee_token));
        if action.purpose != Purpose::Upkeep {
            violations.extend(case.cost.unpriced.iter().cloned());
            violations.extend(case.size_violations());
            violations.extend(case.party_violations());
            violations.extend(crate::reputation::violations(case.rule, action));
            violations.extend(case.swap_violations());
            violations.extend(case.rule.calendar.violations(case.rule.name(), now));
        }
    }
    if action.purpose != Purpose::Upkeep {
        violations.extend(default_denials(action, &cases));
    }
    // Hard limits come first, so that no person is asked to approve what a rule forbids.
    if !violations.is_empty() {
        return Decision::Deny { violations };
    }
    // A sign-in pays nothing, and its challenge would not outlast a person's decision.
    if action.purpose == Purpose::Upkeep || action.sign_in.is_some() {
        return Decision::Allow;
    }
    let standings: Vec<Standing> =
        match action.legs.iter().map(|leg| usage.standing(&action.payer, leg)).collect() {
            Ok(standings) => standings,
            Err(cause) => return Decision::Deny { violations: vec![unreadable(BUILT_IN, &cause)] },
        };
    let mut reasons: Vec<String> = cases.iter().flat_map(|case| case.asks(&standings)).collect();
    reasons.extend(default_asks(action, &standings));
    if reasons.is_empty() {
        return Decision::Allow;
    }
    let mut quorums: Vec<Quorum> = cases.iter().flat_map(Case::quorums).collect();
    // It may move any token to anybody, so no scope on tokens or recipients lets it off.
    if action.doubt.is_some()
        || action.needs.iter().any(|need| matches!(need, Need::Delegation | Need::TypedData))
    {
        let concerned = rules
            .iter()
            .filter(|rule| rule.covers_payer(&action.payer) && rule.covers_network(&action.network));
        quorums
            .extend(concerned.flat_map(|rule| rule.entry.spec.approvals.iter().flatten()).map(Tier::quorum));
    }
    Decision::Approve { reasons, quorums: quorum::merge(quorums) }
}

fn unreadable(rule: &str, cause: &Unreadable) -> Violation {
    Violation::new(rule, "unreadable", format!("the rule cannot be evaluated: {}", cause.0))
}

/// A limit for each payment bounds no fees, since even a payment of nothing has one.
fn fee_without_budget(rules: &Rules, action: &Action) -> Option<Violation> {
    let (asset, most) = action.fee_as_amount()?;
    let bounds_it = |rule: &Rule| {
        // Upkeep reads no price feed, so dollars would not bound its fees.
        let counts_it = !rule.is_in_dollars() || rules.is_at_par(asset);
        counts_it && rule.opens_tokens() && rule.can_grant_to(&action.payer) && rule.has_budget()
    };
    if most.is_zero() || rules.matching(&action.footprint_of_fee()).into_iter().any(bounds_it) {
        return None;
    }
    let symbol = &action.fee_token()?.symbol;
    let message = format!("no rule sets a budget, such as a daily one, for {symbol}, which pays the fee");
    Some(Violation::new(BUILT_IN, "no_limit", message))
}

fn default_denials(action: &Action, cases: &[Case]) -> Vec<Violation> {
    let mut violations = Vec::new();
    for leg in &action.legs {
        if !cases
            .iter()
            .any(|case| case.rule.opens_tokens() && case.rule.can_grant_to(&action.payer) && case.covers(leg))
        {
            let symbol = &leg.symbol;
            let message = match action.swap {
                Some(_) => format!("no rule sets a limit for {symbol}, so it cannot be swapped"),
                None => format!("no rule sets a limit for this payment of {symbol}, so it cannot be spent"),
            };
            violations.push(Violation::new(BUILT_IN, "no_limit", message));
        }
    }
    let parties = action.legs.iter().map(|leg| (&leg.recipient, leg.trust));
    for (address, trust) in parties.chain(action.contract.iter().map(|(address, trust)| (address, *trust))) {
        if trust == Trust::Blocked {
            violations.push(Violation::new(BUILT_IN, "blocked", format!("the owner has blocked {address}")));
        }
    }
    for need in action.needs.iter().filter(|need| !cases.iter().any(|case| case.permits(need))) {
        let (kind, what) = match need {
            Need::Call { contract, function } => ("allow_calls", format!("calling {function} on {contract}")),
            Need::UnlimitedAllowance => ("allow_unlimited_allowance", "an unlimited allowance".into()),
            Need::Delegation => ("allow_delegation", "delegating the wallet".into()),
            Need::ContractCreation => ("allow_contract_creation", "creating a contract".into()),
            Need::MessageSigning => ("allow_message_signing", "signing a message".into()),
            Need::TypedData => ("allow_typed_data", "signing unknown typed data".into()),
            Need::Route => ("allow_routes", "swapping or bridging what a payment lacks".into()),
            Need::SignIn => ("allow_sign_in", "signing in for what this agent has not bought".into()),
        };
        violations.push(Violation::new(BUILT_IN, kind, format!("{what} needs a rule with {kind}")));
    }
    violations.extend(lifetime_violation(BUILT_IN, Some(MAX_PERMIT_LIFETIME), action));
    violations
}

fn default_asks(action: &Action, standings: &[Standing]) -> Vec<String> {
    let lookalikes = action.legs.iter().zip(standings).filter_map(|(leg, standing)| {
        let known = standing.resembles.as_ref()?;
        Some(format!("{} looks like the known address {known} but is another one", leg.recipient))
    });
    let unbounded = action.needs.iter().filter_map(|need| match need {
        Need::UnlimitedAllowance => Some("no limit can bound an unlimited allowance".into()),
        Need::Delegation => Some("no limit can bound a delegate, which controls the whole wallet".into()),
        Need::TypedData => Some("no limit can bound typed data that the daemon does not know".into()),
        Need::Call { .. } | Need::ContractCreation | Need::MessageSigning | Need::SignIn | Need::Route => {
            None
        }
    });
    let noted = [&action.doubt, &action.caution, &action.outdated_name].into_iter().flatten().cloned();
    lookalikes.chain(unbounded).chain(noted).collect()
}

fn lifetime_violation(rule: &str, most: Option<Period>, action: &Action) -> Option<Violation> {
    let what = "the signature's lifetime in seconds";
    over(rule, "max_permit_lifetime", what, most.map(Period::seconds), action.valid_for?)
}

fn over<T: PartialOrd + Display>(
    rule: &str,
    kind: &str,
    what: &str,
    most: Option<T>,
    asked: T,
) -> Option<Violation> {
    let most = most.filter(|most| asked > *most)?;
    Some(
        Violation::new(rule, kind, format!("{what}, {asked}, is over the limit of {most}")).over(most, asked),
    )
}

/// One rule held against one action.
struct Case<'a> {
    rule: &'a Rule,
    action: &'a Action,
    /// The sum of the legs that the rule covers, in token units.
    total: Amount,
    cost: Cost,
}

impl<'a> Case<'a> {
    fn new(rules: &Rules, rule: &'a Rule, action: &'a Action) -> Self {
        let case = Self { rule, action, total: Amount::ZERO, cost: Cost::of(rules, rule, action) };
        Self { total: case.legs().map(Leg::counted).sum(), ..case }
    }

    /// Follows an amount of the rule's, in a message.
    fn unit(&self) -> &'static str {
        if self.rule.is_in_dollars() { " in dollars" } else { "" }
    }

    fn covers(&self, leg: &Leg) -> bool {
        self.rule.scope.covers_target(Some(&leg.asset), &leg.recipient)
    }

    fn legs(&self) -> impl Iterator<Item = &'a Leg> {
        self.action.legs.iter().filter(|leg| self.covers(leg))
    }

    /// The sum in base units, in which manual-approval ranges are written.
    fn base_units(&self) -> Option<Amount> {
        let counted = self.legs().filter(|leg| !leg.unlimited);
        counted.map(|leg| Amount::from_base(leg.base_units.0, 0)).reduce(Amount::plus)
    }

    fn permits(&self, need: &Need) -> bool {
        let covers_unlimited = || self.action.legs.iter().all(|leg| !leg.unlimited || self.covers(leg));
        self.rule.permits.contains(need)
            && self.rule.can_grant_to(&self.action.payer)
            && (*need != Need::UnlimitedAllowance || covers_unlimited())
    }

    fn fee_violations(&self) -> Vec<Violation> {
        let (name, spec) = (self.rule.name(), &self.rule.entry.spec);
        let Some(fee) = &self.action.fee else { return Vec::new() };
        let tip = fee.max_priority_fee_per_gas;
        let calldata_limit = spec.max_calldata_bytes.filter(|_| self.action.purpose == Purpose::Spend);
        let fee_limit = spec.max_gas_per_tx.filter(|_| self.action.measure_of_fee() == Measure::Gas);
        let checks = [
            over(name, "max_gas_per_tx", "the highest possible fee", fee_limit, fee.max_cost),
            over(
                name,
                "max_gas_limit",
                "the gas limit",
                spec.max_gas_limit.map(|most| most.0.into()),
                fee.gas_limit,
            ),
            over(
                name,
                "max_fee_per_gas_wei",
                "the fee per gas",
                spec.max_fee_per_gas_wei,
                fee.max_fee_per_gas,
            ),
            over(
                name,
                "max_priority_fee_per_gas_wei",
                "the priority fee",
                spec.max_priority_fee_per_gas_wei,
                tip,
            ),
            over(
                name,
                "max_calldata_bytes",
                "the calldata size",
                calldata_limit.map(|most| most.0.into()),
                fee.calldata_bytes,
            ),
        ];
        checks.into_iter().flatten().collect()
    }

    fn size_violations(&self) -> Vec<Violation> {
        let (name, spec) = (self.rule.name(), &self.rule.entry.spec);
        let in_base_units = spec.per_tx_wei.zip(self.base_units()).zip(self.legs().next());
        let over_range = in_base_units.filter(|((most, total), _)| *total > Amount::from_base(most.0, 0));
        let is_deposit = self.action.purpose == Purpose::Spend && self.action.unit_price().is_some();
        let (amount, unit) = (self.cost.legs, self.unit());
        let max_deposit = spec.max_deposit.filter(|_| is_deposit);
        let checks = [
            over(name, "max_deposit", &format!("the deposit{unit}"), max_deposit, amount),
            over(name, "per_tx", &format!("the amount of one payment{unit}"), spec.per_tx, amount),
            over_range.map(|((most, _), leg)| {
                let most = Amount::from_base(most.0, leg.decimals);
                let message = format!("{} is above the approval range, which ends at {most}", self.total);
                Violation::new(name, "per_tx_wei", message).over(most, self.total)
            }),
            lifetime_violation(name, spec.max_permit_lifetime, self.action),
        ];
        checks.into_iter().flatten().collect()
    }

    fn over_budget(
        &self,
        rules: &Rules,
        usage: &dyn Usage,
        now: Timestamp,
        is_judged: impl Fn(Measure) -> bool,
    ) -> Vec<Violation> {
        self.budget_violations(rules, usage, now, is_judged)
            .unwrap_or_else(|cause| vec![unreadable(self.rule.name(), &cause)])
    }

    fn budget_violations(
        &self,
        rules: &Rules,
        usage: &dyn Usage,
        now: Timestamp,
        is_judged: impl Fn(Measure) -> bool,
    ) -> Result<Vec<Violation>, Unreadable> {
        let spending = self.action.purpose == Purpose::Spend;
        let token_fee = self.action.fee_as_amount();
        let covered_fee = token_fee.filter(|_| self.rule.scope.covers(&self.action.footprint_of_fee()));
        let mut violations = Vec::new();
        for limit in self.rule.limits.iter().filter(|limit| is_judged(limit.measure)) {
            let requested = match limit.measure {
                Measure::Amount if spending => self.cost.legs.plus(self.cost.fee),
                Measure::Amount => self.cost.fee,
                Measure::Count if spending => Amount::whole(1),
                Measure::Gas if token_fee.is_some() => Amount::ZERO,
                Measure::Gas => self
                    .action
                    .fee
                    .as_ref()
                    .map_or(Amount::ZERO, |fee| fee.max_cost.left_after(fee.already_held)),
                Measure::Count => Amount::ZERO,
            };
            if !requested.is_zero() {
                let meter = self.rule.meter(limit, &self.action.payer, &self.action.network);
                let mut assets: Vec<_> = self.legs().map(|leg| &leg.asset).collect();
                assets.extend(covered_fee.map(|(asset, _)| asset));
                let limit = rules.raised(self.rule, limit, &self.action.payer, now, |raised| {
                    !assets.is_empty() && assets.iter().all(|asset| *asset == raised)
                });
                violations.extend(limit.check(self.rule.name(), &meter, requested, usage, now)?);
            }
        }
        Ok(violations)
    }

    fn party_violations(&self) -> Vec<Violation> {
        let (rule, action, spec) = (self.rule, self.action, &self.rule.entry.spec);
        let mut violations = Vec::new();
        let mut deny = |kind, message: String| violations.push(Violation::new(rule.name(), kind, message));
        for Leg { asset, symbol, recipient, trust, .. } in self.legs() {
            if !admits(&rule.allow_tokens, Some(asset)) {
                deny("allow_tokens", format!("{symbol} is not among the allowed tokens"));
            }
            if !admits(&rule.allow_recipients, Some(recipient)) {
                deny("allow_recipients", format!("{recipient} is not among the allowed recipients"));
            }
            if let Some(networks) = rule.allowed_only_on.get(recipient)
                && !networks.contains(&asset.network)
            {
                let networks = Vec::from_iter(networks.iter().cloned()).join(", ");
                deny("allow_recipients", format!("{recipient} is an allowed recipient only on {networks}"));
            }
            if let Some(least) = spec.min_trust.filter(|least| trust < least) {
                deny(
                    "min_trust",
                    format!("{recipient} is {}, and must be {}", variant_name(trust), variant_name(&least)),
                );
            }
        }
        let parties =
            self.legs().map(|leg| &leg.recipient).chain(action.contract.iter().map(|(address, _)| address));
        for party in parties.filter(|party| rule.deny_recipients.contains(*party)) {
            deny("deny_recipients", format!("{party} is a denied recipient"));
        }
        if let Some(service) = &action.service {
            if rule.allow_services.as_ref().is_some_and(|allowed| !service_among(allowed, service)) {
                deny("allow_services", format!("{service} is not among the allowed services"));
            }
            if service_among(&rule.deny_services, service) {
                deny("deny_services", format!("{service} is a denied service"));
            }
            if spec.deny_sign_in == Some(true) && action.sign_in.is_some() {
                deny("deny_sign_in", format!("signing in to {service} is denied"));
            }
            if spec.require_session == Some(true)
                && !action.purchasing.as_ref().is_some_and(|it| it.in_session)
            {
                deny(
                    "require_session",
                    format!("{service} is paid only with a token from `agentpay session open`"),
                );
            }
        }
        if !admits(&rule.allow_categories, action.category.as_ref()) {
            let allowed: Vec<&str> = rule.allow_categories.iter().flatten().map(String::as_str).collect();
            deny("allow_categories", format!("--category must be one of: {}", allowed.join(", ")));
        }
        if let Some(category) =
            action.category.as_ref().filter(|category| rule.deny_categories.contains(*category))
        {
            deny("deny_categories", format!("{category} is a denied category"));
        }
        if spec.require_memo == Some(true) && !action.has_memo {
            deny("require_memo", "a --memo is required".into());
        }
        if spec.deny_bridges == Some(true) && action.is_bridge {
            deny("deny_bridges", "bridging is denied".into());
        }
        violations
    }

    fn swap_violations(&self) -> Option<Violation> {
        let (name, spec) = (self.rule.name(), &self.rule.entry.spec);
        let swap = self.action.swap.as_ref()?;
        if spec.deny_swaps == Some(true) {
            return Some(Violation::new(name, "deny_swaps", "swaps are denied"));
        }
        over(name, "max_slippage", "the slippage in percent", spec.max_slippage, swap.max_slippage)
    }

    fn quorums(&self) -> Vec<Quorum> {
        let tiers = self.rule.entry.spec.approvals.iter().flatten();
        tiers
            .filter(|tier| self.cost.legs > tier.above || self.legs().any(|leg| leg.unlimited))
            .map(Tier::quorum)
            .collect()
    }

    fn asks(&self, standings: &[Standing]) -> Vec<String> {
        let (spec, total) = (&self.rule.entry.spec, self.total);
        let mut reasons: Vec<String> =
            self.quorums().iter().map(|quorum| format!("{quorum} must approve")).collect();
        if let Some(above) = spec.approve_above.filter(|above| self.cost.legs > *above) {
            reasons.push(format!("{} is above {above}{}", self.cost.legs, self.unit()));
        }
        if spec
            .approve_from_wei
            .zip(self.base_units())
            .is_some_and(|(from, units)| units >= Amount::from_base(from.0, 0))
        {
            reasons.push(format!("{total} is in the approval range"));
        }
        for (leg, standing) in self.action.legs.iter().zip(standings).filter(|(leg, _)| self.covers(leg)) {
            if spec.approve_new_recipients == Some(true) && !standing.paid_before && leg.trust < Trust::Known
            {
                reasons.push(format!("{} has not been paid before", leg.recipient));
            }
            if let Some(least) = spec.approve_below_trust.filter(|least| leg.trust < *least) {
                reasons.push(format!("{} is not {}", leg.recipient, variant_name(&least)));
            }
        }
        reasons
            .into_iter()
            .chain(self.service_asks())
            .map(|reason| format!("{}: {reason}", self.rule.name()))
            .collect()
    }

    fn service_asks(&self) -> Vec<String> {
        let Some(service) = &self.action.service else { return Vec::new() };
        let (spec, past) = (&self.rule.entry.spec, self.action.purchasing.clone().unwrap_or_default());
        let price = past.unit_price.unwrap_or(self.total);
        let has_jumped = |(usual, percent): &(Amount, crate::Whole)| {
            price.times(100) > usual.times(100 + u64::from(percent.0))
        };
        let reasons = [
            (spec.approve_new_services == Some(true) && past.usual_price.is_none())
                .then(|| format!("{service} has not been paid before")),
            (spec.approve_changed_payee == Some(true) && past.payee_changed)
                .then(|| format!("{service} names another payee than before")),
            past.usual_price
                .zip(spec.approve_price_rise_percent)
                .filter(has_jumped)
                .map(|(usual, _)| format!("the price has risen from {usual} to {price}")),
        ];
        reasons.into_iter().flatten().collect()
    }
}
