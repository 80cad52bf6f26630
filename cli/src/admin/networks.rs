//! `admin chain` and `admin token`. The camelCase keys are those of AgentPay SDK.

use agentpay_protocol::admin::{Change, Listing, NetworkChange, TokenChange};
use agentpay_protocol::call::{Call, RpcQuery};
use agentpay_protocol::client::Client;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Error, Result, Wei};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::{apply, changed, rows};
use crate::context::Context;
use crate::output::Output;
use crate::render;
use crate::sdk::keys::{sdk_active, sdk_chain, sdk_tokens};

const CHAIN_KEYS: [&str; 6] = ["key", "chain_id", "confirmations", "max_gas_per_tx", "daily_gas", "rpc_urls"];
const TOKEN_KEYS: [&str; 8] =
    ["key", "network", "symbol", "decimals", "per_tx", "daily", "weekly", "address"];

#[derive(Subcommand)]
pub enum Chain {
    /// Add a network, or change one. What is left out stays as it is
    Add(Box<AddChain>),
    /// List the networks
    List,
    /// Remove a network with its tokens and their limits
    Remove {
        /// The network's key
        key: String,
    },
    /// Choose the network for commands that name none
    Switch {
        /// The network's key
        key: String,
        /// Also save this endpoint for it
        #[arg(long, value_name = "URL")]
        rpc_url: Option<String>,
        #[arg(long, hide = true)]
        save: bool,
    },
    /// Show that network
    Current,
}

#[derive(Args)]
pub struct AddChain {
    /// What commands call it, such as base
    key: String,
    /// Its EIP-155 id
    #[arg(long)]
    chain_id: Option<u64>,
    /// The name that is shown
    #[arg(long)]
    name: Option<String>,
    /// Repeat it for failover
    #[arg(long, value_name = "URL")]
    rpc_url: Vec<String>,
    /// The depth at which a block is final; 1 is the block itself [default: 64, or 1 on a development chain]
    #[arg(long, value_name = "BLOCKS")]
    confirmations: Option<u64>,
    /// The most that one transaction may cost, in the network's coin [default: 0.01]
    #[arg(long, value_name = "AMOUNT")]
    max_gas_per_tx: Option<Amount>,
    /// The most that fees may cost in 24 hours [default: 0.05]
    #[arg(long, value_name = "AMOUNT")]
    daily_gas: Option<Amount>,
    /// The lowest priority fee that the network takes
    #[arg(long, value_name = "WEI")]
    min_tip_wei: Option<Wei>,
    /// It charges L1 data and operator fees, as OP-stack chains do
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    op_stack: Option<bool>,
    /// The symbol of its own coin
    #[arg(long, value_name = "SYMBOL")]
    native_symbol: Option<String>,
    /// A block explorer, for links to transactions
    #[arg(long, value_name = "URL")]
    explorer_url: Option<String>,
    /// Also switch to it
    #[arg(long)]
    activate: bool,
}

#[derive(Subcommand)]
pub enum Token {
    /// Add a token on a network, or change its limits. What is left out stays as it is
    SetChain(Box<SetToken>),
    /// List the tokens
    List,
    /// Show one token on all its networks
    Show {
        /// The token's key
        token: String,
    },
    /// Remove a token and its limits on every network
    Remove {
        /// The token's key
        token: String,
    },
    /// Remove a token and its limits on one network
    RemoveChain {
        /// The token's key
        token: String,
        /// The network's key
        chain: String,
    },
}

#[derive(Args)]
pub struct SetToken {
    /// What commands call it, such as usdc
    token: String,
    /// The network's key
    chain: String,
    /// The symbol that is shown
    #[arg(long)]
    symbol: Option<String>,
    /// It is the network's own coin
    #[arg(long, conflicts_with = "address")]
    native: bool,
    /// The token's contract
    #[arg(long)]
    address: Option<String>,
    /// Checked against the contract [default: the contract's]
    #[arg(long)]
    decimals: Option<u8>,
    /// The most in one payment, in token units
    #[arg(long, value_name = "AMOUNT")]
    per_tx: Option<Amount>,
    /// The most in any 24 hours, for all agents of a wallet together
    #[arg(long, value_name = "AMOUNT")]
    daily: Option<Amount>,
    /// The most in any 7 days
    #[arg(long, value_name = "AMOUNT")]
    weekly: Option<Amount>,
    /// Add the network too, under this id
    #[arg(long)]
    chain_id: Option<u64>,
}

pub fn chain(context: &Context, command: Chain) -> Result<Output> {
    let mut client = if matches!(command, Chain::List | Chain::Current) {
        context.reader_or_admin()?
    } else {
        context.admin()?
    };
    let (changes, under) = match command {
        Chain::Add(args) => {
            let AddChain {
                key,
                chain_id,
                name,
                rpc_url,
                confirmations,
                max_gas_per_tx,
                daily_gas,
                min_tip_wei,
                op_stack,
                native_symbol,
                explorer_url,
                activate,
            } = *args;
            let switch = activate.then(|| Change::SwitchNetwork { network: key.clone() });
            let change = NetworkChange {
                key,
                chain_id,
                name,
                rpc_urls: rpc_url,
                explorer_url,
                native_symbol,
                confirmations,
                min_tip_wei,
                op_stack,
                max_gas_per_tx,
                daily_gas,
            };
            ([Change::SetNetwork(change)].into_iter().chain(switch).collect(), "saved")
        }
        Chain::Switch { key, rpc_url, .. } => {
            let save = rpc_url.map(|url| {
                Change::SetNetwork(NetworkChange {
                    key: key.clone(),
                    rpc_urls: vec![url],
                    ..NetworkChange::default()
                })
            });
            (save.into_iter().chain([Change::SwitchNetwork { network: key }]).collect(), "resolved")
        }
        Chain::Remove { key } => {
            let mut reply = apply(&mut client, vec![Change::RemoveNetwork { network: key }])?;
            reply["configured"] = rows(&mut client, Listing::Networks)?.iter().map(sdk_chain).collect();
            return Ok(changed(reply, "Removed.", &[]));
        }
        Chain::List => {
            let networks = rows(&mut client, Listing::Networks)?;
            let all: Vec<Value> = networks.iter().map(sdk_chain).collect();
            let builtin: Vec<&Value> = all.iter().filter(|network| network["builtin"] == true).collect();
            let text = render::table(&json!(networks), &CHAIN_KEYS, "No networks.");
            return Ok(Output::new(
                json!({ "active": sdk_active(&networks), "configured": all, "builtin": builtin }),
                text,
            ));
        }
        Chain::Current => {
            let active = sdk_active(&rows(&mut client, Listing::Networks)?);
            let rpc =
                client.call::<Value>(Call::Rpc { network: None, rpc_url: None, query: RpcQuery::Chain }).ok();
            return Ok(Output::as_json(json!({ "active": active, "rpc": rpc })));
        }
    };
    let mut reply = apply(&mut client, changes)?;
    let mut saved = sdk_chain(&reply);
    saved
        .as_object_mut()
        .into_iter()
        .for_each(|keys| keys.retain(|key, _| key != "changes" && key != "warnings"));
    (reply[under], reply["active"]) = (saved, sdk_active(&rows(&mut client, Listing::Networks)?));
    Ok(changed(reply, "Saved.", &CHAIN_KEYS))
}

pub fn token(context: &Context, command: Token) -> Result<Output> {
    let mut client = if matches!(command, Token::List | Token::Show { .. }) {
        context.reader_or_admin()?
    } else {
        context.admin()?
    };
    let is_called = |row: &Value, typed: &str| {
        ["key", "symbol"]
            .iter()
            .any(|key| row[key].as_str().is_some_and(|name| name.eq_ignore_ascii_case(typed.trim())))
    };
    let entry = |client: &mut Client, typed: &str| {
        let tokens = sdk_tokens(&rows(client, Listing::Tokens)?);
        let by_key = tokens.iter().find(|token| token["key"] == typed.trim().to_lowercase().as_str());
        Ok::<_, Error>(by_key.or(tokens.iter().find(|token| is_called(token, typed))).cloned())
    };
    match command {
        Token::SetChain(args) => {
            let SetToken { token, chain, symbol, native, address, decimals, per_tx, daily, weekly, chain_id } =
                *args;
            let networks =
                if chain_id.is_some() { rows(&mut client, Listing::Networks)? } else { Vec::new() };
            let is_new = chain_id.is_some_and(|id| networks.iter().all(|network| network["chain_id"] != id));
            let network = is_new.then(|| {
                Change::SetNetwork(NetworkChange { key: chain.clone(), chain_id, ..NetworkChange::default() })
            });
            let on = chain_id.map_or(chain, |id| id.to_string());
            let change = TokenChange {
                key: token.clone(),
                network: on,
                symbol,
                native,
                address,
                decimals,
                per_tx,
                daily,
                weekly,
            };
            let mut reply =
                apply(&mut client, network.into_iter().chain([Change::SetToken(change)]).collect())?;
            reply["saved"] = json!(entry(&mut client, &token)?);
            Ok(changed(reply, "Saved.", &TOKEN_KEYS))
        }
        Token::List => {
            let rows = rows(&mut client, Listing::Tokens)?;
            let text = render::table(&json!(rows), &TOKEN_KEYS, "No tokens.");
            Ok(Output::new(json!({ "configured": sdk_tokens(&rows), "builtin": [], "tokens": rows }), text))
        }
        Token::Show { token } => {
            let found = entry(&mut client, &token)?
                .ok_or_else(|| Error::new(Code::NotFound, format!("there is no token {}", quoted(&token))))?;
            let own: Value = rows(&mut client, Listing::Tokens)?
                .into_iter()
                .filter(|row| row["key"] == found["key"])
                .collect();
            Ok(Output::new(found, render::table(&own, &TOKEN_KEYS, "")))
        }
        Token::Remove { token } => {
            let mut reply = apply(&mut client, vec![Change::RemoveToken { key: token, network: None }])?;
            reply["configured"] = json!(sdk_tokens(&rows(&mut client, Listing::Tokens)?));
            Ok(changed(reply, "Removed.", &[]))
        }
        Token::RemoveChain { token, chain } => {
            let mut reply = apply(
                &mut client,
                vec![Change::RemoveToken { key: token.clone(), network: Some(chain.clone()) }],
            )?;
            (reply["remaining"], reply["removed"]) =
                (json!(entry(&mut client, &token)?), json!({ "token": token, "chain": chain }));
            Ok(changed(reply, "Removed.", &[]))
        }
    }
}
