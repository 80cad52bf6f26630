//! `verify`: holds a claimed payment against what the saved endpoints say moved.

use std::collections::BTreeSet;

use agentpay_ledger::Token;
use agentpay_payments::{NetworkContext, Payments, Principal};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::verify::{Claim, Verification};
use agentpay_protocol::{Amount, Error, Result};
use agentpay_rail::Received;
use jiff::Timestamp;

use crate::rails;
use crate::reader::Reader;

const SENDERS_SHOWN: usize = 20;
const FROM_TREASURY: &str =
    "it came from the wallet's own treasury, which counts only if it is named as the sender";

/// Anybody can make a token that is called USDC, so only one that the admin has set up will do.
fn known_token(context: &NetworkContext, typed: &str) -> Result<Token> {
    let token = context.token_or_native(typed)?;
    if token.keys.is_empty() && context.rail.token_of(&token.asset.id).is_some() {
        let message = format!("the token {} is not set up on {}", token.symbol, context.network.key());
        return Err(Error::invalid(message).hint("an admin adds one with `agentpay admin token set-chain`"));
    }
    Ok(token)
}

fn senders(context: &NetworkContext, received: &Received) -> Vec<String> {
    let accounts: BTreeSet<_> = received.incoming.iter().filter_map(|it| it.counterparty.as_ref()).collect();
    accounts.into_iter().take(SENDERS_SHOWN).map(|account| context.show(account)).collect()
}

/// Anybody can read the hash of a refill off the chain, and claim it as a payment.
fn is_from_own_treasury(context: &NetworkContext, to: &AccountId, received: &Received) -> bool {
    let Some(wallet) = context.settings.wallet(to.as_str()) else { return false };
    for treasury in context.settings.treasuries_of(&wallet.account, &context.network.id) {
        if received.incoming.iter().any(|it| it.counterparty.as_ref() == Some(&treasury.source.owner)) {
            return true;
        }
    }
    false
}

/// `paid` is what counts for the claim: with a sender, only what came from it.
fn problem(claim: &Claim, received: &Received, paid: Amount, symbol: &str, to: &str) -> Option<String> {
    if !received.succeeded {
        return Some("the transaction failed, and moved nothing".into());
    }
    if paid == claim.amount || (paid > claim.amount && claim.at_least == Some(true)) {
        return None;
    }
    let from = if claim.from.is_some() { " from that sender" } else { "" };
    let mut problem = format!("{to} received {paid} {symbol}{from} in it, and not {}", claim.amount);
    if received.is_partial {
        problem.push_str("; the endpoint cannot trace it, so what a contract moved is not seen");
    }
    Some(problem)
}

pub async fn verify(payments: &Payments, principal: &Principal, claim: Claim) -> Result<Verification> {
    let config = payments.ledger.config();
    let reader = Reader::new(payments, &config, principal)?;
    let network = reader.network(claim.network.as_deref())?;
    let context = rails::context(&config.settings, network)?;
    let token = known_token(&context, &claim.token)?;
    if claim.amount.to_base(token.decimals)?.is_zero() {
        return Err(Error::invalid("the amount is zero").hint("give an amount above zero"));
    }
    let to = match &claim.to {
        Some(typed) => reader.account(network, typed).await?,
        None => context.account_of(&reader.payer.wallet)?,
    };
    let sender = match &claim.from {
        Some(typed) => Some(reader.account(network, typed).await?),
        None => None,
    };
    let chain = payments.networks.trusted(network)?;
    let contract = context.rail.token_of(&token.asset.id);
    if let Some(contract) = &contract
        && !token.checked
    {
        chain.check_decimals(contract, token.decimals).await?;
    }

    let found = chain.received(&claim.hash, &to, contract.as_ref()).await?;
    let unseen = Verification {
        verified: false,
        is_final: false,
        problem: Some(format!("no block of {} has the transaction, or not yet", network.key())),
        network: network.key().into(),
        hash: claim.hash.trim().into(),
        to: context.show(&to),
        asset: token.symbol.clone(),
        received: Amount::ZERO,
        senders: Vec::new(),
        block_number: None,
        time: None,
    };
    let Some(received) = found else { return Ok(unseen) };
    let paid = Amount::from_base(received.net(sender.as_ref()), token.decimals);
    let mut problem = problem(&claim, &received, paid, &token.symbol, &unseen.to);
    if sender.is_none() && is_from_own_treasury(&context, &to, &received) {
        problem = Some(FROM_TREASURY.into());
    }
    Ok(Verification {
        verified: problem.is_none(),
        is_final: received.is_final,
        problem,
        received: Amount::from_base(received.net(None), token.decimals),
        senders: senders(&context, &received),
        block_number: Some(received.block),
        time: received.timestamp.and_then(|seconds| Timestamp::from_second(seconds).ok()),
        hash: received.hash,
        ..unseen
    })
}
