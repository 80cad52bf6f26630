//! Puts one endpoint through what the daemon needs of it, one question at a time.

use agentpay_protocol::plan::PayeeTerms;
use agentpay_rpc::RpcError;
use agentpay_rpc::doctor::{Deadline, Need, Outcome};
use solana_address::Address;
use uuid::Uuid;

use crate::node::{Commitment, Listing, Node, RpcResult};
use crate::transaction::{Recipe, SIGNATURE_BYTES, Transfer, marker, with_signature};

const ACCOUNTS: Need = Need::required("accounts", "nothing can be sent");
const SIMULATION: Need = Need::required("simulation", "nothing can be sent");
const FEES: Need = Need::wanted("fees", "payments bid no priority fee, and may take longer");
const STATUSES: Need = Need::required("statuses", "no payment will be confirmed");
const HISTORY: Need = Need::required("history", "payments cannot be settled, and money in is not listed");
const BLOCKS: Need = Need::wanted(
    "blocks",
    "a transaction that was lost while the daemon was stopped cannot be proven dead, and holds its budget",
);

const SIMULATED_UNITS: u32 = 10_000;
/// A slot takes about 0.4 seconds.
const SLOTS_IN_AN_HOUR: u64 = 9_000;

/// The account that is asked about. No wallet is named, since agents share the findings.
fn nobody() -> Address {
    marker(Uuid::nil())
}

/// The id of no transaction.
fn no_signature() -> String {
    bs58::encode([1; SIGNATURE_BYTES]).into_string()
}

fn served(words: &str) -> RpcResult<Outcome> {
    Ok(Outcome::Served(words.into()))
}

async fn accounts(node: &Node) -> RpcResult<Outcome> {
    node.accounts([nobody()]).await?;
    node.rent(0).await?;
    served("it serves accounts and their rent")
}

/// The transfer fails, as nobody has no SOL. That the node says so is enough.
async fn simulation(node: &Node) -> RpcResult<Outcome> {
    let blockhash = node.blockhash().await?.value.blockhash;
    let transfer = Transfer {
        from: nobody(),
        owner: nobody(),
        to: nobody(),
        mint: None,
        amount: 1,
        terms: PayeeTerms::default(),
    };
    let recipe = Recipe { blockhash, compute_limit: SIMULATED_UNITS, compute_price: 0, token: None };
    let unsigned = transfer
        .message(&recipe, Uuid::max())
        .and_then(|message| with_signature(&message, &[0; SIGNATURE_BYTES]));
    node.simulate(&unsigned.map_err(|error| RpcError::Unavailable(error.message))?).await?;
    served("it gives a blockhash, and simulates a transfer under it")
}

async fn fees(node: &Node) -> RpcResult<Outcome> {
    node.recent_prices(&[nobody()]).await?;
    served("it tells recent priority fees")
}

async fn statuses(node: &Node) -> RpcResult<Outcome> {
    node.statuses(&[&no_signature()], false).await?;
    served("it serves the statuses of recent transactions")
}

async fn history(node: &Node) -> RpcResult<Outcome> {
    node.signatures_for(&nobody(), &Listing { limit: 1, ..Listing::newest(Commitment::Finalized) }).await?;
    node.transaction(&no_signature()).await?;
    node.statuses(&[&no_signature()], true).await?;
    served("it lists an address's transactions, and looks old ones up")
}

async fn blocks(node: &Node) -> RpcResult<Outcome> {
    let oldest = node.first_available_block().await?;
    let finalized = node.tip(Commitment::Finalized).await?.slot;
    let is_listed = !node.blocks_from(finalized, 1).await?.is_empty();
    if !is_listed || node.block(finalized).await?.is_none() {
        return Ok(Outcome::Lacking(format!("it lacks its own finalized block {finalized}")));
    }
    let slots = finalized.saturating_sub(oldest);
    served(&format!("it keeps the blocks of {slots} slots, about {} hour(s)", slots / SLOTS_IN_AN_HOUR))
}

pub async fn probe(node: &Node) -> Vec<(Need, Outcome)> {
    let deadline = Deadline::from_now();
    vec![
        (ACCOUNTS, deadline.ask(accounts(node)).await),
        (SIMULATION, deadline.ask(simulation(node)).await),
        (FEES, deadline.ask(fees(node)).await),
        (STATUSES, deadline.ask(statuses(node)).await),
        (HISTORY, deadline.ask(history(node)).await),
        (BLOCKS, deadline.ask(blocks(node)).await),
    ]
}
