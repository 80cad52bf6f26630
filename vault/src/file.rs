//! The bytes of the vault file.

use std::io::{Read, Write};
use std::path::Path;

use aes_gcm::aead::{Aead, KeyInit, Payload};
use aes_gcm::{Aes256Gcm, Nonce};
use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::VaultError::{self, Damaged};

const MAGIC: &[u8; 8] = b"AGPVAULT";
/// The latest, which only a vault with external keys needs. Every earlier one is read.
pub(crate) const VERSION: u16 = 3;
pub(crate) const VERSION_WITHOUT_EXTERNAL_KEYS: u16 = 2;
/// The wrapped key's associated data. It leaves out the header, which can thus change without the password.
pub(crate) const WRAPPED_KEY_LABEL: &[u8] = b"agentpay data key";
const MAX_FILE_BYTES: u64 = 1024 * 1024;
const NONCE_BYTES: usize = 12;
/// A nonce, a 32-byte key and a tag.
const WRAPPED_KEY_BYTES: usize = NONCE_BYTES + 32 + 16;

/// Argon2id's parameters.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kdf {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
    #[serde(with = "hex")]
    pub salt: Vec<u8>,
}

impl Kdf {
    /// RFC 9106's 64 MiB profile, with a new salt.
    pub(crate) fn recommended() -> Result<Self, VaultError> {
        Ok(Self { memory_kib: 64 * 1024, passes: 3, lanes: 4, salt: crate::random::<16>()?.to_vec() })
    }

    pub(crate) fn derive(&self, password: &str) -> Result<Zeroizing<[u8; 32]>, VaultError> {
        let unusable = || Damaged("its key derivation parameters are out of range");
        if self.memory_kib > 4 * 1024 * 1024 || self.passes > 64 {
            return Err(unusable());
        }
        let params =
            Params::new(self.memory_kib, self.passes, self.lanes, Some(32)).map_err(|_| unusable())?;
        let mut key = Zeroizing::new([0; 32]);
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(password.as_bytes(), &self.salt, key.as_mut()).map_err(|_| unusable())?;
        Ok(key)
    }
}

/// The part that can be read without the password. Changing it makes the vault fail to open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub kdf: Kdf,
    /// The first wallet's address.
    pub account: String,
    /// Its address on Solana, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub solana_account: Option<String>,
}

impl Header {
    pub fn read(path: &Path) -> Result<Self, VaultError> {
        Ok(VaultFile::read(path)?.header)
    }

    /// The start of the file, which is also the associated data of the body.
    pub(crate) fn encode(&self, version: u16) -> Result<Vec<u8>, VaultError> {
        let json = serde_json::to_vec(self).map_err(std::io::Error::other)?;
        let length = u16::try_from(json.len()).map_err(std::io::Error::other)?;
        Ok([MAGIC, &version.to_be_bytes()[..], &length.to_be_bytes(), &json].concat())
    }
}

pub(crate) struct VaultFile {
    pub version: u16,
    pub header: Header,
    pub associated: Vec<u8>,
    pub wrapped_key: Vec<u8>,
    pub body: Vec<u8>,
}

impl VaultFile {
    pub fn read(path: &Path) -> Result<Self, VaultError> {
        let file = std::fs::File::open(path).map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => VaultError::Missing,
            _ => error.into(),
        })?;
        let mut bytes = Vec::new();
        file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        Self::decode(&bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Self, VaultError> {
        let short = || Damaged("it is cut short");
        // The checksum guards nothing against an attacker. It tells damage from a wrong password.
        let (content, checksum) = bytes.split_last_chunk::<32>().ok_or_else(short)?;
        if Sha256::digest(content)[..] != checksum[..] {
            return Err(Damaged("its checksum does not match"));
        }
        let rest = content.strip_prefix(MAGIC).ok_or(Damaged("it is not an AgentPay vault"))?;
        let (version, rest) = rest.split_first_chunk::<2>().ok_or_else(short)?;
        let version = u16::from_be_bytes(*version);
        if !(1..=VERSION).contains(&version) {
            return Err(VaultError::TooNew(version));
        }
        let (length, rest) = rest.split_first_chunk::<2>().ok_or_else(short)?;
        let (json, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into()).ok_or_else(short)?;
        let (wrapped_key, body) = rest.split_at_checked(WRAPPED_KEY_BYTES).ok_or_else(short)?;
        Ok(Self {
            version,
            header: serde_json::from_slice(json).map_err(|_| Damaged("its header cannot be read"))?,
            associated: content[..content.len() - rest.len()].to_vec(),
            wrapped_key: wrapped_key.to_vec(),
            body: body.to_vec(),
        })
    }

    /// `None` if the password was wrong.
    pub fn unwrap_key(&self, password_key: &[u8; 32]) -> Option<Zeroizing<Vec<u8>>> {
        let associated = if self.version == 1 { &self.associated } else { WRAPPED_KEY_LABEL };
        unseal(password_key, associated, &self.wrapped_key)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&self.associated[..], &self.wrapped_key, &self.body].concat();
        let checksum = Sha256::digest(&bytes);
        bytes.extend_from_slice(&checksum);
        bytes
    }

    /// After a crash at any point the path holds the old file or the new one, whole.
    pub fn write(&self, path: &Path, replace: bool) -> Result<(), VaultError> {
        let folder = path.parent().unwrap_or(Path::new("."));
        let mut draft = tempfile::Builder::new().prefix(".vault-").tempfile_in(folder)?;
        draft.write_all(&self.encode())?;
        draft.as_file().sync_all()?;
        let placed = if replace { draft.persist(path) } else { draft.persist_noclobber(path) };
        placed.map_err(|failure| match failure.error.kind() {
            std::io::ErrorKind::AlreadyExists => VaultError::Exists,
            _ => failure.error.into(),
        })?;
        Ok(std::fs::File::open(folder)?.sync_all()?)
    }
}

/// A new nonce, then the AES-256-GCM ciphertext.
pub(crate) fn seal(key: &[u8; 32], associated: &[u8], secret: &[u8]) -> Result<Vec<u8>, VaultError> {
    let nonce = crate::random::<NONCE_BYTES>()?;
    let sealed =
        Aes256Gcm::new(key.into()).encrypt(&Nonce::from(*nonce), Payload { msg: secret, aad: associated });
    Ok([&nonce[..], &sealed.map_err(|_| std::io::Error::other("encryption failed"))?].concat())
}

pub(crate) fn unseal(key: &[u8; 32], associated: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (nonce, ciphertext) = sealed.split_first_chunk::<NONCE_BYTES>()?;
    let payload = Payload { msg: ciphertext, aad: associated };
    Aes256Gcm::new(key.into()).decrypt(&Nonce::from(*nonce), payload).ok().map(Zeroizing::new)
}
