//! Compares the ledger's own transactions with their receipts.

use std::collections::BTreeMap;

use agentpay_ledger::Payment;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::reconcile::{Difference, DifferenceKind as Kind};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Result, U256};

use crate::outside::view::ChainView;

const FEES: &str = "fees";

/// What each side says was paid, in base units.
#[derive(Clone, Copy, Default)]
pub struct Total {
    pub ledger: U256,
    pub chain: U256,
}

impl Total {
    fn add(&mut self, more: Self) {
        self.ledger = self.ledger.saturating_add(more.ledger);
        self.chain = self.chain.saturating_add(more.chain);
    }
}

#[derive(Default)]
pub struct Tally {
    pub checked: usize,
    /// Transactions of the ledger's that are older than all that the endpoints keep.
    pub forgotten: usize,
    pub differences: Vec<Difference>,
    /// By asset.
    pub totals: BTreeMap<String, Total>,
}

impl Tally {
    pub(super) fn differ(&mut self, kind: Kind, payment: Option<&Payment>, message: String) {
        let payment_id = payment.map(|payment| payment.id);
        self.differences.push(Difference { kind, payment_id, message, network: None, wallet: None });
    }

    fn compare(&mut self, payment: &Payment, asset: &str, total: Total) {
        self.totals.entry(asset.into()).or_default().add(total);
        let Total { ledger, chain } = total;
        if ledger != chain {
            let message = format!("the ledger has {ledger} base units of {asset}, and the chain {chain}");
            self.differ(Kind::Amount, Some(payment), message);
        }
    }

    pub(super) async fn of_payment(view: &ChainView, payment: &Payment) -> Result<Self> {
        let rail = view.rails.of(&view.lane.network)?;
        let mut tally = Self { checked: 1, ..Self::default() };
        let (Some(mined), Plan::Transaction { flows, simulated, message, .. }) =
            (&payment.mined, payment.plan()?)
        else {
            return Ok(tally);
        };
        let known = &mined.receipt;
        let hash = &known.tx_hash;
        let price = payment.attempts()[mined.attempt].price;
        let Some(found) = view.history()?.recheck(hash, message, &price).await? else {
            let message = format!("the ledger has {hash} as mined, and the node has no receipt");
            tally.differ(Kind::Missing, Some(payment), message);
            return Ok(tally);
        };
        if found.receipt.success != known.success || found.receipt.block_hash != known.block_hash {
            let message = format!("the receipt of {hash} has another block or outcome than the ledger has");
            tally.differ(Kind::Receipt, Some(payment), message);
        }
        tally.compare(payment, FEES, Total { ledger: known.fee_wei.0, chain: found.receipt.fee_wei.0 });
        let was_counted = known.success && payment.status != Status::Cancelled;
        // The plan of a swap has only the most that it could sell.
        let sold = payment.traded().map(|traded| traded.sold);
        if was_counted && !message.value.is_zero() {
            let ledger = sold.unwrap_or(message.value);
            tally.compare(payment, &rail.asset_id(None), Total { ledger, chain: found.value });
        }

        let payer = message.treasury.as_ref().map_or(&view.wallet, |source| &source.owner);
        let mut moved: BTreeMap<String, Total> = BTreeMap::new();
        let mut recorded = if *simulated { Vec::new() } else { flows.clone() };
        for flow in &mut recorded {
            flow.amount = sold.unwrap_or(flow.amount);
        }
        for flow in recorded.iter().chain(&mined.findings.flows) {
            if was_counted && flow.is_transfer_from(payer) {
                let total = moved.entry(rail.asset_id(Some(&flow.token))).or_default();
                total.ledger = total.ledger.saturating_add(flow.amount);
            }
        }
        for flow in &found.flows {
            if flow.is_transfer_from(payer) {
                let total = moved.entry(rail.asset_id(Some(&flow.token))).or_default();
                total.chain = total.chain.saturating_add(flow.amount);
            }
        }
        for (asset, total) in moved {
            tally.compare(payment, &asset, total);
        }
        Ok(tally)
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.checked += other.checked;
        self.differences.extend(other.differences);
        for (asset, total) in other.totals {
            self.totals.entry(asset).or_default().add(total);
        }
    }
}
