//! The secp256k1 key of a wallet's EVM account.

use std::sync::LazyLock;

use hmac::{Hmac, Mac};
use secp256k1::{Message, PublicKey, Secp256k1, SecretKey, SignOnly};
use sha2::Sha256;
use sha3::{Digest, Keccak256};
use zeroize::Zeroizing;

use crate::VaultError;
use crate::locked::Locked;

/// `r`, `s` and the recovery bit.
pub struct Signature(pub [u8; 65]);

static CURVE: LazyLock<Secp256k1<SignOnly>> = LazyLock::new(|| {
    let mut curve = Secp256k1::signing_only();
    // Blinding is a second guard against side channels, and changes no signature.
    crate::random().iter().for_each(|seed| curve.seeded_randomize(seed));
    curve
});

/// A secp256k1 key in locked memory, wiped on drop. It has no `Debug`.
pub struct WalletKey {
    secret: Locked<Zeroizing<[u8; 32]>>,
    public: PublicKey,
}

/// Lends the key to the library, and wipes that copy.
fn with_key<T>(secret: &[u8; 32], work: impl FnOnce(&SecretKey) -> T) -> Result<T, secp256k1::Error> {
    let mut key = SecretKey::from_byte_array(*secret)?;
    let result = work(&key);
    key.non_secure_erase();
    Ok(result)
}

pub(crate) fn keyed_nonce(secret: &[u8; 32], label: &[u8]) -> Result<[u8; 32], VaultError> {
    let mut mac = <Hmac<Sha256> as Mac>::new_from_slice(secret).map_err(|_| VaultError::BadKey)?;
    mac.update(b"agentpay authorization nonce");
    mac.update(label);
    Ok(mac.finalize().into_bytes().into())
}

impl WalletKey {
    pub fn generate() -> Result<Self, VaultError> {
        Self::from_bytes(crate::random::<32>()?.as_ref())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, VaultError> {
        let bytes: &[u8; 32] = bytes.try_into().map_err(|_| VaultError::BadKey)?;
        let public = with_key(bytes, |key| key.public_key(&CURVE)).map_err(|_| VaultError::BadKey)?;
        Ok(Self { secret: Locked::new(Zeroizing::new(*bytes)), public })
    }

    /// Reads a key as people save it: with or without `0x`, quotes and blanks around it.
    pub fn from_hex(text: &str) -> Result<Self, VaultError> {
        let bare = text.trim().trim_matches(['"', '\'']);
        let digits = bare.strip_prefix("0x").or_else(|| bare.strip_prefix("0X")).unwrap_or(bare);
        let mut bytes = Zeroizing::new([0; 32]);
        hex::decode_to_slice(digits, bytes.as_mut()).map_err(|_| VaultError::BadKey)?;
        Self::from_bytes(bytes.as_ref())
    }

    /// The account's address, in lower case.
    pub fn account(&self) -> String {
        let point = self.public.serialize_uncompressed();
        format!("0x{}", hex::encode(&Keccak256::digest(&point[1..])[12..]))
    }

    /// The uncompressed point.
    pub fn public_key_hex(&self) -> String {
        format!("0x{}", hex::encode(self.public.serialize_uncompressed()))
    }

    pub fn expose_secret(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(**self.secret)
    }

    /// Signs the whole payload. It hashes that itself, so there is no way to sign a bare hash.
    /// Clippy refuses a call of this outside the crate `signer`.
    pub fn sign(&self, payload: &[u8]) -> Result<Signature, VaultError> {
        let digest = Message::from_digest(Keccak256::digest(payload).into());
        let signed = with_key(&self.secret, |key| CURVE.sign_ecdsa_recoverable(digest, key));
        let (recovery, r_and_s) = signed.map_err(|_| VaultError::BadKey)?.serialize_compact();
        let mut bytes = [0; 65];
        bytes[..64].copy_from_slice(&r_and_s);
        bytes[64] = u8::from(i32::from(recovery) % 2 == 1);
        Ok(Signature(bytes))
    }

    /// A number that only this key can make of a label, and that tells nothing of the key.
    pub fn derive_nonce(&self, label: &[u8]) -> Result<[u8; 32], VaultError> {
        keyed_nonce(&self.secret, label)
    }

    pub fn is_locked(&self) -> bool {
        self.secret.is_locked()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(clippy::disallowed_methods, reason = "it tests that method")]
    fn signatures_equal_those_of_another_implementation() {
        for seed in 0..64u8 {
            let (secret, payload) = (Keccak256::digest([seed]), vec![seed; seed.into()]);
            let key = WalletKey::from_bytes(&secret).unwrap();
            let other = k256::ecdsa::SigningKey::from_slice(&secret).unwrap();
            let (expected, recovery) = other.sign_prehash_recoverable(&Keccak256::digest(&payload)).unwrap();
            let expected = [&expected.to_bytes()[..], &[recovery.to_byte()]].concat();
            assert_eq!(key.sign(&payload).unwrap().0[..], expected);
        }
    }
}
