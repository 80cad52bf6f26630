//! The commands on one payment.

use std::time::Duration;

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::milestone::Milestone;
use agentpay_protocol::short_id::{IdKind, ShortId};
use agentpay_protocol::shown::Style;
use agentpay_protocol::view::{ApprovalRequest, Payment, Status};
use agentpay_protocol::{Result, Wei};
use clap::Subcommand;
use uuid::Uuid;

use super::receipt;
use crate::input;
use crate::output::Output;
use crate::output::progress::Progress;
use crate::payment::wait::{self, WaitOptions};
use crate::payment::{attachment, invoice, view};

#[derive(Subcommand)]
#[command(defer = true)]
pub enum PaymentCommand {
    /// Show a payment as it stands
    Show {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// Also show the signed transaction, which anybody can send
        #[arg(long)]
        reveal_raw_tx: bool,
        /// Also show the signature
        #[arg(long)]
        reveal_signature: bool,
    },
    /// Wait for a payment to be approved and mined
    Wait {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// confirmed or final. Exit with 0 only if it gets that far, and with 1 if the time runs out
        #[arg(long, value_name = "STATE", value_parser = input::word::<Milestone>)]
        until: Option<Milestone>,
        /// How long to wait
        #[arg(long, default_value_t = 300, value_name = "SECONDS")]
        timeout: u64,
        /// Wait until its block is final, but exit with 0 even if the time runs out. Scripts want --until
        #[arg(long = "final", conflicts_with = "until")]
        until_final: bool,
    },
    /// Pay a reservation. A repeat pays nothing more
    Execute {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
        /// How long to wait for a person
        #[arg(long, default_value_t = 300, value_name = "SECONDS")]
        approval_timeout: u64,
    },
    /// Print a record of it that anybody can check against the chain
    Receipt {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
    },
    /// Save the invoice that was attached to it
    Invoice {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// Where to write it
        #[arg(long, short, value_name = "FILE")]
        output: std::path::PathBuf,
    },
    /// Attach a receipt, or another file of up to 4 MB, to a payment that was made
    Attach {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// The file
        file: std::path::PathBuf,
    },
    /// Save a file that was attached with `payment attach`
    Attachment {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// Where to write it
        #[arg(long, short, value_name = "FILE")]
        output: std::path::PathBuf,
        /// The attachment's name, where there are several
        #[arg(long)]
        name: Option<String>,
    },
    /// For the admin: add a note, or file it under another category. An empty text removes either
    Edit {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// The note
        #[arg(long, allow_hyphen_values = true, required_unless_present = "category")]
        note: Option<String>,
        /// The new category
        #[arg(long)]
        category: Option<String>,
    },
    /// Withdraw a request or a reservation, or replace a signed payment with an empty transaction
    #[command(visible_alias = "release")]
    Cancel {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
    },
    /// Replace a payment that is not mined with one that pays higher fees
    SpeedUp {
        /// The payment's id, or a unique beginning of it
        id: ShortId,
        /// The new fee cap [default: from current fees, and high enough to replace the transaction]
        #[arg(long, value_name = "WEI")]
        max_fee_per_gas_wei: Option<Wei>,
        /// The new tip [default: from current fees, and high enough to replace the transaction]
        #[arg(long, value_name = "WEI")]
        max_priority_fee_per_gas_wei: Option<Wei>,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
    },
}

pub(super) fn await_outcome(
    mut client: Client,
    payment: Payment,
    options: WaitOptions,
    as_json: bool,
) -> Result<Output> {
    let payment = wait::follow(&mut client, payment, options, as_json, view::outcome)?;
    let output = view::outcome(&payment, &Style::default());
    Ok(wait::acknowledged(output, client, payment))
}

fn cancel(mut client: Client, id: Uuid, no_wait: bool, as_json: bool) -> Result<Output> {
    let payment: Payment = client.call(Call::Cancel { payment_id: id })?;
    if payment.is_in_flight() {
        return Ok(view::cancellation(&payment, &Style::default()));
    }
    let options = WaitOptions::for_sending(no_wait, Duration::ZERO);
    let payment = wait::follow(&mut client, payment, options, as_json, view::cancellation)?;
    let output = view::cancellation(&payment, &Style::default());
    if payment.status == Status::Cancelled {
        return Ok(wait::acknowledged(output, client, payment));
    }
    Ok(output)
}

fn show(mut client: Client, payment_id: Uuid, style: &Style) -> Result<Output> {
    let payment: Payment = client.call(Call::Payment { payment_id })?;
    let mut approved_by = Vec::new();
    if let Some(approval_request_id) = payment.approval_request_id {
        let request: ApprovalRequest = client.call(Call::Request { approval_request_id, timeout_ms: 0 })?;
        approved_by = request.approved_by;
    }
    Ok(view::record(&payment, style, &approved_by))
}

/// A wait without `--until`. Its exit status is 0 even if the time runs out, so it warns when that happens.
fn wait_leniently(
    mut client: Client,
    payment: Payment,
    goal: Milestone,
    timeout: Duration,
    as_json: bool,
) -> Result<Output> {
    let payment =
        wait::follow(&mut client, payment, WaitOptions::within(goal, timeout), as_json, view::outcome)?;
    if goal.is_ahead_of(&payment) && payment.status != Status::PendingApproval {
        let goal = variant_name(&goal);
        let message = format!(
            "the payment is not {goal} yet, although the exit status is 0; with --until {goal} it would be 1"
        );
        Progress::Warning { message: &message }.print(as_json, &format!("warning: {message}"));
    }
    Ok(wait::acknowledged(view::outcome(&payment, &Style::default()), client, payment))
}

impl PaymentCommand {
    fn id(&self) -> ShortId {
        match self {
            Self::Show { id, .. }
            | Self::Wait { id, .. }
            | Self::Execute { id, .. }
            | Self::Receipt { id }
            | Self::Invoice { id, .. }
            | Self::Attach { id, .. }
            | Self::Attachment { id, .. }
            | Self::Edit { id, .. }
            | Self::Cancel { id, .. }
            | Self::SpeedUp { id, .. } => *id,
        }
    }
}

pub fn run(mut client: Client, command: PaymentCommand, as_json: bool) -> Result<Output> {
    let id = client.expand(IdKind::Payment, command.id())?;
    match command {
        PaymentCommand::Show { reveal_raw_tx, reveal_signature, .. } => {
            show(client, id, &Style { reveal_raw_tx, reveal_signature, ..Style::default() })
        }
        PaymentCommand::Wait { until, timeout, until_final, .. } => {
            let payment = client.call(Call::Payment { payment_id: id })?;
            let timeout = Duration::from_secs(timeout);
            match until {
                Some(goal) => wait::require(client, payment, goal, timeout, as_json),
                None if until_final => wait_leniently(client, payment, Milestone::Final, timeout, as_json),
                None => wait_leniently(client, payment, Milestone::Confirmed, timeout, as_json),
            }
        }
        PaymentCommand::Execute { no_wait, approval_timeout, .. } => {
            let payment = client.call(Call::Execute { payment_id: id })?;
            let options = WaitOptions::for_sending(no_wait, Duration::from_secs(approval_timeout));
            await_outcome(client, payment, options, as_json)
        }
        PaymentCommand::Receipt { .. } => receipt::show(&mut client, id),
        PaymentCommand::Invoice { output, .. } => invoice::save(&mut client, id, &output),
        PaymentCommand::Attach { file, .. } => attachment::attach(&mut client, id, &file),
        PaymentCommand::Attachment { output, name, .. } => attachment::save(&mut client, id, name, &output),
        PaymentCommand::Edit { note, category, .. } => {
            let payment = client.call(Call::Annotate { payment_id: id, note, category })?;
            Ok(view::record(&payment, &Style::default(), &[]))
        }
        PaymentCommand::Cancel { no_wait, .. } => cancel(client, id, no_wait, as_json),
        PaymentCommand::SpeedUp { max_fee_per_gas_wei, max_priority_fee_per_gas_wei, no_wait, .. } => {
            let call = Call::SpeedUp { payment_id: id, max_fee_per_gas_wei, max_priority_fee_per_gas_wei };
            let payment = client.call(call)?;
            wait::show_sent(&mut client, payment, no_wait, as_json)
        }
    }
}
