//! `admin backup schedule`: backups that the daemon makes by itself.

use std::path::{Path, PathBuf};

use agentpay_protocol::admin::{AdminCall, Change, Listing};
use agentpay_protocol::admin_reply::WalletView;
use agentpay_protocol::backups::{BackupFolder, BackupSchedule, BackupStatus, MAX_KEPT};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::home::file_error;
use agentpay_protocol::reply::DaemonStatus;
use agentpay_protocol::{Code, Error, Period, Result, words};
use clap::Args;

use crate::output::{Output, render};
use crate::settings::{self, Changed};

const DEFAULT_EVERY: Period = Period::from_seconds(86_400);
const DEFAULT_KEEP: u32 = 14;

#[derive(Args, Default)]
pub struct ScheduleFlags {
    /// Where the backups go, best on another disk [at first: beside the wallet's home]
    #[arg(long, value_name = "FOLDER")]
    pub to: Option<PathBuf>,
    /// How often, such as 6h, 1d or 1w [at first: 1d]
    #[arg(long, value_name = "TIME")]
    pub every: Option<Period>,
    /// How many of the newest to keep [at first: 14]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=MAX_KEPT as i64))]
    pub keep: Option<u32>,
    /// Make a backup now, also if none is due
    #[arg(long)]
    pub now: bool,
    /// Make no more backups. Those that exist stay
    #[arg(long, conflicts_with_all = ["to", "every", "keep", "now"])]
    pub off: bool,
}

fn current_status(client: &mut Client) -> Result<BackupStatus> {
    let daemon: DaemonStatus = client.call(Call::Status)?;
    daemon.backups.ok_or_else(|| {
        Error::new(Code::UnsupportedVersion, "the daemon is of a release that schedules no backups")
            .hint("run `agentpay daemon restart`")
    })
}

/// The daemon has another working folder.
fn absolute_text(folder: &Path) -> Result<String> {
    let absolute = std::path::absolute(folder).map_err(|error| file_error("locate", folder, &error))?;
    match absolute.to_str() {
        Some(text) => Ok(text.into()),
        None => Err(Error::invalid("the path of --to is not UTF-8").hint("name another folder")),
    }
}

/// What the flags leave out stays as it is. Returns the schedule with the warnings about its folder.
fn new_schedule(
    client: &mut Client,
    flags: &ScheduleFlags,
    current: Option<BackupSchedule>,
) -> Result<(BackupSchedule, Vec<String>)> {
    let BackupFolder { folder, warnings } = match (&flags.to, &current) {
        (None, Some(current)) => BackupFolder { folder: current.folder.clone(), warnings: Vec::new() },
        (named, _) => {
            let folder = named.as_deref().map(absolute_text).transpose()?;
            client.call(Call::Admin(AdminCall::PrepareBackupFolder { folder }))?
        }
    };
    let (every, keep) =
        current.map_or((DEFAULT_EVERY, DEFAULT_KEEP), |current| (current.every, current.keep));
    let every = flags.every.unwrap_or(every);
    let keep = flags.keep.unwrap_or(keep);
    Ok((BackupSchedule { folder, every, keep }, warnings))
}

fn text(status: &BackupStatus) -> String {
    let headline = match &status.schedule {
        Some(BackupSchedule { folder, every, keep }) => {
            format!("The daemon backs up to {folder} every {every}, and keeps the newest {keep}.")
        }
        None => "No backups are scheduled. `agentpay admin backup schedule --every 1d` starts them.".into(),
    };
    let mut fields = Vec::new();
    if let Some(last) = &status.last {
        let remark = if last.is_present == Some(false) { " (gone or changed)" } else { "" };
        fields.push(("last", format!("{}{remark}", last.path)));
        fields.push(("verified", words::time(last.made_at)));
        fields.push(("kept", status.kept.to_string()));
    }
    if let Some(next_at) = status.next_at {
        fields.push(("next", words::time(next_at)));
    }
    if let Some(cause) = &status.failure {
        fields.push(("failed", cause.clone()));
    }
    format!("{headline}\n{}", render::fields(&fields)).trim_end().into()
}

fn show(status: &BackupStatus, warnings: Vec<String>) -> Output {
    Output::new(status, text(status) + &render::warnings(&warnings)).with_key("warnings", warnings)
}

fn keys_left_out(client: &mut Client) -> Result<Vec<String>> {
    let wallets: Vec<WalletView> = client.call(Call::Admin(AdminCall::List(Listing::Wallets)))?;
    Ok(wallets.iter().flat_map(|wallet| &wallet.external_keys).map(|key| key.not_in_backup()).collect())
}

pub fn run(mut client: Client, flags: ScheduleFlags) -> Result<Output> {
    let current = current_status(&mut client)?;
    let mut warnings = keys_left_out(&mut client)?;
    let has_terms = flags.to.is_some() || flags.every.is_some() || flags.keep.is_some();
    if !has_terms && !flags.off && !flags.now {
        return Ok(show(&current, warnings));
    }
    let mut schedule = None;
    if has_terms {
        let (wanted, about_folder) = new_schedule(&mut client, &flags, current.schedule)?;
        schedule = Some(wanted);
        warnings.extend(about_folder);
    }
    if has_terms || flags.off {
        let reply: Changed = settings::change(&mut client, Change::SetBackupSchedule { schedule })?;
        if reply.pending.is_some() {
            return Ok(settings::show(&reply, "", &[]));
        }
    }
    let status: BackupStatus = client.call(Call::Admin(AdminCall::ScheduledBackup { now: flags.now }))?;
    let output = show(&status, warnings);
    if status.failure.is_some() {
        let error = Error::new(Code::StorageFailed, "the backup failed; the schedule stays in force")
            .hint("check the folder and its disk, and run `agentpay admin backup schedule --now`");
        return Ok(output.failing(&error));
    }
    Ok(output)
}
