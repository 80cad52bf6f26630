//! What a node means when it says that a transaction fails.

use agentpay_protocol::text::printable;
use agentpay_protocol::{Code, Error};
use agentpay_rail::Refusal;
use serde_json::Value;

const SIGNS: [(&str, Refusal); 11] = [
    ("already been processed", Refusal::AlreadySent),
    // The node may lag, and if the blockhash has expired, only a finalized block proves it.
    ("blockhash not found", Refusal::Unknown),
    ("insufficient funds", Refusal::InsufficientFunds),
    ("no record of a prior credit", Refusal::InsufficientFunds),
    ("would exceed", Refusal::PoolFull),
    ("too many requests", Refusal::RateLimited),
    ("rate limit", Refusal::RateLimited),
    ("request limit", Refusal::RateLimited),
    ("error processing instruction", Refusal::Invalid),
    ("signature verification failure", Refusal::Invalid),
    ("invalid transaction", Refusal::Invalid),
];

/// For the text of an answer to `sendTransaction`.
pub fn classify(message: &str) -> Refusal {
    let message = message.trim().to_lowercase();
    // The System program and both token programs give this number to a balance that is too low.
    if message.ends_with("custom program error: 0x1") {
        return Refusal::InsufficientFunds;
    }
    match SIGNS.iter().find(|(sign, _)| message.contains(sign)) {
        Some((_, refusal)) => *refusal,
        None => Refusal::Unknown,
    }
}

/// For a simulation's `err`, with the programs' logs.
pub fn of_simulation(err: &Value, logs: &[String]) -> Error {
    of_simulated("transfer", Code::Reverted, err, logs)
}

pub fn of_simulated(what: &str, code: Code, err: &Value, logs: &[String]) -> Error {
    if err == "BlockhashNotFound" {
        return Error::new(Code::RpcUnavailable, "the endpoint lags, and does not know a recent blockhash")
            .hint("try again")
            .retryable(true);
    }
    let said = logs.iter().rev().find_map(|line| line.strip_prefix("Program log: Error: "));
    let cause = match said {
        Some(said) => printable(said, 200),
        None => printable(&err.to_string(), 200),
    };
    Error::new(code, format!("the {what} would fail: {cause}")).hint("nothing was signed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nodes_words_are_told_apart() {
        let cases = [
            ("This transaction has already been processed", Refusal::AlreadySent),
            ("Blockhash not found", Refusal::Unknown),
            (
                "Transaction results in an account (0) with insufficient funds for rent",
                Refusal::InsufficientFunds,
            ),
            ("Error processing Instruction 2: custom program error: 0x1", Refusal::InsufficientFunds),
            ("Error processing Instruction 2: custom program error: 0x11", Refusal::Invalid),
        ];
        for (text, refusal) in cases {
            assert_eq!(classify(&format!("Transaction simulation failed: {text}")), refusal, "{text}");
        }
    }
}
