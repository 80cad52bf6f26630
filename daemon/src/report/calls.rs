//! A call that a channel has paid for, shown as the purchase that it is to its caller.

use agentpay_ledger::{PaidCall, Tx};
use agentpay_protocol::channel::ChannelState;
use agentpay_protocol::fetch::Outcome;
use agentpay_protocol::view::{self, Status, Summary};
use agentpay_protocol::{Amount, Result, Wei};

use super::views::payment_view;

pub fn call_view(tx: &Tx, call: &PaidCall) -> Result<view::Payment> {
    let deposit = tx.payment(call.channel)?;
    let opening = payment_view(&tx.config().settings, &deposit)?;
    let is_closed = opening.channel.as_ref().is_some_and(|channel| channel.state == ChannelState::Closed);
    let is_paid = is_closed && opening.status == Status::Confirmed;

    let Summary { asset, counterparty, decimals, .. } = &opening.summary;
    let amount = Amount::from_base(call.amount, *decimals);
    let description = format!("pay {amount} {asset} to {counterparty} for {} {}", call.method, call.service);
    let summary = Summary { description, amount, amount_wei: Wei(call.amount), ..opening.summary.clone() };
    let mut purchase = opening.purchase.clone();
    if let Some(purchase) = &mut purchase {
        purchase.service.clone_from(&call.service);
        purchase.http_status = call.http_status;
        purchase.valid_until = None;
        purchase.tx_hash = None;
        purchase.outcome = match (call.delivered, is_closed) {
            (true, false) => Outcome::Delivered,
            (false, false) => Outcome::FailedMayBePaid,
            (true, true) if is_paid => Outcome::Paid,
            (false, true) if is_paid => Outcome::PaidButFailed,
            (true, true) => Outcome::DeliveredUnpaid,
            (false, true) => Outcome::FailedUnpaid,
        };
    }
    Ok(view::Payment {
        call_id: Some(call.id),
        status: if is_closed { opening.status } else { Status::Signed },
        is_final: is_closed,
        summary,
        value_usd: deposit
            .action
            .legs
            .first()
            .and_then(|leg| deposit.action.prices.value_of(&leg.asset, amount)),
        purchase,
        created_at: call.created_at,
        idempotency_key: call.idempotency_key.clone(),
        // These are about the deposit.
        receipt: None,
        warnings: Vec::new(),
        approval_request_id: None,
        approval_reasons: Vec::new(),
        ..opening
    })
}
