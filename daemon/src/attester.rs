//! Circle's attestation service, over HTTP.

use std::sync::Arc;
use std::time::Duration;

use agentpay_paywall::Request;
use agentpay_paywall::client::{self, Reach};
use agentpay_protocol::account::HexBytes;
use agentpay_protocol::cctp::{Attested, BurnTerms};
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use agentpay_rail::Attester;
use alloy_primitives::{B256, hex};
use async_trait::async_trait;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::nodes::Connector;

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1024 * 1024;
/// Enough for 15 attesters. The wallet pays gas for each byte.
const MAX_ATTESTATION_BYTES: usize = 1_024;

pub struct AttestationService {
    pub nodes: Arc<dyn Connector>,
    pub url: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct FeeTier {
    finality_threshold: u32,
    /// A number or a text.
    minimum_fee: Value,
}

#[derive(Deserialize)]
struct Messages {
    messages: Vec<Message>,
}

/// Until it is complete, its other fields hold placeholders.
#[derive(Deserialize)]
struct Message {
    status: String,
    message: Option<String>,
    attestation: Option<String>,
}

fn unavailable(cause: &str) -> Error {
    Error::new(Code::RpcUnavailable, format!("Circle's attestation service cannot be used: {cause}"))
        .hint("try again later")
        .retryable(true)
}

fn unreadable() -> Error {
    unavailable("its answer is unreadable")
}

fn bytes_of(text: Option<String>) -> Result<HexBytes> {
    text.and_then(|text| hex::decode(text).ok()).map(HexBytes).ok_or_else(unreadable)
}

impl AttestationService {
    /// `None` for a 404.
    async fn ask<T: DeserializeOwned>(&self, method: &str, path: &str) -> Result<Option<T>> {
        let headers = [("accept".to_owned(), "application/json".to_owned())];
        let request = Request::new(Some(method), &format!("{}{path}", self.url), &headers, Vec::new())?;
        let sent = self.nodes.ask_seller(&request, Reach::Anywhere, PATIENCE).await;
        let mut response = sent.map_err(|error| unavailable(&error.message))?;
        match response.status().as_u16() {
            200..300 => {}
            404 => return Ok(None),
            status => return Err(unavailable(&format!("it answered {status}"))),
        }
        let mut body = Vec::new();
        while let Some(chunk) =
            response.chunk().await.map_err(|it| unavailable(&client::failed(it).message))?
        {
            if body.len() + chunk.len() > MAX_ANSWER_BYTES {
                return Err(unavailable("its answer is larger than 1 MB"));
            }
            body.extend_from_slice(&chunk);
        }
        serde_json::from_slice(&body).map(Some).map_err(|_| unreadable())
    }
}

#[async_trait]
impl Attester for AttestationService {
    async fn fee_rate(&self, from: u32, to: u32, is_fast: bool) -> Result<Option<Amount>> {
        let tiers: Option<Vec<FeeTier>> = self.ask("GET", &format!("/v2/burn/USDC/fees/{from}/{to}")).await?;
        let finality = BurnTerms::finality_of(is_fast);
        let Some(tier) = tiers.into_iter().flatten().find(|tier| tier.finality_threshold == finality) else {
            return Ok(None);
        };
        let text = match tier.minimum_fee {
            Value::String(text) => text,
            number => number.to_string(),
        };
        text.parse().map(Some).map_err(|_| unreadable())
    }

    async fn attestations(&self, domain: u32, hash: &str) -> Result<Vec<Attested>> {
        let path = format!("/v2/messages/{domain}?transactionHash={hash}");
        let Some(Messages { messages }) = self.ask("GET", &path).await? else { return Ok(Vec::new()) };
        let mut complete = Vec::new();
        for message in messages.into_iter().filter(|message| message.status == "complete") {
            let attestation = bytes_of(message.attestation)?;
            if attestation.0.len() > MAX_ATTESTATION_BYTES {
                return Err(unavailable("its attestation is larger than 1,024 bytes"));
            }
            complete.push(Attested { message: bytes_of(message.message)?, attestation });
        }
        Ok(complete)
    }

    async fn renew(&self, nonce: U256) -> Result<()> {
        let answer: Option<Value> = self.ask("POST", &format!("/v2/reattest/{}", B256::from(nonce))).await?;
        answer.map(drop).ok_or_else(|| unavailable("it does not know the attestation that is to be renewed"))
    }
}
