//! Turns the hold for a fee into what was paid.

use agentpay_ledger::{Payment, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::attempt::Mined;
use agentpay_protocol::gasless::PaymasterCharge;
use agentpay_rail::Slot;

use super::allowances;
use crate::context::NetworkContext;

/// What a paymaster has left of its allowance stays held, until it is taken or the next one replaces it.
pub fn settle_fee(tx: &mut Tx, context: &NetworkContext, payment: &mut Payment, mined: &Mined) -> Result<()> {
    let Some(mut hold) = payment.gas_hold.take() else { return Ok(()) };
    let paid = context.native_amount(mined.receipt.fee_wei.0);
    let Some(PaymasterCharge { left: Some(left), unspent, follows_another, .. }) =
        mined.findings.paymaster.as_deref()
    else {
        return tx.settle(hold, paid);
    };
    let block = mined.receipt.block_number;
    if let Some(slot) = Slot::set_by(left).filter(|_| !follows_another) {
        allowances::overwritten(
            tx,
            context.rail,
            &payment.lane(),
            &slot,
            block,
            unspent.unwrap_or_default(),
        )?;
    }
    let leg = context.leg_of_flow(left);
    tx.resolve_hold(&mut hold, paid, leg.counted())?;
    tx.grant(payment, left, leg, hold, block)
}
