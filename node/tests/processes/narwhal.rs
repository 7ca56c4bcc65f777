//! The `node` and `benchmark_client` binaries, run as Narwhal's scripts run them.

use std::io::Read;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::cluster::{Cluster, Role};

#[test]
fn a_sample_can_be_followed_through_the_log_lines_with_a_peer_down() {
    a_sample_can_be_followed(false);
}

#[test]
fn a_sample_can_be_followed_when_blind() {
    a_sample_can_be_followed(true);
}

#[test]
fn a_client_whose_worker_goes_first_warns_and_succeeds() {
    let worker = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = worker.local_addr().unwrap().to_string();
    let client = Command::new(env!("CARGO_BIN_EXE_benchmark_client"))
        .args([&target, "--size", "512", "--rate", "200"])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut connection, _) = worker.accept().unwrap();
    connection.read_exact(&mut [0; 512]).unwrap();
    drop((connection, worker));
    let ending = client.wait_with_output().unwrap();
    let log = String::from_utf8(ending.stderr).unwrap();
    assert!(ending.status.success() && !log.contains("Error"), "{log}");
    let last = log.lines().last().unwrap();
    assert!(last.contains("WARN") && last.contains(&target), "{log}");
}

fn a_sample_can_be_followed(blind_batches: bool) {
    let mut cluster = Cluster::new(4, 1, json!({"blind_batches": blind_batches}));
    for (index, role) in (0..3).flat_map(|index| [(index, Role::Primary), (index, Role::Worker(0))])
    {
        cluster.spawn(
            index,
            role,
            Command::new(env!("CARGO_BIN_EXE_node"))
                .arg("-vvv")
                .args(cluster.run_arguments(index, role)),
        );
    }
    let target = cluster.committee.authorities()[0].workers[&0]
        .transactions
        .to_string();
    let flags = [
        &target, "--size", "512", "--rate", "200", "--nodes", &target,
    ];
    cluster.spawn(
        3,
        Role::Validator,
        Command::new(env!("CARGO_BIN_EXE_benchmark_client")).args(flags),
    );

    cluster.wait_until("a sample is batched", || {
        cluster.log(0).contains(" contains sample tx 3\n")
    });
    let log = cluster.log(0);
    let digest = log
        .split(" contains sample tx 3\n")
        .next()
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap();
    let has_line = |index, verb: &str| {
        cluster
            .log(index)
            .lines()
            .any(|line| line.contains(verb) && line.ends_with(&format!(") -> {digest}")))
    };
    cluster.wait_until("it is output elsewhere", || has_line(2, "] Committed B"));
    assert!((0..3).any(|index| has_line(index, "] Created B")));

    let sizes = log
        .lines()
        .filter(|line| line.contains("] Batch ") && line.contains(" contains "));
    let mut sizes = sizes.filter_map(|line| line.strip_suffix(" B")?.rsplit(' ').next());
    assert!(sizes.all(|bytes| bytes.parse::<u32>().unwrap() % 512 == 0));

    let booted = format!(
        "] Primary {} successfully booted on 127.0.0.1\n",
        cluster.keys[0].public()
    );
    let log = || cluster.log(0) + &cluster.log(3);
    for line in [
        "] Header size set to 1000 B\n",
        "] Max header delay set to 25 ms\n",
        "] Garbage collection depth set to 50 rounds\n",
        "] Sync retry delay set to 10000 ms\n",
        "] Sync retry nodes set to 3 nodes\n",
        "] Batch size set to 500000 B\n",
        "] Max batch delay set to 10 ms\n",
        &booted,
        "] Worker 0 successfully booted on 127.0.0.1\n",
        "] Transactions size: 512 B\n",
        "] Transactions rate: 200 tx/s\n",
        "] Start sending transactions\n",
        "] Sending sample transaction 3\n",
    ] {
        cluster.wait_until(line, || log().contains(line));
    }
    let log = log();
    assert!(
        log.lines()
            .all(|line| line.starts_with('[') && &line[24..26] == "Z "),
        "{log}"
    );
    // A digest in base64 can spell anything.
    let mut words = log.split_whitespace().filter(|word| !word.ends_with('='));
    assert!(
        !words.any(|word| word.contains("Error") || word.contains("panic")),
        "{log}"
    );
}
