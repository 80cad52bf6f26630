//! The file that makes a commit durable with one small write, until SQLite has taken many in at once.
//!
//! It is written over from its start in each epoch. A record opens only under its own epoch's key and
//! at its own place, so what an earlier epoch or a torn write left behind reads as the end.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit, Nonce};
use hmac::{Hmac, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

/// It bounds the work of a start after a crash, and the pause in which SQLite catches up.
const CAPACITY: usize = 4 * 1024 * 1024;
/// Each record starts a block, so that writing one never puts the one before at risk.
const BLOCK: usize = 4_096;
const LENGTH_BYTES: usize = 4;
const NONCE_BYTES: usize = 12;
const TAG_BYTES: usize = 16;

pub type Epoch = [u8; 16];

pub struct RedoLog {
    file: File,
    ledger_key: Zeroizing<[u8; 32]>,
    /// Absent between epochs.
    cipher: Option<Aes256Gcm>,
    /// Where the next record goes.
    end: usize,
    /// False from a failed write to the next epoch, since the disk may or may not hold that write.
    takes_more: bool,
}

impl RedoLog {
    /// Fills the file beforehand, so that syncing a record changes nothing else on the disk.
    pub fn create(path: &Path, ledger_key: &[u8; 32]) -> io::Result<Self> {
        if let Ok(existing) = Self::open(path, ledger_key) {
            return Ok(existing);
        }
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        // Block by block, as the system may otherwise cache, and then sync, far larger pieces.
        (0..CAPACITY / BLOCK).try_for_each(|_| file.write_all(&[0; BLOCK]))?;
        file.sync_all()?;
        File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()?;
        Self::open(path, ledger_key)
    }

    pub fn open(path: &Path, ledger_key: &[u8; 32]) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        if file.metadata()?.len() != CAPACITY as u64 {
            return Err(io::Error::other("it is not whole"));
        }
        Ok(Self { file, ledger_key: Zeroizing::new(*ledger_key), cipher: None, end: 0, takes_more: false })
    }

    /// Starts an empty epoch, or none.
    pub fn begin(&mut self, epoch: Option<Epoch>) {
        self.cipher = epoch.and_then(|epoch| {
            let keyed = <Hmac<Sha256> as Mac>::new_from_slice(self.ledger_key.as_ref()).ok()?;
            let key = keyed.chain_update("agentpay redo log").chain_update(epoch).finalize().into_bytes();
            Aes256Gcm::new_from_slice(Zeroizing::new(<[u8; 32]>::from(key)).as_ref()).ok()
        });
        (self.end, self.takes_more) = (0, self.cipher.is_some());
    }

    /// Finds the records that an earlier process left. No more are added to its epoch.
    pub fn resume(&mut self, epoch: Epoch) -> io::Result<()> {
        self.begin(Some(epoch));
        self.stop_taking();
        while let Some(record) = self.read(self.end)? {
            self.end += size_on_disk(record.len());
        }
        // That process may have died before it synced the last one.
        self.file.sync_data()
    }

    pub fn stop_taking(&mut self) {
        self.takes_more = false;
    }

    /// The size of the largest record that can be added.
    pub fn room(&self) -> usize {
        let free = if self.takes_more { CAPACITY - self.end } else { 0 };
        free.saturating_sub(LENGTH_BYTES + NONCE_BYTES + TAG_BYTES)
    }

    pub fn is_nearly_full(&self) -> bool {
        self.room() < CAPACITY / 16
    }

    /// Returns once the record is on disk.
    pub fn append(&mut self, record: &[u8]) -> io::Result<()> {
        let cipher = self.cipher.as_ref().filter(|_| record.len() <= self.room());
        let cipher = cipher.ok_or_else(|| io::Error::other("the redo log has no room"))?;
        let (mut nonce, place) = ([0; NONCE_BYTES], (self.end as u64).to_be_bytes());
        getrandom::fill(&mut nonce).map_err(io::Error::other)?;
        let sealed = cipher.encrypt(&Nonce::from(nonce), Payload { msg: record, aad: &place });
        let sealed = sealed.map_err(|_| io::Error::other("encryption failed"))?;
        let mut blocks = Vec::with_capacity(size_on_disk(record.len()));
        blocks.extend((record.len() as u32).to_be_bytes().into_iter().chain(nonce));
        blocks.extend_from_slice(&sealed);
        blocks.resize(size_on_disk(record.len()), 0);

        self.takes_more = false;
        self.write_at_end(&blocks).inspect_err(|_| {
            // The caller hears of a failure, so a later start should not find the record.
            let _ = self.write_at_end(&[0; BLOCK]);
        })?;
        (self.end, self.takes_more) = (self.end + blocks.len(), true);
        Ok(())
    }

    fn write_at_end(&self, blocks: &[u8]) -> io::Result<()> {
        self.file.write_all_at(blocks, self.end as u64).and_then(|()| self.file.sync_data())
    }

    /// Oldest first.
    pub fn records(&self) -> io::Result<Vec<Vec<u8>>> {
        let (mut records, mut place) = (Vec::new(), 0);
        while place < self.end {
            let record = self.read(place)?.ok_or_else(|| io::Error::other("the redo log was changed"))?;
            place += size_on_disk(record.len());
            records.push(record);
        }
        Ok(records)
    }

    fn read(&self, place: usize) -> io::Result<Option<Vec<u8>>> {
        let Some(cipher) = self.cipher.as_ref().filter(|_| place < CAPACITY) else { return Ok(None) };
        let (mut length, mut nonce) = ([0; LENGTH_BYTES], [0; NONCE_BYTES]);
        self.file.read_exact_at(&mut length, place as u64)?;
        let length = u32::from_be_bytes(length) as usize;
        if length > CAPACITY || place + size_on_disk(length) > CAPACITY {
            return Ok(None);
        }
        let mut sealed = vec![0; length + TAG_BYTES];
        self.file.read_exact_at(&mut nonce, (place + LENGTH_BYTES) as u64)?;
        self.file.read_exact_at(&mut sealed, (place + LENGTH_BYTES + NONCE_BYTES) as u64)?;
        let payload = Payload { msg: &sealed, aad: &(place as u64).to_be_bytes() };
        Ok(cipher.decrypt(&Nonce::from(nonce), payload).ok())
    }
}

fn size_on_disk(record_bytes: usize) -> usize {
    (LENGTH_BYTES + NONCE_BYTES + record_bytes + TAG_BYTES).next_multiple_of(BLOCK)
}
