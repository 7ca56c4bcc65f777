//! Adopting a history that reaches further back than our own.

use std::sync::Arc;

use mrv_config::{Agreement, Authority, Committee, Settings};
use mrv_crypto::KeyPair;
use mrv_primary::{Horizon, OpenPoint, ResumePoint, Write};
use mrv_store::{Adopter, Owner, PrimaryStore};
use mrv_types::{CommitteeKeys, Membership, Verifier};

/// We no longer know which batches of our pruned blocks were void.
#[test]
fn opened_blocks_that_we_have_pruned_do_not_come_back() {
    let key = KeyPair::from_seed([1; 32]).public();
    let authority = Authority::on_host(key, 1, "127.0.0.1", 1, &mut (3000..)).unwrap();
    let committee = Committee::new(vec![authority]).unwrap();
    let agreement = Agreement::new(&committee, &Settings::default());
    let owner = Owner { key, agreement };
    let (settings, keys) = (Settings::default(), CommitteeKeys::new(&committee));
    let verifier = Verifier::new(0, Membership::new(&committee, &settings), Arc::new(keys));
    let adopter = Adopter {
        owner: &owner,
        validators: 1,
        settings: &settings,
        verifier: &verifier,
    };
    for (is_blind, oldest) in [(false, 10), (true, 50)] {
        let [ours, theirs] = [50..60, 10..90].map(|kept| {
            let folder = tempfile::tempdir().unwrap();
            let resume_point = ResumePoint {
                commits: kept.end,
                blocks: kept.end,
                horizon: Horizon {
                    round: kept.start,
                    commit: kept.start,
                    block: kept.start,
                },
                ..ResumePoint::default()
            };
            let open_point = is_blind.then_some(Write::OpenPoint(OpenPoint::default()));
            let writes = open_point
                .into_iter()
                .chain([Write::ResumePoint(resume_point)]);
            let store = PrimaryStore::open(folder.path(), &owner).unwrap();
            store.apply(writes, true).unwrap();
            folder
        });
        let adopted = mrv_store::adopt(ours.path(), &adopter, theirs.path(), Some(1));
        let adopted = adopted.unwrap().resume_point;
        assert_eq!((adopted.horizon.block, adopted.blocks), (oldest, 90));
    }
}
