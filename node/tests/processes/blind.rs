//! Blind batches on real processes.

use std::fs;

use mrv_blind::{Dealing, Keys, Scheme};
use mrv_config::{Allotment, Settings};
use mrv_store::WorkerStore;
use mrv_types::{BatchBuilder, BatchId, Membership, Seed};
use mrv_worker::Write;
use serde_json::json;

use crate::cluster::{Cluster, Role, numbered, sorted, walk};
use crate::http::transactions_of;

#[test]
fn readers_get_every_transaction_while_no_file_or_log_shows_one() {
    let mut cluster = Cluster::new(4, 2, json!({"preset": "recommended", "batch_size": 2000}));
    let roles = [Role::Primary, Role::Worker(0), Role::Worker(1)];
    let mut sent = Vec::new();
    // The last validator starts when the others have opened everything, and must ask for the seeds.
    for validators in [&[0, 1, 2][..], &[3]] {
        for (&index, role) in validators
            .iter()
            .flat_map(|index| roles.map(|role| (index, role)))
        {
            cluster.start(index, role);
        }
        for (&index, worker) in validators.iter().flat_map(|index| [(index, 0), (index, 1)]) {
            cluster.wait_until_ready(index);
            let transactions = numbered(&format!("confidential-{index}-{worker}"), 300);
            cluster.send(index, worker, &transactions);
            sent.extend(transactions);
        }
        cluster.wait_for(0, "transactions", sent.len() as u64);
    }
    let output = cluster.agreed_output(&[0, 1, 2, 3], sent.len());
    assert_eq!(sorted(output), sorted(sent));
    let some = cluster.get(1, "/v1/blocks?transactions=true&origin=2&truncate=14");
    assert_eq!(transactions_of(&some.lines()), vec!["confidential-2"; 600]);
    assert!(some.lines().iter().all(|block| block["void_batches"] == 0));
    cluster.wait_for_log(0, "it takes a stake of 2 of 4 to open one");
    assert!(!cluster.log(0).contains("No secrecy"));

    cluster.kill_all();
    for path in walk(&cluster.path("")) {
        let bytes = fs::read(&path).unwrap_or_default();
        assert!(
            !bytes.windows(12).any(|at| at == b"confidential"),
            "{path:?}"
        );
    }
    let (is_sound, report) = cluster.execute(["check", "--store", "store-3"]);
    assert!(is_sound, "{report}");
}

/// Leaves a batch of junk under good shares pending in validator 0's store, as a faulty author would.
fn plant_junk(cluster: &Cluster) {
    let (settings, _) = Settings::load(&cluster.path("parameters.json")).unwrap();
    let (committee, own) = (&cluster.committee, &cluster.keys[0]);
    let allotment = Allotment::new(committee.stakes()).unwrap();
    let scheme = Scheme::new(allotment, Membership::new(committee, &settings).identity);
    let members: Vec<_> = cluster.keys.iter().map(|keys| keys.public()).collect();
    let id = BatchId {
        author: 0,
        worker: 0,
        sequence: 0,
    };
    let dealing = Dealing::new(&scheme, id, &Seed([1; 32]));
    let keys = Keys::new(scheme, own, &members).unwrap();
    let batch = keys.seal(BatchBuilder::forged(&[0xff; 400], 50), &dealing);
    let owner = cluster.owner(0, &settings);
    let mut store = WorkerStore::open(&cluster.path("store-0"), 0, &owner, &settings).unwrap();
    let pending = Write::Pending {
        batch: *batch.reference(),
        round: 0,
    };
    let writes = [Write::Batch { batch, round: 0 }, pending, Write::Lease(1)];
    store.apply(writes, true).unwrap();
}

#[test]
fn a_void_batch_gives_no_transactions_and_is_counted_everywhere_and_after_a_restart() {
    let mut cluster = Cluster::new(4, 1, json!({"blind_batches": true}));
    plant_junk(&cluster);
    (0..4).for_each(|index| cluster.start(index, Role::Validator));
    cluster.wait_for_log(2, "Validator 0 made a void batch");
    assert_eq!(cluster.metric(2, "mrv_primary_void_batches_total"), 1.0);
    cluster.stop(2, Role::Validator);
    cluster.start(2, Role::Validator);
    cluster.wait_until_ready(0);
    cluster.order(0, "sound");

    assert_eq!(cluster.agreed_output(&[2, 0, 1, 3], 1), ["sound"]);
    let blocks = cluster.get(2, "/v1/blocks").lines();
    let total = |field| {
        blocks
            .iter()
            .filter_map(|block| block[field].as_u64())
            .sum::<u64>()
    };
    assert_eq!((total("void_batches"), total("transaction_count")), (1, 1));
    assert_eq!(cluster.number(2, "transactions"), 1);
}

#[test]
fn a_reader_gets_an_opened_batch_whose_file_or_whole_worker_is_lost() {
    let mut cluster = Cluster::running(4, json!({"blind_batches": true}));
    cluster.order(1, "pay 100");
    assert_eq!(cluster.agreed_output(&[0, 1, 2, 3], 1), ["pay 100"]);
    for lost in ["worker-0/batches/0000000000", "worker-0"] {
        cluster.stop(0, Role::Validator);
        let path = cluster.path(&format!("store-0/{lost}"));
        fs::remove_file(&path)
            .or_else(|_| fs::remove_dir_all(&path))
            .unwrap();
        cluster.start(0, Role::Validator);
        cluster.wait_until_ready(0);
        assert_eq!(transactions_of(&cluster.blocks(0)), ["pay 100"]);
    }
}

#[test]
fn a_small_committee_hears_that_it_has_no_secrecy_and_its_store_stays_blind() {
    let mut cluster = Cluster::running(1, json!({"blind_batches": true}));
    cluster.order(0, "alone");
    cluster.wait_for_log(
        0,
        "No secrecy: each of the validators [0] can open any batch alone",
    );
    cluster.stop(0, Role::Validator);
    cluster.set_parameters(json!({}));
    let (is_ok, text) = cluster.execute(cluster.run_arguments(0, Role::Validator));
    let cause = "blind_batches is not in use here but true there";
    assert!(!is_ok && text.contains(cause), "{text}");
}
