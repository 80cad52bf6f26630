//! `agentpay` with no command: the wallet at a glance. It reads no balance, so that it appears at once.

use agentpay_protocol::call::{Call, HistoryFilter};
use agentpay_protocol::client::Client;
use agentpay_protocol::reply::{Identity, NetworksInUse};
use agentpay_protocol::view::{Budget, Payment, Status};
use agentpay_protocol::{Result, words};
use jiff::{SignedDuration, Timestamp};

use crate::context::Context;
use crate::daemon_process;
use crate::output::{Output, render};

const ROWS_SHOWN: usize = 3;
const USUAL_COMMANDS: &str = "Pay:   agentpay transfer --token TOKEN --to PAYEE --amount AMOUNT --broadcast\n\
                              Look:  agentpay balance, budget, history or status\n\
                              Owner: agentpay admin tui";

fn section(title: &str, rows: &[String]) -> String {
    if rows.is_empty() {
        return String::new();
    }
    format!("\n\n{title}:{}", render::lines(&rows[..rows.len().min(ROWS_SHOWN)], "  "))
}

/// Those with the least left come first.
fn budgets(client: &mut Client) -> Result<Vec<String>> {
    let mut budgets: Vec<Budget> = client.call(Call::Budget { agent: None })?;
    budgets.retain(|budget| matches!(budget.kind.as_str(), "amount" | "chain"));
    budgets.sort_by_key(|budget| budget.remaining);
    let mut rows = Vec::new();
    for Budget { remaining, limit, asset, window, .. } in budgets {
        rows.push(format!("{remaining} of {limit} {asset} ({window})"));
    }
    if rows.is_empty() {
        rows.push("No budget is set. The owner sets one with `agentpay admin limits set`.".into());
    }
    Ok(rows)
}

fn payments(client: &mut Client, filter: HistoryFilter) -> Result<Vec<String>> {
    let filter = HistoryFilter { limit: Some(ROWS_SHOWN as u32), ..filter };
    let payments: Vec<Payment> = client.call(Call::History(Box::new(filter)))?;
    let mut rows = Vec::new();
    for Payment { payment_id, status, summary, created_at, .. } in payments {
        // The first 12 digits of an id are its millisecond.
        let short_id = format!("{:.13}", payment_id.to_string());
        let age = words::age(created_at, Timestamp::now());
        let (amount, asset, network) = (summary.amount, summary.asset, summary.network_name);
        rows.push(format!("{short_id}  {amount} {asset} on {network}, {status}, {age}"));
    }
    Ok(rows)
}

/// Labelled lines about the agent, and the sections below them.
fn agent_view(context: &Context) -> Result<(Vec<(&'static str, String)>, String)> {
    let mut client = context.agent()?;
    let identity: Identity = client.call(Call::Identity)?;
    let networks: NetworksInUse = client.call(Call::NetworksInUse { agent: None })?;
    let network = match networks.default_network() {
        Ok(network) => network.into(),
        Err(_) => networks.in_use.join(", "),
    };
    let solana_address = identity.solana_address().unwrap_or_default();
    let mut fields = vec![
        ("wallet", identity.address),
        ("solana", solana_address),
        ("agent", identity.agent),
        ("network", network),
    ];
    if identity.frozen {
        fields.push(("frozen", "yes; `agentpay status` says more".into()));
    }
    let waiting = HistoryFilter {
        status: Some(Status::PendingApproval),
        since: Timestamp::now().checked_sub(SignedDuration::from_hours(24)).ok(),
        ..HistoryFilter::default()
    };
    let sections = [
        section("Left to spend", &budgets(&mut client)?),
        section("Waiting for `agentpay admin approvals`", &payments(&mut client, waiting)?),
        section("Latest payments", &payments(&mut client, HistoryFilter::default())?),
    ];
    Ok((fields, sections.concat()))
}

/// `None` where there is no wallet.
pub fn show(context: &Context) -> Option<Output> {
    let daemon = daemon_process::status(&context.home);
    let address = match &daemon {
        Some(daemon) => daemon.address.clone().unwrap_or_default(),
        None => agentpay_daemon::first_address(&context.home).ok()?,
    };
    let solana_address = daemon_process::first_solana_address(&context.home, daemon.as_ref());
    let mut fields = vec![("wallet", address), ("solana", solana_address.unwrap_or_default())];
    let mut sections = String::new();
    let (state, commands) = match daemon {
        None => ("not running".into(), "Start it with `agentpay daemon start`."),
        Some(daemon) if daemon.locked => ("locked".into(), "Unlock it with `agentpay admin unlock`."),
        Some(daemon) => {
            // A user with no agent, or whose agent may not read, still sees the rest.
            if let Ok(view) = agent_view(context) {
                (fields, sections) = view;
            }
            (format!("running in {} mode", daemon.mode), USUAL_COMMANDS)
        }
    };
    fields.push(("daemon", state));
    let fields = render::fields(&fields);
    let text = format!("AgentPay\n{fields}{sections}\n\n{commands}\n`agentpay --help` lists all commands.");
    Some(Output::new((), text))
}
