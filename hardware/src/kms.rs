//! A key in AWS KMS. It is asked with the admin's credentials, and no other source of them is ever tried.

use std::sync::OnceLock;
use std::time::Duration;

use agentpay_protocol::external::KmsKey;
use agentpay_protocol::text::printable;
use agentpay_rpc::{client_builder, describe, is_loopback, parse_url};
use agentpay_signer::SignError;
use aws_sign_v4::AwsSign;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use url::{Position, Url};

use crate::public_key::Curve;

const MAX_REPLY_BYTES: usize = 64 * 1024;
/// What comes before the point in a SubjectPublicKeyInfo: for secp256k1, and for ed25519.
const KEY_PREFIXES: [&str; 2] =
    ["3056301006072a8648ce3d020106052b8104000a034200", "302a300506032b6570032100"];

pub struct Kms {
    key: KmsKey,
    url: Url,
    timeout: Duration,
    client: OnceLock<reqwest::Client>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PublicKeyReply {
    key_id: String,
    public_key: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SignReply {
    signature: String,
}

/// Its message is not read, since it can quote the request and its session token.
#[derive(Deserialize)]
struct ErrorReply {
    #[serde(rename = "__type")]
    kind: String,
}

fn refused(cause: &str) -> SignError {
    SignError::Refused(cause.into())
}

fn unreadable() -> SignError {
    SignError::Unavailable("the answer of KMS cannot be read".into())
}

fn unreachable(error: reqwest::Error) -> SignError {
    SignError::Unavailable(format!("KMS did not answer: {}", describe(error)))
}

fn endpoint_of(key: &KmsKey) -> Result<Url, SignError> {
    let region = &key.region;
    let is_plain = region.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-');
    if region.is_empty() || !is_plain {
        return Err(refused("its region is not a name such as us-east-1"));
    }
    let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    let usual = format!("https://kms.{region}.{domain}");
    let unfit = || refused("its endpoint must be https:// and a host's name, or a loopback address");
    let url = parse_url(key.endpoint.as_deref().unwrap_or(&usual)).map_err(|_| unfit())?;
    // This also keeps out an instance's metadata service, which is plain HTTP at an IP address.
    let is_secure = url.scheme() == "https" && url.domain().is_some();
    let is_only_origin = url.as_str() == format!("{}/", url.origin().ascii_serialization());
    if !(is_secure || is_loopback(&url)) || !is_only_origin {
        return Err(unfit());
    }
    Ok(url)
}

fn failure(status: StatusCode, body: &[u8]) -> SignError {
    let Ok(ErrorReply { kind }) = serde_json::from_slice(body) else {
        return SignError::Unavailable(format!("KMS answered with HTTP status {}", status.as_u16()));
    };
    // A namespace may come before it.
    let kind = printable(kind.rsplit('#').next().unwrap_or_default(), 60);
    let is_transient = !status.is_client_error()
        || status == StatusCode::TOO_MANY_REQUESTS
        || matches!(kind.as_str(), "ThrottlingException" | "RequestTimeoutException");
    if is_transient {
        return SignError::Unavailable(format!("KMS answered {kind}"));
    }
    let meaning = match kind.as_str() {
        "AccessDeniedException" => "; the credentials need kms:GetPublicKey and kms:Sign on the key",
        "NotFoundException" => "; check the key's id and its region",
        "DisabledException" | "KMSInvalidStateException" => "; the key is disabled or is being deleted",
        "ExpiredTokenException" | "UnrecognizedClientException" => {
            "; the credentials are wrong or have expired"
        }
        "InvalidSignatureException" => "; the secret access key or this machine's clock is wrong",
        _ => "",
    };
    SignError::Refused(format!("KMS answered {kind}{meaning}"))
}

fn header_value(text: &str) -> Result<HeaderValue, SignError> {
    let mut value =
        HeaderValue::from_str(text).map_err(|_| refused("its credentials have control characters"))?;
    value.set_sensitive(true);
    Ok(value)
}

impl Kms {
    pub fn new(key: KmsKey, timeout: Duration) -> Result<Self, SignError> {
        Ok(Self { url: endpoint_of(&key)?, key, timeout, client: OnceLock::new() })
    }

    /// Returns the key's ARN, and its point.
    pub async fn public_key(&self) -> Result<(String, Vec<u8>), SignError> {
        let reply: PublicKeyReply = self.call("GetPublicKey", json!({ "KeyId": self.key.key_id })).await?;
        let info = hex::encode(STANDARD.decode(reply.public_key).map_err(|_| unreadable())?);
        let Some(point) = KEY_PREFIXES.iter().find_map(|prefix| info.strip_prefix(*prefix)) else {
            return Err(refused("its key spec is neither ECC_SECG_P256K1 nor ECC_NIST_EDWARDS25519"));
        };
        Ok((reply.key_id, hex::decode(point).map_err(|_| unreadable())?))
    }

    /// Returns 64 bytes, as a token does.
    pub async fn sign(&self, curve: Curve, message: &[u8]) -> Result<Vec<u8>, SignError> {
        let (message_type, algorithm) = match curve {
            Curve::Secp256k1 => ("DIGEST", "ECDSA_SHA_256"),
            Curve::Ed25519 => ("RAW", "ED25519_SHA_512"),
        };
        let request = json!({
            "KeyId": self.key.key_id,
            "Message": STANDARD.encode(message),
            "MessageType": message_type,
            "SigningAlgorithm": algorithm,
        });
        let reply: SignReply = self.call("Sign", request).await?;
        let signature = STANDARD.decode(reply.signature).map_err(|_| unreadable())?;
        if curve == Curve::Ed25519 {
            return Ok(signature);
        }
        let signature = secp256k1::ecdsa::Signature::from_der(&signature).map_err(|_| unreadable())?;
        Ok(signature.serialize_compact().to_vec())
    }

    fn client(&self) -> Result<&reqwest::Client, SignError> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let builder = client_builder(self.url.scheme() == "http").timeout(self.timeout);
        let client = builder.build().map_err(unreachable)?;
        Ok(self.client.get_or_init(|| client))
    }

    fn signed_headers(&self, action: &str, body: &str) -> Result<HeaderMap, SignError> {
        let credentials = &self.key.credentials;
        let now = chrono::Utc::now();
        let mut headers = HeaderMap::new();
        headers.insert(header::HOST, header_value(&self.url[Position::BeforeHost..Position::AfterPort])?);
        headers.insert(header::CONTENT_TYPE, header_value("application/x-amz-json-1.1")?);
        headers.insert("x-amz-date", header_value(&now.format("%Y%m%dT%H%M%SZ").to_string())?);
        headers.insert("x-amz-target", header_value(&format!("TrentService.{action}"))?);
        if let Some(token) = &credentials.session_token {
            headers.insert("x-amz-security-token", header_value(token.expose())?);
        }
        let authorization = AwsSign::new(
            "POST",
            self.url.as_str(),
            &now,
            &headers,
            &self.key.region,
            &credentials.access_key_id,
            credentials.secret_access_key.expose(),
            "kms",
            body,
        )
        .sign();
        headers.insert(header::AUTHORIZATION, header_value(&authorization)?);
        Ok(headers)
    }

    async fn call<T: DeserializeOwned>(&self, action: &str, request: Value) -> Result<T, SignError> {
        let body = request.to_string();
        let headers = self.signed_headers(action, &body)?;
        let request = self.client()?.post(self.url.clone()).headers(headers).body(body);
        let mut response = request.send().await.map_err(unreachable)?;
        let mut reply = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            reply.extend_from_slice(&chunk);
            if reply.len() > MAX_REPLY_BYTES {
                return Err(unreadable());
            }
        }
        if !response.status().is_success() {
            return Err(failure(response.status(), &reply));
        }
        serde_json::from_slice(&reply).map_err(|_| unreadable())
    }
}
