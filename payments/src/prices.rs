//! What tokens are worth in dollars: one at par, or else what a feed says through a saved endpoint.

use std::collections::BTreeSet;

use agentpay_ledger::{Config, Settings, WorkStep};
use agentpay_policy::{Action, Asset, BUILT_IN, Prices, UnitPrice};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::price::{Feed, NO_PRICE, PriceSource};
use agentpay_protocol::{Amount, Code, Error, Result, Violation};
use agentpay_rail::{FeedAnswer, Rails};
use futures_util::future::join_all;
use jiff::Timestamp;

use crate::context::NetworkContext;
use crate::networks::Networks;

/// The head may come from a node that is a little behind the one that gave the answer.
const CLOCK_MARGIN_SECONDS: u64 = 300;

/// The admin's, or else the one that is built in.
pub fn source_of(rails: Rails, settings: &Settings, asset: &Asset) -> Option<PriceSource> {
    match settings.prices.iter().find(|saved| saved.asset == *asset) {
        Some(saved) => saved.source.clone(),
        None => rails.of(&asset.network).ok()?.built_in_price(&asset.network, &asset.id),
    }
}

pub(crate) fn how_to_set(token: &str, network: &str) -> String {
    let command = format!("agentpay admin token set-chain {token} {network} --price-feed ADDRESS");
    format!("an admin sets a price with `{command}`, or with --par if the token is a dollar")
}

/// Dollars for one whole token. A price that is missing or cannot be used is a denial.
pub async fn usd_price(
    networks: &Networks,
    settings: &Settings,
    asset: &Asset,
    now: Timestamp,
) -> Result<Amount> {
    let context = NetworkContext::of(networks.rails, settings, &asset.network)?;
    let token = context.token_by_id(&asset.id);
    let found = match source_of(networks.rails, settings, asset) {
        Some(PriceSource::Par) => Ok(Amount::whole(1)),
        Some(PriceSource::Feed(feed)) => read_feed(networks, settings, &feed, now).await?,
        None => Err("it is not set to par, and has no price feed".into()),
    };
    found.map_err(|why| {
        let network = context.network.key();
        let message = format!("{} on {network} has no price in dollars: {why}", token.symbol);
        let key = token.keys.last().map_or("TOKEN", String::as_str);
        let hint = how_to_set(key, network);
        Error::denied(vec![Violation::new(BUILT_IN, NO_PRICE, message)]).hint(hint)
    })
}

/// The inner error says why the feed's answer cannot be used. The outer one is the endpoint's.
pub async fn read_feed(
    networks: &Networks,
    settings: &Settings,
    feed: &Feed,
    now: Timestamp,
) -> Result<Result<Amount, String>> {
    let Some(network) = settings.network(&feed.network) else {
        return Ok(Err(format!("its feed is on {}, which is not set up", feed.network)));
    };
    let answer = networks.trusted(network)?.read_feed(&AccountId::from_canonical(&feed.address)).await?;
    let Some(answer) = answer else {
        let address = networks.rails.show_account(&feed.address);
        return Ok(Err(format!("{address} on {} is no price feed", network.key())));
    };
    Ok(usable_price(feed, &answer, now))
}

/// The later clock decides, so neither a stalled node nor a clock that was set back makes an answer fresh.
fn usable_price(feed: &Feed, answer: &FeedAnswer, now: Timestamp) -> Result<Amount, String> {
    let now = now.as_second().unsigned_abs().max(answer.chain_time);
    if answer.updated_at > now.saturating_add(CLOCK_MARGIN_SECONDS) {
        return Err("its feed's answer is dated in the future".into());
    }
    let age = now.saturating_sub(answer.updated_at);
    if age > feed.max_age.seconds() {
        return Err(format!("its feed is stale: the answer is {age}s old, and may be {}", feed.max_age));
    }
    match answer.price {
        None => Err("its feed's answer is negative".into()),
        Some(price) if price.is_zero() => Err("its feed's answer is zero".into()),
        Some(price) => Ok(price),
    }
}

/// Of those assets that a rule in dollars covers. An endpoint's failure is an error only for one that is
/// `needed`.
pub async fn read_prices(
    networks: &Networks,
    config: &Config,
    mut assets: BTreeSet<Asset>,
    needed: &BTreeSet<Asset>,
    now: Timestamp,
) -> Result<Prices> {
    assets.retain(|asset| config.rules.counts_in_dollars(asset));
    let mut readings = Vec::new();
    for asset in &assets {
        readings.push(usd_price(networks, &config.settings, asset, now));
    }
    let readings = join_all(readings).await;
    let mut prices = Prices::default();
    for (asset, reading) in assets.into_iter().zip(readings) {
        match reading {
            Ok(usd) => prices.known.push(UnitPrice { asset, usd }),
            Err(error) if error.code != Code::PolicyDenied && needed.contains(&asset) => {
                let message = format!("a price in dollars cannot be read: {}", error.message);
                return Err(Error { message, ..error });
            }
            Err(mut error) => {
                let why = error.violations.pop().map_or(error.message, |violation| violation.message);
                prices.unknown.push((asset, why));
            }
        }
    }
    Ok(prices)
}

fn add_actions<'a>(actions: &mut Vec<&'a Action>, steps: &'a [WorkStep]) {
    for step in steps.iter().filter(|step| step.is_unstarted()) {
        actions.push(&step.draft.action);
        actions.extend(&step.delivers);
        add_actions(actions, step.draft.steps());
    }
}

/// The prices of this moment for an action and for the steps that are decided with it. `may_take_any` is for
/// a call whose receipt may show other tokens than its simulation did.
pub async fn prices_for(
    networks: &Networks,
    config: &Config,
    action: &Action,
    steps: &[WorkStep],
    may_take_any: bool,
    now: Timestamp,
) -> Result<Prices> {
    // The admin's remedies count in no such budget, and must not wait for a feed.
    let is_an_agents = !action.payer.lineage.is_empty() || !action.possible_payers.is_empty();
    if !is_an_agents || config.rules.in_dollars().next().is_none() {
        return Ok(Prices::default());
    }
    let mut actions = vec![action];
    add_actions(&mut actions, steps);

    let mut coins = BTreeSet::new();
    let mut wanted = BTreeSet::new();
    let mut needed = BTreeSet::new();
    for action in actions {
        let context = NetworkContext::of(networks.rails, &config.settings, &action.network)?;
        let coin = context.token_at(None).asset;
        let mut assets: Vec<Asset> = action.legs.iter().map(|leg| leg.asset.clone()).collect();
        if let Some(fee) = action.fee.as_ref().filter(|fee| !fee.max_cost.is_zero()) {
            assets.push(fee.token.as_ref().map_or(&coin, |token| &token.asset).clone());
        }
        needed.extend(assets.iter().filter(|asset| config.rules.needs_price(action, asset)).cloned());
        wanted.extend(assets);
        coins.insert(coin);
    }
    if may_take_any {
        let here = config.settings.tokens.iter().filter(|token| token.asset.network == action.network);
        wanted.extend(here.map(|token| token.asset.clone()));
    }
    let prices = read_prices(networks, config, wanted, &needed, now).await?;
    Ok(Prices { coins: coins.into_iter().collect(), ..prices })
}
