//! What can be approved in Telegram.

use agentpay_ledger::{Payment, Settings, Telegram};
use agentpay_payments::errors::unauthorized;
use agentpay_payments::names;
use agentpay_policy::Leg;
use agentpay_protocol::{Amount, Result};

use crate::rails::RAILS;

fn is_within_a_cap(settings: &Settings, bot: &Telegram, leg: &Leg, total: Amount) -> bool {
    let Some(token) = settings.token(&leg.asset) else { return false };
    bot.caps.iter().any(|(name, cap)| names::token_is_called(RAILS, token, name) && total <= *cap)
}

/// With caps, only plain amounts of a capped token are within them.
pub fn require_within_caps(settings: &Settings, payment: &Payment) -> Result<()> {
    let Some(bot) = settings.telegram.as_ref().filter(|bot| !bot.caps.is_empty()) else { return Ok(()) };
    let action = &payment.action;
    let total: Amount = action.outgoing().iter().map(|leg| leg.counted()).sum();
    let is_plain = action.needs.is_empty() && action.doubt.is_none();
    if is_plain && action.legs.iter().all(|leg| is_within_a_cap(settings, bot, leg, total)) {
        return Ok(());
    }
    Err(unauthorized("this is more than can be approved in Telegram")
        .hint("use the TUI or `agentpay admin approve`"))
}
