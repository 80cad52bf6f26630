//! What others may still take from the wallets.

use agentpay_chain::address::checksummed;
use agentpay_chain::calldata::FlowKind;
use agentpay_ledger::{Payment, Settings, Stage};
use agentpay_policy::Leg;
use agentpay_protocol::{Amount, Result};
use serde_json::{Value, json};

use super::payment_view;
use crate::pay::plan;
use crate::{Engine, Principal};

fn row(settings: &Settings, payment: &Payment, leg: &Leg, state: &str, by_permit2: bool) -> Result<Value> {
    let view = payment_view(settings, payment)?;
    Ok(json!({
        "network": view.summary.network_name, "chain_id": view.summary.chain_id, "wallet": view.wallet, "asset": leg.symbol,
        "asset_id": leg.asset.id, "spender": checksummed(&leg.recipient), "amount": Amount::from_base(leg.base_units.0, leg.decimals),
        "amount_wei": leg.base_units, "unlimited": leg.unlimited, "state": state, "permit2": by_permit2,
        "expires_at": view.authorization.and_then(|it| it.valid_until).or(view.purchase.and_then(|it| it.valid_until)), "payment_id": payment.id,
    }))
}

fn rows_of(settings: &Settings, payment: &Payment) -> Result<Vec<Value>> {
    let mut rows = Vec::new();
    for grant in &payment.grants {
        rows.push(row(settings, payment, &grant.leg, "open", grant.keeper.is_some())?);
    }
    if payment.is_final {
        return Ok(rows);
    }
    let is_authorization = payment.stage() == Stage::Authorized;
    let flows = plan::of(payment)?.flows(plan::wallet_of(payment)?);
    for (flow, leg) in flows.iter().zip(&payment.action.legs) {
        if !flow.amount.is_zero() && (is_authorization || flow.kind != FlowKind::Transfer) {
            let state = if is_authorization { "signed" } else { "pending" };
            rows.push(row(settings, payment, leg, state, flow.kind == FlowKind::SetPermit2Allowance)?);
        }
    }
    Ok(rows)
}

impl Engine {
    /// `open` is in force on chain, `pending` is a transaction that is not final, and `signed` is a
    /// permit or authorization that has not been used.
    pub(crate) async fn allowances(&self, principal: Principal) -> Result<Vec<Value>> {
        let listing = self.ledger.run(move |tx| {
            let settings = &tx.config().settings;
            principal.reader(settings, tx.now)?;
            let mut rows = Vec::new();
            tx.each_live(|payment| {
                if principal.sees(&payment) {
                    rows.extend(rows_of(settings, &payment)?);
                }
                Ok(())
            })?;
            Ok(rows)
        });
        listing.await
    }
}
