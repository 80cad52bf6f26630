//! Leave to sign, as a value that only this file makes.

use agentpay_protocol::Violation;
use jiff::Timestamp;

use crate::action::Action;
use crate::decide::{Decision, decide};
use crate::quorum::{Quorum, quorums_met};
use crate::reputation::require_ratings;
use crate::rules::Rules;
use crate::usage::Usage;

/// Proof that the rules allow one action, or that the people whom they ask for have agreed to it.
///
/// Its fields are private and it is not `Clone`. It borrows the rules that gave it, so it cannot be kept
/// beyond the ledger's job in which it was decided.
#[must_use = "a permit does nothing until the ledger records it"]
pub struct Permit<'rules> {
    rules: &'rules Rules,
    action: Action,
}

impl Permit<'_> {
    pub fn action(&self) -> &Action {
        &self.action
    }

    pub fn is_from(&self, rules: &Rules) -> bool {
        std::ptr::eq(self.rules, rules)
    }
}

/// An action that no rule forbids, and that takes people's agreement.
pub struct Question<'rules> {
    permit: Permit<'rules>,
    reasons: Vec<String>,
    quorums: Vec<Quorum>,
}

/// Who has agreed to an action.
#[derive(Default)]
pub struct Consent {
    /// The groups of each approver whose signature was checked.
    pub signers: Vec<Vec<String>>,
    /// By the vault password, or by something that stands for it.
    pub by_password: bool,
}

impl Consent {
    /// The password fills no seat of a quorum, as its holder may also be one of the approvers.
    pub fn meets(&self, quorums: &[Quorum]) -> bool {
        if quorums.is_empty() {
            return self.by_password || !self.signers.is_empty();
        }
        let groups: Vec<&[String]> = self.signers.iter().map(Vec::as_slice).collect();
        quorums_met(quorums, &groups)
    }
}

pub enum Ruling<'rules> {
    Allow(Permit<'rules>),
    Ask(Question<'rules>),
    Deny(Vec<Violation>),
}

impl<'rules> Question<'rules> {
    pub fn reasons(&self) -> &[String] {
        &self.reasons
    }

    pub fn quorums(&self) -> &[Quorum] {
        &self.quorums
    }

    /// The question stays open unless one of these is enough by itself.
    pub fn answer(self, consents: &[Consent]) -> Ruling<'rules> {
        if consents.iter().any(|consent| consent.meets(&self.quorums)) {
            Ruling::Allow(self.permit)
        } else {
            Ruling::Ask(self)
        }
    }
}

impl Ruling<'_> {
    /// What it takes to satisfy this, and the decision on a step that goes with it.
    #[must_use]
    pub fn and(self, step: Decision) -> Self {
        let (permit, own) = match self {
            Self::Allow(permit) => (permit, Decision::Allow),
            Self::Ask(Question { permit, reasons, quorums }) => {
                (permit, Decision::Approve { reasons, quorums })
            }
            Self::Deny(mut violations) => {
                if let Decision::Deny { violations: more } = step {
                    violations.extend(more);
                }
                return Self::Deny(violations);
            }
        };
        match own.and(step) {
            Decision::Allow => Self::Allow(permit),
            Decision::Approve { reasons, quorums } => Self::Ask(Question { permit, reasons, quorums }),
            Decision::Deny { violations } => Self::Deny(violations),
        }
    }

    pub fn into_decision(self) -> Decision {
        match self {
            Self::Allow(_) => Decision::Allow,
            Self::Ask(Question { reasons, quorums, .. }) => Decision::Approve { reasons, quorums },
            Self::Deny(violations) => Decision::Deny { violations },
        }
    }
}

/// As [`decide`], with the permit. `more_reasons` are further ones to ask a person.
pub fn authorize<'rules>(
    rules: &'rules Rules,
    action: Action,
    usage: &dyn Usage,
    now: Timestamp,
    more_reasons: Vec<String>,
) -> Ruling<'rules> {
    let decision = decide(rules, &action, usage, now).also_asking(more_reasons);
    let decision = require_ratings(rules, &action, decision);
    let permit = Permit { rules, action };
    match decision {
        Decision::Allow => Ruling::Allow(permit),
        Decision::Approve { reasons, quorums } => Ruling::Ask(Question { permit, reasons, quorums }),
        Decision::Deny { violations } => Ruling::Deny(violations),
    }
}
