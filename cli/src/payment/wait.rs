//! Waits on a payment: for a person, for its nonce, and for its receipt.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::external::WAITS_FOR_SIGNER;
use agentpay_protocol::milestone::Milestone;
use agentpay_protocol::shown::Style;
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use indicatif::ProgressBar;

use super::view;
use crate::output::progress::{Progress, millis, waiting_for_approval};
use crate::output::{Output, signal};

pub const RECEIPT_TIMEOUT: Duration = Duration::from_secs(30);
/// A little over the two minutes for which a reserved nonce can hold a payment back.
const NONCE_TIMEOUT: Duration = Duration::from_secs(150);
/// A blockhash lasts about a minute, and its last block must then become final.
const EXPIRY_TIMEOUT: Duration = Duration::from_secs(90);
const FIRST_OFFER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    /// A person has decided.
    Decided,
    /// A node has been given the transaction.
    Offered,
    Mined,
    Final,
}

/// What to wait for, and for how long.
#[derive(Clone, Copy)]
pub struct WaitOptions {
    pub until: Until,
    pub approval_timeout: Duration,
    pub receipt_timeout: Duration,
    /// For all of it together, in place of the others.
    pub overall_timeout: Option<Duration>,
}

impl WaitOptions {
    pub fn for_sending(no_wait: bool, approval_timeout: Duration) -> Self {
        Self {
            until: if no_wait { Until::Offered } else { Until::Mined },
            approval_timeout,
            receipt_timeout: if no_wait { FIRST_OFFER_TIMEOUT } else { RECEIPT_TIMEOUT },
            overall_timeout: None,
        }
    }

    /// One timeout for approval, mining and finality together.
    pub fn within(goal: Milestone, timeout: Duration) -> Self {
        Self {
            until: if goal == Milestone::Final { Until::Final } else { Until::Mined },
            approval_timeout: timeout,
            receipt_timeout: timeout,
            overall_timeout: Some(timeout),
        }
    }

    fn time_left(&self, phase: Phase, started: Instant, phase_started: Instant) -> Duration {
        if let Some(timeout) = self.overall_timeout {
            return timeout.saturating_sub(started.elapsed());
        }
        let timeout = match phase {
            Phase::Approval => self.approval_timeout,
            Phase::Signing => NONCE_TIMEOUT,
            Phase::Expiry => self.receipt_timeout.max(EXPIRY_TIMEOUT),
            Phase::SignerAway | Phase::Receipt | Phase::Arrival | Phase::Finality => self.receipt_timeout,
        };
        timeout.saturating_sub(phase_started.elapsed())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Approval,
    Signing,
    SignerAway,
    Receipt,
    Arrival,
    Expiry,
    Finality,
}

/// What the payment waits for, if the command waits for that too.
fn phase(payment: &Payment, until: Until) -> Option<Phase> {
    if payment.is_final {
        return None;
    }
    if payment.status == Status::PendingApproval {
        return Some(Phase::Approval);
    }
    if until == Until::Decided {
        return None;
    }
    let is_offered = payment.transaction.as_ref().is_some_and(|tx| tx.offered);
    let is_signer_away = payment.warnings.iter().any(|warning| warning == WAITS_FOR_SIGNER);
    match payment.status {
        Status::Approved if payment.reserved => None,
        Status::Approved if payment.broadcast && is_signer_away => Some(Phase::SignerAway),
        Status::Approved => Some(Phase::Signing),
        Status::Signed if payment.is_left_to_expire() && until != Until::Offered => Some(Phase::Expiry),
        Status::Signed if payment.failure.is_some() => None,
        Status::Signed | Status::Broadcast if until == Until::Offered && is_offered => None,
        Status::Broadcast if payment.is_in_flight() => Some(Phase::Arrival),
        Status::Signed | Status::Broadcast => Some(Phase::Receipt),
        _ if until == Until::Final => Some(Phase::Finality),
        _ => None,
    }
}

pub struct Waiter {
    as_json: bool,
    latest: Arc<Mutex<Option<Payment>>>,
    spinner: Option<ProgressBar>,
}

impl Waiter {
    /// From now on, a signal to stop prints what `if_stopped` makes of the payment as it stands.
    pub fn new(
        as_json: bool,
        if_stopped: impl FnOnce(Option<&Payment>) -> Output + Send + 'static,
    ) -> Result<Self> {
        let has_spinner = !as_json && std::io::stderr().is_terminal();
        let spinner = has_spinner.then(ProgressBar::new_spinner);
        let latest = Arc::default();
        let waiter = Self { as_json, latest: Arc::clone(&latest), spinner: spinner.clone() };
        signal::on_stop(as_json, move || {
            if let Some(spinner) = spinner {
                spinner.finish_and_clear();
            }
            if_stopped(latest.lock().unwrap_or_else(PoisonError::into_inner).as_ref())
        })?;
        Ok(waiter)
    }

    /// Keeps the payment for a signal to print.
    pub fn remember(&self, payment: &Payment) {
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = Some(payment.clone());
    }

    fn report(&self, progress: Progress, text: String) {
        match &self.spinner {
            Some(spinner) => {
                spinner.enable_steady_tick(Duration::from_millis(100));
                spinner.set_message(text);
            }
            None => progress.print(self.as_json, &text),
        }
    }

    fn announce(&self, payment: &Payment, phase: Phase, options: WaitOptions) {
        let id = payment.payment_id;
        match (phase, &payment.transaction) {
            (Phase::Approval, _) => {
                let timeout = options.approval_timeout;
                let progress = Progress::ManualApprovalPending {
                    approval_request_id: id,
                    payment_id: Some(id),
                    timeout_ms: millis(timeout),
                };
                if self.as_json || !timeout.is_zero() {
                    self.report(progress, waiting_for_approval(id, timeout));
                }
            }
            (Phase::Signing, _) if !payment.steps.is_empty() => {
                let text = format!("Taking the steps to {}", payment.summary.description);
                self.report(Progress::StepsPending { payment_id: id }, text);
            }
            (Phase::Arrival, _) => {
                let text = "Waiting for the money to arrive on the other network";
                self.report(Progress::StepsPending { payment_id: id }, text.into());
            }
            (Phase::Signing, _) if payment.approval_request_id.is_none() => {
                let text = "Waiting for a reserved nonce to be used or released";
                self.report(Progress::NoncePending { payment_id: id }, text.into());
            }
            (Phase::SignerAway, _) => {
                let text = "Waiting for the wallet's signer, which is unavailable";
                self.report(Progress::SignerPending { payment_id: id }, text.into());
            }
            (Phase::Receipt, Some(tx)) if options.until != Until::Offered => {
                let progress = Progress::OnchainReceiptPending {
                    tx_hash: &tx.hash,
                    timeout_ms: millis(options.receipt_timeout),
                    payment_id: Some(id),
                };
                self.report(progress, format!("Waiting for the receipt of {}", tx.hash));
            }
            (Phase::Expiry, Some(tx)) => {
                let time = if tx.user_operation.is_some() { "some minutes" } else { "about a minute" };
                let text = format!("Waiting until {} has expired, which takes {time}", tx.hash);
                self.report(Progress::FinalityPending { payment_id: id }, text);
            }
            (Phase::Finality, Some(tx)) => {
                let text = format!("Waiting until the block of {} is final", tx.hash);
                self.report(Progress::FinalityPending { payment_id: id }, text);
            }
            _ => {}
        }
    }

    /// Returns the payment when there is nothing more to wait for, or when the time is up.
    pub fn follow(&self, client: &mut Client, mut payment: Payment, options: WaitOptions) -> Result<Payment> {
        let started = Instant::now();
        let mut last_phase = None;
        let mut phase_started = started;
        let mut is_announced = false;
        while let Some(phase) = phase(&payment, options.until) {
            self.remember(&payment);
            if last_phase != Some(phase) {
                last_phase = Some(phase);
                phase_started = Instant::now();
                is_announced = false;
            }
            if !is_announced && (phase != Phase::Receipt || payment.transaction.is_some()) {
                self.announce(&payment, phase, options);
                is_announced = true;
            }
            if phase == Phase::Signing && !payment.broadcast {
                let signed = client.call(Call::Collect { payment_id: payment.payment_id })?;
                payment = Payment { replayed: payment.replayed, ..signed };
                break;
            }
            let time_left = options.time_left(phase, started, phase_started);
            if time_left.as_millis() == 0 {
                break;
            }
            payment = client.next_of(&payment, time_left)?;
        }
        self.remember(&payment);
        if self.as_json && options.until != Until::Offered {
            report_receipt(&payment, options, last_phase);
        }
        Ok(payment)
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if let Some(spinner) = &self.spinner {
            spinner.finish_and_clear();
        }
    }
}

fn report_receipt(payment: &Payment, options: WaitOptions, last_phase: Option<Phase>) {
    if let Some(receipt) = &payment.receipt {
        let status = if receipt.success { "success" } else { "reverted" };
        let progress = Progress::OnchainReceipt {
            tx_hash: &receipt.tx_hash,
            block_number: receipt.block_number.to_string().into(),
            transaction_index: receipt.transaction_index.into(),
            status: status.into(),
        };
        progress.print_json();
    } else if let Some(tx) = &payment.transaction
        && last_phase == Some(Phase::Receipt)
        && payment.failure.is_none()
    {
        let timeout_ms = millis(options.receipt_timeout);
        Progress::OnchainReceiptTimeout { tx_hash: &tx.hash, timeout_ms }.print_json();
    }
}

/// Follows a payment that a command has in hand. A signal to stop prints it with `show`.
pub fn follow(
    client: &mut Client,
    payment: Payment,
    options: WaitOptions,
    as_json: bool,
    show: fn(&Payment, &Style) -> Output,
) -> Result<Payment> {
    let waiter = Waiter::new(as_json, move |payment| match payment {
        Some(payment) => show(payment, &Style::default()),
        None => Error::new(Code::Cancelled, "the command was stopped").into(),
    })?;
    let id = payment.payment_id;
    waiter.follow(client, payment, options).map_err(|error| error.payment(id))
}

fn stopped_waiting(payment: &Payment, style: &Style) -> Output {
    let error = Error::new(Code::Timeout, "the command was stopped while it waited for the payment")
        .hint("this did not cancel the payment, so do not pay again; wait for it once more")
        .retryable(true);
    view::failed(payment, style, &error.payment(payment.payment_id))
}

/// Waits for the goal, and fails unless the payment reaches it in time.
pub fn require(
    mut client: Client,
    payment: Payment,
    goal: Milestone,
    timeout: Duration,
    as_json: bool,
) -> Result<Output> {
    let started = Instant::now();
    let id = payment.payment_id;
    let payment = follow(&mut client, payment, WaitOptions::within(goal, timeout), as_json, stopped_waiting)?;
    // That ends early where the next move is the agent's, which another process may still make.
    let time_left = timeout.saturating_sub(started.elapsed());
    let payment = client.wait_until(payment, goal, time_left).map_err(|error| error.payment(id))?;
    let output = match goal.failure(&payment) {
        Some(error) => view::failed(&payment, &Style::default(), &error),
        None => view::outcome(&payment, &Style::default()),
    };
    if goal.is_ahead_of(&payment) {
        // A script may answer this failure by running its transfer again, which must still be a retry.
        return Ok(output);
    }
    Ok(acknowledged(output, client, payment))
}

/// Follows a payment that is being sent, without waiting for a person, and shows what came of it.
pub fn show_sent(client: &mut Client, payment: Payment, no_wait: bool, as_json: bool) -> Result<Output> {
    let options = WaitOptions::for_sending(no_wait, Duration::ZERO);
    let payment = follow(client, payment, options, as_json, view::outcome)?;
    Ok(view::outcome(&payment, &Style::default()))
}

/// Tells the daemon, once the output is written, that an equal request is no longer a retry.
pub fn acknowledged(output: Output, mut client: Client, payment: Payment) -> Output {
    output.after_delivery(move || client.acknowledge(&payment))
}
