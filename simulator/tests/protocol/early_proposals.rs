//! When a header names a batch that no quorum has acknowledged.

use std::collections::BTreeSet;

use mrv_config::{Consensus, ValidatorIndex};
use mrv_primary::{Effects, Primary, Write};
use mrv_simulator::chaos::Plan;
use mrv_simulator::{Fault, Observer, Process};
use mrv_types::{BatchId, Instant, ToPrimary, ValidatorSet};
use mrv_worker::Worker;

use crate::{at_ms, four_validators, ms};

/// Follows validator 0's batches, and insists that each early one is flushed.
#[derive(Default)]
struct Watch {
    unflushed: BTreeSet<BatchId>,
    ready: BTreeSet<BatchId>,
    /// When each early batch was proposed.
    early: Vec<Instant>,
}

impl Observer for Watch {
    fn on_worker_turn(&mut self, at: Process, _: &Worker, out: &mrv_worker::Effects, _: Instant) {
        for action in &out.actions {
            match action {
                mrv_worker::Action::Accepted(batch) => self.unflushed.insert(batch.reference().id),
                mrv_worker::Action::ToPrimary(ToPrimary::Ready(batch)) => {
                    self.ready.insert(batch.id)
                }
                _ => continue,
            };
        }
        if out.flush {
            self.unflushed.retain(|id| id.author != at.validator);
        }
    }

    fn on_primary_turn(&mut self, me: ValidatorIndex, _: &Primary, out: &Effects, now: Instant) {
        for write in out.writes.iter().filter(|_| me == 0) {
            let Write::Proposal(header) = write else {
                continue;
            };
            let named = header.own_batches().iter();
            for batch in named.filter(|batch| !self.ready.contains(&batch.id)) {
                assert!(!self.unflushed.contains(&batch.id), "{batch:?}");
                self.early.push(now);
            }
        }
    }
}

fn early_batches(change: impl FnOnce(&mut Plan)) -> Vec<Instant> {
    let mut plan = four_validators(6000);
    plan.scenario.settings.consensus = Consensus::Shoal;
    // So that headers seal the batches, and the timer does not.
    plan.scenario.settings.max_batch_delay = 1000;
    change(&mut plan);
    let mut simulation = plan.start(Watch::default());
    plan.finish(&mut simulation).unwrap();
    simulation.observer.1.early.clone()
}

#[test]
fn it_is_the_default_under_shoal_only_and_can_be_chosen_under_any_rule() {
    for (consensus, choice, is_early) in [
        (Consensus::Shoal, None, true),
        (Consensus::Shoal, Some(false), false),
        (Consensus::Bullshark, None, false),
        (Consensus::Tusk, None, false),
        (Consensus::Tusk, Some(true), true),
    ] {
        let early = early_batches(|plan| {
            let settings = &mut plan.scenario.settings;
            (settings.consensus, settings.propose_early) = (consensus, choice);
        });
        let expected = if is_early { 25..=32 } else { 0..=0 };
        assert!(expected.contains(&early.len()), "{consensus}: {early:?}");
    }
}

#[test]
fn an_early_batch_is_flushed_whatever_sync_batches_says() {
    let early = early_batches(|plan| plan.scenario.settings.sync_batches = false);
    assert!(early.len() >= 25, "{early:?}");
}

#[test]
fn a_validator_that_every_quorum_needs_waits_for_acknowledgements() {
    let early = early_batches(|plan| plan.scenario.absent = ValidatorSet::only(3));
    assert_eq!(early, []);
}

#[test]
fn a_validator_falls_back_while_its_batches_are_stuck() {
    let early = early_batches(|plan| {
        let cut = |peer| Fault::Disconnect {
            between: [0, peer].map(|validator| Process::worker(validator, 0)),
            lasts: ms(2500),
        };
        plan.faults
            .extend((1..4).map(|peer| (at_ms(1000), cut(peer))));
    });
    let within = |from, to| (early.iter()).any(|at| (at_ms(from)..at_ms(to)).contains(at));
    assert!(
        within(0, 1000) && !within(1800, 3500) && within(3500, 6000),
        "{early:?}"
    );
}
