//! Passkeys for approving in a browser.

use std::time::Duration;

use agentpay_protocol::admin::{AdminCall, Change, Role};
use agentpay_protocol::{Code, Error, Result, passkey};
use clap::Subcommand;
use serde_json::Value;
use uuid::Uuid;

use super::{call, change, changed};
use crate::args::word;
use crate::context::Context;
use crate::output::Output;
use crate::{input, render};

#[derive(Subcommand)]
pub enum Passkey {
    /// Say where phones reach `agentpay serve`. From then on a payment that waits carries a link
    SetUrl {
        /// Without it, payments carry no link
        url: Option<String>,
    },
    /// Give a person a passkey: shows a link, waits for their phone, and has you compare a fingerprint
    Add {
        /// The person's name
        name: String,
        /// For a person who is not yet an approver: viewer, approver, admin or owner
        #[arg(long, default_value = "approver", value_parser = word::<Role>)]
        role: Role,
        /// A group of approvers that rules can name. Repeat it for several
        #[arg(long = "group", value_delimiter = ',', value_name = "GROUP")]
        groups: Vec<String>,
        /// The code from `invite`
        #[arg(long, requires = "fingerprint")]
        code: Option<Uuid>,
        /// What the phone showed
        #[arg(long, requires = "code")]
        fingerprint: Option<String>,
    },
    /// For scripts: only make the link, good for 10 minutes
    Invite {
        /// The person's name
        name: String,
    },
    /// Remove all passkeys of a person, who stays an approver
    Remove {
        /// The person's name
        name: String,
    },
}

fn invite(context: &Context, name: &str) -> Result<Output> {
    let invitation = call(context, AdminCall::BeginEnrolment { name: name.into() })?;
    let url = invitation["url"].as_str().unwrap_or_default();
    let text = format!("Open this on the phone within 10 minutes:\n{url}\n{}", render::qr_code(url));
    Ok(Output::new(invitation, text))
}

fn enrolled(context: &Context, code: Uuid) -> Result<Option<passkey::Passkey>> {
    serde_json::from_value(call(context, AdminCall::Enrolled { code })?).map_err(Error::internal)
}

/// Whoever saw the link could have used it, so the key counts only if it is the one on the person's phone.
fn confirmed(context: &Context, name: &str, known: Option<(Uuid, String)>) -> Result<passkey::Passkey> {
    if let Some((code, fingerprint)) = known {
        return enrolled(context, code)?
            .filter(|made| made.fingerprint().eq_ignore_ascii_case(fingerprint.trim()))
            .ok_or_else(|| {
                Error::new(Code::CheckFailed, "no passkey with that fingerprint was made with this link")
                    .hint("invite the person again")
            });
    }
    if !context.is_interactive() {
        return Err(Error::invalid("without a terminal, --code and --fingerprint are needed")
            .hint("start with `agentpay admin passkey invite NAME`"));
    }
    let Output { json: mut invitation, text, .. } = invite(context, name)?;
    eprintln!("{text}");
    let code = serde_json::from_value(Value::take(&mut invitation["code"])).map_err(Error::internal)?;
    loop {
        if let Some(made) = enrolled(context, code)? {
            return input::confirm(&format!("Does the phone show {}?", made.fingerprint())).map(|()| made);
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

pub fn run(context: &Context, command: Passkey) -> Result<Output> {
    match command {
        Passkey::SetUrl { url } => {
            Ok(changed(change(context, Change::SetApprovalUrl { url })?, "Saved.", &[]))
        }
        Passkey::Remove { name } => {
            Ok(changed(change(context, Change::RemovePasskeys { name })?, "Removed.", &["name", "removed"]))
        }
        Passkey::Invite { name } => invite(context, &name),
        Passkey::Add { name, role, groups, code, fingerprint } => {
            let passkey = confirmed(context, &name, code.zip(fingerprint))?;
            Ok(changed(
                change(context, Change::AddPasskey { name, role, groups, passkey })?,
                "Added.",
                &["name", "fingerprint"],
            ))
        }
    }
}
