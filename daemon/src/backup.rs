//! A full backup: the vault and the ledger as they lie on disk, so both stay encrypted.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use agentpay_ledger::{Database, Ledger, SystemClock, Tx, Writer};
use agentpay_payments::ending::expire_open_requests;
use agentpay_protocol::external::ExternalKeyView;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::{Code, Error, Result};
use agentpay_vault::Vault;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::Created;
use crate::credentials::{new_token, token_hash};
use crate::keys::{KeysInFile, lacks_solana_key};
use crate::rails::RAILS;
use crate::setup::{prepare_home, vault_error};

/// The last byte is the format's version.
const MAGIC: &[u8; 10] = b"AGPBACKUP\x01";
const CHECKSUM_BYTES: usize = 32;
const DATABASE: &str = "ledger.db";
const WAL: &str = "ledger.db-wal";
const VAULT_DRAFT: &str = "vault.restoring";
/// Where the parts of a backup lie in the home while the daemon reads it back.
const READ_BACK: [&str; 3] = [".backup-check.db", ".backup-check.db-wal", ".backup-check.vault"];

/// Writes the ledger, which must be at rest.
pub fn start_archive(home: &Home) -> Result<File> {
    copy_ledger(home).map_err(|error| file_error("make a backup in", &home.dir, &error))
}

/// The file has no name, and lies on the home's own disk.
fn copy_ledger(home: &Home) -> io::Result<File> {
    let mut archive = tempfile::tempfile_in(&home.dir)?;
    archive.write_all(MAGIC)?;
    for path in [home.ledger(), home.dir.join(WAL)] {
        let mut part = File::open(path)?;
        archive.write_all(&part.metadata()?.len().to_be_bytes())?;
        io::copy(&mut part, &mut archive)?;
    }
    Ok(archive)
}

/// Adds the vault and the checksum.
pub fn finish_archive(archive: &mut File, vault: &[u8]) -> io::Result<()> {
    archive.write_all(&(vault.len() as u64).to_be_bytes())?;
    archive.write_all(vault)?;
    let mut hasher = Sha256::new();
    archive.rewind()?;
    io::copy(archive, &mut hasher)?;
    archive.write_all(&hasher.finalize())
}

fn has_magic(archive: &mut File) -> bool {
    let mut magic = [0; MAGIC.len()];
    archive.read_exact(&mut magic).is_ok() && magic == *MAGIC
}

fn has_valid_checksum(archive: &mut File) -> io::Result<bool> {
    let content_bytes = archive.metadata()?.len().saturating_sub(CHECKSUM_BYTES as u64);
    let mut hasher = Sha256::new();
    archive.rewind()?;
    io::copy(&mut archive.take(content_bytes), &mut hasher)?;
    let mut checksum = [0; CHECKSUM_BYTES];
    Ok(archive.read_exact(&mut checksum).is_ok() && hasher.finalize()[..] == checksum)
}

fn extract_parts(archive: &mut File, folder: &Path, names: [&str; 3]) -> io::Result<()> {
    archive.seek(io::SeekFrom::Start(MAGIC.len() as u64))?;
    for name in names {
        let mut length = [0; 8];
        archive.read_exact(&mut length)?;
        let path = folder.join(name);
        let mut part = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        io::copy(&mut archive.take(u64::from_be_bytes(length)), &mut part)?;
        part.sync_all()?;
    }
    Ok(())
}

/// `names` are those that the ledger, its WAL and the vault get.
fn unpack(path: &Path, folder: &Path, names: [&str; 3]) -> Result<()> {
    let damaged = |cause: &str| Error::new(Code::VaultDamaged, format!("{} {cause}", path.display()));
    let failed = |error: io::Error| file_error("unpack", path, &error);
    let mut archive = File::open(path).map_err(failed)?;
    if !has_magic(&mut archive) {
        return Err(damaged("is not a full backup, or was made by a later version of agentpay")
            .hint("a wallet backup is restored with --restore-wallet-from"));
    }
    if !has_valid_checksum(&mut archive).map_err(failed)? {
        return Err(damaged("is damaged or cut short").hint("use another copy of the backup"));
    }
    extract_parts(&mut archive, folder, names).map_err(failed)
}

/// Unpacks a backup into a folder and opens it.
fn open(home: &Home, path: &Path, folder: &Path, password: &Secret) -> Result<(Vault, Writer)> {
    unpack(path, folder, [DATABASE, WAL, VAULT_DRAFT])?;
    let (vault, _) = Vault::open(&folder.join(VAULT_DRAFT), password.expose()).map_err(|error| {
        vault_error(home, error)
            .hint("a backup opens with the vault password of the day on which it was made")
    })?;
    let database = Database::open_restored(&folder.join(DATABASE), vault.expose_ledger_key())?;
    let (_, writer) = Ledger::start(database, Arc::new(SystemClock), crate::compile, |_| {})?;
    Ok((vault, writer))
}

pub fn addresses_in(vault: &Vault) -> Vec<String> {
    vault.accounts().iter().map(|account| RAILS.show_account(account)).collect()
}

pub fn verify_backup(home: &Home, path: &Path, password: &Secret) -> Result<KeysInFile> {
    let folder = tempfile::tempdir()
        .map_err(|error| file_error("create a folder in", &std::env::temp_dir(), &error))?;
    let (vault, _) = open(home, path, folder.path(), password)?;
    let mut warnings = Vec::new();
    for wallet in vault.wallets_without_solana() {
        warnings.push(lacks_solana_key(&RAILS.show_account(&wallet)));
    }
    let mut external_keys = Vec::new();
    for key in vault.keys().external_keys() {
        let view = ExternalKeyView { address: RAILS.show_account(&key.account), signer: key.signer.clone() };
        warnings.push(view.not_in_backup());
        external_keys.push(view);
    }
    Ok(KeysInFile { addresses: addresses_in(&vault), external_keys, warnings })
}

/// Checks a backup without the password: its vault must be the one that the daemon has open, and its ledger
/// must be whole. It is unpacked in the home, since a service may have no other folder to write to.
pub fn verify_with_key(home: &Home, path: &Path, vault: &[u8], ledger_key: &[u8; 32]) -> Result<()> {
    let checked = unpack_and_check(home, path, vault, ledger_key);
    for name in READ_BACK {
        let _ = std::fs::remove_file(home.dir.join(name));
    }
    checked
}

fn unpack_and_check(home: &Home, path: &Path, vault: &[u8], ledger_key: &[u8; 32]) -> Result<()> {
    unpack(path, &home.dir, READ_BACK)?;
    let [ledger_copy, _, vault_copy] = READ_BACK.map(|name| home.dir.join(name));
    if !std::fs::read(vault_copy).is_ok_and(|copy| copy == vault) {
        return Err(Error::new(
            Code::VaultDamaged,
            "the vault in the backup is not the one that was written",
        ));
    }
    Database::check_copy(&ledger_copy, ledger_key)
}

/// Much may have happened since the backup, so nothing is signed until the chain has been asked.
pub fn mark_restored(tx: &mut Tx) -> Result<()> {
    expire_open_requests(tx, None)?;
    let mut settings = tx.config().settings.clone();
    settings.frozen_before_restore.get_or_insert(settings.frozen);
    settings.frozen = true;
    tx.audit("admin", "restored", json!({}))?;
    tx.set_settings(settings, None)
}

/// A backup has no agent's token, so the one that is saved in the home gets a new one.
fn renew_home_agent(tx: &mut Tx, token_hash: [u8; 32]) -> Result<uuid::Uuid> {
    let mut settings = tx.config().settings.clone();
    let id = settings.home_agent.unwrap_or_default();
    for agent in settings.agents.iter_mut().filter(|agent| agent.id == id) {
        agent.token_hash = token_hash;
    }
    tx.set_settings(settings, None)?;
    Ok(id)
}

/// The vault gets its name last, so a restore that was interrupted can simply be run again.
pub fn restore(home: &Home, path: &Path, password: &Secret) -> Result<Created> {
    // Tried apart first, so that a wrong file or password leaves nothing in the home.
    let in_file = verify_backup(home, path, password)?;
    let _lock = prepare_home(home)?;
    let (vault, mut writer) = open(home, path, &home.dir, password)?;
    let agent_auth_token = new_token()?;
    let hash = token_hash(&agent_auth_token);
    let agent_key_id = writer.run_now(move |tx| {
        mark_restored(tx)?;
        renew_home_agent(tx, hash)
    })?;
    drop(writer);
    home.save_agent(agent_key_id, agent_auth_token.clone())?;
    place_vault(home).map_err(|error| file_error("write", &home.vault(), &error))?;
    let address = RAILS.show_account(&vault.header().account);
    let solana_address = vault.header().solana_account.clone();
    Ok(Created { address, solana_address, agent_key_id, agent_auth_token, in_file })
}

fn place_vault(home: &Home) -> io::Result<()> {
    std::fs::rename(home.dir.join(VAULT_DRAFT), home.vault())?;
    File::open(&home.dir)?.sync_all()
}

/// The addresses of all the keys in the home's vault.
pub fn addresses(home: &Home, password: &Secret) -> Result<Vec<String>> {
    let (vault, _) =
        Vault::open(&home.vault(), password.expose()).map_err(|error| vault_error(home, error))?;
    Ok(addresses_in(&vault))
}
