//! The flags that spending commands share.

use std::time::Duration;

use agentpay_protocol::call::{Call, Labels, Operation, Quantity, Spend, TransactionOptions};
use agentpay_protocol::client::Client;
use agentpay_protocol::shown::Style;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result, Wei};
use clap::Args;

use super::submit::submit;
use crate::context::Context;
use crate::output::Output;
use crate::wait::Patience;

#[derive(Args)]
#[group(multiple = false)]
pub struct Size {
    /// In token units, such as 2.5
    #[arg(long, allow_hyphen_values = true)]
    amount: Option<String>,
    /// In base units
    #[arg(long, allow_hyphen_values = true, value_name = "WEI")]
    amount_wei: Option<String>,
}

// What every spend takes.
#[derive(Args)]
pub struct Request {
    /// Running the command again with the same key never pays twice
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    pub idempotency_key: Option<String>,
    /// Decide and simulate; sign and count nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Make a new payment even if an equal one was cut off
    #[arg(long)]
    pub again: bool,
    /// What it is for, shown to the owner
    #[arg(long, allow_hyphen_values = true)]
    memo: Option<String>,
    /// A word to add payments up by
    #[arg(long)]
    category: Option<String>,
    /// Kept with the payment
    #[arg(long, value_name = "JSON")]
    metadata: Option<String>,
    /// The payee's invoice number. Paying it to the same payee again needs approval
    #[arg(long, allow_hyphen_values = true)]
    reference: Option<String>,
    /// Must be this agent's wallet
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Transaction")]
pub struct Sending {
    /// [default: the next]
    #[arg(long)]
    nonce: Option<u64>,
    /// [default: estimated]
    #[arg(long, value_name = "GAS")]
    pub gas_limit: Option<u64>,
    /// [default: the market's]
    #[arg(long, value_name = "WEI")]
    pub max_fee_per_gas_wei: Option<Wei>,
    /// [default: the market's]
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
    /// Print the signed bytes of a payment that is sent
    #[arg(long)]
    reveal_raw_tx: bool,
    /// Print its signature
    #[arg(long)]
    reveal_signature: bool,
}

pub(super) fn tx_type(text: &str) -> Result<u8, String> {
    text.strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u8::from_str_radix(digits, 16))
        .map_err(|_| "write 0x02 or 0x00".into())
}

impl Size {
    pub(super) fn quantity(&self, linked: Option<Wei>) -> Result<Quantity> {
        match (&self.amount, &self.amount_wei) {
            (Some(amount), _) => Ok(Quantity::Units(amount.parse()?)),
            (_, Some(wei)) => Ok(Quantity::Wei(wei.parse()?)),
            _ => linked.map(Quantity::Wei).ok_or_else(|| missing("--amount or --amount-wei")),
        }
    }
}

pub(super) fn missing(flag: &str) -> Error {
    Error::invalid(format!("{flag} is needed")).hint("the same command with --help shows an example")
}

impl Request {
    /// For a request that does not carry `--from` to the daemon.
    pub fn check_from(&self, client: &mut Client) -> Result<()> {
        let Some(from) = self.from.as_deref().map(str::trim) else { return Ok(()) };
        let identity: serde_json::Value = client.call(Call::Identity)?;
        let [address, name] = ["address", "wallet"].map(|key| identity[key].as_str().unwrap_or_default());
        if [address, name].iter().any(|own| own.eq_ignore_ascii_case(from)) {
            return Ok(());
        }
        Err(Error::invalid(format!("--from {} is not this agent's wallet, {address}", quoted(from)))
            .hint("leave --from out"))
    }

    pub fn labels(&self) -> Result<Labels> {
        let not_json = |error| {
            Error::invalid(format!("--metadata is not JSON: {error}")).hint("write it as '{\"order\": 17}'")
        };
        let metadata =
            self.metadata.as_deref().map(|text| serde_json::from_str(text).map_err(not_json)).transpose()?;
        Ok(Labels {
            memo: self.memo.clone(),
            category: self.category.clone(),
            metadata,
            reference: self.reference.clone(),
            invoice: None,
        })
    }

    pub(super) fn spend(self, network: String, operation: Operation) -> Result<Spend> {
        let labels = self.labels()?;
        let (idempotency_key, dry_run, again, from) =
            (self.idempotency_key, self.dry_run, self.again, self.from);
        Ok(Spend { idempotency_key, dry_run, again, from, labels, ..Spend::new(network, operation) })
    }
}

impl Sending {
    pub(super) fn submit(
        self,
        context: &Context,
        spend: Spend,
        style: Style,
        invoice: Option<Vec<u8>>,
    ) -> Result<Output> {
        let Self { nonce, gas_limit, max_fee_per_gas_wei, max_priority_fee_per_gas_wei, tx_type, .. } = self;
        let transaction = TransactionOptions {
            nonce,
            gas_limit,
            max_fee_per_gas_wei,
            max_priority_fee_per_gas_wei,
            tx_type,
        };
        let style =
            Style { reveal_raw_tx: self.reveal_raw_tx, reveal_signature: self.reveal_signature, ..style };
        let patience = Patience::for_sending(self.no_wait, Duration::from_secs(self.approval_timeout));
        submit(context, Spend { transaction, rpc_url: self.rpc_url, ..spend }, style, patience, invoice)
    }
}
