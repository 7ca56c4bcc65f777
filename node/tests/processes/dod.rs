//! The DoD-style baseline, whose clients send to every validator.

use serde_json::json;

use crate::cluster::{Cluster, Role, numbered, sorted};
use crate::http::transactions_of;

#[test]
fn five_agree_without_one_and_restarts_change_nothing() {
    // With one key all conflict, so the order that every validator received must stand.
    let mut cluster = Cluster::running(5, json!({"ordering": "dod", "dod_keys": 1}));
    let mut sent = numbered("first", 2000);
    (0..5).for_each(|index| cluster.send(index, 0, &sent));
    assert_eq!(cluster.agreed_output(&[0, 1, 2, 3, 4], 2000), sent);

    let later = numbered("second", 2000);
    (0..5).for_each(|index| cluster.send(index, 0, &later[..1000]));
    cluster.kill(4, Role::Validator);
    cluster.wait_for(0, "transactions", 3000);
    (0..4).for_each(|index| cluster.send(index, 0, &later[1000..]));
    sent.extend(later);
    assert_eq!(cluster.agreed_output(&[0, 1, 2, 3], 4000), sent);

    let before = cluster.blocks(0);
    (0..4).for_each(|index| cluster.kill(index, Role::Validator));
    cluster.start_ready(&[0, 1, 2, 3, 4]);
    sent.push("last".into());
    cluster.send(2, 0, &sent[4000..]);
    assert_eq!(cluster.agreed_output(&[4, 0, 1, 2, 3], 4001), sent);
    assert!(cluster.blocks(0).starts_with(&before));
    assert_eq!(cluster.number(4, "transactions"), 4001);
}

#[test]
fn the_api_forwards_and_reads_across_two_workers_in_their_own_processes() {
    // A repeat is known as one for 64 commits. Slow rounds make that long enough on a busy machine.
    let mut cluster = Cluster::new(4, 2, json!({"ordering": "dod", "max_header_delay": 100}));
    for role in [Role::Primary, Role::Worker(0), Role::Worker(1)] {
        (0..4).for_each(|index| cluster.start(index, role));
    }
    (0..4).for_each(|index| cluster.wait_until_ready(index));
    let mut sent = numbered("tx", 4);
    for (index, text) in sent.iter().enumerate() {
        let block = cluster.post(index, "?wait=ordered", text.as_bytes()).json()["index"].clone();
        let position = block.as_u64().unwrap() as usize;
        assert_eq!(
            transactions_of(&cluster.blocks(index)[position..=position]),
            [text.as_str()]
        );
        let again = cluster.post((index + 1) % 4, "?wait=ordered", text.as_bytes());
        assert_eq!(again.json()["index"], block);
    }

    // More than one answer of a worker holds.
    let large: Vec<_> = numbered("large", 8)
        .iter()
        .map(|text| text.repeat(100_000))
        .collect();
    (0..3).for_each(|index| cluster.send(index, 1, &large));
    cluster.kill(3, Role::Worker(1));
    cluster.start(3, Role::Worker(1));
    sent.extend(large);
    assert!(sorted(cluster.agreed_output(&[0, 1, 2, 3], 12)) == sorted(sent));

    let blocks = cluster
        .get(1, "/v1/blocks?transactions=true&truncate=2")
        .lines();
    assert_eq!(
        transactions_of(&blocks),
        [vec!["tx"; 4], vec!["la"; 8]].concat()
    );
    for block in blocks {
        assert_eq!(
            block["transaction_count"],
            block["transactions"].as_array().unwrap().len()
        );
    }
    assert_eq!(cluster.get(1, "/v1/blocks?origin=0").status, 400);
}
