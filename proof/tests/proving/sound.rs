//! What an honest proof shows.

use std::io::Cursor;
use std::path::Path;
use std::{fs, io};

use mrv_primary::{Storage, engine_vertices};
use mrv_proof::prover::Unprovable;
use mrv_proof::{Place, Sink, Trusted, Vertex, verify};

use crate::world::{World, encode};

#[derive(Default)]
struct Contents {
    transactions: Vec<(u64, u64, Vec<u8>)>,
    commits: Vec<(u64, Vec<Vertex>)>,
}

impl Sink for Contents {
    fn transaction(&mut self, place: Place, transaction: &[u8]) -> io::Result<()> {
        (self.transactions).push((place.block, place.position, transaction.into()));
        Ok(())
    }

    fn commit(&mut self, slice: u64, vertices: &[Vertex]) -> io::Result<()> {
        self.commits.push((slice, vertices.into()));
        Ok(())
    }
}

#[test]
fn any_range_is_proved_with_its_transactions_and_commits_under_every_rule() {
    let orderings = [
        r#""ordering": "tusk""#,
        r#""mrv_tie_break": "shuffled""#,
        r#""mrv_rule": "fixed-window""#,
    ];
    for consensus in ["tusk", "bullshark", "shoal"] {
        for (ordering, is_blind) in orderings.iter().flat_map(|one| [(one, false), (one, true)]) {
            let parameters = format!(
                r#"{{"consensus": "{consensus}", {ordering}, "blind_batches": {is_blind}}}"#
            );
            let (world, mut void_batches) = (World::new(&parameters, 50), 0);
            let mut granted = 0;
            for blocks in [0..=0, 1..=1, 0..=70, 29..=31, 62..=62, 84..=110] {
                let (proof, mut contents) =
                    (world.prove(blocks.clone()).unwrap(), Contents::default());
                let proved =
                    verify(Cursor::new(encode(&proof)), &world.trusted, &mut contents).unwrap();
                let stored = blocks
                    .clone()
                    .map(|index| world.storage.block(index).unwrap().unwrap());
                let (stored, mut expected) = (stored.collect::<Vec<_>>(), Vec::new());
                for block in &stored {
                    let authors = block.batches.iter().map(|batch| batch.id.author);
                    granted += authors
                        .filter(|&author| author != block.slot.creator)
                        .count();
                    let all = block
                        .batches
                        .iter()
                        .flat_map(|batch| &world.batches[batch].transactions);
                    expected.extend(
                        (0..)
                            .zip(all)
                            .map(|(at, one)| (block.index, at, one.clone())),
                    );
                }
                assert_eq!(contents.transactions, expected, "{parameters}");
                let (first, last) = (&stored[0], &stored[stored.len() - 1]);
                assert_eq!(
                    (
                        proved.blocks,
                        proved.slices,
                        proved.chain,
                        proved.transactions
                    ),
                    (
                        blocks,
                        first.slice..=last.slice,
                        last.chain,
                        expected.len() as u64
                    )
                );
                let commit = |index| {
                    (
                        index,
                        engine_vertices(&world.storage.commit(index).unwrap().unwrap()),
                    )
                };
                let commits: Vec<_> = (first.slice..=proved.checkpoint_commit)
                    .map(commit)
                    .collect();
                assert_eq!(contents.commits, commits);
                void_batches += proved.void_batches;
            }
            assert_eq!((void_batches > 0, granted > 0), (is_blind, true));
        }
    }
}

#[test]
fn each_block_between_the_pruned_and_the_unsigned_ones_has_a_proof() {
    let world = World::new(r#"{"gc_depth": 6, "retain_rounds": 40}"#, 120);
    let kept = world.primary.status().resume_point;
    let Err(Unprovable::Pruned { oldest }) = world.prove(0..=0) else {
        panic!("block 0 is pruned");
    };
    assert!((kept.horizon.block..kept.horizon.block + 60).contains(&oldest));
    let mut last = 0;
    for index in 0..kept.blocks + 2 {
        match world.prove(index..=index) {
            Ok(proof) => {
                last = *verify(Cursor::new(encode(&proof)), &world.trusted, &mut ())
                    .unwrap()
                    .blocks
                    .end()
            }
            Err(Unprovable::Pruned { .. }) => assert!(index < oldest),
            Err(Unprovable::NotYet) => assert!(index + 60 > kept.blocks),
            Err(other) => panic!("{other:?}"),
        }
    }
    assert!(last > oldest + 50 && last < kept.blocks - 1);
}

/// Users keep proofs. These are also the fuzz target's seeds, and `MRV_WRITE_PROOFS=1` writes them anew.
#[test]
fn the_kept_proofs_still_hold() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/proofs");
    let committee = folder.join("committee.json");
    for (name, parameters) in [("plain", "{}"), ("blind", r#"{"blind_batches": true}"#)] {
        let (world, path) = (
            World::new(parameters, 20),
            folder.join(format!("{name}.proof")),
        );
        let fresh = encode(&world.prove(5..=7).unwrap());
        if std::env::var_os("MRV_WRITE_PROOFS").is_some() {
            world.committee.save(&committee).unwrap();
            fs::write(&path, &fresh).unwrap();
        }
        let trusted = match name {
            "plain" => Trusted::load(&committee, None::<&str>),
            _ => Trusted::from_bytes(&fs::read(&committee).unwrap(), parameters.as_bytes()),
        };
        let proved = verify(fs::File::open(path).unwrap(), &trusted.unwrap(), &mut ()).unwrap();
        assert!(proved.transactions > 0);
        assert_eq!(
            proved,
            verify(Cursor::new(&fresh), &world.trusted, &mut ()).unwrap()
        );
    }
}
