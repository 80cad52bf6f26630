//! `admin reconcile`: the comparison of ledger and chain.

use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::call::Call;
use agentpay_protocol::reconcile::{DifferenceKind, OutsideSpend, Report};
use agentpay_protocol::{Code, Error, Result};
use clap::Args;
use serde_json::json;

use crate::context::Context;
use crate::output::Output;
use crate::render;

#[derive(Args)]
pub struct Reconcile {
    /// Only this network
    #[arg(long)]
    network: Option<String>,
    /// Take the spends that the ledger lacks into the limits and the books, and let signing go on
    #[arg(long)]
    adopt: bool,
    /// Let signing go on without them. They then count in no limit
    #[arg(long, conflicts_with = "adopt")]
    dismiss: bool,
}

fn spends(heading: &str, spends: &[OutsideSpend]) -> Option<String> {
    let columns = ["network", "amount", "asset", "counterparty", "tx_hash_hex"];
    (!spends.is_empty()).then(|| format!("{heading}\n{}", render::table(&json!(spends), &columns, "")))
}

fn text(report: &Report, dismiss: bool) -> String {
    let totals = ["network", "wallet", "asset_id", "ledger_wei", "chain_wei"];
    let differences = ["network", "kind", "payment_id", "message"];
    let mut parts = vec![format!("{} transactions were compared.", report.checked)];
    if !report.totals.is_empty() {
        parts.push(render::table(&json!(report.totals), &totals, ""));
    }
    parts.extend(spends("Adopted:", &report.adopted));
    parts.extend(spends("Dismissed:", &report.dismissed));
    parts.extend(spends("The ledger lacks:", &report.missing));
    let if_none = if dismiss { "No difference is left to act on." } else { "The ledger matches the chain." };
    parts.push(render::table(&json!(report.differences), &differences, if_none));
    parts.join("\n") + &render::lines(&json!(report.warnings), "warning: ")
}

fn hint(report: &Report) -> Option<&'static str> {
    let has = |kind| report.differences.iter().any(|difference| difference.kind == kind);
    if has(DifferenceKind::Unchecked) {
        Some("save an endpoint that answers and run it again; --dismiss lets signing go on unchecked")
    } else if has(DifferenceKind::OutsidePending) {
        Some("run `agentpay admin reconcile --adopt` once those transactions are mined")
    } else if report.missing.is_empty() && has(DifferenceKind::LostCommits) {
        Some("run `agentpay admin reconcile --adopt`, without --network")
    } else if !report.missing.is_empty() {
        Some(
            "if those are your payments, add --adopt; if not, the key is stolen, so run `agentpay admin drain`",
        )
    } else if has(DifferenceKind::OutsideNonce) {
        Some("save an endpoint with old state and add --adopt; --dismiss lets signing go on without them")
    } else {
        None
    }
}

pub fn run(context: &Context, Reconcile { network, adopt, dismiss }: Reconcile) -> Result<Output> {
    let call = if adopt {
        AdminCall::Adopt { network }
    } else if dismiss {
        AdminCall::Dismiss { network }
    } else {
        AdminCall::Reconcile { network }
    };
    let report: Report = context.admin()?.call(Call::Admin(call))?;
    let output = Output::new(json!(report), text(&report, dismiss));
    if report.ok {
        return Ok(output);
    }
    let message = format!("the ledger and the chain differ in {} place(s)", report.differences.len());
    let hint = hint(&report).map(String::from);
    Ok(output.failing(&Error { hint, ..Error::new(Code::CheckFailed, message) }))
}
