//! Spends that the chain shows and the ledger did not sign: noticing them, stopping for them, and
//! taking them in.

pub mod adopt;
mod check;
pub mod nonces;
mod permissions;
mod pool;
pub mod pulls;
pub mod twins;

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Blame, Lane, Tx};
use agentpay_protocol::Result;
pub use check::Checks;
use serde_json::json;

/// Raises an alert, and stops the wallet if that is its setting. `what` says what the chain shows.
pub fn react(tx: &mut Tx, lane: &Lane, alert: &str, subject: &str, what: &str) -> Result<()> {
    let config = tx.config();
    let network = config.settings.network(&lane.network).map_or(lane.network.as_str(), |it| it.key());
    let reason = format!("on {network}, {what}: someone else has the key, or the ledger is old");
    let mut message = format!("{}: {reason}", checksummed(&lane.wallet));

    let mut settings = config.settings.clone();
    if settings.stops_on_outside_spends(&lane.wallet)
        && let Some(wallet) = settings.wallet_mut(&lane.wallet)
    {
        message.push_str("; the wallet signs nothing until `agentpay admin reconcile --adopt`");
        if !wallet.stops.contains_key(&lane.network) {
            tx.audit("daemon", "stopped_wallet", json!({ "wallet": wallet.name, "why": reason }))?;
            wallet.stops.insert(lane.network.clone(), reason);
            tx.set_settings(settings, None)?;
        }
    }
    let subject = format!("{} {} {subject}", lane.wallet, lane.network);
    tx.alert_about(Blame::Wallet(lane.wallet.clone()), alert, &subject, &message)
}
