//! Questions to a node. The daemon asks them, since it holds the endpoints and their keys.

use std::time::{Duration, Instant};

use agentpay_protocol::call::{Call, RpcQuery};
use agentpay_protocol::{Result, Wei};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::context::Context;
use crate::output::Output;
use crate::wait::RECEIPT;

#[derive(Args)]
pub struct Rpc {
    /// A name or a chain id [default: the active network]
    #[arg(long, global = true)]
    network: Option<String>,
    /// Ask this endpoint in place of the saved ones
    #[arg(long, global = true, value_name = "URL")]
    rpc_url: Option<String>,
    #[command(subcommand)]
    question: Question,
}

#[derive(Args)]
pub struct Account {
    /// A 0x address
    #[arg(long)]
    address: String,
}

#[derive(Args)]
pub struct Hash {
    /// The transaction's hash
    #[arg(long)]
    hash: String,
}

#[derive(Subcommand)]
#[command(defer = true)]
enum Question {
    /// The chain's id and height
    Chain,
    /// The chain's height
    BlockNumber,
    /// An address's balance and nonce
    Account(Account),
    /// An address's balance of the coin or of a token
    Balance {
        #[command(flatten)]
        account: Account,
        /// A token's contract [default: the network's own coin]
        #[arg(long, value_name = "ADDRESS")]
        token: Option<String>,
        /// The token's decimals [default: the contract's]
        #[arg(long)]
        decimals: Option<u8>,
    },
    /// An address's next nonce
    Nonce(Account),
    /// What gas costs now
    Fees,
    /// The gas that a transaction needs
    GasEstimate {
        /// The sender's address
        #[arg(long)]
        from: String,
        /// The receiver's address
        #[arg(long)]
        to: String,
        /// How much of the network's own coin goes with it
        #[arg(long, default_value = "0", value_name = "WEI")]
        value_wei: Wei,
        /// The calldata
        #[arg(long, default_value = "0x", value_name = "HEX")]
        data_hex: String,
    },
    /// A transaction
    Tx(Hash),
    /// A transaction's receipt
    Receipt(Hash),
    /// The code at an address
    Code(Account),
    /// Send a transaction that is already signed
    BroadcastRaw {
        /// The signed transaction
        #[arg(long, value_name = "HEX")]
        raw_tx_hex: String,
        /// Do not wait for the receipt
        #[arg(long)]
        no_wait: bool,
    },
}

pub fn run(context: &Context, Rpc { network, rpc_url, question }: Rpc) -> Result<Output> {
    let waits = matches!(question, Question::BroadcastRaw { no_wait: false, .. });
    let query = match question {
        Question::Chain => RpcQuery::Chain,
        Question::BlockNumber => RpcQuery::BlockNumber,
        Question::Account(Account { address }) => RpcQuery::Account { address },
        Question::Balance { account: Account { address }, token, decimals } => {
            RpcQuery::Balance { address, token, decimals }
        }
        Question::Nonce(Account { address }) => RpcQuery::Nonce { address },
        Question::Fees => RpcQuery::Fees,
        Question::GasEstimate { from, to, value_wei, data_hex } => {
            RpcQuery::GasEstimate { from, to, value_wei, data_hex }
        }
        Question::Tx(Hash { hash }) => RpcQuery::Tx { hash },
        Question::Receipt(Hash { hash }) => RpcQuery::Receipt { hash },
        Question::Code(Account { address }) => RpcQuery::Code { address },
        Question::BroadcastRaw { raw_tx_hex, .. } => RpcQuery::BroadcastRaw { raw_tx_hex },
    };
    let mut client = context.reader()?;
    let mut ask =
        |query| client.call::<Value>(Call::Rpc { network: network.clone(), rpc_url: rpc_url.clone(), query });
    let answer = ask(query)?;
    if let Some(hash) = answer["txHash"].as_str().filter(|_| waits) {
        let timeout_ms = RECEIPT.as_millis();
        eprintln!("{}", json!({ "event": "onchainReceiptPending", "txHash": hash, "timeoutMs": timeout_ms }));
        let started = Instant::now();
        let event = loop {
            match ask(RpcQuery::Receipt { hash: hash.into() }) {
                Ok(receipt) => {
                    let (block, index, status) =
                        (&receipt["blockNumber"], &receipt["transactionIndex"], &receipt["status"]);
                    break json!({ "event": "onchainReceipt", "txHash": hash, "blockNumber": block, "transactionIndex": index, "status": status });
                }
                Err(_) if started.elapsed() >= RECEIPT => {
                    break json!({ "event": "onchainReceiptTimeout", "txHash": hash, "timeoutMs": timeout_ms });
                }
                Err(_) => std::thread::sleep(
                    (started.elapsed() / 2).clamp(Duration::from_millis(50), Duration::from_secs(2)),
                ),
            }
        };
        eprintln!("{}", crate::output::escape_hidden(&event.to_string()));
    }
    Ok(Output::as_json(answer))
}
