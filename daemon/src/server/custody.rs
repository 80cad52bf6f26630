//! The admin's calls that touch the vault.

use std::os::unix::fs::FileExt;
use std::sync::{MutexGuard, PoisonError};

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Settings, Tx, Wallet};
use agentpay_protocol::admin::KeySource;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::file_error;
use agentpay_protocol::{Code, Error, Result};
use agentpay_vault::{Vault, WalletBackup, WalletKey};
use serde_json::{Value, json};
use tokio::task::block_in_place;
use zeroize::Zeroizing;

use super::Server;
use crate::setup::vault_error;
use crate::{Ticket, backup, keys, names};

const CHUNK_BYTES: usize = 512 * 1024;

fn require_new(wallet: &Wallet, settings: &Settings) -> Result<()> {
    let Some(known) = names::wallet(settings, Some(&wallet.name)).ok().or(settings.wallet(&wallet.account))
    else {
        return Ok(());
    };
    Err(Error::new(
        Code::AlreadyExists,
        format!("the wallet {} exists, with the address {}", known.name, checksummed(&known.account)),
    ))
}

/// Returns a warning if the wallet then no longer stops for a spend that the ledger did not sign.
fn note_exported(tx: &mut Tx, account: &str) -> Result<Vec<String>> {
    let mut settings = tx.config().settings.clone();
    let mut warnings = Vec::new();
    if let Some(wallet) = settings.wallet_mut(account) {
        let before = wallet.on_outside_spends();
        wallet.exported = true;
        if wallet.on_outside_spends() != before {
            warnings.push(format!(
                "a spend that the ledger did not sign no longer stops this wallet; if you will not use the key \
                 elsewhere, run `agentpay admin wallet set {} --outside-spends stop`",
                wallet.name
            ));
        }
    }
    tx.set_settings(settings, None)?;
    Ok(warnings)
}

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
    ) -> Result<Value> {
        let name = names::new_name("a wallet", name)?;
        let key = match &source {
            Some(source) => block_in_place(|| keys::read(source))?,
            None => WalletKey::generate().map_err(|error| vault_error(&self.home, error))?,
        };
        let wallet = Wallet::new(name, key.account(), source.is_some(), self.engine.ledger.clock().now());
        require_new(&wallet, &self.engine.ledger.config().settings)?;
        self.vault().add(key).map_err(|error| vault_error(&self.home, error))?;
        let listing = self.engine.once(&ticket, move |tx| {
            let mut settings = tx.config().settings.clone();
            require_new(&wallet, &settings)?;
            let reply = json!({ "name": wallet.name, "address": checksummed(&wallet.account) });
            settings.wallets.push(wallet);
            tx.audit("admin", "added_wallet", reply.clone())?;
            tx.set_settings(settings, None).map(|()| reply)
        });
        listing.await
    }

    /// As a wallet backup if there is a password for it, and else in the clear. It is audited first.
    pub(super) async fn export_key(
        &self,
        ticket: Ticket,
        wallet: Option<String>,
        password: Option<Secret>,
    ) -> Result<Value> {
        let account =
            names::wallet(&self.engine.ledger.config().settings, wallet.as_deref())?.account.clone();
        let (address, key) = (checksummed(&account), self.vault().keys().get(&account));
        let key =
            key.ok_or_else(|| Error::new(Code::VaultDamaged, format!("the vault has no key for {address}")))?;
        let detail = json!({ "address": address, "encrypted": password.is_some() });
        let is_in_the_clear = password.is_none();
        let noting = self.engine.once(&ticket, move |tx| {
            tx.audit("admin", "exported_key", detail)?;
            if is_in_the_clear { note_exported(tx, &account) } else { Ok(Vec::new()) }
        });
        let warnings = noting.await?;
        let Some(password) = password else {
            let digits = Zeroizing::new(hex::encode(key.expose_secret().as_ref()));
            return Ok(
                json!({ "address": address, "private_key": format!("0x{}", *digits), "warnings": warnings }),
            );
        };
        let now = format!("{:.3}", jiff::Timestamp::now());
        let backup = block_in_place(|| WalletBackup::seal(&key, &address, password.expose(), &now));
        Ok(json!(backup.map_err(|error| vault_error(&self.home, error))?))
    }

    pub(super) async fn change_password(&self, ticket: Ticket, password: Secret) -> Result<Value> {
        if password.expose().trim().is_empty() {
            return Err(Error::invalid("the new password is empty"));
        }
        self.engine.once(&ticket, |tx| tx.audit("admin", "changing_password", json!({}))).await?;
        block_in_place(|| {
            let mut vault = self.vault();
            let password_key =
                vault.change_password(password.expose()).map_err(|error| vault_error(&self.home, error))?;
            self.gate.replace(&password, password_key, &vault.header().kdf)
        })?;
        Ok(json!({ "changed": true }))
    }

    /// Offset 0 takes a new backup. An empty piece is its end.
    pub(super) async fn backup_piece(&self, ticket: Ticket, offset: u64) -> Result<Value> {
        let failed = |error| file_error("make a backup in", &self.home.dir, &error);
        if offset == 0 {
            let (home, mut archive) =
                (self.home.clone(), tempfile::tempfile_in(&self.home.dir).map_err(failed)?);
            let copying = self.engine.ledger.at_rest(move || {
                let copied = backup::write_archive(&home, &mut archive);
                copied.map(|()| archive).map_err(|error| file_error("copy", &home.dir, &error))
            });
            let mut archive = copying.await?;
            self.engine.once(&ticket, |tx| tx.audit("admin", "backed_up", json!({}))).await?;
            block_in_place(|| backup::append_checksum(&mut archive)).map_err(failed)?;
            *self.backup.lock().unwrap_or_else(PoisonError::into_inner) = Some(archive);
        }
        let (mut slot, mut piece) =
            (self.backup.lock().unwrap_or_else(PoisonError::into_inner), vec![0; CHUNK_BYTES]);
        let read = slot
            .as_ref()
            .ok_or_else(|| Error::invalid("no backup is under way"))?
            .read_at(&mut piece, offset)
            .map_err(failed)?;
        slot.take_if(|_| read == 0);
        Ok(json!({ "hex": hex::encode(&piece[..read]) }))
    }
}
