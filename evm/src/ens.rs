//! ENS names, and their addresses by the Universal Resolver (ENSIP-23).

use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rpc::RpcError;
use alloy_primitives::{Address, B256, Bytes, address, hex, keccak256};
use alloy_sol_types::{SolCall, SolError, SolValue, sol};
use serde_json::json;

use crate::node::{At, Node};
use crate::refusal::is_revert;

/// It is the same on Ethereum and on Sepolia.
pub const UNIVERSAL_RESOLVER: Address = address!("0xeeeeeeee14d718c2b47d9923deab1335e144eeee");
pub const MAINNET: u64 = 1;
pub const TESTNET: u64 = 11_155_111;

const MAX_NAME_BYTES: usize = 255;
const EVM_COIN_BIT: u64 = 0x8000_0000;
const SOLANA_COIN: u64 = 501;

sol! {
    interface UniversalResolver {
        function resolve(bytes name, bytes data) returns (bytes result, address resolver);
        error HttpError(uint16 status, string message);
        error OffchainLookup(
            address sender,
            string[] urls,
            bytes callData,
            bytes4 callbackFunction,
            bytes extraData
        );
    }

    interface AddrResolver {
        function addr(bytes32 node) returns (address);
    }

    interface CoinResolver {
        function addr(bytes32 node, uint256 coinType) returns (bytes);
    }
}

/// Whether the text is meant as an ENS name, even a malformed one.
pub fn looks_like_name(typed: &str) -> bool {
    let text = typed.trim();
    let Some((_, ending)) = text.rsplit_once('.') else { return false };
    ending.starts_with(char::is_alphabetic) && !text.contains([' ', ':', '/', '@'])
}

fn label_problem(label: &str) -> Option<&'static str> {
    if label.is_empty() {
        return Some("has an empty label");
    }
    if label.trim_start_matches('_').contains('_') {
        return Some("has an underscore that is not at the start of a label");
    }
    if label.get(2..4) == Some("--") {
        return Some("has dashes as a label's third and fourth characters");
    }
    None
}

/// ENSIP-15, for the names that are ASCII. All others are refused, and with them every look-alike from
/// another script.
pub fn normalize(typed: &str) -> Result<String> {
    let name = typed.trim().to_ascii_lowercase();
    let refusal = |problem: &str| {
        Error::invalid(format!("the ENS name {} {problem}", quoted(typed.trim())))
            .hint("check its spelling, or ask the payee for an address")
    };
    if !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_$.".contains(c)) {
        return Err(refusal("has a character other than ASCII letters, digits, -, _ and $"));
    }
    if name.len() > MAX_NAME_BYTES {
        return Err(refusal("is longer than 255 characters"));
    }
    match name.split('.').find_map(label_problem) {
        Some(problem) => Err(refusal(problem)),
        None => Ok(name),
    }
}

fn namehash(name: &str) -> B256 {
    let mut node = B256::ZERO;
    for label in name.rsplit('.') {
        node = keccak256([node.0, keccak256(label).0].concat());
    }
    node
}

fn dns_encoded(name: &str) -> Result<Bytes> {
    let mut bytes = Vec::new();
    for label in name.split('.') {
        bytes.push(u8::try_from(label.len()).map_err(Error::internal)?);
        bytes.extend(label.bytes());
    }
    bytes.push(0);
    Ok(bytes.into())
}

/// Which of a name's addresses is asked for. One never stands in for another (ENSIP-19): an account on
/// Ethereum may be a contract that no other network has.
#[derive(Clone, Copy)]
pub enum Coin {
    /// That of the network on which ENS itself is.
    Own,
    Other(u64),
}

impl Coin {
    pub const SOLANA: Self = Self::Other(SOLANA_COIN);

    /// ENSIP-11 has no number for a chain id of more than 31 bits.
    pub fn of_chain(chain_id: u64) -> Option<Self> {
        (chain_id < EVM_COIN_BIT).then_some(Self::Other(EVM_COIN_BIT | chain_id))
    }

    /// The first call to the Universal Resolver, for a normalised name.
    pub fn question(self, name: &str) -> Result<Bytes> {
        let node = namehash(name);
        let data = match self {
            Self::Own => AddrResolver::addrCall { node }.abi_encode(),
            Self::Other(coin) => CoinResolver::addrCall { node, coinType: U256::from(coin) }.abi_encode(),
        };
        Ok(UniversalResolver::resolveCall { name: dns_encoded(name)?, data: data.into() }.abi_encode().into())
    }

    fn address_in(self, result: &[u8]) -> Option<Vec<u8>> {
        let address = match self {
            // A longer answer would be read as whatever its first word is.
            Self::Own if result.len() != B256::len_bytes() => return None,
            Self::Own => AddrResolver::addrCall::abi_decode_returns_validate(result).ok()?.to_vec(),
            Self::Other(_) => CoinResolver::addrCall::abi_decode_returns_validate(result).ok()?.to_vec(),
        };
        address.iter().any(|byte| *byte != 0).then_some(address)
    }
}

/// A question for a gateway (EIP-3668). The resolver checks its answer.
pub struct GatewayQuestion {
    pub urls: Vec<String>,
    pub data: Bytes,
    callback: [u8; 4],
    extra_data: Bytes,
}

impl GatewayQuestion {
    /// The next call to the Universal Resolver.
    pub fn callback(&self, response: Bytes) -> Bytes {
        let arguments = (response, self.extra_data.clone()).abi_encode_params();
        [&self.callback[..], &arguments[..]].concat().into()
    }
}

pub enum Answer {
    Address(Vec<u8>),
    NoAddress,
    AskGateway(GatewayQuestion),
}

fn answer_in_revert(data: &[u8]) -> Result<Answer> {
    if let Ok(failure) = UniversalResolver::HttpError::abi_decode(data) {
        let message = format!("the name's gateway answered {}", failure.status);
        return Err(Error::new(Code::HttpFailed, message).retryable(true));
    }
    match UniversalResolver::OffchainLookup::abi_decode(data) {
        Ok(lookup) if lookup.sender == UNIVERSAL_RESOLVER => Ok(Answer::AskGateway(GatewayQuestion {
            urls: lookup.urls,
            data: lookup.callData,
            callback: lookup.callbackFunction.0,
            extra_data: lookup.extraData,
        })),
        _ => Ok(Answer::NoAddress),
    }
}

pub async fn ask(node: &Node, coin: Coin, call: Bytes) -> Result<Answer> {
    let request = json!([{ "to": UNIVERSAL_RESOLVER, "data": call }, At::Latest]);
    let output: Bytes = match node.ask("eth_call", request).await {
        Ok(output) => output,
        Err(error) => {
            return match &error {
                RpcError::Rejected { data, .. } if is_revert(&error) => {
                    answer_in_revert(&hex::decode(data.as_deref().unwrap_or_default()).unwrap_or_default())
                }
                _ => Err(error.into()),
            };
        }
    };
    let Ok(resolved) = UniversalResolver::resolveCall::abi_decode_returns_validate(&output) else {
        return Err(Error::invalid("the network has no ENS").hint("give an address or a contact"));
    };
    Ok(coin.address_in(&resolved.result).map_or(Answer::NoAddress, Answer::Address))
}
