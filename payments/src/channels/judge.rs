//! Puts a voucher to the policy. Its deposit has met the budgets, and all other rules apply to each call.

use agentpay_ledger::{Channel, Config, Payment, Tx};
use agentpay_policy::{Action, Consent, Permit, Purpose, Ruling, authorize};
use agentpay_protocol::admin::Role;
use agentpay_protocol::call::Scope;
use agentpay_protocol::{Error, Result, U256, Wei};

use super::request::{CallRequest, price_in};
use crate::freeze::require_not_frozen;
use crate::principal::require_scope;
use crate::{seller_history, votes};

/// The action of one unit, by the settings of this very moment.
pub fn current_action(tx: &Tx, request: &CallRequest) -> Result<Action> {
    let settings = &tx.config().settings;
    let agent = request.ticket.principal.agent(settings, tx.now)?;
    require_scope(settings, agent, Scope::Http)?;
    require_not_frozen(settings, &request.draft)?;

    let mut action = request.draft.action.clone();
    action.payer = settings.payer(agent);
    action.purpose = Purpose::Prepaid;
    action.valid_for = None;
    for leg in &mut action.legs {
        leg.trust = settings.trust(&action.network, &leg.recipient);
    }
    seller_history::recall(tx, request.draft.plan()?, &mut action)?;
    Ok(action)
}

/// Whether the deposit counts in just the budgets in which the call would. A path may have one of its own.
pub fn counts_alike(config: &Config, deposit: &Payment, call: &Action) -> bool {
    let rules_of = |action: &Action| {
        let rules = config.rules.matching(&action.footprint());
        Vec::from_iter(rules.into_iter().map(std::ptr::from_ref))
    };
    deposit.action.payer == call.payer && rules_of(&deposit.action) == rules_of(call)
}

/// Whoever approved the newest deposit has approved the calls that it pays for, at the price of that time.
fn consent(tx: &Tx, request: &CallRequest, channel: &Channel) -> Result<Option<Consent>> {
    let Some(newest) = tx.held_deposits(channel)?.pop() else { return Ok(None) };
    match &newest.approval {
        Some(approval) if request.price()? <= price_in(&newest)?.amount => {
            Ok(Some(votes::consent(&tx.config().settings, approval, Role::Approver)))
        }
        _ => Ok(None),
    }
}

/// `cost` is that of the whole call so far. `None` if it takes a person, who is asked about a deposit.
pub fn permit<'rules>(
    tx: &Tx,
    config: &'rules Config,
    request: &CallRequest,
    channel: &Channel,
    mut action: Action,
    cost: U256,
) -> Result<Option<Permit<'rules>>> {
    for leg in &mut action.legs {
        leg.base_units = Wei(cost);
    }
    // The deposit has counted at its price, and so do the calls that it pays for.
    if config.rules.in_dollars().next().is_some() {
        action.prices = tx.payment(channel.id)?.action.prices;
    }
    let mut ruling = authorize(&config.rules, action, tx, tx.now, Vec::new());
    if let Ruling::Ask(question) = ruling {
        ruling = question.answer(consent(tx, request, channel)?.as_slice());
    }
    match ruling {
        Ruling::Allow(permit) => Ok(Some(permit)),
        Ruling::Ask(_) => Ok(None),
        Ruling::Deny(violations) => Err(Error::denied(violations)),
    }
}
