//! Tries each endpoint of a network by itself, and then its tokens.

use agentpay_protocol::network::Network;
use agentpay_protocol::reply::Finding;
use agentpay_rail::Head;
use agentpay_rpc::doctor::{Judge, Rhythm, TokenToCheck, Trial, check_tokens, has_answered};
use alloy_primitives::Address;
use futures_util::future::join_all;

use super::endpoint::{NOBODY, Probe};
use super::token::check_token;
use crate::convert::address;
use crate::node::RpcResult;
use crate::{Node, builtin, tempo};

/// The public test networks of Ethereum, Base, Arbitrum, Optimism, Polygon and BSC.
const TEST_CHAINS: [u64; 7] = [11_155_111, 560_048, 84532, 421_614, 11_155_420, 80002, 97];

/// One endpoint, with no other to fall back on. It has no `Debug`, since the URL may hold a key.
pub struct NamedEndpoint {
    /// Absent for a chain inside the daemon.
    pub url: Option<String>,
    pub node: Node,
}

/// Such a chain mines only on demand.
pub fn is_development_chain(chain_id: u64) -> bool {
    matches!(chain_id, 1337 | 31337)
}

pub fn is_test_chain(chain_id: u64) -> bool {
    is_development_chain(chain_id)
        || TEST_CHAINS.contains(&chain_id)
        || chain_id == tempo::builtin::TESTNET_ID
}

fn rhythm(chain_id: u64) -> Rhythm {
    if is_development_chain(chain_id) {
        Rhythm::OnDemand
    } else if builtin::NETWORKS.iter().any(|known| known.chain_id == chain_id)
        || tempo::builtin::with_chain_id(chain_id).is_some()
    {
        Rhythm::NeverRests
    } else {
        Rhythm::MayRest
    }
}

async fn head(node: &Node) -> RpcResult<Head> {
    let head = node.head().await?;
    Ok(Head { number: head.number, timestamp: head.timestamp })
}

/// It also gives how far under the head the endpoint's `finalized` block is.
async fn try_endpoint(
    endpoint: &NamedEndpoint,
    network: &Network,
    contracts: &[Address],
) -> (Trial, Option<u64>) {
    let mut trial = Trial::begin(endpoint.url.clone(), "block", head(&endpoint.node)).await;
    let Some(first_head) = trial.first_head() else { return (trial, None) };
    let mut probe = Probe::new(&endpoint.node, network, first_head, contracts);
    probe.run().await;
    trial.outcomes.extend(probe.outcomes);
    (trial, probe.finalized_depth)
}

/// A chain's finality swings with its batches and epochs, so only twice the depth is worth a word.
fn check_depth(network: &Network, chain_id: u64, finalized_depths: &[Option<u64>]) -> Option<Finding> {
    let depth = *finalized_depths.iter().flatten().min()?;
    let confirmations = network.confirmations;
    if is_development_chain(chain_id) || depth <= confirmations.saturating_mul(2) {
        return None;
    }
    Some(Finding::warning(
        "confirmations",
        format!("payments count as final after {confirmations} block(s), and the chain takes {depth}"),
        format!("run `agentpay admin chain add {} --confirmations {depth}`", network.key()),
    ))
}

/// Tokens are read through `together`, which has all the endpoints, as payments do.
pub async fn check_network(
    network: &Network,
    chain_id: u64,
    endpoints: &[NamedEndpoint],
    together: &Node,
    tokens: &[TokenToCheck],
) -> Vec<Finding> {
    // Some endpoints refuse a search that names no contract.
    let mut contracts: Vec<Address> =
        tokens.iter().filter_map(|token| address(&token.account).ok()).collect();
    if contracts.is_empty() {
        contracts.push(NOBODY);
    }
    let attempts = endpoints.iter().map(|endpoint| try_endpoint(endpoint, network, &contracts));
    let (mut trials, depths): (Vec<Trial>, Vec<Option<u64>>) = join_all(attempts).await.into_iter().unzip();
    let pairs = endpoints.iter().zip(&mut trials);
    join_all(pairs.map(|(endpoint, trial)| trial.end(head(&endpoint.node)))).await;

    let judge = Judge { network, trials: &trials };
    let mut findings = Vec::from_iter(judge.clock(rhythm(chain_id)));
    findings.extend(check_depth(network, chain_id, &depths));
    findings.extend(judge.endpoints());
    if has_answered(&findings) {
        findings.extend(check_tokens(tokens, |token| check_token(together, network, chain_id, token)).await);
    }
    findings
}
