//! `admin reset` and `admin uninstall`.

use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::{Code, Error, Result};
use clap::Args;
use serde_json::json;

use super::backup_notes;
use super::keys::Consent;
use crate::context::Context;
use crate::daemon;
use crate::output::Output;

#[derive(Args)]
pub struct Destroy {
    #[command(flatten)]
    consent: Consent,
    /// Even keys that have no verified backup. It needs no password: that is no protection against the user who
    /// owns the vault's files, who can delete them anyway. Service mode keeps them from agents
    #[arg(long)]
    force: bool,
}

pub fn run(context: &Context, Destroy { consent, force }: Destroy, whole_home: bool) -> Result<Output> {
    let home = &context.home;
    agentpay_daemon::harden()?;
    if !home.vault().exists() && (!home.dir.exists() || crate::status::ask_daemon(home).is_some()) {
        return Err(Error::new(Code::NotFound, format!("there is no vault in {}", home.dir.display()))
            .hint("for a service, stop it and run this as its user, with AGENTPAY_HOME set to its home"));
    }
    if home.vault().exists() && !force {
        let mut at_risk = agentpay_daemon::addresses(home, &context.password(false)?)?;
        at_risk.retain(|address| !backup_notes::is_backed_up(home, address));
        if !at_risk.is_empty() {
            return Err(Error::new(Code::CheckFailed, format!("there is no verified backup outside the home of {}", at_risk.join(", ")))
                .hint("run `agentpay admin backup export --output FILE`, or give --force to lose those keys for good"));
        }
    }
    consent.require(context, &format!("Destroy the keys and the ledger in {}?", home.dir.display()))?;
    if agentpay_daemon::is_running(home).is_some() {
        daemon::stop(home)?;
    }
    crate::service::stored_password::forget(home);
    let service = whole_home.then(|| crate::service::remove(home)).flatten();
    // Only what agentpay made is removed: the home may be a folder that holds other things too.
    let is_ours = |name: &str| Home::is_own_file(name) || name == backup_notes::FILE;
    for entry in std::fs::read_dir(&home.dir)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.file_name().to_str().is_some_and(is_ours))
    {
        std::fs::remove_file(entry.path()).map_err(|error| file_error("remove", &entry.path(), &error))?;
    }
    let home_removed = whole_home && std::fs::remove_dir(&home.dir).is_ok();
    let (command, next) = if whole_home {
        ("uninstall", "Remove the program with `cargo uninstall agentpay`.")
    } else {
        ("reset", "Start again with `agentpay admin setup`.")
    };
    let next = service.map_or(next.into(), |command| format!("Run `{command}`. {next}"));
    Ok(Output::new(
        json!({ "command": command, "home_removed": home_removed, "nextStep": next }),
        format!("{command} complete. {next}"),
    ))
}
