//! Turns a spend that only the chain knows into a payment, so that it counts in limits and in the books.

use agentpay_chain::calldata::{Flow, FlowKind, Meaning, decode};
use agentpay_chain::node::{At, Head, Message};
use agentpay_chain::{B256, RpcError, effects, fees};
use agentpay_ledger::{FOR_GOOD, Mined, Payment, Settings, Tx};
use agentpay_policy::{Action, Fee, Measure, Need, Payer, Purpose};
use agentpay_protocol::reconcile::OutsideSpend;
use agentpay_protocol::view::{self, Status};
use agentpay_protocol::{Error, Result, U256, Wei};
use jiff::Timestamp;
use serde_json::json;
use uuid::Uuid;

use super::pulls::{ChainView, Pull, is_unbounded};
use crate::follow::{self, Findings};
use crate::names;
use crate::pay::plan::{self, Plan};
use crate::pay::{price, resolve};
use crate::watch::top_up_payer;

const COMMAND: &str = "adopted";

/// What the chain says of a spend.
struct Spend {
    id: Uuid,
    /// Absent for tokens that somebody else's transaction took.
    nonce: Option<u64>,
    message: Message,
    flows: Vec<Flow>,
    delegates: bool,
    receipt: view::Receipt,
    at: Timestamp,
}

fn lacks(what: &str) -> Error {
    RpcError::Unavailable(format!("it lacks {what}")).into()
}

fn time_of(block: &Head) -> Result<Timestamp> {
    Timestamp::from_second(block.timestamp.cast_signed()).map_err(Error::internal)
}

impl ChainView {
    /// The spend of a transaction that the wallet did not send, and paid no fee for.
    async fn spend_in(&self, id: Uuid, hash: B256, block_number: u64) -> Result<Spend> {
        let block = self.node.block(block_number).await?.ok_or_else(|| lacks("a block"))?;
        let receipt = view::Receipt {
            tx_hash: hash.to_string(),
            block_number,
            block_hash: block.hash.to_string(),
            transaction_index: 0,
            success: true,
            fee_wei: Wei::default(),
        };
        let message = Message::empty(self.wallet);
        Ok(Spend {
            id,
            nonce: None,
            message,
            flows: Vec::new(),
            delegates: false,
            receipt,
            at: time_of(&block)?,
        })
    }

    pub async fn pull_as_payment(&self, settings: &Settings, pull: Pull) -> Result<Payment> {
        let mut spend = self.spend_in(pull.id, pull.hash, pull.block_number).await?;
        spend.flows.push(pull.flow);
        self.as_payment(settings, spend)
    }

    /// `hash` is the transaction that used the nonce: the wallet's own, or one that carried its delegation.
    pub async fn transaction_as_payment(
        &self,
        settings: &Settings,
        nonce: u64,
        hash: B256,
    ) -> Result<Payment> {
        let (sent, receipt) = futures_util::try_join!(self.node.transaction(hash), self.node.receipt(hash))?;
        let sent = sent.ok_or_else(|| lacks("a transaction"))?;
        let receipt = receipt.ok_or_else(|| lacks("a receipt"))?;
        let id = names::fixed_id(&format!("nonce {hash} {nonce} {}", self.wallet));
        let mut spend = self.spend_in(id, hash, receipt.block_number).await?;
        spend.nonce = Some(nonce);
        spend.receipt.transaction_index = receipt.transaction_index;
        spend.delegates = sent.from != self.wallet || sent.nonce != nonce;
        if !spend.delegates {
            spend.receipt.success = receipt.status == 1;
            spend.receipt.fee_wei = Wei(fees::paid(&receipt, U256::ZERO));
            spend.message =
                Message { from: sent.from, to: sent.to, value: sent.value, data: Default::default() };
            let before = At::Block(receipt.block_number.saturating_sub(1));
            spend.flows = effects::outflows(&self.node, self.wallet, &receipt.logs, before).await;
            // An allowance that it set counts, even if that is less than the one before.
            if let Some(Ok(Meaning::Known { flow, .. })) =
                sent.to.map(|to| decode(self.wallet, to, &sent.input))
                && flow.kind != FlowKind::Transfer
                && flow.owner == self.wallet
                && effects::shows(&receipt.logs, &flow)
            {
                spend.flows = vec![flow];
            }
        }
        self.as_payment(settings, spend)
    }

    fn as_payment(&self, settings: &Settings, spend: Spend) -> Result<Payment> {
        let payer = Payer { wallet: self.lane.wallet.clone(), lineage: Vec::new() };
        let mut action = Action::new(payer, self.network.id.clone(), Purpose::Upkeep);
        action.possible_payers = possible_payers(settings, &self.lane.wallet);
        action.fee = Some(Fee { max_cost: price::in_coin(spend.receipt.fee_wei.0), ..Fee::default() });
        let mut steps = Vec::new();
        for flow in &spend.flows {
            let leg = plan::leg_of_flow(settings, &self.network, flow);
            steps.push(resolve::describe(&leg, flow.kind));
            action.legs.push(leg);
        }
        if !spend.message.value.is_zero() {
            let to = spend.message.to.unwrap_or_default();
            let leg = plan::leg(settings, &self.network, None, to, spend.message.value);
            steps.push(resolve::describe(&leg, FlowKind::Transfer));
            action.legs.push(leg);
        }
        if spend.delegates {
            action.needs.push(Need::Delegation);
            steps.push("delegate the whole wallet".into());
        }
        if steps.is_empty() {
            steps.push("use a nonce, and move nothing".into());
        }
        let description = format!("{}, in {}", steps.join("; "), spend.receipt.tx_hash);
        let summary = resolve::summary(settings, &action, COMMAND, description)?;

        let plan = Plan::Transaction {
            message: spend.message,
            flows: spend.flows,
            simulated: false,
            delegate: None,
        };
        let mut payment = Payment::new(spend.at, None, action, summary, plan.to_value()?);
        payment.id = spend.id;
        payment.nonce = spend.nonce;
        payment.adopted = true;
        payment.is_final = true;
        payment.status = if spend.receipt.success { Status::Confirmed } else { Status::Reverted };
        payment.mined =
            Some(Mined { attempt: 0, receipt: spend.receipt, findings: json!(Findings::default()) });
        Ok(payment)
    }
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
    OutsideSpend {
        tx_hash_hex: payment.mined.as_ref().map(|it| it.receipt.tx_hash.clone()).unwrap_or_default(),
        counterparty: summary.counterparty.to_lowercase(),
        asset: summary.asset,
        amount: summary.amount,
        description: summary.description,
        nonce: payment.nonce,
        network: summary.network_name,
        wallet: summary.from,
        payment_id: payment.id,
    }
}

/// What it spent counts from the time of its block, once the meters are rebuilt. An allowance is held.
pub fn record(tx: &mut Tx, mut payment: Payment) -> Result<()> {
    let Some(receipt) = payment.mined.as_ref().map(|mined| mined.receipt.clone()) else { return Ok(()) };
    if tx.position_of(payment.id)?.is_some() {
        return Ok(());
    }
    payment.created_at = payment.created_at.min(tx.now);
    let at = payment.created_at;
    let action = payment.action.clone();
    let flows = plan::of(&payment)?.flows(plan::wallet_of(&payment)?);
    for (index, leg) in action.legs.iter().enumerate().filter(|_| receipt.success) {
        let footprint = action.footprint_of(leg);
        match flows.get(index) {
            Some(flow) if flow.kind != FlowKind::Transfer => {
                let hold = tx.hold(Measure::Amount, &footprint, leg.counted())?;
                follow::grant(tx, &mut payment, flow, leg.clone(), hold, receipt.block_number)?;
            }
            _ => tx.charge_in_the_past(Measure::Amount, &footprint, leg.counted(), at)?,
        }
    }
    tx.charge_in_the_past(Measure::Gas, &action.footprint(), price::in_coin(receipt.fee_wei.0), at)?;
    if is_unbounded(&payment) {
        tx.note_permission(&payment, FOR_GOOD)?;
    }
    if receipt.success {
        super::twins::note_adopted(tx, &action, &receipt.tx_hash)?;
    }
    tx.audit("admin", "adopted", json!(as_row(&payment)))?;
    tx.save(&mut payment)
}
