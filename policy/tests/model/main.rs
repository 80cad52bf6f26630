//! Compares the policy with a naive model, over random rules and random histories.
#![allow(clippy::unwrap_used)]

mod naive;
mod world;

use agentpay_policy::{Decision, Measure, MemoryUsage, Payer, decide, exposure};
use agentpay_protocol::Amount;
use jiff::{SignedDuration, Timestamp};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use world::{Request, Written, compile};

fn kinds(decision: &Decision) -> (u8, Vec<(String, String)>) {
    match decision {
        Decision::Allow => (0, Vec::new()),
        Decision::Approve { .. } => (1, Vec::new()),
        Decision::Deny { violations } => {
            let mut kinds: Vec<_> = violations.iter().map(|it| (it.rule.clone(), it.kind.clone())).collect();
            kinds.sort();
            (2, kinds)
        }
    }
}

/// Requests at rising times, starting just before the clocks change in Europe or America.
fn requests(dice: &mut fastrand::Rng, count: usize) -> Vec<Request> {
    let mut now: Timestamp = dice
        .choice(["2027-03-12T00:00:00Z", "2027-03-26T00:00:00Z", "2027-10-29T00:00:00Z"])
        .unwrap()
        .parse()
        .unwrap();
    let next = |_| {
        now += SignedDuration::from_mins(
            dice.choice([0, 1, 30, 30, 60, 240, 720, 1_440, 1_440, 7_200]).unwrap(),
        );
        Request::random(dice, now)
    };
    (0..count).map(next).collect()
}

fn rules(dice: &mut fastrand::Rng) -> Vec<Written> {
    (0..dice.usize(1..5)).map(|index| Written::random(dice, index)).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_rule_decides_as_the_model_does_in_any_order(seed: u64) {
        let mut dice = fastrand::Rng::with_seed(seed);
        let written = rules(&mut dice);
        let mut shuffled = written.clone();
        dice.shuffle(&mut shuffled);
        shuffled.iter_mut().for_each(|rule| rule.priority = dice.u32(..5));
        let (compiled, reordered) = (compile(&written), compile(&shuffled));
        let (mut usage, mut history) = (MemoryUsage::default(), Vec::new());
        for request in requests(&mut dice, 40) {
            let action = request.action();
            let decision = decide(&compiled, &action, &usage, request.at);
            prop_assert_eq!(kinds(&decision), naive::decide(&written, &history, &request), "{:#?}\n{:?}", written, request);
            prop_assert_eq!(kinds(&decide(&reordered, &action, &usage, request.at)), kinds(&decision));
            let Decision::Deny { violations } = decision else {
                let approved = decision != Decision::Allow;
                usage.record(&compiled, &action, request.at, approved);
                history.push((request, approved));
                continue;
            };
            // The time to try again is the first at which that violation is gone.
            for (violation, retry_at) in violations.iter().filter_map(|it| Some((it, it.retry_at?))) {
                let at = |at| naive::decide(&written, &history, &Request { at, ..request.clone() }).1;
                let (named, by_time) = ((violation.rule.clone(), violation.kind.clone()), violation.used.is_none());
                prop_assert!(!at(retry_at).contains(&named));
                let just_before = at(retry_at - SignedDuration::from_millis(1));
                prop_assert!(just_before.iter().any(|other| *other == named || (by_time && other.0 == named.0)));
            }
        }
    }

    #[test]
    fn one_more_rule_never_allows_more_of_what_was_spendable(seed: u64) {
        let mut dice = fastrand::Rng::with_seed(seed);
        let fewer = rules(&mut dice);
        let more = [fewer.clone(), vec![Written::random(&mut dice, 9)]].concat();
        let (fewer, more) = (compile(&fewer), compile(&more));
        let mut usages = [MemoryUsage::default(), MemoryUsage::default()];
        for request in requests(&mut dice, 40) {
            let action = request.action();
            let (before, after) = (kinds(&decide(&fewer, &action, &usages[0], request.at)), kinds(&decide(&more, &action, &usages[1], request.at)));
            let was_closed = before.1.iter().any(|(rule, kind)| rule == "default" && (kind == "no_limit" || kind.starts_with("allow_")));
            prop_assert!(was_closed || after.0 >= before.0);
            if before.0 < 2 {
                usages[0].record(&fewer, &action, request.at, false);
                usages[1].record(&more, &action, request.at, false);
            }
        }
    }

    #[test]
    fn no_sequence_of_requests_beats_the_exposure(seed: u64) {
        let mut dice = fastrand::Rng::with_seed(seed);
        let written: Vec<Written> = rules(&mut dice).into_iter().map(Written::without_side_conditions).collect();
        let (compiled, mut usage, mut lost) = (compile(&written), MemoryUsage::default(), Vec::new());
        // A thief with these agents' tokens also has their sub-agents, and tries hard at each moment.
        let thieves = if dice.bool() { vec![0] } else { vec![0, 1] };
        for request in requests(&mut dice, 30) {
            for _ in 0..12 {
                let agent = dice.choice([&thieves[..], &[world::SUB_AGENT]].concat()).unwrap();
                let attempt = Request { agent, asset: 0, need: None, ..Request::random(&mut dice, request.at) };
                if decide(&compiled, &attempt.action(), &usage, attempt.at) == Decision::Allow {
                    usage.record(&compiled, &attempt.action(), attempt.at, false);
                    lost.push(attempt);
                }
            }
        }
        let payers: Vec<Payer> = thieves.iter().map(|agent| world::payer(*agent)).collect();
        for (measure, size) in [(Measure::Amount, (|it| it.amount) as fn(&Request) -> u64), (Measure::Gas, |it| it.fee)] {
            let most = exposure(&compiled, &payers, &world::asset(0), measure);
            for (bound, hours) in [(most.day, 24), (most.week, 168), (most.ever, 1_000_000)] {
                for start in &lost {
                    let within = lost.iter().filter(|it| it.at >= start.at && it.at.duration_since(start.at).as_hours() < hours);
                    prop_assert!(bound.is_none_or(|bound| Amount::whole(within.map(size).sum()) <= bound), "{:#?}", written);
                }
            }
        }
    }
}

#[test]
fn the_random_cases_reach_every_kind_of_violation_and_every_outcome() {
    let (mut dice, mut seen, mut outcomes) =
        (fastrand::Rng::with_seed(1), std::collections::BTreeSet::new(), [0; 3]);
    for _ in 0..400 {
        let (written, mut history) = (rules(&mut dice), Vec::new());
        for request in requests(&mut dice, 40) {
            let (outcome, violations) = naive::decide(&written, &history, &request);
            outcomes[usize::from(outcome)] += 1;
            seen.extend(violations.into_iter().map(|(_, kind)| kind));
            history.extend((outcome < 2).then_some((request, outcome == 1)));
        }
    }
    assert_eq!(seen.len(), 36, "{seen:?}");
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}
