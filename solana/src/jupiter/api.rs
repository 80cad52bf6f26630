//! Jupiter's Swap API. Version 2 takes only an exact input, so an exact output is asked of version 1.

use std::collections::BTreeMap;
use std::time::Duration;

use agentpay_protocol::swap::{Size, Trade};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result, Wei};
use agentpay_rpc::{client_builder, describe, is_loopback, parse_url};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use solana_address::Address;

const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_ANSWER_BYTES: usize = 1024 * 1024;
/// It leaves room in the transaction for the payment's marker, and for wrapping SOL.
const MAX_ACCOUNTS: u8 = 48;

pub struct Question {
    pub wallet: Address,
    pub input_mint: Address,
    pub output_mint: Address,
    pub size: Size,
    pub slippage_bps: u16,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Amounts {
    in_amount: Wei,
    out_amount: Wei,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApiAccount {
    pub pubkey: String,
    pub is_signer: bool,
    pub is_writable: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApiInstruction {
    pub program_id: String,
    pub accounts: Vec<ApiAccount>,
    /// In base64.
    pub data: String,
}

/// Those for the compute budget are not read, since we make our own bid.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Instructions {
    pub setup_instructions: Vec<ApiInstruction>,
    pub swap_instruction: ApiInstruction,
    pub cleanup_instruction: Option<ApiInstruction>,
    pub tip_instruction: Option<ApiInstruction>,
    #[serde(default)]
    pub other_instructions: Vec<ApiInstruction>,
    #[serde(default)]
    address_lookup_table_addresses: Vec<String>,
    /// What the tables hold is read from the chain.
    addresses_by_lookup_table_address: Option<BTreeMap<String, IgnoredAny>>,
}

impl Instructions {
    pub fn tables(&self) -> impl Iterator<Item = &String> {
        let of_version_2 = self.addresses_by_lookup_table_address.iter().flat_map(BTreeMap::keys);
        self.address_lookup_table_addresses.iter().chain(of_version_2)
    }
}

fn unavailable(cause: &str) -> Error {
    Error::new(Code::RpcUnavailable, format!("Jupiter gave no route: {cause}"))
        .hint("try again")
        .retryable(true)
}

fn read<T: DeserializeOwned>(answer: &Value) -> Result<T> {
    T::deserialize(answer).map_err(|_| unavailable("its answer is unreadable"))
}

async fn ask(request: RequestBuilder) -> Result<Value> {
    let failed = |error| unavailable(&describe(error));
    let mut response = request.timeout(TIMEOUT).send().await.map_err(failed)?;
    let mut body = Vec::new();
    while let Some(part) = response.chunk().await.map_err(failed)? {
        body.extend_from_slice(&part);
        if body.len() > MAX_ANSWER_BYTES {
            return Err(unavailable("its answer is larger than 1 MB"));
        }
    }
    let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
    match response.status() {
        StatusCode::OK => Ok(answer),
        StatusCode::BAD_REQUEST => {
            let said = quoted(answer["error"].as_str().unwrap_or("no reason"));
            Err(Error::new(Code::WouldRevert, format!("Jupiter has no route for this swap, and says {said}"))
                .hint("try another amount"))
        }
        status => Err(unavailable(&format!("it answered with status {}", status.as_u16()))),
    }
}

async fn exact_output(client: &Client, api: &str, query: &str, wallet: Address) -> Result<(Value, Value)> {
    let url = format!("{api}/swap/v1/quote?{query}&swapMode=ExactOut&instructionVersion=V2");
    let quote = ask(client.get(url)).await?;
    let body =
        json!({ "userPublicKey": wallet.to_string(), "quoteResponse": quote, "wrapAndUnwrapSol": false });
    let request = client.post(format!("{api}/swap/v1/swap-instructions"));
    let instructions = ask(request.header(CONTENT_TYPE, "application/json").body(body.to_string())).await?;
    Ok((quote, instructions))
}

pub async fn route(api: &str, question: &Question) -> Result<(Trade, Instructions)> {
    let Question { wallet, input_mint, output_mint, size, slippage_bps } = *question;
    let is_direct = is_loopback(&parse_url(api)?) && api.starts_with("http:");
    let client = client_builder(is_direct).build().map_err(|error| unavailable(&describe(error)))?;
    let query = format!(
        "inputMint={input_mint}&outputMint={output_mint}&amount={}&slippageBps={slippage_bps}\
         &maxAccounts={MAX_ACCOUNTS}",
        size.amount()
    );
    match size {
        Size::Sell(sold) => {
            let url = format!("{api}/swap/v2/build?{query}&taker={wallet}&wrapAndUnwrapSol=false");
            let answer = ask(client.get(url)).await?;
            Ok((Trade { sold, bought: read::<Amounts>(&answer)?.out_amount.0 }, read(&answer)?))
        }
        Size::Buy(bought) => {
            let (quote, instructions) = exact_output(&client, api, &query, wallet).await?;
            Ok((Trade { sold: read::<Amounts>(&quote)?.in_amount.0, bought }, read(&instructions)?))
        }
    }
}
