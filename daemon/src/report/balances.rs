//! What the wallets hold.

use std::collections::BTreeSet;

use agentpay_ledger::{Agent, Config, Network, Payment, Settings, Token};
use agentpay_payments::{NetworkContext, Principal, cctp, names};
use agentpay_policy::Asset;
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::Balance;
use agentpay_protocol::{Amount, Error, Result, U256, Wei};
use futures_util::future::join_all;

use super::budget::{agents_in_view, networks_in_use};
use super::reports::Reports;
use crate::rails::{self, RAILS};

/// A balance, and why it has no amount if the network did not answer.
struct Reading {
    balance: Balance,
    failure: Option<Error>,
}

/// Where no network is named: those on which the agents can spend, and those that the admin added.
pub fn default_networks<'a>(config: &'a Config, agents: &[&Agent]) -> Vec<&'a Network> {
    let mut networks = Vec::new();
    for agent in agents {
        networks.extend(networks_in_use(config, &config.settings.payer(agent)));
    }
    for network in &config.settings.networks {
        if !rails::is_built_in(network) {
            networks.push(network);
        }
    }
    networks
}

/// The tokens that were added on these networks, and their native tokens.
pub(super) fn assets_on(settings: &Settings, networks: &[&Network]) -> Result<BTreeSet<Asset>> {
    let mut assets = BTreeSet::new();
    for network in networks {
        if network.has_native_token() {
            assets.insert(rails::context(settings, network)?.token_at(None).asset);
        }
        for token in &settings.tokens {
            if token.asset.network == network.id {
                assets.insert(token.asset.clone());
            }
        }
    }
    Ok(assets)
}

/// An agent sees its own wallet, and the admin and approvers see all.
fn accounts_in_view<'a>(
    settings: &'a Settings,
    principal: &Principal,
    agents: &[&Agent],
) -> BTreeSet<&'a str> {
    let sees_all = !matches!(principal, Principal::Agent(_));
    let mut accounts = BTreeSet::new();
    for wallet in &settings.wallets {
        if sees_all || agents.iter().any(|agent| agent.wallet == wallet.account) {
            accounts.insert(wallet.account.as_str());
        }
    }
    accounts
}

/// What bridges have burnt for the wallet, and have yet to mint.
fn in_flight(context: NetworkContext, wallet: &str, token: &Token, works: &[Payment]) -> Option<Amount> {
    let account = context.account_of(wallet).ok()?;
    let contract = context.rail.token_of(&token.asset.id)?;
    let arriving =
        works.iter().filter_map(|head| cctp::in_flight_to(head, &context.network.id, &contract, &account));
    Some(Amount::from_base(arriving.reduce(U256::saturating_add)?, token.decimals))
}

impl Reports {
    /// It fails only if no balance at all could be read.
    pub(crate) async fn balances(
        &self,
        principal: &Principal,
        network: Option<String>,
        token: Option<String>,
    ) -> Result<Vec<Balance>> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let named_network = match network {
            Some(name) => Some(names::network(settings, &name)?),
            None => None,
        };
        let agents = agents_in_view(settings, principal, None, self.ledger.clock().now())?;
        let networks = match named_network {
            Some(network) => vec![network],
            None => default_networks(&config, &agents),
        };
        let assets = assets_on(settings, &networks)?;

        let works = self.ledger.run(|tx| tx.payments(&tx.open_works()?)).await?;
        let mut reads = Vec::new();
        for account in accounts_in_view(settings, principal, &agents) {
            for asset in &assets {
                let network = names::stored_network(settings, &asset.network)?;
                let found = rails::context(settings, network)?.token_by_id(&asset.id);
                if token.as_deref().is_none_or(|typed| names::token_is_called(RAILS, &found, typed)) {
                    reads.push(self.balance(settings, account, network, found, &works));
                }
            }
        }
        if let Some(typed) = token
            && reads.is_empty()
        {
            let message = format!("there is no token {} here", quoted(&typed));
            return Err(Error::invalid(message).hint("name its --network"));
        }

        let mut balances = Vec::new();
        let mut failures = Vec::new();
        for reading in join_all(reads).await {
            let Reading { balance, failure } = reading?;
            balances.push(balance);
            failures.extend(failure);
        }
        if !failures.is_empty() && failures.len() == balances.len() {
            return Err(failures.swap_remove(0));
        }
        Ok(balances)
    }

    async fn balance(
        &self,
        settings: &Settings,
        account: &str,
        network: &Network,
        token: Token,
        works: &[Payment],
    ) -> Result<Reading> {
        let context = rails::context(settings, network)?;
        let read = self.base_units_held(context, account, &token).await;
        let units = read.as_ref().ok().copied();
        let failure = read.err();
        let balance = Balance {
            in_flight: in_flight(context, account, &token, works),
            network: network.key().into(),
            chain_id: context.rail.chain_id(&network.id)?,
            wallet: settings.wallet(account).map_or(account, |wallet| &wallet.name).into(),
            asset: token.symbol,
            asset_id: token.asset.id,
            amount: units.map(|units| Amount::from_base(units, token.decimals)),
            amount_wei: units.map(Wei),
            unavailable: failure.as_ref().map(|error| error.message.clone()),
        };
        Ok(Reading { balance, failure })
    }

    async fn base_units_held(
        &self,
        context: NetworkContext<'_>,
        wallet: &str,
        token: &Token,
    ) -> Result<U256> {
        let owner = context.account_of(wallet)?;
        let chain = self.networks.trusted(context.network)?;
        chain.balance(&owner, context.rail.token_of(&token.asset.id).as_ref()).await
    }
}
