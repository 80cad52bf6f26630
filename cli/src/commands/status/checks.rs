//! What `status` checks, each with its fix, and `repair`, which applies the safe ones.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use agentpay_protocol::call::{Call, RpcQuery};
use agentpay_protocol::client::Client;
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::reconcile::Problem;
use agentpay_protocol::reply::DaemonStatus;
use agentpay_protocol::view::Balance;
use agentpay_protocol::{Amount, Code, Result, Wei};
use serde::Deserialize;

use crate::backup_notes::is_backed_up;
use crate::context::{Context, is_admin_of_service};
use crate::daemon_process;

const TRANSFER_GAS: u64 = 65_000;
const NATIVE_ASSET_ID: &str = "native_eth";
const MAX_CLOCK_LEAD_SECONDS: u64 = 60;

/// Of the reply to the `fees` query.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Fees {
    gas_price: Wei,
}

fn problem(check: &str, message: impl Into<String>, fix: &str) -> Problem {
    Problem { check: check.into(), message: message.into(), fix: fix.into() }
}

/// The home and its files that others can get at, each with the mode that it should have.
fn too_open(home: &Home) -> Vec<(PathBuf, u32)> {
    if !home.vault().exists() {
        return Vec::new();
    }
    let mut paths = vec![(home.dir.clone(), 0o700)];
    if let Ok(entries) = std::fs::read_dir(&home.dir) {
        for entry in entries.flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_file()) {
                paths.push((entry.path(), 0o600));
            }
        }
    }
    paths.retain(|(path, _)| path.metadata().is_ok_and(|found| found.permissions().mode() & 0o077 != 0));
    paths
}

fn gas_problem(client: &mut Client, native: Balance) -> Option<Problem> {
    let Balance { wallet, asset, network, amount, unavailable, .. } = native;
    if let Some(cause) = unavailable {
        return Some(problem(
            "rpc",
            cause,
            &format!("run `agentpay admin chain add {network} --rpc-url URL`"),
        ));
    }
    let call = Call::Rpc { network: Some(network.clone()), rpc_url: None, query: RpcQuery::Fees };
    let fees: Fees = client.call(call).unwrap_or_default();
    let transfer_fee = Amount::from_base(fees.gas_price.0, 18).times(TRANSFER_GAS);
    if amount? > transfer_fee {
        return None;
    }
    let message =
        format!("the wallet {wallet} has too little {asset} on {network} for the fee of a transfer");
    Some(problem("gas", message, "send it some"))
}

fn network_problems(context: &Context) -> Result<Vec<Problem>> {
    let mut client = context.health_reader()?;
    let balances: Vec<Balance> = client.call(Call::Balance { network: None, token: None })?;
    let mut found = Vec::new();
    for balance in balances {
        if balance.asset_id == NATIVE_ASSET_ID {
            found.extend(gas_problem(&mut client, balance));
        }
    }
    Ok(found)
}

/// An agent of a service can neither see the admin's backups nor make one.
pub fn can_check_backups(home: &Home, daemon: Option<&DaemonStatus>) -> bool {
    match daemon {
        Some(daemon) if home.uses_service() => !daemon.locked && is_admin_of_service(daemon),
        _ => home.vault().exists(),
    }
}

fn home_problems(home: &Home, daemon: Option<&DaemonStatus>, addresses: &[String]) -> Vec<Problem> {
    let mut found = Vec::new();
    for (path, _) in too_open(home) {
        let message = format!("other users can get at {}", path.display());
        found.push(problem("permissions", message, "run `agentpay repair`"));
    }
    if !can_check_backups(home, daemon) {
        return found;
    }
    let scheduled = daemon.and_then(|daemon| daemon.backups.as_ref());
    let mut at_risk = addresses.to_vec();
    // No backup could hold these.
    at_risk.retain(|address| !daemon.is_some_and(|daemon| daemon.external_addresses.contains(address)));
    at_risk.retain(|address| !scheduled.is_some_and(|backups| backups.covers(address)));
    at_risk.retain(|address| !is_backed_up(home, address));
    if !at_risk.is_empty() {
        let mut message =
            format!("no verified backup of {} can be found outside the home", at_risk.join(", "));
        if at_risk.len() < addresses.len() {
            message.push_str(", since the backups that there are hold only other keys");
        }
        found.push(problem("backup", message, "run `agentpay admin backup export --output FILE`"));
    }
    found
}

/// Neither a sandboxed caller nor a user that the daemon does not admit can tell whether it runs.
fn no_answer(home: &Home) -> Problem {
    match daemon_process::ask_status(home) {
        Err(error) if error.detail("sandboxed") == Some(true) => {
            problem("sandbox", error.message, &error.hint.unwrap_or_default())
        }
        Err(error) if error.code == Code::Unauthorized => {
            problem("access", error.message, &error.hint.unwrap_or_default())
        }
        Err(error) if home.uses_service() => {
            problem("daemon", error.message, &error.hint.unwrap_or_default())
        }
        _ => problem("daemon", "the daemon is not running", "run `agentpay daemon start`"),
    }
}

/// Nodes are asked only if `asks_nodes`, so that a plain `status` answers at once.
pub fn problems(
    context: &Context,
    daemon: Option<&DaemonStatus>,
    address: Option<&str>,
    asks_nodes: bool,
) -> Vec<Problem> {
    if address.is_none() && daemon.is_none() && !context.home.uses_service() {
        return vec![problem("vault", "there is no readable vault", "run `agentpay admin setup`")];
    }
    let mut first_only: Vec<String> = address.iter().map(ToString::to_string).collect();
    first_only.extend(daemon_process::first_solana_address(&context.home, daemon));
    let addresses = daemon.and_then(|daemon| daemon.addresses.clone()).unwrap_or(first_only);
    let mut found = home_problems(&context.home, daemon, &addresses);
    found.extend(crate::sdk::folder::problem(&context.home, daemon));
    let Some(daemon) = daemon else {
        found.push(no_answer(&context.home));
        return found;
    };
    if daemon.locked {
        found.push(problem("daemon", "the daemon is locked", "run `agentpay admin unlock`"));
        return found;
    }
    // What stops signing comes first.
    found.splice(..0, daemon.problems.clone().unwrap_or_default());
    if let Some(lead) = daemon.clock_lead_seconds
        && lead > MAX_CLOCK_LEAD_SECONDS
    {
        let message = format!("the system's date was set back by {lead} s");
        found.push(problem("clock", message, "if it is right now, run `agentpay admin reset-clock`"));
    }
    if asks_nodes {
        match network_problems(context) {
            Ok(problems) => found.extend(problems),
            Err(error) => found.push(problem("rpc", error.message, &error.hint.unwrap_or_default())),
        }
    }
    found
}

/// Returns the paths that it has closed to other users.
pub fn repair(home: &Home) -> Result<Vec<String>> {
    let mut closed = Vec::new();
    for (path, mode) in too_open(home) {
        std::fs::set_permissions(&path, PermissionsExt::from_mode(mode))
            .map_err(|error| file_error("protect", &path, &error))?;
        closed.push(path.display().to_string());
    }
    Ok(closed)
}
