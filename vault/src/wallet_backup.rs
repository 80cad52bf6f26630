//! One key under a password of its own, in the file format of AgentPay SDK 0.2.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::file::{seal, unseal};
use crate::{ImportError, VaultError, WalletKey};

const KIND: &str = "agentpay-wallet-backup";
/// The format allows no other costs.
const COST: (u32, u32, u32) = (1 << 15, 8, 1);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WalletBackup {
    kind: String,
    version: u32,
    pub created_at: String,
    pub wallet: Described,
    encryption: Encryption,
    #[serde(with = "hex")]
    ciphertext_hex: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Described {
    pub address: String,
    pub vault_public_key: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Encryption {
    algorithm: String,
    kdf: String,
    #[serde(with = "hex")]
    salt_hex: Vec<u8>,
    #[serde(with = "hex")]
    iv_hex: [u8; 12],
    #[serde(with = "hex")]
    auth_tag_hex: Vec<u8>,
    n: u32,
    r: u32,
    p: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Content<'a> {
    created_at: &'a str,
    private_key_hex: &'a str,
    address: &'a str,
    vault_public_key: &'a str,
}

fn password_key(password: &str, salt: &[u8]) -> Result<Zeroizing<[u8; 32]>, ImportError> {
    crate::keystore::scrypt_key(password, salt, COST.0.into(), COST.1, COST.2)
}

impl WalletBackup {
    /// `address` is the key's, as it should be shown.
    pub fn seal(
        key: &WalletKey,
        address: &str,
        password: &str,
        created_at: &str,
    ) -> Result<Self, VaultError> {
        let (salt, vault_public_key) = (crate::random::<16>()?.to_vec(), key.public_key_hex());
        let private_key = Zeroizing::new(hex::encode(key.expose_secret().as_ref()));
        let content = Content {
            created_at,
            private_key_hex: &private_key,
            address,
            vault_public_key: &vault_public_key,
        };
        let mut plain = Zeroizing::new(Vec::with_capacity(1_024));
        serde_json::to_writer(&mut *plain, &content).map_err(std::io::Error::other)?;
        let sealed = seal(&*password_key(password, &salt).map_err(std::io::Error::other)?, &[], &plain)?;
        let (iv, rest) = sealed.split_first_chunk::<12>().ok_or(VaultError::BadKey)?;
        let (ciphertext, tag) = rest.split_at(plain.len());
        let (algorithm, kdf, (n, r, p)) = ("aes-256-gcm".into(), "scrypt".into(), COST);
        Ok(Self {
            kind: KIND.into(),
            version: 1,
            created_at: created_at.into(),
            wallet: Described { address: address.into(), vault_public_key },
            encryption: Encryption {
                algorithm,
                kdf,
                salt_hex: salt,
                iv_hex: *iv,
                auth_tag_hex: tag.into(),
                n,
                r,
                p,
            },
            ciphertext_hex: ciphertext.into(),
        })
    }

    pub fn parse(text: &str) -> Result<Self, ImportError> {
        let backup: Self = serde_json::from_str(text).map_err(|_| ImportError::NotA("wallet backup"))?;
        let Encryption { algorithm, kdf, n, r, p, .. } = &backup.encryption;
        if (backup.kind.as_str(), backup.version, algorithm.as_str(), kdf.as_str())
            != (KIND, 1, "aes-256-gcm", "scrypt")
        {
            return Err(ImportError::NotA("wallet backup of version 1"));
        }
        if (*n, *r, *p) == COST {
            Ok(backup)
        } else {
            Err(ImportError::NotA("wallet backup with the scrypt cost of version 1"))
        }
    }

    pub fn open(&self, password: &str) -> Result<WalletKey, ImportError> {
        let Encryption { salt_hex, iv_hex, auth_tag_hex, .. } = &self.encryption;
        let sealed = [&iv_hex[..], &self.ciphertext_hex, auth_tag_hex].concat();
        let plain =
            unseal(&*password_key(password, salt_hex)?, &[], &sealed).ok_or(ImportError::WrongPassword)?;
        let content: Content =
            serde_json::from_slice(&plain).map_err(|_| ImportError::NotA("wallet backup"))?;
        let key = WalletKey::from_hex(content.private_key_hex).map_err(|_| ImportError::NotA("valid key"))?;
        let fits = [content.address, &self.wallet.address]
            .iter()
            .all(|address| address.eq_ignore_ascii_case(&key.account()));
        if fits { Ok(key) } else { Err(ImportError::OtherAddress) }
    }
}
