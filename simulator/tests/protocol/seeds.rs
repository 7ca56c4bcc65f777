//! The quick set of chaos runs. `mrv-bench chaos` runs as many as you like.

use mrv_simulator::OptOuts;
use mrv_simulator::chaos::{Misbehaviour, Plan};

const QUICK_SEEDS: u64 = 120;

fn passes(seeds: impl Iterator<Item = u64>) {
    for seed in seeds {
        if let Err(violation) = Plan::from_seed(seed).run() {
            panic!("{violation}\nreplay: mrv-bench chaos --seeds {seed}");
        }
    }
}

#[test]
fn the_even_quick_seeds_pass() {
    passes((0..QUICK_SEEDS).step_by(2));
}

#[test]
fn the_odd_quick_seeds_pass() {
    passes((1..QUICK_SEEDS).step_by(2));
}

#[test]
fn the_quick_seeds_hold_every_misbehaviour_fault_and_rule() {
    let plans: String = (0..QUICK_SEEDS)
        .map(|seed| Plan::from_seed(seed).to_string())
        .collect();
    let others = "Crash LoseStore Freeze Disconnect Stall Delay Tusk Bullshark Shoal StoppingTime FixedWindow Creator Shuffled Dod";
    assert!(plans.contains("blind_batches: true") && plans.contains("blind_batches: false"));
    assert!(plans.contains("commit_early: false"));
    let misbehaviours: Vec<_> = Misbehaviour::ALL
        .iter()
        .map(|misbehaviour| format!("{misbehaviour:?})"))
        .collect();
    for name in others
        .split(' ')
        .chain(misbehaviours.iter().map(String::as_str))
    {
        assert!(plans.contains(name), "{name}");
    }
}

#[test]
fn the_quick_seeds_turn_each_own_choice_off_everywhere_and_at_some_validators_only() {
    let scenarios: Vec<_> = (0..QUICK_SEEDS)
        .map(|seed| Plan::from_seed(seed).scenario)
        .collect();
    for choice in 0..4 {
        let counts = scenarios.iter().map(|scenario| {
            let OptOuts {
                share_votes,
                follow_peers,
                extra_parents,
                early_release,
            } = scenario.opt_outs;
            (
                [share_votes, follow_peers, extra_parents, early_release][choice].len(),
                scenario.stakes.len(),
            )
        });
        assert!(counts.clone().any(|(off, all)| all >= 4 && off == all));
        assert!(
            counts
                .clone()
                .any(|(off, all)| all >= 4 && (1..all).contains(&off))
        );
    }
}

/// One validator garbles certificates, and another shows honest ones their votes from those.
#[test]
fn no_mock_gets_hold_of_a_vote_that_was_never_signed() {
    Plan::from_seed(8700).under_shoal().run().unwrap();
}

#[test]
fn a_seed_gives_the_same_run_twice() {
    for seed in 0..8 {
        assert_eq!(Plan::from_seed(seed).run(), Plan::from_seed(seed).run());
    }
}
