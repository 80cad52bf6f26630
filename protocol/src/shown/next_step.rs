//! What an agent should do about a payment or a request that is not finished. Every surface takes its
//! advice from here, and the advice names only what an agent itself may run.

use uuid::Uuid;

use crate::family::Family;
use crate::fetch::Outcome;
use crate::view::{ApprovalRequest, ApprovalStatus, Payment, Status};

const NOT_FAILED: &str = "It has not failed, so do not pay in another way.";

/// Who reads the advice, and so whether it names commands, tools or routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Shell,
    Mcp,
    Http,
}

impl Caller {
    fn wait(self, id: Uuid) -> String {
        match self {
            Self::Shell => format!("`agentpay payment wait {id}`"),
            Self::Mcp => "the `payment` tool and wait_seconds".into(),
            Self::Http => "`GET /v1/payments/{payment_id}?wait_seconds=50`".into(),
        }
    }

    fn execute(self, id: Uuid) -> String {
        match self {
            Self::Shell => format!("`agentpay payment execute {id}`"),
            Self::Mcp => "the action `execute`".into(),
            Self::Http => "`POST /v1/payments/{payment_id}/execute`".into(),
        }
    }

    fn cancel(self, id: Uuid) -> String {
        match self {
            Self::Shell => format!("`agentpay payment cancel {id}`"),
            Self::Mcp => "the action `cancel`".into(),
            Self::Http => "`POST /v1/payments/{payment_id}/release`".into(),
        }
    }

    fn wait_for_request(self, id: Uuid) -> String {
        match self {
            Self::Shell => format!("`agentpay approval wait {id}`"),
            Self::Mcp => "the lookup `approval` and wait_seconds".into(),
            Self::Http => "`GET /v1/approvals/{approval_request_id}?wait_seconds=50`".into(),
        }
    }

    fn repeat_batch(self) -> &'static str {
        match self {
            Self::Shell => "run the same `agentpay batch` command again",
            Self::Mcp | Self::Http => "repeat the same `batch` call",
        }
    }

    fn repeat(self) -> &'static str {
        match self {
            Self::Shell => "run the same command again",
            Self::Mcp | Self::Http => "repeat the same call, with the same idempotency key,",
        }
    }
}

pub(super) fn while_waiting_for_approval(payment: &Payment, caller: Caller) -> String {
    let id = payment.payment_id;
    let then = if payment.reserved {
        format!("Once it is approved, pay it with {}.", caller.execute(id))
    } else if payment.purchase.is_some() {
        format!("Once it is approved, {} to get the answer.", caller.repeat())
    } else if payment.broadcast {
        format!("It is sent as soon as it is approved. Follow it with {}.", caller.wait(id))
    } else {
        format!("Once it is approved, {}", how_to_have_it_signed(id, caller))
    };
    format!("A person must approve this. {NOT_FAILED} {then}")
}

fn how_to_have_it_signed(id: Uuid, caller: Caller) -> String {
    match caller {
        Caller::Shell => format!("get its signature with {}.", caller.wait(id)),
        Caller::Mcp | Caller::Http => format!("{} to get its signature.", caller.repeat()),
    }
}

fn once_approved(payment: &Payment, caller: Caller) -> String {
    let id = payment.payment_id;
    if payment.reserved {
        let (execute, cancel) = (caller.execute(id), caller.cancel(id));
        return format!("Nothing is paid yet. Pay it with {execute}, or free its budget with {cancel}.");
    }
    if payment.purchase.is_some() {
        return format!("The price is approved. Now {} to get the answer.", caller.repeat());
    }
    if payment.broadcast {
        return format!("It waits to be signed and sent. {NOT_FAILED} Follow it with {}.", caller.wait(id));
    }
    format!("It is approved. Now {}", how_to_have_it_signed(id, caller))
}

fn once_signed(payment: &Payment, caller: Caller) -> Option<String> {
    let id = payment.payment_id;
    if payment.is_in_flight() {
        let wait = caller.wait(id);
        return Some(format!(
            "The money is in flight, and the daemon delivers it. {NOT_FAILED} Follow it with {wait}."
        ));
    }
    if let Some(purchase) = &payment.purchase {
        if purchase.outcome == Outcome::Delivered {
            return Some("Nothing is left to do: the seller has answered, and collects the price.".into());
        }
        if payment.call_id.is_some() && matches!(purchase.http_status, Some(200..300)) {
            return Some("The answer has not come in full. What has arrived is paid for.".into());
        }
        if payment.cancel_requested {
            return Some(while_cancelling(id, caller));
        }
        if payment.broadcast && payment.call_id.is_none() {
            let repeat = caller.repeat();
            return Some(format!("It is not mined yet. {NOT_FAILED} To get the answer, {repeat} later."));
        }
        let mut advice = String::from("The seller gave no good answer, and can still collect the price.");
        advice.push_str(" Do not pay in another way.");
        // Without a key, the same request may be a new payment.
        if payment.idempotency_key.is_some() {
            advice
                .push_str(&format!(" You may {} to try once more. That cannot pay twice.", caller.repeat()));
        }
        if payment.transaction.is_some() && payment.call_id.is_none() {
            advice.push_str(&format!(" Its transaction never expires. End it with {}.", caller.cancel(id)));
        }
        return Some(advice);
    }
    if payment.authorization.is_some() {
        let advice = "Give the signature to its spender. It holds budget until it is used or expires.";
        return payment.holds_budget.then(|| advice.into());
    }
    if payment.summary.family() == Family::Solana {
        return Some(until_it_expires(payment, caller));
    }
    if payment.cancel_requested {
        return Some(while_cancelling(id, caller));
    }
    if payment.failure.is_some() {
        return Some(format!(
            "It was not paid, but its signature can still be mined. End it with {} before you pay again.",
            caller.cancel(id)
        ));
    }
    if payment.broadcast || payment.status == Status::Broadcast {
        return Some(while_unmined(id, caller));
    }
    Some(format!("Send the signed transaction yourself, or free its budget with {}.", caller.cancel(id)))
}

fn while_cancelling(id: Uuid, caller: Caller) -> String {
    let wait = caller.wait(id);
    format!("It may still be paid until another transaction on its nonce is mined. Follow it with {wait}.")
}

/// Nothing can replace a Solana transaction. It lands, or its blockhash expires.
fn until_it_expires(payment: &Payment, caller: Caller) -> String {
    let wait = caller.wait(payment.payment_id);
    if payment.cancel_requested || payment.failure.is_some() {
        return format!(
            "It can still be paid until its blockhash expires, in about a minute. \
             Follow it with {wait} before you pay again."
        );
    }
    if payment.broadcast || payment.status == Status::Broadcast {
        return format!("It has not landed yet. {NOT_FAILED} Follow it with {wait}.");
    }
    "Send the signed transaction yourself. If it expires unsent, its budget is freed.".into()
}

fn while_unmined(id: Uuid, caller: Caller) -> String {
    let advice = format!("It is not mined yet. {NOT_FAILED} Follow it with {}.", caller.wait(id));
    match caller {
        Caller::Shell => {
            format!("{advice} If it is stuck, raise its fee with `agentpay payment speed-up {id}`.")
        }
        Caller::Mcp => format!("{advice} If it is stuck, raise its fee with the action `speed_up`."),
        Caller::Http => advice,
    }
}

/// `None` once the payment has been made or has failed for good.
pub fn next_step(payment: &Payment, caller: Caller) -> Option<String> {
    if payment.is_final {
        return None;
    }
    match payment.status {
        Status::PendingApproval => Some(while_waiting_for_approval(payment, caller)),
        Status::Approved => Some(once_approved(payment, caller)),
        Status::Signed | Status::Broadcast => once_signed(payment, caller),
        Status::Confirmed
        | Status::Reverted
        | Status::Cancelled
        | Status::Denied
        | Status::Rejected
        | Status::Expired => None,
    }
}

/// For a raise, a contact, a schedule or a batch that waits for a person, or that a person has approved.
pub fn request_next_step(request: &ApprovalRequest, caller: Caller) -> Option<String> {
    let is_batch = request.intent["type"] == "batch";
    let wait = caller.wait_for_request(request.id);
    let repeat = caller.repeat_batch();
    match request.status {
        ApprovalStatus::Pending if is_batch => Some(format!(
            "A person must approve this. {NOT_FAILED} Wait with {wait}, and then {repeat}. \
             It pays each row once."
        )),
        ApprovalStatus::Pending => {
            Some(format!("A person must approve this. It has not failed. Follow it with {wait}."))
        }
        ApprovalStatus::Approved if is_batch => {
            Some(format!("The batch is approved. To pay its rows, {repeat}."))
        }
        ApprovalStatus::Approved => {
            Some(format!("It is approved. Follow the payment with {}.", caller.wait(request.id)))
        }
        ApprovalStatus::Completed | ApprovalStatus::Rejected | ApprovalStatus::Expired => None,
    }
}

/// For a batch that has rows which are sent and not mined.
pub fn batch_next_step(caller: Caller) -> String {
    let repeat = caller.repeat_batch();
    format!("Some rows are not mined yet. To follow them, {repeat}. It pays no row twice.")
}
