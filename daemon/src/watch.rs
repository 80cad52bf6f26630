//! One look at a balance that the admin has asked to be watched, and its top-up.

use agentpay_ledger::{Blame, Lane, Mandate, Payment, Settings, Stage, Token, Tx, Watch, day_of};
use agentpay_payments::bridge::{BridgeAmount, BridgeTerms};
use agentpay_payments::cctp::can_bridge;
use agentpay_payments::mandate::{Transfer, top_up_payer};
use agentpay_payments::outside::nonces::note_mined_count;
use agentpay_payments::{Payments, names};
use agentpay_policy::Asset;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::Labels;
use agentpay_protocol::standing::TopUp;
use agentpay_protocol::{Amount, Error, Result};
use agentpay_rail::{Balance, Chain};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::nodes::Connector;
use crate::rails::{self, RAILS};

const DAY: SignedDuration = SignedDuration::from_hours(24);
const AFTER_A_FAILURE: SignedDuration = SignedDuration::from_hours(1);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Seen {
    watch: String,
    balance: Option<Amount>,
    /// Since when it has been below the threshold.
    low_since: Option<Timestamp>,
    /// Those of the last day, and the last one.
    top_ups: Vec<Uuid>,
}

agentpay_ledger::record!(Seen, "watch", watch);

/// What one look at the chain found.
struct Reading {
    balance: Amount,
    /// How many of the wallet's transactions are mined, on a network that counts them.
    mined_count: Option<u64>,
    /// When the balance was asked for: a top-up mined since is not in it.
    asked_at: Timestamp,
    /// Nothing of ours has changed on this wallet and network since the look before.
    is_quiet: bool,
    symbol: String,
    network_key: String,
}

fn lane_of(watch: &Watch) -> Lane {
    Lane { wallet: watch.wallet.clone(), network: watch.asset.network.clone() }
}

/// The token on that network which a bridge turns into `asset`.
pub fn bridged_token<'a>(settings: &'a Settings, network: &str, asset: &Asset) -> Result<&'a Token> {
    let mut there = settings.tokens.iter().filter(|token| token.asset.network == network);
    there.find(|token| can_bridge(RAILS, settings, &token.asset, asset)).ok_or_else(|| {
        Error::invalid("no bridge leads from that network to this token")
            .hint("only Circle's USDC can be bridged, and it must be set up on both networks")
    })
}

fn alert_of_failure(tx: &Tx, watch: &Watch, what: &str) -> Result<()> {
    let wallet = RAILS.show_account(lane_of(watch).account(&tx.config().settings).as_str());
    tx.alert("top_up_failed", &format!("{} {}", watch.id(), day_of(tx.now)), &format!("{wallet} {what}"))
}

/// The amount of the top-up that is due now, if one is.
fn due(
    tx: &Tx,
    watch: &Watch,
    terms: &TopUp,
    seen: &mut Seen,
    asked_at: Timestamp,
) -> Result<Option<Amount>> {
    let mut sent_today = Amount::ZERO;
    let mut recent = Vec::new();
    for id in &seen.top_ups {
        let Some(earlier) = tx.find_payment(*id)? else { continue };
        let age = tx.now.duration_since(earlier.updated_at);
        let is_unmined = earlier.mined.is_none() && !earlier.is_final;
        let is_in_flight = is_unmined || earlier.is_in_flight() || earlier.updated_at >= asked_at;
        if is_in_flight || (earlier.is_void() && age < AFTER_A_FAILURE) {
            return Ok(None);
        }
        if age < DAY && !earlier.is_void() {
            sent_today = sent_today.plus(earlier.summary.amount);
            recent.push(*id);
        }
    }
    let amount = terms.amount.min(terms.daily_cap.left_after(sent_today));
    if amount.is_zero() {
        let what = format!("is low, and its top-ups have reached their daily cap of {}", terms.daily_cap);
        alert_of_failure(tx, watch, &what)?;
        return Ok(None);
    }
    seen.top_ups = recent;
    Ok(Some(amount))
}

fn save_top_up(tx: &mut Tx, watch: &Watch, seen: &mut Seen, draft: Result<Payment>) -> Result<()> {
    match draft {
        Ok(mut payment) => {
            payment.mandate = Some(Mandate::TopUp { watch: watch.id() });
            seen.top_ups.push(payment.id);
            tx.save(&mut payment)
        }
        Err(why) => alert_of_failure(tx, watch, &format!("cannot be topped up: {why}")),
    }
}

fn labels() -> Labels {
    Labels { memo: Some("top-up".into()), ..Labels::default() }
}

/// Returns the amount of one that has to be bridged, since planning that takes nodes.
fn top_up(
    tx: &mut Tx,
    watch: &Watch,
    terms: &TopUp,
    seen: &mut Seen,
    asked_at: Timestamp,
) -> Result<Option<Amount>> {
    let Some(amount) = due(tx, watch, terms, seen, asked_at)? else { return Ok(None) };
    if terms.from_network.is_some() {
        return Ok(Some(amount));
    }
    let account = lane_of(watch).account(&tx.config().settings);
    let transfer = Transfer { asset: &watch.asset, to: account.as_str(), amount, labels: labels() };
    let draft = transfer.draft(RAILS, &tx.config().settings, top_up_payer(&terms.from), None, tx.now);
    save_top_up(tx, watch, seen, draft)?;
    Ok(None)
}

/// At the standard speed, since nobody waits for it.
async fn plan_bridged_top_up(
    payments: &Payments,
    watch: &Watch,
    terms: &TopUp,
    amount: Amount,
) -> Result<Payment> {
    let config = payments.ledger.config();
    let settings = &config.settings;
    let token = bridged_token(settings, terms.from_network.as_deref().unwrap_or_default(), &watch.asset)?;
    let bridge = BridgeTerms {
        from: token.asset.clone(),
        to_network: watch.asset.network.clone(),
        recipient: Some(lane_of(watch).account(settings)),
        amount: BridgeAmount::Sent(amount.to_base(token.decimals)?),
        fast: false,
        max_fee: None,
    };
    let mut draft = Box::pin(payments.plan_bridge(top_up_payer(&terms.from), None, &bridge)).await?;
    draft.labels = labels();
    draft.action.has_memo = true;
    Ok(draft)
}

async fn bridge_top_up(payments: &Payments, watch: Watch, amount: Amount, asked_at: Timestamp) -> Result<()> {
    let Some(terms) = watch.top_up.clone() else { return Ok(()) };
    let draft = plan_bridged_top_up(payments, &watch, &terms, amount).await;
    let saving = payments.ledger.run(move |tx| {
        let Some(mut seen) = tx.get::<Seen>(&watch.id())? else { return Ok(()) };
        // Another look may have made one while this was planned.
        if due(tx, &watch, &terms, &mut seen, asked_at)? == Some(amount) {
            save_top_up(tx, &watch, &mut seen, draft)?;
            tx.put(&seen)?;
        }
        Ok(())
    });
    saving.await
}

fn has_open_payments(tx: &Tx, lane: &Lane) -> Result<bool> {
    for stage in Stage::LIVE {
        if tx.lane_has(lane, stage)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Tells of a balance that rose, that fell with no payment of ours, or that is low, and tops a low one up.
/// Returns what is to be bridged for that.
fn record(tx: &mut Tx, watch: &Watch, reading: Reading) -> Result<Option<Amount>> {
    let Reading { balance, mined_count, asked_at, is_quiet, symbol, network_key } = reading;
    let lane = lane_of(watch);
    let mut lane_state = tx.lane(&lane)?;
    if let Some(count) = mined_count
        && note_mined_count(tx, RAILS, &lane, &mut lane_state, count)?
    {
        tx.save_lane(&lane, &lane_state)?;
    }

    let config = tx.config();
    let wallet_name = config.settings.wallet(&watch.wallet).map_or("", |wallet| &wallet.name);
    let last_seen = tx.get(&watch.id())?.unwrap_or(Seen { watch: watch.id(), ..Seen::default() });
    let previous_balance = last_seen.balance.unwrap_or(balance);
    let low_since = if balance < watch.below { Some(last_seen.low_since.unwrap_or(tx.now)) } else { None };
    let mut seen = Seen { balance: Some(balance), low_since, ..last_seen.clone() };
    let blame = Blame::Wallet(watch.wallet.clone());

    if balance > previous_balance {
        let data = json!({
            "wallet": wallet_name,
            "address": RAILS.show_account(lane.account(&config.settings).as_str()),
            "network": network_key,
            "asset": symbol,
            "amount": balance.left_after(previous_balance),
            "balance": balance,
        });
        tx.emit("balance.funded", &watch.wallet, data)?;
    }
    if balance < previous_balance && is_quiet && !has_open_payments(tx, &lane)? {
        let lost = previous_balance.left_after(balance);
        let message = format!(
            "{lost} {symbol} left the wallet {wallet_name} on {network_key}, and the daemon signed nothing"
        );
        let subject = format!("{} {}", seen.watch, tx.now);
        tx.alert_about(blame.clone(), "outside_transfer", &subject, &message)?;
    }
    let mut to_bridge = None;
    if let Some(since) = low_since {
        let message = format!(
            "the wallet {wallet_name} has {balance} {symbol} on {network_key}, which is below {}",
            watch.below
        );
        tx.alert_about(blame, "low_balance", &format!("{} {since}", seen.watch), &message)?;
        if let Some(terms) = &watch.top_up {
            to_bridge = top_up(tx, watch, terms, &mut seen, asked_at)?;
        }
    }
    if seen != last_seen {
        tx.put(&seen)?;
    }
    Ok(to_bridge)
}

async fn mined_count(chain: &dyn Chain, wallet: &AccountId) -> Result<Option<u64>> {
    match chain.sequences() {
        Some(sequences) => Ok(Some(sequences.mined_count(wallet).await?)),
        None => Ok(None),
    }
}

/// `is_quiet` says that nothing of ours has changed on this wallet and network since the look before.
pub async fn look_at(
    payments: &Payments,
    nodes: &dyn Connector,
    watch: Watch,
    is_quiet: impl FnOnce() -> bool,
) -> Result<()> {
    let config = payments.ledger.config();
    let asked_at = payments.ledger.clock().now();
    let network = names::stored_network(&config.settings, &watch.asset.network)?;
    let context = rails::context(&config.settings, network)?;
    let wallet = context.account_of(&watch.wallet)?;
    let contract = context.rail.token_of(&watch.asset.id);
    let token = context.token_by_id(&watch.asset.id);
    let chain = rails::chain_in_background(&payments.ledger, nodes, network)?;
    let (units, mined_count) =
        futures_util::try_join!(chain.balance(&wallet, contract.as_ref()), mined_count(&*chain, &wallet))?;
    // The native token leaves only with a nonce, where there are nonces.
    if contract.is_some() || mined_count.is_none() {
        payments.chain_check.note_balances(&lane_of(&watch), &[Balance { token: contract, amount: units }]);
    }
    let reading = Reading {
        balance: Amount::from_base(units, token.decimals),
        mined_count,
        asked_at,
        is_quiet: is_quiet(),
        symbol: token.symbol,
        network_key: network.key().into(),
    };
    let recorded = watch.clone();
    match payments.ledger.run(move |tx| record(tx, &recorded, reading)).await? {
        Some(amount) => bridge_top_up(payments, watch, amount, asked_at).await,
        None => Ok(()),
    }
}
