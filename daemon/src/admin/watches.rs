//! Changes to the balances that are watched, and to their top-ups.

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Settings, Watch};
use agentpay_protocol::standing::{TopUp, WatchTerms};
use agentpay_protocol::{Error, Period, Result};
use serde_json::{Value, json};

use super::edit::Edit;
use crate::names;

const WATCH_EVERY: Period = Period::from_seconds(60);

pub fn watch_view(settings: &Settings, watch: &Watch) -> Value {
    let name =
        |account: &str| settings.wallet(account).map_or(checksummed(account), |wallet| wallet.name.clone());
    let (network, top_up) = (settings.network(&watch.asset.network), watch.top_up.as_ref());
    json!({
        "wallet": name(&watch.wallet), "network": network.map(|network| network.key()),
        "asset": settings.token(&watch.asset).map(|token| &token.symbol).or(network.map(|network| &network.native_symbol)),
        "below": watch.below, "every": watch.every, "top_up_from": top_up.map(|it| name(&it.from)),
        "top_up_amount": top_up.map(|it| it.amount), "daily_cap": top_up.map(|it| it.daily_cap),
    })
}

impl Edit<'_> {
    pub fn set_watch(&mut self, terms: WatchTerms) -> Result<Value> {
        let settings = &self.settings;
        let (network, wallet) = (
            names::network(settings, &terms.network)?,
            names::wallet(settings, terms.wallet.as_deref())?.account.clone(),
        );
        let token = names::token_or_coin(settings, network, &terms.token)?;
        let checked = |top_up: TopUp| {
            [top_up.amount, top_up.daily_cap]
                .into_iter()
                .try_for_each(|amount| amount.to_base(token.decimals).map(drop))?;
            let from = names::wallet(settings, Some(&top_up.from))?.account.clone();
            if from == wallet {
                return Err(
                    Error::invalid("a wallet cannot top itself up").hint("give another wallet with --from")
                );
            }
            if top_up.amount.is_zero() || top_up.amount > top_up.daily_cap {
                return Err(Error::invalid(format!(
                    "a top-up of {} is not between zero and its daily cap",
                    top_up.amount
                ))
                .hint("give an --amount above zero and at most --daily-cap"));
            }
            Ok(TopUp { from, ..top_up })
        };
        let top_up = terms.top_up.map(checked).transpose()?;
        let watch = Watch {
            wallet,
            asset: token.asset,
            below: terms.below.unwrap_or_default(),
            every: terms.every.unwrap_or(WATCH_EVERY),
            top_up,
        };
        self.settings.watches.retain(|other| other.id() != watch.id());
        self.settings.watches.extend(terms.below.map(|_| watch.clone()));
        Ok(watch_view(&self.settings, &watch))
    }
}
