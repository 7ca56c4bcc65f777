//! A commit on headers comes with no certificate, and our peers may be unable to make it.

use mrv_config::{Consensus, Round, Settings, ValidatorIndex};
use mrv_primary::MemoryStorage;
use mrv_types::{Header, Slot, ToPrimary};

use crate::harness::*;

fn shoal(gc_depth: u64) -> Harness {
    let settings = Settings {
        consensus: Consensus::Shoal,
        propose_early: Some(false),
        gc_depth,
        ..Settings::default()
    };
    Harness::start(settings, MemoryStorage::default())
}

fn linking_to_all(harness: &Harness, round: Round, creator: ValidatorIndex) -> Header {
    let parents = harness.primary.dag().link_to(round - 1, (0..4).collect());
    Header::new(Slot { round, creator }, parents, Vec::new(), Vec::new())
}

fn orphans(harness: &Harness) -> usize {
    let queues = harness.primary.status().queues;
    queues.iter().find(|queue| queue.0 == "orphans").unwrap().1
}

#[test]
fn a_certificate_stops_waiting_for_a_parent_that_such_a_commit_collects() {
    let mut harness = shoal(2);
    harness.advance_to(6);
    let dag = harness.primary.dag();
    let (frontier, oldest) = (
        harness.primary.committer().last_leader_round(),
        dag.gc_round() + 1,
    );
    assert_eq!(frontier, 3);
    // Nobody has shown us our own slot in the oldest round.
    let slot = Slot {
        round: oldest + 1,
        creator: 0,
    };
    let orphan = Header::in_old_form(slot, (0..4).collect(), Vec::new(), Vec::new());
    harness.receive(1, certificate(orphan));
    assert_eq!(orphans(&harness), 1);
    for creator in 1..4 {
        harness.offer(&harness.header(7, creator, &[]));
    }
    assert_eq!(harness.primary.committer().last_leader_round(), 6);
    assert_eq!(orphans(&harness), 0);
}

#[test]
fn its_batches_count_against_our_reserve_until_certificates_back_it() {
    // With the least depth, a restart no longer has all of the commit's headers.
    for (gc_depth, is_restarted) in [(50, false), (50, true), (2, true)] {
        let mut harness = shoal(gc_depth);
        let ready = |harness: &mut Harness, sequences: std::ops::Range<u64>| {
            for sequence in sequences {
                harness.hear_worker(ToPrimary::Ready(batch(0, sequence, LARGEST)));
            }
        };
        harness.advance_to(3);
        ready(&mut harness, 0..20);
        // We lead round 4.
        let full = proposal(&harness.wait(200)).unwrap();
        assert_eq!((full.round(), full.own_batches().len()), (4, 16));
        harness.receive(1, certificate(full));
        harness.advance_to(4);
        // With ours, these are a quorum of headers. But validator 3 has another one certified.
        let linking = linking_to_all(&harness, 5, 1);
        harness.offer(&linking);
        harness.offer(&linking_to_all(&harness, 5, 3));
        harness.wait(0);
        assert_eq!(harness.primary.committer().last_leader_round(), 4);
        harness.receive(1, certificate(linking));
        harness.advance_to(5);
        if is_restarted {
            harness = harness.restart();
            ready(&mut harness, 16..20);
        }
        let next = proposal(&harness.wait(200)).unwrap();
        assert_eq!((next.round(), next.own_batches().len()), (6, 0));

        // A restart forgets who the later candidates were, and so waits longer.
        harness.advance_to(if is_restarted { 38 } else { 7 });
        assert_eq!(proposal(&harness.wait(200)).unwrap().own_batches().len(), 4);
    }
}
