//! Where else the wallet has money, and the way from there.

use std::pin::pin;
use std::time::Duration;

use agentpay_ledger::{Config, Payment, Stage, Token, Tx};
use agentpay_policy::{Asset, Payer};
use agentpay_protocol::route::{SHORTAGE, Shortage};
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use futures_util::future::{Either, join_all, select};
use uuid::Uuid;

use crate::cctp::can_bridge;
use crate::context::NetworkContext;
use crate::pay::Payments;
use crate::swap::can_swap;

/// A network that takes longer is passed over.
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// What a refusal says that the wallet lacks. Amounts are in base units.
pub(super) struct Lack {
    pub asset: Asset,
    pub have: U256,
    pub need: U256,
}

impl Lack {
    pub fn of(error: &Error) -> Option<Self> {
        let shortage: Shortage = error.detail(SHORTAGE).filter(|_| error.code == Code::InsufficientFunds)?;
        let asset = Asset { network: shortage.network_id, id: shortage.asset_id };
        Some(Self { asset, have: shortage.have_wei.0, need: shortage.need_wei.0 })
    }

    pub fn missing(&self) -> U256 {
        self.need.saturating_sub(self.have)
    }
}

/// A token that the wallet holds.
pub(super) struct Source {
    pub token: Token,
    pub balance: Amount,
    /// From this token to the one that is lacking. Two on one network are a swap, and others a bridge. It is
    /// empty where there is no way.
    pub path: Vec<Asset>,
    /// By the prices, and before the cost of moving it.
    pub is_enough: bool,
}

/// The wallet's own bridge that is bringing at least this much for no payment that still waits.
pub(super) fn on_its_way(tx: &Tx, wallet: &str, asset: &Asset, least: U256) -> Result<Option<Uuid>> {
    let config = tx.config();
    let account = config.settings.account_on(wallet, &asset.network);
    for head in tx.payments(&tx.open_works()?)? {
        let Some(transit) = head.transit().filter(|_| head.action.payer.wallet == wallet) else { continue };
        let crossing = &transit.crossing;
        let is_for_here =
            crossing.to.network == asset.network && crossing.recipient.as_ref() == Some(&account);
        let is_enough = crossing.terms.amount.saturating_sub(crossing.terms.max_fee) >= least;
        let has_left = head.is_in_flight() || head.stage() == Stage::Sending;
        if is_for_here && is_enough && has_left && !is_awaited(tx, &head)? {
            return Ok(Some(head.id));
        }
    }
    Ok(None)
}

fn is_awaited(tx: &Tx, bridge: &Payment) -> Result<bool> {
    match bridge.step_of() {
        Some((head, _)) => Ok(!tx.payment(head)?.is_final),
        None => Ok(false),
    }
}

impl Payments {
    /// At most one swap and one bridge, through tokens that are `usable`.
    fn path(&self, config: &Config, usable: &[&Asset], from: &Asset, to: &Asset) -> Vec<Asset> {
        let (rails, settings) = (self.networks.rails, &config.settings);
        let swaps = |from: &Asset, to: &Asset| can_swap(rails, settings, from, to);
        let bridges = |from: &Asset, to: &Asset| can_bridge(rails, settings, from, to);
        if swaps(from, to) || bridges(from, to) {
            return vec![from.clone(), to.clone()];
        }
        for &between in usable {
            if (swaps(from, between) && bridges(between, to))
                || (bridges(from, between) && swaps(between, to))
            {
                return vec![from.clone(), between.clone(), to.clone()];
            }
        }
        Vec::new()
    }

    /// How much of `from` is worth this much of `to`.
    pub(super) async fn equivalent(&self, from: &Asset, to: &Asset, amount: Amount) -> Option<Amount> {
        if can_bridge(self.networks.rails, &self.ledger.config().settings, from, to) {
            return Some(amount);
        }
        amount.worth_at(self.usd_price(to).await.ok()?).buys_at(self.usd_price(from).await.ok()?)
    }

    async fn read_source(
        &self,
        wallet: &str,
        token: Token,
        path: Vec<Asset>,
        missing: Amount,
    ) -> Option<Source> {
        let config = self.ledger.config();
        let context = NetworkContext::of(self.networks.rails, &config.settings, &token.asset.network).ok()?;
        let (account, contract) = (context.account_of(wallet).ok()?, context.rail.token_of(&token.asset.id));
        let chain = self.networks.trusted(context.network).ok()?;
        let balance = chain.balance(&account, contract.as_ref()).await.ok()?;
        if balance.is_zero() {
            return None;
        }
        let balance = Amount::from_base(balance, token.decimals);
        let mut needed = Some(missing);
        for hop in path.windows(2).rev() {
            if let Some(amount) = needed {
                needed = self.equivalent(&hop[0], &hop[1], amount).await;
            }
        }
        let is_enough = !path.is_empty() && needed.is_some_and(|needed| balance >= needed);
        Some(Source { token, balance, path, is_enough })
    }

    /// Of the tokens that the payer may spend and that are `usable`, the best first: those that are enough,
    /// dollars before other tokens, fewer steps, and then the payment's own network.
    pub(super) async fn sources(
        &self,
        payer: &Payer,
        target: &Token,
        missing: U256,
        is_usable: impl Fn(&Asset) -> bool,
    ) -> Vec<Source> {
        let config = self.ledger.config();
        let missing = Amount::from_base(missing, target.decimals);
        let mut usable = Vec::from_iter(config.rules.spendable(payer));
        usable.retain(|asset| **asset != target.asset && is_usable(asset));
        let mut readings = Vec::new();
        for token in usable.iter().filter_map(|asset| config.settings.token(asset)) {
            let path = self.path(&config, &usable, &token.asset, &target.asset);
            let are_dollars = config.rules.is_at_par(&token.asset) && config.rules.is_at_par(&target.asset);
            if !path.is_empty() || are_dollars || token.symbol == target.symbol {
                readings.push(self.in_time(self.read_source(&payer.wallet, token.clone(), path, missing)));
            }
        }
        let mut sources: Vec<Source> = join_all(readings).await.into_iter().flatten().collect();
        sources.sort_by_key(|Source { token, path, is_enough, .. }| {
            let is_far = token.asset.network != target.asset.network;
            (!is_enough, !config.rules.is_at_par(&token.asset), path.len(), is_far)
        });
        sources
    }

    async fn in_time(&self, reading: impl Future<Output = Option<Source>>) -> Option<Source> {
        match select(pin!(reading), self.networks.connector.pause(ANSWER_WITHIN)).await {
            Either::Left((source, _)) => source,
            Either::Right(_) => None,
        }
    }
}
