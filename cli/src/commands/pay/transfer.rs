//! `transfer`, `transfer-native` and `approve`.

use std::path::PathBuf;

use agentpay_protocol::Result;
use agentpay_protocol::call::{Operation, Quantity};
use agentpay_protocol::payment_link::{LinkedNetwork, LinkedToken, PaymentLink};
use agentpay_protocol::shown::Style;
use clap::Args;

use super::flags::{AmountFlags, SpendFlags, TransactionFlags, missing};
use crate::compat;
use crate::context::Context;
use crate::network::NetworkFlag;
use crate::output::Output;
use crate::payment::invoice;

#[derive(Args)]
pub struct PaymentFlags {
    #[command(flatten)]
    network: NetworkFlag,
    #[command(flatten)]
    quantity: AmountFlags,
    /// Only decide, and hold the budget for 5 minutes; then `payment execute` or `payment release`
    #[arg(long, conflicts_with = "dry_run")]
    reserve: bool,
    /// A file of at most 4 MB to keep with the payment
    #[arg(long, value_name = "FILE")]
    invoice: Option<PathBuf>,
    /// Send it, and wait up to 30 s for the receipt. Without this it is only signed
    #[arg(long)]
    broadcast: bool,
    #[arg(skip)]
    public_memo: Option<String>,
    #[command(flatten)]
    spend: SpendFlags,
    #[command(flatten)]
    transaction: TransactionFlags,
}

#[derive(Args)]
pub struct Transfer {
    /// An address, key or symbol
    #[arg(long, alias = "asset")]
    token: Option<String>,
    /// An address, a contact, an ENS name, erc8004:NETWORK:ID, or an ethereum: or solana: link, which can
    /// stand for the token and amount too
    #[arg(long)]
    to: String,
    /// On Tempo or Solana, a memo that goes on the chain for everybody to read. On Tempo it is a text of at
    /// most 32 bytes, or 0x and 64 hex digits
    #[arg(long, allow_hyphen_values = true, value_name = "TEXT")]
    public_memo: Option<String>,
    #[command(flatten)]
    payment: PaymentFlags,
}

#[derive(Args)]
pub struct TransferNative {
    /// An address, a contact, an ENS name or erc8004:NETWORK:ID
    #[arg(long)]
    to: String,
    #[command(flatten)]
    payment: PaymentFlags,
}

#[derive(Args)]
pub struct Approve {
    /// An address, key or symbol
    #[arg(long, alias = "asset")]
    token: Option<String>,
    /// An address, a contact, an ENS name or erc8004:NETWORK:ID
    #[arg(long)]
    spender: String,
    #[command(flatten)]
    payment: PaymentFlags,
}

impl PaymentFlags {
    fn pay(
        self,
        context: &Context,
        counterparty: &str,
        operation: impl FnOnce(String, Quantity) -> Operation,
    ) -> Result<Output> {
        let link = PaymentLink::parse(counterparty)?;
        let linked_network = link.as_ref().map_or(LinkedNetwork::Any, |link| link.network);
        let linked_amount = link.as_ref().and_then(|link| link.amount);
        let network = match (self.network.named(), linked_network) {
            (Some(network), _) => network,
            (None, LinkedNetwork::ChainId(chain_id)) => chain_id.to_string(),
            // The daemon finds the one that the link can mean.
            (None, LinkedNetwork::Within(_)) => String::new(),
            (None, LinkedNetwork::Any) => compat::network_or_default(None).unwrap_or_default(),
        };
        let quantity = self.quantity.parse(linked_amount)?;
        let mut spend = self.spend.into_spend(network, operation(counterparty.into(), quantity))?;
        spend.broadcast = self.broadcast;
        spend.reserve = self.reserve;
        spend.public_memo = self.public_memo;
        let mut invoice_content = None;
        if let Some(path) = &self.invoice {
            let (label, content) = invoice::read(path)?;
            spend.labels.invoice = Some(label);
            invoice_content = Some(content);
        }
        let style = Style { typed_counterparty: Some(counterparty.trim().into()), ..Style::default() };
        self.transaction.submit(context, spend, style, invoice_content)
    }
}

pub fn transfer(context: &Context, args: Transfer) -> Result<Output> {
    let Transfer { token, to, public_memo, mut payment } = args;
    payment.public_memo = public_memo;
    let link = PaymentLink::parse(&to)?;
    let token = if link.is_some() { token } else { compat::token_or_default(token) };
    match (token, link.map(|link| link.token)) {
        (Some(token), _) | (None, Some(LinkedToken::At(token))) => {
            payment.pay(context, &to, |to, amount| Operation::Transfer { token, to, amount })
        }
        (None, Some(LinkedToken::Native)) => transfer_native(context, TransferNative { to, payment }),
        (None, _) => Err(missing("--token")),
    }
}

pub fn transfer_native(context: &Context, TransferNative { to, payment }: TransferNative) -> Result<Output> {
    payment.pay(context, &to, |to, amount| Operation::TransferNative { to, amount })
}

pub fn approve(context: &Context, Approve { token, spender, payment }: Approve) -> Result<Output> {
    let token = compat::token_or_default(token).ok_or_else(|| missing("--token"))?;
    payment.pay(context, &spender, |spender, amount| Operation::Approve { token, spender, amount })
}
