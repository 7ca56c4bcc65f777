//! Whole committees that a released version ran until they were killed. Every later version must
//! carry each of them on. `stores/README.md` says what they hold.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use mrv_config::{Round, Settings, free_ports};
use mrv_crypto::KeyPair;
use mrv_primary::{Saved, Storage};
use mrv_store::PrimaryStore;
use mrv_types::{Header, Slot};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::cluster::{Cluster, Role, copy, numbered, sorted};
use crate::http::{self, transactions_of};

/// A fixture's `committee.json`. Each validator has a stake of 1 and one worker.
#[derive(Serialize, Deserialize)]
pub(crate) struct Description {
    /// A validator's key has one of these bytes, 32 times, as its seed.
    pub seeds: Vec<u8>,
    pub parameters: Value,
    /// The transactions that got a 200. No other was sent.
    pub accepted: Vec<String>,
}

pub(crate) fn kept(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/stores")
        .join(name)
}

impl Description {
    /// A committee on free ports, with a copy of the stores in `folder`. Nothing is started.
    pub(crate) fn cluster(&self, folder: &Path) -> Cluster {
        let keys = self
            .seeds
            .iter()
            .map(|&seed| KeyPair::from_seed([seed; 32]));
        let cluster = Cluster::on_ports(keys.collect(), 1, self.parameters.clone(), free_ports());
        for name in numbered("store", self.seeds.len()) {
            copy(&folder.join(&name), &cluster.path(&name));
        }
        cluster
    }
}

/// What one primary had stored.
struct Stored {
    saved: Saved,
    certified: BTreeMap<Slot, Header>,
    output: BTreeSet<Slot>,
}

/// What all the primaries had stored, by index.
pub(crate) struct Primaries(Vec<Stored>);

impl Primaries {
    /// Opening a store changes it, so this reads a copy. A store opens only under the ordering and
    /// the commit rule that it was made with.
    pub(crate) fn read(description: &Description, folder: &Path) -> Self {
        let cluster = description.cluster(folder);
        let (settings, _) = Settings::load(&cluster.path("parameters.json")).unwrap();
        let read = |index: usize| {
            let owner = cluster.owner(index, &settings);
            let path = cluster.path(&format!("store-{index}"));
            let store = PrimaryStore::open(&path, &owner).unwrap();
            let certificates = store.certificates(0..=Round::MAX).unwrap().into_iter();
            let blocks = store.blocks(0..=u64::MAX).unwrap();
            Stored {
                saved: store.saved().unwrap(),
                certified: certificates
                    .map(|found| (found.slot(), found.header))
                    .collect(),
                output: blocks.iter().map(|block| block.slot).collect(),
            }
        };
        Self((0..cluster.keys.len()).map(read).collect())
    }

    /// The length of the longest output.
    pub(crate) fn blocks(&self) -> usize {
        self.0.iter().map(|one| one.output.len()).max().unwrap()
    }

    /// The saved headers for which no validator has a certificate.
    fn open_proposals(&self) -> impl Iterator<Item = &Header> {
        let proposals = self.0.iter().filter_map(|one| one.saved.proposal.as_ref());
        let is_certified = |slot| self.0.iter().any(|one| one.certified.contains_key(&slot));
        proposals.filter(move |header| !is_certified(header.slot()))
    }

    /// Every validator has an open proposal with batches, and a peer has voted for one of them.
    pub(crate) fn all_have_open_batches(&self) -> bool {
        let has_peers_vote = |header: &Header| {
            let peers = (0..)
                .zip(&self.0)
                .filter(|&(peer, _)| peer != header.author());
            peers
                .filter_map(|(_, peer)| peer.saved.votes.get(&header.author()))
                .any(|vote| vote.round == header.round())
        };
        let has_batches = |header: &&Header| !header.own_batches().is_empty();
        self.open_proposals().filter(has_batches).count() == self.0.len()
            && self.open_proposals().any(has_peers_vote)
    }

    /// Grants are in the output, in an open proposal, and in a certificate that the last validator
    /// has yet to fetch: it is more than a round beyond all that it has.
    pub(crate) fn have_grants_at_every_stage(&self) -> bool {
        let has_grants = |header: &&Header| !header.old_grants().is_empty();
        let (first, last) = (&self.0[0], &self.0[self.0.len() - 1]);
        let granting = || first.certified.values().filter(has_grants);
        let lagging_at = last
            .certified
            .keys()
            .map(|slot| slot.round)
            .max()
            .unwrap_or(0);
        granting().any(|header| first.output.contains(&header.slot()))
            && granting().any(|header| header.round() > lagging_at + 1)
            && self.open_proposals().any(|header| has_grants(&header))
    }
}

/// Checks that the fixture `is_as_named`, and runs it on. Returns the running committee.
fn carry_on(name: &str, is_as_named: fn(&Primaries) -> bool) -> Cluster {
    let folder = kept(name);
    let read = |file| fs::read_to_string(folder.join(file)).unwrap();
    let description: Description = serde_json::from_str(&read("committee.json")).unwrap();
    let recorded = http::json_lines(&read("blocks.jsonl"));
    let primaries = Primaries::read(&description, &folder);
    assert!(is_as_named(&primaries));
    assert_eq!(primaries.blocks(), recorded.len());
    let output_before = transactions_of(&recorded).len();
    assert!((1..description.accepted.len()).contains(&output_before));

    let mut cluster = description.cluster(&folder);
    let everyone: Vec<_> = (0..cluster.keys.len()).collect();
    for &index in &everyone {
        cluster.start(index, Role::Validator);
    }
    let mut expected = description.accepted;
    for (index, transaction) in numbered("new", everyone.len()).into_iter().enumerate() {
        cluster.wait_until_ready(index);
        assert_eq!(cluster.post(index, "", transaction.as_bytes()).status, 200);
        expected.push(transaction);
    }
    let output = cluster.agreed_output(&everyone, expected.len());
    assert_eq!(sorted(output), sorted(expected));
    for index in everyone {
        assert_eq!(cluster.blocks(index)[..recorded.len()], recorded);
        let equivocations = cluster.metric(index, "mrv_primary_equivocations_total");
        assert_eq!(equivocations, 0.0, "{}", cluster.log(index));
    }
    cluster
}

#[test]
fn open_proposals_and_accepted_transactions_survive() {
    carry_on("v1-open-proposals", Primaries::all_have_open_batches);
}

#[test]
fn grants_survive_and_a_lagging_validator_fetches_their_certificates() {
    carry_on("v1-grants", Primaries::have_grants_at_every_stage);
}

#[test]
fn a_bullshark_committee_goes_on() {
    let cluster = carry_on("v1-bullshark", Primaries::all_have_open_batches);
    assert_eq!(cluster.status(0)["consensus"], "bullshark");
}

#[test]
fn a_dod_committee_goes_on() {
    let cluster = carry_on("v1-dod", Primaries::all_have_open_batches);
    assert_eq!(cluster.status(0)["ordering"], "dod");
}
