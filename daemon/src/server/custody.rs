//! The admin's calls that touch the vault.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, MutexGuard, PoisonError};

use agentpay_ledger::{Settings, Tx, Wallet};
use agentpay_payments::{Ticket, names};
use agentpay_protocol::admin::{KeySource, SolanaKeyForm};
use agentpay_protocol::admin_reply::{
    AddedWallet, BackupPiece, ClearKey, ExportedKey, PasswordChanged, WalletBackupFile,
};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::reconcile::Problem;
use agentpay_protocol::{Code, Error, Result};
use agentpay_vault::{Keyring, SolanaKey, Vault, WalletBackup};
use serde_json::json;
use tokio::task::block_in_place;
use zeroize::Zeroizing;

use super::state::Server;
use crate::accounts::{external_keys, solana_account};
use crate::backup;
use crate::keys::NewKeys;
use crate::rails::RAILS;
use crate::setup::vault_error;

const PIECE_BYTES: usize = 512 * 1024;

impl Server {
    pub(super) fn vault(&self) -> MutexGuard<'_, Vault> {
        self.vault.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The key goes into the vault first, so that no wallet is ever listed without one.
    pub(super) async fn add_wallet(
        &self,
        ticket: Ticket,
        name: &str,
        source: Option<KeySource>,
    ) -> Result<AddedWallet> {
        let name = names::new_name(RAILS, "a wallet", name)?;
        let (keys, in_file) = block_in_place(|| NewKeys::from_source(source.as_ref()))?;
        let wallet = keys.wallet(name, self.engine.ledger.clock().now());
        require_new(&wallet, &self.engine.ledger.config().settings)?;
        self.vault().add(keys.evm, keys.solana).map_err(|error| vault_error(&self.home, error))?;
        ticket.run_once(&self.engine.ledger, move |tx| record_wallet(tx, wallet, in_file.warnings)).await
    }

    /// As a wallet backup if there is a password for it, and else in the clear. It is audited before it
    /// is handed out.
    pub(super) async fn export_key(
        &self,
        ticket: Ticket,
        wallet: Option<String>,
        password: Option<Secret>,
        solana: Option<SolanaKeyForm>,
    ) -> Result<ExportedKey> {
        let config = self.engine.ledger.config();
        let wallet = names::wallet(&config.settings, wallet.as_deref())?;
        let keys = self.vault().keys();
        let ledger = &self.engine.ledger;
        if let Some(password) = password {
            let file = block_in_place(|| wallet_backup(&self.home, &keys, wallet, &password))?;
            let account = wallet.account.clone();
            ticket.run_once(ledger, move |tx| record_export(tx, &account, true)).await?;
            return Ok(ExportedKey::Encrypted(file));
        }
        let (account, private_key) = match solana {
            Some(form) => clear_solana_key(&keys, wallet, form)?,
            None => clear_evm_key(&keys, wallet)?,
        };
        let address = RAILS.show_account(&account);
        let warnings = ticket.run_once(ledger, move |tx| record_export(tx, &account, false)).await?;
        Ok(ExportedKey::Clear(ClearKey { address, private_key, warnings }))
    }

    /// The vault lacks a listed account's key if its file was replaced by an older copy.
    pub(super) fn missing_keys(&self, settings: &Settings) -> Vec<Problem> {
        let keys = self.vault().keys();
        let mut problems = Vec::new();
        for account in settings.wallets.iter().flat_map(Wallet::accounts) {
            if !keys.has(account) {
                problems.push(Problem {
                    check: "key".into(),
                    message: no_key(account).message,
                    fix: "send nothing to it, and restore a backup that has its key".into(),
                });
            }
        }
        problems
    }

    pub(super) async fn change_password(&self, ticket: Ticket, password: Secret) -> Result<PasswordChanged> {
        if password.expose().trim().is_empty() {
            return Err(Error::invalid("the new password is empty"));
        }
        ticket.run_once(&self.engine.ledger, |tx| tx.audit("admin", "changing_password", json!({}))).await?;
        block_in_place(|| self.replace_password(&password))?;
        self.shells.end_all();
        // The backups so far open only with the old password.
        self.backups.reschedule.notify_one();
        Ok(PasswordChanged { changed: true })
    }

    fn replace_password(&self, password: &Secret) -> Result<()> {
        let mut vault = self.vault();
        let password_key =
            vault.change_password(password.expose()).map_err(|error| vault_error(&self.home, error))?;
        self.gate.replace(password, password_key, &vault.header().kdf)
    }

    /// Offset 0 takes a new backup. An empty piece is its end.
    pub(super) async fn backup_piece(&self, ticket: Ticket, offset: u64) -> Result<BackupPiece> {
        if offset == 0 {
            let archive = self.take_backup(&ticket).await?;
            *self.backup_under_way() = Some(archive);
        }
        let mut under_way = self.backup_under_way();
        let Some(archive) = under_way.as_ref() else {
            return Err(Error::invalid("no backup is under way"));
        };
        let mut piece = vec![0; PIECE_BYTES];
        let length = archive.read_at(&mut piece, offset).map_err(|error| backup_error(&self.home, &error))?;
        if length == 0 {
            *under_way = None;
        }
        Ok(BackupPiece { hex: hex::encode(&piece[..length]) })
    }

    fn backup_under_way(&self) -> MutexGuard<'_, Option<File>> {
        self.backup.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn take_backup(&self, ticket: &Ticket) -> Result<File> {
        let home = self.home.clone();
        let mut archive = self.engine.ledger.at_rest(move || backup::start_archive(&home)).await?;
        ticket.run_once(&self.engine.ledger, |tx| tx.audit("admin", "backed_up", json!({}))).await?;
        let vault = self.vault().to_bytes();
        block_in_place(|| backup::finish_archive(&mut archive, &vault))
            .map_err(|error| backup_error(&self.home, &error))?;
        Ok(archive)
    }
}

pub(super) fn require_new(wallet: &Wallet, settings: &Settings) -> Result<()> {
    let exists = |known: &Wallet, account: &str| {
        let address = RAILS.show_account(account);
        let message = format!("the wallet {} exists, with the address {address}", known.name);
        Err(Error::new(Code::AlreadyExists, message))
    };
    if let Ok(known) = names::wallet(settings, Some(&wallet.name)) {
        return exists(known, &known.account);
    }
    for account in wallet.accounts() {
        if let Some(known) = settings.wallet(account) {
            return exists(known, account);
        }
    }
    Ok(())
}

pub(super) fn record_wallet(tx: &mut Tx, wallet: Wallet, warnings: Vec<String>) -> Result<AddedWallet> {
    let mut settings = tx.config().settings.clone();
    require_new(&wallet, &settings)?;
    let added = AddedWallet {
        name: wallet.name.clone(),
        address: RAILS.show_account(&wallet.account),
        solana_address: solana_account(&wallet).cloned(),
        external_keys: external_keys(&wallet),
        updated: false,
        warnings,
    };
    settings.wallets.push(wallet);
    let mut detail =
        json!({ "name": added.name, "address": added.address, "solana_address": added.solana_address });
    if !added.external_keys.is_empty() {
        detail["external_keys"] = json!(added.external_keys);
    }
    tx.audit("admin", "added_wallet", detail)?;
    tx.set_settings(settings, None)?;
    Ok(added)
}

/// Returns a warning if the wallet then no longer stops for a spend that the ledger did not sign.
fn record_export(tx: &mut Tx, account: &str, is_encrypted: bool) -> Result<Vec<String>> {
    tx.audit(
        "admin",
        "exported_key",
        json!({ "address": RAILS.show_account(account), "encrypted": is_encrypted }),
    )?;
    let mut warnings = Vec::new();
    if is_encrypted {
        return Ok(warnings);
    }
    let mut settings = tx.config().settings.clone();
    if let Some(wallet) = settings.wallet_mut(account) {
        let before = wallet.on_outside_spends();
        wallet.exported = true;
        if wallet.on_outside_spends() != before {
            warnings.push(format!(
                "a spend that the ledger did not sign no longer stops this wallet; if you will not use the \
                 key elsewhere, run `agentpay admin wallet set {} --outside-spends stop`",
                wallet.name
            ));
        }
    }
    tx.set_settings(settings, None)?;
    Ok(warnings)
}

fn no_key(account: &str) -> Error {
    Error::new(Code::VaultDamaged, format!("the vault has no key for {}", RAILS.show_account(account)))
}

fn require_in_vault(wallet: &Wallet, account: &str) -> Result<()> {
    let Some(signer) = wallet.external_keys.get(account) else { return Ok(()) };
    let address = RAILS.show_account(account);
    Err(Error::invalid(format!("the key of {address} is {signer}, so no export or backup can hold it"))
        .hint("`agentpay admin drain` moves its money, and `agentpay admin backup export` saves all else"))
}

/// Returns the account, and its key in hex.
fn clear_evm_key(keys: &Keyring, wallet: &Wallet) -> Result<(String, Secret)> {
    require_in_vault(wallet, &wallet.account)?;
    let key = keys.get(&wallet.account).ok_or_else(|| no_key(&wallet.account))?;
    let digits = Zeroizing::new(hex::encode(key.expose_secret().as_ref()));
    let prefixed = Zeroizing::new(["0x", digits.as_str()].concat());
    Ok((key.account(), Secret::new(&prefixed)))
}

/// Returns the account, and its key.
fn clear_solana_key(keys: &Keyring, wallet: &Wallet, form: SolanaKeyForm) -> Result<(String, Secret)> {
    let Some(key) = solana_key(keys, wallet)? else {
        return Err(Error::new(Code::NotFound, format!("the wallet {} has no Solana account", wallet.name))
            .hint("it gets one when `agentpay admin chain add` adds a Solana network"));
    };
    let secret = match form {
        SolanaKeyForm::Base58 => Secret::new(&key.expose_base58()),
        SolanaKeyForm::Json => {
            let json = key.expose_json().map_err(Error::internal)?;
            Secret::new(&String::from_utf8_lossy(&json))
        }
    };
    Ok((key.account(), secret))
}

fn solana_key(keys: &Keyring, wallet: &Wallet) -> Result<Option<Arc<SolanaKey>>> {
    let Some(account) = solana_account(wallet) else { return Ok(None) };
    require_in_vault(wallet, account)?;
    let key = keys.get_solana(account).ok_or_else(|| no_key(account))?;
    Ok(Some(key))
}

fn wallet_backup(
    home: &Home,
    keys: &Keyring,
    wallet: &Wallet,
    password: &Secret,
) -> Result<WalletBackupFile> {
    require_in_vault(wallet, &wallet.account)?;
    let key = keys.get(&wallet.account).ok_or_else(|| no_key(&wallet.account))?;
    let solana_key = solana_key(keys, wallet)?;
    let address = RAILS.show_account(&wallet.account);
    let created_at = format!("{:.3}", jiff::Timestamp::now());
    let backup = WalletBackup::seal(&key, solana_key.as_deref(), &address, password.expose(), &created_at)
        .map_err(|error| vault_error(home, error))?;
    let content = serde_json::to_value(backup).map_err(Error::internal)?;
    serde_json::from_value(content).map_err(Error::internal)
}

fn backup_error(home: &Home, error: &std::io::Error) -> Error {
    file_error("make a backup in", &home.dir, error)
}
