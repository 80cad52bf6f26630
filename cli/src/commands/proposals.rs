//! What an agent asks the owner for: a raise, a contact or a schedule.

use std::time::Duration;

use agentpay_protocol::admin_reply::PendingChange;
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::short_id::{IdKind, ShortId};
use agentpay_protocol::standing::Wish;
use agentpay_protocol::{Amount, Period, Result};
use clap::{Args, Subcommand};
use uuid::Uuid;

use crate::approval::wait;
use crate::context::Context;
use crate::output::Output;
use crate::reply::{CONTACT_KEYS, show_table};

#[derive(Args)]
pub struct ProposalFlags {
    /// Why you ask. The owner sees this
    #[arg(long, allow_hyphen_values = true)]
    reason: Option<String>,
    /// How long to wait for the answer
    #[arg(long, default_value_t = 0, value_name = "SECONDS")]
    approval_timeout: u64,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Budget {
    /// Ask the owner for a temporary budget increase
    Request {
        /// By how much, in token units
        #[arg(long)]
        amount: Amount,
        /// A name or a chain id [default: the active network, or the only one in use]
        #[arg(long)]
        network: Option<String>,
        /// An address, key or symbol
        #[arg(long)]
        token: Option<String>,
        /// How long it lasts once granted, at most 1d [default: 1d]
        #[arg(long, value_name = "TIME")]
        expires: Option<Period>,
        #[command(flatten)]
        proposal: ProposalFlags,
    },
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Contact {
    /// List the names that can be paid
    List,
    /// Ask the owner to add a contact
    Propose {
        /// What --to will call it
        name: String,
        /// Its address, or an ENS or ERC-8004 name, whose address on --network is then kept
        address: String,
        /// Only for this network
        #[arg(long)]
        network: Option<String>,
        #[command(flatten)]
        proposal: ProposalFlags,
    },
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Approval {
    /// Wait until a request of this agent's is decided
    Wait {
        /// The request's id, or a unique beginning of it
        id: ShortId,
        /// How long to wait
        #[arg(long, default_value_t = 300, value_name = "SECONDS")]
        timeout: u64,
    },
}

fn follow(mut client: Client, id: Uuid, seconds: u64, as_json: bool) -> Result<Output> {
    let request = wait::await_decision(&mut client, id, Duration::from_secs(seconds), as_json)?;
    Ok(wait::outcome(&request))
}

pub fn propose(context: &Context, change: Wish, flags: ProposalFlags) -> Result<Output> {
    let mut client = context.agent()?;
    let pending: PendingChange = client.call(Call::Wish { wish: change, reason: flags.reason })?;
    follow(client, pending.approval_request_id, flags.approval_timeout, context.global.json)
}

pub fn budget(context: &Context, command: Budget) -> Result<Output> {
    let Budget::Request { amount, network, token, expires, proposal } = command;
    propose(context, Wish::Raise { network, token, amount, expires_in: expires }, proposal)
}

pub fn contact(context: &Context, command: Option<Contact>) -> Result<Output> {
    match command.unwrap_or(Contact::List) {
        Contact::Propose { name, address, network, proposal } => {
            propose(context, Wish::Contact { name, address, network }, proposal)
        }
        Contact::List => show_table(context.reader()?, Call::Contacts, &CONTACT_KEYS, "No contacts."),
    }
}

pub fn approval(context: &Context, Approval::Wait { id, timeout }: Approval) -> Result<Output> {
    let mut client = context.reader()?;
    let id = client.expand(IdKind::Request, id)?;
    follow(client, id, timeout, context.global.json)
}
