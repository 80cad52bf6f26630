//! A wallet's account in each family of networks.

use agentpay_ledger::{Settings, Wallet};
use agentpay_protocol::external::ExternalKeyView;
use agentpay_protocol::reply::{Account, Family};
use agentpay_solana::address::{NAMESPACE, is_solana};

use crate::rails::RAILS;

pub fn solana_account(wallet: &Wallet) -> Option<&String> {
    wallet.other_accounts.get(NAMESPACE)
}

/// An account that the wallet has already is kept.
pub fn give_solana_account(wallet: &mut Wallet, account: String) {
    wallet.other_accounts.entry(NAMESPACE.into()).or_insert(account);
}

/// The wallets that need a Solana account and have none, by their EVM accounts.
pub fn wallets_without_solana(settings: &Settings) -> Vec<String> {
    let mut lacking = Vec::new();
    if !settings.networks.iter().any(|network| is_solana(&network.id)) {
        return lacking;
    }
    for wallet in &settings.wallets {
        if solana_account(wallet).is_none() {
            lacking.push(wallet.account.clone());
        }
    }
    lacking
}

/// Those of its keys that are not in the vault, the EVM one first.
pub fn external_keys(wallet: &Wallet) -> Vec<ExternalKeyView> {
    let mut keys = Vec::new();
    for account in wallet.accounts() {
        if let Some(signer) = wallet.external_keys.get(account) {
            keys.push(ExternalKeyView { address: RAILS.show_account(account), signer: signer.clone() });
        }
    }
    keys
}

pub fn accounts_view(wallet: &Wallet) -> Vec<Account> {
    let mut accounts = vec![Account { family: Family::Evm, address: RAILS.show_account(&wallet.account) }];
    if let Some(address) = solana_account(wallet) {
        accounts.push(Account { family: Family::Solana, address: address.clone() });
    }
    accounts
}
