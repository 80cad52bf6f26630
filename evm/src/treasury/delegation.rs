//! An ERC-7710 delegation with a limit for each period, in version 1.3.0 of MetaMask's framework.
//!
//! Only the address of an enforcer says what it enforces, so no others than the published ones are believed.

use agentpay_protocol::account::HexBytes;
use agentpay_protocol::treasury::{Access, ToSign};
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rail::{SetupRequest, SetupState, TreasuryReading};
use alloy_primitives::{Address, B256, Bytes, address};
use alloy_sol_types::{SolCall, SolStruct, SolValue};
use futures_util::try_join;
use serde_json::json;

use super::delegation_file;
use crate::calldata::{self, Flow, FlowKind};
use crate::convert::{self, account};
use crate::node::{At, Message, Node, RpcResult};
use crate::simulate;
use crate::treasury_abi::{Delegation, DelegationManager, Enforcer, signed};

const MANAGER: Address = address!("0xdb9B1e94B5b69Df7e401DDbedE43491141047dB3");
const PERIOD_ENFORCER: Address = address!("0x474e3Ae7E169e940607cC624Da8A15Eb120139aB");
const VALUE_ENFORCER: Address = address!("0x92Bf12322527cAA612fd31a0e810472BBB106A8F");
const TIMESTAMP_ENFORCER: Address = address!("0x1046bb45C8d673d4ea75321280DB34899413c069");
const NONCE_ENFORCER: Address = address!("0xDE4f2FAC4B3D87A1d9953Ca5FC09FCa7F366254f");
const KNOWN_ENFORCERS: [Address; 4] = [PERIOD_ENFORCER, VALUE_ENFORCER, TIMESTAMP_ENFORCER, NONCE_ENFORCER];
/// The authority of a delegation that its delegator holds in its own right.
const ROOT_AUTHORITY: B256 = B256::repeat_byte(0xff);
/// ERC-7579's mode for one call that reverts if it fails.
const SINGLE_CALL: B256 = B256::ZERO;

/// The terms of the period enforcer.
struct Periodic {
    token: Address,
    amount: U256,
    seconds: u64,
    start: u64,
}

impl Periodic {
    fn encode(&self) -> Bytes {
        (self.token, self.amount, U256::from(self.seconds), U256::from(self.start)).abi_encode_packed().into()
    }

    fn decode(terms: &[u8]) -> Option<Self> {
        if terms.len() != 116 {
            return None;
        }
        let word = |at: usize| U256::from_be_slice(&terms[at..at + 32]);
        Some(Self {
            token: Address::from_slice(&terms[..20]),
            amount: word(20),
            seconds: word(52).saturating_to(),
            start: word(84).saturating_to(),
        })
    }
}

pub fn transfer(context: &[u8], flow: &Flow) -> Bytes {
    let execution = (flow.token, U256::ZERO, calldata::transfer(flow.to, flow.amount)).abi_encode_packed();
    let call = DelegationManager::redeemDelegationsCall {
        contexts: vec![Bytes::copy_from_slice(context)],
        modes: vec![SINGLE_CALL],
        executions: vec![execution.into()],
    };
    call.abi_encode().into()
}

pub struct Delegated<'a> {
    node: &'a Node,
    delegation: Delegation,
    periodic: Periodic,
}

fn terms_of(delegation: &Delegation, enforcer: Address) -> Vec<&Bytes> {
    delegation
        .caveats
        .iter()
        .filter(|caveat| caveat.enforcer == enforcer)
        .map(|caveat| &caveat.terms)
        .collect()
}

impl<'a> Delegated<'a> {
    fn new(node: &'a Node, delegation: Delegation) -> Result<Self> {
        let periodic = match terms_of(&delegation, PERIOD_ENFORCER)[..] {
            [terms] => Periodic::decode(terms).filter(|periodic| periodic.seconds > 0),
            _ => None,
        };
        let Some(periodic) = periodic else {
            let message = format!(
                "the delegation does not have exactly one limit for each period, by MetaMask's \
                 ERC20PeriodTransferEnforcer at {PERIOD_ENFORCER}"
            );
            return Err(Error::invalid(message).hint("--delegator ADDRESS writes one that has"));
        };
        Ok(Self { node, delegation, periodic })
    }

    pub fn of_context(node: &'a Node, context: &[u8]) -> Result<Self> {
        Self::new(node, delegation_file::of_context(context)?)
    }

    fn hash(&self) -> B256 {
        let Delegation { delegate, delegator, authority, salt, .. } = self.delegation;
        let mut caveats = Vec::new();
        for caveat in &self.delegation.caveats {
            caveats.push(signed::Caveat { enforcer: caveat.enforcer, terms: caveat.terms.clone() });
        }
        signed::Delegation { delegate, delegator, authority, caveats, salt }.eip712_hash_struct()
    }

    /// The second half of a timestamp's terms is its end, or zero for none.
    fn ends_at(&self) -> Option<u64> {
        let mut ends = Vec::new();
        for terms in terms_of(&self.delegation, TIMESTAMP_ENFORCER) {
            if terms.len() == 32 {
                ends.push(U256::from_be_slice(&terms[16..]).saturating_to::<u64>());
            }
        }
        ends.into_iter().filter(|end| *end > 0).min()
    }

    /// An owner ends all its delegations at once by raising its nonce.
    async fn is_outdated(&self) -> RpcResult<bool> {
        let terms = terms_of(&self.delegation, NONCE_ENFORCER);
        let Some(signed) = terms.first().and_then(|terms| U256::try_from_be_slice(terms)) else {
            return Ok(false);
        };
        let question = Enforcer::currentNonceCall { manager: MANAGER, delegator: self.delegation.delegator };
        Ok(self.node.must_read(NONCE_ENFORCER, question, At::Latest).await? > signed)
    }

    pub async fn read(&self) -> Result<TreasuryReading> {
        let Self { node, periodic, .. } = self;
        let hash = self.hash();
        let available = Enforcer::getAvailableAmountCall { hash, manager: MANAGER, terms: periodic.encode() };
        let (head, balance, available, is_disabled, is_outdated) = try_join!(
            node.head(),
            node.balance(self.delegation.delegator, Some(periodic.token)),
            node.must_read(PERIOD_ENFORCER, available, At::Latest),
            node.must_read(MANAGER, DelegationManager::disabledDelegationsCall { hash }, At::Latest),
            self.is_outdated(),
        )?;
        let ends_at = self.ends_at();
        let revoked = if is_disabled || is_outdated {
            Some("its owner has revoked the delegation")
        } else if ends_at.is_some_and(|end| end <= head.timestamp) {
            Some("the delegation has expired")
        } else {
            None
        };
        // Periods are counted from 1, and the one before the start is 0.
        let since_start = periodic.seconds.saturating_mul(available.period.saturating_to());
        Ok(TreasuryReading {
            balance,
            limit: periodic.amount,
            left: available.amount,
            period: Some(periodic.seconds),
            resets_at: Some(periodic.start.saturating_add(since_start)),
            ends_at,
            now: head.timestamp,
            kept_for_fee: U256::ZERO,
            revoked: revoked.map(String::from),
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for caveat in &self.delegation.caveats {
            if !KNOWN_ENFORCERS.contains(&caveat.enforcer) {
                warnings.push(format!(
                    "the delegation has a further caveat, enforced by {}, so it may allow less than is shown",
                    caveat.enforcer
                ));
            }
        }
        warnings
    }

    pub fn revocation(&self, chain_id: u64) -> ToSign {
        let call = DelegationManager::disableDelegationCall { delegation: self.delegation.clone() };
        ToSign {
            instructions: "Send this transaction from the owner's account, as `cast send TO DATA` does."
                .into(),
            document: json!({
                "chainId": chain_id,
                "from": self.delegation.delegator.to_string(),
                "to": MANAGER.to_string(),
                "data": Bytes::from(call.abi_encode()),
            }),
        }
    }

    /// Only the manager knows all that it asks of a delegation, so it is asked to move the least amount.
    async fn try_out(&self, context: &[u8]) -> Result<()> {
        let reading = self.read().await?;
        if let Some(why) = &reading.revoked {
            return Err(Error::invalid(why).hint("have the owner sign a new one"));
        }
        let wallet = self.delegation.delegate;
        let flow = Flow {
            token: self.periodic.token,
            owner: self.delegation.delegator,
            to: wallet,
            amount: reading.available().min(U256::from(1)),
            kind: FlowKind::Transfer,
        };
        let message =
            Message { from: wallet, to: Some(MANAGER), value: U256::ZERO, data: transfer(context, &flow) };
        match simulate::check_call(self.node, &message).await {
            Err(error) if error.code == Code::WouldRevert => {
                Err(Error::invalid(format!("the chain does not honour the delegation, as {}", error.message))
                    .hint("check that its owner signed it as it is, for this network, and that it has begun"))
            }
            other => other,
        }
    }
}

async fn require_smart_account(node: &Node, request: &SetupRequest<'_>, owner: Address) -> Result<()> {
    if request.own_accounts.contains(&account(owner)) {
        return Err(Error::invalid(format!("the daemon has the key of {owner}"))
            .hint("use an account whose key is not on this machine"));
    }
    for contract in [MANAGER, PERIOD_ENFORCER, VALUE_ENFORCER] {
        if node.code(contract).await?.is_empty() {
            let message =
                format!("this network lacks MetaMask's delegation contracts: {contract} has no code");
            return Err(Error::invalid(message).hint("check the network"));
        }
    }
    if node.code(owner).await?.is_empty() {
        return Err(Error::invalid(format!("{owner} is not a smart account on this network"))
            .hint("switch it to a smart account in MetaMask first"));
    }
    Ok(())
}

/// The typed data for the owner to sign.
pub async fn propose(
    node: &Node,
    chain_id: u64,
    request: &SetupRequest<'_>,
    owner: Address,
) -> Result<SetupState> {
    let (Some(amount), Some(seconds)) = (request.limit, request.period) else {
        return Err(Error::invalid("a delegation has a limit for each period")
            .hint("give --limit AMOUNT and --every TIME"));
    };
    require_smart_account(node, request, owner).await?;
    let start = node.head().await?.timestamp;
    let periodic = Periodic { token: convert::address(request.token)?, amount, seconds, start };
    // Without it, an equal delegation that was revoked would stay so.
    let mut salt = [0; 16];
    getrandom::fill(&mut salt).map_err(Error::internal)?;
    let field = |name: &str, kind: &str| json!({ "name": name, "type": kind });
    let document = json!({
        "types": {
            "EIP712Domain": [
                field("name", "string"),
                field("version", "string"),
                field("chainId", "uint256"),
                field("verifyingContract", "address"),
            ],
            "Delegation": [
                field("delegate", "address"),
                field("delegator", "address"),
                field("authority", "bytes32"),
                field("caveats", "Caveat[]"),
                field("salt", "uint256"),
            ],
            "Caveat": [field("enforcer", "address"), field("terms", "bytes")],
        },
        "primaryType": "Delegation",
        "domain": {
            "name": "DelegationManager",
            "version": "1",
            "chainId": chain_id,
            "verifyingContract": MANAGER.to_string(),
        },
        "message": {
            "delegate": convert::address(request.wallet)?.to_string(),
            "delegator": owner.to_string(),
            "authority": ROOT_AUTHORITY,
            "caveats": [
                { "enforcer": PERIOD_ENFORCER.to_string(), "terms": periodic.encode() },
                { "enforcer": VALUE_ENFORCER.to_string(), "terms": B256::ZERO },
            ],
            "salt": u128::from_be_bytes(salt).to_string(),
        },
    });
    let instructions = "Have the owner sign this typed data, for example with `cast wallet sign --data \
                        --from-file FILE`. Then run this command with --delegation FILE --signature HEX \
                        in place of --delegator, --limit and --every.";
    let to_sign = ToSign { instructions: instructions.into(), document };
    Ok(SetupState { source: None, to_sign: Some(to_sign), warnings: Vec::new() })
}

/// Returns the delegation's owner.
pub async fn accept(
    node: &Node,
    request: &SetupRequest<'_>,
    text: &str,
    signature: Option<&str>,
) -> Result<(Address, Access)> {
    let delegation = delegation_file::parse(text, signature)?;
    let wallet = convert::address(request.wallet)?;
    let owner = delegation.delegator;
    if delegation.delegate != wallet {
        let message =
            format!("the delegation is to {}, and not to this wallet, {wallet}", delegation.delegate);
        return Err(Error::invalid(message).hint("have the owner sign one for this wallet, or give --wallet"));
    }
    let context = vec![delegation.clone()].abi_encode();
    let delegated = Delegated::new(node, delegation)?;
    if delegated.periodic.token != convert::address(request.token)? {
        let message = format!("the delegation is for another token, {}", delegated.periodic.token);
        return Err(Error::invalid(message).hint("check --token"));
    }
    require_smart_account(node, request, owner).await?;
    delegated.try_out(&context).await?;
    Ok((owner, Access::Delegation { manager: account(MANAGER), context: HexBytes(context) }))
}
