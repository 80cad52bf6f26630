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

impl Engine {
    /// `open` is in force on chain, `pending` is a transaction that is not final, and `signed` is a
    /// permit or authorization that has not been used.
    pub(crate) async fn allowances(&self, principal: Principal) -> Result<Vec<Value>> {
        self.ledger
            .run(move |tx| {
                let settings = &tx.config().settings;
                principal.reader(settings, tx.now)?;
                let mut rows = Vec::new();
                for stage in Stage::LIVE {
                    for payment in
                        tx.in_stage(stage, 10_000)?.iter().filter(|payment| principal.sees(payment))
                    {
                        for grant in &payment.grants {
                            rows.push(row(settings, payment, &grant.leg, "open", grant.keeper.is_some())?);
                        }
                        let flows = plan::of(payment)?.flows(plan::wallet_of(payment)?);
                        let promised = flows
                            .iter()
                            .zip(&payment.action.legs)
                            .filter(|(flow, _)| !payment.is_final && !flow.amount.is_zero());
                        for (flow, leg) in promised
                            .filter(|(flow, _)| flow.kind != FlowKind::Transfer || stage == Stage::Authorized)
                        {
                            let state = if stage == Stage::Authorized { "signed" } else { "pending" };
                            rows.push(row(
                                settings,
                                payment,
                                leg,
                                state,
                                flow.kind == FlowKind::SetPermit2Allowance,
                            )?);
                        }
                    }
                }
                Ok(rows)
            })
            .await
    }
}
