//! What rules in dollars count: each token at its recorded price, and fees that are paid in those tokens.

use agentpay_protocol::price::NO_PRICE;
use agentpay_protocol::{Amount, Violation};

use crate::{Action, Asset, Footprint, Leg, Measure, Prices, Purpose, Rule, Rules, UnitPrice};

impl Rules {
    pub fn is_at_par(&self, asset: &Asset) -> bool {
        self.at_par.contains(asset)
    }

    /// Whether any rule in dollars covers the asset, whoever pays.
    pub fn counts_in_dollars(&self, asset: &Asset) -> bool {
        self.in_dollars().any(|rule| rule.covers_asset(asset))
    }

    /// Whether the action cannot be decided without the price of an asset that it pays.
    pub fn needs_price(&self, action: &Action, asset: &Asset) -> bool {
        let footprint = action.footprint().paid_in(asset);
        let is_covered = self.in_dollars().any(|rule| rule.scope.covers(&footprint));
        action.purpose != Purpose::Upkeep && is_covered
    }

    /// A price at par takes no node, so it is known even to an action that has none.
    pub fn price_of(&self, prices: &Prices, asset: &Asset) -> Option<UnitPrice> {
        match prices.of(asset) {
            Some(price) => Some(price.clone()),
            None => self.is_at_par(asset).then(|| UnitPrice::par(asset.clone())),
        }
    }

    /// The leg in the unit of the rule's limits. `None` if that takes a price that is not known.
    pub fn amount_under(&self, rule: &Rule, action: &Action, leg: &Leg) -> Option<Amount> {
        if !rule.is_in_dollars() || leg.counted().is_zero() {
            return Some(leg.counted());
        }
        Some(self.price_of(&action.prices, &leg.asset)?.value_of(leg.counted()))
    }

    /// The rules in dollars that cover the asset in which the action's fee is paid.
    pub(crate) fn counting_fee(&self, action: &Action) -> Vec<&Rule> {
        let Some(asset) = action.fee_asset().filter(|asset| self.counts_in_dollars(asset)) else {
            return Vec::new();
        };
        let footprint = action.footprint().paid_in(asset);
        self.in_dollars().filter(|rule| rule.scope.covers(&footprint)).collect()
    }

    /// The price at which a stored charge counts. One from before any rule in dollars has none of its own.
    pub(crate) fn price_of_charge(&self, measure: Measure, footprint: &Footprint) -> Option<UnitPrice> {
        match (measure, &footprint.price) {
            (Measure::Count, _) | (Measure::Gas, None) => None,
            (_, Some(price)) => Some(price.clone()),
            (Measure::Amount, None) => {
                self.price_of(&Prices::default(), footprint.targets.first()?.asset.as_ref()?)
            }
        }
    }
}

/// What an action comes to under one rule, in the unit of its limits.
#[derive(Default)]
pub(crate) struct Cost {
    pub legs: Amount,
    /// Zero unless the rule covers the fee's asset, and is in dollars or the fee is a paymaster's.
    pub fee: Amount,
    /// One for each token whose price it takes and lacks.
    pub unpriced: Vec<Violation>,
}

impl Cost {
    pub fn of(rules: &Rules, rule: &Rule, action: &Action) -> Self {
        let mut cost = Self::default();
        for leg in &action.legs {
            if !rule.scope.covers_target(Some(&leg.asset), &leg.recipient) {
                continue;
            }
            match rules.amount_under(rule, action, leg) {
                Some(amount) => cost.legs = cost.legs.plus(amount),
                None => cost.lacks_price(rule, action, &leg.asset, &leg.symbol),
            }
        }
        let paymasters_fee = action.fee_as_amount();
        if rule.is_in_dollars() {
            if action.purpose == Purpose::Spend || paymasters_fee.is_some() {
                cost.add_fee(rules, rule, action);
            }
        } else if let Some((_, most)) = paymasters_fee
            && rule.scope.covers(&action.footprint_of_fee())
        {
            cost.fee = most;
        }
        cost
    }

    fn add_fee(&mut self, rules: &Rules, rule: &Rule, action: &Action) {
        let (Some(fee), Some(asset)) = (&action.fee, action.fee_asset()) else { return };
        let amount = fee.max_cost.left_after(fee.already_held);
        if amount.is_zero() || !rule.scope.covers(&action.footprint().paid_in(asset)) {
            return;
        }
        match rules.price_of(&action.prices, asset) {
            Some(price) => self.fee = price.value_of(amount),
            None => self.lacks_price(rule, action, asset, "the fee"),
        }
    }

    fn lacks_price(&mut self, rule: &Rule, action: &Action, asset: &Asset, what: &str) {
        let message = match action.prices.why_unknown(asset) {
            Some(why) => why.to_owned(),
            None => format!("the value of {what} in dollars is not known"),
        };
        let violation = Violation::new(rule.name(), NO_PRICE, message);
        if !self.unpriced.contains(&violation) {
            self.unpriced.push(violation);
        }
    }
}
