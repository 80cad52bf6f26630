//! One look at a balance that the admin has asked to be watched, and its top-up.

use agentpay_chain::address::{checksummed, parse_address, token_address};
use agentpay_chain::node::At;
use agentpay_ledger::{Blame, Lane, Mandate, Stage, Tx, Watch, day_of};
use agentpay_policy::{Member, Payer};
use agentpay_protocol::standing::TopUp;
use agentpay_protocol::{Amount, Result};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use crate::outside::nonces::note_mined_count;
use crate::pay::mandate::Transfer;
use crate::{Engine, names};

/// Top-ups spend from the treasury wallet's budgets as if they were an agent of this name.
const TOP_UPS: &str = "top-ups";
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

pub fn top_up_payer(wallet: &str) -> Payer {
    Payer { wallet: wallet.into(), lineage: vec![Member { agent: TOP_UPS.into(), groups: Vec::new() }] }
}

/// `asked_at` is when the balance was asked for: a top-up mined since is not in it.
fn top_up(tx: &mut Tx, watch: &Watch, terms: &TopUp, seen: &mut Seen, asked_at: Timestamp) -> Result<()> {
    let (config, mut sent, mut recent) = (tx.config(), Amount::ZERO, Vec::new());
    for id in &seen.top_ups {
        let Some(earlier) = tx.find_payment(*id)? else { continue };
        let age = tx.now.duration_since(earlier.updated_at);
        let is_in_flight = (earlier.mined.is_none() && !earlier.is_final) || earlier.updated_at >= asked_at;
        if is_in_flight || (earlier.is_void() && age < AFTER_A_FAILURE) {
            return Ok(());
        }
        if age < DAY && !earlier.is_void() {
            sent = sent.plus(earlier.summary.amount);
            recent.push(*id);
        }
    }
    let (amount, subject) =
        (terms.amount.min(terms.daily_cap.left_after(sent)), format!("{} {}", seen.watch, day_of(tx.now)));
    let payer = top_up_payer(&terms.from);
    let wallet = checksummed(&watch.wallet);
    if amount.is_zero() {
        return tx.alert(
            "top_up_failed",
            &subject,
            &format!("{wallet} is low, and has had its daily cap of {}", terms.daily_cap),
        );
    }
    let labels = agentpay_protocol::call::Labels { memo: Some("top-up".into()), ..Default::default() };
    match (Transfer { asset: &watch.asset, to: &watch.wallet, amount, labels }).draft(
        &config.settings,
        payer,
        None,
        tx.now,
    ) {
        Ok(mut payment) => {
            payment.mandate = Some(Mandate::TopUp { watch: watch.id() });
            seen.top_ups = [recent, vec![payment.id]].concat();
            tx.save(&mut payment)
        }
        Err(why) => tx.alert("top_up_failed", &subject, &format!("{wallet} cannot be topped up: {why}")),
    }
}

impl Engine {
    /// `is_quiet` says that nothing of ours has changed on this wallet and network since the look before.
    pub(crate) async fn look_at(&self, watch: Watch, is_quiet: impl FnOnce() -> bool) -> Result<()> {
        let (config, asked_at) = (self.ledger.config(), self.ledger.clock().now());
        let (network, wallet) =
            (names::stored_network(&config.settings, &watch.asset.network)?, parse_address(&watch.wallet)?);
        let (node, token) = (
            self.trusted_node(network)?,
            names::token_at(&config.settings, network, token_address(&watch.asset.id)),
        );
        let (units, count) = futures_util::try_join!(
            node.balance(wallet, token_address(&watch.asset.id)),
            node.nonce(wallet, At::Latest)
        )?;
        if let Some(contract) = token_address(&watch.asset.id) {
            let lane = Lane { wallet: watch.wallet.clone(), network: network.id.clone() };
            self.checks.note_balances(&lane, &[(Some(contract), units)]);
        }
        let (balance, is_quiet, network) =
            (Amount::from_base(units, token.decimals), is_quiet(), network.key().to_owned());
        let noting = self.ledger.run(move |tx| {
            let (lane, config) = (Lane { wallet: watch.wallet.clone(), network: watch.asset.network.clone() }, tx.config());
            let mut state = tx.lane(&lane)?;
            if note_mined_count(tx, &lane, &mut state, count)? {
                tx.save_lane(&lane, &state)?;
            }
            let before = tx.get(&watch.id())?.unwrap_or(Seen { watch: watch.id(), ..Seen::default() });
            let (was, name) = (before.balance.unwrap_or(balance), config.settings.wallet(&watch.wallet).map_or("", |wallet| &wallet.name));
            let mut seen = Seen { balance: Some(balance), low_since: (balance < watch.below).then(|| before.low_since.unwrap_or(tx.now)), ..before.clone() };
            let (blame, symbol) = (Blame::Wallet(watch.wallet.clone()), &token.symbol);
            if balance > was {
                let data = json!({ "wallet": name, "address": wallet.to_string(), "network": network, "asset": symbol, "amount": balance.left_after(was), "balance": balance });
                tx.emit("balance.funded", &watch.wallet, data)?;
            }
            let is_open = Stage::LIVE.into_iter().map(|stage| tx.lane_has(&lane, stage)).collect::<Result<Vec<_>>>()?.contains(&true);
            if balance < was && is_quiet && !is_open {
                let message = format!("{} {symbol} left the wallet {name} on {network}, and the daemon signed nothing", was.left_after(balance));
                tx.alert_about(blame.clone(), "outside_transfer", &format!("{} {}", seen.watch, tx.now), &message)?;
            }
            if let Some(since) = seen.low_since {
                let message = format!("the wallet {name} has {balance} {symbol} on {network}, which is below {}", watch.below);
                tx.alert_about(blame, "low_balance", &format!("{} {since}", seen.watch), &message)?;
                watch.top_up.as_ref().map(|terms| top_up(tx, &watch, terms, &mut seen, asked_at)).transpose()?;
            }
            if seen == before { Ok(()) } else { tx.put(&seen) }
        });
        noting.await
    }
}
