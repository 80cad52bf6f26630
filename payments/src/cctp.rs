//! Which networks can bridge, and what a bridge's payment says.

use agentpay_ledger::{Network, Payment, Settings, StepRole, WorkStep};
use agentpay_policy::{Action, Asset, Leg, Payer, Purpose};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::cctp::{BridgeView, Crossing, Deployment, End};
use agentpay_protocol::{Amount, Error, Result, U256, Wei};
use agentpay_rail::Rails;
use jiff::Timestamp;

use crate::context::NetworkContext;

pub(crate) const MINT: &str = "mint";

/// The admin's, or else the one that is built in.
pub fn deployment(rails: Rails, network: &Network) -> Option<Deployment> {
    if let Some(saved) = &network.cctp {
        return Some(saved.clone());
    }
    rails.of(&network.id).ok()?.cctp().ok()?.built_in(&network.id)
}

pub(crate) fn end_on(context: &NetworkContext) -> Result<End> {
    let rail = context.rail.cctp()?;
    let network = context.network;
    let Some(deployment) = network.cctp.clone().or_else(|| rail.built_in(&network.id)) else {
        let key = network.key();
        let hint = format!("if Circle has CCTP there, `agentpay admin chain add {key} --help` has its flags");
        return Err(Error::invalid(format!("CCTP is not known on {key}, so it cannot be bridged")).hint(hint));
    };
    Ok(End {
        network: network.id.clone(),
        token_word: rail.word_of(&deployment.token)?,
        messenger_word: rail.word_of(&deployment.messenger)?,
        deployment,
    })
}

/// Whether both are the USDC of networks that one attestation service joins. It asks no node.
pub fn can_bridge(rails: Rails, settings: &Settings, from: &Asset, to: &Asset) -> bool {
    let deployment_of = |asset: &Asset| {
        let found = deployment(rails, settings.network(&asset.network)?)?;
        let is_its_token = rails.of(&asset.network).ok()?.asset_id(Some(&found.token)) == asset.id;
        is_its_token.then_some(found)
    };
    match (deployment_of(from), deployment_of(to)) {
        (Some(from), Some(to)) => from.api_url == to.api_url && from.domain != to.domain,
        _ => false,
    }
}

/// The step that mints on `context`'s network. Its draft has no plan, since that takes the attestation.
pub(crate) fn mint_step(
    context: &NetworkContext,
    payer: Payer,
    crossing: &Crossing,
    now: Timestamp,
) -> Result<WorkStep> {
    let Deployment { token, transmitter, .. } = &crossing.to.deployment;
    let account = context.account_of(&payer.wallet)?;
    let mut action = Action::new(payer, context.network.id.clone(), Purpose::Upkeep);
    let trust = context.settings.trust(&action.network, transmitter.as_str());
    action.contract = Some((transmitter.as_str().into(), trust));
    let mut description = format!("mint the bridged {}", context.token_at(Some(token)).symbol);
    if let Some(recipient) = &crossing.recipient {
        description.push_str(&format!(" for {}", context.show(recipient)));
    }
    let summary = context.summary(&action, MINT, description)?;
    // Without an agent, it is still made when that has been frozen or revoked.
    let mut draft = Payment::new(now, None, action, summary, None);
    draft.set_account(account);
    Ok(WorkStep::new(StepRole::Completion, draft))
}

/// What leaves the wallet on a bridge's source network. Its own leg is what it costs or pays.
pub fn burnt_leg(payment: &Payment) -> Option<Leg> {
    payment.transit()?;
    let flow = payment.plan.as_ref()?.flows(&payment.account()).into_iter().next()?;
    let leg = payment.action.legs.first()?.clone();
    Some(Leg { base_units: Wei(flow.amount), recipient: flow.to.into(), ..leg })
}

/// The least that a bridge delivers, in base units.
fn arriving(payment: &Payment) -> Option<U256> {
    let transit = payment.transit()?;
    let terms = &transit.crossing.terms;
    let fee = transit.attested.as_ref().map_or(terms.max_fee, |attested| attested.fee());
    Some(terms.amount.saturating_sub(fee))
}

/// What a bridge has burnt for this account and token, and is not minted yet, in base units.
pub fn in_flight_to(
    payment: &Payment,
    network: &str,
    token: &AccountId,
    account: &AccountId,
) -> Option<U256> {
    let Crossing { to, recipient, .. } = &payment.transit()?.crossing;
    let is_theirs =
        to.network == network && to.deployment.token == *token && recipient.as_ref() == Some(account);
    arriving(payment).filter(|_| is_theirs && payment.is_in_flight())
}

pub fn bridge_view(payment: &Payment) -> Option<BridgeView> {
    let transit = payment.transit()?;
    let terms = &transit.crossing.terms;
    let units = |base_units| Amount::from_base(base_units, payment.summary.decimals);
    Some(BridgeView {
        to_network: payment.completion()?.draft.summary.network_name.clone(),
        fast: terms.is_fast,
        max_fee: units(terms.max_fee),
        fee: transit.attested.as_ref().map(|attested| units(attested.fee())),
        arrives: units(arriving(payment)?),
    })
}
