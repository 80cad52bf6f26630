//! Tokens that an agent makes for others: sub-agents and sessions.

use agentpay_protocol::call::{Call, Scope, SubAgent};
use agentpay_protocol::{Amount, Period, Result};
use clap::Subcommand;

use crate::args;
use crate::context::Context;
use crate::output::Output;
use crate::read::listed;

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Subagent {
    /// Make a token that can do no more than this agent. What it spends counts against this agent too
    Add {
        /// A name for the sub-agent
        name: String,
        /// read, transfer, approve, call, http, schedule [default: this agent's]
        #[arg(long = "scope", value_delimiter = ',', value_parser = args::word::<Scope>)]
        scopes: Option<Vec<Scope>>,
        /// [default: 1d]
        #[arg(long, value_name = "TIME")]
        expires: Option<Period>,
        /// Only these tokens
        #[arg(long = "token", value_delimiter = ',')]
        tokens: Vec<String>,
        /// The most in one payment, in token units
        #[arg(long, value_name = "AMOUNT")]
        per_tx: Option<Amount>,
        /// The most in any 24 hours, in token units, of all tokens together
        #[arg(long, value_name = "AMOUNT")]
        daily: Option<Amount>,
        /// All that it can ever spend, in token units, of all tokens together
        #[arg(long, visible_alias = "budget", value_name = "AMOUNT")]
        lifetime: Option<Amount>,
    },
    /// End a sub-agent, and all under it
    Revoke {
        /// The sub-agent's name
        name: String,
    },
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Session {
    /// Open one. Use its token as AGENTPAY_AGENT_AUTH_TOKEN, or with the proxy
    Open {
        /// All that it can ever spend, in token units
        #[arg(long, value_name = "AMOUNT")]
        budget: Amount,
        /// How long it lasts
        #[arg(long, default_value = "1h", value_name = "TIME")]
        expires: Period,
        /// A host, with its subdomains, and optionally a path. Repeat it for several
        #[arg(long = "service", required = true, value_name = "HOST")]
        services: Vec<String>,
        /// Only these tokens
        #[arg(long = "token", value_delimiter = ',')]
        tokens: Vec<String>,
    },
    /// End one
    Close {
        /// The session's name
        name: String,
    },
}

pub fn subagent(context: &Context, command: Subagent) -> Result<Output> {
    match command {
        Subagent::Add { name, scopes, expires, tokens, per_tx, daily, lifetime } => {
            let call = Call::AddSubAgent(Box::new(SubAgent {
                name,
                scopes,
                expires_in: expires,
                tokens,
                services: Vec::new(),
                per_tx,
                daily,
                lifetime,
            }));
            listed(
                context.agent()?,
                call,
                "Added. The token is shown only now.",
                &["name", "agent_key_id", "agent_auth_token", "scopes", "expires_at"],
            )
        }
        Subagent::Revoke { name } => listed(
            context.agent()?,
            Call::RevokeSubAgent { agent: name },
            "Revoked.",
            &["name", "agent_key_id"],
        ),
    }
}

pub fn session(context: &Context, command: Session) -> Result<Output> {
    let (budget, expires, services, tokens) = match command {
        Session::Open { budget, expires, services, tokens } => (budget, expires, services, tokens),
        Session::Close { name } => return subagent(context, Subagent::Revoke { name }),
    };
    let mut client = context.agent()?;
    let own: Vec<Scope> =
        serde_json::from_value(client.call::<serde_json::Value>(Call::Identity)?["scopes"].take())
            .unwrap_or_default();
    let scopes = Some(
        [Scope::Http].into_iter().chain(own.into_iter().filter(|scope| *scope == Scope::Read)).collect(),
    );
    let name = format!("session-{:.8}", uuid::Uuid::new_v4().to_string());
    let terms = SubAgent {
        name,
        scopes,
        expires_in: Some(expires),
        tokens,
        services,
        lifetime: Some(budget),
        ..SubAgent::default()
    };
    listed(
        client,
        Call::AddSubAgent(Box::new(terms)),
        "Opened. The token is shown only now.",
        &["name", "agent_key_id", "agent_auth_token", "expires_at"],
    )
}
