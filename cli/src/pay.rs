//! The commands that spend.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::call::{Call, Labels, Operation, Quantity, Scheme, Spend, TransactionOptions};
use agentpay_protocol::link::Link;
use agentpay_protocol::view::{Forecast, Outcome, Payment};
use agentpay_protocol::{Code, Error, Period, Result, Wei};
use clap::{Args, Subcommand};

use crate::context::Context;
use crate::output::Output;
use crate::payment_json;
use crate::receipt;
use crate::wait::{self, Patience, Waiter};
use crate::{input, render};
use agentpay_protocol::shown::Style;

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
    #[arg(long, allow_hyphen_values = true)]
    memo: Option<String>,
    #[arg(long)]
    category: Option<String>,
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
    #[arg(long)]
    nonce: Option<u64>,
    #[arg(long, value_name = "GAS")]
    gas_limit: Option<u64>,
    #[arg(long, value_name = "WEI")]
    max_fee_per_gas_wei: Option<Wei>,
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
    approval_timeout: u64,
    #[arg(long)]
    reveal_raw_tx: bool,
    #[arg(long)]
    reveal_signature: bool,
}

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
    #[arg(long, default_value = "0", value_name = "WEI")]
    value_wei: Wei,
    #[arg(long, default_value = "0x", value_name = "HEX")]
    data_hex: String,
    /// Enclose an EIP-7702 delegation of the wallet to --delegate
    #[arg(long)]
    delegation_enabled: bool,
    #[arg(long, value_name = "ADDRESS")]
    delegate: Option<String>,
    #[command(flatten)]
    request: Request,
    #[command(flatten)]
    sending: Sending,
}

#[derive(Args)]
pub struct Authorize {
    #[arg(long)]
    network: String,
    #[arg(long)]
    token: String,
    /// Who may take the tokens
    #[arg(long, visible_alias = "spender")]
    to: String,
    #[command(flatten)]
    size: Size,
    /// How long it can be used, at most 1d [default: 10m]
    #[arg(long, value_name = "TIME")]
    valid_for: Option<Period>,
    /// Unix time, in place of --valid-for
    #[arg(long, alias = "valid-before", conflicts_with = "valid_for")]
    deadline: Option<u64>,
    /// [default: the contract's next, or a random one]
    #[arg(long)]
    nonce: Option<String>,
    #[command(flatten)]
    request: Request,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Sign {
    /// An EIP-2612 allowance
    Permit(Authorize),
    /// A Permit2 allowance (PermitSingle)
    Permit2(Authorize),
    /// A one-time Permit2 transfer (PermitTransferFrom)
    Permit2Transfer(Authorize),
    /// An EIP-3009 transfer that anybody can submit
    TransferAuthorization(Authorize),
    /// An EIP-3009 transfer that only the payee can submit
    ReceiveAuthorization(Authorize),
    /// A readable text (EIP-191), if a rule allows it
    Message {
        #[arg(long)]
        network: String,
        #[arg(long, allow_hyphen_values = true)]
        text: String,
        #[command(flatten)]
        request: Request,
    },
    /// EIP-712 JSON. Permits and authorizations in it are recognised; anything else needs a rule
    TypedData {
        #[arg(long)]
        network: String,
        #[arg(long)]
        file: PathBuf,
        #[command(flatten)]
        request: Request,
    },
}

fn tx_type(text: &str) -> Result<u8, String> {
    text.strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u8::from_str_radix(digits, 16))
        .map_err(|_| "write 0x02 or 0x00".into())
}

impl Size {
    fn quantity(&self, linked: Option<Wei>) -> Result<Quantity> {
        match (&self.amount, &self.amount_wei) {
            (Some(amount), _) => Ok(Quantity::Units(amount.parse()?)),
            (_, Some(wei)) => Ok(Quantity::Wei(wei.parse()?)),
            _ => linked.map(Quantity::Wei).ok_or_else(|| missing("--amount or --amount-wei")),
        }
    }
}

fn missing(flag: &str) -> Error {
    Error::invalid(format!("{flag} is needed")).hint("see `agentpay help`")
}

impl Request {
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

    fn spend(self, network: String, operation: Operation) -> Result<Spend> {
        let labels = self.labels()?;
        let (idempotency_key, dry_run, again, from) =
            (self.idempotency_key, self.dry_run, self.again, self.from);
        Ok(Spend { idempotency_key, dry_run, again, from, labels, ..Spend::new(network, operation) })
    }
}

impl Sending {
    fn submit(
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

pub fn sign(context: &Context, command: Sign) -> Result<Output> {
    let authorize = |scheme, Authorize { network, token, to, size, valid_for, deadline, nonce, request }| {
        request.spend(
            network,
            Operation::Authorize {
                scheme,
                token,
                to,
                amount: size.quantity(None)?,
                valid_for,
                deadline,
                nonce,
            },
        )
    };
    let spend = match command {
        Sign::Permit(args) => authorize(Scheme::Permit, args),
        Sign::Permit2(args) => authorize(Scheme::Permit2, args),
        Sign::Permit2Transfer(args) => authorize(Scheme::Permit2Transfer, args),
        Sign::TransferAuthorization(args) => authorize(Scheme::TransferAuthorization, args),
        Sign::ReceiveAuthorization(args) => authorize(Scheme::ReceiveAuthorization, args),
        Sign::Message { network, text, request } => request.spend(network, Operation::Message { text }),
        Sign::TypedData { network, file, request } => {
            request.spend(network, Operation::TypedData { data: input::read_json(&file, 64 * 1024)? })
        }
    };
    submit(context, spend?, Style::default(), Patience::for_sending(true, Duration::ZERO), None)
}

/// Says that the payment may exist, and what is safe to do about that.
pub fn cut_off(cause: Error, has_key: bool, again: bool, known: Option<&Payment>) -> Error {
    let (state, look) = match (known, has_key) {
        (Some(payment), _) => (
            "the payment exists, and the daemon carries on with it",
            format!("payment show {}", payment.payment_id),
        ),
        (None, true) => ("the payment may exist", "history --idempotency-key KEY".into()),
        (None, false) => ("the payment may exist", "history".into()),
    };
    let rerun = match (has_key, again) {
        (true, _) => "; running the same command again is safe",
        (false, false) => "; within the hour, the same command returns that payment and makes no other",
        (false, true) => " before you run this again, as --again makes a new payment",
    };
    let error = Error {
        message: format!("{}; {state}", cause.message),
        payment_id: known.map(|payment| payment.payment_id),
        ..cause
    };
    error.hint(format!("look it up with `agentpay {look}`{rerun}")).retryable(has_key)
}

/// The same for an error that leaves open whether the daemon acted.
pub fn if_cut_off(error: Error, has_key: bool, again: bool) -> Error {
    let is_unknown = error.detail::<bool>("outcome_unknown").is_some() || error.code == Code::Internal;
    if is_unknown { cut_off(error, has_key, again, None) } else { error }
}

fn submit(
    context: &Context,
    spend: Spend,
    style: Style,
    patience: Patience,
    invoice: Option<Vec<u8>>,
) -> Result<Output> {
    let mut client = context.agent()?;
    let call = Call::Spend(Box::new(spend.clone()));
    if spend.dry_run {
        return client.call(call).map(dry_run);
    }
    let (key, again, shown) = (spend.idempotency_key.is_some(), spend.again, style.clone());
    let interrupted = move |payment: Option<&Payment>| match payment {
        Some(payment) => payment_json::outcome(payment, &shown),
        None => cut_off(
            Error::new(Code::Cancelled, "the command was stopped before the daemon answered"),
            key,
            again,
            None,
        )
        .into(),
    };
    let waiter = Waiter::new(context.global.json, Arc::new(interrupted))?;
    let first: Payment = client.call(call).map_err(|error| if_cut_off(error, key, again))?;
    waiter.note(&first);
    // The payment stands even if its invoice cannot be kept.
    let unkept = invoice
        .filter(|_| first.failure.is_none())
        .and_then(|content| receipt::attach(&mut client, first.payment_id, &content).err());
    let mut payment = match spend.broadcast && !spend.reserve {
        true => waiter
            .follow(&mut client, first.clone(), patience)
            .map_err(|error| cut_off(error, key, again, Some(&first)))?,
        false => first,
    };
    payment.warnings.extend(unkept.map(|error| format!("only the invoice's hash is kept: {error}")));
    Ok(wait::acknowledged(payment_json::outcome(&payment, &style), client, &payment))
}

pub fn dry_run(forecast: Forecast) -> Output {
    let shown = agentpay_protocol::shown::dry_run(&forecast);
    let verdict =
        if forecast.decision == Outcome::Allow { "Would be allowed" } else { "Would need approval" };
    let details = render::fields(&[
        ("fee", forecast.max_fee.map(|fee| format!("up to {fee}")).unwrap_or_default()),
        ("paused as", forecast.approval_reasons.join("; ")),
        ("rules", forecast.rules.join(", ")),
    ]);
    Output::new(
        shown,
        format!("{verdict}: {}\n{details}\nNothing was signed or counted.", forecast.summary.description),
    )
}
