//! What others may still take from the wallets.

use agentpay_ledger::{Ledger, Payment, Settings, Tx};
use agentpay_payments::Principal;
use agentpay_policy::Leg;
use agentpay_protocol::plan::FlowKind;
use agentpay_protocol::reply::{Allowance, AllowanceState};
use agentpay_protocol::{Amount, Result, Wei};

use super::channels;
use super::views::payment_view;
use crate::rails::RAILS;

fn allowance(
    settings: &Settings,
    payment: &Payment,
    leg: &Leg,
    state: AllowanceState,
    permit2: bool,
) -> Result<Allowance> {
    let view = payment_view(settings, payment)?;
    let authorization_ends = view.authorization.and_then(|authorization| authorization.valid_until);
    let purchase_ends = view.purchase.and_then(|purchase| purchase.valid_until);
    Ok(Allowance {
        network: view.summary.network_name,
        chain_id: view.summary.chain_id,
        wallet: view.wallet,
        asset: leg.symbol.clone(),
        asset_id: leg.asset.id.clone(),
        spender: RAILS.show_account(&leg.recipient),
        amount: Amount::from_base(leg.base_units.0, leg.decimals),
        amount_wei: leg.base_units,
        unlimited: leg.unlimited,
        state,
        permit2,
        expires_at: authorization_ends.or(purchase_ends),
        payment_id: payment.id,
        channel: None,
    })
}

fn allowances_of(settings: &Settings, payment: &Payment) -> Result<Vec<Allowance>> {
    let mut allowances = Vec::new();
    for grant in &payment.grants {
        let permit2 = grant.by_permit2;
        allowances.push(allowance(settings, payment, &grant.leg, AllowanceState::Open, permit2)?);
    }
    // Of a sponsored approval, nothing can be taken but by its purchase. A step's is its head's alone.
    if payment.is_final || payment.for_purchase.is_some() || payment.step_of().is_some() {
        return Ok(allowances);
    }
    let is_authorization = payment.awaits_counterparty();
    let state = if is_authorization { AllowanceState::Signed } else { AllowanceState::Pending };
    let flows = payment.plan()?.flows(&payment.account());
    // A price in the native token has no flow, and the shares of one signature have one together.
    if is_authorization && (flows.len() < payment.action.legs.len() || payment.action.collector.is_some()) {
        let collected = payment.action.as_collected();
        for leg in &collected.as_ref().unwrap_or(&payment.action).legs {
            allowances.push(allowance(settings, payment, leg, state, false)?);
        }
        return Ok(allowances);
    }
    for (flow, leg) in flows.iter().zip(&payment.action.legs) {
        if !flow.amount.is_zero() && (is_authorization || flow.kind != FlowKind::Transfer) {
            let permit2 = flow.kind == FlowKind::SetPermit2Allowance;
            allowances.push(allowance(settings, payment, leg, state, permit2)?);
        }
    }
    Ok(allowances)
}

/// A channel is one line, whatever number of deposits it has had.
fn channel_of(tx: &Tx, deposit: &Payment) -> Result<Option<Allowance>> {
    let (Some((channel, used, deposited)), Some(leg)) =
        (channels::use_of(tx, deposit)?, deposit.action.legs.first())
    else {
        return Ok(None);
    };
    let leg = Leg { base_units: Wei(deposited), ..leg.clone() };
    let line = allowance(&tx.config().settings, deposit, &leg, AllowanceState::Channel, false)?;
    let expires_at = channel.is_open().then_some(channel.idle_at);
    Ok(Some(Allowance { expires_at, channel: Some(used), ..line }))
}

pub async fn allowances(ledger: &Ledger, principal: Principal) -> Result<Vec<Allowance>> {
    let listing = ledger.run(move |tx| {
        let settings = &tx.config().settings;
        principal.reader(settings, tx.now)?;
        let mut allowances = Vec::new();
        tx.each_live(|payment| {
            if !principal.sees(&payment) {
                return Ok(());
            }
            if payment.deposit.is_some() && payment.is_final {
                allowances.extend(channel_of(tx, &payment)?);
            } else {
                allowances.extend(allowances_of(settings, &payment)?);
            }
            Ok(())
        })?;
        Ok(allowances)
    });
    listing.await
}
