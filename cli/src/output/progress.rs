//! Progress on standard error: a line of text, or with `--json` a line of JSON.

use std::io::Write;

use agentpay_protocol::reply::IncomingGap;
use serde::Serialize;
use serde_json::Value;
use uuid::Uuid;

use super::{compact, render};

/// The camelCase names are those of AgentPay SDK.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "camelCase")]
pub enum Progress<'a> {
    ManualApprovalPending {
        #[serde(rename = "approvalRequestId")]
        approval_request_id: Uuid,
        #[serde(skip_serializing_if = "Option::is_none")]
        payment_id: Option<Uuid>,
        /// How long the command waits for the decision.
        timeout_ms: u64,
    },
    NoncePending {
        payment_id: Uuid,
    },
    SignerPending {
        payment_id: Uuid,
    },
    #[serde(rename_all = "camelCase")]
    OnchainReceiptPending {
        tx_hash: &'a str,
        timeout_ms: u64,
        #[serde(rename = "payment_id", skip_serializing_if = "Option::is_none")]
        payment_id: Option<Uuid>,
    },
    /// For `rpc broadcast-raw` its values are the node's own JSON.
    #[serde(rename_all = "camelCase")]
    OnchainReceipt {
        tx_hash: &'a str,
        block_number: Value,
        transaction_index: Value,
        status: Value,
    },
    #[serde(rename_all = "camelCase")]
    OnchainReceiptTimeout {
        tx_hash: &'a str,
        timeout_ms: u64,
    },
    StepsPending {
        payment_id: Uuid,
    },
    FinalityPending {
        payment_id: Uuid,
    },
    IncomingIncomplete(&'a IncomingGap),
    Warning {
        message: &'a str,
    },
    MoneyRequested {
        link: &'a str,
    },
    BatchPlanned {
        run_id: &'a str,
        rows_to_pay: usize,
        warnings: &'a [String],
    },
}

impl Progress<'_> {
    pub fn print(&self, as_json: bool, text: &str) {
        if as_json {
            self.print_json();
        } else {
            let _ = writeln!(std::io::stderr(), "{}", render::harmless(text));
        }
    }

    /// Whether it tells something that the command's result will not.
    fn is_news(&self) -> bool {
        matches!(self, Self::IncomingIncomplete(_) | Self::MoneyRequested { .. })
    }

    pub fn print_json(&self) {
        if compact::is_on() && !self.is_news() {
            return;
        }
        let _ = writeln!(std::io::stderr(), "{}", render::json_line(self));
    }
}

pub fn millis(duration: std::time::Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

pub fn waiting_for_approval(request: Uuid, timeout: std::time::Duration) -> String {
    format!("Waiting up to {} s for a person to approve request {request}.", timeout.as_secs())
}
