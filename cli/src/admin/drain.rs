//! `admin drain`: sweeps each asset of a wallet in turn.

use std::time::Duration;

use agentpay_protocol::admin::{AdminCall, Drain, Listing};
use agentpay_protocol::call::Call;
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result};
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::Output;
use crate::payment_output;
use crate::wait::{Patience, Waiter};

/// The coin goes last, as it pays for the rest, and only once the rest has gone.
pub fn run(context: &Context, network: String, to: String, wallet: Option<String>) -> Result<Output> {
    let mut client = context.admin()?;
    let chain: Value = client.call(Call::Rpc {
        network: Some(network.clone()),
        rpc_url: None,
        query: agentpay_protocol::call::RpcQuery::Chain,
    })?;
    let mut tokens = super::rows(&mut client, Listing::Tokens)?;
    tokens.retain(|token| token["chain_id"] == chain["chainId"]);
    let contracts: std::collections::BTreeSet<&str> =
        tokens.iter().filter_map(|token| token["address"].as_str()).collect();
    let stopped = |_: Option<&Payment>| {
        Error::new(Code::Cancelled, "the command was stopped")
            .hint("see `agentpay admin history`, and run it again")
            .into()
    };
    let (waiter, mut payments, mut trouble) =
        (Waiter::new(context.global.json, std::sync::Arc::new(stopped))?, Vec::new(), None);
    for token in contracts.into_iter().map(|address| Some(address.to_owned())).chain([None]) {
        if token.is_none() && trouble.is_some() {
            break;
        }
        let request = Drain { wallet: wallet.clone(), network: network.clone(), token, to: to.clone() };
        let sent = client.call::<Option<Payment>>(Call::Admin(AdminCall::Drain(request)));
        match sent.and_then(|sent| {
            sent.map(|payment| {
                waiter.follow(&mut client, payment, Patience::for_sending(false, Duration::ZERO))
            })
            .transpose()
        }) {
            Ok(swept) => {
                let late = || {
                    Error::new(Code::CheckFailed, "a transfer is not mined yet")
                        .hint("run the command again once it is")
                };
                let unfinished = swept.as_ref().filter(|payment| payment.status != Status::Confirmed);
                trouble = trouble.or(unfinished.map(|payment| payment.failure.clone().unwrap_or_else(late)));
                payments.extend(swept);
            }
            Err(error) => trouble = trouble.or(Some(error)),
        }
    }
    let texts: Vec<String> =
        payments.iter().map(|payment| payment_output::text(payment, &Default::default())).collect();
    let shown = json!({ "payments": payments.iter().map(|payment| agentpay_protocol::shown::payment(payment, &Default::default())).collect::<Vec<_>>() });
    let output =
        Output::new(shown, if texts.is_empty() { "Nothing was sent.".into() } else { texts.join("\n") });
    Ok(match trouble {
        Some(error) => output.failing(&error),
        None => output,
    })
}
