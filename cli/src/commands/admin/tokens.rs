//! `admin token`: tokens and their limits.

use agentpay_protocol::admin::{Change, NetworkChange, TokenChange};
use agentpay_protocol::admin_reply::TokenView;
use agentpay_protocol::client::Client;
use agentpay_protocol::price::{PriceChange, PriceSource};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Period, Result};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::limit_flags::LimitFlags;
use crate::context::Context;
use crate::output::{Output, render};
use crate::sdk::catalog;
use crate::settings::{self, Changed};

const KEYS: [&str; 9] =
    ["key", "network", "symbol", "decimals", "per_tx", "daily", "weekly", "approve_above", "address"];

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
    /// The token's contract, or its mint on Solana
    #[arg(long)]
    address: Option<String>,
    /// Checked against the contract [default: the contract's]
    #[arg(long)]
    decimals: Option<u8>,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    price: PriceFlags,
    /// Add the network too, under this id
    #[arg(long)]
    chain_id: Option<u64>,
}

#[derive(Args)]
struct PriceFlags {
    /// Rules in dollars count one token as one dollar
    #[arg(long, conflicts_with_all = ["price_feed", "no_price"])]
    par: bool,
    /// Rules in dollars value it by this Chainlink feed
    #[arg(long, value_name = "ADDRESS", conflicts_with = "no_price")]
    price_feed: Option<String>,
    /// The EVM network that has the feed [default: the token's]
    #[arg(long, value_name = "NETWORK", requires = "price_feed")]
    price_feed_network: Option<String>,
    /// An older answer of the feed denies [default: 2h]
    #[arg(long, value_name = "PERIOD", requires = "price_feed")]
    price_max_age: Option<Period>,
    /// It has no price, so rules in dollars deny it
    #[arg(long)]
    no_price: bool,
}

impl PriceFlags {
    fn change(self) -> Option<PriceChange> {
        match self.price_feed {
            Some(address) => Some(PriceChange::Feed {
                address,
                network: self.price_feed_network,
                max_age: self.price_max_age,
            }),
            None if self.par => Some(PriceChange::Par),
            None if self.no_price => Some(PriceChange::None),
            None => None,
        }
    }
}

#[derive(Serialize)]
struct Listed<'a> {
    configured: Vec<catalog::Token>,
    /// AgentPay SDK lists its own tokens apart. Here they are configured like any other.
    builtin: [catalog::Token; 0],
    tokens: &'a [TokenView],
}

#[derive(Serialize)]
struct RemovedFromChain {
    remaining: Option<catalog::Token>,
    removed: TokenOnChain,
}

#[derive(Serialize)]
struct TokenOnChain {
    token: String,
    chain: String,
}

/// The token with this key or, failing that, with this symbol.
fn find(rows: &[TokenView], typed: &str) -> Option<catalog::Token> {
    let name = typed.trim();
    let is_called = |token: &catalog::Token| {
        token.key.eq_ignore_ascii_case(name) || token.symbol.eq_ignore_ascii_case(name)
    };
    let mut tokens = catalog::tokens(rows);
    let by_key = tokens.iter().position(|token| token.key == name.to_lowercase());
    let index = by_key.or_else(|| tokens.iter().position(is_called))?;
    Some(tokens.swap_remove(index))
}

fn set(mut client: Client, args: SetToken) -> Result<Output> {
    let mut changes = Vec::new();
    let mut network = args.chain;
    if let Some(chain_id) = args.chain_id {
        let known = settings::catalog(&mut client)?.networks;
        if known.iter().all(|known| known.chain_id != chain_id) {
            let new = NetworkChange { key: network, chain_id: Some(chain_id), ..NetworkChange::default() };
            changes.push(Change::SetNetwork(new));
        }
        network = chain_id.to_string();
    }
    changes.push(Change::SetToken(TokenChange {
        key: args.token.clone(),
        network,
        symbol: args.symbol,
        native: args.native,
        address: args.address,
        decimals: args.decimals,
        price: args.price.change(),
        ..args.limits.change()
    }));
    let reply: Changed = settings::change_all(&mut client, changes)?;
    let saved = find(&settings::catalog(&mut client)?.tokens, &args.token);
    Ok(settings::show(&reply, "Saved.", &KEYS).with_key("saved", saved))
}

fn list(mut client: Client) -> Result<Output> {
    let rows = settings::catalog(&mut client)?.tokens;
    let listed = Listed { configured: catalog::tokens(&rows), builtin: [], tokens: &rows };
    Ok(Output::new(listed, render::table(&rows, &KEYS, "No tokens.")))
}

fn in_words(price: &PriceSource) -> String {
    match price {
        PriceSource::Par => "at par".into(),
        PriceSource::Feed(feed) => {
            format!("by the feed {} on {}, up to {} old", feed.address, feed.network, feed.max_age)
        }
    }
}

fn show(mut client: Client, typed: &str) -> Result<Output> {
    let mut rows = settings::catalog(&mut client)?.tokens;
    let Some(token) = find(&rows, typed) else {
        return Err(Error::new(Code::NotFound, format!("there is no token {}", quoted(typed))));
    };
    rows.retain(|row| row.key == token.key);
    let mut text = render::table(&rows, &KEYS, "");
    for row in &rows {
        let Some(price) = &row.price else { continue };
        text.push_str(&format!("\nOn {}, rules in dollars count it {}.", row.network, in_words(price)));
    }
    Ok(Output::new(token, text))
}

fn remove(mut client: Client, token: String) -> Result<Output> {
    let change = Change::RemoveToken { key: token, network: None };
    let reply: Changed = settings::change_all(&mut client, vec![change])?;
    let configured = catalog::tokens(&settings::catalog(&mut client)?.tokens);
    Ok(settings::show(&reply, "Removed.", &[]).with_key("configured", configured))
}

fn remove_from_chain(mut client: Client, token: String, chain: String) -> Result<Output> {
    let change = Change::RemoveToken { key: token.clone(), network: Some(chain.clone()) };
    let reply: Changed = settings::change_all(&mut client, vec![change])?;
    let remaining = find(&settings::catalog(&mut client)?.tokens, &token);
    let keys = RemovedFromChain { remaining, removed: TokenOnChain { token, chain } };
    Ok(settings::show(&reply, "Removed.", &[]).with_keys(keys))
}

pub fn run(context: &Context, command: Token) -> Result<Output> {
    match command {
        Token::SetChain(args) => set(context.admin()?, *args),
        Token::List => list(context.reader_or_admin()?),
        Token::Show { token } => show(context.reader_or_admin()?, &token),
        Token::Remove { token } => remove(context.admin()?, token),
        Token::RemoveChain { token, chain } => remove_from_chain(context.admin()?, token, chain),
    }
}
