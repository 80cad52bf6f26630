//! Turns a spend that only the chain knows into a payment, so that it counts in limits and in the books.

use agentpay_ledger::{FOR_GOOD, Payment, Settings, Transit, Tx, Work, WorkState};
use agentpay_policy::{Action, Fee, Measure, Need, Payer, Purpose};
use agentpay_protocol::Result;
use agentpay_protocol::attempt::{Findings, Mined};
use agentpay_protocol::cctp::Crossing;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::{FlowKind, Plan};
use agentpay_protocol::reconcile::OutsideSpend;
use agentpay_protocol::view::Status;
use agentpay_rail::{ChainSpend, NativeTransfer, Outflow};
use serde_json::json;

use super::pulls;
use super::view::ChainView;
use crate::context::NetworkContext;
use crate::mandate::top_up_payer;
use crate::{cctp, lost_payments, names};

const COMMAND: &str = "adopted";

pub(crate) async fn outflow_as_payment(view: &ChainView, outflow: &Outflow) -> Result<Payment> {
    let mut payment = as_payment(view, view.history()?.spend_of(&view.wallet, outflow).await?)?;
    payment.id = pulls::id_of(view, outflow);
    add_mint_if_burn(view, &mut payment).await?;
    Ok(payment)
}

/// `hash` is the transaction that used the nonce: the wallet's own, or one that carried its delegation.
pub(crate) async fn transaction_as_payment(view: &ChainView, nonce: u64, hash: &str) -> Result<Payment> {
    let spend = view.nonce_history()?.spend_on_nonce(&view.wallet, nonce, hash).await?;
    let mut payment = as_payment(view, spend)?;
    payment.id = names::fixed_id(&format!("nonce {hash} {nonce} {}", payment.summary.from));
    payment.guard = Some(Guard::Sequence { nonce });
    add_mint_if_burn(view, &mut payment).await?;
    Ok(payment)
}

/// A burn that the ledger had lost still leads to its mint, if its destination is set up.
async fn add_mint_if_burn(view: &ChainView, payment: &mut Payment) -> Result<()> {
    let config = view.ledger.config();
    let settings = &config.settings;
    let source = NetworkContext::of(view.rails, settings, &view.lane.network)?;
    let (Ok(from), Some(hash)) = (cctp::end_on(&source), payment.gone_through_in()) else { return Ok(()) };
    let flows = payment.plan()?.flows(&view.wallet);
    let Some(sent) = flows.first() else { return Ok(()) };
    if sent.token != from.deployment.token || !sent.is_transfer_from(&view.wallet) {
        return Ok(());
    }
    let Some(terms) = view.cctp()?.burn_in(&from.deployment, hash, sent).await? else { return Ok(()) };
    for network in &settings.networks {
        let destination = NetworkContext::new(view.rails, settings, network)?;
        let (Ok(to), Ok(own)) = (cctp::end_on(&destination), destination.account_of(&view.lane.wallet))
        else {
            continue;
        };
        if to.deployment.domain != terms.to_domain || to.deployment.api_url != from.deployment.api_url {
            continue;
        }
        let rail = destination.rail.cctp()?;
        let is_own = rail.recipient_word(&own, &to.deployment.token)? == terms.recipient_word;
        let recipient = if is_own { Some(own) } else { rail.recipient_of(terms.recipient_word) };
        let sender_word = source.rail.cctp()?.word_of(&view.wallet)?;
        let crossing = Crossing { from, to, sender_word, recipient, terms };
        let mint =
            cctp::mint_step(&destination, payment.action.payer.clone(), &crossing, payment.created_at)?;
        let transit = Some(Transit::new(crossing));
        payment.work = Some(Box::new(Work { steps: vec![mint], state: WorkState::Open, transit }));
        break;
    }
    Ok(())
}

fn as_payment(view: &ChainView, mut spend: ChainSpend) -> Result<Payment> {
    let config = view.ledger.config();
    let context = NetworkContext::of(view.rails, &config.settings, &view.lane.network)?;
    let payer = Payer { wallet: view.lane.wallet.clone(), lineage: Vec::new() };
    let mut action = Action::new(payer, view.lane.network.clone(), Purpose::Upkeep);
    action.possible_payers = possible_payers(&config.settings, &view.lane.wallet);
    let max_cost = context.native_amount(spend.receipt.fee_wei.0);
    action.fee = Some(Fee { max_cost, token: context.fee_token(spend.fee_token.as_ref()), ..Fee::default() });
    let mut steps = Vec::new();
    // What a treasury gave the wallet counts when it leaves that.
    for refill in spend.flows.extract_if(.., |flow| flow.to == view.wallet && flow.owner != view.wallet) {
        let leg = context.leg_of_flow(&refill);
        steps.push(format!("take {} {} from {}", leg.counted(), leg.symbol, context.show(&refill.owner)));
    }
    for flow in &spend.flows {
        let leg = context.leg_of_flow(flow);
        steps.push(context.describe(&leg, flow.kind));
        action.legs.push(leg);
    }
    for NativeTransfer { to, amount } in &spend.native {
        let leg = context.leg(None, to, *amount);
        steps.push(context.describe(&leg, FlowKind::Transfer));
        action.legs.push(leg);
    }
    if spend.delegates {
        action.needs.push(Need::Delegation);
        steps.push("delegate the whole wallet".into());
    }
    steps.extend(spend.remarks);
    if steps.is_empty() {
        let step =
            if view.counts_every_transaction() { "use a nonce, and move nothing" } else { "move nothing" };
        steps.push(step.into());
    }
    let description = format!("{}, in {}", steps.join("; "), spend.receipt.tx_hash);
    let summary = context.summary(&action, COMMAND, description)?;
    let plan = Plan::transaction(spend.message, spend.flows);
    let mut payment = Payment::new(spend.at, None, action, summary, Some(plan));
    payment.set_account(view.wallet.clone());
    payment.adopted = true;
    payment.is_final = true;
    payment.status = if spend.receipt.success { Status::Confirmed } else { Status::Reverted };
    payment.mined = Some(Mined { attempt: 0, receipt: spend.receipt, findings: Findings::default() });
    Ok(payment)
}

/// Nothing on chain says which agent made a spend, so it counts for each that could have.
fn possible_payers(settings: &Settings, wallet: &str) -> Vec<Payer> {
    let mut payers = vec![top_up_payer(wallet)];
    for agent in &settings.agents {
        if agent.wallet == wallet {
            payers.push(settings.payer(agent));
        }
    }
    payers
}

pub fn as_row(payment: &Payment) -> OutsideSpend {
    let summary = payment.summary.clone();
    let wallet = payment.account();
    let party = payment.action.legs.first().map_or(wallet.as_str(), |leg| &leg.recipient);
    OutsideSpend {
        tx_hash_hex: payment.mined.as_ref().map(|mined| mined.receipt.tx_hash.clone()).unwrap_or_default(),
        counterparty: party.into(),
        asset: summary.asset,
        amount: summary.amount,
        description: summary.description,
        nonce: payment.nonce(),
        network: summary.network_name,
        wallet: summary.from,
        payment_id: payment.id,
    }
}

/// What it spent counts from the time of its block, once the meters are rebuilt. An allowance is held.
pub fn record(tx: &mut Tx, mut payment: Payment) -> Result<()> {
    let Some(Mined { receipt, .. }) = payment.mined.clone() else { return Ok(()) };
    if tx.position_of(payment.id)?.is_some() {
        return Ok(());
    }
    payment.created_at = payment.created_at.min(tx.now);
    let at = payment.created_at;
    let action = payment.action.clone();
    let flows = payment.plan()?.flows(&payment.account());
    let legs = if receipt.success { &action.legs[..] } else { &[] };
    for (index, leg) in legs.iter().enumerate() {
        let footprint = action.footprint_of(leg);
        match flows.get(index) {
            Some(flow) if flow.kind != FlowKind::Transfer => {
                let hold = tx.hold(Measure::Amount, &footprint, leg.counted())?;
                tx.grant(&mut payment, flow, leg.clone(), hold, receipt.block_number)?;
            }
            _ => tx.charge_in_the_past(Measure::Amount, &footprint, leg.counted(), at)?,
        }
    }
    let fee = action.fee.as_ref().map(|fee| fee.max_cost).unwrap_or_default();
    tx.charge_in_the_past(Measure::Gas, &action.footprint_of_fee(), fee, at)?;
    if payment.is_unbounded() {
        tx.note_permission(&payment, FOR_GOOD)?;
    }
    if receipt.success {
        lost_payments::note_adopted(tx, &action, &receipt.tx_hash)?;
    }
    tx.audit("admin", "adopted", json!(as_row(&payment)))?;
    tx.save(&mut payment)
}
