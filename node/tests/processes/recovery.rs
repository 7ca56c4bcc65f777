//! Kills, stops, long absences and failed disks.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use crate::cluster::{Cluster, Role, framed, numbered, sorted};
use crate::http::{self, transactions_of};

const SPLIT: [Role; 2] = [Role::Primary, Role::Worker(0)];

/// Adds each transaction that gets a 200 to `accepted`, until the sender of `done` is dropped.
pub(crate) fn submit_until(done: Receiver<()>, api: &str, accepted: &Mutex<Vec<String>>) {
    let pause =
        |_: &u64| done.recv_timeout(Duration::from_millis(2)) == Err(RecvTimeoutError::Timeout);
    for number in (0..).take_while(pause) {
        let transaction = format!("{api}-{number}");
        let answer = http::request(api, "POST", "/v1/transactions", transaction.as_bytes());
        if answer.is_ok_and(|answer| answer.status == 200) {
            accepted.lock().unwrap().push(transaction);
        }
    }
}

#[test]
fn repeated_kills_under_load_lose_nothing_repeat_nothing_and_move_no_block() {
    repeated_kills_do_no_harm(false);
}

#[test]
fn repeated_kills_do_no_harm_when_blind() {
    repeated_kills_do_no_harm(true);
}

fn repeated_kills_do_no_harm(blind_batches: bool) {
    let mut cluster = Cluster::new(4, 1, json!({"gc_depth": 8, "blind_batches": blind_batches}));
    let everything: Vec<_> = (0..4)
        .flat_map(|index| SPLIT.map(|role| (index, role)))
        .collect();
    everything
        .iter()
        .for_each(|&(index, role)| cluster.start(index, role));
    let (mut rng, accepted, apis) = (
        ChaCha8Rng::seed_from_u64(4),
        Mutex::new(Vec::new()),
        cluster.apis.clone(),
    );
    // One reader, which resumes from wherever it was at whichever validator is next.
    let mut read: Vec<Value> = Vec::new();

    thread::scope(|scope| {
        // The clients stop when these are dropped, also by a failed assertion.
        let mut clients = Vec::new();
        for api in &apis {
            let ((client, done), accepted) = (mpsc::channel(), &accepted);
            scope.spawn(move || submit_until(done, api, accepted));
            clients.push(client);
        }
        for turn in 0..16 {
            cluster.wait_until("the clients get through", || {
                accepted.lock().unwrap().len() > 2 * turn
            });
            let index = rng.random_range(0..4);
            cluster.wait_for(index, "blocks", read.len() as u64 + 10);
            read.extend(
                cluster
                    .get(
                        index,
                        &format!("/v1/blocks?from={}&transactions=true", read.len()),
                    )
                    .lines(),
            );
            let victims = match turn % 4 {
                0 => vec![(index, Role::Worker(0))],
                1 => vec![(index, Role::Primary)],
                2 => everything
                    .iter()
                    .copied()
                    .filter(|&(other, _)| other % 2 == index % 2)
                    .collect(),
                _ => everything.clone(),
            };
            thread::sleep(Duration::from_millis(rng.random_range(0..200)));
            victims
                .iter()
                .for_each(|&(index, role)| cluster.kill(index, role));
            victims
                .iter()
                .for_each(|&(index, role)| cluster.start(index, role));
        }
    });

    let accepted = accepted.into_inner().unwrap();
    assert!(accepted.len() > 20);
    (0..4).for_each(|index| cluster.wait_until_ready(index));
    cluster.wait_until("every accepted transaction is output", || {
        let output: BTreeSet<_> = transactions_of(&cluster.blocks(0)).into_iter().collect();
        accepted
            .iter()
            .all(|transaction| output.contains(transaction))
    });
    let output = cluster.agreed_output(&[0, 1, 2, 3], accepted.len());
    assert_eq!(output.iter().collect::<BTreeSet<_>>().len(), output.len());
    cluster.wait_for(0, "blocks", read.len() as u64);
    assert!(cluster.blocks(0).starts_with(&read));
    (0..4).for_each(|index| assert!(!cluster.log(index).contains("second header")));
}

#[test]
fn sigterm_stores_the_open_batch_and_the_store_opens_in_either_process_layout() {
    let mut cluster = Cluster::running(1, json!({"max_batch_delay": 3_600_000}));
    // A worker seals at once after a quiet spell, and only then starts to wait.
    assert_eq!(cluster.post(0, "", b"first").status, 200);
    // It has read the transactions once it has found the fault that follows them.
    cluster
        .client(0, 0)
        .write_all(&[framed(&numbered("t", 10)), vec![0]].concat())
        .unwrap();
    cluster.wait_until("the worker reads", || {
        cluster.log(0).contains("inside a frame")
    });
    cluster.stop(0, Role::Validator);
    SPLIT.into_iter().for_each(|role| cluster.start(0, role));
    assert_eq!(cluster.agreed_output(&[0], 11)[1..], numbered("t", 10));
}

#[test]
fn a_validator_that_was_away_for_thousands_of_rounds_outputs_all_that_it_missed() {
    let mut cluster = Cluster::running(4, json!({"max_header_delay": 1, "sync_batches": false}));
    cluster.wait_for(2, "commits", 2);
    cluster.kill(2, Role::Validator);
    let (left_at, mut sent) = (cluster.number(0, "round"), Vec::new());
    for step in 1..=20 {
        cluster.send([0, 1, 3][step % 3], 0, &numbered(&step.to_string(), 50));
        sent.extend(numbered(&step.to_string(), 50));
        cluster.wait_for(0, "round", left_at + 100 * step as u64);
    }
    // One author of the missed batches is gone, and the committee needs the one that returns.
    cluster.wait_for(0, "transactions", 1000);
    cluster.kill(3, Role::Validator);
    cluster.start(2, Role::Validator);
    assert_eq!(
        sorted(cluster.agreed_output(&[0, 1, 2], 1000)),
        sorted(sent)
    );
}

#[test]
fn a_worker_that_lacks_what_its_peers_have_pruned_recovers_once_its_primary_prunes_that_too() {
    let keeping =
        |rounds: u64| json!({"max_header_delay": 10, "gc_depth": 4, "retain_rounds": rounds});
    let unfetched =
        |cluster: &Cluster| cluster.metric(3, r#"mrv_primary_queue{name="unfetched_batches"}"#);
    let mut cluster = Cluster::new(4, 1, keeping(100_000));
    (0..3).for_each(|index| cluster.start(index, Role::Validator));
    cluster.start(3, Role::Primary);
    cluster.wait_until_ready(0);
    let missed = cluster.order(0, "missed");
    // One at a time and only for a moment, so that a slow validator can always catch up.
    let prune = |cluster: &mut Cluster, index, role| {
        for rounds in [50, 100_000] {
            cluster.stop(index, role);
            cluster.set_parameters(keeping(rounds));
            cluster.start(index, role);
            cluster.wait_for(index, "oldest_block", missed + 200);
        }
    };
    cluster.wait_for(3, "blocks", missed + 1);
    (0..3).for_each(|index| prune(&mut cluster, index, Role::Validator));

    cluster.start(3, Role::Worker(0));
    cluster.wait_until_ready(3);
    cluster.order(3, "later");
    // The worker may not yet have confirmed that it keeps the later one.
    cluster.wait_until("one batch is unfetched", || unfetched(&cluster) == 1.0);
    prune(&mut cluster, 3, Role::Primary);
    cluster.wait_until("nothing is unfetched", || unfetched(&cluster) == 0.0);
}

#[test]
fn a_failed_write_stops_the_node_with_its_cause_and_the_store_opens_again() {
    for role in SPLIT {
        let mut cluster = Cluster::new(4, 1, json!({"max_header_delay": 5}));
        (1..4).for_each(|index| cluster.start(index, Role::Validator));
        SPLIT
            .into_iter()
            .filter(|&other| other != role)
            .for_each(|other| cluster.start(0, other));
        // No file may grow beyond 100 blocks, as on a full disk.
        cluster.start_under(0, role, "ulimit -f 100; exec \"$@\"");
        cluster.wait_until_ready(1);
        cluster.send(1, 0, &["x".repeat(200_000)]);

        assert_eq!(cluster.wait_for_exit(0, role).code(), Some(1));
        let log = cluster.log(0);
        assert!(
            log.contains("cannot write to the store") && log.contains("File too large"),
            "{log}"
        );
        cluster.start(0, role);
        assert_eq!(cluster.agreed_output(&[1, 0], 1).len(), 1);
    }
}

#[test]
fn sigterm_loses_nothing_when_the_worker_has_long_been_without_its_primary() {
    let mut cluster = Cluster::new(1, 1, json!({"batch_size": 1, "sync_batches": false}));
    cluster.start(0, Role::Worker(0));
    cluster.wait_until("it listens", || {
        cluster.log(0).contains("takes transactions")
    });
    // Far more batches than the sequence window holds.
    let sent = numbered("t", 6000);
    cluster
        .client(0, 0)
        .write_all(&[framed(&sent), vec![0]].concat())
        .unwrap();
    cluster.wait_until("it reads", || cluster.log(0).contains("inside a frame"));
    cluster.stop(0, Role::Worker(0));
    cluster.start(0, Role::Validator);
    assert_eq!(
        sorted(cluster.agreed_output(&[0], sent.len())),
        sorted(sent)
    );
}
