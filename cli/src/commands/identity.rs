//! `identity`: whom a name stands for, and this wallet's own registration under ERC-8004.

use agentpay_protocol::Result;
use agentpay_protocol::call::Call;
use agentpay_protocol::payee::{Payee, PayeeQuery, Registration, Reputation};
use agentpay_protocol::words;
use clap::Subcommand;

use super::pay;
use crate::context::Context;
use crate::network::NetworkFlag;
use crate::output::{Output, render};

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Identity {
    /// Show the address of an ENS name, or an ERC-8004 agent's wallet, file and reputation
    Show {
        /// Such as alice.eth or erc8004:base:42, or the hash of the transaction that registered an agent
        name: String,
        #[command(flatten)]
        network: NetworkFlag,
        /// Also show the agent's score among these addresses or contacts. Repeat it for several
        #[arg(long, value_name = "ADDRESS")]
        reviewer: Vec<String>,
        /// The kind of their feedback that counts [default: starred]
        #[arg(long, requires = "reviewer")]
        tag: Option<String>,
    },
    /// Register this wallet as an ERC-8004 agent. A rule's allow_calls must allow it
    Register(pay::Register),
}

type Fields = Vec<(&'static str, String)>;

fn registration_fields(registration: &Registration) -> Fields {
    let mut fields = vec![("owner", registration.owner.clone()), ("file", registration.uri.clone())];
    if let Some(file) = &registration.file_says {
        fields.push(("file says", format!("{} (a stranger's words)", render::json_line(file))));
    }
    fields.push(("file not read", registration.file_problem.clone().unwrap_or_default()));
    if let Some(count) = registration.reviewers_in_all {
        fields.push((
            "feedback",
            format!("from {}, who may be anybody", words::count(count as usize, "account")),
        ));
    }
    fields
}

fn reputation_in_words(reputation: &Reputation) -> String {
    let tag = &reputation.tag;
    let mut text = match reputation.score {
        Some(score) => {
            format!("{score} ({tag}), from {}", words::count(reputation.count as usize, "reviewer"))
        }
        None => format!("none ({tag})"),
    };
    if let Some(rule) = &reputation.rule {
        let verdict = if reputation.meets_rule == Some(true) { "enough" } else { "not enough" };
        text.push_str(&format!("; {verdict} for the rule \"{rule}\""));
    }
    text
}

fn text(payee: &Payee) -> String {
    let mut fields = vec![("address", payee.address.clone().unwrap_or_else(|| "none".into()))];
    if let Some(previous) = &payee.previous_address {
        fields.push(("last paid at", format!("{previous}, so the next payment needs approval")));
    }
    if let Some(registration) = &payee.registration {
        fields.extend(registration_fields(registration));
    }
    for reputation in &payee.reputation {
        fields.push(("reputation", reputation_in_words(reputation)));
    }
    format!("{} on {}\n{}", payee.name, payee.network, render::fields(&fields))
}

fn look_up(context: &Context, query: PayeeQuery) -> Result<Payee> {
    context.reader()?.call(Call::Payee(query))
}

/// The registry chooses a new agent's id, so only the mined transaction tells it.
fn register(context: &Context, args: pay::Register) -> Result<Output> {
    let mut output = pay::register(context, args)?;
    if output.text_of("status").as_deref() != Some("confirmed") {
        return Ok(output);
    }
    let name = output.text_of("tx_hash_hex").unwrap_or_default();
    let query = PayeeQuery { name, network: output.text_of("network_name"), ..PayeeQuery::default() };
    // The payment stands, whatever comes of this.
    let Ok(agent) = look_up(context, query) else { return Ok(output) };
    output.text.push_str(&format!("\nOthers can now pay this wallet as {}.", agent.name));
    Ok(output.with_key("registered_as", agent.name))
}

pub fn run(context: &Context, command: Identity) -> Result<Output> {
    match command {
        Identity::Show { name, network, reviewer, tag } => {
            let payee =
                look_up(context, PayeeQuery { name, network: network.named(), reviewers: reviewer, tag })?;
            Ok(Output::new(&payee, text(&payee)))
        }
        Identity::Register(args) => register(context, args),
    }
}
