//! `admin chain`: networks, their endpoints and their fee budgets.

use agentpay_protocol::admin::{Change, NetworkChange};
use agentpay_protocol::admin_reply::NetworkView;
use agentpay_protocol::call::{Call, RpcQuery};
use agentpay_protocol::cctp::DeploymentChange;
use agentpay_protocol::client::Client;
use agentpay_protocol::{Amount, Result, Wei};
use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::{Map, Value};

use super::sandbox::{self, SANDBOX};
use crate::context::Context;
use crate::output::{Output, render};
use crate::sdk::catalog::{self, ActiveChain};
use crate::settings::{self, Changed};

const KEYS: [&str; 8] =
    ["key", "family", "id", "confirmations", "max_gas_per_tx", "daily_gas", "calls_per_second", "rpc_urls"];
const PAYMASTER_KEYS: [&str; 4] = ["bundler_url", "paymaster_url", "fee_token", "max_token_fee"];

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
    /// Choose the active network, which commands use when they name none
    Switch {
        /// The network's key
        key: String,
        /// Also save this endpoint for it
        #[arg(long, value_name = "URL")]
        rpc_url: Option<String>,
        #[arg(long, hide = true)]
        save: bool,
    },
    /// Show the active network
    Current,
}

#[derive(Args)]
pub struct AddChain {
    /// What commands call it, such as base. A built-in network, such as solana or tempo, needs nothing else
    key: String,
    /// Its EIP-155 id
    #[arg(long)]
    chain_id: Option<u64>,
    /// It is a Solana cluster, which --rpc-url names by its genesis hash
    #[arg(long, conflicts_with = "chain_id")]
    solana: bool,
    /// It takes Tempo's transactions, has no native token, and its fee budget is in dollars
    #[arg(long, conflicts_with = "solana")]
    tempo: bool,
    /// On Tempo, the dollar token that pays every fee, or `sent` for each payment's own [default: sent].
    /// With a paymaster, the token that it takes, or `none` for a sponsor [default: none]
    #[arg(long, value_name = "TOKEN")]
    fee_token: Option<String>,
    /// The most that the paymaster may take for one payment [default: 0.1 of a dollar token]
    #[arg(long, value_name = "AMOUNT")]
    max_token_fee: Option<Amount>,
    /// An ERC-4337 bundler. With a paymaster, wallets need no gas, and are delegated to Simple7702Account
    #[arg(long, value_name = "URL")]
    bundler_url: Option<String>,
    /// An ERC-7677 paymaster, which pays the gas
    #[arg(long, value_name = "URL")]
    paymaster_url: Option<String>,
    /// What the paymaster needs to be told, such as '{"sponsorshipPolicyId": "ID"}'
    #[arg(long, value_name = "JSON", value_parser = json_object)]
    paymaster_context: Option<Map<String, Value>>,
    /// Remove the bundler and the paymaster, so that wallets pay their gas again
    #[arg(long)]
    no_paymaster: bool,
    /// The name that is shown
    #[arg(long)]
    name: Option<String>,
    /// An RPC endpoint. Repeat it for failover
    #[arg(long, value_name = "URL")]
    rpc_url: Vec<String>,
    /// The most calls that each endpoint gets in a second; 0 has the daemon learn it [default: 0]
    #[arg(long, value_name = "N")]
    calls_per_second: Option<u32>,
    /// The depth at which a block is final; 1 is the block itself [default: 64, or 1 on a development chain].
    /// On Solana the cluster decides, and this only spaces the daemon's checks
    #[arg(long, value_name = "BLOCKS")]
    confirmations: Option<u64>,
    /// The most that one transaction may cost, in the network's coin [default: 0.01, 0.005 on Solana, and
    /// 0.1 dollars on Tempo]
    #[arg(long, value_name = "AMOUNT")]
    max_gas_per_tx: Option<Amount>,
    /// The most that fees may cost in 24 hours [default: 0.05, or 2 dollars on Tempo]
    #[arg(long, value_name = "AMOUNT")]
    daily_gas: Option<Amount>,
    /// The lowest priority fee that the network takes
    #[arg(long, value_name = "WEI")]
    min_tip_wei: Option<Wei>,
    /// It charges L1 data and operator fees, as OP-stack chains do
    #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
    op_stack: Option<bool>,
    /// The symbol of its native token
    #[arg(long, value_name = "SYMBOL")]
    native_symbol: Option<String>,
    /// Uniswap v3's SwapRouter02, where none is built in
    #[arg(long, value_name = "ADDRESS", requires = "uniswap_quoter")]
    uniswap_router: Option<String>,
    /// The QuoterV2 that goes with it
    #[arg(long, value_name = "ADDRESS", requires = "uniswap_router")]
    uniswap_quoter: Option<String>,
    /// On Solana, Jupiter's API [default: https://api.jup.ag on the main cluster]
    #[arg(long, value_name = "URL")]
    jupiter_url: Option<String>,
    /// A block explorer, for links to transactions
    #[arg(long, value_name = "URL")]
    explorer_url: Option<String>,
    /// Also switch to it
    #[arg(long)]
    activate: bool,
    #[command(flatten)]
    cctp: CctpFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Bridging, where Circle's CCTP is not built in")]
struct CctpFlags {
    /// The network's domain
    #[arg(long, value_name = "N")]
    cctp_domain: Option<u32>,
    /// Its USDC
    #[arg(long, value_name = "ADDRESS")]
    cctp_token: Option<String>,
    /// Its TokenMessengerV2
    #[arg(long, value_name = "ADDRESS")]
    cctp_messenger: Option<String>,
    /// Its MessageTransmitterV2
    #[arg(long, value_name = "ADDRESS")]
    cctp_transmitter: Option<String>,
    /// The attestation service, such as https://iris-api.circle.com
    #[arg(long, value_name = "URL")]
    cctp_api_url: Option<String>,
}

impl CctpFlags {
    fn into_change(self) -> Option<Box<DeploymentChange>> {
        let change = DeploymentChange {
            domain: self.cctp_domain,
            token: self.cctp_token,
            messenger: self.cctp_messenger,
            transmitter: self.cctp_transmitter,
            api_url: self.cctp_api_url,
        };
        (change != DeploymentChange::default()).then(|| Box::new(change))
    }
}

fn json_object(typed: &str) -> serde_json::Result<Map<String, Value>> {
    serde_json::from_str(typed)
}

#[derive(Serialize)]
struct Listed<'a> {
    active: ActiveChain,
    configured: Vec<catalog::Chain<&'a NetworkView>>,
    builtin: Vec<catalog::Chain<&'a NetworkView>>,
}

#[derive(Serialize)]
struct Current {
    active: ActiveChain,
    /// The node's answer, if it gave one.
    rpc: Option<Value>,
}

/// Makes the changes. AgentPay SDK prints the network under `sdk_key`, and the active one beside it.
fn save(client: &mut Client, changes: Vec<Change>, sdk_key: &str) -> Result<Output> {
    let reply: Changed<NetworkView> = settings::change_all(client, changes)?;
    let mut own_keys = render::to_json(&reply);
    if let Some(keys) = own_keys.as_object_mut() {
        keys.shift_remove("changes");
        keys.shift_remove("warnings");
    }
    let saved = catalog::Chain::new(own_keys, &reply.outcome);
    let active = catalog::active_chain(&settings::catalog(client)?.networks);
    let mut keys = KEYS.to_vec();
    if reply.outcome.paymaster_url.is_some() {
        keys.extend(PAYMASTER_KEYS);
    }
    Ok(settings::show(&reply, "Saved.", &keys).with_key(sdk_key, saved).with_key("active", active))
}

fn add(mut client: Client, args: AddChain) -> Result<Output> {
    let names_sandbox = args.key.eq_ignore_ascii_case(SANDBOX) && args.chain_id.is_none();
    let adds_sandbox = names_sandbox && !sandbox::exists(&mut client)?;
    let mut changes = vec![Change::SetNetwork(NetworkChange {
        key: args.key.clone(),
        chain_id: args.chain_id,
        solana: args.solana,
        tempo: args.tempo,
        fee_token: args.fee_token,
        max_token_fee: args.max_token_fee,
        bundler_url: args.bundler_url,
        paymaster_url: args.paymaster_url,
        paymaster_context: args.paymaster_context,
        no_paymaster: args.no_paymaster,
        name: args.name,
        rpc_urls: args.rpc_url,
        uniswap_router: args.uniswap_router,
        uniswap_quoter: args.uniswap_quoter,
        jupiter_url: args.jupiter_url,
        calls_per_second: args.calls_per_second,
        explorer_url: args.explorer_url,
        native_symbol: args.native_symbol,
        confirmations: args.confirmations,
        min_tip_wei: args.min_tip_wei,
        op_stack: args.op_stack,
        max_gas_per_tx: args.max_gas_per_tx,
        daily_gas: args.daily_gas,
        cctp: args.cctp.into_change(),
    })];
    if args.activate {
        changes.push(Change::SwitchNetwork { network: args.key });
    }
    let mut output = save(&mut client, changes, "saved")?;
    if adds_sandbox {
        sandbox::fund(&mut client)?;
        output.text += "\nTo pay with its play money: agentpay admin token set-chain usd sandbox --daily 100";
    }
    Ok(output)
}

fn switch(mut client: Client, key: String, rpc_url: Option<String>) -> Result<Output> {
    let mut changes = Vec::new();
    if let Some(url) = rpc_url {
        let endpoint = NetworkChange { key: key.clone(), rpc_urls: vec![url], ..NetworkChange::default() };
        changes.push(Change::SetNetwork(endpoint));
    }
    changes.push(Change::SwitchNetwork { network: key });
    save(&mut client, changes, "resolved")
}

fn remove(mut client: Client, key: String) -> Result<Output> {
    let reply: Changed = settings::change_all(&mut client, vec![Change::RemoveNetwork { network: key }])?;
    let networks = settings::catalog(&mut client)?.networks;
    Ok(settings::show(&reply, "Removed.", &[]).with_key("configured", catalog::chains(&networks)))
}

fn list(mut client: Client) -> Result<Output> {
    let networks = settings::catalog(&mut client)?.networks;
    let mut builtin = catalog::chains(&networks);
    builtin.retain(|chain| chain.own_keys.builtin);
    let listed =
        Listed { active: catalog::active_chain(&networks), configured: catalog::chains(&networks), builtin };
    Ok(Output::new(listed, render::table(&networks, &KEYS, "No networks.")))
}

fn current(mut client: Client) -> Result<Output> {
    let active = catalog::active_chain(&settings::catalog(&mut client)?.networks);
    let rpc = client.call(Call::Rpc { network: None, rpc_url: None, query: RpcQuery::Chain }).ok();
    Ok(Output::as_json(Current { active, rpc }))
}

pub fn run(context: &Context, command: Chain) -> Result<Output> {
    match command {
        Chain::Add(args) => add(context.admin()?, *args),
        Chain::Switch { key, rpc_url, .. } => switch(context.admin()?, key, rpc_url),
        Chain::Remove { key } => remove(context.admin()?, key),
        Chain::List => list(context.reader_or_admin()?),
        Chain::Current => current(context.reader_or_admin()?),
    }
}
