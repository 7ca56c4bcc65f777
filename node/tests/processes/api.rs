//! The HTTP API.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};

use mrv_executor::trace::Reader;
use serde_json::{Value, json};

use crate::cluster::{Cluster, Role};
use crate::http::{self, transactions_of};

#[test]
fn hello_is_read_back_at_the_same_index_from_every_validator() {
    let cluster = Cluster::running(4, json!({}));
    let follower = http::open(
        &cluster.apis[3],
        "GET",
        "/v1/blocks?from=0&follow=true&transactions=true",
        &[],
    )
    .unwrap();
    let index = cluster.post(1, "?wait=ordered", b"hello").json()["index"]
        .as_u64()
        .unwrap();
    for validator in 0..4 {
        cluster.wait_for(validator, "blocks", index + 1);
        let read = |filter: &str| {
            cluster
                .get(
                    validator,
                    &format!("/v1/blocks?from={index}&transactions=true{filter}"),
                )
                .lines()
        };
        assert_eq!(read("")[0]["transactions"], json!(["aGVsbG8="]));
        assert_eq!(transactions_of(&read("&origin=1&truncate=4")), ["hell"]);
        assert_eq!(transactions_of(&read("&origin=2")), [""; 0]);
    }
    let line = BufReader::new(follower)
        .lines()
        .map(Result::unwrap)
        .find(|line| line.contains("aGVsbG8="));
    assert_eq!(
        serde_json::from_str::<Value>(&line.unwrap()).unwrap()["index"],
        index
    );
}

#[test]
fn the_trace_and_the_slices_explain_the_blocks_also_after_pruning() {
    let mut cluster = Cluster::running(
        4,
        json!({"gc_depth": 10, "retain_rounds": 40, "mrv_tie_break": "shuffled"}),
    );
    cluster.wait_for(0, "oldest_block", 1);
    // With no quorum left, the store holds still.
    (2..4).for_each(|index| cluster.kill(index, Role::Validator));
    cluster.stop(1, Role::Validator);
    cluster.stop(0, Role::Validator);
    cluster.start(0, Role::Validator);
    cluster.wait_until_ready(0);

    let (blocks, trace) = (cluster.blocks(0), cluster.get(0, "/v1/trace").body);
    let places: Vec<_> = blocks
        .iter()
        .map(|block| json!([block["slice"], block["round"], block["creator"]]))
        .collect();
    let reader = Reader::new(trace.as_bytes()).unwrap();
    let (mut engine, first_slice) = (
        reader.header().engine().unwrap(),
        reader.header().first_slice,
    );
    let released = reader.flat_map(|commit| engine.commit(&commit.unwrap()).unwrap().released);
    let order: Vec<_> = released
        .map(|next| json!([next.slice, next.vertex.round, next.vertex.creator]))
        .collect();
    assert!(first_slice > 0 && order.len() > 50 && places.starts_with(&order));

    let explained = cluster.get(0, &format!("/v1/slices/{first_slice}")).json();
    let members = blocks.iter().filter(|block| block["slice"] == first_slice);
    let members: Vec<_> = members
        .map(|block| json!({"round": block["round"], "creator": block["creator"]}))
        .collect();
    assert_eq!(explained["order"], json!(members));

    let gone = cluster.get(0, "/v1/blocks?from=0");
    assert_eq!(
        (gone.status, &gone.json()["oldest"]),
        (410, &blocks[0]["index"])
    );
    assert_eq!(cluster.get(0, "/v1/slices/0").status, 410);
}

#[test]
fn bad_requests_get_their_status_and_a_cause() {
    let mut cluster = Cluster::new(1, 1, json!({"max_transaction_size": 100}));
    cluster.start(0, Role::Primary);
    cluster.wait_for(0, "blocks", 1);
    for (answer, status, cause) in [
        (cluster.post(0, "", b""), 400, "empty"),
        (cluster.post(0, "", &[1; 101]), 413, "max_transaction_size"),
        (
            cluster.post(0, "", &vec![1; 3_000_000]),
            413,
            "max_transaction_size",
        ),
        (cluster.post(0, "?wait=soon", b"x"), 400, "soon"),
        (cluster.post(0, "", &[1; 100]), 503, "no worker"),
        (cluster.get(0, "/v1/blocks?from=-1"), 400, "from"),
        (cluster.get(0, "/v1/blocks?folow=true"), 400, "folow"),
        (cluster.get(0, "/v1/slices/x"), 400, "x"),
        (
            cluster.get(0, "/v1/slices/18446744073709551615"),
            404,
            "not committed",
        ),
        (cluster.get(0, "/v2"), 404, "route"),
        (cluster.get(0, "/v1/transactions"), 405, "method"),
        (
            http::request(&cluster.apis[0], "PUT", "/metrics", b"").unwrap(),
            405,
            "method",
        ),
    ] {
        assert!(
            answer.status == status && answer.json()["error"].as_str().unwrap().contains(cause),
            "{}",
            answer.body
        );
    }
    assert_eq!(
        cluster
            .get(0, "/v1/blocks?from=18446744073709551615")
            .lines()
            .len(),
        0
    );
}

#[test]
fn metrics_name_each_family_once_and_count_each_worker() {
    let mut cluster = Cluster::new(1, 2, json!({}));
    cluster.start(0, Role::Validator);
    cluster.wait_until_ready(0);
    (0..4).for_each(|_| assert_eq!(cluster.post(0, "?wait=ordered", b"x").status, 200));
    assert_eq!(cluster.metric(0, "mrv_primary_transactions_total"), 4.0);
    assert_eq!(
        cluster.metric(0, r#"mrv_worker_accepted_transactions_total{worker="1"}"#),
        2.0
    );
    assert!(cluster.metric(0, r#"mrv_primary_pairs_total{outcome="causal"}"#) > 0.0);
    let (page, mut families) = (cluster.get(0, "/metrics").body, BTreeSet::new());
    assert!(
        page.lines()
            .filter(|line| line.starts_with("# TYPE"))
            .all(|line| families.insert(line)),
        "{page}"
    );
    assert!(families.contains("# TYPE mrv_primary_blocks_total counter"));
    let accept = "/metrics HTTP/1.0\r\nAccept: application/openmetrics-text\r\nVia:";
    let page = cluster.get(0, accept).body;
    assert!(page.contains("# TYPE mrv_primary_blocks counter"), "{page}");
}

#[test]
fn readers_cannot_take_every_connection() {
    let cluster = Cluster::running(1, json!({}));
    let follow = |_| {
        let mut reader = BufReader::new(
            http::open(&cluster.apis[0], "GET", "/v1/blocks?follow=true", &[]).unwrap(),
        );
        let mut first_line = String::new();
        reader.read_line(&mut first_line).unwrap();
        assert!(first_line.contains("200"), "{first_line}");
        reader
    };
    let mut readers: Vec<_> = (0..64).map(follow).collect();
    assert_eq!(cluster.get(0, "/v1/blocks").status, 503);
    // Before any work on it, which would give 409.
    assert_eq!(cluster.get(0, "/v1/proof?from=999999").status, 503);
    assert_eq!(cluster.post(0, "", b"x").status, 200);
    readers.pop();
    cluster.wait_until("the place is free", || {
        cluster.get(0, "/v1/trace").status == 200
    });
}
