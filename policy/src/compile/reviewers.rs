//! Reads a rule's `min_reputation`.

use agentpay_protocol::text::is_hidden;

use super::{Compiler, addresses};
use crate::RuleSpec;
use crate::reputation::{Panel, RequiredReputation};

const KEY: &str = "min_reputation";
const MAX_TAG_BYTES: usize = 64;

impl Compiler<'_> {
    pub(super) fn reputation(&mut self, spec: &RuleSpec) -> Option<RequiredReputation> {
        let written = spec.min_reputation.as_ref()?;
        let listed = self.addresses(KEY, Some(&written.reviewers), &None);
        let reviewers = addresses::accounts(listed.as_deref()).unwrap_or_default();
        let count = written.count.map_or(1, |count| count.0);
        if !(1..=Panel::MAX_REVIEWERS).contains(&reviewers.len()) {
            let fix = format!("name from 1 to {} reviewers", Panel::MAX_REVIEWERS);
            self.error(KEY, format!("it has {} reviewers", reviewers.len()), &fix);
        } else if !(1..=reviewers.len()).contains(&(count as usize)) {
            let fix = format!("require from 1 to {} of its reviewers", reviewers.len());
            self.error(KEY, format!("count is {count}"), &fix);
        }
        // To the registry an empty tag means all, which would mix ratings with response times and revenues.
        let tag = written.tag.as_deref().unwrap_or(Panel::DEFAULT_TAG).trim();
        if tag.is_empty() || tag.len() > MAX_TAG_BYTES || tag.contains(is_hidden) {
            let message =
                format!("the tag is empty, longer than {MAX_TAG_BYTES} bytes, or has hidden characters");
            self.error(KEY, message, "write it as the reviewers do, such as \"starred\"");
        }
        Some(RequiredReputation { panel: Panel { reviewers, tag: tag.into() }, score: written.score, count })
    }
}
