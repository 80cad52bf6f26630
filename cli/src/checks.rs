//! What `status` checks, each with its fix, and `repair`, which applies the safe ones.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use agentpay_protocol::call::Call;
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::view::Balance;
use agentpay_protocol::{Amount, Result};
use serde_json::{Value, json};

use crate::admin::backups::is_backed_up;
use crate::context::Context;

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
    let balances = context
        .reader()
        .and_then(|mut client| client.call::<Vec<Balance>>(Call::Balance { network: None, token: None }));
    let coins = match balances {
        Ok(balances) => balances.into_iter().filter(|balance| balance.asset_id == "native_eth"),
        Err(error) => return vec![problem("rpc", error.message, error.hint.as_deref().unwrap_or_default())],
    };
    let found = coins.filter_map(|coin| match coin.unavailable {
        Some(cause) => Some(problem(
            "rpc",
            cause,
            &format!("run `agentpay admin chain add {} --rpc-url URL`", coin.network),
        )),
        None => (coin.amount == Some(Amount::ZERO)).then(|| {
            problem(
                "gas",
                format!("the wallet {} has no {} on {} for fees", coin.wallet, coin.asset, coin.network),
                "send it some",
            )
        }),
    });
    found.collect()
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
    if home.vault().exists() && !is_backed_up(home, address) {
        found.push(problem(
            "backup",
            "no verified backup can be found outside the home".into(),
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
