//! A running committee outputs every transaction once, in one order.

use std::io::{Read, Write};

use serde_json::json;

use crate::cluster::{Cluster, Role, framed, numbered, sorted};
use crate::http;

#[test]
fn separate_processes_agree_and_go_on_with_one_validator_down() {
    let mut cluster = Cluster::new(4, 2, json!({"batch_size": 2000}));
    let roles = [Role::Primary, Role::Worker(0), Role::Worker(1)];
    (0..4).for_each(|index| {
        roles
            .into_iter()
            .for_each(|role| cluster.start(index, role))
    });
    let mut sent = Vec::new();
    for index in 0..4 {
        cluster.wait_until_ready(index);
        for worker in 0..2 {
            // Equal transactions are different transactions.
            let transactions = [
                numbered(&format!("{index}-{worker}"), 1000),
                vec!["same".into(); 3],
            ]
            .concat();
            cluster.send(index, worker, &transactions);
            sent.extend(transactions);
        }
    }
    assert_eq!(
        sorted(cluster.agreed_output(&[0, 1, 2, 3], sent.len())),
        sorted(sent.clone())
    );

    roles.into_iter().for_each(|role| cluster.kill(1, role));
    cluster.send(3, 1, &numbered("later", 1000));
    sent.extend(numbered("later", 1000));
    assert_eq!(
        sorted(cluster.agreed_output(&[0, 2, 3], sent.len())),
        sorted(sent)
    );
}

#[test]
fn a_validator_changes_its_own_choices_on_the_same_store_and_still_agrees() {
    let mut cluster = Cluster::running(4, json!({}));
    let mut sent = Vec::new();
    for is_on in [false, true] {
        let transactions = numbered(&format!("before-{is_on}"), 100);
        cluster.send(3, 0, &transactions);
        sent.extend(transactions);
        cluster.wait_for(3, "transactions", sent.len() as u64);
        cluster.kill(3, Role::Validator);
        cluster.set_parameters(
            json!({"share_votes": is_on, "follow_peers": is_on, "early_release": is_on}),
        );
        cluster.start(3, Role::Validator);
        cluster.wait_until_ready(3);
    }
    let output = cluster.agreed_output(&[0, 1, 2, 3], sent.len());
    assert_eq!(sorted(output), sorted(sent));
}

#[test]
fn every_ordering_rule_and_commit_rule_runs() {
    for parameters in [
        json!({"ordering": "tusk"}),
        json!({"preset": "paper"}),
        json!({"ordering": "tusk", "consensus": "bullshark", "blind_batches": true}),
        json!({"consensus": "bullshark", "mrv_f": 0}),
        json!({"consensus": "shoal"}),
        json!({"mrv_rule": "fixed-window", "mrv_tie_break": "shuffled", "sync_batches": false}),
    ] {
        let cluster = Cluster::running(4, parameters);
        cluster.send(2, 0, &numbered("t", 100));
        assert_eq!(
            sorted(cluster.agreed_output(&[0, 1, 2, 3], 100)),
            sorted(numbered("t", 100))
        );
    }
}

#[test]
fn a_frozen_peer_and_a_reader_that_never_reads_hold_nobody_up() {
    let cluster = Cluster::running(4, json!({"sync_batches": false}));
    let _reader = http::open(
        &cluster.apis[0],
        "GET",
        "/v1/blocks?follow=true&transactions=true",
        &[],
    )
    .unwrap();
    cluster.signal(3, Role::Validator, "STOP");
    let megabyte = framed(&vec!["x".repeat(10_000); 100]);
    let mut client = cluster.client(0, 0);
    (0..60).for_each(|_| client.write_all(&megabyte).unwrap());
    (0..3).for_each(|index| cluster.wait_for(index, "transactions", 6000));
    let queued = cluster.metric(0, r#"mrv_worker_peer_queued_bytes{worker="0",peer="3"}"#);
    assert!(
        queued <= (mrv_worker::PEER_WINDOW_BYTES + 1_000_000) as f64,
        "{queued}"
    );

    cluster.signal(3, Role::Validator, "CONT");
    cluster.wait_for(3, "transactions", 6000);
    let blocks = cluster
        .get(3, "/v1/blocks?transactions=true&truncate=2")
        .lines();
    assert_eq!(http::transactions_of(&blocks), vec!["xx"; 6000]);
}

#[test]
fn the_client_port_skips_empty_frames_joins_split_ones_and_closes_at_an_oversized_one() {
    let cluster = Cluster::running(1, json!({"max_transaction_size": 400_000}));
    let sent = [
        "a".to_owned(),
        String::new(),
        "b".repeat(400_000),
        "c".to_owned(),
    ];
    let mut client = cluster.client(0, 0);
    client.set_nodelay(true).unwrap();
    let bytes = [framed(&sent), 400_001_u32.to_be_bytes().to_vec()].concat();
    bytes[..16]
        .iter()
        .for_each(|&byte| client.write_all(&[byte]).unwrap());
    client.write_all(&bytes[16..]).unwrap();
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    cluster
        .client(0, 0)
        .write_all(&framed(&["cut short".to_owned()])[..8])
        .unwrap();

    assert_eq!(
        cluster.agreed_output(&[0], 3),
        [&*sent[0], &sent[2], &sent[3]]
    );
    cluster.wait_until("both faults are logged", || {
        let log = cluster.log(0);
        log.contains("400001 bytes is above max_transaction_size") && log.contains("inside a frame")
    });
    assert_eq!(
        cluster.metric(0, r#"mrv_worker_bad_client_frames_total{worker="0"}"#),
        2.0
    );
}
