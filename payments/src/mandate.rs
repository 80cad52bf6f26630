//! Payments under a mandate enter as cleared ones, and then meet the same decision as any other.

use agentpay_ledger::{Mandate, Payment, ScheduleState, Settings, Tx};
use agentpay_policy::{Asset, Consent, Member, Payer};
use agentpay_protocol::admin::Role;
use agentpay_protocol::call::{Labels, Operation, Quantity, Spend};
use agentpay_protocol::view::ApprovalStatus;
use agentpay_protocol::{Amount, Code, Error, Result};
use agentpay_rail::Rails;
use jiff::Timestamp;
use uuid::Uuid;

use crate::resolve::resolve_drawing;
use crate::votes;

/// Top-ups spend from the treasury wallet's budgets as if they were an agent of this name.
const TOP_UPS: &str = "top-ups";

pub fn top_up_payer(wallet: &str) -> Payer {
    Payer { wallet: wallet.into(), lineage: vec![Member { agent: TOP_UPS.into(), groups: Vec::new() }] }
}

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
        rails: Rails,
        settings: &Settings,
        payer: Payer,
        agent: Option<Uuid>,
        now: Timestamp,
    ) -> Result<Payment> {
        let to = self.to.to_owned();
        let amount = Quantity::Units(self.amount);
        let operation = match rails.of(&self.asset.network)?.token_of(&self.asset.id) {
            Some(token) => Operation::Transfer { token: token.into(), to, amount },
            None => Operation::TransferNative { to, amount },
        };
        let spend =
            Spend { broadcast: true, labels: self.labels, ..Spend::new(&self.asset.network, operation) };
        resolve_drawing(rails, settings, payer, agent, spend, now)
    }
}

/// Who has agreed to the payment beforehand. The admin's own orders count as the password does.
pub(crate) fn consent(tx: &Tx, payment: &Payment) -> Result<Consent> {
    if payment.action.outdated_name.is_some() {
        return Ok(Consent::default());
    }
    if matches!(payment.mandate, Some(Mandate::Schedule { .. } | Mandate::TopUp { .. })) {
        return Ok(Consent { signers: Vec::new(), by_password: true });
    }
    if let Some((id, _)) = payment.step_of() {
        let head = tx.payment(id)?;
        return match &head.approval {
            Some(approval) => Ok(votes::consent(&tx.config().settings, approval, Role::Approver)),
            None => consent(tx, &head),
        };
    }
    if let Some(Mandate::Batch { approval: Some(id), .. }) = payment.mandate
        && let Some(proposal) = tx.proposal(id)?
        && proposal.status == ApprovalStatus::Approved
        && tx.now < proposal.approval.expires_at
    {
        return Ok(votes::consent(&tx.config().settings, &proposal.approval, Role::Approver));
    }
    Ok(Consent::default())
}

pub(crate) fn require_in_force(settings: &Settings, payment: &Payment) -> Result<()> {
    let is_in_force = match &payment.mandate {
        Some(Mandate::Schedule { id, .. }) => settings
            .schedules
            .iter()
            .any(|schedule| schedule.id == *id && schedule.state == ScheduleState::Active),
        Some(Mandate::TopUp { watch: id }) => {
            settings.watches.iter().any(|watch| watch.id() == *id && watch.top_up.is_some())
        }
        // A bill cannot be cancelled while its payment is cleared.
        Some(Mandate::Batch { .. } | Mandate::Bill { .. } | Mandate::Step { .. } | Mandate::Refill)
        | None => true,
    };
    if !is_in_force {
        return Err(Error::new(Code::Cancelled, "it was paused or cancelled before it was signed"));
    }
    Ok(())
}
