//! Bills, for an agent and for the admin.

mod text;

use std::path::PathBuf;
use std::time::Duration;

use agentpay_protocol::bill::{self, BillCall, BillStatus, BillTerms, File, PayBill};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::shown::Style;
use agentpay_protocol::view::Payment;
use agentpay_protocol::{Amount, Error, Result};
use clap::{Args, Subcommand};

use crate::context::Context;
use crate::input::word;
use crate::output::{AtomicFile, Output};
use crate::payment::wait::{self, WaitOptions};
use crate::payment::{invoice, view};

const APPROVAL_TIMEOUT_SECONDS: u64 = 300;

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Bill {
    /// Add one, by flags or from an e-invoice. Adding it again adds nothing
    Add(Box<Add>),
    /// List the pending bills, due soonest first, and then the latest paid or cancelled ones
    List {
        /// Only those that are pending, paid or cancelled
        #[arg(long, value_parser = word::<BillStatus>)]
        status: Option<BillStatus>,
        /// How many paid or cancelled bills to list [default: 20]
        #[arg(long)]
        limit: Option<u32>,
    },
    /// Show a bill, and save its file
    Show {
        /// The bill's id, or the start of it
        id: String,
        /// Write the bill's file here
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Pay a bill under the usual rules. Paying it again pays nothing more
    Pay(Box<Pay>),
    /// Take a bill out of the queue unpaid
    Cancel {
        /// The bill's id, or the start of it
        id: String,
    },
}

#[derive(Args)]
pub struct Add {
    /// An e-invoice in UBL or Factur-X XML. Any other file, such as a PDF, is only kept with the bill
    file: Option<PathBuf>,
    /// A name or a chain id [default: the active or only network]
    #[arg(long)]
    network: Option<String>,
    /// An address, key or symbol. For an invoice in USD, the default is the only dollar token
    #[arg(long)]
    token: Option<String>,
    /// An address, a contact, or an ENS or ERC-8004 name. Its address is fixed now
    #[arg(long)]
    to: Option<String>,
    /// In token units
    #[arg(long)]
    amount: Option<Amount>,
    /// The payee's invoice number
    #[arg(long, allow_hyphen_values = true)]
    reference: Option<String>,
    /// Such as 2027-01-31
    #[arg(long, value_name = "DATE")]
    due: Option<String>,
    /// Keep this file with the bill, without reading it
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    invoice: Option<PathBuf>,
    /// What it is for
    #[arg(long, allow_hyphen_values = true)]
    memo: Option<String>,
    /// A word to add payments up by
    #[arg(long)]
    category: Option<String>,
    /// For the admin: the wallet that owes it [default: the first]
    #[arg(long)]
    wallet: Option<String>,
}

#[derive(Args)]
pub struct Pay {
    /// The bill's id, or the start of it
    id: String,
    /// Pay only if this is the payee. Another agent's bill needs --to, --amount and --token
    #[arg(long)]
    to: Option<String>,
    /// Pay only if this is the amount
    #[arg(long)]
    amount: Option<Amount>,
    /// Pay only if this is the token
    #[arg(long)]
    token: Option<String>,
    /// Pay only if this is the network
    #[arg(long)]
    network: Option<String>,
    /// What it is for [default: the bill's memo]
    #[arg(long, allow_hyphen_values = true)]
    memo: Option<String>,
    /// A word to add payments up by [default: the bill's]
    #[arg(long)]
    category: Option<String>,
    /// For the admin: whose limits it spends from [default: the agent that added it, or else the home's]
    #[arg(long)]
    agent: Option<String>,
    /// Decide and simulate; sign and count nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not wait for the receipt
    #[arg(long)]
    no_wait: bool,
    /// How long to wait for a person [default: 300, and 0 for the admin]
    #[arg(long, value_name = "SECONDS")]
    approval_timeout: Option<u64>,
    // A bill's payment is always sent. Callers give this flag out of habit.
    #[arg(long = "broadcast", hide = true)]
    _broadcast: bool,
}

fn add(mut client: Client, args: Add, as_admin: bool) -> Result<Output> {
    let mut terms = BillTerms {
        wallet: args.wallet,
        network: args.network,
        token: args.token,
        to: args.to,
        amount: args.amount,
        reference: args.reference,
        due: args.due,
        memo: args.memo,
        category: args.category,
        file: None,
        keep_only: args.invoice.is_some(),
    };
    if let Some(path) = args.file.or(args.invoice) {
        let (label, content) = invoice::read_file(&path)?;
        client.upload(&content)?;
        terms.file = Some(label);
    }
    let bill: bill::Bill = client.call(Call::Bill(BillCall::Add(Box::new(terms)))).map_err(safe_to_repeat)?;
    Ok(text::show(&bill, if bill.replayed { "Already added" } else { "Added" }, as_admin))
}

fn safe_to_repeat(error: Error) -> Error {
    if error.detail::<bool>("outcome_unknown").is_none() {
        return error;
    }
    error.hint("run the same command again; a bill is added once and paid once").retryable(true)
}

fn show(mut client: Client, id: String, path: Option<PathBuf>, as_admin: bool) -> Result<Output> {
    let bill: bill::Bill = client.call(Call::Bill(BillCall::Show { bill: id }))?;
    let mut output = text::show(&bill, "Bill", as_admin);
    let Some(path) = path else { return Ok(output) };
    let file: File = client.call(Call::Bill(BillCall::File { bill: bill.bill_id.to_string() }))?;
    AtomicFile::open(&path)?.fill(&file.content_base64.0)?;
    output.text.push_str(&format!("\nWrote {}.", path.display()));
    Ok(output.with_key("output", path.display().to_string()))
}

fn pay(mut client: Client, args: Pay, as_admin: bool, as_json: bool) -> Result<Output> {
    let call = Call::Bill(BillCall::Pay(Box::new(PayBill {
        bill: args.id,
        agent: args.agent,
        to: args.to,
        amount: args.amount,
        token: args.token,
        network: args.network,
        memo: args.memo,
        category: args.category,
        dry_run: args.dry_run,
    })));
    if args.dry_run {
        return Ok(view::dry_run(&client.call(call)?));
    }
    let payment: Payment = client.call(call).map_err(safe_to_repeat)?;
    // The admin would be waiting for itself.
    let default_timeout = if as_admin { 0 } else { APPROVAL_TIMEOUT_SECONDS };
    let approval_timeout = Duration::from_secs(args.approval_timeout.unwrap_or(default_timeout));
    let options = WaitOptions::for_sending(args.no_wait, approval_timeout);
    let payment =
        wait::follow(&mut client, payment, options, as_json, view::outcome).map_err(safe_to_repeat)?;
    Ok(view::outcome(&payment, &Style::default()))
}

pub fn run(context: &Context, command: Bill, as_admin: bool) -> Result<Output> {
    let connect = || if as_admin { context.admin() } else { context.agent() };
    match command {
        Bill::Add(args) => add(connect()?, *args, as_admin),
        Bill::List { status, limit } => {
            let bills: Vec<bill::Bill> = connect()?.call(Call::Bill(BillCall::List { status, limit }))?;
            Ok(Output::new(&bills, text::table(&bills)))
        }
        Bill::Show { id, output } => show(connect()?, id, output, as_admin),
        Bill::Pay(args) => pay(connect()?, *args, as_admin, context.global.json),
        Bill::Cancel { id } => {
            let bill = connect()?.call(Call::Bill(BillCall::Cancel { bill: id }))?;
            Ok(text::show(&bill, "Cancelled", as_admin))
        }
    }
}
