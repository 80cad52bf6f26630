//! Changes to the balances that are watched, and to their top-ups.

use agentpay_ledger::{Settings, Token, Watch};
use agentpay_payments::names;
use agentpay_protocol::admin_reply::WatchView;
use agentpay_protocol::standing::{TopUp, WatchTerms};
use agentpay_protocol::{Error, Period, Result};

use super::edit::Edit;
use super::views;
use crate::rails;
use crate::watch::bridged_token;

const WATCH_EVERY: Period = Period::from_seconds(60);

/// Returns the top-up with the treasury's account in place of its name.
fn checked_top_up(settings: &Settings, top_up: TopUp, wallet: &str, token: &Token) -> Result<TopUp> {
    top_up.amount.to_base(token.decimals)?;
    top_up.daily_cap.to_base(token.decimals)?;
    let from = names::wallet(settings, Some(&top_up.from))?.account.clone();
    let mut from_network = None;
    if let Some(name) = &top_up.from_network {
        let network = names::network(settings, name)?;
        if network.id != token.asset.network {
            bridged_token(settings, &network.id, &token.asset)?;
            from_network = Some(network.id.clone());
        }
    }
    if from == wallet && from_network.is_none() {
        return Err(Error::invalid("a wallet cannot top itself up on one network")
            .hint("give another wallet with --from, or another network with --from-network"));
    }
    if top_up.amount.is_zero() || top_up.amount > top_up.daily_cap {
        let message = format!("a top-up of {} is not between zero and its daily cap", top_up.amount);
        return Err(Error::invalid(message).hint("give an --amount above zero and at most --daily-cap"));
    }
    Ok(TopUp { from, from_network, ..top_up })
}

impl Edit<'_> {
    /// Without a threshold, the watch is removed.
    pub fn set_watch(&mut self, terms: WatchTerms) -> Result<WatchView> {
        let settings = &self.settings;
        let network = names::network(settings, &terms.network)?;
        let wallet = names::wallet(settings, terms.wallet.as_deref())?.account.clone();
        let token = rails::context(settings, network)?.token_or_native(&terms.token)?;
        let top_up = match terms.top_up {
            Some(top_up) => Some(checked_top_up(settings, top_up, &wallet, &token)?),
            None => None,
        };
        let watch = Watch {
            wallet,
            asset: token.asset,
            below: terms.below.unwrap_or_default(),
            every: terms.every.unwrap_or(WATCH_EVERY),
            top_up,
        };
        let view = views::watch(settings, &watch);
        self.settings.watches.retain(|other| other.id() != watch.id());
        if terms.below.is_some() {
            self.settings.watches.push(watch);
        }
        Ok(view)
    }
}
