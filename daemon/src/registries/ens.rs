//! The address of an ENS name for one network.

use agentpay_evm::address::{canonical, chain_id, network_id};
use agentpay_evm::doctor::{is_development_chain, is_test_chain};
use agentpay_evm::ens::{self, Answer, Coin, GatewayQuestion};
use agentpay_evm::{Address, Bytes, convert};
use agentpay_ledger::Network;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Code, Error, Result};
use agentpay_solana::builtin::is_test_cluster;
use serde::Deserialize;
use serde_json::json;

use super::web::Web;
use crate::family::Family;

/// As many as EIP-3668 asks a client to follow.
const MAX_LOOKUPS: usize = 4;
const MAX_GATEWAYS: usize = 3;

#[derive(Deserialize)]
struct GatewayAnswer {
    data: Bytes,
}

/// The chain whose ENS is asked, and for which of a name's addresses. Test names never get real money.
fn source(network: &Network) -> Result<(u64, Coin)> {
    if Family::of(network) == Family::Solana {
        let home = if is_test_cluster(&network.id) { ens::TESTNET } else { ens::MAINNET };
        return Ok((home, Coin::SOLANA));
    }
    let chain = chain_id(&network.id)?;
    // A development chain may be a fork of Ethereum.
    if matches!(chain, ens::MAINNET | ens::TESTNET) || is_development_chain(chain) {
        return Ok((chain, Coin::Own));
    }
    match Coin::of_chain(chain) {
        Some(coin) if chain != agentpay_sandbox::CHAIN_ID => {
            Ok((if is_test_chain(chain) { ens::TESTNET } else { ens::MAINNET }, coin))
        }
        _ => Err(Error::invalid(format!("ENS has no addresses for {}", network.key()))
            .hint("give an address or a contact")),
    }
}

async fn ask_gateway(web: Web<'_>, template: &str, question: &GatewayQuestion) -> Result<Bytes> {
    let sender = canonical(ens::UNIVERSAL_RESOLVER);
    let mut url = template.replace("{sender}", &sender);
    let mut body = Vec::new();
    if url.contains("{data}") {
        url = url.replacen("{data}", &question.data.to_string(), 1);
    } else {
        body = json!({ "sender": sender, "data": question.data }).to_string().into_bytes();
    }
    match serde_json::from_slice::<GatewayAnswer>(&web.read(&url, body).await?) {
        Ok(answer) => Ok(answer.data),
        Err(_) => Err(Error::new(Code::HttpFailed, "its answer is unreadable")),
    }
}

async fn ask_gateways(web: Web<'_>, name: &str, question: &GatewayQuestion) -> Result<Bytes> {
    let mut failure = Error::new(Code::HttpFailed, "it names none that speaks HTTP");
    let templates: Vec<&String> = question.urls.iter().filter(|url| url.starts_with("http")).collect();
    for template in templates.into_iter().take(MAX_GATEWAYS) {
        match ask_gateway(web, template, question).await {
            Ok(response) => return Ok(response),
            Err(error) => failure = error,
        }
    }
    let message = format!("{name} is kept off chain, and its gateway failed: {failure}");
    Err(Error::new(Code::HttpFailed, message)
        .hint("try again, or ask the payee for an address")
        .retryable(true))
}

fn account_in(network: &Network, bytes: &[u8]) -> Option<AccountId> {
    match Family::of(network) {
        Family::Evm => Some(convert::account(Address::try_from(bytes).ok()?)),
        Family::Solana => {
            let key: [u8; 32] = bytes.try_into().ok()?;
            Some(agentpay_solana::address::account(key.into()))
        }
    }
}

fn no_address(name: &str, network: &Network) -> Error {
    Error::invalid(format!("{name} is no contact, and ENS has no address of it for {}", network.key()))
        .hint("check its spelling, or ask the payee for an address on this network")
}

/// For a normalised name.
pub async fn account_of(web: Web<'_>, name: &str, network: &Network) -> Result<AccountId> {
    let (home, coin) = source(network)?;
    let Some(home) = web.config.settings.network(&network_id(home)) else {
        let message =
            format!("ENS names for {} are read on the chain {home}, which is not set up", network.key());
        let hint =
            format!("an admin adds it with `agentpay admin chain add KEY --chain-id {home} --rpc-url URL`");
        return Err(Error::invalid(message).hint(hint));
    };
    let node = web.nodes.trusted(home)?;
    let mut answer = ens::ask(&node, coin, coin.question(name)?).await?;
    for _ in 0..MAX_LOOKUPS {
        let Answer::AskGateway(question) = &answer else { break };
        let callback = question.callback(ask_gateways(web, name, question).await?);
        answer = ens::ask(&node, coin, callback).await?;
    }
    match answer {
        Answer::Address(bytes) => account_in(network, &bytes).ok_or_else(|| no_address(name, network)),
        Answer::NoAddress => Err(no_address(name, network)),
        Answer::AskGateway(_) => Err(Error::new(
            Code::HttpFailed,
            format!("{name} takes more than {MAX_LOOKUPS} lookups off chain"),
        )),
    }
}
