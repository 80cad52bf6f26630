//! What has happened, as a list or as a stream of JSON lines.

use std::io::Write;
use std::time::Duration;

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::standing::Events;
use agentpay_protocol::{Code, Result};
use clap::Args;
use serde_json::json;

use crate::output::{Output, escape_hidden};
use crate::render;

const POLL_MS: u64 = 50_000;

#[derive(Args)]
pub struct Listen {
    /// Print each new event as a line of JSON, also across restarts of the daemon
    #[arg(long, short)]
    follow: bool,
    /// Start after the event with this seq [default: all of the last 30 days, or with --follow from now]
    #[arg(long, value_name = "SEQ")]
    after: Option<u64>,
}

fn follow(connect: &mut dyn FnMut() -> Result<Client>, mut after: Option<u64>) -> Result<Output> {
    let mut client = Some(connect()?);
    loop {
        let connected = client.take().map_or_else(&mut *connect, Ok);
        match connected.and_then(|it| client.insert(it).call(Call::Events { after, timeout_ms: POLL_MS })) {
            Ok(Events { events, next }) => {
                after = Some(next);
                if events.iter().any(|event| {
                    writeln!(std::io::stdout(), "{}", escape_hidden(&json!(event).to_string())).is_err()
                }) {
                    return Ok(Output::nothing());
                }
            }
            Err(error) if matches!(error.code, Code::DaemonUnavailable | Code::RateLimited) => {
                client = None;
                std::thread::sleep(Duration::from_millis(500));
            }
            Err(error) => return Err(error),
        }
    }
}

pub fn run(connect: &mut dyn FnMut() -> Result<Client>, args: Listen) -> Result<Output> {
    if args.follow {
        return follow(connect, args.after);
    }
    let (mut client, mut after, mut all) = (connect()?, args.after.unwrap_or(0), Vec::new());
    loop {
        let Events { events, next } = client.call(Call::Events { after: Some(after), timeout_ms: 0 })?;
        all.extend(events);
        if next <= std::mem::replace(&mut after, next) {
            break;
        }
    }
    let row = |event: &agentpay_protocol::standing::Event| {
        let about = ["description", "message", "balance"].into_iter().find_map(|key| event.data.get(key));
        json!({ "seq": event.seq, "time": event.timestamp, "type": event.kind, "about": about })
    };
    let text = render::table(&all.iter().map(row).collect(), &["seq", "time", "type", "about"], "No events.");
    Ok(Output::new(json!(all), text))
}
