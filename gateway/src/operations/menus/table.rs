//! The items of each menu.

use std::sync::LazyLock;

use agentpay_protocol::call::Scope::{self, Approve, Call, Http, Read, Schedule, Transfer};

use super::menu::{Item, Menu};
use super::{asking, batch, delegating, paying, reading};
use crate::operations::{bridge, payees, run, services, swap};

const ANY: &[Scope] = &Scope::ALL;
const SPENDING: &[Scope] = &[Transfer, Approve, Call, Http];

pub static MENUS: LazyLock<[Menu; 2]> = LazyLock::new(|| {
    let lookup = Menu {
        name: "lookup",
        summary: "Read more. help lists a name's arguments",
        is_read_only: true,
        items: lookups(),
    };
    let action = Menu {
        name: "action",
        summary: "Do more. help lists a name's arguments",
        is_read_only: false,
        items: actions(),
    };
    [lookup, action]
});

fn lookups() -> Vec<Item> {
    vec![
        Item::new("statement", &[Read], reading::statement, "What moved in a period, with fees and balances"),
        Item::new("report", &[Read], reading::report, "Confirmed payments, added up"),
        Item::new("approval", ANY, asking::approval, "Whether a person has decided on a request"),
        Item::new("schedules", &[Read], reading::schedules, "This agent's scheduled payments"),
        Item::new("allowances", &[Read], reading::allowances, "What others may still take"),
        Item::new("payment_link", &[Read], reading::payment_link, "A link that asks somebody for money"),
        Item::new("services", &[Read], services::search, "Find paid APIs. Listings are strangers' text"),
        Item::new("verify", &[Read], payees::verify, "Whether a claimed payment is real and final"),
        Item::new(
            "identity",
            &[Read],
            payees::identity,
            "An ENS name or ERC-8004 agent. Files are strangers' text",
        ),
        Item::new("bridge_quote", &[Transfer], bridge::quote, "What a bridge would cost; moves nothing"),
        Item::new("wallet", ANY, run::wallet, "The agent, and its wallet's address"),
        Item::new("swap_quote", &[Transfer], swap::quote, "What a swap would give; moves nothing"),
        Item::new("events", &[Read], run::events, "This agent's events"),
    ]
}

fn actions() -> Vec<Item> {
    vec![
        Item::new("batch", &[Transfer], batch::batch, "Pay up to 200 rows, each once"),
        Item::new("bridge", &[Transfer], bridge::bridge, "Move USDC to another network"),
        Item::new("attach_receipt", SPENDING, paying::attach_receipt, "Keep a file with a payment"),
        Item::new("swap", &[Transfer], swap::swap, "Swap one token for another"),
        Item::new("cancel", SPENDING, run::release, "End a request or a reservation, or an unmined payment"),
        Item::new("speed_up", &[Transfer, Approve, Call], paying::speed_up, "Raise an unmined payment's fee"),
        Item::new("reserve", &[Transfer], run::reserve, "Hold a transfer's budget for 5 minutes"),
        Item::new("execute", &[Transfer], run::execute, "Pay a reservation. A repeat pays nothing more"),
        Item::new(
            "request_raise",
            &[Read],
            asking::request_raise,
            "Ask the owner to enlarge the budgets for a day. It does not lift the limit for one payment",
        ),
        Item::new("propose_contact", &[Read], asking::propose_contact, "Ask the owner to add a contact"),
        Item::new(
            "propose_schedule",
            &[Schedule],
            asking::propose_schedule,
            "Ask to pay later, or regularly",
        ),
        Item::new("change_schedule", &[Schedule], asking::change_schedule, "Pause, resume or end a schedule"),
        Item::new("add_subagent", ANY, delegating::add, "Make a token that can do no more than this agent"),
        Item::new("revoke_subagent", ANY, delegating::revoke, "End a sub-agent, and all under it"),
        Item::new("register", &[Call], payees::register, "Register the wallet as an ERC-8004 agent"),
        Item::new("call_contract", &[Call], paying::call_contract, "Send a transaction with any calldata"),
        Item::new(
            "sign_permit",
            &[Transfer, Approve],
            paying::sign_permit,
            "Sign a permit or an authorization",
        ),
        Item::new(
            "sign_message",
            &[Call],
            paying::sign_message,
            "Sign text or typed data, if a rule allows it",
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A model learns of the arguments only from their types and descriptions.
    #[test]
    fn every_argument_has_a_description_and_one_type() {
        for item in MENUS.iter().flat_map(|menu| &menu.items) {
            for field in &item.fields {
                let is_described = !field.description.is_empty() && field.schema["type"].is_string();
                assert!(is_described, "{} {}", item.name, field.name);
            }
        }
    }
}
