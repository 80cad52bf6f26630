//! `admin contact`.

use agentpay_protocol::Result;
use agentpay_protocol::admin::{Change, Listing, Trust};
use agentpay_protocol::client::Client;
use clap::Subcommand;

use crate::input::word;
use crate::output::Output;
use crate::reply::CONTACT_KEYS;
use crate::settings::{show_change, show_list};

#[derive(Subcommand)]
pub enum Contact {
    /// Add a contact, or replace the one with this name
    Add {
        /// What --to calls it
        name: String,
        /// Its address, or an ENS or ERC-8004 name, whose address on --network is then kept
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

pub fn run(client: Client, command: Contact) -> Result<Output> {
    match command {
        Contact::Add { name, address, trust, network, note } => {
            let change = Change::SetContact { name, address, network, trust, note };
            show_change(client, change, "Saved.", &CONTACT_KEYS)
        }
        Contact::List => show_list(client, Listing::Contacts, &CONTACT_KEYS, "No contacts."),
        Contact::Remove { name } => show_change(client, Change::RemoveContact { name }, "Saved.", &[]),
    }
}
