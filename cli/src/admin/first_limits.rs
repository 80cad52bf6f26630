//! The questions with which `admin setup` sets the first limits, at a terminal.

use agentpay_protocol::admin::{Change, Listing, ManualApproval, TokenChange};
use agentpay_protocol::client::Client;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Error, Result, Wei};
use serde_json::Value;

use super::{apply, rows};
use crate::{input, render};

fn choose<'a>(question: &str, options: &'a [&Value], default: &str) -> Result<&'a Value> {
    let names: Vec<&str> = options.iter().filter_map(|option| option["key"].as_str()).collect();
    let default = if names.contains(&default) { default } else { names.last().copied().unwrap_or_default() };
    input::ask(&format!("{question} ({})", names.join(", ")), default, |answer| {
        let position = names.iter().position(|name| name.eq_ignore_ascii_case(answer));
        position
            .map(|position| options[position])
            .ok_or_else(|| Error::invalid(format!("{} is not one of them", quoted(answer))))
    })
}

/// Asks for the first limits, and returns what to tell of funding.
pub fn ask(client: &mut Client, sandbox: bool) -> Result<String> {
    let (networks, tokens) = (rows(client, Listing::Networks)?, rows(client, Listing::Tokens)?);
    eprintln!("\nThe wallet is made. An agent can spend nothing that has no limit.");
    let question = "Set one now, on a public network? For a local chain, say no";
    if !sandbox && !input::ask(question, "yes", input::yes_or_no)? {
        return Ok("Add a network with `agentpay admin chain add`, and a limit with `agentpay admin token set-chain`.".into());
    }
    let networks: Vec<&Value> = networks.iter().collect();
    let network = choose("Network", &networks, if sandbox { "sandbox" } else { "base" })?;
    let tokens: Vec<&Value> = tokens.iter().filter(|token| token["network"] == network["key"]).collect();
    let token = choose("Token", &tokens, "usdc")?;
    let (symbol, decimals) = (
        render::cell(&token["symbol"]),
        token["decimals"].as_u64().and_then(|it| it.try_into().ok()).unwrap_or(0),
    );
    let amount = |answer: &str| {
        Ok(answer.parse::<Amount>().and_then(|amount| amount.to_base(decimals).map(|_| amount))?)
    };
    let (one, day) = if token["native"] == true { ("0.005", "0.02") } else { ("10", "50") };
    let per_tx = input::ask(&format!("Most {symbol} in one payment"), one, amount)?;
    let daily = input::ask(&format!("Most {symbol} in 24 hours"), day, amount)?;
    let ask_from = input::ask("Ask you first, from this amount up", "never", |answer| match answer {
        "never" => Ok(None),
        _ if amount(answer)? > per_tx => {
            Err(Error::invalid(format!("that is above the {per_tx} allowed in one payment")))
        }
        _ => amount(answer).map(Some),
    })?;
    let (key, on) = (render::cell(&token["key"]), render::cell(&network["key"]));
    let limits = TokenChange {
        key: key.clone(),
        network: on.clone(),
        per_tx: Some(per_tx),
        daily: Some(daily),
        ..TokenChange::default()
    };
    let mut changes = vec![Change::SetToken(limits), Change::SwitchNetwork { network: on.clone() }];
    if let Some(from) = ask_from {
        let (min_amount_wei, max_amount_wei) = (Wei(from.to_base(decimals)?), Wei(per_tx.to_base(decimals)?));
        let (tokens, network) = (vec![key.clone()], Some(on.clone()));
        changes.push(Change::AddManualApproval(ManualApproval {
            min_amount_wei,
            max_amount_wei,
            priority: 100,
            tokens,
            allow_native_eth: false,
            network,
            recipient: None,
        }));
    }
    apply(client, changes)?;
    let funding = match on.as_str() {
        "sandbox" => "It already holds play money.".into(),
        _ => format!(
            "Fund it on {} with {symbol}, and with a little {} for fees.",
            render::cell(&network["name"]),
            render::cell(&network["native_symbol"])
        ),
    };
    let asks = ask_from.map(|from| format!(", and waits for you from {from} up")).unwrap_or_default();
    Ok(format!(
        "{funding}\nThe agent may pay {per_tx} {symbol} at a time and {daily} a day{asks}:\n  agentpay transfer --network {on} --token {key} --to ADDRESS --amount AMOUNT --broadcast"
    ))
}
