//! The engine against the reference, on random DAGs.

use std::collections::BTreeMap;

use mrv_executor::{Engine, Explainer, Rule};

use crate::cases::{Case, seeds};

#[test]
fn the_engine_matches_the_reference_in_every_kind_of_outcome() {
    let mut reached = BTreeMap::<_, u32>::new();
    for seed in seeds(2_000) {
        let case = Case::new(seed).after(10);
        case.assert_matches_reference();
        let mut latest_seal = 0;
        for sealed in case.sealed.values() {
            for (kind, is_met) in [
                ("enforced edge", sealed.pairs.enforced > 0),
                ("cycle", sealed.pairs.enforced < sealed.pairs.edge),
                ("conflict", sealed.pairs.conflict > 0),
                ("truncation", sealed.pairs.truncated > 0),
                ("sealing out of order", sealed.sealed_at < latest_seal),
            ] {
                *reached
                    .entry((case.options.rule.to_string(), kind))
                    .or_default() += u32::from(is_met);
            }
            latest_seal = latest_seal.max(sealed.sealed_at);
        }
    }
    println!("slices by kind: {reached:?}");
    assert_eq!(reached.len(), 10);
    assert!(reached.values().all(|&slices| slices >= 10), "{reached:?}");
}

#[test]
fn promises_and_previews_keep_the_order_at_the_edge_of_garbage_collection() {
    for seed in seeds(3_000) {
        Case::validator(seed).after(8).assert_matches_reference();
    }
}

#[test]
fn committees_wider_than_a_word_match_the_reference() {
    for seed in seeds(6) {
        Case::of_sizes(seed, &[[64, 65, 130][seed as usize % 3]])
            .after(3)
            .assert_matches_reference();
    }
}

#[test]
fn no_continuation_changes_a_released_vertex() {
    let mut checked = 0;
    for seed in seeds(1_400) {
        let case = Case::new(seed).after(1 + seed as usize % 4);
        let mut early = case
            .released
            .iter()
            .filter(|block| !case.sealed.contains_key(&block.slice));
        let (count, Some(last)) = (early.clone().count(), early.next_back()) else {
            continue;
        };
        for future in 0..8 {
            let mut fork = case.fork(future);
            while fork.finished().count() as u64 <= last.slice && fork.commits.len() < 12 {
                fork.step();
            }
            fork.assert_matches_reference();
            if fork.finished().count() as u64 > last.slice {
                checked += count;
            }
        }
    }
    assert!(
        checked > 20_000,
        "only {checked} early releases were checked"
    );
}

#[test]
fn promises_never_delay_a_release() {
    let mut gained = 0;
    for seed in seeds(500) {
        let mut case = Case::new(seed);
        let mut plain = Engine::new(&case.world.laws.stakes, case.options).unwrap();
        let mut released = Vec::new();
        for commit in 0..6 {
            case.step();
            released.extend(plain.commit(&case.commits[commit]).unwrap().released);
            assert!(case.released.starts_with(&released), "seed {seed}");
            gained += case.released.len() - released.len();
        }
    }
    assert!(gained > 1_000);
}

#[test]
fn a_restart_from_any_slice_gives_the_same_order() {
    for seed in seeds(500) {
        let mut case = Case::new(seed);
        if !case.world.laws.rising_leaders {
            continue;
        }
        let fresh = case.engine.clone();
        case = case.after(8);
        let finished = case.finished().count() as u64;
        for first in 1..finished {
            let mut engine = fresh.clone().starting_at(first);
            let mut replayed = Vec::new();
            for commit in &case.commits[first as usize..] {
                replayed.extend(engine.commit(commit).unwrap().released);
            }
            assert!(engine.oldest_unfinished_slice() >= finished, "seed {seed}");
            let original = case.released.iter().skip_while(|block| block.slice < first);
            assert!(
                original.zip(&replayed).all(|(a, b)| a == b),
                "seed {seed}, from {first}"
            );
        }
    }
}

#[test]
fn an_explainer_needs_no_earlier_commit() {
    for seed in seeds(200) {
        let case = Case::new(seed).explained().after(7);
        if !case.world.laws.rising_leaders {
            continue;
        }
        for (&slice, sealed) in &case.sealed {
            let mut explainer =
                Explainer::new(&case.world.laws.stakes, case.options, slice).unwrap();
            let sealing = case.commits[slice as usize..]
                .iter()
                .position(|commit| explainer.commit(commit).unwrap());
            assert_eq!(sealing, Some((sealed.sealed_at - slice) as usize));
            assert_eq!(explainer.finish(), sealed.explanation, "seed {seed}");
        }
    }
}

#[test]
fn a_fixed_window_decides_nothing_early() {
    for seed in seeds(200) {
        let mut case = Case::new(seed);
        while case.options.rule == Rule::FixedWindow && case.commits.len() < 6 {
            case.step();
            for (index, commit) in (0..).zip(&case.commits) {
                let is_due = commit
                    .iter()
                    .all(|vertex| vertex.round + case.reference.window <= case.world.frontier);
                assert_eq!(case.sealed.contains_key(&index), is_due, "seed {seed}");
            }
        }
    }
}
