//! What the chain says of the treasuries, for the admin's list and beside the budgets.

use std::sync::PoisonError;
use std::time::Duration;

use agentpay_ledger::{Lane, Settings};
use agentpay_payments::treasury::{self, time_of};
use agentpay_payments::{NetworkContext, Networks, Principal};
use agentpay_protocol::treasury::{Treasury, TreasuryStatus, TreasuryView};
use agentpay_protocol::view::Budget;
use agentpay_protocol::{Amount, Code, Error, Period, Result};
use agentpay_rail::{TreasuryReading, unsupported};
use futures_util::future::try_join_all;
use serde_json::json;
use tokio::time::timeout;

use super::budget::agents_in_view;
use super::reports::{KeptReading, Reports};
use crate::rails::RAILS;

pub const CHAIN_WITHIN: Duration = Duration::from_secs(15);
/// Our own budgets are shown even if the chain is slow.
const BUDGET_WITHIN: Duration = Duration::from_secs(5);
/// The dashboard asks for the budgets every second or two.
const READING_LASTS: Duration = Duration::from_secs(10);

pub async fn within<T>(limit: Duration, asking: impl Future<Output = Result<T>>) -> Result<T> {
    match timeout(limit, asking).await {
        Ok(answer) => answer,
        Err(_) => Err(Error::new(Code::RpcUnavailable, "the RPC endpoint took too long")),
    }
}

pub async fn read_with_warnings(
    networks: &Networks,
    context: NetworkContext<'_>,
    treasury: &Treasury,
) -> Result<(TreasuryReading, Vec<String>)> {
    let chain = networks.trusted(context.network)?;
    let treasuries = chain.treasuries().ok_or_else(|| unsupported("treasuries"))?;
    let wallet = context.account_of(&treasury.wallet)?;
    let source = &treasury.source;
    futures_util::try_join!(treasuries.read(&wallet, source), treasuries.warnings(&wallet, source))
}

fn period_of(reading: &TreasuryReading) -> Option<Period> {
    Some(Period::from_seconds(reading.period?.try_into().unwrap_or(u32::MAX)))
}

pub async fn treasury_view(
    networks: &Networks,
    settings: &Settings,
    treasury: &Treasury,
) -> Result<TreasuryView> {
    let context = NetworkContext::of(RAILS, settings, &treasury.network)?;
    let token = context.token_at(Some(&treasury.source.token));
    let mut view = TreasuryView {
        name: treasury.name.clone(),
        wallet: settings.wallet(&treasury.wallet).map_or(&treasury.wallet, |wallet| &wallet.name).clone(),
        network: context.network.key().into(),
        asset: token.symbol,
        kind: treasury.source.access.kind().into(),
        owner: context.show(&treasury.source.owner),
        status: TreasuryStatus::Unknown,
        limit: None,
        every: None,
        left: None,
        resets_at: None,
        ends_at: None,
        balance: None,
        float: treasury.float,
        warnings: Vec::new(),
    };
    let (reading, warnings) =
        match within(CHAIN_WITHIN, read_with_warnings(networks, context, treasury)).await {
            Ok(found) => found,
            Err(error) => {
                view.warnings.push(format!("the treasury {} cannot be read now: {error}", view.owner));
                return Ok(view);
            }
        };
    view.warnings = warnings;
    view.balance = Some(Amount::from_base(reading.balance, token.decimals));
    if let Some(why) = reading.revoked {
        view.status = TreasuryStatus::Revoked;
        view.warnings.push(why);
        return Ok(view);
    }
    view.status = if treasury.is_removed { TreasuryStatus::Removed } else { TreasuryStatus::Active };
    view.limit = Some(Amount::from_base(reading.limit, token.decimals));
    view.left = Some(Amount::from_base(reading.left, token.decimals));
    view.every = period_of(&reading);
    view.resets_at = reading.resets_at.and_then(time_of);
    view.ends_at = reading.ends_at.and_then(time_of);
    Ok(view)
}

/// Nothing can be drawn where there is no reading, so nothing remains then.
fn as_budget(context: NetworkContext, treasury: &Treasury, reading: Option<TreasuryReading>) -> Budget {
    let token = context.token_at(Some(&treasury.source.token));
    let window = match &reading {
        None => "unreadable".into(),
        Some(reading) if reading.revoked.is_some() => "revoked".into(),
        Some(reading) => period_of(reading).map_or("lifetime".into(), |period| format!("every {period}")),
    };
    let reading = reading.filter(|reading| reading.revoked.is_none()).unwrap_or_default();
    let amount = |base_units| Amount::from_base(base_units, token.decimals);
    let wallet = context.settings.wallet(&treasury.wallet).filter(|_| context.settings.wallets.len() > 1);
    Budget {
        rule: format!("treasury on {}", context.network.key()),
        window,
        limit: amount(reading.limit),
        used: amount(reading.limit.saturating_sub(reading.left)),
        remaining: amount(reading.available()),
        held: Amount::ZERO,
        asset: token.symbol,
        kind: "chain".into(),
        network: Some(context.network.key().into()),
        resets_at: reading.resets_at.and_then(time_of),
        pool: wallet.map(|wallet| format!("wallet {}", wallet.name)),
        only_for: None,
        per_tx: None,
        approve_above: None,
        currency: None,
        tokens: Vec::new(),
    }
}

impl Reports {
    async fn chain_budget(&self, settings: &Settings, treasury: &Treasury, changes: u64) -> Result<Budget> {
        let context = NetworkContext::of(RAILS, settings, &treasury.network)?;
        let key = json!(treasury).to_string();
        let at = self.ledger.clock().elapsed();
        let kept = || self.treasury_readings.lock().unwrap_or_else(PoisonError::into_inner);
        kept().retain(|_, kept| at < kept.at + READING_LASTS);
        if let Some(kept) = kept().get(&key).filter(|kept| kept.changes == changes) {
            return Ok(as_budget(context, treasury, kept.reading.clone()));
        }
        let reading = async {
            let chain = self.networks.trusted(context.network)?;
            treasury::read(chain.as_ref(), &context.account_of(&treasury.wallet)?, &treasury.source).await
        };
        let reading = within(BUDGET_WITHIN, reading).await.ok();
        kept().insert(key, KeptReading { at, changes, reading: reading.clone() });
        Ok(as_budget(context, treasury, reading))
    }

    /// The limits on chain of the wallets in view. `changes` says how often a lane has changed.
    pub(crate) async fn chain_budgets(
        &self,
        principal: &Principal,
        agent: Option<&str>,
        changes: impl Fn(&Lane) -> u64,
    ) -> Result<Vec<Budget>> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let agents = agents_in_view(settings, principal, agent, self.ledger.clock().now())?;
        let mut budgets = Vec::new();
        for treasury in settings.treasuries.iter().filter(|treasury| !treasury.is_removed) {
            if agents.iter().any(|agent| agent.wallet == treasury.wallet) {
                let lane = Lane { wallet: treasury.wallet.clone(), network: treasury.network.clone() };
                budgets.push(self.chain_budget(settings, treasury, changes(&lane)));
            }
        }
        try_join_all(budgets).await
    }
}
