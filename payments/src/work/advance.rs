//! Moves open work on. It reads only the ledger, so a crash at any point loses nothing.

use std::collections::BTreeSet;

use agentpay_ledger::{Lane, Mandate, Payment, Progress, Stage, StepRole, Tx, WorkState, WorkStep};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::Slot;
use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use crate::ending;
use crate::errors::busy;
use crate::freeze::require_unfrozen;

const MAX_OPEN: u32 = 100;
/// A node may take this long to show what a step has done.
const LAG: SignedDuration = SignedDuration::from_secs(10);

fn slot_of(step: &WorkStep) -> Option<Slot> {
    if !matches!(step.role, StepRole::Allowance | StepRole::Cleanup) {
        return None;
    }
    step.draft.plan.as_ref()?.flows(&step.draft.account()).iter().find_map(Slot::set_by)
}

/// The allowances of one lane that are in use. An approval overwrites, so works on one slot take turns.
struct Turns(Vec<(Slot, Uuid)>);

impl Turns {
    fn read(tx: &Tx, lane: &Lane) -> Result<Self> {
        let mut turns = Vec::new();
        for head in tx.payments(&tx.open_works_in_lane(lane)?)? {
            let may_draw = matches!(head.stage(), Stage::Cleared | Stage::Sending);
            for step in head.steps().iter().filter(|step| step.payment.is_some()) {
                let is_in_use =
                    step.progress == Progress::Pending || (step.role.is_before_head() && may_draw);
                if is_in_use && let Some(slot) = slot_of(step) {
                    turns.push((slot, head.id));
                }
            }
        }
        Ok(Self(turns))
    }

    /// Says whether the step may begin.
    fn take(&mut self, head: Uuid, step: &WorkStep) -> bool {
        let Some(wanted) = slot_of(step) else { return true };
        if self.0.iter().any(|(slot, holder)| *slot == wanted && *holder != head) {
            return false;
        }
        self.0.push((wanted, head));
        true
    }
}

fn hold_steps(tx: &Tx, head: &mut Payment) -> Result<()> {
    for step in head.steps_mut().iter_mut().filter(|step| step.is_unstarted()) {
        tx.hold_budget(&mut step.draft)?;
        hold_steps(tx, &mut step.draft)?;
    }
    Ok(())
}

/// For a head that was just allowed. Its steps hold their budget from now on, and the caller saves it.
pub(crate) fn open(tx: &Tx, head: &mut Payment) -> Result<()> {
    let Some(work) = &mut head.work else { return Ok(()) };
    if work.state == WorkState::Planned && tx.count_open_works(head.action.payer.root())? >= MAX_OPEN {
        return Err(busy(format!("this agent has {MAX_OPEN} swaps and bridges under way")));
    }
    work.state = WorkState::Open;
    hold_steps(tx, head)
}

/// For a head that was just allowed and must wait. Its first step is written in the same commit.
pub(crate) fn start_steps(tx: &mut Tx, head: &mut Payment) -> Result<()> {
    tx.hold_budget(head)?;
    tx.save(head)?;
    advance(tx, head, &mut Turns::read(tx, &head.lane())?)
}

pub(crate) fn advance_lane(tx: &mut Tx, lane: &Lane) -> Result<()> {
    let mut heads = tx.payments(&tx.open_works_in_lane(lane)?)?;
    if heads.is_empty() {
        return Ok(());
    }
    // A clean-up gets its turn before the next allowance does.
    heads.sort_by_key(Payment::waits_for_steps);
    let mut turns = Turns::read(tx, lane)?;
    for head in &mut heads {
        advance(tx, head, &mut turns)?;
    }
    Ok(())
}

/// All that [`advance`] changes in a step.
type Mark = (Option<Uuid>, Option<Status>, Option<String>, Progress);

fn marks(head: &Payment) -> Vec<Mark> {
    head.steps().iter().map(|step| (step.payment, step.status, step.tx_hash.clone(), step.progress)).collect()
}

fn advance(tx: &mut Tx, head: &mut Payment, turns: &mut Turns) -> Result<()> {
    let before = marks(head);
    let failure = read_steps(tx, head)?;
    if head.stage() == Stage::Cleared {
        match failure {
            Some(why) => ending::deny(tx, head, why)?,
            None => start_next(tx, head, StepRole::is_before_head, turns)?,
        }
    }
    if head.mined.is_some() || head.is_final {
        skip_needless_steps(tx, head)?;
        if require_unfrozen(&tx.config().settings, &head.action.payer.wallet, None).is_ok() {
            start_next(tx, head, |role| role == StepRole::Cleanup, turns)?;
        }
    }
    let has_ended = head.is_final && head.steps().iter().all(|step| is_over(head, step));
    if has_ended {
        ending::release_steps(tx, head)?;
        if let Some(work) = &mut head.work {
            work.state = WorkState::Ended;
        }
    }
    if has_ended || marks(head) != before {
        tx.save(head)?;
    }
    Ok(())
}

/// For a head that is final. A step before it that is under way ends by itself.
fn is_over(head: &Payment, step: &WorkStep) -> bool {
    match step.role {
        StepRole::Allowance | StepRole::Funding => true,
        StepRole::Completion => step.progress == Progress::Done || head.gone_through_in().is_none(),
        StepRole::Cleanup => step.progress == Progress::Done,
    }
}

/// Notes how far each step's payment is. Returns why the head cannot be made, if one before it has failed.
fn read_steps(tx: &Tx, head: &mut Payment) -> Result<Option<Error>> {
    let mut failure = None;
    for step in head.steps_mut() {
        let Some(id) = step.payment else { continue };
        let payment = tx.payment(id)?;
        let status = payment.shown_status();
        step.status = Some(status);
        step.tx_hash = payment.mined.as_ref().map(|mined| mined.receipt.tx_hash.clone());
        // Only the chain shows how far a completion is, since anybody may make it.
        if step.role == StepRole::Completion || step.progress == Progress::Done {
            continue;
        }
        if status == Status::Confirmed {
            step.progress = Progress::Done;
        } else if let Some(mut why) = payment.failure {
            if step.role.is_before_head() {
                why.message = format!("the step to {} failed: {}", payment.summary.description, why.message);
                failure = Some(why);
            } else if why.code == Code::Frozen {
                // It begins anew after the thaw, as another payment.
                step.draft.id = Uuid::now_v7();
                step.draft.fingerprint = step.draft.id.to_string();
                (step.payment, step.status) = (None, None);
            } else {
                step.progress = Progress::Done;
            }
        }
    }
    Ok(failure)
}

/// A clean-up is needless where no allowance can be left.
fn skip_needless_steps(tx: &Tx, head: &mut Payment) -> Result<()> {
    let mut allowed = BTreeSet::new();
    for step in head.steps().iter().filter(|step| step.role == StepRole::Allowance) {
        let Some(id) = step.payment else { continue };
        let payment = tx.payment(id)?;
        if payment.guard.is_some() && !payment.is_void() {
            allowed.extend(slot_of(step));
        }
    }
    let is_paid = head.status == Status::Confirmed;
    for step in head.steps_mut() {
        let is_allowed = slot_of(step).is_some_and(|slot| allowed.contains(&slot));
        let is_needless = !is_allowed || (is_paid && step.only_if_unpaid);
        if step.role == StepRole::Cleanup && step.is_unstarted() && is_needless {
            ending::release(tx, &mut step.draft)?;
            step.progress = Progress::Done;
        }
    }
    Ok(())
}

/// Writes the payment of the first step of these roles that is not done, unless it has one.
fn start_next(tx: &mut Tx, head: &mut Payment, among: fn(StepRole) -> bool, turns: &mut Turns) -> Result<()> {
    let head_id = head.id;
    let category = head.labels.category.clone();
    let next = head.steps_mut().iter_mut().find(|step| among(step.role) && step.progress != Progress::Done);
    let Some(step) = next.filter(|step| step.is_unstarted()) else { return Ok(()) };
    if !turns.take(head_id, step) {
        return Ok(());
    }
    // The payment takes over all that the draft holds.
    let mut payment = step.draft.clone();
    step.draft.leg_holds.clear();
    step.draft.gas_hold = None;
    step.draft.count_hold = None;
    step.draft.work = None;

    payment.created_at = tx.now;
    payment.broadcast = true;
    payment.labels.category = category;
    payment.mandate = Some(Mandate::Step { of: head_id, role: step.role });
    tx.save(&mut payment)?;
    step.payment = Some(payment.id);
    step.status = Some(payment.status);
    Ok(())
}

/// Ties a completion's new payment to its head, in the commit that records it. `previous` is the one that
/// the step had when this was drafted.
pub(crate) fn admit_completion(tx: &mut Tx, draft: &Payment, previous: Option<Uuid>) -> Result<()> {
    let (id, _) = draft.step_of().ok_or_else(|| Error::internal("the completion has no head"))?;
    let mut head = tx.payment(id)?;
    let has_gone_through = head.gone_through_in().is_some();
    let is_next = |step: &WorkStep| step.payment == previous && step.progress == Progress::Pending;
    let Some(step) = head.completion_mut().filter(|step| has_gone_through && is_next(step)) else {
        return Err(busy("the payment has moved on meanwhile".into()));
    };
    ending::release(tx, &mut step.draft)?;
    step.payment = Some(draft.id);
    step.status = Some(draft.status);
    step.tx_hash = None;
    step.waits_for = None;
    if let Some(transit) = head.transit_mut() {
        transit.tries = transit.tries.saturating_add(1);
    }
    tx.save(&mut head)
}

/// A step before its head is not signed once that has ended, or the payment that the head funds has.
pub(crate) fn require_wanted(tx: &Tx, payment: &Payment) -> Result<()> {
    let Some((id, _)) = payment.step_of().filter(|(_, role)| role.is_before_head()) else { return Ok(()) };
    let head = tx.payment(id)?;
    if head.is_final {
        return Err(Error::new(Code::Cancelled, format!("payment {id}, which needed this step, has ended")));
    }
    require_wanted(tx, &head)
}

/// Whether a head's refusal may come from a node that does not show its last step yet.
pub(crate) fn may_lag(head: &Payment, refusal: &Error, now: Timestamp) -> bool {
    let has_had_steps = head.steps().iter().any(|step| step.role.is_before_head()) && !head.waits_for_steps();
    has_had_steps
        && matches!(refusal.code, Code::WouldRevert | Code::InsufficientFunds)
        && now.duration_since(head.updated_at) < LAG
}
