//! Payments and approval requests as clients see them.

use agentpay_ledger::{Attempt, Payment, Settings, Signed, Stage, Tx};
use agentpay_payments::{approval, cctp, swap_terms, work};
use agentpay_policy::{Quorum, Usage};
use agentpay_protocol::attempt::Intention;
use agentpay_protocol::call::{Direction, Labels};
use agentpay_protocol::guard::Guard;
use agentpay_protocol::intent::PaymentIntent;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::view::{self, ApprovalPayment, ApprovalRequest, ApprovalStatus, Status};
use agentpay_protocol::{Error, Result, Wei};
use agentpay_rpc::redact;
use alloy_primitives::hex;
use jiff::Timestamp;
use serde::Deserialize;

use super::budget;
use super::channels::channel_view;
use super::heading::fee_symbol;
use super::purchase::{purchase_view, valid_until};
use crate::rails::RAILS;

const ECDSA_SIGNATURE_BYTES: usize = 65;

/// For ECDSA, `r`, `s` and a `v` of 27 or 28, as contracts and libraries take it.
pub fn signature_hex(signed: &Signed) -> String {
    let mut bytes = signed.signature.clone();
    if bytes.len() == ECDSA_SIGNATURE_BYTES {
        bytes[ECDSA_SIGNATURE_BYTES - 1] += 27;
    }
    hex::encode_prefixed(bytes)
}

/// The version that was mined, or else the newest that pays.
fn shown_version(payment: &Payment) -> Option<(&Attempt, &Signed)> {
    let mined = payment.mined.as_ref().map(|mined| mined.attempt);
    let mut shown = payment.versions().find(|(index, ..)| Some(*index) == mined);
    if shown.is_none() {
        shown = payment.versions().rfind(|(_, attempt, _)| attempt.intention == Intention::Pay);
    }
    let (_, attempt, signed) = shown?;
    Some((attempt, signed))
}

fn user_operation(payment: &Payment, attempt: &Attempt, signed: &Signed) -> Option<view::UserOperation> {
    let (true, Guard::Expiring { until }) = (payment.plan.as_ref()?.is_user_operation(), attempt.guard)
    else {
        return None;
    };
    let valid_until = Timestamp::from_second(until.try_into().ok()?).ok()?;
    Some(view::UserOperation { hash: signed.hash.clone(), valid_until })
}

fn transaction(settings: &Settings, payment: &Payment) -> Option<view::Transaction> {
    let (attempt, signed) = shown_version(payment)?;
    let (_, newest, _) = payment.versions().next_back()?;
    let network = settings.network(&payment.action.network);
    let rpc_url = payment.rpc_url.as_ref().or(network.and_then(|network| network.rpc_urls.first()));
    let price = attempt.price;
    let first_byte = *signed.raw.first()?;
    let user_operation = user_operation(payment, attempt, signed);
    let bundle =
        payment.mined.as_ref().filter(|_| user_operation.is_some()).map(|mined| &mined.receipt.tx_hash);
    let on_chain_as = if user_operation.is_some() { bundle } else { Some(&signed.hash) };
    let (nonce, tx_type, last_valid_block_height) = match attempt.guard {
        _ if user_operation.is_some() => (0, 0, None),
        Guard::Sequence { nonce } => (nonce, if price.legacy { 0 } else { first_byte }, None),
        Guard::Expiring { until } if payment.purchase.is_none() => (0, 0, Some(until)),
        Guard::Expiring { .. } | Guard::Unfollowed => return None,
    };
    Some(view::Transaction {
        nonce,
        tx_type,
        gas_limit: price.gas_limit,
        max_fee_per_gas_wei: price.max_fee_per_gas,
        max_priority_fee_per_gas_wei: price.max_priority_fee_per_gas,
        max_cost_wei: Wei(
            network.map_or(price.max_cost(), |network| network.fee_as_charged(price.max_cost()))
        ),
        hash: bundle.unwrap_or(&signed.hash).clone(),
        hashes: payment.versions().map(|(.., signed)| signed.hash.clone()).collect(),
        raw_hex: hex::encode_prefixed(&signed.raw),
        signature_hex: signature_hex(signed),
        offered: newest.offered || newest.refused || payment.mined.is_some(),
        rpc_url: rpc_url.map(|url| redact(url)),
        explorer_url: network.zip(on_chain_as).and_then(|(network, hash)| network.transaction_url(hash)),
        last_valid_block_height,
        user_operation,
    })
}

/// The signature of a purchase or a sign-in is for its seller alone.
fn authorization(payment: &Payment) -> Option<view::Authorization> {
    if payment.action.sign_in.is_some() {
        return None;
    }
    let (Some(Plan::Signature { typed_data, authorization, .. }), None) = (&payment.plan, &payment.purchase)
    else {
        return None;
    };
    let signed = payment.attempts().first()?.signed.as_ref()?;
    Some(view::Authorization {
        signature_hex: signature_hex(signed),
        digest: signed.hash.clone(),
        typed_data: typed_data.clone(),
        valid_until: authorization.as_ref().and_then(valid_until),
    })
}

fn is_internal(settings: &Settings, payment: &Payment) -> bool {
    let legs = &payment.action.legs;
    let is_direct = !legs.is_empty() && payment.action.collector.is_none();
    is_direct && legs.iter().all(|leg| settings.wallet(&leg.recipient).is_some())
}

pub fn payment_view(settings: &Settings, payment: &Payment) -> Result<view::Payment> {
    let wallet = &payment.action.payer.wallet;
    let waiting =
        payment.approval.as_ref().filter(|_| matches!(payment.stage(), Stage::Waiting | Stage::Cleared));
    let agent_name = |id| settings.agent(id).map_or_else(|| id.to_string(), |agent| agent.name.clone());
    Ok(view::Payment {
        payment_id: payment.id,
        status: payment.shown_status(),
        is_final: payment.is_wholly_final(),
        revision: payment.revision,
        summary: payment.summary.clone(),
        value_usd: payment.action.value_usd(),
        payee_name: payment.named_payee.as_ref().map(|payee| payee.name.clone()),
        direction: if payment.summary.command == view::RECEIVE { Direction::In } else { Direction::Out },
        wallet: settings.wallet(wallet).map_or(wallet, |wallet| &wallet.name).clone(),
        agent: payment.agent.map(agent_name),
        agent_key_id: payment.agent,
        broadcast: payment.broadcast,
        holds_budget: payment.holds_budget(),
        created_at: payment.created_at,
        updated_at: payment.updated_at,
        labels: Labels { category: payment.shown_category().cloned(), ..payment.labels.clone() },
        note: payment.note.clone(),
        idempotency_key: payment.idempotency_key.clone(),
        replayed: false,
        possible_duplicate_of: payment.possible_duplicate_of,
        warnings: payment.warnings.clone(),
        failure: payment.failure.clone(),
        approval_request_id: payment.approval.as_ref().map(|_| payment.id),
        expires_at: payment
            .reserved_until
            .filter(|_| !payment.is_final)
            .or(waiting.map(|approval| approval.expires_at)),
        approval_url: payment.approval_url(settings),
        reserved: payment.awaits_execution && !payment.is_final,
        internal: is_internal(settings, payment),
        mandate: payment.mandate.as_ref().map(|mandate| serde_json::json!(mandate)),
        attachments: payment.attachments.clone(),
        swap: swap_terms::shown_swap(payment),
        steps: work::shown_steps(settings, payment),
        bridge: cctp::bridge_view(payment),
        approval_reasons: payment.approval.iter().flat_map(|approval| approval.reasons.clone()).collect(),
        needs_quorum: waiting.is_some_and(|approval| !approval.quorums.is_empty()),
        cancel_requested: payment.cancel_requested,
        transaction: transaction(settings, payment),
        authorization: authorization(payment),
        purchase: purchase_view(payment),
        channel: channel_view(payment),
        call_id: None,
        receipt: payment.mined.as_ref().map(|mined| mined.receipt.clone()),
        fee_asset: payment.action.fee_token().map(|token| token.symbol.clone()),
    })
}

/// A contact's name, or how well the wallet knows the recipient.
fn recipient_is(tx: &Tx, payment: &Payment) -> Result<String> {
    let settings = &tx.config().settings;
    let action = &payment.action;
    // A known first payee must not vouch for the others.
    if let Some((collector, _)) = &action.collector {
        return Ok(format!("paid through {}", RAILS.show_account(collector)));
    }
    if payment.purchase.is_some() && action.legs.len() > 1 {
        return Ok(format!("one of {} payees", action.legs.len()));
    }
    let network = payment.transit().map_or(&action.network, |transit| &transit.crossing.to.network);
    let recipient = RAILS.of(network)?.parse_account(&payment.summary.counterparty)?;
    if let Some(contact) = settings.contacts.iter().find(|contact| contact.address == recipient.as_str()) {
        return Ok(format!("contact {}", contact.name));
    }
    if let Some(wallet) = settings.wallet(recipient.as_str()) {
        return Ok(format!("your wallet {}", wallet.name));
    }
    let standing = action.legs.first().and_then(|leg| tx.standing(&action.payer, leg).ok());
    let was_paid = standing.is_some_and(|standing| standing.paid_before);
    Ok(if was_paid { "paid before" } else { "new" }.into())
}

pub fn approval_view(tx: &Tx, payment: &Payment) -> Result<ApprovalRequest> {
    let settings = &tx.config().settings;
    let status = approval::status_of(payment, tx.now);
    let Some(approval) = &payment.approval else {
        return Err(Error::internal("the payment did not need approval"));
    };
    let intent = PaymentIntent::deserialize(&approval.intent).map_err(Error::internal)?;
    let unsigned_failure = payment
        .failure
        .as_ref()
        .filter(|_| status == ApprovalStatus::Rejected && payment.status != Status::Rejected);
    Ok(ApprovalRequest {
        id: payment.id,
        status,
        created_at: payment.created_at,
        expires_at: approval.expires_at,
        reasons: approval.reasons.clone(),
        needs: approval.quorums.iter().map(Quorum::to_string).collect(),
        approved_by: approval.votes.iter().map(|vote| vote.by.clone()).collect(),
        rejection_reason: approval
            .rejection_reason
            .clone()
            .or(unsigned_failure.map(|why| why.message.clone())),
        intent: approval.intent.clone(),
        payment: Some(ApprovalPayment {
            payment_id: payment.id,
            agent: intent.agent.unwrap_or_default(),
            agent_key_id: payment.agent.unwrap_or_default(),
            recipient: payment.summary.counterparty.clone(),
            recipient_is: recipient_is(tx, payment)?,
            summary: payment.summary.clone(),
            value_usd: intent.value_usd,
            broadcast: payment.will_be_sent(),
            max_fee: intent.max_fee,
            fee_asset: fee_symbol(settings, payment).unwrap_or_default(),
            labels: payment.labels.clone(),
            budget_after: if status == ApprovalStatus::Pending {
                budget::after(tx, &payment.action)?
            } else {
                Vec::new()
            },
        }),
    })
}
