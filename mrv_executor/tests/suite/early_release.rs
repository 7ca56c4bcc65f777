//! How early blocks go, and cases in which they must not.

use std::fs::File;

use mrv_executor::trace::{Header, Reader};
use mrv_executor::{Rule, Vertex};

use crate::refusals::{four, four_under, vertex};
use crate::world::{Laws, Weather, World};

const RECORDED: [&str; 2] = ["narwhal-wan", "narwhal-lan"];

fn recorded(trace: &str) -> (Header, Vec<Vec<Vertex>>) {
    let path = format!("{}/tests/vectors/{trace}.jsonl", env!("CARGO_MANIFEST_DIR"));
    let reader = Reader::new(File::open(path).unwrap()).unwrap();
    (
        reader.header().clone(),
        reader.map(Result::unwrap).collect(),
    )
}

/// The mean wait in commits of the sealed slices' blocks. After each commit, the engine previews
/// the later commits' blocks up to `rounds_ahead` above the frontier, if that is given.
fn mean_wait(trace: &str, promises: bool, rounds_ahead: Option<u64>) -> String {
    let (header, commits) = recorded(trace);
    let mut engine = header.engine().unwrap();
    if promises {
        engine = engine.with_quorum_parents().with_gc_depth(50);
    }
    let (mut waits, mut sealed) = (Vec::new(), Vec::new());
    for (index, commit) in commits.iter().enumerate() {
        let mut step = engine.commit(commit).unwrap();
        let is_held = |vertex: &Vertex| {
            rounds_ahead.is_some_and(|ahead| vertex.round <= engine.frontier() + ahead)
        };
        let held: Vec<_> = commits[index + 1..]
            .concat()
            .into_iter()
            .filter(is_held)
            .collect();
        step.released.extend(engine.preview(&held).unwrap());
        waits.extend(
            step.released
                .iter()
                .map(|block| (block.slice, index as u64 - block.slice)),
        );
        sealed.extend(step.sealed.iter().map(|sealed| sealed.slice));
    }
    waits.retain(|&(slice, _)| (0..=slice).all(|earlier| sealed.contains(&earlier)));
    format!(
        "{:.2}",
        waits.iter().map(|&(_, wait)| wait as f64).sum::<f64>() / waits.len() as f64
    )
}

#[test]
fn waits_on_recorded_dags_are_as_documented() {
    let waits = |promises, ahead| RECORDED.map(|trace| mean_wait(trace, promises, ahead));
    assert_eq!(
        [
            waits(false, None),
            waits(true, None),
            waits(true, Some(1)),
            waits(true, Some(2))
        ],
        [
            ["0.76", "0.56"],
            ["0.71", "0.53"],
            ["0.16", "0.07"],
            ["0.16", "0.05"]
        ]
    );
}

#[test]
fn without_it_whole_slices_go_in_the_same_order_once_they_and_all_before_have_sealed() {
    for trace in RECORDED {
        let (header, commits) = recorded(trace);
        let mut early = header.engine().unwrap().with_quorum_parents();
        let mut late = early.clone().without_early_release();
        let (mut expected, mut released, mut sealed) = (Vec::new(), Vec::new(), Vec::new());
        for commit in &commits {
            assert_eq!(late.preview(commit).unwrap(), []);
            expected.extend(early.commit(commit).unwrap().released);
            let step = late.commit(commit).unwrap();
            released.extend(step.released);
            sealed.extend(step.sealed.iter().map(|sealed| sealed.slice as usize));
            let due = (0..).take_while(|slice| sealed.contains(slice));
            assert_eq!(
                released.len(),
                due.map(|slice| commits[slice].len()).sum::<usize>()
            );
        }
        assert!(released.len() > 100 && expected.starts_with(&released));
    }
}

#[test]
fn a_block_seen_by_a_whole_round_can_still_trail_an_unlinked_higher_one() {
    let mut engine = four();
    let mut first = vec![vertex(1, 0, &[]), vertex(3, 0, &[])];
    first.extend((0..4).map(|creator| vertex(2, creator, &[0])));
    assert_eq!(engine.commit(&first).unwrap().released, []);
    let second = [0, 1, 2].map(|creator| vertex(4, creator, &[0]));
    assert_eq!(
        engine.commit(&second).unwrap().released[0].vertex,
        first[1].id()
    );
}

/// Round 3 sees 1:0 as well as 1:1, unless 2:0 is garbage-collected. The last commit that counts
/// starts from round 4, so that takes a depth of 2 or less.
#[test]
fn previews_are_trusted_exactly_as_far_down_as_garbage_collection_cannot_reach() {
    let first = [vertex(1, 0, &[]), vertex(1, 1, &[]), vertex(2, 3, &[0, 1])];
    let collected = vertex(2, 0, &[0]);
    let second = [
        vertex(2, 1, &[1]),
        vertex(2, 2, &[0]),
        vertex(3, 3, &[3]),
        vertex(4, 3, &[3]),
    ];
    let mut third = vec![vertex(5, 0, &[0, 1, 2, 3])];
    for creator in 0..3 {
        third.extend([vertex(3, creator, &[0, 1]), vertex(4, creator, &[0, 3])]);
    }
    let previews = [&second[..], &third, &[collected]].concat();
    // A fixed window starts above the slice's highest round, and the other above the pair's.
    for (rule, window) in [(Rule::StoppingTime, 4), (Rule::FixedWindow, 3)] {
        let previewed = |gc_depth| {
            let mut engine = four_under(rule, window).with_gc_depth(gc_depth);
            assert_eq!(engine.commit(&first).unwrap().released, []);
            let released = engine.preview(&previews).unwrap();
            (engine, released)
        };
        let (_, released) = previewed(3);
        let order: Vec<_> = released.iter().map(|block| block.vertex).collect();
        assert_eq!(order, first.each_ref().map(Vertex::id), "{rule}");

        let (mut engine, mut released) = previewed(2);
        released.extend(engine.commit(&second).unwrap().released);
        released.extend(engine.commit(&third).unwrap().released);
        assert_eq!(released[0].vertex, first[1].id(), "{rule}");
    }
}

/// Finds, after every commit, two futures that differ in the very next block of the order.
#[test]
fn without_promises_no_block_of_the_recorded_dags_could_go_earlier() {
    for trace in RECORDED {
        let (header, commits) = recorded(trace);
        let mut engine = header.engine().unwrap();
        let laws = Laws {
            stakes: header.stakes,
            quorum_parents: false,
            gc_depth: Some(50),
            rising_leaders: false,
        };
        let weather = Weather {
            slot_delay: 2.0,
            camp_delay: 0.0,
            camps: 1,
            patience: 0.2,
            parent_share: 0.7,
            extra_tops: 0.7,
            leader_gaps: 1..=3,
        };
        let mut world = World::new(laws, weather.clone(), 0);
        for (index, commit) in commits.iter().enumerate() {
            engine.commit(commit).unwrap();
            world.adopt(commit);
            let mut next_blocks = (0..5_000).filter_map(|seed| {
                let (mut engine, mut world) = (engine.clone(), world.clone());
                world.change(weather.clone(), seed);
                (0..8).find_map(|_| {
                    engine
                        .commit(&world.commit())
                        .unwrap()
                        .released
                        .first()
                        .copied()
                })
            });
            let first = next_blocks.next().unwrap();
            assert!(
                first.slice > index as u64 || next_blocks.any(|other| other != first),
                "{trace}, commit {index}"
            );
        }
    }
}
