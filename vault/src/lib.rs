//! Keys at rest and in memory. `docs/reference/formats.md` describes the file.

mod body;
mod external;
mod file;
mod imported;
mod key_file;
mod keyring;
mod keystore;
mod locked;
mod mnemonic;
mod signer;
mod slip10;
mod solana_key;
mod vault;
mod wallet_backup;

pub use external::ExternalKey;
pub use file::{Header, Kdf};
pub use imported::ImportedKeys;
pub use key_file::from_key_file;
pub use keyring::Keyring;
pub use keystore::from_keystore;
pub use mnemonic::from_mnemonic;
pub use signer::{Signature, WalletKey};
pub use solana_key::SolanaKey;
pub use vault::{PasswordKey, Vault};
pub use wallet_backup::WalletBackup;

/// Why a key cannot be taken from a file. None of them quotes the file.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("the file holds no {0}")]
    NotA(&'static str),
    #[error("the file's password is wrong, or the file is damaged")]
    WrongPassword,
    #[error("the file demands an absurd cost for deriving its key")]
    Cost,
    #[error("the address in the file does not match its key")]
    OtherAddress,
    #[error("the two halves of the Solana key do not belong together, so it is damaged or is no key")]
    OtherHalf,
    #[error("the file holds 32 bytes in base58, as a Solana address does; a key has 64, in about 88 letters")]
    MaybeAddress,
    #[error("the phrase cannot be used: {0}")]
    Phrase(String),
}

#[derive(Debug, thiserror::Error)]
pub enum VaultError {
    #[error("the vault password is wrong")]
    WrongPassword,
    #[error("the vault file is damaged: {0}")]
    Damaged(&'static str),
    #[error("the vault has format version {0}, which is from a later version of agentpay")]
    TooNew(u16),
    #[error("there is no vault")]
    Missing,
    #[error("a vault already exists")]
    Exists,
    #[error("the key is not a valid secp256k1 private key of 64 hex digits")]
    BadKey,
    #[error("the vault cannot be read or written: {0}")]
    Io(#[from] std::io::Error),
}

fn random<const N: usize>() -> Result<zeroize::Zeroizing<[u8; N]>, VaultError> {
    let mut bytes = zeroize::Zeroizing::new([0; N]);
    getrandom::fill(bytes.as_mut()).map_err(|error| std::io::Error::other(error.to_string()))?;
    Ok(bytes)
}
