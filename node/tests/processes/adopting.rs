//! `mrv-node adopt`, with sound copies and tampered ones.

use std::fs;

use mrv_config::Settings;
use mrv_crypto::Digest;
use mrv_primary::{LastVote, Storage, Write};
use mrv_store::PrimaryStore;
use mrv_types::{Block, Certificate, Header, ValidatorSet, codec};
use serde_json::json;

use crate::cluster::{Cluster, Role, copy, walk};

fn adopt(cluster: &Cluster, flags: &str) -> (bool, String) {
    let flags = flags.split(' ').map(str::to_owned);
    cluster.execute(cluster.arguments("adopt", 3).into_iter().chain(flags))
}

#[test]
fn a_stranded_validator_adopts_a_peers_history_as_does_one_with_a_lost_disk() {
    validators_rejoin_by_adopting(json!({}));
}

#[test]
fn validators_rejoin_by_adopting_when_blind() {
    validators_rejoin_by_adopting(json!({"blind_batches": true}));
}

#[test]
fn validators_rejoin_by_adopting_without_checkpoints() {
    validators_rejoin_by_adopting(json!({"checkpoints": false}));
}

fn validators_rejoin_by_adopting(mut parameters: serde_json::Value) {
    let is_checked = parameters["checkpoints"] != false;
    let is_blind = parameters["blind_batches"] == true;
    (parameters["max_header_delay"], parameters["gc_depth"]) = (json!(10), json!(4));
    let mut keeping = |rounds: u64| {
        parameters["retain_rounds"] = json!(rounds);
        parameters.clone()
    };
    let mut cluster = Cluster::running(4, keeping(100));
    cluster.wait_for(3, "commits", 2);
    cluster.kill(3, Role::Validator);
    let left_at = (0..3).map(|index| cluster.number(index, "round")).max();
    for index in 0..3 {
        cluster.wait_for(index, "round", left_at.unwrap() + 150);
    }
    if !is_checked {
        cluster.start(3, Role::Validator);
        cluster.wait_for_log(3, "mrv-node adopt");
        cluster.stop(3, Role::Validator);
    }

    // A hundred rounds pass in a second. From here on, a slow start or read must not be overtaken.
    cluster.set_parameters(keeping(100_000));
    for index in [1, 2] {
        cluster.stop(index, Role::Validator);
        cluster.start(index, Role::Validator);
        cluster.wait_until_ready(index);
    }

    for has_lost_disk in [false, true] {
        let round = cluster.number(0, "round");
        let (oldest, blocks) = (
            cluster.number(0, "oldest_block"),
            cluster.number(0, "blocks"),
        );
        cluster.stop(0, Role::Validator);
        let mut flags = "--from=store-0".to_owned();
        if has_lost_disk {
            cluster.stop(3, Role::Validator);
            fs::remove_dir_all(cluster.path("store-3")).unwrap();
            let (is_ok, text) = adopt(&cluster, &flags);
            assert!(!is_ok && text.contains("--silent-through"), "{text}");
            if is_blind {
                // As an `adopt` leaves it that crashes after its first write.
                let settings = Settings::from_bytes(parameters.to_string().as_bytes())
                    .unwrap()
                    .0;
                let store =
                    PrimaryStore::open(&cluster.path("store-3"), &cluster.owner(3, &settings));
                let vote = LastVote {
                    round,
                    ..LastVote::default()
                };
                store
                    .unwrap()
                    .apply([Write::Vote { author: 0, vote }], true)
                    .unwrap();
            }
            flags += &format!(" --silent-through={}", round + 30);
        }
        let (is_ok, text) = adopt(&cluster, &flags);
        if is_blind && !has_lost_disk {
            // A copy cannot show that the batches which it lacks were opened without our shares.
            assert!(!is_ok && text.contains("rejoins by itself"), "{text}");
            cluster.start(0, Role::Validator);
            cluster.start(3, Role::Validator);
            cluster.wait_for_log(3, "Rejoined");
            cluster.wait_until_ready(0);
            continue;
        }
        assert!(
            is_ok && text.contains("a quorum has signed") == is_checked,
            "{text}"
        );
        [3, 0]
            .into_iter()
            .for_each(|index| cluster.start(index, Role::Validator));
        cluster.wait_until_ready(3);
        assert!((oldest..blocks).contains(&cluster.number(3, "oldest_block")));

        // A new worker takes nothing until the old one's batches are output here too.
        cluster.wait_for(3, "blocks", blocks + 20);
        let index = cluster.order(3, "back");
        cluster.wait_for(1, "blocks", index + 1);
        let path = format!("/v1/blocks?from={index}&transactions=true");
        let block = |validator| cluster.get(validator, &path).lines().remove(0);
        assert_eq!(block(3), block(1));
        // While it is silent, it may hand the batch to a delegate, but proposes nothing itself.
        let is_own = block(1)["creator"] == 3;
        assert!(!(has_lost_disk && is_own) || block(1)["round"].as_u64().unwrap() > round + 30);
        cluster.wait_until_ready(0);
    }
    assert_eq!(cluster.number(1, "transactions"), 2 - u64::from(is_blind));
}

type Tampering = fn(&PrimaryStore) -> Vec<Write>;

fn block(store: &PrimaryStore, index: u64) -> Block {
    store.block(index).unwrap().unwrap()
}

/// Takes the transaction out of its block.
fn censored(store: &PrimaryStore) -> Block {
    let mut blocks = (0..).map(|index| block(store, index));
    let found = blocks.find(|block| !block.batches.is_empty()).unwrap();
    found.without(&found.batches)
}

const TAMPERINGS: [(&str, Tampering); 7] = [
    ("breaks the chain", |store| {
        vec![Write::Block(censored(store))]
    }),
    ("do not lead to the chain", |store| {
        let (changed, mut chain) = (censored(store), Digest::default());
        let mut blocks = store.blocks(0..=u64::MAX).unwrap();
        blocks[changed.index as usize] = changed.clone();
        for block in &mut blocks {
            chain = block.chain_after(&chain);
            block.chain = chain;
        }
        blocks.into_iter().map(Write::Block).collect()
    }),
    ("lacks its certificate", |store| {
        let slot = block(store, 1).slot;
        vec![Write::Block(Block {
            slot,
            ..block(store, 9)
        })]
    }),
    ("does not fit its blocks", |store| {
        let mut commit = store.commit(2).unwrap().unwrap();
        commit.vertices[0].parents = ValidatorSet::only(0);
        vec![Write::Commit(commit)]
    }),
    ("a certificate with a bad signature", |store| {
        let real = store.certificates(5..=5).unwrap().remove(0);
        let parents = (real.header.parents(), Digest::default());
        let header = Header::new(real.slot(), parents, Vec::new(), Vec::new());
        vec![Write::Certificate(Certificate { header, ..real })]
    }),
    ("its state is not the one", |store| {
        let mut snapshot = store.saved().unwrap().snapshot.unwrap();
        snapshot.state.consensus.next_block += 1;
        vec![Write::Snapshot(Box::new(snapshot))]
    }),
    ("a checkpoint with a bad signature", |store| {
        let mut snapshot = store.saved().unwrap().snapshot.unwrap();
        snapshot.checkpoint.statement.transactions += 1;
        vec![Write::Snapshot(Box::new(snapshot))]
    }),
];

/// Keys and values that no release writes. Table 15 holds the commits, and table 16 the blocks.
type RawRecord = fn(&PrimaryStore) -> (Vec<u8>, Vec<u8>);

const RAW_RECORDS: [(&str, RawRecord); 2] = [
    // A lookup finds the honest block, and a scan this one after it.
    ("breaks the chain", |store| {
        let block = censored(store);
        let key = [&[16], &block.index.to_be_bytes()[..], &[0]];
        (key.concat(), codec::encode(&block))
    }),
    // No check needs it, so it would show only while the copy is being written.
    ("Remedy: take a new copy", |_| {
        ([&[15], &[0xff; 8][..]].concat(), vec![0xff])
    }),
];

fn fresh_copy(cluster: &Cluster) -> PrimaryStore {
    let _ = fs::remove_dir_all(cluster.path("copy"));
    copy(&cluster.path("store-0"), &cluster.path("copy"));
    let owner = cluster.owner(0, &Settings::default());
    PrimaryStore::open(&cluster.path("copy"), &owner).unwrap()
}

fn adopt_with_record(cluster: &Cluster, record: RawRecord) -> (bool, String) {
    let (key, value) = record(&fresh_copy(cluster));
    let records = rocksdb::DB::open_default(cluster.path("copy/primary/records")).unwrap();
    records.put(key, value).unwrap();
    drop(records);
    adopt(cluster, "--from=copy --silent-through=100000")
}

fn adopt_tampered(cluster: &Cluster, tampering: Tampering) -> (bool, String) {
    let store = fresh_copy(cluster);
    store.apply(tampering(&store), true).unwrap();
    drop(store);
    adopt(cluster, "--from=copy --silent-through=100000")
}

fn all_are_refused(
    cluster: &mut Cluster,
    tamperings: &[(&str, Tampering)],
    records: &[(&str, RawRecord)],
) {
    (0..4).for_each(|index| cluster.stop(index, Role::Validator));
    fs::remove_dir_all(cluster.path("store-3")).unwrap();
    let tampered = (tamperings.iter()).map(|&(cause, how)| (cause, adopt_tampered(cluster, how)));
    let crafted = (records.iter()).map(|&(cause, how)| (cause, adopt_with_record(cluster, how)));
    for (cause, (is_ok, text)) in tampered.chain(crafted) {
        assert!(!is_ok && text.contains(cause), "{cause}: {text}");
        assert_eq!(walk(&cluster.path("store-3")).len(), 0);
    }
}

/// Whoever tampers can delete the checkpoints too.
#[test]
fn a_copy_without_a_checkpoint_must_still_lead_to_the_chain_that_is_printed() {
    let mut cluster = Cluster::running(4, json!({"checkpoints": false}));
    let index = cluster.order(0, "censored");
    cluster.wait_for(0, "blocks", index + 30);
    cluster.set_parameters(json!({}));
    all_are_refused(
        &mut cluster,
        &[0, 1, 4].map(|place| TAMPERINGS[place]),
        &RAW_RECORDS,
    );
    let (is_ok, text) = adopt_tampered(&cluster, |_| Vec::new());
    assert!(is_ok && text.contains("taken on trust"), "{text}");
}

/// If the copy has just rejoined, nothing else says which vertices are committed.
#[test]
fn the_snapshot_is_taken_also_where_checkpoints_are_off() {
    let mut cluster = Cluster::running(4, json!({}));
    cluster.fetch_proof(0, 0, 0);
    cluster.set_parameters(json!({"checkpoints": false}));
    all_are_refused(&mut cluster, &TAMPERINGS[5..], &[]);
    let (is_ok, text) = adopt_tampered(&cluster, |_| Vec::new());
    assert!(is_ok, "{text}");
    let [theirs, ours] = [0, 3].map(|index| {
        let owner = cluster.owner(index, &Settings::default());
        let store = PrimaryStore::open(&cluster.path(&format!("store-{index}")), &owner);
        store.unwrap().saved().unwrap().snapshot
    });
    assert!(ours.is_some() && ours == theirs);
}

#[test]
fn a_tampered_copy_is_refused_and_nothing_after_its_checkpoint_is_taken() {
    let mut cluster = Cluster::running(4, json!({}));
    let index = cluster.order(0, "censored");
    cluster.fetch_proof(0, 0, index + 30);
    all_are_refused(&mut cluster, &TAMPERINGS, &RAW_RECORDS);

    let (is_ok, text) = adopt_tampered(&cluster, |store| {
        let mut saved = store.saved().unwrap();
        let index = saved.snapshot.unwrap().checkpoint.statement.blocks;
        (saved.resume_point.blocks, saved.resume_point.chain) = (index + 1, Digest([7; 32]));
        let invented = Block {
            index,
            ..block(store, 0)
        };
        vec![
            Write::Block(invented),
            Write::ResumePoint(saved.resume_point),
        ]
    });
    assert!(is_ok, "{text}");
    assert!(cluster.execute(["check", "--store", "store-3"]).0);
    cluster.start(3, Role::Validator);
    cluster.start(0, Role::Validator);
    [0, 3]
        .into_iter()
        .for_each(|index| cluster.wait_until_ready(index));
    let ours = cluster.get(3, "/v1/blocks").lines();
    assert!(
        ours.len() as u64 > index + 30 && cluster.get(0, "/v1/blocks").lines().starts_with(&ours)
    );
}
