//! Waits on a payment: for a person, for its nonce, and for its receipt.

use std::io::{IsTerminal, Write};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use agentpay_protocol::Result;
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::shown::{approval_command, extend};
use agentpay_protocol::view::{Payment, Status};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use crate::output::Output;

pub const RECEIPT: Duration = Duration::from_secs(30);
/// A little over the two minutes for which a reserved nonce can hold a payment back.
const NONCE: Duration = Duration::from_secs(150);
const FIRST_OFFER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    /// A person has decided.
    Decided,
    /// A node has been given the transaction.
    Offered,
    Mined,
    Final,
}

#[derive(Clone, Copy)]
pub struct Patience {
    pub until: Until,
    pub approval: Duration,
    pub receipt: Duration,
    /// For all of it together.
    pub overall: Option<Duration>,
}

impl Patience {
    pub fn for_sending(no_wait: bool, approval: Duration) -> Self {
        let (until, receipt) = if no_wait { (Until::Offered, FIRST_OFFER) } else { (Until::Mined, RECEIPT) };
        Self { until, approval, receipt, overall: None }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Person,
    Signing,
    Receipt,
    Finality,
}

fn phase(payment: &Payment, until: Until) -> Option<Phase> {
    let offered = payment.transaction.as_ref().is_some_and(|tx| tx.offered);
    match payment.status {
        _ if payment.is_final => None,
        Status::PendingApproval => Some(Phase::Person),
        _ if until == Until::Decided => None,
        Status::Approved if payment.reserved => None,
        Status::Approved => Some(Phase::Signing),
        Status::Signed if payment.failure.is_some() => None,
        Status::Signed | Status::Broadcast => (until != Until::Offered || !offered).then_some(Phase::Receipt),
        _ => (until == Until::Final).then_some(Phase::Finality),
    }
}

type Show = dyn Fn(Option<&Payment>) -> Output + Send + Sync;

pub struct Waiter {
    json: bool,
    latest: Arc<Mutex<Option<Payment>>>,
    spinner: Option<ProgressBar>,
}

impl Waiter {
    /// From now on, a signal to stop makes `show` print the payment as it stands.
    pub fn new(json: bool, show: Arc<Show>) -> Result<Self> {
        let spinner = (!json && std::io::stderr().is_terminal()).then(ProgressBar::new_spinner);
        let waiter = Self { json, latest: Arc::default(), spinner };
        let (latest, spinner) = (Arc::clone(&waiter.latest), waiter.spinner.clone());
        crate::output::on_signal(json, move || {
            spinner.iter().for_each(ProgressBar::finish_and_clear);
            show(latest.lock().unwrap_or_else(PoisonError::into_inner).as_ref())
        })?;
        Ok(waiter)
    }

    pub fn note(&self, payment: &Payment) {
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = Some(payment.clone());
    }

    fn tell(&self, event: &str, keys: Value, text: String) {
        if let Some(spinner) = &self.spinner {
            spinner.enable_steady_tick(Duration::from_millis(100));
            return spinner.set_message(text);
        }
        let mut line = json!({ "event": event });
        extend(&mut line, keys);
        let _ = if self.json {
            writeln!(std::io::stderr(), "{line}")
        } else {
            writeln!(std::io::stderr(), "{text}")
        };
    }

    fn announce(&self, payment: &Payment, phase: Phase, patience: Patience) {
        let id = payment.payment_id;
        match (phase, &payment.transaction) {
            (Phase::Person, _) => {
                let keys = json!({ "approvalRequestId": id, "payment_id": id });
                self.tell(
                    "manualApprovalPending",
                    keys,
                    format!("Waiting for a person to run: {}", approval_command(payment)),
                );
            }
            (Phase::Signing, _) if payment.approval_request_id.is_none() => {
                self.tell(
                    "noncePending",
                    json!({ "payment_id": id }),
                    "Waiting for a reserved nonce to be used or released".into(),
                );
            }
            (Phase::Receipt, Some(tx)) if patience.until != Until::Offered => {
                let keys =
                    json!({ "txHash": tx.hash, "timeoutMs": patience.receipt.as_millis(), "payment_id": id });
                self.tell("onchainReceiptPending", keys, format!("Waiting for the receipt of {}", tx.hash));
            }
            _ => {}
        }
    }

    /// Returns the payment when there is nothing more to wait for, or when the time is up.
    pub fn follow(&self, client: &mut Client, mut payment: Payment, patience: Patience) -> Result<Payment> {
        let (started, mut current, mut since, mut announced) = (Instant::now(), None, Instant::now(), false);
        while let Some(phase) = phase(&payment, patience.until) {
            self.note(&payment);
            if current.replace(phase) != Some(phase) {
                (since, announced) = (Instant::now(), false);
            }
            if !announced && (phase != Phase::Receipt || payment.transaction.is_some()) {
                self.announce(&payment, phase, patience);
                announced = true;
            }
            let allowed = match phase {
                Phase::Person => patience.approval,
                Phase::Signing => NONCE,
                Phase::Receipt | Phase::Finality => patience.receipt,
            };
            let left = patience.overall.map_or(allowed.saturating_sub(since.elapsed()), |overall| {
                overall.saturating_sub(started.elapsed())
            });
            if phase == Phase::Signing && !payment.broadcast {
                let signed = client.call(Call::Collect { payment_id: payment.payment_id })?;
                payment = Payment { replayed: payment.replayed, ..signed };
                break;
            }
            if left.as_millis() == 0 {
                break;
            }
            payment = client.next_of(&payment, left)?;
        }
        self.note(&payment);
        self.conclude(&payment, patience, current);
        Ok(payment)
    }

    fn conclude(&self, payment: &Payment, patience: Patience, last_phase: Option<Phase>) {
        if self.spinner.is_some() || patience.until == Until::Offered || !self.json {
            return;
        }
        match (&payment.receipt, &payment.transaction) {
            (Some(receipt), _) => {
                let status = if receipt.success { "success" } else { "reverted" };
                let (block, index) = (receipt.block_number.to_string(), receipt.transaction_index);
                self.tell("onchainReceipt", json!({ "txHash": receipt.tx_hash, "blockNumber": block, "transactionIndex": index, "status": status }), String::new());
            }
            (None, Some(tx)) if last_phase == Some(Phase::Receipt) && payment.failure.is_none() => {
                self.tell(
                    "onchainReceiptTimeout",
                    json!({ "txHash": tx.hash, "timeoutMs": patience.receipt.as_millis() }),
                    String::new(),
                );
            }
            _ => {}
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.spinner.iter().for_each(ProgressBar::finish_and_clear);
    }
}

/// Tells the daemon, once the output is written, that an equal request is no longer a retry.
pub fn acknowledged(output: Output, mut client: Client, payment: &Payment) -> Output {
    let payment = payment.clone();
    Output { then: Some(Box::new(move || client.acknowledge(&payment))), ..output }
}
