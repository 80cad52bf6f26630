//! What the vault file holds under its data key: the ledger's key, then the wallets' keys.

use std::sync::Arc;

use zeroize::Zeroizing;

use crate::{ExternalKey, Keyring, SolanaKey, WalletKey};

const KEY_BYTES: usize = 32;
/// From version 2 on, each wallet key follows a byte that gives its kind.
const SECP256K1: u8 = 1;
/// It belongs to the wallet of the last secp256k1 key or external key before it.
const ED25519: u8 = 2;
/// From version 3 on.
const EXTERNAL: u8 = 3;

type Record = Zeroizing<Vec<u8>>;

fn record(kind: u8, content: &[u8]) -> Record {
    Zeroizing::new([&[kind][..], content].concat())
}

fn push_solana_keys(records: &mut Vec<Record>, keys: &Keyring, wallet: &str) {
    for key in keys.solana_keys_of(wallet) {
        records.push(record(ED25519, key.expose_seed().as_ref()));
    }
}

pub(crate) fn encode(ledger_key: &[u8; 32], keys: &Keyring) -> Zeroizing<Vec<u8>> {
    let mut records = Vec::new();
    for key in keys.evm_keys() {
        records.push(record(SECP256K1, key.expose_secret().as_ref()));
        push_solana_keys(&mut records, keys, &key.account());
    }
    for key in keys.external_keys() {
        records.push(record(EXTERNAL, &key.encode()));
        push_solana_keys(&mut records, keys, &key.account);
    }
    let mut parts = vec![ledger_key.as_slice()];
    parts.extend(records.iter().map(|record| record.as_slice()));
    // This allocates once. Growing would leave a copy behind.
    Zeroizing::new(parts.concat())
}

/// Returns the ledger's key and the wallets'.
pub(crate) fn decode(version: u16, body: &[u8]) -> Option<(&[u8], Keyring)> {
    let (ledger_key, rest) = body.split_at_checked(KEY_BYTES)?;
    let keys = if version == 1 { decode_bare_keys(rest)? } else { decode_tagged_keys(rest)? };
    Some((ledger_key, keys))
}

fn decode_bare_keys(bytes: &[u8]) -> Option<Keyring> {
    let keys = Keyring::default();
    for secret in bytes.chunks(KEY_BYTES) {
        keys.insert(Arc::new(WalletKey::from_bytes(secret).ok()?));
    }
    Some(keys)
}

fn take_key<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8; KEY_BYTES]> {
    let (key, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(key)
}

fn decode_tagged_keys(mut bytes: &[u8]) -> Option<Keyring> {
    let keys = Keyring::default();
    let mut wallet = None;
    while let Some((kind, rest)) = bytes.split_first() {
        bytes = rest;
        match *kind {
            SECP256K1 => {
                let key = WalletKey::from_bytes(take_key(&mut bytes)?).ok()?;
                wallet = Some(key.account());
                keys.insert(Arc::new(key));
            }
            ED25519 => {
                let key = SolanaKey::from_seed(take_key(&mut bytes)?);
                keys.insert_solana(wallet.as_deref()?, Arc::new(key));
            }
            EXTERNAL => {
                let key = ExternalKey::decode(&mut bytes)?;
                wallet = Some(key.wallet.clone());
                keys.insert_external(key);
            }
            _ => return None,
        }
    }
    Some(keys)
}
