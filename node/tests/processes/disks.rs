//! A disk that is damaged, put back, or nearly full. `damage` tries the kinds of damage at random.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde_json::json;

use crate::cluster::{Cluster, Role, copy, numbered, size, sorted, walk};
use crate::http::{request, transactions_of};

/// The batch file of a validator that holds `text`, and where.
fn find(cluster: &Cluster, index: usize, text: &str) -> Option<(PathBuf, u64)> {
    let files = walk(&cluster.path(&format!("store-{index}/worker-0/batches")));
    files.into_iter().find_map(|path| {
        let bytes = fs::read(&path).ok()?;
        let mut places = bytes.windows(text.len());
        Some((path, places.position(|at| at == text.as_bytes())? as u64))
    })
}

fn writable(path: &PathBuf) -> File {
    File::options().write(true).open(path).unwrap()
}

/// Makes validator 0's "pay 100" read "pay 900".
fn forge(cluster: &Cluster) {
    let (path, at) = find(cluster, 0, "pay 100").unwrap();
    writable(&path).write_all_at(b"9", at + 4).unwrap();
}

fn log_of_records(cluster: &Cluster, part: &str) -> PathBuf {
    let files = walk(&cluster.path(&format!("store-0/{part}/records")));
    let is_log = |path: &PathBuf| path.extension().is_some_and(|ending| ending == "log");
    files.into_iter().rfind(is_log).unwrap()
}

#[test]
fn a_batch_file_that_changes_or_shrinks_under_a_running_node_is_repaired_from_peers() {
    let cluster = Cluster::running(4, json!({}));
    cluster.order(0, "pay 100");
    assert_eq!(cluster.agreed_output(&[0, 1, 2, 3], 1), ["pay 100"]);
    let damaged = || cluster.metric(0, r#"mrv_worker_damaged_batches_total{worker="0"}"#);

    forge(&cluster);
    assert_eq!(transactions_of(&cluster.blocks(0)), ["pay 100"]);
    assert_eq!(damaged(), 1.0);
    cluster.wait_for_log(0, "batches/0000000000 at byte 0: its bytes have changed");

    let (path, at) = find(&cluster, 0, "pay 100").unwrap();
    writable(&path).set_len(at).unwrap();
    assert_eq!(transactions_of(&cluster.blocks(0)), ["pay 100"]);
    assert_eq!(damaged(), 2.0);
    cluster.wait_for_log(0, "the file is cut short");
}

#[test]
fn a_log_of_records_that_is_damaged_or_short_is_refused_and_one_torn_at_its_end_opens() {
    let mut cluster = Cluster::running(1, json!({}));
    for transaction in numbered("t", 10) {
        cluster.order(0, &transaction);
    }
    cluster.kill(0, Role::Validator);
    let check = || cluster.execute(["check", "--store", "store-0"]);
    for (part, remedy) in [
        ("primary", "After a lost disk"),
        ("worker-0", "start again"),
    ] {
        let path = log_of_records(&cluster, part);
        let name = path.file_name().unwrap().to_str().unwrap();
        let sound = fs::read(&path).unwrap();
        let mut flipped = sound.clone();
        flipped[sound.len() / 3] ^= 1;
        for damaged in [&flipped, &sound[..sound.len() / 2]] {
            fs::write(&path, damaged).unwrap();
            let start = cluster.execute(cluster.run_arguments(0, Role::Validator));
            for (is_ok, text) in [start, check()] {
                let is_named = [part, name, remedy].iter().all(|word| text.contains(word));
                assert!(!is_ok && is_named, "{text}");
            }
            assert_eq!(fs::read(&path).unwrap(), damaged);
        }
        fs::write(&path, [&sound[..], &sound[..20], &[7; 99]].concat()).unwrap();
    }
    let (is_ok, text) = check();
    assert!(
        is_ok && text.contains("Reading batches of worker-0"),
        "{text}"
    );
    cluster.start(0, Role::Validator);
    assert_eq!(cluster.agreed_output(&[0], 10), numbered("t", 10));
}

#[test]
fn a_part_that_is_deleted_under_a_running_node_stops_it_with_the_remedy() {
    for (part, remedy) in [
        ("primary", "After a lost disk"),
        ("worker-0", "start again"),
    ] {
        let mut cluster = Cluster::running(1, json!({}));
        cluster.order(0, "before");
        fs::rename(
            cluster.path(&format!("store-0/{part}")),
            cluster.path("gone"),
        )
        .unwrap();
        // The primary may have stopped the node already.
        let after = request(&cluster.apis[0], "POST", "/v1/transactions", b"after");
        assert!(part == "primary" || !after.is_ok_and(|answer| answer.status == 200));
        assert_eq!(cluster.wait_for_exit(0, Role::Validator).code(), Some(1));
        let log = cluster.log(0);
        assert!(
            log.contains("it is missing") && log.contains(remedy),
            "{log}"
        );
        let (_, checked) = cluster.execute(["check", "--store", "store-0"]);
        assert_eq!(checked.contains("primary: not here"), part == "primary");
    }
}

#[test]
fn a_damaged_batch_that_is_not_output_yet_is_fetched_or_else_reported_as_lost() {
    for do_peers_hold_it in [true, false] {
        let mut cluster = Cluster::new(4, 1, json!({}));
        cluster.start(0, Role::Validator);
        cluster.wait_until_ready(0);
        assert_eq!(cluster.post(0, "", b"pay 100").status, 200);
        if do_peers_hold_it {
            // Three primaries end the roll call, and two workers are no quorum for the batch.
            cluster.start(1, Role::Validator);
            cluster.start(2, Role::Primary);
            cluster.wait_until("a peer stores it", || {
                find(&cluster, 1, "pay 100").is_some()
            });
            cluster.stop(1, Role::Validator);
            cluster.stop(2, Role::Primary);
        }
        cluster.kill(0, Role::Validator);
        forge(&cluster);
        let (is_ok, text) = cluster.execute(["check", "--store", "store-0"]);
        assert!(!is_ok && text.contains("1 accepted transactions"), "{text}");

        (0..4).for_each(|index| cluster.start(index, Role::Validator));
        cluster.wait_until_ready(0);
        cluster.order(0, "later");
        let mut expected = vec!["later"];
        if do_peers_hold_it {
            expected.push("pay 100");
        } else {
            cluster.wait_for_log(0, "Lost 1 accepted transactions of 7 bytes");
        }
        let output = cluster.agreed_output(&[0, 1, 2, 3], expected.len());
        assert_eq!(sorted(output), expected);
        let lost = cluster.metric(0, r#"mrv_worker_lost_transactions_total{worker="0"}"#);
        assert_eq!(lost, f64::from(u8::from(!do_peers_hold_it)));
    }
}

#[test]
fn a_worker_that_is_put_back_or_replaced_outputs_what_it_accepts_and_says_so() {
    an_older_or_new_worker_loses_nothing(false);
}

#[test]
fn an_older_or_new_worker_loses_nothing_when_blind() {
    an_older_or_new_worker_loses_nothing(true);
}

fn an_older_or_new_worker_loses_nothing(blind_batches: bool) {
    let mut cluster = Cluster::running(4, json!({"blind_batches": blind_batches}));
    let (worker, old) = (cluster.path("store-0/worker-0"), cluster.path("old"));
    let mut sent = Vec::new();
    for step in ["first", "copied", "again", "restored", "replaced"] {
        cluster.stop(0, Role::Validator);
        match step {
            "copied" => copy(&worker, &old),
            "restored" | "replaced" => fs::remove_dir_all(&worker).unwrap(),
            _ => {}
        }
        if step == "restored" {
            copy(&old, &worker);
        }
        cluster.start(0, Role::Validator);
        cluster.wait_until_ready(0);
        for transaction in numbered(step, 20) {
            assert_eq!(cluster.post(0, "", transaction.as_bytes()).status, 200);
            sent.push(transaction);
        }
        cluster.wait_for(0, "transactions", sent.len() as u64);
    }
    let output = cluster.agreed_output(&[0, 1, 2, 3], sent.len());
    assert_eq!(sorted(output), sorted(sent));
    cluster.wait_for_log(0, "Batch numbers went back");
    cluster.wait_for_log(0, "Worker's store replaced");
}

#[test]
fn a_worker_without_its_primary_stays_within_the_push_budgets() {
    const BUDGET: u64 = 1 << 20;
    const TRANSACTION_BYTES: u64 = 100_000;
    let mut cluster = Cluster::new(4, 1, json!({"push_budget": BUDGET, "batch_size": 1}));
    cluster.start(0, Role::Worker(0));
    cluster.start_ready(&[1, 2, 3]);
    let load = vec!["x".repeat(TRANSACTION_BYTES as usize); 50];
    let stored = || size(&cluster.path("store-0/worker-0/batches"));
    (1..4).for_each(|index| cluster.send(index, 0, &load));
    cluster.wait_for(1, "transactions", 150);
    (1..4).for_each(|index| cluster.send(index, 0, &load));
    cluster.wait_until("it stores some", || stored() >= BUDGET);
    cluster.wait_for(1, "transactions", 300);
    assert!(stored() <= 3 * (BUDGET + TRANSACTION_BYTES + 100));

    cluster.start(0, Role::Primary);
    assert_eq!(cluster.agreed_output(&[1, 0], 300).len(), 300);
}

#[test]
fn below_the_floor_it_refuses_clients_prunes_early_and_goes_on_ordering() {
    let mut cluster = Cluster::new(4, 1, json!({"gc_depth": 10}));
    cluster.start_ready(&[1, 2]);
    // No disk has this much. The fourth validator is down, so nothing is ordered without this one.
    cluster.set_parameters(json!({"gc_depth": 10, "min_free_bytes": 1_u64 << 60}));
    cluster.start(0, Role::Validator);
    cluster.wait_until_ready(0);
    cluster.wait_for_log(0, "Disk nearly full");

    let refusal = cluster.post(0, "", b"refused");
    assert!(refusal.status == 503 && refusal.body.contains("min_free_bytes"));
    let mut client = cluster.client(0, 0);
    client.write_all(b"\0\0\0\x04held\0").unwrap();
    drop(client);
    cluster.wait_for_log(0, "inside a frame");
    cluster.order(1, "ordered");
    cluster.wait_for(0, "oldest_block", 1);
    assert_eq!(cluster.number(1, "oldest_block"), 0);
    assert_eq!(cluster.agreed_output(&[1, 2], 1), ["ordered"]);
    assert_eq!(cluster.metric(0, r#"mrv_worker_disk_low{worker="0"}"#), 1.0);
    cluster.wait_until("it is healthy, and warns", || {
        let health = cluster.get(0, "/v1/health");
        health.status == 200 && health.body.contains("min_free_bytes")
    });

    cluster.stop(0, Role::Validator);
    cluster.set_parameters(json!({"gc_depth": 10}));
    cluster.start(0, Role::Validator);
    assert_eq!(cluster.agreed_output(&[1, 2], 2), ["ordered", "held"]);
}

#[test]
fn pruning_every_round_leaves_no_pile_of_range_deletions() {
    let parameters = json!({"gc_depth": 10, "retain_rounds": 10, "max_header_delay": 1});
    let mut cluster = Cluster::running(1, parameters);
    cluster.wait_for(0, "round", 500);
    cluster.stop(0, Role::Validator);

    // RocksDB goes through all of them at each read. Opening it moves its log into a table.
    let records = rocksdb::DB::open_default(cluster.path("store-0/primary/records")).unwrap();
    let tables = records.property_value("rocksdb.aggregated-table-properties");
    let tables = tables.unwrap().unwrap();
    let (_, rest) = tables.split_once("# range deletions=").unwrap();
    let count: u64 = rest.split(';').next().unwrap().parse().unwrap();
    // One each for certificates, commits, blocks and checkpoints.
    assert!(count <= 4, "{tables}");
    assert!(records.iterator(rocksdb::IteratorMode::Start).count() < 100);
}
