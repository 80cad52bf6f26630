//! How large one payment of an asset can be. It only informs: `decide` has the last word.

use agentpay_protocol::{Amount, U256};
use jiff::Timestamp;

use crate::scope::admits;
use crate::{Asset, Measure, Payer, Prices, Rule, Rules, Unreadable, Usage};

/// The rules about one payer's payments of one asset.
pub struct Headroom<'a> {
    rules: &'a Rules,
    payer: &'a Payer,
    asset: &'a Asset,
    decimals: u8,
    /// Dollars for one token, if that is known.
    price: Option<Amount>,
    /// They apply to each such payment, whatever it is for.
    binding: Vec<&'a Rule>,
    /// A payment must fall under one of these.
    opening: Vec<&'a Rule>,
}

impl<'a> Headroom<'a> {
    pub fn new(rules: &'a Rules, payer: &'a Payer, asset: &'a Asset, decimals: u8) -> Self {
        let mut binding = Vec::new();
        let mut opening = Vec::new();
        for rule in rules.iter().filter(|rule| rule.covers_asset(asset) && rule.covers_payer(payer)) {
            if rule.scope.is_inescapable() {
                binding.push(rule);
            }
            if rule.opens_tokens() && rule.can_grant_to(payer) {
                opening.push(rule);
            }
        }
        Self { rules, payer, asset, decimals, price: None, binding, opening }.at(&Prices::default())
    }

    /// Without its price, a token that is not at par has no room under a rule in dollars.
    #[must_use]
    pub fn at(self, prices: &Prices) -> Self {
        Self { price: self.rules.price_of(prices, self.asset).map(|price| price.usd), ..self }
    }

    /// One of the rule's amounts, in tokens.
    fn in_tokens(&self, rule: &Rule, amount: Amount) -> Option<Amount> {
        if !rule.is_in_dollars() {
            return Some(amount);
        }
        Some(amount.buys_at(self.price?)?.rounded_down(self.decimals))
    }

    /// The lowest limit for one payment.
    pub fn per_tx(&self) -> Option<Amount> {
        self.binding.iter().filter_map(|rule| self.per_tx_of(rule)).min()
    }

    /// The lowest amount above which a person must approve.
    pub fn approve_above(&self) -> Option<Amount> {
        let mut thresholds = Vec::new();
        for rule in &self.binding {
            let spec = &rule.entry.spec;
            let tiers = spec.approvals.iter().flatten().map(|tier| tier.above);
            for above in tiers.chain(spec.approve_above) {
                thresholds.extend(self.in_tokens(rule, above));
            }
            if let Some(from) = spec.approve_from_wei {
                let just_below = from.0.saturating_sub(U256::from(1));
                thresholds.push(Amount::from_base(just_below, self.decimals));
            }
        }
        thresholds.into_iter().min()
    }

    /// The rules that open the asset, if each does so only for some recipients or services.
    pub fn opened_only_by(&self) -> &[&'a Rule] {
        if self.opening.iter().any(|rule| rule.scope.is_inescapable()) { &[] } else { &self.opening }
    }

    pub fn largest_payment(&self, usage: &dyn Usage, now: Timestamp) -> Result<Amount, Unreadable> {
        let mut largest = Amount::ZERO;
        for rule in &self.opening {
            largest = largest.max(self.room_in(rule, usage, now)?.unwrap_or_default());
        }
        for rule in &self.binding {
            if let Some(room) = self.room_in(rule, usage, now)? {
                largest = largest.min(room);
            }
        }
        Ok(largest)
    }

    fn per_tx_of(&self, rule: &Rule) -> Option<Amount> {
        let spec = &rule.entry.spec;
        let end_of_range = spec.per_tx_wei.map(|most| Amount::from_base(most.0, self.decimals));
        spec.per_tx.and_then(|most| self.in_tokens(rule, most)).into_iter().chain(end_of_range).min()
    }

    /// `None` where the rule lets any amount through.
    fn room_in(&self, rule: &Rule, usage: &dyn Usage, now: Timestamp) -> Result<Option<Amount>, Unreadable> {
        let is_closed = !rule.calendar.violations(rule.name(), now).is_empty();
        let lacks_price = rule.is_in_dollars() && self.price.is_none();
        if is_closed || lacks_price || !admits(&rule.allow_tokens, Some(self.asset)) {
            return Ok(Some(Amount::ZERO));
        }
        let mut bounds = Vec::from_iter(self.per_tx_of(rule));
        for limit in &rule.limits {
            let limit = self.rules.raised(rule, limit, self.payer, now, |raised| raised == self.asset);
            let meter = rule.meter(&limit, self.payer, &self.asset.network);
            let remaining = limit.most.left_after(limit.read(&meter, usage, now)?.used);
            match limit.measure {
                Measure::Amount => bounds.extend(self.in_tokens(rule, remaining)),
                Measure::Count if remaining.is_zero() => bounds.push(Amount::ZERO),
                // A purchase costs the wallet no gas, so it can be paid with the fee budget used up.
                Measure::Count | Measure::Gas => {}
            }
        }
        Ok(bounds.into_iter().min())
    }
}
