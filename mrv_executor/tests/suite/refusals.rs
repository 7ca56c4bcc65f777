//! Input that the engine must refuse, and extreme input that it must take.

use mrv_executor::{Engine, Error, Options, Rule, Vertex, VertexId};

pub(crate) fn vertex(round: u64, creator: u32, parents: &[u32]) -> Vertex {
    Vertex {
        round,
        creator,
        parents: parents.to_vec(),
    }
}

fn id(round: u64, creator: u32) -> VertexId {
    VertexId { round, creator }
}

pub(crate) fn four() -> Engine {
    Engine::new(&[1; 4], Options::default()).unwrap()
}

pub(crate) fn four_under(rule: Rule, window: u64) -> Engine {
    let options = Options {
        rule,
        window: Some(window),
        ..Options::default()
    };
    Engine::new(&[1; 4], options).unwrap()
}

#[test]
fn bad_committees_are_refused() {
    let refusal = |stakes: &[u64], f| {
        Engine::new(
            stakes,
            Options {
                f,
                ..Options::default()
            },
        )
        .unwrap_err()
    };
    assert_eq!(refusal(&[], None), Error::EmptyCommittee);
    assert_eq!(refusal(&[1, 0], None), Error::ZeroStake { creator: 1 });
    assert_eq!(refusal(&[u64::MAX, 1], None), Error::StakeOverflow);
    assert_eq!(
        refusal(&[5; 6], Some(2)),
        Error::FaultsTooLarge {
            f: 2,
            total: 6,
            largest: 1
        }
    );
}

#[test]
fn a_refused_commit_leaves_the_engine_as_it_was() {
    let mut engine = four();
    engine
        .commit(&[vertex(1, 0, &[]), vertex(2, 0, &[0, 1])])
        .unwrap();
    engine.preview(&[vertex(3, 3, &[0])]).unwrap();
    let before = format!("{engine:?}");
    let good = vertex(2, 1, &[0]);
    for (bad, error) in [
        (good.clone(), Error::Duplicate { vertex: id(2, 1) }),
        (vertex(1, 0, &[]), Error::Duplicate { vertex: id(1, 0) }),
        (vertex(1, 1, &[]), Error::AfterChild { vertex: id(1, 1) }),
        (vertex(0, 1, &[]), Error::RoundZero { vertex: id(0, 1) }),
        (
            vertex(3, 4, &[]),
            Error::UnknownCreator {
                vertex: id(3, 4),
                validators: 4,
            },
        ),
        (
            vertex(3, 0, &[4]),
            Error::UnknownParent {
                vertex: id(3, 0),
                parent: 4,
                validators: 4,
            },
        ),
        (vertex(3, 3, &[1]), Error::Equivocation { vertex: id(3, 3) }),
    ] {
        assert_eq!(engine.commit(&[good.clone(), bad]), Err(error));
        assert_eq!(format!("{engine:?}"), before);
    }
    assert_eq!(engine.commit(&[]), Err(Error::EmptyCommit));
}

#[test]
fn broken_promises_are_refused() {
    let commit = [vertex(1, 0, &[]), vertex(2, 0, &[0, 1])];
    assert_eq!(
        four().with_quorum_parents().commit(&commit),
        Err(Error::NoParentQuorum { vertex: id(2, 0) })
    );
    assert_eq!(
        four().with_gc_depth(50).commit(&commit),
        Err(Error::MissingParent {
            vertex: id(2, 0),
            parent: id(1, 1)
        })
    );
}

#[test]
fn the_largest_rounds_and_windows_do_not_overflow() {
    for rule in [Rule::StoppingTime, Rule::FixedWindow] {
        for window in [1, u64::MAX - 2, u64::MAX] {
            let mut engine = four_under(rule, window)
                .with_gc_depth(u64::MAX)
                .with_explanations();
            engine
                .commit(&[vertex(1, 0, &[]), vertex(1, 1, &[])])
                .unwrap();
            let top = [
                vertex(u64::MAX - 1, 0, &[]),
                vertex(u64::MAX - 1, 1, &[]),
                vertex(u64::MAX, 0, &[0]),
                vertex(u64::MAX, 1, &[1]),
            ];
            let step = engine.commit(&top).unwrap();
            let truncated: Vec<_> = step
                .sealed
                .iter()
                .map(|sealed| sealed.pairs.truncated)
                .collect();
            assert_eq!(truncated, if window == u64::MAX { vec![] } else { vec![1] });
            assert_eq!(engine.explain_unsealed(1).unwrap().members.len(), 4);
        }
    }
    assert_eq!(
        four().starting_at(u64::MAX).commit(&[vertex(1, 0, &[])]),
        Err(Error::SliceOverflow)
    );
}

#[test]
fn state_does_not_grow_with_the_trace() {
    let mut engine = four();
    let mut size_after = |rounds: std::ops::Range<u64>| {
        for round in rounds {
            engine
                .commit(&[0, 1, 2, 3].map(|creator| vertex(round, creator, &[0, 1, 2, 3])))
                .unwrap();
        }
        format!("{engine:?}").len()
    };
    assert_eq!(size_after(1..3_000), size_after(3_000..9_000));
}
