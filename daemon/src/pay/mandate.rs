//! Payments under a mandate enter as cleared ones. The follower takes each through the same decision as any other.

use agentpay_ledger::{Mandate, Payment, ScheduleState, Settings, Tx};
use agentpay_policy::{Asset, Payer, Quorum};
use agentpay_protocol::admin::Role;
use agentpay_protocol::call::{Labels, Operation, Quantity, Spend};
use agentpay_protocol::view::ApprovalStatus;
use agentpay_protocol::{Amount, Code, Error, Result};
use jiff::Timestamp;
use uuid::Uuid;

use super::resolve::resolve;
use crate::approval::has_enough;

/// A transfer that is known by addresses, so that no later change of a name can redirect it.
pub struct Transfer<'a> {
    pub asset: &'a Asset,
    pub to: &'a str,
    pub amount: Amount,
    pub labels: Labels,
}

impl Transfer<'_> {
    pub fn draft(
        self,
        settings: &Settings,
        payer: Payer,
        agent: Option<Uuid>,
        now: Timestamp,
    ) -> Result<Payment> {
        let (to, amount) = (self.to.to_owned(), Quantity::Units(self.amount));
        let operation = match agentpay_chain::address::token_address(&self.asset.id) {
            Some(token) => Operation::Transfer { token: token.to_string(), to, amount },
            None => Operation::TransferNative { to, amount },
        };
        resolve(
            settings,
            payer,
            agent,
            Spend { broadcast: true, labels: self.labels, ..Spend::new(&self.asset.network, operation) },
            now,
        )
    }
}

/// Whether people have already agreed to all that the rules now ask for. The admin's own orders fill no seat of a quorum.
pub fn covers(tx: &Tx, payment: &Payment, quorums: &[Quorum]) -> Result<bool> {
    Ok(match &payment.mandate {
        Some(Mandate::Schedule { .. } | Mandate::TopUp { .. }) => quorums.is_empty(),
        Some(Mandate::Batch { approval: Some(id), .. }) => tx.proposal(*id)?.is_some_and(|proposal| {
            let is_current =
                proposal.status == ApprovalStatus::Approved && tx.now < proposal.approval.expires_at;
            is_current && has_enough(&tx.config().settings, &proposal.approval, quorums, Role::Approver)
        }),
        Some(Mandate::Batch { approval: None, .. }) | None => false,
    })
}

pub fn require_standing(settings: &Settings, payment: &Payment) -> Result<()> {
    let stands = match &payment.mandate {
        Some(Mandate::Schedule { id, .. }) => {
            settings.schedules.iter().any(|it| it.id == *id && it.state == ScheduleState::Active)
        }
        Some(Mandate::TopUp { watch }) => {
            settings.watches.iter().any(|it| it.id() == *watch && it.top_up.is_some())
        }
        Some(Mandate::Batch { .. }) | None => true,
    };
    if stands {
        Ok(())
    } else {
        Err(Error::new(Code::Cancelled, "it was paused or cancelled before it was signed"))
    }
}
