//! `admin drain`: sweeps each asset of a wallet in turn.

use std::collections::BTreeSet;
use std::time::Duration;

use agentpay_protocol::admin::{AdminCall, Drain};
use agentpay_protocol::admin_reply::ContactView;
use agentpay_protocol::call::{Call, RpcQuery};
use agentpay_protocol::client::Client;
use agentpay_protocol::family::Family;
use agentpay_protocol::payee::{Payee, PayeeQuery};
use agentpay_protocol::shown::{self, Style};
use agentpay_protocol::view::{Payment, Status, Summary};
use agentpay_protocol::{Amount, Code, Error, Result, Wei};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::consent::Consent;
use crate::context::Context;
use crate::output::Output;
use crate::payment::view;
use crate::payment::wait::{WaitOptions, Waiter};
use crate::sdk::catalog::find_network;
use crate::settings;

/// Of the reply to the `balance` query for a token on Solana.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TokenAccount {
    rent_lamports: Wei,
}

#[derive(Serialize)]
struct Drained {
    payments: Vec<Value>,
    /// The SOL that stays in the wallet's token accounts.
    #[serde(skip_serializing_if = "Option::is_none")]
    rent_left: Option<Amount>,
}

/// A token that pays the fees of the others comes last.
fn token_contracts(client: &mut Client, network: &str) -> Result<Vec<String>> {
    let catalog = settings::catalog(client)?;
    let network = find_network(&catalog.networks, network)?;
    let mut contracts = BTreeSet::new();
    for token in catalog.tokens {
        if token.network == network.key {
            contracts.extend(token.address);
        }
    }
    let mut contracts = Vec::from_iter(contracts);
    contracts.sort_by_key(|contract| network.fee_token.as_ref() == Some(contract));
    Ok(contracts)
}

/// `None` where there is none, or where it cannot be read.
fn rent_left(client: &mut Client, sent: &Summary, mints: &[String]) -> Option<Amount> {
    if sent.family() != Family::Solana {
        return None;
    }
    let mut rent = Amount::ZERO;
    for mint in mints {
        let query =
            RpcQuery::Balance { address: sent.from.clone(), token: Some(mint.clone()), decimals: None };
        let call = Call::Rpc { network: Some(sent.network_name.clone()), rpc_url: None, query };
        let account: TokenAccount = client.call(call).ok()?;
        rent = rent.plus(Amount::from_base(account.rent_lamports.0, Family::Solana.native_decimals()));
    }
    Some(rent).filter(|rent| !rent.is_zero())
}

/// Sends all of one asset, if the wallet has any, and adds the payment to `payments`.
fn sweep(client: &mut Client, waiter: &Waiter, request: Drain, payments: &mut Vec<Payment>) -> Result<()> {
    let Some(sent) = client.call(Call::Admin(AdminCall::Drain(request)))? else { return Ok(()) };
    let payment = waiter.follow(client, sent, WaitOptions::for_sending(false, Duration::ZERO))?;
    payments.push(payment.clone());
    if payment.status == Status::Confirmed {
        return Ok(());
    }
    let not_mined = Error::new(Code::CheckFailed, "a transfer is not mined yet");
    Err(payment.failure.unwrap_or(not_mined.hint("run the command again once it is")))
}

fn show(payments: &[Payment], rent_left: Option<Amount>) -> Output {
    let style = Style::default();
    let texts: Vec<String> = payments.iter().map(|payment| view::text(payment, &style)).collect();
    let mut text = if texts.is_empty() { "Nothing was sent.".into() } else { texts.join("\n") };
    if let Some(rent) = rent_left {
        text += &format!(
            "\n{rent} SOL stay as rent in the wallet's token accounts, which AgentPay does not close."
        );
    }
    let payments = payments.iter().map(|payment| shown::payment(payment, &style)).collect();
    Output::new(Drained { payments, rent_left }, text)
}

/// `native` is the request for the native token. That goes last, as it pays for the rest, and only once the
/// rest has gone.
fn run(mut client: Client, native: Drain, as_json: bool) -> Result<Output> {
    let contracts = token_contracts(&mut client, &native.network)?;
    let stopped = Error::new(Code::Cancelled, "the command was stopped")
        .hint("see `agentpay admin history`, and run it again");
    let waiter = Waiter::new(as_json, |_| stopped.into())?;
    let mut payments = Vec::new();
    let mut first_error = None;
    for contract in &contracts {
        let request = Drain { token: Some(contract.clone()), ..native.clone() };
        if let Err(error) = sweep(&mut client, &waiter, request, &mut payments) {
            first_error.get_or_insert(error);
        }
    }
    if first_error.is_none() {
        first_error = sweep(&mut client, &waiter, native, &mut payments).err();
    }
    let rent_left = payments.first().and_then(|sent| rent_left(&mut client, &sent.summary, &contracts));
    let output = show(&payments, rent_left);
    match first_error {
        Some(error) => Ok(output.failing(&error)),
        None => Ok(output),
    }
}

/// Whom the recipient stands for, unless it is a contact.
fn named_payee(client: &mut Client, request: &Drain) -> Result<Option<Payee>> {
    let contacts: Vec<ContactView> = client.call(Call::Contacts)?;
    if contacts.iter().any(|contact| contact.name.eq_ignore_ascii_case(request.to.trim())) {
        return Ok(None);
    }
    let network = Some(request.network.clone());
    client.call(Call::Payee(PayeeQuery { name: request.to.clone(), network, ..PayeeQuery::default() }))
}

/// A name is read first, so that the owner agrees to its address and every token goes to that one.
pub fn run_if_agreed(context: &Context, consent: &Consent, mut request: Drain) -> Result<Output> {
    let mut logged_in = None;
    let mut shown = request.to.clone();
    if request.to.contains('.') || request.to.to_lowercase().contains("erc8004:") {
        let client = logged_in.insert(context.admin()?);
        // The daemon refuses a name whose address has changed.
        if let Some(Payee { name, address: Some(address), previous_address: None, .. }) =
            named_payee(client, &request)?
        {
            shown = format!("{address} ({name})");
            request.to = address;
        }
    }
    consent.require(context, &format!("Send everything on {} to {shown}?", request.network))?;
    let client = match logged_in {
        Some(client) => client,
        None => context.admin()?,
    };
    run(client, request, context.global.json)
}
