//! Tells an agent that lacks funds where else its wallet has money, and how to move that.

use agentpay_ledger::Settings;
use agentpay_policy::Asset;
use agentpay_protocol::call::Scope;
use agentpay_protocol::route::{ELSEWHERE, Sum, in_words};
use agentpay_protocol::{Amount, Error};

use super::sources::{Lack, on_its_way};
use crate::context::NetworkContext;
use crate::pay::Payments;
use crate::principal::{Principal, has_scope};

const MOST_SOURCES_NAMED: usize = 5;
/// What a bridge before a swap brings beyond the prices, for the slippage and the feeds' margins.
const MARGIN_PERCENT: u64 = 3;

/// The keys of a token and of its network.
fn keys<'a>(settings: &'a Settings, asset: &Asset) -> Option<(&'a str, &'a str)> {
    Some((settings.token(asset)?.keys.last()?, settings.network(&asset.network)?.key()))
}

fn command(settings: &Settings, from: &Asset, to: &Asset, arriving: Amount) -> Option<String> {
    let ((sold, source), (bought, destination)) = (keys(settings, from)?, keys(settings, to)?);
    Some(if source == destination {
        format!("`agentpay swap --network {source} --sell {sold} --buy {bought} --buy-amount {arriving}`")
    } else {
        let networks = format!("--network {source} --to-network {destination}");
        format!("`agentpay bridge {networks} --token {sold} --amount {arriving}`")
    })
}

impl Payments {
    /// The commands that bring `missing` along the path.
    async fn commands(&self, settings: &Settings, path: &[Asset], missing: Amount) -> Option<String> {
        let mut commands = Vec::new();
        let mut arriving = missing;
        for (index, hop) in path.windows(2).enumerate().rev() {
            let (from, to) = (&hop[0], &hop[1]);
            commands.insert(0, command(settings, from, to, arriving)?);
            if index > 0 && from.network == to.network {
                let worth = self.equivalent(from, to, arriving).await?;
                let with_margin = worth.times(100 + MARGIN_PERCENT).buys_at(Amount::whole(100))?;
                arriving = with_margin.rounded_up(settings.token(from)?.decimals);
            }
        }
        Some(commands.join(" and then "))
    }

    /// Any other error stays as it is, and so does one for an agent that may not read balances.
    pub(crate) async fn with_advice(&self, principal: &Principal, mut error: Error) -> Error {
        let config = self.ledger.config();
        let settings = &config.settings;
        let (Some(lack), Ok(agent)) =
            (Lack::of(&error), principal.agent(settings, self.ledger.clock().now()))
        else {
            return error;
        };
        let context = NetworkContext::of(self.networks.rails, settings, &lack.asset.network);
        let (Ok(context), true) = (context, has_scope(settings, agent, Scope::Read)) else { return error };
        let target = context.token_by_id(&lack.asset.id);

        let (wallet, asset, missing) = (agent.wallet.clone(), lack.asset.clone(), lack.missing());
        if let Ok(Some(id)) = self.ledger.run(move |tx| on_its_way(tx, &wallet, &asset, missing)).await {
            error.message += &format!("; payment {id} is bringing {} over a bridge", target.symbol);
            return error.hint(format!("wait for it with `agentpay payment wait {id}`, and then ask again"));
        }

        let sources = self.sources(&settings.payer(agent), &target, missing, |_| true).await;
        let mut held = Vec::new();
        for source in sources.iter().take(MOST_SOURCES_NAMED) {
            let Some((_, network)) = keys(settings, &source.token.asset) else { continue };
            let asset = source.token.symbol.clone();
            held.push(Sum { network: network.into(), asset, amount: source.balance, value_usd: None });
        }
        if held.is_empty() {
            return error;
        }
        error.message += &format!("; it also has {}", in_words(&held));
        let missing = Amount::from_base(missing, target.decimals);
        let has_no_gas = lack.have.is_zero() && context.rail.token_of(&lack.asset.id).is_none();
        if let Some(best) = sources.first().filter(|source| source.is_enough && !has_no_gas)
            && let Some(commands) = self.commands(settings, &best.path, missing).await
        {
            let otherwise = error.hint.take().map(|hint| format!(", or {hint}")).unwrap_or_default();
            error.hint = Some(format!("move what is lacking with {commands}{otherwise}"));
        }
        error.with_detail(ELSEWHERE, held)
    }
}
