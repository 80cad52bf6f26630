//! The most that can be lost with no person's approval. The figures are upper bounds: they leave
//! out hours, counts and recipient lists, which only slow a thief down or narrow its choice.

use agentpay_protocol::Amount;
use jiff::tz::TimeZone;

use crate::limit::{Unit, Window};
use crate::{Asset, Limit, Measure, Payer, Rule, Rules};

const HOUR: u64 = 3_600;

/// `None` means that nothing but the wallet's balance bounds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exposure {
    /// In any 24 hours.
    pub day: Option<Amount>,
    /// In any 7 days.
    pub week: Option<Amount>,
    pub ever: Option<Amount>,
}

impl Exposure {
    /// The larger of two bounds on the same budgets.
    #[must_use]
    pub fn max(self, other: Self) -> Self {
        let larger = |one: Option<Amount>, other: Option<Amount>| Some(one?.max(other?));
        Self {
            day: larger(self.day, other.day),
            week: larger(self.week, other.week),
            ever: larger(self.ever, other.ever),
        }
    }
}

/// What somebody who can act as all these payers can lose of one asset: as payments for
/// `Measure::Amount`, or as fees on the asset's network for `Measure::Gas`.
pub fn exposure(rules: &Rules, payers: &[Payer], asset: &Asset, measure: Measure) -> Exposure {
    exposure_with_raise(rules, payers, asset, measure, Amount::ZERO)
}

/// As [`exposure`], while each budget over the asset has `raise` more room.
pub fn exposure_with_raise(
    rules: &Rules,
    payers: &[Payer],
    asset: &Asset,
    measure: Measure,
    raise: Amount,
) -> Exposure {
    let raise = if measure == Measure::Amount { raise } else { Amount::ZERO };
    let assets = &[asset];
    Question { rules, assets, measure, in_dollars: false, seconds: None, raise, is_about_fees: false }
        .answer(payers)
}

/// Where a paymaster takes its fees in one of these assets. They share the budgets with the payments, and no
/// person is asked about them.
pub fn exposure_of_fees(
    rules: &Rules,
    payers: &[Payer],
    assets: &[&Asset],
    in_dollars: bool,
    raise: Amount,
) -> Exposure {
    let measure = Measure::Amount;
    Question { rules, assets, measure, in_dollars, seconds: None, raise, is_about_fees: true }.answer(payers)
}

/// The most that all these assets together can be worth, each at its price when it is spent. `raise` is the
/// sum of the raises of those that are at par.
pub fn exposure_in_dollars(rules: &Rules, payers: &[Payer], assets: &[&Asset], raise: Amount) -> Exposure {
    Question {
        rules,
        assets,
        measure: Measure::Amount,
        in_dollars: true,
        seconds: None,
        raise,
        is_about_fees: false,
    }
    .answer(payers)
}

#[derive(Clone, Copy)]
struct Question<'a> {
    rules: &'a Rules,
    assets: &'a [&'a Asset],
    measure: Measure,
    in_dollars: bool,
    seconds: Option<u64>,
    raise: Amount,
    is_about_fees: bool,
}

impl Question<'_> {
    fn answer(self, payers: &[Payer]) -> Exposure {
        let within = |seconds| Self { seconds, ..self }.most_for_all(payers);
        Exposure { day: within(Some(24 * HOUR)), week: within(Some(7 * 24 * HOUR)), ever: within(None) }
    }

    fn most_for_all(&self, payers: &[Payer]) -> Option<Amount> {
        let each = sum(payers.iter().map(|payer| self.most_for(payer)));
        let shared = self.rules.iter().filter(|rule| {
            payers.iter().all(|payer| self.binds(rule, payer) && rule.share(payer) == rule.share(&payers[0]))
        });
        least(shared.map(|rule| self.cap(rule)).chain([each]))
    }

    /// Whether the rule applies however the payer phrases its request.
    fn binds(&self, rule: &Rule, payer: &Payer) -> bool {
        let covered = self.assets.iter().all(|asset| match self.measure {
            Measure::Gas => rule.covers_network(&asset.network) && rule.scope.assets.is_none(),
            Measure::Amount | Measure::Count => rule.covers_asset(asset),
        });
        covered && rule.scope.is_inescapable() && rule.covers_payer(payer)
    }

    fn most_for(&self, payer: &Payer) -> Option<Amount> {
        let binding = self.rules.iter().filter(|rule| self.binds(rule, payer)).map(|rule| self.cap(rule));
        if self.measure == Measure::Gas {
            return least(binding);
        }
        // Every payment falls under one of the rules that open the asset, so their sum bounds it too.
        let covers_any = |rule: &Rule| self.assets.iter().any(|asset| rule.covers_asset(asset));
        let opening = self.rules.iter().filter(|rule| rule.opens_tokens() && covers_any(rule));
        let opening = opening.filter(|rule| !self.is_about_fees || rule.has_budget());
        let opened = sum(opening.filter(|rule| rule.can_grant_to(payer)).map(|rule| self.cap(rule)));
        least(binding.chain([opened]))
    }

    fn cap(&self, rule: &Rule) -> Option<Amount> {
        let spec = &rule.entry.spec;
        let tiers = spec.approvals.iter().flatten().map(|tier| tier.above);
        let lets_nothing_through =
            spec.per_tx.into_iter().chain(spec.approve_above).chain(tiers).any(Amount::is_zero)
                || spec.approve_from_wei.is_some_and(|from| from.0 <= 1);
        if self.measure == Measure::Amount && lets_nothing_through && !self.is_about_fees {
            return Some(Amount::ZERO);
        }
        // No number of tokens bounds dollars, nor the other way round, unless the tokens are at par.
        let mut covered = self.assets.iter().filter(|asset| rule.covers_asset(asset));
        if rule.is_in_dollars() != self.in_dollars && !covered.all(|asset| self.rules.is_at_par(asset)) {
            return None;
        }
        least(
            rule.limits.iter().filter(|limit| limit.measure == self.measure).map(|limit| self.refills(limit)),
        )
    }

    /// The limit times the number of its windows that the span can touch.
    fn refills(&self, limit: &Limit) -> Option<Amount> {
        let windows = match &limit.window {
            _ if limit.most.is_zero() => 1,
            Window::Lifetime => 1,
            Window::Rolling(period) => self.seconds?.div_ceil(period.seconds()),
            Window::Calendar(unit, zone) => self.seconds?.div_ceil(shortest(*unit, zone)) + 1,
        };
        Some(limit.most.times(windows).plus(self.raise))
    }
}

/// A change of the clocks can take up to two hours out of a calendar window.
fn shortest(unit: Unit, zone: &TimeZone) -> u64 {
    let days = match unit {
        Unit::Day => 1,
        Unit::Week => 7,
        Unit::Month => 28,
    };
    let new_year_2026 = jiff::Timestamp::constant(1_767_225_600, 0);
    let clocks_change = zone.following(new_year_2026).next().is_some();
    days * 24 * HOUR - if clocks_change { 2 * HOUR } else { 0 }
}

fn sum(bounds: impl Iterator<Item = Option<Amount>>) -> Option<Amount> {
    bounds.sum()
}

fn least(bounds: impl Iterator<Item = Option<Amount>>) -> Option<Amount> {
    bounds.flatten().min()
}
