//! The keys of a new wallet, which are made here or come from a file.

use agentpay_ledger::Wallet;
use agentpay_protocol::admin::KeySource;
use agentpay_protocol::external::ExternalKeyView;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::{Code, Error, Result};
use agentpay_vault::{
    ImportError, ImportedKeys, SolanaKey, WalletBackup, WalletKey, from_key_file, from_keystore,
    from_mnemonic,
};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::accounts::give_solana_account;
use crate::rails::RAILS;

const NEW_EVM_KEY: &str = "the file gives no EVM key, so the wallet's EVM address is a new one; back the \
    wallet up before you fund that address";
const NEW_SOLANA_KEY: &str = "the file gives no Solana key, so the wallet's Solana address is a new one, and \
    not any that it had before; back the wallet up before you fund that address";
const SDKS_SOLANA_KEY: &str = "the backup is from AgentPay SDK, so the wallet has the Solana address that \
    the SDK derives from its EVM key, and not any that this program gave it before";

pub struct NewKeys {
    pub evm: WalletKey,
    pub solana: SolanaKey,
    is_imported: bool,
}

/// The addresses whose keys a file gives, and what a wallet that is made of it should be told.
#[derive(Default)]
pub struct KeysInFile {
    pub addresses: Vec<String>,
    /// Those of its wallets' keys that it does not give, as they are in a token or in KMS.
    pub external_keys: Vec<ExternalKeyView>,
    pub warnings: Vec<String>,
}

impl NewKeys {
    /// Makes whichever key the source does not give. It may take seconds, as a file's password is made
    /// slow to try.
    pub fn from_source(source: Option<&KeySource>) -> Result<(Self, KeysInFile)> {
        let (given, in_file) = match source {
            Some(source) => read(source)?,
            None => (ImportedKeys { evm: None, solana: None }, KeysInFile::default()),
        };
        let evm = match given.evm {
            Some(key) => key,
            None => WalletKey::generate().map_err(Error::internal)?,
        };
        let solana = match given.solana {
            Some(key) => key,
            None => SolanaKey::generate().map_err(Error::internal)?,
        };
        Ok((Self { evm, solana, is_imported: source.is_some() }, in_file))
    }

    pub fn wallet(&self, name: String, now: Timestamp) -> Wallet {
        let mut wallet = Wallet::new(name, self.evm.account(), self.is_imported, now);
        give_solana_account(&mut wallet, self.solana.account());
        wallet
    }
}

fn unusable(error: ImportError) -> Error {
    let code = match error {
        ImportError::WrongPassword => Code::Unauthorized,
        _ => Code::InvalidInput,
    };
    Error::new(code, error.to_string()).hint("nothing was changed")
}

fn read(source: &KeySource) -> Result<(ImportedKeys, KeysInFile)> {
    let mut in_file = KeysInFile::default();
    let opened = match source {
        KeySource::Hex(text) => from_key_file(text.expose()),
        KeySource::Mnemonic { phrase, passphrase, path } => {
            from_mnemonic(phrase.expose(), passphrase.expose(), path)
        }
        KeySource::Keystore { file, password } => from_keystore(file, password.expose()).map(Into::into),
        KeySource::WalletBackup { file, password } => {
            let backup = WalletBackup::parse(file).map_err(unusable)?;
            if backup.is_from_sdk() {
                in_file.warnings.push(SDKS_SOLANA_KEY.into());
            }
            backup.open(password.expose()).map(|(evm, solana)| ImportedKeys { evm: Some(evm), solana })
        }
    };
    let keys = opened.map_err(unusable)?;
    match &keys.evm {
        Some(key) => in_file.addresses.push(RAILS.show_account(&key.account())),
        None => in_file.warnings.push(NEW_EVM_KEY.into()),
    }
    match &keys.solana {
        Some(key) => in_file.addresses.push(key.account()),
        None => in_file.warnings.push(NEW_SOLANA_KEY.into()),
    }
    Ok((keys, in_file))
}

/// Opens the file, so it also tells whether its password is right.
pub fn keys_in(source: &KeySource) -> Result<KeysInFile> {
    let (_, in_file) = read(source)?;
    Ok(in_file)
}

/// The warning for a backup from before the wallet had a Solana account.
pub fn lacks_solana_key(address: &str) -> String {
    format!(
        "this backup holds no Solana key for the wallet {address}; if that wallet has gained a Solana \
         account since, only a newer backup restores it"
    )
}

/// Opens a wallet backup, and says what is in it. It needs neither a daemon nor a vault.
pub fn verify_wallet_backup(file: &str, password: &Secret) -> Result<Value> {
    let backup = WalletBackup::parse(file).map_err(unusable)?;
    let (evm, solana) = backup.open(password.expose()).map_err(unusable)?;
    let address = RAILS.show_account(&evm.account());
    let mut warnings = Vec::new();
    if solana.is_none() {
        warnings.push(lacks_solana_key(&address));
    }
    Ok(json!({
        "address": address,
        "solanaAddress": solana.map(|key| key.account()),
        "vaultPublicKey": evm.public_key_hex(),
        "createdAt": backup.created_at,
        "warnings": warnings,
    }))
}
