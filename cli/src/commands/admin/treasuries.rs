//! `admin treasury`: accounts on which a wallet draws, within a limit that the chain enforces.

use std::path::{Path, PathBuf};

use agentpay_protocol::admin::{AdminCall, Change};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::treasury::{
    self, CheckedTreasury, Setup, ToSign, TreasuryOf, TreasuryRemoval, TreasuryTerms, TreasuryView,
};
use agentpay_protocol::{Amount, Code, Error, Period, Result};
use clap::{ArgGroup, Args, Subcommand};
use serde_json::Map;

use crate::context::Context;
use crate::input;
use crate::network::NetworkFlag;
use crate::output::{AtomicFile, Output, render};
use crate::reply::Verbatim;
use crate::settings::{self, Changed};

const MAX_DELEGATION_BYTES: u64 = 64 * 1024;
const KEYS: [&str; 13] = [
    "name", "wallet", "network", "asset", "kind", "owner", "status", "limit", "every", "left", "ends_at",
    "balance", "float",
];
const NO_FLOAT: &str = "Purchases are paid from the wallet's own balance. With --float AMOUNT, the treasury \
                        refills that.";

#[derive(Args)]
pub struct Which {
    /// Your name for the treasury
    name: Option<String>,
    #[command(flatten)]
    network: NetworkFlag,
    /// An address, key or symbol [default: each token that is granted]
    #[arg(long)]
    token: Option<String>,
    /// The wallet's name [default: the first wallet]
    #[arg(long)]
    wallet: Option<String>,
    /// Write what the owner must sign to this file
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("account").required(true)))]
pub struct Add {
    #[command(flatten)]
    which: Which,
    /// A Safe, which gives the wallet a spending limit
    #[arg(long, value_name = "ADDRESS", group = "account")]
    safe: Option<String>,
    /// The Safe's Allowance Module [default: one that Safe has published]
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["delegator", "delegation"])]
    module: Option<String>,
    /// A MetaMask smart account, which is to sign an ERC-7710 delegation
    #[arg(long, value_name = "ADDRESS", group = "account")]
    delegator: Option<String>,
    /// A delegation to the wallet, or an ERC-7715 permission
    #[arg(long, value_name = "FILE", group = "account", conflicts_with_all = ["limit", "every"])]
    delegation: Option<PathBuf>,
    /// The owner's signature of that delegation, if the file has none
    #[arg(long, value_name = "HEX", conflicts_with_all = ["safe", "delegator"])]
    signature: Option<String>,
    /// An account on Tempo or Solana, which makes the wallet its access key or its delegate
    #[arg(long, value_name = "ADDRESS", group = "account", conflicts_with_all = ["module", "signature"])]
    owner: Option<String>,
    /// The limit that the owner is to grant, in token units
    #[arg(long, value_name = "AMOUNT")]
    limit: Option<Amount>,
    /// How often that limit is renewed [default: never]
    #[arg(long, value_name = "TIME", requires = "limit")]
    every: Option<Period>,
    /// Refill the wallet for purchases, and leave this much in it each time
    #[arg(long, value_name = "AMOUNT")]
    float: Option<Amount>,
}

#[derive(Args)]
pub struct Remove {
    #[command(flatten)]
    which: Which,
    /// Act on an earlier treasury for the token, and keep the one in use
    #[arg(long)]
    replaced: bool,
    /// Forget it even if the chain does not show it revoked
    #[arg(long)]
    force: bool,
    /// Only get what its owner signs, to keep for an emergency
    #[arg(long, conflicts_with = "force")]
    dry_run: bool,
}

#[derive(Subcommand)]
pub enum Treasury {
    /// Check a treasury on the chain and pay from it, or get what its owner signs to grant it
    Add(Box<Add>),
    /// List the treasuries, with what is left of their limits
    List,
    /// Stop paying from a treasury, and get what its owner signs to revoke it
    Remove(Remove),
}

impl Which {
    /// For each token that is meant.
    fn places(&self, client: &mut Client) -> Result<Vec<TreasuryOf>> {
        let network = self.network.clone().or_default(client, None)?;
        let tokens: Vec<String> = match &self.token {
            Some(token) => vec![token.clone()],
            None => client.call(Call::Admin(AdminCall::TreasuryTokens { network: network.clone() }))?,
        };
        let place = |token| TreasuryOf { wallet: self.wallet.clone(), network: network.clone(), token };
        Ok(tokens.into_iter().map(place).collect())
    }

    /// The one saved treasury that is meant.
    fn saved(&self, client: &mut Client) -> Result<TreasuryOf> {
        let Some(name) = &self.name else {
            return match &self.places(client)?[..] {
                [place] => Ok(place.clone()),
                _ => Err(Error::invalid("name the treasury, or give --token")),
            };
        };
        let is_same = |saved: &str, typed: &str| saved.eq_ignore_ascii_case(typed.trim());
        let fits = |saved: &str, typed: &Option<String>| typed.as_ref().is_none_or(|it| is_same(saved, it));
        let mut views: Vec<TreasuryView> = client.call(Call::Admin(AdminCall::Treasuries))?;
        views.retain(|view| {
            view.name.as_ref().is_some_and(|saved| is_same(saved, name))
                && fits(&view.wallet, &self.wallet)
                && fits(&view.network, &self.network.clone().named())
                && fits(&view.asset, &self.token)
        });
        let [view] = &views[..] else {
            let code = if views.is_empty() { Code::NotFound } else { Code::InvalidInput };
            return Err(Error::new(code, format!("{} treasuries fit the name {name}", views.len()))
                .hint("give --token, --network or --wallet as `agentpay admin treasury list` shows them"));
        };
        let wallet = Some(view.wallet.clone());
        Ok(TreasuryOf { wallet, network: view.network.clone(), token: view.asset.clone() })
    }
}

impl Add {
    fn setup(&self) -> Result<Setup> {
        if let Some(safe) = self.safe.clone() {
            return Ok(Setup::Safe { safe, module: self.module.clone() });
        }
        if let Some(owner) = self.delegator.clone() {
            return Ok(Setup::Delegator { owner });
        }
        if let Some(owner) = self.owner.clone() {
            return Ok(Setup::Owner { owner });
        }
        let file = self.delegation.as_ref().ok_or_else(|| Error::invalid("no treasury is named"))?;
        let text = input::without_code_fence(&input::read_text(file, MAX_DELEGATION_BYTES)?).into();
        Ok(Setup::Delegation { text, signature: self.signature.clone() })
    }
}

/// Writes what the owner signs to its file, or else into the text that it returns.
fn hand_over(to_sign: Option<&ToSign>, purpose: &str, file: Option<&Path>) -> Result<String> {
    let Some(ToSign { instructions, document }) = to_sign else { return Ok(String::new()) };
    let json = format!("{document:#}\n");
    let Some(file) = file else {
        return Ok(format!(
            "\nTo {purpose}, its owner signs this; --output FILE saves it.\n{json}{instructions}"
        ));
    };
    AtomicFile::open(file)?.fill(json.as_bytes())?;
    Ok(format!("\nTo {purpose}, its owner signs {}.\n{instructions}", file.display()))
}

/// Without --token, it passes over the tokens for which nothing is granted. The list is never empty.
fn check(client: &mut Client, args: &Add, setup: &Setup) -> Result<Vec<CheckedTreasury>> {
    let places = args.which.places(client)?;
    if places.len() > 1 && (args.limit.is_some() || args.float.is_some()) {
        return Err(Error::invalid("the network has several tokens").hint("say with --token which is meant"));
    }
    let mut checked = Vec::new();
    let mut refusal = None;
    for of in places {
        let Add { limit, every, float, .. } = *args;
        let name = args.which.name.clone();
        let terms = TreasuryTerms { name, of, setup: setup.clone(), limit, every, float };
        match client.call(Call::Admin(AdminCall::CheckTreasury(Box::new(terms)))) {
            Ok(found) => checked.push(found),
            Err(error) if error.code == Code::InvalidInput => refusal = refusal.or(Some(error)),
            Err(error) => return Err(error),
        }
    }
    if checked.is_empty() {
        return Err(refusal.unwrap_or_else(|| {
            Error::invalid("the network has no token").hint("add one with `agentpay admin token set-chain`")
        }));
    }
    Ok(checked)
}

fn add(context: &Context, args: &Add) -> Result<Output> {
    let setup = args.setup()?;
    let mut client = context.admin()?;
    let mut changes = Vec::new();
    let mut views = Vec::new();
    let mut to_sign = None;
    let mut warnings = Vec::new();
    for checked in check(&mut client, args, &setup)? {
        to_sign = to_sign.or(checked.to_sign);
        warnings.extend(checked.warnings);
        if let Some(granted) = checked.granted {
            changes.push(Change::SetTreasury { treasury: granted.treasury });
            views.push(granted.view);
        }
    }
    let file = args.which.output.as_deref();
    let Some((first, others)) = views.split_first() else {
        let handed = hand_over(to_sign.as_ref(), "grant it", file)?;
        let text = format!("The treasury is not granted yet, so nothing was saved.{handed}");
        return Ok(Output::new(Map::new(), text + &render::warnings(&warnings))
            .with_key("status", "needs_owner")
            .with_key("allowances", views)
            .with_key("to_sign", to_sign)
            .with_key("warnings", warnings));
    };

    let handed = hand_over(to_sign.as_ref(), "change its limit on the chain", file)?;
    let reply: Changed = settings::change_all(&mut client, changes)?;
    let mut view = render::to_json(first);
    if reply.pending.is_some() {
        view["status"] = "pending_approval".into();
    }
    let mut output = settings::show_with(&reply, view, "Transfers are now paid from the treasury.", &KEYS);
    for other in others {
        output.text.push_str(&format!("\n\n{}", render::object(other, &KEYS)));
    }
    if first.float.is_none() {
        output.text.push_str(&format!("\n{NO_FLOAT}"));
    }
    output.text.push_str(&(handed + &render::warnings(&warnings)));
    warnings.extend(reply.warnings.clone());
    Ok(output.with_key("allowances", views).with_key("to_sign", to_sign).with_key("warnings", warnings))
}

fn list(mut client: Client) -> Result<Output> {
    let views: Verbatim<Vec<TreasuryView>> = client.call(Call::Admin(AdminCall::Treasuries))?;
    let table = render::table_of_filled(&views, &KEYS, "No wallet has a treasury.");
    let warnings: Vec<&String> = views.iter().flat_map(|view| &view.warnings).collect();
    Ok(Output::new(&views, table + &render::warnings(&warnings)))
}

fn remove(mut client: Client, args: Remove) -> Result<Output> {
    let Remove { which, replaced, force, dry_run } = args;
    let of = which.saved(&mut client)?;
    let TreasuryRemoval { treasury, is_revoked, to_sign, warnings } =
        client.call(Call::Admin(AdminCall::TreasuryRemoval { of, replaced }))?;
    let handed = hand_over(to_sign.as_ref(), "revoke it", which.output.as_deref())?;
    if dry_run {
        let text = format!("Nothing was changed.{handed}{}", render::warnings(&warnings));
        let output = Output::new(Map::new(), text).with_key("revoked", is_revoked);
        return Ok(output.with_key("to_sign", to_sign).with_key("warnings", warnings));
    }
    let (change, headline) = if is_revoked || force {
        (Change::ForgetTreasury { treasury }, "The treasury is forgotten.")
    } else {
        let treasury = treasury::Treasury { is_removed: true, ..treasury };
        (Change::SetTreasury { treasury }, "Nothing more is paid from the treasury.")
    };
    let reply: Changed = settings::change(&mut client, change)?;
    let mut output = settings::show(&reply, headline, &[]);
    if !is_revoked {
        output.text.push_str("\nThe wallet's key can reach it until it is revoked.");
    }
    output.text.push_str(&handed);
    if !is_revoked && !force {
        output.text.push_str("\nOnce it is revoked, run this command again to forget it.");
    }
    output.text.push_str(&render::warnings(&warnings));
    Ok(output.with_key("revoked", is_revoked).with_key("to_sign", to_sign).with_key("warnings", warnings))
}

pub fn run(context: &Context, command: Treasury) -> Result<Output> {
    match command {
        Treasury::Add(args) => add(context, &args),
        Treasury::List => list(context.admin()?),
        Treasury::Remove(args) => remove(context.admin()?, args),
    }
}
