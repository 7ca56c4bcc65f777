//! A leader in every round: what it gains, and what an absent leader costs.

use mrv_config::{Consensus, Stakes};
use mrv_primary::Event;
use mrv_simulator::chaos::Misbehaviour;
use mrv_simulator::{Load, Meter, Scenario, Simulation};
use mrv_types::ValidatorSet;

use crate::{Log, at_ms, four_validators, ms};

/// Of ten validators in five regions: the mean latency, and that of the worst placed one's clients.
fn latencies_ms(consensus: Consensus, absent: ValidatorSet) -> (f64, f64) {
    let load = Load::new(2000, ms(8000));
    let mut scenario = Scenario::new(Stakes::new(vec![1; 10]).unwrap(), load, 1);
    (scenario.settings.consensus, scenario.absent) = (consensus, absent);
    let mut simulation = Simulation::new(scenario.clone(), Meter::new(scenario.live()));
    simulation.run_until(load.end() + ms(4000)).unwrap();
    let meter = &simulation.observer;
    assert_eq!(meter.output(), simulation.sent());
    let worst = meter.latencies_ms().into_iter().fold(0.0, f64::max);
    (meter.mean_latency_ms(), worst)
}

#[test]
fn it_is_faster_than_bullshark_with_and_without_crashes_and_leaves_no_region_behind() {
    for absent in [ValidatorSet::default(), (7..10).collect()] {
        let (mean, worst) = latencies_ms(Consensus::Shoal, absent);
        let (bullshark, _) = latencies_ms(Consensus::Bullshark, absent);
        assert!(mean < 0.8 * bullshark, "{mean} against {bullshark}");
        assert!(worst < 1.5 * mean, "{worst} against {mean}");
    }
}

#[test]
fn after_the_first_seconds_no_round_waits_for_a_leader_that_is_connected_and_silent() {
    let mut plan = four_validators(12_000);
    plan.scenario.settings.consensus = Consensus::Shoal;
    plan.byzantine.push((3, Misbehaviour::Mute));
    let mut simulation = plan.start(Log::default());
    let [before, after] = [7000, 12_000].map(|until_ms| {
        simulation.run_until(at_ms(until_ms)).unwrap();
        let events = simulation.observer.1.events_of(0);
        events
            .filter(|event| matches!(event, Event::Committed { .. }))
            .count()
    });
    // One for each `max_header_delay`.
    assert!(after - before >= 24, "{before}, then {after}");
    plan.finish(&mut simulation).unwrap();
}
