//! Nothing leaves a real node before the flush that makes it true.
//!
//! Each test plays a peer or a client, and the node's [`Disk`]. At the moment that it hears the
//! node's message, it opens what a power cut would leave of the store, and looks for the record.

mod disk;
mod image;

use std::path::Path;

use mrv_config::Settings;
use mrv_crypto::Digest;
use mrv_primary::Storage as _;
use mrv_store::{Owner, PrimaryStore, WorkerStore};
use mrv_types::{Batch, BatchBuilder, BatchId, Header, PrimaryMessage, WorkerMessage};
use mrv_worker::Storage as _;
use serde_json::json;

use crate::cluster::{Cluster, Role, numbered};
use crate::http;
use crate::impostor::{Member, REAL, committee, header};
use disk::Disk;

/// Reads the real validator's store in a copy of the cluster's folder.
struct Inspector {
    owner: Owner,
    settings: Settings,
}

impl Inspector {
    fn primary(&self, folder: &Path) -> mrv_primary::Saved {
        let store = PrimaryStore::open(&folder.join(format!("store-{REAL}")), &self.owner);
        store.unwrap().saved().unwrap()
    }

    fn vote(&self, folder: &Path) -> Option<Digest> {
        self.primary(folder).votes.get(&0).map(|vote| vote.header)
    }

    fn worker(&self, folder: &Path) -> WorkerStore {
        let store = folder.join(format!("store-{REAL}"));
        WorkerStore::open(&store, 0, &self.owner, &self.settings).unwrap()
    }

    fn holds(&self, folder: &Path, batch: &Batch) -> bool {
        let stored = self.worker(folder).batch(batch.reference()).unwrap();
        stored.is_some_and(|stored| stored.frame() == batch.frame())
    }

    /// Whether the transaction is in a batch that a restart would offer again.
    fn will_offer(&self, folder: &Path, transaction: &[u8]) -> bool {
        let store = self.worker(folder);
        let pending = store.saved().unwrap().pending.into_values();
        pending
            .filter_map(|(batch, _)| store.batch(&batch).unwrap())
            .any(|batch| batch.frame().ends_with(transaction))
    }
}

/// One real process of a committee of four. With no votes, it flushes only what the test asks for,
/// so no other flush can hide a missing one.
struct Rig {
    cluster: Cluster,
    role: Role,
    disk: Disk,
    member: Member,
    inspector: Inspector,
}

impl Rig {
    fn start(role: Role, sync_batches: bool) -> Self {
        let mut cluster = committee(json!({"sync_batches": sync_batches}));
        let (settings, _) = Settings::load(&cluster.path("parameters.json")).unwrap();
        let owner = cluster.owner(REAL, &settings);
        let disk = Disk::new(&cluster);
        disk.start(&mut cluster, role);
        let link = match role {
            Role::Primary => mrv_network::Role::Primary,
            _ => mrv_network::Role::Worker(0),
        };
        Self {
            member: Member::new(&cluster, link),
            inspector: Inspector { owner, settings },
            cluster,
            role,
            disk,
        }
    }

    /// A primary that has made its only header.
    fn primary() -> Self {
        let mut rig = Self::start(Role::Primary, true);
        rig.hear(Member::next_header);
        rig
    }

    fn worker(sync_batches: bool) -> Self {
        let mut rig = Self::start(Role::Worker(0), sync_batches);
        rig.hear(Member::wait_for_session);
        rig
    }

    /// Its peers' primaries are down, so its new batches are withheld unless `is_answered`.
    fn validator(is_answered: bool) -> Self {
        let mut rig = Self::start(Role::Validator, true);
        rig.disk.run_until(|| rig.cluster.wait_until_ready(REAL));
        if is_answered {
            rig.member = Member::new(&rig.cluster, mrv_network::Role::Primary);
            rig.hear(Member::next_header);
        }
        rig
    }

    fn hear<T: Send>(&mut self, listen: impl FnOnce(&Member) -> T + Send) -> T {
        let member = &mut self.member;
        self.disk.run_until(move || listen(member))
    }

    fn kill_and_restart(&mut self) {
        self.disk.kill(&mut self.cluster, self.role);
        self.disk.start(&mut self.cluster, self.role);
        self.hear(Member::wait_for_session);
    }

    fn expect_durable_header(&mut self) -> Header {
        let header = self.hear(Member::next_header);
        let kept = self.inspector.primary(self.disk.power_cut().path());
        assert_eq!(kept.proposal.as_ref(), Some(&header), "a header left early");
        header
    }

    fn expect_durable_vote(&mut self, header: Header) {
        self.member.send(&PrimaryMessage::Header(header));
        let vote = self.hear(Member::next_vote);
        let kept = self.inspector.vote(self.disk.power_cut().path());
        assert_eq!(kept, Some(vote), "a vote left early");
    }

    /// Returns once the worker has acknowledged the batch.
    fn push(&mut self, batch: &Batch) {
        self.member.send_frame(batch.frame().clone());
        let acknowledged = self.hear(|member| {
            member.next(|frame| match WorkerMessage::from_frame(frame).unwrap() {
                WorkerMessage::Ack { sequence } => Some(sequence),
                _ => None,
            })
        });
        assert_eq!(acknowledged, batch.reference().id.sequence);
    }

    fn expect_durable_ack(&mut self, batch: &Batch) {
        self.push(batch);
        let is_kept = self.inspector.holds(self.disk.power_cut().path(), batch);
        assert!(is_kept, "an Ack left early");
    }
}

fn batch(sequence: u64) -> Batch {
    let mut builder = BatchBuilder::with_capacity(64);
    builder.push(b"pay 100");
    builder.seal(BatchId {
        author: 0,
        worker: 0,
        sequence,
    })
}

#[test]
fn a_header_waits_for_its_flush() {
    Rig::start(Role::Primary, true).expect_durable_header();
}

#[test]
fn a_vote_waits_for_its_flush() {
    Rig::primary().expect_durable_vote(header(0, 3));
}

#[test]
fn a_200_waits_for_the_batch_its_folder_entry_and_its_record() {
    for mut rig in [false, true].map(Rig::validator) {
        // The first makes a file and takes a lease. The others have only their own reason to flush.
        for transaction in numbered("pay", 3) {
            let bytes = transaction.as_bytes();
            let answer = rig.disk.run_until(|| rig.cluster.post(REAL, "", bytes));
            assert_eq!(answer.status, 200, "{}", answer.body);
            let is_kept = rig.inspector.will_offer(rig.disk.power_cut().path(), bytes);
            assert!(is_kept, "the 200 for {transaction} left early");
        }
    }
}

#[test]
fn a_failed_flush_gives_no_200_and_stops_the_node() {
    let mut rig = Rig::validator(false);
    let api = &rig.cluster.apis[REAL];
    let post = || http::request(api, "POST", "/v1/transactions", b"pay 100").ok();
    assert_eq!(rig.disk.run_until(post).unwrap().status, 200);
    let answer = rig.disk.fail_until(post);
    assert_ne!(answer.map(|answer| answer.status), Some(200));
    let exit = rig
        .disk
        .fail_until(|| rig.cluster.wait_for_exit(REAL, rig.role));
    let log = rig.cluster.log(REAL);
    assert!(
        !exit.success() && log.contains("Input/output error"),
        "{log}"
    );
}

#[test]
fn an_ack_waits_for_the_batch_its_folder_entry_and_its_record() {
    let mut rig = Rig::worker(true);
    (0..3).for_each(|sequence| rig.expect_durable_ack(&batch(sequence)));
}

#[test]
fn a_sequence_number_waits_for_its_lease_even_without_sync_batches() {
    let mut rig = Rig::start(Role::Validator, false);
    // New batches leave only once their primary may sign.
    let _primary = Member::new(&rig.cluster, mrv_network::Role::Primary);
    rig.hear(Member::wait_for_session);
    let mut last = 0;
    // Each start takes a new lease.
    for start in 0..2 {
        // After this the worker knows that we are connected, and sends a new batch at once.
        rig.push(&batch(start));
        rig.cluster.send(REAL, 0, &numbered("pay", 1));
        last = rig.hear(|member| {
            member.next(|frame| match WorkerMessage::from_frame(frame).unwrap() {
                WorkerMessage::Batch(batch) => {
                    Some(batch.reference().id.sequence).filter(|&new| new > last)
                }
                _ => None,
            })
        });
        let cut = rig.disk.power_cut();
        let lease = rig.inspector.worker(cut.path()).saved().unwrap().lease;
        assert!(lease > Some(last), "{last} left under the lease {lease:?}");
        rig.kill_and_restart();
    }
}

#[test]
fn a_header_that_a_kill_left_unflushed_is_flushed_before_it_is_sent() {
    let mut rig = Rig::start(Role::Primary, true);
    // Until the store is made, it may not open.
    let is_made = |folder: &Path| folder.join(format!("store-{REAL}/primary/FORMAT")).exists();
    rig.disk
        .hold_when(|folder| is_made(folder) && rig.inspector.primary(folder).proposal.is_some());
    let kept = rig.inspector.primary(rig.disk.power_cut().path());
    assert_eq!(kept.proposal, None);
    // The new member has no session with the killed process to mistake for the next one.
    rig.disk.kill(&mut rig.cluster, rig.role);
    rig.member = Member::new(&rig.cluster, mrv_network::Role::Primary);
    rig.disk.start(&mut rig.cluster, rig.role);
    assert_eq!(rig.expect_durable_header().round(), 1);
}

#[test]
fn a_vote_that_a_kill_left_unflushed_is_flushed_before_it_is_sent() {
    let mut rig = Rig::primary();
    rig.member.send(&PrimaryMessage::Header(header(0, 3)));
    rig.disk
        .hold_when(|folder| rig.inspector.vote(folder).is_some());
    assert_eq!(rig.inspector.vote(rig.disk.power_cut().path()), None);
    rig.kill_and_restart();
    rig.expect_durable_vote(header(0, 3));
}

#[test]
fn a_record_that_a_kill_left_unflushed_is_flushed_before_the_ack() {
    let (mut rig, batch) = (Rig::worker(true), batch(0));
    rig.member.send_frame(batch.frame().clone());
    rig.disk
        .hold_when(|folder| rig.inspector.holds(folder, &batch));
    assert!(!rig.inspector.holds(rig.disk.power_cut().path(), &batch));
    rig.kill_and_restart();
    rig.expect_durable_ack(&batch);
}

#[test]
fn a_batch_stored_without_sync_batches_is_flushed_before_an_ack_with_it() {
    let mut rig = Rig::worker(false);
    rig.push(&batch(0));
    rig.cluster.set_parameters(json!({"sync_batches": true}));
    rig.kill_and_restart();
    // A new file brings a flush of the folder, and leaves the old file's bytes to the start.
    rig.expect_durable_ack(&batch(1));
    rig.expect_durable_ack(&batch(0));
}
