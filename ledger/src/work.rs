//! Work of several steps. One payment, its head, is decided for all, and each step becomes a payment.

use agentpay_policy::Action;
use agentpay_protocol::Result;
use agentpay_protocol::cctp::{Attested, Crossing};
use agentpay_protocol::view::Status;
use rusqlite::params;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Lane, Mandate, Payment, Tx};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepRole {
    /// Before the head, which draws on it. Only its fee counts.
    Allowance,
    /// Before the head, for which it gets the money. It counts as a payment, and may have steps of its own.
    Funding,
    /// After the head, which cannot be undone. It is made again until the chain shows it.
    Completion,
    /// After the head, whatever came of that. It zeroes what is left of the allowance.
    Cleanup,
}

impl StepRole {
    pub fn is_before_head(self) -> bool {
        matches!(self, Self::Allowance | Self::Funding)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Pending,
    /// A completion is in a block that is not final.
    Mined,
    /// Nothing is left to do about it.
    Done,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct WorkStep {
    pub role: StepRole,
    /// It holds the step's budget until the step has a payment.
    pub draft: Payment,
    /// What the step pays out, which the head has counted. The rules of the step's network judge it too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delivers: Option<Action>,
    /// For a clean-up: a head that goes through leaves nothing to zero.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub only_if_unpaid: bool,
    /// Its newest one.
    pub payment: Option<Uuid>,
    /// That payment's, as last read.
    pub status: Option<Status>,
    pub tx_hash: Option<String>,
    pub progress: Progress,
    /// Why a completion has no payment under way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waits_for: Option<String>,
}

impl WorkStep {
    pub fn new(role: StepRole, draft: Payment) -> Self {
        Self {
            role,
            draft,
            delivers: None,
            only_if_unpaid: false,
            payment: None,
            status: None,
            tx_hash: None,
            progress: Progress::Pending,
            waits_for: None,
        }
    }

    pub fn is_unstarted(&self) -> bool {
        self.payment.is_none() && self.progress == Progress::Pending
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WorkState {
    /// It has not been allowed yet.
    Planned,
    Open,
    Ended,
}

/// A bridge's terms, and what has been learnt since its burn.
#[derive(Clone, Serialize, Deserialize)]
pub struct Transit {
    pub crossing: Crossing,
    /// The newest. With it, the mint does not depend on the attestation service any more.
    pub attested: Option<Attested>,
    /// The block by which somebody else was seen to have minted.
    pub minted_by: Option<u64>,
    /// How many payments its completion has had.
    pub tries: u32,
}

impl Transit {
    pub fn new(crossing: Crossing) -> Self {
        Self { crossing, attested: None, minted_by: None, tries: 0 }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Work {
    /// In the order in which they are made.
    pub steps: Vec<WorkStep>,
    pub state: WorkState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transit: Option<Transit>,
}

impl Work {
    pub fn new(steps: Vec<WorkStep>) -> Self {
        Self { steps, state: WorkState::Planned, transit: None }
    }
}

impl Payment {
    pub fn steps(&self) -> &[WorkStep] {
        self.work.as_ref().map_or(&[], |work| &work.steps)
    }

    pub fn steps_mut(&mut self) -> &mut [WorkStep] {
        match &mut self.work {
            Some(work) => &mut work.steps,
            None => &mut [],
        }
    }

    pub fn has_open_work(&self) -> bool {
        self.work.as_ref().is_some_and(|work| work.state == WorkState::Open)
    }

    /// Whether a step must be done before it can be signed.
    pub fn waits_for_steps(&self) -> bool {
        self.steps().iter().any(|step| step.role.is_before_head() && step.progress != Progress::Done)
    }

    pub fn completion(&self) -> Option<&WorkStep> {
        self.steps().iter().find(|step| step.role == StepRole::Completion)
    }

    pub fn completion_mut(&mut self) -> Option<&mut WorkStep> {
        self.steps_mut().iter_mut().find(|step| step.role == StepRole::Completion)
    }

    pub fn transit(&self) -> Option<&Transit> {
        self.work.as_ref()?.transit.as_ref()
    }

    pub fn transit_mut(&mut self) -> Option<&mut Transit> {
        self.work.as_mut()?.transit.as_mut()
    }

    /// The hash of its transaction, if that has succeeded and was no cancellation.
    pub fn gone_through_in(&self) -> Option<&str> {
        let receipt = &self.mined.as_ref()?.receipt;
        (receipt.success && self.status != Status::Cancelled).then_some(&receipt.tx_hash)
    }

    /// Whether its money has left, and its completion has not delivered that yet.
    pub fn is_in_flight(&self) -> bool {
        let is_pending = self.completion().is_some_and(|step| step.progress == Progress::Pending);
        self.status == Status::Confirmed && is_pending
    }

    /// Whether it is final together with its completion.
    pub fn is_wholly_final(&self) -> bool {
        let is_open = self.completion().is_some_and(|step| step.progress != Progress::Done);
        self.is_final && !(self.status == Status::Confirmed && is_open)
    }

    /// The head whose step it is, with its role there.
    pub fn step_of(&self) -> Option<(Uuid, StepRole)> {
        match self.mandate {
            Some(Mandate::Step { of, role }) => Some((of, role)),
            _ => None,
        }
    }
}

impl Tx<'_> {
    /// The heads of all open work, oldest first.
    pub fn open_works(&self) -> Result<Vec<Uuid>> {
        self.rows("SELECT id FROM works ORDER BY id", [], |row| row.get(0).map(Uuid::from_bytes))
    }

    pub fn open_works_in_lane(&self, lane: &Lane) -> Result<Vec<Uuid>> {
        let query = "SELECT id FROM works WHERE wallet = ?1 AND network = ?2 ORDER BY id";
        self.rows(query, (&lane.wallet, &lane.network), |row| row.get(0).map(Uuid::from_bytes))
    }

    pub fn count_open_works(&self, root: &str) -> Result<u32> {
        let count = self.row("SELECT count(*) FROM works WHERE root = ?1", [root], |row| row.get(0))?;
        Ok(count.unwrap_or(0))
    }

    /// Keeps the list of open work, and wakes the lane of a head when it or one of its steps changes.
    pub(crate) fn note_work_of(&mut self, payment: &Payment) -> Result<()> {
        if let Some((head, _)) = payment.step_of() {
            let lane = self.payment(head)?.lane();
            self.committed.lanes.push((lane, true));
            self.committed.works_changed = true;
        }
        if payment.work.is_none() {
            return Ok(());
        }
        let lane = payment.lane();
        if payment.has_open_work() {
            let row = params![payment.id.as_bytes(), lane.wallet, lane.network, payment.action.payer.root()];
            self.execute("INSERT OR IGNORE INTO works VALUES (?1, ?2, ?3, ?4)", row)?;
            self.committed.lanes.push((lane, true));
            self.committed.works_changed = true;
        } else {
            self.execute("DELETE FROM works WHERE id = ?1", params![payment.id.as_bytes()])?;
        }
        Ok(())
    }
}
