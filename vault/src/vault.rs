//! An open vault.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::file::{VERSION, VERSION_WITHOUT_EXTERNAL_KEYS, VaultFile, WRAPPED_KEY_LABEL, seal, unseal};
use crate::locked::Locked;
use crate::{ExternalKey, Header, Kdf, Keyring, SolanaKey, VaultError, WalletKey, body};

type Key = Locked<Zeroizing<[u8; 32]>>;

/// What Argon2id made of the password. The vault does not keep it.
pub struct PasswordKey(Zeroizing<[u8; 32]>);

impl PasswordKey {
    pub fn expose_secret(&self) -> &[u8; 32] {
        &self.0
    }
}

/// The data key, and what opens it in a file of the latest version.
struct DataKey {
    key: Key,
    kdf: Kdf,
    wrapped: Vec<u8>,
}

impl DataKey {
    fn generate(password: &str) -> Result<(Self, PasswordKey), VaultError> {
        let kdf = Kdf::recommended()?;
        let password_key = PasswordKey(kdf.derive(password)?);
        let data_key = Self::wrap(Locked::new(crate::random()?), kdf, &password_key)?;
        Ok((data_key, password_key))
    }

    fn wrap(key: Key, kdf: Kdf, password_key: &PasswordKey) -> Result<Self, VaultError> {
        let wrapped = seal(&password_key.0, WRAPPED_KEY_LABEL, key.as_slice())?;
        Ok(Self { key, kdf, wrapped })
    }

    /// `account` is the first wallet's.
    fn seal_file(&self, account: String, ledger_key: &Key, keys: &Keyring) -> Result<VaultFile, VaultError> {
        let solana_account = keys.solana_keys_of(&account).last().map(|key| key.account());
        let header = Header { kdf: self.kdf.clone(), account, solana_account };
        let version = if keys.external_keys().is_empty() { VERSION_WITHOUT_EXTERNAL_KEYS } else { VERSION };
        let associated = header.encode(version)?;
        let body = seal(&self.key, &associated, &body::encode(ledger_key, keys))?;
        Ok(VaultFile { version, header, associated, wrapped_key: self.wrapped.clone(), body })
    }
}

pub struct Vault {
    path: PathBuf,
    file: VaultFile,
    data_key: DataKey,
    ledger_key: Key,
    keys: Arc<Keyring>,
}

impl Vault {
    /// Makes a vault in memory, with its first wallet. Nothing is on disk before [`Self::save_new`].
    pub fn new(path: &Path, password: &str, evm: WalletKey, solana: SolanaKey) -> Result<Self, VaultError> {
        let (data_key, _) = DataKey::generate(password)?;
        let ledger_key = Locked::new(crate::random()?);
        let account = evm.account();
        let keys = Arc::new(Keyring::default());
        keys.insert(Arc::new(evm));
        keys.insert_solana(&account, Arc::new(solana));
        let file = data_key.seal_file(account, &ledger_key, &keys)?;
        Ok(Self { path: path.into(), file, data_key, ledger_key, keys })
    }

    /// Writes the file, unless there is one.
    pub fn save_new(&self) -> Result<(), VaultError> {
        self.file.write(&self.path, false)
    }

    pub fn open(path: &Path, password: &str) -> Result<(Self, PasswordKey), VaultError> {
        let file = VaultFile::read(path)?;
        let password_key = PasswordKey(file.header.kdf.derive(password)?);
        let data_key = file.unwrap_key(&password_key.0).ok_or(VaultError::WrongPassword)?;
        let altered = || VaultError::Damaged("its keys were altered");
        let data_key = locked(&data_key).ok_or_else(altered)?;
        let body = unseal(&data_key, &file.associated, &file.body).ok_or_else(altered)?;
        let (ledger_key, keys) = body::decode(file.version, &body).ok_or_else(altered)?;
        let ledger_key = locked(ledger_key).ok_or_else(altered)?;
        // Version 1 wrapped the key otherwise, and only now is the password at hand.
        let data_key = DataKey::wrap(data_key, file.header.kdf.clone(), &password_key)?;
        let vault = Self { path: path.into(), file, data_key, ledger_key, keys: Arc::new(keys) };
        Ok((vault, password_key))
    }

    /// Adds a wallet's keys in one write.
    pub fn add(&mut self, evm: WalletKey, solana: SolanaKey) -> Result<(), VaultError> {
        let draft = self.keys.draft();
        draft.insert_solana(&evm.account(), Arc::new(solana));
        draft.insert(Arc::new(evm));
        self.save_keys(draft)
    }

    /// Adds or replaces one wallet's external keys, with those of its keys that the vault is to hold.
    pub fn add_external(
        &mut self,
        external: Vec<ExternalKey>,
        evm: Option<WalletKey>,
        solana: Option<SolanaKey>,
    ) -> Result<(), VaultError> {
        let draft = self.keys.draft();
        if let Some(key) = evm {
            draft.insert(Arc::new(key));
        }
        if let (Some(key), Some(first)) = (solana, external.first()) {
            draft.insert_solana(&first.wallet, Arc::new(key));
        }
        for key in external {
            draft.insert_external(key);
        }
        self.save_keys(draft)
    }

    /// `wallet` is the EVM account of a wallet in this vault.
    pub fn add_solana(&mut self, wallet: &str, key: SolanaKey) -> Result<(), VaultError> {
        if self.keys.get(wallet).is_none() {
            return Err(VaultError::Damaged("it lacks the key of a wallet"));
        }
        let draft = self.keys.draft();
        draft.insert_solana(wallet, Arc::new(key));
        self.save_keys(draft)
    }

    /// A key is on disk before it can sign.
    fn save_keys(&mut self, draft: Keyring) -> Result<(), VaultError> {
        let file = self.data_key.seal_file(self.file.header.account.clone(), &self.ledger_key, &draft)?;
        file.write(&self.path, true)?;
        self.file = file;
        self.keys.replace_with(draft);
        Ok(())
    }

    /// The data key changes too, or an old copy of the file and its password would open keys added later.
    pub fn change_password(&mut self, password: &str) -> Result<PasswordKey, VaultError> {
        let (data_key, password_key) = DataKey::generate(password)?;
        let file = data_key.seal_file(self.file.header.account.clone(), &self.ledger_key, &self.keys)?;
        file.write(&self.path, true)?;
        self.file = file;
        self.data_key = data_key;
        Ok(password_key)
    }

    /// The encrypted file, as the password opened it or as it was last saved.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.file.encode()
    }

    pub fn header(&self) -> &Header {
        &self.file.header
    }

    /// The accounts whose keys it holds: each wallet's EVM account, followed by its Solana account.
    pub fn accounts(&self) -> Vec<String> {
        let mut accounts = Vec::new();
        for key in self.keys.evm_keys() {
            accounts.push(key.account());
            for solana_key in self.keys.solana_keys_of(&key.account()) {
                accounts.push(solana_key.account());
            }
        }
        for key in self.keys.external_keys() {
            for solana_key in self.keys.solana_keys_of(&key.account) {
                accounts.push(solana_key.account());
            }
        }
        accounts
    }

    /// The EVM accounts of the wallets that have no Solana key.
    pub fn wallets_without_solana(&self) -> Vec<String> {
        let mut wallets: Vec<String> = self.keys.evm_keys().iter().map(|key| key.account()).collect();
        wallets.retain(|wallet| self.keys.solana_keys_of(wallet).is_empty());
        for key in self.keys.external_keys() {
            wallets.retain(|wallet| *wallet != key.wallet);
        }
        wallets
    }

    pub fn keys(&self) -> Arc<Keyring> {
        Arc::clone(&self.keys)
    }

    pub fn expose_ledger_key(&self) -> &[u8; 32] {
        &self.ledger_key
    }

    pub fn memory_is_locked(&self) -> bool {
        self.data_key.key.is_locked() && self.ledger_key.is_locked() && self.keys.is_locked()
    }
}

fn locked(bytes: &[u8]) -> Option<Key> {
    Some(Locked::new(Zeroizing::new(bytes.try_into().ok()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn solana_key() -> SolanaKey {
        SolanaKey::generate().unwrap()
    }

    #[test]
    fn every_damaged_byte_is_told_from_a_wrong_password() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("vault.bin");
        let vault = Vault::new(&path, "right", WalletKey::generate().unwrap(), solana_key()).unwrap();
        vault.save_new().unwrap();
        assert!(matches!(vault.save_new(), Err(VaultError::Exists)));
        assert!(matches!(Vault::open(&path, "wrong"), Err(VaultError::WrongPassword)));

        let whole = std::fs::read(&path).unwrap();
        for index in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[index] ^= 1;
            for damaged in [&flipped[..], &whole[..index]] {
                std::fs::write(&path, damaged).unwrap();
                assert!(matches!(Vault::open(&path, "right"), Err(VaultError::Damaged(_))), "byte {index}");
            }
        }
    }

    #[test]
    fn keys_survive_additions_and_a_new_password() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("vault.bin");
        let (first, second) = (WalletKey::generate().unwrap(), WalletKey::generate().unwrap());
        let accounts = [first.account(), second.account()];
        let mut vault = Vault::new(&path, "old", first, solana_key()).unwrap();
        vault.save_new().unwrap();
        vault.add(second, solana_key()).unwrap();
        let (old_copy, _) = Vault::open(&path, "old").unwrap();
        vault.change_password("new").unwrap();
        vault.add(WalletKey::generate().unwrap(), solana_key()).unwrap();
        assert!(unseal(&old_copy.data_key.key, &vault.file.associated, &vault.file.body).is_none());

        assert!(matches!(Vault::open(&path, "old"), Err(VaultError::WrongPassword)));
        let (opened, _) = Vault::open(&path, "new").unwrap();
        assert!(accounts.iter().all(|account| opened.keys().get(account).is_some()));
        for wallet in &accounts {
            let solana_account = |vault: &Vault| vault.keys().solana_keys_of(wallet)[0].account();
            assert_eq!(solana_account(&opened), solana_account(&old_copy));
        }
        assert_eq!(opened.expose_ledger_key(), vault.expose_ledger_key());
    }
}
