//! Stores that released versions wrote. Every later version must open each of them, whole.
//!
//! `stores/vN/` holds validator 0's store from a [`Cluster`] of four, and the blocks that it had
//! output. Never change one. A new format adds a folder, written by running this test with
//! `MRV_WRITE_STORE` set to that folder.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use mrv_store::{Finding, Severity};
use serde_json::json;

use crate::cluster::{Cluster, Role, copy, numbered};
use crate::damage::signatures;
use crate::http::json_lines;
use crate::old_committees::kept;

/// Leaves tables and a log, unfinished slices, and a batch that is accepted but not output.
fn write_store(folder: &Path) {
    let mut cluster = Cluster::running(4, json!({"max_header_delay": 100}));
    for count in [4, 8] {
        (0..4).for_each(|index| cluster.send(index, 0, &numbered(&format!("{index}-{count}"), 1)));
        cluster.wait_for(0, "transactions", count);
        cluster.kill(0, Role::Validator);
        if count == 8 {
            (1..4).for_each(|index| cluster.kill(index, Role::Validator));
        }
        cluster.start(0, Role::Validator);
        cluster.wait_until_ready(0);
    }
    assert_eq!(cluster.post(0, "", b"pending").status, 200);
    fs::create_dir(folder).unwrap();
    fs::write(
        folder.join("blocks.jsonl"),
        cluster.get(0, "/v1/blocks?transactions=true").body,
    )
    .unwrap();
    cluster.kill(0, Role::Validator);
    copy(&cluster.path("store-0"), &folder.join("store"));
}

#[test]
fn a_store_of_every_format_opens_whole_and_its_validator_goes_on() {
    if let Some(folder) = std::env::var_os("MRV_WRITE_STORE") {
        write_store(folder.as_ref());
    }
    for version in 1..=mrv_store::FORMAT_VERSION {
        let kept = kept(&format!("v{version}"));
        let expected = fs::read_to_string(kept.join("blocks.jsonl")).unwrap();
        let expected = json_lines(&expected);
        let mut cluster = Cluster::new(4, 1, json!({}));
        copy(&kept.join("store"), &cluster.path("store-0"));
        cluster.start(0, Role::Validator);
        cluster.wait_until_ready(0);
        assert_eq!(cluster.blocks(0), expected);

        // The others rebuild from that store alone, and commit on top of it.
        let round = cluster.number(0, "round");
        cluster.stop(0, Role::Validator);
        for index in 1..4 {
            let flags = vec![
                "--from=store-0".to_owned(),
                format!("--silent-through={round}"),
            ];
            let (is_ok, text) =
                cluster.execute([cluster.arguments("adopt", index), flags].concat());
            assert!(is_ok && text.contains("taken on trust"), "{text}");
        }
        (0..4).for_each(|index| cluster.start(index, Role::Validator));
        assert_eq!(cluster.agreed_output(&[0, 1, 2, 3], 9)[8..], ["pending"]);
        assert!(cluster.blocks(3).starts_with(&expected));

        // The first checkpoint covers the old blocks too.
        cluster.fetch_proof(0, 0, expected.len() as u64 - 1);
        let (is_ok, text) = cluster.verify("");
        assert!(is_ok && text.contains("Transactions: 8\n"), "{text}");
    }
}

fn files_under(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| match fs::read(&path) {
            Ok(bytes) => BTreeMap::from([(path, bytes)]),
            Err(_) => files_under(&path),
        })
        .collect()
}

#[test]
fn an_old_store_changes_only_when_its_own_validator_opens_it() {
    let mut cluster = Cluster::new(4, 1, json!({}));
    let store = cluster.path("store-0");
    copy(&kept("v1/store"), &store);
    let before = files_under(&store);
    let files = "--committee committee.json --parameters parameters.json --keys";
    for (verb, rest, outcome) in [
        (
            "run",
            "keys-1.json --store store-0 validator",
            "belongs to the key",
        ),
        (
            "adopt",
            "keys-1.json --store store-1 --from store-0 --silent-through 1",
            "Adopted",
        ),
        (
            "adopt",
            "keys-0.json --store store-0 --from store-1",
            "not ahead",
        ),
    ] {
        let (_, text) = cluster.execute(format!("{verb} {files} {rest}").split(' '));
        assert!(text.contains(outcome), "{text}");
        assert!(files_under(&store) == before, "{verb} {rest}");
    }

    cluster.start(0, Role::Validator);
    cluster.wait_until_ready(0);
    for part in ["primary", "worker-0"] {
        let format = fs::read_to_string(store.join(part).join("FORMAT")).unwrap();
        assert_eq!(format, format!("mrv-store/{}\n", mrv_store::FORMAT_VERSION));
    }
}

#[test]
fn a_manifest_that_loses_its_end_after_the_upgrade_never_hides_the_old_writes() {
    let mut cluster = Cluster::new(4, 1, json!({}));
    let (store, records) = (
        cluster.path("store-0"),
        cluster.path("store-0/primary/records"),
    );
    copy(&kept("v1/store"), &store);
    cluster.start(0, Role::Primary);
    cluster.wait_for(0, "blocks", 1);
    cluster.kill(0, Role::Primary);
    let signed = signatures(&cluster, 0, &store);

    let current = fs::read_to_string(records.join("CURRENT")).unwrap();
    let manifest = records.join(current.trim());
    let whole = fs::read(&manifest).unwrap();
    for length in (0..whole.len()).step_by(13) {
        fs::write(&manifest, &whole[..length]).unwrap();
        let reports = mrv_store::check(&store, &mut |_| {}).unwrap();
        let is_fatal = |finding: &Finding| finding.severity == Severity::Fatal;
        if !reports[0].findings.iter().any(is_fatal) {
            assert_eq!(signatures(&cluster, 0, &store), signed, "{length} bytes");
        }
    }
}

#[test]
fn an_old_log_of_the_baseline_that_seems_torn_says_how_much_it_drops() {
    let cluster = Cluster::new(1, 1, json!({}));
    copy(&kept("v1-dod/store-0"), &cluster.path("store-0"));
    let path = cluster.path("store-0/worker-0/dod/0000000000");
    let whole = fs::read(&path).unwrap();
    fs::write(&path, &whole[..whole.len() - 1]).unwrap();
    let (is_ok, text) = cluster.execute(["check", "--store", "store-0"]);
    assert!(is_ok && text.contains("bytes are dropped"), "{text}");
}
