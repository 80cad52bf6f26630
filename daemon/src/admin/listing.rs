//! Lists of the settings.

use agentpay_ledger::{Config, Ledger, Settings};
use agentpay_payments::alerts;
use agentpay_protocol::Result;
use agentpay_protocol::admin::Listing;
use agentpay_protocol::admin_reply::{
    AgentView, AlertKindView, ApproverView, Catalog, ContactView, DeliveryView, NetworkView, PolicyView,
    TelegramView, TokenView, WalletView, WatchView, WebhookView,
};
use agentpay_protocol::services::Directory;
use agentpay_protocol::view::Alert;
use agentpay_rpc::{redact, redact_path};
use serde::Serialize;

use super::deliveries::deliveries;
use super::views;

const ALERTS_LISTED: u32 = 200;

/// The reply to a [`Listing`] of the same name.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Listed {
    Networks(Vec<NetworkView>),
    Tokens(Vec<TokenView>),
    Wallets(Vec<WalletView>),
    Agents(Vec<AgentView>),
    Contacts(Vec<ContactView>),
    Approvers(Vec<ApproverView>),
    Policies(Vec<PolicyView>),
    Alerts(Vec<Alert>),
    AlertKinds(Vec<AlertKindView>),
    Webhooks(Vec<WebhookView>),
    Deliveries(Vec<DeliveryView>),
    Watches(Vec<WatchView>),
    Telegram(TelegramView),
    Directories(Vec<Directory>),
}

/// The networks and tokens that can be named, as agents see them.
pub async fn catalog(ledger: &Ledger) -> Result<Catalog> {
    catalog_of(&ledger.config().settings)
}

pub async fn list(ledger: &Ledger, listing: Listing) -> Result<Listed> {
    let config = ledger.config();
    let settings = &config.settings;
    let now = ledger.clock().now();
    let listed = match listing {
        Listing::Networks => Listed::Networks(networks(settings)?),
        Listing::Tokens => Listed::Tokens(tokens(settings)?),
        Listing::Wallets => Listed::Wallets(settings.wallets.iter().map(views::wallet).collect()),
        Listing::Agents => {
            let agents = settings.agents.iter().map(|agent| views::agent(settings, agent, now));
            Listed::Agents(agents.collect())
        }
        Listing::Contacts => {
            let contacts = settings.contacts.iter().map(|contact| views::contact(settings, contact));
            Listed::Contacts(contacts.collect())
        }
        Listing::Approvers => Listed::Approvers(settings.approvers.iter().map(views::approver).collect()),
        Listing::Policies => Listed::Policies(policies(&config)?),
        Listing::Alerts => Listed::Alerts(ledger.run(|tx| tx.alerts(ALERTS_LISTED)).await?),
        Listing::AlertKinds => {
            let kinds = alerts::KINDS.iter().map(|kind| views::alert_kind(settings, kind));
            Listed::AlertKinds(kinds.collect())
        }
        Listing::Webhooks => Listed::Webhooks(settings.webhooks.iter().map(views::webhook).collect()),
        Listing::Deliveries => Listed::Deliveries(deliveries(ledger).await?),
        Listing::Watches => {
            let watches = settings.watches.iter().map(|watch| views::watch(settings, watch));
            Listed::Watches(watches.collect())
        }
        Listing::Telegram => Listed::Telegram(views::telegram(settings)),
        Listing::Directories => Listed::Directories(settings.directories.iter().map(directory).collect()),
    };
    Ok(listed)
}

fn catalog_of(settings: &Settings) -> Result<Catalog> {
    let mut networks = Vec::new();
    for network in &settings.networks {
        let mut view = views::network(settings, network)?;
        // Agents see less of an endpoint than the admin does.
        view.rpc_urls = network.rpc_urls.iter().map(|url| redact(url)).collect();
        view.bundler_url = network.gasless.as_ref().map(|gasless| redact(&gasless.bundler_url));
        view.paymaster_url = network.gasless.as_ref().map(|gasless| redact(&gasless.paymaster_url));
        networks.push(view);
    }
    Ok(Catalog { networks, tokens: tokens(settings)? })
}

fn directory(saved: &Directory) -> Directory {
    Directory { name: saved.name.clone(), url: redact_path(&saved.url) }
}

fn networks(settings: &Settings) -> Result<Vec<NetworkView>> {
    settings.networks.iter().map(|network| views::network(settings, network)).collect()
}

/// A token is listed once for each of its keys.
fn tokens(settings: &Settings) -> Result<Vec<TokenView>> {
    let mut listed = Vec::new();
    for token in &settings.tokens {
        for key in &token.keys {
            listed.push(views::token(settings, token, key)?);
        }
    }
    Ok(listed)
}

fn policies(config: &Config) -> Result<Vec<PolicyView>> {
    config.rules.iter().map(|rule| views::policy(&config.settings, rule)).collect()
}
