//! Budgets and balances.

use std::collections::BTreeSet;

use agentpay_chain::address::{NATIVE_ASSET, chain_id, parse_address, token_address};
use agentpay_ledger::{Agent, Config, Network, Settings, Token, Tx};
use agentpay_policy::{Action, Asset, Limit, Measure, Payer, Pool, Rule};
use agentpay_protocol::error::variant_name;
use agentpay_protocol::view::{Balance, Budget};
use agentpay_protocol::{Amount, Error, Result, Wei};
use futures_util::future::join_all;

use crate::principal::live_agent;
use crate::{Engine, Principal, names};

fn line(tx: &Tx, rule: &Rule, limit: &Limit, payer: &Payer, network: Option<&Network>) -> Result<Budget> {
    let config = tx.config();
    let (settings, limit) = (
        &config.settings,
        &config.rules.raised(rule, limit, payer, tx.now, |asset| rule.covers_asset(asset)),
    );
    let meter = rule.meter(limit, payer, network.map_or("", |network| &network.id));
    let reading = limit.read(&meter, tx, tx.now).map_err(|cause| Error::internal(cause.0))?;
    let symbols: BTreeSet<&str> =
        rule.assets().filter_map(|asset| settings.token(asset)).map(|token| token.symbol.as_str()).collect();
    let networks: BTreeSet<&String> = rule.assets().map(|asset| &asset.network).collect();
    let only_network = networks.first().filter(|_| networks.len() == 1).and_then(|id| settings.network(id));
    let share = rule.share(payer);
    Ok(Budget {
        rule: rule.name().into(),
        asset: match (limit.measure, network) {
            (Measure::Gas, Some(network)) => format!("gas ({})", network.native_symbol),
            (Measure::Count, _) => "payments".into(),
            _ if symbols.is_empty() => "any".into(),
            _ => Vec::from_iter(symbols).join("+"),
        },
        window: limit.window_name(),
        limit: limit.most,
        used: reading.used,
        remaining: limit.most.left_after(reading.used),
        held: reading.held,
        kind: variant_name(&limit.measure),
        network: network.or(only_network).map(|network| network.key().into()),
        resets_at: reading.resets_at,
        pool: match rule.pool {
            Pool::Shared => None,
            Pool::EachWallet => settings.wallet(share).map(|wallet| format!("wallet {}", wallet.name)),
            Pool::EachAgent => {
                names::agent(settings, share).ok().map(|agent| format!("agent {}", agent.name))
            }
        },
    })
}

/// The amount budgets that an action falls under, as they would stand after it.
pub fn after(tx: &Tx, action: &Action) -> Result<Vec<Budget>> {
    let (config, mut lines) = (tx.config(), Vec::new());
    for rule in config.rules.matching(&action.footprint()) {
        let covered = action.legs.iter().filter(|leg| {
            config.rules.matching(&action.footprint_of(leg)).iter().any(|it| it.entry.id == rule.entry.id)
        });
        let amount: Amount = covered.map(|leg| leg.counted()).sum();
        for limit in rule.limits.iter().filter(|limit| limit.measure == Measure::Amount) {
            let now = line(tx, rule, limit, &action.payer, None)?;
            lines.push(Budget {
                used: now.used.plus(amount),
                remaining: now.remaining.left_after(amount),
                ..now
            });
        }
    }
    Ok(lines)
}

/// The agents whose budgets and wallets the principal asks about.
fn agents_in_view<'a>(
    settings: &'a Settings,
    principal: &Principal,
    named: Option<&str>,
    now: jiff::Timestamp,
) -> Result<Vec<&'a Agent>> {
    Ok(match (principal.reader(settings, now)?, named) {
        (Some(agent), _) => vec![agent],
        (None, Some(named)) => vec![names::agent(settings, named)?],
        (None, None) => {
            settings.agents.iter().filter(|agent| live_agent(settings, agent.id, now).is_ok()).collect()
        }
    })
}

/// Networks on which nothing can be spent are left out, so that no public endpoint is asked needlessly.
pub fn networks_in_use<'a>(config: &'a Config, payer: &Payer) -> Vec<&'a Network> {
    let spendable = config.rules.spendable(payer);
    config
        .settings
        .networks
        .iter()
        .filter(|network| spendable.iter().any(|asset| asset.network == network.id))
        .collect()
}

fn count_limits<'a>(config: &'a Config, payer: &'a Payer) -> impl Iterator<Item = (&'a Rule, &'a Limit)> {
    let rules = config.rules.iter().filter(|rule| rule.covers_payer(payer));
    let limits = rules.flat_map(|rule| rule.limits.iter().map(move |limit| (rule, limit)));
    limits.filter(|(_, limit)| limit.measure == Measure::Count)
}

impl Engine {
    pub async fn budget(&self, principal: Principal, agent: Option<String>) -> Result<Vec<Budget>> {
        let listing = self.ledger.run(move |tx| {
            let config = tx.config();
            let (mut seen, mut lines) = (BTreeSet::new(), Vec::new());
            for agent in agents_in_view(&config.settings, &principal, agent.as_deref(), tx.now)? {
                let payer = config.settings.payer(agent);
                let networks = networks_in_use(&config, &payer);
                for (rule, limit) in config
                    .rules
                    .iter()
                    .filter(|rule| rule.covers_payer(&payer))
                    .flat_map(|rule| rule.limits.iter().map(move |it| (rule, it)))
                {
                    let each_network = networks
                        .iter()
                        .filter(|network| rule.covers_network(&network.id))
                        .map(|network| Some(*network));
                    let places =
                        if limit.measure == Measure::Gas { each_network.collect() } else { vec![None] };
                    for network in places {
                        if seen.insert((
                            &rule.entry.id,
                            limit.kind,
                            rule.share(&payer).to_owned(),
                            network.map(|network| &network.id),
                        )) {
                            lines.push(line(tx, rule, limit, &payer, network)?);
                        }
                    }
                }
            }
            lines.sort_by(|a, b| a.kind.cmp(&b.kind));
            Ok(lines)
        });
        listing.await
    }

    /// Whether a limit on the number of payments is used up, in part by ones that were not yet seen mined.
    pub(crate) async fn rate_awaits_chain(&self, principal: &Principal) -> bool {
        let config = self.ledger.config();
        let Ok(agent) = principal.agent(&config.settings, self.ledger.clock().now()) else { return false };
        let payer = config.settings.payer(agent);
        if count_limits(&config, &payer).next().is_none() {
            return false;
        }
        let asking = self.ledger.run(move |tx| {
            for (rule, limit) in count_limits(&config, &payer) {
                let budget = line(tx, rule, limit, &payer, None)?;
                if budget.remaining.is_zero() && !budget.held.is_zero() {
                    return Ok(true);
                }
            }
            Ok(false)
        });
        asking.await.unwrap_or(false)
    }

    pub(crate) async fn balances(
        &self,
        principal: &Principal,
        network: Option<String>,
        token: Option<String>,
    ) -> Result<Vec<Balance>> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let named = network.map(|name| names::network(settings, &name)).transpose()?;
        let mut wanted: BTreeSet<(&String, Asset)> = BTreeSet::new();
        let agents = agents_in_view(settings, principal, None, self.ledger.clock().now())?;
        let sees_all = !matches!(principal, Principal::Agent(_));
        let wallets = settings
            .wallets
            .iter()
            .filter(|wallet| sees_all || agents.iter().any(|agent| agent.wallet == wallet.account));
        let in_use: Vec<&Network> =
            agents.iter().flat_map(|agent| networks_in_use(&config, &settings.payer(agent))).collect();
        let added = settings.networks.iter().filter(|network| {
            agentpay_chain::builtin::NETWORKS.iter().all(|it| Ok(it.chain_id) != chain_id(&network.id))
        });
        let networks: Vec<&Network> =
            named.map_or_else(|| in_use.into_iter().chain(added).collect(), |named| vec![named]);
        for (wallet, network) in
            wallets.flat_map(|wallet| networks.iter().map(move |network| (wallet, network)))
        {
            let tokens = settings
                .tokens
                .iter()
                .filter(|token| token.asset.network == network.id)
                .map(|token| token.asset.clone());
            let coin = Asset { network: network.id.clone(), id: NATIVE_ASSET.into() };
            wanted.extend(tokens.chain([coin]).map(|asset| (&wallet.account, asset)));
        }
        let mut reads = Vec::new();
        for (wallet, asset) in wanted {
            let network = names::stored_network(settings, &asset.network)?;
            let found = names::token_at(settings, network, token_address(&asset.id));
            if token.as_deref().is_none_or(|typed| names::token_is_called(&found, typed)) {
                reads.push(self.balance(settings, wallet, network, found));
            }
        }
        if let Some(typed) = token.filter(|_| reads.is_empty()) {
            return Err(Error::invalid(format!(
                "there is no token {} here",
                agentpay_protocol::text::quoted(&typed)
            ))
            .hint("name its --network"));
        }
        let (balances, errors): (Vec<Balance>, Vec<Option<Error>>) =
            join_all(reads).await.into_iter().collect::<Result<Vec<_>>>()?.into_iter().unzip();
        match errors.into_iter().collect::<Option<Vec<Error>>>().and_then(|all| all.into_iter().next()) {
            Some(error) => Err(error),
            None => Ok(balances),
        }
    }

    async fn balance(
        &self,
        settings: &Settings,
        wallet: &str,
        network: &Network,
        token: Token,
    ) -> Result<(Balance, Option<Error>)> {
        let owner = parse_address(wallet)?;
        let read = async {
            Ok::<_, Error>(self.trusted_node(network)?.balance(owner, token_address(&token.asset.id)).await?)
        }
        .await;
        let units = read.as_ref().ok().copied();
        let balance = Balance {
            network: network.key().into(),
            chain_id: chain_id(&network.id)?,
            wallet: settings.wallet(wallet).map_or(wallet, |wallet| &wallet.name).into(),
            asset: token.symbol,
            asset_id: token.asset.id,
            amount: units.map(|units| Amount::from_base(units, token.decimals)),
            amount_wei: units.map(Wei),
            unavailable: read.as_ref().err().map(|error| error.message.clone()),
        };
        Ok((balance, read.err()))
    }
}
