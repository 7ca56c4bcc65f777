//! Blind batches against one faulty validator of four, and with honest ones away.

use mrv_primary::{Event, ResumePoint};
use mrv_simulator::chaos::{Misbehaviour, Plan};
use mrv_simulator::{Fault, Message, Process, Simulation};
use mrv_types::ToPrimary;

use crate::{Log, at_ms, four_validators, ms};

fn blind(mut plan: Plan, misbehaviour: Option<Misbehaviour>) -> Plan {
    plan.scenario.settings.blind_batches = true;
    plan.byzantine.extend(misbehaviour.map(|one| (3, one)));
    plan
}

fn worker_down(validator: u32, from_ms: u64, lasts_ms: u64, plan: &mut Plan) {
    let crash = Fault::Crash {
        process: Process::worker(validator, 0),
        is_power_cut: true,
        lasts: ms(lasts_ms),
    };
    plan.faults.push((at_ms(from_ms), crash));
    plan.heals_at = plan.heals_at.max(at_ms(from_ms + lasts_ms));
}

/// `Plan::run` checks that all agree on each outcome, and that no honest batch is void or late.
#[test]
fn a_faulty_validator_voids_only_its_own_batches_and_slows_nobody() {
    use Misbehaviour::*;
    let voiding = [OffPolynomial, WrongCount, JunkText, CopyEnvelope];
    let harmless = [BadShares, WithholdShares, FalseShares, AskEarly];
    for misbehaviour in voiding.into_iter().chain(harmless) {
        let outcome = blind(four_validators(8000), Some(misbehaviour))
            .run()
            .unwrap();
        let context = format!("{misbehaviour}: {outcome:?}");
        assert_eq!(
            outcome.void_batches > 5,
            voiding.contains(&misbehaviour),
            "{context}"
        );
        assert!(
            outcome.slowdown.is_some_and(|hundredths| hundredths <= 150),
            "{context}"
        );
    }
}

/// Validator 3 leaves good shares to two others and helps only validator 0. Batches are always on their
/// way, and little is kept.
fn bare_thresholds() -> Plan {
    let mut plan = blind(four_validators(3000), Some(Misbehaviour::BadShares));
    let settings = &mut plan.scenario.settings;
    (settings.gc_depth, settings.retain_rounds) = (4, 4);
    (settings.max_header_delay, settings.max_batch_delay) = (50, 10);
    plan
}

fn skips(log: &Log) -> [bool; 3] {
    [0, 1, 2].map(|at| {
        log.events_of(at)
            .any(|event| matches!(event, Event::Skipped(_)))
    })
}

/// With two away, validator 0 opens such batches, and must keep their seeds for the two.
#[test]
fn a_batch_waits_unpruned_for_the_validators_that_can_complete_its_shares() {
    for away in [&[0][..], &[1, 2]] {
        let mut plan = bare_thresholds();
        away.iter()
            .for_each(|&one| worker_down(one, 1500, 40_000, &mut plan));
        let mut simulation = plan.start(Log::default());
        simulation.run_until(at_ms(41_000)).unwrap();
        let status = |validator| simulation.primary(validator).unwrap().status();
        let stuck = status(1);
        assert!(
            stuck.readable.blocks + 1000 < stuck.resume_point.blocks,
            "{stuck:?}"
        );
        assert!((0..3).all(|at| status(at).resume_point.horizon.block <= stuck.readable.blocks));

        plan.finish(&mut simulation).unwrap();
        assert_eq!(skips(&simulation.observer.1), [false; 3]);
    }
}

#[test]
fn a_worker_that_was_away_opens_what_it_missed_despite_false_answers() {
    for misbehaviour in [Misbehaviour::FalseShares, Misbehaviour::WithholdShares] {
        let mut plan = blind(four_validators(10_000), Some(misbehaviour));
        worker_down(0, 2000, 40_000, &mut plan);
        let mut simulation = plan.start(Log::default());
        plan.finish(&mut simulation).unwrap();
        let opened = simulation
            .observer
            .1
            .events_of(0)
            .filter_map(|event| match event {
                Event::Opened { block, .. } => Some(block.index),
                _ => None,
            });
        let blocks = simulation.primary(0).unwrap().status().readable.blocks;
        assert!(opened.take(blocks as usize).eq(0..blocks));
    }
}

#[test]
fn a_validator_skips_the_batches_that_its_peers_have_opened_and_pruned() {
    let mut plan = blind(four_validators(30_000), None);
    let settings = &mut plan.scenario.settings;
    (settings.gc_depth, settings.retain_rounds) = (4, 4);
    worker_down(0, 2000, 20_000, &mut plan);
    let mut simulation = plan.start(Log::default());
    plan.finish(&mut simulation).unwrap();
    assert_eq!(skips(&simulation.observer.1), [true, false, false]);
}

/// Where it lands is what the peers prune next.
#[test]
fn one_wait_is_enough_while_the_load_goes_on() {
    for max_header_delay in [10, 50, 200] {
        let mut plan = blind(four_validators(50_000), None);
        let settings = &mut plan.scenario.settings;
        (settings.gc_depth, settings.retain_rounds) = (4, 4);
        (settings.max_header_delay, settings.max_batch_delay) = (max_header_delay, 10);
        worker_down(0, 2000, 10_000, &mut plan);
        let mut simulation = plan.start(());
        simulation.run_until(at_ms(49_000)).unwrap();
        let status = simulation.primary(0).unwrap().status();
        assert!(
            status.readable.blocks + 40 > status.resume_point.blocks,
            "{max_header_delay}: {status:?}"
        );
    }
}

/// Validators 1 and 3 say that it is pruned, while validator 2 is away and may still have it.
#[test]
fn a_validator_waits_for_its_other_peers_before_it_skips_however_long_it_was_away() {
    let mut plan = blind(four_validators(5000), None);
    let settings = &mut plan.scenario.settings;
    (settings.gc_depth, settings.retain_rounds) = (4, 4);
    worker_down(0, 2000, 40_000, &mut plan);
    worker_down(2, 20_000, 45_000, &mut plan);
    let mut simulation = plan.start(Log::default());
    simulation.run_until(at_ms(50_000)).unwrap();
    let is_report =
        |message: &Message| matches!(message, Message::ToPrimary(ToPrimary::PeersPruned { .. }));
    assert!(
        simulation
            .observer
            .1
            .messages(Process::worker(0, 0), Process::primary(0))
            .any(is_report)
    );
    assert_eq!(skips(&simulation.observer.1), [false; 3]);
}

#[test]
fn after_a_long_wait_readers_still_have_retain_rounds_for_each_block() {
    let mut plan = bare_thresholds();
    plan.scenario.settings.retain_rounds = 200;
    worker_down(0, 1500, 40_000, &mut plan);
    let mut simulation = plan.start(());
    simulation.run_until(at_ms(41_000)).unwrap();
    let status = |simulation: &Simulation<_>| simulation.primary(1).unwrap().status().readable;
    let stuck = status(&simulation);
    // Each round has three blocks or four.
    let is_early = |simulation: &Simulation<_>| {
        let ResumePoint {
            blocks, horizon, ..
        } = status(simulation);
        horizon.block > 0 && blocks - horizon.block < 3 * 200
    };
    assert!(!simulation.run_until_or(at_ms(50_000), is_early).unwrap());
    assert!(status(&simulation).horizon.block > stuck.blocks + 1000);
}
