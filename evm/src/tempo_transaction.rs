//! Tempo's transaction, of type 0x76: the bytes that are signed, and those that are sent.

use agentpay_protocol::plan::{self, Delivery};
use agentpay_protocol::{Error, Result, U256};
use alloy_primitives::{Address, B256, Bytes, Signature, U64, U128, address, keccak256};
use alloy_rlp::{Decodable, EMPTY_LIST_CODE, EMPTY_STRING_CODE, Encodable, Header};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::address::parse_address;

pub const TYPE: u8 = 0x76;
/// The form in which a sponsor gets a transaction.
const TYPE_FOR_SPONSOR: u8 = 0x78;
/// Starts an access key's signature, and the bytes that it signs.
const ACCESS_KEY: u8 = 0x04;
/// Stands where the sponsor's signature will be.
const SPONSOR_PLACEHOLDER: u8 = 0x00;

pub const EXPIRING_NONCE_KEY: U256 = U256::MAX;
/// Every version of the network allows 30, and a sponsor wants 15 left.
pub const VALIDITY_SECONDS: u64 = 25;
pub const NONCE_KEEPER: Address = address!("0x4e4f4e4345000000000000000000000000000000");
/// As Unix times, all up to this one are long past.
const PAST_TIMES: u64 = 1_700_000_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    /// Absent where it creates a contract.
    pub to: Option<Address>,
    #[serde(default)]
    pub value: U256,
    /// Nodes answer with the one name, and are asked with the other.
    #[serde(rename(serialize = "data"))]
    pub input: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bid {
    pub gas_limit: u64,
    /// Per gas, like `tip`.
    pub max_fee: u128,
    pub tip: u128,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Transaction {
    pub chain_id: u64,
    pub bid: Bid,
    pub calls: Vec<Call>,
    pub nonce_key: U256,
    pub nonce: u64,
    /// Zero for none, like `valid_after`.
    pub valid_before: u64,
    pub valid_after: u64,
    /// A sponsor chooses its own, which the sender does not sign.
    pub fee_token: Option<Address>,
    pub is_sponsored: bool,
}

/// Tempo's own fields of a transaction, as a node tells of them.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Told {
    from: Address,
    chain_id: U64,
    max_fee_per_gas: U128,
    max_priority_fee_per_gas: U128,
    gas: U64,
    calls: Vec<Call>,
    nonce_key: U256,
    nonce: U64,
    valid_before: Option<U64>,
    valid_after: Option<U64>,
    fee_token: Option<Address>,
    fee_payer_signature: Option<Value>,
    access_list: Option<Vec<Value>>,
    aa_authorization_list: Option<Vec<Value>>,
    key_authorization: Option<Value>,
}

fn list(items: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    Header { list: true, payload_length: items.len() }.encode(&mut encoded);
    encoded.extend(items);
    encoded
}

fn typed(kind: u8, items: &[u8]) -> Vec<u8> {
    [&[kind], &list(items)[..]].concat()
}

fn encode_optional(address: Option<Address>, out: &mut Vec<u8>) {
    match address {
        Some(address) => address.encode(out),
        None => out.push(EMPTY_STRING_CODE),
    }
}

fn decode_optional(items: &mut &[u8]) -> alloy_rlp::Result<Option<Address>> {
    match Header::decode_bytes(items, false)? {
        [] => Ok(None),
        bytes => Address::try_from(bytes).map(Some).map_err(|_| alloy_rlp::Error::UnexpectedLength),
    }
}

impl Call {
    pub fn new(to: Address, input: impl Into<Bytes>) -> Self {
        Self { to: Some(to), value: U256::ZERO, input: input.into() }
    }

    pub fn all_of(message: &plan::Message) -> Result<Vec<Self>> {
        let to = message.to.as_ref().ok_or_else(|| Error::internal("the call has no recipient"))?;
        let mut calls = vec![Self::new(parse_address(to.as_str())?, message.data.0.clone())];
        for call in &message.further_calls {
            calls.push(Self::new(parse_address(call.to.as_str())?, call.data.0.clone()));
        }
        Ok(calls)
    }

    fn encoded(&self) -> Vec<u8> {
        let mut items = Vec::new();
        encode_optional(self.to, &mut items);
        self.value.encode(&mut items);
        self.input.encode(&mut items);
        list(&items)
    }

    fn decode_list(items: &mut &[u8]) -> alloy_rlp::Result<Vec<Self>> {
        let mut rest = Header::decode_bytes(items, true)?;
        let mut calls = Vec::new();
        while !rest.is_empty() {
            let call = &mut Header::decode_bytes(&mut rest, true)?;
            let to = decode_optional(call)?;
            calls.push(Self { to, value: U256::decode(call)?, input: Bytes::decode(call)? });
        }
        Ok(calls)
    }
}

impl Transaction {
    /// On the account's own nonce.
    pub fn queued(chain_id: u64, calls: Vec<Call>, nonce: u64, bid: Bid) -> Self {
        Self {
            chain_id,
            bid,
            calls,
            nonce_key: U256::ZERO,
            nonce,
            valid_before: 0,
            valid_after: 0,
            fee_token: None,
            is_sponsored: false,
        }
    }

    /// The chain takes two with equal fields for one, so each payment starts at a past time of its own.
    #[must_use]
    pub fn expiring(self, until: u64, payment: Uuid, delivery: Delivery) -> Self {
        let (_, random) = payment.as_u64_pair();
        Self {
            nonce_key: EXPIRING_NONCE_KEY,
            nonce: 0,
            valid_before: until,
            valid_after: 1 + random % PAST_TIMES,
            is_sponsored: delivery == Delivery::Sponsored,
            ..self
        }
    }

    /// `sponsor` is the item in the place of the sponsor's signature.
    fn items(&self, sponsor: &[u8]) -> Vec<u8> {
        let mut items = Vec::new();
        self.chain_id.encode(&mut items);
        self.bid.tip.encode(&mut items);
        self.bid.max_fee.encode(&mut items);
        self.bid.gas_limit.encode(&mut items);
        items.extend(list(&self.calls.iter().flat_map(Call::encoded).collect::<Vec<u8>>()));
        // The access list.
        items.push(EMPTY_LIST_CODE);
        self.nonce_key.encode(&mut items);
        self.nonce.encode(&mut items);
        self.valid_before.encode(&mut items);
        self.valid_after.encode(&mut items);
        encode_optional(self.fee_token.filter(|_| !self.is_sponsored), &mut items);
        items.extend(sponsor);
        // The list of delegations.
        items.push(EMPTY_LIST_CODE);
        items
    }

    /// What the sender signs the hash of.
    pub fn payload(&self) -> Vec<u8> {
        let sponsor = if self.is_sponsored { SPONSOR_PLACEHOLDER } else { EMPTY_STRING_CODE };
        typed(TYPE, &self.items(&[sponsor]))
    }

    /// For an access key to sign. The account that it acts for follows the transaction.
    pub fn for_account(&self, account: Address) -> Vec<u8> {
        [self.payload(), account.to_vec()].concat()
    }

    pub fn of_payload(payload: &[u8]) -> Result<Self> {
        let read = Self::decode(payload.get(1..).unwrap_or_default()).map_err(Error::internal)?;
        if read.payload() != payload {
            return Err(Error::internal("the bytes are no Tempo transaction of ours"));
        }
        Ok(read)
    }

    fn decode(mut encoded: &[u8]) -> alloy_rlp::Result<Self> {
        let items = &mut Header::decode_bytes(&mut encoded, true)?;
        let chain_id = u64::decode(items)?;
        let bid =
            Bid { tip: u128::decode(items)?, max_fee: u128::decode(items)?, gas_limit: u64::decode(items)? };
        let calls = Call::decode_list(items)?;
        Header::decode_bytes(items, true)?;
        Ok(Self {
            chain_id,
            bid,
            calls,
            nonce_key: U256::decode(items)?,
            nonce: u64::decode(items)?,
            valid_before: u64::decode(items)?,
            valid_after: u64::decode(items)?,
            fee_token: decode_optional(items)?,
            is_sponsored: items.first() == Some(&SPONSOR_PLACEHOLDER),
        })
    }
}

/// The transaction's payload, and the account if the bytes come from [`Transaction::for_account`].
pub fn split(built: &[u8]) -> (&[u8], Option<Address>) {
    let Some(mut rest) = built.strip_prefix(&[TYPE]) else { return (built, None) };
    if Header::decode_bytes(&mut rest, true).is_ok()
        && let Ok(account) = Address::try_from(rest)
    {
        return (&built[..built.len() - rest.len()], Some(account));
    }
    (built, None)
}

/// What an access key signs the hash of. `None` for a transaction of the key's own account.
pub fn payload_for_access_key(built: &[u8]) -> Option<Vec<u8>> {
    let (payload, account) = split(built);
    Some([&[ACCESS_KEY], keccak256(payload).as_slice(), account?.as_slice()].concat())
}

/// By this the chain knows a sender's transaction, whoever sponsors it.
pub fn id(built: &[u8], signer: Address) -> B256 {
    let (payload, account) = split(built);
    keccak256([payload, account.unwrap_or(signer).as_slice()].concat())
}

/// The id of a transaction that a node tells of. `None` for one of a form that the daemon never signs.
pub fn id_of_told(transaction: &Value) -> Option<B256> {
    let told = Told::deserialize(transaction).ok()?;
    let mut lists = told.access_list.iter().chain(&told.aa_authorization_list);
    if lists.any(|list| !list.is_empty()) || told.key_authorization.is_some() {
        return None;
    }
    let transaction = Transaction {
        chain_id: told.chain_id.to(),
        bid: Bid {
            gas_limit: told.gas.to(),
            max_fee: told.max_fee_per_gas.to(),
            tip: told.max_priority_fee_per_gas.to(),
        },
        calls: told.calls,
        nonce_key: told.nonce_key,
        nonce: told.nonce.to(),
        valid_before: told.valid_before.unwrap_or_default().to(),
        valid_after: told.valid_after.unwrap_or_default().to(),
        fee_token: told.fee_token,
        is_sponsored: told.fee_payer_signature.is_some(),
    };
    Some(id(&transaction.payload(), told.from))
}

/// The slot of [`NONCE_KEEPER`] that is set once an expiring transaction is in a block.
pub fn slot_of(id: B256) -> B256 {
    keccak256([id.as_slice(), &U256::from(1).to_be_bytes::<32>()].concat())
}

/// Joins a payload and its signature. A sponsor's signature will change the hash, so the id stands in.
pub fn assemble(built: &[u8], signed: &[u8]) -> Result<(Vec<u8>, B256)> {
    let (payload, account) = split(built);
    let transaction = Transaction::of_payload(payload)?;
    let signature = Signature::from_raw(signed).map_err(Error::internal)?;
    let mut signature_bytes = Vec::new();
    if let Some(account) = account {
        signature_bytes.push(ACCESS_KEY);
        signature_bytes.extend(account.as_slice());
    }
    signature_bytes.extend(signature.as_bytes());
    let signature_item = alloy_rlp::encode(signature_bytes.as_slice());
    if !transaction.is_sponsored {
        let raw = typed(TYPE, &[transaction.items(&[EMPTY_STRING_CODE]), signature_item].concat());
        let hash = keccak256(&raw);
        return Ok((raw, hash));
    }
    let sender = signature.recover_address_from_prehash(&keccak256(payload)).map_err(Error::internal)?;
    let items = [transaction.items(&alloy_rlp::encode(sender)), signature_item].concat();
    Ok((typed(TYPE_FOR_SPONSOR, &items), id(payload, sender)))
}

/// The expected values were made by viem and ox.
#[cfg(test)]
mod tests {
    use alloy_primitives::{b256, hex};

    use super::*;
    use crate::tip20::transfer_with_memo;

    const SENDER: Address = address!("0x19e7e376e7c213b7e7e7e46cc70a5dd086daff2a");
    const TOKEN: Address = address!("0x20c0000000000000000000000000000000000000");

    fn queued() -> Transaction {
        let memo = b256!("0xef1ed71201c4777aa588be92bb602600000000000000000000a07937b8dee655");
        let call = Call::new(TOKEN, transfer_with_memo(Address::repeat_byte(0x33), U256::from(10_000), memo));
        let bid = Bid { gas_limit: 1_000_000, max_fee: 24_000_000_000, tip: 1_000_000_000 };
        Transaction { fee_token: Some(TOKEN), ..Transaction::queued(42431, vec![call], 5, bid) }
    }

    fn expiring(delivery: Delivery) -> Vec<u8> {
        Transaction { valid_after: 0, ..queued().expiring(1_800_000_025, Uuid::nil(), delivery) }.payload()
    }

    #[test]
    fn a_transaction_on_the_accounts_nonce_has_the_official_bytes() {
        let signature = hex!(
            "3fdbeffe52c507a5ca8da7c898c5eb495247ced73fe53beb3f12cef84cc6a905"
            "47e3393861780b896ad8f18e78d81c6e8a1b6f8e4d5c6fbc1da52a0159e9bcca01"
        );
        let (_, hash) = assemble(&queued().payload(), &signature).unwrap();
        assert_eq!(hash, b256!("0x472a2bfd7579a76ed885bfb83c34aa92ecd64d9159d3ad504d8ff5c59f5597f0"));
    }

    #[test]
    fn an_expiring_transaction_has_the_official_bytes_and_id() {
        let payload = expiring(Delivery::ByPayee);
        let signature = hex!(
            "6749bc4baaa474283b3823dd97ad32fff09a1cb13539b63a3265b449a041cec8"
            "758b574ef40ee24331e2e0747fe656207773824df31d892f95aabd891cc1140800"
        );
        let (_, hash) = assemble(&payload, &signature).unwrap();
        assert_eq!(hash, b256!("0x1304d1a7df5b49c5002fecf4d5de99a8cde630469c2ee838966e716ee804c044"));
        let expected = b256!("0xf1afb3742df121d2de42fae463822da68b013cd9b40218dcb1200a9a8e091bb3");
        assert_eq!(id(&payload, SENDER), expected);
    }

    #[test]
    fn a_sponsor_gets_the_sender_and_no_fee_token() {
        let signature = hex!(
            "c076ed8f87d9c795e104129b2dc5dccddf9a45dc3c10d010ba10daddc872b518"
            "06b10cfe0f4a8d74385d519df52b7e6ee42680796f3a55c491eb01d3a8bfdbb801"
        );
        let (raw, id) = assemble(&expiring(Delivery::Sponsored), &signature).unwrap();
        assert_eq!(id, b256!("0x3c364b93b0370bdfaa49b67055801066d7938c1cd086aaa536a977e1251a746f"));
        assert_eq!(raw[..4], hex!("78f90115"));
        let end = [&hex!("6b49d219808094")[..], &SENDER[..], &hex!("c0b841"), &signature[..64], &[28]];
        assert!(raw.ends_with(&end.concat()));
    }

    #[test]
    fn equal_payments_are_two_transactions() {
        let of = |payment| queued().expiring(1_800_000_025, Uuid::from_u128(payment), Delivery::ByPayee);
        assert_ne!(of(1).payload(), of(2).payload());
    }
}
