//! Compares the ledger with the chain, and names each difference.

use std::collections::{BTreeMap, BTreeSet};

use agentpay_chain::address::{NATIVE_ASSET, asset_id, checksummed, parse_address, parse_hash};
use agentpay_chain::calldata::FlowKind;
use agentpay_chain::node::At;
use agentpay_chain::{Address, Node, effects, fees};
use agentpay_ledger::{Lane, Network, Payment, Stage};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Result, U256};
use futures_util::future::try_join_all;
use serde_json::{Value, json};

use crate::pay::plan::{self, Plan};
use crate::{Engine, names};

/// Nonces looked at in one step.
const STRIDE: u64 = 16;
const FEES: &str = "fees";

#[derive(Default)]
struct Tally {
    checked: usize,
    differences: Vec<Value>,
    /// What the ledger and the chain say was paid, by asset.
    totals: BTreeMap<String, (U256, U256)>,
}

impl Tally {
    fn differ(&mut self, kind: &str, payment: Option<&Payment>, message: String) {
        self.differences.push(
            json!({ "kind": kind, "payment_id": payment.map(|payment| payment.id), "message": message }),
        );
    }

    fn compare(&mut self, payment: &Payment, asset: &str, ledger: U256, chain: U256) {
        let total = self.totals.entry(asset.into()).or_default();
        *total = (total.0.saturating_add(ledger), total.1.saturating_add(chain));
        if ledger != chain {
            self.differ(
                "amount",
                Some(payment),
                format!("the ledger has {ledger} base units of {asset}, and the chain {chain}"),
            );
        }
    }

    async fn check(node: &Node, wallet: Address, payment: &Payment) -> Result<Self> {
        let mut tally = Self { checked: 1, ..Self::default() };
        let (Some(mined), Plan::Transaction { flows, simulated, message, .. }) =
            (&payment.mined, plan::of(payment)?)
        else {
            return Ok(tally);
        };
        let Some(receipt) = node.receipt(parse_hash(&mined.receipt.tx_hash)?).await? else {
            tally.differ(
                "missing",
                Some(payment),
                format!("the ledger has {} as mined, and the node has no receipt", mined.receipt.tx_hash),
            );
            return Ok(tally);
        };
        if (receipt.status == 1) != mined.receipt.success
            || receipt.block_hash.to_string() != mined.receipt.block_hash
        {
            tally.differ(
                "receipt",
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

    fn absorb(&mut self, other: Self) {
        self.checked += other.checked;
        self.differences.extend(other.differences);
        for (asset, (ledger, chain)) in other.totals {
            let total = self.totals.entry(asset).or_default();
            *total = (total.0.saturating_add(ledger), total.1.saturating_add(chain));
        }
    }
}

impl Engine {
    /// The lanes that were used, and every wallet on the networks where something can be spent.
    pub(crate) async fn lanes_in_use(&self, only: Option<&str>) -> Result<BTreeSet<Lane>> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let only = only.map(|name| names::network(settings, name)).transpose()?;
        let mut lanes: BTreeSet<Lane> = self.ledger.run(|tx| tx.lanes()).await?.into_iter().collect();
        for agent in settings.agents.iter().filter(|agent| agent.parent.is_none()) {
            let networks =
                crate::report::networks_in_use(&config, &settings.payer(agent)).into_iter().chain(only);
            lanes.extend(
                networks.map(|network| Lane { wallet: agent.wallet.clone(), network: network.id.clone() }),
            );
        }
        lanes.retain(|lane| {
            settings.network(&lane.network).is_some() && only.is_none_or(|only| only.id == lane.network)
        });
        Ok(lanes)
    }

    pub(crate) async fn reconcile(&self, only: Option<&str>) -> Result<Value> {
        let config = self.ledger.config();
        let (mut checked, mut differences, mut totals) = (0, Vec::new(), Vec::new());
        for lane in self.lanes_in_use(only).await? {
            let network = names::stored_network(&config.settings, &lane.network)?;
            let mut tally = Tally::default();
            if let Err(error) = self.reconcile_lane(&lane, network, &mut tally).await {
                tally.differ("unchecked", None, format!("the comparison could not be finished: {error}"));
            }
            let place = |mut row: Value| {
                (row["network"], row["wallet"]) = (json!(network.key()), json!(checksummed(&lane.wallet)));
                row
            };
            checked += tally.checked;
            differences.extend(tally.differences.into_iter().map(place));
            let total = |(asset, (ledger, chain)): (String, (U256, U256))| json!({ "asset_id": asset, "ledger_wei": ledger.to_string(), "chain_wei": chain.to_string() });
            totals.extend(tally.totals.into_iter().map(total).map(place));
        }
        let (agrees, is_whole) = (
            differences.is_empty(),
            only.is_none() && differences.iter().all(|it| it["kind"] != "unchecked"),
        );
        let detail = json!({ "checked": checked, "differences": differences.len() });
        let concluding = self.ledger.run(move |tx| {
            tx.audit("admin", "reconciled", detail)?;
            let mut settings = tx.config().settings.clone();
            // After a restore, differences leave an ordinary freeze, which the admin can end once they are read.
            if let Some(was_frozen) = settings.frozen_before_restore.take().filter(|_| is_whole) {
                settings.frozen = was_frozen || !agrees;
                tx.set_settings(settings, None)?;
            }
            Ok(tx.config().settings.frozen)
        });
        let reply = json!({ "ok": agrees, "checked": checked, "differences": differences, "totals": totals, "frozen": concluding.await? });
        Ok(reply)
    }

    async fn reconcile_lane(&self, lane: &Lane, network: &Network, tally: &mut Tally) -> Result<()> {
        let (node, wallet) = (self.trusted_node(network)?, parse_address(&lane.wallet)?);
        let count = node.nonce(wallet, At::Latest).await?;
        let key = lane.clone();
        let state = self.ledger.run(move |tx| tx.lane(&key)).await?;
        if count < state.final_count {
            tally.differ(
                "chain_behind",
                None,
                format!("the ledger has {} final transactions, and the node {count}", state.final_count),
            );
        }
        let has_a_past =
            self.ledger.config().settings.wallet(&lane.wallet).is_some_and(|wallet| wallet.imported);
        let first = state.first_count.unwrap_or(if has_a_past { count } else { 0 });
        let mut unknown: Vec<(u64, u64)> = Vec::new();
        for start in (first..count.max(state.final_count)).step_by(STRIDE as usize) {
            let key = lane.clone();
            let stages =
                [Stage::Closed, Stage::Allowing, Stage::Mined, Stage::Sending, Stage::Unsent, Stage::Yielded];
            let in_stride = move |tx: &mut agentpay_ledger::Tx| {
                stages
                    .into_iter()
                    .map(|stage| {
                        tx.in_lane(&key, stage, Some(start.saturating_sub(1)..start + STRIDE), 4_096)
                    })
                    .collect::<Result<Vec<_>>>()
            };
            let payments = self.ledger.run(in_stride).await?.concat();
            let mined = || payments.iter().filter(|payment| payment.mined.is_some());
            let checks = mined()
                .filter(|payment| payment.nonce >= Some(start))
                .map(|payment| Tally::check(&node, wallet, payment));
            try_join_all(checks).await?.into_iter().for_each(|one| tally.absorb(one));
            for nonce in start..count.min(start + STRIDE) {
                if mined().any(|payment| {
                    payment.nonce.is_some_and(|first| (first..first + payment.nonce_span()).contains(&nonce))
                }) {
                    continue;
                }
                match (
                    payments.iter().find(|payment| payment.nonce == Some(nonce) && !payment.is_final),
                    unknown.last_mut(),
                ) {
                    (Some(open), _) => tally.differ(
                        "unsettled",
                        Some(open),
                        format!("nonce {nonce} is used on chain, and the ledger does not yet know by what"),
                    ),
                    (None, Some((_, last))) if *last + 1 == nonce => *last = nonce,
                    (None, _) => unknown.push((nonce, nonce)),
                }
            }
        }
        for (first, last) in unknown {
            let nonces = if first == last {
                format!("nonce {first} was")
            } else {
                format!("nonces {first} to {last} were")
            };
            tally.differ(
                "outside_nonce",
                None,
                format!("{nonces} used by transactions that this ledger did not sign"),
            );
        }
        Ok(())
    }
}
