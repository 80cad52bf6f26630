//! The bytes that are signed, and the transaction that they become.

use agentpay_protocol::{Error, Result, U256};
use alloy_consensus::transaction::RlpEcdsaDecodableTx;
use alloy_consensus::{SignableTransaction, TxEip1559, TxEip7702, TxEnvelope, TxLegacy};
use alloy_eips::Encodable2718;
use alloy_eips::eip7702::Authorization;
use alloy_primitives::{Address, B256, Signature, TxKind, keccak256};
use alloy_rlp::{Decodable, Encodable};

use crate::fees::Fees;
use crate::node::Message;

pub const DELEGATION_PREFIX: u8 = 0x05;

pub struct Draft<'a> {
    pub chain_id: u64,
    pub nonce: u64,
    pub message: &'a Message,
    pub gas_limit: u64,
    pub fees: Fees,
    pub legacy: bool,
    /// The payload and signature of an EIP-7702 authorization to enclose.
    pub delegation: Option<(&'a [u8], &'a [u8])>,
}

fn signature(bytes: &[u8]) -> Result<Signature> {
    Signature::from_raw(bytes).map_err(Error::internal)
}

impl Draft<'_> {
    pub fn payload(&self) -> Result<Vec<u8>> {
        let Self { chain_id, nonce, gas_limit, fees, .. } = *self;
        let (value, input) = (self.message.value, self.message.data.clone());
        let to = self.message.to.map_or(TxKind::Create, TxKind::Call);
        let (max_fee_per_gas, max_priority_fee_per_gas, access_list) =
            (fees.max, fees.tip, Default::default());
        Ok(match (self.delegation, to) {
            (Some((payload, signed)), TxKind::Call(to)) => {
                let authorization = Authorization::decode(&mut payload.get(1..).unwrap_or_default())
                    .map_err(Error::internal)?;
                let authorization_list = vec![authorization.into_signed(signature(signed)?)];
                TxEip7702 {
                    chain_id,
                    nonce,
                    gas_limit,
                    max_fee_per_gas,
                    max_priority_fee_per_gas,
                    to,
                    value,
                    access_list,
                    authorization_list,
                    input,
                }
                .encoded_for_signing()
            }
            (Some(_), TxKind::Create) => return Err(Error::invalid("a delegation cannot create a contract")),
            (None, _) if self.legacy => {
                TxLegacy { chain_id: Some(chain_id), nonce, gas_price: fees.max, gas_limit, to, value, input }
                    .encoded_for_signing()
            }
            (None, _) => TxEip1559 {
                chain_id,
                nonce,
                gas_limit,
                max_fee_per_gas,
                max_priority_fee_per_gas,
                to,
                value,
                access_list,
                input,
            }
            .encoded_for_signing(),
        })
    }
}

pub fn delegation_payload(chain_id: u64, delegate: Address, nonce: u64) -> Vec<u8> {
    let mut payload = vec![DELEGATION_PREFIX];
    Authorization { chain_id: U256::from(chain_id), address: delegate, nonce }.encode(&mut payload);
    payload
}

/// Joins a payload and its signature. It reads the fields back from the payload, so that what is
/// sent cannot differ from what was recorded.
pub fn assemble(payload: &[u8], signed: &[u8]) -> Result<(Vec<u8>, B256)> {
    let signed = signature(signed)?;
    let envelope: alloy_rlp::Result<TxEnvelope> = match payload {
        [0x02, fields @ ..] => TxEip1559::rlp_decode(&mut &*fields).map(|tx| tx.into_signed(signed).into()),
        [0x04, fields @ ..] => TxEip7702::rlp_decode(&mut &*fields).map(|tx| tx.into_signed(signed).into()),
        _ => TxLegacy::decode(&mut &*payload).map(|tx| tx.into_signed(signed).into()),
    };
    let raw = envelope.map_err(Error::internal)?.encoded_2718();
    let hash = keccak256(&raw);
    Ok((raw, hash))
}

/// The least gas that a node accepts for this calldata, by EIP-2028's prices.
pub fn intrinsic_gas(data: &[u8]) -> u64 {
    21_000 + data.iter().map(|byte| if *byte == 0 { 4 } else { 16 }).sum::<u64>()
}
