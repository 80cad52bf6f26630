//! Finds what a rule can say and its author hardly means.

use agentpay_protocol::text::quoted;

use super::Compiler;
use crate::RuleSpec;
use crate::quorum::MAX_NEED;

impl Compiler<'_> {
    pub(super) fn check_approvals(&mut self, spec: &RuleSpec) {
        for tier in spec.approvals.iter().flatten() {
            let (need, have) = (tier.need.0, self.catalog.approvers(tier.from.as_deref()));
            if !(1..=MAX_NEED).contains(&need) {
                self.error(
                    "approvals",
                    format!("need is {need}"),
                    &format!("require from 1 to {MAX_NEED} approvers"),
                );
            } else if have < need as usize {
                let message = format!("{need} approvers are needed above {}, and {have} exist", tier.above);
                self.warn("approvals", message, "add them with `agentpay admin approver add`");
            }
        }
        let most =
            [spec.per_tx, spec.daily, spec.weekly, spec.monthly, spec.lifetime].into_iter().flatten().min();
        let tiers = spec.approvals.iter().flatten().map(|tier| ("approvals", tier.above));
        for (key, above) in tiers.chain(spec.approve_above.map(|above| ("approve_above", above))) {
            if let Some(most) = most.filter(|most| above >= *most) {
                self.warn(
                    key,
                    format!("{key} can never match, as the rule denies more than {most}"),
                    "lower it, or raise the limit",
                );
            }
        }
    }

    pub(super) fn check_lists(&mut self, spec: &RuleSpec) {
        let words = [
            ("group", &spec.group),
            ("category", &spec.category),
            ("allow_categories", &spec.allow_categories),
            ("deny_categories", &spec.deny_categories),
        ];
        for (key, list) in words {
            if let Some(joined) = list.iter().flat_map(|list| &list.0).find(|text| text.contains([',', ';']))
            {
                self.error(
                    key,
                    format!("{} is one value, and looks like several", quoted(joined)),
                    "write a list, as [\"a\", \"b\"]",
                );
            }
        }
        let allowing = [
            ("hours", &spec.hours),
            ("days", &spec.days),
            ("allow_tokens", &spec.allow_tokens),
            ("allow_recipients", &spec.allow_recipients),
            ("allow_categories", &spec.allow_categories),
        ];
        for (key, _) in
            allowing.iter().filter(|(_, list)| list.as_ref().is_some_and(|list| list.0.is_empty()))
        {
            self.warn(
                key,
                format!("{key} is empty, so the rule denies all that is in its scope"),
                "name some, or leave the key out",
            );
        }
        if spec.max_permit_lifetime.is_some_and(|most| most > crate::decide::MAX_PERMIT_LIFETIME) {
            self.warn(
                "max_permit_lifetime",
                "it can never match, as no permit may last over a day".into(),
                "lower it",
            );
        }
    }
}
