//! What somebody with a wallet's key could take. No rule of ours counts here, and only the chain is asked.

use std::collections::{BTreeMap, BTreeSet};

use agentpay_ledger::Settings;
use agentpay_payments::{NetworkContext, Principal};
use agentpay_policy::Asset;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::treasury::{ThiefRow, Treasury};
use agentpay_protocol::{Amount, Result, U256};
use agentpay_rail::TreasuryReading;
use futures_util::future::try_join_all;

use super::balances::{assets_on, default_networks};
use super::budget::agents_in_view;
use super::reports::Reports;
use super::treasuries::{CHAIN_WITHIN, read_with_warnings, within};
use crate::rails::RAILS;

const DAY: u64 = 86_400;

/// What the key reaches of one asset.
#[derive(Default)]
struct Reach {
    own: U256,
    /// Two grants of one owner share its balance.
    by_owner: BTreeMap<AccountId, Vec<TreasuryReading>>,
    warnings: Vec<String>,
}

impl Reach {
    fn within(&self, seconds: u64) -> U256 {
        let mut total = self.own;
        for readings in self.by_owner.values() {
            let mut allowed = U256::ZERO;
            let mut balance = U256::ZERO;
            for reading in readings {
                allowed = allowed.saturating_add(reading.allowed_within(seconds));
                balance = balance.max(reading.balance);
            }
            total = total.saturating_add(allowed.min(balance));
        }
        total
    }
}

impl Reports {
    async fn reach(
        &self,
        context: NetworkContext<'_>,
        wallet: &str,
        token: Option<&AccountId>,
        treasuries: &[&Treasury],
    ) -> Result<Reach> {
        let chain = self.networks.trusted(context.network)?;
        let own = chain.balance(&context.account_of(wallet)?, token).await?;
        let mut reach = Reach { own, ..Reach::default() };
        for treasury in treasuries {
            let (reading, warnings) = read_with_warnings(&self.networks, context, treasury).await?;
            reach.warnings.extend(warnings);
            reach.by_owner.entry(treasury.source.owner.clone()).or_default().push(reading);
        }
        Ok(reach)
    }

    async fn thief_row(&self, settings: &Settings, wallet: &str, asset: &Asset) -> Result<ThiefRow> {
        let context = NetworkContext::of(RAILS, settings, &asset.network)?;
        let contract = context.rail.token_of(&asset.id);
        let token = context.token_at(contract.as_ref());
        let mut treasuries: Vec<&Treasury> = settings.treasuries_of(wallet, &asset.network).collect();
        treasuries.retain(|treasury| contract.as_ref() == Some(&treasury.source.token));
        let reach = within(CHAIN_WITHIN, self.reach(context, wallet, contract.as_ref(), &treasuries)).await;
        let amount = |base_units| Amount::from_base(base_units, token.decimals);
        let figure = |seconds| reach.as_ref().ok().map(|reach| amount(reach.within(seconds)));
        Ok(ThiefRow {
            wallet: settings.wallet(wallet).map_or(wallet, |wallet| &wallet.name).into(),
            network: context.network.key().into(),
            asset: token.symbol.clone(),
            in_wallet: reach.as_ref().ok().map(|reach| amount(reach.own)),
            now: figure(0),
            day: figure(DAY),
            week: figure(7 * DAY),
            ever: figure(u64::MAX),
            treasuries: treasuries.iter().map(|treasury| context.show(&treasury.source.owner)).collect(),
            warnings: match &reach {
                Ok(reach) => reach.warnings.clone(),
                Err(error) => vec![format!("{} cannot be read now: {error}", context.network.key())],
            },
        })
    }

    /// For each wallet, the assets that `balance` shows, and those that it has a treasury for.
    pub(crate) async fn thief_rows(&self) -> Result<Vec<ThiefRow>> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let agents = agents_in_view(settings, &Principal::Admin, None, self.ledger.clock().now())?;
        let shown = assets_on(settings, &default_networks(&config, &agents))?;
        let mut wanted = Vec::new();
        for wallet in &settings.wallets {
            let mut assets: BTreeSet<Asset> = shown.clone();
            for treasury in settings.treasuries.iter().filter(|treasury| treasury.wallet == wallet.account) {
                let context = NetworkContext::of(RAILS, settings, &treasury.network)?;
                assets.insert(context.token_at(Some(&treasury.source.token)).asset);
            }
            for asset in assets {
                if NetworkContext::of(RAILS, settings, &asset.network)?.account_of(&wallet.account).is_ok() {
                    wanted.push((&wallet.account, asset));
                }
            }
        }
        let mut rows = Vec::new();
        for (wallet, asset) in &wanted {
            rows.push(self.thief_row(settings, wallet, asset));
        }
        try_join_all(rows).await
    }
}
