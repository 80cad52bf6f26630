//! `admin wallet`.

use agentpay_protocol::Result;
use agentpay_protocol::admin::{AdminCall, Change, Listing, OutsideSpends};
use agentpay_protocol::admin_reply::{AddedWallet, WalletView};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::external::ExternalKeyView;
use clap::Subcommand;

use super::external_keys::ExternalKeys;
use super::key_source::Import;
use crate::context::Context;
use crate::input::word;
use crate::output::{Output, render};
use crate::reply::Verbatim;
use crate::settings::show_change;

const KEYS: [&str; 5] = ["name", "address", "solana_address", "frozen", "outside_spends"];

#[derive(Subcommand)]
pub enum Wallet {
    /// Make a wallet with new keys, or with keys that stay in a PKCS#11 token or in AWS KMS
    Add {
        /// A name for the wallet
        name: String,
        #[command(flatten)]
        keys: Box<ExternalKeys>,
    },
    /// Add a wallet whose key exists
    Import(Box<Import>),
    /// Choose what a wallet does when the chain shows a spend that the ledger did not sign
    Set {
        /// The wallet's name or address
        name: String,
        /// stop (the default for a key that never left the vault) or alert (for one that other programs use)
        #[arg(long, value_name = "ACTION", value_parser = word::<OutsideSpends>)]
        outside_spends: OutsideSpends,
    },
    /// List the wallets
    List,
}

fn add(mut client: Client, call: AdminCall, headline: &str) -> Result<Output> {
    let added: Verbatim<AddedWallet> = client.call(Call::Admin(call))?;
    let fields = render::object(&added, &["name", "address", "solana_address"]);
    let warnings = render::warnings(&added.warnings);
    Ok(Output::new(&added, format!("{headline}\n{fields}{warnings}")))
}

fn where_keys_are<'a>(keys: impl IntoIterator<Item = &'a ExternalKeyView>) -> String {
    let lines: Vec<String> =
        keys.into_iter().map(|key| format!("The key of {} is {}.", key.address, key.signer)).collect();
    render::lines(&lines, "")
}

fn add_external(context: &Context, name: String, keys: &ExternalKeys) -> Result<Output> {
    agentpay_daemon::harden()?;
    // The daemon runs a token's module, so an open shell is not enough.
    let mut client = context.admin_with_password()?;
    let call = AdminCall::AddExternalWallet { name, keys: keys.places(context)? };
    let added: Verbatim<AddedWallet> = client.call(Call::Admin(call))?;
    let headline = if added.updated {
        "The wallet was there already. Its PIN or credentials are replaced."
    } else {
        "Added. No backup can hold a key that is outside the vault, so if it is lost, so is its money."
    };
    let fields = render::object(&added, &["name", "address", "solana_address"]);
    let places = where_keys_are(&added.external_keys);
    let warnings = render::warnings(&added.warnings);
    Ok(Output::new(&added, format!("{headline}\n{fields}{places}{warnings}")))
}

fn list(mut client: Client) -> Result<Output> {
    let wallets: Verbatim<Vec<WalletView>> = client.call(Call::Admin(AdminCall::List(Listing::Wallets)))?;
    let table = render::table(&wallets, &KEYS, "No wallets.");
    let places = where_keys_are(wallets.iter().flat_map(|wallet| &wallet.external_keys));
    Ok(Output::new(&wallets, table + &places))
}

pub fn run(context: &Context, command: Wallet) -> Result<Output> {
    match command {
        Wallet::Add { name, keys } if !keys.is_empty() => add_external(context, name, &keys),
        Wallet::Add { name, .. } => {
            let client = context.admin()?;
            add(client, AdminCall::AddWallet { name, source: None }, "Added. Back it up before you fund it.")
        }
        Wallet::Import(args) => {
            let client = context.admin()?;
            let source = Some(args.source(context)?);
            let headline = "Imported. If another program spends with this key, you get an alert. To \
                            stop the wallet then, run `agentpay admin wallet set NAME --outside-spends \
                            stop`.";
            add(client, AdminCall::AddWallet { name: args.name, source }, headline)
        }
        Wallet::Set { name, outside_spends } => {
            show_change(context.admin()?, Change::SetWallet { wallet: name, outside_spends }, "Saved.", &KEYS)
        }
        Wallet::List => list(context.admin()?),
    }
}
