//! The worker's store against the plain in-memory storage, and with damaged files.

mod sole_member;

use std::fs;
use std::path::Path;

use mrv_config::Settings;
use mrv_store::{Owner, WorkerStore};
use mrv_types::{Batch, BatchBuilder, BatchId, BatchRef};
use mrv_worker::{MemoryStorage, Storage, Write};

const KEPT_ROUNDS: u64 = 50;

fn open(folder: &Path) -> WorkerStore {
    open_retaining(folder, KEPT_ROUNDS)
}

fn open_retaining(folder: &Path, retain_rounds: u64) -> WorkerStore {
    let settings = Settings {
        sync_batches: false,
        retain_rounds,
        ..Settings::default()
    };
    WorkerStore::open(folder, 0, &sole_member::owner(), &settings).unwrap()
}

fn batch(sequence: u64) -> Batch {
    let mut builder = BatchBuilder::with_capacity(0);
    builder.push(&[sequence as u8; 100]);
    builder.seal(BatchId {
        author: 0,
        worker: 0,
        sequence,
    })
}

fn stored_bytes(folder: &Path) -> u64 {
    fs::read_dir(folder.join("worker-0/batches"))
        .unwrap()
        .map(|file| file.unwrap().metadata().unwrap().len())
        .sum()
}

#[test]
fn pruning_keeps_all_that_it_must_and_the_disk_stays_flat() {
    let folder = tempfile::tempdir().unwrap();
    let (mut store, mut model) = (open(folder.path()), MemoryStorage::default());
    for round in 0..2000_u64 {
        // Batch 0 is needed for ever, and must not keep its neighbours.
        let mut writes = vec![Write::Batch {
            batch: batch(round),
            round,
        }];
        if round > 0 {
            writes.extend([0, round - round.min(20)].map(|old| Write::Extend {
                batch: *batch(old).reference(),
                round,
            }));
        }
        writes.dedup();
        writes.push(Write::Prune(round.saturating_sub(KEPT_ROUNDS)));
        store.apply(writes.clone(), false).unwrap();
        writes.into_iter().for_each(|write| model.apply(write));
        if round % 333 == 0 {
            drop(store);
            store = open(folder.path());
        }
        for old in [0, round - round.min(70), round - round.min(50), round].map(batch) {
            assert!(model.holds(old.reference()).unwrap());
            assert_eq!(
                store.batch(old.reference()).unwrap(),
                Some(old),
                "round {round}"
            );
        }
        assert!(
            stored_bytes(folder.path()) < 7 * KEPT_ROUNDS * batch(0).reference().frame_bytes(),
            "round {round}"
        );
    }
    assert!(!store.holds(batch(1500).reference()).unwrap());
}

#[test]
fn a_batch_is_held_only_under_its_exact_reference() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(folder.path());
    store
        .apply(
            [Write::Batch {
                batch: batch(1),
                round: 1,
            }],
            false,
        )
        .unwrap();
    let reference = *batch(1).reference();
    assert!(store.holds(&reference).unwrap());
    assert!(
        !store
            .holds(&BatchRef {
                transactions: 2,
                ..reference
            })
            .unwrap()
    );
    assert!(
        !store
            .holds(&BatchRef {
                id: BatchId {
                    author: 1,
                    ..reference.id
                },
                ..reference
            })
            .unwrap()
    );
}

#[test]
fn torn_and_damaged_batches_count_as_missing_and_can_be_stored_again() {
    let folder = tempfile::tempdir().unwrap();
    let writes = || {
        (0..3).map(|sequence| Write::Batch {
            batch: batch(sequence),
            round: 1,
        })
    };
    open(folder.path()).apply(writes(), false).unwrap();
    let segment = folder.path().join("worker-0/batches/0000000000");
    let mut bytes = fs::read(&segment).unwrap();
    bytes[50] ^= 1;
    bytes.pop();
    fs::write(segment, bytes).unwrap();

    let held = |store: &WorkerStore| {
        [0, 1, 2].map(|sequence| store.holds(batch(sequence).reference()).unwrap())
    };
    let mut store = open(folder.path());
    assert_eq!(held(&store), [false, true, false]);
    store.apply(writes(), false).unwrap();
    assert_eq!(held(&store), [true; 3]);
}

#[test]
fn a_pruned_file_is_written_over_and_its_old_batches_are_gone() {
    let large = |sequence: u64| {
        let mut builder = BatchBuilder::with_capacity(0);
        builder.push(&vec![sequence as u8; 11 << 20]);
        builder.seal(BatchId {
            author: 0,
            worker: 0,
            sequence,
        })
    };
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(folder.path());
    let old = (0..6).map(|sequence| Write::Batch {
        batch: large(sequence),
        round: 1,
    });
    store.apply(old.chain([Write::Prune(2)]), false).unwrap();
    let spare_bytes = stored_bytes(folder.path());
    store
        .apply(
            [Write::Batch {
                batch: batch(9),
                round: 2,
            }],
            false,
        )
        .unwrap();
    assert_eq!(stored_bytes(folder.path()), spare_bytes);

    drop(store);
    let store = open(folder.path());
    assert_eq!(store.batch(batch(9).reference()).unwrap(), Some(batch(9)));
    assert_eq!(store.batch(large(1).reference()).unwrap(), None);
}

#[test]
fn constant_renaming_keeps_at_most_three_copies() {
    const RETAIN_ROUNDS: u64 = 2000;
    let (named, frame_bytes) = (*batch(0).reference(), batch(0).reference().frame_bytes());
    // As headers name it, and as far ahead as a vouch may.
    for ahead in [0, 1200] {
        let folder = tempfile::tempdir().unwrap();
        let mut store = open_retaining(folder.path(), RETAIN_ROUNDS);
        let first = Write::Batch {
            batch: batch(0),
            round: 0,
        };
        store.apply([first], false).unwrap();
        for round in (0..6 * RETAIN_ROUNDS).step_by(43) {
            let renaming = Write::Extend {
                batch: named,
                round: round + ahead,
            };
            let pruning = Write::Prune(round.saturating_sub(RETAIN_ROUNDS + 300));
            store.apply([renaming, pruning], false).unwrap();
            if round % 70 == 0 {
                drop(store);
                store = open_retaining(folder.path(), RETAIN_ROUNDS);
            }
            assert_eq!(store.batch(&named).unwrap(), Some(batch(0)));
            let copies = stored_bytes(folder.path()) / frame_bytes;
            assert!(copies <= 3, "{copies} copies in round {round}");
        }
    }
}

#[test]
fn a_batch_extended_in_its_own_turn_outlives_its_neighbours_and_keeps_none() {
    let folder = tempfile::tempdir().unwrap();
    let new = |sequence| Write::Batch {
        batch: batch(sequence),
        round: 1,
    };
    let far = |round| Write::Extend {
        batch: *batch(1).reference(),
        round,
    };
    let writes = [new(0), new(1), far(u64::MAX - 1), far(u64::MAX), new(2)];
    open(folder.path()).apply(writes, true).unwrap();
    let mut store = open(folder.path());
    store.apply([Write::Prune(u64::MAX)], false).unwrap();
    let read = [0, 1, 2].map(|sequence| store.batch(batch(sequence).reference()).unwrap());
    assert_eq!(read, [None, Some(batch(1)), None]);
    assert_eq!(
        stored_bytes(folder.path()),
        batch(1).reference().frame_bytes()
    );
}
