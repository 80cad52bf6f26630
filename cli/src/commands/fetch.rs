//! `fetch`, `x402` and `mpp`: a request that pays a 402 if the policy allows.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::fetch::{Answer, Body, Fetch, Fetched, MAX_BODY_BYTES, Protocol};
use agentpay_protocol::shown::{self, Style};
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use clap::Args;
use serde::de::IgnoredAny;

use super::offer_flags::{AssetFlags, PriceFlags, follows_sdk1};
use super::pay::SpendFlags;
use crate::context::Context;
use crate::input;
use crate::output::progress::Progress;
use crate::output::{AtomicFile, Output, render};
use crate::payment::retry::RetryAdvice;
use crate::payment::view;
use crate::payment::wait::{self, Until, WaitOptions, Waiter};

const MAX_HEADER_FILE_BYTES: u64 = 16 * 1024;

#[derive(Args)]
pub struct FetchArgs {
    /// What to fetch
    url: String,
    /// [default: GET, or POST with a body]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// "Name: value", or @FILE with one on each line, which keeps secrets out of the command line
    #[arg(long, short = 'H')]
    header: Vec<String>,
    /// Send this text. Without a Content-Type header, its type is JSON, a form or plain text, as it reads
    #[arg(long, short, group = "body", allow_hyphen_values = true, value_name = "TEXT")]
    data: Option<String>,
    /// Send this JSON, with its content type
    #[arg(long, group = "body", value_name = "JSON")]
    json_body: Option<String>,
    /// Send this file's bytes, at most 8 MB; - is standard input
    #[arg(long, group = "body", value_name = "FILE")]
    data_file: Option<PathBuf>,
    #[command(flatten)]
    price: PriceFlags,
    #[command(flatten)]
    asset: AssetFlags,
    /// Write the body to this file
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop waiting after this long; a repeat collects a paid answer [default: while it keeps coming]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u64>,
    /// The longest body to take [default: 33554432]
    #[arg(long, value_name = "BYTES")]
    max_bytes: Option<u64>,
    /// How long to wait for a person [default: 300]
    #[arg(long, alias = "approval-wait", value_name = "SECONDS")]
    approval_timeout: Option<u64>,
    #[command(flatten)]
    spend: SpendFlags,
}

pub(super) fn parse_headers(typed: &[String]) -> Result<Vec<(String, String)>> {
    let mut lines = Vec::new();
    for header in typed {
        if let Some(path) = header.strip_prefix('@') {
            let text = input::read_text(Path::new(path), MAX_HEADER_FILE_BYTES)?;
            lines.extend(text.lines().filter(|line| !line.trim().is_empty()).map(String::from));
        } else {
            lines.push(header.clone());
        }
    }
    let mut headers = Vec::new();
    for line in &lines {
        let Some((name, value)) = line.split_once(':') else {
            return Err(Error::invalid("a header has no colon").hint("write it as \"Name: value\""));
        };
        headers.push((name.trim().to_lowercase(), value.trim().into()));
    }
    Ok(headers)
}

impl FetchArgs {
    fn body(&self) -> Result<Body> {
        if let Some(path) = &self.data_file {
            return Ok(Body(input::read_bytes(path, MAX_BODY_BYTES)?));
        }
        let text = self.data.as_deref().or(self.json_body.as_deref()).unwrap_or_default();
        Ok(Body(text.into()))
    }

    fn request(&self, protocol: Option<Protocol>) -> Result<Fetch> {
        let mut headers = parse_headers(&self.header)?;
        if let Some(text) = &self.json_body {
            serde_json::from_str::<IgnoredAny>(text)
                .map_err(|error| Error::invalid(format!("--json-body is not JSON: {error}")))?;
            if headers.iter().all(|(name, _)| name != "content-type") {
                headers.push(("content-type".into(), "application/json".into()));
            }
        }
        let body = self.body()?;
        Ok(Fetch {
            url: self.url.clone(),
            method: self.method.clone(),
            headers,
            body,
            protocol,
            idempotency_key: self.spend.idempotency_key.clone(),
            again: self.spend.again,
            dry_run: self.spend.dry_run,
            timeout_seconds: self.timeout,
            max_bytes: self.max_bytes,
            labels: self.spend.labels()?,
            ..Fetch::default()
        })
    }
}

fn if_stopped(payment: Option<&Payment>, advice: RetryAdvice) -> Output {
    if let Some(payment) = payment
        && payment.status == Status::PendingApproval
    {
        return view::outcome(payment, &Style::default());
    }
    let stopped = Error::new(Code::Cancelled, "the command was stopped before the whole answer had arrived");
    advice.add_to(stopped, payment).into()
}

/// The daemon has waited for minutes, and the money for the purchase is still being swapped or bridged.
fn waits_for_route(fetched: &Fetched) -> bool {
    let is_unsigned = fetched.payment.as_ref().is_some_and(|payment| payment.status == Status::Approved);
    is_unsigned && fetched.failure.as_ref().is_some_and(|why| why.detail::<bool>("still_coming").is_some())
}

/// Makes the request, and again once a person has approved its price.
fn send(client: &mut Client, mut fetch: Fetch, approval_timeout: Duration, as_json: bool) -> Result<Fetched> {
    let advice = RetryAdvice { has_idempotency_key: fetch.idempotency_key.is_some(), again: fetch.again };
    let waiter = Waiter::new(as_json, move |payment| if_stopped(payment, advice))?;
    let options = WaitOptions {
        until: Until::Decided,
        approval_timeout,
        receipt_timeout: Duration::ZERO,
        overall_timeout: None,
    };
    loop {
        let fetched = client.fetch(&fetch).map_err(|error| advice.add_if_outcome_unknown(error))?;
        let Some(payment) = &fetched.payment else { return Ok(fetched) };
        waiter.remember(payment);
        if fetch.timeout_seconds.is_none() && waits_for_route(&fetched) {
            fetch.payment_id = Some(payment.payment_id);
            continue;
        }
        if payment.status != Status::PendingApproval {
            return Ok(fetched);
        }
        let decided = waiter
            .follow(client, payment.clone(), options)
            .map_err(|error| advice.add_to(error, Some(payment)))?;
        if decided.status == Status::PendingApproval {
            return Ok(Fetched { payment: Some(decided), ..fetched });
        }
        fetch.payment_id = Some(decided.payment_id);
    }
}

fn print_part(mut part: Vec<u8>) -> Result<()> {
    let mut stdout = std::io::stdout();
    // A pipe gets the very bytes. A terminal would obey them.
    if stdout.is_terminal() {
        let text = String::from_utf8_lossy(&part).replace("\r\n", "\n");
        part = render::harmless(&text).into_bytes();
    }
    let failed = |error| Error::new(Code::Cancelled, format!("the body cannot be written: {error}"));
    stdout.write_all(&part).map_err(failed)?;
    stdout.flush().map_err(failed)
}

fn print_body(client: &mut Client, answer: &mut Answer) -> Result<()> {
    let mut last_byte = None;
    let printed = client.read_on(answer, |part| {
        last_byte = part.last().copied().or(last_byte);
        print_part(part)
    });
    // The receipt follows on standard error, and must not start on the body's last line.
    if last_byte.is_some_and(|byte| byte != b'\n') {
        let _ = writeln!(std::io::stderr());
    }
    printed
}

/// Puts the body in the file, on standard output as it comes, or back into the answer for JSON.
fn download(client: &mut Client, answer: &mut Answer, file: Option<AtomicFile>, as_json: bool) -> Result<()> {
    if let Some(mut file) = file {
        client.read_on(answer, |part| file.write(&part))?;
        return file.finish();
    }
    if !as_json {
        return print_body(client, answer);
    }
    let mut body = Vec::new();
    let downloaded = client.read_on(answer, |part| {
        body.extend(part);
        Ok(())
    });
    answer.body = Body(body);
    downloaded
}

/// Delivers the answer's body, and notes in `fetched` how that went.
fn deliver(client: &mut Client, fetched: &mut Fetched, file: Option<AtomicFile>, as_json: bool) {
    let Some(answer) = &mut fetched.answer else { return };
    let is_streamed = answer.more;
    let file = if fetched.failure.is_none() { file } else { None };
    let downloaded = download(client, answer, file, as_json);
    // The purchase's outcome is known only once the body has ended.
    if is_streamed
        && let Some(payment) = &mut fetched.payment
        && let payment_id = payment.call_id.unwrap_or(payment.payment_id)
        && let Ok(now) = client.call::<Payment>(Call::Payment { payment_id })
    {
        payment.summary = now.summary;
        payment.purchase = now.purchase;
    }
    if fetched.failure.is_none()
        && let Err(error) = downloaded
    {
        let payment_id = fetched.payment.as_ref().map(|payment| payment.payment_id);
        fetched.failure = Some(Error { payment_id, ..error });
    }
}

fn outcome(client: Client, fetched: Fetched, path: Option<&Path>) -> Output {
    let mut text = match &fetched.payment {
        Some(payment) => view::text(payment, &Style::default()),
        None => "Nothing was paid.".into(),
    };
    if let Some(signed_in) = &fetched.signed_in {
        text.push_str(&format!("\nSigned in as {} on {}.", signed_in.account, signed_in.network));
        if let Some(id) = signed_in.purchase_id {
            text.push_str(&format!(" Payment {id} bought this."));
        }
    }
    let written_to = match path {
        Some(path) if fetched.answer.is_some() && fetched.failure.is_none() => {
            Some(path.display().to_string())
        }
        _ => None,
    };
    let output = Output::new(shown::fetched(&fetched), text).with_key("output", written_to);
    if let Some(failure) = &fetched.failure {
        return output.failing(failure);
    }
    match fetched.payment {
        Some(payment) if payment.status == Status::PendingApproval => output.waiting(),
        Some(payment) => wait::acknowledged(output.aside(), client, payment),
        None => output.aside(),
    }
}

pub fn run(context: &Context, args: FetchArgs, protocol: Option<Protocol>) -> Result<Output> {
    let client = context.agent()?;
    let as_json = context.global.json;
    let mut warnings = Vec::new();
    warnings.extend(args.price.warning(protocol));
    warnings.extend(args.asset.warning());
    // They are told before anything is paid, and again in the result for those who read only that.
    for message in &warnings {
        Progress::Warning { message }.print(as_json, &format!("warning: {message}"));
    }
    let mut output = buy(client, args, protocol, as_json).unwrap_or_else(Output::from);
    for warning in warnings {
        output = output.with_warning(warning);
    }
    Ok(output)
}

fn buy(mut client: Client, args: FetchArgs, protocol: Option<Protocol>, as_json: bool) -> Result<Output> {
    let mut request = args.request(protocol)?;
    args.price.apply(&mut request)?;
    args.asset.apply(&mut client, follows_sdk1(request.protocol), &mut request.conditions)?;
    let default_wait = if follows_sdk1(protocol) { 0 } else { 300 };
    let approval_timeout = Duration::from_secs(args.approval_timeout.unwrap_or(default_wait));
    args.spend.check_from(&mut client)?;
    let file = match &args.output {
        Some(path) if path != Path::new("-") => Some(AtomicFile::open(path)?),
        _ => None,
    };
    let mut fetched = send(&mut client, request, approval_timeout, as_json)?;
    if let Some(forecast) = &fetched.forecast {
        return Ok(view::dry_run(forecast).with_key("protocol", fetched.protocol));
    }
    deliver(&mut client, &mut fetched, file, as_json);
    Ok(outcome(client, fetched, args.output.as_deref()))
}
