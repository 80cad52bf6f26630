//! `fetch`, `x402` and `mpp`: a request that pays a 402 if the policy allows.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::client::Client;
use agentpay_protocol::fetch::{Answer, Body, Fetch, Fetched, MAX_BODY_BYTES, Protocol};
use agentpay_protocol::shown::{self, Style};
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use clap::Args;
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::{Output, WAITING};
use crate::wait::{self, Patience, Until, Waiter};
use crate::whole_file::WholeFile;
use crate::{input, pay, payment_output, render};

#[derive(Args)]
pub struct Buy {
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
    /// Pay no more than this, in token units
    #[arg(long, alias = "amount", allow_hyphen_values = true, value_name = "AMOUNT")]
    max_amount: Option<String>,
    /// Write the body to this file
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// For each request with its body [default: 60]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u64>,
    /// The longest body to take [default: 33554432]
    #[arg(long, value_name = "BYTES")]
    max_bytes: Option<u64>,
    /// How long to wait for a person
    #[arg(long, default_value_t = 300, value_name = "SECONDS")]
    approval_timeout: u64,
    #[command(flatten)]
    request: pay::Request,
}

fn headers(typed: &[String]) -> Result<Vec<(String, String)>> {
    let mut lines = Vec::new();
    for header in typed {
        match header.strip_prefix('@') {
            Some(path) => lines.extend(
                input::read_text(Path::new(path), 16 * 1024)?
                    .lines()
                    .filter(|line| !line.trim().is_empty())
                    .map(String::from),
            ),
            None => lines.push(header.clone()),
        }
    }
    let split = |line: &String| {
        line.split_once(':').map(|(name, value)| (name.trim().to_lowercase(), value.trim().into()))
    };
    lines
        .iter()
        .map(|line| {
            split(line)
                .ok_or_else(|| Error::invalid("a header has no colon").hint("write it as \"Name: value\""))
        })
        .collect()
}

impl Buy {
    fn fetch(&self, protocol: Option<Protocol>) -> Result<Fetch> {
        let mut headers = headers(&self.header)?;
        if let Some(text) = &self.json_body {
            serde_json::from_str::<serde::de::IgnoredAny>(text)
                .map_err(|error| Error::invalid(format!("--json-body is not JSON: {error}")))?;
            if headers.iter().all(|(name, _)| name != "content-type") {
                headers.push(("content-type".into(), "application/json".into()));
            }
        }
        let text = self.data.clone().or(self.json_body.clone()).unwrap_or_default();
        Ok(Fetch {
            url: self.url.clone(),
            method: self.method.clone(),
            headers,
            body: Body(
                self.data_file
                    .as_deref()
                    .map_or(Ok(text.into_bytes()), |path| input::read_bytes(path, MAX_BODY_BYTES))?,
            ),
            protocol,
            max_amount: self.max_amount.as_deref().map(str::parse).transpose()?,
            idempotency_key: self.request.idempotency_key.clone(),
            again: self.request.again,
            dry_run: self.request.dry_run,
            timeout_seconds: self.timeout,
            max_bytes: self.max_bytes,
            labels: self.request.labels()?,
            ..Fetch::default()
        })
    }
}

/// Makes the request, and again once a person has approved its price.
fn ask(context: &Context, client: &mut Client, mut fetch: Fetch, approval: Duration) -> Result<Fetched> {
    let (key, again) = (fetch.idempotency_key.is_some(), fetch.again);
    let interrupted = move |payment: Option<&Payment>| match payment
        .filter(|payment| payment.status == Status::PendingApproval)
    {
        Some(payment) => payment_output::outcome(payment, &Style::default()),
        None => pay::cut_off(
            Error::new(Code::Cancelled, "the command was stopped before the answer was whole"),
            key,
            again,
            payment,
        )
        .into(),
    };
    let waiter = Waiter::new(context.global.json, Arc::new(interrupted))?;
    loop {
        let mut fetched = client.fetch(&fetch).map_err(|error| pay::if_cut_off(error, key, again))?;
        fetched.payment.iter().for_each(|payment| waiter.note(payment));
        let Some(waiting) = fetched.payment.take_if(|payment| payment.status == Status::PendingApproval)
        else {
            return Ok(fetched);
        };
        let patience = Patience { until: Until::Decided, approval, receipt: Duration::ZERO, overall: None };
        let decided = waiter
            .follow(client, waiting.clone(), patience)
            .map_err(|error| pay::cut_off(error, key, again, Some(&waiting)))?;
        if decided.status == Status::PendingApproval {
            return Ok(Fetched { payment: Some(decided), ..fetched });
        }
        fetch.payment_id = Some(decided.payment_id);
    }
}

/// Puts the body in the file, on standard output as it comes, or back into the answer for JSON.
fn deliver(
    context: &Context,
    client: &mut Client,
    answer: &mut Answer,
    file: Option<WholeFile>,
) -> Result<()> {
    if let Some(mut file) = file {
        return client.read_on(answer, |part| file.write(&part)).and_then(|()| file.finish());
    }
    let (mut whole, mut stdout) = (Vec::new(), std::io::stdout());
    let read = client.read_on(answer, |part| {
        if context.global.json {
            whole.extend(part);
            return Ok(());
        }
        // A pipe gets the very bytes. A terminal would obey them.
        let shown = if stdout.is_terminal() {
            render::harmless(&String::from_utf8_lossy(&part).replace("\r\n", "\n")).into_bytes()
        } else {
            part
        };
        stdout
            .write_all(&shown)
            .and_then(|()| stdout.flush())
            .map_err(|error| Error::new(Code::Cancelled, format!("the body cannot be written: {error}")))
    });
    answer.body = Body(whole);
    read
}

fn summary(fetched: &Fetched) -> String {
    match &fetched.payment {
        Some(payment) => payment_output::text(payment, &Style::default()),
        None => "Nothing was paid.".into(),
    }
}

pub fn run(context: &Context, args: Buy, protocol: Option<Protocol>) -> Result<Output> {
    let (mut client, fetch) = (context.agent()?, args.fetch(protocol)?);
    args.request.check_from(&mut client)?;
    let file =
        args.output.as_deref().filter(|path| *path != Path::new("-")).map(WholeFile::open).transpose()?;
    let mut fetched = ask(context, &mut client, fetch, Duration::from_secs(args.approval_timeout))?;
    if let Some(forecast) = fetched.forecast.take() {
        let mut output = pay::dry_run(forecast);
        output.json["protocol"] = json!(fetched.protocol);
        return Ok(output);
    }
    if let Some(answer) = &mut fetched.answer {
        let (was_coming, delivered) =
            (answer.more, deliver(context, &mut client, answer, file.filter(|_| fetched.failure.is_none())));
        if let Some(payment) = fetched.payment.as_mut().filter(|_| was_coming) {
            payment.purchase = client
                .call::<Payment>(agentpay_protocol::call::Call::Payment { payment_id: payment.payment_id })
                .map_or(payment.purchase.take(), |now| now.purchase);
        }
        let of_payment =
            |error| Error { payment_id: fetched.payment.as_ref().map(|payment| payment.payment_id), ..error };
        fetched.failure = fetched.failure.take().or(delivered.err().map(of_payment));
    }
    let mut json: Value = shown::fetched(&fetched);
    json["output"] = json!(
        args.output
            .as_ref()
            .filter(|_| fetched.answer.is_some() && fetched.failure.is_none())
            .map(|path| path.display().to_string())
    );
    let output = Output::new(json, summary(&fetched));
    Ok(match (&fetched.failure, &fetched.payment) {
        (Some(failure), _) => output.failing(failure),
        (None, Some(payment)) if payment.status == Status::PendingApproval => {
            Output { exit: WAITING, ..output }
        }
        (None, Some(payment)) => wait::acknowledged(Output { is_aside: true, ..output }, client, payment),
        (None, None) => Output { is_aside: true, ..output },
    })
}
