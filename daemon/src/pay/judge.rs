//! Puts a quoted payment to the policy, and explains a denial.

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_policy::{Action, Decision, decide};
use agentpay_protocol::{Error, Result, U256};

use super::funds::require_funds;
use super::plan::{self, Plan};
use super::quote::Quote;
use super::{mandate, reference, resolve};
use crate::Principal;
use crate::fetch::past;
use crate::principal::{live_agent, require_movable, require_scope};

const HOLDERS_NAMED: u32 = 10;

/// Decides by the settings of this very moment, and checks the funds. A denial is an error.
pub fn decide_now(tx: &Tx, payment: &mut Payment, quote: &Quote) -> Result<Decision> {
    let config = tx.config();
    let settings = &config.settings;
    let mut action = quote.action.clone();
    if let Some(id) = payment.agent {
        let agent = live_agent(settings, id, tx.now)?;
        plan::scopes(payment, &quote.plan)
            .into_iter()
            .try_for_each(|scope| require_scope(settings, agent, scope))?;
        action.payer = settings.payer(agent);
    }
    require_movable(settings, payment)?;
    mandate::require_standing(settings, payment)?;
    action.caution = reference::caution(tx, payment)?;
    for leg in &mut action.legs {
        leg.trust = settings.trust(&action.network, &leg.recipient);
        if settings.token(&leg.asset).is_some_and(|token| token.decimals != leg.decimals) {
            return Err(Error::invalid(format!("the decimals of {} were changed meanwhile", leg.symbol))
                .hint("ask again"));
        }
    }
    if let Some((contract, trust)) = &mut action.contract {
        *trust = settings.trust(&action.network, contract);
    }
    if payment.approval.is_some() {
        require_no_more_than_shown(&payment.action, &action)?;
    } else if let Plan::Transaction { simulated: true, flows, .. } = &quote.plan {
        let call = payment.summary.description.split(", which would ").next().unwrap_or_default();
        let effects: Vec<String> =
            action.legs.iter().zip(flows).map(|(leg, flow)| resolve::describe(leg, flow.kind)).collect();
        let description = if effects.is_empty() {
            call.into()
        } else {
            format!("{call}, which would {}", effects.join("; "))
        };
        payment.summary = resolve::summary(settings, &action, &payment.summary.command, description)?;
    }
    past::recall(tx, &mut action)?;
    payment.action = action;
    let decision = if payment.is_remedy() {
        decide(&config.rules, &beyond_the_fee_budget(&payment.action), tx, tx.now)
    } else {
        decide(&config.rules, &payment.action, tx, tx.now)
    };
    if let Decision::Deny { violations } = decision {
        return Err(Error::denied(violations));
    }
    require_funds(tx, payment, quote)?;
    crate::outside::twins::ask_if_retry(tx, payment, decision)
}

/// Agents can use the fee budget up, so the admin's remedies ask nothing of it. Their fees still count in it.
pub fn beyond_the_fee_budget(action: &Action) -> Action {
    let mut action = action.clone();
    if let Some(fee) = &mut action.fee {
        fee.already_held = fee.max_cost;
    }
    action
}

/// A simulation can come out otherwise when it is repeated after the approval.
fn require_no_more_than_shown(shown: &Action, now: &Action) -> Result<()> {
    let covered = now.legs.iter().all(|leg| {
        let total = |action: &Action| {
            let alike = action.legs.iter().filter(|other| other.target() == leg.target());
            alike.fold(U256::ZERO, |sum, other| sum.saturating_add(other.base_units.0))
        };
        total(now) <= total(shown)
    });
    if covered && (now.doubt.is_none() || shown.doubt.is_some()) {
        return Ok(());
    }
    let message = "the call would now do more than, or other than, what was approved";
    Err(Error::denied(vec![agentpay_protocol::Violation::new("default", "changed_since_approval", message)])
        .hint("ask again"))
}

/// The hint for a denial. It names the agent's own open signatures, since it can free what they hold.
pub fn what_holds_the_budget(tx: &Tx, denied: &Payment, denial: &Error) -> Result<String> {
    if denial.violations.iter().any(|violation| violation.kind == "no_limit") {
        return Ok(
            "an admin can set a limit with `agentpay admin token set-chain TOKEN NETWORK --daily AMOUNT`"
                .into(),
        );
    }
    let mut hints = Vec::new();
    if denial.violations.iter().any(|violation| violation.used.is_some()) {
        let viewer = denied.agent.map_or(Principal::Admin, Principal::Agent);
        let lane = denied.lane();
        let kinds = [
            (
                &[Stage::Unsent, Stage::Yielded][..],
                "unsent signatures hold budget until `agentpay payment cancel ID`",
            ),
            (&[Stage::Authorized], "permits and paid requests hold budget until they are used or expire"),
            (&[Stage::Allowing], "allowances hold budget until `agentpay approve --amount 0 --broadcast`"),
        ];
        for (stages, advice) in kinds {
            let mut ids = Vec::new();
            let mut others = 0;
            for stage in stages {
                others += tx.count_in_lane(&lane, *stage)? as usize;
                let own = tx.ids_of_family(&lane, *stage, denied.action.payer.root(), HOLDERS_NAMED)?;
                for id in own {
                    if viewer.sees(&tx.payment(id)?) {
                        ids.push(id.to_string());
                        others -= 1;
                    }
                }
            }
            let whose = if ids.len() < HOLDERS_NAMED as usize { "of other agents" } else { "more" };
            ids.extend((others > 0).then(|| format!("{others} {whose}")));
            hints.extend((!ids.is_empty()).then(|| format!("{advice}: {}", ids.join(", "))));
        }
    }
    let retry_at = denial.violations.iter().map(|violation| violation.retry_at).collect::<Option<Vec<_>>>();
    hints.extend(retry_at.and_then(|times| times.into_iter().max()).map(|at| format!("try again at {at}")));
    Ok(if hints.is_empty() {
        "`agentpay budget` shows the limits; only an admin can change them".into()
    } else {
        hints.join("; ")
    })
}
