//! Reads a signed delegation in the forms that MetaMask's tools, and this one, write.

use agentpay_protocol::{Error, Result, U256};
use alloy_primitives::{Address, B256, Bytes, hex};
use alloy_sol_types::SolValue;
use serde::Deserialize;
use serde_json::Value;

use crate::treasury_abi::{Caveat, Delegation};

const MAX_BYTES: usize = 64 * 1024;

#[derive(Deserialize)]
struct WrittenCaveat {
    enforcer: Address,
    terms: Bytes,
    #[serde(default)]
    args: Bytes,
}

#[derive(Deserialize)]
struct Written {
    delegate: Address,
    delegator: Address,
    authority: B256,
    caveats: Vec<WrittenCaveat>,
    salt: U256,
    #[serde(default)]
    signature: Bytes,
}

fn unreadable() -> Error {
    Error::invalid("the file has no delegation").hint(
        "give the file that --delegator wrote, a signed delegation as JSON, or an ERC-7715 permission or \
         its context",
    )
}

/// A context is a chain of delegations, of which only the first is the wallet's.
pub fn of_context(context: &[u8]) -> Result<Delegation> {
    let mut chain = Vec::<Delegation>::abi_decode(context).map_err(|_| unreadable())?;
    match (chain.pop(), chain.is_empty()) {
        (Some(delegation), true) => Ok(delegation),
        (Some(_), false) => Err(Error::invalid("the delegation was passed on by another delegate")
            .hint("have the account that holds the tokens delegate to the wallet itself")),
        (None, _) => Err(unreadable()),
    }
}

fn of_hex(digits: &str) -> Result<Delegation> {
    of_context(&hex::decode(digits.trim()).map_err(|_| unreadable())?)
}

fn of_json(json: &Value) -> Result<Delegation> {
    let json = match json.as_array().map(Vec::as_slice) {
        Some([only]) => only,
        _ => json,
    };
    if let Some(context) = json.as_str().or(json["context"].as_str()) {
        return of_hex(context);
    }
    let written = Written::deserialize(json.get("message").unwrap_or(json)).map_err(|_| unreadable())?;
    let mut caveats = Vec::new();
    for WrittenCaveat { enforcer, terms, args } in written.caveats {
        caveats.push(Caveat { enforcer, terms, args });
    }
    Ok(Delegation {
        delegate: written.delegate,
        delegator: written.delegator,
        authority: written.authority,
        caveats,
        salt: written.salt,
        signature: written.signature,
    })
}

pub fn parse(text: &str, signature: Option<&str>) -> Result<Delegation> {
    if text.len() > MAX_BYTES {
        return Err(Error::invalid("the delegation is larger than 64 KB"));
    }
    let mut delegation = match serde_json::from_str(text) {
        Ok(json) => of_json(&json)?,
        Err(_) => of_hex(text)?,
    };
    if let Some(signature) = signature {
        let not_hex = |_| Error::invalid("the signature is not hex").hint("give 0x and hex digits");
        delegation.signature = hex::decode(signature.trim()).map_err(not_hex)?.into();
    }
    if delegation.signature.is_empty() {
        return Err(Error::invalid("the delegation is not signed").hint("give the owner's --signature"));
    }
    Ok(delegation)
}
