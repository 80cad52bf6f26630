//! Knowing whom one pays, and whether one was paid.

use agentpay_protocol::Result;
use agentpay_protocol::call::{Call, Operation, Spend};
use agentpay_protocol::payee::{Payee, PayeeQuery};
use agentpay_protocol::shown::ShownPayment;
use agentpay_protocol::verify::{Claim, Verification};
use schemars::JsonSchema;
use serde::Deserialize;

use super::operation::{Context, Done};
use super::replies::Reply;
use super::requests::IdempotencyKey;
use super::run::pay;

#[derive(Deserialize, JsonSchema)]
pub struct IdentityRequest {
    /// Such as alice.eth or erc8004:base:42, or the hash of the transaction that registered an agent.
    name: String,
    /// A name or a chain id. By default the agent's own, the active one, or the only one in use.
    network: Option<String>,
    /// Also give the agent's score among these addresses or contacts, with commas between them.
    reviewers: Option<String>,
    /// The kind of their feedback that counts. By default "starred".
    tag: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct RegisterRequest {
    /// Where the agent's registration file is: an https, ipfs or data URI.
    uri: String,
    /// Give this agent of the wallet's a new URI, and register no other.
    agent_id: Option<u64>,
    /// A name or a chain id. By default the active network, or the only one in use.
    network: Option<String>,
    idempotency_key: IdempotencyKey,
    /// What it is for, shown to the owner.
    memo: Option<String>,
    /// For reports. A rule may require one.
    category: Option<String>,
}

impl Reply for Verification {
    const NAME: &str = "Verification";
}

impl Reply for Payee {
    const NAME: &str = "Identity";
}

pub fn verify(context: &mut Context, claim: Claim) -> Result<Done<Verification>> {
    Ok(Done::new(context.client.call(Call::Verify(Box::new(claim)))?))
}

pub fn identity(context: &mut Context, request: IdentityRequest) -> Result<Done<Payee>> {
    let IdentityRequest { name, network, reviewers, tag } = request;
    let reviewers = reviewers.iter().flat_map(|list| list.split(',')).map(String::from).collect();
    Ok(Done::new(context.client.call(Call::Payee(PayeeQuery { name, network, reviewers, tag }))?))
}

pub fn register(context: &mut Context, request: RegisterRequest) -> Result<Done<ShownPayment>> {
    let operation = Operation::Register { uri: request.uri, agent_id: request.agent_id };
    let mut spend = Spend::new(request.network.unwrap_or_default(), operation);
    spend.broadcast = true;
    spend.idempotency_key = Some(request.idempotency_key.0);
    spend.labels.memo = request.memo;
    spend.labels.category = request.category;
    pay(context, Call::Spend(Box::new(spend)), None)
}
