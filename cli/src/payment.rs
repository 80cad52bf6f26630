//! The commands on one payment.

use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::shown::Style;
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result, Wei};
use clap::Subcommand;
use uuid::Uuid;

use crate::context::Context;
use crate::output::Output;
use crate::wait::{self, Patience, Until, Waiter};
use crate::{payment_output, receipt};

#[derive(Subcommand)]
#[command(defer = true)]
pub enum PaymentCommand {
    /// Show a payment as it stands
    Show {
        /// The payment's id
        id: Uuid,
        /// Also show the signed transaction, which anybody can send
        #[arg(long)]
        reveal_raw_tx: bool,
        /// Also show the signature
        #[arg(long)]
        reveal_signature: bool,
    },
    /// Wait until a payment is decided and mined
    Wait {
        /// The payment's id
        id: Uuid,
        /// How long to wait
        #[arg(long, default_value_t = 300, value_name = "SECONDS")]
        timeout: u64,
        /// Wait on until its block is final
        #[arg(long = "final")]
        until_final: bool,
    },
    /// Pay a reservation. A repeat pays nothing more
    Execute {
        /// The payment's id
        id: Uuid,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
        /// How long to wait for a person
        #[arg(long, default_value_t = 300, value_name = "SECONDS")]
        approval_timeout: u64,
    },
    /// Print a record of it that anybody can check against the chain
    Receipt {
        /// The payment's id
        id: Uuid,
    },
    /// Save the invoice that was attached to it
    Invoice {
        /// The payment's id
        id: Uuid,
        /// Where to write it
        #[arg(long, short, value_name = "FILE")]
        output: std::path::PathBuf,
    },
    /// For the admin: add a note, or file it under another category. An empty text removes either
    Edit {
        /// The payment's id
        id: Uuid,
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
        /// The payment's id
        id: Uuid,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
    },
    /// Replace a payment that is not mined with one that pays higher fees
    SpeedUp {
        /// The payment's id
        id: Uuid,
        /// The new fee cap [default: the market's, and enough to replace it]
        #[arg(long, value_name = "WEI")]
        max_fee_per_gas_wei: Option<Wei>,
        /// The new tip [default: the market's, and enough to replace it]
        #[arg(long, value_name = "WEI")]
        max_priority_fee_per_gas_wei: Option<Wei>,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
    },
}

/// Follows a payment that a command has in hand, and shows it with `show`.
pub fn follow(
    context: &Context,
    mut client: Client,
    payment: Payment,
    patience: Patience,
    show: fn(&Payment, &Style) -> Output,
) -> Result<(Output, Payment, Client)> {
    let interrupted = move |payment: Option<&Payment>| {
        payment.map_or_else(
            || Error::new(Code::Cancelled, "the command was stopped").into(),
            |payment| show(payment, &Style::default()),
        )
    };
    let id = payment.payment_id;
    let waiter = Waiter::new(context.global.json, Arc::new(interrupted))?;
    let payment = waiter.follow(&mut client, payment, patience).map_err(|error| error.payment(id))?;
    Ok((show(&payment, &Style::default()), payment, client))
}

pub fn run(context: &Context, mut client: Client, command: PaymentCommand) -> Result<Output> {
    match command {
        PaymentCommand::Show { id, reveal_raw_tx, reveal_signature } => {
            let style = Style { reveal_raw_tx, reveal_signature, ..Style::default() };
            Ok(payment_output::shown(&client.call(Call::Payment { payment_id: id })?, &style))
        }
        PaymentCommand::Wait { id, timeout, until_final } => {
            let (until, time) =
                (if until_final { Until::Final } else { Until::Mined }, Duration::from_secs(timeout));
            let first: Payment = client.call(Call::Payment { payment_id: id })?;
            let patience = Patience { until, approval: time, receipt: time, overall: Some(time) };
            let (output, payment, client) =
                follow(context, client, first, patience, payment_output::outcome)?;
            Ok(wait::acknowledged(output, client, &payment))
        }
        PaymentCommand::Execute { id, no_wait, approval_timeout } => {
            let (first, patience) = (
                client.call(Call::Execute { payment_id: id })?,
                Patience::for_sending(no_wait, Duration::from_secs(approval_timeout)),
            );
            let (output, payment, client) =
                follow(context, client, first, patience, payment_output::outcome)?;
            Ok(wait::acknowledged(output, client, &payment))
        }
        PaymentCommand::Receipt { id } => receipt::show(&mut client, id),
        PaymentCommand::Invoice { id, output } => receipt::save_invoice(&mut client, id, &output),
        PaymentCommand::Edit { id, note, category } => Ok(payment_output::shown(
            &client.call(Call::Annotate { payment_id: id, note, category })?,
            &Style::default(),
        )),
        PaymentCommand::Cancel { id, no_wait } => {
            let first = client.call(Call::Cancel { payment_id: id })?;
            let (output, payment, client) = follow(
                context,
                client,
                first,
                Patience::for_sending(no_wait, Duration::ZERO),
                payment_output::cancellation,
            )?;
            Ok(if payment.status == Status::Cancelled {
                wait::acknowledged(output, client, &payment)
            } else {
                output
            })
        }
        PaymentCommand::SpeedUp { id, max_fee_per_gas_wei, max_priority_fee_per_gas_wei, no_wait } => {
            let first = client.call(Call::SpeedUp {
                payment_id: id,
                max_fee_per_gas_wei,
                max_priority_fee_per_gas_wei,
            })?;
            Ok(follow(
                context,
                client,
                first,
                Patience::for_sending(no_wait, Duration::ZERO),
                payment_output::outcome,
            )?
            .0)
        }
    }
}
