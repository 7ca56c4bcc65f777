//! Committees in which some validators turn off what the `paper` preset does.

use mrv_config::{Consensus, Stakes};
use mrv_primary::Event;
use mrv_simulator::chaos::Plan;
use mrv_simulator::{Load, Model, OptOuts, Scenario};
use mrv_types::ValidatorSet;

use crate::{Log, at_ms, four_validators, ms};

#[test]
fn however_many_turn_everything_off_the_committee_agrees_and_loses_nothing() {
    for consensus in [Consensus::Tusk, Consensus::Bullshark, Consensus::Shoal] {
        // One alone, a quorum, and everyone.
        for count in [1, 5, 7] {
            let off = ValidatorSet::all(count);
            let stakes = Stakes::new(vec![1; 7]).unwrap();
            let mut scenario = Scenario::new(stakes, Load::new(700, ms(4000)), 1);
            scenario.settings.consensus = consensus;
            scenario.settings.blind_batches = true;
            scenario.opt_outs = OptOuts {
                share_votes: off,
                follow_peers: off,
                extra_parents: off,
                early_release: off,
            };
            let outcome = Plan::new(scenario).run();
            assert!(outcome.unwrap().batches > 100, "{consensus}, {count}");
        }
    }
}

#[test]
fn only_the_validator_without_early_release_outputs_no_block_before_its_slice_seals() {
    let mut plan = four_validators(2000);
    plan.scenario.opt_outs.early_release = ValidatorSet::only(1);
    let mut simulation = plan.start(Log::default());
    plan.finish(&mut simulation).unwrap();
    let early_blocks = |validator| {
        let (mut sealed, mut early) = (Vec::new(), 0);
        for event in simulation.observer.1.events_of(validator) {
            match event {
                Event::Sealed(slice) => sealed.push(slice.slice),
                Event::Output(block) => early += usize::from(!sealed.contains(&block.slice)),
                _ => {}
            }
        }
        early
    };
    assert!(early_blocks(0) > 10);
    assert_eq!(early_blocks(1), 0);
}

#[test]
fn a_proposer_that_does_not_follow_waits_out_its_timer_while_full_headers_hurry_the_rest() {
    let proposals = |opted_out| {
        let mut plan = four_validators(4000);
        let scenario = &mut plan.scenario;
        scenario.model = Model::one_site(ms(5));
        (scenario.settings.header_size, scenario.settings.batch_size) = (32, 1);
        (scenario.unloaded, scenario.opt_outs.follow_peers) = (ValidatorSet::only(3), opted_out);
        scenario.settings.max_header_delay = 1000;
        scenario.load.bursts_per_second = 100;
        let mut simulation = plan.start(Log::default());
        simulation.run_until(at_ms(4000)).unwrap();
        let events = simulation.observer.1.events_of(3);
        let is_empty = |event: &&Event| matches!(event, Event::Proposed(header) if header.batches().next().is_none());
        events.filter(is_empty).count()
    };
    let (following, waiting) = (
        proposals(ValidatorSet::default()),
        proposals(ValidatorSet::only(3)),
    );
    assert!(following > 20 && waiting <= 4, "{following}, {waiting}");
}

#[test]
fn without_extra_parents_a_header_links_to_a_bare_quorum_under_tusk_only() {
    for (consensus, expected) in [(Consensus::Tusk, [4, 3]), (Consensus::Bullshark, [4, 4])] {
        let mut plan = four_validators(2000);
        plan.scenario.settings.consensus = consensus;
        plan.scenario.opt_outs.extra_parents = ValidatorSet::only(1);
        let mut simulation = plan.start(Log::default());
        plan.finish(&mut simulation).unwrap();
        let most_parents = |validator| {
            let events = simulation.observer.1.events_of(validator);
            let counts = events.map(|event| match event {
                Event::Proposed(header) if header.round() > 1 => header.parents().len(),
                _ => 0,
            });
            counts.max().unwrap()
        };
        assert_eq!([0, 1].map(most_parents), expected, "{consensus}");
    }
}
