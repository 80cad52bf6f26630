//! What the admin has set up.

use std::collections::BTreeMap;

use agentpay_policy::{Asset, Entry, Lists, Member, Payer, Problem, Rules};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::admin::{OutsideSpends, Role, Trust};
use agentpay_protocol::approver::PublicKey;
use agentpay_protocol::call::Scope;
pub use agentpay_protocol::network::Network;
use agentpay_protocol::treasury::Treasury;
use agentpay_protocol::{Period, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Resolves the names in the rules, which takes knowledge of chains that the ledger lacks.
pub type Compile = fn(&Settings) -> Result<(Rules, Vec<Problem>)>;

pub struct Config {
    pub settings: Settings,
    pub rules: Rules,
    pub warnings: Vec<Problem>,
}

impl Config {
    pub fn new(settings: Settings, compile: Compile) -> Result<Self> {
        let (rules, warnings) = compile(&settings)?;
        Ok(Self { settings, rules, warnings })
    }
}

/// It has no `Debug`, since RPC URLs may hold keys.
#[derive(Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub frozen: bool,
    /// Present from a restore until the ledger has been compared with the chain.
    pub frozen_before_restore: Option<bool>,
    /// The freeze is there only because the comparison after a restore found differences.
    pub frozen_for_differences: bool,
    /// Nothing is signed while this is present.
    pub lost_commits: Option<LostCommits>,
    pub wallets: Vec<Wallet>,
    pub agents: Vec<Agent>,
    /// The agent whose token was saved in the home.
    pub home_agent: Option<Uuid>,
    /// By agent, the OS user that was given its token. The socket admits that user while the agent lives.
    pub enrolled_uids: BTreeMap<Uuid, u32>,
    pub networks: Vec<Network>,
    /// The network that commands use when they name none.
    pub active_network: Option<String>,
    pub tokens: Vec<Token>,
    /// They take the place of those that are built in.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub prices: Vec<SavedPrice>,
    pub contacts: Vec<Contact>,
    pub approvers: Vec<Approver>,
    /// How many people must sign a change of settings.
    pub quorum: u32,
    pub approval_lifetime: Period,
    pub max_open_approvals: u32,
    pub lists: Lists,
    pub rules: Vec<Entry>,
    /// Those that the policy file declares. No decision depends on this, or on the next.
    pub agents_in_file: Vec<Uuid>,
    pub contacts_in_file: Vec<String>,
    pub raises: Vec<agentpay_policy::Raise>,
    pub schedules: Vec<crate::Schedule>,
    pub watches: Vec<crate::Watch>,
    pub treasuries: Vec<Treasury>,
    pub webhooks: Vec<crate::Webhook>,
    pub telegram: Option<crate::Telegram>,
    /// The origin at which browsers reach the gateway.
    pub approval_url: Option<String>,
    /// By kind of alert.
    pub reactions: BTreeMap<String, agentpay_protocol::standing::Reaction>,
    pub large_payment: Option<agentpay_protocol::Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backups: Option<agentpay_protocol::backups::BackupSchedule>,
    pub directories: Vec<agentpay_protocol::services::Directory>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            frozen: false,
            frozen_before_restore: None,
            frozen_for_differences: false,
            lost_commits: None,
            wallets: Vec::new(),
            agents: Vec::new(),
            home_agent: None,
            enrolled_uids: BTreeMap::new(),
            networks: Vec::new(),
            active_network: None,
            tokens: Vec::new(),
            prices: Vec::new(),
            contacts: Vec::new(),
            approvers: Vec::new(),
            quorum: 0,
            approval_lifetime: Period::from_seconds(86_400),
            max_open_approvals: 20,
            lists: Lists::new(),
            rules: Vec::new(),
            agents_in_file: Vec::new(),
            contacts_in_file: Vec::new(),
            raises: Vec::new(),
            schedules: Vec::new(),
            watches: Vec::new(),
            treasuries: Vec::new(),
            webhooks: Vec::new(),
            telegram: None,
            approval_url: None,
            reactions: Default::default(),
            large_payment: None,
            backups: None,
            directories: Vec::new(),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Wallet {
    pub name: String,
    /// Its first account, by which agents, rules and payments know the wallet.
    pub account: String,
    /// Its accounts in further families, by the namespace of their networks' ids. None is ever replaced.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub other_accounts: BTreeMap<String, String>,
    /// By account, what holds each key that is not in the vault, in words.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub external_keys: BTreeMap<String, String>,
    /// Its key was made elsewhere, so it may have a past that the ledger does not know.
    pub imported: bool,
    pub frozen: bool,
    /// Its key was handed out, so another program may use it.
    #[serde(default)]
    pub exported: bool,
    /// The admin's choice, if there is one.
    #[serde(default)]
    pub outside_spends: Option<OutsideSpends>,
    /// Since when the ledger answers for what leaves the wallet.
    #[serde(default)]
    pub known_since: Timestamp,
    /// By network, what the chain shows and the ledger lacks. With any, the wallet signs nothing.
    #[serde(default)]
    pub stops: BTreeMap<String, String>,
}

impl Wallet {
    pub fn new(name: String, account: String, imported: bool, now: Timestamp) -> Self {
        Self {
            name,
            account,
            other_accounts: BTreeMap::new(),
            external_keys: BTreeMap::new(),
            imported,
            frozen: false,
            exported: false,
            outside_spends: None,
            known_since: now,
            stops: BTreeMap::new(),
        }
    }

    pub fn accounts(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.account).chain(self.other_accounts.values())
    }

    pub fn has_account(&self, account: &str) -> bool {
        self.accounts().any(|own| own == account)
    }

    pub fn on_outside_spends(&self) -> OutsideSpends {
        match self.outside_spends {
            Some(chosen) => chosen,
            None if self.imported || self.exported => OutsideSpends::Alert,
            None => OutsideSpends::Stop,
        }
    }
}

/// What the ledger's files lacked at a start.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LostCommits {
    /// Absent where the mark is missing or damaged, so that nobody can say.
    pub count: Option<u64>,
    /// A change of settings, such as a freeze or a revocation, may be among them.
    pub with_settings: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Agent {
    pub id: Uuid,
    pub name: String,
    pub wallet: String,
    pub parent: Option<Uuid>,
    pub groups: Vec<String>,
    pub scopes: Vec<Scope>,
    #[serde(with = "const_hex::serde::no_prefix")]
    pub token_hash: [u8; 32],
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub frozen: bool,
    pub revoked: bool,
    /// A sub-agent that can only pay for HTTP, within a budget.
    #[serde(default)]
    pub is_session: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    /// A token is one asset under all its keys.
    pub asset: Asset,
    pub keys: Vec<String>,
    pub symbol: String,
    pub decimals: u8,
    /// Whether the decimals were compared with the chain's.
    pub checked: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SavedPrice {
    pub asset: Asset,
    /// `None` where the admin has taken the token's price away.
    pub source: Option<agentpay_protocol::price::PriceSource>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Contact {
    pub name: String,
    pub address: String,
    pub network: Option<String>,
    pub trust: Trust,
    pub note: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Approver {
    pub name: String,
    pub role: Role,
    pub groups: Vec<String>,
    pub public_key: PublicKey,
    #[serde(default)]
    pub passkeys: Vec<agentpay_protocol::passkey::Passkey>,
}

impl Settings {
    /// Freezes everything. After a restore, the comparison with the chain then no longer ends the freeze.
    pub fn freeze(&mut self) {
        self.frozen = true;
        self.frozen_before_restore = self.frozen_before_restore.map(|_| true);
        self.frozen_for_differences = false;
    }

    /// Whether the ledger is known to lack what happened lately, and was not yet compared with the chain.
    pub fn is_behind(&self) -> bool {
        self.frozen_before_restore.is_some() || self.lost_commits.is_some()
    }

    pub fn stops_on_outside_spends(&self, account: &str) -> bool {
        self.wallet(account).is_some_and(|wallet| wallet.on_outside_spends() == OutsideSpends::Stop)
    }

    pub fn wallet_mut(&mut self, account: &str) -> Option<&mut Wallet> {
        self.wallets.iter_mut().find(|wallet| wallet.has_account(account))
    }

    pub fn agent(&self, id: Uuid) -> Option<&Agent> {
        self.agents.iter().find(|agent| agent.id == id)
    }

    /// By any of its accounts.
    pub fn wallet(&self, account: &str) -> Option<&Wallet> {
        self.wallets.iter().find(|wallet| wallet.has_account(account))
    }

    /// A wallet's account in a network's family, or else its first one.
    pub fn account_on(&self, wallet: &str, network: &str) -> AccountId {
        let namespace = network.split(':').next().unwrap_or_default();
        let other = self.wallet(wallet).and_then(|wallet| wallet.other_accounts.get(namespace));
        AccountId::from_canonical(other.map_or(wallet, String::as_str))
    }

    pub fn network(&self, id: &str) -> Option<&Network> {
        self.networks.iter().find(|network| network.id == id)
    }

    pub fn token(&self, asset: &Asset) -> Option<&Token> {
        self.tokens.iter().find(|token| token.asset == *asset)
    }

    /// With those that are removed, which the wallet's key may still reach.
    pub fn treasuries_of(&self, wallet: &str, network: &str) -> std::vec::IntoIter<&Treasury> {
        let mut found: Vec<&Treasury> = self.treasuries.iter().collect();
        found.retain(|treasury| treasury.wallet == wallet && treasury.network == network);
        found.into_iter()
    }

    /// The one on which a wallet draws for a token.
    pub fn treasury(&self, wallet: &str, network: &str, token: &AccountId) -> Option<&Treasury> {
        self.treasuries_of(wallet, network).find(|it| !it.is_removed && it.source.token == *token)
    }

    /// The agent, its parent, and so on up.
    pub fn ancestry<'a>(&'a self, agent: &'a Agent) -> impl Iterator<Item = &'a Agent> {
        std::iter::successors(Some(agent), |child| child.parent.and_then(|parent| self.agent(parent)))
    }

    /// The top-level agent that answers for this one.
    pub fn root_of(&self, id: Uuid) -> Option<Uuid> {
        self.ancestry(self.agent(id)?).last().map(|root| root.id)
    }

    pub fn payer(&self, agent: &Agent) -> Payer {
        let member = |agent: &Agent| Member { agent: agent.id.to_string(), groups: agent.groups.clone() };
        let mut lineage: Vec<Member> = self.ancestry(agent).map(member).collect();
        lineage.reverse();
        Payer { wallet: agent.wallet.clone(), lineage }
    }

    /// The lowest level given to the address. A block holds on every network.
    pub fn trust(&self, network: &str, address: &str) -> Trust {
        let applies = |contact: &&Contact| {
            contact.address == address
                && (contact.trust == Trust::Blocked
                    || contact.network.as_deref().is_none_or(|only| only == network))
        };
        let own = if self.wallet(address).is_some() { Trust::Trusted } else { Trust::Unknown };
        self.contacts.iter().filter(applies).map(|contact| contact.trust).min().unwrap_or(own)
    }
}
