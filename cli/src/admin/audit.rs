//! The audit trail.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::audit::{AuditChain, AuditEntry};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::home::file_error;
use agentpay_protocol::{Code, Error, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::Output;
use crate::render;

const PAGE: u32 = 1_000;

#[derive(Args)]
pub struct Audit {
    /// How many of the newest entries to show
    #[arg(long, default_value_t = 100)]
    limit: u32,
    /// Show the entries that follow this one instead
    #[arg(long, value_name = "SEQ")]
    after: Option<u64>,
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// Write the whole trail to a new file, an entry a line
    Export {
        /// Where to write it
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Check the chain of hashes: the daemon's, or an exported file's
    Verify {
        /// A file from `admin audit export` [default: the daemon's trail]
        file: Option<PathBuf>,
    },
}

/// Calls `visit` with up to `most` entries that follow `after`.
fn read_on(
    client: &mut Client,
    mut after: u64,
    mut most: u64,
    mut visit: impl FnMut(AuditEntry) -> Result<()>,
) -> Result<()> {
    while most > 0 {
        let page: Vec<AuditEntry> = client.call(Call::Admin(AdminCall::Audit {
            after,
            limit: most.min(PAGE.into()) as u32,
            newest: false,
        }))?;
        let Some(last) = page.last() else { break };
        (after, most) = (last.seq, most - page.len() as u64);
        page.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

fn intact(chain: &AuditChain) -> Output {
    let text = format!(
        "The trail is intact: {} entries, ending in {}.\nKeep that hash elsewhere: only it shows whether the end was cut off.",
        chain.entries, chain.head
    );
    Output::new(json!({ "ok": true, "entries": chain.entries, "head": chain.head }), text)
}

fn export(mut client: Client, path: &Path) -> Result<AuditChain> {
    let failed = |error| file_error("write", path, &error);
    let file =
        std::fs::File::options().write(true).create_new(true).mode(0o600).open(path).map_err(failed)?;
    let (mut file, mut chain) = (BufWriter::new(file), AuditChain::default());
    read_on(&mut client, 0, u64::MAX, |entry| {
        writeln!(file, "{}", crate::output::escape_hidden(&json!(entry).to_string())).map_err(failed)?;
        chain.follow(&entry)
    })?;
    file.flush().map_err(failed).map(|()| chain)
}

fn verify_file(path: &Path) -> Result<AuditChain> {
    let failed = |error| file_error("read", path, &error);
    let mut chain = AuditChain::default();
    for (index, line) in BufReader::new(std::fs::File::open(path).map_err(failed)?).lines().enumerate() {
        let line = line.map_err(failed)?;
        let line = line.trim_start_matches('\u{feff}').trim();
        if !line.is_empty() {
            chain.follow(&serde_json::from_str(line).map_err(|_| {
                Error::new(Code::CheckFailed, format!("line {} is not an audit entry", index + 1))
            })?)?;
        }
    }
    if chain.entries == 0 {
        Err(Error::new(Code::CheckFailed, "the file holds no audit entries"))
    } else {
        Ok(chain)
    }
}

pub fn run(context: &Context, Audit { limit, after, action }: Audit) -> Result<Output> {
    match action {
        Some(Action::Export { output }) => Ok(intact(&export(context.admin()?, &output)?)),
        Some(Action::Verify { file: Some(path) }) => Ok(intact(&verify_file(&path)?)),
        Some(Action::Verify { file: None }) => {
            Ok(intact(&context.admin()?.call(Call::Admin(AdminCall::VerifyAudit))?))
        }
        None => {
            let mut client = context.admin()?;
            let last: Vec<AuditEntry> =
                client.call(Call::Admin(AdminCall::Audit { after: 0, limit: 1, newest: true }))?;
            let (after, mut entries) = (
                after.unwrap_or(last.first().map_or(0, |last| last.seq.saturating_sub(limit.into()))),
                Vec::new(),
            );
            read_on(&mut client, after, limit.into(), |entry| {
                entries.push(json!(entry));
                Ok(())
            })?;
            let entries = Value::Array(entries);
            let text = render::table(&entries, &["seq", "at", "actor", "event", "detail"], "No entries.");
            Ok(Output::new(entries, text))
        }
    }
}
