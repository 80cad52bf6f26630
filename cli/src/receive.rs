//! `request`: asks somebody for money, and can wait until it arrives.

use std::time::{Duration, Instant};

use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::link::Link;
use agentpay_protocol::{Amount, Code, Error, Result, U256, Wei};
use clap::Args;
use serde::Deserialize;
use serde_json::json;

use crate::context::Context;
use crate::output::{self, Output};
use crate::render;

const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Request {
    /// In token units
    #[arg(long)]
    amount: Amount,
    /// [default: of the one token that has a limit]
    #[arg(long)]
    network: Option<String>,
    /// A token, or `gas` for the network's own coin
    #[arg(long)]
    token: Option<String>,
    /// Wait until that much has arrived, from anybody
    #[arg(long)]
    wait: bool,
    /// How long --wait waits
    #[arg(long, default_value_t = 3_600, value_name = "SECONDS")]
    timeout: u64,
}

#[derive(Deserialize)]
struct Arrivals {
    address: String,
    chain_id: u64,
    network: String,
    asset: String,
    token: Option<String>,
    decimals: Option<u8>,
    #[serde(default)]
    block: u64,
    #[serde(default)]
    received_wei: Wei,
    #[serde(default)]
    balance_wei: Wei,
}

impl Request {
    fn look(&self, client: &mut Client, after_block: Option<u64>) -> Result<Arrivals> {
        client.call(Call::Arrivals { network: self.network.clone(), token: self.token.clone(), after_block })
    }

    /// The network's coin leaves no logs, so for it each rise of the balance counts.
    fn await_money(&self, client: &mut Client, mut last: Arrivals, wanted: U256) -> Result<U256> {
        let (started, mut received) = (Instant::now(), U256::ZERO);
        while received < wanted && started.elapsed() < Duration::from_secs(self.timeout) {
            std::thread::sleep(LOOK_EVERY);
            let now = match self.look(client, Some(last.block)) {
                Err(error) if matches!(error.code, Code::RpcUnavailable | Code::RateLimited) => continue,
                Ok(now) if now.block <= last.block => continue,
                looked => looked?,
            };
            let came = if now.token.is_some() {
                now.received_wei.0
            } else {
                now.balance_wei.0.saturating_sub(last.balance_wei.0)
            };
            (received, last) = (received.saturating_add(came), now);
        }
        Ok(received)
    }
}

pub fn run(context: &Context, args: Request) -> Result<Output> {
    let mut client = context.agent()?;
    // No block lies after the last possible one, so this look gives the head and nothing received.
    let first = args.look(&mut client, args.wait.then_some(u64::MAX))?;
    let unknown = || {
        Error::invalid("the token's decimals are not known")
            .hint("an admin adds it with `agentpay admin token set-chain`")
    };
    let decimals = first.decimals.ok_or_else(unknown)?;
    let wanted = Some(args.amount.to_base(decimals)?)
        .filter(|wanted| !wanted.is_zero())
        .ok_or_else(|| Error::invalid("the amount is zero"))?;
    let link = Link {
        to: first.address.clone(),
        chain_id: Some(first.chain_id),
        token: first.token.clone(),
        amount: Some(Wei(wanted)),
    }
    .to_string();
    let (asset, qr) = (first.asset.clone(), render::qr_code(&link));
    let text =
        format!("Send {} {asset} on {} to {}\n{link}\n{qr}", args.amount, first.network, first.address);
    let mut keys = json!({
        "link": link, "qr": qr, "address": first.address, "network": first.chain_id.to_string(), "asset": asset, "amount": args.amount, "amount_wei": Wei(wanted),
    });
    if !args.wait {
        return Ok(Output::new(keys, text));
    }
    output::tell(context, json!({ "event": "moneyRequested", "link": link }), &text);
    let stopped =
        Output::new(keys.clone(), "").failing(&Error::new(Code::Cancelled, "the command was stopped"));
    output::on_signal(context.global.json, || stopped)?;
    let received = Amount::from_base(args.await_money(&mut client, first, wanted)?, decimals);
    keys["received"] = json!(received);
    let output = Output::new(keys, format!("Received {received} {asset}."));
    let late = Error::new(Code::RequestExpired, format!("{} {asset} did not arrive in time", args.amount))
        .hint("the link stays good; see `agentpay balance`");
    Ok(if received < args.amount { output.failing(&late) } else { output })
}
