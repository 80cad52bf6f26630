//! The rules as the manual words them: no index, no running totals, and a walk over the whole history.

use agentpay_protocol::admin::Trust;
use jiff::SignedDuration;
use serde_json::{Value, json};

use crate::world::{CAPS, COIN, GROUP_OF, PAYEES, PERMISSIONS, Request, TOKENS, WALLET_OF, Written, lineage};

/// Payments that were made, with whether a person approved them.
type History = [(Request, bool)];

struct Rule<'a>(&'a Written);

impl Rule<'_> {
    fn get(&self, key: &str) -> &Value {
        self.0.keys.get(key).unwrap_or(&Value::Null)
    }

    fn has(&self, key: &str) -> bool {
        !self.get(key).is_null()
    }

    fn lists(&self, key: &str, value: &str) -> bool {
        self.get(key).as_array().is_some_and(|values| values.contains(&json!(value)))
    }

    fn admits(&self, key: &str, value: &str) -> bool {
        !self.has(key) || self.lists(key, value)
    }

    fn is_under(&self, key: &str, value: u128) -> bool {
        self.get(key).as_u64().is_some_and(|most| u128::from(most) < value)
    }

    fn wants_more_trust(&self, key: &str, trust: Trust) -> bool {
        self.has(key) && trust < if self.get(key) == "known" { Trust::Known } else { Trust::Trusted }
    }

    /// The topmost agent of the request's lineage that the rule is about.
    fn agent(&self, request: &Request) -> Option<usize> {
        lineage(request.agent).into_iter().find(|agent| self.admits("agent", &format!("a{agent}")))
    }

    fn applies(&self, request: &Request) -> bool {
        self.agent(request).is_some()
            && self.admits("wallet", WALLET_OF[request.agent])
            && self.admits("group", GROUP_OF[request.agent])
            && self.admits("network", TOKENS[request.asset].0)
            && self.admits("token", &format!("t{}", request.asset))
            && self.admits("recipient", request.payee.0)
            && self.admits("service", service(request))
            && self.admits("category", request.category.unwrap_or(""))
    }

    /// Whether it is in dollars, and would apply to a payment of the token that pays the request's fee.
    fn counts_fee(&self, request: &Request) -> bool {
        self.has("currency")
            && request.pays_fee_in_coin()
            && self.applies(&Request { asset: COIN, ..request.clone() })
    }

    /// The request's amount in the rule's unit, at the request's own price.
    fn amount(&self, request: &Request) -> u64 {
        match self.has("currency") {
            true => request.amount * request.price_of(request.asset).unwrap_or(0),
            false => request.amount,
        }
    }

    /// What the request adds to the rule's budgets.
    fn cost(&self, request: &Request) -> u64 {
        let amount = if self.applies(request) { self.amount(request) } else { 0 };
        let fee = if self.counts_fee(request) { request.fee * request.coin_price.unwrap_or(0) } else { 0 };
        amount + fee
    }

    fn local(&self, request: &Request, format: &str) -> String {
        request
            .at
            .in_tz(self.get("timezone").as_str().unwrap_or("UTC"))
            .unwrap()
            .strftime(format)
            .to_string()
            .to_lowercase()
    }

    fn has_same_pool(&self, earlier: &Request, request: &Request) -> bool {
        match self.get("pool").as_str() {
            Some("each_agent") => self.agent(earlier) == self.agent(request),
            Some("each_wallet") => WALLET_OF[earlier.agent] == WALLET_OF[request.agent],
            _ => true,
        }
    }

    fn is_within(&self, earlier: &Request, request: &Request, days: i64, format: &str) -> bool {
        match self.has("window") {
            true => self.local(earlier, format) == self.local(request, format),
            false => request.at.duration_since(earlier.at) < SignedDuration::from_hours(24 * days),
        }
    }

    /// These also bind a request of which only the fee falls under the rule.
    fn budget_violations(&self, history: &History, request: &Request) -> Vec<&'static str> {
        let mut violated = Vec::new();
        let pays_coin = self.has("currency") && self.applies(request) && request.asset == COIN;
        if request.coin_price.is_none() && (pays_coin || self.counts_fee(request)) {
            violated.push("no_price");
        }
        let windows = [
            ("daily", Some((1, "%F"))),
            ("weekly", Some((7, "%G-%V"))),
            ("monthly", Some((30, "%Y-%m"))),
            ("lifetime", None),
        ];
        for (key, window) in windows {
            if self.cost(request) == 0 || !self.has(key) {
                continue;
            }
            let mut spent = self.cost(request);
            for (earlier, _) in history {
                let is_in_window =
                    window.is_none_or(|(days, format)| self.is_within(earlier, request, days, format));
                if is_in_window && self.has_same_pool(earlier, request) {
                    spent += self.cost(earlier);
                }
            }
            if self.is_under(key, spent.into()) {
                violated.push(key);
            }
        }
        violated
    }

    fn violations(&self, history: &History, request: &Request) -> Vec<&'static str> {
        let shares = |earlier: &&Request| self.applies(earlier) && self.has_same_pool(earlier, request);
        let counted = || history.iter().map(|(earlier, _)| earlier).filter(shares);
        let age = |earlier: &Request| request.at.duration_since(earlier.at);
        let fees = counted()
            .filter(|it| {
                self.is_within(it, request, 1, "%F") && TOKENS[it.asset].0 == TOKENS[request.asset].0
            })
            .map(|it| it.fee)
            .sum::<u64>();
        let rate = self.get("max_payments");
        let minutes = rate["per"].as_str().map_or(0, |per| per.trim_end_matches('m').parse().unwrap());
        let (time, date, fee) =
            (self.local(request, "%H:%M"), self.local(request, "%F"), u128::from(request.fee));
        let is_outside = |(start, end): (&str, &str)| {
            if start < end { *time < *start || *time >= *end } else { *time < *start && *time >= *end }
        };
        let category = request.category.unwrap_or("");
        let mut checks = vec![
            ("per_tx", self.is_under("per_tx", self.amount(request).into())),
            ("per_tx_wei", self.is_under("per_tx_wei", request.base_units())),
            ("daily_gas", self.is_under("daily_gas", fee + u128::from(fees))),
            (
                "max_payments",
                rate["count"].as_u64().is_some_and(|most| {
                    counted().filter(|it| age(it) < SignedDuration::from_mins(minutes)).count() as u64 >= most
                }),
            ),
            (
                "hours",
                self.get("hours").as_str().and_then(|hours| hours.split_once('-')).is_some_and(is_outside),
            ),
            ("days", !self.admits("days", &self.local(request, "%a"))),
            ("blackout", self.lists("blackout", &date)),
            ("starts", self.get("starts").as_str().is_some_and(|first| *date < *first)),
            ("ends", self.get("ends").as_str().is_some_and(|last| *date > *last)),
            ("allow_tokens", !self.admits("allow_tokens", &format!("t{}", request.asset))),
            ("allow_recipients", !self.admits("allow_recipients", request.payee.0)),
            ("deny_recipients", self.lists("deny_recipients", request.payee.0)),
            ("allow_services", request.service.is_some() && !self.admits("allow_services", service(request))),
            ("deny_services", self.lists("deny_services", service(request))),
            ("allow_categories", !self.admits("allow_categories", category)),
            ("deny_categories", self.lists("deny_categories", category)),
            ("min_trust", self.wants_more_trust("min_trust", request.payee.1)),
            ("require_memo", self.has("require_memo") && !request.memo),
            ("max_permit_lifetime", self.has("max_permit_lifetime") && fee > 20),
        ];
        checks.extend(CAPS.map(|key| (key, self.is_under(key, fee))));
        checks.into_iter().filter(|(_, violated)| *violated).map(|(kind, _)| kind).collect()
    }

    fn asks(&self, history: &History, request: &Request) -> bool {
        let same_payer = |earlier: &Request| {
            lineage(earlier.agent)[0] == lineage(request.agent)[0] && earlier.asset == request.asset
        };
        let paid_before = history
            .iter()
            .any(|(earlier, approved)| earlier.payee == request.payee && (*approved || same_payer(earlier)));
        self.is_under("approve_above", self.amount(request).into())
            || self.is_under("approve_from_wei", request.base_units() + 1)
            || self.get("approvals")[0]["above"].as_u64().is_some_and(|above| self.amount(request) > above)
            || self.wants_more_trust("approve_below_trust", request.payee.1)
            || (self.has("approve_new_recipients") && !paid_before && request.payee.1 < Trust::Known)
    }
}

/// The pattern that covers the request's service.
fn service(request: &Request) -> &'static str {
    request.service.map_or("", |service| if service == "b.test" { service } else { "a.test/v1" })
}

/// 0 allows, 1 asks a person and 2 denies; with each violated rule and key, sorted.
pub fn decide(rules: &[Written], history: &History, request: &Request) -> (u8, Vec<(String, String)>) {
    let all_rules = rules;
    let rules: Vec<Rule> = rules.iter().map(Rule).filter(|rule| rule.applies(request)).collect();
    let granting = || {
        rules
            .iter()
            .filter(|rule| rule.agent(request) == Some(lineage(request.agent)[0]) && !rule.has("category"))
    };
    let limits = |rule: &Rule| {
        rule.has("token")
            && ["per_tx", "daily", "weekly", "monthly", "lifetime"].iter().any(|key| rule.has(key))
    };
    let defaults = [
        (!granting().any(limits)).then_some("no_limit"),
        (request.payee.1 == Trust::Blocked).then_some("blocked"),
        (request.fee > 24).then_some("max_permit_lifetime"),
        request.need.map(|need| PERMISSIONS[need]).filter(|key| !granting().any(|rule| rule.has(key))),
    ];
    let mut violations: Vec<(String, String)> =
        defaults.into_iter().flatten().map(|kind| ("default".into(), kind.into())).collect();
    for rule in &rules {
        violations.extend(
            rule.violations(history, request).into_iter().map(|kind| (rule.0.name.clone(), kind.into())),
        );
    }
    for rule in all_rules {
        for kind in Rule(rule).budget_violations(history, request) {
            violations.push((rule.name.clone(), kind.into()));
        }
    }
    violations.sort();
    let was_paid = |payee: &str| history.iter().any(|(earlier, _)| earlier.payee.0 == payee);
    let is_lookalike = [(0, 1), (1, 0)].iter().any(|(this, twin)| {
        request.payee == PAYEES[*this] && !was_paid(PAYEES[*this].0) && was_paid(PAYEES[*twin].0)
    });
    let asks =
        is_lookalike || request.need >= Some(3) || rules.iter().any(|rule| rule.asks(history, request));
    (if violations.is_empty() { asks.into() } else { 2 }, violations)
}
