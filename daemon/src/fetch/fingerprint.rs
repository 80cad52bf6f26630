//! What makes two fetches the same request. Fingerprints are stored, so their form must not change.

use agentpay_paywall::Request;
use agentpay_protocol::call::Labels;
use serde_json::json;
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// Parts of the names of headers that clients change from one attempt to the next.
const VOLATILE: [&str; 9] = [
    "retry",
    "attempt",
    "trace",
    "baggage",
    "request-id",
    "requestid",
    "correlation",
    "timestamp",
    "x-stainless-",
];

pub fn of(agent: Uuid, request: &Request, labels: &Labels, has_key: bool) -> String {
    let mut headers = Vec::new();
    // With a key the caller has said what is one request, and may have renewed its credentials since.
    if !has_key {
        for (name, value) in &request.headers {
            if !VOLATILE.iter().any(|part| name.as_str().contains(part)) {
                headers.push((name.as_str(), value.as_bytes()));
            }
        }
    }
    headers.sort_by_key(|(name, _)| *name);
    let mut sameness = json!([agent, request.method.as_str(), request.url.as_str(), headers, labels]);
    sameness.sort_all_objects();
    let digest = Sha256::new().chain_update(sameness.to_string()).chain_update(&request.body).finalize();
    hex::encode(&digest[..20])
}

/// Stands in for a multipart request, whose boundary clients draw anew for each attempt.
pub fn without_boundary(request: &Request) -> Option<Request> {
    let content_type = request.headers.get("content-type")?.to_str().ok()?;
    if !content_type.to_ascii_lowercase().starts_with("multipart/") {
        return None;
    }
    let (_, rest) = content_type.split_once("boundary=")?;
    let boundary = rest.split(';').next()?.trim().trim_matches('"');
    if boundary.is_empty() {
        return None;
    }

    let delimiter = format!("--{boundary}");
    let mut lines = Sha256::new();
    for line in request.body.split_inclusive(|byte| *byte == b'\n') {
        // The mark keeps a delimiter apart from a line of content.
        match line.strip_prefix(delimiter.as_bytes()) {
            Some(ending) => lines.update([b"d", ending].concat()),
            None => {
                lines.update(b"c");
                lines.update(line);
            }
        }
    }
    let plain_type = content_type.replace(&format!("boundary={rest}"), "");
    let mut stand_in = request.with_header("content-type", &plain_type).ok()?;
    stand_in.body = lines.finalize().to_vec().into();
    Some(stand_in)
}
