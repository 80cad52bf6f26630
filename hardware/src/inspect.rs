//! Tries a key before a wallet is made of it, so that nobody funds an address that cannot pay.

use agentpay_protocol::external::KeyPlace;
use agentpay_protocol::{Code, Error, Result};
use agentpay_signer::SignError;
use agentpay_vault::ExternalKey;
use zeroize::Zeroizing;

use crate::device::Device;
use crate::public_key::{Curve, PublicKey};

/// No network takes this for a transaction or a signed message, and its signature is thrown away.
const TRIAL: &[u8] = b"agentpay checks that this key can sign";

pub struct Inspected {
    pub account: String,
    /// Otherwise it is a key for Solana.
    pub is_evm: bool,
    /// The token would hand the key to whoever has the PIN.
    pub can_be_copied: bool,
    pub place: KeyPlace,
    point: Vec<u8>,
}

impl Inspected {
    /// `wallet` is the EVM account of the wallet that it belongs to.
    pub fn to_store(&self, wallet: &str) -> Result<ExternalKey> {
        let place = Zeroizing::new(serde_json::to_string(&self.place).map_err(Error::internal)?);
        ExternalKey::new(wallet.into(), self.account.clone(), self.point.clone(), self.place.name(), place)
            .map_err(Error::internal)
    }
}

pub async fn inspect(place: KeyPlace) -> Result<Inspected> {
    let name = place.name();
    try_key(place).await.map_err(|error| {
        let (SignError::Unavailable(cause) | SignError::Refused(cause)) = error;
        Error::new(Code::CheckFailed, format!("{name} cannot be used: {cause}")).hint("nothing was changed")
    })
}

async fn try_key(mut place: KeyPlace) -> Result<Inspected, SignError> {
    let device = Device::new(place.clone())?;
    let (point, can_be_copied) = match &device {
        Device::Token(token) => {
            let found = token.find_key().await?;
            (found.point, found.can_be_copied)
        }
        Device::Kms(kms) => {
            let (arn, point) = kms.public_key().await?;
            // An alias can be pointed at another key.
            if let KeyPlace::AwsKms(key) = &mut place {
                key.key_id = arn;
            }
            (point, false)
        }
    };
    let key = PublicKey::parse(&point)?;
    let signature = device.sign(&key, TRIAL).await?;
    // On Solana the signature is the transaction's id, by which a ledger that is an old copy must find it.
    if key.curve() == Curve::Ed25519 && device.sign(&key, TRIAL).await?.0 != signature.0 {
        let cause = "its ed25519 signatures are not deterministic, as those of RFC 8032 are";
        return Err(SignError::Refused(cause.into()));
    }
    let is_evm = key.curve() == Curve::Secp256k1;
    Ok(Inspected { account: key.account(), is_evm, can_be_copied, place, point: key.point() })
}
