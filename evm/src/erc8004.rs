//! ERC-8004's registries of agents and of their reputation.

use agentpay_policy::{Panel, Score};
use agentpay_protocol::text::{is_hidden, quoted};
use agentpay_protocol::{Amount, Code, Error, Result, SignedAmount, U256};
use alloy_primitives::{Address, B256, Bytes, address};
use alloy_sol_types::{SolCall, SolEvent, sol};
use futures_util::future::try_join_all;

use crate::node::{At, Node};

/// The chains on which the standard's authors have deployed them, at one pair of addresses for each kind.
const MAIN_CHAINS: [u64; 23] = [
    1,
    10,
    56,
    100,
    137,
    143,
    196,
    295,
    360,
    1088,
    1868,
    2345,
    2741,
    4326,
    5000,
    8453,
    42161,
    42220,
    43114,
    59144,
    167_000,
    534_352,
    1_187_947_933,
];
const TEST_CHAINS: [u64; 25] = [
    97,
    296,
    1946,
    1952,
    5003,
    6343,
    10143,
    10200,
    11011,
    11124,
    31337,
    43113,
    48816,
    59141,
    59902,
    80002,
    84532,
    167_013,
    421_614,
    534_351,
    5_042_002,
    11_142_220,
    11_155_111,
    11_155_420,
    324_705_682,
];
const ON_MAIN_CHAINS: Registries = Registries {
    identity: address!("0x8004A169FB4a3325136EB29fA0ceB6D2e539a432"),
    reputation: address!("0x8004BAa17C55a88189AE136b182e5fdA19dE9b63"),
};
const ON_TEST_CHAINS: Registries = Registries {
    identity: address!("0x8004A818BFB912233c491871b3d84c89A494BD9e"),
    reputation: address!("0x8004B663056A597Dffe9eCcC1965A193B7388713"),
};

const MAX_URI_BYTES: usize = 8 * 1024;
const URI_SCHEMES: [&str; 3] = ["https://", "ipfs://", "data:"];
/// The most that feedback can have.
const SCORE_DECIMALS: u8 = 18;

sol! {
    interface Identities {
        function register(string agentURI) returns (uint256 agentId);
        function setAgentURI(uint256 agentId, string newURI);
        function ownerOf(uint256 agentId) returns (address);
        function tokenURI(uint256 agentId) returns (string);
        function getAgentWallet(uint256 agentId) returns (address);
        event Registered(uint256 indexed agentId, string agentURI, address indexed owner);
    }

    interface Reputations {
        function getSummary(uint256 agentId, address[] clients, string tag1, string tag2) returns (
            uint64 count,
            int128 value,
            uint8 decimals
        );
        function getClients(uint256 agentId) returns (address[]);
    }
}

#[derive(Clone, Copy)]
pub struct Registries {
    pub identity: Address,
    reputation: Address,
}

/// The calldata that registers an agent with this file, or with an id gives that agent a new file.
pub fn registration(uri: &str, agent_id: Option<u64>) -> Result<Bytes> {
    let has_scheme = URI_SCHEMES.iter().any(|scheme| uri.starts_with(scheme));
    if !has_scheme || uri.len() > MAX_URI_BYTES || uri.contains(is_hidden) {
        return Err(Error::invalid(format!("{} cannot be the place of a registration file", quoted(uri)))
            .hint("give an https://, ipfs:// or data: URI of at most 8 KB"));
    }
    let data = match agent_id {
        Some(id) => Identities::setAgentURICall { agentId: U256::from(id), newURI: uri.into() }.abi_encode(),
        None => Identities::registerCall { agentURI: uri.into() }.abi_encode(),
    };
    Ok(data.into())
}

/// Rounded towards zero.
fn mean(scores: &[SignedAmount]) -> Result<SignedAmount> {
    let sum = scores.iter().fold(SignedAmount::ZERO, |sum, score| sum.plus(*score));
    let units = sum.magnitude().to_base(SCORE_DECIMALS).map_err(Error::internal)?;
    let share = units.checked_div(U256::from(scores.len())).unwrap_or_default();
    Ok(signed(sum.is_negative(), Amount::from_base(share, SCORE_DECIMALS)))
}

fn signed(is_negative: bool, magnitude: Amount) -> SignedAmount {
    if is_negative { SignedAmount::negative(magnitude) } else { SignedAmount::positive(magnitude) }
}

impl Registries {
    pub fn on(chain_id: u64) -> Result<Self> {
        if MAIN_CHAINS.contains(&chain_id) {
            return Ok(ON_MAIN_CHAINS);
        }
        if TEST_CHAINS.contains(&chain_id) {
            return Ok(ON_TEST_CHAINS);
        }
        Err(Error::invalid(format!("no ERC-8004 registry is known on the chain {chain_id}"))
            .hint("use a network that has one, such as eth or base"))
    }

    /// `None` if there is no such agent.
    pub async fn owner(self, node: &Node, agent_id: u64) -> Result<Option<Address>> {
        let call = Identities::ownerOfCall { agentId: U256::from(agent_id) };
        Ok(node.read(self.identity, call, At::Latest).await?)
    }

    /// Where it is paid. An agent has none from when it is sold until its new owner names one.
    pub async fn wallet(self, node: &Node, agent_id: u64) -> Result<Option<Address>> {
        let call = Identities::getAgentWalletCall { agentId: U256::from(agent_id) };
        Ok(node.read(self.identity, call, At::Latest).await?.filter(|wallet| !wallet.is_zero()))
    }

    pub async fn uri(self, node: &Node, agent_id: u64) -> Result<String> {
        let call = Identities::tokenURICall { agentId: U256::from(agent_id) };
        Ok(node.read(self.identity, call, At::Latest).await?.unwrap_or_default())
    }

    /// The first agent that a transaction has registered.
    pub async fn registered_in(self, node: &Node, hash: B256) -> Result<Option<u64>> {
        let Some(receipt) = node.known_receipt(hash).await? else { return Ok(None) };
        for log in receipt.logs.iter().filter(|log| log.address == self.identity) {
            if let [Identities::Registered::SIGNATURE_HASH, id, _] = log.topics[..] {
                return Ok(u64::try_from(U256::from_be_bytes(id.0)).ok());
            }
        }
        Ok(None)
    }

    /// `None` where the node will not say, as for a very long list.
    pub async fn reviewer_count(self, node: &Node, agent_id: u64) -> Option<u64> {
        let call = Reputations::getClientsCall { agentId: U256::from(agent_id) };
        let reviewers = node.read(self.reputation, call, At::Latest).await.ok()??;
        Some(reviewers.len() as u64)
    }

    /// The mean of one reviewer's feedback that is not revoked, if there is any.
    async fn score_by(
        self,
        node: &Node,
        agent_id: u64,
        reviewer: Address,
        tag: &str,
    ) -> Result<Option<SignedAmount>> {
        let call = Reputations::getSummaryCall {
            agentId: U256::from(agent_id),
            clients: vec![reviewer],
            tag1: tag.into(),
            tag2: String::new(),
        };
        let summary = node.read(self.reputation, call, At::Latest).await?;
        // To pass over this reviewer could hide a bad score.
        let Some(summary) = summary.filter(|summary| summary.decimals <= SCORE_DECIMALS) else {
            let message = format!("the registry gave no summary of the feedback of {reviewer}");
            return Err(Error::new(Code::CheckFailed, message));
        };
        let magnitude = Amount::from_base(U256::from(summary.value.unsigned_abs()), summary.decimals);
        Ok((summary.count > 0).then(|| signed(summary.value < 0, magnitude)))
    }

    /// The registry's own mean would let one reviewer outweigh the others by writing often.
    pub async fn score(self, node: &Node, agent_id: u64, panel: &Panel) -> Result<Score> {
        let mut readings = Vec::new();
        for reviewer in &panel.reviewers {
            // An account of another family has said nothing here.
            if let Ok(reviewer) = reviewer.parse::<Address>() {
                readings.push(self.score_by(node, agent_id, reviewer, &panel.tag));
            }
        }
        let scores: Vec<SignedAmount> = try_join_all(readings).await?.into_iter().flatten().collect();
        Ok(Score { count: scores.len() as u32, mean: mean(&scores)? })
    }
}
