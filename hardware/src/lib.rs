//! Signers for keys that stay outside the vault: in a PKCS#11 token, or in AWS KMS.
//!
//! Nothing that such a device says is believed. Each signature is verified against the public key that was
//! stored when the wallet was added.

mod device;
mod inspect;
mod kms;
mod pkcs11;
mod public_key;
mod signers;

pub use inspect::{Inspected, inspect};
pub use pkcs11::serve as serve_pkcs11;
pub use signers::Signers;
