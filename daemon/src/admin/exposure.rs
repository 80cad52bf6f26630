//! The most that each agent can lose.

use std::collections::BTreeSet;

use agentpay_ledger::{Agent, Config, Ledger, Payment, Settings, Tx};
use agentpay_payments::principal::{has_scope, live_agent};
use agentpay_payments::swap::can_swap;
use agentpay_payments::{Principal, names};
use agentpay_policy::{
    Asset, Leg, Measure, Payer, exposure_in_dollars, exposure_of_fees, exposure_with_raise,
};
use agentpay_protocol::admin_reply::{ExposureKind, ExposureRow, LossBound};
use agentpay_protocol::call::Scope;
use agentpay_protocol::price::USD;
use agentpay_protocol::{Amount, Result};
use jiff::Timestamp;

use crate::rails::{self, RAILS};

/// What one payer has signed that can still settle.
struct OpenLegs {
    payer: Payer,
    legs: Vec<Leg>,
    /// What each leg is worth at its recorded price, if it has one.
    values: Vec<(Asset, Option<Amount>)>,
}

/// All that is open to somebody who has taken over one agent.
struct Reach<'a> {
    agent: &'a Agent,
    /// The home's agent, if this one can read its token.
    also_as: Option<&'a Agent>,
    /// Those of the two that can spend.
    payers: Vec<Payer>,
    /// What the two and their sub-agents have signed that can still settle.
    open_legs: Vec<&'a Leg>,
    open_values: Vec<&'a (Asset, Option<Amount>)>,
}

/// `home_is_readable`: agents run as the daemon's own user, so each can use the token saved in the home.
pub async fn exposure(ledger: &Ledger, home_is_readable: bool) -> Result<Vec<ExposureRow>> {
    let open = ledger.run(|tx| open_legs_by_payer(tx)).await?;
    exposure_rows(&ledger.config(), &open, home_is_readable, ledger.clock().now())
}

fn open_legs(payment: &Payment) -> Vec<Leg> {
    let mut legs = payment.action.legs.clone();
    legs.truncate(payment.leg_holds.len());
    for grant in &payment.grants {
        legs.push(grant.leg.clone());
    }
    legs
}

fn open_legs_by_payer(tx: &Tx) -> Result<Vec<OpenLegs>> {
    let mut open: Vec<OpenLegs> = Vec::new();
    tx.each_live(|payment| {
        let payer = &payment.action.payer;
        let legs = open_legs(&payment);
        let mut values = Vec::new();
        for leg in &legs {
            let price = tx.config().rules.price_of(&payment.action.prices, &leg.asset);
            let value = price.filter(|_| !leg.unlimited).map(|price| price.value_of(leg.counted()));
            values.push((leg.asset.clone(), value));
        }
        match open.iter_mut().find(|known| known.payer == *payer) {
            Some(known) => {
                known.legs.extend(legs);
                known.values.extend(values);
            }
            None => open.push(OpenLegs { payer: payer.clone(), legs, values }),
        }
        Ok(())
    })?;
    Ok(open)
}

fn exposure_rows(
    config: &Config,
    open: &[OpenLegs],
    home_is_readable: bool,
    now: Timestamp,
) -> Result<Vec<ExposureRow>> {
    let settings = &config.settings;
    let home_agent = match settings.home_agent {
        Some(id) if home_is_readable => live_agent(settings, id, now).ok(),
        _ => None,
    };
    let mut rows = Vec::new();
    for agent in &settings.agents {
        if live_agent(settings, agent.id, now).is_err() {
            continue;
        }
        let also_as = home_agent.filter(|home_agent| home_agent.id != agent.id);
        let reach = Reach::new(settings, agent, also_as, open);
        for asset in reach.assets(config) {
            rows.extend(reach.rows_of_asset(config, asset, now)?);
        }
        rows.extend(reach.total_in_dollars(config, now)?);
        if reach.payers.is_empty() {
            continue;
        }
        for network in &settings.networks {
            let native = rails::context(settings, network)?.token_at(None).asset;
            rows.push(reach.row(config, &native, ExposureKind::Gas, now)?);
        }
    }
    Ok(rows)
}

fn can_spend(settings: &Settings, agent: &Agent) -> bool {
    Scope::ALL.into_iter().any(|scope| scope != Scope::Read && has_scope(settings, agent, scope))
}

impl<'a> Reach<'a> {
    fn new(settings: &Settings, agent: &'a Agent, also_as: Option<&'a Agent>, open: &'a [OpenLegs]) -> Self {
        let mut identities = vec![agent];
        identities.extend(also_as);
        let mut payers = Vec::new();
        for identity in &identities {
            if can_spend(settings, identity) {
                payers.push(settings.payer(identity));
            }
        }
        let mut open_legs = Vec::new();
        let mut open_values = Vec::new();
        for OpenLegs { payer, legs, values } in open {
            if identities.iter().any(|identity| Principal::Agent(identity.id).sees_those_of(payer)) {
                open_legs.extend(legs);
                open_values.extend(values);
            }
        }
        Self { agent, also_as, payers, open_legs, open_values }
    }

    /// The assets that can be spent, and those that are already signed away.
    fn assets(&self, config: &'a Config) -> BTreeSet<&'a Asset> {
        let mut assets = BTreeSet::new();
        for payer in &self.payers {
            assets.extend(config.rules.spendable(payer));
        }
        for leg in &self.open_legs {
            assets.insert(&leg.asset);
        }
        assets
    }

    /// The sum of the raises that are in force for this asset.
    fn raised(&self, settings: &Settings, asset: &Asset, now: Timestamp) -> Amount {
        let mut total = Amount::ZERO;
        for raise in &settings.raises {
            let is_theirs = self.payers.iter().any(|payer| payer.root() == raise.agent);
            if is_theirs && raise.asset == *asset && now < raise.until {
                total = total.plus(raise.amount);
            }
        }
        total
    }

    fn rules_allowing_sign_in(&self, config: &Config) -> Vec<String> {
        let mut names = BTreeSet::new();
        for payer in &self.payers {
            for rule in config.rules.allowing_sign_in(payer) {
                names.insert(rule.name().to_owned());
            }
        }
        names.into_iter().collect()
    }

    fn swappable_for(&self, config: &Config, asset: &Asset) -> Vec<String> {
        let mut symbols = BTreeSet::new();
        for payer in &self.payers {
            let mut open = Vec::from_iter(config.rules.spendable(payer));
            open.retain(|asset| !config.rules.iter().any(|rule| rule.denies_swaps(payer, asset)));
            for other in open.iter().filter(|_| open.contains(&asset)) {
                if can_swap(RAILS, &config.settings, asset, other) {
                    symbols.extend(config.settings.token(other).map(|token| token.symbol.clone()));
                }
            }
        }
        symbols.into_iter().collect()
    }

    fn already_signed(&self, asset: &Asset) -> LossBound {
        let mut total = Amount::ZERO;
        for leg in self.open_legs.iter().filter(|leg| leg.asset == *asset) {
            if leg.unlimited {
                return LossBound::Unlimited;
            }
            total = total.plus(leg.counted());
        }
        LossBound::AtMost(total)
    }

    fn is_limited_in_dollars(&self, config: &Config, asset: &Asset) -> bool {
        let mut rules = config.rules.in_dollars().filter(|rule| rule.covers_asset(asset));
        rules.any(|rule| self.payers.iter().any(|payer| rule.covers_payer(payer)))
    }

    /// A limit in dollars bounds no number of tokens that are not at par, so it has a row of its own.
    fn rows_of_asset(&self, config: &Config, asset: &Asset, now: Timestamp) -> Result<Vec<ExposureRow>> {
        let in_tokens = self.row(config, asset, ExposureKind::Amount, now)?;
        if config.rules.is_at_par(asset) || !self.is_limited_in_dollars(config, asset) {
            return Ok(vec![in_tokens]);
        }
        let mut rows = vec![self.in_dollars(config, &[asset], in_tokens.clone(), now)];
        if in_tokens.day != LossBound::Unlimited {
            rows.push(in_tokens);
        }
        Ok(rows)
    }

    /// One row for all the assets that rules in dollars cover, if they are several.
    fn total_in_dollars(&self, config: &'a Config, now: Timestamp) -> Result<Option<ExposureRow>> {
        let mut assets = Vec::from_iter(self.assets(config));
        assets.retain(|asset| self.is_limited_in_dollars(config, asset));
        let [first, _, ..] = assets[..] else { return Ok(None) };
        let tokens = assets.iter().filter_map(|asset| config.settings.token(asset));
        let symbols: BTreeSet<&str> = tokens.map(|token| token.symbol.as_str()).collect();
        let row = ExposureRow {
            wallet: RAILS.show_account(&self.agent.wallet),
            network: "all".into(),
            swappable_for: Vec::new(),
            asset: Vec::from_iter(symbols).join("+"),
            ..self.row(config, first, ExposureKind::Amount, now)?
        };
        Ok(Some(self.in_dollars(config, &assets, row, now)))
    }

    /// The row, with the bounds of these assets together.
    fn in_dollars(
        &self,
        config: &Config,
        assets: &[&Asset],
        row: ExposureRow,
        now: Timestamp,
    ) -> ExposureRow {
        let at_par = assets.iter().filter(|asset| config.rules.is_at_par(asset));
        let raised = at_par.map(|asset| self.raised(&config.settings, asset, now)).sum();
        let mut limits = exposure_in_dollars(&config.rules, &self.payers, assets, raised);
        if assets.iter().any(|asset| pays_a_paymaster(&config.settings, asset)) {
            limits = limits.max(exposure_of_fees(&config.rules, &self.payers, assets, true, raised));
        }
        let open = self.open_values.iter().filter(|(asset, _)| assets.contains(&asset));
        let signed: Option<Amount> = open.map(|(_, value)| *value).sum();
        let signed = signed.map_or(LossBound::Unlimited, LossBound::AtMost);
        let daily_limit = limits.day.unwrap_or_default();
        ExposureRow {
            currency: Some(USD.into()),
            day: loss_bound(limits.day, signed, daily_limit),
            week: loss_bound(limits.week, signed, daily_limit),
            ever: loss_bound(limits.ever, signed, daily_limit),
            ..row
        }
    }

    fn row(&self, config: &Config, asset: &Asset, kind: ExposureKind, now: Timestamp) -> Result<ExposureRow> {
        let settings = &config.settings;
        let (measure, signed) = match kind {
            ExposureKind::Amount => (Measure::Amount, self.already_signed(asset)),
            ExposureKind::Gas => (Measure::Gas, LossBound::AtMost(Amount::ZERO)),
        };
        let raised = self.raised(settings, asset, now);
        let network = names::stored_network(settings, &asset.network)?;
        let mut limits = exposure_with_raise(&config.rules, &self.payers, asset, measure, raised);
        if pays_a_paymaster(settings, asset) {
            limits = limits.max(exposure_of_fees(&config.rules, &self.payers, &[asset], false, raised));
        }
        let daily_limit = limits.day.unwrap_or_default();
        Ok(ExposureRow {
            agent: self.agent.name.clone(),
            wallet: RAILS.show_account(settings.account_on(&self.agent.wallet, &network.id).as_str()),
            network: network.key().into(),
            asset: rails::context(settings, network)?.token_by_id(&asset.id).symbol,
            kind,
            currency: None,
            day: loss_bound(limits.day, signed, daily_limit),
            week: loss_bound(limits.week, signed, daily_limit),
            ever: loss_bound(limits.ever, signed, daily_limit),
            also_as: self.also_as.map(|home_agent| home_agent.name.clone()),
            sign_in_allowed_by: self.rules_allowing_sign_in(config),
            swappable_for: match kind {
                ExposureKind::Amount => self.swappable_for(config, asset),
                ExposureKind::Gas => Vec::new(),
            },
        })
    }
}

fn pays_a_paymaster(settings: &Settings, asset: &Asset) -> bool {
    let fee = settings.network(&asset.network).and_then(|network| network.paymaster_fee());
    let token = RAILS.of(&asset.network).ok().and_then(|rail| rail.token_of(&asset.id));
    fee.is_some_and(|fee| token.as_ref() == Some(&fee.token))
}

/// What is already signed counts within the limits. If those were lowered since, the excess comes on top.
fn loss_bound(limit: Option<Amount>, signed: LossBound, daily_limit: Amount) -> LossBound {
    match (limit, signed) {
        (Some(limit), LossBound::AtMost(signed)) => {
            LossBound::AtMost(limit.plus(signed.left_after(daily_limit)))
        }
        _ => LossBound::Unlimited,
    }
}
