//! A full backup: the vault and the ledger as they lie on disk, so both stay encrypted.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Database, Ledger, SystemClock, Tx, Writer};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::{Home, file_error};
use agentpay_protocol::{Code, Error, Result};
use agentpay_vault::Vault;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::Created;
use crate::pay::ending::expire_open_requests;
use crate::principal::{new_token, token_hash};
use crate::setup::{prepare_home, vault_error};

/// The last byte is the format's version.
const MAGIC: &[u8; 10] = b"AGPBACKUP\x01";
const LEDGER_FILES: [&str; 2] = ["ledger.db", "ledger.db-wal"];
const VAULT_DRAFT: &str = "vault.restoring";

/// The ledger must be at rest.
pub fn write_archive(home: &Home, archive: &mut File) -> io::Result<()> {
    archive.write_all(MAGIC)?;
    for path in LEDGER_FILES.iter().map(|name| home.dir.join(name)).chain([home.vault()]) {
        let mut part = File::open(path)?;
        archive.write_all(&part.metadata()?.len().to_be_bytes())?;
        io::copy(&mut part, archive)?;
    }
    Ok(())
}

pub fn append_checksum(archive: &mut File) -> io::Result<()> {
    let mut hasher = Sha256::new();
    archive.rewind()?;
    io::copy(archive, &mut hasher)?;
    archive.write_all(&hasher.finalize())
}

fn unpack(path: &Path, folder: &Path) -> Result<()> {
    let damaged = |cause: &str| {
        Error::new(Code::VaultDamaged, format!("{} {cause}", path.display()))
            .hint("use another copy of the backup")
    };
    let failed = |error: io::Error| file_error("unpack", path, &error);
    let mut archive = File::open(path).map_err(failed)?;
    let (mut magic, mut checksum, mut hasher) = ([0; 10], [0; 32], Sha256::new());
    if archive.read_exact(&mut magic).is_err() || magic != *MAGIC {
        return Err(damaged("is no full backup, or is from a later agentpay")
            .hint("a wallet backup is restored with --restore-wallet-from"));
    }
    let length = archive.metadata().map_err(failed)?.len().saturating_sub(32);
    archive.rewind().and_then(|()| io::copy(&mut (&archive).take(length), &mut hasher)).map_err(failed)?;
    if archive.read_exact(&mut checksum).is_err() || hasher.finalize()[..] != checksum {
        return Err(damaged("is damaged or cut short"));
    }
    archive.seek(io::SeekFrom::Start(MAGIC.len() as u64)).map_err(failed)?;
    for name in LEDGER_FILES.into_iter().chain([VAULT_DRAFT]) {
        let (mut size, mut options) = ([0; 8], File::options());
        let mut part = options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(folder.join(name))
            .map_err(failed)?;
        archive
            .read_exact(&mut size)
            .and_then(|()| io::copy(&mut (&archive).take(u64::from_be_bytes(size)), &mut part))
            .map_err(failed)?;
        part.sync_all().map_err(failed)?;
    }
    Ok(())
}

/// Unpacks a backup into a folder and opens it.
fn open(home: &Home, path: &Path, folder: &Path, password: &Secret) -> Result<(Vault, Writer)> {
    unpack(path, folder)?;
    let (vault, _) = Vault::open(&folder.join(VAULT_DRAFT), password.expose()).map_err(|error| {
        vault_error(home, error)
            .hint("a backup opens with the vault password of the day on which it was made")
    })?;
    let database = Database::open_restored(&folder.join(LEDGER_FILES[0]), vault.expose_ledger_key())?;
    Ok((vault, Ledger::start(database, Arc::new(SystemClock), crate::compile, |_| {})?.1))
}

/// Returns the addresses whose keys the backup holds.
pub fn verify_backup(home: &Home, path: &Path, password: &Secret) -> Result<Vec<String>> {
    let folder = tempfile::tempdir()
        .map_err(|error| file_error("create a folder in", &std::env::temp_dir(), &error))?;
    Ok(open(home, path, folder.path(), password)?
        .0
        .accounts()
        .iter()
        .map(|account| checksummed(account))
        .collect())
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
    verify_backup(home, path, password)?;
    let _lock = prepare_home(home)?;
    let (vault, mut writer) = open(home, path, &home.dir, password)?;
    let agent_auth_token = new_token()?;
    let hash = token_hash(&agent_auth_token);
    let agent_key_id =
        writer.run_now(move |tx| mark_restored(tx).and_then(|()| renew_home_agent(tx, hash)))?;
    drop(writer);
    home.save_agent(agent_key_id, agent_auth_token.clone())?;
    let placed = std::fs::rename(home.dir.join(VAULT_DRAFT), home.vault())
        .and_then(|()| File::open(&home.dir)?.sync_all());
    placed.map_err(|error| file_error("write", &home.vault(), &error))?;
    Ok(Created { address: checksummed(&vault.header().account), agent_key_id, agent_auth_token })
}

/// The addresses of all the keys in the home's vault.
pub fn addresses(home: &Home, password: &Secret) -> Result<Vec<String>> {
    let (vault, _) =
        Vault::open(&home.vault(), password.expose()).map_err(|error| vault_error(home, error))?;
    Ok(vault.accounts().iter().map(|account| checksummed(account)).collect())
}
