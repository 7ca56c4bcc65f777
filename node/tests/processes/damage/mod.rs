//! Damages one validator's store at random, stopped or running, and demands a repair or a refusal.
//!
//! `MRV_DAMAGE_SEEDS=0..2000` runs other cases than the quick set. A seed fixes the harm and the kind
//! of file. The files' contents come from a real run, and differ a little each time.

mod case;
mod harm;
mod template;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Mutex;

use mrv_config::{Round, Settings, free_ports};
use mrv_crypto::Digest;
use mrv_primary::Storage;
use mrv_store::PrimaryStore;

use crate::cluster::{Cluster, copy};
use template::Template;

const QUICK_SEEDS: Range<u64> = 0..30;
const PORTS_PER_CASE: usize = 4 * 6;
const VICTIM: usize = 1;
const PEERS: [usize; 3] = [0, 2, 3];

/// The rounds and digests of the last votes and the last header in a validator's store, which it does
/// not change. A store that is not there has none.
pub(crate) fn signatures(cluster: &Cluster, index: usize, store: &Path) -> Vec<(Round, Digest)> {
    let scratch = tempfile::tempdir().unwrap();
    if store.join("primary").exists() {
        copy(&store.join("primary"), &scratch.path().join("primary"));
    }
    let (settings, _) = Settings::load(&cluster.path("parameters.json")).unwrap();
    let owner = cluster.owner(index, &settings);
    let saved = PrimaryStore::open(scratch.path(), &owner)
        .unwrap()
        .saved()
        .unwrap();
    let votes = saved.votes.values().map(|vote| (vote.round, vote.header));
    let header = saved
        .proposal
        .map(|header| (header.round(), header.digest()));
    votes.chain(header).collect()
}

fn seeds() -> Range<u64> {
    std::env::var("MRV_DAMAGE_SEEDS").map_or(QUICK_SEEDS, |text| {
        let (first, end) = text.split_once("..").expect("seeds such as 0..2000");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

#[test]
fn every_damage_is_repaired_or_refused() {
    let templates = ["mrv", "dod"].map(Template::record);
    let (seeds, failed) = (Mutex::new(seeds()), Mutex::new(Vec::new()));
    let outcomes = Mutex::new(BTreeMap::<_, u32>::new());
    let next_seed = || seeds.lock().unwrap().next();
    let run_cases = || {
        // A process gets each port once, and thousands of cases would use them all up.
        let ports: Vec<_> = free_ports().take(PORTS_PER_CASE).collect();
        while let Some(seed) = next_seed() {
            let template = &templates[usize::from(seed % 7 == 6)];
            match catch_unwind(AssertUnwindSafe(|| case::run(template, seed, &ports))) {
                Ok(outcome) => *outcomes.lock().unwrap().entry(outcome).or_default() += 1,
                Err(_) => failed.lock().unwrap().push(seed),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(run_cases);
        }
    });
    println!("{:?}", outcomes.lock().unwrap());
    assert_eq!(*failed.lock().unwrap(), [0; 0], "these seeds failed");
}
