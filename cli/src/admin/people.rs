//! Agents, wallets, contacts and approvers.

use std::path::PathBuf;

use agentpay_protocol::admin::{AdminCall, AgentTerms, Change, Listing, OutsideSpends, Role, Trust};
use agentpay_protocol::approver::PublicKey;
use agentpay_protocol::call::{Call, Scope};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::{Error, Period, Result};
use clap::{Args, Subcommand};

use super::{change, changed, list};
use crate::approver::MAX_KEY_BYTES;
use crate::args::word;
use crate::context::Context;
use crate::output::Output;
use crate::{input, read};

const AGENT_KEYS: [&str; 7] = ["name", "agent_key_id", "status", "wallet", "groups", "scopes", "expires_at"];
pub const CONTACT_KEYS: [&str; 5] = ["name", "address", "trust", "network", "note"];
const WALLET_KEYS: [&str; 4] = ["name", "address", "frozen", "outside_spends"];
const APPROVER_KEYS: [&str; 4] = ["name", "role", "groups", "public_key"];

#[derive(Subcommand)]
pub enum Command {
    /// Agents and their tokens
    #[command(subcommand)]
    Agent(Agent),
    /// End the agent named with --agent-key-id, and its sub-agents
    RevokeAgentKey,
    /// Give the agent named with --agent-key-id a new token
    RotateAgentAuthToken {
        #[arg(long, hide = true)]
        print_agent_auth_token: bool,
    },
    /// Wallets
    #[command(subcommand)]
    Wallet(Wallet),
    /// Names and levels of trust for addresses
    #[command(subcommand)]
    Contact(Contact),
    /// People who decide with their own keys
    #[command(subcommand)]
    Approver(Approver),
    /// Make changes of settings need this many admins or owners; 0 for none
    Quorum {
        /// How many must agree
        need: u32,
    },
}

#[derive(Args)]
pub struct Terms {
    /// Repeat it for several
    #[arg(long = "group", value_delimiter = ',', num_args = 0..=1, value_name = "GROUP")]
    groups: Option<Vec<String>>,
    /// read, transfer, approve, call, http, schedule [default: all]
    #[arg(long = "scope", value_delimiter = ',', value_parser = word::<Scope>, value_name = "SCOPE")]
    scopes: Option<Vec<Scope>>,
    /// A length of time, such as 30d [default: never]
    #[arg(long, value_name = "TIME")]
    expires: Option<Period>,
}

impl From<Terms> for AgentTerms {
    fn from(Terms { groups, scopes, expires }: Terms) -> Self {
        Self { groups, scopes, expires_in: expires }
    }
}

#[derive(Subcommand)]
pub enum Agent {
    /// Add an agent. Its token is shown once
    Add {
        /// A name for the agent
        name: String,
        /// [default: the first]
        #[arg(long)]
        wallet: Option<String>,
        #[command(flatten)]
        terms: Terms,
    },
    /// Change an agent's groups, scopes or expiry
    Set {
        /// The agent's name
        name: String,
        #[command(flatten)]
        terms: Terms,
    },
    /// List the agents
    List,
    /// Stop an agent and its sub-agents from signing
    Pause {
        /// The agent's name
        name: String,
    },
    /// Let it sign again
    Resume {
        /// The agent's name
        name: String,
    },
    /// End an agent and its sub-agents for good
    Revoke {
        /// The agent's name
        name: String,
    },
    /// Give an agent a new token
    Rotate {
        /// The agent's name
        name: String,
    },
}

#[derive(Subcommand)]
pub enum Wallet {
    /// Make a wallet with a new key
    Add {
        /// A name for the wallet
        name: String,
    },
    /// Add a wallet whose key exists
    Import(Box<super::key_source::Import>),
    /// Choose what a wallet does when the chain shows a spend that the ledger did not sign
    Set {
        /// The wallet's name or address
        name: String,
        /// stop (the default for a key that never left the vault) or alert (for one that other programs use)
        #[arg(long, value_name = "ACTION", value_parser = word::<OutsideSpends>)]
        outside_spends: OutsideSpends,
    },
    /// List the wallets
    List,
}

#[derive(Subcommand)]
pub enum Contact {
    /// Add a contact, or replace the one with this name
    Add {
        /// What --to calls it
        name: String,
        /// Its 0x address
        address: String,
        /// blocked, unknown, known or trusted
        #[arg(long, default_value = "known", value_parser = word::<Trust>)]
        trust: Trust,
        /// Only for this network
        #[arg(long)]
        network: Option<String>,
        /// A note for yourself
        #[arg(long)]
        note: Option<String>,
    },
    /// List the contacts
    List,
    /// Remove a contact
    Remove {
        /// The contact's name
        name: String,
    },
}

#[derive(Subcommand)]
pub enum Approver {
    /// Add a person
    Add {
        /// The person's name
        name: String,
        /// Their P-256 public key, in PEM form
        #[arg(long, value_name = "FILE")]
        public_key: PathBuf,
        /// viewer, approver, admin or owner
        #[arg(long, default_value = "approver", value_parser = word::<Role>)]
        role: Role,
        /// A group of approvers that rules can name. Repeat it for several
        #[arg(long = "group", value_delimiter = ',', value_name = "GROUP")]
        groups: Vec<String>,
    },
    /// List the approvers
    List,
    /// Remove a person. What they approved and is not yet signed no longer counts
    Remove {
        /// The person's name
        name: String,
    },
}

fn named_agent(context: &Context) -> Result<String> {
    context.global.agent_key_id.clone().ok_or_else(|| {
        Error::invalid("--agent-key-id is needed").hint("`agentpay admin agent list` shows the ids")
    })
}

pub fn rotate(context: &Context, agent: String) -> Result<Output> {
    let reply = change(context, Change::RotateAgentToken { agent })?;
    let saved = context
        .home
        .saved_agent()
        .ok()
        .filter(|saved| reply["agent_key_id"] == saved.agent_key_id.to_string().as_str());
    let mut output = changed(
        reply.clone(),
        "The old token no longer works. The new one is shown only now.",
        &["name", "agent_key_id", "agent_auth_token"],
    );
    if let (Some(saved), Some(token), 0) = (saved, reply["agent_auth_token"].as_str(), output.exit)
        && let Err(error) = context.home.save_agent(saved.agent_key_id, Secret::new(token))
    {
        output = output.failing(&error);
    }
    Ok(output)
}

fn agent(context: &Context, command: Agent) -> Result<Output> {
    let (asked, headline, keys): (_, _, &[&str]) = match command {
        Agent::List => return list(context, Listing::Agents, &AGENT_KEYS, "No agents."),
        Agent::Rotate { name } => return rotate(context, name),
        Agent::Add { name, wallet, terms } => (
            Change::AddAgent { name, wallet, terms: terms.into() },
            "Added. Give it these as AGENTPAY_AGENT_KEY_ID and AGENTPAY_AGENT_AUTH_TOKEN; the token is shown only now.",
            &["name", "agent_key_id", "agent_auth_token", "address", "groups", "scopes", "expires_at"],
        ),
        Agent::Set { name, terms } => {
            (Change::UpdateAgent { agent: name, terms: terms.into() }, "Saved.", &AGENT_KEYS)
        }
        Agent::Pause { name } => (Change::PauseAgent { agent: name, paused: true }, "Paused.", &[]),
        Agent::Resume { name } => (Change::PauseAgent { agent: name, paused: false }, "Resumed.", &[]),
        Agent::Revoke { name } => {
            (Change::RevokeAgent { agent: name }, "Revoked.", &["name", "agent_key_id"])
        }
    };
    Ok(changed(change(context, asked)?, headline, keys))
}

pub fn run(context: &Context, command: Command) -> Result<Output> {
    let (asked, keys): (_, &[&str]) = match command {
        Command::Agent(command) => return agent(context, command),
        Command::RevokeAgentKey => return agent(context, Agent::Revoke { name: named_agent(context)? }),
        Command::RotateAgentAuthToken { .. } => return rotate(context, named_agent(context)?),
        Command::Wallet(Wallet::Add { name }) => {
            return read::listed(
                context.admin()?,
                Call::Admin(AdminCall::AddWallet { name, source: None }),
                "Added. Back it up before you fund it.",
                &["name", "address"],
            );
        }
        Command::Wallet(Wallet::Import(args)) => {
            let (client, source) = (context.admin()?, Some(args.source(context)?));
            return read::listed(
                client,
                Call::Admin(AdminCall::AddWallet { name: args.name, source }),
                "Imported. A spend from elsewhere raises an alert; `admin wallet set` can have it stop the wallet.",
                &["name", "address"],
            );
        }
        Command::Wallet(Wallet::List) => {
            return list(context, Listing::Wallets, &WALLET_KEYS, "No wallets.");
        }
        Command::Wallet(Wallet::Set { name, outside_spends }) => {
            (Change::SetWallet { wallet: name, outside_spends }, &WALLET_KEYS)
        }
        Command::Contact(Contact::List) => {
            return list(context, Listing::Contacts, &CONTACT_KEYS, "No contacts.");
        }
        Command::Approver(Approver::List) => {
            return list(context, Listing::Approvers, &APPROVER_KEYS, "No approvers.");
        }
        Command::Contact(Contact::Add { name, address, trust, network, note }) => {
            (Change::SetContact { name, address, network, trust, note }, &CONTACT_KEYS)
        }
        Command::Contact(Contact::Remove { name }) => (Change::RemoveContact { name }, &[]),
        Command::Approver(Approver::Add { name, public_key, role, groups }) => {
            let public_key = PublicKey::from_pem(&input::read_text(&public_key, MAX_KEY_BYTES)?)?;
            (Change::AddApprover { name, role, groups, public_key }, &APPROVER_KEYS)
        }
        Command::Approver(Approver::Remove { name }) => (Change::RemoveApprover { name }, &[]),
        Command::Quorum { need } => (Change::SetQuorum { need }, &[]),
    };
    Ok(changed(change(context, asked)?, "Saved.", keys))
}
