//! What a node means when it does not take a transaction.

pub use agentpay_rail::Refusal;
use agentpay_rpc::RpcError;

pub const REVERT_CODE: i64 = 3;
const SIGNS_OF_REVERT: [&str; 8] = [
    "revert",
    "invalid opcode",
    "invalidfeopcode",
    "invalid jump",
    "out of gas",
    "outofgas",
    "gas required exceeds",
    "vm execution error",
];

/// The first match counts, so a phrase stands before any that it contains. Blanks are left out,
/// since some nodes write `FeeTooLow` where others write `fee too low`.
const PHRASES: &[(Refusal, &[&str])] = &[
    (Refusal::RateLimited, &["ratelimit", "toomanyrequests", "requestlimit", "requestrate", "computeunits"]),
    (Refusal::RateLimited, &["rpslimit", "creditslimitedto", "throttled"]),
    (Refusal::Unknown, &["unknowntransaction"]),
    (
        Refusal::AlreadySent,
        &["alreadyknown", "knowntransaction", "alreadyimported", "samehash", "alreadyinmempool"],
    ),
    (Refusal::AlreadySent, &["expiringnoncereplay"]),
    (Refusal::NonceUsed, &["noncetoolow", "oldnonce", "nonceistoolow"]),
    (Refusal::NonceTooHigh, &["noncetoohigh", "noncegap", "nonceistoodistant", "gappednonce"]),
    (
        Refusal::UnderpricedReplacement,
        &[
            "replacementtransactionunderpriced",
            "couldnotreplace",
            "replacementnotallowed",
            "replacementunderpriced",
        ],
    ),
    (Refusal::InsufficientFunds, &["insufficientfunds", "overdraft", "exceedsaccountbalance", "outoffunds"]),
    (Refusal::InsufficientFunds, &["insufficientfeetokenbalance"]),
    (Refusal::PoolFull, &["poolisfull", "queuefull", "accountlimitexceeded", "inflighttransactionlimit"]),
    (Refusal::FeeTooLow, &["underpriced", "feetoolow", "lessthanblockbasefee", "gaspricebelow"]),
    (
        Refusal::Invalid,
        &[
            "intrinsicgas",
            "invalidsender",
            "exceedstheconfiguredcap",
            "invalidchainid",
            "wrongchainid",
            "typenotsupported",
            "higherthanmaxfeepergas",
            "gaslimitexceeded",
            "exceedsblockgaslimit",
            "replayprotected",
            "blacklist",
            "oversizeddata",
            "failedtodecode",
        ],
    ),
];

pub fn classify(message: &str) -> Refusal {
    let letters: String =
        message.chars().filter(char::is_ascii_alphabetic).map(|c| c.to_ascii_lowercase()).collect();
    let found = PHRASES.iter().find(|(_, phrases)| phrases.iter().any(|phrase| letters.contains(phrase)));
    found.map_or(Refusal::Unknown, |(refusal, _)| *refusal)
}

/// Whether the node ran the code and the code failed.
pub fn is_revert(error: &RpcError) -> bool {
    let RpcError::Rejected { code, message, .. } = error else { return false };
    let lowered = message.to_lowercase();
    *code == REVERT_CODE || SIGNS_OF_REVERT.iter().any(|sign| lowered.contains(sign))
}

/// The tip that a refusal names as the least it takes.
pub fn stated_minimum(message: &str) -> Option<u128> {
    let lower = message.to_lowercase();
    lower
        .split_once("minimum needed")?
        .1
        .split(|c: char| !c.is_ascii_digit())
        .find(|part| !part.is_empty())?
        .parse()
        .ok()
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[test]
    fn the_more_specific_phrase_wins_in_any_spelling() {
        assert_eq!(classify("err: REPLACEMENT transaction underpriced (7)"), Refusal::UnderpricedReplacement);
        assert_eq!(classify("rpc: Underpriced"), Refusal::FeeTooLow);
        assert_eq!(classify("unknown transaction type"), Refusal::Unknown);
        assert_eq!(classify("the moon is in the way"), Refusal::Unknown);
        assert_eq!(stated_minimum("tip 5 wei, Minimum needed 26 wei"), Some(26));
    }

    #[test]
    fn each_meaning_is_known_in_the_words_of_several_nodes() {
        let wordings = [
            (
                Refusal::AlreadySent,
                "already known|AlreadyKnown|Known transaction|txn with same hash|already imported",
            ),
            (
                Refusal::NonceUsed,
                "nonce too low: next 1|OldNonce, Current nonce: 2|forwarding failed: 'nonce too low'",
            ),
            (Refusal::NonceTooHigh, "nonce too high|NonceGap|nonce is too distant"),
            (
                Refusal::UnderpricedReplacement,
                "replacement transaction underpriced|could not replace existing tx",
            ),
            (
                Refusal::FeeTooLow,
                "transaction underpriced|FeeTooLowToCompete|less than block base fee|Gas price below minimum",
            ),
            (
                Refusal::InsufficientFunds,
                "insufficient funds|InsufficientFunds|would cause overdraft|cost exceeds account balance",
            ),
            (
                Refusal::PoolFull,
                "txpool is full|sub-pool is full|queue full|account limit exceeded|\
                 in-flight transaction limit",
            ),
            (Refusal::RateLimited, "over rate limit|429 Too Many Requests: {}|exceeded the RPS limit"),
            (
                Refusal::Invalid,
                "IntrinsicGas|invalid sender|Wrong chainId|GasLimitExceeded|\
                 oversized data|type not supported",
            ),
        ];
        for (meaning, messages) in wordings {
            messages.split('|').for_each(|message| assert_eq!(classify(message), meaning, "{message}"));
        }
    }

    /// `AGENTPAY_NODE_ERRORS` names a JSON array of `{message, means}` collected from real nodes.
    #[test]
    fn messages_collected_from_nodes_mean_what_they_should() {
        #[derive(Deserialize)]
        struct Case {
            message: String,
            means: Refusal,
        }
        let Ok(path) = std::env::var("AGENTPAY_NODE_ERRORS") else {
            return eprintln!("skipped: AGENTPAY_NODE_ERRORS is not set");
        };
        for case in serde_json::from_slice::<Vec<Case>>(&std::fs::read(path).unwrap()).unwrap() {
            assert_eq!(classify(&case.message), case.means, "{}", case.message);
        }
    }
}
