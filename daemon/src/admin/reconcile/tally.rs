//! Compares the ledger's own transactions with their receipts.

use std::collections::BTreeMap;

use agentpay_chain::address::{NATIVE_ASSET, asset_id, parse_hash};
use agentpay_chain::calldata::FlowKind;
use agentpay_chain::{Address, Node, effects, fees};
use agentpay_ledger::Payment;
use agentpay_protocol::reconcile::{Difference, DifferenceKind as Kind};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Result, U256};
use serde_json::{Value, json};

use crate::pay::plan::{self, Plan};

const FEES: &str = "fees";

#[derive(Default)]
pub struct Tally {
    pub checked: usize,
    pub differences: Vec<Difference>,
    /// What the ledger and the chain say was paid, by asset.
    pub totals: BTreeMap<String, (U256, U256)>,
}

impl Tally {
    pub fn differ(&mut self, kind: Kind, payment: Option<&Payment>, message: String) {
        let payment_id = payment.map(|payment| payment.id);
        self.differences.push(Difference { kind, payment_id, message, network: None, wallet: None });
    }

    fn compare(&mut self, payment: &Payment, asset: &str, ledger: U256, chain: U256) {
        let total = self.totals.entry(asset.into()).or_default();
        *total = (total.0.saturating_add(ledger), total.1.saturating_add(chain));
        if ledger != chain {
            self.differ(
                Kind::Amount,
                Some(payment),
                format!("the ledger has {ledger} base units of {asset}, and the chain {chain}"),
            );
        }
    }

    pub async fn check(node: &Node, wallet: Address, payment: &Payment) -> Result<Self> {
        let mut tally = Self { checked: 1, ..Self::default() };
        let (Some(mined), Plan::Transaction { flows, simulated, message, .. }) =
            (&payment.mined, plan::of(payment)?)
        else {
            return Ok(tally);
        };
        let Some(receipt) = node.receipt(parse_hash(&mined.receipt.tx_hash)?).await? else {
            tally.differ(
                Kind::Missing,
                Some(payment),
                format!("the ledger has {} as mined, and the node has no receipt", mined.receipt.tx_hash),
            );
            return Ok(tally);
        };
        if (receipt.status == 1) != mined.receipt.success
            || receipt.block_hash.to_string() != mined.receipt.block_hash
        {
            tally.differ(
                Kind::Receipt,
                Some(payment),
                format!(
                    "the receipt of {} has another block or outcome than the ledger has",
                    mined.receipt.tx_hash
                ),
            );
        }
        tally.compare(
            payment,
            FEES,
            mined.receipt.fee_wei.0,
            fees::paid(&receipt, payment.attempts[mined.attempt].price.max_fee_per_gas.0),
        );
        let counted = mined.receipt.success && payment.status != Status::Cancelled;
        if counted && !message.value.is_zero() {
            let sent: Value = node.ask("eth_getTransactionByHash", json!([receipt.transaction_hash])).await?;
            tally.compare(
                payment,
                NATIVE_ASSET,
                message.value,
                sent["value"].as_str().and_then(|hex| hex.parse().ok()).unwrap_or_default(),
            );
        }
        let mut moved: BTreeMap<String, (U256, U256)> = BTreeMap::new();
        let leaves =
            |flow: &agentpay_chain::calldata::Flow| flow.kind == FlowKind::Transfer && flow.owner == wallet;
        let recorded = if simulated {
            serde_json::from_value(mined.findings["flows"].clone()).unwrap_or_default()
        } else {
            flows
        };
        for flow in recorded.iter().filter(|flow| counted && leaves(flow)) {
            let total = moved.entry(asset_id(Some(flow.token))).or_default();
            total.0 = total.0.saturating_add(flow.amount);
        }
        for flow in receipt.logs.iter().filter_map(effects::read).filter(leaves) {
            let total = moved.entry(asset_id(Some(flow.token))).or_default();
            total.1 = total.1.saturating_add(flow.amount);
        }
        moved.into_iter().for_each(|(asset, (ledger, chain))| tally.compare(payment, &asset, ledger, chain));
        Ok(tally)
    }

    pub fn absorb(&mut self, other: Self) {
        self.checked += other.checked;
        self.differences.extend(other.differences);
        for (asset, (ledger, chain)) in other.totals {
            let total = self.totals.entry(asset).or_default();
            *total = (total.0.saturating_add(ledger), total.1.saturating_add(chain));
        }
    }
}
