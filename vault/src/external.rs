//! What the vault knows of a key that it does not hold.

use zeroize::Zeroizing;

use crate::VaultError;
use crate::signer::keyed_nonce;

/// It has no `Debug`, since its place has a PIN or credentials.
pub struct ExternalKey {
    /// The EVM account of its wallet.
    pub wallet: String,
    pub account: String,
    /// The bare point.
    pub public_key: Vec<u8>,
    /// What holds the key, in words.
    pub signer: String,
    place: Zeroizing<String>,
    /// It stands in for the key where a nonce is derived.
    pub(crate) nonce_seed: Zeroizing<[u8; 32]>,
}

impl ExternalKey {
    /// `place` says where the key is and how to use it. The vault does not read it.
    pub fn new(
        wallet: String,
        account: String,
        public_key: Vec<u8>,
        signer: String,
        place: Zeroizing<String>,
    ) -> Result<Self, VaultError> {
        Ok(Self { wallet, account, public_key, signer, place, nonce_seed: crate::random()? })
    }

    pub fn expose_place(&self) -> &str {
        &self.place
    }

    /// A number that only this vault can make of a label.
    pub fn derive_nonce(&self, label: &[u8]) -> Result<[u8; 32], VaultError> {
        keyed_nonce(&self.nonce_seed, label)
    }

    /// Each field follows its length in four bytes.
    pub(crate) fn encode(&self) -> Zeroizing<Vec<u8>> {
        let fields: [&[u8]; 6] = [
            self.wallet.as_bytes(),
            self.account.as_bytes(),
            &self.public_key,
            self.signer.as_bytes(),
            self.place.as_bytes(),
            self.nonce_seed.as_slice(),
        ];
        // Sized beforehand, as growing would leave a copy behind.
        let size = fields.iter().map(|field| 4 + field.len()).sum();
        let mut bytes = Zeroizing::new(Vec::with_capacity(size));
        for field in fields {
            bytes.extend_from_slice(&(field.len() as u32).to_be_bytes());
            bytes.extend_from_slice(field);
        }
        bytes
    }

    /// Reads one key from the start of `bytes`, and leaves the rest there.
    pub(crate) fn decode(bytes: &mut &[u8]) -> Option<Self> {
        Some(Self {
            wallet: take_text(bytes)?,
            account: take_text(bytes)?,
            public_key: take_field(bytes)?.to_vec(),
            signer: take_text(bytes)?,
            place: Zeroizing::new(take_text(bytes)?),
            nonce_seed: Zeroizing::new(take_field(bytes)?.try_into().ok()?),
        })
    }
}

fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk::<4>()?;
    let (field, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    *bytes = rest;
    Some(field)
}

fn take_text(bytes: &mut &[u8]) -> Option<String> {
    Some(std::str::from_utf8(take_field(bytes)?).ok()?.into())
}
