//! The flags that spending commands share.

use std::time::Duration;

use agentpay_protocol::call::{Call, Labels, Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::client::Client;
use agentpay_protocol::reply::Identity;
use agentpay_protocol::shown::Style;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result, Wei};
use clap::Args;
use serde_json::Value;

use super::submit::submit;
use crate::context::Context;
use crate::output::Output;
use crate::payment::wait::WaitOptions;

#[derive(Args)]
#[group(multiple = false)]
pub struct AmountFlags {
    /// In token units, such as 2.5
    #[arg(long, allow_hyphen_values = true)]
    amount: Option<String>,
    /// In base units
    #[arg(long, allow_hyphen_values = true, value_name = "WEI")]
    amount_wei: Option<String>,
}

// What every spend takes.
#[derive(Args)]
pub struct SpendFlags {
    /// Running the command again with the same key never pays twice
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    pub idempotency_key: Option<String>,
    /// Check the policy and simulate, without signing or using budget
    #[arg(long)]
    pub dry_run: bool,
    /// Make a new payment even if an identical command was interrupted
    #[arg(long)]
    pub again: bool,
    /// What it is for, shown to the owner
    #[arg(long, allow_hyphen_values = true)]
    memo: Option<String>,
    /// A category, used in reports and rules
    #[arg(long)]
    category: Option<String>,
    /// JSON of your own, stored with the payment
    #[arg(long, value_name = "JSON")]
    metadata: Option<String>,
    /// The payee's invoice number. Paying it to the same payee again needs approval
    #[arg(long, allow_hyphen_values = true)]
    reference: Option<String>,
    /// Fail unless this is the agent's wallet, and pay from its own balance, not a treasury
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Transaction")]
pub struct TransactionFlags {
    /// The transaction's nonce [default: the next free one]
    #[arg(long)]
    nonce: Option<u64>,
    /// The gas limit, or on Solana the compute units [default: estimated]
    #[arg(long, value_name = "GAS")]
    pub gas_limit: Option<u64>,
    /// The fee cap [default: from current fees]
    #[arg(long, value_name = "WEI")]
    pub max_fee_per_gas_wei: Option<Wei>,
    /// The tip, or on Solana the micro-lamports for each compute unit [default: from current fees]
    #[arg(long, value_name = "WEI")]
    max_priority_fee_per_gas_wei: Option<Wei>,
    /// 0x02, or 0x00 for a legacy transaction [default: 0x02 where the network has EIP-1559]
    #[arg(long, value_parser = tx_type, value_name = "TYPE")]
    tx_type: Option<u8>,
    /// Also send through this endpoint
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    /// Do not wait for the receipt
    #[arg(long)]
    no_wait: bool,
    /// How long to wait for a person
    #[arg(long, default_value_t = 300, value_name = "SECONDS")]
    pub approval_timeout: u64,
    /// As --approval-timeout, and it also applies without --broadcast
    #[arg(long, value_name = "SECONDS", conflicts_with = "approval_timeout")]
    approval_wait: Option<u64>,
    /// How long to wait for the receipt [default: 30]
    #[arg(long, value_name = "SECONDS")]
    receipt_timeout: Option<u64>,
    /// Print the signed bytes of a payment that is sent
    #[arg(long)]
    reveal_raw_tx: bool,
    /// Print its signature
    #[arg(long)]
    reveal_signature: bool,
}

// For work of several transactions, which the daemon always prices and sends itself.
#[derive(Args)]
pub struct WorkFlags {
    /// Return once the main transaction is sent
    #[arg(long)]
    no_wait: bool,
    /// How long to wait for a person
    #[arg(long, default_value_t = 300, value_name = "SECONDS")]
    approval_timeout: u64,
    /// How long to wait for the result once the main transaction is sent. The daemon goes on afterwards
    #[arg(long, default_value_t = 60, value_name = "SECONDS", conflicts_with = "no_wait")]
    timeout: u64,
}

impl WorkFlags {
    pub(super) fn submit(
        self,
        context: &Context,
        flags: SpendFlags,
        network: String,
        operation: Operation,
    ) -> Result<Output> {
        if flags.from.is_some() {
            flags.check_from(&mut context.agent()?)?;
        }
        let spend = Spend { broadcast: true, from: None, ..flags.into_spend(network, operation)? };
        let mut options = WaitOptions::for_sending(self.no_wait, Duration::from_secs(self.approval_timeout));
        if !self.no_wait {
            options.receipt_timeout = Duration::from_secs(self.timeout);
        }
        submit(context, spend, Style::default(), options, None)
    }
}

fn tx_type(text: &str) -> Result<u8, &'static str> {
    let parsed = match text.strip_prefix("0x") {
        Some(digits) => u8::from_str_radix(digits, 16),
        None => text.parse(),
    };
    parsed.map_err(|_| "write 0x02 or 0x00")
}

pub(super) fn missing(flag: &str) -> Error {
    Error::invalid(format!("{flag} is needed")).hint("the same command with --help shows an example")
}

fn parse_metadata(text: &str) -> Result<Value> {
    serde_json::from_str(text).map_err(|error| {
        Error::invalid(format!("--metadata is not JSON: {error}")).hint("write it as '{\"order\": 17}'")
    })
}

impl AmountFlags {
    /// `linked` is the amount in a payment link, which counts if no flag gives one.
    pub(super) fn parse(&self, linked: Option<Quantity>) -> Result<Quantity> {
        match (&self.amount, &self.amount_wei) {
            (Some(amount), _) => Ok(Quantity::Units(amount.parse()?)),
            (_, Some(wei)) => Ok(Quantity::Wei(wei.parse()?)),
            _ => linked.ok_or_else(|| missing("--amount or --amount-wei")),
        }
    }
}

impl SpendFlags {
    /// For a request that does not carry `--from` to the daemon.
    pub fn check_from(&self, client: &mut Client) -> Result<()> {
        let Some(from) = self.from.as_deref().map(str::trim) else { return Ok(()) };
        let Identity { address, accounts, wallet, .. } = client.call(Call::Identity)?;
        if accounts.iter().any(|account| account.address == from) {
            return Ok(());
        }
        if address.eq_ignore_ascii_case(from) || wallet.is_some_and(|name| name.eq_ignore_ascii_case(from)) {
            return Ok(());
        }
        Err(Error::invalid(format!("--from {} is not this agent's wallet, {address}", quoted(from)))
            .hint("leave --from out"))
    }

    pub fn labels(&self) -> Result<Labels> {
        let metadata = match &self.metadata {
            Some(text) => Some(parse_metadata(text)?),
            None => None,
        };
        Ok(Labels {
            memo: self.memo.clone(),
            category: self.category.clone(),
            metadata,
            reference: self.reference.clone(),
            invoice: None,
        })
    }

    pub(super) fn into_spend(self, network: String, operation: Operation) -> Result<Spend> {
        Ok(Spend {
            labels: self.labels()?,
            idempotency_key: self.idempotency_key,
            dry_run: self.dry_run,
            again: self.again,
            from: self.from,
            ..Spend::new(network, operation)
        })
    }
}

impl TransactionFlags {
    pub(super) fn submit(
        self,
        context: &Context,
        mut spend: Spend,
        mut style: Style,
        invoice_content: Option<Vec<u8>>,
    ) -> Result<Output> {
        spend.rpc_url = self.rpc_url;
        spend.transaction = TransactionOptions {
            nonce: self.nonce,
            gas_limit: self.gas_limit,
            max_fee_per_gas_wei: self.max_fee_per_gas_wei,
            max_priority_fee_per_gas_wei: self.max_priority_fee_per_gas_wei,
            tx_type: self.tx_type,
        };
        style.reveal_raw_tx = self.reveal_raw_tx;
        style.reveal_signature = self.reveal_signature;
        let default_wait = if spend.broadcast { self.approval_timeout } else { 0 };
        let approval_timeout = Duration::from_secs(self.approval_wait.unwrap_or(default_wait));
        let mut options = WaitOptions::for_sending(self.no_wait || !spend.broadcast, approval_timeout);
        if let Some(seconds) = self.receipt_timeout
            && !self.no_wait
        {
            options.receipt_timeout = Duration::from_secs(seconds);
        }
        submit(context, spend, style, options, invoice_content)
    }
}
