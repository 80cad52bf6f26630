//! `verify`: whether somebody's claimed payment is real and final.

use agentpay_protocol::call::Call;
use agentpay_protocol::verify::{Claim, Verification};
use agentpay_protocol::{Amount, Code, Error, Result, words};
use clap::Args;

use crate::context::Context;
use crate::network::NetworkFlag;
use crate::output::{Output, render};

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    network: NetworkFlag,
    /// The transaction's hash, or on Solana its signature
    #[arg(long)]
    hash: String,
    /// An address, key or symbol
    #[arg(long)]
    token: String,
    /// In token units, such as 2.5
    #[arg(long)]
    amount: Amount,
    /// Who was to be paid: an address, a contact or a name [default: this agent's wallet]
    #[arg(long)]
    to: Option<String>,
    /// Count only what came from this address, contact or name
    #[arg(long)]
    from: Option<String>,
    /// Accept more than the amount, too
    #[arg(long)]
    at_least: bool,
    /// Also fail while the transaction is not final
    #[arg(long = "final")]
    needs_final: bool,
}

fn text(found: &Verification) -> String {
    let headline = match (found.verified, found.is_final) {
        (true, true) => "Verified, and final",
        (true, false) => "Verified, not yet final",
        (false, _) => "Not verified",
    };
    let Some(block) = found.block_number else { return format!("{headline}.") };
    let fields = render::fields(&[
        ("network", found.network.clone()),
        ("transaction", found.hash.clone()),
        ("from", found.senders.join(", ")),
        ("block", block.to_string()),
        ("time", found.time.map(words::time).unwrap_or_default()),
    ]);
    format!("{headline}: {} received {} {}\n{fields}", found.to, found.received, found.asset)
}

pub fn run(context: &Context, args: Verify) -> Result<Output> {
    let Verify { network, hash, token, amount, to, from, at_least, needs_final } = args;
    let claim = Claim { network: network.named(), hash, token, amount, to, from, at_least: Some(at_least) };
    let found: Verification = context.reader()?.call(Call::Verify(Box::new(claim)))?;
    let output = Output::new(&found, text(&found));
    let failure = match &found.problem {
        Some(problem) if found.block_number.is_none() => Error::new(Code::NotFound, problem)
            .hint("check the hash and --network, or try again in a while")
            .retryable(true),
        Some(problem) => Error::new(Code::CheckFailed, problem),
        None if needs_final && !found.is_final => {
            Error::new(Code::CheckFailed, "the transaction is not final yet")
                .hint("try again in a while")
                .retryable(true)
        }
        None => return Ok(output),
    };
    Ok(output.failing(&failure))
}
