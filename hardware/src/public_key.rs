//! A device's public key, and what turns the device's answer into a signature that a rail takes.

use agentpay_signer::{SignError, Signature};
use secp256k1::ecdsa::{self, RecoverableSignature, RecoveryId};
use secp256k1::{Message, Secp256k1};
use sha3::{Digest, Keccak256};

#[derive(Clone, Copy, PartialEq)]
pub enum Curve {
    Secp256k1,
    Ed25519,
}

pub enum PublicKey {
    Secp256k1(secp256k1::PublicKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

impl PublicKey {
    /// Reads a bare point, whose length tells its curve.
    pub fn parse(point: &[u8]) -> Result<Self, SignError> {
        let key = match <&[u8; 32]>::try_from(point) {
            Ok(point) => ed25519_dalek::VerifyingKey::from_bytes(point).ok().map(Self::Ed25519),
            Err(_) => secp256k1::PublicKey::from_slice(point).ok().map(Self::Secp256k1),
        };
        key.ok_or_else(|| SignError::Refused("its public key is not a point of its curve".into()))
    }

    pub fn curve(&self) -> Curve {
        match self {
            Self::Secp256k1(_) => Curve::Secp256k1,
            Self::Ed25519(_) => Curve::Ed25519,
        }
    }

    pub fn point(&self) -> Vec<u8> {
        match self {
            Self::Secp256k1(key) => key.serialize_uncompressed().to_vec(),
            Self::Ed25519(key) => key.to_bytes().to_vec(),
        }
    }

    /// An EVM address in lower case, or a Solana address.
    pub fn account(&self) -> String {
        let point = self.point();
        match self {
            Self::Secp256k1(_) => format!("0x{}", hex::encode(&Keccak256::digest(&point[1..])[12..])),
            Self::Ed25519(_) => bs58::encode(point).into_string(),
        }
    }

    /// What the device is given. None has Keccak, so ECDSA gets the hash.
    pub fn message_for(&self, payload: &[u8]) -> Vec<u8> {
        match self {
            Self::Secp256k1(_) => Keccak256::digest(payload).to_vec(),
            Self::Ed25519(_) => payload.to_vec(),
        }
    }

    /// Takes a device's 64 bytes, and returns them only if this key has made them for the payload.
    pub fn verified(&self, payload: &[u8], answer: &[u8]) -> Result<Signature, SignError> {
        let signature = match self {
            Self::Secp256k1(key) => recoverable(key, payload, answer),
            Self::Ed25519(key) => strictly_valid(key, payload, answer),
        };
        let cause = "its signature does not match the wallet's public key, so it holds another key";
        signature.map(Signature).ok_or_else(|| SignError::Refused(cause.into()))
    }
}

/// `r`, a low `s` as EIP-2 demands, and the recovery bit, which a device does not give.
fn recoverable(key: &secp256k1::PublicKey, payload: &[u8], answer: &[u8]) -> Option<Vec<u8>> {
    let mut signature = ecdsa::Signature::from_compact(answer).ok()?;
    signature.normalize_s();
    let r_and_s = signature.serialize_compact();
    let digest: [u8; 32] = Keccak256::digest(payload).into();
    let curve = Secp256k1::verification_only();
    for (bit, recovery) in [(0, RecoveryId::Zero), (1, RecoveryId::One)] {
        let candidate = RecoverableSignature::from_compact(&r_and_s, recovery).ok()?;
        if curve.recover_ecdsa(Message::from_digest(digest), &candidate).is_ok_and(|found| found == *key) {
            return Some([&r_and_s[..], &[bit]].concat());
        }
    }
    None
}

fn strictly_valid(key: &ed25519_dalek::VerifyingKey, payload: &[u8], answer: &[u8]) -> Option<Vec<u8>> {
    let signature = ed25519_dalek::Signature::from_slice(answer).ok()?;
    key.verify_strict(payload, &signature).ok()?;
    Some(answer.to_vec())
}
