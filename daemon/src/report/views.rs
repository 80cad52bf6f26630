//! Payments and approval requests as clients see them.

use agentpay_chain::address::canonical;
use agentpay_chain::http::redact;
use agentpay_ledger::{Intention, Payment, Settings, Signed, Stage, Tx};
use agentpay_policy::{Quorum, Usage};
use agentpay_protocol::call::{Direction, Labels};
use agentpay_protocol::view::{self, ApprovalPayment, ApprovalRequest, ApprovalStatus, Status};
use agentpay_protocol::{Error, Result, Wei};
use alloy_primitives::hex;
use jiff::Timestamp;

use super::budget;
use crate::pay::plan::{self, Plan};
use crate::pay::price;

/// `r`, `s` and a `v` of 27 or 28, as contracts and libraries take it.
pub fn signature_hex(signed: &Signed) -> String {
    let mut bytes = signed.signature.clone();
    bytes.last_mut().into_iter().for_each(|parity| *parity += 27);
    hex::encode_prefixed(bytes)
}

fn transaction(settings: &Settings, payment: &Payment) -> Option<view::Transaction> {
    let mined = payment
        .mined
        .as_ref()
        .and_then(|mined| payment.versions().find(|(index, ..)| *index == mined.attempt));
    let newest = || payment.versions().rfind(|(_, attempt, _)| attempt.intention == Intention::Pay);
    let (_, attempt, signed) = mined.or_else(newest)?;
    let network = settings.network(&payment.action.network);
    let explorer = network.and_then(|network| network.explorer_url.as_ref());
    Some(view::Transaction {
        nonce: attempt.nonce?,
        tx_type: if attempt.price.legacy { 0 } else { *signed.raw.first()? },
        gas_limit: attempt.price.gas_limit,
        max_fee_per_gas_wei: attempt.price.max_fee_per_gas,
        max_priority_fee_per_gas_wei: attempt.price.max_priority_fee_per_gas,
        max_cost_wei: Wei(price::max_cost(&attempt.price)),
        hash: signed.hash.clone(),
        hashes: payment.versions().map(|(.., signed)| signed.hash.clone()).collect(),
        raw_hex: hex::encode_prefixed(&signed.raw),
        signature_hex: signature_hex(signed),
        offered: payment
            .versions()
            .next_back()
            .is_some_and(|(_, newest, _)| newest.offered || newest.refused)
            || payment.mined.is_some(),
        rpc_url: payment
            .rpc_url
            .as_ref()
            .or(network.and_then(|network| network.rpc_urls.first()))
            .map(|url| redact(url)),
        explorer_url: explorer.map(|explorer| format!("{explorer}/tx/{}", signed.hash)),
    })
}

fn authorization(payment: &Payment) -> Result<Option<view::Authorization>> {
    let signed = payment
        .attempts
        .first()
        .filter(|attempt| attempt.nonce.is_none())
        .and_then(|attempt| attempt.signed.as_ref());
    let Some(signed) = signed else { return Ok(None) };
    let Plan::Signature { typed_data, authorization, .. } = plan::of(payment)? else { return Ok(None) };
    let valid_until = authorization.and_then(|it| Timestamp::from_second(it.deadline.try_into().ok()?).ok());
    Ok(Some(view::Authorization {
        signature_hex: signature_hex(signed),
        digest: signed.hash.clone(),
        typed_data,
        valid_until,
    }))
}

pub fn payment_view(settings: &Settings, payment: &Payment) -> Result<view::Payment> {
    let wallet = &payment.action.payer.wallet;
    let waiting =
        payment.approval.as_ref().filter(|_| matches!(payment.stage(), Stage::Waiting | Stage::Cleared));
    let agent_name = |id| settings.agent(id).map_or_else(|| id.to_string(), |agent| agent.name.clone());
    Ok(view::Payment {
        payment_id: payment.id,
        status: payment.status,
        is_final: payment.is_final,
        revision: payment.revision,
        summary: payment.summary.clone(),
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
        internal: payment.action.legs.first().is_some_and(|leg| settings.wallet(&leg.recipient).is_some()),
        mandate: payment.mandate.as_ref().map(|mandate| serde_json::json!(mandate)),
        approval_reasons: payment.approval.iter().flat_map(|approval| approval.reasons.clone()).collect(),
        needs_quorum: waiting.is_some_and(|approval| !approval.quorums.is_empty()),
        cancel_requested: payment.cancel_requested,
        transaction: transaction(settings, payment),
        authorization: if payment.purchase.is_some() { None } else { authorization(payment)? },
        purchase: crate::fetch::purchase::view(payment)?,
        receipt: payment.mined.as_ref().map(|mined| mined.receipt.clone()),
    })
}

pub fn approval_status(payment: &Payment, now: Timestamp) -> ApprovalStatus {
    let overdue = payment.approval.as_ref().is_some_and(|approval| approval.expires_at <= now);
    match payment.status {
        Status::PendingApproval | Status::Approved if overdue => ApprovalStatus::Expired,
        Status::PendingApproval => ApprovalStatus::Pending,
        Status::Approved => ApprovalStatus::Approved,
        _ if payment.attempts.iter().any(|attempt| attempt.signed.is_some()) || !payment.is_final => {
            ApprovalStatus::Completed
        }
        Status::Expired => ApprovalStatus::Expired,
        _ => ApprovalStatus::Rejected,
    }
}

pub fn approval_view(tx: &Tx, payment: &Payment) -> Result<ApprovalRequest> {
    let config = tx.config();
    let (settings, status) = (&config.settings, approval_status(payment, tx.now));
    let Some(approval) = &payment.approval else {
        return Err(Error::internal("the payment asked nobody"));
    };
    let recipient = payment.summary.counterparty.parse().map(canonical).map_err(Error::internal)?;
    let standing = payment.action.legs.first().and_then(|leg| tx.standing(&payment.action.payer, leg).ok());
    let recipient_is = match (
        settings.contacts.iter().find(|contact| contact.address == recipient),
        settings.wallet(&recipient),
    ) {
        (Some(contact), _) => format!("contact {}", contact.name),
        (_, Some(wallet)) => format!("your wallet {}", wallet.name),
        _ if standing.is_some_and(|standing| standing.paid_before) => "paid before".into(),
        _ => "new".into(),
    };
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
            agent: approval.intent["agent"].as_str().unwrap_or_default().into(),
            agent_key_id: payment.agent.unwrap_or_default(),
            recipient: payment.summary.counterparty.clone(),
            recipient_is,
            summary: payment.summary.clone(),
            broadcast: payment.will_be_sent(),
            max_fee: serde_json::from_value(approval.intent["max_fee"].clone()).map_err(Error::internal)?,
            fee_asset: settings
                .network(&payment.action.network)
                .map(|network| network.native_symbol.clone())
                .unwrap_or_default(),
            labels: payment.labels.clone(),
            budget_after: if status == ApprovalStatus::Pending {
                budget::after(tx, &payment.action)?
            } else {
                Vec::new()
            },
        }),
    })
}
