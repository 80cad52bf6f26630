//! Deciding with a personal key, at the daemon or on another machine.

use std::path::{Path, PathBuf};

use agentpay_protocol::admin::{AdminCall, Change};
use agentpay_protocol::approver::{PrivateKey, SignedDecision, Verdict, decision_statement};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::frame::Auth;
use agentpay_protocol::home::write_new_private;
use agentpay_protocol::{Error, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::admin::approvals;
use crate::context::Context;
use crate::output::Output;
use crate::{admin, input, read, render};

pub const MAX_KEY_BYTES: u64 = 16 * 1024;
const MAX_INTENT_BYTES: u64 = 4 * 1024 * 1024;

#[derive(Args)]
pub struct Key {
    /// Your P-256 private key, in PEM form
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Approver {
    /// Make a key, and FILE.pub for the admin
    Keygen {
        /// Where to write the private key
        #[arg(long, visible_alias = "output", value_name = "FILE")]
        out: PathBuf,
    },
    /// List the requests that wait
    List(Key),
    /// Approve a request
    Approve {
        /// The request's id
        id: Uuid,
        #[command(flatten)]
        key: Key,
    },
    /// Reject a request
    Reject {
        /// The request's id
        id: Uuid,
        /// Why, for the agent and the audit trail
        #[arg(long)]
        reason: Option<String>,
        #[command(flatten)]
        key: Key,
    },
    /// Sign a decision on a file from `agentpay admin intent`. It needs no daemon
    Sign {
        /// The file with the request
        intent: PathBuf,
        #[command(flatten)]
        key: Key,
        /// Reject it. Without this it is approved
        #[arg(long)]
        reject: bool,
        /// Why, for the agent and the audit trail
        #[arg(long, requires = "reject")]
        reason: Option<String>,
        /// Where to write the decision
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Hand a signed decision to the daemon. Anybody can
    Submit {
        /// A file from `approver sign`
        decision: PathBuf,
    },
    /// Stop all signing; for the roles admin and owner
    Freeze(Key),
    /// List payments
    History {
        #[command(flatten)]
        key: Key,
        #[command(flatten)]
        history: crate::history::History,
    },
}

impl Key {
    fn load(&self) -> Result<PrivateKey> {
        PrivateKey::from_pem(&input::read_text(&self.key, MAX_KEY_BYTES)?)
    }

    fn connect(&self, context: &Context) -> Result<Client> {
        Client::approver(&context.home, self.load()?)
    }

    fn sign(
        &self,
        context: &Context,
        intent: &Value,
        decision: Verdict,
        reason: Option<String>,
    ) -> Result<SignedDecision> {
        let id =
            serde_json::from_value(intent["id"].clone()).ok().filter(|_| !render::intent(intent).is_empty());
        let id = id.ok_or_else(|| {
            Error::invalid("that is no intent").hint("make one with `agentpay admin intent ID --output FILE`")
        })?;
        if context.is_interactive() && decision == Verdict::Approve {
            eprintln!("{}", render::fields(&render::intent(intent)));
            input::confirm("Approve this?")?;
        }
        let signature = self.load()?.sign(&decision_statement(intent, decision, reason.as_deref()))?;
        Ok(SignedDecision { approval_request_id: id, decision, reason, signature })
    }

    fn decide(
        &self,
        context: &Context,
        id: Uuid,
        decision: Verdict,
        reason: Option<String>,
    ) -> Result<Output> {
        let request = approvals::find(&mut self.connect(context)?, id)?;
        submit(context, self.sign(context, &request.intent, decision, reason)?)
    }
}

fn submit(context: &Context, decision: SignedDecision) -> Result<Output> {
    Client::connect(&context.home, Auth::Connection)?.call(Call::Decide(decision)).map(approvals::shown)
}

fn keygen(path: &Path) -> Result<Output> {
    let (key, mut public_path) = (PrivateKey::generate(), path.as_os_str().to_owned());
    public_path.push(".pub");
    let public_path = PathBuf::from(public_path);
    write_new_private(path, key.to_pem()?.as_bytes())?;
    write_new_private(&public_path, key.public_pem()?.as_bytes())?;
    let text = format!(
        "Keep {} where no agent can read it. The admin adds you with:\n  agentpay admin approver add NAME --public-key {}",
        path.display(),
        public_path.display()
    );
    Ok(Output::new(json!({ "key_file": path, "public_key_file": public_path }), text))
}

pub fn run(context: &Context, command: Approver) -> Result<Output> {
    match command {
        Approver::Keygen { out } => keygen(&out),
        Approver::List(key) => approvals::list(key.connect(context)?, true),
        Approver::Approve { id, key } => key.decide(context, id, Verdict::Approve, None),
        Approver::Reject { id, reason, key } => key.decide(context, id, Verdict::Reject, reason),
        Approver::Sign { intent, key, reject, reason, output } => {
            let intent: Value = input::read_json(&intent, MAX_INTENT_BYTES)?;
            let decision = json!(key.sign(
                context,
                &intent,
                if reject { Verdict::Reject } else { Verdict::Approve },
                reason
            )?);
            write_new_private(&output, format!("{decision:#}\n").as_bytes())?;
            let text = format!(
                "{}\nSigned. At the daemon, run: agentpay approver submit {}",
                render::fields(&render::intent(&intent)),
                output.display()
            );
            Ok(Output::new(decision, text))
        }
        Approver::Submit { decision } => submit(context, input::read_json(&decision, MAX_KEY_BYTES)?),
        Approver::Freeze(key) => {
            let freeze = Change::Freeze { agent: None, wallet: None };
            key.connect(context)?.call(Call::Admin(AdminCall::Change(Box::new(freeze)))).map(admin::frozen)
        }
        Approver::History { key, history } => {
            read::run(context, &mut || key.connect(context), read::Look::History(history))
        }
    }
}
