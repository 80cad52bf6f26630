//! A small x402 seller inside the daemon. It sells a weather report for play money on the sandbox.

use agentpay_chain::abi::SplitSignature::transferWithAuthorizationCall;
use agentpay_chain::address::network_id;
use agentpay_chain::{Address, B256, Bytes};
use agentpay_paywall::{Request, Response};
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_sandbox::{CHAIN_ID, DOLLAR};
use alloy_primitives::address;
use alloy_sol_types::SolCall;
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Engine;

/// Names under `.invalid` are never on the internet.
pub const HOST: &str = "sandbox.invalid";
const SELLER: Address = address!("0x5e11000000000000000000000000000000005e11");
const PRICE: u64 = 10_000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Fields {
    from: Address,
    valid_after: U256,
    valid_before: U256,
    nonce: B256,
}

/// The call that takes the price. The token refuses it if anything else was signed.
fn settlement(request: &Request) -> Option<Bytes> {
    let credential: Value =
        serde_json::from_slice(&BASE64_STANDARD.decode(request.headers.get("payment-signature")?).ok()?)
            .ok()?;
    let Fields { from, valid_after, valid_before, nonce } =
        Fields::deserialize(&credential["payload"]["authorization"]).ok()?;
    let signature: [u8; 65] =
        Bytes::deserialize(&credential["payload"]["signature"]).ok()?[..].try_into().ok()?;
    let (r, s, v) = (B256::from_slice(&signature[..32]), B256::from_slice(&signature[32..64]), signature[64]);
    let call = transferWithAuthorizationCall {
        from,
        to: SELLER,
        amount: U256::from(PRICE),
        validAfter: valid_after,
        validBefore: valid_before,
        nonce,
        v,
        r,
        s,
    };
    Some(call.abi_encode().into())
}

impl Engine {
    pub(super) async fn sell_on_sandbox(&self, request: &Request) -> Result<Response> {
        let (config, network) = (self.ledger.config(), network_id(CHAIN_ID));
        let sandbox = config
            .settings
            .network(&network)
            .ok_or_else(|| Error::new(Code::HttpFailed, "this home has no sandbox"))?;
        let (node, response) = (
            self.trusted_node(sandbox)?,
            http::Response::builder().header("content-type", "application/json"),
        );
        let is_paid = match settlement(request) {
            Some(call) => node.ask::<Value>(crate::sandbox::CALL_DOLLAR, json!([call])).await.is_ok(),
            None => false,
        };
        let built = if is_paid {
            let receipt = BASE64_STANDARD.encode(json!({ "success": true, "network": network }).to_string());
            response
                .header("payment-response", receipt)
                .body(json!({ "place": "Sandbox", "forecast": "sunny", "celsius": 21 }).to_string())
        } else {
            let terms = json!({ "scheme": "exact", "network": network, "amount": PRICE.to_string(), "asset": DOLLAR, "payTo": SELLER, "maxTimeoutSeconds": 60 });
            let offer = json!({ "x402Version": 2, "resource": { "url": request.url.as_str(), "description": "A made-up weather report" }, "accepts": [terms] });
            response
                .status(402)
                .header("payment-required", BASE64_STANDARD.encode(offer.to_string()))
                .body("{}".into())
        };
        built.map(Response::from).map_err(Error::internal)
    }
}
