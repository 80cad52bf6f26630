//! Step 3: puts a quoted payment to the policy, by the settings of this very moment.

use agentpay_ledger::{Config, Payment, Stage, Tx};
use agentpay_policy::{Action, Decision, Permit, Prices, Question, Rules, Ruling, authorize};
use agentpay_protocol::admin::Role;
use agentpay_protocol::plan::{Flow, Plan};
use agentpay_protocol::view::{Forecast, Outcome};
use agentpay_protocol::{Error, Result, U256, Violation};
use agentpay_rail::{Rails, Traffic};

use crate::context::NetworkContext;
use crate::freeze::require_not_frozen;
use crate::funds::require_funds;
use crate::principal::{live_agent, require_scopes_for};
use crate::quote::Quoted;
use crate::route_cost;
use crate::{
    bills, cctp, ending, float, lost_payments, mandate, payees, reference, seller_history, swap_terms,
    treasury, votes, work,
};

/// With this many payments of a wallet under way, they share a reading of the fees.
const BUSY_FROM: u32 = 4;
const EFFECTS_FOLLOW: &str = ", which would ";

/// A denial is an error, and not one of these.
pub(crate) enum Decided<'rules> {
    Allowed(Permit<'rules>),
    NeedsPeople(Question<'rules>),
}

/// The votes that the payment or its mandate has by now count.
pub(crate) fn decide<'rules>(
    tx: &Tx,
    config: &'rules Config,
    rails: Rails,
    payment: &mut Payment,
    quoted: &Quoted,
) -> Result<Decided<'rules>> {
    let context = NetworkContext::of(rails, &config.settings, &payment.action.network)?;
    bring_up_to_date(tx, &context, payment, quoted)?;
    let mut action = payment.action.clone();
    if payment.is_remedy() {
        exempt_from_fee_budget(&mut action);
    }
    let mut more_reasons = lost_payments::reasons_to_ask(tx, payment)?;
    if let Some(bill) = bills::bill_of(tx, payment)? {
        more_reasons.extend(bills::reasons_to_ask(tx, rails, &bill)?);
    }
    more_reasons.extend(payees::changed_account(tx, rails, payment)?);
    let steps = work::hold_and_judge_steps(tx, config, payment)?;
    let mut ruling = authorize(&config.rules, action, tx, tx.now, more_reasons);
    ending::release_steps(tx, payment)?;
    for step in steps {
        ruling = ruling.and(step);
    }
    if let Ruling::Ask(question) = ruling {
        let mut consents = vec![mandate::consent(tx, payment)?];
        if let Some(approval) = &payment.approval {
            consents.push(votes::consent(&config.settings, approval, Role::Approver));
        }
        ruling = question.answer(&consents);
    }
    let decided = match ruling {
        Ruling::Allow(permit) => Decided::Allowed(permit),
        Ruling::Ask(question) => Decided::NeedsPeople(question),
        Ruling::Deny(violations) => return Err(Error::denied(violations)),
    };
    require_funds(tx, &context, payment, quoted)?;
    Ok(decided)
}

/// Checks who pays, and gives the payment its quoted action with all that the ledger knows now.
fn bring_up_to_date(tx: &Tx, context: &NetworkContext, payment: &mut Payment, quoted: &Quoted) -> Result<()> {
    let settings = context.settings;
    let mut action = quoted.action.clone();
    if let Some(id) = payment.agent {
        let agent = live_agent(settings, id, tx.now)?;
        require_scopes_for(settings, agent, payment, &quoted.quote.plan)?;
        action.payer = settings.payer(agent);
    }
    require_not_frozen(settings, payment)?;
    mandate::require_in_force(settings, payment)?;
    work::require_wanted(tx, payment)?;
    treasury::require_no_way_round(settings, payment)?;
    float::require_not_moved(settings, payment)?;
    treasury::require_still_saved(settings, payment)?;
    action.caution = reference::duplicate_reference(tx, payment)?;
    for leg in &mut action.legs {
        leg.trust = settings.trust(&action.network, &leg.recipient);
        if settings.token(&leg.asset).is_some_and(|token| token.decimals != leg.decimals) {
            let message = format!("the decimals of {} were changed meanwhile", leg.symbol);
            return Err(Error::invalid(message).hint("ask again"));
        }
    }
    for (party, trust) in action.contract.iter_mut().chain(&mut action.collector) {
        *trust = settings.trust(&action.network, party);
    }
    if payment.approval.is_some() {
        require_no_more_than_shown(&payment.action, &action)?;
    } else if let Plan::Transaction { simulated: true, flows, .. } = &quoted.quote.plan {
        let description = with_effects(context, &payment.summary.description, &action, flows);
        payment.summary = context.summary(&action, &payment.summary.command, description)?;
    }
    seller_history::recall(tx, &quoted.quote.plan, &mut action)?;
    payment.action = action;
    for warning in &quoted.quote.warnings {
        payment.warn(warning);
    }
    Ok(())
}

fn with_effects(context: &NetworkContext, description: &str, action: &Action, flows: &[Flow]) -> String {
    let call = description.split(EFFECTS_FOLLOW).next().unwrap_or_default();
    let mut effects = Vec::new();
    for (leg, flow) in action.legs.iter().zip(flows) {
        effects.push(context.describe(leg, flow.kind));
    }
    if effects.is_empty() {
        return call.into();
    }
    format!("{call}{EFFECTS_FOLLOW}{}", effects.join("; "))
}

/// Agents can use the fee budget up, so the admin's remedies ask nothing of it. Their fees still count in it.
pub(crate) fn exempt_from_fee_budget(action: &mut Action) {
    if let Some(fee) = &mut action.fee {
        fee.already_held = fee.max_cost;
    }
}

/// A simulation can come out otherwise when it is repeated after the approval.
fn require_no_more_than_shown(shown: &Action, now: &Action) -> Result<()> {
    let mut is_covered = now.doubt.is_none() || shown.doubt.is_some();
    for leg in &now.legs {
        let total = |action: &Action| {
            let alike = action.legs.iter().filter(|other| other.target() == leg.target());
            alike.fold(U256::ZERO, |sum, other| sum.saturating_add(other.base_units.0))
        };
        is_covered &= total(now) <= total(shown);
    }
    if is_covered {
        return Ok(());
    }
    let message = "the call's effects are no longer those that were approved";
    Err(Error::denied(vec![Violation::new("default", "changed_since_approval", message)]).hint("ask again"))
}

/// Refuses what the rules forbid at any price, so that no node is troubled for it.
pub(crate) fn screen(tx: &Tx, rails: Rails, payment: &Payment) -> Result<Traffic> {
    let config = tx.config();
    require_not_frozen(&config.settings, payment)?;
    treasury::require_no_way_round(&config.settings, payment)?;
    float::require_not_moved(&config.settings, payment)?;
    let mut action = payment.action.clone();
    action.fee = None;
    action.prices = Prices::default();
    action.ratings.clear();
    if let Plan::Transaction { message, .. } = payment.plan()? {
        let context = NetworkContext::of(rails, &config.settings, &action.network)?;
        let least = context.rail.price_of_options(&payment.options);
        let token = context.rail.fee_token(context.network, payment.plan()?);
        action.fee = Some(context.fee(&least, token.as_ref(), message.calldata_bytes()));
    }
    // A reservation would be counted twice here.
    if !payment.holds_budget() {
        let violations =
            agentpay_policy::decide(&config.rules, &action, tx, tx.now).violations_at_any_price();
        if !violations.is_empty() {
            return Err(Error::denied(violations));
        }
    }
    let lane = payment.lane();
    let under_way = tx.count_in_lane(&lane, Stage::Sending)? + tx.count_in_lane(&lane, Stage::Cleared)?;
    Ok(match under_way {
        0 => Traffic::Idle,
        1..BUSY_FROM => Traffic::Unknown,
        _ => Traffic::Busy,
    })
}

/// What the real request would be refused for, a dry run is refused for too.
pub(crate) fn dry_run(tx: &Tx, rails: Rails, mut payment: Payment, quoted: &Quoted) -> Result<Forecast> {
    let config = tx.config();
    let decision = match decide(tx, &config, rails, &mut payment, quoted)? {
        Decided::Allowed(_) => Decision::Allow,
        Decided::NeedsPeople(question) => Ruling::Ask(question).into_decision(),
    };
    let steps = work::shown_steps(&config.settings, &payment);
    let bridge = cctp::bridge_view(&payment);
    let route_cost = route_cost::shown(rails, &config.settings, &payment)?;
    Ok(Forecast { route_cost, steps, bridge, ..forecast(&config.rules, payment, decision) })
}

/// Shows a decision on which nothing is done.
pub fn forecast(rules: &Rules, payment: Payment, decision: Decision) -> Forecast {
    let (decision, violations, approval_reasons) = match decision {
        Decision::Allow => (Outcome::Allow, Vec::new(), Vec::new()),
        Decision::Approve { reasons, .. } => (Outcome::Approve, Vec::new(), reasons),
        Decision::Deny { violations } => (Outcome::Deny, violations, Vec::new()),
    };
    let matching = rules.matching(&payment.action.footprint());
    Forecast {
        decision,
        violations,
        approval_reasons,
        rules: matching.iter().map(|rule| rule.name().into()).collect(),
        swap: swap_terms::shown_swap(&payment),
        route_cost: Vec::new(),
        value_usd: payment.action.value_usd(),
        max_fee: payment.action.fee.map(|fee| fee.max_cost),
        summary: payment.summary,
        steps: Vec::new(),
        bridge: None,
    }
}
