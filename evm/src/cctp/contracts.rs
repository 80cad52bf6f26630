//! The calls that burn and mint, and what the contracts must say beforehand.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::cctp::{Attested, BurnTerms, Crossing, Deployment, End};
use agentpay_protocol::plan::{Flow, FlowKind, Plan};
use agentpay_protocol::{Code, Error, Result, U256};
use agentpay_rail::{Burn, CctpRail, Minted};
use alloy_primitives::{Address, B256};
use alloy_sol_types::{SolCall, sol};
use futures_util::try_join;

use super::builtin;
use crate::RpcError;
use crate::address::{chain_id, parse_hash};
use crate::convert::{account, address};
use crate::node::{At, Message, Node};
use crate::operation::encoding::calls_in_bundle;

/// Circle has measured up to 226,506 and 310,839.
const BURN_GAS: u64 = 300_000;
pub const MINT_GAS: u64 = 400_000;
/// With two attesters' signatures.
pub const MINT_CALLDATA_BYTES: usize = 676;

sol! {
    interface Messenger {
        function localMinter() returns (address);
        function localMessageTransmitter() returns (address);
        function remoteTokenMessengers(uint32 domain) returns (bytes32);
        function depositForBurn(
            uint256 amount,
            uint32 destinationDomain,
            bytes32 mintRecipient,
            address burnToken,
            bytes32 destinationCaller,
            uint256 maxFee,
            uint32 minFinalityThreshold
        );
    }

    interface Transmitter {
        function localDomain() returns (uint32);
        function usedNonces(bytes32 nonce) returns (uint256);
        function receiveMessage(bytes message, bytes attestation);
    }

    interface Minter {
        function burnLimitsPerMessage(address token) returns (uint256);
        function getLocalToken(uint32 remoteDomain, bytes32 remoteToken) returns (address);
    }

    interface Controls {
        function paused() returns (bool);
        function isBlacklisted(address account) returns (bool);
    }
}

pub struct EvmCctp;

impl CctpRail for EvmCctp {
    fn built_in(&self, network: &str) -> Option<Deployment> {
        builtin::deployment(chain_id(network).ok()?)
    }

    fn word_of(&self, account: &AccountId) -> Result<U256> {
        Ok(address(account)?.into_word().into())
    }

    fn recipient_word(&self, owner: &AccountId, _token: &AccountId) -> Result<U256> {
        self.word_of(owner)
    }

    fn recipient_of(&self, word: U256) -> Option<AccountId> {
        Some(account(Address::from_word(word.into())))
    }
}

fn misconfigured(message: String) -> Error {
    Error::invalid(message)
        .hint("an admin checks the --cctp flags of both networks in `agentpay admin chain add`")
}

fn call(wallet: &AccountId, contract: &AccountId, call: &impl SolCall) -> Result<Message> {
    let data = call.abi_encode().into();
    Ok(Message { from: address(wallet)?, to: Some(address(contract)?), value: U256::ZERO, data })
}

/// Fails unless this network's contracts are `here`, take `there` for its domain, and are running. Returns
/// the minter.
async fn check_contracts(node: &Node, here: &End, there: &End) -> Result<Address> {
    let messenger = address(&here.deployment.messenger)?;
    let transmitter = address(&here.deployment.transmitter)?;
    let other_domain = there.deployment.domain;
    let (minter, its_transmitter, remote, domain) = try_join!(
        node.read(messenger, Messenger::localMinterCall {}, At::Latest),
        node.read(messenger, Messenger::localMessageTransmitterCall {}, At::Latest),
        node.read(messenger, Messenger::remoteTokenMessengersCall { domain: other_domain }, At::Latest),
        node.read(transmitter, Transmitter::localDomainCall {}, At::Latest),
    )?;
    let own_domain = here.deployment.domain;
    let is_as_saved = its_transmitter == Some(transmitter) && domain == Some(own_domain);
    let Some(minter) = minter.filter(|_| is_as_saved) else {
        return Err(misconfigured(format!("{messenger} is not CCTP's messenger for domain {own_domain}")));
    };
    if remote != Some(there.messenger_word.into()) {
        let message = format!("CCTP's domain {own_domain} is not linked to the messenger of {other_domain}");
        return Err(misconfigured(message));
    }
    let is_paused = |contract| node.read(contract, Controls::pausedCall {}, At::Latest);
    let token = address(&here.deployment.token)?;
    let paused = try_join!(is_paused(transmitter), is_paused(minter), is_paused(token))?;
    if [paused.0, paused.1, paused.2].contains(&Some(true)) {
        let message = format!("Circle has paused CCTP or USDC on domain {own_domain}");
        return Err(Error::new(Code::WouldRevert, message).hint("nothing was burnt; try again later"));
    }
    Ok(minter)
}

pub async fn burn(node: &Node, wallet: &AccountId, crossing: &Crossing) -> Result<Burn> {
    let Crossing { from, to, terms, .. } = crossing;
    let minter = check_contracts(node, from, to).await?;
    let token = address(&from.deployment.token)?;
    let limit = node.must_read(minter, Minter::burnLimitsPerMessageCall { token }, At::Latest).await?;
    if terms.amount > limit {
        let message = format!("CCTP burns at most {limit} base units of {token} at a time");
        return Err(Error::invalid(message).hint("bridge less"));
    }
    let deposit = Messenger::depositForBurnCall {
        amount: terms.amount,
        destinationDomain: terms.to_domain,
        mintRecipient: terms.recipient_word.into(),
        burnToken: token,
        // Anybody may mint it, so the money does not depend on this wallet's key or gas.
        destinationCaller: B256::ZERO,
        maxFee: terms.max_fee,
        minFinalityThreshold: BurnTerms::finality_of(terms.is_fast),
    };
    let message = call(wallet, &from.deployment.messenger, &deposit)?;
    let flow = Flow {
        token: account(token),
        owner: wallet.clone(),
        to: account(minter),
        amount: terms.amount,
        kind: FlowKind::Transfer,
    };
    Ok(Burn { plan: Plan::transaction((&message).into(), vec![flow]), gas_after_allowance: Some(BURN_GAS) })
}

/// The terms of a call, if it burns as the daemon does.
fn terms_of_call(deployment: &Deployment, to: Address, data: &[u8]) -> Result<Option<BurnTerms>> {
    let Ok(deposit) = Messenger::depositForBurnCall::abi_decode(data) else { return Ok(None) };
    let is_as_ours = to == address(&deployment.messenger)?
        && deposit.burnToken == address(&deployment.token)?
        && deposit.destinationCaller.is_zero();
    Ok(is_as_ours.then(|| BurnTerms {
        to_domain: deposit.destinationDomain,
        recipient_word: deposit.mintRecipient.into(),
        amount: deposit.amount,
        max_fee: deposit.maxFee,
        is_fast: BurnTerms::is_fast_finality(deposit.minFinalityThreshold),
    }))
}

pub async fn burn_in(
    node: &Node,
    deployment: &Deployment,
    hash: &str,
    sent: &Flow,
) -> Result<Option<BurnTerms>> {
    let Some(transaction) = node.known_transaction(parse_hash(hash)?).await? else { return Ok(None) };
    for inner in calls_in_bundle(&transaction.input, address(&sent.owner)?) {
        // A paymaster's fee leaves the wallet in the same bundle.
        if let Some(terms) = terms_of_call(deployment, inner.target, &inner.data)?
            && terms.amount == sent.amount
        {
            return Ok(Some(terms));
        }
    }
    terms_of_call(deployment, transaction.to.unwrap_or_default(), &transaction.input)
}

pub async fn check_mint(node: &Node, crossing: &Crossing) -> Result<()> {
    let Crossing { from, to, terms, .. } = crossing;
    let minter = check_contracts(node, to, from).await?;
    let Deployment { token, messenger, transmitter, domain, .. } = &to.deployment;
    let token = address(token)?;
    let recipient = Address::from_word(terms.recipient_word.into());
    if [Address::ZERO, token, minter, address(messenger)?, address(transmitter)?].contains(&recipient) {
        let message = format!("tokens that are minted for {recipient} are lost");
        return Err(Error::invalid(message).hint("give the payee's address"));
    }
    let pair = Minter::getLocalTokenCall {
        remoteDomain: from.deployment.domain,
        remoteToken: from.token_word.into(),
    };
    let (minted_token, is_barred) = try_join!(
        node.read(minter, pair, At::Latest),
        node.read(token, Controls::isBlacklistedCall { account: recipient }, At::Latest),
    )?;
    if minted_token != Some(token) {
        return Err(misconfigured(format!("CCTP's domain {domain} would not mint {token} for this burn")));
    }
    if is_barred == Some(true) {
        let message = format!("Circle has blacklisted {recipient}, so nothing could be minted for it");
        return Err(Error::new(Code::WouldRevert, message).hint("nothing was burnt"));
    }
    Ok(())
}

pub fn mint(wallet: &AccountId, crossing: &Crossing, attested: &Attested) -> Result<Plan> {
    let receive = Transmitter::receiveMessageCall {
        message: attested.message.0.clone().into(),
        attestation: attested.attestation.0.clone().into(),
    };
    let message = call(wallet, &crossing.to.deployment.transmitter, &receive)?;
    Ok(Plan::transaction((&message).into(), Vec::new()))
}

/// It is final once a final block shows the nonce as used. Where the node has forgotten that block's state,
/// it is enough that the nonce has stayed used since `seen_by`.
pub async fn minted(
    node: &Node,
    confirmations: u64,
    deployment: &Deployment,
    nonce: U256,
    seen_by: Option<u64>,
) -> Result<Minted> {
    let transmitter = address(&deployment.transmitter)?;
    let use_at = |block| {
        node.must_read(transmitter, Transmitter::usedNoncesCall { nonce: nonce.into() }, At::Block(block))
    };
    let head = node.head().await?.number;
    if use_at(head).await?.is_zero() {
        // A node that lags shows nothing of a later block.
        return Ok(seen_by.filter(|block| head < *block).map_or(Minted::No, Minted::By));
    }
    let block = seen_by.unwrap_or(head);
    let final_block = (head + 1).saturating_sub(confirmations.max(1));
    if final_block < block {
        return Ok(Minted::By(block));
    }
    match use_at(final_block).await {
        // A reorg has moved the mint to a later block.
        Ok(used) if used.is_zero() => Ok(Minted::By(head)),
        Ok(_) | Err(RpcError::Rejected { .. }) => Ok(Minted::Finally),
        Err(error) => Err(error.into()),
    }
}
