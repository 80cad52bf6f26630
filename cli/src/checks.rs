//! What `status` checks, each with its fix, and `repair`, which applies the safe ones.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use agentpay_protocol::call::{Call, RpcQuery};
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::view::Balance;
use agentpay_protocol::{Amount, Result, Wei};
use serde_json::{Value, json};

use crate::admin::backup_notes::is_backed_up;
use crate::context::Context;

const TRANSFER_GAS: u64 = 65_000;

fn problem(check: &str, message: String, fix: &str) -> Value {
    json!({ "check": check, "message": message, "fix": fix })
}

/// The home and its files that others can get at, each with the mode that it should have.
fn too_open(home: &Home) -> Vec<(PathBuf, u32)> {
    let files = std::fs::read_dir(&home.dir)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let wanted = [(home.dir.clone(), 0o700)].into_iter().chain(files.map(|entry| (entry.path(), 0o600)));
    wanted
        .filter(|(path, _)| {
            home.vault().exists()
                && path.metadata().is_ok_and(|found| found.permissions().mode() & 0o077 != 0)
        })
        .collect()
}

fn network_problems(context: &Context) -> Vec<Value> {
    let asked = context.reader().and_then(|mut client| {
        Ok((client.call::<Vec<Balance>>(Call::Balance { network: None, token: None })?, client))
    });
    let (balances, mut client) = match asked {
        Ok(asked) => asked,
        Err(error) => return vec![problem("rpc", error.message, error.hint.as_deref().unwrap_or_default())],
    };
    let check = |coin: Balance| {
        if let Some(cause) = coin.unavailable {
            return Some(problem(
                "rpc",
                cause,
                &format!("run `agentpay admin chain add {} --rpc-url URL`", coin.network),
            ));
        }
        let fees: Value = client
            .call(Call::Rpc { network: Some(coin.network.clone()), rpc_url: None, query: RpcQuery::Fees })
            .unwrap_or_default();
        let price: Wei = fees["gasPrice"].as_str().and_then(|text| text.parse().ok()).unwrap_or_default();
        let message = format!(
            "the wallet {} has too little {} on {} for the fee of a transfer",
            coin.wallet, coin.asset, coin.network
        );
        (coin.amount? <= Amount::from_base(price.0, 18).times(TRANSFER_GAS))
            .then(|| problem("gas", message, "send it some"))
    };
    balances.into_iter().filter(|balance| balance.asset_id == "native_eth").filter_map(check).collect()
}

/// Nodes are asked only if `thorough`, so that a plain `status` answers at once.
pub fn problems(
    context: &Context,
    daemon: Option<&Value>,
    address: Option<&str>,
    thorough: bool,
) -> Vec<Value> {
    let home = &context.home;
    let Some(address) = address else {
        return vec![problem("vault", "there is no readable vault".into(), "run `agentpay admin setup`")];
    };
    let open = too_open(home).into_iter().map(|(path, _)| {
        problem("permissions", format!("other users can get at {}", path.display()), "run `agentpay repair`")
    });
    let mut found: Vec<Value> = open.collect();
    let listed = daemon.and_then(|daemon| daemon["addresses"].as_array());
    let addresses = listed.map_or(vec![address], |all| all.iter().filter_map(Value::as_str).collect());
    for address in
        addresses.into_iter().filter(|address| home.vault().exists() && !is_backed_up(home, address))
    {
        found.push(problem(
            "backup",
            format!("no verified backup of {address} can be found outside the home"),
            "run `agentpay admin backup export --output FILE`",
        ));
    }
    match daemon {
        None => {
            found.push(problem("daemon", "the daemon is not running".into(), "run `agentpay daemon start`"))
        }
        Some(daemon) if daemon["locked"] == true => {
            found.push(problem("daemon", "the daemon is locked".into(), "run `agentpay admin unlock`"))
        }
        Some(daemon) => {
            // What stops signing comes first.
            found.splice(..0, daemon["problems"].as_array().into_iter().flatten().cloned());
            if let Some(lead) = daemon["clock_lead_seconds"].as_u64().filter(|lead| *lead > 60) {
                found.push(problem(
                    "clock",
                    format!("the system's date was set back by {lead} s"),
                    "if it is right now, run `agentpay admin reset-clock`",
                ));
            }
            found.extend(thorough.then(|| network_problems(context)).into_iter().flatten());
        }
    }
    found
}

/// Returns the paths that it has closed to other users.
pub fn repair(home: &Home) -> Result<Vec<String>> {
    let close = |(path, mode): (PathBuf, u32)| {
        let closed = std::fs::set_permissions(&path, PermissionsExt::from_mode(mode));
        closed.map(|()| path.display().to_string()).map_err(|error| file_error("protect", &path, &error))
    };
    too_open(home).into_iter().map(close).collect()
}
