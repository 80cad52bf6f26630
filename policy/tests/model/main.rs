//! Compares the policy with a naive model, over random rules and random histories.
#![allow(clippy::unwrap_used)]

mod naive;
mod world;

use agentpay_policy::{Decision, Measure, MemoryUsage, Payer, decide, exposure, exposure_in_dollars};
use agentpay_protocol::Amount;
use jiff::{SignedDuration, Timestamp};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestCaseResult};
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

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

// The bodies are functions, because rustfmt does not look into the macro.
proptest! {
    #![proptest_config(config())]

    #[test]
    fn every_rule_decides_as_the_model_does_in_any_order(seed: u64) {
        compare_with_model(seed)?;
    }

    #[test]
    fn one_more_rule_never_allows_more_of_what_was_spendable(seed: u64) {
        compare_with_one_more_rule(seed)?;
    }

    #[test]
    fn no_sequence_of_requests_beats_the_exposure(seed: u64) {
        compare_losses_with_exposure(seed)?;
    }

    #[test]
    fn no_mix_of_tokens_and_prices_beats_the_exposure_in_dollars(seed: u64) {
        compare_values_with_exposure(seed)?;
    }
}

fn compare_with_model(seed: u64) -> TestCaseResult {
    let mut dice = fastrand::Rng::with_seed(seed);
    let written = rules(&mut dice);
    let mut shuffled = written.clone();
    dice.shuffle(&mut shuffled);
    for rule in &mut shuffled {
        rule.priority = dice.u32(..5);
    }
    let compiled = compile(&written);
    let reordered = compile(&shuffled);
    let mut usage = MemoryUsage::default();
    let mut history = Vec::new();
    for request in requests(&mut dice, 40) {
        let action = request.action();
        let decision = decide(&compiled, &action, &usage, request.at);
        let expected = naive::decide(&written, &history, &request);
        prop_assert_eq!(kinds(&decision), expected, "{:#?}\n{:?}", written, request);
        prop_assert_eq!(kinds(&decide(&reordered, &action, &usage, request.at)), kinds(&decision));
        let Decision::Deny { violations } = decision else {
            let approved = decision != Decision::Allow;
            usage.record(&compiled, &action, request.at, approved);
            history.push((request, approved));
            continue;
        };
        // The time to try again is the first at which that violation is gone.
        let violations_at = |at| naive::decide(&written, &history, &Request { at, ..request.clone() }).1;
        for violation in &violations {
            let Some(retry_at) = violation.retry_at else { continue };
            let named = (violation.rule.clone(), violation.kind.clone());
            let by_time = violation.used.is_none();
            prop_assert!(!violations_at(retry_at).contains(&named));
            let just_before = violations_at(retry_at - SignedDuration::from_millis(1));
            prop_assert!(just_before.iter().any(|other| *other == named || (by_time && other.0 == named.0)));
        }
    }
    Ok(())
}

fn compare_with_one_more_rule(seed: u64) -> TestCaseResult {
    let mut dice = fastrand::Rng::with_seed(seed);
    let mut written = rules(&mut dice);
    let fewer = compile(&written);
    written.push(Written::random(&mut dice, 9));
    let more = compile(&written);
    let mut usage_of_fewer = MemoryUsage::default();
    let mut usage_of_more = MemoryUsage::default();
    for request in requests(&mut dice, 40) {
        let action = request.action();
        let (before, violations) = kinds(&decide(&fewer, &action, &usage_of_fewer, request.at));
        let (after, _) = kinds(&decide(&more, &action, &usage_of_more, request.at));
        let was_closed = violations
            .iter()
            .any(|(rule, kind)| rule == "default" && (kind == "no_limit" || kind.starts_with("allow_")));
        prop_assert!(was_closed || after >= before);
        if before < 2 {
            usage_of_fewer.record(&fewer, &action, request.at, false);
            usage_of_more.record(&more, &action, request.at, false);
        }
    }
    Ok(())
}

fn compare_losses_with_exposure(seed: u64) -> TestCaseResult {
    let mut dice = fastrand::Rng::with_seed(seed);
    let written: Vec<Written> = rules(&mut dice).into_iter().map(Written::without_side_conditions).collect();
    let compiled = compile(&written);
    let mut usage = MemoryUsage::default();
    let mut lost = Vec::new();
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
    for measure in [Measure::Amount, Measure::Gas] {
        let most = exposure(&compiled, &payers, &world::asset(0), measure);
        for (bound, hours) in [(most.day, 24), (most.week, 168), (most.ever, 1_000_000)] {
            let Some(bound) = bound else { continue };
            for start in &lost {
                prop_assert!(lost_within(&lost, measure, start.at, hours) <= bound, "{:#?}", written);
            }
        }
    }
    Ok(())
}

fn compare_values_with_exposure(seed: u64) -> TestCaseResult {
    let mut dice = fastrand::Rng::with_seed(seed);
    let mut written: Vec<Written> =
        rules(&mut dice).into_iter().map(Written::without_side_conditions).collect();
    written[0].keys.insert("currency", "USD".into());
    written[0].keys.remove("daily_gas");
    let compiled = compile(&written);
    let mut usage = MemoryUsage::default();
    let mut lost = Vec::new();
    for request in requests(&mut dice, 30) {
        for _ in 0..12 {
            let attempt = Request { agent: 0, need: None, fee: 1, ..Request::random(&mut dice, request.at) };
            if decide(&compiled, &attempt.action(), &usage, attempt.at) == Decision::Allow {
                usage.record(&compiled, &attempt.action(), attempt.at, false);
                // While its feed is stale, the coin may be worth anything.
                let value = attempt.amount * attempt.price_of(attempt.asset).unwrap_or(1_000_000);
                lost.push(Request { amount: value, ..attempt });
            }
        }
    }
    let assets = [0, 1, 2].map(world::asset);
    let most = exposure_in_dollars(&compiled, &[world::payer(0)], &assets.each_ref(), Amount::ZERO);
    for (bound, hours) in [(most.day, 24), (most.week, 168), (most.ever, 1_000_000)] {
        let Some(bound) = bound else { continue };
        for start in &lost {
            prop_assert!(lost_within(&lost, Measure::Amount, start.at, hours) <= bound, "{:#?}", written);
        }
    }
    Ok(())
}

fn lost_within(lost: &[Request], measure: Measure, start: Timestamp, hours: i64) -> Amount {
    let mut total = 0;
    for request in lost {
        if request.at >= start && request.at.duration_since(start).as_hours() < hours {
            total += if measure == Measure::Gas { request.fee } else { request.amount };
        }
    }
    Amount::whole(total)
}

#[test]
fn the_random_cases_reach_every_kind_of_violation_and_every_outcome() {
    let mut dice = fastrand::Rng::with_seed(1);
    let mut seen = std::collections::BTreeSet::new();
    let mut outcomes = [0; 3];
    for _ in 0..400 {
        let written = rules(&mut dice);
        let mut history = Vec::new();
        for request in requests(&mut dice, 40) {
            let (outcome, violations) = naive::decide(&written, &history, &request);
            outcomes[usize::from(outcome)] += 1;
            seen.extend(violations.into_iter().map(|(_, kind)| kind));
            if outcome < 2 {
                history.push((request, outcome == 1));
            }
        }
    }
    assert_eq!(seen.len(), 37, "{seen:?}");
    assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
}
