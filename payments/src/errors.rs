//! Errors that many steps give.

use agentpay_protocol::{Code, Error};
use agentpay_signer::SignError;

pub fn busy(message: String) -> Error {
    Error::new(Code::RateLimited, message).hint("try again shortly").retryable(true)
}

pub fn unauthorized(message: impl Into<String>) -> Error {
    Error::new(Code::Unauthorized, message)
}

/// Whether trying again later may work, so that a payment should keep waiting.
pub fn is_transient(error: &Error) -> bool {
    match error.code {
        Code::RpcUnavailable
        | Code::ChainMismatch
        | Code::RateLimited
        | Code::StorageFailed
        | Code::DaemonUnavailable => true,
        Code::Frozen => error.retryable,
        _ => false,
    }
}

pub fn signer_failed(error: SignError) -> Error {
    match error {
        SignError::Unavailable(_) => Error::new(Code::DaemonUnavailable, error.to_string())
            .hint("nothing was signed; repeating the request continues the same payment")
            .retryable(true),
        SignError::Refused(_) => Error::new(Code::SignerRefused, error.to_string())
            .hint("nothing was signed; the owner can see what to mend with `agentpay status`"),
    }
}
