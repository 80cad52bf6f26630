//! Rules with their names resolved, indexed so that a decision meets only those that may apply.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use agentpay_protocol::{Amount, Period};

use crate::calendar::Calendar;
use crate::scope::{Among, Scope, admits};
use crate::{
    Action, Asset, Entry, Footprint, Limit, Measure, Meter, MeterId, Need, Payer, Pool, Source, UnitPrice,
};

#[derive(Clone, Debug)]
pub struct Rule {
    pub entry: Entry,
    pub pool: Pool,
    pub limits: Vec<Limit>,
    pub reputation: Option<crate::RequiredReputation>,
    pub(crate) scope: Scope,
    pub(crate) calendar: Calendar,
    pub(crate) allow_tokens: Among<Asset>,
    pub(crate) allow_recipients: Among<String>,
    /// The networks of those allowed recipients that have a chain prefix.
    pub(crate) allowed_only_on: BTreeMap<String, BTreeSet<String>>,
    pub(crate) deny_recipients: BTreeSet<String>,
    pub(crate) allow_services: Among<String>,
    pub(crate) deny_services: BTreeSet<String>,
    pub(crate) allow_categories: Among<String>,
    pub(crate) deny_categories: BTreeSet<String>,
    pub(crate) permits: Vec<Need>,
}

impl Rule {
    pub fn name(&self) -> &str {
        &self.entry.spec.name
    }

    pub fn priority(&self) -> u32 {
        self.entry.spec.priority.map_or(100, |priority| priority.0)
    }

    /// Whether its amounts are dollars, and not units of its tokens.
    pub fn is_in_dollars(&self) -> bool {
        self.entry.spec.currency.is_some()
    }

    /// Whether it makes the tokens that it names spendable. A category is the agent's own word, and
    /// so is a rule for its sub-agent, so neither can open anything.
    pub fn opens_tokens(&self) -> bool {
        let limits_amount = self.entry.spec.per_tx.is_some()
            || self.limits.iter().any(|limit| limit.measure == Measure::Amount);
        limits_amount
            && self.scope.assets.is_some()
            && self.scope.categories.is_none()
            && self.entry.source != Source::Parent
    }

    /// Whether it bounds a sum of amounts, and not only each one.
    pub fn has_budget(&self) -> bool {
        self.limits.iter().any(|limit| limit.measure == Measure::Amount)
    }

    pub fn has_ended(&self, now: jiff::Timestamp) -> bool {
        self.calendar.ends.is_some_and(|last| self.calendar.zone.to_datetime(now).date() > last)
    }

    pub fn covers_payer(&self, payer: &Payer) -> bool {
        self.scope.covers_payer(payer)
    }

    /// A rule about a sub-agent alone can restrict it, but gives it nothing that its ancestors lack.
    pub fn can_grant_to(&self, payer: &Payer) -> bool {
        self.covers_payer(payer) && self.scope.answerable(payer) == payer.lineage.first()
    }

    /// Whether the admin has written this very host into it, and not only a domain above it.
    pub fn names_service(&self, payer: &Payer, service: &str) -> bool {
        let host = |text: &str| text.split('/').next().map(str::to_owned);
        let named = self.scope.services.iter().chain(&self.allow_services).flatten();
        let exact = named.filter(|pattern| host(pattern) == host(service)).cloned().collect();
        self.entry.source != Source::Parent
            && self.covers_payer(payer)
            && crate::scope::service_among(&exact, service)
    }

    pub fn covers_network(&self, network: &String) -> bool {
        admits(&self.scope.networks, Some(network))
    }

    pub fn covers_asset(&self, asset: &Asset) -> bool {
        self.covers_network(&asset.network) && admits(&self.scope.assets, Some(asset))
    }

    /// Whether it forbids the payer every swap from or to the asset.
    pub fn denies_swaps(&self, payer: &Payer, asset: &Asset) -> bool {
        let scope = &self.scope;
        let is_for_any = scope.recipients.is_none() && scope.services.is_none() && scope.categories.is_none();
        self.entry.spec.deny_swaps == Some(true)
            && is_for_any
            && self.covers_payer(payer)
            && self.covers_asset(asset)
    }

    /// The assets that it names, on the networks that it covers.
    pub fn assets(&self) -> impl Iterator<Item = &Asset> {
        self.scope.assets.iter().flatten().filter(|asset| self.covers_network(&asset.network))
    }

    /// The wallet or agent whose share the payer spends from; empty for a shared budget.
    pub fn share<'a>(&self, payer: &'a Payer) -> &'a str {
        match self.pool {
            Pool::Shared => "",
            Pool::EachWallet => &payer.wallet,
            Pool::EachAgent => self.scope.answerable(payer).map_or("", |member| &member.agent),
        }
    }

    pub fn meter(&self, limit: &Limit, payer: &Payer, network: &str) -> Meter {
        let share = self.share(payer);
        // Networks have different coins, so their fees are never added together.
        let member = if limit.measure == Measure::Gas { format!("{share}@{network}") } else { share.into() };
        Meter { id: limit.meter, member }
    }
}

/// More room in every budget over one token, for one agent and for a while.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Raise {
    pub id: String,
    pub agent: String,
    pub asset: Asset,
    pub amount: Amount,
    pub from: jiff::Timestamp,
    pub until: jiff::Timestamp,
}

/// Where one charge counts.
#[derive(Default)]
pub struct Meters {
    in_units: BTreeSet<Meter>,
    in_dollars: BTreeSet<Meter>,
    price: Option<UnitPrice>,
}

impl Meters {
    /// Each meter, with what this much of the charge is in that meter's unit. The order is always the same.
    pub fn counting(&self, amount: Amount) -> impl Iterator<Item = (&Meter, Amount)> {
        let value = self.price.as_ref().map_or(Amount::ZERO, |price| price.value_of(amount));
        let in_units = self.in_units.iter().map(move |meter| (meter, amount));
        in_units.chain(self.in_dollars.iter().map(move |meter| (meter, value)))
    }
}

#[derive(Debug, Default)]
pub struct Rules {
    pub raises: Vec<Raise>,
    /// In the order in which they are reported: by priority, then by name.
    rules: Vec<Rule>,
    /// Each rule is filed under the values of one part of its scope.
    by_value: HashMap<String, Vec<usize>>,
    unscoped: Vec<usize>,
    in_dollars: Vec<usize>,
    pub(crate) at_par: BTreeSet<Asset>,
    /// The addresses in lists and in `allow_recipients`, by what they look like.
    listed: HashMap<String, Vec<String>>,
}

impl Rules {
    pub(crate) fn index(
        mut rules: Vec<Rule>,
        listed: impl Iterator<Item = String>,
        at_par: BTreeSet<Asset>,
    ) -> Self {
        rules.sort_by(|a, b| (a.priority(), a.name()).cmp(&(b.priority(), b.name())));
        let (mut by_value, mut unscoped) = (HashMap::<String, Vec<usize>>::new(), Vec::new());
        for (position, Rule { scope, .. }) in rules.iter().enumerate() {
            let asset_ids =
                scope.assets.as_ref().map(|assets| assets.iter().map(|asset| asset.id.clone()).collect());
            let narrowest_first = [
                &scope.recipients,
                &scope.categories,
                &scope.agents,
                &scope.groups,
                &asset_ids,
                &scope.networks,
                &scope.wallets,
            ];
            match narrowest_first.into_iter().flatten().next() {
                Some(values) => {
                    values.iter().for_each(|value| by_value.entry(value.clone()).or_default().push(position))
                }
                None => unscoped.push(position),
            }
        }
        let mut by_looks = HashMap::<String, Vec<String>>::new();
        for address in
            listed.chain(rules.iter().flat_map(|rule| rule.allow_recipients.iter().flatten().cloned()))
        {
            by_looks.entry(crate::resemblance_key(&address)).or_default().push(address);
        }
        let in_dollars = (0..rules.len()).filter(|position| rules[*position].is_in_dollars()).collect();
        Self { raises: Vec::new(), rules, by_value, unscoped, in_dollars, at_par, listed: by_looks }
    }

    /// A limit as it stands for this payer now. A raise ends with the calendar window in which it was
    /// asked for. It is in tokens, so only one of a token at par adds to a budget in dollars.
    pub fn raised<'a>(
        &self,
        rule: &Rule,
        limit: &'a Limit,
        payer: &Payer,
        now: jiff::Timestamp,
        covers: impl Fn(&Asset) -> bool,
    ) -> Cow<'a, Limit> {
        let applies = |raise: &&Raise| {
            raise.agent == payer.root()
                && now < raise.until
                && covers(&raise.asset)
                && (!rule.is_in_dollars() || self.is_at_par(&raise.asset))
                && limit.is_in_window(raise.from, now)
        };
        let extra: Amount = self.raises.iter().filter(applies).map(|raise| raise.amount).sum();
        if extra.is_zero() || limit.measure != Measure::Amount || rule.entry.source == Source::Parent {
            return Cow::Borrowed(limit);
        }
        Cow::Owned(Limit { most: limit.most.plus(extra), ..limit.clone() })
    }

    pub fn listed_like(&self, resemblance_key: &str) -> impl Iterator<Item = &String> {
        self.listed.get(resemblance_key).into_iter().flatten()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter()
    }

    pub fn in_dollars(&self) -> impl Iterator<Item = &Rule> {
        self.in_dollars.iter().map(|position| &self.rules[*position])
    }

    pub fn matching(&self, footprint: &Footprint) -> Vec<&Rule> {
        let Footprint { payer, network, targets, category, .. } = footprint;
        let members = payer.lineage.iter().flat_map(|member| member.groups.iter().chain([&member.agent]));
        let dealt_with =
            targets.iter().flat_map(|t| t.asset.iter().map(|asset| &asset.id).chain([&t.recipient]));
        let values = members.chain(dealt_with).chain(category).chain([network, &payer.wallet]);
        let mut positions: Vec<usize> = values
            .filter_map(|value| self.by_value.get(value))
            .flatten()
            .chain(&self.unscoped)
            .copied()
            .collect();
        positions.sort_unstable();
        positions.dedup();
        positions
            .into_iter()
            .map(|position| &self.rules[position])
            .filter(|rule| rule.scope.covers(footprint))
            .collect()
    }

    /// As [`Self::matching`], whichever tokens a rule is about.
    pub fn matching_any_token(&self, footprint: &Footprint) -> Vec<&Rule> {
        let covers = |rule: &&Rule| rule.scope.recipients.is_none() && rule.scope.covers_request(footprint);
        self.iter().filter(covers).collect()
    }

    /// The rules that let the action swap or bridge what it lacks. It may take the tokens that they cover.
    pub fn allowing_routes(&self, action: &Action) -> Vec<&Rule> {
        let mut rules = self.matching(&action.footprint());
        rules.retain(|rule| rule.permits.contains(&Need::Route) && rule.can_grant_to(&action.payer));
        rules
    }

    /// The rules that let the payer sign in for what it has not bought.
    pub fn allowing_sign_in(&self, payer: &Payer) -> Vec<&Rule> {
        self.iter().filter(|rule| rule.permits.contains(&Need::SignIn) && rule.can_grant_to(payer)).collect()
    }

    /// The running totals that a charge adds to.
    pub fn meters(&self, measure: Measure, footprint: &Footprint) -> Meters {
        let mut meters = Meters::default();
        if !self.in_dollars.is_empty() {
            meters.price = self.price_of_charge(measure, footprint);
        }
        if footprint.possible_payers.is_empty() {
            self.add_meters(&mut meters, measure, footprint);
        }
        for payer in &footprint.possible_payers {
            let theirs = Footprint { payer: payer.clone(), possible_payers: Vec::new(), ..footprint.clone() };
            self.add_meters(&mut meters, measure, &theirs);
        }
        meters
    }

    fn add_meters(&self, meters: &mut Meters, measure: Measure, footprint: &Footprint) {
        let Footprint { payer, network, .. } = footprint;
        // What the admin sweeps out of a wallet is no agent's spending.
        let is_an_agents = !payer.lineage.is_empty();
        if is_an_agents || measure != Measure::Amount {
            for rule in self.matching(footprint) {
                for limit in rule.limits.iter().filter(|limit| limit.measure == measure && !limit.in_dollars)
                {
                    meters.in_units.insert(rule.meter(limit, payer, network));
                }
            }
        }
        let Some(price) = meters.price.as_ref().filter(|_| is_an_agents) else { return };
        let footprint = footprint.clone().paid_in(&price.asset);
        for rule in self.in_dollars().filter(|rule| rule.scope.covers(&footprint)) {
            for limit in rule.limits.iter().filter(|limit| limit.in_dollars) {
                meters.in_dollars.insert(rule.meter(limit, payer, network));
            }
        }
    }

    /// Every meter in use, with how far back it must reach (`None`: all time).
    pub fn horizons(&self) -> BTreeMap<MeterId, Option<Period>> {
        self.rules
            .iter()
            .flat_map(|rule| &rule.limits)
            .map(|limit| (limit.meter, limit.window.horizon()))
            .collect()
    }

    /// The assets that some rule opens to this payer.
    pub fn spendable(&self, payer: &Payer) -> BTreeSet<&Asset> {
        self.iter()
            .filter(|rule| rule.opens_tokens() && rule.can_grant_to(payer))
            .flat_map(Rule::assets)
            .collect()
    }
}
