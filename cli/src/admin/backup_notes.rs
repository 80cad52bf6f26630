//! The note in the home of which backups were verified.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Error, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub const FILE: &str = "backups.jsonl";

fn digest(path: &Path) -> Option<String> {
    let mut hasher = Sha256::new();
    std::io::copy(&mut std::fs::File::open(path).ok()?, &mut hasher).ok()?;
    Some(hex::encode(hasher.finalize()))
}

/// A home that cannot be written, or is not there, merely goes without the note.
pub fn note_verified(home: &Home, path: &Path, addresses: &Value) {
    let Some(path) = path.canonicalize().ok().and_then(|path| path.to_str().map(PathBuf::from)) else {
        return;
    };
    let line = json!({ "version": 1, "path": path, "sha256": digest(&path), "addresses": addresses });
    let _ = std::fs::File::options()
        .mode(0o600)
        .append(true)
        .create(true)
        .open(home.dir.join(FILE))
        .and_then(|mut file| writeln!(file, "{line}"));
}

/// The notes of the verified backups that still lie, unchanged, outside the home.
fn intact_backups(home: &Home) -> Vec<Value> {
    let (notes, inside) = (
        std::fs::read_to_string(home.dir.join(FILE)).unwrap_or_default(),
        home.dir.canonicalize().unwrap_or_default(),
    );
    let is_intact = |note: &Value| {
        let path = Path::new(note["path"].as_str().unwrap_or_default());
        !path.starts_with(&inside) && digest(path).is_some_and(|digest| note["sha256"] == digest)
    };
    notes.lines().filter_map(|line| serde_json::from_str(line).ok()).filter(is_intact).collect()
}

fn addresses_in(note: &Value) -> impl Iterator<Item = &str> {
    note["addresses"].as_array().into_iter().flatten().filter_map(Value::as_str)
}

pub fn is_backed_up(home: &Home, address: &str) -> bool {
    intact_backups(home).iter().flat_map(addresses_in).any(|known| known == address)
}

/// `replacement` is whatever names the addresses in the new file.
pub fn require_no_key_lost(home: &Home, path: &Path, replacement: &Value) -> Result<()> {
    let place = json!(path.canonicalize().unwrap_or_default().to_str());
    let (here, elsewhere): (Vec<Value>, Vec<Value>) =
        intact_backups(home).into_iter().partition(|note| note["path"] == place);
    let is_safe = |address: &&str| {
        replacement.to_string().contains(address)
            || elsewhere.iter().flat_map(addresses_in).any(|known| known == *address)
    };
    match here.iter().flat_map(addresses_in).find(|address| !is_safe(address)) {
        Some(address) => Err(Error::new(
            Code::AlreadyExists,
            format!("{} is the only backup of {address}", path.display()),
        )
        .hint("choose another path")),
        None => Ok(()),
    }
}
