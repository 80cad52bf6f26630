//! The daemon's errors as HTTP.

use agentpay_protocol::{Code, Error};
use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

pub fn status_of(code: Code) -> StatusCode {
    match code {
        Code::InvalidInput | Code::UnsupportedVersion | Code::RequestExpired => StatusCode::BAD_REQUEST,
        Code::Unauthorized => StatusCode::UNAUTHORIZED,
        Code::PolicyDenied | Code::Frozen | Code::ApprovalRejected | Code::ApprovalExpired => {
            StatusCode::FORBIDDEN
        }
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::IdempotencyConflict
        | Code::ReplayDetected
        | Code::AlreadyExists
        | Code::AlreadyPaid
        | Code::Cancelled => StatusCode::CONFLICT,
        Code::PayloadTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Code::InsufficientFunds
        | Code::WouldRevert
        | Code::Reverted
        | Code::TransactionRefused
        | Code::UnsupportedOffer
        | Code::CheckFailed => StatusCode::UNPROCESSABLE_ENTITY,
        Code::HttpFailed
        | Code::PaidRequestFailed
        | Code::RpcUnavailable
        | Code::ChainMismatch
        | Code::SignerRefused => StatusCode::FAILED_DEPENDENCY,
        Code::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        Code::DaemonUnavailable | Code::StorageFailed => StatusCode::SERVICE_UNAVAILABLE,
        Code::Timeout => StatusCode::GATEWAY_TIMEOUT,
        Code::VaultDamaged | Code::Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// `body` holds whatever else there is to tell, such as the payment.
pub fn failure(error: &Error, mut body: Value) -> Response {
    body["error"] = json!(error);
    let mut response = (status_of(error.code), Json(body)).into_response();
    let advice = match error.code {
        Code::RateLimited if error.lasts_until_tomorrow() => {
            Some((header::RETRY_AFTER, HeaderValue::from(3_600)))
        }
        Code::RateLimited | Code::DaemonUnavailable => Some((header::RETRY_AFTER, HeaderValue::from(1))),
        Code::Unauthorized => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
        _ => None,
    };
    response.headers_mut().extend(advice);
    response
}

pub fn refusal(error: Error) -> Response {
    failure(&error, json!({}))
}

pub fn with_status(status: StatusCode, response: Response) -> Response {
    (status, response).into_response()
}
