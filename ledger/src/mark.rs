//! The high-water mark: a small file beside the ledger that says how many commits were made.
//!
//! It is written after each commit and never synced, so it may lag. It is never ahead of a ledger
//! that is whole.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::LostCommits;

const COUNT_BYTES: usize = 16;
const FILE_BYTES: usize = COUNT_BYTES + 32;

#[derive(Clone, Copy, Default)]
pub struct Mark {
    pub commits: u64,
    /// The last of them that changed the settings.
    pub settings_commit: u64,
}

pub struct MarkFile {
    path: PathBuf,
    file: Option<File>,
    /// Keyed by the ledger's key, so that neither damage nor another ledger's mark passes for a count.
    mac: Hmac<Sha256>,
}

impl MarkFile {
    pub fn beside(ledger: &Path, ledger_key: &[u8; 32]) -> Option<Self> {
        let mac = <Hmac<Sha256> as Mac>::new_from_slice(ledger_key).ok()?.chain_update("agentpay mark");
        Some(Self { path: ledger.with_extension("mark"), file: None, mac })
    }

    /// `None` where it is missing or damaged.
    pub fn read(&self) -> Option<Mark> {
        let mut bytes = [0; FILE_BYTES];
        File::open(&self.path).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        let (counts, tag) = bytes.split_at(COUNT_BYTES);
        self.mac.clone().chain_update(counts).verify_slice(tag).ok()?;
        Some(Mark {
            commits: u64::from_be_bytes(*counts.first_chunk()?),
            settings_commit: u64::from_be_bytes(*counts.last_chunk()?),
        })
    }

    /// Writes over the old bytes, which needs no free space.
    pub fn write(&mut self, mark: Mark) -> io::Result<()> {
        let mut bytes = [mark.commits.to_be_bytes(), mark.settings_commit.to_be_bytes()].concat();
        let tag = self.mac.clone().chain_update(&bytes).finalize().into_bytes();
        bytes.extend_from_slice(&tag);
        if let Some(file) = &self.file {
            return file.write_all_at(&bytes, 0);
        }

        // The first write is synced, so that a power cut cannot leave a new file empty.
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.path)?;
        file.write_all_at(&bytes, 0)?;
        file.sync_all()?;
        File::open(self.path.parent().unwrap_or(Path::new(".")))?.sync_all()?;
        self.file = Some(file);
        Ok(())
    }
}

/// What a ledger with `commits` has lost, by its mark.
pub fn lost_commits(mark: Option<Mark>, commits: u64) -> Option<LostCommits> {
    match mark {
        None if commits == 0 => None,
        None => Some(LostCommits { count: None, with_settings: true }),
        Some(mark) if mark.commits > commits => Some(LostCommits {
            count: Some(mark.commits - commits),
            with_settings: mark.settings_commit > commits,
        }),
        Some(_) => None,
    }
}
