//! Coming back with no copy of a peer's store: after a long absence, and after a lost disk.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::{Mutex, mpsc};
use std::{fs, thread};

use serde_json::json;

use crate::cluster::{BINARY, Cluster, Role};
use crate::http::transactions_of;
use crate::recovery::submit_until;

const AWAY: usize = 3;
/// The test reads all its blocks.
const WITNESS: usize = 0;

#[test]
fn a_validator_rejoins_by_itself_under_load_and_its_transactions_come_out_once() {
    comes_back(json!({}), false);
}

#[test]
fn a_validator_rejoins_when_blind() {
    comes_back(json!({"blind_batches": true, "consensus": "shoal"}), false);
}

#[test]
fn a_validator_with_a_lost_store_comes_back_with_one_flag() {
    comes_back(json!({"consensus": "bullshark"}), true);
}

fn comes_back(mut parameters: serde_json::Value, has_lost_store: bool) {
    (parameters["gc_depth"], parameters["retain_rounds"]) = (json!(10), json!(200));
    let mut cluster = Cluster::running(4, parameters);
    let (accepted, apis, read) = (
        Mutex::new(Vec::new()),
        cluster.apis.clone(),
        Mutex::new(Vec::new()),
    );
    // The witness's blocks, read before it prunes them.
    let read_on = |cluster: &Cluster| {
        let mut read = read.lock().unwrap();
        let path = format!("/v1/blocks?from={}&transactions=true", read.len());
        read.extend(cluster.get(WITNESS, &path).lines());
    };
    let wait_reading = |cluster: &Cluster, what, holds: &dyn Fn(&Cluster) -> bool| {
        cluster.wait_until(what, || {
            read_on(cluster);
            holds(cluster)
        })
    };
    thread::scope(|scope| {
        // The clients stop when these are dropped, also by a failed assertion.
        let mut clients = Vec::new();
        for api in [&apis[1], &apis[AWAY]] {
            let ((client, done), accepted) = (mpsc::channel(), &accepted);
            scope.spawn(move || submit_until(done, api, accepted));
            clients.push(client);
        }
        wait_reading(&cluster, "there is load", &|cluster| {
            cluster.number(AWAY, "transactions") > 20
        });
        cluster.kill(AWAY, Role::Validator);
        let left_at = cluster.number(1, "blocks");
        wait_reading(&cluster, "the peers prune", &|cluster| {
            (0..3).all(|peer| cluster.number(peer, "oldest_block") > left_at + 100)
        });
        let mut arguments = cluster.run_arguments(AWAY, Role::Validator);
        if has_lost_store {
            fs::remove_dir_all(cluster.path("store-3/primary")).unwrap();
            arguments.push("--lost-store".into());
        }
        cluster.spawn(AWAY, Role::Validator, Command::new(BINARY).args(arguments));
        wait_reading(&cluster, "it rejoins", &|cluster| {
            cluster.log(AWAY).contains("Rejoined")
        });
        wait_reading(&cluster, "it catches up", &|cluster| {
            cluster.number(AWAY, "round") + 3 > cluster.number(1, "round")
        });
        assert_eq!(
            cluster
                .get(AWAY, &format!("/v1/blocks?from={left_at}"))
                .status,
            410
        );
        let from = cluster.number(WITNESS, "blocks") as usize;
        wait_reading(&cluster, "it proposes", &|_| {
            read.lock()
                .unwrap()
                .iter()
                .skip(from)
                .any(|block| block["creator"] == AWAY)
        });
    });

    // The committee now needs its votes and its signatures, also after a restart.
    cluster.kill(2, Role::Validator);
    cluster.kill(AWAY, Role::Validator);
    let needless = [
        cluster.run_arguments(AWAY, Role::Validator),
        vec!["--lost-store".into()],
    ];
    let (is_ok, text) = cluster.execute(needless.concat());
    assert!(!is_ok && text.contains("Leave the flag out"), "{text}");
    cluster.start(AWAY, Role::Validator);
    cluster.wait_until_ready(AWAY);
    let last = cluster.order(AWAY, "last");
    cluster.fetch_proof(AWAY, last, last);
    assert!(cluster.verify("").0);
    let accepted = accepted.into_inner().unwrap();
    wait_reading(&cluster, "every accepted transaction is output", &|_| {
        let output = BTreeSet::from_iter(transactions_of(&read.lock().unwrap()));
        accepted
            .iter()
            .all(|transaction| output.contains(transaction))
    });
    let ours = cluster
        .get(AWAY, &format!("/v1/blocks?from={last}&transactions=true"))
        .lines();
    let end = last as usize + ours.len();
    wait_reading(&cluster, "the witness gets as far", &|_| {
        read.lock().unwrap().len() >= end
    });
    let read = read.into_inner().unwrap();
    assert!(read[last as usize..end] == ours);
    let output = transactions_of(&read);
    assert_eq!(BTreeSet::from_iter(&output).len(), output.len());
    assert_eq!(cluster.log(AWAY).contains("Lost store"), has_lost_store);
    for alarm in ["second header", "Unknown vote", "Two histories"] {
        (0..4).for_each(|index| assert!(!cluster.log(index).contains(alarm), "{alarm}"));
    }
}

#[test]
fn a_lost_store_is_refused_where_the_others_are_no_quorum() {
    let cluster = Cluster::new(3, 1, json!({}));
    let arguments = [
        cluster.run_arguments(0, Role::Validator),
        vec!["--lost-store".into()],
    ];
    let (is_ok, text) = cluster.execute(arguments.concat());
    assert!(
        !is_ok && text.contains("no quorum without this one"),
        "{text}"
    );
}
