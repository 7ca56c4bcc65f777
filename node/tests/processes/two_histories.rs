//! Three validators of four start again from empty stores, under the same keys.

use std::fs;
use std::io::{ErrorKind, Read};

use serde_json::{Value, json};

use crate::cluster::{Cluster, Role, numbered};
use crate::http;

/// The validator that keeps its store.
const FOURTH: usize = 3;
const THREE: [usize; 3] = [0, 1, 2];

/// A stopped committee without a genesis, of which only the fourth store is left. Returns that
/// validator's round and blocks too.
fn first_run(rounds: u64) -> (Cluster, u64, Vec<Value>) {
    let mut cluster = Cluster::running(4, json!({}));
    cluster.send(FOURTH, 0, &numbered("old", 2));
    cluster.wait_for(FOURTH, "transactions", 2);
    cluster.wait_for(FOURTH, "round", rounds);
    for index in THREE {
        cluster.stop(index, Role::Validator);
        fs::remove_dir_all(cluster.path(&format!("store-{index}"))).unwrap();
    }
    // Only after a restart is nothing on its way any more.
    restart_fourth(&mut cluster);
    let (round, blocks) = (cluster.number(FOURTH, "round"), cluster.blocks(FOURTH));
    cluster.stop(FOURTH, Role::Validator);
    (cluster, round, blocks)
}

fn restart_fourth(cluster: &mut Cluster) {
    cluster.stop(FOURTH, Role::Validator);
    cluster.start(FOURTH, Role::Validator);
    cluster.wait_until_ready(FOURTH);
}

fn start_three(cluster: &mut Cluster) {
    cluster.start_ready(&THREE);
    cluster.send(0, 0, &numbered("new", 1));
    THREE
        .into_iter()
        .for_each(|index| cluster.wait_for(index, "transactions", 1));
}

fn signal_three(cluster: &Cluster, name: &str) {
    THREE
        .into_iter()
        .for_each(|index| cluster.signal(index, Role::Validator, name));
}

/// Starts the fourth while the three stand still, and checks all that it does about them.
fn meet(cluster: &mut Cluster, old_blocks: &[Value]) {
    signal_three(cluster, "STOP");
    cluster.start(FOURTH, Role::Validator);
    cluster.wait_until_ready(FOURTH);
    let mut stream =
        http::open(&cluster.apis[FOURTH], "GET", "/v1/blocks?follow=true", &[]).unwrap();
    stream.read_exact(&mut [0]).unwrap();
    signal_three(cluster, "CONT");
    let cut = stream.read_to_end(&mut Vec::new()).unwrap_err();
    assert_eq!(cut.kind(), ErrorKind::ConnectionReset);
    assert_outvoted(cluster, old_blocks, 0);
    for index in THREE {
        cluster.wait_until("the others log the conflict", || {
            cluster
                .log(index)
                .contains("validators [3] hold another history")
        });
        cluster.wait_until("and show it", || {
            cluster.status(index)["dissenters"] == json!([FOURTH])
        });
        assert_eq!(cluster.status(index)["outvoted"], false);
    }

    signal_three(cluster, "STOP");
    cluster.kill(FOURTH, Role::Validator);
    let logged_bytes = cluster.log(FOURTH).len();
    cluster.start(FOURTH, Role::Validator);
    cluster.wait_until_ready(FOURTH);
    assert_outvoted(cluster, old_blocks, logged_bytes);
    signal_three(cluster, "CONT");
}

fn assert_outvoted(cluster: &Cluster, old_blocks: &[Value], logged_bytes: usize) {
    cluster.wait_until("the fourth says why it has stopped", || {
        let log = &cluster.log(FOURTH)[logged_bytes..];
        log.contains("Two histories") && log.contains("has stopped its output for good")
    });
    assert_eq!(cluster.status(FOURTH)["outvoted"], true);
    assert_eq!(cluster.metric(FOURTH, "mrv_primary_outvoted"), 1.0);
    assert_eq!(cluster.blocks(FOURTH), old_blocks);
    let next = format!("/v1/blocks?from={}", old_blocks.len());
    for answer in [
        cluster.post(FOURTH, "", b"late"),
        cluster.get(FOURTH, "/v1/blocks?follow=true"),
        cluster.get(FOURTH, &next),
    ] {
        assert_eq!(answer.status, 503);
        assert!(answer.body.contains("another history"), "{}", answer.body);
    }
}

#[test]
fn the_fourth_stops_when_the_three_are_behind_it() {
    let (mut cluster, old_round, old_blocks) = first_run(150);
    cluster.set_parameters(json!({"max_header_delay": 300}));
    start_three(&mut cluster);
    assert!(cluster.number(0, "round") < old_round);
    meet(&mut cluster, &old_blocks);

    // The fourth has shown them votes of theirs for rounds that they have not reached.
    let has_unknown_vote = |&index: &usize| cluster.status(index)["unknown_vote"] == true;
    cluster.wait_until("one signs no more", || THREE.iter().any(has_unknown_vote));
    let index = THREE.into_iter().find(has_unknown_vote).unwrap();
    cluster.wait_for_log(index, "Unknown vote");
    let answer = cluster.post(index, "", b"late");
    assert_eq!(answer.status, 503);
    assert!(answer.body.contains("its store does not know"));
}

#[test]
fn the_fourth_stops_when_the_three_are_ahead_of_it_and_adopts_only_into_an_empty_folder() {
    let (mut cluster, old_round, old_blocks) = first_run(10);
    start_three(&mut cluster);
    THREE
        .into_iter()
        .for_each(|index| cluster.wait_for(index, "round", old_round + 20));
    meet(&mut cluster, &old_blocks);

    cluster.stop(FOURTH, Role::Validator);
    cluster.stop(0, Role::Validator);
    let flags = vec![
        "--from=store-0".to_owned(),
        format!("--silent-through={}", cluster.number(1, "round") + 10),
    ];
    let adopt = [cluster.arguments("adopt", FOURTH), flags].concat();
    let (is_ok, text) = cluster.execute(&adopt);
    assert!(!is_ok && text.contains("empty folder"), "{text}");
    fs::remove_dir_all(cluster.path("store-3")).unwrap();
    let (is_ok, text) = cluster.execute(&adopt);
    assert!(is_ok, "{text}");
    cluster.start(FOURTH, Role::Validator);
    cluster.wait_until_ready(FOURTH);
    assert_eq!(cluster.status(FOURTH)["outvoted"], false);
    assert_eq!(http::transactions_of(&cluster.blocks(FOURTH)), ["new-0"]);
}

#[test]
fn with_a_new_genesis_the_old_store_and_the_old_file_are_refused_and_the_three_go_on() {
    let (mut cluster, ..) = first_run(10);
    let path = cluster.path("committee.json");
    fs::rename(&path, cluster.path("old.json")).unwrap();
    let renewed = cluster.committee.clone().with_genesis("second").unwrap();
    renewed.save(&path).unwrap();
    start_three(&mut cluster);

    let (is_ok, text) = cluster.execute(cluster.run_arguments(FOURTH, Role::Validator));
    assert!(
        !is_ok && text.contains("genesis is second here but not in use there"),
        "{text}"
    );
    fs::rename(cluster.path("old.json"), path).unwrap();
    cluster.start(FOURTH, Role::Validator);
    cluster.wait_until("the peers refuse it", || {
        cluster
            .log(FOURTH)
            .contains("genesis is not in use here but second there")
    });
    cluster.send(1, 0, &numbered("later", 1));
    assert_eq!(cluster.agreed_output(&THREE, 2), ["new-0", "later-0"]);
    assert!(!cluster.log(0).contains("Two histories"));
}
