//! Adopting a history that reaches further back than our own.

mod sole_member;

use std::ops::Range;
use std::sync::Arc;

use mrv_config::Settings;
use mrv_crypto::Digest;
use mrv_primary::{Horizon, OpenPoint, ResumePoint, Write};
use mrv_store::{Adopter, Owner, PrimaryStore};
use mrv_types::{
    Block, Commit, CommittedVertex, CommitteeKeys, Membership, Slot, ValidatorSet, Verifier,
};

/// We no longer know which batches of our pruned blocks were void.
#[test]
fn opened_blocks_that_we_have_pruned_do_not_come_back() {
    let (committee, owner) = (sole_member::committee(), sole_member::owner());
    let (settings, keys) = (Settings::default(), CommitteeKeys::new(&committee));
    let verifier = Verifier::new(0, Membership::new(&committee, &settings), Arc::new(keys));
    let adopter = Adopter {
        owner: &owner,
        validators: 1,
        settings: &settings,
        verifier: &verifier,
    };
    let adopt = |is_blind: bool, theirs| {
        let [ours, theirs] = [50..60, theirs].map(|kept| {
            let folder = tempfile::tempdir().unwrap();
            let open_point = is_blind.then_some(Write::OpenPoint(OpenPoint::default()));
            let store = PrimaryStore::open(folder.path(), &owner).unwrap();
            let writes = history(kept).into_iter().chain(open_point);
            store.apply(writes, true).unwrap();
            folder
        });
        mrv_store::adopt(ours.path(), &adopter, theirs.path(), Some(1))
    };
    // A restart needs the copy's oldest commit, to know which vertices are committed.
    for (is_blind, oldest) in [(false, 10), (true, 50)] {
        let adopted = adopt(is_blind, 10..90).unwrap().resume_point;
        assert_eq!(
            (
                adopted.horizon.commit,
                adopted.horizon.block,
                adopted.blocks
            ),
            (oldest, oldest, 90)
        );
    }
    // Its chain could be any.
    let refusal = adopt(false, 90..90).err();
    assert!(refusal.is_some_and(|refusal| refusal.0.contains("no block to check")));
}

/// One commit of one block in each of these rounds.
fn history(kept: Range<u64>) -> Vec<Write> {
    let (mut writes, mut chain) = (Vec::new(), Digest::default());
    for index in kept.clone() {
        let slot = Slot {
            round: index,
            creator: 0,
        };
        let mut block = Block {
            index,
            slice: index,
            slot,
            digest: Digest::default(),
            chain,
            batches: Vec::new(),
        };
        chain = block.chain_after(&chain);
        block.chain = chain;
        let parents = ValidatorSet::only(0);
        let commit = Commit {
            index,
            leader: slot,
            gc_round: 0,
            first_block: index,
            vertices: vec![CommittedVertex { slot, parents }],
        };
        writes.extend([Write::Block(block), Write::Commit(commit)]);
    }
    writes.push(Write::ResumePoint(ResumePoint {
        commits: kept.end,
        open_slice: kept.end,
        blocks: kept.end,
        chain,
        horizon: Horizon {
            round: kept.start,
            commit: kept.start,
            block: kept.start,
        },
        ..ResumePoint::default()
    }));
    writes
}
