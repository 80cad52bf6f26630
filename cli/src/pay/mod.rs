//! The commands that make a transaction.

mod flags;
mod sign;
mod submit;

use std::path::PathBuf;

use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::link::Link;
use agentpay_protocol::shown::Style;
use agentpay_protocol::{Error, Result, Wei};
use clap::Args;
pub use flags::Request;
use flags::{Sending, Size, missing};
pub use sign::{Sign, sign};
pub use submit::{cut_off, dry_run, if_cut_off};

use crate::context::Context;
use crate::output::Output;
use crate::receipt;

#[derive(Args)]
pub struct Paying {
    /// A name or a chain id
    #[arg(long)]
    network: Option<String>,
    #[command(flatten)]
    size: Size,
    /// Only decide, and hold the budget for 5 minutes; then `payment execute` or `payment release`
    #[arg(long, conflicts_with = "dry_run")]
    reserve: bool,
    /// A file of at most 4 MB to keep with the payment
    #[arg(long, value_name = "FILE")]
    invoice: Option<PathBuf>,
    /// Send it, and wait up to 30 s for the receipt. Without this it is only signed
    #[arg(long)]
    broadcast: bool,
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    sending: Sending,
}

#[derive(Args)]
pub struct Transfer {
    /// An address, key or symbol
    #[arg(long)]
    token: Option<String>,
    /// An address, a contact, or an ethereum: link, which can stand for the network, token and amount too
    #[arg(long)]
    to: String,
    #[command(flatten)]
    paying: Paying,
}

#[derive(Args)]
pub struct TransferNative {
    /// An address or a contact
    #[arg(long)]
    to: String,
    #[command(flatten)]
    paying: Paying,
}

#[derive(Args)]
pub struct Approve {
    /// An address, key or symbol
    #[arg(long)]
    token: String,
    /// An address or a contact
    #[arg(long)]
    spender: String,
    #[command(flatten)]
    paying: Paying,
}

#[derive(Args)]
pub struct Broadcast {
    /// A name or a chain id
    #[arg(long)]
    network: Option<String>,
    /// An address or a contact
    #[arg(long, required_unless_present = "create")]
    to: Option<String>,
    /// Deploy --data-hex as a contract
    #[arg(long, conflicts_with = "to")]
    create: bool,
    /// How much of the network's own coin goes with it
    #[arg(long, default_value = "0", value_name = "WEI")]
    value_wei: Wei,
    /// The calldata
    #[arg(long, default_value = "0x", value_name = "HEX")]
    data_hex: String,
    /// Enclose an EIP-7702 delegation of the wallet to --delegate
    #[arg(long)]
    delegation_enabled: bool,
    /// The contract whose code the wallet would run
    #[arg(long, value_name = "ADDRESS")]
    delegate: Option<String>,
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    sending: Sending,
}

impl Paying {
    fn pay(
        self,
        context: &Context,
        counterparty: &str,
        operation: impl FnOnce(String, Quantity) -> Operation,
    ) -> Result<Output> {
        let link = Link::parse(counterparty)?;
        let network = self
            .network
            .or(link.as_ref().and_then(|link| link.chain_id).map(|id| id.to_string()))
            .ok_or_else(|| missing("--network"))?;
        let quantity = self.size.quantity(link.and_then(|link| link.amount))?;
        let mut spend = self.request.spend(network, operation(counterparty.into(), quantity))?;
        let (invoice, content) = self.invoice.as_deref().map(receipt::read_invoice).transpose()?.unzip();
        spend.labels.invoice = invoice;
        let style = Style { typed_counterparty: Some(counterparty.trim().into()), ..Style::default() };
        self.sending.submit(
            context,
            Spend { broadcast: self.broadcast, reserve: self.reserve, ..spend },
            style,
            content,
        )
    }
}

pub fn transfer(context: &Context, Transfer { token, to, paying }: Transfer) -> Result<Output> {
    match (token, Link::parse(&to)?) {
        (Some(token), _) | (None, Some(Link { token: Some(token), .. })) => {
            paying.pay(context, &to, |to, amount| Operation::Transfer { token, to, amount })
        }
        (None, Some(Link { amount: Some(_), .. })) => transfer_native(context, TransferNative { to, paying }),
        (None, _) => Err(missing("--token")),
    }
}

pub fn transfer_native(context: &Context, TransferNative { to, paying }: TransferNative) -> Result<Output> {
    paying.pay(context, &to, |to, amount| Operation::TransferNative { to, amount })
}

pub fn approve(context: &Context, Approve { token, spender, paying }: Approve) -> Result<Output> {
    paying.pay(context, &spender, |spender, amount| Operation::Approve { token, spender, amount })
}

/// `bare` is the top-level command. Like AgentPay SDK's, neither waits for a person.
pub fn broadcast(context: &Context, args: Broadcast, bare: bool) -> Result<Output> {
    let Broadcast {
        network,
        to,
        value_wei,
        data_hex,
        delegation_enabled,
        delegate,
        request,
        mut sending,
        ..
    } = args;
    if bare && (network.is_none() || sending.gas_limit.is_none() || sending.max_fee_per_gas_wei.is_none()) {
        return Err(Error::invalid("broadcast needs --network, --gas-limit and --max-fee-per-gas-wei")
            .hint("`agentpay tx broadcast` estimates gas and fees"));
    }
    sending.approval_timeout = 0;
    let spend = request.spend(
        network.unwrap_or_default(),
        Operation::Call { to, value_wei, data_hex, delegation_enabled, delegate },
    )?;
    sending.submit(
        context,
        Spend { broadcast: true, ..spend },
        Style { bare_broadcast: bare, ..Style::default() },
        None,
    )
}
