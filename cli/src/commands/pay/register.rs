//! `identity register`. It is always sent.

use agentpay_protocol::call::Operation;
use agentpay_protocol::shown::Style;
use agentpay_protocol::{Error, Result};
use clap::Args;

use super::flags::{SpendFlags, TransactionFlags};
use crate::context::Context;
use crate::network::NetworkFlag;
use crate::output::Output;

#[derive(Args)]
pub struct Register {
    /// Where the agent's registration file is: an https://, ipfs:// or data: URI
    uri: String,
    /// Give this agent of the wallet's a new URI, and register no other
    #[arg(long, value_name = "ID")]
    agent_id: Option<u64>,
    #[command(flatten)]
    network: NetworkFlag,
    #[command(flatten)]
    spend: SpendFlags,
    #[command(flatten)]
    transaction: TransactionFlags,
}

fn with_missing_rule(error: Error) -> Error {
    if !error.violations.iter().any(|violation| violation.kind == "allow_calls") {
        return error;
    }
    error.hint(
        "an admin can add a rule with allow_calls = { contract = \"THAT ADDRESS\", function = \
         [\"register(string)\", \"setAgentURI(uint256,string)\"] }",
    )
}

pub fn register(context: &Context, args: Register) -> Result<Output> {
    let operation = Operation::Register { uri: args.uri, agent_id: args.agent_id };
    let mut spend = args.spend.into_spend(args.network.or_empty(), operation)?;
    spend.broadcast = true;
    args.transaction.submit(context, spend, Style::default(), None).map_err(with_missing_rule)
}
