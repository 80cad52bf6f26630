//! The operations, in the order in which tools are listed.

use std::sync::LazyLock;

use agentpay_protocol::call::Scope;
use axum::http::Method;

use super::operation::Operation;
use super::{bills, bridge, payees, run, services, swap};

/// A short list needs none of these.
const PAGING: &[&str] = &["view", "fields", "format", "limit"];

pub static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    let mut all = operations();
    all.extend(bills::operations());
    all
});

fn operations() -> Vec<Operation> {
    vec![
        Operation::lists("balance", "/v1/balance", run::balance)
            .summary("Wallet balances")
            .unlisted(PAGING)
            .tool_for(&[Scope::Read]),
        Operation::lists("budget", "/v1/budget", run::budget)
            .summary("Spending limits and what is left")
            .tool_also_gives(run::limits)
            .unlisted(PAGING)
            .tool_for(&[Scope::Read]),
        Operation::spends("transfer", "/v1/transfers", run::transfer)
            .summary("Send a token, native or not. Retry only with the same key")
            .unlisted(&["metadata"])
            .tool_for(&[Scope::Transfer]),
        Operation::spends("allowance", "/v1/allowances", run::allowance)
            .summary("Let a spender take tokens")
            .unlisted(&["metadata", "reference"])
            .tool_for(&[Scope::Approve]),
        Operation::spends("fetch", "/v1/fetch", run::fetch)
            .summary("HTTP request that pays a 402")
            .unlisted(&["metadata", "reference", "timeout_seconds"])
            .tool_for(&[Scope::Http]),
        Operation::reads("dry_run", "/v1/dry-runs", run::dry_run)
            .method(Method::POST)
            .summary("Check a transfer; pays nothing")
            .unlisted(&["metadata", "reference"])
            .tool_for(&[Scope::Transfer]),
        Operation::reads("payment", "/v1/payments/{payment_id}", run::payment)
            .summary("A payment's status; can wait up to 50 s")
            .tool_for(&[Scope::Read, Scope::Transfer, Scope::Approve, Scope::Http]),
        Operation::lists("history", "/v1/payments", run::history)
            .summary("Payments, newest first")
            .unlisted(&["view", "fields", "format"])
            .tool_for(&[Scope::Read]),
        Operation::lists("contacts", "/v1/contacts", run::contacts)
            .summary("Names that can be paid")
            .unlisted(PAGING)
            .tool_for(&[Scope::Read]),
        Operation::spends("reserve", "/v1/reservations", run::reserve)
            .summary("Decide on a transfer and hold its budget for 5 minutes"),
        Operation::spends("execute", "/v1/payments/{payment_id}/execute", run::execute)
            .summary("Pay a reservation. A repeat pays nothing more"),
        Operation::spends("release", "/v1/payments/{payment_id}/release", run::release)
            .summary("End a reservation or a request, or try to cancel a payment that is not mined"),
        Operation::spends("bridge", "/v1/bridges", bridge::bridge)
            .summary("Move USDC to another network. Retry only with the same key"),
        Operation::reads("bridge_quote", "/v1/bridge-quotes", bridge::quote)
            .method(Method::POST)
            .summary("What a bridge would cost, and whether it is allowed; moves nothing"),
        Operation::reads("approval", "/v1/approvals/{approval_request_id}", run::approval)
            .summary("Whether a person has decided"),
        Operation::spends("swap", "/v1/swaps", swap::swap)
            .summary("Swap one token for another. Retry only with the same key"),
        Operation::reads("swap_quote", "/v1/swap-quotes", swap::quote)
            .method(Method::POST)
            .summary("What a swap would give, and whether it is allowed; moves nothing"),
        Operation::reads("statement", "/v1/statement", run::statement)
            .summary("All that moved in a month or another period, with fees and the chain's balances"),
        Operation::reads("limits", "/v1/limits", run::limits)
            .summary("What can stop a payment or ask for a person, besides the budgets"),
        Operation::reads("services", "/v1/services", services::search)
            .summary("Paid APIs from the owner's directories, and whether this agent could pay them"),
        Operation::reads("verify", "/v1/verification", payees::verify)
            .summary("Whether somebody's transaction really made a payment, and whether it is final"),
        Operation::reads("identity", "/v1/identity", payees::identity)
            .summary("The address of an ENS name, or an ERC-8004 agent's wallet, file and reputation"),
        Operation::spends("register", "/v1/registrations", payees::register)
            .summary("Register the wallet as an ERC-8004 agent, if a rule allows that call"),
        Operation::reads("wallet", "/v1/wallet", run::wallet).summary("The agent and its wallet"),
        Operation::reads("events", "/v1/events", run::events).summary(
            "This agent's events. With `Accept: text/event-stream` they come as a stream, \
             which honours Last-Event-ID",
        ),
    ]
}

#[cfg(test)]
mod tests {
    use agentpay_protocol::Code;
    use serde_json::{Value, json};

    use super::*;
    use crate::operations::field::{Arguments, Surface};
    use crate::operations::requests::DryRunRequest;

    fn checked(name: &str, values: Value, surface: Surface) -> agentpay_protocol::Result<Arguments> {
        let operation = OPERATIONS.iter().find(|operation| operation.name == name).unwrap();
        operation.arguments(values.as_object().unwrap().clone(), surface)
    }

    /// A doc comment on an enum's variant, for one, would turn its `type` into a `oneOf`.
    #[test]
    fn every_field_has_a_description_and_one_plain_type() {
        for operation in OPERATIONS.iter() {
            assert!(!operation.summary.is_empty(), "{}", operation.name);
            for field in operation.fields(Surface::Http) {
                let kind = field.schema["type"].as_str().unwrap_or_default();
                let is_plain = ["string", "integer", "boolean", "object"].contains(&kind);
                assert!(is_plain, "{} {}: {}", operation.name, field.name, field.schema);
                assert!(!field.description.is_empty(), "{} {}", operation.name, field.name);
            }
        }
    }

    #[test]
    fn a_refusal_names_the_field_and_what_it_takes() {
        for (name, values, message) in [
            (
                "payment",
                json!({ "payment_id": "7" }),
                "payment_id must be a UUID, or at least its first 4 hex digits",
            ),
            ("payment", json!({ "wait_seconds": 51 }), "wait_seconds must be a whole number from 0 to 50"),
            ("payment", json!({}), "payment_id is missing"),
            ("budget", json!({ "limit": 0 }), "limit must be a whole number from 1 to 500"),
            ("budget", json!({ "view": "all" }), "view must be one of lite, full"),
            ("fetch", json!({ "headers": { "a": 1 } }), "headers must be an object of strings"),
            ("fetch", json!({ "metadata": [] }), "metadata must be an object"),
            ("fetch", json!({ "dry_run": "yes" }), "dry_run must be true or false"),
            ("fetch", json!({ "memo": null }), "memo must be a string"),
        ] {
            let refusal = checked(name, values, Surface::Http).err().unwrap();
            assert_eq!((refusal.code, refusal.message.as_str()), (Code::InvalidInput, message));
        }
    }

    #[test]
    fn an_amount_that_cannot_be_read_is_refused_with_its_cause() {
        let order = json!({ "network": "base", "token": "usdc", "to": "bob", "amount": "1,000" });
        let arguments = checked("dry_run", order, Surface::Http).unwrap();
        let message = arguments.read::<DryRunRequest>().err().unwrap().message;
        assert!(message.starts_with("amount cannot be read: the amount"), "{message}");
        assert!(message.contains("has a comma"), "{message}");
    }

    #[test]
    fn a_tool_takes_null_for_none_and_lacks_the_fields_of_routes() {
        assert!(checked("history", json!({ "status": null }), Surface::Mcp).is_ok());
        assert!(checked("history", json!({ "token": "usdc" }), Surface::Http).is_ok());
        let refusal = checked("history", json!({ "token": "usdc" }), Surface::Mcp).err().unwrap();
        assert!(refusal.message.starts_with("there is no field"), "{refusal}");
    }
}
