//! The files that a key can be taken from.

use std::path::{Path, PathBuf};

use agentpay_protocol::Result;
use agentpay_protocol::admin::KeySource;
use agentpay_protocol::frame::Secret;
use clap::Args;

use super::backups::{BackupPassword, MAX_KEY_FILE_BYTES};
use crate::context::Context;
use crate::input;

#[derive(Args)]
#[group(id = "source", required = true, multiple = false)]
pub struct Source {
    /// A private key in hex
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// An English BIP-39 phrase
    #[arg(long, value_name = "FILE")]
    mnemonic_file: Option<PathBuf>,
    /// A Web3 Secret Storage file
    #[arg(long, value_name = "FILE")]
    keystore: Option<PathBuf>,
    /// A file from `admin wallet-backup export`
    #[arg(long, value_name = "FILE")]
    wallet_backup: Option<PathBuf>,
}

#[derive(Args)]
pub struct Import {
    /// A name for the wallet
    pub name: String,
    #[command(flatten)]
    source: Source,
    /// The phrase's derivation path
    #[arg(long, visible_alias = "derivation-path", default_value = "m/44'/60'/0'/0/0")]
    path: String,
    /// The phrase's passphrase, if it has one
    #[arg(long, value_name = "FILE", requires = "mnemonic_file")]
    passphrase_file: Option<PathBuf>,
    /// The keystore's password [default: a hidden prompt]
    #[arg(long, value_name = "FILE", requires = "keystore")]
    keystore_password_file: Option<PathBuf>,
    #[command(flatten)]
    backup_password: BackupPassword,
}

pub fn secret_file(path: &Path) -> Result<Secret> {
    Ok(Secret::new(&input::read_text(path, MAX_KEY_FILE_BYTES)?))
}

pub fn wallet_backup_source(context: &Context, path: &Path, password: &BackupPassword) -> Result<KeySource> {
    Ok(KeySource::WalletBackup {
        file: secret_file(path)?.expose().into(),
        password: password.read(context, false)?,
    })
}

impl Import {
    pub fn source(&self, context: &Context) -> Result<KeySource> {
        let line_of = |path: &Option<PathBuf>| {
            path.as_deref()
                .map(|path| secret_file(path).map(|text| Secret::new(input::first_line(text.expose()))))
                .transpose()
        };
        match &self.source {
            Source { key_file: Some(path), .. } => secret_file(path).map(KeySource::Hex),
            Source { mnemonic_file: Some(path), .. } => {
                let passphrase = line_of(&self.passphrase_file)?.unwrap_or_else(|| Secret::new(""));
                Ok(KeySource::Mnemonic { phrase: secret_file(path)?, passphrase, path: self.path.clone() })
            }
            Source { keystore: Some(path), .. } => {
                let ask =
                    || context.secret("keystore's password", ("--keystore-password-file", false), false);
                Ok(KeySource::Keystore {
                    file: secret_file(path)?.expose().into(),
                    password: line_of(&self.keystore_password_file)?.map_or_else(ask, Ok)?,
                })
            }
            Source { wallet_backup, .. } => wallet_backup_source(
                context,
                &wallet_backup.clone().unwrap_or_default(),
                &self.backup_password,
            ),
        }
    }
}
