//! `min_reputation`: a recipient must be rated well enough by reviewers whom the owner names.

use std::collections::BTreeSet;

use agentpay_protocol::admin::Trust;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, SignedAmount, Violation};
use serde::{Deserialize, Serialize};

use crate::{Action, Decision, Leg, Purpose, Rule, Rules};

const KIND: &str = "min_reputation";

/// Whose feedback counts, and of which kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Panel {
    pub reviewers: BTreeSet<String>,
    pub tag: String,
}

impl Panel {
    /// Each takes a call to a node.
    pub const MAX_REVIEWERS: usize = 20;
    /// ERC-8004's tag for a rating from 0 to 100.
    pub const DEFAULT_TAG: &str = "starred";
}

/// What a panel has said of an agent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Score {
    /// Of the reviewers who have said anything.
    pub count: u32,
    /// Each of them counts once.
    pub mean: SignedAmount,
}

/// What was read about one recipient.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rating {
    pub network: String,
    pub recipient: String,
    pub panel: Panel,
    /// The registered agent whose wallet the recipient is, if one is known.
    pub agent: Option<String>,
    pub score: Score,
}

impl Rating {
    pub fn is_of(&self, network: &str, recipient: &str, panel: &Panel) -> bool {
        self.network == network && self.recipient == recipient && self.panel == *panel
    }
}

#[derive(Clone, Debug)]
pub struct RequiredReputation {
    pub panel: Panel,
    pub score: Amount,
    pub count: u32,
}

impl RequiredReputation {
    pub fn is_met_by(&self, score: Score) -> bool {
        score.count >= self.count && !score.mean.is_negative() && score.mean.magnitude() >= self.score
    }

    fn violation(&self, rule: &str, rating: &Rating) -> Option<Violation> {
        let Some(agent) = &rating.agent else {
            let message = format!(
                "{} is not known as the wallet of a registered agent, so it has no reputation; pay the agent \
                 by its name, or look that up first",
                rating.recipient
            );
            return Some(Violation::new(rule, KIND, message));
        };
        let Score { count, mean } = rating.score;
        if self.is_met_by(rating.score) {
            return None;
        }
        if count < self.count {
            let message = format!(
                "{agent} is rated {} by {count} of the rule's reviewers, and it takes {}",
                quoted(&self.panel.tag),
                self.count
            );
            return Some(Violation::new(rule, KIND, message));
        }
        let message = format!("{agent} has a reputation of {mean}, and it takes {}", self.score);
        Some(Violation::new(rule, KIND, message).over(self.score, mean))
    }
}

/// A voucher's deposit was judged already, and the owner's own trust outweighs any reviewer's.
fn judged_legs<'a>(rule: &Rule, action: &'a Action) -> Vec<&'a Leg> {
    let is_judged = match action.purpose {
        Purpose::Spend => true,
        Purpose::Prepaid => action.unit_price().is_none(),
        Purpose::Upkeep => false,
    };
    let mut legs = Vec::new();
    for leg in &action.legs {
        let is_covered = rule.scope.covers_target(Some(&leg.asset), &leg.recipient);
        if is_judged && is_covered && leg.trust != Trust::Trusted {
            legs.push(leg);
        }
    }
    legs
}

fn rating_of<'a>(action: &'a Action, recipient: &str, panel: &Panel) -> Option<&'a Rating> {
    action.ratings.iter().find(|rating| rating.is_of(&action.network, recipient, panel))
}

/// A rating that a rule asks for.
pub struct WantedRating {
    pub rule: String,
    pub recipient: String,
    pub panel: Panel,
}

/// What must be in [`Action::ratings`] before the action can get a permit.
pub fn wanted_ratings(rules: &Rules, action: &Action) -> Vec<WantedRating> {
    let collected = action.as_collected();
    let mut wanted = Vec::new();
    for action in std::iter::once(action).chain(&collected) {
        for rule in rules.matching(&action.footprint()) {
            let Some(required) = &rule.reputation else { continue };
            for leg in judged_legs(rule, action) {
                wanted.push(WantedRating {
                    rule: rule.name().into(),
                    recipient: leg.recipient.clone(),
                    panel: required.panel.clone(),
                });
            }
        }
    }
    wanted
}

/// Only of the ratings that were read, so that a first look, before any node is asked, denies nothing.
pub(crate) fn violations(rule: &Rule, action: &Action) -> Vec<Violation> {
    let Some(required) = &rule.reputation else { return Vec::new() };
    let mut violations = Vec::new();
    for leg in judged_legs(rule, action) {
        if let Some(rating) = rating_of(action, &leg.recipient, &required.panel) {
            violations.extend(required.violation(rule.name(), rating));
        }
    }
    violations
}

/// Denies the action if it lacks a rating that a rule asks for.
pub fn require_ratings(rules: &Rules, action: &Action, decision: Decision) -> Decision {
    let mut violations = Vec::new();
    for WantedRating { rule, recipient, panel } in wanted_ratings(rules, action) {
        if rating_of(action, &recipient, &panel).is_none() {
            violations.push(Violation::new(
                &rule,
                KIND,
                format!("the reputation of {recipient} was not read"),
            ));
        }
    }
    if violations.is_empty() { decision } else { decision.and(Decision::Deny { violations }) }
}
